"""Rubin's rules, against the same written by hand."""

import numpy as np
import pytest
from helpers import doubts_allowed, lines
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr

DATA = lines(coef=((0, 1), (6, -1)))


def copy(seed):
    noise = np.random.default_rng(seed).normal(0, 0.5, len(DATA))
    return DATA.assign(x=DATA["x"] + noise * (DATA.index % 3 == 0))


@pytest.fixture(scope="module")
def fits():
    return [pmr.Mixture("y ~ x", copy(seed)).fit() for seed in range(5)]


def by_hand(values, errors, complete_df=293):
    m, within, between = len(values), np.mean(np.square(errors)), np.var(values, ddof=1)
    total = within + (1 + 1 / m) * between
    rise = (1 + 1 / m) * between / within
    old = (m - 1) * (1 + 1 / rise) ** 2
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * within / total
    df = old * observed / (old + observed)
    ends = stats.t(df, np.mean(values), np.sqrt(total)).interval(0.95)
    return np.array([np.mean(values), *ends]), (rise + 2 / (df + 3)) / (rise + 1)


@pytest.mark.parametrize(
    ("name", "link", "slope", "back"),
    [
        ("coef[1, x]", np.asarray, np.ones_like, np.asarray),
        ("sigma[0]", np.log, np.reciprocal, np.exp),
        ("proportions[1]", special.logit, lambda p: 1 / (p * (1 - p)), special.expit),
    ],
)
def test_each_number_is_pooled_on_its_link(fits, name, link, slope, back):
    values, errors = np.transpose([fit.summary().loc[name, ["estimate", "sd"]] for fit in fits])
    expected, missing = by_hand(link(values), errors * slope(values))
    row = pmr.pool(fits).summary().loc[name]
    assert_allclose(row[["estimate", "lower", "upper"]], back(expected))
    assert row["fraction_missing"] == pytest.approx(missing)


def test_contrasts_are_pooled_and_labels_matched(fits):
    pooled = pmr.pool([fits[0], fits[1].reorder([1, 0]), *fits[2:]])
    each = [fit.contrasts(interval="wald").loc[("x", 0, 1), ["estimate", "sd"]] for fit in fits]
    row = pooled.contrasts().loc[("x", 0, 1), ["estimate", "lower", "upper"]]
    assert_allclose(row, by_hand(*np.transpose(each))[0], 1e-4)
    assert_allclose(pooled.params["coef"], np.mean([fit.params["coef"] for fit in fits], axis=0))
    assert not pooled.warnings and "5 imputed copies" in repr(pooled)
    assert list(pooled.tabulate().index) == ["Intercept", "x", "sigma", "proportion"]


def test_copies_that_found_other_classes_are_named():
    three = lines(coef=((0, 0), (8, 0), (16, 0)), sigma=(1, 1, 1), proportions=(0.3, 0.4, 0.3))
    model = pmr.Mixture("y ~ 1", three, shared=["sigma"])
    with doubts_allowed():
        fits = [model.fit(start=1 * (three["label"] > j), max_iter=0) for j in (0, 0, 1)]
    with pytest.warns(pmr.MixtureWarning, match="Fit 2 found other classes"):
        assert "different_classes" in pmr.pool(fits).warnings


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: pmr.Mixture("y ~ x", DATA, shared=["sigma"]), "differ in their constraints"),
        (lambda: pmr.Mixture("y ~ x", DATA, k=1), "differ in their k"),
        (lambda: pmr.Mixture("y ~ x", DATA[1:]), "other rows"),
        (lambda: pmr.Mixture("y ~ x", lines(seed=1)), "other rows"),
    ],
)
def test_other_models_and_rows_are_refused(fits, other, message):
    with pytest.raises(ValueError, match=message):
        pmr.pool([fits[0], other().fit()])
