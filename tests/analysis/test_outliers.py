"""Which rows the outlier test names."""

import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed

import pymixreg as pmr

QUICK = {"n_boot": 1, "random_seed": 1, "cores": 1, "progressbar": False}


@pytest.fixture
def whole_numbers():
    """Eight rows happen to lie on the line, and rows 7 and 14 are 12 away."""
    errors = [0, 2, -1, 0, 1, -2, 0, 12, 1, 0, -1, 2, 0, -1, -12, 0, 1, -2, 0, 1, 0]
    noise = np.random.default_rng(0).normal(0, 0.005, 21)
    return pd.DataFrame({"x": np.arange(21), "y": 2 * np.arange(21) + errors + noise})


def test_most_of_the_rows_are_never_outliers(whole_numbers):
    test = pmr.outlier_test("y ~ x", whole_numbers, kind="scale", **QUICK)
    assert list(test.outliers) == [7, 14]
    assert test.fit.optima["reason"].str.contains("prior rules out").any()


@pytest.mark.slow
def test_with_a_posterior_the_outliers_are_its_own(whole_numbers):
    short = {"chains": 2, "draws": 100, "tune": 100}
    with doubts_allowed():
        test = pmr.outlier_test(
            "y ~ x", whole_numbers, kind="scale", bayes=True, sample_options=short, **QUICK
        )
    assert list(test.outliers) == list(np.flatnonzero(test.posterior_probabilities > 0.5))
    assert "2 rows, by the posterior: 7, 14." in repr(test)


def test_the_whole_list_is_printed():
    y = np.random.default_rng(0).normal(size=60) + 12 * (np.arange(60) < 9)
    assert "0, 1, 2, 3, 4, 5, 6, 7, 8." in repr(pmr.outlier_test("y ~ 1", {"y": y}, **QUICK))


def test_maxima_of_like_height_that_name_other_rows_are_both_shown():
    half = np.r_[np.random.default_rng(0).normal(size=12), 9.0, 9.5]
    printed = repr(pmr.outlier_test("y ~ 1", {"y": np.r_[half, -half]}, **QUICK))
    assert "2 rows: 12, 13." in printed and "2 rows: 26, 27." in printed
