"""EM, CEM and SEM."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from helpers import doubts_allowed, line_log_joint, lines, maximum, two_lines_by_row, vector
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pymixreg as pmr

TRUTH = {"proportions": [0.6, 0.4], "coef": [[0, 1], [4, 1]], "sigma": [1, 1]}


def test_one_component_is_least_squares():
    data = lines()
    fit, ols = (
        pmr.Mixture("y ~ x", data, 1).fit(),
        sm.OLS(data["y"], sm.add_constant(data["x"])).fit(),
    )
    assert_allclose(fit.params.coef[0], ols.params, rtol=1e-10)
    assert fit.loglik == pytest.approx(ols.llf)


def test_em_reaches_the_maximum_of_an_independent_likelihood():
    data = lines()
    best, at = maximum(lambda v: two_lines_by_row(data, v).sum(), [0.6, 0, 1, 4, 1, 1, 1])
    fit = pmr.Mixture("y ~ x", data).fit()
    assert fit.loglik == pytest.approx(best, abs=1e-6)
    assert_allclose(vector(fit.params), at, atol=1e-3)


def test_all_coefficients_shared_is_a_scale_mixture():
    data = lines(600, [(1, 2), (1, 2)], (0.3, 3))
    fit = pmr.Mixture("y ~ x", data, shared=["coef"]).fit()
    best, _ = maximum(
        lambda v: two_lines_by_row(data, v[[0, 1, 2, 1, 2, 3, 4]]).sum(), [0.6, 1, 2, 0.3, 3]
    )
    assert (fit.n_params, fit.loglik) == (5, pytest.approx(best, abs=1e-6))


def test_arrays_give_the_fit_of_the_formula(tone, tone_fit):
    fit = pmr.Mixture.from_arrays(tone["tuned"].to_numpy(), tone["stretchratio"].to_numpy()).fit()
    assert_allclose(fit.params.coef, tone_fit.params.coef)
    assert_allclose(fit.predict([1.5, 2.0]), tone_fit.predict({"stretchratio": [1.5, 2.0]}))
    through_zero = pmr.Mixture.from_arrays(tone["tuned"], tone[["stretchratio"]], intercept=False)
    assert list(through_zero.fit().params.term) == ["stretchratio"]


@pytest.mark.parametrize("posterior_weighted", [False, True])
def test_one_cem_step_by_hand(posterior_weighted):
    data = lines()
    shares = special.softmax(line_log_joint(data["x"], data["y"], **TRUTH), axis=0)
    with pytest.warns(pmr.MixtureWarning, match="did not converge"):
        fit = pmr.Mixture("y ~ x", data).fit(
            "cem", start=TRUTH, max_iter=1, posterior_weighted=posterior_weighted
        )
    for j in (0, 1):
        mine = shares.argmax(axis=0) == j
        weights = shares[j, mine] if posterior_weighted else np.ones(mine.sum())
        line = sm.WLS(data["y"][mine], sm.add_constant(data["x"][mine]), weights).fit()
        assert_allclose(fit.params.coef[j], line.params)
        assert_allclose(fit.params.sigma[j] ** 2, np.average(line.resid**2, weights=weights))
        assert_allclose(fit.params.proportions[j], mine.mean())


def test_sem_reports_the_mean_of_its_chain_after_burn_in():
    model = pmr.Mixture("y ~ x", lines())
    fit, em = model.fit("sem", random_seed=1), model.fit()
    kept = fit.chain.isel(iteration=slice(fit.chain.attrs["burn_in"] + 1, None))
    xr.testing.assert_allclose(kept.mean("iteration"), fit.params)
    assert (np.abs(fit.params.coef - em.params.coef) < 0.5 * em.standard_errors().coef).all()
    assert kept.coef.std("iteration").min() > 0
    assert not hasattr(em, "chain")


def test_ties_go_to_the_lowest_component():
    start = {"coef": [[-1], [1]], "sigma": 1}
    fit = pmr.Mixture.from_arrays([-2, -1, 1, 2.0]).fit(start=start, max_iter=0)
    assert fit.classify({"y": [0.0]}).tolist() == [0]


def test_under_heavy_overlap_the_maximum_is_reached_or_said_not_to_be():
    data = lines(2000, [(0, 1), (1.2, 1)])
    model, start = (
        pmr.Mixture("y ~ x", data, shared=["sigma"]),
        TRUTH | {"coef": [[0, 1], [1.2, 1]]},
    )
    fast, plain = model.fit(start=start), model.fit(start=start, accelerate=False, tol=1e-6)
    best, _ = maximum(
        lambda v: two_lines_by_row(data, v[[0, 1, 2, 3, 4, 5, 5]]).sum(), vector(fast.params)[:6]
    )
    assert fast.loglik == pytest.approx(best, abs=1e-6)
    # Stopping on one step of 1e-6 would leave hundreds of times that.
    assert plain.loglik == pytest.approx(best, abs=5e-6)
    assert fast.n_iter < plain.n_iter / 3
    with pytest.warns(pmr.MixtureWarning, match="did not converge"):
        assert not model.fit(start=start, max_iter=5).converged


def test_hathaways_bound_gives_the_constrained_maximum():
    data = lines(sigma=(1, 0.1))
    fit = pmr.Mixture("y ~ x", data).fit(min_sigma_ratio=0.5)
    best, _ = maximum(
        lambda v: two_lines_by_row(data, np.r_[v, v[5] / 2]).sum(), [0.6, 0, 1, 4, 1, 0.8]
    )
    assert float(fit.params.sigma.min() / fit.params.sigma.max()) == pytest.approx(0.5)
    assert fit.loglik == pytest.approx(best, abs=1e-6)


def test_an_unseeded_fit_is_repeatable_and_can_be_reordered(tone_model, tone_fit):
    xr.testing.assert_identical(tone_model.fit().params, tone_fit.params)
    swapped = tone_fit.reorder([1, 0])
    assert_allclose(swapped.params.coef, tone_fit.params.coef[::-1])
    assert (swapped.classify() == 1 - tone_fit.classify()).all()


def test_a_rare_component_survives_the_subsample():
    data = lines(200_000, [(0, 1), (6, -1), (30, 0)], (1, 1, 1), (0.6, 0.3998, 0.0002))
    fit = pmr.Mixture("y ~ x", data, 3).fit()
    assert ((fit.classify() == 2) == (data["label"] == 2)).all()


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_one_component_is_the_glm(family):
    rng = np.random.default_rng(0)
    X, offset = sm.add_constant(rng.normal(size=(300, 2))), rng.uniform(0, 1, 300)
    mean = np.exp(X @ [0.2, 0.5, -0.4] + offset)
    y, theirs = {
        "poisson": (rng.poisson(mean), sm.families.Poisson()),
        "binomial": (rng.binomial(1, mean / (1 + mean)), sm.families.Binomial()),
        "gamma": (rng.gamma(3, mean / 3), sm.families.Gamma(sm.families.links.Log())),
    }[family]
    fit = pmr.Mixture.from_arrays(y, X[:, 1:], 1, family=family, offset=offset).fit()
    glm = sm.GLM(y, X, theirs, offset=offset).fit(tol=1e-13)
    assert_allclose(fit.params.coef[0], glm.params, atol=1e-6)
    if family == "gamma":
        shape = optimize.minimize_scalar(
            lambda a: -stats.gamma.logpdf(y, a, scale=glm.mu / a).sum(), bounds=(1, 9)
        ).x
        assert float(fit.params["shape"][0]) == pytest.approx(shape, abs=1e-4)


def test_trimming_survives_outliers_of_high_leverage():
    data = lines(400, [(0, 1), (4, -1)], (0.3, 0.3))
    data.loc[:19, ["x", "y"]] = np.random.default_rng(1).normal([25, 70], [2, 8], (20, 2))
    fit = pmr.Mixture("y ~ x", data).fit(trim=0.07)
    assert set(range(20)) <= set(fit.trimmed)
    assert len(fit.trimmed) == 28
    # Four standard errors of an intercept from 150 rows.
    assert_allclose(fit.params.coef, [[0, 1], [4, -1]], atol=0.13)
    assert "trimmed" in fit.plot().get_legend_handles_labels()[1]
    assert fit.bootstrap(5, random_seed=0).n_failed == 0
    model = pmr.Mixture("y ~ x", data)
    for call in (
        lambda: fit.bic,
        fit.standard_errors,
        fit.bands,
        lambda: fit.bootstrap(kind="parametric"),
        lambda: model.sample(start=fit),
    ):
        with pytest.raises(ValueError, match="trimmed fit"):
            call()


def test_weights_that_are_zero_negative_or_fractional():
    data = lines().assign(w=np.arange(300) % 2)
    dropped = pmr.Mixture("y ~ x", data[data["w"] > 0]).fit()
    assert pmr.Mixture("y ~ x", data, freq_weights="w").fit().bic == pytest.approx(dropped.bic)
    with pytest.raises(ValueError, match="negative in row 0"):
        pmr.Mixture("y ~ x", data, freq_weights=data["w"] - 0.5)
    halves = pmr.Mixture("y ~ x", data, freq_weights=data["w"] / 2)
    assert halves.fit().loglik == pytest.approx(dropped.loglik / 2)
    for call in (lambda: halves.fit("sem"), halves.fit().bootstrap):
        with pytest.raises(ValueError, match="whole-number"):
            call()


@pytest.mark.parametrize(
    ("family", "value"), [("poisson", -1), ("poisson", 0.5), ("binomial", 2), ("gamma", 0)]
)
def test_a_response_outside_the_support_is_refused(family, value):
    data = pd.DataFrame({"y": [1.0] * 9 + [value]}, index=list("abcdefghij"))
    with pytest.raises(ValueError, match="row 'j'"):
        pmr.Mixture("y ~ 1", data, family=family)


def test_zeros_and_separation_give_a_finite_fit_with_a_warning():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    counts = np.where(rng.random(200) < 0.4, 0, rng.poisson(np.exp(3 + 0.3 * x)))
    for y, family, k in ((counts, "poisson", 2), (x > 0, "binomial", 1)):
        with pytest.warns(pmr.MixtureWarning, match="no finite best value"):
            fit = pmr.Mixture.from_arrays(y, x, k, family=family).fit()
        assert np.isfinite(fit.params.coef).all()
        assert np.isfinite(fit.predict()).all()


@pytest.mark.parametrize("options", [{}, {"group": "id", "random": "~ 1"}], ids=["plain", "random"])
def test_separation_is_seen_where_thresholds_run_off_with_the_coefficient(options):
    rng, treated = np.random.default_rng(0), np.arange(120) // 4 % 2
    data = pd.DataFrame({"id": np.arange(120) // 4, "treated": treated})
    data = data.assign(separated=2 * treated + rng.integers(2, size=120))
    data = data.assign(overlapping=treated + rng.integers(3, size=120))
    with doubts_allowed():
        fits = [
            pmr.Mixture(f"{y} ~ treated", data, 1, family="ordinal", **options).fit()
            for y in ("separated", "overlapping")
        ]
    assert ["no_finite_estimate" in fit.warnings for fit in fits] == [True, False]


def test_ungrouped_binary_responses_are_flagged():
    with pytest.warns(pmr.MixtureWarning, match="not identifiable"):
        pmr.Mixture.from_arrays(np.arange(60) % 3 == 0, family="binomial").fit()


def test_shared_terms_with_three_components_and_a_factor():
    data = lines(600, [(0, 1), (5, 1), (10, 1)], (0.5,) * 3, (0.5, 0.3, 0.2)).assign(
        site=np.arange(600) % 3
    )
    data["y"] += data["site"]
    with doubts_allowed():
        coef = pmr.Mixture("y ~ x + C(site)", data, 3, shared=["site"]).fit().params.coef
    # Four standard errors of an intercept from 120 rows.
    assert_allclose(coef, [[0, 1, 1, 2], [5, 1, 1, 2], [10, 1, 1, 2]], atol=0.27)
    assert np.ptp(coef.values[:, 2:], axis=0).max() < 1e-12


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"method": "EM"}, ValueError, "method"),
        ({"start": "best"}, ValueError, "start"),
        ({"start": [0, 1]}, ValueError, "2 labels"),
        ({"start": {"coef": [1, 2, 3]}}, ValueError, "'coef'.*shape"),
        ({"start": {"coef": np.ones((2, 2)), "sigma": [-1, 1]}}, ValueError, "'sigma'"),
        ({"start": {"coefs": 1}}, ValueError, "Did you mean 'coef'"),
        ({"n_starts": 0}, ValueError, "n_starts"),
        ({"max_iter": 1.5}, TypeError, "max_iter"),
        ({"tol": -1}, ValueError, "tol"),
        ({"trim": 0.9}, ValueError, "trim"),
        ({"min_sigma_ratio": 2}, ValueError, "min_sigma_ratio"),
        ({"posterior_weighted": True}, ValueError, "posterior_weighted"),
        ({"random_seed": "a"}, TypeError, "random_seed"),
    ],
)
def test_bad_arguments_are_named(tone_model, options, error, match):
    with pytest.raises(error, match=match):
        tone_model.fit(**options)
