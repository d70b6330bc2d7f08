"""Each row of a result is the row of the user's frame that it is labelled as."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import doubts_allowed, lines
from numpy.testing import assert_allclose

import pymixreg as pmr

APART = {"coef": ((0, 1), (9, -1)), "sigma": (0.5, 0.5)}


@pytest.fixture(scope="module")
def gaps():
    """Data whose first rows the fit leaves out, the fit, and the right means of a later outcome."""
    data = lines(240, **APART).assign(later=lambda d: 3 * d["label"] + np.cos(d.index))
    data.loc[[0, 3, 7], "x"] = np.nan
    with doubts_allowed():
        fit = pmr.Mixture("y ~ x", data).fit()
    return data, fit, data.dropna().groupby("label")["later"].mean().to_numpy()


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d,
        lambda d: d[["later"]],
        lambda d: d.dropna().reset_index(drop=True),
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: d.sample(frac=1, random_state=0).reset_index(drop=True),
        lambda d: d.dropna().astype({"y": "float32"}).reset_index(drop=True),
        lambda d: pl.from_pandas(d.dropna()),
    ],
)
def test_a_later_outcome_is_paired_with_its_own_row(gaps, change):
    data, fit, right = gaps
    assert_allclose(fit.distal_outcome("later", change(data)).table["estimate"], right, atol=1e-3)


def test_a_matching_that_nothing_confirms_is_doubted(gaps):
    data, fit, _ = gaps
    with pytest.warns(pmr.MixtureWarning, match="may number other rows"):
        fit.distal_outcome("later", data.dropna()[["later"]].reset_index(drop=True))
    with pytest.warns(pmr.MixtureWarning, match="paired wrongly"):
        fit.distal_outcome("later", lines(240, seed=5).assign(later=data["later"]))
    apart = data.assign(x=data["x"].to_numpy()[::-1], y=np.roll(data["y"], 1))
    with pytest.raises(ValueError, match="cannot be matched"):
        fit.distal_outcome("later", apart)


def test_a_frame_with_a_row_for_each_group_is_matched_by_the_group():
    rng = np.random.default_rng(1)
    kind = rng.integers(2, size=150)
    people = pd.DataFrame({"age": rng.normal(kind)}, pd.Index(rng.permutation(150) + 1, name="id"))
    visits = pd.DataFrame({"id": people.index.repeat(2), "y": rng.normal(9 * kind.repeat(2))})
    fit = pmr.Mixture("y ~ 1", visits, group="id").fit()
    right = fit.class_predictors("~ age", visits.join(people, on="id")).table
    for frame in (people, people.reset_index(), people.sort_index()):
        assert_allclose(fit.class_predictors("~ age", frame).table, right, rtol=1e-6)


def test_starting_labels_follow_their_index():
    data = lines(120, **APART).set_axis([f"r{i}" for i in range(120)])
    fit = pmr.Mixture("y ~ x", data).fit(start=data["label"].iloc[::-1], max_iter=3)
    assert (fit.classify() == data["label"]).all()


@pytest.mark.slow
def test_results_line_up_with_parquet_files_that_have_no_index(tmp_path):
    data = lines(1200, **APART).assign(unused="text")[["unused", "y", "label", "x"]]
    for number in range(12):
        data.iloc[100 * number :].head(100).to_parquet(tmp_path / f"{number}.parquet", index=False)
    frame = dd.read_parquet(tmp_path)
    fit = pmr.Mixture("y ~ x", frame).fit()
    found = frame.assign(c=fit.classify(), mean=fit.predict()).compute().reset_index(drop=True)
    assert len(found) == 1200 and (found["c"] == found["label"]).all()
    assert_allclose(found["mean"], fit.predict(found[["x"]]))


def test_two_fits_of_one_dask_frame_can_be_compared():
    data = lines(9000).assign(z=np.cos(np.arange(9000)))
    fits = [pmr.Mixture(f, dd.from_pandas(data, 4), 1).fit() for f in ("y ~ x + z", "y ~ x")]
    designs = [np.c_[np.ones(9000), data[columns]] for columns in (["x", "z"], ["x"])]
    full, restricted = (np.linalg.lstsq(each, data["y"])[1].item() for each in designs)
    right = 9000 * np.log(restricted / full)
    assert fits[0].test_nested(fits[1]).statistic == pytest.approx(right, abs=1e-4)


def test_the_models_own_frame_gives_the_means_without_the_rows_that_were_left_out():
    data = lines(200, **APART).assign(w=np.resize([1.0, 3.0], 200))
    data.loc[5, "w"] = np.nan
    with doubts_allowed():
        fit = pmr.Mixture("y ~ x", data, freq_weights="w").fit()
        assert_allclose(fit.means(data), fit.means())


def test_columns_that_were_recoded_for_the_fit_still_confirm_the_matching():
    water = pmr.datasets.load("water")
    level = water.filter(like="clock").abs() <= 5
    fit = pmr.Mixture(list(level), level, family="categorical").fit()
    assert fit.distal_outcome("age", water).table.equals(
        fit.distal_outcome("age", water[["age"]]).table
    )
    with pytest.warns(pmr.MixtureWarning, match="paired wrongly"):
        fit.distal_outcome("age", water.sample(frac=1, random_state=0, ignore_index=True))
