"""Chains on panels and on series with gaps: their start, their restrictions and their checks."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import doubts_allowed, maximum, sample
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr
from pymixreg.families import Censored, Cured, Hurdle
from pymixreg.mixing import Markov

WAVES = {"sequence": "id", "time": "wave"}
ONWARDS = [[0.8, 0.2, 0], [0, 0.85, 0.15], [0, 0, 1]]
NO_RETURN = {f"transitions[{i}, {j}]": 0 for i, j in [(0, 2), (1, 0), (2, 0), (2, 1)]}


def cohort(matrix, subjects, waves, seed=0, gap=3.0):
    """Everyone begins in state 0."""
    rng, states = np.random.default_rng(seed), [np.zeros(subjects, dtype=int)]
    for _ in range(waves - 1):
        states.append((rng.random((subjects, 1)) > np.cumsum(matrix, axis=1)[states[-1]]).sum(1))
    state = np.transpose(states).ravel()
    subject, wave = np.divmod(np.arange(len(state)), waves)
    y = rng.normal(gap * state)
    return pd.DataFrame({"id": subject, "wave": wave, "state": state, "y": y, "arm": subject % 2})


def fitted(data, formula=None, k=2, **options):
    with doubts_allowed():
        return pmr.Mixture("y ~ 1", data, k, mixing=Markov(formula, **WAVES), **options).fit()


def test_a_cohort_is_not_taken_to_start_in_equilibrium():
    fit = fitted(cohort([[0.75, 0.25], [0.02, 0.98]], 300, 4))
    ill = int(fit.params["coef"].values.argmax())
    with doubts_allowed():
        recovery = fit.summary().loc[f"transitions[{ill}, {1 - ill}]"]
    assert recovery["lower"] < 0.02 < recovery["upper"] < 0.2


@pytest.mark.parametrize(
    ("subjects", "formula", "options", "is_estimated"),
    [
        (9, None, {}, False),
        (10, None, {}, True),
        (5, None, {"freq_weights": 2}, True),
        (1, None, {"fixed": {"transitions[1, 0]": 0}}, True),
        (1, None, {"fixed": {"initial[0]": 1}}, True),
        (3, "~ lag", {}, True),
    ],
)
def test_the_start_is_estimated_from_ten_sequences_or_where_none_is_stationary(
    subjects, formula, options, is_estimated
):
    data = cohort([[0.7, 0.3], [0.3, 0.7]], subjects, 30)
    data["lag"] = data.groupby("id")["y"].shift()
    model = pmr.Mixture("y ~ 1", data, mixing=Markov(formula, **WAVES), **options)
    assert ("initial[0]" in model.describe_priors().index) == is_estimated


def test_each_state_has_its_own_share_of_zeros(tmp_path):
    state, rng = cohort([[0.93, 0.07], [0.07, 0.93]], 1, 400)["state"], np.random.default_rng(0)
    y = rng.gamma(2, np.take([0.1, 1], state)) * (rng.random(400) > np.take([0.6, 0.03], state))

    def loglik(free):
        leave, zero = special.expit(free.reshape(4, 2)[:2])
        mean, shape = np.exp(free.reshape(4, 2)[2:])
        densities = (1 - zero) * stats.gamma.pdf(y[:, None], shape, scale=mean / shape)
        matrix = np.diag(1 - leave) + np.diag(leave)[:, ::-1]
        predicted, total = leave[::-1] / leave.sum(), 0.0
        for density in np.where(y[:, None] > 0, densities, zero):
            total += np.log(predicted @ density)
            predicted = predicted * density / (predicted @ density) @ matrix
        return total

    fit = pmr.Mixture("y ~ 1", {"y": y}, family=Hurdle("gamma"), mixing=Markov()).fit()
    own = fit.params
    logits = special.logit([1 - own["transitions"].values.diagonal(), own["zero"]])
    free = np.r_[logits.ravel(), own["coef"][:, 0], np.log(own["shape"])]
    assert fit.loglik == pytest.approx(loglik(free))
    assert_allclose(np.sort(own["zero"]), [0.03, 0.6], atol=0.1)
    fit.save(tmp_path / "fit.nc")
    assert pmr.load(tmp_path / "fit.nc").n_params == fit.n_params == 8


def test_the_checks_of_identifiability_count_the_rows_of_a_sequence():
    def codes(waves, formula, family):
        data = cohort([[0.9, 0.1], [0.1, 0.9]], 600 // waves, waves).eval("y = y > 1.5")
        with doubts_allowed():
            return pmr.Mixture(formula, data, family=family, mixing=Markov(**WAVES)).fit().warnings

    for formula, family in ((["y"], "categorical"), ("y ~ 1", "binomial")):
        assert "not_identifiable" in codes(2, formula, family)
        assert "not_identifiable" not in codes(20, formula, family)


def test_states_in_white_noise_are_redundant():
    noise = {"y": np.random.default_rng(0).normal(size=300)}
    with pytest.warns(pmr.MixtureWarning, match="redundant_components"):
        pmr.Mixture("y ~ 1", noise, mixing=Markov()).fit()


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ C(wave)"])
def test_a_wave_that_no_move_enters_has_no_parameter(formula, tmp_path):
    data = cohort([[0.7, 0.3], [0.3, 0.7]], 200, 4)
    data["entered"] = data["wave"].where(data["wave"] > 0)
    with doubts_allowed():
        fit, blank = (
            pmr.Mixture(formula, data, mixing=Markov(terms, **WAVES), shared=["sigma"]).fit()
            for terms in ("~ C(wave)", "~ C(entered)")
        )
    terms = fit.params["transition_term"].values.tolist()
    assert terms == ["Intercept", "C(wave)[T.2]", "C(wave)[T.3]"]
    assert fit.loglik == pytest.approx(blank.loglik, abs=1e-3)
    assert fit.simulate(random_seed=0)["wave"].tolist() == data["wave"].tolist()
    fit.save(tmp_path / "fit.nc")
    assert_allclose(pmr.load(tmp_path / "fit.nc").responsibilities(data), fit.responsibilities())


def test_a_start_can_be_fixed_at_one():
    data = cohort(ONWARDS, 30, 16)
    free, held = (fitted(data, k=3, fixed=NO_RETURN | more) for more in ({}, {"initial[0]": 1}))
    assert held.loglik == pytest.approx(free.loglik, abs=0.01)
    assert held.n_params == free.n_params - 2
    assert held.params["initial"].values.tolist() == [1, 0, 0]


def test_moves_that_are_forbidden_under_predictors_have_no_coefficients(tmp_path):
    data, fixed = cohort(ONWARDS, 60, 10), NO_RETURN | {"initial[0]": 1}
    fit = fitted(data, "~ arm", 3, fixed=fixed)
    assert fit.n_params == 2 * 2 + 6
    assert_allclose(fit.params["transitions"] == 0, np.array(ONWARDS) == 0)
    assert_allclose(fit.params["transition_coef"][..., 0].isnull(), np.array(ONWARDS) == 0)
    # With a saturated predictor, each arm has the moves of a chain of its own.
    own = fit.params

    def loglik(logits):
        start = {name: own[name] for name in ("coef", "sigma")}
        total = 0.0
        for arm, (a, b) in enumerate(special.expit(logits.reshape(2, 2))):
            start["transitions"] = [[1 - a, a, 0], [0, 1 - b, b], [0, 0, 1]]
            total += by_arm[arm].fit(start=start, max_iter=0).loglik
        return total

    options = {"k": 3, "mixing": Markov(**WAVES), "fixed": fixed}
    by_arm = [pmr.Mixture("y ~ 1", rows, **options) for _, rows in data.groupby("arm")]
    logits = own["transition_coef"].values[[0, 1], [1, 2]].cumsum(axis=1).T.ravel()
    assert fit.loglik == pytest.approx(loglik(logits))
    assert maximum(loglik, logits)[0] < fit.loglik + 1e-4
    assert np.isfinite(fit.summary()).all(axis=None) and "reference" in fit.tabulate().to_string()
    fit.save(tmp_path / "fit.nc")
    assert pmr.load(tmp_path / "fit.nc").params.equals(own)


@pytest.mark.slow
def test_a_posterior_keeps_forbidden_moves_and_a_fixed_start():
    data, fixed = cohort(ONWARDS, 30, 10), NO_RETURN | {"initial[0]": 1}
    model = pmr.Mixture("y ~ 1", data, 3, mixing=Markov("~ arm", **WAVES), fixed=fixed)
    posterior, fit = sample(model).summary(), model.fit().summary()
    assert (posterior.loc[list(NO_RETURN), "estimate"] == 0).all()
    assert (np.abs(posterior["estimate"] - fit["estimate"]) <= fit["sd"] + 1e-9).all()


def test_a_state_that_is_always_left_has_its_odds_against_its_first_move():
    matrix = [[0, 0.5, 0.5], [0.3, 0.7, 0], [0.3, 0, 0.7]]
    data, fixed = cohort(matrix, 60, 10, gap=5), {"transitions[0, 0]": 0}
    plain, varying = (fitted(data, formula, 3, fixed=fixed) for formula in (None, "~ 1"))
    assert varying.loglik == pytest.approx(plain.loglik, abs=1e-3)
    assert varying.n_params == plain.n_params
    assert varying.params["transition_coef"][0, 1, 0] == 0


def test_labels_that_make_a_forbidden_move_are_named():
    data = cohort([[0.8, 0.2], [0, 1]], 40, 6).assign(known=pd.Series({8: 1, 10: 0}))
    with pytest.raises(ValueError, match=r"labels make .* into row 10\.$"):
        fitted(data, fixed={"transitions[1, 0]": 0}, labels="known")


@pytest.mark.parametrize("formula", [None, "~ arm"])
def test_a_missed_wave_is_a_step_without_a_response(formula):
    data = cohort([[0.7, 0.3], [0.2, 0.8]], 100, 6)
    is_missed = data["wave"].between(1, 4) & (np.random.default_rng(0).random(600) < 0.3)
    dropped = pmr.Mixture("y ~ 1", data[~is_missed], mixing=Markov(formula, **WAVES)).fit()
    blank = fitted(data.assign(y=data["y"].mask(is_missed)), formula)
    assert dropped.loglik == pytest.approx(blank.loglik)
    assert_allclose(dropped.responsibilities(), blank.responsibilities()[~is_missed], atol=1e-3)
    future = pd.DataFrame({"id": 3, "wave": [6, 7, 8], "arm": 1})
    assert_allclose(dropped.forecast(future[2:]), dropped.forecast(future)[2:])


@pytest.mark.parametrize(
    ("times", "formula"),
    [([0, 1, 3, 5, 7, 9], None), ([0, 2, 4, 7, 9, 11], None), ([0, 1, 2, 4, 5, 6], "~ wave")],
    ids=["the least gap is rare", "no multiple", "a predictor is needed"],
)
def test_gaps_that_are_ambiguous_stay_single_steps(times, formula):
    data = cohort([[0.7, 0.3], [0.2, 0.8]], 40, 6)
    data["wave"] = np.take(times, data["wave"])
    with pytest.warns(pmr.MixtureWarning, match="uneven_times"):
        model = pmr.Mixture("y ~ 1", data, mixing=Markov(formula, **WAVES))
    assert "skipped" not in repr(model)


def test_a_forecast_is_of_the_response_before_it_is_censored():
    state = cohort([[0.9, 0.1], [0.1, 0.9]], 1, 400)["state"]
    y = np.random.default_rng(1).normal(np.where(state, 4, 0.3)).clip(0)
    fit = pmr.Mixture("y ~ 1", {"y": y}, family=Censored("normal", lower=0), mixing=Markov()).fit()
    ahead, each = fit.forecast(9).loc[9], stats.norm(fit.params["coef"][:, 0], fit.params["sigma"])
    assert ahead.filter(like="probability") @ each.cdf(ahead["lower"]) == pytest.approx(0.025)


def test_a_forecast_has_no_upper_end_if_enough_are_cured():
    rng, is_cured = np.random.default_rng(0), cohort([[0.9, 0.1], [0.1, 0.9]], 1, 400)["state"] > 0
    time = np.where(is_cured, np.inf, rng.weibull(2, 400))
    data = {"time": time.clip(max=4), "seen": time < 4}
    family = [Censored("weibull", event="seen"), Cured()]
    with doubts_allowed():
        ahead = pmr.Mixture("time ~ 1", data, family=family, mixing=Markov()).fit().forecast(20)
    assert np.isinf(ahead.loc[20, "upper"]) and 0 < ahead.loc[20, "lower"] < 0.5


def test_the_states_of_a_panel_are_drawn_by_wave():
    fit = fitted(data := cohort([[0.7, 0.3], [0.1, 0.9]], 200, 5))
    ax = fit.plot_states()
    ax.figure.canvas.draw()
    shares = fit.responsibilities().groupby(data["wave"]).mean()
    assert_allclose([line.get_ydata() for line in ax.lines], shares.T)
    assert ax.get_xlabel() == "wave"


def test_discrete_trajectories_show_each_class_s_observed_shares():
    rng, (subject, t) = np.random.default_rng(0), np.divmod(np.arange(1200), 6)
    y = 1 * (rng.logistic(np.where(subject % 2, 2 - t / 2, -2)) > 0)
    data = pd.DataFrame({"id": subject, "t": t, "y": y})
    fit = pmr.Mixture("y ~ t", data, family="binomial", group="id").fit()
    ax, members = fit.plot_trajectories(), fit.responsibilities()
    shares = members.mul(y, axis=0).groupby(t).sum() / members.groupby(t).sum()
    assert_allclose([each.get_offsets()[:, 1] for each in ax.collections[:2]], shares.T)
    assert all(np.abs(np.diff(line.get_ydata())).max(initial=0) < 0.5 for line in ax.lines)


def test_predictors_of_the_first_state_are_those_of_depmixs4():
    visits = pmr.datasets.load("arthritis").eval("good = score >= 4")
    chain = Markov(sequence="patient", initial="~ drug + baseline")
    fit = pmr.Mixture("good ~ 1", visits, family="binomial", mixing=chain).fit()
    assert fit.loglik == pytest.approx(-491.867622, abs=1e-5) and fit.n_params == 7
    coef = fit.params["initial_coef"].to_numpy()[1]
    assert_allclose(coef * np.sign(coef[0]), [4.94423, -0.356114, -1.35798], atol=2e-3)


def leaning(subjects=400, waves=3, seed=0):
    """z acts on the first state, and is given in the first wave alone. Later waves move less."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=subjects)
    states = [rng.random(subjects) < special.expit(z - 0.5)]
    for wave in range(1, waves):
        states.append(states[-1] ^ (rng.random(subjects) < 0.3 / wave))
    subject, wave = np.divmod(np.arange(subjects * waves), waves)
    y = rng.normal(3.0 * np.transpose(states).ravel())
    return pd.DataFrame(
        {"id": subject, "wave": wave, "y": y, "z": np.where(wave, np.nan, z[subject])}
    )


@pytest.fixture(scope="module")
def by_wave():
    chain = Markov("~ C(wave)", initial="~ z", **WAVES)
    return pmr.Mixture("y ~ 1", leaning(), shared=["sigma"], mixing=chain)


def test_a_chain_with_both_formulas_is_that_of_a_direct_search(by_wave):
    data, fit = leaning(), by_wave.fit()
    y, z = data["y"].to_numpy().reshape(-1, 3), data["z"].dropna().to_numpy()

    def loglik(v):
        densities = stats.norm(v[:2], np.exp(v[2])).pdf(y[..., None])
        forward = special.expit(np.outer(v[3] + v[4] * z, [-1, 1])) * densities[:, 0]
        for wave, (up, down) in enumerate(special.expit(v[5:]).reshape(2, 2), start=1):
            forward = forward @ [[1 - up, up], [down, 1 - down]] * densities[:, wave]
        return np.log(forward.sum(axis=1)).sum()

    highest, v = maximum(loglik, [0, 3, 0, 0, 0, -1, -1, -1, -1])
    assert fit.loglik == pytest.approx(highest, abs=1e-5)
    fit = fit.reorder(np.argsort(fit.params["coef"].values[:, 0]).tolist())
    assert_allclose(fit.params["initial_coef"][1], v[3:5], atol=1e-3)
    assert_allclose(fit.params["initial"][1], special.expit(v[3] + v[4] * z).mean(), atol=1e-3)
    table = fit.transition_probabilities({"wave": [1, 2]})
    moves = table.query("component != component_2")
    assert_allclose(moves["estimate"], special.expit(v[5:]), atol=1e-3)
    assert ((moves["lower"] < moves["estimate"]) & (moves["estimate"] < moves["upper"])).all()
    assert_allclose(fit.transition_probabilities().iloc[:8], table)


def test_a_forecast_needs_no_predictor_of_the_first_state():
    fit = pmr.Mixture("y ~ 1", leaning(), mixing=Markov(initial="~ z", **WAVES)).fit()
    last = fit.responsibilities(filtered=True).to_numpy()[2::3]
    expected = last @ fit.params["transitions"].to_numpy()
    assert_allclose(fit.forecast(1).filter(like="probability"), expected)


def test_a_first_row_without_its_predictor_is_named():
    data = leaning()
    data.loc[6, "z"] = np.nan
    with pytest.raises(ValueError, match="first state needs 'z', which is missing in row 6"):
        pmr.Mixture("y ~ 1", data, mixing=Markov(initial="~ z", **WAVES))


@pytest.mark.slow
def test_the_posterior_and_the_graph_have_the_first_states(by_wave):
    fit = by_wave.fit()
    table, known = sample(by_wave, start=fit).summary(), fit.summary()
    assert ((table["estimate"] - known["estimate"]).abs() <= known["sd"]).all()
    with pm.Model() as model:
        by_wave.observe("y", **{n: fit.params[n] for n in fit._problem.spec.layout.by_name})
    assert model.compile_logp()({}) == pytest.approx(fit.loglik)
