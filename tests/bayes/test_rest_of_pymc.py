"""An observed mixture under PyMC's samplers, optimisers and transformations."""

import warnings
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytest
from cases import CASES, data_of, fit_of, log_densities, model_of
from helpers import doubts_allowed, lines, mcse, sample
from numpy.testing import assert_allclose
from scipy import special

import pymixreg as pmr
from pymixreg._compat import arviz
from pymixreg._compat.pytensor import uncompiled
from pymixreg._inference.information import curvature
from pymixreg._sampling.target import Target

pytestmark = pytest.mark.slow

GROUPS_AND_COUNTS = ["normal, groups", "poisson"]
QUIET = {"random_seed": 0, "progressbar": False}


@cache
def reference(name):
    return sample(model_of(name), 500)


def start_of(name):
    return pmr.bayes.initial_values(fit_of(name))


def point_of(name):
    state, parts = fit_of(name)._estimate.free, model_of(name)._problem.spec.layout.parts
    return {f"{p.name}_free__": state[part] for p, part in parts if p.constraint.size}


def target_of(name):
    problem = model_of(name)._problem
    return Target(problem.spec, problem.table.rows, {})


def test_plain_sampling_of_three_lines_gives_the_bands_of_sample():
    data = lines(300, [(0, 1), (8, 0), (16, -1)], (1, 1, 1), (0.5, 0.3, 0.2))
    mixture = pmr.Mixture("y ~ x", data, k=3)
    with mixture.to_pymc():
        idata = pm.sample(chains=4, cores=1, **QUIET)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            mixture.set_data({"x": [-1.0, 3.0]})
            new = pm.sample_posterior_predictive(idata, predictions=True, **QUIET)
    assert arviz.r_hat(idata.posterior["proportions"].to_numpy()).max() > 1.1
    theirs, ours = mixture.posterior(idata), mixture.sample(**QUIET)
    assert theirs.summary()["r_hat"].max() < 1.01
    least = min(each.summary()[["ess_bulk", "ess_tail"]].min().min() for each in (theirs, ours))
    bands = [each.bands()[["estimate", "lower", "upper"]] for each in (theirs, ours)]
    deviations = (bands[1]["upper"] - bands[1]["lower"]).to_numpy()[:, None] / 3.92
    # The error of a normal 2.5% quantile is 2.67 times that of a mean.
    errors = deviations * [1, 2.67, 2.67] * np.sqrt(2 / least)
    assert (np.abs(bands[0] - bands[1]) < 4 * errors).all(axis=None)
    drawn = new.predictions["y"].to_numpy().reshape(-1, 2)
    gap = drawn.mean(axis=0) - ours.predict({"x": [-1.0, 3.0]})
    assert (np.abs(gap) < 4 * drawn.std(axis=0) / np.sqrt(len(drawn))).all()


@pytest.mark.parametrize("name", GROUPS_AND_COUNTS)
def test_find_map_do_and_the_pointwise_likelihood(name):
    model, fit = model_of(name).to_pymc(), fit_of(name)
    with uncompiled():
        peak = pm.find_MAP(start=start_of(name), model=model, progressbar=False)
        assert (np.abs(peak["coef"] - fit.params.coef) < fit.standard_errors().coef).all()

        idata = arviz.inference_data({"posterior": reference(name).params.isel(draw=[0, 1])})
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
        first = {n: v.to_numpy()[0, 0] for n, v in idata.posterior.items()}
        joint = log_densities(name, first) + np.log(first["proportions"])[:, None]
        by_unit = special.logsumexp(joint, axis=0)
        assert_allclose(np.sort(idata.log_likelihood["y"][0, 0]), np.sort(by_unit))

        held = pm.do(model, first | {"proportions": np.array([1.0, 0.0])})
        drawn = pm.sample_prior_predictive(20, held, random_seed=0).prior_predictive["y"]
    data = data_of(name)
    line = first["coef"][0, 0] + first["coef"][0, 1] * data["x"] + data["o"]
    errors = (drawn - (np.exp(line) if name == "poisson" else line).to_numpy()).to_numpy()
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(errors.size)


@pytest.mark.parametrize("name", GROUPS_AND_COUNTS)
def test_smc_and_variational_inference(name):
    # Few rows and a narrow prior keep the stages of tempering few.
    fixed = {"sigma": 0.7} if "sigma" in fit_of(name).params else None
    mixture = model_of(name, data_of(name).query("g < 20"), fixed=fixed)
    priors = {"coef": pm.Normal.dist(CASES[name].truth["coef"], 0.15)}
    ours = sample(mixture, 500, priors=priors).summary()
    with uncompiled(), mixture.to_pymc(priors):
        particles = pm.sample_smc(200, chains=1, cores=1, compute_convergence_checks=False, **QUIET)
        optimiser = pm.adam(learning_rate=0.02)
        start = {"coef": np.full(4, 0.1)}
        approximation = pm.fit(400, start_sigma=start, obj_optimizer=optimiser, **QUIET)
        for idata in (particles, approximation.sample(200, random_seed=0)):
            with doubts_allowed():
                theirs = mixture.posterior(idata).summary()
            # Neither has the error of a chain.
            assert (np.abs(theirs["estimate"] - ours["estimate"]) <= ours["sd"]).all()
            assert_allclose(theirs["sd"], ours["sd"], rtol=0.5)


@pytest.mark.parametrize("name", ["normal, groups", "normal, integrated"])
def test_find_hessian_is_the_curvature_of_the_posterior(name):
    model = model_of(name).to_pymc()
    with uncompiled():
        found = pm.find_hessian(point_of(name), model.free_RVs, model=model, negate_output=False)
    expected = curvature(lambda at: target_of(name)(at)[1], fit_of(name)._estimate.free)
    assert_allclose(-found, expected, atol=1e-5 * np.abs(expected).max())


def by_hand(distribution):
    data = lines(50)
    X, y = np.c_[np.ones(50), data["x"]], data["y"].to_numpy()
    with pm.Model() as model:
        coef, sigma = pm.Normal("coef", 0, 5, shape=(2, 2)), np.array([1.0, 2.0])
        if distribution is pm.NormalMixture:
            distribution("y", [0.3, 0.7], X @ coef.T, sigma=sigma, observed=y)
        else:
            distribution("y", [0.3, 0.7], coef, sigma, X, observed=y)
    return model


def test_the_distribution_has_the_hessian_of_normal_mixture():
    with uncompiled():
        ours, theirs = (
            pm.find_hessian({"coef": np.eye(2)}, model=by_hand(each), negate_output=False)
            for each in (pmr.bayes.RegressionMixture, pm.NormalMixture)
        )
    assert_allclose(ours, theirs)


@pytest.fixture
def jax():
    # The oldest NumPy that is tested has no current JAX.
    pytest.importorskip("numpyro")
    with pytensor.config.change_flags(cxx=""):
        yield pytest.importorskip("jax")


# test_observe.py holds the plain graph of every case to its likelihood.
@pytest.mark.parametrize("name", ["poisson, groups, logistic", "normal, integrated"])
def test_jax_has_the_density_and_its_gradient(name, jax):
    from pymc.sampling.jax import get_jaxified_logp

    model = model_of(name).to_pymc()
    logp = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))
    value, gradient = logp(list(point_of(name).values()))
    expected = target_of(name)(fit_of(name)._estimate.free)
    assert_allclose(np.r_[value, np.concatenate(gradient)], np.r_[expected], atol=1e-6)


def test_jax_takes_the_distribution(jax):
    ours, theirs = (
        by_hand(each).compile_dlogp(mode="JAX")({"coef": np.eye(2)})
        for each in (pmr.bayes.RegressionMixture, pm.NormalMixture)
    )
    assert_allclose(ours, theirs)


def test_numpyro_samples_the_posterior(jax):
    mixture = model_of(name := "normal, groups")
    with mixture.to_pymc(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        idata = pm.sample(500, tune=300, chains=1, nuts_sampler="numpyro", **QUIET)
    with doubts_allowed():
        theirs, ours = mixture.posterior(idata).summary(), reference(name).summary()
    errors = np.hypot(mcse(theirs), mcse(ours))
    assert (np.abs(theirs["estimate"] - ours["estimate"]) < 4 * errors).all()
