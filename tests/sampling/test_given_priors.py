"""A prior is the one that was given, and so is an array with labels."""

import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import lines
from numpy.testing import assert_allclose

import pymixreg as pmr
from pymixreg.families import Censored, Cured

DATA = lines(100).assign(c=lambda rows: rows["y"][::-1].to_numpy())
LINES = pmr.Mixture("y ~ x", DATA)
ODDS = {"mixing_coef": pm.Normal.dist(-1, 0.1)}


def signs(model, priors):
    odds = model.sample_prior(priors, draws=2000, random_seed=0).params["mixing_coef"]
    return (odds.sel(mixing_term="Intercept") < -0.5).mean(["draw"]).values.ravel()[1:]


def test_a_prior_on_log_odds_is_averaged_only_over_exchangeable_reference_classes():
    times = pmr.datasets.load("bc")
    weibull = Censored("weibull", event="censrec")
    cure = pmr.Mixture("recyrs ~ 1", times, family=[weibull, Cured()], mixing="~ 1")
    assert signs(cure, ODDS) == [1]
    family = [weibull, weibull, Cured()]
    cure = pmr.Mixture("recyrs ~ 1", times, 3, family=family, mixing="~ 1")
    assert signs(cure, ODDS)[0] == pytest.approx(0.5, abs=0.05)
    alike = pmr.Mixture("y ~ x", DATA, mixing="~ x")
    assert signs(alike, ODDS) == pytest.approx([0.5], abs=0.05)
    assert signs(alike, ODDS | {"coef[0, x]": pm.Normal.dist(5, 0.1)}) == [1]


@pytest.mark.parametrize(
    "prior",
    [
        pm.Censored.dist(pm.Normal.dist(), lower=0, upper=None),
        pm.Mixture.dist([0.5, 0.5], [pm.DiracDelta.dist(0.0), pm.Normal.dist()]),
        pm.HurdleLogNormal.dist(0.5, 0, 1),
    ],
    ids=["censored", "spike and slab", "hurdle"],
)
def test_a_prior_with_a_point_mass_is_refused(prior):
    with pytest.raises(ValueError, match="prior of 'x' puts mass on a single value"):
        LINES.describe_priors({"x": prior})


@pytest.mark.parametrize(
    ("prior", "text"),
    [
        (pm.Gamma.dist(2, 10), "Gamma(2, 10)"),
        (pm.Exponential.dist(3), "Exponential(3)"),
        (pm.LogNormal.dist([0, 1], tau=4), "LogNormal([0, 1], 0.5)"),
        (pm.Truncated.dist(pm.Laplace.dist(1, 2), lower=0), "TruncatedLaplace(1, 2, 0, inf)"),
    ],
    ids=["gamma", "exponential", "lognormal", "truncated"],
)
def test_a_description_has_all_the_arguments_of_its_prior(prior, text):
    assert LINES.describe_priors({"sigma": prior}).loc["sigma[0]", "prior"] == text


def test_the_term_of_one_response_wins_over_that_term_of_all():
    priors = {"x": pm.Normal.dist(3, 0.1), "c_x": pm.Normal.dist(0, 0.1)}
    table = pmr.Mixture(["y ~ x", "c ~ x"], DATA).describe_priors(priors)
    assert_allclose(table.loc[["y_coef[0, x]", "c_coef[0, x]"], "median"], [3, 0], atol=0.01)


COEF = pd.DataFrame({"x": [1.5, 0.5], "Intercept": [4.0, -1.0]}, [1, 0])
LABELLED = {
    "frame": COEF,
    "transposed frame": COEF.T,
    "array": xr.DataArray(COEF, dims=["component", "term"]),
    "transposed array": xr.DataArray(COEF.T, dims=["term", "component"]),
    "array with other dimensions": xr.DataArray(COEF.T, dims=["b", "j"]),
}


@pytest.mark.parametrize("name", LABELLED)
def test_labelled_parameters_are_aligned(name):
    coef, sigma, right = LABELLED[name], pd.Series({1: 2.0, 0: 1.0}), [[-1, 0.5], [4, 1.5]]
    start = LINES.fit(start={"coef": coef, "sigma": sigma}, max_iter=0).params
    assert_allclose(start["coef"], right)
    assert_allclose(start["sigma"], [1, 2])
    with pm.Model(coords=LINES.coords) as model:
        LINES.observe("y", coef=coef)
    assert_allclose(model["coef"].eval(mode="FAST_COMPILE"), right)


def test_labels_that_are_not_the_model_s_are_refused():
    with pytest.raises(ValueError, match="has the labels 'z', 'Intercept' for term"):
        LINES.fit(start={"coef": COEF.rename(columns={"x": "z"})})
    with pm.Model(coords={"j": [0, 1], "b": ["x", "Intercept"]}):
        beta = pm.Normal("beta", dims=("j", "b"))
        with pytest.raises(ValueError, match="along 'b', but the mixture has the order"):
            LINES.observe("y", coef=beta)
