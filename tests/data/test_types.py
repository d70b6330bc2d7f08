"""Columns keep their meaning, and formulas in the habits of R get our spelling."""

import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import lines
from numpy.testing import assert_allclose

import pymixreg as pmr
from pymixreg.families import Censored, PointMass


@pytest.mark.parametrize("family", [Censored("normal", lower=0.3), ["normal", PointMass(0.3)]])
def test_a_single_precision_response_is_at_the_value_that_it_was_rounded_from(family):
    data = lines(200).assign(y=lambda d: d["y"].clip(lower=0.3))
    double, single = (
        pmr.Mixture("y ~ x", data.astype({"y": kind}), family=family).fit().loglik
        for kind in ("float64", "float32")
    )
    assert single == pytest.approx(double, abs=1e-3)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pd.DataFrame.convert_dtypes])
def test_the_effect_of_a_boolean_is_the_difference_of_two_means(convert):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"on": rng.random(200) < 0.4})
    data["y"] = rng.poisson(1 + 6 * data["on"])
    fit = pmr.Mixture("y ~ on", convert(data), 1, family="poisson").fit()
    right = data.groupby("on")["y"].mean().diff().iloc[1]
    assert fit.effects("on")["estimate"].item() == pytest.approx(right, rel=1e-5)


def test_an_instant_is_the_same_in_any_time_zone():
    data = lines(80).assign(at=pd.date_range("2021-03-27", periods=80, freq="h", tz="Europe/Rome"))
    fit = pmr.Mixture("y ~ at", data, 1).fit()
    elsewhere = data.assign(at=data["at"].dt.tz_convert("Asia/Tokyo"))
    for frame in (elsewhere, pl.from_pandas(elsewhere)):
        assert_allclose(fit.predict(frame), fit.predict())


def test_a_level_of_an_ordered_response_that_no_row_has_is_named():
    answers = pd.Categorical(["low", "high", "top"] * 30, ["low", "mid", "high", "top"], True)
    with pytest.warns(pmr.MixtureWarning, match="'mid'"):
        pmr.Mixture("y ~ x", lines(90).assign(y=answers), 1, family="ordinal")


def test_an_ordinal_response_without_predictors_has_its_observed_shares():
    counts = np.array([31, 12, 57])
    fit = pmr.Mixture("y ~ 1", {"y": np.arange(3).repeat(counts)}, 1, family="ordinal").fit()
    assert fit.loglik == pytest.approx(counts @ np.log(counts / 100))
    assert np.isfinite(fit.summary()["sd"]).all()


@pytest.mark.parametrize("slip", ["málaga", "Málaga.", unicodedata.normalize("NFD", "Málaga")])
def test_two_spellings_of_one_level_are_pointed_out(slip):
    data = lines(90).assign(town=[slip, *np.resize(["Málaga", "Cádiz"], 89)])
    with pytest.warns(pmr.MixtureWarning, match="'town'.*Málaga"):
        pmr.Mixture("y ~ town", data, 1)


def test_levels_that_differ_by_a_sign_are_not_taken_for_slips():
    data = lines(90).assign(grade=np.resize(["A", "A+", "A-", "B"], 90))
    assert len(pmr.Mixture("y ~ grade", data, 1).coords["term"]) == 4


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ x + x**2", r"I\(x\*\*2\)"),
        ("y ~ I(x^2)", r"\*\*"),
        ("y ~ factor(label)", r"C\(column\)"),
        ("y ~ as.factor(label)", r"C\(column\)"),
        ("cbind(y, x) ~ 1", "list of columns"),
        ("Surv(y, label) ~ x", "Censored"),
        ("y ~ x + (1 | label)", "group=.*random="),
        ("y ~ x + offset(x)", "offset="),
    ],
)
def test_a_habit_from_r_is_answered_with_our_spelling(formula, advice):
    with pytest.raises(ValueError, match=advice):
        pmr.Mixture(formula, lines(50))


def test_a_power_of_a_sum_still_means_its_interactions():
    model = pmr.Mixture("y ~ (x + label)^2", lines(50))
    assert list(model.coords["term"]) == ["Intercept", "x", "label", "x:label"]
