"""Data on which a search or a sampler could waste its time, for `speed_waits.py`."""

from functools import partial

import numpy as np
import pandas as pd

import pymixreg as pmr


def two_lines(n, seed, family="normal"):
    """Standard normal x and errors. The coefficients are drawn, so some pairs overlap."""
    rng = np.random.default_rng(seed)
    coef, x = rng.normal(0, 2, (2, 2)), rng.normal(size=n)
    label = rng.integers(2, size=n)
    line = coef[label, 0] + coef[label, 1] * x
    y = rng.normal(line) if family == "normal" else rng.poisson(np.exp(1.5 + line / 4))
    return pd.DataFrame({"x": x, "y": y})


def correlated_measures(n_rows, n_columns):
    rng = np.random.default_rng(0)
    roots = np.eye(n_columns) + rng.normal(size=(2, n_columns, n_columns)) / n_columns**0.5 / 2
    label = rng.integers(2, size=n_rows)
    errors = np.einsum("nij,nj->ni", roots[label], rng.normal(size=(n_rows, n_columns)))
    return errors + label[:, None] * rng.normal(size=n_columns)


def ratings():
    """Four answers on a scale of ten, from three classes."""
    rng = np.random.default_rng(0)
    centres = rng.normal(0, 2, (3, 4))[rng.integers(3, size=600)]
    answers = np.digitize(rng.logistic(centres), np.linspace(-3, 3, 9))
    return pd.DataFrame(1 + answers, columns=list("abcd"))


def with_a_spare_component():
    """Functions from k to a model, of data that have two components."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    times = np.where(rng.random(400) < 0.3, np.inf, np.exp(0.5 * x) * rng.weibull(1.5, 400))
    ends = rng.uniform(2, 8, 400)
    data = {"x": x, "time": np.minimum(times, ends), "event": times < ends}
    weibull, cured = pmr.families.Censored("weibull", event="event"), pmr.families.Cured()
    yield (
        "a cure model",
        lambda k: pmr.Mixture("time ~ x", data, k, family=[*[weibull] * (k - 1), cured]),
    )
    state = np.cumsum(rng.random(400) < 0.08) % 2
    series = {"x": x, "y": rng.normal(3 * state + (1 - state) * x)}
    yield "a chain", partial(pmr.Mixture, "y ~ x", series, mixing=pmr.mixing.Markov())
    sizes = {"x": x, "y": rng.gamma(8, np.exp(1.5 * state + (0.3 - 0.6 * state) * x) / 8)}
    yield "gamma lines", partial(pmr.Mixture, "y ~ x", sizes, family="gamma")
