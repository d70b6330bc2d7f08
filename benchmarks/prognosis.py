"""How often the intervals of single patients' curves cover the truth, in samples of 300."""

import sys

import numpy as np
import pandas as pd
from common import without_doubts
from scipy import special, stats

import pymixreg as pmr
from pymixreg.families import Censored, Cured

TIMES, SURVIVED = np.array([2.0, 4.0, 6.0]), 1.5
PATIENTS = pd.DataFrame({"x": [-1, 0, 1], "time": SURVIVED, "died": 0})


def uncured(x):
    return stats.weibull_min(1.5, scale=np.exp(1 + 0.3 * np.asarray(x)))


def true_curves(times):
    x = np.c_[PATIENTS["x"]]
    cured = special.expit(x - 0.5)
    return cured + (1 - cured) * uncured(x).sf(times)


def covered(rng, n=300):
    x, end = rng.normal(size=n), rng.uniform(6, 16, n)
    time = np.where(rng.random(n) < special.expit(x - 0.5), np.inf, uncured(x).rvs(n, rng))
    data = {"x": x, "time": np.minimum(time, end), "died": 1 * (time <= end)}
    family = [Censored("weibull", event="died"), Cured()]
    fit = pmr.Mixture("time ~ x", data, family=family, mixing="~ x").fit(progressbar=False)
    pairs = [
        (fit.survival(TIMES, PATIENTS, by_row=True), true_curves(TIMES)),
        (fit.survival(TIMES, PATIENTS, by_group=True), true_curves(TIMES) / true_curves(SURVIVED)),
        (fit.proportions(PATIENTS, 0.95).iloc[1::2], special.expit(PATIENTS["x"] - 0.5)),
    ]
    return [
        (table["lower"].le(np.ravel(truth)) & table["upper"].ge(np.ravel(truth))).to_numpy()
        for table, truth in pairs
    ]


def main(n_samples=500):
    rng = np.random.default_rng(0)
    samples = [without_doubts(covered, rng) for _ in range(n_samples)]
    names = "By row", "Given the time survived", "The chance of cure"
    for name, each in zip(names, zip(*samples, strict=True), strict=True):
        shares = np.mean(each, axis=0)
        print(f"{name}: {shares.mean():.1%} on average, and {shares.min():.1%} at least")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
