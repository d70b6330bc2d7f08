"""The cases of speed.py that fit more components than the data have, or that profile a fit."""

import subprocess
import sys
import tempfile
from functools import partial
from os import environ

import numpy as np
import pandas as pd
from common import in_r, parallel_lines, survey, timed, without_doubts
from matplotlib.figure import Figure

import pymixreg as pmr

QUIET = {"progressbar": False}


def polca(data, k, starts=5):
    """The median seconds of one start, and the best log-likelihood. Levels are counted from 1."""
    return in_r(
        "poLCA",
        f"""run <- function() {{
          took <- seconds(m <- poLCA(cbind({", ".join(data)}) ~ 1, d, {k}, verbose = FALSE))
          c(took, m$llik) }}
        runs <- replicate({starts}, run())
        list(seconds = median(runs[1, ]), loglik = max(runs[2, ]))""",
        data,
    )


def latent_classes(data, k):
    return pmr.Mixture(list(data), data, k, family="categorical")


def select_survey():
    data = survey()
    ours, selection = timed(
        partial(without_doubts, pmr.select, latent_classes(data, 2), **QUIET), 3
    )
    found = [polca(data, k) for k in range(1, 6)]
    assert (selection.table["loglik"] >= [each["loglik"] - 1e-4 for each in found]).all()
    theirs = sum(each["seconds"] for each in found)
    yield "select, k=1 to 5, four items: one poLCA start at each k", ours, theirs


def lr_test_survey():
    data = survey()
    test = partial(pmr.lr_test, latent_classes(data, 3), random_seed=0, cores=1, **QUIET)
    theirs = polca(data, 2)["seconds"] + polca(data, 3)["seconds"]
    ours = timed(partial(without_doubts, test))[0] / 999
    yield "A replicate of lr_test, four items: one poLCA start at each k", ours, theirs


def eight_classes():
    rng = np.random.default_rng(0)
    chances = rng.uniform(0.1, 0.9, (3, 10))[rng.integers(3, size=2000)]
    data = pd.DataFrame(1 + (rng.random((2000, 10)) < chances), columns=list("abcefghijl"))
    ours, fit = timed(partial(without_doubts, latent_classes(data, 8).fit, **QUIET))
    found = polca(data, 8)
    assert fit.loglik >= found["loglik"] - 1e-4
    yield "Eight classes from three, ten items: one poLCA start", ours, found["seconds"]


def two_true_components(family):
    rng, group = np.random.default_rng(0), np.arange(2000) // 5
    x, label = rng.normal(size=2000), rng.random(2000) < 0.4
    options, label = (
        ({"group": "g", "random": "~ 1"}, label[group])
        if family == "growth"
        else ({"family": family}, label)
    )
    line, mean = 3 * label + (1 - label) * x, np.exp(1 + 1.5 * label + (0.3 - 0.6 * label) * x)
    draw = {
        "negative_binomial": lambda: rng.poisson(rng.gamma(8, mean / 8)),
        "growth": lambda: rng.normal(line + rng.normal(0, 0.7, 400)[group]),
    }
    return {"x": x, "y": draw[family](), "g": group}, options


def select_regressions():
    for family in ("negative_binomial", "growth"):
        data, options = two_true_components(family)
        model = pmr.Mixture("y ~ x", data, **options)
        true_k = timed(partial(model.fit, **QUIET), 3)[0]
        ours = timed(partial(without_doubts, pmr.select, model, **QUIET))[0]
        yield f"select, k=1 to 5, {family}, n=2,000: our fit at k=2", ours, true_k


def profile_election():
    data = pmr.datasets.load("election").dropna(subset="PARTY")
    model = pmr.Mixture(
        list(data.drop(columns="PARTY")), data, 3, family="categorical", mixing="~ PARTY"
    )
    search, fit = timed(partial(without_doubts, model.fit, **QUIET), 3)
    ours = timed(partial(without_doubts, fit.summary, interval="profile"))[0]
    yield "Profile intervals on election, k=3: our fit", ours, search


def small_fit():
    """A fit keeps its profile, so each answer is timed on a fit of its own."""
    model = pmr.Mixture("y ~ x", parallel_lines(70, np.random.default_rng(0)))
    search = timed(partial(model.fit, **QUIET), 5)[0]
    answers = {"Printing": repr, "Plotting": lambda fit: fit.plot(Figure().subplots())}
    for work, answer in answers.items():
        seconds = [timed(partial(answer, model.fit(**QUIET)))[0] for _ in range(5)]
        yield f"{work} two lines with profile intervals, n=70: our fit", np.median(seconds), search


def first_fit():
    code = "import pymixreg as p; p.Mixture('tuned ~ stretchratio', p.datasets.load('tone')).fit()"
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": environ | {"NUMBA_CACHE_DIR": cache}, "capture_output": True}
        run = partial(subprocess.run, [sys.executable, "-c", code], check=True, **options)
        empty, warm = timed(run)[0], timed(run, 3)[0]
    yield "A new process to a fit of tone: the same with an empty cache", warm, empty


CASES = [
    select_survey,
    lr_test_survey,
    eight_classes,
    select_regressions,
    profile_election,
    small_fit,
    first_fit,
]
