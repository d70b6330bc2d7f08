"""The level of the bootstrap tests of fit: how often they reject a model that is true.

Each sample has 300 rows from two classes, with a tenth of one response missing. With 19 replicates,
a test at 5% rejects only if the data exceed them all, and its level is still exact.
"""

import numpy as np
import pandas as pd
from common import without_doubts
from joblib import Parallel, delayed

import pymixreg as pmr

SAMPLES, ROWS = 400, 300
FAMILY = {"u": "normal", "v": "normal", "a": "categorical", "b": "categorical"}


def rejections(seed):
    rng = np.random.default_rng(seed)
    second = rng.random(ROWS) < 0.4
    answers = rng.random((ROWS, 7)) < np.where(second, 0.8, 0.2)[:, None]
    data = pd.DataFrame(1.0 * answers, columns=list("abcdefg"))
    data = data.assign(u=rng.normal(2 * second), v=rng.normal(2 * second))
    data["a"] = data["a"].mask(rng.random(ROWS) < 0.1)
    items = pmr.Mixture(list("abcdefg"), data, family="categorical").fit(progressbar=False)
    mixed = pmr.Mixture(list(FAMILY), data, family=FAMILY).fit(progressbar=False)
    options = {"n_boot": 19, "random_seed": rng, "cores": 1, "progressbar": False}
    pairs = mixed.bivariate_residuals(**options)["pvalue"]
    pvalues = {
        "G² by χ²": items.goodness_of_fit().pvalue,
        "G² by the bootstrap": items.goodness_of_fit(**options).pvalue,
        "two items": items.bivariate_residuals(**options)["pvalue"]["a", "b"],
        "two measures": pairs["u", "v"],
        "a measure and an item": pairs["u", "a"],
    }
    return pd.Series(pvalues) <= 0.05


if __name__ == "__main__":
    found = Parallel(-1)(delayed(without_doubts)(rejections, seed) for seed in range(SAMPLES))
    print(pd.DataFrame(found).mean().to_string())
    print(f"The standard error at 5% is {(0.05 * 0.95 / SAMPLES) ** 0.5:.3f}.")
