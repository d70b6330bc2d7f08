"""Following a warning's remedy ends the warning, and brings the answer nearer to the truth.

Each case gives the call that warns, the call that obeys, and how far a result is from the truth.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import lines
from scipy import special

import pymixreg as pmr
from pymixreg.families import Censored, PointMass
from pymixreg.mixing import Markov

CASES = {}
APART = lines(300, coef=((0, 1), (6, 1)))


def case(function):
    CASES[function.__name__] = function
    return function


def fitting(formula, data, k=2, fit=None, **options):
    return lambda: pmr.Mixture(formula, data, k, **options).fit(**fit or {})


def slopes_error(fit):
    return float(np.abs(fit.params["coef"].sel(term="x") - 1).max())


def largest_error(fit):
    return np.nan_to_num(fit.summary(interval="wald")["sd"], nan=np.inf).max()


@case
def wild_value():
    data = APART.assign(y=APART["y"].mask(APART.index == 3, 9999.0))
    return fitting("y ~ x", data), fitting("y ~ x", data, fit={"trim": 0.01}), slopes_error


@case
def not_converged():
    data = lines(300, coef=((0, 1), (2.5, 1)))
    early = fitting("y ~ x", data, fit={"max_iter": 2})
    return early, fitting("y ~ x", data), lambda fit: -fit.loglik


@case
def redundant_components():
    model = pmr.Mixture("y ~ x", APART, 3)
    return model.fit, lambda: pmr.select(model, [1, 2, 3], progressbar=False).best, slopes_error


@case
def point_mass():
    data = APART.assign(y=APART["y"].mask(APART["label"] == 1, 6.0))

    def error(fit):
        return np.isnan(fit.summary()["sd"]).sum()

    return fitting("y ~ x", data), fitting("y ~ x", data, family=["normal", PointMass(6)]), error


@case
def unseen_level():
    data = APART.assign(site=np.where((APART["label"] == 0) & (APART.index % 5 == 0), "b", "a"))
    shared = fitting("y ~ x + site", data, shared=["site"])
    return fitting("y ~ x + site", data), shared, lambda fit: abs(fit.params["coef"][:, 2]).max()


@case
def no_finite_estimate():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "rare": np.arange(200) < 4})
    data["y"] = (rng.logistic(data["x"]) > 0) | data["rare"]
    options = {"k": 1, "family": "binomial"}
    return (
        fitting("y ~ x + rare", data, **options),
        fitting("y ~ x", data, **options),
        largest_error,
    )


@case
def not_identifiable():
    rng, subject = np.random.default_rng(0), np.arange(1200) // 8
    data = {"id": subject, "y": rng.random(1200) < np.where(subject % 2, 0.8, 0.2)}

    def error(fit):
        return abs(np.ptp(special.expit(fit.params["coef"].values)) - 0.6)

    by_subject = fitting("y ~ 1", data, family="binomial", group="id")
    return fitting("y ~ 1", data, family="binomial"), by_subject, error


@case
def fractional_weights():
    right = fitting("y ~ x", APART, 1)().summary()["sd"]

    def error(fit):
        return np.nan_to_num((fit.summary()["sd"] - right).abs().max(), nan=np.inf)

    shares, counts = (fitting("y ~ x", APART, 1, freq_weights=w) for w in (1 / 3, 1))
    return shares, counts, error


@case
def repeated_times():
    times = pd.DataFrame({"id": range(100), "time": np.random.default_rng(0).weibull(2, 100)})
    rows = times.loc[times.index.repeat(1 + (8 * times["time"]).astype(int))].assign(seen=1)
    once = rows.drop_duplicates("id")
    options = {"k": 1, "family": Censored("weibull", event="seen"), "group": "id"}
    calls = (fitting("time ~ 1", data, **options) for data in (rows, once))
    return *calls, lambda fit: abs(fit.params["coef"].item())


@case
def uneven_times():
    rng = np.random.default_rng(0)
    state = np.cumsum(rng.random(3000) > 0.95) % 2
    data = pd.DataFrame({"t": range(3000), "z": rng.normal(size=3000), "y": rng.normal(4 * state)})
    kept, chain = rng.random(3000) < 0.6, Markov("~ z", time="t")
    blank = data.assign(y=data["y"].where(kept))
    calls = (fitting("y ~ 1", rows, mixing=chain) for rows in (data[kept], blank))
    return *calls, lambda fit: abs(fit.durations()["estimate"].mean() - 20)


@case
def constant_column():
    data = APART.assign(flag=np.where(APART["label"] == 1, 1, APART.index % 2))
    mixed = fitting(["y", "flag"], data, family={"y": "normal", "flag": "categorical"})

    def error(fit):
        return 1 - abs(np.corrcoef(fit.classify(), data["label"])[0, 1])

    return fitting(["y", "flag"], data, family="mvnormal"), mixed, error


@case
def collinear_columns():
    data = APART.assign(total=APART["x"] + APART["y"] + np.sin(APART.index) * APART["label"])
    calls = (fitting(names, data, family="mvnormal") for names in (["x", "y", "total"], ["x", "y"]))
    return *calls, largest_error


@case
def biased_first_step():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    second = rng.logistic(2 * x) > 0
    data = pd.DataFrame({"x": x, "y": rng.normal(x + 2.5 * second), "later": rng.normal(second)})

    def call(**options):
        return lambda: fitting("y ~ x", data, **options)().distal_outcome("later", data)

    return call(), call(mixing="~ x"), lambda step: abs(np.ptp(step.table["estimate"]) - 1)


@case
def few_effective_draws():
    model = pmr.Mixture("y ~ x", APART)

    def call(draws):
        return lambda: model.sample(draws=draws, sampler="nuts", random_seed=0, progressbar=False)

    return call(20), call(1000), lambda posterior: -posterior.summary()["ess_bulk"].min()


def heard(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmr.MixtureWarning)
        return call(), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("code", CASES)
def test_the_remedy_helps(code):
    warns, obeys, error = CASES[code]()
    (before, said), (after, said_then) = heard(warns), heard(obeys)
    assert f"[{code}]" in said and f"[{code}]" not in said_then
    assert heard(lambda: error(after))[0] < heard(lambda: error(before))[0]


def test_dropout_after_a_low_response_raises_no_alarm_about_the_first_step():
    rng, (subject, t) = np.random.default_rng(0), np.divmod(np.arange(9000), 6)
    worse = (rng.random(1500) < 0.3)[subject]
    data = pd.DataFrame({"id": subject, "t": t, "y": rng.normal(-0.5 * t * worse)})
    data["later"] = 2 * worse + rng.normal(size=1500)[subject]
    leaves = pd.Series(rng.random(9000) < np.where(data["y"] < -0.5, 0.5, 0.03))
    data = data[leaves.groupby(subject).cumsum() == leaves]
    fit = pmr.Mixture("y ~ t", data, group="id", shared=["sigma"]).fit()
    table = fit.distal_outcome("later", data).table
    assert (np.abs(table["estimate"] - [0, 2]) < 3 * table["sd"]).all()


@pytest.mark.parametrize("absent", [0, 2])
def test_a_level_that_a_class_never_gives_leaves_the_first_step_determined(absent):
    rng = np.random.default_rng(0)
    second = rng.random(600) < 0.5
    data = pd.DataFrame(
        rng.random((600, 5)) < np.where(second, 0.9, 0.1)[:, None], columns=[*"abcde"]
    )
    data["f"] = (absent + rng.integers(1 * second, 3)) % 3
    fit = pmr.Mixture(list(data), data, family="categorical").fit()
    assert not fit.distal_outcome("z", data.assign(z=rng.normal(size=600))).warnings


def test_refusals_show_every_family_and_where_the_predictors_of_classes_go():
    with pytest.raises(ValueError, match=r"'categorical', 'multinomial'\.$"):
        pmr.Mixture("y ~ x", APART, family="unheard_of")
    with pytest.raises(ValueError, match="mixing='~ z'"):
        pmr.Mixture("cbind(y, label) ~ x", APART, family="categorical")
