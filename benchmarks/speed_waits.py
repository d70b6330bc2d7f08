"""The cases of speed.py in which a search or a sampler could waste its time."""

from functools import partial

import numpy as np
import waits
from common import in_r, timed, without_doubts

import pymixreg as pmr

QUIET = {"progressbar": False}
IN_FLEXMIX = {"normal": "gaussian", "poisson": "poisson"}


def median_pair(pairs):
    return sorted(pairs, key=lambda pair: pair[1] / pair[0])[len(pairs) // 2]


def select_beside_flexmix(n, seed, family):
    data = waits.two_lines(n, seed, family)
    model = pmr.Mixture("y ~ x", data, family=family)
    ours, selection = timed(partial(without_doubts, pmr.select, model, **QUIET))
    found = in_r(
        "flexmix",
        f"""took <- seconds(m <- stepFlexmix(y ~ x, data = d, k = 1:5, nrep = 1, verbose = FALSE,
              model = FLXMRglm(family = "{IN_FLEXMIX[family]}")))
        list(seconds = took, loglik = m@logLiks)""",
        data,
    )
    assert (selection.table["loglik"] >= found["loglik"] - 1e-4).iloc[: selection.k].all()
    return ours, found["seconds"]


def select_lines():
    """Of five samples, the one with the median ratio."""
    without_doubts(pmr.select, pmr.Mixture("y ~ x", waits.two_lines(200, 0)), **QUIET)
    for family, n in [
        ("normal", 2000),
        ("normal", 30_000),
        ("normal", 100_000),
        ("poisson", 30_000),
    ]:
        pairs = [select_beside_flexmix(n, seed, family) for seed in range(5)]
        yield (
            f"select, k=1 to 5, {family}, n={n:,}: one flexmix start at each k",
            *median_pair(pairs),
        )


def two_spare():
    pairs = []
    for seed in range(5):
        data = waits.two_lines(30_000, seed)
        ours = timed(partial(without_doubts, pmr.Mixture("y ~ x", data, 4).fit, **QUIET))[0]
        found = in_r("flexmix", "list(seconds = seconds(flexmix(y ~ x, d, k = 4)))", data)
        pairs.append((ours, found["seconds"]))
    yield "Four lines from two, n=30,000: one flexmix start", *median_pair(pairs)


def outlier_test():
    darwin = pmr.datasets.load("darwin")
    test = partial(
        without_doubts, pmr.outlier_test, "difference ~ 1", darwin, random_seed=0, **QUIET
    )
    model = pmr.Mixture("difference ~ 1", darwin, shared=["sigma"])
    test(n_boot=19, bayes=True)
    ordinary = partial(without_doubts, pmr.lr_test, model, random_seed=0, cores=1, **QUIET)
    yield (
        "outlier_test on darwin: lr_test with ordinary proportions",
        timed(partial(test, cores=1))[0],
        timed(ordinary)[0],
    )
    sample = partial(without_doubts, model.sample, random_seed=0, **QUIET)
    ours = timed(partial(test, n_boot=19, bayes=True), 3)[0]
    yield "The same with bayes=True, n_boot=19: one ordinary sample()", ours, timed(sample, 3)[0]


def correlated_measures():
    from sklearn.mixture import GaussianMixture

    y = waits.correlated_measures(3000, 20)
    model = pmr.Mixture.from_arrays(y, k=2, family="mvnormal")
    ours, fit = timed(partial(model.fit, **QUIET), 3)
    theirs, peer = timed(lambda: GaussianMixture(2, random_state=0).fit(y), 5)
    assert fit.loglik >= peer.score(y) * len(y) - 1e-4
    yield "Two normals in 20 columns, n=3,000: ten scikit-learn starts", ours, 10 * theirs
    yield "Their summary: three of our fits", timed(fit.summary)[0], 3 * ours


def ratings():
    data = waits.ratings()
    (ours, fit), (theirs, classes) = (
        timed(
            lambda f=family: without_doubts(
                pmr.Mixture(list(data), data, 3, family=f).fit, **QUIET
            ),
            3,
        )
        for family in ("ordinal", "categorical")
    )
    assert np.isclose(fit.loglik, classes.loglik)
    yield "Four ordinal responses of ten levels, k=3: the same as categorical", ours, theirs


def spare_posteriors():
    for name, model in waits.with_a_spare_component():
        ours, theirs = (
            partial(without_doubts, model(k).sample, random_seed=0, **QUIET) for k in (3, 2)
        )
        yield (
            f"sample() with a spare component, {name}: without it",
            timed(ours)[0],
            timed(theirs)[0],
        )


CASES = [select_lines, two_spare, outlier_test, correlated_measures, ratings, spare_posteriors]
