"""The table that papers print, tests of single numbers, and what fits a screen."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import CASES, PARAMETRIC, fit_of
from helpers import doubts_allowed, lines, sample
from numpy.testing import assert_allclose

import pymixreg as pmr


@pytest.mark.parametrize("name", CASES)
def test_every_distinct_estimate_of_every_model_is_in_its_table_once(name):
    fit = fit_of(name)
    with doubts_allowed():
        table, summary = fit.tabulate(9), fit.summary()
    cells = table.drop(index="size").to_numpy().ravel()
    found = [
        float(each.split()[0]) for each in cells if re.match(r"-?\d", each) and "fixed" not in each
    ]
    expected = summary["estimate"][summary["sd"] != 0].round(9)
    assert_allclose(np.unique(found), expected.unique()[np.argsort(expected.unique())], atol=2e-9)
    assert table.index.is_unique and list(table.index[-2:]) == ["proportion", "size"]
    assert table.loc["size"].astype(int).tolist() == fit.classification_table()["size"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fit", "bootstrap", "posterior"])
def test_shared_fixed_and_reference_values_are_marked(kind, tmp_path):
    data = lines(300, ((0, 1), (6, 1), (12, 0)), (1, 1, 1), (0.5, 0.3, 0.2))
    options = {"shared": {"x": [0, 1], "sigma": None}, "fixed": {"coef[2, x]": 0}, "mixing": "~ x"}
    model = pmr.Mixture("y ~ x", data, 3, **options)
    fit = model.fit()
    make = {
        "bootstrap": lambda: fit.bootstrap(20, random_seed=0),
        "posterior": lambda: sample(model),
    }
    result = make.get(kind, lambda: fit)()
    table, slope = result.tabulate(), result.summary().loc["coef[0, x]"]
    own = f"{slope['estimate']:.3f} ({slope['sd']:.3f})"
    assert table.loc["x"].tolist() == [own, "shared with 0", "0.000 (fixed)"]
    assert table.loc["sigma"].tolist()[1:] == ["shared with 0"] * 2
    assert table.loc["mixing_coef[x]", 0] == "reference"
    expected = f"{slope['estimate']:.1f} [{slope['lower']:.1f}, {slope['upper']:.1f}]"
    assert result.tabulate(1, interval=True).loc["x", 0] == expected
    assert own in table.to_latex(escape=True) and own in table.to_markdown()
    result.save(tmp_path / "result.nc", data=False)
    assert pmr.load(tmp_path / "result.nc").tabulate().equals(table.drop(index="size"))


def test_a_table_takes_a_fits_profile_intervals():
    fit = pmr.Mixture("y ~ x", lines(60)).fit()
    ends = fit.summary(interval="profile").loc["sigma[0]"]
    cell = fit.tabulate(4, interval="profile").loc["sigma", 0]
    assert cell.endswith(f"[{ends['lower']:.4f}, {ends['upper']:.4f}]")
    assert cell == fit.tabulate(4, interval=True).loc["sigma", 0]
    assert cell != fit.tabulate(4, interval="wald").loc["sigma", 0]
    with pytest.raises(ValueError, match="interval must"):
        fit.tabulate(interval="hdi")
    with pytest.raises(ValueError, match="is for a fit"):
        fit.bootstrap(5, random_seed=0).tabulate(interval="profile")


def test_small_units_are_not_printed_as_zero_and_a_term_may_have_any_name():
    data = lines().assign(size=lambda d: 1e6 * d["x"])
    table = pmr.Mixture("y ~ size", data).fit().tabulate()
    assert re.fullmatch(r"\d\.\d\de-0[67] \(\d\.\d\de-0[78]\)", table.loc["coef[size]", 0])


def test_z_and_p_are_those_of_a_plain_regression():
    students, formula = pmr.datasets.load("biochemists"), "art ~ kid5 + phd"
    table = pmr.Mixture(formula, students, 1, family="poisson").fit().summary(tests=True)
    peer = smf.poisson(formula, students).fit(disp=False)
    assert_allclose(table[["z", "pvalue"]][1:].T, [peer.tvalues, peer.pvalues], rtol=1e-3)


@pytest.mark.parametrize("name", PARAMETRIC)
def test_only_what_may_be_on_either_side_of_zero_is_tested(name):
    table = fit_of(name).summary(tests=True)
    signed = table.index.str.contains(r"^(?:\w*coef|location|thresholds)\[")
    signed |= [
        bool((m := re.match(r".*cov\[., (.*), (.*)]", n)) and m[1] != m[2]) for n in table.index
    ]
    assert (table["pvalue"].notna() == (signed & (table["sd"] > 0))).all()
    assert list(fit_of(name).summary()) == ["estimate", "sd", "lower", "upper"]


def test_a_long_result_is_printed_wide_and_whole():
    election = pmr.datasets.load("election")
    text = str(pmr.Mixture(list(election)[:12], election, 3, family="categorical").fit())
    assert len(text.splitlines()) <= 60 and "..." not in text and "INTELB = 4" in text


@pytest.mark.slow
def test_a_printed_selection_tells_its_rows_apart_and_marks_the_choice():
    selection = pmr.select(pmr.Mixture("y ~ x", lines(20_000)), [1, 2, 3])
    rows = str(selection).splitlines()[-3:]
    assert ["*" in row for row in rows] == [False, True, False]
    logliks = [float(row.replace("*", "").split()[1]) for row in rows]
    assert_allclose(logliks, selection.table["loglik"], rtol=0, atol=0.005)
