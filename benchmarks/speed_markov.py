"""The cases of speed.py that have a Markov chain."""

import tracemalloc
from functools import partial

import numpy as np
from common import COEF, FIVE_TERMS, in_r, switching_planes, timed
from speed_em import START, our_iteration

import pymixreg as pmr
from pymixreg.mixing import Markov


def search(data, mixing, repeats=3):
    return timed(
        partial(pmr.Mixture(FIVE_TERMS, data, 3, mixing=mixing).fit, progressbar=False), repeats
    )


def markov_iteration():
    data = switching_planes(100_000)
    start = {"coef": COEF + 0.5, "sigma": START["sigma"]}
    ours, theirs = (
        our_iteration(pmr.Mixture(FIVE_TERMS, data, 3, mixing=mixing), start, 52)
        for mixing in (Markov(), None)
    )
    yield "A Markov iteration, n=1e5, k=3: ours for independent rows", ours, theirs


def markov_sequences():
    data = switching_planes(50_000).assign(id=np.arange(50_000) // 500)
    ours, theirs = (search(data, mixing)[0] for mixing in (Markov(sequence="id"), None))
    yield "A Markov search, 100 sequences of 500: ours for independent rows", ours, theirs


def markov_scaling():
    seconds, peaks = [], []
    for n in (100_000, 1_000_000):
        data = switching_planes(n)
        seconds.append(search(data, Markov(), 1)[0])
        tracemalloc.start()
        search(data, Markov(), 1)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e9)
        tracemalloc.stop()
    yield "A Markov search, n=1e5: the same at n=1e6", *seconds
    yield "Its peak of memory in GB, n=1e5: the same at n=1e6", *peaks


def depmix():
    data = switching_planes(20_000)
    found = in_r(
        "depmixS4",
        f"""took <- seconds(m <- fit(depmix({FIVE_TERMS}, data = d, nstates = 3), verbose = FALSE))
        list(seconds = took, loglik = logLik(m))""",
        data,
    )
    ours, fit = search(data, Markov(initial="estimated"))
    assert fit.loglik >= found["loglik"] - 1e-4
    yield "A Markov search, n=20,000, k=3: one depmixS4 start", ours, found["seconds"]


def markov_regression():
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    data = switching_planes(20_000)
    peer = MarkovRegression(data["y"], 3, exog=data.filter(like="x"), switching_variance=True)
    theirs, found = timed(partial(peer.fit, cov_type="none"))
    ours, fit = search(data, Markov())
    assert fit.loglik >= found.llf - 1e-4
    yield "A Markov search, n=20,000, k=3: one statsmodels start", ours, theirs


CASES = [markov_iteration, markov_sequences, markov_scaling, depmix, markov_regression]
