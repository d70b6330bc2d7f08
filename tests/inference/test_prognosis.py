"""One patient's curve and chance of cure, against Bayes' rule and what then happened."""

import numpy as np
import pandas as pd
import pytest
from helpers import sample
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr
from pymixreg.families import Censored, Cured

BC = pmr.datasets.load("bc")
GROUPS = pd.DataFrame({"group": ["Good", "Medium", "Poor"]}, index=list("abc"))


def visits(n, seed):
    rng = np.random.default_rng(seed)
    worse = rng.random(n) < 0.4
    patients = pd.DataFrame({"time": np.where(worse, 4, 10) * rng.weibull(2, n), "died": 1})
    patients = patients.assign(id=range(n), level=rng.normal(1, 0.5, n), slope=0.5 * worse)
    rows = patients.merge(pd.DataFrame({"year": range(5)}), how="cross").query("year <= time")
    return rows.assign(marker=rng.normal(rows["level"] + rows["slope"] * rows["year"], 0.5))


@pytest.fixture(scope="module")
def joint():
    family = {"time": Censored("weibull", event="died")}
    options = {"family": family, "group": "id", "random": {"marker": "~ 1"}}
    return pmr.Mixture(["marker ~ year", "time ~ 1"], visits(6000, 0), **options).fit()


@pytest.fixture(scope="module")
def cure():
    family = [Censored("weibull", event="censrec"), Cured()]
    return pmr.Mixture("recyrs ~ 1", BC, family=family, mixing="~ group")


def after_two_years(rows):
    return rows.query("time > 2 and year <= 2").assign(time=2.0, died=0)


def test_a_dynamic_prediction_is_bayes_rule(joint):
    p, known = joint.params, after_two_years(visits(20, 1))
    markers, weights, lasting = known["marker"].to_numpy().reshape(-1, 3), [], []
    for _, own in p.groupby("component"):
        own = {name: each.values.ravel() for name, each in own.items()}
        cov = own["marker_random_cov"] + own["marker_sigma"] ** 2 * np.eye(3)
        marker = stats.multivariate_normal(np.polyval(own["marker_coef"][::-1], [0, 1, 2]), cov)
        time = stats.weibull_min(own["time_shape"], scale=np.exp(own["time_coef"]))
        weights.append(own["proportions"] * marker.pdf(markers))
        lasting.append(time.sf([2, 2, 5, 9]))
    by_hand = np.transpose(weights) @ lasting
    curves = joint.response("time").survival([2, 5, 9], known, by_group=True)
    assert_allclose(curves["estimate"].unstack(), by_hand[:, 1:] / by_hand[:, :1])
    assert list(curves.index.unique(0)) == list(known["id"].unique())


@pytest.mark.parametrize(
    ("change", "code"), [({"died": 1}, "known_outcome"), ({"time": np.nan}, "no_time_survived")]
)
def test_a_prognosis_from_the_wrong_time_warns(joint, change, code):
    with pytest.warns(pmr.MixtureWarning, match=code):
        rows = after_two_years(visits(5, 1)).assign(**change)
        joint.response("time").survival(5, rows, by_group=True)


def test_each_tenth_of_predicted_risk_has_its_share_of_deaths(joint):
    rows = visits(3000, 2)
    curves = joint.response("time").survival(5, after_two_years(rows), by_group=True)
    predicted = curves["estimate"].droplevel("time")
    lasted = (rows.groupby("id")["time"].first() > 5)[predicted.index]
    tenth = pd.qcut(predicted, 10, labels=False)
    variance = (predicted * (1 - predicted)).groupby(tenth).sum()
    # The fit has twice as many patients, so its error adds about half to the variance.
    assert ((lasted - predicted).groupby(tenth).sum().abs() < 3.5 * np.sqrt(1.5 * variance)).all()


def test_each_row_has_its_own_curve_and_chance_of_cure(cure):
    fit = cure.fit()
    p = fit.params
    coef = p.mixing_coef.values[1]
    cured = special.expit(coef[0] + np.r_[0, coef[1:]])
    uncured = stats.weibull_min(p.shape.values[0], scale=np.exp(p.coef.values[0, 0])).sf([2, 5])
    curves = fit.survival([2, 5], GROUPS, by_row=True)
    assert_allclose(curves["estimate"].unstack(), np.c_[cured] + np.outer(1 - cured, uncured))
    chance = fit.proportions(GROUPS, prob=0.95).xs(1, level="component")
    assert_allclose(chance["estimate"], cured)
    first = fit.summary().loc["mixing_coef[1, Intercept]", ["lower", "upper"]]
    assert_allclose(chance.loc["a", ["lower", "upper"]], special.expit(first), atol=1e-3)


@pytest.mark.slow
def test_bootstraps_and_posteriors_agree_with_the_fit(cure):
    fit = cure.fit()
    patient = GROUPS.assign(recyrs=1.0, censrec=0)
    for result in (fit.bootstrap(100, random_seed=0, cores=1), sample(cure)):
        for ask in (
            lambda r: r.survival(5, GROUPS, by_row=True),
            lambda r: r.survival(5, patient, by_group=True),
            lambda r: r.proportions(GROUPS[:1], prob=0.95),
        ):
            ours, known = ask(result), ask(fit)
            assert ((ours["estimate"] - known["estimate"]).abs() < known["sd"]).all()
            # The log of a deviation from 100 replicates has a standard error of 0.07.
            assert np.abs(np.log(ours["sd"] / known["sd"])).max() < 4.5 * 0.07


def test_a_plot_by_a_column_names_each_value(cure):
    labels = [text.get_text() for text in cure.fit().plot_survival(by="group").get_legend().texts]
    assert {f"group = {name}" for name in GROUPS["group"]} <= set(labels)
    with pytest.raises(ValueError, match="by must be a column"):
        cure.fit().plot_survival(by="grop")
