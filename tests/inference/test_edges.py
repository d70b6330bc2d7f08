"""Estimates on the edge of their range, and messages on published fits that are healthy."""

import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed, published
from numpy.testing import assert_allclose

import pymixreg as pmr

UPPER_ENDS = {
    "probs[0, A, 1]": 0.0371,
    "probs[0, E, 1]": 0.0682,
    "probs[0, G, 1]": 0.0367,
    "probs[1, C, 2]": 0.0427,
    "probs[1, D, 2]": 0.0427,
    "probs[1, F, 2]": 0.0427,
    "probs[1, G, 2]": 0.0466,
    "probs[2, B, 1]": 0.1087,
    "probs[2, C, 2]": 0.1275,
    "probs[2, F, 2]": 0.1021,
}
"""Where the deviance is 3.84, by a separate EM in NumPy that holds the one probability."""


@pytest.fixture(scope="module")
def carcinoma():
    with doubts_allowed():
        return pmr.Mixture(list("ABCDEFG"), published("carcinoma"), 3, family="categorical").fit()


def test_default_intervals_reach_out_from_probabilities_of_zero_and_one(carcinoma):
    with doubts_allowed():
        table = carcinoma.summary()
    assert_allclose(table.loc[list(UPPER_ENDS), "upper"], list(UPPER_ENDS.values()), atol=1e-3)
    assert table.loc["probs[2, C, 1]", "lower"] == pytest.approx(1 - 0.1275, abs=1e-3)


def test_intervals_without_length_name_the_profile(carcinoma):
    with pytest.warns(pmr.MixtureWarning, match="interval='profile'"):
        carcinoma.summary(interval="wald")
    with pytest.warns(pmr.MixtureWarning, match="interval='profile'"):
        carcinoma.bootstrap(40, random_seed=0, cores=1, progressbar=False).summary()


@pytest.mark.parametrize("name", ["election", "whiskey"])
def test_classes_of_hundreds_of_people_are_not_called_small(name):
    data, column, options = {
        "election": (pmr.datasets.load("election"), "PARTY", {"k": 3, "mixing": "~ PARTY"}),
        "whiskey": (pmr.datasets.load("whiskey"), "Freq", {"freq_weights": "Freq"}),
    }[name]
    with doubts_allowed():
        model = pmr.Mixture(list(data.columns.drop(column)), data, family="categorical", **options)
        printed = str(model.fit())
    assert "only about" not in printed and "too short" not in printed


def test_under_dropout_the_advice_names_only_what_is_constant_in_a_group():
    rng = np.random.default_rng(0)
    early = np.arange(200) % 2
    visits = rng.integers(3, 6, 200) + 3 * (1 - early)
    data = pd.DataFrame({"id": np.arange(200).repeat(visits)})
    data = data.assign(t=data.groupby("id").cumcount(), w=rng.normal(early)[data["id"]])
    data["y"] = rng.normal(3 * early[data["id"]] + 0.2 * data["t"])
    data["age"] = rng.normal(early)[data["id"]]
    assert not pmr.Mixture("y ~ t", data, group="id").fit().class_predictors("~ w", data).warnings
    with pytest.warns(pmr.MixtureWarning, match="Add 'age' to mixing="):
        pmr.Mixture("y ~ t + age", data, group="id").fit().class_predictors("~ w", data)


def test_a_shared_covariance_is_printed_once():
    data = pmr.datasets.load("faithful")
    fit = pmr.Mixture(["eruptions", "waiting"], data, family="mvnormal", shared=["cov"]).fit()
    assert str(fit).count("waiting, waiting]") == 1
    assert fit.summary().index.str.endswith("waiting, waiting]").sum() == 2
