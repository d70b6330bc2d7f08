"""Adjusted outcomes, ratios, classes by subject, and intervals for new responses."""

import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed, lines
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr

ITEMS = [f"i{j}" for j in range(6)]


def confounded(n, sure=0.8):
    """Age acts on the class and on y, and the classes differ by 0.5 at any one age."""
    rng = np.random.default_rng(0)
    age = rng.normal(size=n)
    label = 1 * (rng.random(n) < special.expit(age))
    chances = np.where(label, 1 - sure, sure)[:, None]
    answers = pd.DataFrame(1 * (rng.random((n, 6)) < chances), columns=ITEMS)
    return answers.assign(age=age, y=rng.normal(age + label / 2), label=label)


def classes(data, **options):
    fit = pmr.Mixture(ITEMS, data, family="categorical", **options).fit()
    return fit if (fit.classify() == data["label"]).mean() > 0.5 else fit.reorder([1, 0])


@pytest.mark.parametrize("mixing", [None, "~ age"])
def test_an_adjusted_contrast_is_free_of_the_confounder(mixing):
    data = confounded(20_000, 0.7)
    fit = classes(data, mixing=mixing)
    adjusted = fit.distal_outcome("y ~ age", data)
    row = adjusted.contrasts().iloc[0]
    assert row["estimate"] == pytest.approx(-0.5, abs=4 * row["sd"]) and row["sd"] < 0.04
    assert row["pvalue"] == pytest.approx(adjusted.pvalue, rel=1e-6)
    assert fit.distal_outcome("y", data).contrasts()["estimate"].item() < -1
    assert list(adjusted.table.index) == ["mean[0]", "mean[1]", "slope[age]"]


def test_with_known_classes_the_adjustment_is_an_analysis_of_covariance():
    data = confounded(500).assign(u=lambda d: np.sin(d.index) + 100 * d["label"])
    fit = pmr.Mixture("u ~ 1", data).fit()
    X = np.c_[np.eye(2)[fit.classify()], data["age"] - data["age"].mean()]
    weights = np.linalg.pinv(X)
    coef = weights @ data["y"]
    robust = np.linalg.norm(weights * (data["y"] - X @ coef).to_numpy(), axis=1)
    table = fit.distal_outcome("y ~ age", data).table
    assert_allclose(table[["estimate", "sd"]].T, [coef, robust], 1e-5)


def test_odds_ratios_are_the_exponentials_of_the_logit():
    data = confounded(500)
    second = classes(data).class_predictors("~ age", data)
    estimate, _, lower, upper = np.exp(second.table.loc["mixing_coef[1, age]"])
    row = second.tabulate(2, exponentiate=True).loc["age"]
    assert row.tolist() == ["reference", f"{estimate:.2f} [{lower:.2f}, {upper:.2f}]"]
    assert_allclose(second.contrasts()["estimate"], -second.table["estimate"])


def test_only_logs_and_logits_are_exponentiated():
    fit = pmr.Mixture("y ~ x", lines(), mixing="~ x").fit()
    table, summary = fit.tabulate(exponentiate=True), fit.summary()
    ratio = np.exp(summary.loc["mixing_coef[1, x]", "estimate"])
    assert table.loc["exp(mixing_coef[x])", 1].startswith(f"{ratio:.3f} [")
    assert table.loc["x", 1].startswith(f"{summary.loc['coef[1, x]', 'estimate']:.3f} [")
    assert "mixing_coef[0" not in repr(fit) and "mixing_coef[1" in repr(fit)
    with pytest.raises(ValueError, match="this model has none"):
        pmr.Mixture("y ~ x", lines()).fit().tabulate(exponentiate=True)


def test_classes_by_group_count_each_subject_once():
    chicks = pmr.datasets.load("chicks").sample(frac=1, random_state=0)
    fit = pmr.Mixture("weight ~ day", chicks, group="chick").fit()
    by_row = fit.responsibilities().groupby(chicks["chick"]).first()
    assert_allclose(fit.responsibilities(by_group=True).sort_index(), by_row)
    counts = fit.classify(by_group=True).value_counts().sort_index()
    assert counts.tolist() == fit.classification_table()["size"].tolist()
    assert fit.classify(chicks.query("chick == 7"), by_group=True).index.tolist() == [7]


def test_a_predictive_interval_of_one_line_is_students():
    data = lines(100, proportions=(1, 0))
    X, at = np.c_[np.ones(100), data["x"]], np.array([[1, 0], [1, 12]])
    coef, squares = np.linalg.lstsq(X, data["y"], rcond=None)[:2]
    sd = np.sqrt(squares / 98 * (1 + (at @ np.linalg.inv(X.T @ X) * at).sum(axis=1)))
    table = pmr.Mixture("y ~ x", data, k=1).fit().predictive_intervals({"x": at[:, 1]})
    tails = stats.t(98, at @ coef, sd).cdf(table[["lower", "upper"]].T)
    # From 4,000 draws, a tail of 2.5% has a standard error of 0.25%.
    assert_allclose(tails, [[0.025] * 2, [0.975] * 2], atol=4 * 0.0025)


def test_a_separated_coefficient_does_not_squeeze_the_plot():
    data = confounded(2000).assign(rare=lambda d: (d.index < 40) & (d["label"] == 1))
    with doubts_allowed():
        fit = pmr.Mixture("label ~ age + rare", data, 1, family="binomial").fit()
        low, high = fit.plot_coefficients(interval="wald").get_xlim()
    assert high - low < 3
