"""What must hold for any model, tried on models in which every two options meet at least once.

To add an option, add one line to `OPTIONS`. If it cannot go with another, say so in `CLASHES`.
The models number at least the product of the two longest lists of choices, so keep all lists but
that of the families short.
"""

import itertools
import warnings
from dataclasses import dataclass
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from cases import data_of, model_of
from numpy.testing import assert_allclose
from scipy import special

import pymixreg as pmr


def bent(values):
    return np.sqrt(values)


# Each choice gives keywords of Mixture, or of this file:
#   draw     the response, from a generator and the linear predictor;
#   term     the formula's terms in x, and in u, which has no effect;
#   convert  the frame that the model is given.
# The true linear predictor is linear in x, so a term must be able to come close to that.
OPTIONS = {
    "family": {
        "normal": {"draw": lambda rng, eta: rng.normal(eta, 0.3)},
        "t": {"family": "t", "draw": lambda rng, eta: eta + 0.2 * rng.standard_t(4, len(eta))},
        "poisson": {"family": "poisson", "draw": lambda rng, eta: rng.poisson(np.exp(eta + 3))},
        "binomial": {
            "family": "binomial",
            "trials": "n",
            "draw": lambda rng, eta: rng.binomial(40, special.expit(eta - 2)),
        },
        "gamma": {"family": "gamma", "draw": lambda rng, eta: rng.gamma(20, np.exp(eta) / 20)},
        "negative binomial": {
            "family": "negative_binomial",
            "draw": lambda rng, eta: rng.poisson(rng.gamma(15, np.exp(eta + 4) / 15)),
        },
        "lognormal": {"family": "lognormal", "draw": lambda rng, eta: rng.lognormal(eta, 0.3)},
        "weibull": {
            "family": "weibull",
            "draw": lambda rng, eta: np.exp(eta) * rng.weibull(5, len(eta)),
        },
        "beta": {
            "family": "beta",
            "draw": lambda rng, eta: rng.beta(*60 * special.expit([eta - 2, 2 - eta])),
        },
        "ordinal": {
            "family": "ordinal",
            "draw": lambda rng, eta: np.digitize(rng.logistic(eta), [1.5, 3]),
        },
        "inflated": {
            "family": pmr.families.ZeroInflated("poisson"),
            "draw": lambda rng, eta: rng.poisson(np.exp(eta + 3)) * (rng.random(len(eta)) > 0.1),
        },
        "hurdle": {
            "family": pmr.families.Hurdle("lognormal"),
            "draw": lambda rng, eta: rng.lognormal(eta, 0.3) * (rng.random(len(eta)) > 0.1),
        },
        "censored": {
            "family": pmr.families.Censored("normal", 0.1, 4.2),
            "draw": lambda rng, eta: rng.normal(eta, 0.3).clip(0.1, 4.2),
        },
        "pymc": {
            "family": pmr.families.FromPyMC(pm.Logistic, {"mu": "identity", "s": "log"}),
            "draw": lambda rng, eta: rng.logistic(eta, 0.15),
        },
        "list": {
            "family": ["gamma", "lognormal"],
            "draw": lambda rng, eta: rng.gamma(20, np.exp(eta) / 20),
        },
        "random": {"random": "~ center(hours)", "draw": lambda rng, eta: rng.normal(eta, 0.1)},
    },
    "knowledge": {
        "ignorant": {},
        "fixed": {"fixed": {"coef[0, f[T.c]]": 0}},
        "labels": {"labels": "known"},
        "formula": {"formulas": lambda family: {WIDTHS[family]: "~ center(hours)"}},
    },
    "mixing": {
        "constant": {},
        "logistic": {"mixing": "~ scale(bent(z))"},
        "local": {"mixing": pmr.mixing.Local("z", 1.0)},
        "integrated": {"mixing": pmr.mixing.IntegratedBeta(2, 2)},
    },
    "shared": {"own": {}, "shared": {"shared": ["f"]}, "some": {"shared": {"f": [0, 1]}}},
    "group": {"rows": {}, "groups": {"group": "g"}},
    "weights": {
        "unweighted": {},
        "weighted": {"freq_weights": "w"},
        "survey": {"sampling_weights": "w", "cluster": "c", "strata": "s"},
    },
    "offset": {"none": {}, "column": {"offset": "o"}, "expression": {"offset": "log(hours/2)"}},
    "transform": {
        "plain": {"term": "x"},
        "poly, scale": {"term": "poly(x,2) + scale(u)"},
        "spline, function": {"term": "bs(x, df=4) + center(bent(u))"},
        "summary": {"term": "I(x - x.min())"},
    },
    "frame": {
        "pandas": {"convert": lambda data: data},
        "dict": {"convert": lambda data: data.to_dict("list")},
        "polars": {"convert": lambda data: pl.DataFrame(data.to_dict("list"))},
        "dask": {"convert": lambda data: dd.from_pandas(data, 2)},
    },
}
CLASHES = [("dask", other) for other in ("groups", "local", "integrated", "summary", "survey")]
CLASHES += [("random", "rows"), ("random", "dask")]
WIDTHS = dict.fromkeys(("normal", "t", "lognormal", "censored", "hurdle", "list"), "sigma")
WIDTHS |= dict.fromkeys(("gamma", "negative binomial", "weibull"), "shape")
WIDTHS |= {"beta": "precision", "inflated": "zero", "pymc": "s"}
CLASHES += [("formula", family) for family in OPTIONS["family"] if family not in WIDTHS]
# Single ordinal responses hardly tell their components, so healthy data need groups.
CLASHES += [("ordinal", "rows"), ("ordinal", "dask")]


def allowed(choices):
    return not any(one in choices and other in choices for one, other in CLASHES)


def pairwise_cover():
    """Greedily choose among random models until each allowed pair of choices is in one."""
    rng, axes = np.random.default_rng(0), [list(choices) for choices in OPTIONS.values()]
    assert len(set().union(*axes)) == sum(map(len, axes)), "Each choice needs a name of its own."
    pairs = (pair for two in itertools.combinations(axes, 2) for pair in itertools.product(*two))
    left = dict.fromkeys(filter(allowed, pairs))
    while left:
        # Each candidate holds one missing pair, so that every round makes progress.
        narrowed = [[c for c in axis if c in next(iter(left))] or axis for axis in axes]
        drawn = (tuple(axis[rng.integers(len(axis))] for axis in narrowed) for _ in range(200))
        best = max(
            filter(allowed, drawn),
            key=lambda each: sum(pair in left for pair in itertools.combinations(each, 2)),
        )
        for pair in itertools.combinations(best, 2):
            left.pop(pair, None)
        yield Case(best)


@dataclass(frozen=True)
class Case:
    choices: tuple

    def __str__(self):
        return "-".join(self.choices)

    def but(self, **changes):
        return Case(tuple((dict(zip(OPTIONS, self.choices, strict=True)) | changes).values()))

    @property
    def keywords(self):
        chosen = (axis[name] for axis, name in zip(OPTIONS.values(), self.choices, strict=True))
        return {key: value for each in chosen for key, value in each.items()}

    @property
    def data(self):
        """Two well separated components, in 100 groups that are not in order."""
        rng, keywords = np.random.default_rng(0), self.keywords
        n = 2000 if "ordinal" in self.choices else 300
        group = rng.permutation(n) % 100
        unit = group if "group" in keywords else np.arange(n)
        z, x, hours = rng.uniform(1, 4, (3, n))
        label = (rng.random(n) < special.expit(z / 2 - 2))[unit]
        f, o = rng.choice(list("abc"), n), np.log(hours / 2)
        eta = 3.0 * label + 0.2 * x + 0.3 * (f == "b") + o * ("offset" in keywords)
        if "random" in keywords:
            intercepts, slopes = rng.normal(0, 0.2, (2, 100))[:, group]
            eta += intercepts + slopes * (hours - 2.5)
        # The weights depend on x, so that leaving them out of a transform would show.
        w = (rng.integers(1, 3, n) + 2 * (x > 3))[unit]
        columns = {"x": x, "z": z[unit], "f": f, "g": group, "w": w, "o": o, "hours": hours}
        columns["known"] = np.where(unit % 10 == 0, label, np.nan)
        columns["y"] = keywords["draw"](rng, eta)
        return pd.DataFrame(columns).assign(
            n=40, c=group // 2, s=group // 20, u=rng.uniform(1, 4, n)
        )

    def fit(self, data, n_starts=10):
        keywords = self.keywords
        keywords.pop("draw")
        if self.choices[0] in ("inflated", "hurdle") and "group" not in keywords:
            # Without groups, the data can hardly tell to which component a zero belongs.
            shared = keywords.get("shared", [])
            keywords["shared"] = {"zero": None} | (
                shared if "some" in self.choices else dict.fromkeys(shared)
            )
        if "formulas" in keywords:
            keywords["formulas"] = keywords["formulas"](self.choices[0])
        formula, convert = f"y ~ {keywords.pop('term')} + f", keywords.pop("convert")
        model = pmr.Mixture(formula, convert(data), **keywords)
        return model.fit(n_starts=n_starts, progressbar=False)


CASES = list(pairwise_cover())


def each_choice_once():
    """A few of the models, for a property that is itself the other half of each pair."""
    left = {choice for case in CASES for choice in case.choices}
    while left:
        best = max(CASES, key=lambda case: len(left.intersection(case.choices)))
        left -= set(best.choices)
        yield best


every_pair = pytest.mark.parametrize("case", CASES, ids=str)
every_choice = pytest.mark.parametrize("case", list(each_choice_once()), ids=str)


@cache
def fit_of(case):
    with warnings.catch_warnings(action="error", category=pmr.MixtureWarning):
        return case.fit(case.data)


def shuffled(data):
    return data.sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.mark.slow
@every_pair
def test_healthy_data_get_no_warning_and_the_true_gap(case):
    fit = fit_of(case)
    means = fit.predict(case.data, by_component=True).to_numpy()
    link = dict.fromkeys(("normal", "t", "censored", "pymc", "random"), np.asarray)
    link |= dict.fromkeys(("binomial", "beta"), special.logit)
    link["ordinal"] = lambda levels: special.logit(levels[:, ::3])
    gaps = np.diff(link.get(case.choices[0], np.log)(means))
    # With the classes known, the gap has a standard error of up to 0.05. That of an ordinal
    # response rests on the 60 or so rows of the upper class at the lowest level, and has 0.15.
    error = 0.15 if "ordinal" in case.choices else 0.05
    assert abs(gaps.mean()) == pytest.approx(3, abs=4 * error)
    assert "log-likelihood" in repr(fit)


@pytest.mark.slow
@every_choice
def test_a_fit_is_plotted_with_its_lines(case):
    assert len(fit_of(case).plot().lines) >= 2


@pytest.mark.slow
@every_pair
def test_a_prediction_does_not_depend_on_the_other_new_rows(case):
    fit, data, convert = fit_of(case), case.data, case.keywords["convert"]

    def computed(result):
        return np.asarray(result.compute() if hasattr(result, "compute") else result)

    rows = np.flatnonzero(data["g"] == 7)
    for method in (fit.predict, fit.proportions):
        assert_allclose(
            computed(method(convert(data.iloc[[5]].reset_index(drop=True)))),
            computed(method())[[5]],
            rtol=1e-9,
        )
    new = convert(data.iloc[rows].reset_index(drop=True))
    assert_allclose(
        computed(fit.predict(new, by_component=True)),
        computed(fit.predict(by_component=True))[rows],
        rtol=1e-9,
    )
    assert_allclose(
        computed(fit.responsibilities(new)), fit.responsibilities(data).iloc[rows], atol=1e-9
    )


@pytest.mark.slow
@every_pair
def test_a_model_equals_that_of_shuffled_pandas_rows_with_copies_for_weights(case):
    data, twin = case.data, case.but(frame="pandas")
    if "weighted" in case.choices:
        data, twin = data.loc[data.index.repeat(data["w"])], twin.but(weights="unweighted")
        data = data.assign(g=data["g"] + 1000 * data.groupby(level=0).cumcount())
    # The scale of survey weights must not matter.
    ours, theirs = fit_of(case), twin.fit(shuffled(data.assign(w=7 * data["w"])))
    # Two searches stop within about 1e-9 of one maximum, so estimates agree to its root.
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-5)
    for name, values in theirs.params.items():
        assert_allclose(ours.params[name], values, rtol=1e-3, atol=1e-4, err_msg=name)


@pytest.mark.slow
@every_choice
def test_other_units_and_the_whole_search_change_nothing(case):
    data, fit = case.data, fit_of(case)
    # An offset is in the units of y, unless the link is a logarithm.
    stretched = ["gamma", "lognormal", "weibull", "hurdle", "list"]
    stretched += [] if "offset" in case.keywords else ["normal", "t", "pymc", "random"]
    unit = 1e4 if case.choices[0] in stretched else 1
    other = data.assign(x=data["x"] * 3600, y=data["y"] * unit)
    scaled = case.but(frame="pandas").fit(other, n_starts=None)
    weights = 1 if "unweighted" in case.choices else data["w"]
    if "survey" in case.choices:
        weights = (
            weights / (data.drop_duplicates("g") if "groups" in case.choices else data)["w"].mean()
        )
    n = (weights * (data["y"] != 0)).sum()
    assert scaled.loglik + n * np.log(unit) == pytest.approx(fit.loglik, abs=1e-5)
    assert_allclose(scaled.predict(other), unit * fit.predict(data), rtol=1e-3, atol=1e-4 * unit)


WITH_OTHER_COLUMNS = "weibull, binned", "list, weibull and cured", "two formulas, gaps"
WITH_OTHER_COLUMNS += ("weibull, delayed entry",)
BESIDE = {
    "logistic": {"mixing": "~ z"},
    "integrated": {"mixing": pmr.mixing.IntegratedDirichlet(1)},
    "weighted": {"freq_weights": "m"},
    "survey": {"sampling_weights": "m", "cluster": "c"},
    "labels": {"labels": "known"},
    "fixed": {"fixed": {"proportions[0]": 0.65}},
    "width": {"formulas": {"shape": "~ z"}},
}


@pytest.mark.slow
@pytest.mark.parametrize("option", BESIDE)
@pytest.mark.parametrize("name", WITH_OTHER_COLUMNS)
def test_intervals_cure_and_several_responses_go_with_each_option(name, option):
    """They read further columns, and so do not fit the table above. No warning may be given."""
    data, options = data_of(name).assign(c=lambda rows: rows["g"] // 4), BESIDE[option]
    if "formulas" in options and "two formulas" in name:
        options = {"formulas": {"y_sigma": "~ z"}}
    if "entry" in name and option == "integrated":
        with pytest.raises(ValueError, match="needs constant or logistic proportions"):
            model_of(name, data, **options)
        return
    fit = model_of(name, data, **options).fit(n_starts=10, progressbar=False)
    assert (fit.classify() == data["label"]).mean() > 0.9
    assert np.isfinite(fit.summary()["sd"]).all()
