"""Priors that differ by component, are bounded, improper, multivariate, or hold a random draw."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from helpers import lines, sample
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr
from pymixreg._api.sampling import given_priors


@pytest.fixture(autouse=True)
def uncompiled_graphs():
    """These few evaluations take PyTensor far less time than compiling would."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture(scope="module")
def model():
    return pmr.Mixture("y ~ x", lines(120, ((1, 2), (12, -1)), (0.5, 0.5)))


@pytest.mark.slow
@pytest.mark.parametrize("centres", [[[12, -1], [1, 2]], [[1, 2], [12, -1]]], ids=str)
def test_the_best_mode_is_in_the_order_that_suits_the_priors(model, centres):
    priors = {"coef": pm.Normal.dist(centres, 1)}
    best, whole = (sample(model, priors=priors, modes=modes) for modes in ("best", "all"))
    assert_allclose(best.params.coef.mean(["chain", "draw"]), centres, atol=0.3)
    # The other order is 130 nats lower, so the best mode holds all of the evidence.
    one, other = best.log_evidence(), whole.log_evidence()
    assert one.estimate == pytest.approx(other.estimate, abs=4 * np.hypot(one.mcse, other.mcse))


def test_the_best_order_is_found_among_too_many_to_list():
    centres = 10.0 * np.array([3, 0, 6, 1, 5, 2, 4])[:, None]
    y = (np.sort(centres, axis=0) + np.linspace(-1, 1, 12)).ravel()
    model, priors = pmr.Mixture("y ~ 1", {"y": y}, 7), {"coef": pm.Normal.dist(centres, 2)}
    options = {"start": "quantiles", "priors": priors}
    posterior = sample(model, 50, modes="best", **options)
    assert_allclose(posterior.params.coef.mean(["chain", "draw"]), centres, atol=0.5)
    with pytest.raises(ValueError, match="5,040 orders"):
        sample(model, **options)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
def test_draws_stay_inside_bounded_priors_that_differ(sampler):
    rng, centres = np.random.default_rng(1), np.array([[10.0], [5.0], [0.0]])
    y = np.r_[rng.normal(0, 1, 100), rng.normal(5, 1, 60), rng.normal(10, 1, 30)]
    priors = {"coef": pm.Uniform.dist(centres - 2.5, centres + 2.5)}
    model = pmr.Mixture("y ~ 1", {"y": y}, 3)
    posterior = sample(model, priors=priors, sampler=sampler)
    assert np.abs(posterior.params.coef - centres).max() < 2.5
    # One wide prior is a third as dense for each of 3 means, and allows all 3! orders.
    alike = sample(model, priors={"coef": pm.Uniform.dist(-2.5, 12.5)}).log_evidence()
    evidence = posterior.log_evidence()
    assert evidence.estimate - alike.estimate == pytest.approx(
        np.log(27 / 6), abs=4 * np.hypot(evidence.mcse, alike.mcse)
    )


def test_a_prior_that_holds_a_random_draw_is_refused(model):
    with pytest.raises(ValueError, match=r"'coef' has a random variable.*hierarchical"):
        model.sample(priors={"coef": pm.Normal.dist(0, pm.HalfNormal.dist(5))})


@pytest.mark.slow
def test_truncated_and_mixture_priors_give_the_posterior_of_a_grid():
    y = np.linspace(-1, 2, 6)
    priors = {
        "coef": pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(-0.5, 0.5), pm.Normal.dist(2, 1)]),
        "sigma": pm.Truncated.dist(pm.Logistic.dist(1, 0.3), lower=0.1),
    }
    posterior = sample(pmr.Mixture("y ~ 1", {"y": y}, 1), priors=priors)

    mean, sigma = np.ogrid[-5:6:0.02, 0.11:6:0.02]
    prior = 0.3 * stats.norm.pdf(mean, -0.5, 0.5) + 0.7 * stats.norm.pdf(mean, 2, 1)
    prior = prior * stats.logistic.pdf(sigma, 1, 0.3) / stats.logistic.sf(0.1, 1, 0.3)
    logs = np.log(prior * 0.02**2) + sum(stats.norm.logpdf(value, mean, sigma) for value in y)
    evidence, summary = posterior.log_evidence(), posterior.summary().iloc[1:]
    assert evidence.estimate == pytest.approx(special.logsumexp(logs), abs=4 * evidence.mcse)
    expected = [(special.softmax(logs) * each).sum() for each in (mean, sigma)]
    errors = summary["sd"] / np.sqrt(summary["ess_bulk"])
    assert (np.abs(summary["estimate"] - expected) < 4 * errors).all()


@pytest.mark.parametrize(("name", "prior"), [("coef", pm.Flat), ("sigma", pm.HalfFlat)])
def test_an_improper_prior_on_a_component_warns_and_has_no_evidence(model, name, prior):
    with pytest.warns(pmr.MixtureWarning, match=f"'{name}' is improper.*posterior is improper"):
        posterior = model.sample(priors={name: prior.dist()}, draws=50, random_seed=0)
    with pytest.raises(ValueError, match="evidence does not exist"):
        posterior.log_evidence()


@pytest.mark.parametrize("options", [{"k": 1}, {"shared": ["sigma"]}], ids=str)
def test_an_improper_prior_that_all_rows_inform_only_has_no_evidence(options):
    model = pmr.Mixture("y ~ x", lines(60, sigma=(0.5, 0.5)), **options)
    posterior = sample(model, 50, priors={"sigma": pm.HalfFlat.dist()})
    assert "improper" not in repr(posterior)
    with pytest.raises(ValueError, match="'sigma' is improper"):
        posterior.log_evidence()


def test_a_multivariate_prior_on_sigma_has_its_jacobian_once(model):
    mean, cov = np.array([-0.5, 0.2]), np.array([[1, 0.6], [0.6, 2]])

    def log_density(value):
        logs = pm.math.log(pm.math.maximum(value, 1e-300))
        total = pm.logp(pm.MvNormal.dist(mean, cov), logs) - logs.sum(axis=-1)
        return pm.math.switch((value > 0).all(axis=-1), total, -np.inf)

    lognormal = pm.CustomDist.dist(
        mean, logp=lambda value, _: log_density(value), signature="(n)->(n)"
    )
    prior = given_priors(model._problem, {"sigma": lognormal})["sigma"]
    # The free coordinates are the logs of sigma but for a shift, so their density is the normal.
    for free in np.random.default_rng(0).normal(size=(3, 2)):
        logs, gradient = np.log(prior.parameter.constraint.value(free)), np.zeros(2)
        assert_allclose(
            prior.add(free, gradient), stats.multivariate_normal.logpdf(logs, mean, cov)
        )
        assert_allclose(gradient, np.linalg.solve(cov, mean - logs))
