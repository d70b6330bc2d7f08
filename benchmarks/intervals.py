"""The coverage of 95% intervals and simultaneous bands, for parallel lines in equal proportions."""

import numpy as np
import pandas as pd
from common import parallel_lines, without_doubts
from joblib import Parallel, delayed

import pymixreg as pmr

TRUTH = [0.5, 0.5, 0, 1, 4, 1, 1, 1]
# Working and Hotelling's bands are for the whole line, so the check runs far beyond the data.
WHOLE_LINE = {"x": 1 + np.tan(np.linspace(-1.56, 1.56, 200))}


def covered(n, seed):
    fit = pmr.Mixture("y ~ x", parallel_lines(n, np.random.default_rng([n, seed]))).fit()
    fit = fit.reorder(np.argsort(fit.params.coef.values.sum(axis=1)))
    summary, bands = fit.summary(), fit.bands(WHOLE_LINE, simultaneous=True)
    inside = (bands["x"] + 4 * bands["component"]).between(bands["lower"], bands["upper"])
    lines = inside.groupby(bands["component"]).all().add_prefix("band ")
    return pd.concat([((summary["lower"] < TRUTH) & (summary["upper"] > TRUTH)).iloc[1:], lines])


if __name__ == "__main__":
    samples, table = 2000, {}
    for n in (500, 100):
        each = Parallel(-1)(delayed(without_doubts)(covered, n, seed) for seed in range(samples))
        table[f"n={n}"] = pd.DataFrame(each).mean()
    found = pd.DataFrame(table)
    print(pd.concat([found, found.agg(["mean", "min"])]).round(3))
    print(f"Each has a Monte Carlo error of {np.sqrt(0.95 * 0.05 / samples):.3f}.")
