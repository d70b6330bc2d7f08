"""Each density and its derivatives, in NumPy and compiled, against scipy.stats."""

import itertools

import numba
import numpy as np
import pytest
from distributions import Cut, Hurdled, Inflated, Ordered
from numpy.testing import assert_allclose
from scipy import special, stats

from pymixreg._arrays import NUMPY
from pymixreg._compiled.toolchain import tracing
from pymixreg._compiled.toolchain.compiler import run_at
from pymixreg._compiled.toolchain.memory import at
from pymixreg._components.regression.distribution import Distribution
from pymixreg._data.roles import Observed
from pymixreg.families._beta import BetaDistribution
from pymixreg.families._binomial import BinomialDistribution
from pymixreg.families._censored import CensoredDistribution
from pymixreg.families._exponential import ExponentialDistribution
from pymixreg.families._gamma import GammaDistribution
from pymixreg.families._loglogistic import LogLogisticDistribution
from pymixreg.families._lognormal import LogNormalDistribution
from pymixreg.families._negative_binomial import NegativeBinomialDistribution
from pymixreg.families._normal import NormalDistribution
from pymixreg.families._ordinal import OrdinalDistribution
from pymixreg.families._poisson import PoissonDistribution
from pymixreg.families._weibull import WeibullDistribution
from pymixreg.families._zeros import HurdleDistribution, ZeroInflatedDistribution

COUNTS, TIMES = [0, 1, 2, 7, 40, 900], [1e-6, 0.03, 1, 2.5, 60, 1e4]
MEANS, SHAPES, LOGITS = [-6, -0.5, 1, 6], [-3, 0.3, 4.5, 4.7, 9], [-12, -1, 4]
WIDTHS = [-1.5, 0.4]

# Ours, the same from scipy.stats, some responses, and some values of each eta.
PLAIN = {
    "poisson": (PoissonDistribution(), lambda m: stats.poisson(np.exp(m)), COUNTS, [MEANS]),
    "negative binomial": (
        NegativeBinomialDistribution(),
        lambda m, s: stats.nbinom(np.exp(s), special.expit(s - m)),
        COUNTS,
        [MEANS, SHAPES],
    ),
    "binomial": (
        BinomialDistribution(),
        lambda m: stats.binom(1, special.expit(m)),
        [0, 1],
        [MEANS],
    ),
    "normal": (
        NormalDistribution(),
        lambda m, s: stats.norm(m, np.exp(s)),
        [-300, -1, 0.5, 2, 80],
        [MEANS, WIDTHS],
    ),
    "gamma": (
        GammaDistribution("log"),
        lambda m, s: stats.gamma(np.exp(s), scale=np.exp(m - s)),
        TIMES,
        [MEANS, WIDTHS],
    ),
    "lognormal": (
        LogNormalDistribution(),
        lambda m, s: stats.lognorm(np.exp(s), scale=np.exp(m)),
        TIMES,
        [MEANS, WIDTHS],
    ),
    "weibull": (
        WeibullDistribution(),
        lambda m, s: stats.weibull_min(np.exp(s), scale=np.exp(m)),
        TIMES,
        [MEANS, WIDTHS],
    ),
    "exponential": (ExponentialDistribution(), lambda m: stats.expon(0, np.exp(m)), TIMES, [MEANS]),
    "loglogistic": (
        LogLogisticDistribution(),
        lambda m, s: stats.fisk(np.exp(s), scale=np.exp(m)),
        TIMES,
        [MEANS, [0.1, 0.4]],
    ),
    "beta": (
        BetaDistribution(),
        lambda m, s: stats.beta(special.expit(m) * np.exp(s), special.expit(-m) * np.exp(s)),
        [1e-12, 0.02, 0.5, 0.9, 1 - 1e-9],
        [MEANS, SHAPES],
    ),
}


def with_zeros(ours, theirs, name):
    distribution, known, responses, values = PLAIN[name]
    return (
        ours(distribution),
        lambda *eta: theirs(known(*eta[:-1]), special.expit(eta[-1])),
        sorted({0, *responses}),
        [*values, LOGITS],
        {},
    )


def censored(name, **bounds):
    distribution, known, responses, values = PLAIN[name]
    return (
        CensoredDistribution(distribution),
        lambda *eta: Cut(known(*eta), **bounds),
        responses,
        values,
        bounds,
    )


class OrderedByRow:
    def __init__(self, predictor, *steps):
        thresholds = np.cumsum([steps[0], *np.exp(steps[1:])], axis=0).T
        self.rows = [Ordered(np.array([m]), t) for m, t in zip(predictor, thresholds, strict=True)]

    def logpdf(self, y):
        return np.ravel([row.logpdf([v]) for row, v in zip(self.rows, y, strict=True)])

    def mean(self):
        return np.ravel([row.mean() for row in self.rows])


ALL = {name: (*PLAIN[name], {}) for name in ("negative binomial", "lognormal", "weibull", "beta")}
ALL |= {name: (*PLAIN[name], {}) for name in ("exponential", "loglogistic")}
ALL["ordinal"] = (
    OrdinalDistribution(tuple("abcd"), (0.25,) * 4),
    OrderedByRow,
    [0, 1, 2, 3],
    [MEANS, [-1, 2], [-4, 1], [0.2]],
    {},
)
for name in ("poisson", "negative binomial", "binomial"):
    ALL[f"inflated {name}"] = with_zeros(ZeroInflatedDistribution, Inflated, name)
for name in ("poisson", "negative binomial", "gamma", "lognormal"):
    ALL[f"hurdle {name}"] = with_zeros(HurdleDistribution, Hurdled, name)
for name in ("normal", "lognormal", "weibull", "exponential", "loglogistic"):
    ALL[f"{name}, both sides"] = censored(name, lower=0.04, upper=50.0)
    ALL[f"{name}, event"] = censored(name, event=0.0)
every = pytest.mark.parametrize("name", ALL)


def grid(name):
    *_, responses, values, bounds = ALL[name]
    y, *eta = np.array(list(itertools.product(responses, *values)), dtype=float).T
    return Observed(y, **{key: np.full(len(y), value) for key, value in bounds.items()}), eta


@every
def test_density_and_mean_are_those_of_scipy(name):
    (ours, theirs, *_), (row, eta) = ALL[name], grid(name)
    known = theirs(*eta)
    with np.errstate(divide="ignore"):
        expected = (getattr(known, "logpmf", None) or known.logpdf)(row.y)
    # SciPy's negative binomial is given 1 - p, which loses digits as p nears 1e-7.
    assert_allclose(ours.log_density(NUMPY, row, *eta), expected, rtol=1e-8, atol=1e-8)
    assert_allclose(ours.mean(*eta), known.mean(), rtol=1e-8)


def moved(eta, i, step):
    return [each + step * (i == j) for j, each in enumerate(eta)]


@every
def test_scores_are_finite_differences(name):
    ours, (row, eta) = ALL[name][0], grid(name)
    rounding = 1e-9 * (1 + np.abs(ours.log_density(NUMPY, row, *eta)))
    for i, score in enumerate(ours.derivatives_at(row, *eta).scores):
        up, down = (ours.log_density(NUMPY, row, *moved(eta, i, h)) for h in (1e-5, -1e-5))
        assert (np.abs(score - (up - down) / 2e-5) < 1e-6 * np.abs(score) + 1e-5 + rounding).all()


@pytest.mark.parametrize(
    "name", [n for n in ALL if type(ALL[n][0]).derivatives is Distribution.derivatives]
)
def test_traced_curvatures_are_finite_differences(name):
    ours, (row, eta) = ALL[name][0], grid(name)
    for (a, b), curvature in ours.derivatives_at(row, *eta).curvatures.items():
        up, down = (ours.derivatives_at(row, *moved(eta, a, h)).scores[b] for h in (1e-5, -1e-5))
        assert_allclose(curvature, (down - up) / 2e-5, rtol=1e-5, atol=1e-5)


@numba.njit
def run_kernel(address, columns, predictors, results):
    size = results.shape[1]
    inputs = at(columns, 0), at(predictors, 0), at(predictors, 0), at(results, 0), size, size
    run_at(address, inputs)


@every
@pytest.mark.compiled
def test_the_compiled_kernel_is_the_definition_in_the_far_tails(name):
    ours, (row, eta) = ALL[name][0], grid(name)
    data = {key: values for key, values in vars(row).items() if values is not None}
    traced = Observed(**{key: tracing.expression("data", key) for key in data})
    leaves = [tracing.expression("predictor", i) for i in range(len(eta))]

    xp, n = tracing.TRACING, len(row.y)
    wanted = ours.log_density(xp, traced, *leaves), *ours.derivatives(xp, traced, *leaves).scores
    terms = tracing.terms_in_data(wanted)
    columns, predictors, results = (
        np.pad(np.array(each, dtype=float), ((0, 0), (0, -n % 8)), "edge").copy("C")
        for each in (tracing.compute_terms(terms, NUMPY, data), eta, np.zeros((len(wanted), n)))
    )
    run_kernel(tracing.CompiledKernel(wanted, terms).address, columns, predictors, results)
    expected = ours.log_density(NUMPY, row, *eta), *ours.derivatives_at(row, *eta).scores
    assert_allclose(results[:, :n], expected, rtol=1e-9, atol=1e-9)


@every
def test_draws_follow_the_tails_and_the_variance(name):
    ours, bounds, n, rng = ALL[name][0], ALL[name][-1], 4000, np.random.default_rng(0)
    eta = [np.full(n, value) for value in (0.6, 0.2, -0.4, 0.1)[: len(ALL[name][3])]]
    row = Observed(np.ones(n), **{k: np.full(n, v) for k, v in bounds.items() if k != "event"})
    latent = np.asarray(ours.draw(rng, row, *eta), dtype=float)
    seen = Observed(**vars(row) | ours.recorded(rng, row, latent))
    below, exactly, above = ours.tails(seen, *eta)
    assert_allclose(below + exactly + above, 1)
    assert stats.kstest(below + rng.random(n) * exactly, "uniform").pvalue > 1e-3
    squares = (latent - ours.mean(*eta)) ** 2
    if "loglogistic" in name:  # Its shape here is under 2.
        assert np.isposinf(ours.variance(row, *eta)).all()
    elif "lognormal" not in name:  # Its squares' tail is too heavy for their error to be known.
        assert abs(squares.mean() - ours.variance(row, *eta)[0]) < 4 * stats.sem(squares)


def test_a_normal_tail_is_accurate_a_million_deviations_out():
    z = -np.geomspace(5, 1e6, 40)
    row, eta = Observed(z, lower=z), (np.zeros(40), np.zeros(40))
    ours = CensoredDistribution(NormalDistribution())
    assert_allclose(ours.log_density(NUMPY, row, *eta), special.log_ndtr(z), rtol=1e-13)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    assert_allclose(ours.derivatives_at(row, *eta).scores[0], -hazard, rtol=1e-11)


def test_a_negative_binomial_of_great_shape_is_accurate():
    y, eta = np.arange(30.0), (np.full(30, 1.5), np.full(30, np.log(1e9)))
    ours = NegativeBinomialDistribution().log_density(NUMPY, Observed(y), *eta)
    excess = ((y - np.exp(1.5)) ** 2 - y) / 2e9
    assert_allclose(ours - stats.poisson(np.exp(1.5)).logpmf(y), excess, atol=1e-13)
