"""Intervals that invert the likelihood ratio."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import fit_of, model_of
from helpers import doubts_allowed, lines, maximum, two_lines_by_row, vector
from scipy import optimize, stats

import pymixreg as pmr

ENDS = ["lower", "upper"]


def limit(n, p, prob=0.95):
    return n * np.log1p(stats.f.ppf(prob, 1, n - p) / (n - p))


def test_one_normal_regression_gets_the_exact_threshold():
    data = lines(20)
    table = pmr.Mixture("y ~ x", data, k=1).fit().summary(0.9, interval="profile")
    ols = smf.ols("y ~ x", data).fit()
    # With sigma maximised out, the deviance of a coefficient is n log(1 + t² / (n - 2)).
    t = np.sqrt(18 * np.expm1(limit(20, 3, 0.9) / 20))
    expected = np.transpose([ols.params - t * ols.bse, ols.params + t * ols.bse])
    np.testing.assert_allclose(table.filter(like="coef", axis=0)[ENDS], expected, atol=2e-3)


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
            assert 2 * (fit.loglik - height) == pytest.approx(limit(80, 7), abs=0.02)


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
    expected = stats.chi2.ppf(0.95, 1) if discrete else limit(480, fit.n_params)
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


def test_a_small_component_is_pointed_out_when_the_fit_is_printed():
    assert "interval='profile'" in repr(pmr.Mixture("y ~ x", lines(50)).fit())
    assert "profile" not in repr(fit_of("normal"))


def test_refusals():
    with pytest.raises(ValueError, match="method='em'"):
        model_of("normal").fit("cem").summary(interval="profile")
    with pytest.raises(ValueError, match="trimmed"):
        model_of("normal").fit(trim=0.1).summary(interval="profile")
    with pytest.raises(ValueError, match="no sandwich"):
        fit_of("normal").summary(interval="profile", kind="sandwich")
    with pytest.raises(ValueError, match="interval"):
        fit_of("normal").summary(interval="profiled")
