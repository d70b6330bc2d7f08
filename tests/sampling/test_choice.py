"""The default sampler on real data on which one sampler or another fails."""

import numpy as np
import pymc as pm
import pytest
from helpers import doubts_allowed, sample
from numpy.testing import assert_allclose

import pymixreg as pmr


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
