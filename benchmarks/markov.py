"""Markov switching: the search over seeds, the coverage of intervals, and calibration.

Name `seeds`, `coverage` or `calibration` to run only those.
"""

import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from common import without_doubts
from joblib import Parallel, delayed
from scipy import stats

import pymixreg as pmr
from pymixreg._api.sampling import draw_posterior, sampling_options
from pymixreg.mixing import Markov

TRUTH = {"transitions": [[0.95, 0.05], [0.1, 0.9]], "coef": [[0, 1], [2, -0.5]], "sigma": [1, 1.5]}
DATA = Path(__file__).parents[1] / "tests" / "data"
SAMPLES, DATA_SETS, DRAWS, BINS = 400, 200, 19, 10


def series(x, rng, transitions, coef, sigma):
    transitions, coef, sigma = map(np.array, (transitions, coef, sigma))
    states = [int(rng.random() < transitions[0, 1] / (transitions[0, 1] + transitions[1, 0]))]
    for chance in rng.random(len(x) - 1):
        states.append(int(chance < transitions[states[-1], 1]))
    return rng.normal(coef[states, 0] + coef[states, 1] * x, sigma[states])


def simulated(n, rng):
    x = rng.uniform(-1, 3, n)
    return pmr.Mixture("y ~ x", {"x": x, "y": series(x, rng, **TRUTH)}, mixing=Markov())


def references():
    """Each model, with the highest log-likelihood that a direct search has found."""
    rates = pmr.datasets.load("fedfunds").assign(lag=lambda d: d["fedfunds"].shift())
    for right, first, k, formula, loglik in [
        ("1", 0, 2, None, -508.63592),
        ("lag", 1, 2, None, -264.71069),
        ("lag + ogap + inf", 4, 2, None, -229.25614),
        ("lag + ogap + inf", 4, 3, None, -180.80562),
        ("lag", 4, 2, "~ ogap", -257.72229),
        ("lag", 1, 2, "~ ogap", -259.47439),
    ]:
        options = {"shared": ["sigma"], "mixing": Markov(formula)}
        yield pmr.Mixture(f"fedfunds ~ {right}", rates[first:], k, **options), loglik
    quakes, trials = (pd.read_csv(DATA / f"{name}.csv") for name in ("earthquakes", "speed"))
    gaps = quakes.assign(count=quakes["count"].mask(quakes["year"] % 5 == 2))
    for data, k, initial, loglik in [
        (quakes, 2, "stationary", -342.31827),
        (quakes, 3, "stationary", -329.46028),
        (quakes, 3, "estimated", -328.52748),
        (gaps, 3, "stationary", -267.72509),
    ]:
        chain = Markov(initial=initial)
        yield pmr.Mixture("count ~ 1", data, k, family="poisson", mixing=chain), loglik
    trials["before"] = trials.groupby("series")["pacc"].shift()
    for formula, both, alone in [
        (None, -296.10778, -84.34171),
        ("~ pacc", -247.89151, -36.97810),
        ("~ before", -248.97220, -38.12190),
    ]:
        chain = Markov(formula, sequence="series", initial="estimated")
        yield (
            pmr.Mixture(["rt ~ 1", "corr ~ 1"], trials, family={"corr": "binomial"}, mixing=chain),
            both,
        )
        yield pmr.Mixture("rt ~ 1", trials, mixing=chain), alone


def loglik_from(model, seed):
    return without_doubts(model.fit, random_seed=seed, progressbar=False).loglik


def seeds():
    for model, best in references():
        found = np.array(Parallel(-1)(delayed(loglik_from)(model, seed) for seed in range(20)))
        print(f"{(found > best - 1e-4).sum()} of 20 seeds reach {best}: {model}", flush=True)


def covered(seed):
    fit = simulated(1000, np.random.default_rng(seed)).fit(progressbar=False)
    table = fit.reorder(np.argsort(fit.params["coef"].values[:, 0]).tolist()).summary()
    table = pd.concat(table.filter(regex=f"^{name}", axis=0) for name in TRUTH)
    truth = np.concatenate([np.ravel(each) for each in TRUTH.values()])
    # The two transitions out of a state add up to 1, so one of them is enough.
    return ((table["lower"] < truth) & (truth < table["upper"])).drop(table.index[[0, 3]])


def coverage():
    jobs = (delayed(without_doubts)(covered, seed) for seed in range(SAMPLES))
    found = pd.DataFrame(Parallel(-1)(jobs)).mean()
    print(found.round(3).to_string(), f"\nMean coverage at n=1,000: {found.mean():.1%}", flush=True)


@cache
def reference():
    """The default priors follow the data's scale, so one series fixes them for all the others."""
    return simulated(100, np.random.default_rng(0))


def quantities(transitions, coef, sigma):
    """Functions of the parameters that do not depend on the labels."""
    return {
        "greater persistence": np.diag(transitions).max(),
        "lesser persistence": np.diag(transitions).min(),
        "lower intercept": coef[:, 0].min(),
        "upper slope": coef[:, 1].max(),
        "smaller sigma": sigma.min(),
    }


def ranks(seed):
    rng, problem = np.random.default_rng(seed), reference()._problem
    drawn = reference().sample_prior(draws=4, random_seed=rng).params
    truth = [drawn[name].values[0, 0] for name in TRUTH]
    y = series(problem.table.shown()["x"].to_numpy(), rng, *truth)
    table = replace(problem.table, rows=replace(problem.table.rows, y=y))
    options = sampling_options("nuts", draws=10 * DRAWS, tune=100, chains=1)
    params = draw_posterior(replace(problem, table=table), None, None, options, rng).params
    thinned = zip(*(params[name].values[0, ::10] for name in TRUTH), strict=True)
    draws = pd.DataFrame([quantities(*draw) for draw in thinned])
    return (draws < pd.Series(quantities(*truth))).sum()


def calibration():
    # Imported by name, so that each worker builds the reference model once.
    from markov import ranks

    jobs = (delayed(without_doubts)(ranks, seed) for seed in range(DATA_SETS))
    for name, values in pd.DataFrame(Parallel(-1)(jobs)).items():
        counts = np.bincount(values * BINS // (DRAWS + 1), minlength=BINS)
        print(f"{name:<20}{counts}  p = {stats.chisquare(counts).pvalue:.3f}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (seeds, coverage, calibration)}
    for name in sys.argv[1:] or parts:
        parts[name]()
