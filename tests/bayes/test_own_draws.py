"""From the draws of the user's own model back to a `Posterior`, and on to ArviZ."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from cases import fit_of, model_of
from helpers import doubts_allowed, lines, sample
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymixreg as pmr
from pymixreg._compat import arviz
from pymixreg._compat.pytensor import uncompiled

DATA = lines(90, [(0, 1), (7, 1)]).set_axis([f"r{i}" for i in range(90)])
THREE = lines(150, [(0, 1), (8, 0), (16, -1)], (1, 1, 1), (0.5, 0.3, 0.2))
BOTH = ("component", "term")


@pytest.fixture(autouse=True)
def without_a_compiler():
    with uncompiled():
        yield


@cache
def sampled():
    return sample(pmr.Mixture("y ~ x", DATA), 1000, 4)


def shuffled(draws, seed=0):
    """Each draw in a random order of its own."""
    shape = [draws.sizes[dim] for dim in ("chain", "draw", "component")]
    orders = np.random.default_rng(seed).random(shape).argsort(axis=-1)
    at = {dim: xr.Variable(dim, np.arange(draws.sizes[dim])) for dim in ("chain", "draw")}
    at["component"] = xr.Variable(("chain", "draw", "component"), orders)
    moved = {n: v.variable.isel(at) for n, v in draws.items() if "component" in v.dims}
    return draws.assign(moved)


def as_if_from(model, draws):
    """What `pm.sample` would return, had it made these draws."""
    groups = arviz.groups(pm.to_inference_data(prior={"any": np.zeros(1)}, model=model))
    kept = {name: groups[name] for name in ("constant_data", "observed_data")}
    return arviz.inference_data(kept | {"posterior": draws})


def non_centred():
    spread, z = pm.HalfNormal("spread", shape=2), pm.Normal("z", shape=(3, 2))
    return {"coef": pm.Normal("centre", dims="term") + spread * z}


def with_potential():
    sigma = pm.HalfNormal("sigma", dims="component")
    pm.Potential("order", pt.where(sigma[0] < sigma[1], 0, -np.inf))
    return {"sigma": sigma}


def two_shares(a, b):
    first = pm.Beta("first", a, b)
    return {"proportions": pt.stack([first, 1 - first])}


def logits(centre):
    return {"mixing_coef": pt.stack([pt.zeros(2), pm.Normal("logit", centre, shape=2)])}


ORDERED = {"transform": pm.distributions.transforms.ordered, "initval": [0, 1, 2]}
PRIORS = {
    "hierarchical": ({}, non_centred, [0, 0, 0]),
    "one apart": ({}, lambda: {"coef": pm.Normal("b", [[0], [0], [1]], dims=BOTH)}, [0, 0, 2]),
    "by term": ({}, lambda: {"coef": pm.Normal("b", [0, 5], [9, 1], shape=(3, 2))}, [0, 0, 0]),
    "dirichlet": ({}, lambda: {"proportions": pm.Dirichlet("w", [2, 5, 2])}, [0, 1, 0]),
    "ordered": ({}, lambda: {"sigma": pt.exp(pm.Normal("s", shape=3, **ORDERED))}, [0, 1, 2]),
    "scaled": ({}, lambda: {"sigma": pm.HalfNormal("s", shape=3) * np.r_[1, 1, 2]}, [0, 0, 2]),
    "numbers": ({}, lambda: {"sigma": [2, 1, 1]}, [0, 1, 1]),
    "potential": ({}, with_potential, [0, 1, 2]),
    "fixed": ({"fixed": {"sigma[0]": 1}}, non_centred, [0, 1, 1]),
    "even share": ({"k": 2}, lambda: two_shares(2, 2), [0, 0]),
    "uneven share": ({"k": 2}, lambda: two_shares(3, 2), [0, 1]),
    "even logit": ({"k": 2, "mixing": "~ x"}, lambda: logits(0), [0, 0]),
    "uneven logit": ({"k": 2, "mixing": "~ x"}, lambda: logits(1), [0, 1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PRIORS)
def test_observe_finds_what_the_priors_treat_alike(name):
    options, given, kinds = PRIORS[name]
    mixture = pmr.Mixture("y ~ x", THREE, **{"k": 3} | options)
    with pm.Model(coords=mixture.coords) as model:
        mixture.observe("y", **given())
    assert model["component_kinds"].get_value().tolist() == kinds


def test_a_shuffle_is_undone_in_every_variable_and_under_other_names(tmp_path):
    mixture, ours = pmr.Mixture("y ~ x", DATA), sampled()
    with pm.Model(coords=mixture.coords) as model:
        mixture.observe("y", coef=pm.Normal("beta", 0, pm.HalfNormal("spread"), dims=BOTH))
    draws = ours.params.rename(coef="beta")
    draws = draws.assign(variance=draws.sigma**2, spread=draws.sigma.sum("component"))
    idata = as_if_from(
        model, mixed := shuffled(draws).isel(term=[1, 0]).transpose(..., "component")
    )
    with pytest.raises(ValueError, match=r"no variable 'coef'.*names=\{'coef'"):
        mixture.posterior(idata)
    posterior = mixture.posterior(idata, names={"coef": "beta"})
    pd.testing.assert_frame_equal(posterior.summary(), ours.summary(), rtol=1e-4)
    pd.testing.assert_frame_equal(posterior.bands(), ours.bands())
    for name in ("variance", "spread"):
        xr.testing.assert_allclose(posterior.idata.posterior[name], draws[name])
    xr.testing.assert_identical(arviz.group(idata, "posterior"), mixed)
    posterior.save(tmp_path / "posterior.nc")
    again = pmr.load(tmp_path / "posterior.nc")
    xr.testing.assert_allclose(*(arviz.group(p.idata, "posterior") for p in (again, posterior)))
    with pytest.raises(ValueError, match="evidence needs the density of the priors"):
        posterior.log_evidence()
    with doubts_allowed():
        kept = mixture.posterior(idata, names={"coef": "beta"}, relabel=False)
    assert_allclose(kept.params.sigma, mixed.sigma)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["priors", "a later potential", "do"])
def test_components_that_the_model_tells_apart_keep_their_labels(how):
    mixture, draws = pmr.Mixture("y ~ x", DATA), shuffled(sampled().params)
    model = mixture.to_pymc({"sigma": pm.HalfNormal.dist([1, 2])} if how == "priors" else None)
    if how == "a later potential":
        with model:
            pm.Potential("first_is_greater", 0.1 * model["proportions"][0])
    if how == "do":
        model, draws = pm.do(model, {"sigma": np.array([1.0, 1.1])}), draws.drop_vars("sigma")
    with pytest.warns(pmr.MixtureWarning, match="not relabelled.*relabel=True"):
        posterior = mixture.posterior(as_if_from(model, draws))
    assert_allclose(posterior.params.coef, draws.coef)
    with doubts_allowed():
        overruled = mixture.posterior(as_if_from(model, draws), relabel=True)
    assert_allclose(overruled.params.coef, sampled().params.coef)


@pytest.mark.slow
def test_unknown_priors_are_assumed_alike_only_with_a_warning():
    mixture, ours = pmr.Mixture("y ~ x", DATA), sampled()
    reversed_ = ours.params.isel(component=[1, 0]).assign_coords(component=[0, 1])
    assert_allclose(mixture.posterior(reversed_).params.coef, reversed_.coef)
    with pytest.warns(pmr.MixtureWarning, match="on the assumption"):
        assert_allclose(mixture.posterior(shuffled(ours.params)).params.coef, ours.params.coef)
    with pm.Model():
        parameters = pm.Dirichlet("proportions", [2, 2]), pm.Normal("coef", 0, 9, shape=(2, 2))
        design, sigma = np.c_[np.ones(90), DATA["x"]], pm.HalfNormal("sigma", shape=2)
        pmr.bayes.RegressionMixture("y", *parameters, sigma, design, observed=DATA["y"])
        assert_allclose(mixture.posterior(shuffled(ours.params)).params.coef, ours.params.coef)


@pytest.mark.slow
def test_each_of_two_mixtures_finds_its_own_variables():
    first, second = pmr.Mixture("y ~ x", DATA), pmr.Mixture("y ~ x", DATA.assign(y=-DATA["y"]))
    with pm.Model() as model:
        first.observe("y")
        with pm.Model("b"):
            second.observe("y")
    own, mirrored = sampled().params, sampled().params.assign(coef=lambda d: -d.coef)
    nested = shuffled(mirrored, 1).rename({n: f"b::{n}" for n in (*mirrored, *BOTH)})
    idata = as_if_from(model, xr.merge([mixed := shuffled(own), nested]))
    assert_allclose(first.posterior(idata).params.coef, own.coef)
    posterior = second.posterior(idata)
    assert_allclose(posterior.params.coef, mirrored.coef)
    assert_allclose(posterior.idata.posterior["coef_other"], mixed.coef)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "poisson, groups, logistic",
        "normal, formula",
        "normal, fixed",
        "list, normal and gamma",
        "normal, random effects",
        "mixed items, gaps",
        "poisson, integrated",
    ],
)
def test_draws_around_the_fit_come_back_in_its_order(name):
    mixture, state = model_of(name), fit_of(name)._estimate.free
    problem, noise = mixture._problem, np.random.default_rng(0).normal(size=(40, len(state)))
    ours = pmr.Posterior._from_draws(problem, problem.spec.layout.unpack(state + 0.01 * noise), 2)
    draws = shuffled(ours.params) if problem.spec.all_alike else ours.params
    with doubts_allowed():
        again = mixture.posterior(draws, relabel=True)
    assert not [message for message in again.warnings.values() if "mode" in message]
    xr.testing.assert_allclose(again.params, ours.params)


def test_modes_that_are_missed_or_divided_among_the_chains_are_warned_of():
    # Three like lines and two components: the middle line can join either of the others.
    x = np.random.default_rng(0).uniform(-1, 1, 60)
    half = pd.DataFrame({"x": x, "y": np.resize([-10, -10, 0], 60) + np.cos(50 * x)})
    mixture = pmr.Mixture("y ~ x", pd.concat([half, half.assign(y=-half["y"])]))
    with doubts_allowed():
        one = sample(mixture, 400, modes="best").params
    with pytest.warns(pmr.MixtureWarning, match="1 mode that no chain visited"):
        mixture.posterior(one, relabel=True)
    both = one.assign(coef=one.coef * xr.DataArray([1, -1], dims="chain"))
    with pytest.warns(pmr.MixtureWarning, match=r"different modes, as \[\d\] and \[\d\]") as caught:
        mixture.posterior(both, relabel=True)
    assert "no chain visited" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.coef, {}, "must have a posterior"),
        (lambda d: d, {"names": {"coefs": "b"}}, "Did you mean 'coef'"),
        (lambda d: d, {"relabel": "yes"}, "relabel must be"),
        (lambda d: d.isel(term=[0]), {}, r"'coef' has shape \(2, 1\)"),
        (lambda d: d.assign(sigma=-d.sigma), {}, "values that 'sigma' cannot take"),
    ],
)
def test_unsuitable_draws_are_refused(change, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pmr.Mixture("y ~ x", DATA).posterior(change(sampled().params), **options)


def test_arviz_takes_the_predictive_group_and_rows_keep_their_labels(tmp_path):
    idata = sampled().compute_predictive(random_seed=0)
    for name in ("observed_data", "posterior_predictive", "log_likelihood"):
        assert_array_equal(idata[name]["row"], DATA.index)
    plot = getattr(az, "plot_ppc_dist", None) or az.plot_ppc
    assert plot(idata) is not None
    pit = az.loo_pit(idata)["y"] if hasattr(az, "plot_ppc_dist") else az.loo_pit(idata, y="y")
    assert pit.shape == (90,) and stats.kstest(np.asarray(pit), "uniform").pvalue > 0.01
    idata.to_netcdf(tmp_path / "idata.nc")


@pytest.mark.slow
@pytest.mark.parametrize("grouped", [False, True])
def test_with_weights_both_routes_to_loo_agree(grouped, tmp_path):
    data = DATA.assign(y=DATA["y"].abs().round(), g=np.arange(90) // 2 + 100)
    data = data.set_axis(pd.MultiIndex.from_product([["a", "b"], range(45)]))
    options = {"group": "g"} if grouped else {}
    mixture = pmr.Mixture(
        "y ~ x", data, family="poisson", freq_weights=1 + data["g"] % 3, **options
    )
    posterior = sample(mixture, 100)
    theirs = arviz.inference_data({"posterior": posterior.params})
    pm.compute_log_likelihood(theirs, model=mixture.to_pymc(), progressbar=False)
    ours = posterior.compute_predictive(random_seed=0)
    assert_allclose(theirs.log_likelihood["y"], ours.log_likelihood["y"])
    assert_allclose(arviz.loo_estimate(arviz.loo(theirs)), arviz.loo_estimate(posterior.loo()))
    assert ours.observed_data["y"].shape == (180,) and ours.observed_data["y"].dtype.kind == "i"
    if grouped:
        assert ours.log_likelihood["group"].values[:3].tolist() == [100, 100, 101]
    else:
        pit = az.loo_pit(ours)["y"] if hasattr(az, "plot_ppc_dist") else az.loo_pit(ours, y="y")
        assert pit.shape == (180,)
    ours.to_netcdf(tmp_path / "idata.nc")
