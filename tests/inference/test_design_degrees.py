"""Survey tests and intervals on the design's degrees of freedom, and the test of fit with gaps."""

import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed, lines
from numpy.testing import assert_allclose
from scipy import stats

import pymixreg as pmr

ITEMS, NOISE = list("abcdef"), [f"x{j}" for j in range(6)]


def survey(seed=0, clusters=30):
    rng, n = np.random.default_rng(seed), 40 * clusters
    chances = np.array([[0.85] * 6, [0.15] * 6, [0.85] * 3 + [0.15] * 3])[rng.integers(0, 3, n)]
    frame = pd.DataFrame(rng.random((n, 6)) < chances, columns=ITEMS)
    frame[NOISE] = rng.normal(size=(n, 6))
    return frame.assign(psu=np.arange(n) // 40, w=rng.uniform(1, 3, n))


def classes(frame):
    design = {"cluster": "psu", "sampling_weights": "w"}
    return pmr.Mixture(ITEMS, frame, 3, family="categorical", **design).fit()


@pytest.mark.slow
def test_class_predictors_holds_its_level_with_thirty_clusters():
    formula = "~ " + " + ".join(NOISE)
    tests = [classes(data).class_predictors(formula, data) for data in map(survey, range(100))]
    assert (tests[0].df, tests[0].df_denominator) == (12, 18)
    assert sum(each.pvalue < 0.05 for each in tests) <= stats.binom(100, 0.05).isf(0.001)


def test_a_test_of_more_values_than_the_design_has_degrees_is_not_made():
    data = survey(clusters=8)
    with pytest.warns(pmr.MixtureWarning, match="7 degrees of freedom, too few to test 12 values"):
        second = classes(data).class_predictors("~ " + " + ".join(NOISE), data)
    assert np.isnan(second.pvalue) and "no test" in repr(second)


def test_intervals_and_tests_use_t_and_the_adjusted_f(tmp_path):
    data = lines(400).assign(psu=np.arange(400) // 20)
    fit, t = pmr.Mixture("y ~ x", data, cluster="psu").fit(), stats.t(19)
    row = fit.summary(tests=True).loc["coef[1, x]"]
    assert row["upper"] - row["estimate"] == pytest.approx(t.ppf(0.975) * row["sd"])
    assert row["pvalue"] == pytest.approx(2 * t.sf(row["z"]), rel=1e-6, abs=0)
    for table in (fit.contrasts(), fit.means(), fit.distal_outcome("label", data).table):
        assert_allclose(table["upper"] - table["estimate"], t.ppf(0.975) * table["sd"])
    intercepts = fit.summary().loc[["coef[0, Intercept]", "coef[1, Intercept]"], "upper"]
    assert_allclose(fit.bands({"x": [0]})["upper"], intercepts)
    test = fit.test({"coef[0, x]": 1, "coef[1, x]": 1})
    assert (test.df, test.df_denominator) == (2, 18)
    assert test.pvalue == pytest.approx(stats.f(2, 18).sf(test.statistic * 18 / (19 * 2)))
    fit.save(tmp_path / "fit.nc", data=False)
    assert_allclose(pmr.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_a_bootstrap_of_few_clusters_widens_its_intervals_as_t_does():
    data = lines(400, coef=((0, 1),), sigma=(1,), proportions=(1,)).assign(psu=np.arange(400) // 40)
    fit = pmr.Mixture("y ~ 1", data, 1, cluster="psu").fit()
    with doubts_allowed():
        wald = fit.summary().loc["coef[0, Intercept]"]
    bootstrap = fit.bootstrap(2000, random_seed=0, cores=1)
    row = bootstrap.summary().loc["coef[0, Intercept]"]
    # The distance between two such quantiles of 2,000 replicates has a relative error of 2.5%.
    assert row["upper"] - row["lower"] == pytest.approx(wald["upper"] - wald["lower"], rel=0.1)
    assert bootstrap.test({"coef[0, Intercept]": wald["upper"]}).pvalue == pytest.approx(0.05, 0.25)


def test_size_counts_rows_and_not_sampling_weights():
    data = lines().assign(w=lambda rows: 1 + 19 * rows["label"])
    fit = pmr.Mixture("y ~ x", data, sampling_weights="w").fit()
    assert fit.tabulate().loc["size"].astype(int).tolist() == np.bincount(fit.classify()).tolist()


def answers(seed, dependence, gaps, n=5000):
    """In a share `dependence` of the rows, b copies a. The gaps in c depend on a."""
    rng = np.random.default_rng(seed)
    chances = np.where(rng.random((n, 1)) < 0.4, 0.8, 0.2)
    items = pd.DataFrame(1.0 * (rng.random((n, 5)) < chances), columns=list("abcde"))
    items["b"] = items["b"].where(rng.random(n) >= dependence, items["a"])
    rates = np.outer(1 + 2 * items["a"], [0, gaps, gaps, gaps, gaps])
    return items.mask(rng.random(items.shape) < rates)


def fit_of(items):
    return pmr.Mixture(list(items), items, family="categorical").fit()


def test_a_few_gaps_do_not_hide_a_wrong_model():
    items = answers(0, dependence=0.2, gaps=0.005)
    complete, whole = (fit_of(rows).goodness_of_fit() for rows in (items.dropna(), items))
    assert whole.df == complete.df == 20 and whole.pvalue < 1e-6
    assert whole.g2 == pytest.approx(complete.g2, rel=0.1)


@pytest.mark.slow
def test_the_test_of_fit_holds_its_level_with_gaps_that_depend_on_other_answers():
    pvalues = [fit_of(answers(seed, 0, 0.05)).goodness_of_fit().pvalue for seed in range(100)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


def test_a_sparse_table_gets_replicates_by_default():
    fit = fit_of(answers(0, 0, 0.02, n=120))
    test = fit.goodness_of_fit()
    assert len(test.replicates) == 199 and test.pvalue == fit.goodness_of_fit().pvalue
