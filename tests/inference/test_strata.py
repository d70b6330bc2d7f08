"""Stratified designs, against R's survey package."""

import numpy as np
import pytest
from helpers import doubts_allowed
from numpy.testing import assert_allclose
from scipy import stats

import pymixreg as pmr
from pymixreg._analysis.cross_validation import fold_weights

NHANES, SCHOOLS = pmr.datasets.load("nhanes"), pmr.datasets.load("apistrat")
DESIGN = {"strata": "stratum", "cluster": "psu", "sampling_weights": "weight"}
IS_GONE = (NHANES["stratum"] == 83) & (NHANES["psu"] == 2)


def cholesterol(data=NHANES, **design):
    formula = "high_chol ~ age_group + female"
    return pmr.Mixture(formula, data, 1, family="binomial", **(design or DESIGN)).fit()


def schools(formula, k=1, **options):
    return pmr.Mixture(formula, SCHOOLS, k, strata="stratum", sampling_weights="weight", **options)


def test_nhanes_is_that_of_svyglm():
    fit = cholesterol()
    table = fit.summary()[1:]
    assert fit.loglik == pytest.approx(-2546.3202, abs=1e-4)
    assert_allclose(table["estimate"], [-4.845906, 2.280075, 3.212033, 3.035699, 0.205616], 1e-5)
    assert_allclose(table["sd"], [0.286157, 0.330000, 0.357570, 0.350094, 0.086324], 2e-5)
    assert_allclose(table["upper"] - table["estimate"], stats.t(16).ppf(0.975) * table["sd"])
    assert fit.test({"coef[0, female]": 0}).df_denominator == 16


def test_weights_alone_make_each_row_a_cluster():
    errors = cholesterol(sampling_weights="weight").summary()["sd"][1:]
    assert_allclose(errors, [0.338410, 0.348336, 0.343172, 0.344147, 0.096843], 2e-5)


@pytest.mark.parametrize(
    ("data", "df"),
    [
        (NHANES[~IS_GONE], 15),
        (NHANES.assign(weight=NHANES["weight"].mask(IS_GONE, 0)), 16),
        (NHANES.assign(high_chol=NHANES["high_chol"].mask(IS_GONE)), 16),
    ],
    ids=["lone", "no weight", "missing"],
)
def test_a_lone_or_an_empty_cluster_follows_the_adjust_rule(data, df, tmp_path):
    with doubts_allowed():
        fit = cholesterol(data)
    fit.save(tmp_path / "fit.nc")
    for result in (fit, pmr.load(tmp_path / "fit.nc")):
        assert_allclose(result.summary()["sd"].iloc[[1, -1]], [0.286822, 0.089265], 2e-5)
        assert result.test({"coef[0, female]": 0}).df_denominator == df


@pytest.mark.parametrize(
    ("model", "loglik", "estimates", "errors"),
    [
        (
            {"formula": "api00 ~ ell + meals"},
            -1138.5091,
            [823.8579, -0.505726, -3.110629],
            [8.89467, 0.393590, 0.279967],
        ),
        (
            {"formula": "met_target ~ ell + meals", "family": "binomial"},
            -91.69164,
            [1.560408, -0.006831, 0.003525],
            [0.321440, 0.013361, 0.008821],
        ),
        (
            {"formula": "api00 ~ meals", "k": 2},
            -1134.26069,
            [0.41846, 867.1018, -3.899353, 761.4373, -2.559241, 50.55135, 83.84485],
            [0.22904, 20.253, 0.33179, 37.805, 0.53841, 10.546, 8.0286],
        ),
    ],
)
def test_schools_are_those_of_the_references(model, loglik, estimates, errors):
    with doubts_allowed():
        fit = schools(**model).fit()
    table = fit.summary()[1 : 1 + len(errors)]
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert_allclose(table["estimate"], estimates, 2e-4)
    assert_allclose(table["sd"], errors, 2e-4)
    assert "t on 197 degrees" in repr(fit)


@pytest.mark.parametrize("data", [NHANES, NHANES[~IS_GONE]], ids=["whole", "lone"])
def test_the_bootstrap_has_the_variance_of_the_design(data):
    fit = cholesterol(data)
    spread = fit.bootstrap(400, random_seed=0, cores=1).summary()["sd"]
    # The log of a deviation from 400 replicates has a standard error of 0.035.
    assert abs(np.log(spread.iloc[-1] / fit.summary()["sd"].iloc[-1])) < 4 * 0.035


def test_each_fold_takes_its_share_of_each_stratum():
    rows = schools("api00 ~ meals")._problem.table.rows
    held = fold_weights(rows, 10, np.random.default_rng(0)) > 0
    assert [np.bincount(rows.strata[fold]).tolist() for fold in held] == [[10, 5, 5]] * 10


def test_a_design_without_degrees_of_freedom_is_refused():
    with pytest.raises(ValueError, match="Every stratum has only one cluster"):
        cholesterol(strata="stratum", cluster="stratum")


def test_checks_describe_the_weighted_table_and_test_nothing():
    level = pmr.datasets.load("water").iloc[:, 2:6].abs() <= 5
    items, counts = list(level), 1 + level.index.to_numpy() % 3
    survey = pmr.Mixture(items, level, family="categorical", sampling_weights=counts).fit()
    copies = pmr.Mixture(items, level, family="categorical", freq_weights=counts).fit()
    assert survey.goodness_of_fit().g2 == pytest.approx(copies.goodness_of_fit().g2 / 2, rel=1e-3)
    residuals = survey.bivariate_residuals()
    assert_allclose(
        residuals["statistic"], copies.bivariate_residuals()["statistic"] / 2, atol=1e-3
    )
    assert np.isnan([survey.goodness_of_fit().pvalue, *residuals["pvalue"]]).all()
    with pytest.raises(ValueError, match="not valid with sampling_weights"):
        survey.goodness_of_fit(99)
