"""The coverage of the default 95% intervals in small samples: `intervals.py [samples] [n...]`."""

import sys

import numpy as np
import pandas as pd
from common import without_doubts
from joblib import Parallel, delayed
from scipy import special

import pymixreg as pmr

DESIGNS = {  # The lines, their sigmas, and the second one's proportion. x is uniform on (−1, 3).
    "parallel": ([[0, 1], [4, 1]], [1, 1], 0.5),
    "crossed": ([[-2, 3], [4, -3]], [1, 1], 0.5),
    "unequal": ([[0, 1], [5, 1.5]], [1, 0.5], 0.35),
    "poisson": ([[1, 0.2], [2.7, 0.3]], None, 0.5),
    "logistic": ([[0, 1], [5, 1]], [1, 1], None),
}
LOGITS = np.array([-0.8, 0.8])
ENDS = np.array([-1.0, 1.0, 3.0])
# A simultaneous band is for the whole line, so the check runs far beyond the data.
WHOLE_LINE = 1 + np.tan(np.linspace(-1.5, 1.5, 61))


def fitted(design, n, seed):
    """The default fit, with its components in the order that is nearest to the true classes."""
    (coef, sigma, share), rng = DESIGNS[design], np.random.default_rng([n, seed])
    x = rng.uniform(-1, 3, n)
    label = 1 * (rng.random(n) < (share or special.expit(LOGITS[0] + LOGITS[1] * x)))
    mean = np.array(coef)[label, 0] + np.array(coef)[label, 1] * x
    y = rng.poisson(np.exp(mean)) if sigma is None else rng.normal(mean, np.array(sigma)[label])
    options = {"family": "normal" if sigma else "poisson", "mixing": None if share else "~ x"}
    fit = pmr.Mixture("y ~ x", {"x": x, "y": y}, **options).fit()
    return fit if (fit.classify() == label).mean() >= 0.5 else fit.reorder([1, 0])


def covered(design, n, seed):
    (coef, sigma, share), fit = DESIGNS[design], fitted(design, n, seed)
    truth = {
        f"coef[{j}, {t}]": coef[j][i] for j in (0, 1) for i, t in enumerate(["Intercept", "x"])
    }
    truth |= {f"sigma[{j}]": each for j, each in enumerate(sigma or [])}
    logits = {"mixing_coef[1, Intercept]": LOGITS[0], "mixing_coef[1, x]": LOGITS[1]}
    truth |= {"proportions[1]": share} if share else logits

    def inside(table, values):
        return ((table["lower"] <= values) & (values <= table["upper"])).to_numpy()

    def means(x):
        lines = np.array(coef) @ [np.ones(len(x)), x]
        return (lines if sigma else np.exp(lines)).ravel()

    # A band is tightest, beside the true line, near the x where Wald's is.
    wald = fit.bands({"x": WHOLE_LINE}, interval="wald")
    link = (lambda mean: mean) if sigma else np.log
    gaps = link(wald["estimate"]) - link(means(WHOLE_LINE))
    errors = (gaps.abs() / (link(wald["upper"]) - link(wald["lower"]))).fillna(0).to_numpy()
    points = np.r_[WHOLE_LINE[errors.reshape(2, -1).argmax(axis=1)], -1, 3]
    whole = inside(fit.bands({"x": points}, simultaneous=True), means(points))
    kinds = {
        "parameters": inside(fit.summary().loc[list(truth)], list(truth.values())),
        "bands": inside(fit.bands({"x": ENDS}), means(ENDS)),
        "simultaneous": whole.reshape(2, -1).all(axis=1),
        "contrasts": inside(fit.contrasts(), np.subtract(*coef)),
    }
    return {(kind, i): each for kind, values in kinds.items() for i, each in enumerate(values)}


if __name__ == "__main__":
    samples, *sizes = map(int, sys.argv[1:] or [500])
    for design in DESIGNS:
        for n in sizes or (30, 50, 100):
            calls = (delayed(without_doubts)(covered, design, n, seed) for seed in range(samples))
            shares = pd.DataFrame(map(pd.Series, Parallel(-1)(calls))).mean()
            by_kind = 100 * shares.groupby(level=0, sort=False).agg(["mean", "min"])
            cells = (
                f"{kind} {mean:.1f} ({least:.1f})" for kind, mean, least in by_kind.itertuples()
            )
            print(f"{design}, n={n}:", ", ".join(cells), flush=True)
    print(f"Each single coverage has a Monte Carlo error of {100 * np.sqrt(0.0475 / samples):.1f}.")
