"""Delayed entry, against direct searches and likelihoods that are written with scipy.stats."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import assert_reference, doubts_allowed, maximum
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr
from pymixreg._data.censoring import survival_curve
from pymixreg.families import Censored, Cured

MGUS2 = pmr.datasets.load("mgus2")
BY_AGE = Censored("weibull", event="death", entry="entry")
REFERENCES = [
    ("1", 1, -3146.25299, 2, {"shape[0]": (5.18128, 0.2572)}),
    ("male", 1, -3131.63251, 3, {"coef[0, male]": (-0.06576, 0.0122), "shape[0]": (5.35623,)}),
    ("1", 2, -3131.71945, 5, {"proportions[1]": (0.33798, 0.0999), "shape[0]": (3.1433, 0.723)}),
    (
        "male",
        2,
        -3116.00799,
        6,
        {"proportions[0]": (0.65498, 0.0904), "coef[0, male]": (-0.05673, 0.0103)},
    ),
]


def by_age(right="1", k=2, data=MGUS2):
    shared = ["male"] if right == "male" and k > 1 else []
    return pmr.Mixture(f"exit ~ {right}", data, k, family=BY_AGE, shared=shared)


def weibulls(scales, shapes):
    return stats.weibull_min(np.c_[shapes], scale=np.c_[scales])


def cohort(n, scales=(2, 8), shapes=(3, 4), seed=0):
    """Those of n people who last until they can enter. Half of the n are of each class."""
    rng = np.random.default_rng(seed)
    label, entry = rng.integers(2, size=n), rng.uniform(0, 3, n)
    time = np.take(scales, label) * rng.weibull(np.take(shapes, label))
    end = entry + rng.uniform(2, 14, n)
    people = {"entry": entry, "exit": np.minimum(time, end), "death": 1 * (time <= end)}
    return pd.DataFrame(people | {"label": label})[time > entry].reset_index(drop=True)


@pytest.mark.parametrize(("right", "k", "loglik", "n_params", "published"), REFERENCES)
def test_mgus2_is_that_of_a_direct_search(right, k, loglik, n_params, published):
    model = by_age(right, k)
    assert_reference(model.fit(), loglik, n_params, published)
    assert sum(model.fit(random_seed=seed).loglik > loglik - 1e-3 for seed in range(20)) >= 19


def test_the_divisor_is_the_survival_of_the_whole_mixture():
    params = {"proportions": [0.5, 0.5], "coef": np.log([[60], [85]]), "shape": [3.0, 9.0]}
    with pm.Model() as model:
        by_age().observe("exit", **params)
    assert model.compile_logp()({}) == pytest.approx(-3207.04470, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "loglik", "published"),
    [
        ("exponential", -726.0955054, {"coef[0, karno]": (0.03486257, 0.00471318)}),
        (
            "loglogistic",
            -720.1778961,
            {"coef[0, karno]": (0.03950662, 0.00455274), "shape[0]": (1.612627, 0.119494)},
        ),
    ],
)
def test_one_component_is_that_of_survreg(name, loglik, published):
    family = Censored(name, event="status")
    fit = pmr.Mixture("time ~ karno", pmr.datasets.load("veteran"), 1, family=family).fit()
    assert_reference(fit, loglik, 1 + len(published), published)


def test_a_cure_model_is_that_of_scipy():
    data = cohort(600, (3, np.inf)).assign(z=lambda d: d["label"] + np.sin(d.index))

    def loglik(v):
        cured = special.expit(v[0] + v[1] * data["z"])
        time = stats.weibull_min(np.exp(v[3]), scale=np.exp(v[2]))
        lasting = cured + (1 - cured) * time.sf(data["exit"])
        seen = np.where(data["death"], (1 - cured) * time.pdf(data["exit"]), lasting)
        return np.log(seen / (cured + (1 - cured) * time.sf(data["entry"]))).sum()

    fit = pmr.Mixture("exit ~ 1", data, family=[BY_AGE, Cured()], mixing="~ z").fit()
    assert fit.loglik == pytest.approx(maximum(loglik, [0, 0, 1, 1])[0], abs=1e-5)


def test_a_joint_model_is_that_of_scipy():
    people = cohort(300).reset_index(names="id")
    visits = people.loc[people.index.repeat(3)]
    visits = visits.assign(marker=np.random.default_rng(1).normal(visits["label"]))
    markers = visits["marker"].to_numpy().reshape(-1, 3)

    def loglik(v):
        shares, time = np.c_[special.softmax([0, v[0]])], weibulls(*np.exp([v[1:3], v[3:5]]))
        seen = np.where(people["death"], time.pdf(people["exit"]), time.sf(people["exit"]))
        seen *= [stats.norm(v[5 + j], np.exp(v[7 + j])).pdf(markers).prod(axis=1) for j in (0, 1)]
        return np.log((shares * seen).sum(0) / (shares * time.sf(people["entry"])).sum(0)).sum()

    fit = pmr.Mixture(["marker ~ 1", "exit ~ 1"], visits, family={"exit": BY_AGE}, group="id").fit()
    assert fit.loglik == pytest.approx(maximum(loglik, [0, 1, 2, 1, 1, 0, 1, 0, 0])[0], abs=1e-5)


def test_an_interval_that_is_open_below_starts_at_entry():
    data = cohort(500)
    low = np.floor(data["exit"])
    data = data.assign(low=low.where(low > data["entry"]), high=(low + 1).where(data["death"] == 1))

    def loglik(v):
        shares, time = np.c_[special.softmax([0, v[0]])], weibulls(*np.exp([v[1:3], v[3:5]]))
        seen = time.sf(data["low"].fillna(data["entry"])) - time.sf(data["high"].fillna(np.inf))
        return np.log((shares * seen).sum(0) / (shares * time.sf(data["entry"])).sum(0)).sum()

    family = Censored("weibull", until="high", entry="entry")
    fit = pmr.Mixture("low ~ 1", data, family=family).fit()
    assert fit.loglik == pytest.approx(maximum(loglik, [0, 1, 2, 1, 1])[0], abs=1e-5)
    simulated = fit.simulate(random_seed=0)
    assert not (simulated["high"] <= simulated["entry"]).any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exit": 50.0, "entry": 50, "death": 1}, "An event must come after"),
        ({"exit": 49.0, "entry": 50, "death": 0}, "Censoring must not precede"),
        ({"entry": -1}, "must not be below 0"),
    ],
)
def test_a_row_that_ends_before_it_enters_is_named(change, message):
    data = MGUS2.copy()
    data.loc[17, list(change)] = list(change.values())
    with pytest.raises(ValueError, match=f"{message}.*17"):
        by_age(data=data)


def test_several_spells_of_a_subject_are_refused():
    with pytest.raises(ValueError, match="one spell of each subject"):
        pmr.Mixture("exit ~ 1", MGUS2.assign(id=MGUS2.index // 2), family=BY_AGE, group="id")


def test_a_collapse_onto_the_earliest_death_is_set_aside():
    earliest = np.log(MGUS2.query("death == 1")["exit"].min())
    start = {"proportions": [1e-3, 0.999], "coef": [[earliest], [4.28]], "shape": [1e4, 5]}
    with pytest.warns(pmr.MixtureWarning, match="set aside.*narrowed to nothing"):
        by_age().fit(start=start)


def test_a_component_that_dies_out_before_entry_is_set_aside():
    start = {"proportions": [1 - 1e-6, 1e-6], "coef": [[2, 2.26], [4.3, 0]], "shape": [5, 5]}
    with doubts_allowed():
        fit = pmr.Mixture("exit ~ male", MGUS2, family=BY_AGE).fit(start=start)
    assert fit.loglik == pytest.approx(-3131.21, abs=0.005)
    assert "dies out before entry" in fit.warnings["unsupported_k"]


def test_the_shares_of_entrants_are_printed_and_simulated():
    fit = by_age().fit()
    params = fit.params
    time = weibulls(np.exp(params.coef.values[:, 0]), params.shape.values)
    entering = np.c_[params.proportions.values] * time.sf(MGUS2["entry"])
    share = (entering[0] / entering.sum(axis=0)).mean()
    assert f"Among those who entered they are {share:.3f}," in repr(fit)
    simulated = fit.simulate(random_seed=0)
    assert (simulated["exit"] >= simulated["entry"]).all()
    error = np.sqrt(share * (1 - share) / len(MGUS2))
    assert (simulated["component"] == 0).mean() == pytest.approx(share, abs=4 * error)


def test_quantile_residuals_are_normal_given_entry():
    fit = by_age(data=cohort(3000)).fit()
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01


def test_the_curve_without_a_model_counts_only_those_at_risk():
    data = cohort(200)
    curve = survival_curve(by_age(data=data)._problem.table.rows)
    deaths = np.sort(data.loc[data["death"] == 1, "exit"].to_numpy())[:, None]
    deaths = deaths[deaths[:, 0] > curve.origin]
    at_risk = ((data["entry"].to_numpy() < deaths) & (deaths <= data["exit"].to_numpy())).sum(1)
    lowest = pd.Series(curve.heights).groupby(curve.times).min()
    assert_allclose(lowest[deaths[:, 0]], np.cumprod(1 - 1 / at_risk))


def test_a_log_logistic_without_a_mean_says_so():
    times = stats.fisk(0.7).rvs(200, random_state=0)
    fit = pmr.Mixture("t ~ 1", {"t": times}, 1, family="loglogistic").fit()
    with pytest.warns(pmr.MixtureWarning, match="mean time is infinite"):
        assert np.isposinf(fit.predict()).all()
    with doubts_allowed():
        assert np.isfinite(fit.plot().get_xlim()).all()
    assert fit.survival(1.0)["estimate"].item() == pytest.approx(0.5, abs=4 * 0.5 / 200**0.5)


@pytest.mark.slow
def test_the_bootstrap_test_finds_the_second_class():
    with doubts_allowed():
        test = pmr.lr_test(by_age(), n_boot=19, random_seed=0, cores=1, progressbar=False)
    assert test.pvalue == 0.05


def test_new_rows_without_an_outcome_are_drawn_from_the_classes_of_those_who_enter():
    fit = by_age().fit()
    p = {name: each.to_numpy() for name, each in fit.params.items()}
    lasting = p["proportions"] * weibulls(np.exp(p["coef"][:, 0]), p["shape"]).sf(60)[:, 0]
    drawn = fit.simulate({"entry": np.full(4000, 60.0)}, random_seed=0)
    assert drawn["component"].mean() == pytest.approx(lasting[1] / lasting.sum(), abs=0.03)
