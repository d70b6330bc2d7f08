"""The default priors yield to the data, whatever the design, and are proper densities."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from cases import CASES, PARAMETRIC, model_of, simulated
from helpers import doubts_allowed, lines, sample
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pymixreg as pmr
from pymixreg._parameters import defaults

N_ROWS = 720
QUIET = {"random_seed": 1, "progressbar": False}
NARROWER = {
    "sigma": lambda v: v / 1e3,
    "scale": lambda v: v / 1e3,
    "cov": lambda v: v / 1e6,
    "shape": lambda v: v * 1e6,
    "precision": lambda v: v * 1e6,
    "sigma_coef": lambda v: v - [np.log(1e3), 0],
}


def skewed(case):
    """A lognormal predictor. Under a link it is scaled down, so that the means stay in range."""
    is_unscaled = case.options["family"] in ("normal", "t") or case is CASES["choices"]
    unit, origin = (1, 0) if is_unscaled else (1 / 18, -1)
    return lambda x, _: origin + unit * np.exp(1.2 * special.ndtri((x + 1) / 2)), case.truth


def outlying(case):
    far = 1000 if case.options["family"] in ("normal", "t") else 4
    # Much further out, either of two parallel lines could pass through that row.
    far = 20 if "x" in case.options.get("shared", ()) else far
    return lambda x, _: np.r_[far, x[1:]], case.truth


def short_range(case):
    """One component's rows lie within 0.05 of x = 0, and its line is twenty times as steep."""
    coef = np.array(case.truth["coef"], dtype=float)
    coef[0, -1] *= 20
    return lambda x, label: np.where(label == 0, x / 20, x), case.truth | {"coef": coef}


def narrow(case):
    truth = {name: np.array(each, dtype=float) for name, each in case.truth.items()}
    for name in NARROWER.keys() & truth.keys():
        # The width of a time is 1 / shape, and not its root.
        is_time = any(each in str(case.options["family"]) for each in ("weibull", "loglogistic"))
        truth[name][0] = truth[name][0] * 1e3 if is_time else NARROWER[name](truth[name][0])
    return lambda x, _: x, truth


def applies(name, design):
    """A design must leave the truth within the model, and the model's means within their range."""
    case = CASES[name]
    shared = case.options.get("shared", ())
    if "integrated" in name and design is not skewed:
        return False  # Its components are those of other cases, and it is a hundred times slower.
    if (name, design) in (("weibull, binned", narrow), ("list, weibull and cured", short_range)):
        return (
            False  # One lies inside a bin, and the other outlasts its follow-up, as the fit warns.
        )
    if design is narrow:
        has_width = NARROWER.keys() & case.truth.keys() - set(shared)
        # Counts cannot be narrower than the Poisson.
        return bool(has_width) and name != "negative binomial"
    if design is short_range and ("x" in shared or name in ("gamma, inverse", "gamma, identity")):
        return False
    return "coef" in case.truth


DESIGNS = [
    pytest.param(name, design, id=f"{name}: {design.__name__}")
    for name in PARAMETRIC
    for design in (skewed, outlying, short_range, narrow)
    if applies(name, design)
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "design"), DESIGNS)
def test_the_posterior_mean_is_within_a_standard_error_of_the_fit(name, design):
    with np.errstate(all="ignore"):
        data = simulated(name, N_ROWS, *design(CASES[name]))
    model = model_of(name, data)
    with warnings.catch_warnings():
        if design is short_range:
            # The steep line is carried to the other component's rows, and that is rightly said.
            warnings.filterwarnings("ignore", ".*far_predictions")
        fit = model.fit()
        posterior = model.sample(start=fit, **QUIET)
    # A steep line may catch a row of the other component, which makes a lesser mode.
    ours, theirs = posterior.mode(0).summary(), fit.summary()
    gaps = (ours["estimate"] - theirs["estimate"]).abs() / theirs["sd"]
    assert not (gaps[theirs["sd"] > 0] >= 1).any(), gaps.round(2).to_dict()


def logistic_slope(x, events):
    """By Newton's method, with its standard error."""
    X, coef = np.c_[np.ones(len(x)), x], np.zeros(2)
    for _ in range(50):
        p = special.expit(X @ coef)
        covariance = np.linalg.inv((X.T * p * (1 - p)) @ X)
        coef += covariance @ X.T @ (events - p)
    return coef[1], covariance[1, 1] ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("where", ["coef[0, x]", "mixing_coef[1, x]", "zero_coef[0, x]"])
def test_a_slope_on_a_very_skewed_predictor_is_that_of_a_logistic_regression(where):
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 2, 300)
    events = rng.random(300) < special.expit(2 * x - 2)
    formula, y, options = {
        "coef": ("y ~ x", 1 * events, {"k": 1, "family": "binomial"}),
        "mixing_coef": ("y ~ 1", rng.normal(6 * events), {"mixing": "~ x"}),
        "zero_coef": (
            "y ~ 1",
            events * rng.poisson(20, 300),
            {"k": 1, "family": pmr.families.ZeroInflated("poisson"), "formulas": {"zero": "~ x"}},
        ),
    }[where.split("[")[0]]
    model, (slope, error) = (
        pmr.Mixture(formula, {"x": x, "y": y}, **options),
        logistic_slope(x, events),
    )
    assert abs(abs(model.sample(**QUIET).summary().loc[where, "estimate"]) - slope) < error


def test_forty_weights_in_kilograms_among_sixty_in_grams_keep_their_deviation():
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(1, 0.1, 40), rng.normal(1000, 100, 60)]
    found = pmr.Mixture("y ~ 1", {"y": y}).sample(**QUIET).summary().loc["sigma[1]"]
    assert found["estimate"] == pytest.approx(y[:40].std(ddof=1), abs=found["sd"])


@pytest.mark.slow
def test_small_samples_lose_little_to_the_fit():
    truth, errors = np.array([[0, 1], [4, 1]]), []
    for seed in range(40):
        model = pmr.Mixture("y ~ x", lines(50, proportions=(0.5, 0.5), seed=seed))
        with doubts_allowed():
            fit = model.fit()
        both = fit.params["coef"], sample(model, start=fit).params["coef"].mean(["chain", "draw"])
        errors.append([min(np.mean((c.values[::s] - truth) ** 2) for s in (1, -1)) for c in both])
    excess = np.array(errors) @ [-1.2, 1]
    assert excess.mean() < 2 * stats.sem(excess)


def test_tone_keeps_both_modes_and_no_component_sits_on_its_tied_rows(tone_model):
    posterior = tone_model.sample(**QUIET)
    narrowest = posterior.modes[["sigma[0]", "sigma[1]"]].min(axis=1)
    assert_allclose(narrowest, [0.046, 0.0045], rtol=0.15)
    assert posterior.mode(1).params["sigma"].min() > 0.001
    assert "it lies in mode 1, which holds only 1." in " ".join(str(posterior).split())


def test_the_lesser_mode_of_tone_is_part_of_the_mean(tone_model):
    posterior = tone_model.sample(random_seed=1, progressbar=False)
    mean = posterior.params["sigma"].sel(component=0).mean()
    assert posterior.summary().loc["sigma[0]", "estimate"] == pytest.approx(float(mean))


def test_a_line_through_as_many_rows_as_it_has_terms_is_no_point_mass():
    rng = np.random.default_rng(0)
    X, first = rng.normal(size=(200, 30)), rng.random(200) < 0.5
    y = rng.normal(np.where(first, 5 + 2 * X[:, 2] + 2 * X[:, 3], 2 * X[:, 0] - 2 * X[:, 1]))
    with doubts_allowed():
        fit = pmr.Mixture.from_arrays(y, X).fit()
    design = np.c_[np.ones(200), X]
    own = [np.sqrt(np.linalg.lstsq(design[m], y[m])[1][0] / m.sum()) for m in (first, ~first)]
    assert_allclose(np.sort(fit.params["sigma"]), np.sort(own), atol=0.3)


def test_the_prior_of_coefficients_is_a_t_for_each_component():
    prior = defaults.of_coefficients(np.array([[0, 1, 4], [2, 3, 4]]), SimpleNamespace(bulk=None))
    for at in 10 * np.random.default_rng(0).normal(size=(3, 5)):
        blocks = at[:2], at[2:4], at[4:]
        expected = sum(stats.multivariate_t.logpdf(b, 0 * b, 9, 3) for b in blocks)
        assert_allclose([prior.log_density(at), *prior.terms.log_densities(at[None])], expected)


@pytest.mark.parametrize(("rounding", "power"), [(0, 1), (0.05, 1), (0.05, -0.5)])
def test_the_prior_of_a_width_is_a_density_and_its_draws_follow_it(rounding, power):
    prior, grid = defaults.of_widths(2.0, rounding, power, 1), np.linspace(-25, 25, 20_001)
    cdf = integrate.cumulative_trapezoid(np.exp(prior.terms.log_densities(grid[:, None])), grid)
    assert cdf[-1] == pytest.approx(1)
    draws = prior.draw(np.random.default_rng(0), 4000)[:, 0]
    assert stats.kstest(draws, lambda at: np.interp(at, grid[1:], cdf)).pvalue > 0.001
    if not rounding:
        assert stats.kstest((np.exp(draws) / 1.2) ** 2, stats.betaprime(1, 2).cdf).pvalue > 0.001


def test_the_priors_follow_the_units_and_treat_the_components_alike():
    data = lines()
    one = pmr.Mixture("y ~ x", data).describe_priors()
    other = pmr.Mixture("y ~ x", data.assign(y=1e3 * data["y"])).describe_priors()
    units = pd.Series(np.where(one.index.str.startswith("prop"), 1, 1e3), one.index)
    assert_allclose(other.iloc[:, 1:], one.iloc[:, 1:].mul(units, axis=0), rtol=1e-6)
    # The upper end of 20,000 draws has a relative error of 1.2%.
    assert one.loc["sigma[0]", "upper"] == pytest.approx(one.loc["sigma[1]", "upper"], rel=0.07)


def test_the_thresholds_that_the_prior_draws_do_not_round_to_one_number():
    housing = pmr.datasets.load("housing")
    model = pmr.Mixture("Sat ~ Infl", housing, family="ordinal", freq_weights="Freq")
    drawn = model.sample_prior(draws=100_000, random_seed=1).params["thresholds"]
    assert (drawn.diff("threshold") > 0).all()


@pytest.mark.parametrize("options", [{}, {"shared": ["z"]}, {"family": "ordinal"}])
def test_one_far_value_leaves_the_prior_of_its_slope_as_wide_as_it_was(options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "z": rng.normal(size=200)})
    data["y"] = rng.integers(4, size=200)
    far = data.assign(x=np.r_[1000, data["x"][1:]])
    usual, found, moved = (
        pmr.Mixture("y ~ x + z", each, **options).describe_priors().eval("upper - lower")
        for each in (data, far, far.assign(x=far["x"] + 2000))
    )
    for j in (0, 1):
        assert 0.6 < (found / usual)[f"coef[{j}, x]"] < 1.1
        assert (moved / found)[f"coef[{j}, x]"] == pytest.approx(1, abs=1e-4)


def test_a_rare_level_is_no_far_value():
    data = lines(400).assign(rare=np.arange(400) < 2)
    assert pmr.Mixture("y ~ x + rare", data)._problem.table.encoder.design.bulk is None


@pytest.mark.slow
def test_a_far_row_that_agrees_with_the_trend_leaves_the_slope_of_the_proportions():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 0.1, 69), 2.5]
    events = rng.random(70) < special.expit(-2.5 + 45 * x)
    model = pmr.Mixture("y ~ 1", {"x": x, "y": 8 * events + rng.normal(size=70)}, mixing="~ x")
    slope, error = logistic_slope(x, events)
    found = sample(model, 1000).summary().loc["mixing_coef[1, x]", "estimate"]
    assert abs(abs(found) - slope) < error / 2
