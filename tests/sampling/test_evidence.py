"""The evidence where components are spare or differ, against independent integrals."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import doubts_allowed, line_log_joint, lines, numerical_hessian, sample
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pymixreg as pmr
from pymixreg._api.sampling import given_priors
from pymixreg._sampling.fewer import with_one_fewer
from pymixreg._sampling.target import Target


def importance(log_density, start, count=40_000):
    """The log integral around one peak of a function of (point, coordinate), with its error."""
    found = optimize.minimize(lambda v: -log_density(v[None])[0], start, method="BFGS")
    hessian = numerical_hessian(lambda v: log_density(v[None])[0], found.x, 1e-3 + 0 * found.x)
    proposal = stats.multivariate_t(found.x, np.linalg.inv(-hessian), df=5, seed=0)
    points = proposal.rvs(count)
    logs = log_density(points) - proposal.logpdf(points)
    return special.logsumexp(logs) - np.log(count), np.sqrt(count) * special.softmax(logs).std()


def default_prior_of_coef(x, linked, scaled):
    """As the manual gives it: the mean and the covariance, and the scatter about the one line."""
    X = np.c_[np.ones(len(x)), x]
    centre = np.linalg.lstsq(X, linked, rcond=None)[0]
    scatter = np.std(linked - X @ centre)
    return centre, (3 * (scatter if scaled else 1)) ** 2 * np.linalg.inv(X.T @ X / len(x)), scatter


def log_dirichlet(logits):
    """Dirichlet(2) as a density of logits against the first component, and the proportions."""
    logs = special.log_softmax(np.c_[np.zeros(len(logits)), logits], axis=1)
    return 2 * logs.sum(axis=1) + special.gammaln(2 * logs.shape[1]), np.exp(logs)


def assert_matches(posterior, expected, error):
    evidence = posterior.log_evidence()
    assert max(evidence.mcse, error) < 0.02
    assert evidence.estimate == pytest.approx(expected, abs=4 * np.hypot(error, evidence.mcse))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
def test_the_evidence_with_one_fixed_slope(sampler):
    data = lines(100, ((0, 3), (4, 5)), (0.5, 0.5))
    centre, cov, scatter = default_prior_of_coef(data["x"], data["y"], scaled=True)
    free_line, regression = stats.multivariate_t(centre, cov, 3), cov[0, 1] / cov[1, 1]
    middle, scale = centre[0] + regression * (3 - centre[1]), cov[0, 0] - regression * cov[0, 1]
    intercept = stats.t(3, middle, scale**0.5)
    variance = stats.betaprime(1, 2, scale=(0.6 * scatter) ** 2)

    def log_density(v):
        total, proportions = log_dirichlet(v[:, :1])
        coef = np.insert(v[:, 1:4], 1, 3.0, axis=1).reshape(-1, 2, 2)
        sigma = np.exp(v[:, 4:])
        total += intercept.logpdf(coef[:, 0, 0]) + free_line.logpdf(coef[:, 1])
        total += (variance.logpdf(sigma**2) + np.log(2 * sigma**2)).sum(axis=1)
        by_row = line_log_joint(data["x"], data["y"], proportions, coef, sigma)
        return total + special.logsumexp(by_row, axis=1).sum(axis=1)

    model = pmr.Mixture("y ~ x", data, fixed={"coef[0, x]": 3})
    posterior = sample(model, 1000, 4, sampler=sampler)
    assert_matches(posterior, *importance(log_density, [0, 0, 4, 5, -0.7, -0.7]))
    held = posterior.summary().loc["coef[0, x]"]
    assert held[["estimate", "sd", "lower", "upper"]].tolist() == [3, 0, 3, 3]


@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
def test_the_evidence_with_a_point_mass_counts_the_orders_of_the_rest(sampler):
    rng = np.random.default_rng(0)
    x, label = rng.uniform(-1, 1, 120), rng.choice(3, 120)
    y = rng.poisson(np.exp(np.array([1.5, 3.5, -99])[label] + 0.3 * x))
    prior = stats.multivariate_t(*default_prior_of_coef(x, np.log(y + 0.5), scaled=False)[:2], 3)

    def log_density(v):
        total, proportions = log_dirichlet(v[:, :2])
        coef = v[:, 2:].reshape(-1, 2, 2)
        eta = coef[..., :1] + coef[..., 1:] * x
        counts = np.exp(y * eta - np.exp(eta) - special.gammaln(y + 1))
        by_row = (proportions[:, :2, None] * counts).sum(axis=1) + proportions[:, 2:] * (y == 0)
        return (
            total + prior.logpdf(coef).reshape(-1, 2).sum(axis=1) + np.log(by_row + 1e-300).sum(1)
        )

    one_order, error = importance(log_density, [0, 0, 1.5, 0.3, 3.5, 0.3])
    family = ["poisson", "poisson", pmr.families.PointMass()]
    model = pmr.Mixture("y ~ x", pd.DataFrame({"x": x, "y": y}), 3, family=family)
    assert_matches(sample(model, 1000, 4, sampler=sampler), one_order + np.log(2), error)


def galaxy_priors(k):
    return {
        "coef": pm.Normal.dist(20, 10),
        "sigma": pm.InverseGamma.dist(3, 3),
        "proportions": pm.Dirichlet.dist(np.ones(k)),
    }


@pytest.mark.slow
def test_the_probability_of_each_k_for_the_galaxies():
    model = pmr.Mixture("velocity ~ 1", pmr.datasets.load("galaxies") / 1000)
    options = {"priors": galaxy_priors, "fit_options": {"n_starts": 10}, "random_seed": 0}
    # The galaxies' middle cluster can be divided among five components in many ways.
    with pytest.warns(pmr.MixtureWarning, match="poorly_identified"):
        selection = pmr.select(model, [6, 5], "evidence", k_prior=[1, 3], **options)
    table = selection.table
    # From 2.4 million sweeps of a plain Gibbs sampler, by the identity of Nobile (2004).
    gain, error = 0.520, np.hypot(np.linalg.norm(table["mcse"]), 0.003)
    assert (table["mcse"] < 0.1).all()
    assert table["log_evidence"].diff()[6] == pytest.approx(gain, abs=4 * error)
    assert table.loc[6, "probability"] == pytest.approx(special.expit(gain - np.log(3)), abs=error)
    assert selection.k == 5
    assert_allclose([bar.get_height() for bar in selection.plot().patches], table["probability"])


@pytest.mark.slow
@pytest.mark.parametrize("shared", [[], ["x"], ["sigma"]], ids=str)
def test_priors_with_a_component_fewer_are_those_that_the_user_would_give(shared):
    def target(k):
        problem = pmr.Mixture("y ~ x", lines(40), k, shared=shared)._problem
        return Target(problem.spec, problem.table.rows, given_priors(problem, galaxy_priors(k)))

    expected = target(2)
    states = np.random.default_rng(0).normal(size=(5, expected.spec.layout.size))
    assert_allclose(with_one_fewer(target(3)).log_densities(states), expected.log_densities(states))


def test_an_evidence_that_local_chains_may_have_missed_says_so():
    data = lines(40, [(0, 1)], [1], [1]).assign(w=1.5)
    model = pmr.Mixture("y ~ x", data, 3, freq_weights="w")
    # In a few dozen draws a spare component may not yet have wandered.
    posterior = sample(model, 400, sampler="nuts", start="quantiles")
    with pytest.warns(pmr.MixtureWarning, match="may be too low"):
        posterior.log_evidence()


def restored(posterior):
    arrays, facts = posterior._to_plain()
    assert all(values.dtype.kind in "fiub" for values in arrays.values())
    facts = json.loads(json.dumps(facts, allow_nan=False))
    return pmr.Posterior._from_plain(posterior._problem, arrays, facts)


def test_plain_data_hold_the_modes_and_the_evidence(tone_model):
    posterior = sample(tone_model, 100)
    for each in (posterior, posterior.mode(1)):
        copy = restored(each)
        assert repr(copy) == repr(each)
        assert copy.log_evidence() == each.log_evidence()
        pd.testing.assert_frame_equal(copy.modes, each.modes)


def test_an_evidence_that_needs_more_chains_is_kept_only_once_it_is_known():
    posterior = sample(pmr.Mixture("y ~ x", lines(60)), 50, sampler="gibbs")
    with pytest.raises(ValueError, match=r"Call log_evidence\(\) before"):
        restored(posterior).log_evidence()
    with doubts_allowed():
        assert posterior.log_evidence() == restored(posterior).log_evidence()
