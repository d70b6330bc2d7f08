"""Several responses with a formula each, against published values and scipy.stats."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import data_of, fit_of, model_of
from helpers import doubts_allowed, sample
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr
from pymixreg.datasets import load
from pymixreg.families import Censored, Cured, ZeroInflated

NPREG, FORMULAS = load("npreg"), ["yn ~ x + I(x**2)", "yp ~ x"]
PBC = load("pbcseq").eval("years = day / 365.25")
SPEED = pd.read_csv(Path(__file__).parents[1] / "data" / "speed.csv")


def npreg(data=NPREG, formula=FORMULAS, **options):
    return pmr.Mixture(formula, data, **{"family": {"yp": "poisson"}} | options)


@pytest.fixture(scope="module")
def fit():
    return npreg().fit()


def by_response(params, data):
    """(response, component, row) log densities."""
    powers = data["x"].to_numpy() ** np.arange(3)[:, None]
    normal = stats.norm(params["yn_coef"].values @ powers, params["yn_sigma"].values[:, None])
    counts = stats.poisson(np.exp(params["yp_coef"].values @ powers[:2]))
    return np.array([normal.logpdf(data["yn"]), counts.logpmf(data["yp"])])


def test_npreg_is_that_of_a_direct_search(fit):
    assert fit.loglik == pytest.approx(-1044.75555, abs=1e-5) and fit.n_params == 13
    table = fit.summary().loc[["proportions[0]", "yn_coef[0, x]", "yp_coef[0, x]"]]
    assert_allclose(table["estimate"], [0.50652, 4.73261, -0.18096], atol=1e-4)
    assert_allclose(table["sd"], [0.0376, 0.474, 0.0209], rtol=3e-3)
    assert_allclose(fit.params["yn_sigma"], [3.398, 3.38473], atol=1e-4)
    assert fit.params["yp_coef"].dims == ("component", "yp_term")
    assert (fit.classify() + 1 != NPREG["true_class"]).sum() == 6


@pytest.mark.parametrize(
    ("k", "loglik", "n_params", "slope"),
    [
        (1, -4327.05206, 6, None),
        (2, -3263.62777, 13, (0.1041, 0.0108)),
        (3, -2943.42201, 20, (0.17453, 0.017)),
    ],
)
def test_pbcseq_is_that_of_a_direct_search(k, loglik, n_params, slope):
    found = pmr.Mixture(["log(bili) ~ years", "albumin ~ years"], PBC, k, group="id").fit()
    assert found.loglik == pytest.approx(loglik, abs=1e-5) and found.n_params == n_params
    assert slope is None or np.allclose(
        found.summary().loc["bili_coef[0, years]"][:2], slope, atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "shift", "loglik", "n_params"),
    [(None, 0, -296.10778, 9), ("~ pacc", 0, -247.89151, 11), ("~ pacc", 1, -248.97220, 11)],
)
def test_a_chain_of_two_responses_is_that_of_depmixs4(formula, shift, loglik, n_params):
    data = SPEED.assign(pacc=SPEED.groupby("series")["pacc"].shift(shift))
    chain = pmr.mixing.Markov(formula, sequence="series", initial="estimated")
    found = pmr.Mixture(
        ["rt ~ 1", "corr ~ 1"], data, family={"corr": "binomial"}, mixing=chain
    ).fit()
    assert found.loglik == pytest.approx(loglik, abs=1e-5) and found.n_params == n_params


def test_the_joint_model_of_a_marker_and_a_time_is_that_of_scipy():
    name, total = "two formulas, marker and time", 0.0
    own = {key: each.values for key, each in fit_of(name).params.items()}
    for _, rows in data_of(name).groupby("g"):
        X, first, each = np.c_[np.ones(len(rows)), rows["x"]], rows.iloc[0], []
        for j in (0, 1):
            cov = X @ own["y_random_cov"][j] @ X.T + own["y_sigma"][j] ** 2 * np.eye(len(X))
            marker = stats.multivariate_normal(X @ own["y_coef"][j] + rows["o"], cov)
            time = stats.weibull_min(
                own["b_shape"][j], scale=np.exp(X[0] @ own["b_coef"][j] + first["o"])
            )
            each.append(
                marker.logpdf(rows["y"]) + (time.logpdf if first["e"] else time.logsf)(first["b"])
            )
        total += special.logsumexp(each, b=own["proportions"])
    assert fit_of(name).loglik == pytest.approx(total, abs=1e-7)


def test_a_time_that_is_repeated_down_a_group_gets_a_warning():
    name = "two formulas, marker and time"
    data = data_of(name).assign(**data_of(name).groupby("g")[["b", "e"]].transform("first"))
    with doubts_allowed():
        assert "repeated_times" in model_of(name, data).fit().warnings


def test_simulated_rows_have_a_time_only_where_the_given_ones_do():
    name = "two formulas, marker and time"
    fit, data = fit_of(name), data_of(name)
    assert fit.simulate(data, random_seed=0)["b"].isna().equals(data["b"].isna())
    assert fit.simulate(data.drop(columns=["b", "e"]), random_seed=0)["b"].notna().all()


def test_a_missing_response_is_left_out_of_its_row_alone():
    data = NPREG.assign(
        yn=NPREG["yn"].mask(NPREG.index % 3 == 0), yp=NPREG["yp"].mask(NPREG.index % 4 == 0)
    )
    with pytest.warns(pmr.MixtureWarning, match="Left out 17 rows of 200 .* every response"):
        found = npreg(data).fit()
    each = np.nansum(by_response(found.params, data), axis=0)
    assert found.loglik == pytest.approx(
        special.logsumexp(each.T, 1, found.params["proportions"].values).sum()
    )
    assert found.response("yp").residuals().index.equals(data["yp"].dropna().index)


def test_a_missing_predictor_loses_only_its_own_response_and_says_so():
    data = NPREG.assign(z=NPREG["x"].mask(NPREG.index == 5))
    with pytest.warns(
        pmr.MixtureWarning, match="response 'yp' in 1 row with missing values in 'z': 5"
    ):
        found = npreg(data, [FORMULAS[0], "yp ~ z"]).fit()
    assert found.loglik == pytest.approx(
        npreg(NPREG.assign(yp=NPREG["yp"].mask(NPREG.index == 5))).fit().loglik
    )
    with pytest.warns(pmr.MixtureWarning, match="predicted as NaN.* in row 5"):
        assert found.predict().isna().sum().tolist() == [0, 1]


@pytest.mark.parametrize("position", [0, 1])
def test_new_rows_are_classified_from_the_responses_that_they_have(fit, position):
    joint = by_response(fit.params, NPREG)[position].T + np.log(fit.params["proportions"].values)
    new = NPREG[["x", ["yn", "yp"][position]]]
    assert_allclose(fit.responsibilities(new), special.softmax(joint, axis=1), atol=1e-10)
    with pytest.raises(ValueError, match="no column 'yn'"):
        fit.classify(NPREG[["x"]])


def test_one_component_is_each_regression_alone():
    both = npreg(k=1).fit()
    for name, formula, family in zip(["yn", "yp"], FORMULAS, ["normal", "poisson"], strict=True):
        alone, view = pmr.Mixture(formula, NPREG, 1, family=family).fit(), both.response(name)
        for ask in (
            lambda r: r.bands(simultaneous=True),
            lambda r: r.effects("x"),
            lambda r: r.residuals(),
        ):
            assert_allclose(ask(view), ask(alone), rtol=1e-5, atol=1e-6)


def test_a_view_takes_its_classes_and_its_errors_from_the_whole_model(fit):
    view, classes = fit.response("yp"), fit.classify().to_numpy()
    means = view.predict(by_component=True).to_numpy()[np.arange(200), classes]
    assert_allclose(view.residuals("response"), NPREG["yp"] - means)
    at_zero = view.bands({"x": [0]})[["lower", "upper"]]
    assert_allclose(
        np.log(at_zero),
        fit.summary().filter(regex="yp_coef.*Intercept", axis=0)[["lower", "upper"]],
    )
    assert_allclose(fit.predict()["yp"], view.predict())
    assert [panel.get_ylabel() for panel in fit.plot().child_axes] == ["yn", "yp"]
    with pytest.raises(AttributeError, match="One response has no 'loglik'"):
        _ = view.loglik


def test_arguments_take_the_names_of_the_results():
    options = {
        "shared": ["yn_sigma", "yp_x"],
        "fixed": {"yn_coef[0, Intercept]": 0},
        "formulas": {"yn_sigma": "~ x"},
    }
    found = npreg(**options).fit().params
    assert found["yn_coef"][0, 0] == 0 and found["yn_sigma_coef"].dims == (
        "component",
        "yn_sigma_term",
    )
    assert (
        not np.ptp(found["yn_sigma_coef"].values, axis=0).any()
        and np.ptp(found["yp_coef"].values[:, 1]) < 1e-12
    )
    assert np.ptp(found["yn_coef"].values[:, 1]) > 1
    with doubts_allowed():
        assert npreg(shared=["x"]).fit().n_params == 11
        assert npreg(k=3, shared={"x": [0, 1], "sigma": [1, 2]}).fit(n_starts=1).n_params == 17
    wide = npreg().describe_priors(
        {"yp_x": pm.Normal.dist(0, 7), "yn_sigma": pm.LogNormal.dist(1, 1)}
    )
    assert wide.loc["yp_coef[1, x]", "prior"] != wide.loc["yn_coef[1, x]", "prior"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": NPREG.assign(**{"a/b": 1}), "formula": ["`a/b` ~ x", "yp ~ x"]}, "Rename it"),
        ({"family": "mvnormal"}, "Correlated residuals"),
        ({"family": {"yp": "multinomial"}}, "needs a regression family"),
        ({"family": ["normal", "t"]}, "families by response"),
        ({"family": {"yq": "poisson"}}, "'yq', which is no response"),
        ({"family": "poisson"}, "'yn' must .* fails in row"),
        ({"offset": "x"}, "offset must be a mapping"),
        ({"trials": {"yp": 20}}, "response 'yp': trials is only"),
        ({"random": {"yn": "~ 1"}}, "response 'yn': random needs group"),
        ({"shared": ["yp_sigma"]}, "shared names 'yp_sigma'"),
        ({"formula": ["yn ~ x", "log(yn) ~ 1"]}, "Two formulas have the response 'yn'"),
        ({"data": NPREG.assign(yp=np.nan)}, "No row has the response 'yp'"),
        ({"data": NPREG.eval("mixing = yn"), "formula": ["mixing ~ x", "yp ~ x"]}, "two meanings"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        npreg(**options)


def test_a_list_of_plain_columns_keeps_its_meaning():
    data = NPREG.rename(columns={"yp": "a ~ b"})
    assert "location" in pmr.Mixture(["yn", "a ~ b"], data, family="mvnormal").fit().params


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dose.mg", "my response", "size of x"])
def test_any_name_of_a_response_can_be_sampled_and_saved(name, tmp_path):
    model = npreg(NPREG.rename(columns={"yn": name}), [f"`{name}` ~ x + I(x**2)", "yp ~ x"])
    with doubts_allowed():
        posterior = sample(model, 20, tune=30)
    posterior.save(tmp_path / "result.nc")
    again = pmr.load(tmp_path / "result.nc")
    assert_allclose(again.response(name).bands(), posterior.response(name).bands())


@pytest.mark.slow
def test_every_family_serves_beside_the_others():
    """The likelihood at k=1 is the sum of the responses' own, and k=2 finds the classes."""
    rng, n = np.random.default_rng(0), 400
    x, label = rng.normal(size=n), rng.random(n) < 0.3
    eta = 0.3 * x + 1.5 * label
    data = pd.DataFrame(
        {"x": x, "m": 5, "t": eta + rng.standard_t(4, n), "g": rng.gamma(5, np.exp(eta))}
    )
    data["s"], data["o"] = (
        rng.binomial(5, special.expit(eta)),
        np.digitize(eta + rng.logistic(size=n), [0, 1]),
    )
    data["z"] = rng.poisson(np.exp(1 + eta)) * (rng.random(n) > 0.2)
    data["low"] = np.floor(eta + rng.normal(size=n))
    data["high"] = data["low"] + 1
    families = {
        "t": "t",
        "g": "gamma",
        "s": "binomial",
        "o": "ordinal",
        "z": ZeroInflated("poisson"),
    }
    families["low"] = Censored("normal", until="high")
    data[[*families]] = data[[*families]].mask(rng.random((n, 6)) < 0.1)
    data["high"] = data["high"].where(data["low"].notna())
    formulas, alone = [f"{name} ~ x" for name in families], 0.0
    with doubts_allowed():
        for formula, (name, family) in zip(formulas, families.items(), strict=True):
            trials = "m" if name == "s" else None
            alone += pmr.Mixture(formula, data, 1, family=family, trials=trials).fit().loglik
        selection = pmr.select(
            pmr.Mixture(formulas, data, family=families, trials={"s": "m"}), [1, 2]
        )
    assert selection.table.loc[1, "loglik"] == pytest.approx(alone, abs=1e-5)
    assert (selection.best.classify() == label).mean() > 0.95
    drawn = selection.best.simulate(random_seed=0)
    assert drawn["g"].isna().equals(data["g"].isna())
    assert (selection.best.classify(drawn) == drawn["component"]).mean() > 0.95


@pytest.mark.slow
def test_a_cured_class_has_a_marker_but_no_mean_time():
    rng, n = np.random.default_rng(0), 500
    cured, ends = rng.random(n) < 0.3, rng.uniform(1, 6, n)
    times = np.where(cured, np.inf, rng.weibull(2, n))
    data = {"marker": rng.normal(3 * cured), "t": np.minimum(times, ends), "e": 1 * (times <= ends)}
    family = {"t": [Censored("weibull", event="e"), Cured()]}
    found = pmr.Mixture(["marker ~ 1", "t ~ 1"], data, family=family).fit()
    with pytest.warns(pmr.MixtureWarning, match="of the uncured alone"):
        means = found.predict().iloc[0]
    assert means["marker"] == pytest.approx(data["marker"].mean(), abs=1e-4)
    assert means["t"] == pytest.approx(special.gamma(1.5), abs=4 * 0.46 / np.sqrt(350))


@pytest.mark.slow
def test_cross_validation_and_the_test_prefer_two_components_and_dependence_shows():
    assert pmr.select(npreg(), [1, 2], "cv", random_seed=0).k == 2
    assert pmr.lr_test(npreg(), n_boot=19, random_seed=0, cores=1).pvalue == 0.05
    noise = np.random.default_rng(0).normal(size=200)
    tied = pmr.Mixture(
        [FORMULAS[0], "other ~ x + I(x**2)"], NPREG.assign(other=NPREG["yn"] + 4 * noise)
    )
    assert tied.fit().bivariate_residuals(39, random_seed=0, cores=1)["pvalue"].item() == 0.025
