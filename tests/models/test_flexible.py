"""Proportions that vary, groups, cutpoints, and components without a parametric form."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cases import data_of, fit_of, loglik, model_of
from helpers import CLOCKS, doubts_allowed, lines, maximum
from numpy.testing import assert_allclose
from scipy import stats

import pymixreg as pmr
from pymixreg._components.nonparametric.smoothing import binned_sums, exact_sums
from pymixreg.families import Kernel, LocationScale
from pymixreg.mixing import Local


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal, logistic", "normal, groups"])
def test_em_reaches_a_direct_optimisation(name):
    def direct(v):
        params = {"coef": v[:4].reshape(2, 2), "sigma": np.exp(v[4:6])}
        if "logistic" in name:
            return loglik(name, params | {"mixing_coef": np.array([[0, 0], v[6:]])})
        return loglik(
            name, params | {"proportions": np.array([1, np.exp(v[6])]) / (1 + np.exp(v[6]))}
        )

    best, at = maximum(direct, np.r_[0, 1, 4, -0.5, np.zeros(4 if "logistic" in name else 3)])
    assert fit_of(name).loglik == pytest.approx(best, abs=1e-4)
    assert_allclose(fit_of(name).params.coef.values.ravel(), at[:4], atol=1e-4)


def test_perfect_separation_of_the_proportions():
    data = lines(200, sigma=(0.3, 0.3)).assign(z=lambda d: d["label"] * 2 + np.sin(d.index) / 2)
    with pytest.warns(pmr.MixtureWarning, match="separate the components"):
        fit = pmr.Mixture("y ~ x", data, mixing="~ z").fit()
    assert np.isfinite(fit.params.mixing_coef).all()
    assert_allclose(fit.proportions()[1], data["label"], atol=1e-3)


@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        ("gaussian", lambda u: np.exp(-(u**2) / 2)),
        ("uniform", lambda u: 1.0 * (abs(u) < 1)),
        ("epanechnikov", lambda u: (1 - u**2).clip(0)),
        ("triweight", lambda u: (1 - u**2).clip(0) ** 3),
        ("triangular", lambda u: (1 - abs(u)).clip(0)),
        ("cosine", lambda u: (1 + np.cos(np.pi * u)) * (abs(u) < 1)),
        ("optcosine", lambda u: np.cos(np.pi * u / 2) * (abs(u) < 1)),
    ],
)
def test_local_proportions_are_weighted_least_squares(kernel, shape):
    data, width = data_of("normal, local"), np.array([1.5, 1.0])
    fit = model_of("normal, local", mixing=Local(["z", "x"], width.tolist(), kernel)).fit(
        start=fit_of("normal, local")
    )
    offsets = data[["z", "x"]].to_numpy() - [0.3, 0.1]
    root = np.sqrt(shape(offsets / width).prod(axis=1))[:, None]
    line = np.linalg.lstsq(
        np.c_[np.ones(len(data)), offsets] * root, fit.responsibilities() * root
    )[0]
    assert_allclose(fit.proportions({"z": [0.3], "x": [0.1]}).iloc[0], line[0], atol=1e-5)


def test_an_empty_window_gives_the_overall_proportions():
    fit = model_of("normal, local", mixing=Local("z", 2, "biweight")).fit()
    assert_allclose(
        fit.proportions({"z": [99.0]}).iloc[0], fit.responsibilities().mean(), atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("n", [1000, 6000])
def test_cross_validation_follows_a_wavy_proportion(n):
    rng = np.random.default_rng(0)
    z = rng.uniform(0, 12, n)
    truth = 0.4 + 0.3 * np.sin(z)
    fit = pmr.Mixture(
        "y ~ 1", {"y": rng.normal(6 * (rng.random(n) < truth)), "z": z}, mixing=Local("z")
    ).fit()
    # A constant would miss by 0.21.
    assert np.sqrt(np.mean((fit.proportions()[1] - truth) ** 2)) < 0.07


def test_cut_counts_and_distribution_functions():
    assert pmr.cut_counts([[0, 1, 1.5], [-3, 2, 9]], [0, 1.5]).to_numpy().tolist() == [
        [1, 2, 0],
        [1, 0, 2],
    ]
    angles = pmr.datasets.load("water")[CLOCKS]
    counts = pmr.cut_counts(angles, [-20, 0, 20])
    fit = pmr.Mixture(list(counts), counts, family="multinomial").fit(n_starts=5)
    assert_allclose(
        fit.cdf(angles, [-20, 0, 20]).T, fit.params.probs.cumsum("level")[:, :3], atol=1e-5
    )
    with pytest.warns(pmr.MixtureWarning, match="not identifiable"):
        pmr.Mixture(list(counts), counts, 5, family="multinomial").fit(n_starts=2, tol=0.1)
    with pytest.raises(ValueError, match="cuts"):
        pmr.cut_counts(angles, [1, 0])


@pytest.mark.parametrize("distribution", [stats.norm(0, 5), stats.cauchy(), stats.pareto(0.3)])
def test_binned_sums_equal_the_exact_ones(distribution):
    rng = np.random.default_rng(0)
    points, weights = distribution.rvs(2000, random_state=rng), rng.random(2000)
    points = points.clip(-1e12, 1e12)
    assert_allclose(
        binned_sums(points, weights, points), exact_sums(points, weights, points), rtol=1e-3
    )


def trivariate(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(np.outer(rng.random(n) < 0.6, [3, 4, 5])), columns=list("abc"))


def test_the_trivariate_normal_example():
    fit = pmr.Mixture(list("abc"), trivariate(300), family=Kernel(bandwidth="adaptive")).fit()
    assert float(fit.params.proportions[0]) == pytest.approx(0.6, abs=4 * np.sqrt(0.24 / 300))
    assert_allclose(fit.density_moments()["mean"], [3, 4, 5, 0, 0, 0], atol=4 / np.sqrt(120))
    at = np.linspace(-6, 12, 3001)
    by_hand = np.trapezoid(
        (fit.density(at).sel(component=0, block="b") - stats.norm.pdf(at, 4)) ** 2, at
    )
    assert fit.integrated_squared_error(stats.norm(4).pdf, 0, "b") == pytest.approx(
        by_hand, rel=1e-2
    )
    # The asymptotic mean for 180 normal values is 0.005.
    assert by_hand < 0.02


def test_the_five_measure_example():
    rng = np.random.default_rng(0)
    truths = [(stats.nct(10, 8), stats.beta(1, 5)), (stats.t(2), stats.beta(1, 1))]
    each = [
        np.c_[t.rvs((n, 3), random_state=rng), b.rvs((n, 2), random_state=rng)]
        for (t, b), n in zip(truths, (180, 120), strict=True)
    ]
    fit = pmr.Mixture.from_arrays(np.vstack(each), family=Kernel([1, 1, 1, 2, 2], "adaptive")).fit()
    assert (fit.classify() == (np.arange(300) >= 180)).mean() > 0.98
    for j, (first, _) in enumerate(truths):
        assert fit.integrated_squared_error(first.pdf, j, 1) < 0.01


def test_spem_recovers_locations_and_scales_of_one_skewed_shape():
    rng = np.random.default_rng(0)
    label = rng.random((600, 1)) < 0.35
    y = 10 * label + (1 + label) * (rng.gamma(4, 0.5, (600, 3)) - 2)
    fit = pmr.Mixture.from_arrays(y, family=LocationScale([0, 0, 0])).fit()
    assert_allclose(fit.params.location[:, 0], [0, 10], atol=4 * 2 / np.sqrt(600))
    assert_allclose(fit.params.scale[:, 0], [1, 2], rtol=0.15)
    assert fit.integrated_squared_error(stats.gamma(4, loc=6, scale=1).pdf, 1) < 0.003


@pytest.mark.slow
def test_npem_takes_memory_in_proportion_to_n():
    model = pmr.Mixture(list("abc"), trivariate(100_000), family=Kernel())
    tracemalloc.start()
    with doubts_allowed():
        fit = model.fit(n_starts=1, max_iter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    assert float(fit.params.proportions[0]) == pytest.approx(0.6, abs=4 * np.sqrt(0.24 / 1e5))
