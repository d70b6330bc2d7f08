import _thread
import itertools
import pickle
import signal
from functools import partial
from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import PARAMETRIC, fit_of, model_of
from helpers import doubts_allowed, lines, sample
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr
from pymixreg._api.sampling import given_priors
from pymixreg._compiled.em.posterior import log_prior
from pymixreg._compiled.gibbs.random import binomial, log_gamma
from pymixreg._compiled.gibbs.sweeps import run_sweeps
from pymixreg._sampling.gibbs_plan import random_of
from pymixreg.families import MultivariateNormal

MIXED = {"u": "normal", "v": "normal", "a": "categorical", "b": "categorical"}
TONE_PRIORS = {
    "coef": pm.Normal.dist(0, 5),
    "sigma": pm.InverseGamma.dist(1, 0.01),
    "proportions": pm.Dirichlet.dist([2, 2]),
}


def moments(posterior):
    """The mean and the deviation of each number that varies, and the errors of both."""
    draws = posterior._by_chain(posterior._shown(posterior._all_draws))
    draws = draws[..., np.ptp(draws, axis=(0, 1)) > 0]
    z = (draws - draws.mean(axis=(0, 1))) / (sd := draws.std(axis=(0, 1)))
    both = np.concatenate([z, z**2 / 2], axis=2)
    sizes = az.ess(xr.Dataset({"x": (("chain", "draw", "i"), both)}), method="mean")["x"].values
    errors = np.tile(sd, 2) * both.std(axis=(0, 1)) / np.sqrt(sizes)
    return np.r_[draws.mean(axis=(0, 1)), sd], errors


def assert_agrees_with_nuts(model, draws=300, thin=5, **options):
    options = {"start": None, "modes": "best"} | options
    with doubts_allowed():
        options["start"] = options["start"] or model.fit()
    sweeping = {"sampler": "gibbs", "sampler_options": {"thin": thin}}
    gibbs, gibbs_errors = moments(sample(model, draws, **sweeping, **options))
    nuts, nuts_errors = moments(sample(model, draws, sampler="nuts", **options))
    # About a thousand numbers are compared in this file, and their errors are estimates.
    assert (np.abs(gibbs - nuts) < 4.5 * np.hypot(gibbs_errors, nuts_errors)).all()


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize(
    "name", [n for n in PARAMETRIC if "integrated" not in n and "entry" not in n]
)
def test_gibbs_agrees_with_nuts(name):
    assert_agrees_with_nuts(model_of(name), start=fit_of(name))


def answers(n=150):
    rng = np.random.default_rng(0)
    g = np.arange(n) // 2
    z = rng.normal(size=n)[g]
    label = (rng.random(n)[g] < special.expit(z)).astype(int)
    items = rng.random((n, 5)) < np.where(label[:, None], 0.85, 0.2)
    more = {"g": g, "z": z, "w": 1 + g % 3, "known": np.where(g < 5, label, np.nan)}
    return pd.DataFrame(items.astype(int), columns=list("abcde")).assign(**more)


def weighted_lines():
    data = lines(90, sigma=(0.5, 0.5))
    g = data.index % 15 * 2 + data["label"]
    return data.assign(g=g, w=np.array([1, 2, 40])[g % 3], z=g % 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"freq_weights": "w", "shared": ["x"]},
        {"freq_weights": "w", "group": "g", "mixing": "~ z"},
        {"fixed": {"proportions[0]": 0.6, "sigma[1]": 0.5}},
        {"mixing": "~ z", "fixed": {"mixing_coef[1, z]": 0.1}},
    ],
    ids=str,
)
def test_options_of_regressions_together(options):
    assert_agrees_with_nuts(pmr.Mixture("y ~ x", weighted_lines(), **options))


@pytest.mark.parametrize(
    "options",
    [
        {"freq_weights": "w", "group": "g", "mixing": "~ z"},
        {"labels": "known", "fixed": {"probs[0, a, 1]": 0.2}},
    ],
    ids=str,
)
def test_options_of_latent_classes_together(options):
    assert_agrees_with_nuts(pmr.Mixture(list("abcde"), answers(), family="categorical", **options))


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize(
    ("family", "options"),
    [
        (MultivariateNormal(missing="keep"), {"freq_weights": "w", "mixing": "~ z"}),
        (MultivariateNormal(missing="keep"), {"shared": ["cov"], "fixed": {"cov[0, v, u]": 0}}),
        (MultivariateNormal("diagonal", missing="keep"), {"group": "g", "shared": ["cov"]}),
        (MIXED, {"freq_weights": "w", "group": "g", "mixing": "~ z"}),
        (MIXED, {"labels": "known", "fixed": {"probs[0, a, 1]": 0.2, "scale[1, v]": 1.5}}),
    ],
    ids=str,
)
def test_options_of_measures_together(family, options):
    rng, data = np.random.default_rng(1), answers()
    shifts = 5 * (data[list("abcde")].sum(axis=1).groupby(data["g"]).transform("mean") > 2.5)
    data["u"] = rng.normal(shifts)
    data["v"] = (data["u"] + rng.normal(shifts)).mask(data.index % 6 == 1)
    columns = list(family) if family is MIXED else ["u", "v"]
    assert_agrees_with_nuts(pmr.Mixture(columns, data, family=family, **options))


@pytest.mark.slow
def test_two_measures_of_few_rows_have_the_posterior_that_the_prior_gives_by_weighting():
    """A component is often empty here, and its covariance is then far from normal."""
    y = np.array([[0.0, 0.3], [0.9, 1.0], [2.1, 1.4], [1.2, np.nan], [3.0, 3.4], [0.4, -0.8]])
    family = MultivariateNormal(missing="keep")
    model = pmr.Mixture(["u", "v"], {"u": y[:, 0], "v": y[:, 1]}, family=family)
    widths = pm.LogNormal.dist(0, 0.5, size=2)
    priors = {
        "location": pm.Normal.dist(1, 1.5),
        "cov": pm.LKJCholeskyCov.dist(n=2, eta=2, sd_dist=widths, compute_corr=False),
    }
    posterior = sample(model, 2000, 4, sampler="gibbs", priors=priors)

    rng, size = np.random.default_rng(0), (1_000_000, 2)
    (mean_u, mean_v), (sd_u, sd_v) = (
        rng.normal(1, 1.5, (2, *size)),
        rng.lognormal(0, 0.5, (2, *size)),
    )
    r, shares = 2 * rng.beta(2, 2, size) - 1, rng.dirichlet([2, 2], size[0])
    likelihood = np.ones(size[0])
    for u, v in y:
        given_u = mean_v + r * sd_v * (u - mean_u) / sd_u, sd_v * np.sqrt(1 - r**2)
        second = 1.0 if np.isnan(v) else stats.norm.pdf(v, *given_u)
        likelihood *= (shares * stats.norm.pdf(u, mean_u, sd_u) * second).sum(axis=1)
    weights = likelihood / likelihood.sum()
    error, cov = np.sqrt(weights @ weights), posterior.params["cov"].to_numpy()
    deviations = np.sqrt(cov.diagonal(axis1=-2, axis2=-1))
    for ours, theirs in (
        (cov[..., 0, 1] / deviations.prod(axis=-1), r),
        (np.log(deviations[..., 1]), np.log(sd_v)),
    ):
        summed = ours.sum(axis=-1)
        allowed = 4 * summed.std() * np.hypot(error, az.ess(summed) ** -0.5)
        assert summed.mean() == pytest.approx(weights @ theirs.sum(axis=1), abs=allowed)
    evidence = posterior.log_evidence()
    allowed = 4 * np.hypot(error, evidence.mcse)
    assert evidence.estimate == pytest.approx(np.log(likelihood.mean()), abs=allowed)


@pytest.mark.slow
@pytest.mark.parametrize("interpreted", [False, True])
def test_the_priors_of_users(interpreted, monkeypatch):
    def in_python(prior):
        """As for a prior that has no compiled form, but without the wait for PyTensor."""
        add = partial(log_prior, prior.terms.compiled())
        return SimpleNamespace(
            terms=None, is_proper=True, typical_states=prior.typical_states, add=add
        )

    if interpreted:
        monkeypatch.setattr(
            "pymixreg._api.sampling.given_priors",
            lambda *given: {name: in_python(p) for name, p in given_priors(*given).items()},
        )
    priors = {
        "coef": pm.StudentT.dist(3, sigma=0.3),
        "sigma": pm.Uniform.dist(0.2, 0.55),
        "proportions": pm.Dirichlet.dist([30, 30]),
    }
    assert_agrees_with_nuts(pmr.Mixture("y ~ x", weighted_lines()), thin=2, priors=priors)


@pytest.mark.compiled
def test_compiled_random_numbers_have_their_distributions():
    rng = np.random.default_rng(0)
    random = random_of(rng)
    for shape in (0.01, 0.7, 3.0):
        draws = [log_gamma(random, shape) for _ in range(4000)]
        assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 0.001
    for trials in (5, 100, 10**9):
        draws = np.array([binomial(random, trials, 0.3) for _ in range(4000)])
        exact = stats.binom(trials, 0.3)
        spread = exact.cdf(draws) - rng.random(len(draws)) * exact.pmf(draws)
        assert stats.kstest(spread, "uniform").pvalue > 0.001


@pytest.mark.slow
def test_gibbs_crosses_between_the_modes_of_tone(tone_model):
    # From importance sampling with an effective size of 360,000.
    posterior = tone_model.sample(sampler="gibbs", priors=TONE_PRIORS, draws=2500, random_seed=0)
    narrow = (posterior.params.sigma.min("component") < 0.015).to_numpy().astype(float)
    assert narrow.mean() == pytest.approx(0.647, abs=min(0.02, 4 * 0.48 / np.sqrt(az.ess(narrow))))
    evidence = posterior.log_evidence()
    assert evidence.estimate == pytest.approx(110.415, abs=4 * np.hypot(evidence.mcse, 0.002))
    assert "identified" not in repr(posterior)


PATTERNS = np.array([[0, 0, 0], [0, 0, 0], [0, 0, 1], [1, 1, 1], [1, 1, 1], [1, 1, 0], [0, 1, 0]])


def enumerated(k, alpha):
    """Every labelling of `PATTERNS`, with its log probability jointly with them."""
    labels = np.array(list(itertools.product(range(k), repeat=len(PATTERNS))))
    members = labels[:, None, :] == np.arange(k)[:, None]
    sizes, ones = members.sum(axis=2), members @ PATTERNS
    log_joint = special.betaln(1 + ones, 1 + sizes[..., None] - ones).sum(axis=(1, 2))
    log_joint += (special.gammaln(alpha + sizes) - special.gammaln(alpha)).sum(axis=1)
    log_joint += special.gammaln(k * alpha) - special.gammaln(k * alpha + len(PATTERNS))
    return labels, sizes, log_joint


@pytest.mark.slow
@pytest.mark.parametrize(("k", "alpha"), [(3, 2.0), (3, 0.004)])
def test_spare_classes_have_the_posterior_that_enumeration_gives(k, alpha):
    data = pd.DataFrame(PATTERNS, list("tuvwxyz"), list("abc"))
    priors = {"proportions": pm.Dirichlet.dist([alpha] * k)}
    model = pmr.Mixture(list("abc"), data, k, family="categorical")
    posterior = sample(model, 1000, 4, sampler="gibbs", priors=priors)
    labels, sizes, log_joint = enumerated(k, alpha)
    weights = special.softmax(log_joint)
    # No probability has more error than a coin, and well over 30% of the draws are effective.
    error = 0.5 / np.sqrt(0.3 * 4000)

    occupied = np.bincount((sizes > 0).sum(axis=1), weights, k + 1)[1:]
    assert_allclose(posterior.n_occupied(), occupied, atol=3 * error)
    together = np.tensordot(weights, labels[:, :, None] == labels[:, None, :], 1)
    assert_allclose(posterior.similarity().loc[data.index, data.index], together, atol=3 * error)
    evidence = posterior.log_evidence()
    assert evidence.mcse < 0.05
    assert evidence.estimate == pytest.approx(special.logsumexp(log_joint), abs=4 * evidence.mcse)


@pytest.fixture(scope="module")
def spare():
    """The default posterior of three components for two lines. No other warning is due."""
    with pytest.warns(pmr.MixtureWarning, match="poorly_identified"):
        return pmr.Mixture("y ~ x", lines(120, sigma=(0.6, 0.6)), 3).sample(random_seed=0)


def test_auto_changes_to_gibbs_and_says_why(spare):
    text = repr(spare)
    assert "Gibbs" in text
    assert "which suits this posterior better than NUTS" in text
    assert "Poorly identified: component 2" in text
    assert 'select(by="evidence")' in text
    assert spare.n_occupied().idxmax() == 3


@pytest.mark.slow
def test_a_spare_band_does_not_swamp_the_plot():
    priors = {"coef": pm.Normal.dist(0, 20)}
    spare = sample(pmr.Mixture("y ~ x", lines(120, sigma=(0.6, 0.6)), 3), priors=priors)
    y = spare._problem.table.rows.y
    assert np.ptp(spare.bands()[["lower", "upper"]].to_numpy()) > 2 * np.ptp(y)
    ax = spare.plot()
    assert np.ptp(ax.get_ylim()) < 1.3 * np.ptp(y)
    assert "component 2" in ax.get_title()


def test_similarity_finds_the_two_lines(spare):
    data = lines(120, sigma=(0.6, 0.6))
    same = data["label"].to_numpy()[:, None] == data["label"].to_numpy()
    similarity = spare.similarity()
    assert similarity.to_numpy()[same].mean() > 0.8
    assert similarity.to_numpy()[~same].mean() < 0.02
    assert_allclose(spare.similarity(data.iloc[5:9]), similarity.iloc[5:9, 5:9])
    with pytest.raises(ValueError, match="up to 5,000 rows"):
        spare.similarity(lines(5001))


def test_similarity_is_by_group():
    data = weighted_lines().assign(g=lambda d: "g" + d["g"].astype(str))
    similarity = sample(pmr.Mixture("y ~ x", data, group="g"), 50).similarity()
    label = data.groupby("g")["label"].first()[similarity.index].to_numpy()
    assert_allclose(similarity, label[:, None] == label, atol=0.01)


@pytest.mark.slow
def test_a_sparse_prior_empties_the_spare_components():
    priors = {"proportions": pm.Dirichlet.dist([0.01] * 5)}
    posterior = sample(pmr.Mixture("y ~ x", lines(100, sigma=(0.6, 0.6)), 5), priors=priors)
    assert posterior.n_occupied()[2] > 0.8
    assert np.isfinite(posterior.summary()[["estimate", "sd"]]).all(axis=None)


def test_nuts_keeps_to_nuts_and_names_gibbs():
    model = pmr.Mixture("CO2 ~ GNP", pmr.datasets.load("co2"))
    with pytest.warns(pmr.MixtureWarning, match="sampler='gibbs'"):
        posterior = model.sample(sampler="nuts", draws=150, chains=2, random_seed=0)
    assert "NUTS: 2 chains" in repr(posterior)


def test_a_healthy_posterior_stays_with_nuts():
    text = repr(pmr.Mixture("y ~ x", lines()).sample(random_seed=0))
    assert "NUTS: 4 chains" in text
    assert "identified" not in text


@pytest.mark.slow
def test_a_seed_gives_the_same_sweeps_on_any_number_of_cores():
    model = pmr.Mixture("y ~ x", lines(60), 3)
    one, two = (sample(model, 40, 3, sampler="gibbs", cores=cores) for cores in (1, 2))
    xr.testing.assert_identical(one.params, two.params)
    xr.testing.assert_identical(one.params, pickle.loads(pickle.dumps(one)).params)


def test_ctrl_c_stops_the_sweeps(monkeypatch):
    calls = []

    def interrupting(*arguments):
        calls.append(arguments)
        _thread.interrupt_main()
        run_sweeps(*arguments)

    interrupting.compiled = run_sweeps.compiled
    monkeypatch.setattr("pymixreg._sampling.gibbs.run_sweeps", interrupting)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            pmr.Mixture("y ~ x", lines(60)).sample(sampler="gibbs", tune=10**6, chains=1)
    finally:
        signal.signal(signal.SIGINT, handler)
    # Python regained control after one short piece of the five million sweeps.
    ((_, n_draws, thin, *_),) = calls
    assert n_draws * thin < 50_000


@pytest.mark.parametrize(
    ("model", "options", "match"),
    [
        ({"freq_weights": "half"}, {}, "whole numbers"),
        ({"mixing": pmr.mixing.IntegratedBeta(1, 1)}, {}, "integrated"),
        ({}, {"priors": {"coef": pm.Flat.dist()}}, "'coef' is improper"),
        ({}, {"sampler_options": {"step": 1}}, "'step'"),
        ({}, {"sampler_options": {"thin": 0}}, "thin"),
    ],
)
def test_what_gibbs_cannot_do_is_refused_with_the_reason(model, options, match):
    with pytest.raises(ValueError, match=match):
        pmr.Mixture("y ~ x", lines(60).assign(half=0.5), **model).sample(sampler="gibbs", **options)
