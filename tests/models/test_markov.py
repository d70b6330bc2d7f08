"""Markov switching: published values, sums over all paths, and each option beside it."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from cases import CASES, PARAMETRIC, data_of, log_densities, model_of, values, with_the_cured
from helpers import doubts_allowed, maximum, published
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pymixreg as pmr
from pymixreg._model.likelihood import likelihood_of
from pymixreg.mixing import Markov

RATES = pmr.datasets.load("fedfunds").assign(lag=lambda d: d["fedfunds"].shift())
QUAKES, SPEED = published("earthquakes"), published("speed")
GAPS = QUAKES.assign(count=QUAKES["count"].mask(QUAKES["year"] % 5 == 2))
LEFT = SPEED.assign(pacc=SPEED.groupby("series")["pacc"].shift())
ALL, BOTH = "fedfunds ~ lag + ogap + inf", ["rt", "corr"]
ONE_SIGMA, COUNTS = {"shared": ["sigma"]}, {"family": "poisson"}
MIXED = {"family": {"rt": "normal", "corr": "categorical"}}
SERIES = {"sequence": "series", "time": "trial", "initial": "estimated"}
# From statsmodels 0.15 and depmixS4 1.5, and from a direct optimisation.
REFERENCES = {
    "level": ("fedfunds ~ 1", RATES, 2, Markov(time="quarter"), ONE_SIGMA, -508.63592, 5),
    "lag": ("fedfunds ~ lag", RATES[1:], 2, Markov(), ONE_SIGMA, -264.71069, 7),
    "all": (ALL, RATES[4:], 2, Markov(), ONE_SIGMA, -229.25614, 11),
    "all, 3": (ALL, RATES[4:], 3, Markov(), ONE_SIGMA, -180.80562, 19),
    "ogap": ("fedfunds ~ lag", RATES[4:], 2, Markov("~ ogap"), ONE_SIGMA, -257.72229, 9),
    "ogap, early": ("fedfunds ~ lag", RATES[1:], 2, Markov("~ ogap"), ONE_SIGMA, -259.47439, 9),
    "quakes, 1": ("count ~ 1", QUAKES, 1, Markov(), COUNTS, -391.91893, 1),
    "quakes, 2": ("count ~ 1", QUAKES, 2, Markov(), COUNTS, -342.31827, 4),
    "quakes, 3": ("count ~ 1", QUAKES, 3, Markov(time="year"), COUNTS, -329.46028, 9),
    "free start": ("count ~ 1", QUAKES, 3, Markov(initial="estimated"), COUNTS, -328.52748, 11),
    "gaps": ("count ~ 1", GAPS, 3, Markov(time="year"), COUNTS, -267.72509, 9),
    "speed": (BOTH, SPEED, 2, Markov(**SERIES), MIXED, -296.10778, 9),
    "speed, pacc": (BOTH, SPEED, 2, Markov("~ pacc", **SERIES), MIXED, -247.89151, 11),
    "speed, left": (BOTH, LEFT, 2, Markov("~ pacc", **SERIES), MIXED, -248.97220, 11),
    "rt": ("rt ~ 1", SPEED, 2, Markov(**SERIES), {}, -84.34171, 7),
    "rt, pacc": ("rt ~ 1", SPEED, 2, Markov("~ pacc", **SERIES), {}, -36.97810, 9),
    "rt, left": ("rt ~ 1", LEFT, 2, Markov("~ pacc", **SERIES), {}, -38.12190, 9),
}


def model(name):
    formula, data, k, mixing, options, *_ = REFERENCES[name]
    return pmr.Mixture(formula, data, k, mixing=mixing, **options)


@cache
def fit(name):
    if name not in ("gaps", "free start"):
        return model(name).fit()
    with pytest.warns(pmr.MixtureWarning, match="k=2 has a lower BIC"):
        return model(name).fit()


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_the_default_call_reaches_the_reference(name):
    assert (fit(name).loglik, fit(name).n_params) == pytest.approx(REFERENCES[name][-2:], abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "entry", "estimate", "error"),
    [
        ("level", "coef[1, Intercept]", 9.55679, 0.3000),
        ("level", "transitions[1, 1]", 0.949641, 0.0268),
        ("all, 3", "coef[2, inf]", 1.1381, 0.0814),
        ("ogap", "transition_coef[0, 1, ogap]", -0.6055, 0.2117),
        ("speed", "transitions[1, 0]", 0.10115, 0.0238),
        ("speed, pacc", "transition_coef[1, 0, pacc]", 9.259, 2.64),
    ],
)
def test_the_published_estimates_and_errors(name, entry, estimate, error):
    with doubts_allowed():
        assert_allclose(fit(name).summary().loc[entry][:2], [estimate, error], rtol=2e-3)


def test_the_published_probabilities_durations_and_path():
    level, rows = fit("level"), RATES["quarter"].isin(["1969Q2", "1970Q4", "1978Q1"])
    assert_allclose(level.params["proportions"], [0.737695, 0.262305], atol=1e-5)
    assert_allclose(
        level.responsibilities(filtered=True)[1][rows], [0.291174, 0.683885, 0.043972], atol=2e-5
    )
    assert_allclose(level.responsibilities()[1][rows], [0.953399, 0.102279, 0.617999], atol=2e-5)
    assert_allclose(
        level.durations()[["estimate", "sd"]], [[55.847, 32.4], [19.858, 10.6]], rtol=2e-3
    )
    assert (level.classify(path=True).sum(), level.classify().sum()) == (65, 66)
    quakes = fit("quakes, 3")
    differ = QUAKES["year"][quakes.classify(path=True) != quakes.classify()]
    assert differ.tolist() == [1911, 1941, 1980]
    assert_allclose(
        quakes.forecast(10)["estimate"][[1, 2, 10]], [13.6790, 14.1253, 16.3578], atol=2e-4
    )
    found = np.sort(fit("gaps").responsibilities().loc[2])
    assert_allclose(found, [0.0010, 0.0451, 0.9539], atol=1e-4)
    assert fit("gaps").bic == pytest.approx(2 * 267.72509 + 9 * np.log(86), abs=1e-3)


@pytest.mark.slow
def test_durations_under_predictors_are_the_stays_that_the_model_simulates():
    found, rng = fit("rt, pacc"), np.random.default_rng(0)
    counts = []
    for _ in range(200):
        path = found.simulate(random_seed=rng)["component"]
        following = path.groupby(SPEED["series"]).shift(-1).dropna()
        counts.append((path[following.index] != following).groupby(path).agg(["size", "sum"]))
    steps, moves = np.transpose(counts, (2, 0, 1))
    with pytest.warns(pmr.MixtureWarning, match=r"NaN for 'initial"):
        table, stays = found.durations(), steps.sum(axis=0) / moves.sum(axis=0)
    # The error of a ratio of two means.
    errors = stats.sem(steps - stays * moves) / moves.mean(axis=0)
    assert (np.abs(table["estimate"] - stays) < 4 * errors).all()
    assert ((table["lower"] < stays) & (stays < table["upper"])).all()


def test_the_times_of_a_forecast_must_follow_those_of_the_fit():
    quakes = fit("quakes, 3")
    assert quakes.forecast({"year": [2008, 2007]}).equals(quakes.forecast(2))
    assert quakes.forecast({"year": [2010, 2013]}).equals(quakes.forecast(7).loc[[4, 7]])
    with pytest.warns(pmr.MixtureWarning, match="unevenly spaced, as before row 0"):
        quakes.forecast({"year": [2010.5, 2011.5]})
    with pytest.raises(ValueError, match="skips 2,000,000 steps, and the limit is 1,000,000"):
        quakes.forecast({"year": [2_002_007]})
    with pytest.raises(ValueError, match="repeats an earlier time in row 0"):
        quakes.forecast({"year": [2006, 2007]})
    with pytest.raises(ValueError, match="before the end of the fit in row 1"):
        quakes.forecast({"year": [2007, 1800]})
    assert len(fit("level").forecast({"quarter": ["2011Q1", "2011Q2"]})) == 2
    assert len(fit("speed").forecast({"series": [3, 1], "trial": [138, 169]})) == 2


def test_forecasts_have_the_quantiles_of_their_mixture():
    quakes, found = fit("quakes, 3"), fit("quakes, 3").forecast(3, 0.9)
    each = stats.poisson.cdf(np.arange(99), np.exp(quakes.params["coef"].values))
    cdf = found.filter(like="probability").to_numpy() @ each
    assert_allclose(found[["lower", "upper"]].T, [(cdf >= p).argmax(axis=1) for p in (0.05, 0.95)])
    ogap, future = fit("ogap"), pd.DataFrame({"lag": [0.2], "ogap": [-5.0]})
    found, own = ogap.forecast(future).loc[1], ogap.params
    logits = own["transition_coef"].values @ [1, -5]
    shares = ogap.responsibilities(filtered=True).iloc[-1] @ special.softmax(logits, axis=1)
    lines = stats.norm(own["coef"].values @ [1, 0.2], own["sigma"])
    upper = optimize.brentq(lambda y: shares @ lines.cdf(y) - 0.975, -9, 9)
    assert_allclose(found.drop("lower"), [*shares, shares @ lines.mean(), upper], atol=1e-8)
    assert fit("speed").forecast(2).index.tolist() == list(itertools.product([1, 2, 3], [1, 2]))
    with pytest.raises(ValueError, match=r"needs 'lag', 'ogap'.*one step only"):
        ogap.forecast(4)


@pytest.mark.slow
def test_predictions_and_residuals_look_one_step_ahead():
    lag = fit("lag")
    own, data = lag.params, RATES[1:]
    shares = lag.responsibilities(filtered=True).shift().to_numpy() @ own["transitions"].values
    shares[0] = own["proportions"]
    means = own["coef"].values @ [np.ones(225), data["lag"]]
    assert_allclose(lag.proportions(), shares)
    assert_allclose(lag.predict(), (shares.T * means).sum(axis=0))
    assert_allclose(lag.residuals("response"), data["fedfunds"] - lag.predict(), atol=1e-9)
    below = (shares.T * stats.norm.cdf(data["fedfunds"], means, float(own["sigma"][0]))).sum(axis=0)
    assert_allclose(special.ndtr(lag.residuals("quantile")), below, atol=1e-9)
    hidden = data.assign(fedfunds=data["fedfunds"].mask(data.index == 225))
    assert_allclose(lag.predict(hidden), lag.predict())
    assert_allclose(lag.proportions(data[["lag"]]), [own["proportions"]] * 225)
    assert_allclose(fit("ogap").proportions().mean(), fit("ogap").params["proportions"])


def panel(lengths, seed=0, stay=0.85, gap=2.5):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(len(lengths)), lengths)
    z, label = rng.normal(size=len(g)), np.zeros(len(g), dtype=int)
    for t in range(len(g)):
        is_first = t == 0 or g[t] != g[t - 1]
        label[t] = rng.integers(2) if is_first else label[t - 1] ^ (rng.random() > stay)
    frame = pd.DataFrame({"g": g, "z": z, "label": label, "y": rng.normal(gap * label)})
    return frame.assign(t=frame.groupby("g").cumcount())


def paths(own, rows, is_estimated):
    """Every path through one sequence, and the log of its joint density with the responses."""
    every = np.array(list(itertools.product(range(2), repeat=len(rows))))
    matrices = np.broadcast_to(own["transitions"], (len(rows), 2, 2))
    if "transition_coef" in own:
        logits = (
            own["transition_coef"][..., 0]
            + own["transition_coef"][..., 1] * rows["z"].to_numpy()[:, None, None]
        )
        matrices = special.softmax(np.nan_to_num(logits, nan=-np.inf), axis=2)
    start = own["initial"] if is_estimated else np.linalg.matrix_power(matrices[0], 2**20)[0]
    densities = np.nan_to_num(
        stats.norm.logpdf(rows["y"], own["coef"][every, 0], own["sigma"][every])
    )
    moves = matrices[np.arange(1, len(rows)), every[:, :-1], every[:, 1:]]
    allowed = (rows["known"].isna().to_numpy() | (every == rows["known"].to_numpy())).all(axis=1)
    with np.errstate(divide="ignore"):
        return every, np.log(start[every[:, 0]] * moves.prod(axis=1) * allowed) + densities.sum(
            axis=1
        )


@pytest.mark.slow
@pytest.mark.parametrize("has_labels", [False, True])
@pytest.mark.parametrize(
    ("formula", "initial", "fixed"),
    [
        (None, "stationary", {}),
        (None, "estimated", {}),
        ("~ z", "stationary", {}),
        ("~ z", "estimated", {"transition_coef[0, 1, z]": 0.5}),
        (None, "stationary", {"transitions[0, 0]": 0.8}),
        (None, "estimated", {"transitions[1, 0]": 0}),
        ("~ z", "estimated", {"transitions[1, 0]": 0}),
        (None, "estimated", {"transitions[0, 0]": 0.8, "initial[1]": 0.25}),
    ],
)
@pytest.mark.compiled
def test_the_recursions_equal_sums_over_all_paths(formula, initial, fixed, has_labels):
    data = panel([1, 2, 3, 4, 5, 6] * 6)
    is_known = has_labels & (data.index % 9 == 4)
    data = data.assign(y=data["y"].mask(data.index % 5 == 4), known=data["label"].where(is_known))
    data["w"] = 1 + data["g"] % 2
    chain = Markov(formula, sequence="g", time="t", initial=initial)
    options = {"fixed": fixed, "labels": "known" if has_labels else None, "freq_weights": "w"}
    mixture = pmr.Mixture("y ~ 1", data.sample(frac=1, random_state=0), mixing=chain, **options)
    with doubts_allowed():
        found = mixture.fit()
    own, smoothed, best = values(found.params), found.responsibilities(), found.classify(path=True)
    total, is_estimated = 0.0, initial == "estimated"
    for _, rows in data.groupby("g"):
        every, logs = paths(own, rows, is_estimated)
        total += rows["w"].iloc[0] * special.logsumexp(logs)
        assert_allclose(smoothed.loc[rows.index, 1], special.softmax(logs) @ every, atol=1e-8)
        assert logs[(every == best[rows.index].to_numpy()).all(axis=1)] == pytest.approx(logs.max())
    assert found.loglik == pytest.approx(total)
    spec, rows = mixture._problem.spec, mixture._problem.table.rows
    free = found._estimate.free
    assert (
        maximum(lambda v: likelihood_of(spec, rows).value_and_gradient(v)[0], free)[0]
        < found.loglik + 1e-5
    )
    free = free.clip(-3, 3) + 0.3
    expected = optimize.approx_fprime(
        free, lambda v: likelihood_of(spec, rows).value_and_gradient(v)[0]
    )
    assert_allclose(likelihood_of(spec, rows).value_and_gradient(free)[1], expected, atol=2e-4)


@pytest.mark.slow
def test_no_run_crawls_where_a_stationary_start_outweighs_the_moves():
    data = panel([1, 2, 3, 4, 5, 6] * 6).assign(w=lambda data: 1 + data["g"] % 2)
    data = data.assign(y=data["y"].mask(data.index % 5 == 4)).sample(frac=1, random_state=0)
    chain = Markov("~ z", sequence="g", time="t", initial="stationary")
    fit = pmr.Mixture("y ~ 1", data, mixing=chain, freq_weights="w").fit(max_iter=300)
    assert fit.optima["converged"].all()


def by_forward_recursion(densities, matrix):
    logs = np.log(np.linalg.matrix_power(matrix, 2**20)[0]) + densities[:, 0]
    for column in densities.T[1:]:
        logs = special.logsumexp(logs[:, None] + np.log(matrix), axis=0) + column
    return special.logsumexp(logs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [n for n in PARAMETRIC if not ({"group", "mixing"} & set(CASES[n].options) or "entry" in n)],
)
@with_the_cured
def test_every_kind_of_components_has_the_likelihood_of_scipy_and_finds_its_classes(name):
    found = model_of(name, mixing=Markov()).fit()
    if np.mean(found.classify() == data_of(name)["label"]) < 0.5:
        found = found.reorder([1, 0])
    own = values(found.params)
    expected = by_forward_recursion(log_densities(name, own), own["transitions"])
    assert found.loglik == pytest.approx(expected)
    assert np.mean(found.classify() == data_of(name)["label"]) > 0.9
    # These labels are independent, so twice the gain over constant proportions is χ² on 1 df.
    assert -1e-3 < 2 * (found.loglik - model_of(name).fit().loglik) < stats.chi2(1).isf(1e-4)
    ahead = found.forecast(data_of(name).head(2))
    assert np.isfinite(ahead.drop(columns="upper") if "cured" in name else ahead).all(axis=None)


@pytest.mark.slow
def test_a_long_series_and_a_wild_row_do_not_underflow():
    y = np.random.default_rng(0).normal(size=1_000_000)
    y[5] = 1e4
    own = {"coef": [[0], [0.1]], "sigma": [1, 1], "transitions": [[0.5, 0.5]] * 2}
    with doubts_allowed():
        found = pmr.Mixture("y ~ 1", {"y": y}, mixing=Markov()).fit(start=own, max_iter=0)
    expected = special.logsumexp(stats.norm.logpdf(y, [[0], [0.1]]), axis=0, b=0.5).sum()
    assert found.loglik == pytest.approx(expected, rel=1e-12)


def test_a_change_point_survives_an_early_row_that_suits_only_the_later_state():
    y = np.r_[0, 500, np.zeros(3000), np.full(10, 3)]
    own = {
        "coef": [[0], [3]],
        "sigma": [1, 1],
        "transitions": [[0.99, 0.01], [0, 1]],
        "initial": [1, 0],
    }
    options = {"mixing": Markov(initial="estimated"), "fixed": {"transitions[1, 0]": 0}}
    with doubts_allowed():
        found = pmr.Mixture("y ~ 1", {"y": y}, **options).fit(start=own, max_iter=0)
    assert found.classify().sum() == found.classify(path=True).sum() == 10
    with doubts_allowed():
        assert np.isinf(found.durations().loc[1, "estimate"])


@pytest.mark.slow
def test_a_search_on_stretches_ends_at_the_maximum_of_all_rows():
    data = panel([1500] * 6)
    mixture = pmr.Mixture("y ~ 1", data, mixing=Markov(sequence="g", initial="estimated"))
    assert mixture.fit().loglik == pytest.approx(mixture.fit(start=data["label"]).loglik, abs=1e-5)


def test_reordering_permutes_both_axes():
    for name in ("quakes, 3", "ogap"):
        order = [2, 0, 1] if fit(name).k == 3 else [1, 0]
        other = fit(name).reorder(order)
        assert other.loglik == pytest.approx(fit(name).loglik)
        assert_allclose(
            other.params["transitions"], fit(name).params["transitions"][order, order], atol=1e-9
        )


@cache
def many():
    return pmr.Mixture("y ~ 1", panel([8] * 150), mixing=Markov(sequence="g", initial="stationary"))


@pytest.mark.slow
def test_the_sandwich_and_the_bootstraps_take_whole_sequences():
    errors = many().fit().summary()["sd"]
    assert_allclose(many().fit().summary(kind="sandwich")["sd"], errors, rtol=0.25)
    for kind in ("pairs", "parametric"):
        found = many().fit().bootstrap(100, kind, random_seed=0, cores=1).summary()["sd"]
        # The relative error of a deviation from 100 replicates is 7%.
        assert_allclose(found, errors, rtol=4 * 0.07 + 0.1)
    for call in (fit("speed").bootstrap, lambda: fit("speed").summary(kind="sandwich")):
        with pytest.raises(ValueError, match=r"10 sequences.*kind='parametric'"):
            call()


def test_a_profile_interval_ends_where_a_fit_with_that_value_does():
    formula, data, k, mixing, options, loglik, _ = REFERENCES["quakes, 2"]
    for entry, end in (
        fit("quakes, 2").summary(interval="profile")["lower"][["transitions[1, 1]"]].items()
    ):
        held = pmr.Mixture(formula, data, k, mixing=mixing, fixed={entry: end}, **options)
        deviance = 2 * (loglik - held.fit(start=fit("quakes, 2")).loglik)
        assert deviance == pytest.approx(stats.chi2(1).ppf(0.95), abs=0.02)


@pytest.mark.slow
def test_the_number_of_states_is_chosen_and_tested():
    assert pmr.select(many(), [1, 2, 3]).k == 2
    assert pmr.select(many(), [1, 2], "cv", folds=3).k == 2
    assert pmr.lr_test(model("quakes, 2"), n_boot=9, random_seed=0, cores=1).pvalue == 0.1


def test_simulated_data_keep_their_gaps_and_persist_as_the_chain_does():
    drawn = fit("gaps").simulate(random_seed=0)
    assert drawn["count"].isna().equals(GAPS["count"].isna()) and drawn["year"].equals(GAPS["year"])
    path = fit("level").simulate({"any": np.zeros(100_000)}, random_seed=0)["component"]
    stays = (path == path.shift(-1))[path == 1]
    assert stays.mean() == pytest.approx(0.949641, abs=4 * stats.sem(stays))


@pytest.mark.parametrize("name", ["gaps", "speed, left", "level"])
def test_a_saved_fit_keeps_its_steps(name, tmp_path):
    for data in (True, False):
        fit(name).save(tmp_path / "fit.nc", data)
        found = pmr.load(tmp_path / "fit.nc").responsibilities(
            None if data else REFERENCES[name][1]
        )
        pd.testing.assert_frame_equal(found, fit(name).responsibilities())


@pytest.mark.slow
@pytest.mark.parametrize(
    "time",
    [
        pd.date_range("2001-01-31", periods=107, freq="ME"),
        pd.period_range("2001Q1", periods=107, freq="Q"),
        pd.bdate_range("2020-01-01", periods=107),
        pd.date_range("2020-03-01", periods=107, tz="Europe/Oslo"),
        pd.date_range("2020-03-01", periods=107).strftime("%Y-%m-%d"),
        np.arange(107) / 12,
        pd.date_range("2001-01-31", periods=107, freq="BME"),
        pd.date_range("2020-03-27", periods=107, freq="h", tz="Europe/Oslo"),
        pd.date_range("1900", periods=107, freq="YS"),
        pd.date_range("2001", periods=107, freq="MS").strftime("%Y%m").astype(int),
        pd.date_range("2001", periods=107, freq="W").strftime("%Y%m%d").astype(int),
        2001.1 + np.arange(107) // 4 + np.arange(107) % 4 / 10,
    ],
    ids=[
        "months",
        "quarters",
        "business days",
        "summer time",
        "text",
        "fractions",
        "last business days",
        "hours",
        "years",
        "coded months",
        "coded weeks",
        "coded quarters",
    ],
)
def test_times_give_the_order_and_those_that_are_skipped_are_steps(time, tmp_path):
    data = QUAKES.assign(time=time).sample(frac=1, random_state=0)
    found = pmr.Mixture("count ~ 1", data, mixing=Markov(time="time"), **COUNTS).fit()
    found.save(tmp_path / "fit.nc")
    assert pmr.load(tmp_path / "fit.nc").loglik == pytest.approx(-342.31827)
    assert found.plot_states().get_xlabel() == "time"
    is_seen = GAPS["count"].notna()
    skipping = pmr.Mixture("count ~ 1", data.loc[is_seen], 3, mixing=Markov(time="time"), **COUNTS)
    found = skipping.fit(start=fit("gaps"), max_iter=0)
    assert found.loglik == pytest.approx(-267.72509) and "21 skipped steps" in repr(found)
    found.save(tmp_path / "fit.nc")
    assert pmr.load(tmp_path / "fit.nc").loglik == pytest.approx(-267.72509)
    found.plot_states().figure.canvas.draw()


def with_gap(column, row=7):
    data = panel([10] * 4)
    return data.assign(**{column: data[column].mask(data.index == row)})


@pytest.mark.parametrize(
    ("data", "chain", "options", "message"),
    [
        (with_gap("t"), {"time": "t"}, {}, "time 't' is missing in row 7"),
        (with_gap("g"), {}, {}, "sequence 'g' is missing in row 7"),
        (with_gap("z"), {"formula": "~ z"}, {}, "needs 'z', which is missing in row 7"),
        (with_gap("z", 10), {"formula": "~ z"}, {}, "needs 'z', which is missing in row 10"),
        (with_gap("y"), {"sequence": None, "time": "t"}, {}, "repeats an earlier time in row 10"),
        (with_gap("y"), {}, {"freq_weights": np.arange(1, 41)}, "whole sequences"),
        (with_gap("y"), {"sequence": None}, {"freq_weights": 2}, "give sequence="),
        (with_gap("y"), {}, {"group": "g"}, r"Markov\(sequence=\)"),
        (
            with_gap("y"),
            {"initial": "stationary"},
            {"fixed": {"transitions[1, 0]": 0}},
            "initial='estimated'",
        ),
        (with_gap("y"), {}, {"fixed": {"transitions[0, 1]": 0, "initial[0]": 1}}, "or ever enter"),
        (with_gap("y"), {"formula": "~ z"}, {"fixed": {"transitions[0, 1]": 0.5}}, "follows from"),
        (
            with_gap("y"),
            {"formula": "~ I(t > 0)", "initial": "estimated"},
            {},
            "a move enters.*constant",
        ),
        (with_gap("y"), {"sequence": "z"}, {}, "none moves"),
        (with_gap("y").assign(t="one"), {"time": "t"}, {}, "whose order is not known"),
    ],
)
def test_bad_input_is_named(data, chain, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pmr.Mixture("y ~ 1", data, mixing=Markov(**{"sequence": "g"} | chain), **options)


@pytest.mark.slow
def test_a_run_on_the_ridge_of_a_spare_state_ends_soon_and_at_a_maximum():
    chain = Markov(sequence="g", initial="stationary")
    mixture = pmr.Mixture("y ~ 1", panel([8] * 150), 3, mixing=chain)
    start = {"coef": [[0.0], [2.0], [2.6]], "sigma": 1.0}
    with doubts_allowed():
        quick, plain = (mixture.fit(start=start, accelerate=each) for each in (True, False))
    assert quick.converged and quick.n_iter < plain.n_iter / 5
    assert (np.diff(quick.history) > -1e-9).all() and len(quick.history) == quick.n_iter + 1
    spec, rows = mixture._problem.spec, mixture._problem.table.rows
    best = maximum(
        lambda v: likelihood_of(spec, rows).value_and_gradient(v)[0], quick._estimate.free
    )[0]
    assert best < quick.loglik + 1e-4
