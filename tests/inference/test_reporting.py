"""What a paper reports: classification, derived quantities, contrasts, means and effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import CASES, PARAMETRIC, data_of, fit_of, model_of
from helpers import doubts_allowed, line_log_joint, lines, sample
from scipy import special, stats

import pymixreg as pmr

COLUMNS = ["estimate", "sd", "lower", "upper"]


@pytest.fixture(scope="module")
def results():
    model = pmr.Mixture("y ~ x", lines(600, coef=((0, 1), (5, 0.5))))
    fit = model.fit()
    return fit, fit.bootstrap(400, random_seed=1, cores=1), sample(model, 400)


@pytest.fixture(scope="module")
def few_draws():
    return fit_of("normal").bootstrap(20, random_seed=1, cores=1), sample(model_of("normal"), 10)


def test_entropy_sabic_and_the_classification_table(tone, tone_fit):
    p = tone_fit.params
    joint = line_log_joint(tone["stretchratio"], tone["tuned"].values, *map(np.array, p.values()))
    shares, n = special.softmax(joint, axis=0), len(tone)
    assert tone_fit.entropy == pytest.approx(1 - special.entr(shares).sum() / (n * np.log(2)))
    assert tone_fit.sabic == pytest.approx(-2 * 145.4168 + 7 * np.log((n + 2) / 24), abs=1e-3)
    by_class = pd.DataFrame(shares.T).groupby(shares.argmax(axis=0))
    table = tone_fit.classification_table()
    np.testing.assert_allclose(table[[0, 1]], by_class.mean())
    assert table["size"].tolist() == by_class.size().tolist()
    assert pmr.Mixture("tuned ~ stretchratio", tone, k=1).fit().entropy == 1


def test_the_classification_table_counts_groups_and_weights():
    data = data_of("normal, groups")
    assert fit_of("normal, groups").classification_table()["size"].sum() == data["g"].nunique()
    few = lines(80).assign(w=np.resize([1, 3], 80))
    weighted = pmr.Mixture("y ~ x", few, freq_weights="w").fit()
    copied = pmr.Mixture("y ~ x", few.loc[few.index.repeat(few["w"])]).fit()
    np.testing.assert_allclose(weighted.classification_table(), copied.classification_table(), 1e-3)
    assert weighted.entropy == pytest.approx(copied.entropy, abs=1e-4)


def test_derive_is_the_delta_method_for_a_fit(results):
    fit = results[0]
    table, summary = (
        fit.derive(lambda p: np.exp(p["coef"])),
        fit.summary().filter(like="coef", axis=0),
    )
    assert list(table.index) == list(summary.index) and list(table) == COLUMNS
    np.testing.assert_allclose(table["sd"], np.exp(summary["estimate"]) * summary["sd"], 1e-6)
    # Where the two lines cross.
    names = ["coef[0, Intercept]", "coef[1, Intercept]", "coef[0, x]", "coef[1, x]"]
    a0, a1, b0, b1 = summary.loc[names, "estimate"]
    crossing = (a1 - a0) / (b0 - b1)
    slope = np.array([-1, 1, -crossing, crossing]) / (b0 - b1)
    found = fit.derive(
        lambda p: (p["coef"][1, 0] - p["coef"][0, 0]) / -(p["coef"][1, 1] - p["coef"][0, 1])
    )
    expected = crossing, np.sqrt(slope @ fit.covariance().loc[names, names] @ slope)
    np.testing.assert_allclose(found.iloc[0, :2], expected, 1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda p: p["sigma"].max(),
        lambda p: float(max(p["sigma"].values)),
        lambda p: {"widest": p["sigma"].max("component")},
    ],
)
def test_derive_applies_a_function_to_each_draw_on_its_own(function, few_draws):
    for result in few_draws:
        draws = result.params["sigma"].max("component").values.ravel()
        assert result.derive(function)["sd"].item() == pytest.approx(draws.std(ddof=1))
    assert few_draws[1].derive(function)["estimate"].item() == pytest.approx(draws.mean())


def test_derive_says_what_is_wrong_with_a_function(results):
    with pytest.raises(TypeError, match="must return numbers"):
        results[0].derive(lambda p: "coef")
    with pytest.raises(TypeError, match="must take params"):
        results[0].derive("coef")
    with pytest.warns(pmr.MixtureWarning, match="not always finite"), np.errstate(all="ignore"):
        results[0].derive(lambda p: np.log(-p["sigma"]))


def test_the_three_results_agree_in_a_large_sample(results):
    for ask in (lambda r: r.contrasts(), lambda r: r.means(), lambda r: r.effects("x")):
        theory, *others = (ask(result)[COLUMNS] for result in results)
        for table in others:
            # 400 draws give a deviation to 3.5%, and the end of an interval to 0.13 deviations.
            assert (table.sub(theory).div(theory["sd"], axis=0).abs() < 0.5).all(axis=None)
            np.testing.assert_allclose(table["sd"], theory["sd"], 0.15)


def test_contrasts_and_their_joint_test():
    data = lines(600, ((0, 1), (5, 1), (10, 1.3)), (1, 1, 1), (0.4, 0.35, 0.25))
    fit = pmr.Mixture("y ~ x", data, k=3).fit()
    names = [f"coef[{j}, x]" for j in range(3)]
    slopes, covariance = fit.summary().loc[names, "estimate"], fit.covariance().loc[names, names]
    pairs = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]])
    gaps, spread = pairs @ slopes, pairs @ covariance.values @ pairs.T
    table = fit.contrasts().loc["x"]
    assert list(table.index) == [(0, 1), (0, 2), (1, 2)]
    np.testing.assert_allclose(table[["estimate", "sd"]].T, [gaps, spread.diagonal() ** 0.5], 1e-6)
    statistic = gaps[:2] @ np.linalg.solve(spread[:2, :2], gaps[:2])
    np.testing.assert_allclose(table["joint_pvalue"], stats.chi2.sf(statistic, 2), 1e-6)


def test_a_contrast_that_would_make_components_identical_points_to_lr_test():
    with pytest.warns(pmr.MixtureWarning, match="'Intercept' would be identical.*lr_test"):
        table = fit_of("normal, shared").contrasts()
    assert table["joint_pvalue"].isna().all()
    assert table.loc["x", ["estimate", "sd"]].abs().max(axis=None) < 1e-9
    with pytest.raises(ValueError, match="at least two components"):
        model_of("normal", k=1).fit().contrasts()


@pytest.mark.parametrize(
    ("family", "peer", "response"),
    [("poisson", smf.poisson, "art"), ("binomial", smf.logit, "any")],
)
def test_effects_of_one_component_are_statsmodels(family, peer, response):
    data = pmr.datasets.load("biochemists")
    data["any"], formula = 1 * (data["art"] > 0), f"{response} ~ fem + kid5 + ment"
    fit = pmr.Mixture(formula, data, k=1, family=family).fit()
    theirs = peer(formula, data).fit(disp=0, tol=1e-12).get_margeff(dummy=True)
    ours = pd.concat([fit.effects(column) for column in ("fem", "kid5", "ment")])
    np.testing.assert_allclose(
        ours[["estimate", "sd"]].T, [theirs.margeff, theirs.margeff_se], 1e-4
    )


def test_effects_follow_transforms_and_interactions():
    data = lines().assign(x=lambda d: d["x"] + 2, f=np.resize(["a", "b", "c"], 300))
    formula = "y ~ np.log(x) + I(x**2) + x:f"
    fit, theirs = pmr.Mixture(formula, data, k=1).fit(), smf.ols(formula, data).fit()
    b, x = theirs.params, data["x"]
    slope = b["np.log(x)"] / x + 2 * b["I(x ** 2)"] * x + [b[f"x:f[{f}]"] for f in data["f"]]
    assert fit.effects("x")["estimate"].item() == pytest.approx(slope.mean(), rel=1e-4)
    means = {f: theirs.predict(data.assign(f=f)).mean() for f in "abc"}
    expected = {f"f[{f} - a]": means[f] - means["a"] for f in "bc"}
    assert fit.effects("f")["estimate"].to_dict() == pytest.approx(expected)
    at = data.head(5)
    assert fit.effects("x", at)["estimate"].item() == pytest.approx(slope[:5].mean(), rel=1e-4)
    spline = pmr.Mixture("y ~ bs(x, df=4)", data, k=1).fit().effects("x")
    assert spline["lower"].item() < 1 < spline["upper"].item()


def test_the_overall_effect_includes_the_path_through_the_proportions():
    fit, data = fit_of("normal, logistic"), data_of("normal, logistic")

    def by_hand(p):
        (a, b), coef = p["mixing_coef"].values[1], p["coef"].values
        second = special.expit(a + b * data["z"])
        gap = coef[1, 0] - coef[0, 0] + (coef[1, 1] - coef[0, 1]) * data["x"]
        slope = (1 - second) * coef[0, 1] + second * coef[1, 1]
        return [(b * second * (1 - second) * gap).mean(), slope.mean()]

    ours = pd.concat([fit.effects("z"), fit.effects("x")])
    np.testing.assert_allclose(ours, fit.derive(by_hand), 1e-5)
    own = fit.summary().loc[["coef[0, x]", "coef[1, x]"]]
    np.testing.assert_allclose(fit.effects("x", by_component=True), own, 1e-5)
    with pytest.raises(ValueError, match="only on the proportions"):
        fit.effects("z", by_component=True)


def test_effects_that_do_not_exist_are_refused():
    with pytest.raises(ValueError, match=r"'xx' is not a predictor.*'x'"):
        fit_of("normal").effects("xx")
    with pytest.raises(ValueError, match="moves in steps"):
        pmr.Mixture("y ~ I(x > 1)", lines(), k=1).fit().effects("x")


def test_means_count_the_weights():
    data = lines().assign(w=np.resize([1, 4], 300))
    found = pmr.Mixture("y ~ x", data, k=1, freq_weights="w").fit()
    expected = sm.stats.DescrStatsW(data["y"], data["w"]).mean
    for table in (found.means(), found.means(data)):
        assert table["estimate"].item() == pytest.approx(expected)


@pytest.mark.parametrize("name", PARAMETRIC)
def test_every_model_is_reported_in_line_with_its_summary_and_predictions(name):
    fit, data = fit_of(name), data_of(name)
    with doubts_allowed():
        summary, same = fit.summary(), fit.derive(lambda p: p)
        shown = same.index.intersection(summary.index[summary["sd"].notna()])
        assert len(shown) == summary["sd"].notna().sum()
        np.testing.assert_allclose(
            same.loc[shown].iloc[:, :2], summary.loc[shown].iloc[:, :2], 1e-4, 1e-9
        )
        if fit._problem.spec.components.traits.has_parameters.all():
            assert np.isfinite(fit.contrasts()["estimate"]).all()
        if fit._problem.by_response:
            fit = fit.response("b")
        if name == "choices":  # test_logits.py has their effects.
            return
        means = fit.means()
        assert (means["lower"] <= means["upper"]).all()
        if "ordinal" not in name:
            predicted = fit.predict(by_component=True).mean()
            np.testing.assert_allclose(means["estimate"], predicted, 1e-9, 1e-12)
        if CASES[name].formula == "y ~ x" and "ordinal" not in name:
            up, down = (fit.predict(data.assign(x=data["x"] + h)).mean() for h in (1e-4, -1e-4))
            np.testing.assert_allclose(fit.effects("x")["estimate"], (up - down) / 2e-4, 1e-4)


def test_a_fit_without_errors_still_gives_estimates():
    with pytest.warns(pmr.MixtureWarning, match="trimmed"):
        table = model_of("normal").fit(trim=0.05).contrasts()
    assert table["estimate"].notna().all() and table[["sd", "joint_pvalue"]].isna().all(axis=None)


def test_the_forest_plot_draws_the_intervals_of_the_summary(results):
    for result in results:
        ax, table = result.plot_coefficients(prob=0.8), result.summary(0.8)
        assert [label.get_text() for label in ax.get_yticklabels()] == ["Intercept", "x"]
        drawn = [line[:, 0] for each in ax.collections for line in each.get_segments()]
        np.testing.assert_allclose(drawn, table.filter(like="coef", axis=0)[["lower", "upper"]])
    assert len(results[0].plot_coefficients(terms=["x"]).get_yticks()) == 1
    with pytest.raises(ValueError, match="no term 'z'"):
        results[0].plot_coefficients(terms=["z"])
