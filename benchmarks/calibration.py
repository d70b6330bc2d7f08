"""Tone's two modes over five seeds, and simulation-based calibration under the default priors.

If a sampler is right, the truth's rank among its draws is uniform (Talts et al., 2018).
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from common import parallel_lines, without_doubts
from joblib import Parallel, delayed
from scipy import special, stats

import pymixreg as pmr
from pymixreg._api.sampling import draw_posterior, sampling_options

DATA_SETS, DRAWS, BINS = 3000, 19, 10
NAMES = "proportions", "coef", "sigma"


def tone():
    import pymc as pm

    priors = {
        "coef": pm.Normal.dist(0, 5),
        "sigma": pm.InverseGamma.dist(1, 0.01),
        "proportions": pm.Dirichlet.dist([2, 2]),
    }
    model = pmr.Mixture("tuned ~ stretchratio", pmr.datasets.load("tone"))
    print("tone, by importance sampling and then by five seeds")
    reference = [0.646, 1.686, 0.156, -0.004, 0.996, 0.159, 0.052]
    print(f"mass 0.647, log evidence 110.415, means {reference}")
    for seed in range(5):
        posterior = model.sample(priors=priors, random_seed=seed, progressbar=False)
        means = posterior.summary()["estimate"].drop("proportions[1]").round(3).tolist()
        mass, evidence = posterior.modes["mass"][0], float(posterior.log_evidence())
        print(f"mass {mass:.3f}, log evidence {evidence:.3f}, means {means}", flush=True)


@cache
def reference():
    """The default priors follow the data's scale, so one data set fixes them for all the others."""
    return pmr.Mixture("y ~ x", parallel_lines(100, np.random.default_rng(0)))


def quantities(x, y, proportions, coef, sigma):
    """Functions of the parameters that do not depend on the labels."""
    densities = stats.norm.logpdf(y, coef[:, :1] + coef[:, 1:] * x, sigma[:, None])
    return {
        "larger proportion": proportions.max(),
        "lower intercept": coef[:, 0].min(),
        "upper slope": coef[:, 1].max(),
        "mean slope": proportions @ coef[:, 1],
        "smaller sigma": sigma.min(),
        "log-likelihood": special.logsumexp(densities, b=proportions[:, None], axis=0).sum(),
    }


def ranks(sampler, seed, **sampler_options):
    rng, problem = np.random.default_rng(seed), reference()._problem
    drawn = reference().sample_prior(draws=4, random_seed=rng).params
    proportions, coef, sigma = (drawn[name].values[0, 0] for name in NAMES)
    x, label = problem.table.shown()["x"].to_numpy(), rng.choice(2, 100, p=proportions)
    y = rng.normal(coef[label, 0] + coef[label, 1] * x, sigma[label])
    table = replace(problem.table, rows=replace(problem.table.rows, y=y))
    options = sampling_options(
        sampler, draws=10 * DRAWS, tune=100, chains=1, sampler_options=sampler_options
    )
    params = draw_posterior(replace(problem, table=table), None, None, options, rng).params
    thinned = [params[name].values[0, ::10] for name in NAMES]
    draws = pd.DataFrame([quantities(x, y, *draw) for draw in zip(*thinned, strict=True)])
    return (draws < pd.Series(quantities(x, y, proportions, coef, sigma))).sum()


def calibrate(sampler, **sampler_options):
    # Imported by name, so that each worker builds the reference model once.
    from calibration import ranks

    found = pd.DataFrame(
        Parallel(-1)(
            delayed(without_doubts)(ranks, sampler, seed, **sampler_options)
            for seed in range(DATA_SETS)
        )
    )
    print(f"\n{sampler} {sampler_options}: ranks in {BINS} bins, and χ² tests of uniformity")
    for name, values in found.items():
        counts = np.bincount(values * BINS // (DRAWS + 1), minlength=BINS)
        print(f"{name:<18}{counts}  p = {stats.chisquare(counts).pvalue:.3f}", flush=True)


if __name__ == "__main__":
    tone()
    for name in ("auto", "nuts", "gibbs", "metropolis"):
        calibrate(name)
    # Longer walks between the draws tell slow mixing from bias.
    calibrate("metropolis", thin=70)
