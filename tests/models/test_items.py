"""Latent profiles of mixed items, and multivariate normals with gaps."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from cases import MEASURES, data_of, fit_of, model_of
from helpers import doubts_allowed
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr
from pymixreg._model.likelihood import likelihood_of
from pymixreg.families import MultivariateNormal

FAMILY = {"height": "normal", "smoker": "categorical", "weight": "normal", "school": "categorical"}
KEEP = MultivariateNormal(missing="keep")


def people(n=300):
    """Three rows in turn belong to one household, and so to one class."""
    rng, house = np.random.default_rng(0), np.arange(n) // 3
    label = (rng.random(n) < 0.4)[house]
    items = {
        "height": rng.normal(165 + 15 * label, 5),
        "smoker": np.where(rng.random(n) < 0.2 + 0.5 * label, "yes", "no"),
        "weight": rng.normal(65 + 20 * label, 6 + 3 * label),
        "school": rng.binomial(2, 0.35 + 0.3 * label),
    }
    gaps = rng.integers(6, size=(n, 1)) == np.arange(4)
    return (
        pd.DataFrame(items)
        .mask(gaps)
        .assign(house=house, z=rng.normal(size=n)[house] + label, w=1 + house % 3)
        .assign(known=np.where(house % 7 == 0, label, np.nan))
    )


def model(data=None, k=2, **options):
    return pmr.Mixture(
        list(FAMILY), people() if data is None else data, k, family=FAMILY, **options
    )


@cache
def plain():
    return model().fit()


def loglik_by_scipy(data, params, options):
    each = np.zeros((2, len(data)))
    for i, name in enumerate(["height", "weight"]):
        location, scale = params["location"][:, [i]], params["scale"][:, [i]]
        each += np.nan_to_num(stats.norm.logpdf(data[name], location, scale))
    for i, (name, levels) in enumerate([("smoker", ["no", "yes"]), ("school", [0, 1, 2])]):
        for place, level in enumerate(levels, start=2 * i):
            each += (data[name] == level).to_numpy() * np.log(params["probs"][:, i, [place]])
    unit = data["house"] if "group" in options else data.index
    each, first = pd.DataFrame(each.T).groupby(unit).sum().to_numpy().T, data.groupby(unit).first()
    if "mixing" in options:
        each = each + special.log_softmax(params["mixing_coef"] @ [first["z"] ** 0, first["z"]], 0)
    else:
        each = each + np.log(params["proportions"])[:, None]
    if "labels" in options:
        each[first["known"].to_numpy() == [[1], [0]]] = -np.inf
    return (
        special.logsumexp(each, axis=0) * (first["w"] if "freq_weights" in options else 1)
    ).sum()


HELD = {"location[1, height]": 180, "scale[0, weight]": 6, "probs[0, school, 1]": 0.45}
OPTIONS = {
    "plain": ({}, 15),
    "shared scale, weights": ({"shared": ["scale"], "freq_weights": "w"}, 13),
    "shared location, groups": ({"shared": ["location"], "group": "house"}, 13),
    "partly shared, logistic": ({"shared": {"scale": [0, 1]}, "mixing": "~ z"}, 14),
    "fixed": ({"fixed": HELD}, 12),
    "all": (
        {"fixed": HELD, "labels": "known", "group": "house", "freq_weights": "w", "mixing": "~ z"},
        13,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_mixed_items_reach_a_maximum_of_the_likelihood_by_scipy(name):
    (options, n_params), data = OPTIONS[name], people()
    fit = model(**options).fit(n_starts=10)
    layout, free = fit._problem.spec.layout, fit._estimate.free

    def loglik(at):
        return loglik_by_scipy(data, layout.to_user(layout.unpack(at)), options)

    assert fit.n_params == n_params
    assert fit.loglik == pytest.approx(loglik(free), abs=1e-8)
    for step in 1e-3 * np.eye(len(free)):
        assert max(loglik(free + step), loglik(free - step)) < fit.loglik
    summary = fit.summary()
    assert np.isfinite(summary["sd"]).all()
    for held, value in options.get("fixed", {}).items():
        assert summary.loc[held, "estimate"] == value


def test_results_name_the_measures_and_the_items():
    fit, data = plain(), people()
    assert fit.params["scale"].dims == ("component", "response")
    assert list(fit.params["response"]) == ["height", "weight"]
    assert list(fit.params["item"]) == ["smoker", "school"]
    means = fit.predict(by_component=True).iloc[0]
    assert means[1, "weight", ""] == fit.params["location"].sel(component=1, response="weight")
    assert means[0, "smoker", "yes"] == fit.params["probs"].sel(
        component=0, item="smoker", level="yes"
    )
    simulated = fit.simulate(random_seed=0)
    assert (simulated[list(FAMILY)].isna() == data[list(FAMILY)].isna()).all(axis=None)
    assert set(simulated["smoker"].dropna()) == {"no", "yes"}
    assert fit.plot_classes().get_xlabel() == "height"


def test_a_new_row_is_classified_by_the_items_that_it_has():
    fit, new = plain(), {name: [np.nan] for name in FAMILY} | {"weight": [75.0]}
    own = fit.params.sel(response="weight")
    joint = own["proportions"].values * stats.norm.pdf(75, own["location"], own["scale"])
    assert_allclose(fit.responsibilities(new).iloc[0], joint / joint.sum())


def test_the_profiles_are_plotted_on_two_axes():
    family = {name: FAMILY[name] for name in ("height", "weight", "smoker")}
    fit, data = (
        pmr.Mixture(list(family), people(), family=family).fit(),
        people()[["height", "weight"]],
    )
    measures, items = fit.plot().figure.axes
    standardised = (fit.params["location"].values[1] - data.mean()) / data.std(ddof=0)
    assert_allclose(measures.lines[1].get_ydata(), standardised)
    assert items.lines[0].get_ydata()[0] == fit.params["probs"].sel(item="smoker", level="yes")[0]
    assert [tick.get_text() for tick in measures.get_xticklabels()][1:3] == [
        "weight",
        "smoker",
    ]


def test_columns_of_one_kind_give_the_models_that_have_names():
    pair, data = ["height", "weight"], people().dropna(subset=["height", "weight"], how="all")
    own = pmr.Mixture(pair, data, family=dict.fromkeys(pair, "normal")).fit(n_starts=10)
    diagonal = pmr.Mixture(pair, data, family=MultivariateNormal("diagonal", "keep"))
    assert own.loglik == pytest.approx(diagonal.fit(n_starts=10).loglik, abs=1e-6)
    assert len(own.plot().figure.axes) == 1
    columns = model_of("categorical")._problem.table.encoder.response.names
    answers = model_of("categorical", family=dict.fromkeys(columns, "categorical")).fit()
    assert answers.loglik == fit_of("categorical").loglik


def test_mixed_items_can_be_cross_validated():
    selection = pmr.select(model(), [1, 2], by="cv", folds=2, fit_options={"n_starts": 10})
    assert selection.k == 2


def test_a_class_on_tied_values_is_set_aside():
    data = people().dropna(subset="height").round({"height": -1})
    with pytest.warns(pmr.MixtureWarning, match="narrowed to nothing|only one value"):
        model(data).fit(start=(data["height"] == 170).to_numpy())


@pytest.mark.parametrize(
    ("family", "change", "words"),
    [
        (FAMILY | {"age": "normal"}, {}, "'age', which the formula does not list"),
        ({"height": "normal"}, {}, "leaves out 'smoker'"),
        (FAMILY | {"school": "poisson"}, {}, r"family\['school'\] must be"),
        (FAMILY | {"smoker": "normal"}, {}, "'smoker'"),
        (FAMILY, {"height": np.nan}, "'height' is missing in every row"),
        (FAMILY, {"height": 1.0}, "'height' is constant"),
        (FAMILY, {"height": np.inf}, "'height' is infinite"),
    ],
)
def test_unsuitable_items_are_refused(family, change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pmr.Mixture(list(FAMILY), people().assign(**change), family=family)


def test_a_wild_value_among_gaps_is_named():
    data = people()
    data.loc[17, "weight"] = 99999
    with pytest.warns(pmr.MixtureWarning, match="'weight' has a wild value, 99999, in row 17"):
        model(data, 1).fit()


def test_gaps_cost_rows_by_default_and_the_warning_names_the_option():
    data = data_of("mvnormal, gaps")
    with pytest.warns(pmr.MixtureWarning, match=r"MultivariateNormal\(missing='keep'\)"):
        dropped = pmr.Mixture(MEASURES, data, 1, family="mvnormal").fit()
    assert len(dropped.classify()) == len(data.dropna(subset=MEASURES))
    assert len(fit_of("mvnormal, gaps").classify()) == len(data)
    with pytest.raises(ValueError, match="missing"):
        MultivariateNormal(missing="impute")


def test_keeping_gaps_changes_nothing_where_there_are_none():
    fit = model_of("mvnormal", family=KEEP).fit(n_starts=10)
    assert_allclose(fit.summary(), fit_of("mvnormal").summary(), rtol=1e-4, atol=1e-6)


def test_gaps_that_depend_on_a_seen_column_have_andersons_estimates():
    """With one column complete, the maximum is its own moments and a regression on it."""
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    seen, y = x < 0.3, 1 + 2 * x + noise
    data = {"x": x, "y": np.where(seen, y, np.nan)}
    params = pmr.Mixture(["x", "y"], data, 1, family=KEEP).fit().params
    slope, intercept = np.polyfit(x[seen], y[seen], 1)
    rest = np.var((y - intercept - slope * x)[seen])
    assert_allclose(params["location"][0], [x.mean(), intercept + slope * x.mean()], atol=1e-4)
    cov = x.var() * np.outer([1, slope], [1, slope]) + np.diag([0, rest])
    assert_allclose(params["cov"][0], cov, atol=1e-4)


def test_few_and_many_patterns_of_gaps_give_one_density():
    fit, data = fit_of("mvnormal, gaps"), data_of("mvnormal, gaps")
    assert_allclose(
        fit.responsibilities(data.head(12)), fit.responsibilities().head(12), atol=1e-12
    )


def test_gaps_go_with_restrictions():
    held = {"cov[1, a, b]": 0, "cov[1, c, c]": 0.5, "location[0, a]": 0}
    fit = model_of("mvnormal, gaps", fixed=held, labels="known").fit(n_starts=10)
    spec, rows = fit._problem.spec, fit._problem.table.rows
    assert fit.summary()["estimate"][list(held)].tolist() == list(held.values())
    assert np.abs(likelihood_of(spec, rows).value_and_gradient(fit._estimate.free)[1]).max() < 0.01


def test_columns_that_are_never_seen_together_are_reported():
    data = data_of("mvnormal").copy()
    data.loc[::2, "a"] = data.loc[1::2, "c"] = np.nan
    with doubts_allowed():
        fit = pmr.Mixture(MEASURES, data, 1, family=KEEP).fit()
    assert "No row has both columns of ('a', 'c')" in repr(fit)
