"""Narrow components and the choice of k, in small samples: `narrow`, `select` or `test`."""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import pymixreg as pmr

NARROW_KINDS = "normal", "t", "gamma", "lognormal", "grouped", "mvnormal"
GAPS = {
    "t": stats.t.isf(stats.norm.sf(3), 5),
    "gamma": -np.log(stats.gamma.ppf(stats.norm.sf(3), 0.3**-2, scale=0.3**2)) / 0.3,
}
LINES = {  # Rows, lines and proportions. Sigma is 1, and x is uniform on (0, 10).
    "one line": (30, [[1, 0.5]], [1]),
    "two lines": (30, [[1, 0.5], [7, 0.8]], [0.5, 0.5]),
    "two lines, more rows": (40, [[1, 0.5], [7, 0.8]], [0.5, 0.5]),
    "two near lines": (50, [[1, 0.5], [5, 0.5]], [0.5, 0.5]),
    "three lines": (60, [[1, 0.5], [7, 0.8], [20, -0.2]], [1 / 3] * 3),
    "a rare line": (100, [[1, 0.5], [12, 0.5]], [0.94, 0.06]),
    "two gamma lines": (50, [[1, 0.5], [7, 0.8]], [0.5, 0.5]),
    "two bivariate normals": (50, [[1, 0.5], [7, 0.8]], [0.5, 0.5]),
}


def narrow_sample(kind, seed):
    """12 to 20 of 40 to 500 rows are 4 to 20 times narrower.

    Their line lies where the wide component has 0.13% below it, which is three normal deviations.
    """
    rng = np.random.default_rng(seed)
    n, few = int(np.exp(rng.uniform(np.log(40), np.log(500)))), rng.integers(12, 21)
    if kind == "grouped":
        few -= few % 4
    label, x = 1 * (np.arange(n) < few), rng.uniform(0, 10, n)
    width = np.where(label, np.exp(-rng.uniform(np.log(4), np.log(20))), 1.0)
    mean = 0.125 * x + np.where(label, 0, GAPS.get(kind, 3))
    errors = rng.standard_t(5, n) if kind == "t" else rng.normal(size=n)
    data = pd.DataFrame({"x": x, "y": mean + width * errors, "g": np.arange(n) // 4})
    if kind == "mvnormal":
        data = data.assign(y=3 * (1 - label) + width * errors, x=width * rng.normal(size=n))
        return pmr.Mixture(["x", "y"], data, family=kind), label
    if kind == "grouped":
        return pmr.Mixture("y ~ x", data, group="g"), label
    if kind == "gamma":
        shape = (0.3 * width) ** -2
        data["y"] = rng.gamma(shape, np.exp(0.3 * mean) / shape)
    if kind == "lognormal":
        data["y"] = np.exp(0.3 * data["y"])
    return pmr.Mixture("y ~ x", data, family=kind), label


def finds_the_narrow_component(kind, seed):
    model, label = narrow_sample(kind, seed)
    return model.fit().loglik > model.fit(start=label).loglik - 0.5


def lines_sample(name, seed):
    (n, coef, proportions), rng = LINES[name], np.random.default_rng(seed)
    x, label = rng.uniform(0, 10, n), rng.choice(len(coef), n, p=proportions)
    mean = np.array(coef)[label, 0] + np.array(coef)[label, 1] * x
    data = pd.DataFrame({"x": x, "y": mean + rng.normal(size=n)})
    if "gamma" in name:
        data["y"] = rng.gamma(25, np.exp(0.2 * mean) / 25)
        return pmr.Mixture("y ~ x", data, family="gamma")
    if "bivariate" in name:
        return pmr.Mixture(["x", "y"], data.assign(x=rng.normal(x)), family="mvnormal")
    return pmr.Mixture("y ~ x", data)


def chooses_rightly(name, seed):
    """By the default rule, and by BIC."""
    selection = pmr.select(lines_sample(name, seed), progressbar=False)
    return np.array([selection.k, selection.table["bic"].idxmin()]) == len(LINES[name][1])


def test_of_two_lines(seed):
    """Whether a 5% test of two true lines against three rejects, and its share of failures."""
    rng = np.random.default_rng(seed)
    x, label = rng.uniform(0, 10, 60), rng.integers(2, size=60)
    y = np.where(label, 1 + 0.5 * x, 7 + 0.8 * x) + rng.normal(size=60)
    model = pmr.Mixture("y ~ x", {"x": x, "y": y}, 3)
    test = pmr.lr_test(model, n_boot=19, random_seed=seed, cores=1, progressbar=False)
    return test.pvalue <= 0.05, test.n_failed / 19


def quietly(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmr.MixtureWarning)
        return function(*arguments)


def mean_over(count, function, *arguments):
    calls = (delayed(quietly)(function, *arguments, seed) for seed in range(count))
    return np.mean(Parallel(-1)(calls), axis=0)


if __name__ == "__main__":
    part, count = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 100
    for kind in NARROW_KINDS if part == "narrow" else ():
        print(f"{kind}: found in {mean_over(count, finds_the_narrow_component, kind):.0%}")
    for name in LINES if part == "select" else ():
        ours, by_bic = mean_over(count, chooses_rightly, name)
        print(f"{name}: the right k in {ours:.0%} by default, and {by_bic:.0%} by BIC")
    if part == "test":
        rejected, failed = mean_over(count, test_of_two_lines)
        print(f"It rejects in {rejected:.1%} of the samples, and {failed:.2%} of replicates fail.")
