"""The level and coverage of what surveys and panels report. Give the number of samples."""

import sys

import numpy as np
import pandas as pd
from common import PARALLEL, parallel_lines, without_doubts
from scipy import special, stats

import pymixreg as pmr

ITEMS = [f"i{j}" for j in range(6)]


def answers(label, rng):
    chances = np.where(label, 0.2, 0.8)[:, None]
    return pd.DataFrame(1 * (rng.random((len(label), len(ITEMS))) < chances), columns=ITEMS)


def classes(data, label, **options):
    """From the true classes, so that the components have the numbers of the truth."""
    fit = pmr.Mixture(ITEMS, data, family="categorical", **options).fit(start=label)
    is_swapped = (fit.classify() == label).mean() < 0.5
    return fit.reorder([1, 0]) if is_swapped else fit


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).mean()


def stratified(rng):
    """Fifteen strata of two clusters. The clusters differ in their slopes, around 0 and 1."""
    cluster = np.arange(30).repeat(50)
    z, weight = rng.normal(size=(2, 1500)), rng.uniform(1, 3, 30)[cluster]
    label = 1 * (rng.random(1500) < special.expit(z[0] * (1 + rng.normal(0, 0.1, 30)[cluster])))
    # The second predictor has no effect on average, but one in each cluster.
    leans = rng.normal(0, 0.3, 30)[cluster]
    z[1] += leans * (label - special.expit(z[0]))
    data = answers(label, rng).assign(z=z[0], u=z[1], s=cluster // 2, c=cluster % 2, w=weight)
    fit = classes(data, label, strata="s", cluster="c", sampling_weights="w")
    rejects = fit.class_predictors("~ u", data).pvalue < 0.05
    return covers(fit.class_predictors("~ z + u", data).table, [0, 1, 0]), rejects


def adjusted(rng):
    """Age confounds the classes and two outcomes. The classes differ in one of them, by 0.5."""
    age = rng.normal(size=600)
    label = 1 * (rng.random(600) < special.expit(age))
    data = answers(label, rng).assign(age=age, y=rng.normal(age + label / 2), null=rng.normal(age))
    fit = classes(data, label)
    contrast = fit.distal_outcome("y ~ age", data).contrasts()
    return covers(contrast, -0.5), fit.distal_outcome("null ~ age", data).pvalue < 0.05


def imputed_properly(data, rng, sweeps=40):
    """Draw x from its posterior under the model of the data, by Gibbs with flat priors."""
    x, y, u = (data[name].to_numpy(copy=True) for name in "xyu")
    gaps, coef = np.isnan(x), np.array([[0.0, 1, 0], [5, -0.5, 0]])
    share, sigma, mean, sd = 0.5, np.ones(2), 0.0, 1.0
    for _ in range(sweeps):
        rest, slope = y - coef[:, [0]] - coef[:, [2]] * u, coef[:, [1]]
        spread = np.where(gaps, np.hypot(sigma[:, None], slope * sd), sigma[:, None])
        odds = stats.norm.pdf(rest, slope * np.where(gaps, mean, x), spread).T * [1 - share, share]
        label = 1 * (rng.random(len(y)) * odds.sum(axis=1) < odds[:, 1])
        b, s, own = coef[label, 1], sigma[label], np.choose(label, rest)
        precision = sd**-2 + (b / s) ** 2
        x[gaps] = rng.normal((mean / sd**2 + b * own / s**2) / precision, precision**-0.5)[gaps]
        share = rng.beta(1 + label.sum(), 1 + (1 - label).sum())
        (mean,), sd = drawn_regression(np.ones((len(x), 1)), x, rng)
        for j in (0, 1):
            X = np.column_stack([np.ones(len(x)), x, u])[label == j]
            coef[j], sigma[j] = drawn_regression(X, y[label == j], rng)
    return data.assign(x=x)


def drawn_regression(X, y, rng):
    inverse = np.linalg.inv(X.T @ X)
    coef = inverse @ X.T @ y
    sigma = np.sqrt(((y - X @ coef) ** 2).sum() / rng.chisquare(len(y) - len(coef)))
    return coef + sigma * np.linalg.cholesky(inverse) @ rng.normal(size=len(coef)), sigma


def pooled(rng, n=300):
    (x, u), label = rng.normal(size=(2, n)), rng.integers(2, size=n)
    y = rng.normal(np.where(label, 5 - x / 2, x))
    data = pd.DataFrame({"x": np.where(rng.random(n) < 0.3, np.nan, x), "y": y, "u": u})
    copies = (imputed_properly(data, rng, 15) for _ in range(10))
    fits = [pmr.Mixture("y ~ x + u", each).fit(start=label) for each in copies]
    if fits[0].params["coef"][0, 0] > fits[0].params["coef"][1, 0]:
        fits[0] = fits[0].reorder([1, 0])
    table = pmr.pool(fits).summary(tests=True)
    truth = [0.5, 0.5, 0, 1, 0, 5, -0.5, 0, 1, 1]
    return covers(table, truth), table.loc["coef[0, u]", "pvalue"] < 0.05


def predictive(rng):
    """The true chance that a new response lies inside, at n=50."""
    fit, x = pmr.Mixture("y ~ x", parallel_lines(50, rng)).fit(), np.linspace(-1, 3, 5)
    table, truth = (
        fit.predictive_intervals({"x": x}),
        stats.norm(PARALLEL["coef"] @ np.array([x**0, x])),
    )
    return (truth.cdf(table["upper"]) - truth.cdf(table["lower"])).mean(), np.nan


def main(n_samples=1000):
    for design in (stratified, adjusted, pooled, predictive):
        rng = np.random.default_rng(0)
        covered, rejects = np.mean([without_doubts(design, rng) for _ in range(n_samples)], axis=0)
        level = "" if np.isnan(rejects) else f", and a 5% test rejects in {rejects:.1%}"
        print(f"{design.__name__}: 95% intervals cover {covered:.1%}{level}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
