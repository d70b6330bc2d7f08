"""Aitkin and Rubin: the integral, the test, and outliers."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed, lines
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pymixreg as pmr
from pymixreg._model.likelihood import likelihood_of
from pymixreg.mixing import IntegratedBeta, IntegratedDirichlet

DARWIN = pmr.datasets.load("darwin")
# Rows are q and columns p, from -0.5 to 2. The statistics are by Gauss-Jacobi and by adaptive
# quadrature; the paper prints them transposed. The correlations are the paper's.
STATISTICS = [
    [4.630, 5.098, 5.202, 5.188, 5.122, 5.029],
    [4.353, 5.205, 5.559, 5.724, 5.794, 5.811],
    [3.827, 4.904, 5.426, 5.721, 5.897, 6.000],
    [3.285, 4.503, 5.143, 5.536, 5.793, 5.966],
    [2.778, 4.083, 4.809, 5.277, 5.598, 5.827],
    [2.319, 3.677, 4.463, 4.988, 5.361, 5.636],
]
CORRELATIONS = [
    [0.133, 0.119, 0.100, 0.083, 0.070, 0.060],
    [0.082, 0.089, 0.083, 0.075, 0.067, 0.060],
    [0.055, 0.067, 0.067, 0.063, 0.059, 0.054],
    [0.040, 0.052, 0.054, 0.053, 0.051, 0.048],
    [0.030, 0.041, 0.045, 0.045, 0.044, 0.043],
    [0.023, 0.033, 0.037, 0.039, 0.039, 0.038],
]


def darwin(**options):
    return pmr.Mixture("difference ~ 1", DARWIN, shared=["sigma"], **options)


def test_table_1():
    table = pmr.prior_sensitivity(darwin()).table.set_index(["b", "a"])
    assert_allclose(table["statistic"].unstack(), STATISTICS, atol=0.005)
    assert_allclose(table["correlation"].unstack(), CORRELATIONS, atol=0.002)


def test_figure_1():
    table = pmr.profile_likelihood(darwin(), [0, 60, 90.37], [0.5, 0.8665]).table
    assert_allclose(table["loglik"].iloc[[0, 1, 5]], [-75.22918, -75.22918, -71.78355], atol=1e-4)
    y, grid = (
        DARWIN["difference"].to_numpy(),
        np.meshgrid(np.linspace(-40, 40, 401), np.linspace(15, 45, 301)),
    )
    density = (
        sum(stats.norm.pdf(y[:, None, None], grid[0] + shift, grid[1]) for shift in (0, 60)) / 2
    )
    assert table["loglik"][2] == pytest.approx(np.log(density).sum(axis=0).max(), abs=1e-3)


def held(y, mixing, means):
    start = {"coef": np.array(means)[:, None], "sigma": 1.0}
    return pmr.Mixture.from_arrays(y, k=len(means), shared=["sigma"], mixing=mixing).fit(
        start=start, max_iter=0
    )


@pytest.mark.parametrize("n", [5, 40, 160])
@pytest.mark.parametrize(
    ("a", "b", "lower"), [(1, 1, 0.5), (0.3, 0.2, 0.5), (4, 0.5, 0), (2, 7, 0.8)]
)
def test_the_integral_equals_the_polynomial_expansion(n, a, b, lower):
    y = np.random.default_rng(n).normal(0.3, 1.2, n)
    first, second = stats.norm.pdf(y, [[0], [2]])
    # In t and 1 - t every coefficient is positive, so nothing cancels.
    coefficients = np.ones(1)
    for at_one, at_zero in zip(first, lower * first + (1 - lower) * second, strict=True):
        coefficients = np.convolve(coefficients, [at_zero, at_one])
    powers = np.arange(n + 1)
    terms = np.log(coefficients) + special.betaln(a + powers, b + n - powers) - special.betaln(a, b)
    fit = held(y, IntegratedBeta(a, b, lower), [0, 2])
    assert fit.loglik == pytest.approx(special.logsumexp(terms), abs=1e-7)
    mean = lower + (1 - lower) * special.softmax(terms) @ ((a + powers) / (a + b + n))
    assert float(fit.params.proportions[0]) == pytest.approx(mean, abs=1e-7)
    posterior = fit.proportions_posterior()
    assert posterior[0] @ posterior["probability"] == pytest.approx(mean, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "share"), [(100_000, 0.7), (100_000, 1.0), (100_000, 0.4), (1_000_000, 0.9)]
)
def test_the_integral_equals_adaptive_quadrature(n, share):
    rng = np.random.default_rng(0)
    y = rng.normal(2 * (rng.random(n) > share))
    first, second = stats.norm.pdf(y, [[0], [2]])

    def log_product(t):
        return np.log(second + (1 + t) / 2 * (first - second)).sum()

    # With t = sin², the Beta(1/2, 1/2) prior is flat in the angle.
    peak = np.clip(2 * share - 1, 0, 1)
    angle, top = np.arcsin(np.sqrt(peak)), log_product(peak)
    ends = max(angle - 0.1, 0), min(angle + 0.1, np.pi / 2)
    area = integrate.quad(
        lambda u: np.exp(log_product(np.sin(u) ** 2) - top), *ends, epsabs=0, epsrel=1e-8, limit=200
    )[0]
    assert held(y, IntegratedBeta(0.5, 0.5), [0, 2]).loglik == pytest.approx(
        top + np.log(area * 2 / np.pi), abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [[1] * 3, [3, 2, 0.7], [2] * 5])
def test_more_components_agree_with_monte_carlo(alpha):
    rng, k = np.random.default_rng(0), len(alpha)
    means = 2.0 * np.arange(k)
    y = rng.normal(rng.choice(means, 30, p=special.softmax(-means / 4)))
    draws = rng.dirichlet(alpha, 400_000)
    draws = -np.sort(-draws) if len(set(alpha)) == 1 else draws[(np.diff(draws) <= 0).all(axis=1)]
    terms = np.log(draws @ stats.norm.pdf(y, means[:, None])).sum(axis=1)
    fit, weights = held(y, IntegratedDirichlet(alpha), means), special.softmax(terms)
    assert 0 < fit.integration_error < 0.02
    error = np.hypot(np.sqrt(weights @ weights), fit.integration_error)
    assert fit.loglik == pytest.approx(special.logsumexp(terms) - np.log(len(terms)), abs=4 * error)


@pytest.mark.slow
def test_three_components_are_fitted_and_seven_refused():
    data = lines(200, [(0, 1), (5, 1), (10, 1)], (1, 1, 1), (0.2, 0.5, 0.3))
    model = pmr.Mixture("y ~ x", data, 3, mixing=IntegratedDirichlet(1))
    assert_allclose(model.fit().params.coef[:, 0], [5, 10, 0], atol=0.8)
    with pytest.raises(ValueError, match="null_k must be 1"):
        pmr.lr_test(model, null_k=2)
    with pytest.raises(ValueError, match="up to 6"):
        pmr.Mixture("y ~ x", data, 7, mixing=IntegratedDirichlet(1))


@pytest.mark.slow
def test_darwins_outliers():
    test = pmr.outlier_test(
        "difference ~ 1", DARWIN.set_axis(list("abcdefghijklmno")), n_boot=199, random_seed=0
    )
    assert (test.df, list(test.outliers)) == (1, ["a", "b"])
    assert_allclose(
        [test.statistic, test.chi2_pvalue, test.correlation], [5.205, 0.023, 0.089], atol=0.002
    )
    assert test.pvalue == pytest.approx(0.066, abs=3 * np.sqrt(0.066 * 0.934 / 199))
    assert "'a', 'b'" in repr(test)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["shift", "scale"])
def test_outliers_of_a_regression(kind):
    data = lines(80, [(1, 2)], [0.5], [1])
    data.loc[:3, "y"] += [6, 6.5, 5.5, 6] if kind == "shift" else [6, -7, 5, -5]
    with doubts_allowed():
        test = pmr.outlier_test(
            "y ~ x",
            data,
            kind=kind,
            n_boot=19,
            bayes=True,
            sample_options={"draws": 200, "chains": 2},
            random_seed=0,
        )
    assert (test.pvalue, test.df, list(test.outliers)) == (0.05, 1, [0, 1, 2, 3])
    assert test.bayes_factor > 1e6
    assert ((test.posterior_probabilities > 0.5) == (data.index < 4)).all()
    assert "There is evidence of outliers" in repr(test)


@pytest.mark.slow
def test_the_outlier_test_holds_its_level():
    count, rng = 60, np.random.default_rng(0)
    pvalues = [
        pmr.outlier_test(
            "y ~ 1", {"y": rng.normal(size=15)}, n_boot=4, random_seed=rng, cores=1
        ).pvalue
        for _ in range(count)
    ]
    assert np.mean(np.array(pvalues) <= 0.2) == pytest.approx(0.2, abs=3 * np.sqrt(0.16 / count))


def classes(n, n_items, seed=0):
    """Simulated answers of two classes."""
    rng = np.random.default_rng(seed)
    probs, label = rng.uniform(0.2, 0.8, (2, n_items)), (rng.random(n) < 0.46).astype(int)
    return pd.DataFrame(rng.random((n, n_items)) < probs[label]).add_prefix("item"), probs, label


@pytest.mark.slow
@pytest.mark.parametrize("mixing", [None, IntegratedBeta(1, 1)])
def test_simulated_data_of_the_teachers_size(mixing):
    data, probs, label = classes(468, 38)
    test = pmr.lr_test(
        pmr.Mixture(list(data), data, family="categorical", mixing=mixing),
        n_boot=4,
        random_seed=0,
        cores=1,
    )
    assert test.statistic > 3 * test.replicates.max()
    assert test.df == 38 + (mixing is None)
    assert (test.fit.classify() == label).mean() > 0.9
    assert_allclose(test.fit.params.probs.sel(level="True"), probs, atol=4.5 * np.sqrt(0.25 / 200))


def test_a_thousand_items_do_not_underflow():
    data, _, label = classes(300, 1000)
    fit = pmr.Mixture(list(data), data, family="categorical").fit(n_starts=4)
    assert np.isfinite(fit.loglik)
    assert abs(np.corrcoef(fit.classify(), label)[0, 1]) == pytest.approx(1)


def test_items_of_any_type_with_missing_answers_and_certain_levels():
    data = pd.DataFrame(
        {
            "number": [1, 2, np.nan, 3, 1, 1],
            "flag": pd.array([True, None, False, True, True, True]),
            "word": ["01", "1", "1", None, "1", "1"],
            "same": pd.Categorical(["a"] * 6, ["a", "b"]),
        }
    )
    fit = pmr.Mixture(list(data), data, 1, family="categorical").fit()
    counts = [data[name].dropna().astype(str).value_counts() for name in data]
    assert fit.loglik == pytest.approx(sum(each @ np.log(each / each.sum()) for each in counts))
    assert len(fit.classify()) == 6
    assert float(fit.params.probs.sel(component=0, item="word", level="01")) == pytest.approx(0.2)


def test_probabilities_at_the_boundary_and_too_many_classes():
    data, _, label = classes(200, 6)
    data["item0"] = data["item1"] = data["item2"] = label == 1
    fit = pmr.Mixture(list(data), data, family="categorical").fit()
    with pytest.warns(pmr.MixtureWarning, match="edge of their range"):
        errors = fit.standard_errors().probs
    assert np.isnan(errors.sel(item="item0")).all()
    assert np.isfinite(errors.sel(item="item5")).all()
    with pytest.warns(pmr.MixtureWarning, match="not identifiable"):
        pmr.Mixture(["item4", "item5"], data, family="categorical").fit(n_starts=2)


@pytest.mark.parametrize("n", [7, 3000])
@pytest.mark.parametrize(
    "prior", [IntegratedBeta(0.3, 0.2), IntegratedBeta(400, 90, 0), IntegratedDirichlet([3, 0.7])]
)
def test_the_engine_s_fixed_rule_equals_the_adaptive_one(n, prior):
    data = lines(n).assign(w=np.random.default_rng(0).uniform(0.5, 2, n))
    with doubts_allowed():
        problem = pmr.Mixture("y ~ 1", data, mixing=prior, freq_weights="w")._problem
    for state in np.random.default_rng(0).normal(0, 0.7, (3, problem.spec.layout.size)):
        labels = problem.spec.infer(problem.source, problem.spec.layout.unpack(state))
        sums = likelihood_of(problem.spec, problem.source).sums(state)
        assert sums["loglik"] == pytest.approx(labels.loglik, abs=1e-6)
        assert_allclose(sums["members"], labels.responsibilities @ data["w"], rtol=1e-5)


def test_drawn_proportions_have_their_posterior():
    fit = held(np.random.default_rng(0).normal(0.6, 1.3, 400), IntegratedBeta(0.5, 2), [0, 2])
    spec, rows, count = fit._problem.spec, fit._problem.source, 2000
    draws = spec.layout.unpack(np.tile(fit._estimate.free, (count, 1)))
    drawn = spec.mixing.completed_draws(rows, draws, spec.log_density, np.random.default_rng(1))
    exact = fit.proportions_posterior().sort_values(0)
    below = partial(np.interp, xp=exact[0], fp=exact["probability"].cumsum())
    assert stats.kstest(drawn["proportions"][:, 0], below).pvalue > 0.001
