"""How often the 5% tests reject a true null, with 19 replicates."""

import numpy as np
from common import without_doubts
from joblib import Parallel, delayed

import pymixreg as pmr

OPTIONS = {"n_boot": 19, "cores": 1, "progressbar": False}


def one_line(rng):
    x = rng.uniform(-1, 3, 100)
    return [
        pmr.lr_test(pmr.Mixture.from_arrays(rng.normal(x), x), random_seed=rng, **OPTIONS).pvalue
    ]


def no_outliers(rng):
    test = pmr.outlier_test("y ~ 1", {"y": rng.normal(size=15)}, random_seed=rng, **OPTIONS)
    return [test.pvalue, test.chi2_pvalue]


if __name__ == "__main__":
    samples = 1000
    for work, name in (
        (one_line, "lr_test, one line, n=100"),
        (no_outliers, "outlier_test, n=15, simulated and χ²"),
    ):
        pvalues = Parallel(-1)(
            delayed(without_doubts)(work, np.random.default_rng(seed)) for seed in range(samples)
        )
        print(f"{name}: rejects {(np.array(pvalues) <= 0.05).mean(axis=0)}", flush=True)
    print(f"At 5% the Monte Carlo error is {np.sqrt(0.05 * 0.95 / samples):.3f}.")
