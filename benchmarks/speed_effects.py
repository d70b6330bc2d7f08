"""The cases of speed.py with random effects that need quadrature."""

import tracemalloc
from functools import partial

import numpy as np
from common import in_r, timed, without_doubts
from discrete_growth import model_of, subjects
from speed_sampling import against_the_peer

import pymixreg as pmr

MODELS = {
    "toenail": ("severe ~ terbinafine * month", "binomial", "patient"),
    "firms": ("patents ~ log_rd + year", "poisson", "firm"),
}


def published(name, k):
    formula, family, group = MODELS[name]
    options = {"family": family, "group": group, "random": "~ 1", "shared": ["random_cov"]}
    return pmr.Mixture(formula, pmr.datasets.load(name), k, **options)


def glmer():
    for name, (formula, family, group) in MODELS.items():
        run = f"glmer({formula} + (1 | {group}), d, {family}, nAGQ = 25)"
        code = f"{run}; list(seconds = median(replicate(3, seconds({run}))))"
        theirs = in_r("lme4", code, pmr.datasets.load(name))["seconds"]
        for k, work in ((1, "The model and its fit"), (2, "The default search")):
            ours = timed(lambda name=name, k=k: published(name, k).fit(progressbar=False), 3)[0]
            yield f"{work}, {name}, k={k}: glmer with 25 nodes at k=1", ours, theirs


def many_groups():
    def fit(data):
        return without_doubts(model_of("poisson", data).fit, progressbar=False)

    def peak(data):
        tracemalloc.start()
        fit(data)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size / 1e6

    few, many = (subjects("poisson", n, np.random.default_rng(0)) for n in (1000, 10_000))
    fit(few)
    seconds = (timed(partial(fit, data), 3)[0] for data in (few, many))
    yield "Counts with a random intercept, 1,000 groups: ours for 10,000", *seconds
    yield "The same, in megabytes", peak(few), peak(many)


def sampled_effects():
    """The peer has each firm's effect in each class, sums the labels out, and starts at the fit."""
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    data, model = pmr.datasets.load("firms").sort_values("firm"), published("firms", 2)
    fit, y = model.fit(progressbar=False), data["patents"].to_numpy().reshape(-1, 5, 1)
    X = np.c_[np.ones(len(data)), data[["log_rd", "year"]]].reshape(-1, 5, 3)
    with pm.Model() as peer:
        lines = X @ pm.Normal("coef", 0, 10, shape=(2, 3)).T
        effects = pm.Normal("effects", 0, pm.HalfNormal("sd", 2), shape=(len(y), 1, 2))
        densities = pm.logp(pm.Poisson.dist(pt.exp(lines + effects)), y).sum(axis=1)
        shares = pm.Dirichlet("proportions", np.full(2, 2.0))
        pm.Potential("likelihood", pt.logsumexp(densities + pt.log(shares), axis=1).sum())
    start = {name: fit.params[name].to_numpy() for name in ("coef", "proportions")}
    start["effects"] = fit.random_effects(by_component=True).to_numpy()[:, None]
    peer = nutpie.compile_pymc_model(peer, initial_points=start, jitter_rvs=set())
    work = "1,000 effective draws, firms, k=2: effects as variables"
    yield work, *against_the_peer(model, peer, fit, 2000)


CASES = [glmer, many_groups, sampled_effects]
