"""The default sampler on real data on which one sampler or another fails."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from helpers import doubts_allowed, lines, sample
from numpy.testing import assert_allclose

import pymixreg as pmr
from pymixreg._sampling.diagnostics import about_the_chains


@pytest.mark.slow
def test_five_classes_of_whiskey_converge():
    whiskey = pmr.datasets.load("whiskey")
    model = pmr.Mixture(list(whiskey)[1:], whiskey, 5, family="categorical", freq_weights="Freq")
    table = sample(model, 1000, 4).summary()
    assert table["r_hat"].max() < 1.02 and table["ess_bulk"].min() > 300


def test_the_default_gives_the_draws_of_the_sampler_that_it_chose(tone_model, tone_fit):
    one, other = (sample(tone_model, start=tone_fit, sampler=each) for each in ("auto", "nuts"))
    assert one.params.equals(other.params)


def test_covariances_that_are_singular_to_rounding_can_be_relabelled():
    geyser = pmr.datasets.load("faithful")
    layout = pmr.Mixture(list(geyser), geyser, 3, family="mvnormal")._problem.spec.layout
    states = 30 * np.random.default_rng(0).normal(size=(50, layout.size))
    orders = np.tile([1, 0, 2], (50, 1))
    assert_allclose(layout.permute(layout.permute(states, orders), orders), states, atol=1e-9)


def test_a_posterior_with_other_components_than_the_fit_says_so():
    """The fit has a narrow component on a clump of rows, and the prior rules that out."""
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(0, 1, 150), rng.normal(0, 2.5, 150), np.linspace(0.5, 0.501, 7)]
    model = pmr.Mixture("y ~ 1", {"y": y})
    with doubts_allowed():
        fit = model.fit(start=1 * (np.arange(307) >= 300))
    assert fit.params["sigma"].min() < 0.001
    with pytest.warns(pmr.MixtureWarning, match="components are not the fit's"):
        model.sample(start=fit, priors={"sigma": pm.Uniform.dist(0.5, 5)}, random_seed=1)


@pytest.mark.slow
def test_a_chain_that_mixes_slowly_gets_a_longer_run():
    rates = pmr.datasets.load("fedfunds")
    lagged = rates.assign(lag=rates["fedfunds"].shift())[1:]
    model = pmr.Mixture("fedfunds ~ lag", lagged, 4, shared=["sigma"], mixing=pmr.mixing.Markov())
    plain, default = (sample(model, 1000, 4, sampler=each) for each in ("nuts", "auto"))
    assert plain.warnings and "iterations a draw" in repr(default)
    assert default.params.sizes == plain.params.sizes
    assert default.summary()["ess_bulk"].min() > 1.5 * plain.summary()["ess_bulk"].min()


def test_the_estimates_of_a_spare_component_warn_if_their_chains_disagree():
    model = pmr.Mixture("y ~ x", lines(120, sigma=(0.6, 0.6)), 3)
    with pytest.warns(pmr.MixtureWarning, match="poorly_identified"):
        part = model.sample(sampler="gibbs", random_seed=0)._sampled.parts[0]
    assert part.spare.any() and not about_the_chains(model._problem, [part], 4)
    r_hat = np.where(model._problem.names == "sigma[2]", 1.03, part.diagnostics["r_hat"])
    part = replace(part, diagnostics=part.diagnostics | {"r_hat": r_hat})
    (found,) = about_the_chains(model._problem, [part], 4)
    assert found.code == "high_r_hat" and "sigma[2]" in found.message


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["drop", "keep"])
@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
def test_rows_that_lie_on_a_line_give_a_warning_and_no_error(sampler, missing):
    values = np.random.default_rng(0).normal(size=(150, 2)) + 4 * (np.arange(150) < 50)[:, None]
    values[:40, 1] = values[:40, 0]
    values[-5:, 1] = np.nan if missing == "keep" else values[-5:, 1]
    family = pmr.families.MultivariateNormal(missing=missing)
    model = pmr.Mixture(["a", "b"], dict(zip("ab", values.T, strict=True)), 3, family=family)
    with doubts_allowed():
        start = model.fit(start=np.digitize(np.arange(150), [40, 50]), max_iter=3)
    assert "narrow_component" in sample(model, sampler=sampler, start=start).warnings


@pytest.mark.parametrize(
    ("n", "k", "sampler"), [(300, 2, "NUTS"), (300, 4, "Gibbs"), (30, 2, "Gibbs")]
)
def test_gibbs_is_taken_for_a_component_that_is_spare_or_small(n, k, sampler):
    model = pmr.Mixture("y ~ x", lines(n, sigma=(0.6, 0.6)), k)
    assert sampler in repr(sample(model, 100)).split("which suits")[0]
