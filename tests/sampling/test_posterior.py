from contextlib import nullcontext
from dataclasses import make_dataclass

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import doubts_allowed, lines, mcse, sample, two_lines_by_row, vector
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr
from pymixreg._api.sampling import chosen_priors
from pymixreg._compat.arviz import loo_estimate

PRIORS = {
    "coef": pm.Normal.dist(0, 5),
    "sigma": pm.InverseGamma.dist(1, 0.01),
    "proportions": pm.Dirichlet.dist([2, 2]),
}


@pytest.fixture(scope="module")
def tone_posterior(tone_model):
    return tone_model.sample(priors=PRIORS, random_seed=0, progressbar=False)


@pytest.mark.parametrize("mixing", [None, pmr.mixing.Markov()])
def test_many_densities_at_once_equal_each_alone_even_if_one_is_singular(mixing):
    geyser = pmr.datasets.load("faithful")
    model = pmr.Mixture(["eruptions", "waiting"], geyser, family="mvnormal", mixing=mixing)
    target = chosen_priors(model._problem, {"location": pm.StudentT.dist(3, sigma=99)}).target
    states = np.random.default_rng(0).normal(size=(300, target.spec.layout.size))
    # A deviation underflows to zero, so this covariance has no Cholesky factor.
    states[-1, -3] = -800
    expected = [target(each)[0] for each in states]
    assert expected[-1] == -np.inf
    assert_allclose(target.log_densities(states), expected, rtol=1e-9)


def test_tone_has_two_modes_of_the_right_mass(tone_posterior):
    # From importance sampling with an effective size of 360,000.
    narrow = tone_posterior.params.sigma.min("component") < 0.015
    assert_allclose(tone_posterior.modes["mass"], [0.647, 0.353], atol=0.03)
    assert (narrow == (tone_posterior.idata.sample_stats["mode"] == 0)).all()
    assert float(tone_posterior.log_evidence()) == pytest.approx(110.415, abs=0.15)
    summary = tone_posterior.summary()
    means, sds = (
        [0.646, 0.354, 1.686, 0.156, -0.004, 0.996, 0.159, 0.052],
        [0.055, 0.055, 0.189, 0.091, 0.066, 0.028, 0.084, 0.065],
    )
    assert (np.abs(summary["estimate"] - means) < 4 * mcse(summary) + 5e-4).all()
    assert_allclose(summary["sd"], sds, rtol=0.1)
    assert "2 modes" in repr(tone_posterior)
    assert "modes" in tone_posterior.plot().get_title()


def test_one_mode_alone(tone_model, tone_posterior):
    alone, best = tone_posterior.mode(0), sample(tone_model, priors=PRIORS, modes="best")
    assert alone.params.sigma.min("component").max() < 0.015
    assert len(best.modes) == 1
    assert float(best.log_evidence()) == pytest.approx(
        float(alone.log_evidence()), abs=4 * best.log_evidence().mcse + 0.02
    )
    assert tone_posterior.summary()["r_hat"].max() == tone_posterior.modes["r_hat"].max()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_one_line_has_the_known_posterior(tone, sampler):
    # Given sigma the coefficients are conjugate, which leaves one integral.
    X, y, grid = (
        np.c_[np.ones(150), tone["stretchratio"]],
        tone["tuned"].to_numpy(),
        np.linspace(0.15, 0.33, 120),
    )
    log_terms = [
        stats.multivariate_normal(cov=25 * X @ X.T + s**2 * np.eye(150)).logpdf(y) for s in grid
    ]
    log_terms += stats.invgamma.logpdf(grid, 1, scale=0.01) + np.log(grid[1] - grid[0])
    means = special.softmax(log_terms) @ [
        [*np.linalg.solve(X.T @ X + s**2 / 25 * np.eye(2), X.T @ y), s] for s in grid
    ]
    posterior = sample(
        pmr.Mixture("tuned ~ stretchratio", tone, 1), 1000, priors=PRIORS, sampler=sampler
    )
    summary = posterior.summary().iloc[1:]
    assert (np.abs(summary["estimate"] - means) < 4 * mcse(summary)).all()
    assert special.logsumexp(log_terms) == pytest.approx(-6.154, abs=0.002)
    assert float(posterior.log_evidence()) == pytest.approx(-6.154, abs=0.05)


def test_the_samplers_agree():
    model = pmr.Mixture("y ~ x", lines(150))
    nuts, metropolis = (
        sample(model, 800, sampler=sampler).summary() for sampler in ("nuts", "metropolis")
    )
    assert (
        np.abs(nuts["estimate"] - metropolis["estimate"])
        < 4 * np.hypot(mcse(nuts), mcse(metropolis))
    ).all()
    assert_allclose(nuts["sd"], metropolis["sd"], rtol=4 / np.sqrt(metropolis["ess_bulk"].min()))


def random_walks(data, start, count=200, steps=3000):
    """Metropolis chains on `two_lines_by_row`, with no code of the package: (step, chain, v)."""
    rng = np.random.default_rng(0)

    def log_density(v):
        total = (
            stats.beta.logpdf(v[:, 0], 2, 2)
            + stats.norm.logpdf(v[:, 1:5], 0, 5).sum(axis=1)
            + stats.halfnorm.logpdf(v[:, 5:], scale=2).sum(axis=1)
        )
        possible = np.isfinite(total)
        total[possible] += two_lines_by_row(data, v[possible]).sum(axis=1)
        return total

    states, root = np.tile(start, (steps + 1, count, 1)), 0.05 * np.eye(7)
    height = log_density(states[0])
    for step, state in enumerate(states[:-1], start=1):
        if step in (steps // 10, steps // 4):
            root = 0.6 * np.linalg.cholesky(np.cov(upper_line_first(state).T))
        proposed = state + rng.standard_normal(state.shape) @ root.T
        following = log_density(proposed)
        moved = following > height - rng.exponential(size=count)
        states[step] = np.where(moved[:, None], proposed, state)
        height = np.where(moved, following, height)
    return states[steps // 3 :]


def upper_line_first(v):
    """Order by the lines' heights at the mean of x, so that neither side's labels matter."""
    swapped = np.concatenate([1 - v[..., :1], v[..., [3, 4, 1, 2, 6, 5]]], axis=-1)
    return np.where(v[..., 1:2] + v[..., 2:3] > v[..., 3:4] + v[..., 4:5], v, swapped)


@pytest.mark.slow
def test_a_skewed_posterior_is_that_of_an_independent_sampler():
    data = lines(120)
    model = pmr.Mixture("y ~ x", data)
    maximum = upper_line_first(vector(model.fit().params))
    walks = upper_line_first(random_walks(data, maximum)).mean(axis=0)
    posterior = sample(model, 1500, 4, priors=PRIORS | {"sigma": pm.HalfNormal.dist(2)})
    draws = posterior.idata.posterior
    coef = draws["coef"].to_numpy().reshape(4, -1, 4)
    ours = upper_line_first(np.dstack([draws["proportions"][..., 0], coef, draws["sigma"]]))
    sizes = [az.ess(ours[..., i], method="mean") for i in range(7)]
    error = np.sqrt(ours.var(axis=(0, 1)) / sizes + walks.var(axis=0) / len(walks))
    assert (np.abs(ours.mean(axis=(0, 1)) - walks.mean(axis=0)) < 4 * error).all()
    # Draws that only surround the maximum would not pass.
    assert (np.abs(maximum - walks.mean(axis=0)) > 8 * error).any()


def grid_posterior(y, centres):
    """Two normals with one sigma, by brute force: the log evidence and P(first mean < second)."""
    rng, count = np.random.default_rng(0), 1_000_000
    means, first = rng.normal(centres, 2, (count, 2)), rng.beta(2, 2, count)
    sigma, total = rng.lognormal(0, 0.3, count), np.zeros(count)
    for value in y:
        densities = stats.norm.pdf(value, means, sigma[:, None])
        total += np.log(first * densities[:, 0] + (1 - first) * densities[:, 1] + 1e-300)
    weights = special.softmax(total)
    return (
        special.logsumexp(total) - np.log(count),
        weights @ (means[:, 0] < means[:, 1]),
        np.sqrt(weights @ weights),
    )


def small_priors(centres):
    return {
        "coef": pm.Normal.dist(np.array(centres)[:, None], 2),
        "sigma": pm.LogNormal.dist(0, 0.3),
    }


@pytest.mark.slow
def test_overlapping_optima_that_form_one_mode_are_merged():
    y = np.array([-2.6, -0.7, -0.5, -0.3, -0.1, 0, 0.2, 0.3, 0.4, 0.8, 2.5])
    model = pmr.Mixture.from_arrays(y, shared=["sigma"])
    with doubts_allowed():
        assert model.fit().optima["retained"].sum() >= 2
    posterior = sample(model, 1000, 4, priors=small_priors([0, 0]))
    evidence, _, error = grid_posterior(y, [0, 0])
    assert len(posterior.modes) == 1
    assert float(posterior.log_evidence()) == pytest.approx(
        evidence, abs=4 * np.hypot(error, posterior.log_evidence().mcse)
    )


@pytest.mark.slow
def test_under_priors_that_differ_each_order_is_a_mode():
    y = np.r_[np.linspace(-4, -2, 12), np.linspace(2, 4, 8)]
    posterior = sample(
        pmr.Mixture.from_arrays(y, shared=["sigma"]), 1000, priors=small_priors([-0.3, 0.3])
    )
    evidence, ordered, error = grid_posterior(y, [-0.3, 0.3])
    coef = posterior.params.coef.squeeze("term")
    assert len(posterior.modes) == 2
    assert float((coef[..., 0] < coef[..., 1]).mean()) == pytest.approx(
        ordered, abs=4 * np.hypot(error / 2, posterior.modes["mass_mcse"][0])
    )
    assert float(posterior.log_evidence()) == pytest.approx(
        evidence, abs=4 * np.hypot(error, posterior.log_evidence().mcse)
    )


def test_mirror_images_have_equal_mass():
    y = np.concatenate([centre + np.linspace(-0.5, 0.5, 40) for centre in (-5, 0, 5)])
    modes = sample(pmr.Mixture.from_arrays(y), 500).modes
    assert_allclose(modes["mass"], [0.5, 0.5], atol=4 * modes["mass_mcse"].max())


@pytest.mark.parametrize("coef", [[(1, 1), (1, -1)], [(0, 1), (3, 1)]])
def test_labels_stay_matched(coef):
    model = pmr.Mixture("y ~ x", lines(200, coef, (0.4, 0.4), (0.5, 0.5)))
    assert np.abs(sample(model).params.coef - model.fit().params.coef).max() < 0.6


def test_default_priors_follow_the_units():
    data = lines(100)
    plain = sample(pmr.Mixture("y ~ x", data)).summary()
    scaled = sample(
        pmr.Mixture("y ~ x", data.assign(y=data["y"] * 1e-9, x=data["x"] * 1e6 + 1.7e9)),
        random_seed=2,
    ).summary()
    for name, factor in {"proportions[0]": 1, "coef[0, x]": 1e-15, "sigma[1]": 1e-9}.items():
        error = np.hypot(mcse(plain)[name], mcse(scaled)[name] / factor)
        assert scaled.loc[name, "estimate"] / factor == pytest.approx(
            plain.loc[name, "estimate"], abs=4 * error
        )


@pytest.mark.slow
def test_weights_give_the_posterior_of_repeated_rows():
    # Repeated rows make a dozen narrow modes, which NUTS weighs better than Gibbs crosses them.
    data = lines(60).assign(w=np.arange(60) % 3 + 1)
    weighted, copied = (
        sample(pmr.Mixture("y ~ x", data, freq_weights="w"), sampler="nuts"),
        sample(pmr.Mixture("y ~ x", data.loc[data.index.repeat(data["w"])]), sampler="nuts"),
    )
    errors = [each.log_evidence().mcse for each in (weighted, copied)]
    assert float(weighted.log_evidence()) == pytest.approx(
        float(copied.log_evidence()), abs=4 * np.hypot(*errors)
    )
    assert weighted.compute_log_likelihood().log_likelihood["y"].shape[2] == 120


def test_bands_and_predictive_intervals_hold_their_share():
    posterior, new = sample(pmr.Mixture("y ~ x", lines(500)), 500), lines(2000, seed=9)
    for simultaneous in (False, True):
        band = posterior.bands(prob=0.9, simultaneous=simultaneous).query("component == 0")
        curves = posterior.params.coef.values[..., 0, :].reshape(-1, 2) @ [np.ones(100), band["x"]]
        inside = (curves >= band["lower"].values - 1e-12) & (curves <= band["upper"].values + 1e-12)
        assert (inside.all(axis=1) if simultaneous else inside).mean() == pytest.approx(
            0.9, abs=0.01
        )
    intervals = posterior.predictive_intervals(new, 0.8, random_seed=0)
    assert new["y"].between(intervals["lower"], intervals["upper"]).mean() == pytest.approx(
        0.8, abs=4 * np.sqrt(0.16 / 2000 + 0.16 / 500)
    )


@pytest.mark.slow
@pytest.mark.parametrize("by", ["evidence", "loo"])
def test_bayesian_choice_of_k(by):
    with doubts_allowed():
        selection = pmr.select(
            pmr.Mixture("y ~ x", lines(200)),
            [1, 2],
            by,
            sample_options={"draws": 300, "chains": 2},
            random_seed=0,
        )
    assert selection.k == 2
    if by == "evidence":
        assert selection.table["probability"].sum() == pytest.approx(1)
        return
    two = selection.posteriors[2]
    # Leaving one out costs about one unit a parameter.
    assert loo_estimate(two.loo())[0] == pytest.approx(selection.best.loglik - 7, abs=3)
    assert az.compare({"one": selection.posteriors[1].idata, "two": two.idata}).index[0] == "two"


def test_a_seed_gives_the_same_draws_on_any_number_of_cores():
    model = pmr.Mixture("y ~ x", lines())
    xr.testing.assert_identical(*(sample(model, 50, cores=cores).params for cores in (1, 2)))


@pytest.mark.slow
def test_nuts_falls_back_on_python_if_the_private_class_of_nutpie_changes(monkeypatch):
    from nutpie import compile_pymc

    from pymixreg._compat import nutpie

    model, fallbacks, python_model = pmr.Mixture("y ~ x", lines(100)), [], nutpie.python_model
    monkeypatch.setattr(
        nutpie, "python_model", lambda *given: fallbacks.append(1) or python_model(*given)
    )
    compiled = sample(model, sampler="nuts").summary()
    assert not fallbacks
    monkeypatch.setattr(compile_pymc, "CompiledPyMCModel", make_dataclass("Changed", ["dims"]))
    interpreted = sample(model, sampler="nuts").summary()
    assert fallbacks
    gaps = (compiled["estimate"] - interpreted["estimate"]).abs()
    assert (gaps < 4 * np.hypot(mcse(compiled), mcse(interpreted))).all()


def test_bad_chains_give_one_warning_that_says_what_to_try():
    with pytest.warns(
        pmr.MixtureWarning, match="(?s)diverged.*target_accept.*effective draws"
    ) as caught:
        pmr.Mixture("y ~ x", lines()).sample(
            draws=30, sampler_options={"max_energy_error": 0.5}, random_seed=0, progressbar=False
        )
    assert sum(w.category is pmr.MixtureWarning for w in caught) == 1


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"priors": {"beta": PRIORS["coef"]}}, "'beta'"),
        ({"priors": {"sigma": PRIORS["coef"]}}, "negative values"),
        ({"priors": {"coef": pm.Normal.dist([0, 0, 0], 1)}}, "shape"),
        ({"priors": {"coef": 5}}, "PyMC distribution"),
        ({"sampler": "slice"}, "sampler"),
        ({"modes": "one"}, "modes"),
        ({"sampler": "metropolis", "sampler_options": {"step": 1}}, "'step'"),
    ],
)
def test_bad_arguments_are_named(tone_model, options, match):
    with pytest.raises((ValueError, TypeError), match=match):
        tone_model.sample(**options)


@pytest.mark.slow
@pytest.mark.parametrize("centres", [[20, 20], [0, 30]])
@pytest.mark.parametrize(("method", "power"), [("Gibbs", 1), ("NUTS", 1.01)])
def test_what_takes_over_from_crawling_chains_agrees_with_draws_from_the_prior(
    centres, method, power
):
    # Gibbs cannot serve weights that are not whole.
    y, rng = pmr.datasets.load("darwin")["difference"].to_numpy(), np.random.default_rng(0)
    priors = {
        "coef": pm.Normal.dist(np.array(centres)[:, None], 50),
        "sigma": pm.LogNormal.dist(2, 1.5),
        "proportions": pm.Dirichlet.dist([2, 2]),
    }
    model = pmr.Mixture("y ~ 1", pd.DataFrame({"y": y, "w": power}), freq_weights="w")
    posterior = sample(model, 1000, priors=priors)
    assert method in repr(posterior)

    size = (1_000_000, 2)
    means, sigma = rng.normal(centres, 50, size), rng.lognormal(2, 1.5, size)
    proportions = rng.dirichlet([2, 2], size[0])
    likelihood = np.ones(size[0])
    for value in y:
        likelihood *= (proportions * stats.norm.pdf(value, means, sigma)).sum(axis=1)
    likelihood **= power
    weights = likelihood / likelihood.sum()
    # Only Gibbs vouches for the evidence of a component that rests on two rows.
    with pytest.warns(match="may be too low") if method == "NUTS" else nullcontext():
        evidence = posterior.log_evidence()
    error = np.sqrt(weights @ weights)
    assert evidence.estimate == pytest.approx(
        np.log(likelihood.mean()), abs=4 * np.hypot(error, evidence.mcse)
    )
    ours = np.log(posterior.params.sigma.min("component")).values
    assert ours.mean() == pytest.approx(
        weights @ np.log(sigma.min(axis=1)),
        abs=4 * ours.std() * np.hypot(error, az.ess(ours) ** -0.5),
    )


@pytest.mark.slow
def test_the_default_posterior_of_28_countries_needs_no_warning():
    model = pmr.Mixture("CO2 ~ GNP", pmr.datasets.load("co2"))
    summary = model.sample(random_seed=0, progressbar=False).summary()
    assert summary.loc["coef[1, GNP]", "lower"] < 0.6766 < summary.loc["coef[1, GNP]", "upper"]
