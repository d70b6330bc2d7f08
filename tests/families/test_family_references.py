"""Published and independently computed fits of the further families, and of constraints."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymixreg as pmr
from pymixreg.datasets import load
from pymixreg.families import Censored, Hurdle, PointMass, ZeroInflated

VISITS = "visits ~ hospital + health + chronic + gender + school + insurance"
ZERO = {"zero": "~ hospital + chronic + gender + school + insurance"}
AFFAIRS = "affairs ~ age + yearsmarried + religiousness + occupation + rating"
DMFT = "End ~ log(Begin + 0.5) + Gender + Ethnic + Treatment"
NB = "negative_binomial"
TREATED = "Treatment[T.Treated]"

# The data, the formula, k, the options, the log-likelihood and the number of parameters.
REFERENCES = {
    "visits, by MASS": ("visits", VISITS, 1, {"family": NB}, -12170.5536, 9),
    "visits, two, by BFGS": ("visits", VISITS, 2, {"family": NB}, -12096.258, 19),
    "visits, inflated, by pscl": (
        "visits",
        VISITS,
        1,
        {"family": ZeroInflated(NB), "formulas": ZERO},
        -12090.722,
        15,
    ),
    "visits, hurdle, by pscl": (
        "visits",
        VISITS,
        1,
        {"family": Hurdle(NB), "formulas": ZERO},
        -12090.072,
        15,
    ),
    "affairs, by AER": ("affairs", AFFAIRS, 1, {"family": Censored("normal", 0)}, -705.57622, 7),
    "veteran, Weibull, by survival": (
        "veteran",
        "time ~ karno",
        1,
        {"family": Censored("weibull", event="status")},
        -726.03607,
        3,
    ),
    "veteran, lognormal, by survival": (
        "veteran",
        "time ~ karno",
        1,
        {"family": Censored("lognormal", event="status")},
        -721.55154,
        3,
    ),
    "veteran, two, by BFGS": (
        "veteran",
        "time ~ karno",
        2,
        {"family": Censored("weibull", event="status")},
        -716.7099,
        7,
    ),
    "housing, by MASS": (
        "housing",
        "Sat ~ Infl + Type + Cont",
        1,
        {"family": "ordinal", "freq_weights": "Freq"},
        -1739.57465,
        8,
    ),
    "mcycle, by BFGS": (
        "mcycle",
        "accel ~ bs(times, df=8)",
        1,
        {"formulas": {"sigma": "~ times + I(times**2)"}},
        -570.1719,
        12,
    ),
    "dmft, by flexmix": ("dmft", DMFT, 2, {"family": ["poisson", PointMass()]}, -1232.0154, 11),
    "betablocker, by BFGS": (
        "betablocker",
        "Deaths ~ Treatment",
        3,
        {
            "family": "binomial",
            "trials": "Total",
            "group": "Center",
            "shared": {"Treatment": [0, 1]},
            "fixed": {f"coef[2, {TREATED}]": 0},
        },
        -158.6189,
        6,
    ),
}


def model_of(name):
    data, formula, k, options, *_ = REFERENCES[name]
    return pmr.Mixture(formula, load(data), k, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_the_default_call_reaches_the_reference(name):
    *_, loglik, n_params = REFERENCES[name]
    # On veteran, the second component gains 9.3, which does not pay for its line and its width.
    redundant = pytest.warns(pmr.MixtureWarning, match="k=1 has more rough evidence")
    with redundant if name == "veteran, two, by BFGS" else nullcontext():
        fit = model_of(name).fit()
    assert fit.loglik == pytest.approx(loglik, abs=0.002)
    assert fit.n_params == n_params


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dmft, by flexmix", "betablocker, by BFGS"])
def test_every_seed_finds_the_roles(name):
    model = model_of(name)
    heights = [model.fit(random_seed=seed).loglik for seed in range(50)]
    assert_allclose(heights, REFERENCES[name][-2], atol=0.002)


def test_estimates_and_errors_of_the_peers():
    assert_allclose(model_of("visits, by MASS").fit().params["shape"], 1.20660, atol=1e-4)
    tobit = model_of("affairs, by AER").fit().summary()
    assert_allclose(tobit.loc["coef[0, rating]", ["estimate", "sd"]], [-2.2850, 0.4078], atol=1e-4)
    weibull = model_of("veteran, Weibull, by survival").fit().params
    assert_allclose(weibull["coef"], [[2.644716, 0.034986]], atol=1e-5)
    assert_allclose(1 / weibull["shape"], 1.022485, atol=1e-5)


def test_the_users_numbering_stays_and_only_the_named_coefficient_is_held():
    fit = model_of("betablocker, by BFGS").fit()
    expected = [[-2.238, -0.2838], [-1.599, -0.2838], [-2.956, 0]]
    assert_allclose(fit.params["coef"], expected, atol=1e-3)
    assert fit.summary().loc[f"coef[2, {TREATED}]"].tolist() == [0, 0, 0, 0]


def test_de_veauxs_theories_of_tone(tone):
    lines = {"0, Intercept": 2, "0, stretchratio": 0, "1, Intercept": 0, "1, stretchratio": 1}
    fixed = {f"coef[{name}]": value for name, value in lines.items()}
    fit = pmr.Mixture("tuned ~ stretchratio", tone, fixed=fixed).fit()
    assert fit.loglik == pytest.approx(132.59, abs=0.005)
    assert fit.n_params == 3
    assert np.array_equal(fit.params["coef"], [[2, 0], [0, 1]])
