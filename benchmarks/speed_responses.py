"""The cases of speed.py that have several responses, delayed entry or strata."""

from functools import partial

import numpy as np
from common import FIVE_TERMS, in_r, three_planes, timed

import pymixreg as pmr
from pymixreg._model.likelihood import likelihood_of


def two_responses():
    data, labels = three_planes(100_000)
    data["count"] = np.random.default_rng(1).poisson(np.exp(labels + data["x0"] / 4))
    counts = FIVE_TERMS.replace("y", "count")
    models = [
        pmr.Mixture([FIVE_TERMS, counts], data, 3, family={"count": "poisson"}),
        pmr.Mixture(FIVE_TERMS, data, 3),
        pmr.Mixture(counts, data, 3, family="poisson"),
    ]
    seconds = []
    for model in models:
        spec, rows = model._problem.spec, model._problem.table.rows
        state = model.fit(start=labels, progressbar=False)._estimate.free
        seconds.append(timed(partial(likelihood_of(spec, rows).stepper(), state), 101)[0])
    yield "An iteration, two responses, n=1e5: ours for each alone", seconds[0], sum(seconds[1:])


def npreg():
    data = pmr.datasets.load("npreg")
    model = pmr.Mixture(["yn ~ x + I(x**2)", "yp ~ x"], data, family={"yp": "poisson"})
    ours, fit = timed(model.fit, 51)
    found = in_r(
        "flexmix",
        """both <- list(FLXMRglm(yn ~ . + I(x^2)), FLXMRglm(yp ~ ., family = "poisson"))
        run <- function() flexmix(~ x, d, k = 2, model = both)@logLik
        run(); list(seconds = seconds(all <- replicate(30, run())) / 30, loglik = max(all))""",
        data,
    )
    assert fit.loglik >= found["loglik"]
    yield "The default search on npreg, two responses: one flexmix start", ours, found["seconds"]


def entry():
    data, labels = three_planes(100_000)
    data = data.assign(y=np.exp(data["y"] / 4), died=1 * (data["x3"] < 1))
    data["entry"] = data["y"] * np.random.default_rng(1).uniform(0, 0.5, len(data))
    seconds = []
    for column in ("entry", None):
        family = pmr.families.Censored("weibull", event="died", entry=column)
        model = pmr.Mixture(FIVE_TERMS, data, 3, family=family)
        spec, rows = model._problem.spec, model._problem.table.rows
        state = model.fit(start=labels, progressbar=False)._estimate.free
        seconds.append(timed(partial(likelihood_of(spec, rows).stepper(), state), 101)[0])
    yield "An iteration with delayed entry, n=1e5: ours without it", *seconds


def strata():
    data, design = three_planes(20_000)[0], {"cluster": "cluster", "sampling_weights": "weight"}
    data = data.assign(
        cluster=data.index // 100, stratum=data.index // 200, weight=1 + data.index % 3
    )

    def run(**more):
        return pmr.Mixture(FIVE_TERMS, data, 3, **design, **more).fit().summary()

    run()
    pairs = [
        [timed(partial(run, **more))[0] for more in ({"strata": "stratum"}, {})] for _ in range(21)
    ]
    yield "A fit and its summary with strata, n=20,000: ours without them", *np.median(pairs, 0)


CASES = [two_responses, npreg, entry, strata]
