"""Whether the default posterior can be trusted: on the manual's data, and in small samples.

`python benchmarks/posteriors.py real` samples each model at BIC's k and at one more, over three
seeds. `small` compares the posterior mean with the fit, on lines through 50 rows. Names after
either choose some of its cases.
"""

import sys
from itertools import count

import numpy as np
import pandas as pd
from common import timed, without_doubts
from joblib import Parallel, delayed

import pymixreg as pmr
from pymixreg.families import (
    Censored,
    Cured,
    Hurdle,
    MultivariateNormal,
    Noise,
    PointMass,
    ZeroInflated,
)
from pymixreg.mixing import IntegratedBeta, Markov

SEEDS = range(3)
ARTICLES = "art ~ fem + kid5 + ment"
PEOPLE = {"school": "normal", "chronic": "normal"} | dict.fromkeys(
    ["health", "insurance"], "categorical"
)
MODELS = {
    "tone": ("tone", "tuned ~ stretchratio", {}),
    "tone, shared": ("tone", "tuned ~ stretchratio", {"shared": ["sigma"]}),
    "tone, noise": ("tone", "tuned ~ stretchratio", {"family": ["normal", Noise()]}),
    "co2": ("co2", "CO2 ~ GNP", {}),
    "waiting": ("faithful", "waiting ~ 1", {}),
    "eruptions": ("faithful", "eruptions ~ 1", {}),
    "faithful": ("faithful", ["eruptions", "waiting"], {"family": MultivariateNormal()}),
    "faithful, gaps": (
        "faithful with gaps",
        ["eruptions", "waiting"],
        {"family": MultivariateNormal(missing="keep")},
    ),
    "waiting, t": ("faithful", "waiting ~ 1", {"family": ["normal", "t"]}),
    "darwin": ("darwin", "difference ~ 1", {"shared": ["sigma"]}),
    "darwin, integrated": (
        "darwin",
        "difference ~ 1",
        {"shared": ["sigma"], "mixing": IntegratedBeta(1, 1)},
    ),
    "galaxies": ("galaxies", "velocity ~ 1", {}),
    "water": ("water in bins", None, {"family": "multinomial"}),
    "election": ("election", None, {"family": "categorical", "mixing": "~ PARTY"}),
    "fedfunds": ("fedfunds", "fedfunds ~ 1", {"shared": ["sigma"], "mixing": Markov()}),
    "fedfunds, lag": ("fedfunds", "fedfunds ~ lag", {"shared": ["sigma"], "mixing": Markov()}),
    "npreg": ("npreg", ["yn ~ x + I(x**2)", "yp ~ x"], {"family": {"yp": "poisson"}}),
    "pbcseq": (
        "pbcseq",
        ["log(bili) ~ years", "albumin ~ years"],
        {"group": "id", "random": {"bili": "~ 1", "albumin": "~ 1"}},
    ),
    "bc": (
        "bc",
        "recyrs ~ 1",
        {"family": [Censored("weibull", event="censrec"), Cured()], "mixing": "~ group"},
    ),
    "cosmesis": ("cosmesis", "lower ~ chemo", {"family": Censored("weibull", until="upper")}),
    "betablocker": (
        "betablocker",
        "Deaths ~ Treatment",
        {"family": "binomial", "trials": "Total", "group": "Center", "shared": ["Treatment"]},
    ),
    "fabric": ("fabric", "Faults ~ log(Length)", {"family": "poisson"}),
    "fabric, offset": ("fabric", "Faults ~ 1", {"family": "poisson", "offset": "log(Length)"}),
    "articles": ("biochemists", ARTICLES, {"family": "poisson"}),
    "articles, experts": ("biochemists", ARTICLES, {"family": "poisson", "mixing": "~ fem"}),
    "articles, zeros": ("biochemists", ARTICLES, {"family": ZeroInflated("poisson")}),
    "articles, hurdle": (
        "biochemists",
        ARTICLES,
        {"family": Hurdle("negative_binomial"), "formulas": {"zero": "~ ment"}},
    ),
    "dmft": ("dmft", "End ~ log(Begin + 0.5)", {"family": ["poisson", PointMass(0)]}),
    "veteran": (
        "veteran",
        "time ~ karno",
        {"family": Censored("weibull", event="status"), "shared": ["shape"]},
    ),
    "affairs": ("affairs", "affairs ~ rating", {"family": Censored("normal", lower=0)}),
    "housing": ("housing", "Sat ~ Infl + Cont", {"family": "ordinal", "freq_weights": "Freq"}),
    "chicks": (
        "chicks",
        "log(weight) ~ day + I(day**2)",
        {"group": "chick", "random": "~ day", "shared": ["sigma", "random_cov"]},
    ),
    "mcycle": (
        "mcycle",
        "accel ~ bs(times, df=8)",
        {"formulas": {"sigma": "~ times + I(times**2)"}},
    ),
    "whiskey": ("whiskey", None, {"family": "categorical", "freq_weights": "Freq"}),
    "people": ("visits", list(PEOPLE), {"family": PEOPLE, "shared": ["scale"]}),
    "visits": (
        "visits",
        "visits ~ hospital + health + chronic + gender + school + insurance",
        {"family": "negative_binomial"},
    ),
}
MOST_K = 5
"""BIC's choice is sought up to here."""
LINES = {
    "parallel": ([[0, 1], [4, 1]], [1, 1], 0.5),
    "crossed": ([[0, 1], [2, -1]], [0.5, 0.5], 0.5),
    "unequal": ([[0, 1], [4, 0.5]], [0.3, 1.2], 0.3),
}
"""The coefficients, the sigmas and the second proportion."""
SAMPLES = 300


def data_of(source):
    data = pmr.datasets.load(source.split()[0])
    if source == "water in bins":
        return pmr.cut_counts(data.filter(like="clock_"), 10.5 * np.arange(-6, 7))
    if source == "faithful with gaps":
        return data.assign(waiting=data["waiting"].mask(data.index % 5 == 0))
    if source == "fedfunds":
        return data.assign(lag=data["fedfunds"].shift())[1:]
    return data.assign(years=data["day"] / 365.25) if source == "pbcseq" else data


def model_of(name, k):
    source, formula, options = MODELS[name]
    data = data_of(source)
    if isinstance(family := options.get("family"), list):
        options = options | {"family": [family[0]] * k + family[1:]}
        k += 1
    columns = [each for each in data if each not in ("Freq", "PARTY")]
    return pmr.Mixture(formula or columns, data, k, **options)


def fits_around_the_choice(name):
    if isinstance(MODELS[name][2].get("mixing"), IntegratedBeta):
        return [(2, model_of(name, 2).fit(progressbar=False))]  # It has no other k.
    fits = []
    for k in count(1):
        fits.append(model_of(name, k).fit(progressbar=False))
        is_worse = k > 1 and (fits[-1].bic > fits[-2].bic or "unsupported_k" in fits[-1].warnings)
        if k > MOST_K or is_worse:
            return zip((k - 1, k), fits[-2:], strict=True)


def gap_in_predictions(fit, posterior):
    """Between their means over the rows, relative to the size of the fit's predictions."""
    ours, theirs = (np.asarray(each.predict(), dtype=float) for each in (posterior, fit))
    return np.abs((ours - theirs).mean(axis=0)).sum() / np.abs(theirs).mean(axis=0).sum()


def on_real_data(name):
    rows = []
    for k, fit in fits_around_the_choice(name):
        for seed in SEEDS:
            options = {"random_seed": seed, "cores": 1, "progressbar": False}
            seconds, posterior = timed(lambda: model_of(name, k).sample(**options))  # noqa: B023
            r_hat, gap = posterior.summary()["r_hat"].max(), gap_in_predictions(fit, posterior)
            said = list(posterior.warnings)
            rows.append({"r_hat": r_hat, "gap": gap, "unexplained": r_hat > 1.02 and not said})
            sampler = posterior._sampled.method
            print(
                f"{name:<18} k={fit.k} seed={seed} {seconds:5.1f} s  R-hat {r_hat:.3f}  gap "
                f"{gap:4.0%}  {len(posterior.modes)} modes  {sampler[:9]:<9} {' '.join(said)}",
                flush=True,
            )
    return pd.DataFrame(rows)


def real(names):
    jobs = (delayed(without_doubts)(on_real_data, name) for name in names or MODELS)
    found = pd.concat(Parallel(-1, batch_size=1)(jobs))
    print(
        f"{len(found)} posteriors. R-hat exceeds 1.02 in {(found['r_hat'] > 1.02).sum()}, and "
        f"nothing is said of it in {found['unexplained'].sum()}. Predictions differ from the fit's "
        f"by {found['gap'].max():.0%} at most."
    )


def in_a_small_sample(name, seed):
    (coef, sigma, share), rng = map(np.array, LINES[name]), np.random.default_rng(seed)
    x, label = rng.uniform(-1, 3, 50), 1 * (rng.random(50) < share)
    y = rng.normal(coef[label, 0] + coef[label, 1] * x, sigma[label])
    model = pmr.Mixture("y ~ x", {"x": x, "y": y})
    fit = model.fit(progressbar=False)
    options = {"draws": 500, "chains": 2, "cores": 1, "progressbar": False}
    table = (
        model.sample(start=fit, random_seed=rng, **options).summary().filter(regex="^coef", axis=0)
    )
    found = {}
    for kind, values in (("fit", fit.params["coef"].values), ("posterior", table["estimate"])):
        orders = coef.ravel(), coef[::-1].ravel()
        truth = min(orders, key=lambda each: np.sum((np.ravel(values) - each) ** 2))
        found[kind] = np.mean((np.ravel(values) - truth) ** 2)
    return found | {"coverage": np.mean((table["lower"] < truth) & (truth < table["upper"]))}


def small(names):
    for name in names or LINES:
        jobs = (delayed(without_doubts)(in_a_small_sample, name, seed) for seed in range(SAMPLES))
        found = pd.DataFrame(Parallel(-1)(jobs)).mean()
        print(
            f"{name:<9} squared error {found['posterior']:.4f}, which is "
            f"{found['posterior'] / found['fit']:.2f} times the fit's; "
            f"coverage {found['coverage']:.1%}",
            flush=True,
        )


if __name__ == "__main__":
    for part in sys.argv[1:2] or ("small", "real"):
        {"small": small, "real": real}[part](sys.argv[2:])
