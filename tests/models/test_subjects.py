"""Values that belong to a whole subject, and times in the forms in which users keep them."""

import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr
from pymixreg.families import Censored, Cured
from pymixreg.mixing import Markov


def patients(n=200, cured=False):
    rng = np.random.default_rng(0)
    z, end = rng.normal(size=n), rng.uniform(3, 12, n)
    true = np.where(cured & (rng.random(n) < special.expit(z - 0.7)), np.inf, 1.0)
    true *= 3 * np.exp(0.4 * z * (not cured)) * rng.weibull(1.8, n)
    frame = pd.DataFrame({"id": range(n), "z": z, "end": end, "time": np.minimum(true, end)})
    frame["died"], frame["low"] = 1 * (true <= end), np.floor(frame["time"])
    return frame.assign(high=np.where(true <= end, frame["low"] + 1, np.inf))


def visits():
    """A row for each year alive, in which a merge has repeated the patient's own columns."""
    rows = patients().merge(pd.DataFrame({"year": range(8)}), how="cross").query("year <= time")
    return rows.assign(marker=np.random.default_rng(1).normal(rows["year"])).reset_index(drop=True)


def joint(data, name, censoring, k=1):
    family = {name: Censored("weibull", **censoring)}
    return pmr.Mixture(["marker ~ year", f"{name} ~ z"], data, k, family=family, group="id").fit()


@pytest.mark.parametrize("blank", [False, True], ids=["repeated", "given once"])
@pytest.mark.parametrize(
    ("name", "censoring"),
    [("time", {"event": "died"}), ("time", {"upper": "end"}), ("low", {"until": "high"})],
)
def test_a_patient_s_time_counts_once(name, censoring, blank, tmp_path):
    data = visits().sample(frac=1, random_state=0)
    if blank:
        data[name] = data[name].where(data["year"] == 0)
    fit, family = joint(data, name, censoring), Censored("weibull", **censoring)
    alone = pmr.Mixture(f"{name} ~ z", patients(), 1, family=family).fit()
    assert_allclose(fit.params[f"{name}_coef"], alone.params["coef"], rtol=1e-4)
    assert_allclose(fit.standard_errors()[f"{name}_coef"], alone.standard_errors()["coef"], 1e-3)
    assert "counts once" in repr(fit)
    for question in ("survival", "means"):
        arguments = [[2, 5]] * (question == "survival")
        found = getattr(fit.response(name), question)(*arguments, data)["estimate"]
        assert_allclose(found, getattr(alone, question)(*arguments)["estimate"], rtol=1e-4)
    fit.save(tmp_path / "fit.nc")
    assert pmr.load(tmp_path / "fit.nc").loglik == pytest.approx(fit.loglik)


def test_any_response_that_is_constant_in_every_group_belongs_to_the_group():
    data = visits().assign(marker=lambda rows: rows["marker"].mask(rows["year"] == 2))
    fit = pmr.Mixture(["marker ~ year", "z ~ 1"], data, 1, group="id").fit()
    z = patients()["z"]
    assert_allclose([fit.params["z_coef"].item(), fit.params["z_sigma"].item()], stats.norm.fit(z))
    for drawn in (fit.simulate(random_seed=0), fit.simulate(data, random_seed=0)):
        assert (drawn.groupby("id")["z"].count() == 1).all()
    with pytest.raises(ValueError, match="'z' had one value for each group, but it varies"):
        fit.responsibilities(data.assign(z=data["year"]))


def test_a_constant_response_whose_predictor_varies_is_no_value_of_the_group():
    fit = pmr.Mixture(["marker ~ 1", "z ~ year"], visits(), 1, group="id").fit()
    assert_allclose(fit.params["z_coef"][0], np.polyfit(visits()["year"], visits()["z"], 1)[::-1])


@pytest.mark.parametrize(
    ("left", "censoring", "spelling"),
    [
        ("log(capped)", {"upper": 4}, r"upper=1\.386\d*, or model capped .*'lognormal'"),
        ("np.sqrt(floored)", {"lower": 4}, r"Give lower=2\.0\.$"),
        ("I(time / 365)", {"upper": "end"}, r"holds I\(end / 365\)"),
        ("log(time)", {"until": "exact"}, r"holds log\(exact\)"),
        ("log(low)", {"until": "high"}, r"holds log\(high\)"),
    ],
)
def test_a_bound_on_the_scale_of_the_column_is_refused(left, censoring, spelling):
    data = patients().eval("capped = time.clip(0, 4)\nfloored = time.clip(4)", engine="python")
    data["exact"] = data["time"].where(data["died"] == 1)
    with pytest.raises(ValueError, match=spelling):
        pmr.Mixture(f"{left} ~ 1", data, 1, family=Censored("normal", **censoring))


def test_bounds_on_the_scale_of_the_response_are_taken():
    data = patients().assign(log_high=lambda rows: np.log(rows["high"]))
    right = pmr.Mixture("low ~ 1", data, 1, family=Censored("lognormal", until="high")).fit()
    logged = pmr.Mixture("log(low) ~ 1", data, 1, family=Censored("normal", until="log_high")).fit()
    assert logged.loglik == pytest.approx(right.loglik)
    pmr.Mixture("I(low - 0.5) ~ 1", data, 1, family=Censored("normal", until="high"))
    pmr.Mixture("np.sqrt(low) ~ 1", data, 1, family=Censored("normal", lower=0))


@pytest.mark.parametrize("censoring", [{"event": "died"}, {"upper": "end"}, {"upper": 3}])
def test_a_duration_is_days_in_every_role(censoring, tmp_path):
    data = patients()
    days = pmr.Mixture("time ~ z", data, 1, family=Censored("weibull", **censoring)).fit()
    spans = data.assign(**{name: pd.to_timedelta(data[name], "D") for name in ("time", "end")})
    censoring = {"upper": pd.Timedelta(days=3)} if censoring == {"upper": 3} else censoring
    fit = pmr.Mixture("time ~ z", spans, 1, family=Censored("weibull", **censoring)).fit()
    assert fit.loglik == pytest.approx(days.loglik) and "time is in days" in repr(fit)
    assert_allclose(fit.survival(pd.to_timedelta([48], "h")), days.survival([2]), rtol=1e-5)
    fit.save(tmp_path / "fit.nc")
    assert len(pmr.load(tmp_path / "fit.nc").responsibilities(spans)) == len(data)
    with pytest.raises(TypeError, match="must hold real numbers"):
        days.responsibilities(spans)


def test_a_predictor_of_cure_alone_has_no_effect_on_a_mean():
    family = [Censored("weibull", event="died"), Cured()]
    fit = pmr.Mixture("time ~ 1", patients(cured=True), family=family, mixing="~ z").fit()
    with pytest.raises(ValueError, match="only on the chance of cure"):
        fit.effects("z")


def test_survival_at_new_rows_is_refused_where_transitions_have_predictors():
    rng = np.random.default_rng(0)
    state = np.cumsum(rng.random(400) > 0.7) % 2
    data = {"y": rng.normal(5 * state), "z": rng.normal(2 * state - 1)}
    fit = pmr.Mixture("y ~ 1", data, mixing=Markov("~ z")).fit()
    with pytest.raises(ValueError, match="by_component=True"):
        fit.survival(2.5, {"z": [3.0]})


@pytest.mark.parametrize("n", [100, 3000])
def test_a_stay_that_the_data_leave_open_has_no_error_and_no_upper_end(n):
    y, chain = np.r_[np.random.default_rng(0).poisson(3, n), 60], Markov(initial="estimated")
    with doubts_allowed():
        fit = pmr.Mixture("y ~ 1", {"y": y}, family="poisson", mixing=chain).fit()
        stay = fit.durations().loc[1]
    assert np.isnan(stay["sd"]) and stay["upper"] == np.inf


@pytest.mark.parametrize("kind", [object, "string", "category"])
def test_a_response_with_two_labels_is_zero_or_one(kind, tmp_path):
    data = patients().assign(older=lambda rows: rows["time"] > 3)
    right = pmr.Mixture("older ~ z", data, 1, family="binomial").fit()
    data["older"] = pd.Series(np.where(data["older"], "yes", "no")).astype(kind)
    fit = pmr.Mixture("older ~ z", data, 1, family="binomial").fit()
    assert fit.params.equals(right.params) and "older is 1 for 'yes', and 0 for 'no'." in repr(fit)
    other = pmr.Mixture("I(older == 'no') ~ z", data, 1, family="binomial").fit()
    assert_allclose(other.params["coef"], -right.params["coef"], rtol=1e-5)
    fit.save(tmp_path / "fit.nc")
    assert len(pmr.load(tmp_path / "fit.nc").responsibilities(data[data["older"] == "no"]))
    with pytest.raises(ValueError, match="needs two labels"):
        pmr.Mixture("y ~ 1", {"y": ["a", "b", "c"]}, 1, family="binomial")
