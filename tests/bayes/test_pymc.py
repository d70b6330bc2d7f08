"""`to_pymc` and the distribution."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from cases import PARAMETRIC, fit_of, loglik, model_of
from helpers import line_log_joint, lines, mcse, sample
from numpy.testing import assert_allclose
from scipy import special

import pymixreg as pmr
from pymixreg._compat import arviz
from pymixreg._sampling.target import Target
from pymixreg.bayes import RegressionMixture
from pymixreg.bayes._fused import FusedPass
from pymixreg.bayes._reading_priors import read_priors

DATA = lines(120, [(0, 1), (7, 1)])
X, Y = np.c_[np.ones(120), DATA["x"]], DATA["y"].to_numpy()
# Uncompiled graphs are slow to run but quick to build, which suits one evaluation.
QUICK = pytensor.compile.Mode("py", None)


def is_fused(function):
    return any(isinstance(node.op, FusedPass) for node in function.maker.fgraph.toposort())


def point_of(model, problem, state):
    parts = {parameter.name: state[part] for parameter, part in problem.spec.layout.parts}
    return {model.rvs_to_values[variable].name: parts[variable.name] for variable in model.free_RVs}


@pytest.mark.slow
@pytest.mark.parametrize("name", PARAMETRIC)
def test_to_pymc_is_the_model_that_sample_draws_from(name):
    problem, model = model_of(name)._problem, model_of(name).to_pymc()
    layout = problem.spec.layout
    state = fit_of(name)._estimate.free + 0.01 * np.random.default_rng(0).normal(size=layout.size)
    outputs = [model.logp(), model.observedlogp, *pytensor.grad(model.logp(), model.value_vars)]
    total, likelihood, *gradient = model.compile_fn(outputs, inputs=model.value_vars, mode=QUICK)(
        point_of(model, problem, state)
    )
    assert likelihood == pytest.approx(loglik(name, layout.to_user(layout.unpack(state))), abs=1e-6)
    value, slope = Target(problem.spec, problem.table.rows, {})(state)
    assert total == pytest.approx(value, abs=1e-7)
    assert_allclose(np.concatenate(gradient), slope, rtol=1e-6, atol=1e-6)
    draws = pm.draw(model["y"], draws=2, random_seed=0, mode=QUICK)
    assert draws.shape[1:] == problem.table.rows.y.T.shape

    values = pmr.bayes.initial_values(fit_of(name))
    assert list(values) == [each.name for each in model.free_RVs]
    free = [model.rvs_to_transforms[model[n]].forward(pt.as_tensor(v)) for n, v in values.items()]
    assert_allclose(pt.concatenate(free).eval(mode=QUICK), fit_of(name)._estimate.free, atol=1e-6)


@pytest.mark.slow
def test_user_priors_mean_the_same_in_both():
    priors = {
        "coef": pm.StudentT.dist(4, mu=[0, 1], sigma=3),
        "sigma": pm.HalfNormal.dist(2),
        "proportions": pm.Dirichlet.dist([3, 1]),
    }
    mixture = pmr.Mixture("y ~ x", DATA, shared=["x"])
    problem, model = mixture._problem, mixture.to_pymc(priors)
    state = mixture.fit()._estimate.free
    params = problem.spec.layout.to_user(problem.spec.layout.unpack(state))
    point = {
        model.rvs_to_values[v].name: model.rvs_to_transforms[v]
        .forward(pt.as_tensor(params[v.name]), *v.owner.inputs)
        .eval(mode=QUICK)
        for v in model.free_RVs
    }
    theirs = model.compile_fn(model.logp(jacobian=False), mode=QUICK)(point)
    # The volume of the distinct values for a unit volume of the free vector, by differences.
    distinct = problem.flatten(
        problem.spec.layout.to_user(problem.spec.layout.unpack(state + 1e-7 * np.eye(7, 6)))
    )[:, [0, 2, 3, 4, 6, 7]]
    volume = np.linalg.slogdet((distinct[:6] - distinct[6]) / 1e-7)[1]
    assert Target(problem.spec, problem.table.rows, read_priors(problem, priors))(state)[
        0
    ] == pytest.approx(theirs + volume, abs=1e-5)


@pytest.mark.slow
def test_to_pymc_samples_predicts_and_gives_pointwise_likelihoods():
    mixture = pmr.Mixture("y ~ x", DATA)
    fit = mixture.fit()
    with mixture.to_pymc() as model:
        assert is_fused(model.compile_dlogp().f)
        idata = pm.sample(
            300,
            tune=300,
            chains=1,
            initvals=pmr.bayes.initial_values(fit),
            nuts_sampler="pymc",
            random_seed=0,
            progressbar=False,
        )
        prior = pm.sample_prior_predictive(20, random_seed=0)
        predictive = pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
    draws = idata.posterior["coef"]
    assert draws.dims == ("chain", "draw", "component", "term")
    assert (
        np.abs(draws.mean(["chain", "draw"]) - fit.params.coef) < fit.standard_errors().coef
    ).all()
    assert prior.prior_predictive["y"].shape == (1, 20, 120)
    assert float(predictive.posterior_predictive["y"].mean()) == pytest.approx(
        Y.mean(), abs=Y.std() / np.sqrt(120)
    )
    first = {name: idata.posterior[name].values[0, 0] for name in ("proportions", "coef", "sigma")}
    assert_allclose(
        idata.log_likelihood["y"][0, 0],
        special.logsumexp(line_log_joint(X[:, 1], Y, **first), axis=0),
    )


def hand_built(ours, by_row=False):
    with pm.Model(coords={"component": [0, 1]}) as model:
        proportions = pm.Dirichlet("proportions", [2, 2], dims="component")
        coef, sigma = pm.Normal("coef", 0, 5, shape=(2, 2)), pm.HalfNormal("sigma", 2, shape=2)
        if by_row:
            proportions = pt.special.softmax(pt.log(proportions) + X * [0, 0.5], axis=-1)
        design = pm.Data("X", X)
        if ours:
            RegressionMixture("y", proportions, coef, sigma, design, observed=Y)
        else:
            pm.NormalMixture("y", proportions, design @ coef.T, sigma=sigma, observed=Y)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("by_row", [False, True])
def test_value_and_gradient_equal_those_of_normal_mixture(by_row):
    ours, theirs, rng = (
        hand_built(True, by_row),
        hand_built(False, by_row),
        np.random.default_rng(0),
    )
    point = {
        "proportions_simplex__": rng.normal(size=1),
        "coef": rng.normal(size=(2, 2)),
        "sigma_log__": rng.normal(size=2),
    }
    logp, dlogp = ours.compile_logp(), ours.compile_dlogp()
    assert is_fused(logp.f) == is_fused(dlogp.f) == (not by_row)
    assert logp(point) == pytest.approx(theirs.compile_logp(mode=QUICK)(point), rel=1e-10)
    assert_allclose(dlogp(point), theirs.compile_dlogp(mode=QUICK)(point), rtol=1e-8)
    up, down = (logp(point | {"sigma_log__": point["sigma_log__"] + [0, h]}) for h in (1e-6, -1e-6))
    assert dlogp(point)[-1] == pytest.approx((up - down) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_draws_and_support_point():
    distribution = RegressionMixture.dist([0.25, 0.75], [[0, 1], [10, 0]], [1, 2], [[1, 2.0]])
    draws = pm.draw(distribution, 4000, random_seed=0, mode=QUICK)
    assert draws.mean() == pytest.approx(8, abs=4 * np.sqrt(15.25 / 4000))
    assert draws.var() == pytest.approx(15.25, rel=0.08)
    assert_allclose(pm.distributions.distribution.support_point(distribution).eval(mode=QUICK), [8])
    with pytest.raises(ValueError, match="proportions has shape"):
        RegressionMixture.dist([0.2, 0.3, 0.5], [[0, 1], [10, 0]], 1, X)


@pytest.mark.slow
def test_a_hierarchical_model_under_nutpie_with_new_data():
    import nutpie

    fit = pmr.Mixture("y ~ x", DATA).fit()
    with pm.Model(
        coords={"component": [0, 1], "term": ["Intercept", "x"], "row": range(120)}
    ) as model:
        centre = pm.Normal("centre", 0, 5, dims="term")
        coef = pm.Normal("coef", centre, 3, dims=("component", "term"))
        sigma, proportions = (
            pm.HalfNormal("sigma", 2, dims="component"),
            pm.Dirichlet("proportions", [2, 2], dims="component"),
        )
        RegressionMixture(
            "y",
            proportions,
            coef,
            sigma,
            pm.Data("X", X, dims=("row", "term")),
            observed=Y,
            dims="row",
        )
        compiled = nutpie.compile_pymc_model(
            model, initial_points=pmr.bayes.initial_values(fit), jitter_rvs=set()
        )
        idata = nutpie.sample(compiled, draws=300, chains=2, seed=0, progress_bar=False)
        pm.set_data({"X": X[:7]}, coords={"row": range(7)})
        predictive = pm.sample_posterior_predictive(idata, predictions=True, progressbar=False)
    assert (
        np.abs(idata.posterior["coef"].mean(["chain", "draw"]) - fit.params.coef)
        < fit.standard_errors().coef
    ).all()
    assert predictive.predictions["y"].shape == (2, 300, 7)


@pytest.mark.slow
def test_find_map_smc_and_relabelling():
    fit = pmr.Mixture("y ~ x", DATA).fit()
    with hand_built(True):
        peak = pm.find_MAP(pmr.bayes.initial_values(fit), progressbar=False)
        idata = pm.sample_smc(
            600,
            chains=2,
            cores=1,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
        assert pm.sample_prior_predictive(5, random_seed=0).prior_predictive["y"].shape == (
            1,
            5,
            120,
        )
    errors, before = fit.standard_errors().coef.values, idata.posterior["coef"].values.copy()
    assert (np.abs(peak["coef"] - fit.params.coef.values) < errors).all()
    for reference in (fit, None):
        coef = pmr.bayes.relabel(idata, X, Y, reference=reference).posterior["coef"].values
        assert (np.abs(coef.mean(axis=(0, 1)) - fit.params.coef.values) < errors).all()
    assert (idata.posterior["coef"].values == before).all()


def test_relabelling_undoes_a_known_shuffle_of_every_variable():
    posterior = sample(pmr.Mixture("y ~ x", DATA)).params.assign(other=lambda d: 2 * d.sigma)
    swap = xr.DataArray(np.random.default_rng(0).random((2, 300)) < 0.5, dims=("chain", "draw"))
    shuffled = xr.where(
        swap, posterior.isel(component=[1, 0]).assign_coords(component=[0, 1]), posterior
    )
    restored = pmr.bayes.relabel(arviz.inference_data({"posterior": shuffled}), X, Y)
    xr.testing.assert_allclose(arviz.group(restored, "posterior"), posterior)


@pytest.mark.slow
def test_integrated_proportions_agree_with_sampling_them():
    y = pmr.datasets.load("darwin")["difference"].to_numpy() / 20
    priors = {"coef": pm.Normal.dist([[1.5], [-2.5]], 1), "sigma": pm.LogNormal.dist(0, 0.3)}
    mixture = pmr.Mixture.from_arrays(y, shared=["sigma"], mixing=pmr.mixing.IntegratedBeta(2, 1.5))
    posterior = sample(mixture, 800, priors=priors)
    with pm.Model():
        first = pm.Deterministic("first", 0.5 + 0.5 * pm.Beta("stretched", 2, 1.5))
        means, sigma = pm.Normal("means", [1.5, -2.5], 1), pm.LogNormal("sigma", 0, 0.3)
        pm.NormalMixture("y", pt.stack([first, 1 - first]), means, sigma=sigma, observed=y)
        explicit = pm.sample(
            1500, tune=400, chains=1, nuts_sampler="pymc", random_seed=0, progressbar=False
        ).posterior
    theirs = np.dstack([explicit["first"], explicit["means"], explicit["sigma"]])
    ours = posterior.summary().iloc[[0, 2, 3, 4]]
    errors = np.hypot(mcse(ours), ours["sd"] / np.sqrt(arviz.effective_size(theirs, "mean")))
    assert (np.abs(ours["estimate"] - theirs.mean(axis=(0, 1))) < 4 * errors).all()
    recovered = pmr.bayes.recover_proportions(mixture, posterior.idata, random_seed=0)
    assert float(recovered[..., 0].mean()) == pytest.approx(
        theirs[..., 0].mean(), abs=4 * errors.iloc[0]
    )
