"""Random effects outside the normal family, against direct searches and scipy.integrate."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import doubts_allowed, sample
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pymixreg as pmr
from pymixreg import families

MODELS = {
    "arms": ("toenail", "severe ~ terbinafine * month", "binomial", "patient", "~ 1"),
    "months": ("toenail", "severe ~ month", "binomial", "patient", "~ 1"),
    "levels": ("firms", "patents ~ log_rd + year", "poisson", "firm", "~ 1"),
    "slopes": ("firms", "patents ~ log_rd + year", "poisson", "firm", "~ year"),
    "scores": ("arthritis", "score ~ drug + baseline + month", "ordinal", "patient", "~ 1"),
}
# The log-likelihood, the parameters, an estimate with its error, and the first effect's deviation.
REFERENCES = {
    ("arms", 1): (-625.39754, 5, "coef[0, month]", -0.39100, 0.0444, 4.00658),
    ("arms", 2): (-546.11322, 10, "coef[1, month]", -2.3624, 0.4721, 6.112),
    ("months", 1): (-627.92196, 3, "coef[0, month]", -0.45129, 0.0366, 4.01275),
    ("months", 2): (-549.67709, 6, "coef[1, month]", -2.5477, 0.4999, 6.068),
    ("levels", 1): (-5332.08820, 4, "coef[0, log_rd]", 0.67928, 0.0279, 1.08489),
    ("levels", 2): (-5101.94646, 8, "coef[1, log_rd]", 0.97342, 0.0636, 0.83016),
    ("slopes", 1): (-5036.01861, 6, "coef[0, year]", -0.10061, 0.0098, 1.02003),
    ("slopes", 2): (-5016.43981, 10, "coef[1, log_rd]", 1.2465, 0.1100, 0.8173),
    ("scores", 1): (-1049.94887, 8, "coef[0, baseline]", 1.24938, 0.1431, 1.79346),
    ("scores", 2): (-1035.63386, 16, "coef[0, baseline]", 1.9074, 0.2996, 1.7167),
}


def published(name, k):
    data, formula, family, group, random = MODELS[name]
    options = {"family": family, "group": group, "random": random, "shared": ["random_cov"]}
    return pmr.Mixture(formula, pmr.datasets.load(data), k, **options)


def quietly(call, *arguments, **options):
    with doubts_allowed():
        return call(*arguments, **options)


@pytest.mark.parametrize(
    ("name", "k"),
    [pytest.param(*key, marks=[pytest.mark.slow] * (key[1] - 1)) for key in REFERENCES],
)
def test_the_default_call_is_that_of_a_direct_search(name, k):
    loglik, n_params, parameter, estimate, error, deviation = REFERENCES[name, k]
    fit = quietly(published(name, k).fit)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4) and fit.n_params == n_params
    row = quietly(fit.summary, interval="wald").loc[parameter]
    assert row["estimate"] == pytest.approx(estimate, abs=0.005 * error)
    assert row["sd"] == pytest.approx(error, rel=0.006)
    assert np.sqrt(fit.params["random_cov"][0, 0, 0]) == pytest.approx(deviation, rel=5e-4)
    assert 0 < fit.integration_error < 0.01


def visits(n_subjects=40, seed=0):
    rng = np.random.default_rng(seed)
    g, t = np.arange(n_subjects).repeat(5), np.tile(np.linspace(-1, 1, 5), n_subjects)
    label, level = (rng.random(n_subjects) < 0.4)[g], rng.normal(0, 0.5, n_subjects)[g]
    eta = np.where(label, 2 - t, 0.3 + 0.7 * t) + level
    mean, odds = np.exp(eta), special.expit(eta - 1)
    return pd.DataFrame(
        {
            "g": g,
            "t": t,
            "count": rng.poisson(mean * rng.gamma(5, 0.2, len(g))),
            "inflated": rng.poisson(mean) * (rng.random(len(g)) > 0.2),
            "floored": np.maximum(rng.normal(eta, 0.4), 0),
            "amount": rng.gamma(6, mean / 6),
            "share": rng.beta(20 * odds, 20 * (1 - odds)),
            "heavy": eta + 0.3 * rng.standard_t(4, len(g)),
        }
    )


DATA = visits()
DENSITIES = {
    "floored": (
        families.Censored("normal", lower=0),
        lambda y, eta, p: np.where(
            y > 0, stats.norm.pdf(y, eta, p["sigma"]), stats.norm.cdf(0, eta, p["sigma"])
        ),
    ),
    "inflated": (
        families.ZeroInflated("poisson"),
        lambda y, eta, p: (
            p["zero"] * (y == 0) + (1 - p["zero"]) * stats.poisson.pmf(y, np.exp(eta))
        ),
    ),
    "count": (
        "negative_binomial",
        lambda y, eta, p: stats.nbinom.pmf(y, p["shape"], 1 / (1 + np.exp(eta) / p["shape"])),
    ),
    "amount": (
        "gamma",
        lambda y, eta, p: stats.gamma.pdf(y, p["shape"], scale=np.exp(eta) / p["shape"]),
    ),
    "share": (
        "beta",
        lambda y, eta, p: stats.beta.pdf(y, *(p["precision"] * special.expit([eta, -eta]))),
    ),
    "heavy": ("t", lambda y, eta, p: stats.t.pdf(y, p["nu"], eta, p["sigma"])),
    "heavy, from PyMC": (
        families.FromPyMC(pm.Logistic, {"mu": "identity", "s": "log"}),
        lambda y, eta, p: stats.logistic.pdf(y, eta, p["s"]),
    ),
}


def model_of(response, family, data=DATA, random="~ 1", **options):
    options = {"group": "g", "random": random, "shared": ["random_cov"]} | options
    return pmr.Mixture(f"{response} ~ t", data, family=family, **options)


def integrals(fit, response, density, times=lambda shift, eta: 1.0):
    """(component, group): the likelihood, times a function of the shift and the first predictor."""
    y, t = (DATA[name].to_numpy().reshape(-1, 5) for name in (response, "t"))

    def of_component(j):
        p = {name: values.to_numpy()[j] for name, values in fit.params.items()}
        line, deviation = p["coef"][0] + p["coef"][1] * t, np.sqrt(p["random_cov"][0, 0])

        def integrand(u):
            eta = line + deviation * u
            likelihood = density(y, eta, p).prod(axis=1)
            return stats.norm.pdf(u) * likelihood * times(deviation * u, eta[:, 0])

        found = integrate.quad_vec(integrand, -9, 9, epsabs=0, points=np.linspace(-8, 8, 33))
        return p["proportions"] * found[0]

    return np.array([of_component(0), of_component(1)])


@pytest.mark.parametrize(
    "name",
    [*list(DENSITIES)[:2], *(pytest.param(n, marks=pytest.mark.slow) for n in list(DENSITIES)[2:])],
)
def test_a_fit_has_the_likelihood_that_scipy_integrates(name):
    (family, density), response = DENSITIES[name], name.split(",")[0]
    fit = quietly(model_of(response, family).fit)
    joint = integrals(fit, response, density)
    assert fit.loglik == pytest.approx(np.log(joint.sum(axis=0)).sum(), abs=1e-3)
    shifts = integrals(fit, response, density, lambda shift, eta: shift).sum(axis=0)
    assert_allclose(fit.random_effects().iloc[:, 0], shifts / joint.sum(axis=0), atol=1e-4)


def test_a_class_averages_over_the_effects_and_a_subject_over_its_own():
    fit = quietly(model_of("count", "poisson").fit)
    coef, variance = fit.params["coef"].to_numpy(), fit.params["random_cov"].item(0)
    by_class = fit.predict({"t": [0.5]}, by_component=True).to_numpy()[0]
    assert_allclose(by_class, np.exp(coef @ [1, 0.5] + variance / 2), rtol=1e-6)

    def density(y, eta, p):
        return stats.poisson.pmf(y, np.exp(eta))

    means = integrals(fit, "count", density, lambda shift, eta: np.exp(eta)).sum(axis=0)
    expected = means / integrals(fit, "count", density).sum(axis=0)
    assert_allclose(fit.predict(by_group=True)[::5], expected, rtol=1e-4)


def test_the_quadrature_of_a_normal_density_is_the_exact_form():
    never_censored = families.Censored("normal", lower=-100)
    exact, ours = (
        quietly(model_of("heavy", family, random="~ t", k=1).fit)
        for family in ("normal", never_censored)
    )
    assert ours.loglik == pytest.approx(exact.loglik, abs=1e-4)
    assert_allclose(ours.params["random_cov"], exact.params["random_cov"], atol=1e-4)


def test_one_of_several_responses_may_have_them():
    options = {"family": {"count": "poisson"}, "group": "g"}
    both = pmr.Mixture(
        ["heavy ~ t", "count ~ t"], DATA, 1, random={"count": "~ 1"}, **options
    ).fit()
    apart = pmr.Mixture("heavy ~ t", DATA, 1).fit(), model_of("count", "poisson", k=1).fit()
    assert both.loglik == pytest.approx(sum(fit.loglik for fit in apart), abs=1e-5)
    assert_allclose(both.predict(by_group=True)["count"], apart[1].predict(by_group=True), 1e-4)


def test_a_variance_at_zero_is_reported_and_costs_no_likelihood():
    data = DATA.assign(count=np.tile([1, 3, 2, 5, 4], 40))
    with pytest.warns(pmr.MixtureWarning, match="random"):
        fit = model_of("count", "poisson", data, k=1).fit()
    plain = pmr.Mixture("count ~ t", data, 1, family="poisson").fit()
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-4)


@pytest.mark.parametrize("random", ["~ 1", "~ t"])
def test_a_pymc_model_has_the_likelihood_of_the_fit(random):
    model = model_of("count", "poisson", random=random, k=1)
    fit = quietly(model.fit)
    with pm.Model() as own:
        model.observe("y", **{name: each.to_numpy() for name, each in fit.params.items()})
    assert own.compile_logp()({}) == pytest.approx(fit.loglik, abs=1e-4)


@pytest.mark.slow
def test_the_posterior_of_many_firms_lies_around_the_maximum():
    model = published("levels", 2)
    table, ours = model.fit().summary(), sample(model).summary()
    # The posterior of a variance is skewed, so its mean need not be near the maximum.
    assert_allclose(((ours["estimate"] - table["estimate"]) / table["sd"])[:-2], 0, atol=0.4)
    assert (ours["lower"] < table["estimate"]).all() and (table["estimate"] < ours["upper"]).all()
    assert_allclose(ours["sd"], table["sd"], rtol=0.25)


@pytest.mark.parametrize(
    ("family", "random", "message"),
    [
        (families.Gamma("identity"), "~ 1", "would allow a negative mean"),
        ("gamma", "~ t + I(t**2)", "limit for the gamma family is 2"),
        (["gamma", "lognormal"], "~ 1", "one family for all"),
    ],
)
def test_effects_without_a_meaning_are_refused(family, random, message):
    with pytest.raises(ValueError, match=message):
        model_of("amount", family, random=random)
