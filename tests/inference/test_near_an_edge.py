"""Estimates that are retained, but lie close to where the usual theory ends."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import doubts_allowed, lines, sample
from scipy import stats

import pymixreg as pmr


def test_a_few_rows_that_line_up_far_too_well_get_a_warning():
    data, x = lines(150, coef=((0, 1), (0, 1))), np.linspace(-1, 3, 14)
    exact = pd.DataFrame({"x": x, "y": 0.8 * x + 1e-4 * np.cos(5 * np.arange(14))})
    model = pmr.Mixture("y ~ x", pd.concat([data, exact], ignore_index=True))
    with pytest.warns(pmr.MixtureWarning, match="times narrower"):
        fit = model.fit(start={"coef": [[0, 1], [0, 0.8]], "sigma": [1, 1e-3]})
    assert list(fit.warnings) == ["narrow_component"]


def shares(n_narrow, precision):
    """400 rows, of which the first lie about 0.2, and the others widely about 0.7."""
    rng = np.random.default_rng(0)
    narrow = stats.beta(0.2 * precision, 0.8 * precision).ppf(np.linspace(0.01, 0.99, n_narrow))
    return {"y": np.r_[narrow, rng.beta(21, 9, 400 - n_narrow)]}


@pytest.mark.parametrize("n_narrow", [40, 200])
def test_a_precision_just_short_of_its_bound_is_estimated(n_narrow):
    data = shares(n_narrow, 4e7)
    narrow = data["y"][:n_narrow]
    fit = pmr.Mixture("y ~ 1", data, family="beta").fit()
    by_moments = narrow.mean() * (1 - narrow.mean()) / narrow.var()
    assert fit.params["precision"].max() == pytest.approx(by_moments, rel=0.01)
    assert not fit.warnings


@pytest.mark.slow
def test_a_width_from_pymc_just_above_its_floor_is_estimated():
    data = shares(200, 1e8)
    family = pmr.families.FromPyMC(pm.Gamma, {"mu": "log", "sigma": "log"})
    fit = pmr.Mixture("y ~ 1", data, family=family).fit()
    assert fit.params["sigma"].min() == pytest.approx(data["y"][:200].std(), rel=0.01)
    assert not fit.warnings


@pytest.mark.slow
@pytest.mark.parametrize(("family", "name"), [("beta", "precision"), ("gamma", "shape")])
def test_only_a_tie_is_called_a_collapse_near_the_bound_of_a_precision(family, name):
    close = shares(200, 4e7 if family == "beta" else 1.6e8)
    posterior = sample(pmr.Mixture("y ~ 1", close, family=family), 200)
    assert 2.5e7 < posterior.params[name].max("component").median() < 1e8
    assert "narrow_component" not in posterior.warnings
    tied = pmr.Mixture("y ~ 1", {"y": np.r_[[0.2] * 200, close["y"][200:]]}, family=family)
    with pytest.warns(pmr.MixtureWarning, match="point mass"):
        tied.fit()
    assert "narrow_component" in sample(tied, 200).warnings


@pytest.mark.slow
def test_a_small_probability_with_a_small_error_has_a_short_interval():
    gore = pmr.datasets.load("election").filter(regex="G$")
    with doubts_allowed():
        fit = pmr.Mixture(list(gore), gore, 4, family="categorical").fit()
        wald, profile = fit.summary(interval="wald"), fit.summary(interval="profile")
    near = wald["estimate"] < wald["sd"]
    assert near.any()
    assert (wald["upper"][near] > 0.5 * profile["upper"][near]).all()
    assert (wald["upper"][near] < 4 * profile["upper"][near]).all()
