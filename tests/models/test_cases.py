"""What must hold for every family and mixing."""

import pickle

import numpy as np
import pytest
import xarray as xr
from cases import (
    CASES,
    OF_ONE_NUMBER,
    PARAMETRIC,
    data_of,
    fit_of,
    loglik,
    model_of,
    panels_of,
    values,
    with_the_cured,
)
from helpers import doubts_allowed, mcse, sample

import pymixreg as pmr
from pymixreg._model.likelihood import likelihood_of

every = pytest.mark.parametrize("name", CASES)
parametric = pytest.mark.parametrize("name", PARAMETRIC)

# The pairs bootstrap and the expected information are slow, and ask nothing of a family that other
# tests here do not. So they take one case for each thing that a row can carry.
STRUCTURES = [
    "normal, formula",
    "normal, labels",
    "normal, random effects",
    "poisson, groups, logistic",
    "binomial",
    "weibull, censored by event",
    "list, poisson and point mass",
    "mixed items, gaps",
]


def assert_near(values, truth, margin):
    """A parameter that a component lacks is NaN in both."""
    assert (np.isnan(values) == np.isnan(truth)).all()
    assert ((np.abs(values - truth) <= margin + 1e-9) | np.isnan(truth)).all()


@parametric
def test_likelihood_is_that_of_scipy(name):
    fit = fit_of(name)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(name, values(fit.params)), abs=1e-6)


@parametric
def test_gradient_is_that_of_scipy_and_vanishes_at_the_fit(name):
    estimate = fit_of(name)._estimate
    spec, rows, rng = estimate.problem.spec, estimate.problem.table.rows, np.random.default_rng(0)
    assert np.abs(likelihood_of(spec, rows).value_and_gradient(estimate.free)[1]).max() < 0.01
    at, direction = (
        estimate.free + 0.01 * rng.normal(size=(2, spec.layout.size))[0],
        rng.normal(size=spec.layout.size),
    )
    up, down = (
        loglik(name, spec.layout.to_user(spec.layout.unpack(at + h * direction)))
        for h in (1e-6, -1e-6)
    )
    assert likelihood_of(spec, rows).value_and_gradient(at)[1] @ direction == pytest.approx(
        (up - down) / 2e-6, rel=1e-5, abs=1e-4
    )


@parametric
def test_em_recovers_the_truth(name):
    fit = fit_of(name)
    errors = fit.standard_errors()
    for parameter, truth in CASES[name].truth.items():
        assert_near(fit.params[parameter], truth, 4 * errors[parameter])


@pytest.mark.slow
@parametric
def test_nuts_recovers_the_truth_and_agrees_with_the_fit(name):
    fit = fit_of(name)
    # A gradient outside the compiled engine costs far more, so those chains are short.
    compiled = fit._problem.spec.is_compiled
    length = 150 if compiled else 40
    posterior = sample(model_of(name), start=fit, draws=length, tune=length)
    mean, sd = posterior.params.mean(["chain", "draw"]), posterior.params.std(["chain", "draw"])
    for parameter, truth in CASES[name].truth.items():
        assert_near(mean[parameter], truth, 4 * sd[parameter])
    summary = posterior.summary().dropna()
    gap = summary["estimate"] - fit.summary()["estimate"][summary.index]
    # A mean and a maximum differ by a term of order 1 / n, which is well under one deviation here.
    assert (gap.abs() < summary["sd"] + 4 * mcse(summary)).all()
    assert np.allclose(posterior.responsibilities().sum(axis=1), 1)
    assert posterior.predictive(data_of(name).head(7), draws=5).shape[:2] == (5, 7)
    assert (
        posterior.compute_log_likelihood().log_likelihood["y"].shape[2]
        == data_of(name)["g"].nunique()
    )
    if compiled or name in STRUCTURES:
        assert abs(float(posterior.log_evidence()) + fit.bic / 2) < 2 * fit.n_params + 3
    assert all(panel.get_xlabel() for panel in panels_of(posterior.plot(), name))
    assert posterior.plot_predictive(draws=3).get_xlabel()


@pytest.mark.slow
@parametric
@pytest.mark.parametrize("accelerate", [False, True])
def test_em_never_lowers_the_likelihood(name, accelerate):
    with doubts_allowed():
        fit = model_of(name).fit(start="random", n_starts=1, max_iter=40, accelerate=accelerate)
    assert fit.n_iter > 2
    assert np.diff(fit.history).min() > -1e-9


@every
@pytest.mark.parametrize("method", ["em", "cem", "sem"])
def test_each_fitter_finds_the_classes(name, method):
    fit = fit_of(name)
    if method != "em":
        fit = model_of(name).fit(method, start=fit, max_iter=30)
    assert (fit.classify() == data_of(name)["label"]).mean() > 0.9
    assert np.allclose(fit.responsibilities().sum(axis=1), 1)
    assert float(fit.params.proportions.sum()) == pytest.approx(1)


@every
@with_the_cured
def test_results_print_plot_pickle_and_take_new_rows(name):
    fit, data = fit_of(name), data_of(name)
    assert "proportions[0]" in repr(fit)
    assert "<table" in fit._repr_html_()
    assert all(panel.get_ylabel() or name == "choices" for panel in panels_of(fit.plot(), name))
    xr.testing.assert_identical(pickle.loads(pickle.dumps(fit)).params, fit.params)
    assert np.allclose(fit.predict(data.head(9)), fit.predict().head(9))
    assert np.allclose(fit.proportions(data.head(9)), fit.proportions().head(9))
    # New rows are classified without their labels.
    unlabelled = data["known"].isna()
    shares = fit.responsibilities(data)[unlabelled]
    assert np.allclose(shares, fit.responsibilities()[unlabelled], atol=0.02)
    assert len(fit.predict(data.head(3), by_component=True)) == 3


@pytest.mark.slow
@every
def test_simulated_data_can_be_told_apart_as_the_real_ones(name):
    fit = fit_of(name)
    simulated = fit.simulate(random_seed=0)
    assert (fit.classify(simulated) == simulated["component"]).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "parametric") for name in PARAMETRIC] + [(name, "pairs") for name in STRUCTURES],
)
def test_bootstrap_errors_agree_with_the_information(name, kind):
    fit = fit_of(name)
    errors = fit.summary()["sd"]
    errors = errors[(errors > 1e-12) & ~errors.index.str.startswith("nu")]
    spread = fit.bootstrap(30, kind, random_seed=0, cores=1).summary()["sd"]
    # The log of a deviation from 30 replicates has a standard error of 0.13.
    assert np.abs(np.log(spread[errors.index] / errors)).max() < 4.5 * 0.13 + 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "sandwich") for name in PARAMETRIC if "integrated" not in name]
    + [(name, "expected") for name in STRUCTURES],
)
def test_kinds_of_error_agree_when_the_model_is_right(name, kind):
    fit = fit_of(name)
    # They differ by the sampling error of fourth moments, some 10% on 170 rows.
    assert np.allclose(fit.summary(kind=kind)["sd"], fit.summary()["sd"], rtol=0.4)


@pytest.mark.slow
@parametric
def test_whole_weights_equal_repeated_rows(name):
    data = data_of(name)
    weights = data["g"] % 3
    repeated = data.loc[data.index.repeat(weights)]
    repeated = repeated.assign(g=repeated["g"] * 3 + repeated.groupby(level=0).cumcount())
    weighted = model_of(name, freq_weights=weights).fit(start=fit_of(name))
    copied = model_of(name, repeated).fit(start=fit_of(name))
    for criterion in ("loglik", "aic", "bic", "icl", "caic"):
        assert getattr(weighted, criterion) == pytest.approx(getattr(copied, criterion), abs=2e-3)
    assert np.allclose(weighted.summary(), copied.summary(), rtol=1e-3, atol=1e-5)


@pytest.mark.slow
@parametric
def test_bic_chooses_two_components(name):
    selection = pmr.select(model_of(name), k=[1, 2], fit_options={"n_starts": 10})
    assert selection.k == 2
    assert selection.best.loglik == pytest.approx(fit_of(name).loglik, abs=1e-4)


@pytest.mark.parametrize("name", [name for name in CASES if name not in PARAMETRIC])
def test_what_needs_a_likelihood_is_refused(name):
    fit, model = fit_of(name), model_of(name)
    for call in (
        lambda: fit.bic,
        fit.standard_errors,
        model.sample,
        model.to_pymc,
        lambda: pmr.select(model),
    ):
        with pytest.raises(ValueError, match="does not maximise a likelihood"):
            call()


@pytest.mark.parametrize("name", [name for name in PARAMETRIC if name in OF_ONE_NUMBER])
@with_the_cured
def test_bands_hold_the_true_means(name):
    case, at = CASES[name], data_of(name).head(40)
    bands = fit_of(name).bands(at, prob=0.9999, simultaneous=True)
    for j, band in bands.groupby("component"):
        truth = case.component(at, case.truth, j).mean() / (
            at["m"] if "trials" in case.options else 1
        )
        assert ((band["lower"] <= truth) & (truth <= band["upper"])).all()
        predicted = fit_of(name).predict(at, by_component=True)[j]
        if "ordinal" in name:
            assert np.allclose(predicted.sum(axis=1), 1)
            predicted = predicted @ np.arange(predicted.shape[1])
        assert np.allclose(band["estimate"], predicted)
