"""The cases of speed.py for choices and nominal responses."""

from functools import partial

import numpy as np
import pandas as pd
from common import in_r, timed, without_doubts

import pymixreg as pmr

CHOICE = pmr.families.Choice("purchase")


def one_start(formula, model, k, data, repeats):
    """The median seconds of one start of flexmix at each k, and its best log-likelihood."""
    code = f"""library(survival)
        one <- function(k) flexmix({formula}, d, k = k, model = {model})@logLik
        run <- function() max(sapply({k}, one))
        runs <- replicate({repeats}, c(seconds(best <- run()), best))
        list(seconds = median(runs[1, ]), loglik = max(runs[2, ]))"""
    return in_r("flexmix", code, data)


def catsup():
    data = pmr.datasets.load("catsup")
    data["purchase"] = data.groupby(["household", "purchase"]).ngroup() + 1
    data = pd.get_dummies(data, columns=["brand"], drop_first=True, dtype=float)
    formula = "chosen ~ " + " + ".join(data.columns[3:])
    model = pmr.Mixture(formula, data, 3, family=CHOICE, group="household")
    ours, fit = timed(partial(model.fit, progressbar=False), 5)
    found = one_start(f"{formula} | household", "FLXMRcondlogit(strata = ~ purchase)", 3, data, 3)
    assert fit.loglik >= found["loglik"]
    yield "The default search on catsup, k=3: one flexmix start", ours, found["seconds"]


def homeless():
    data = pmr.datasets.load("homeless")
    data["housing"] = pd.factorize(data["housing"])[0]
    model = pmr.Mixture("housing ~ years + certificate", data, family="nominal", group="person")
    ours, fit = timed(model.fit, 11)
    found = one_start(
        "factor(housing) ~ years + certificate | person", "FLXMRmultinom()", 2, data, 9
    )
    assert fit.loglik >= found["loglik"]
    yield "The default search on homeless, k=2: one flexmix start", ours, found["seconds"]


def conjoint():
    """A thousand people in three classes, with 15 choices among 4 alternatives and 15 terms."""
    rng, row = np.random.default_rng(0), np.arange(60_000)
    X, tastes = rng.normal(size=(len(row), 15)), rng.normal(0, 0.4, (3, 15))
    utilities = (X * tastes[rng.integers(3, size=1000)][row // 60]).sum(axis=1)
    picked = (utilities + rng.gumbel(size=len(row))).reshape(-1, 4).argmax(axis=1)
    data = pd.DataFrame(X).add_prefix("x")
    formula = "chosen ~ " + " + ".join(data.columns)
    data = data.assign(
        person=row // 60, purchase=1 + row // 4, chosen=1 * (row % 4 == picked[row // 4])
    )
    model = pmr.Mixture(formula, data, family=CHOICE, group="person")
    ours, found = timed(partial(without_doubts, pmr.select, model, progressbar=False))
    assert found.best.k == 3
    each = f"1:{found.table.index.max()}"
    theirs = one_start(f"{formula} | person", "FLXMRcondlogit(strata = ~ purchase)", each, data, 1)
    yield "select on 15,000 choices: one flexmix start at each k", ours, theirs["seconds"]


CASES = [catsup, homeless, conjoint]
