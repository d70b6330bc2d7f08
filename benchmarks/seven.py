"""Seven regression models with k=3 and 5 terms, and what each peer calls them."""

import numpy as np
import pandas as pd
from common import COEF, FIVE_TERMS
from scipy import special

import pymixreg as pmr

OPTIONS = {
    "normal": {},
    "t": {"family": "t"},
    "Poisson": {"family": "poisson"},
    "binomial": {"family": "binomial", "trials": 20},
    "gamma": {"family": "gamma"},
    "groups of 5": {"group": "g"},
    "logistic proportions": {"mixing": "~ z"},
}
_RIGHT = FIVE_TERMS.removeprefix("y ~ ")
IN_FLEXMIX = {
    "normal": FIVE_TERMS,
    "Poisson": f'{FIVE_TERMS}, model = FLXMRglm(family = "poisson")',
    "binomial": f'cbind(y, 20 - y) ~ {_RIGHT}, model = FLXMRglm(family = "binomial")',
    "gamma": f'{FIVE_TERMS}, model = FLXMRglm(family = "Gamma")',
    "groups of 5": f"{FIVE_TERMS} | g",
    "logistic proportions": f"{FIVE_TERMS}, concomitant = FLXPmultinom(~z)",
}


def data_of(name, n, design=0):
    """Well-separated components, and each row's. Each further design has slopes of its own."""
    rng = np.random.default_rng(design)
    coef = np.c_[COEF[:, 0], rng.uniform(-1, 1, (3, 4))] if design else COEF
    unit = np.arange(n) // (5 if name == "groups of 5" else 1)
    X, z = rng.normal(size=(n, 4)), rng.normal(size=n)
    logits = np.log([0.5, 0.3, 0.2]) + np.outer(z, [0, 1, -1]) * ("logistic" in name)
    labels = (logits + rng.gumbel(size=(n, 3))).argmax(axis=1)[unit]
    eta = (np.c_[np.ones(n), X] * coef[labels]).sum(axis=1)
    draw = {
        "t": lambda: eta + rng.standard_t(5, n),
        "Poisson": lambda: rng.poisson(np.exp(1 + eta / 6)),
        "binomial": lambda: rng.binomial(20, special.expit(eta / 4 - 2)),
        "gamma": lambda: rng.gamma(20, np.exp(eta / 6) / 20),
    }
    y = draw.get(name, lambda: rng.normal(eta))()
    return pd.DataFrame(X).add_prefix("x").assign(y=y, z=z, g=unit), labels


def model_of(name, data, **changes):
    return pmr.Mixture(FIVE_TERMS, data, 3, **OPTIONS[name] | changes)
