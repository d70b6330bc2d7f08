"""Likelihoods with many maxima of like height, for `search.py --rough`."""

import numpy as np
import pandas as pd
from common import survey

import pymixreg as pmr
from pymixreg.datasets import load


def overdispersed(seed, n, family="poisson"):
    """Negative binomial counts of one regression, which three components can share in many ways."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    y = rng.poisson(rng.gamma(1.5, np.exp(1 + 0.5 * x) / 1.5))
    return pmr.Mixture("y ~ x + z", {"x": x, "z": z, "y": y}, 3, family=family)


def absences(seed):
    """Like days absent from school: 150 overdispersed counts, with four factors in seven terms."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            name: rng.choice(list(levels), 150)
            for name, levels in zip("abcd", ("xy", "xy", "xy", "wxyz"), strict=True)
        }
    )
    terms = pd.get_dummies(data, drop_first=True, dtype=float).to_numpy()
    means = np.exp(2.7 + terms @ rng.normal(0, 0.3, 6))
    data["y"] = rng.poisson(rng.gamma(1.3, means / 1.3))
    return pmr.Mixture("y ~ a + b + c + d", data, 3, family="poisson")


def many_predictors(seed, n, p):
    rng = np.random.default_rng(seed)
    X, labels = rng.normal(size=(n, p)), rng.integers(3, size=n)
    y = rng.normal((X * rng.normal(size=(3, p))[labels]).sum(axis=1))
    return pmr.Mixture.from_arrays(y, X, 3, shared=["sigma"])


def items(k):
    rng = np.random.default_rng(0)
    answers = rng.random((500, 8)) < rng.uniform(0.1, 0.9, (2, 8))[rng.integers(2, size=500)]
    return pmr.Mixture.from_arrays(pd.DataFrame(1 * answers).to_numpy(), k=k, family="categorical")


def models():
    for seed, n in enumerate((60, 100, 100, 200)):
        yield f"overdispersed counts, k=3, n={n}, sample {seed}", overdispersed(seed, n)
    for seed in range(10):
        yield f"counts with four factors, k=3, n=150, sample {seed}", absences(seed)
    yield "fabric, k=3", pmr.Mixture("Faults ~ log(Length)", load("fabric"), 3, family="poisson")
    articles = "art ~ fem + mar + kid5 + phd + ment"
    yield "articles, k=3", pmr.Mixture(articles, load("biochemists"), 3, family="poisson")
    for k in (4, 5):
        yield f"survey, k={k}", pmr.Mixture(list("abcd"), survey(), k, family="categorical")
    yield "eight items from two classes, k=4", items(4)
    yield (
        "galaxies, k=7, one sigma",
        pmr.Mixture("velocity ~ 1", load("galaxies"), 7, shared="sigma"),
    )
    yield (
        "tone, k=4, one sigma",
        pmr.Mixture("tuned ~ stretchratio", load("tone"), 4, shared="sigma"),
    )
    for seed, (n, p) in enumerate([(300, 10), (400, 15)]):
        yield f"{p} predictors, k=3, n={n}", many_predictors(seed, n, p)
