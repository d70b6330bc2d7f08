"""A fit as the start of the user's own model, and the priors of that model."""

import pickle

import numpy as np
import pymc as pm
import pytest
from helpers import doubts_allowed, lines
from numpy.testing import assert_allclose
from scipy import stats

import pymixreg as pmr
from pymixreg._compat.pytensor import uncompiled

DIMS = "component", "term"


@pytest.fixture(scope="module")
def mixture():
    return pmr.Mixture("y ~ x", lines(120, sigma=(0.6, 0.6)))


def at_the_start(model, seed, name):
    """The value of a variable where the chains begin, before any jitter."""
    with uncompiled():
        point = pm.initial_point.make_initial_point_fn(model=model, overrides=seed)(1)
        (value,) = model.replace_rvs_by_values([model[name]])
        return model.compile_fn(value, inputs=model.value_vars, on_unused_input="ignore")(point)


@pytest.mark.parametrize("scope", ["", "second"])
def test_a_noncentred_hierarchy_starts_at_the_fit(mixture, scope):
    fit = mixture.fit()
    with pm.Model(scope, coords=mixture.coords) as model:
        centre, spread = pm.Normal("centre", 0, 5, dims="term"), pm.HalfNormal("spread", 3)
        coef = pm.Deterministic("coef", centre + spread * pm.Normal("z", dims=DIMS), dims=DIMS)
        mixture.observe("y", coef=coef, sigma=spread * pm.math.exp(pm.Normal("u", shape=2)))
        seed = pmr.bayes.initial_values(fit)
    for name in ("coef", "sigma", "proportions"):
        assert_allclose(at_the_start(model, seed, name), fit.params[name], atol=1e-4)


def test_a_variable_that_only_has_the_name_of_a_parameter_is_solved_for(mixture):
    fit = mixture.fit()
    with pm.Model(coords=mixture.coords):
        mixture.observe("y", coef=10 * pm.Normal("coef", dims=DIMS))
        assert_allclose(10 * pmr.bayes.initial_values(fit)["coef"], fit.params["coef"], atol=1e-4)


def test_a_model_that_cannot_give_the_fit_refuses_it(mixture):
    with pm.Model(coords=mixture.coords):
        mixture.observe("y", sigma=pm.HalfNormal("size") * np.array([1.0, 3.0]))
        with pytest.raises(ValueError, match="sigma=None"):
            pmr.bayes.initial_values(mixture.fit())
        assert set(pmr.bayes.initial_values(mixture.fit(), sigma=None)) == {"coef", "proportions"}


@pytest.mark.slow
def test_prior_influence_reads_the_model_that_made_the_draws_and_no_later_one(mixture):
    def model_with(width):
        with pm.Model(coords=mixture.coords) as model:
            mixture.observe("y", coef=pm.Normal("coef", 0, [10, width], dims=DIMS))
        return model

    with model_with(0.1):
        seed, quiet = pmr.bayes.initial_values(mixture.fit()), {"progressbar": False, "cores": 1}
        idata = pm.sample(300, tune=300, chains=2, initvals=seed, random_seed=1, **quiet)
    with doubts_allowed():
        posterior = mixture.posterior(idata)
        model_with(10)
        after_another = mixture.posterior(idata)
    expected = stats.norm.logpdf(idata.posterior["coef"], 0, [10, 0.1]).sum(axis=(2, 3))
    assert_allclose(posterior.compute_log_prior().log_prior["coef"], expected)
    assert posterior.prior_influence().loc["coef[0, x]", "diagnosis"] == "prior-data conflict"
    for each in (after_another, pickle.loads(pickle.dumps(posterior))):
        with pytest.raises(ValueError, match="inside its context"):
            each.prior_influence()
