"""No result depends on the units or the origin of a column, beyond what the mathematics says."""

import numpy as np
import pymc as pm
import pytest
from helpers import lines
from numpy.testing import assert_allclose
from scipy import stats

import pymixreg as pmr
from pymixreg.families import FromPyMC


@pytest.mark.parametrize("origin", [0, 1e7])
def test_the_effect_in_one_line_is_its_slope_wherever_the_response_lies(origin):
    data = lines(150)
    fit = pmr.Mixture("y ~ x", data.assign(y=data["y"] + origin), 1).fit()
    line = stats.linregress(data["x"], data["y"])
    right = line.slope, line.stderr * np.sqrt(148 / 150)
    assert_allclose(fit.effects("x")[["estimate", "sd"]].iloc[0], right, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_the_effect_under_a_log_link_is_the_slope_times_the_mean(unit):
    data = lines(200).assign(y=lambda d: np.random.default_rng(0).poisson(np.exp(d["x"])))
    fit = pmr.Mixture("y ~ x", data.assign(x=unit * data["x"]), 1, family="poisson").fit()
    intercept, slope = fit.params["coef"].values[0]
    found = fit.effects("x", {"x": [0.0]})["estimate"].item()
    assert found == pytest.approx(slope * np.exp(intercept), rel=1e-6)


@pytest.mark.parametrize("end", [np.min, np.max])
def test_a_spline_has_an_effect_at_the_ends_of_its_range(end):
    data = lines(100).assign(y=lambda d: d["x"] ** 3 + 1e-6 * d["y"])
    fit, at = pmr.Mixture("y ~ bs(x, df=3)", data, 1).fit(), end(data["x"])
    assert fit.effects("x", {"x": [at]})["estimate"].item() == pytest.approx(3 * at**2, rel=1e-4)


def test_ordinal_errors_and_bands_are_the_same_with_calendar_years():
    rng = np.random.default_rng(6)
    year = rng.integers(4, size=500)
    y, found = np.digitize(rng.logistic(0.3 * year), [-0.5, 0.5, 2]), []
    for first in (0, 2021):
        fit = pmr.Mixture("y ~ year", {"year": first + year, "y": y}, 1, family="ordinal").fit()
        band = fit.bands({"year": [first]})[["lower", "upper"]]
        found.append([fit.summary().loc["coef[0, year]", "sd"], *band.iloc[0]])
    assert_allclose(*found, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_an_exgaussian_reaches_the_maximum_of_scipy_in_any_units(unit):
    y = stats.exponnorm.rvs(3, 0.5, 0.05, 250, random_state=7)
    right = stats.exponnorm.logpdf(y, *stats.exponnorm.fit(y)).sum()
    family = FromPyMC(pm.ExGaussian, {"mu": "identity", "sigma": "log", "nu": "log"})
    fit = pmr.Mixture("y ~ 1", {"y": unit * y}, 1, family=family).fit()
    assert fit.loglik + 250 * np.log(unit) == pytest.approx(right, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("skew", [-3, 3])
def test_a_skew_normal_leaves_the_saddle_at_no_skew(skew):
    y = stats.skewnorm.rvs(skew, 5, 3, 300, random_state=8)
    right = stats.skewnorm.logpdf(y, *stats.skewnorm.fit(y, skew)).sum()
    family = FromPyMC(pm.SkewNormal, {"mu": "identity", "sigma": "log", "alpha": "identity"})
    fit = pmr.Mixture("y ~ 1", {"y": y}, 1, family=family).fit()
    assert fit.loglik == pytest.approx(right, abs=0.01)


@pytest.mark.slow
def test_mean_angles_lie_in_the_range_of_the_data():
    rng = np.random.default_rng(9)
    y = np.r_[rng.vonmises(3, 6, 240), rng.vonmises(0, 6, 80)]
    family = FromPyMC(pm.VonMises, {"mu": "identity", "kappa": "log"})
    means = pmr.Mixture("y ~ 1", {"y": y}, family=family).fit().means()["estimate"]
    assert_allclose(means, [3, 0], atol=4 / np.sqrt(6 * 80))
