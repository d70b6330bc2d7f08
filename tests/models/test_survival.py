"""Cure fractions and intervals, against published values and scipy.stats."""

import numpy as np
import pandas as pd
import pytest
from distributions import Between
from helpers import assert_reference, doubts_allowed, sample
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import pymixreg as pmr
from pymixreg._data.censoring import turnbull
from pymixreg._model.likelihood import likelihood_of
from pymixreg.datasets import load
from pymixreg.families import Censored, Cured, PointMass

BC, COSMESIS = load("bc"), load("cosmesis")
CURE = [Censored("weibull", event="censrec"), Cured()]
EDGES = np.arange(45.5, 91, 5)
GEYSER = pd.DataFrame(
    {
        "low": np.r_[-np.inf, EDGES],
        "high": np.r_[EDGES, np.inf],
        "n": [4, 22, 33, 24, 14, 10, 27, 54, 55, 23, 6],
    }
)
FEW = {"random_seed": 0, "cores": 1, "progressbar": False}


def geyser(k=2, data=GEYSER):
    return pmr.Mixture(
        "low ~ 1", data, k, family=Censored("normal", until="high"), freq_weights="n"
    )


def between(data, family="normal", k=1, formula="low ~ 1", **options):
    return pmr.Mixture(formula, data, k, family=Censored(family, until="high"), **options)


@pytest.mark.parametrize(
    ("right", "mixing", "loglik", "n_params", "published"),
    [
        (
            "1",
            None,
            -2628.23510,
            3,
            {
                "proportions[1]": (0.38388, 0.0388),
                "coef[0, Intercept]": (7.094, 0.0779),
                "shape[0]": (1.56544, 0.0902),
            },
        ),
        (
            "1",
            "~ group",
            -2580.01243,
            5,
            {
                "mixing_coef[1, Intercept]": (0.723, 0.1967),
                "mixing_coef[1, group[T.Poor]]": (-3.4786, 1.061),
                "shape[0]": (1.54963,),
            },
        ),
        (
            "group",
            "~ group",
            -2569.65007,
            7,
            {"coef[0, group[T.Poor]]": (-0.89538, 0.372), "shape[0]": (1.5955,)},
        ),
    ],
)
def test_cure_models_are_those_of_flexsurv(right, mixing, loglik, n_params, published):
    with doubts_allowed():
        fit = pmr.Mixture(f"rectime ~ {right}", BC, family=CURE, mixing=mixing).fit()
        in_years = pmr.Mixture(f"recyrs ~ {right}", BC, family=CURE, mixing=mixing).fit()
    assert_reference(fit, loglik, n_params, published)
    assert in_years.loglik == pytest.approx(loglik + 299 * np.log(365), abs=1e-5)
    # With a scale of its own, the cured share of the good group has an error of 0.22.
    assert list(fit.warnings) == ["short_follow_up"] * (right == "group")


@pytest.mark.parametrize(
    ("family", "right", "shared", "loglik", "n_params", "published"),
    [
        (
            "weibull",
            "1",
            None,
            -155.81752,
            2,
            {"coef[0, Intercept]": (3.6027, 0.0863), "shape[0]": (1.5562, 0.1831)},
        ),
        (
            "lognormal",
            "1",
            None,
            -156.54707,
            2,
            {"coef[0, Intercept]": (3.31825, 0.1023), "sigma[0]": (0.87684,)},
        ),
        ("weibull", "chemo", None, -149.75697, 3, {"coef[0, chemo]": (-0.5664, 0.1678)}),
        ("lognormal", "chemo", None, -154.28097, 3, {"coef[0, chemo]": (-0.41577, 0.1968)}),
        (
            "weibull",
            "1",
            ["shape"],
            -155.42959,
            4,
            {"proportions[0]": (0.7564, 0.168), "shape[1]": (2.089,)},
        ),
        ("lognormal", "1", ["sigma"], -155.65997, 4, {"coef[1, Intercept]": (2.14464,)}),
        (
            "weibull",
            "chemo",
            ["shape", "chemo"],
            -147.32174,
            5,
            {"proportions[0]": (0.8781, 0.0464), "coef[1, chemo]": (-0.58418, 0.1386)},
        ),
    ],
)
def test_intervals_are_those_of_survreg_and_of_a_direct_search(
    family, right, shared, loglik, n_params, published
):
    own = Censored(family, until="upper")
    with doubts_allowed():
        fit = pmr.Mixture(
            f"lower ~ {right}", COSMESIS, 2 if shared else 1, family=own, shared=shared
        ).fit()
    assert_reference(fit, loglik, n_params, published)
    assert fit.warnings.keys() <= {"redundant_components"}


def test_binned_counts_are_those_of_a_direct_search():
    means = {"coef[0, Intercept]": (80.1532, 0.503), "coef[1, Intercept]": (54.4028, 0.7)}
    assert_reference(geyser().fit(), -593.11651, 5, means | {"sigma[0]": (5.7007,)})
    assert geyser(1).fit().loglik == pytest.approx(-653.19751, abs=1e-5)


def test_every_way_to_write_an_open_end_gives_the_same_fit():
    family, logs = Censored("lognormal", until="upper"), np.log(COSMESIS["upper"])
    first = pmr.Mixture("lower ~ 1", COSMESIS, 1, family=family).fit()
    other = COSMESIS.assign(
        lower=COSMESIS["lower"].replace(0, np.nan), upper=COSMESIS["upper"].fillna(np.inf)
    )
    assert pmr.Mixture("lower ~ 1", other, 1, family=family).fit().loglik == first.loglik
    for data in (COSMESIS, other):
        on_logs = between(data.assign(high=logs), formula="log(lower) ~ 1").fit()
        assert on_logs.loglik == pytest.approx(first.loglik + np.log(34 * 48), abs=1e-8)


@pytest.mark.parametrize("family", ["normal", "lognormal", "weibull"])
def test_narrow_intervals_and_far_tails_keep_their_digits(family):
    """The reference integrates the density over its value at one end, which cannot underflow."""
    known = {
        "normal": stats.norm(),
        "lognormal": stats.lognorm(1),
        "weibull": stats.weibull_min(1),
    }[family]
    starts = {
        "normal": [-300, -40, -1, 0, 2, 40],
        "lognormal": [1e-20, 0.5, 1, 1e12],
        "weibull": [1e-30, 0.5, 3, 900],
    }
    low = np.repeat(np.array(starts[family], dtype=float), 7)
    lengths = np.resize([1e-12, 1e-8, 1e-4, 3e-3, 1e-2, 0.1, 1.0], len(low))
    high = low + lengths * (
        1.0 if family == "normal" else low.clip(max=10 if family == "weibull" else np.inf)
    )
    values = {
        "coef": [[0.0]],
        "shape" if family == "weibull" else "sigma": [1.0],
        "proportions": [1.0],
    }
    with doubts_allowed():
        estimate = (
            between({"low": low, "high": high}, family).fit(start=values, max_iter=0)._estimate
        )
    spec, rows = estimate.problem.spec, estimate.problem.table.rows

    def reference(a, b):
        top = known.logpdf([a, b]).max()
        area = integrate.quad(
            lambda u: np.exp(known.logpdf(a + u * (b - a)) - top), 0, 1, epsabs=0, epsrel=1e-11
        )[0]
        return top + np.log(area * (b - a))

    expected = list(map(reference, low, high))
    for route in (spec.log_density, spec.components.log_density):
        assert_allclose(route(rows, estimate.params)[0], expected, rtol=1e-11, atol=1e-10)
    free, gradient = estimate.free, likelihood_of(spec, rows).value_and_gradient(estimate.free)[1]
    ends = [
        [likelihood_of(spec, rows).value_and_gradient(free + h * unit)[0] for unit in np.eye(2)]
        for h in (1e-7, -1e-7)
    ]
    assert_allclose(gradient, np.subtract(*ends) / 2e-7, rtol=1e-5)


@pytest.mark.parametrize(
    ("low", "high", "family", "message"),
    [
        (3, 2, "normal", "'high' must not be below the response, which fails in row 1"),
        (np.inf, np.inf, "normal", "'low' is not finite in row 1"),
        (-1, 2, "weibull", "must be above 0, which fails in row 1"),
    ],
)
def test_a_wrong_interval_is_an_error_that_names_its_row(low, high, family, message):
    with pytest.raises(ValueError, match=message):
        between({"low": [1, low, 2, 4], "high": [2, high, 4, 5]}, family)


@pytest.mark.parametrize(
    ("low", "family"), [(np.nan, "normal"), (-np.inf, "normal"), (0, "weibull")]
)
def test_a_row_with_neither_end_is_left_out_aloud(low, family):
    with pytest.warns(pmr.MixtureWarning, match="Left out 1 row of 4 .*: 1"):
        between({"low": [1, low, low, 4], "high": [2, np.nan, 4, np.nan]}, family)


@pytest.mark.parametrize("seed", range(4))
def test_ends_that_differ_by_rounding_are_one_value(seed):
    y = np.random.default_rng(seed).lognormal(2, 0.5, 300)
    single = y.astype("float32")
    for left, data in (
        ("low", {"low": y, "high": y * 0.1 * 10}),
        ("log(low)", {"low": single, "high": np.log(single)}),
    ):
        plain = pmr.Mixture(f"{left} ~ 1", data, 1).fit()
        assert between(data, formula=f"{left} ~ 1").fit().loglik == pytest.approx(
            plain.loglik, abs=1e-3
        )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Censored("normal", lower=0, until="u"), "until goes with none"),
        (
            lambda: pmr.Mixture("rectime ~ 1", BC, family=["weibull", Cured()]),
            "censored on the right",
        ),
        (lambda: pmr.Mixture("rectime ~ 1", BC, 3, family=[*CURE, Cured()]), "more than once"),
        (
            lambda: pmr.Mixture("rectime ~ 1", BC.assign(censrec=1), family=CURE),
            "no row can be Cured",
        ),
        (lambda: pmr.Mixture("rectime ~ 1", BC, family=Cured()), "Give it in a list"),
    ],
)
def test_what_has_no_meaning_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_component_inside_one_interval_gets_a_warning():
    with pytest.warns(pmr.MixtureWarning, match="has shrunk to lie inside one interval"):
        geyser(3, GEYSER.assign(n=GEYSER["n"] + 300 * (GEYSER["low"] == 65.5))).fit()


def test_rounding_bounds_the_likelihood_and_the_warning_of_ties_says_so():
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(0, 4, 300), rng.normal(1, 0.1, 150)].round()
    with pytest.warns(pmr.MixtureWarning, match=r"Censored\(\.\.\., until=\)"):
        pmr.Mixture("y ~ 1", {"y": y}).fit()
    with doubts_allowed():
        fit = between({"low": y - 0.5, "high": y + 0.5}, k=2).fit()
    shares = np.unique(y, return_counts=True)[1] / len(y)
    assert "inside_interval" in fit.warnings and fit.loglik < len(y) * shares @ np.log(shares)


def test_a_point_mass_has_the_intervals_that_hold_it():
    rng = np.random.default_rng(0)
    low = np.floor(np.r_[rng.normal(0, 3, 400), np.full(100, 0.5)])
    family = [Censored("normal", until="high"), PointMass(0.5)]
    fit = pmr.Mixture("low ~ 1", {"low": low, "high": low + 1}, family=family).fit()
    share, inner = (
        fit.params["proportions"].values,
        stats.norm(fit.params["coef"][0], fit.params["sigma"][0]),
    )
    expected = np.log(
        share[0] * np.exp(Between(inner, low + 1).logpdf(low)) + share[1] * (low == 0)
    )
    assert fit.loglik == pytest.approx(expected.sum(), abs=1e-8)


def test_simulated_values_fall_into_the_bins_of_the_data():
    fit = geyser(data=GEYSER.assign(n=100 * GEYSER["n"])).fit()
    drawn, own = fit.simulate(random_seed=0), fit.params
    counts = drawn.fillna({"low": -np.inf, "high": np.inf}).groupby(["low", "high"]).size()
    assert counts.index.tolist() == list(zip(GEYSER["low"], GEYSER["high"], strict=True))
    below = stats.norm.cdf(np.r_[-np.inf, EDGES, np.inf][:, None], own["coef"][:, 0], own["sigma"])
    expected = np.diff(below @ own["proportions"].values) * len(drawn)
    assert stats.chisquare(counts, expected).pvalue > 1e-3


def test_simulated_rounded_values_go_beyond_those_of_the_data():
    y = np.random.default_rng(0).lognormal(0, 0.7, 40).round(1) + 0.1
    fit = between({"low": y - 0.05, "high": y + 0.05}, "lognormal").fit()
    drawn = fit.simulate(pd.DataFrame(index=range(5000)), random_seed=0)
    assert drawn["low"].max() > y.max() + 1 and drawn["high"].notna().all()
    assert_allclose((drawn["high"] - drawn["low"]).dropna(), 0.1)
    assert_allclose(drawn["high"] % 0.1, 0.05)


def test_overlapping_intervals_give_no_rule_for_new_ones():
    model = pmr.Mixture("lower ~ 1", COSMESIS, family=Censored("weibull", until="upper"))
    fit = pmr.select(model, [1]).best
    for call in (fit.simulate, lambda: fit.bootstrap(5, "parametric"), lambda: pmr.lr_test(model)):
        with pytest.raises(ValueError, match="needs a rule for the intervals"):
            call()
    assert fit.bootstrap(5, **FEW).n_failed == 0


def test_turnbull_maximises_the_likelihood_of_any_distribution():
    low, high = COSMESIS["lower"].to_numpy(float), COSMESIS["upper"].fillna(np.inf).to_numpy()
    _, stops, masses = turnbull(low, high, np.ones(len(low)))

    def holds(points):
        return (points <= high[:, None]) & ((points > low[:, None]) | (points == high[:, None]))

    # At the maximum, no value at all would gain from more mass.
    gains = holds(np.arange(0.5, 70, 0.5)).T @ (1 / (holds(stops) @ masses)) / len(low)
    assert gains.max() < 1 + 1e-4 and masses.sum() == pytest.approx(1)


def test_survival_is_that_of_scipy_with_the_errors_of_the_delta_method():
    fit = pmr.Mixture("recyrs ~ 1", BC, family=CURE, mixing="~ group").fit()
    times, shares = (
        np.array([0.5, 2, 7]),
        BC["group"].value_counts(normalize=True).sort_index().values,
    )

    def curves(p):
        logits = p["mixing_coef"].values[1]
        cured = special.expit(logits[0] + np.r_[0, logits[1:]]) @ shares
        own = stats.weibull_min(p["shape"].values[0], scale=np.exp(p["coef"].values[0, 0])).sf(
            times
        )
        return np.r_[cured + (1 - cured) * own, own]

    expected, found = fit.derive(curves), fit.survival(times, by_component=True)
    table = pd.concat([fit.survival(times), found.loc[0]])
    assert_allclose(table[["estimate", "sd"]], expected[["estimate", "sd"]], rtol=1e-6)
    assert ((table["lower"] > 0) & (table["upper"] < 1)).all()
    assert_allclose(found.loc[1], [[1, 0, 1, 1]] * 3, atol=1e-9)
    poor = fit.survival(1e3, {"group": ["Poor"]})["estimate"].item()
    assert poor == pytest.approx(0.05977, abs=1e-5)


def test_predictions_are_of_the_uncured_and_say_so():
    fit = pmr.Mixture("recyrs ~ 1", BC, family=CURE, mixing="~ group").fit()
    mean = stats.weibull_min(fit.params["shape"][0], scale=np.exp(fit.params["coef"][0, 0])).mean()
    for ask in (
        fit.predict,
        lambda: fit.predict(by_component=True),
        lambda: fit.bands()["estimate"],
        lambda: fit.means()["estimate"],
    ):
        with pytest.warns(pmr.MixtureWarning, match="of the uncured alone"):
            assert_allclose(ask(), mean)
    assert np.isfinite(fit.residuals()).all() and np.isfinite(fit.residuals("quantile")).all()


def test_the_null_model_drops_the_cured_and_larger_ones_add_uncured():
    model = pmr.Mixture("rectime ~ 1", BC, family=CURE)
    test = pmr.lr_test(model, n_boot=3, **FEW)
    assert test.null_fit.loglik == pytest.approx(-2637.27636, abs=1e-5)
    with doubts_allowed():
        assert pmr.select(model, [1, 2, 3]).table["n_params"].tolist() == [2, 3, 6]


def test_the_cured_are_censored_even_if_the_last_time_is_an_event():
    data = BC.assign(censrec=BC["censrec"].mask(BC["rectime"] == BC["rectime"].max(), 1))
    with doubts_allowed():
        fit = pmr.Mixture("rectime ~ 1", data, family=CURE).fit()
    drawn = fit.simulate(pd.DataFrame(index=range(20_000)), random_seed=0)
    assert drawn["rectime"].max() <= BC["rectime"].max()
    assert not drawn.query("component == 1")["censrec"].any()


@pytest.mark.parametrize("end", [1.0, 5.0])
def test_only_a_short_follow_up_gets_a_warning(end):
    rng = np.random.default_rng(0)
    times = np.where(rng.random(3000) < 0.3, np.inf, rng.weibull(1.5, 3000))
    ends = rng.uniform(end / 2, end, 3000)
    data = {"t": np.minimum(times, ends), "censrec": 1 * (times <= ends)}
    with doubts_allowed():
        assert ("short_follow_up" in pmr.Mixture("t ~ 1", data, family=CURE).fit().warnings) == (
            end == 1
        )


def test_the_plot_has_bands_and_names_the_estimate_beside_them():
    model = pmr.Mixture("lower ~ 1", COSMESIS, 1, family=Censored("weibull", until="upper"))
    cure = pmr.Mixture("recyrs ~ 1", BC, family=CURE)
    for fit, name, n_bands in ((model.fit(), "Turnbull", 1), (cure.fit(), "Kaplan–Meier", 3)):
        ax = fit.plot_survival()
        assert ax.lines[0].get_label() == name and len(ax.collections) == n_bands
        times, heights = ax.lines[-1].get_data()
        assert_allclose(heights, fit.survival(times)["estimate"])
    assert not model.fit().plot_survival(prob=None).collections


@pytest.mark.slow
def test_the_curves_of_a_posterior_and_a_bootstrap_are_near_those_of_the_fit():
    model = pmr.Mixture("recyrs ~ 1", BC, family=CURE)
    fit = model.fit()
    ours = fit.survival([1, 3, 6])
    for other in (sample(model, 500, tune=300), fit.bootstrap(200, **FEW)):
        theirs = other.survival([1, 3, 6])
        assert ((theirs["estimate"] - ours["estimate"]).abs() < 0.5 * ours["sd"]).all()
        # The standard deviation of 200 draws has a relative error of 5%.
        assert_allclose(theirs["sd"], ours["sd"], rtol=0.2)


@pytest.mark.slow
def test_a_profile_interval_of_the_cured_share_is_that_of_a_direct_search():
    fit = pmr.Mixture("recyrs ~ 1", BC, family=CURE).fit()

    def deviance(logs, cured):
        own = stats.weibull_min(np.exp(logs[0]), scale=np.exp(logs[1]))
        each = np.where(
            BC["censrec"],
            (1 - cured) * own.pdf(BC["recyrs"]),
            cured + (1 - cured) * own.sf(BC["recyrs"]),
        )
        return 2 * (fit.loglik - np.log(each).sum())

    for end in fit.summary(interval="profile").loc["proportions[1]", ["lower", "upper"]]:
        assert optimize.minimize(deviance, [0.4, 1.2], (end,)).fun == pytest.approx(
            686 * np.log1p(stats.f(1, 683).ppf(0.95) / 683), abs=0.01
        )
