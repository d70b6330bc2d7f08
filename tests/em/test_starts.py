import numpy as np
import pytest
from helpers import lines
from numpy.testing import assert_allclose
from scipy import stats

import pymixreg as pmr
from pymixreg._em.starts.moments import solve_moments


@pytest.mark.parametrize(
    ("first", "gap", "sigma"), [(0.3, 3, (1, 0.5)), (0.8, 2, (0.4, 1.1)), (0.5, 4, (1, 2))]
)
def test_the_nonic_recovers_a_mixture_from_its_exact_moments(first, gap, sigma):
    proportions = np.array([first, 1 - first])
    means = np.array([-(1 - first), first]) * gap
    moments = [proportions @ stats.norm.moment(order, means, sigma) for order in range(2, 6)]
    truth = np.r_[proportions, means, np.square(sigma)]
    assert (
        min(np.abs(np.concatenate(each) - truth).max() for each in solve_moments(*moments)) < 1e-8
    )


def test_the_moments_start_is_consistent():
    def error(n, seed):
        data = lines(n, [(0, 1), (2, -1)], (0.1, 0.2), (2 / 3, 1 / 3), seed)
        start = pmr.Mixture("y ~ x", data).fit(start="moments", max_iter=0).params.coef.values
        return np.abs(start[np.argsort(start[:, 0])] - [[0, 1], [2, -1]]).max()

    small, large = (np.median([error(n, seed) for seed in range(15)]) for n in (1000, 100_000))
    assert large < small / 4


def test_the_moments_start_takes_bins_and_shows_its_work(tone_model, tone_fit):
    limits = [(1.35, 1.91), (2.60, 3.00), (2.01, 2.30)]
    bins, pairs = tone_fit.moments_start(limits)
    assert_allclose(bins[["low", "high"]], sorted(limits))
    assert pairs.loc[pairs["chosen"], "pair"].unique().tolist() == ["crossed"]
    start = tone_model.fit(start=pmr.MomentsStart(limits), max_iter=0).params
    assert_allclose(np.sort(start.coef[:, 1]), np.sort(pairs.loc[pairs["chosen"], "slope"]))
    assert tone_model.fit(start=pmr.MomentsStart(limits)).loglik > 141.19


def test_a_bin_without_a_root_falls_back_and_says_so():
    fits = (
        pmr.Mixture("y ~ x", lines(100, [(0, 1), (0.5, 1)], seed=s), 2).fit(
            start="quantiles", max_iter=0
        )
        for s in range(9)
    )
    bins = [fit.moments_start()[0] for fit in fits]
    assert not all(each["by_moments"].all() for each in bins)
    assert all((each["lower_mean"] < each["upper_mean"]).all() for each in bins)


@pytest.mark.parametrize(
    ("formula", "options", "start", "reason"),
    [
        ("y ~ x", {"k": 3}, "moments", "two lines"),
        ("y ~ 1", {}, "moments", "one predictor"),
        ("y ~ 0 + x", {}, "quantiles", "intercept"),
        (["x", "y"], {"family": "mvnormal"}, "quantiles", "regressions"),
    ],
)
def test_a_start_that_does_not_apply_says_why(formula, options, start, reason):
    with pytest.raises(ValueError, match=f"does not apply.*{reason}"):
        pmr.Mixture(formula, lines(), **options).fit(start=start)


def test_quantiles_run_from_the_minimum_to_the_maximum():
    y = lines()["y"]
    start = pmr.Mixture.from_arrays(y, k=4).fit(start="quantiles", max_iter=0).params
    assert_allclose(np.sort(start.coef[:, 0]), np.quantile(y, [0, 1 / 3, 2 / 3, 1]))
    assert_allclose(start.proportions, 0.25)


def test_own_starts_are_held_and_keep_their_order():
    data = lines()
    model, start = (
        pmr.Mixture("y ~ x", data),
        {"proportions": [0.3, 0.7], "coef": [[4, 1], [0, 1]], "sigma": [1, 2]},
    )
    held = model.fit(start=start, max_iter=0)
    for name, value in start.items():
        assert_allclose(held.params[name], value, atol=1e-12)
    for own in (start, held, held.params, 1 - data["label"]):
        fit = model.fit(start=own)
        assert_allclose(fit.params.coef, model.fit().params.coef[::-1], atol=1e-4)


def test_a_start_of_all_zeros_is_held_as_given():
    model = pmr.Mixture.from_arrays(np.random.default_rng(0).normal(0.3, size=100))
    fit = model.fit(start={"coef": [0, 0], "sigma": [1, 3]}, max_iter=0)
    assert np.abs(fit.params.coef).max() < 1e-12
