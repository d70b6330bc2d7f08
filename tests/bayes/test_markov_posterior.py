"""The posterior of a Markov chain, from `sample` and in PyMC."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import doubts_allowed, mcse, published, sample
from numpy.testing import assert_allclose
from scipy import stats

import pymixreg as pmr
from pymixreg._api.sampling import chosen_priors
from pymixreg._compat.pytensor import uncompiled
from pymixreg.mixing import Markov

SPEED = published("speed").assign(
    block=lambda d: d.index // 20,
    rt=lambda d: d["rt"].mask(d.index % 11 == 5),
    w=lambda d: 1 + d["block"] % 2,
)


@cache
def drawn():
    return sample(pmr.Mixture("rt ~ 1", SPEED, mixing=Markov(sequence="block")), 500)


@pytest.mark.slow
def test_the_posterior_and_the_evidence_are_those_of_importance_sampling():
    y, rng, n = (
        np.array([0.1, -0.3, 0.2, 2.9, 3.3, np.nan, 2.7, 0.0]),
        np.random.default_rng(0),
        1_000_000,
    )
    means, leave = rng.normal(1.5, 1.5, (2, n)), rng.random((2, n))
    alpha = leave[::-1] / leave.sum(axis=0)
    for value in y:
        alpha = alpha * np.nan_to_num(stats.norm.pdf(value, means, 0.5), nan=1)
        likelihood, alpha = alpha.sum(axis=0), alpha * (1 - leave) + (alpha * leave)[::-1]
    model = pmr.Mixture("y ~ 1", {"y": y}, mixing=Markov(), fixed={"sigma": 0.5})
    posterior = sample(model, 1000, priors={"coef": pm.Normal.dist(1.5, 1.5)})
    evidence, table = posterior.log_evidence(), posterior.summary()
    error = np.hypot(evidence.mcse, stats.sem(likelihood) / likelihood.mean())
    assert evidence.estimate == pytest.approx(np.log(likelihood.mean()), abs=4 * error)
    low = int(table.loc["coef[0, Intercept]", "estimate"] > 1.5)
    expected = np.average(leave[means.argmin(axis=0), np.arange(n)], weights=likelihood)
    name = f"transitions[{low}, {1 - low}]"
    assert table.loc[name, "estimate"] == pytest.approx(expected, abs=4 * mcse(table)[name])


def test_a_posterior_predicts_the_mean_of_its_draws_one_step_forecasts():
    own = drawn().params.stack(sample=("chain", "draw")).transpose("sample", ...)
    means, sigma, matrices = (
        own["coef"].values[..., 0],
        own["sigma"].values,
        own["transitions"].values,
    )
    expected = []
    for _, rows in SPEED.groupby("block"):
        ahead = own["initial"].values
        for y in rows["rt"]:
            expected.append((ahead * means).sum(axis=1).mean())
            seen = ahead * np.nan_to_num(stats.norm.pdf(y, means, sigma), nan=1)
            ahead = np.einsum("di,dij->dj", seen / seen.sum(axis=1, keepdims=True), matrices)
    assert_allclose(drawn().predict(), expected)


def test_a_posterior_agrees_with_the_fit_and_leaves_out_whole_sequences():
    fit = pmr.Mixture("rt ~ 1", SPEED, mixing=Markov(sequence="block")).fit()
    ours, theirs = drawn().summary(), fit.summary()
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < theirs["sd"]).all()
    # Two transitions that may each be off by an error lie between the two means.
    reach = 2 * theirs["sd"]["transitions[1, 0]"] * np.ptp(fit.params["coef"].values)
    assert_allclose(drawn().forecast(2), fit.forecast(2), atol=reach)
    pointwise = drawn().compute_log_likelihood().log_likelihood["y"]
    assert pointwise.sizes["sequence"] == 22
    assert float(pointwise.sum("sequence").max()) == pytest.approx(fit.loglik - 0.5, abs=0.5)
    assert len(drawn().plot_states().collections) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chain", "options"),
    [
        (Markov(), {}),
        (Markov("~ pacc", sequence="block"), {"freq_weights": "w"}),
        (Markov(sequence="block", initial="estimated"), {"fixed": {"transitions[1, 0]": 0}}),
    ],
)
def test_to_pymc_has_the_density_and_the_gradient_of_sample(chain, options):
    mixture = pmr.Mixture("rt ~ 1", SPEED, mixing=chain, **options)
    target = chosen_priors(mixture._problem, None).target
    free = np.random.default_rng(0).normal(0, 0.3, target.spec.layout.size)
    with uncompiled(), mixture.to_pymc() as model:
        point = {f"{p.name}_free__": free[part] for p, part in target.spec.layout.parts}
        assert model.compile_logp()(point) == pytest.approx(target(free)[0])
        gradient = model.compile_dlogp(model.free_RVs)
        assert_allclose(gradient(point), target(free)[1], atol=1e-8)
        mixture.set_data(SPEED[:60])
        assert pm.draw(model["y"], random_seed=0).shape == (SPEED["rt"][:60].count(),)
        assert target(free)[0] < model.compile_logp()(point) < 0


@pytest.mark.slow
def test_observe_takes_a_prior_of_ones_own_and_pymc_samples_it():
    mixture = pmr.Mixture("rt ~ 1", SPEED, mixing=Markov(sequence="block"))
    with pm.Model(coords=mixture.coords) as model:
        transitions = pm.Dirichlet(
            "transitions", np.ones((2, 2)), dims=("component", "component_2")
        )
        mixture.observe("y", transitions=transitions)
        idata = pm.sample(300, tune=300, chains=1, random_seed=1, progressbar=False)
    assert model["component_kinds"].get_value().tolist() == [0, 0]
    with doubts_allowed():
        ours, theirs = mixture.posterior(idata).summary(), drawn().summary()
    assert (
        np.abs(ours["estimate"] - theirs["estimate"]) < 4 * np.hypot(mcse(ours), mcse(theirs))
    ).all()


@pytest.mark.slow
def test_relabelling_turns_both_axes_of_the_transitions():
    params = drawn().params
    turned = params.isel(component=[1, 0], component_2=[1, 0]).assign_coords(params.coords)
    mixed = xr.where(params["draw"] % 2 == 0, params, turned).transpose("chain", "draw", ...)
    with doubts_allowed():
        found = pmr.Mixture("rt ~ 1", SPEED, mixing=Markov(sequence="block")).posterior(
            mixed, relabel=True
        )
    pd.testing.assert_frame_equal(found.summary(), drawn().summary(), rtol=1e-6)
