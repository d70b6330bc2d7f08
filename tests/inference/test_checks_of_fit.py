"""G², X² and bivariate residuals, against poLCA 1.6 and against whole tables written out."""

import itertools

import numpy as np
import pandas as pd
import pytest
from cases import fit_of
from helpers import doubts_allowed, maximum, published
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr

RUN = {"random_seed": 0, "cores": 1, "progressbar": False}


def classes(data, k, **options):
    items = [name for name in data if name not in ("PARTY", "n", "z")]
    with doubts_allowed():
        return pmr.Mixture(items, data, k, family="categorical", **options).fit()


@pytest.mark.parametrize(
    ("name", "k", "g2", "pearson", "df", "pair", "residual"),
    [
        ("values", 1, 81.0842, 104.1071, 11, "CD", 23.7796),
        ("values", 2, 2.7199, 2.7198, 6, "AB", 1.1722),
        ("values", 3, 0.3869, 0.4225, 1, "CD", 0.0448),
        ("carcinoma", 1, 476.7814, 1975.3867, 120, "EG", 77.8058),
        ("carcinoma", 2, 62.3654, 92.6481, 112, "BE", 8.8694),
        ("carcinoma", 3, 15.2617, 20.5034, 104, "DF", 4.4489),
        ("carcinoma", 4, 6.4235, 10.0841, 96, "DE", 1.5724),
    ],
)
def test_the_published_statistics(name, k, g2, pearson, df, pair, residual):
    fit = classes(published(name), k)
    with doubts_allowed():
        found = fit.goodness_of_fit(0)
    assert_allclose([found.g2, found.pearson, found.df], [g2, pearson, df], atol=2e-3)
    assert found.pvalue == pytest.approx(stats.chi2.sf(g2, df), abs=1e-3)
    assert ("sparse_table" in found.warnings) == (name == "carcinoma")
    residuals = fit.bivariate_residuals()
    assert residuals["statistic"].idxmax() == tuple(pair)
    assert_allclose(residuals.loc[tuple(pair)], [residual, 1, np.nan], atol=2e-3)


def test_pairs_with_gaps_use_the_rows_that_answer_both():
    fit = classes(pmr.datasets.load("election"), 3)
    largest = fit.bivariate_residuals().nlargest(2, "statistic")
    assert largest.index.tolist() == [("KNOWB", "INTELB"), ("KNOWG", "INTELG")]
    assert_allclose(largest[["statistic", "df"]], [[601.72, 9], [498.31, 9]], atol=0.02)
    with pytest.warns(pmr.MixtureWarning, match="sparse"):
        assert len(fit.goodness_of_fit(0).table) < 1785


def test_gaps_and_predictors_give_the_statistics_of_whole_tables():
    rng, data = np.random.default_rng(0), published("values").astype(float)
    data = data.assign(A=data["A"].mask(rng.random(216) < 0.3), z=rng.normal(data["B"]))
    fit = classes(data, 2, mixing="~ z")
    probs, shares, g2, pearson = fit.params["probs"], fit.proportions(), 0.0, 0.0
    for gap, rows in data.groupby(data["A"].isna()):
        items = list("ABCD")[gap:]
        for answers in itertools.product([1, 2], repeat=len(items)):
            each = [probs.sel(item=i, level=str(a)) for i, a in zip(items, answers, strict=True)]
            expected = shares.loc[rows.index].sum() @ np.prod(each, axis=0)
            observed = (rows[items] == answers).all(axis=1).sum()
            g2 += 2 * special.xlogy(observed, observed / expected)
            pearson += (observed - expected) ** 2 / expected
    found = fit.goodness_of_fit(0)
    assert_allclose([found.g2, found.pearson], [g2, pearson])
    assert np.isnan(found.df) and np.isnan(found.pvalue) and found.table["observed"].sum() == 216
    assert classes(data, 2).goodness_of_fit().df == 15 - 9


def test_weights_count_as_rows_and_the_bootstrap_agrees_with_chi2_on_a_full_table():
    data = published("values").value_counts().rename("n").reset_index()
    fit = classes(data.assign(n=3 * data["n"]), 2, freq_weights="n")
    found = fit.goodness_of_fit(400, **RUN)
    assert found.g2 == pytest.approx(3 * 2.7199, abs=1e-3)
    assert found.table.loc[(2, 2, 2, 2), "observed"] == 3 * 42
    assert stats.kstest(found.replicates, stats.chi2(6).cdf).pvalue > 0.001
    assert found.pvalue == pytest.approx(stats.chi2.sf(found.g2, 6), abs=4 * 0.5 / 20)


def test_the_bootstrap_rejects_what_chi2_passes_on_a_sparse_table():
    two, three = (classes(published("carcinoma"), k) for k in (2, 3))
    assert two.goodness_of_fit(99, **RUN).pvalue <= 0.02
    assert three.goodness_of_fit(99, **RUN).pvalue > 0.1
    assert two.bivariate_residuals(99, **RUN).loc[("B", "E"), "pvalue"] <= 0.02


def test_with_one_class_the_score_tests_are_the_classical_ones():
    people = pmr.datasets.load("visits").head(500)
    family = {"school": "normal", "chronic": "normal", "health": "categorical"}
    found = pmr.Mixture(list(family), people, 1, family=family).fit().bivariate_residuals()
    explained = (
        people.groupby("health")["chronic"].transform("mean").var() / people["chronic"].var()
    )
    expected = 500 * people["school"].corr(people["chronic"]) ** 2
    assert found.loc[("school", "chronic"), "statistic"] == pytest.approx(expected, rel=0.002)
    # The shape of the variance of a score with two entries is found by simulation.
    assert_allclose(found.loc[("chronic", "health")][:2], [500 * explained, 2], rtol=0.1)


@pytest.mark.slow
def test_in_overlapping_classes_the_score_test_is_near_the_likelihood_ratio():
    rng = np.random.default_rng(0)
    cov = np.eye(3) + 0.08 * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    y = rng.multivariate_normal([0, 0, 0], cov, 6000) + 1.6 * (rng.random((6000, 1)) < 0.4)
    family = pmr.families.MultivariateNormal("diagonal")
    fit = pmr.Mixture(list("abc"), pd.DataFrame(y, columns=list("abc")), family=family).fit()

    def loglik(v):
        correlation, each = np.eye(3) + np.tanh(v[13]) * (cov == 0.08), []
        for mean, sd in zip(v[1:7].reshape(2, 3), np.exp(v[7:13]).reshape(2, 3), strict=True):
            each.append(stats.multivariate_normal.logpdf(y, mean, correlation * np.outer(sd, sd)))
        return special.logsumexp(each + special.log_softmax([0, v[0]])[:, None], axis=0).sum()

    start = np.r_[-0.4, fit.params["location"].values.ravel(), np.zeros(7)]
    ratio = 2 * (maximum(loglik, start)[0] - fit.loglik)
    # The two differ by a term of the order of the correlation, relative to their size.
    assert ratio > 5
    assert fit.bivariate_residuals().loc[("a", "b"), "statistic"] == pytest.approx(ratio, rel=0.15)


def test_independent_measures_and_items_are_not_flagged():
    found = fit_of("mixed items, gaps").bivariate_residuals(99, **RUN)
    assert found["df"].tolist() == [1, 2, 2]
    assert_allclose(found["pvalue"], stats.chi2.sf(found["statistic"], found["df"]), atol=0.2)


@pytest.mark.parametrize(
    ("name", "method"),
    [("normal", "goodness_of_fit"), ("mvnormal", "bivariate_residuals")],
)
def test_other_models_are_refused_with_the_reason(name, method):
    with pytest.raises(ValueError, match=f"{method}.. is for"):
        getattr(fit_of(name), method)()


def test_measures_beside_items_have_no_table_of_patterns():
    rng = np.random.default_rng(0)
    data = {"size": rng.normal(size=60), "answer": rng.integers(2, size=60)}
    fit = pmr.Mixture(list(data), data, 1, family={"size": "normal", "answer": "categorical"}).fit()
    with pytest.raises(ValueError, match="is for categorical items"):
        fit.goodness_of_fit()
