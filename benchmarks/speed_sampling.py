"""The cases of speed.py that sample. Their seconds are for 1,000 effective draws, unless stated."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
from common import FIVE_TERMS, three_planes, timed, without_doubts

import pymixreg as pmr


def hand_written(X, y, start):
    """The careful peer: labels summed out, data shared, started at the EM fit with no jitter."""
    import nutpie
    import pymc as pm

    k, p = start["coef"].shape
    with pm.Model() as model:
        proportions = pm.Dirichlet("proportions", np.full(k, 2.0))
        coef, sigma = pm.Normal("coef", 0, 20, shape=(k, p)), pm.HalfNormal("sigma", 5, shape=k)
        pm.NormalMixture(
            "y", proportions, pm.Data("X", X) @ coef.T, sigma=sigma, observed=pm.Data("response", y)
        )
    return nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=set())


def setting(n):
    data = three_planes(n)[0]
    model = pmr.Mixture(FIVE_TERMS, data, 3)
    fit = model.fit(progressbar=False)
    start = pmr.bayes.initial_values(fit)
    without_doubts(model.sample, start=fit, draws=20, tune=20, chains=1, progressbar=False)
    return (
        model,
        fit,
        start,
        hand_written(np.c_[np.ones(n), data.iloc[:, :4]], data["y"].to_numpy(), start),
    )


def cost(seconds, idata, fit):
    """Seconds for 1,000 effective draws of the slowest parameter, once the means are checked."""
    import arviz as az

    draws, names = idata.posterior, ["proportions", "coef", "sigma"]
    gap = np.abs(draws["coef"].mean(["chain", "draw"]).to_numpy() - fit.params.coef)
    assert (gap < fit.standard_errors().coef).all()
    sizes = az.ess(idata, var_names=names)
    return 1000 * seconds / min(float(sizes[name].min()) for name in names)


def on_nutpie(compiled, **options):
    import nutpie

    return timed(lambda: nutpie.sample(compiled, seed=0, tune=400, progress_bar=False, **options))


def nuts():
    import nutpie

    for n, draws, turns in ((5000, 2000, 5), (100_000, 600, 1)):
        model, fit, start, peer = setting(n)
        ours = nutpie.compile_pymc_model(model.to_pymc(), initial_points=start, jitter_rvs=set())
        options, costs = {"draws": draws, "chains": 1, "cores": 1}, []
        # This is the whole call, which is more than the sampling that the peer is charged for.
        call = partial(model.sample, start=fit, random_seed=0, progressbar=False, **options)
        # In turns, so that a busy spell of the machine falls on all three.
        for _ in range(turns):
            seconds, posterior = timed(partial(without_doubts, call))
            runs = [(seconds, posterior.idata), *(on_nutpie(m, **options) for m in (ours, peer))]
            costs.append([cost(*run, fit) for run in runs])
        whole, compiled, theirs = np.median(costs, axis=0)
        yield f"NUTS by sample(), n={n:,}: pm.NormalMixture", whole, theirs, 8
        target = 6 if n == 5000 else 8
        yield f"NUTS on to_pymc(), n={n:,}: pm.NormalMixture", compiled, theirs, target


def second_sample():
    model, _, _, peer = setting(20_000)
    ours = timed(lambda: model.sample(cores=2, random_seed=0, progressbar=False).summary())[0]
    yield (
        "A second sample(), n=20,000, 2 cores, in seconds: the peer, compiled",
        ours,
        on_nutpie(peer, draws=1000, chains=4, cores=2)[0],
        6,
    )


OURS = """
import pymixreg as pmr
pmr.Mixture("tuned ~ stretchratio", pmr.datasets.load("tone")).sample(progressbar=False).idata
"""
THEIRS = """
import numpy as np, nutpie, pymixreg as pmr
from speed_sampling import hand_written
tone = pmr.datasets.load("tone")
start = {"proportions": np.array([0.6, 0.4]), "coef": np.array([[1.6, 0.2], [0, 1]])}
start["sigma"] = np.array([0.2, 0.005])
model = hand_written(np.c_[np.ones(150), tone["stretchratio"]], tone["tuned"].to_numpy(), start)
nutpie.sample(model, draws=1000, tune=400, chains=4, progress_bar=False)
"""


def new_process():
    def warm(code):
        def run():
            subprocess.run(
                [sys.executable, "-c", code],
                cwd=Path(__file__).parent,
                check=True,
                capture_output=True,
            )

        run()
        return timed(run)[0]

    yield "A new process to a posterior on tone, in seconds: the peer", warm(OURS), warm(THEIRS), 2


CASES = [nuts, second_sample, new_process]
