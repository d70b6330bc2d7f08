"""Ordinal classes that share their thresholds, and differ in their intercepts."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed, maximum, mcse, sample
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr


def ratings(levels=(0, 3), subjects=200):
    rng, (subject, t) = np.random.default_rng(0), np.divmod(np.arange(5 * subjects), 5)
    y = np.digitize(rng.logistic(np.take(levels, subject % len(levels)) + 0.4 * t), [0.5, 2, 4])
    return pd.DataFrame({"id": subject, "t": t, "y": y})


def model(formula="y ~ t", k=2, data=None, shared=("thresholds",), **options):
    data = ratings() if data is None else data
    return pmr.Mixture(formula, data, k, family="ordinal", group="id", shared=shared, **options)


@cache
def fit():
    return model().fit()


def loglik(free):
    data, (logit, level, *slopes), thresholds = ratings(), free[:4], free[4:]
    eta = np.array([[0], [level]]) + np.outer(slopes, data["t"])
    edges = np.r_[-np.inf, thresholds, np.inf]
    chances = special.expit(edges[data["y"] + 1] - eta) - special.expit(edges[data["y"]] - eta)
    by_subject = np.log(chances).reshape(2, -1, 5).sum(axis=2)
    return special.logsumexp(by_subject.T + special.log_expit([-logit, logit]), axis=1).sum()


def test_the_fit_is_the_maximum_of_a_likelihood_with_an_intercept_for_each_later_class():
    best, _ = maximum(loglik, [0, 3, 0.4, 0.4, 0.5, 2, 4])
    assert (fit().loglik, fit().n_params) == pytest.approx((best, 7))
    assert fit().summary().loc["coef[0, Intercept]"].tolist() == [0, 0, 0, 0]
    assert fit().tabulate().loc["Intercept", 0] == "reference"


@pytest.mark.parametrize("formula", ["y ~ I(t - 2)", "y ~ I(t + 2000)"])
def test_the_origin_of_a_predictor_changes_no_likelihood_and_no_error_of_a_slope(formula):
    other = model(formula).fit()
    assert other.loglik == pytest.approx(fit().loglik, abs=1e-4)
    assert_allclose(
        other.standard_errors()["coef"][:, 1], fit().standard_errors()["coef"][:, 1], 1e-2
    )


def test_relabelling_shifts_the_thresholds(tmp_path):
    swapped, own = fit().reorder([1, 0]), fit().params
    level = float(own["coef"][1, 0])
    assert_allclose(swapped.params["coef"][:, 0], [0, -level])
    assert_allclose(swapped.params["thresholds"], own["thresholds"] - level)
    assert swapped.loglik == pytest.approx(fit().loglik)
    for data in (True, False):
        swapped.save(tmp_path / "fit.nc", data)
        assert_allclose(pmr.load(tmp_path / "fit.nc").predict(ratings()), fit().predict())


def test_a_shared_intercept_leaves_the_classes_only_their_slopes():
    without = model(shared=["thresholds", "Intercept"]).fit()
    assert without.n_params == 6 and not without.params["coef"][:, 0].any()


def test_only_the_later_classes_that_share_thresholds_have_intercepts():
    data = ratings((0, 3, -3))
    with doubts_allowed():
        fits = [model(f, 3, data, {"thresholds": [1, 2]}).fit() for f in ("y ~ t", "y ~ I(t - 2)")]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-3)
    assert fits[0].n_params == 2 + 3 + 1 + 6 and not fits[0].params["coef"][:2, 0].any()


def test_the_default_prior_treats_the_classes_alike():
    draws = model(k=3).sample_prior(draws=4000, random_seed=0).params.squeeze()
    first = (draws["thresholds"][..., 0] - draws["coef"][..., 0]).transpose("component", ...)
    assert stats.ks_2samp(first[0, :2000], first[2, 2000:]).pvalue > 0.001


@pytest.mark.slow
def test_all_samplers_and_the_pymc_model_have_one_posterior():
    import pymc as pm

    mixture = model(data=ratings(subjects=60))
    nuts, gibbs = (sample(mixture, 1000, 4, sampler=each) for each in ("nuts", "gibbs"))
    ours, theirs = (each.summary().drop("coef[0, Intercept]") for each in (nuts, gibbs))
    gaps = (ours["estimate"] - theirs["estimate"]) / np.hypot(mcse(ours), mcse(theirs))
    assert gaps.abs().max() < 4
    assert nuts.log_evidence().estimate == pytest.approx(gibbs.log_evidence().estimate, abs=0.15)
    with mixture.to_pymc() as graph:
        logp, one = graph.compile_logp(jacobian=False), mixture.fit()
        heights = [
            logp(pm.initial_point.make_initial_point_fn(model=graph, overrides=start)(0))
            for start in map(pmr.bayes.initial_values, (one, one.reorder([1, 0])))
        ]
    assert heights[0] == pytest.approx(heights[1])


def test_the_folds_of_a_rare_level_and_an_intercept_alone_work():
    data = ratings().assign(site=lambda d: np.where(d["id"] == 0, "c", d["id"] % 4 // 2))
    with doubts_allowed():
        table = pmr.select(model("y ~ C(site)", data=data), [1, 2], "cv", folds=3).table
    assert table["cv_loglik"].idxmax() == 2 and model("y ~ 1").fit().n_params == 5
