"""What users meet in the further families: their refusals, their limits and their plots."""

import numpy as np
import pandas as pd
import pytest
from cases import CASES, OF_ONE_NUMBER, data_of, fit_of, model_of
from helpers import doubts_allowed, lines
from numpy.testing import assert_allclose
from scipy import stats

import pymixreg as pmr
from pymixreg.datasets import load
from pymixreg.families import Censored, Hurdle, ZeroInflated

X = np.linspace(0, 1, 40)


@pytest.mark.parametrize(
    ("family", "usual", "wrong"),
    [
        ("negative_binomial", 1, 1.5),
        ("lognormal", 1, 0),
        ("weibull", 1, -1),
        ("beta", 0.2, 1),
        (ZeroInflated("poisson"), 1, -1),
        (ZeroInflated("binomial"), 0.5, 2),
        (Hurdle("poisson"), 1, 0.5),
        (Hurdle("gamma"), 1, -0.1),
        (Censored("weibull", upper=9), 1, 0),
    ],
)
def test_a_response_outside_the_support_is_refused_by_its_row(family, usual, wrong):
    y = np.where(np.arange(40) == 7, wrong, np.floor(usual * (1 + np.arange(40) % 2) * 10) / 10)
    y = np.where(y == 0.5, 0, y) if usual == 0.5 else y
    with pytest.raises(ValueError, match=r"'y' must .* row 7\."):
        pmr.Mixture("y ~ x", {"x": X, "y": y}, family=family)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ZeroInflated("gamma"), "ZeroInflated takes"),
        (lambda: Hurdle("binomial"), "Hurdle takes"),
        (lambda: Censored("poisson", 0), "Censored takes"),
        (lambda: Censored("normal"), "at least one of lower"),
        (
            lambda: pmr.Mixture("y ~ x", lines(), family=Censored("normal", 2, 1)),
            "lower must be below",
        ),
        (lambda: pmr.Mixture("y ~ x", lines(), family=Censored("normal", 99)), "each is censored"),
        (
            lambda: pmr.Mixture("y ~ x", lines(), family=Censored("normal", event="x")),
            "event 'x' must be",
        ),
        (lambda: pmr.Mixture("y ~ x", lines(), formulas={"sigm": "~ x"}), "Did you mean 'sigma'"),
        (lambda: pmr.Mixture("y ~ x", lines(), formulas={"sigma": "y ~ x"}), "nothing left of"),
        (
            lambda: pmr.Mixture("y ~ x", lines(), formulas={"sigma": "~ x"}).fit(
                min_sigma_ratio=0.1
            ),
            "no formula",
        ),
        (lambda: fit_of("normal").plot_rootogram(), "is for counts"),
        (lambda: fit_of("poisson").plot_survival(), "is for times"),
    ],
)
def test_what_has_no_meaning_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_negative_binomial_without_overdispersion_is_at_the_poisson_limit():
    data = {
        "x": np.tile(X, 5),
        "y": np.random.default_rng(0).binomial(10, 0.3 + 0.3 * np.tile(X, 5)),
    }
    with pytest.warns(pmr.MixtureWarning, match="Component 0 is at the Poisson limit"):
        fit = pmr.Mixture("y ~ x", data, 1, family="negative_binomial").fit()
    poisson = pmr.Mixture("y ~ x", data, 1, family="poisson").fit()
    assert fit.converged
    assert 1e5 < fit.params["shape"].item() < np.inf
    assert fit.loglik == pytest.approx(poisson.loglik, abs=1e-3)
    with pytest.warns(pmr.MixtureWarning, match="edge of their range"):
        assert_allclose(fit.summary().iloc[:3], poisson.summary(), rtol=1e-4)


@pytest.mark.slow
def test_ordinal_levels_need_an_order_and_keep_their_names():
    data, formula = load("housing"), "Sat ~ Infl"
    for unordered in (data["Sat"].astype(str), data["Sat"].cat.as_unordered()):
        with pytest.raises(TypeError, match="no stated order"):
            pmr.Mixture(formula, data.assign(Sat=unordered), 1, family="ordinal")
    fit = pmr.Mixture(formula, data, 1, family="ordinal", freq_weights="Freq").fit()
    assert list(fit.predict().columns) == ["Low", "Medium", "High"]
    assert fit.simulate(random_seed=0)["Sat"].dtype == data["Sat"].dtype
    alone = pmr.Mixture("Sat ~ 1", data, 1, family="ordinal", freq_weights="Freq").fit()
    shares = data.groupby("Sat", observed=True)["Freq"].sum() / data["Freq"].sum()
    assert_allclose(alone.predict().iloc[0], shares, rtol=1e-5)
    assert np.isfinite(alone.summary()).all(axis=None)
    assert alone.plot().get_xlabel()
    for unidentified in ("Sat ~ 1", "Sat ~ Cont"):
        with pytest.warns(pmr.MixtureWarning, match="ordinal components are not identifiable"):
            pmr.Mixture(unidentified, data, family="ordinal", freq_weights="Freq").fit()


@pytest.mark.parametrize("wrapper", [ZeroInflated, Hurdle])
@pytest.mark.parametrize(
    ("options", "n_params"),
    [
        ({}, 6),
        ({"group": "g2"}, 7),
        ({"mixing": "~ z"}, 8),
        ({"formulas": {"zero": "~ 1"}}, 7),
        ({"group": "g2", "shared": ["zero"]}, 6),
    ],
)
def test_components_share_zero_unless_something_tells_theirs_apart(wrapper, options, n_params):
    data = data_of("zero-inflated poisson").assign(g2=lambda d: d["g"] // 8 * 2 + d["label"])
    with doubts_allowed():
        fit = pmr.Mixture("y ~ x", data, family=wrapper("poisson"), **options).fit(
            max_iter=3, n_starts=1
        )
    assert fit.n_params == n_params


def test_a_parameter_with_a_formula_is_shown_as_its_mean_over_the_rows():
    fit, z = fit_of("normal, formula"), data_of("normal, formula")["z"].to_numpy()
    coef = fit.params["sigma_coef"]
    assert list(coef["sigma_term"]) == ["Intercept", "z"]
    assert_allclose(fit.params["sigma"], np.exp(coef.values @ [z**0, z]).mean(axis=1))
    # The mean needs only its own predictors.
    assert len(fit.predict({"x": [0.0], "o": [0.0]})) == 1


def test_a_formula_cannot_narrow_a_component_onto_a_few_rows():
    data = lines(80).assign(site=["rare", *"ab" * 39, "a"])
    model = pmr.Mixture("y ~ x", data, formulas={"sigma": "~ site"})
    with doubts_allowed():
        fit = model.fit()
    unbounded = fit.optima["loglik"] > pmr.Mixture("y ~ x", data).fit().loglik + 12
    assert unbounded.any()
    assert not fit.optima["retained"][unbounded].any()


def test_a_bound_may_be_a_column_with_infinite_values():
    data = lines().assign(top=lambda d: np.where(d.index % 2, 4.0, np.inf))
    data["y"] = np.minimum(data["y"], data["top"])
    fit = pmr.Mixture("y ~ x", data, 1, family=Censored("normal", upper="top")).fit()
    line = stats.norm(fit.predict(data[["x"]]), fit.params["sigma"].item())
    by_row = np.where(data["y"] == data["top"], line.logsf(data["y"]), line.logpdf(data["y"]))
    assert fit.loglik == pytest.approx(by_row.sum())
    simulated = fit.simulate(random_seed=0)
    assert simulated["y"][1::2].max() == 4 < simulated["y"][::2].max()
    assert "censored above" in fit.plot().get_legend_handles_labels()[1]


def test_simulation_reproduces_the_censoring_of_an_event():
    fit, data = fit_of("weibull, censored by event"), data_of("weibull, censored by event")
    simulated = pd.concat([fit.simulate(random_seed=seed) for seed in range(20)])
    assert abs(simulated["e"].mean() - data["e"].mean()) < 3 * stats.sem(data["e"])
    assert set(simulated["y"][simulated["e"] == 0]) <= set(data["y"][data["e"] == 0])


def test_the_rootogram_hangs_the_observed_counts_from_the_expected():
    name = "zero-inflated poisson"
    fit, data = fit_of(name), data_of(name)
    params = {key: value.values for key, value in fit.params.items()}
    for bar in fit.plot_rootogram().patches[:12]:
        count = np.full(len(data), round(bar.get_x() + bar.get_width() / 2))
        chances = [np.exp(CASES[name].component(data, params, j).logpdf(count)) for j in (0, 1)]
        assert bar.get_y() ** 2 == pytest.approx((params["proportions"] @ chances).sum())
        assert bar.get_height() ** 2 == pytest.approx((data["y"] == count).sum())


def test_survival_curves_lie_beside_the_kaplan_meier_estimate():
    data = load("veteran")
    fit = pmr.Mixture("time ~ 1", data, 1, family=Censored("weibull", event="status")).fit()
    steps, curve = fit.plot_survival().lines
    known = stats.ecdf(stats.CensoredData.right_censored(data["time"], data["status"] == 0)).sf
    # Each step has a corner at its top and one at its foot.
    times, heights = (each[2::2] for each in steps.get_data())
    assert_allclose(heights, known.evaluate(times), atol=1e-12)
    weibull = stats.weibull_min(fit.params["shape"].item(), scale=np.exp(fit.params["coef"].item()))
    assert_allclose(curve.get_ydata(), weibull.sf(curve.get_xdata()))


@pytest.mark.parametrize("name", OF_ONE_NUMBER)
def test_quantile_residuals_are_standard_normal_under_the_true_model(name):
    fit = fit_of(name)
    # Rows of one group are dependent, so only one of each is tested.
    residuals = fit.residuals("quantile")[~data_of(name)["g"].duplicated()]
    assert stats.kstest(residuals, "norm").pvalue > 1e-3
    assert np.isfinite(fit.residuals("response" if name == "from PyMC" else "standardized")).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "beta",
        "ordinal, groups",
        "hurdle gamma, formula",
        "normal, censored on both sides",
        "list, normal and gamma",
        "normal, fixed",
    ],
)
def test_studies_and_folds_take_the_new_models(name):
    case, data = CASES[name], data_of(name)
    ways = {"EM": {"start": "truth"}}
    table = pmr.study(
        case.truth, data, fits=ways, model_options=case.options, n_samples=12, random_seed=0
    ).table
    bias = table[(table["measure"] == "bias") & table["parameter"].str.startswith("coef")]
    # A mean of 12 samples over its error has a t distribution, which passes 5 once in 2,500.
    assert (bias["value"].abs() <= 5 * bias["mcse"]).all()
    scores = pmr.select(model_of(name), [2], "cv", folds=3, fit_options={"n_starts": 10}).table
    fit = fit_of(name)
    assert 0 < fit.loglik - scores["cv_loglik"].item() < 3 * fit.n_params + 10


def test_the_estimator_takes_a_family():
    data = data_of("negative binomial")
    estimator = pmr.MixtureRegressor(family="negative_binomial").fit(data[["x"]], data["y"])
    fit = pmr.Mixture("y ~ x", data, family="negative_binomial").fit()
    assert_allclose(estimator.shape_, fit.params["shape"], rtol=1e-3)
    assert_allclose(estimator.predict(data[["x"]]), fit.predict(), rtol=1e-4)
    assert estimator.log_likelihood(data[["x"]], data["y"]) == pytest.approx(fit.loglik / len(data))
