"""Intervals that invert the likelihood ratio."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import fit_of, model_of
from helpers import doubts_allowed, lines, maximum, two_lines_by_row, vector
from scipy import optimize, stats

import pymixreg as pmr

ENDS = ["lower", "upper"]


def limit(n, p, prob=0.95):
    return n * np.log1p(stats.f.ppf(prob, 1, n - p + 1) / (n - p + 1))


def limit_of(fit, name):
    limits = fit._profile.calibration(fit._shown_numbers).threshold(0.95)
    return limits[fit._problem.names.get_loc(name)]


def test_the_threshold_of_a_line_counts_its_own_rows_and_only_what_they_tell():
    data = lines(60, coef=((0, 1), (30, 1)), proportions=(0.85, 0.15))
    fit, counts = pmr.Mixture("y ~ x", data).fit(), data["label"].value_counts()
    for j in (0, 1):
        assert limit_of(fit, f"coef[{j}, x]") == pytest.approx(limit(counts[j], 3.5), 1e-3)
    assert limit_of(fit, "proportions[0]") == pytest.approx(limit(60, 7))
    shared = pmr.Mixture("y ~ x", data, shared=["sigma"]).fit()
    assert limit_of(shared, "coef[1, x]") == pytest.approx(limit(60, 6))
    near = pmr.Mixture("y ~ x", lines(100)).fit()
    members = 100 * float(near.params["proportions"][1])
    assert limit(0.9 * members, 3.5) < limit_of(near, "coef[1, x]") < limit(0.4 * members, 3.5)


def test_one_normal_regression_gets_the_exact_intervals_tests_and_bands():
    data, new = lines(20), pd.DataFrame({"x": [-1.0, 0.5, 6.0]})
    fit, ols = pmr.Mixture("y ~ x", data, k=1).fit(), smf.ols("y ~ x", data).fit()
    table = fit.summary(0.9, tests=True).filter(like="coef", axis=0)
    np.testing.assert_allclose(table[ENDS], ols.conf_int(0.1), atol=2e-3)
    np.testing.assert_allclose(table[["z", "pvalue"]].T, [ols.tvalues, ols.pvalues], 2e-3)
    line = ols.get_prediction(new)
    np.testing.assert_allclose(fit.bands(new)[ENDS], line.conf_int(), atol=2e-3)
    margin = np.sqrt(2 * stats.f.ppf(0.95, 2, 18)) * line.se_mean
    whole = fit.bands(new, simultaneous=True)
    np.testing.assert_allclose(whole["upper"], line.predicted_mean + margin, atol=2e-3)
    np.testing.assert_allclose(fit.effects("x")[ENDS].iloc[0], ols.conf_int().loc["x"], atol=2e-3)
    at_mean = ols.get_prediction({"x": [data["x"].mean()]}).conf_int()
    np.testing.assert_allclose(fit.means()[ENDS], at_mean, atol=2e-3)


def test_a_family_without_a_width_gets_chi_squared():
    counts = np.array([0, 1, 0, 2, 1, 0, 0, 3, 1, 0])
    table = (
        pmr.Mixture("y ~ 1", {"y": counts}, k=1, family="poisson").fit().summary(interval="profile")
    )

    def excess(log_mean):
        heights = [stats.poisson.logpmf(counts, mean).sum() for mean in (0.8, np.exp(log_mean))]
        return 2 * (heights[0] - heights[1]) - stats.chi2.ppf(0.95, 1)

    expected = optimize.brentq(excess, -5, np.log(0.8)), optimize.brentq(excess, np.log(0.8), 5)
    np.testing.assert_allclose(table.loc["coef[0, Intercept]", ENDS], expected, atol=1e-3)


def test_each_end_is_where_a_direct_maximisation_reaches_the_threshold():
    data = lines(80, coef=((0, 1), (5, 1)))
    fit = pmr.Mixture("y ~ x", data).fit()
    table, best = fit.summary(interval="profile"), vector(fit.params)
    arrays = {name: data[name].to_numpy() for name in "xy"}
    assert table[["estimate", "sd"]].equals(fit.summary()[["estimate", "sd"]])
    for i, name in [(0, "proportions[0]"), (3, "coef[1, Intercept]"), (6, "sigma[1]")]:
        for end in table.loc[name, ENDS]:

            def loglik(rest, i=i, end=end):
                with np.errstate(all="ignore"):
                    total = two_lines_by_row(arrays, np.insert(rest, i, end)).sum()
                return np.nan_to_num(total, nan=-1e9)

            height = maximum(loglik, np.delete(best, i))[0]
            assert 2 * (fit.loglik - height) == pytest.approx(limit_of(fit, name), abs=0.02)


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("normal, shared", "coef[1, Intercept]"),
        ("normal, logistic", "mixing_coef[1, z]"),
        ("normal, fixed", "sigma[0]"),
        ("negative binomial", "shape[0]"),
        ("list, poisson and point mass", "proportions[1]"),
        ("categorical", "probs[0, i0, 1]"),
    ],
)
def test_other_models_agree_with_a_fit_that_fixes_the_parameter(name, parameter):
    fit = fit_of(name)
    table, model = fit.summary(interval="profile"), model_of(name)
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
    discrete = fit._problem.spec.components.traits.discrete
    expected = stats.chi2.ppf(0.95, 1) if discrete else limit_of(fit, parameter)
    for end in table.loc[parameter, ENDS]:
        fixed = {**model._problem.named_restrictions.fixed, parameter: end}
        with doubts_allowed():
            held = model_of(name, fixed=fixed).fit(start=fit.classify())
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(expected, abs=0.02)


def test_the_interval_covers_another_optimum_within_the_threshold(tone_fit):
    # mixtools' second optimum of tone lies 8.44 below the best in deviance.
    second = {"coef[0, Intercept]": 1.91638, "coef[0, stretchratio]": 0.04255, "sigma[1]": 0.132834}
    for prob, covered in [(0.95, False), (0.999, True)]:
        assert (limit(150, 7, prob) > 8.44) == covered
        table = tone_fit.summary(prob, interval="profile")
        for name, value in second.items():
            assert (table.loc[name, "lower"] < value < table.loc[name, "upper"]) == covered


def test_an_end_that_does_not_exist_is_the_bound_of_the_range():
    counts = {"y": np.random.default_rng(0).negative_binomial(8, 8 / 11, 40)}
    with doubts_allowed():
        fit = pmr.Mixture("y ~ 1", counts, k=1, family="negative_binomial").fit()
        lower, upper = fit.summary(interval="profile").loc["shape[0]", ENDS]
    poisson = stats.poisson.logpmf(counts["y"], counts["y"].mean()).sum()
    assert 2 * (fit.loglik - poisson) < 3.84 and upper == np.inf and lower > 0


def test_the_default_follows_the_rows_of_the_smallest_component_and_is_named():
    small, large = pmr.Mixture("y ~ x", lines(50)).fit(), fit_of("normal")
    assert "from the profile likelihood" in repr(small) and "profile" in small.plot().get_title()
    assert small.summary().equals(small.summary(interval="profile"))
    assert small.summary(kind="observed").equals(small.summary(interval="wald"))
    assert "Wald's" in repr(large) and "profile" not in repr(large) + large.plot().get_title()
    assert large.summary().equals(large.summary(interval="wald"))


@pytest.mark.parametrize("seed", range(4))
def test_an_interval_at_one_less_the_pvalue_ends_at_zero(seed):
    fit = pmr.Mixture("y ~ x", lines(40, coef=((0, 0.3), (7, 0.6)), seed=seed)).fit()
    table = fit.summary(tests=True).filter(like="x]", axis=0)
    for name, row in table.query("pvalue > 1e-3").iterrows():
        ends = fit.summary(1 - row["pvalue"]).loc[name, ENDS]
        assert ends.abs().min() < 0.02 * row["sd"]
    pvalue, error = fit.contrasts().loc["x"].iloc[0][["joint_pvalue", "sd"]]
    assert fit.contrasts(1 - pvalue).loc["x"].iloc[0][ENDS].abs().min() < 0.02 * error


def test_a_derived_number_has_the_interval_of_the_parameter_that_it_transforms():
    fit = pmr.Mixture("y ~ x", lines(40, coef=((0, 1), (7, 1)))).fit()
    derived = fit.derive(lambda p: {"a": np.exp(p["coef"][0, 1]), "b": p["sigma"][1] ** 2})
    ends = fit.summary().loc[["coef[0, x]", "sigma[1]"], ENDS].to_numpy()
    np.testing.assert_allclose(derived[ENDS], [np.exp(ends[0]), ends[1] ** 2], 2e-3)


def test_a_whole_band_is_near_the_intervals_of_its_single_points():
    fit = pmr.Mixture("y ~ x", lines(30, coef=((0, 1), (6, 1)))).fit()
    whole = fit.bands().query("component == 0").iloc[::9]
    single = fit.bands(whole[["x"]]).query("component == 0")
    lengths = (single["upper"] - single["lower"]).to_numpy()[:, None]
    assert (np.abs(whole[ENDS].to_numpy() - single[ENDS].to_numpy()) < 0.01 * lengths).all()


def test_a_fit_without_its_rows_keeps_its_table_and_says_what_it_has_lost(tmp_path):
    fit = pmr.Mixture("y ~ x", lines(50)).fit()
    fit.save(tmp_path / "fit.nc", data=False)
    loaded = pmr.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(tests=True), fit.summary(tests=True))
    assert "from the profile likelihood" in repr(loaded)
    with pytest.warns(pmr.MixtureWarning, match="short_intervals"):
        loaded.bands({"x": [0]})


@pytest.mark.slow
def test_default_intervals_and_bands_cover_on_thirty_rows():
    covered, truth, ends = [], np.array([[0, 1], [7, 1.5]]), np.array([-1.0, 3.0])
    for seed in range(300):
        with doubts_allowed():
            fit = pmr.Mixture("y ~ x", lines(30, truth, (1, 1), (0.5, 0.5), seed)).fit()
            fit = fit.reorder(np.argsort(fit.params["coef"].values.sum(axis=1)))
            table = pd.concat([fit.summary().filter(like="coef", axis=0), fit.bands({"x": ends})])
        values = np.r_[truth.ravel(), (truth[:, :1] + truth[:, 1:] * ends).ravel()]
        covered.append(((table["lower"] < values) & (values < table["upper"])).to_numpy())
    by_sample = np.reshape(covered, (300, 2, 4)).mean(axis=2)
    assert (abs(by_sample.mean(axis=0) - 0.95) < 3 * stats.sem(by_sample)).all()


def test_refusals():
    with pytest.raises(ValueError, match="method='em'"):
        model_of("normal").fit("cem").summary(interval="profile")
    with pytest.raises(ValueError, match="trimmed"):
        model_of("normal").fit(trim=0.1).summary(interval="profile")
    with pytest.raises(ValueError, match="no sandwich"):
        fit_of("normal").summary(interval="profile", kind="sandwich")
    with pytest.raises(ValueError, match="interval"):
        fit_of("normal").summary(interval="profiled")
