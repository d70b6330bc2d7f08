"""Fits with spare components: the climb along ridges, merged rows, and rough likelihoods."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cases import PARAMETRIC, data_of, fit_of, model_of
from helpers import doubts_allowed
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pymixreg as pmr
from pymixreg._data.merging import merged_rows
from pymixreg._em import ridges
from pymixreg._em.loop import Stopping, iterate
from pymixreg._model.likelihood import likelihood_of


def spare_counts(n=500):
    rng = np.random.default_rng(0)
    x, label = rng.normal(size=n), rng.random(n) < 0.4
    y = rng.poisson(np.exp(1 + 1.5 * label + (0.3 - 0.6 * label) * x))
    return pd.DataFrame({"x": x, "y": y})


START = {"coef": [[0.9, 0.3], [1.1, 0.25], [2.45, -0.3], [2.55, -0.25]]}


@pytest.mark.compiled
def test_a_climb_ends_at_a_maximum_in_a_fraction_of_the_iterations_of_em():
    data = spare_counts()
    model = pmr.Mixture("y ~ x", data, 4, family="poisson")
    with doubts_allowed():
        fit, first = model.fit(start=START), model.fit(start=START, max_iter=0)._estimate
    assert fit.converged and np.diff(fit.history).min() > -1e-9

    def deviance(free):
        means = np.exp(free[4:].reshape(4, 2) @ [np.ones(len(data)), data["x"]])
        joint = stats.poisson.logpmf(data["y"], means) + special.log_softmax(free[:4])[:, None]
        return -special.logsumexp(joint, axis=0).sum()

    ours = np.r_[np.log(fit.params["proportions"]), fit.params["coef"].values.ravel()]
    assert optimize.minimize(deviance, ours).fun == pytest.approx(-fit.loglik, abs=1e-6)
    step = likelihood_of(first.problem.spec, first.problem.source).stepper()
    history = iterate(step, first.free, Stopping(1e-9, 5 * fit.n_iter, True, True))[1]
    assert history[-1] < fit.loglik - 1e-6


@pytest.mark.compiled
def test_the_compiled_climb_is_the_interpreted_one():
    with doubts_allowed():
        first = pmr.Mixture("y ~ x", spare_counts(), 4, family="poisson").fit(
            start=START, max_iter=5
        )
    spec, rows, state = first._problem.spec, first._problem.source, first._estimate.free
    slopes = spec.engine(rows), likelihood_of(spec, rows).step_and_gradient
    (ours, path), (theirs, other) = (ridges.climb(each, state, 0.0, 10) for each in slopes)
    assert len(path) == 11
    assert_allclose(np.r_[ours, path], np.r_[theirs, other], atol=1e-6)


def test_a_climb_keeps_to_the_bound_on_the_sigmas():
    with doubts_allowed():
        fit = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"), 5).fit(
            min_sigma_ratio=0.7, n_starts=10
        )
    assert fit.params["sigma"].min() >= (0.7 - 1e-9) * fit.params["sigma"].max()


@pytest.mark.parametrize(
    "name",
    [n for n in PARAMETRIC if "groups" not in n and "integrated" not in n and n != "choices"],
)
def test_merged_rows_have_the_likelihood_and_the_gradient_of_their_copies(name):
    data = data_of(name).iloc[np.random.default_rng(0).integers(60, size=400)]
    with doubts_allowed():
        problem = model_of(name, data.reset_index(drop=True))._problem
    spec, rows = problem.spec, problem.source
    merged, free = merged_rows(rows), np.random.default_rng(1).normal(0, 0.1, spec.layout.size)
    assert merged is rows if rows.group is not None else merged.n_rows < 100
    for ours, theirs in zip(
        *(likelihood_of(spec, each).value_and_gradient(free) for each in (merged, rows)),
        strict=True,
    ):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-8)


def test_rows_that_differ_in_anything_stay_apart():
    rows = fit_of("normal, logistic")._problem.source.take(np.zeros(200, dtype=int))
    odd = np.arange(200) % 2
    assert merged_rows(rows).weights.tolist() == [200]
    for name, values in {"y": rows.y, "X": rows.X, "Z": rows.Z, "offset": rows.offset}.items():
        assert merged_rows(replace(rows, **{name: values * (1 + 1e-15 * odd)})).n_rows == 2
    assert merged_rows(replace(rows, labels=odd - 1, weights=1.0 + odd)).weights.tolist() == [
        100,
        200,
    ]


def test_merging_is_not_seen_in_the_results():
    data = data_of("categorical")
    fit = fit_of("categorical")
    assert merged_rows(fit._problem.source).n_rows <= 64
    assert fit.responsibilities().index.equals(data.index)
    assert fit.bic == pytest.approx(fit.n_params * np.log(len(data)) - 2 * fit.loglik)


@pytest.mark.slow
def test_most_seeds_find_a_rare_maximum_of_overdispersed_counts():
    """One component has a steep line through a few rows, which few blunt starts lead to."""
    rng = np.random.default_rng(2)
    x, z = rng.normal(size=(2, 150))
    y = rng.poisson(rng.gamma(1.5, np.exp(1 + 0.5 * x) / 1.5))
    model = pmr.Mixture("y ~ x + z", {"x": x, "z": z, "y": y}, 3, family="poisson")
    with doubts_allowed():
        best = model.fit(n_starts=1500).loglik
        n_reached = sum(model.fit(random_seed=seed).loglik > best - 0.01 for seed in range(20))
    assert n_reached >= stats.binom(20, 0.95).ppf(0.001)
