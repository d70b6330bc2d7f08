"""The default search: what it reaches, when it stops, and what it says."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed, lines

import pymixreg as pmr
from pymixreg._em import search


def staircase(seed, n=500):
    """Three flat levels, each of which holds one stretch of x."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-3, 3, n)
    labels = (np.c_[-4 * x - 4, 0 * x, 4 * x - 4] + rng.gumbel(size=(n, 3))).argmax(axis=1)
    return {"x": x, "y": 2.0 * labels + 0.6 * rng.normal(size=n)}, labels


@pytest.fixture
def rounds(monkeypatch):
    """The size of each round that a search draws."""
    sizes, draw = [], search.draw_starts

    def counting(spec, rows, count, *arguments, **keywords):
        sizes.append(count)
        return draw(spec, rows, count, *arguments, **keywords)

    monkeypatch.setattr(search, "draw_starts", counting)
    return sizes


@pytest.mark.parametrize("seed", range(6))
def test_varying_proportions_are_searched_as_they_are(seed):
    data, labels = staircase(seed)
    model = pmr.Mixture("y ~ x", data, 3, mixing="~ x")
    assert model.fit().loglik > model.fit(start=labels).loglik - 1e-3


def test_so_are_local_proportions():
    data, labels = staircase(0, 300)
    with doubts_allowed():
        model = pmr.Mixture("y ~ x", data, 3, mixing=pmr.mixing.Local("x", bandwidth=0.5))
        assert model.fit().loglik > model.fit(start=labels).loglik - 0.5


def test_a_longer_search_contains_a_shorter_one():
    model = pmr.Mixture("accel ~ times", pmr.datasets.load("mcycle"), 3, mixing="~ times")
    with doubts_allowed():
        heights = [model.fit(n_starts=n).loglik for n in (1, 20, 100, 400)]
        assert model.fit().loglik > -577.63
    assert heights == sorted(heights)


@pytest.mark.slow
def test_a_rough_likelihood_is_searched_for_longer(rounds):
    rng, n = np.random.default_rng(0), 300
    data = pd.DataFrame({name: rng.choice(list("abc"), n) for name in "uvw"})
    data["y"] = rng.negative_binomial(1.5, 0.2, n)
    model = pmr.Mixture("y ~ u + v + w", data, 3, family="poisson")
    with doubts_allowed():
        default = model.fit().loglik
        assert len(rounds) > 2
        assert default > model.fit(n_starts=1500, random_seed=1).loglik - 0.01


def test_plain_classes_need_one_round(rounds):
    data = lines(1500, [(0, 1), (10, -1), (20, 0)], (1, 1, 1), (0.5, 0.3, 0.2))
    model = pmr.Mixture("y ~ x", data, 3)
    assert model.fit().loglik == pytest.approx(model.fit(start=data["label"]).loglik)
    assert len(rounds) == 1


def test_plain_classes_that_hide_further_ones_do_not_end_the_search(rounds):
    # With five groups, the two wide components that most starts reach are not the best three.
    rng, sizes = np.random.default_rng(0), [465, 194, 433, 135, 273]
    means, sigmas = [3.3, 7.7, 14.8, 21.2, -13.9], [1.7, 1.5, 0.5, 1.0, 0.7]
    model = pmr.Mixture.from_arrays(rng.normal(*np.repeat([means, sigmas], sizes, axis=1)), k=3)
    narrow = model.fit(start=np.repeat([0, 0, 1, 0, 2], sizes))
    assert narrow.loglik > model.fit(start=np.repeat([0, 0, 1, 1, 2], sizes)).loglik + 10
    assert model.fit().loglik == pytest.approx(narrow.loglik)
    assert len(rounds) > 1


def test_a_best_optimum_that_the_budget_leaves_unconfirmed_is_said_to_be(monkeypatch):
    monkeypatch.setattr(search, "MOST_ROUNDS", 2)
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.integers(2, size=(200, 20))).add_prefix("item")
    with doubts_allowed():
        fit = pmr.Mixture(list(noise), noise, 5, family="categorical").fit()
    assert fit.optima["n_reached"].iloc[0] == 1
    assert "only once" in " ".join(repr(fit).split())


def test_lr_test_has_one_budget_for_the_data_and_the_replicates(tone_model, rounds):
    with doubts_allowed():
        pmr.lr_test(tone_model, n_boot=5, random_seed=0, cores=1, progressbar=False)
    each = len(rounds) // 6
    assert each
    assert rounds == rounds[:each] * 6


# A warning that is not expected fails any test.


def test_a_small_component_with_rows_in_both_arms_gets_no_warning():
    data = pd.read_csv(Path(__file__).parents[1] / "data" / "seizure.csv")
    model = pmr.Mixture(
        "Seizures ~ Treatment*log(Day)", data, family="poisson", offset="log(Hours)"
    )
    assert model.fit().loglik == pytest.approx(-376.176, abs=1e-3)


def test_eight_doses_identify_two_curves_and_two_doses_do_not():
    # The trypanosome data of Ashford and Walker (1972).
    dead, total = [0, 8, 18, 18, 22, 37, 47, 50], [55, 49, 60, 55, 53, 53, 51, 50]
    y = np.concatenate([np.arange(n) < d for d, n in zip(dead, total, strict=True)])
    data = pd.DataFrame({"dead": 1 * y, "dose": np.repeat(np.arange(47, 55) / 10, total)})

    def fit(rows):
        return pmr.Mixture("dead ~ log(dose)", rows, family="binomial", shared=["log(dose)"]).fit()

    assert fit(data).loglik == pytest.approx(-177.369, abs=1e-3)
    with pytest.warns(pmr.MixtureWarning, match="identif"):
        fit(data[data["dose"].isin([4.9, 5.2])])


def test_a_binary_column_among_measures_is_named():
    rng = np.random.default_rng(0)
    shift = 5 * (rng.random(400) < 0.4)
    data = {"a": rng.normal(shift), "b": rng.normal(shift), "smoker": 1 * (rng.random(400) < 0.15)}
    with pytest.warns(pmr.MixtureWarning, match="'smoker' has only one value"):
        pmr.Mixture(list(data), data, family="mvnormal").fit()


def test_no_wald_error_is_given_for_sigmas_that_their_bound_holds():
    fit = pmr.Mixture("y ~ x", lines(sigma=(1, 0.1))).fit(min_sigma_ratio=0.5)
    with pytest.warns(pmr.MixtureWarning, match="edge of their range"):
        errors = fit.standard_errors()
    assert errors.sigma.isnull().all()
    assert errors.coef.notnull().all()


def overlapping_lines(n, gap):
    return lines(n, [(0, 1), (gap, 1)], proportions=(0.5, 0.5))


@pytest.mark.parametrize("k", [3, 5])
def test_a_spare_component_ends_the_search_of_many_rows_early(k, rounds):
    with pytest.warns(pmr.MixtureWarning, match="redundant"):
        fit = pmr.Mixture("y ~ x", overlapping_lines(10_000, 4), k).fit(progressbar=False)
    assert len(rounds) <= 2 and fit.converged


@pytest.mark.slow
def test_a_plain_lead_of_one_line_ends_the_search_for_five_in_few_rows(rounds):
    """A fit searches again under a bound if all its maxima are spurious, so each search counts."""
    lengths = []
    for seed in range(4):
        data = lines(40, coef=[(1, 0.5)], sigma=[1], proportions=[1], seed=seed)
        rounds.clear()
        with doubts_allowed():
            five, one = (pmr.Mixture("y ~ x", data, k).fit(progressbar=False) for k in (5, 1))
        if (five.bic - one.bic) / 2 > 5:
            firsts = [i for i, size in enumerate(rounds) if size == search._FIRST_ROUND]
            lengths.extend(np.diff([*firsts, len(rounds)]))
    assert lengths and max(lengths) <= 5, lengths


def test_a_component_that_only_all_the_rows_show_is_fitted_to_the_last_digit():
    data = overlapping_lines(40_000, 1.5)
    with doubts_allowed():
        few = pmr.select(pmr.Mixture("y ~ x", data[:2000]), [1, 2], progressbar=False)
    model = pmr.Mixture("y ~ x", data)
    selection = pmr.select(model, [1, 2, 3], progressbar=False)
    assert (few.k, selection.k) == (1, 2)
    assert selection.best.loglik > model.fit(start=data["label"], progressbar=False).loglik - 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_short_search_chooses_the_k_of_a_long_one_and_never_falls_with_k(seed):
    model = pmr.Mixture("y ~ x", lines(5000, [(0, 1), (2, 0)], seed=seed))
    with doubts_allowed():
        short = pmr.select(model, range(1, 5), progressbar=False)
        long = pmr.select(model, range(1, 5), fit_options={"n_starts": 400}, progressbar=False)
    assert short.k == long.k and short.table["bic"].idxmin() == long.table["bic"].idxmin()
    assert short.table["loglik"].is_monotonic_increasing


def test_ratings_have_the_maximum_of_their_latent_classes():
    rng = np.random.default_rng(0)
    centres = np.array([[-2, 0, 2], [2, 1, -2]])[rng.integers(2, size=300)]
    data = pd.DataFrame(1.0 * np.digitize(rng.logistic(centres), [-1, 0, 1]), columns=list("abc"))
    data.loc[:20, "b"] = np.nan
    model = pmr.Mixture(list(data), data, family="ordinal")
    fit, classes = model.fit(), pmr.Mixture(list(data), data, family="categorical").fit()
    assert fit.loglik == pytest.approx(classes.loglik, abs=1e-6)
    # EM in the thresholds themselves can add nothing.
    assert model.fit(start=fit).loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert fit.params["b_thresholds"].shape == (2, 3)
