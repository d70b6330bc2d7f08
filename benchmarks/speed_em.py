"""The cases of speed.py that fit by EM."""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context
from threading import Event
from unittest import mock

import numpy as np
import pandas as pd
import psutil
import seven
from common import COEF, FIVE_TERMS, in_r, three_planes, timed, without_doubts
from numpy.testing import assert_allclose

import pymixreg as pmr
from pymixreg._model.likelihood import likelihood_of

START = {"proportions": [0.4, 0.3, 0.3], "coef": COEF + 0.5, "sigma": [2, 2, 2]}


def per_iteration(run, few, many, repeats=3):
    """The difference of two lengths of run, which leaves out what a run costs once."""
    run(few)
    return (timed(lambda: run(many), repeats)[0] - timed(lambda: run(few), repeats)[0]) / (
        many - few
    )


def our_iteration(model, start, many, repeats=3):
    def run(count):
        fit = without_doubts(
            model.fit, start=start, max_iter=count, tol=0, accelerate=False, progressbar=False
        )
        assert fit.n_iter == count

    return per_iteration(run, 2, many, repeats)


def numpy_iteration(y, X, proportions, coef, sigma):
    residuals = y[:, None] - X @ coef.T
    log_joint = np.log(proportions / sigma) - 0.5 * (residuals / sigma) ** 2
    shares = np.exp(log_joint - log_joint.max(axis=1, keepdims=True))
    shares /= shares.sum(axis=1, keepdims=True)
    coef = np.array([np.linalg.solve((X.T * w) @ X, X.T @ (w * y)) for w in shares.T])
    squares = (shares * (y[:, None] - X @ coef.T) ** 2).sum(axis=0)
    return shares.mean(axis=0), coef, np.sqrt(squares / shares.sum(axis=0))


def iteration():
    data, labels = three_planes(100_000)
    model, work = pmr.Mixture(FIVE_TERMS, data, 3), "An iteration, n=1e5, k=3, 5 terms"
    ours, y, X = (
        our_iteration(model, START, 202),
        data["y"].to_numpy(),
        np.c_[np.ones(len(data)), data.iloc[:, :4]],
    )
    theirs, step = timed(lambda: numpy_iteration(y, X, *map(np.array, START.values())), 15)
    assert_allclose(
        without_doubts(model.fit, start=START, max_iter=1).params.coef, step[1], atol=1e-9
    )
    yield f"{work}: NumPy", ours, theirs
    yield f"{work}: one read of the data", ours, timed(lambda: X.sum() + y.sum(), 51)[0]
    found = in_r(
        "flexmix",
        f"""run <- function(start, count) flexmix({FIVE_TERMS}, d, cluster = start,
              control = list(iter.max = count, tolerance = 0, minprior = 0))
        rough <- ifelse(runif(nrow(d)) < 0.9, sample(3, nrow(d), TRUE), d$label + 1)
        few <- seconds(a <- run(rough, 2)); many <- seconds(b <- run(rough, 14))
        best <- run(d$label + 1, 12)
        list(seconds = (many - few) / (b@iter - a@iter), loglik = best@logLik,
             estimates = parameters(best))""",
        data.assign(label=labels),
    )
    fit, estimates = model.fit(start=labels), found["estimates"].reshape(3, 6)
    assert fit.loglik >= found["loglik"] - 1e-6
    assert_allclose(np.c_[fit.params.coef, fit.params.sigma], estimates, atol=1e-3)
    yield f"{work}: flexmix", ours, found["seconds"]


def tone():
    data = pmr.datasets.load("tone")
    model = pmr.Mixture("tuned ~ stretchratio", data)
    ours, fit = timed(model.fit, 101)
    found = in_r(
        "flexmix",
        """run <- function() flexmix(tuned ~ stretchratio, d, k = 2)@logLik
        run(); list(seconds = seconds(all <- replicate(100, run())) / 100, loglik = max(all))""",
        data,
    )
    assert fit.loglik >= found["loglik"]
    yield "The default fit on tone: one flexmix start", ours, found["seconds"]
    found = in_r(
        "mixtools",
        """m <- regmixEM(d$tuned, d$stretchratio, lambda = c(0.5, 0.5),
              beta = cbind(c(2, 0), c(0, 1)), sigma = c(0.1, 0.1), epsilon = 1e-10)
        list(loglik = m$loglik, coef = m$beta, sigma = m$sigma)""",
        data,
    )
    same = model.fit(start={"coef": [[2, 0], [0, 1]], "sigma": 0.1})
    assert fit.loglik >= found["loglik"]
    assert_allclose(
        np.r_[same.params.coef.values.ravel(), same.params.sigma],
        np.r_[found["coef"], found["sigma"]],
        atol=1e-5,
    )


def million():
    data = three_planes(1_000_000)[0]
    ours, fit = timed(lambda: pmr.Mixture(FIVE_TERMS, data, 3).fit(progressbar=False), 3)
    code = f"list(seconds = seconds(m <- flexmix({FIVE_TERMS}, d, k = 3)), loglik = m@logLik)"
    found = in_r("flexmix", code, data)
    assert fit.loglik >= found["loglik"] - 1e-6
    yield "The model and its default fit, n=1e6: one flexmix start", ours, found["seconds"]


def peak_memory(n):
    """By how many bytes the data and their fit raise the resident peak of a warm process."""
    pmr.Mixture(FIVE_TERMS, three_planes(200_000)[0], 3).fit(progressbar=False)
    before, data = psutil.Process().memory_info().rss, three_planes(n)[0]
    peak, done = before, Event()

    def watch():
        nonlocal peak
        while not done.wait(0.001):
            peak = max(peak, psutil.Process().memory_info().rss)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(watch)
        pmr.Mixture(FIVE_TERMS, data, 3).fit(progressbar=False)
        done.set()
    return peak - before, data.memory_usage().sum()


def ten_million():
    def whole(data):
        return pmr.Mixture(FIVE_TERMS, data, 3).fit(progressbar=False)

    small, large = three_planes(1_000_000)[0], three_planes(10_000_000)[0]
    seconds = [timed(lambda data=data: whole(data), 3)[0] for data in (small, large)]
    yield (
        "The model and its default fit, n=1e7: 12 times that at n=1e6",
        seconds[1],
        12 * seconds[0],
    )
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as fresh:
        peak, size = fresh.submit(peak_memory, 10_000_000).result()
    yield (
        "Its peak memory in GB, the data included: 3 times the data",
        peak / 1e9,
        3 * size / 1e9,
    )

    model, seconds, results = pmr.Mixture(FIVE_TERMS, large, 3), [], []
    # In turns, so that a busy spell of the machine falls on both.
    for threads in "21" * 5:
        with mock.patch.dict(os.environ, NUMBA_NUM_THREADS=threads):
            seconds.append(our_iteration(model, START, 14, repeats=1))
            results.append(without_doubts(model.fit, start=START, max_iter=2).params)
    assert all(each.identical(results[0]) for each in results)
    medians = np.median(seconds[::2]), np.median(seconds[1::2])
    yield "An iteration, n=1e7, on two threads: on one", *medians

    # What this machine's two cores can give at best: arithmetic in cache, with nothing shared.
    def work(values):
        for _ in range(3000):
            np.exp(values)

    halves = np.ones((2, 30_000))
    with ThreadPoolExecutor(2) as pool:
        seconds = [timed(lambda m=m: list(m(work, halves)), 9)[0] for m in (pool.map, map)]
    yield "The control, NumPy's exp on two threads: on one", *seconds


def lr_test():
    data = pmr.datasets.load("tone")
    model = pmr.Mixture("tuned ~ stretchratio", data)
    model.fit()
    ours = timed(lambda: pmr.lr_test(model, n_boot=100, random_seed=0, cores=1, progressbar=False))[
        0
    ]
    call = """boot.comp(d$tuned, d$stretchratio, max.comp = 1, B = 100,
        mix.type = "regmix", hist = FALSE)"""
    yield (
        "lr_test on tone, 100 replicates: mixtools' boot.comp",
        ours,
        in_r("mixtools", f"list(seconds = seconds({call}))", data)["seconds"],
    )


def search_beside_flexmix(name, design):
    data = seven.data_of(name, 2000, design)[0]
    # flexmix's gamma has the inverse link, so ours is given that too.
    changes = {"family": pmr.families.Gamma("inverse")} if name == "gamma" else {}
    model = seven.model_of(name, data, **changes)
    ours, fit = timed(partial(without_doubts, model.fit, progressbar=False), 5)
    found = in_r(
        "flexmix",
        f"""run <- function() {{
          took <- seconds(m <- try(flexmix({seven.IN_FLEXMIX[name]}, data = d, k = 3), TRUE))
          if (is(m, "try-error")) c(NA, NA) else c(took, m@logLik) }}
        runs <- replicate(5, run())
        list(seconds = median(runs[1, ], TRUE), loglik = max(runs[2, ], na.rm = TRUE))""",
        data,
    )
    assert fit.loglik >= found["loglik"] - 1e-6
    return ours, found["seconds"]


def searches():
    """Of five designs for each model, the one with the median ratio, or the lesser of two."""
    for name in seven.IN_FLEXMIX:
        each = [search_beside_flexmix(name, design) for design in range(5)]
        # Where every start of flexmix fails, it has no time.
        finished = [(ours, theirs) for ours, theirs in each if theirs > 0]
        median = sorted(finished, key=lambda pair: pair[1] / pair[0])[(len(finished) - 1) // 2]
        yield f"The default search, {name}, {len(finished)} designs: one flexmix start", *median


def iterations():
    seconds = {}
    for name in seven.OPTIONS:
        data, labels = seven.data_of(name, 100_000)
        model = seven.model_of(name, data)
        # A fixed state, since a run that has converged would end early.
        spec, rows = model._problem.spec, model._problem.table.rows
        step = partial(likelihood_of(spec, rows).stepper(), model.fit(start=labels)._estimate.free)
        seconds[name] = timed(step, 101)[0]
        yield f"An iteration, {name}, n=1e5: our normal one", seconds[name], seconds["normal"]


def poisson():
    data, labels = three_planes(100_000)
    rng = np.random.default_rng(1)
    data["y"] = rng.poisson(
        np.exp(1 + (np.c_[np.ones(len(data)), data.iloc[:, :4]] * COEF[labels]).sum(axis=1) / 6)
    )
    start = np.where(rng.random(len(data)) < 0.3, rng.integers(3, size=len(data)), labels)
    ours, fit = timed(
        lambda: pmr.Mixture(FIVE_TERMS, data, 3, family="poisson").fit(
            start=start, progressbar=False
        ),
        3,
    )
    call = f'flexmix({FIVE_TERMS}, d, cluster = d$start + 1, model = FLXMRglm(family = "poisson"))'
    found = in_r(
        "flexmix",
        f"list(seconds = seconds(m <- {call}), loglik = m@logLik, coef = parameters(m))",
        data.assign(start=start),
    )
    assert fit.loglik >= found["loglik"] - 1e-6
    # flexmix stops at a relative change of 1e-6, which leaves the third digit open.
    assert_allclose(fit.params.coef, found["coef"].reshape(3, 5), atol=0.01)
    yield "A Poisson fit, n=1e5, k=3, 5 terms, the same start: flexmix", ours, found["seconds"]


def gaussian_mixture():
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    rng = np.random.default_rng(0)
    for columns in (1, 5):
        means = np.outer([0, 3, 6], np.ones(columns))
        y = rng.normal(means[rng.integers(3, size=1_000_000)])

        def theirs(count, y=y, means=means):
            start = {
                "weights_init": [1 / 3] * 3,
                "means_init": means + 0.5,
                "precisions_init": [np.eye(y.shape[1])] * 3,
            }
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                return GaussianMixture(
                    3, tol=0, reg_covar=0, max_iter=count, init_params="random_from_data", **start
                ).fit(y)

        family, where = ("normal", "coef") if columns == 1 else ("mvnormal", "location")
        model = pmr.Mixture.from_arrays(y, k=3, family=family)
        start = {where: means + 0.5} | (
            {"sigma": 1} if columns == 1 else {"cov": [np.eye(columns)] * 3}
        )
        fit = without_doubts(model.fit, start=start, max_iter=2, accelerate=False)
        assert_allclose(fit.params[where], theirs(2).means_, atol=1e-8)
        work = f"An iteration, {columns}-column normal mixture, n=1e6: scikit-learn"
        yield work, our_iteration(model, start, 8), per_iteration(theirs, 2, 8, 1)


def latent_classes():
    from sklearn.exceptions import ConvergenceWarning
    from stepmix import StepMix

    rng = np.random.default_rng(0)
    answers = 1 * (
        rng.random((100_000, 20)) < rng.uniform(0.2, 0.8, (4, 20))[rng.integers(4, size=100_000)]
    )

    def theirs(count):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.filterwarnings("ignore", "Initializations did not converge")
            return StepMix(
                4, measurement="binary", max_iter=count, abs_tol=0, random_state=0, progress_bar=0
            ).fit(answers)

    model = pmr.Mixture.from_arrays(answers, k=4, family="categorical")
    assert model.fit(progressbar=False).loglik >= theirs(60).score(answers) * len(answers) - 1e-3
    ours = our_iteration(model, rng.integers(4, size=100_000), 42)
    yield (
        "An iteration, 4 latent classes, n=1e5, 20 items: StepMix",
        ours,
        per_iteration(theirs, 2, 22),
    )


def npem():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        rng.normal(np.outer(rng.random(2000) < 0.6, [3, 4, 5])), columns=list("abc")
    )
    model = pmr.Mixture(list("abc"), data, family=pmr.families.Kernel(bandwidth=0.4))
    ours, fit = timed(model.fit, 5)
    call = "npEM(as.matrix(d), 2, bw = 0.4, eps = 1e-6, verb = FALSE)"
    found = in_r(
        "mixtools", f"list(seconds = seconds(m <- {call}), proportions = m$lambdahat)", data
    )
    assert_allclose(np.sort(fit.params.proportions), np.sort(found["proportions"]), atol=1e-4)
    yield "npEM, n=2,000, our default search: one mixtools start", ours, found["seconds"]


CASES = [
    iteration,
    iterations,
    searches,
    tone,
    million,
    ten_million,
    lr_test,
    poisson,
    gaussian_mixture,
    latent_classes,
    npem,
]
