"""Coverage and the choice of k with random intercepts. Give the number of samples."""

import sys

import numpy as np
import pandas as pd
from common import without_doubts
from scipy import special

import pymixreg as pmr

TRUTHS = {
    "binomial": {"coef": np.array([[-1.0, -2.0], [1.0, 2.0]]), "variance": 1.0, "visits": 8},
    "poisson": {"coef": np.array([[0.5, -0.5], [1.5, 0.5]]), "variance": 0.25, "visits": 5},
}
SECOND = 0.35


def subjects(family, n, rng, second=SECOND):
    truth = TRUTHS[family]
    g, t = np.arange(n).repeat(truth["visits"]), np.tile(np.linspace(-1, 1, truth["visits"]), n)
    coef = truth["coef"][1 * (rng.random(n) < second)][g]
    eta = coef[:, 0] + coef[:, 1] * t + rng.normal(0, truth["variance"] ** 0.5, n)[g]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    return pd.DataFrame({"g": g, "t": t, "y": y})


def model_of(family, data):
    return pmr.Mixture("y ~ t", data, family=family, group="g", random="~ 1", shared=["random_cov"])


def covers(family, rng):
    fit = model_of(family, subjects(family, 200, rng)).fit(progressbar=False)
    table = fit.reorder(np.argsort(fit.params["coef"][:, 1].to_numpy())).summary().iloc[1:-1]
    truth = [SECOND, *TRUTHS[family]["coef"].ravel(), TRUTHS[family]["variance"]]
    return (table["lower"] <= truth) & (truth <= table["upper"])


def chooses_one(family, rng):
    model = model_of(family, subjects(family, 200, rng, second=0))
    return pmr.select(model, progressbar=False).best.k == 1


def main(n_samples=300):
    for family in TRUTHS:
        rng = np.random.default_rng(0)
        each = np.mean([without_doubts(covers, family, rng) for _ in range(n_samples)], axis=0)
        print(
            f"{family}: intervals cover {each.mean():.1%}, and at least {each.min():.1%}",
            flush=True,
        )
        chosen = [without_doubts(chooses_one, family, rng) for _ in range(n_samples // 10)]
        print(f"{family}: one class is chosen in {sum(chosen)} of {len(chosen)}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
