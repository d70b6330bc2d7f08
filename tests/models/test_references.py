"""Default calls against values from mixtools 2.0.0, flexmix 2.3.18 and mclust."""

import numpy as np
import pytest
from helpers import CLOCKS
from numpy.testing import assert_allclose

import pymixreg as pmr
from pymixreg.datasets import load

BETABLOCKER = {"family": "binomial", "trials": "Total", "group": "Center", "k": 3}
POISSON, SIGMA = {"family": "poisson"}, {"shared": ["sigma"]}


@pytest.mark.parametrize(
    ("data", "formula", "options", "loglik", "n_params", "proportions"),
    [
        ("tone", "tuned ~ stretchratio", {}, 145.4168, 7, [0.62813, 0.37187]),
        ("tone", "tuned ~ stretchratio", SIGMA, 107.2567, 6, [0.67464, 0.32536]),
        ("co2", "CO2 ~ GNP", {}, -66.93977, 7, [0.75492, 0.24508]),
        ("faithful", "waiting ~ 1", SIGMA, -1034.0018, 4, [0.63915, 0.36085]),
        (
            "faithful",
            ["eruptions", "waiting"],
            {"family": "mvnormal"},
            -1130.264,
            11,
            [0.6441, 0.3559],
        ),
        ("darwin", "difference ~ 1", SIGMA, -71.78355, 4, [0.8665, 0.1335]),
        ("darwin", "difference ~ 1", {"k": 1}, -75.22918, 2, [1]),
        ("betablocker", "Deaths ~ Treatment", BETABLOCKER, -158.3095, 8, [0.5111, 0.2494, 0.2395]),
        (
            "betablocker",
            "Deaths ~ Treatment",
            BETABLOCKER | {"shared": ["Treatment"]},
            -159.3605,
            6,
            [0.5117, 0.2490, 0.2392],
        ),
        (
            "fabric",
            "Faults ~ log(Length)",
            POISSON | {"shared": ["log(Length)"]},
            -86.3311,
            4,
            [0.7974, 0.2026],
        ),
        (
            "biochemists",
            "art ~ fem + mar + kid5 + phd + ment",
            POISSON,
            -1561.071,
            13,
            [0.7457, 0.2543],
        ),
        (
            "biochemists",
            "art ~ kid5 + mar + ment",
            POISSON | {"mixing": "~ fem"},
            -1565.996,
            10,
            None,
        ),
    ],
)
def test_published_maxima(data, formula, options, loglik, n_params, proportions):
    fit = pmr.Mixture(formula, load(data), **options).fit()
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    assert fit.n_params == n_params
    if proportions:
        assert_allclose(fit.params.proportions, proportions, atol=2e-4)


def test_tone_estimates_and_second_optimum(tone_fit):
    assert_allclose(tone_fit.params.coef, [[1.56083, 0.21756], [0.00320, 0.99886]], atol=2e-5)
    assert_allclose(tone_fit.params.sigma, [0.21707, 0.0045245], rtol=1e-4)
    assert tone_fit.optima["loglik"][1] == pytest.approx(141.1984, abs=1e-3)
    assert tone_fit.optima["retained"][:2].all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "formula", "loglik"),
    [("tone", "tuned ~ stretchratio", 145.4168), ("co2", "CO2 ~ GNP", -66.93977)],
)
def test_the_search_is_reliable_over_seeds(data, formula, loglik):
    model = pmr.Mixture(formula, load(data))
    assert sum(abs(model.fit(random_seed=seed).loglik - loglik) < 1e-3 for seed in range(100)) >= 99


def test_the_spurious_maxima_of_co2_are_listed_and_set_aside():
    model = pmr.Mixture("CO2 ~ GNP", load("co2"))
    optima = model.fit(n_starts=1500).optima
    higher = optima[optima["loglik"] > -66.9]
    assert optima["loglik"][0] == pytest.approx(-66.93977, abs=1e-3)
    assert len(higher)
    assert not higher["retained"].any()
    assert higher["reason"].str.match("spurious|collapsed").all()


@pytest.mark.parametrize(("k", "loglik"), [(2, -3082.434), (3, -2924.748), (4, -2881.278)])
def test_water_by_cutpoints(k, loglik):
    counts = pmr.cut_counts(load("water")[CLOCKS], 10.5 * np.arange(-6, 7))
    assert pmr.Mixture(list(counts), counts, k, family="multinomial").fit().loglik > loglik - 1e-3


@pytest.mark.parametrize(
    ("k", "loglik"), [(1, -13995.11), (2, -13371.22), (3, -13170.71), (4, -12984.95)]
)
def test_whiskey(k, loglik):
    data = load("whiskey")
    fit = pmr.Mixture(data.columns[1:], data, k, family="categorical", freq_weights="Freq").fit()
    assert fit.loglik > loglik - 0.005
    assert fit.n_params == 22 * k - 1


@pytest.mark.slow
def test_npem_on_water():
    family = pmr.families.Kernel(blocks=(4, 3, 2, 1, 3, 4, 1, 2), bandwidth=4)
    found = pmr.Mixture(CLOCKS, load("water"), 3, family=family).fit().params.proportions
    solutions = np.array([[0.4922, 0.4308, 0.0770], [0.4899, 0.4187, 0.0914]])
    assert np.abs(solutions - found.values).max(axis=1).min() < 2e-4


def test_symmetric_location_on_faithful():
    params = (
        pmr.Mixture(["waiting"], load("faithful"), family=pmr.families.SymmetricLocation())
        .fit()
        .params
    )
    assert_allclose(params.bandwidth, 3.98756, atol=1e-5)
    assert_allclose(params.proportions, [0.64658, 0.35342], atol=2e-5)
    assert_allclose(params.location[:, 0], [79.7584, 54.6853], atol=1e-3)


def test_local_proportions_on_co2():
    # mixtools stops short of the fixed point, so agreement is to about two digits.
    params = (
        pmr.Mixture("CO2 ~ GNP", load("co2"), mixing=pmr.mixing.Local("GNP", 20, "triweight"))
        .fit()
        .params
    )
    assert_allclose(params.coef, [[8.937, -0.0326], [1.544, 0.6714]], rtol=0.03, atol=0.003)
    assert_allclose(params.sigma, [2.002, 0.795], atol=0.03)


def test_every_data_set_has_its_credit():
    assert "Cohen" in load("tone").attrs["credit"]
    with pytest.raises(ValueError, match="Did you mean 'tone'"):
        load("Tone")
