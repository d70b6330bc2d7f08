"""Priors on a term, an entry or a covariance, and the ways to see and check any prior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import PARAMETRIC, model_of
from helpers import doubts_allowed, lines, mcse, sample
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr
from pymixreg._api.sampling import chosen_priors
from pymixreg._sampling.priors import SavedPriors

DATA = lines(200, ((0, 1), (8, 1)))
MODEL = pmr.Mixture("y ~ x", DATA)


def follows(draws, distribution):
    return stats.kstest(np.ravel(draws), distribution.cdf).pvalue > 0.001


def test_the_narrower_key_wins_and_what_no_key_names_keeps_its_default():
    priors = {
        "x": pm.Normal.dist(0, 1),
        "coef[1, x]": pm.Laplace.dist(5, 2),
        "sigma[0]": pm.Gamma.dist(3, 2),
    }
    params = MODEL.sample_prior(priors, draws=4000, random_seed=0).params
    assert follows(params["coef"][..., 0, 1], stats.norm(0, 1))
    assert follows(params["coef"][..., 1, 1], stats.laplace(5, 2))
    assert follows(params["sigma"][..., 0], stats.gamma(3, scale=0.5))
    default = MODEL.sample_prior(draws=4000, random_seed=1).params
    assert stats.ks_2samp(params["sigma"][0, :, 1], default["sigma"][0, :, 1]).pvalue > 0.001
    table = MODEL.describe_priors(priors)
    assert table.index.equals(MODEL.fit().summary().index)
    assert list(table) == ["prior", "median", "sd", "lower", "upper"]
    assert_allclose(table.loc["coef[0, x]"][1:].astype(float), [0, 1, -1.96, 1.96], atol=0.08)
    assert table.loc["coef[1, x]", "prior"].startswith("Laplace")
    assert table.loc["sigma[1]", "prior"].startswith("default")
    assert chosen_priors(MODEL._problem, priors).target.compiled is not None


@pytest.mark.slow
@pytest.mark.parametrize(
    "slope", [pm.Normal.dist(0.5, 0.3), pm.Gumbel.dist(0.5, 0.3)], ids=["compiled", "interpreted"]
)
def test_a_prior_on_a_term_gives_the_posterior_and_the_evidence_of_a_grid(slope):
    data = lines(12, ((1, 1),), (1,), (1,))
    model = pmr.Mixture("y ~ x", data, 1, fixed={"sigma": 1})
    posterior = sample(model, 1000, priors={"x": slope, "Intercept": pm.Normal.dist(0, 2)})
    a, b = np.ogrid[-4:6:0.01, -1:4:0.01]
    own = (stats.norm if "normal" in str(slope).lower() else stats.gumbel_r)(0.5, 0.3)
    logs = own.logpdf(b) + stats.norm.logpdf(a, 0, 2) + 2 * np.log(0.01)
    logs += sum(stats.norm.logpdf(y, a + b * x) for x, y in zip(data.x, data.y, strict=True))
    table, evidence = posterior.summary().filter(like="coef", axis=0), posterior.log_evidence()
    expected = [(special.softmax(logs) * each).sum() for each in (a, b)]
    assert (np.abs(table["estimate"] - expected) < 4 * mcse(table)).all()
    assert evidence.estimate == pytest.approx(special.logsumexp(logs), abs=4 * evidence.mcse)
    values = posterior.params["coef"][..., 0, :]
    expected = stats.norm.logpdf(values[..., 0], 0, 2) + own.logpdf(values[..., 1])
    assert_allclose(posterior.compute_log_prior().log_prior["coef"], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
def test_the_evidence_under_a_named_prior_is_the_mean_likelihood_of_its_draws(sampler):
    data = lines(5)
    model, priors = pmr.Mixture("y ~ x", data, shared=["sigma"]), {"x": pm.Normal.dist(1, 0.5)}
    drawn = model.sample_prior(priors, draws=400_000, random_seed=0).params.isel(chain=0)
    coef, sigma, shares = (drawn[name].values for name in ("coef", "sigma", "proportions"))
    means = coef[..., :1] + coef[..., 1:] * data["x"].values
    each = (shares[..., None] * stats.norm.pdf(data["y"], means, sigma[..., None])).sum(1).prod(1)
    found = sample(model, 2000, priors=priors, sampler=sampler, start="random").log_evidence()
    error = np.hypot(found.mcse, stats.sem(each) / each.mean())
    assert found.estimate == pytest.approx(np.log(each.mean()), abs=4 * error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "name", "n"), [("mvnormal", "cov", 3), ("normal, random effects", "random_cov", 2)]
)
def test_a_covariance_takes_an_lkj_prior(case, name, n):
    model = model_of(case)
    priors = {name: pm.LKJCholeskyCov.dist(n=n, eta=3, sd_dist=pm.Exponential.dist(2, size=n))}
    cov = model.sample_prior(priors, draws=4000, random_seed=0).params[name].values[0, :, 0]
    deviations = np.sqrt(cov.diagonal(axis1=1, axis2=2))
    assert follows(deviations[:, -1], stats.expon(scale=0.5))
    shape = 3 + n / 2 - 1
    correlation = cov[:, -1, -2] / deviations[:, -1] / deviations[:, -2]
    assert follows(correlation, stats.beta(shape, shape, -1, 2))
    assert not chosen_priors(model._problem, priors).target.interpreted
    ours, fit = sample(model, 200, priors=priors).summary(), model.fit().summary()
    assert (np.abs(ours["estimate"] - fit["estimate"]) < 1.5 * fit["sd"]).all()


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"xx": pm.Normal.dist()}, "'xx', which is not sampled. Did you mean 'x'"),
        ({"proportions[0]": pm.Beta.dist(1, 1)}, "only a prior for the whole"),
        ({"x": pm.Normal.dist([0, 1])}, "must be of one number"),
        ({"sigma[0]": pm.Normal.dist()}, "negative values"),
    ],
)
def test_a_wrong_key_or_prior_is_named(priors, message):
    with pytest.raises(ValueError, match=message):
        MODEL.describe_priors(priors)


@pytest.mark.slow
@pytest.mark.parametrize("name", PARAMETRIC)
def test_every_model_describes_its_priors_and_draws_from_them(name):
    model = model_of(name)
    table = model.describe_priors()
    assert table.index.equals(model._problem.names) and table.notna().all(axis=None)
    drawn = model.sample_prior(draws=20, random_seed=0)
    # Gaps stay where the data have them.
    is_known = np.isfinite(model._problem.table.rows.y.T)
    assert (np.isfinite(drawn.predictive(random_seed=0)) == is_known).all()
    assert drawn.idata.prior.sizes["draw"] == 20


def test_a_prior_sample_has_the_bands_of_its_priors_and_plots():
    priors = {"coef": pm.Normal.dist(0, 2)}
    drawn = MODEL.sample_prior(priors, draws=20_000, random_seed=0)
    # The error of these quantiles is 0.02 deviations.
    assert_allclose(drawn.bands({"x": [1.0]})["upper"] / 8**0.5, 1.96, atol=0.08)
    assert drawn.plot().lines and drawn.plot_predictive(draws=3).has_data()
    assert "20,000 draws from the prior" in str(drawn)


@pytest.mark.slow
def test_a_flat_prior_does_not_conflict_with_the_proportions_of_spare_components():
    model = pmr.Mixture("velocity ~ 1", pmr.datasets.load("galaxies") / 1000, 7)
    priors = {"coef": pm.Normal.dist(20, 10), "sigma": pm.InverseGamma.dist(3, 3)}
    priors["proportions"] = pm.Dirichlet.dist(np.ones(7))
    with doubts_allowed():
        posterior = model.sample(priors=priors, start=model.fit(n_starts=10), random_seed=700)
    assert "prior_conflict" not in posterior.warnings


def test_a_prior_that_conflicts_with_the_data_is_named_and_measured():
    with pytest.warns(pmr.MixtureWarning, match=r"Your prior of 'coef' conflicts.*coef\[., x\]"):
        posterior = MODEL.sample(priors={"x": pm.Normal.dist(0, 0.1)}, random_seed=1)
    diagnoses = posterior.prior_influence()["diagnosis"]
    assert (diagnoses[["coef[0, x]", "coef[1, x]"]] == "prior-data conflict").all()
    healthy = MODEL.sample(priors={"x": pm.Normal.dist(0, 3)}, random_seed=1).prior_influence()
    assert (healthy["diagnosis"] == "-").all() and (healthy["likelihood"] > 0.05).all()


def test_a_saved_posterior_keeps_what_it_can_say_of_its_priors(tmp_path):
    priors = {"x": pm.Normal.dist(1, 1)}
    posterior = sample(MODEL, priors=priors)
    posterior.save(tmp_path / "posterior.nc")
    loaded = pmr.load(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(
        loaded.describe_priors(), MODEL.describe_priors(priors), check_dtype=False
    )
    pd.testing.assert_frame_equal(loaded.prior_influence(), posterior.prior_influence(), atol=1e-6)
    with pytest.raises(ValueError, match="Give them again"):
        MODEL.sample(start=loaded)


@pytest.mark.parametrize("sampler", ["nuts", "gibbs", "metropolis"])
def test_a_posterior_as_a_start_goes_on_under_its_priors(sampler):
    first = sample(MODEL, priors={"sigma": pm.LogNormal.dist(1, 0.02)})
    more = sample(MODEL, start=first, sampler=sampler, random_seed=2)
    assert more.params["sigma"].min() > 2
    one, other = first.summary(), more.summary()
    assert (
        np.abs(one["estimate"] - other["estimate"]) < 4 * np.hypot(mcse(one), mcse(other))
    ).all()


def test_a_posterior_under_priors_that_no_longer_exist_opens_but_does_not_go_on(tmp_path):
    posterior = sample(MODEL)
    posterior._sampled = replace(
        posterior._sampled, priors=SavedPriors(posterior.describe_priors(), "0.2")
    )
    posterior.save(tmp_path / "posterior.nc")
    loaded = pmr.load(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
    with pytest.raises(ValueError, match="no longer exist"):
        MODEL.sample(start=loaded)
    with pytest.raises(TypeError, match="priors must map"):
        MODEL.sample(priors="0.2")
