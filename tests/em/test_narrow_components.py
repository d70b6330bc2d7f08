"""A narrow component is real if it pays for its precision, and k is chosen in the same way."""

import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed, lines, sample
from scipy import special

import pymixreg as pmr
from pymixreg.datasets import load

APART = {"coef": ((0, 1), (7, 1.5)), "proportions": (0.5, 0.5)}


def with_a_narrow_line(family, seed):
    """18 of 200 rows are ten times narrower, and 2.7 wide deviations below the rest."""
    rng, few = np.random.default_rng(seed), np.arange(200) < 18
    x = rng.uniform(0, 10, 200)
    y = np.where(few, rng.normal(1 + 0.5 * x, 0.4), rng.normal(12 + 0.3 * x, 4))
    data = {"x": x, "y": np.exp(y / 20) if family in ("lognormal", "gamma") else y}
    return pmr.Mixture("y ~ x", data, family=family), 1 * few


@pytest.mark.parametrize("family", ["normal", "lognormal", "gamma"])
def test_a_narrow_line_of_eighteen_rows_is_found(family):
    with doubts_allowed():
        samples = [with_a_narrow_line(family, seed) for seed in range(20)]
        lost = [model.fit(start=labels).loglik - model.fit().loglik for model, labels in samples]
    # It is found in 95% of samples, so over three misses in twenty have a chance of 2%.
    assert np.sum(np.array(lost) > 0.5) <= 3


def test_select_adds_no_line_through_a_few_of_forty_rows():
    with doubts_allowed():
        chosen = [pmr.select(pmr.Mixture("y ~ x", lines(40, **APART, seed=s))) for s in range(12)]
    assert sum(each.k != 2 for each in chosen) <= 1
    assert {each.by for each in chosen} == {"rough_evidence"}
    assert all(each.k == each.table["rough_log_evidence"].idxmax() for each in chosen)


@pytest.mark.parametrize(
    ("formula", "name", "k"),
    [("CO2 ~ GNP", "co2", 2), ("velocity ~ 1", "galaxies", 3), ("waiting ~ 1", "faithful", 2)],
)
def test_the_usual_k_of_published_data(formula, name, k):
    assert pmr.select(pmr.Mixture(formula, load(name))).k == k


def test_without_widths_or_under_a_survey_design_the_default_is_bic():
    counts = pmr.Mixture("art ~ ment", load("biochemists"), family="poisson")
    with doubts_allowed():
        survey = pmr.Mixture("y ~ x", lines(), cluster=np.arange(300) // 5)
        assert pmr.select(counts, [1, 2]).by == pmr.select(survey, [1, 2]).by == "bic"


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 2])
def test_the_rough_evidence_is_near_that_of_the_posterior(k):
    model = pmr.Mixture("y ~ x", lines(100, **APART), k)
    rough = pmr.select(model, [k], "rough_evidence").table.loc[k, "rough_log_evidence"]
    # The proportions are charged as in BIC, which is right only to within a constant near 1.
    assert rough == pytest.approx(float(sample(model, 1000).log_evidence()), abs=0.1 + (k - 1))


@pytest.mark.slow
def test_the_evidence_needs_no_maximum():
    rng = np.random.default_rng(11)
    data = {"x": (x := rng.normal(size=50)), "y": x + rng.normal(size=50)}
    with doubts_allowed():
        one, two = (sample(pmr.Mixture("y ~ x", data, k), 1000).log_evidence() for k in (1, 2))
        table = pmr.select(pmr.Mixture("y ~ x", data), [1, 2], "evidence", random_seed=1).table
    expected = special.expit(one.estimate - two.estimate)
    assert table.loc[1, "probability"] == pytest.approx(expected, abs=0.05) and expected < 0.9


def test_ratings_on_ratings_give_segments_and_not_ties():
    rng, n = np.random.default_rng(0), 600
    x = np.clip(np.round(5.5 + 2 * rng.normal(size=(n, 1)) + rng.normal(size=(n, 3))), 1, 10)
    weights = np.where(rng.random((n, 1)) < 0.5, [0.8, 0.1, 0.1], [0.1, 0.1, 0.8])
    data, repeats = pd.DataFrame(x, columns=list("abc")), rng.random(n) < 0.2
    own = np.clip(np.round((x * weights).sum(1) + rng.normal(0, 1.3, n)), 1, 10)
    with doubts_allowed():
        fit = pmr.Mixture("y ~ a + b + c", data.assign(y=np.where(repeats, data["a"], own))).fit()
    assert fit.params["sigma"].min() > 0.1


@pytest.mark.slow
def test_no_replicate_fails_where_the_null_has_a_narrow_line():
    rng = np.random.default_rng(3)
    x, z = rng.uniform(0, 10, 60), rng.choice(3, 60, p=[1 / 3] * 3)
    y = np.array([1, 7, 20])[z] + np.array([0.5, 0.8, -0.2])[z] * x + rng.normal(size=60)
    with doubts_allowed():
        test = pmr.lr_test(pmr.Mixture("y ~ x", {"x": x, "y": y}, 3), n_boot=49, random_seed=1)
    assert test.n_failed == 0 and test.replicates.max() < 40 < test.statistic
