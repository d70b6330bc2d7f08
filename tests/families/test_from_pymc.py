"""A PyMC distribution as a family."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import doubts_allowed, lines, maximum, mcse, sample
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pymixreg as pmr
from pymixreg._arrays import NUMPY
from pymixreg._compat.pytensor import uncompiled
from pymixreg.families import FromPyMC, Noise
from pymixreg.families._pymc.translation import Elementwise

RNG = np.random.default_rng(0)
X, SECOND = RNG.uniform(-1, 1, 400), RNG.random(400) < 0.4
TRUTH = np.array([[0.5, 0.5], [3, -0.3]])
LINE = np.where(SECOND, 3 - 0.3 * X, 0.5 + 0.5 * X)
NORMAL = FromPyMC(pm.Normal, {"mu": "identity", "sigma": "log"})
POISSON = FromPyMC(pm.Poisson, {"mu": "log"})
LAPLACE = FromPyMC(pm.Laplace, {"mu": "identity", "b": "log"})


def frame(y):
    return pd.DataFrame({"x": X, "y": y, "z": np.cos(9 * X)})


LINES, COUNTS = frame(RNG.normal(LINE, 0.5)), frame(RNG.poisson(np.exp(LINE)))


def secant(centre, width):
    """The hyperbolic secant, of which PyMC is told nothing but the density."""

    def logp(y, centre, width):
        return -pt.log(np.pi * width * pt.cosh((y - centre) / width))

    return pm.CustomDist.dist(centre, width, logp=logp)


def exponential_of_normal(mu, sigma):
    def dist(mu, sigma, size):
        return pt.exp(pm.Normal.dist(mu, sigma, size=size))

    return pm.CustomDist.dist(mu, sigma, dist=dist)


@pytest.mark.parametrize(
    ("data", "family", "name", "options"),
    [
        (LINES, NORMAL, "normal", {}),
        (LINES.assign(y=1e9 + 1e6 * LINES["y"]), NORMAL, "normal", {"shared": ["sigma", "x"]}),
        (LINES, NORMAL, "normal", {"formulas": {"sigma": "~ z"}, "fixed": {"coef[1, x]": -0.3}}),
        (LINES, [NORMAL, NORMAL, Noise(-9, 9)], ["normal", "normal", Noise(-9, 9)], {"k": 3}),
        (COUNTS, POISSON, "poisson", {"offset": "z / 10", "mixing": "~ z"}),
    ],
)
def test_it_gives_the_built_in_fits_and_errors(data, family, name, options):
    if "k" in options:
        data = data.assign(y=np.r_[np.linspace(-8, 8, 20), data["y"][20:]])
    with doubts_allowed():
        ours, built_in = (
            pmr.Mixture("y ~ x", data, family=each, **options).fit() for each in (family, name)
        )
    assert ours._diagnoses == built_in._diagnoses
    assert ours.loglik == pytest.approx(built_in.loglik, abs=1e-6)
    pd.testing.assert_frame_equal(ours.summary(), built_in.summary(), rtol=1e-3)
    pd.testing.assert_frame_equal(ours.bands(), built_in.bands(), rtol=1e-4, atol=1e-4)
    residuals = [each.residuals("quantile", random_seed=0) for each in (ours, built_in)]
    assert_allclose(*residuals, atol=1e-3)


OTHERS = {
    "t": (
        pm.StudentT,
        {"mu": "identity", "sigma": "log", "nu": "log"},
        lambda line, sigma=0.3, nu=4: stats.t(nu, line, sigma),
    ),
    "negative binomial": (
        pm.NegativeBinomial,
        {"mu": "log", "alpha": "log"},
        lambda line, alpha=8: stats.nbinom(alpha, alpha / (alpha + np.exp(line))),
    ),
    "weibull": (
        pm.Weibull,
        {"beta": "log", "alpha": "log"},
        lambda line, alpha=3: stats.weibull_min(alpha, scale=np.exp(line)),
    ),
    "beta": (
        pm.Beta,
        {"mu": "logit", "nu": "log"},
        lambda line, nu=60: stats.beta(nu * special.expit(line), nu * special.expit(-line)),
    ),
    "by a density": (
        secant,
        {"centre": "identity", "width": "log"},
        lambda line, width=0.2: stats.hypsecant(line, width),
    ),
    "by a graph": (
        exponential_of_normal,
        {"mu": "identity", "sigma": "log"},
        lambda line, sigma=0.4: stats.lognorm(sigma, scale=np.exp(line)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_the_fit_is_the_maximum_of_scipys_likelihood_and_near_the_truth(name):
    distribution, links, in_scipy = OTHERS[name]
    y = in_scipy(LINE).rvs(random_state=np.random.default_rng(1))
    fit = pmr.Mixture("y ~ x", frame(y), family=FromPyMC(distribution, links)).fit()

    def loglik(v):
        coef, others = v[1:5].reshape(2, 2), np.exp(v[5:]).reshape(-1, 2, 1)
        each = in_scipy(coef[:, :1] + coef[:, 1:] * X, *others)
        density = (getattr(each, "logpmf", None) if y.dtype.kind == "i" else each.logpdf)(y)
        return np.logaddexp(*(density + np.log([[v[0]], [1 - v[0]]]))).sum()

    estimates = fit.summary()["estimate"].to_numpy()
    at = np.r_[estimates[0], estimates[2:6], np.log(estimates[6:])]
    assert fit.loglik == pytest.approx(loglik(at), abs=1e-8)
    assert -optimize.minimize(lambda v: -loglik(v), at, method="SLSQP").fun < fit.loglik + 1e-5
    assert (np.abs(fit.params.coef - TRUTH) < 4 * fit.standard_errors().coef).all()


def test_a_density_with_a_kink_reaches_least_absolute_deviations():
    y = np.random.default_rng(2).laplace(1 + X, 0.5)
    fit = pmr.Mixture("y ~ x", frame(y), k=1, family=LAPLACE).fit()
    design = np.c_[np.ones(400), X]
    least = optimize.linprog(-y, A_eq=design.T, b_eq=[0, 0], bounds=(-1, 1))
    b = -least.fun / 400
    assert fit.loglik == pytest.approx(-400 * (1 + np.log(2 * b)), abs=1e-4)
    # The curvature at a kink is infinite, so the errors must come from the information 1 / b².
    expected = b * np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    assert_allclose(fit.standard_errors().coef[0], expected, rtol=0.05)


def test_operations_without_a_counterpart_are_left_to_pytensor():
    y = np.random.default_rng(3).vonmises(X[:60], 5)
    with uncompiled():
        family = FromPyMC(pm.VonMises, {"mu": "identity", "kappa": "log"})
        mixture = pmr.Mixture.from_arrays(y, X[:60], k=1, family=family)
        fit = mixture.fit()
        with mixture.to_pymc() as model:
            point = pm.initial_point.make_initial_point_fn(
                model=model, overrides=pmr.bayes.initial_values(fit)
            )(0)
            in_pymc = model.compile_fn(model.observedlogp)(point)
    best, _ = maximum(
        lambda v: stats.vonmises.logpdf(y, np.exp(v[2]), v[0] + v[1] * X[:60]).sum(), [0, 1, 1]
    )
    assert fit.loglik == pytest.approx(best, abs=1e-6) == in_pymc


def test_each_counterpart_equals_pytensors_own_operation():
    a, b = pt.dscalars("a", "b")
    unary = pt.erf, pt.erfc, pt.erfcx, pt.tanh, pt.sinh, pt.cosh, pt.sign, pt.sigmoid, pt.softplus
    outputs = [
        *(function(a) for function in unary),
        *(function(b) for function in (pt.psi, pt.gammaln, pt.sqrt, pt.reciprocal)),
        *(pt.log1mexp(-b), pt.polygamma(1, b), b**a, a**3, b**-2.5, 2**a, pt.clip(a, -1, b)),
        *(pt.eq(a, b), pt.neq(a, b), (a > 0) & ~(b >= 1), (a <= 0) | (b < 1), pt.maximum(a, b)),
        *(pt.isinf(1 / a), pt.isnan(pt.log(a)), pt.all(pt.stack([a > 0, b > 1]))),
    ]
    ours = Elementwise([a, b], outputs, None)
    assert not any(each.name == "getitem" for each in ours._outputs)
    with uncompiled(), np.errstate(all="ignore"):
        theirs = pytensor.function([a, b], outputs)
        for point in [
            (-6.0, 40.0),
            (-0.01, 1e-9),
            (0.0, 0.5),
            (0.7, 0.7),
            (24.0, 2.0),
            (26.0, 3.0),
        ]:
            assert_allclose(ours(NUMPY, *np.array(point)), np.array(theirs(*point)), rtol=1e-10)


def test_what_pymc_does_not_know_is_said():
    family = FromPyMC(secant, OTHERS["by a density"][1])
    fit = pmr.Mixture("y ~ x", LINES, family=family).fit()
    with pytest.warns(pmr.MixtureWarning, match="no mean of the secant.*of 'centre'"):
        bands = fit.bands({"x": [0.0]})
    assert_allclose(bands["estimate"], fit.params.coef[:, 0])
    with pytest.raises(ValueError, match="no distribution function"):
        fit.residuals("quantile")
    with pytest.raises(ValueError, match=r"no variance.*kind='quantile'"):
        fit.residuals()
    with pytest.raises(ValueError, match="cannot draw"):
        fit.simulate()


def test_a_collapsed_component_is_set_aside():
    data = lines(60).assign(y=lambda d: np.where(d.index < 12, 1.0, d["y"]))
    with doubts_allowed():
        optima = pmr.Mixture("y ~ x", data, family=NORMAL).fit().optima
    assert optima["retained"][0] and optima["reason"].str.contains("collapsed").any()


def test_sampling_agrees_with_the_built_in_family_and_recovers_a_kinked_one():
    ours, built_in = (
        sample(pmr.Mixture("y ~ x", LINES, family=each), 500).summary()
        for each in (NORMAL, "normal")
    )
    errors = np.hypot(mcse(ours), mcse(built_in))
    assert (np.abs(ours["estimate"] - built_in["estimate"]) < 4 * errors).all()
    mixture = pmr.Mixture(
        "y ~ x", frame(np.random.default_rng(4).laplace(LINE, 0.3)), family=LAPLACE
    )
    table = sample(mixture, 500).summary()
    truth = np.r_[0.6, 0.4, TRUTH.ravel(), 0.3, 0.3]
    assert (np.abs(table["estimate"] - truth) < 4 * table["sd"]).all()
    assert table["ess_bulk"].min() > 300


def test_draws_follow_the_fit_and_the_seed():
    fit = pmr.Mixture("y ~ x", COUNTS, family=POISSON).fit()
    new = pd.DataFrame({"x": np.zeros(4000)})
    first, second = (fit.simulate(new, random_seed=1) for _ in range(2))
    pd.testing.assert_frame_equal(first, second)
    means, by_component = np.exp(fit.params.coef[:, 0].values), first.groupby("component")["y"]
    assert (np.abs(by_component.mean() - means) < 4 * np.sqrt(means / by_component.size())).all()


@pytest.mark.slow
def test_a_model_can_be_fitted_in_another_process():
    mixture = pmr.Mixture("y ~ x", COUNTS, family=POISSON)
    loglik = mixture.fit().loglik
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).fit().loglik)"
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(mixture), capture_output=True, check=True
    )
    assert float(done.stdout) == pytest.approx(loglik, abs=1e-9)


@pytest.mark.parametrize(
    ("distribution", "links", "message"),
    [
        (pm.Normal, {"mu": "probit"}, r"links\['mu'\]"),
        (pm.Laplace, {"mu": "identity"}, "could not make a distribution.*'b'"),
        (pm.Normal, {"mu": "identity", "sd": "log"}, "'sd'"),
        (pm.Pareto, {"alpha": "log", "m": "log"}, "range of this distribution depends"),
        (lambda mu: pm.Normal.dist(mu, shape=2), {"mu": "identity"}, "of one number"),
        (lambda mu, b: pm.Normal.dist(mu), {"mu": "identity", "b": "log"}, "'b', on which"),
        (lambda mu: mu + 1, {"mu": "identity"}, "returns a distribution"),
        (pm.Normal, {"mu": "identity", "coef": "log"}, "the name 'coef'"),
        ("normal", {"mu": "identity"}, "must be a PyMC class"),
    ],
)
def test_bad_families_are_refused(distribution, links, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FromPyMC(distribution, links)


def test_families_in_a_list_must_agree_on_a_link():
    other = FromPyMC(pm.Normal, {"mu": "identity", "sigma": "identity"})
    with pytest.raises(ValueError, match="same link for 'sigma'"):
        pmr.Mixture("y ~ x", LINES, family=["normal", other])


@pytest.mark.parametrize("value", [-1, 0.5])
def test_a_response_outside_the_support_is_refused(value):
    with pytest.raises(ValueError, match=r"Poisson distribution can have.*row 7"):
        pmr.Mixture(
            "y ~ x", COUNTS.assign(y=COUNTS["y"].mask(COUNTS.index == 7, value)), family=POISSON
        )
