"""Choices and nominal responses, against direct searches and the binomial."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import assert_reference, doubts_allowed, sample
from numpy.testing import assert_allclose
from scipy import special

import pymixreg as pmr

CATSUP, HOMELESS = pmr.datasets.load("catsup"), pmr.datasets.load("homeless")
SOME = CATSUP[CATSUP["household"] <= 60]
ATTRIBUTES, KEYS = "brand + display + feature + price", ["household", "purchase"]


def segments(k=2, data=CATSUP, right=ATTRIBUTES, **options):
    options = {"family": pmr.families.Choice(among="purchase"), "group": "household"} | options
    return pmr.Mixture(f"chosen ~ {right}", data, k, **options)


def housing(k=2, data=HOMELESS, **options):
    options = {"family": "nominal", "group": "person"} | options
    return pmr.Mixture("housing ~ years + certificate", data, k, **options)


REFERENCES = [
    (segments, 1, -2517.87726, 6, {"coef[0, price]": (-1.40241, 0.0580)}),
    (segments, 2, -2252.38941, 13, {"coef[0, display]": (0.35395, 0.1588)}),
    (segments, 3, -2128.59948, 20, {"coef[2, price]": (-2.26707, 0.1891)}),
    (housing, 1, -1247.75379, 6, {"coef[0, street, years]": (-0.86972, 0.1286)}),
    (housing, 2, -1145.79219, 13, {"coef[1, independent, certificate]": (2.06843, 0.5536)}),
]


@pytest.mark.parametrize(("model", "k", "loglik", "n_params", "published"), REFERENCES)
def test_the_default_call_is_that_of_a_direct_search(model, k, loglik, n_params, published):
    assert_reference(model(k).fit(), loglik, n_params, published)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "k", "loglik"), [each[:3] for each in REFERENCES if each[1] > 1])
def test_nearly_every_seed_reaches_it(model, k, loglik):
    assert sum(model(k).fit(random_seed=seed).loglik > loglik - 1e-3 for seed in range(20)) >= 19


def assert_same(ours, theirs):
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-6) and ours.bic == pytest.approx(
        theirs.bic
    )
    tables = (each.summary(interval="wald").query("sd > 0").to_numpy() for each in (ours, theirs))
    assert_allclose(*tables, rtol=1e-3, atol=1e-3)


def test_two_alternatives_are_the_binomial_of_their_differences():
    pairs = CATSUP[CATSUP["brand"].isin(["heinz28", "heinz32"])].sort_values([*KEYS, "brand"])
    pairs = pairs[pairs.groupby(KEYS)["chosen"].transform("sum") == 1]
    first, second = (pairs.iloc[i::2].reset_index(drop=True) for i in (0, 1))
    wide = second.assign(price=second["price"] - first["price"])
    binomial = pmr.Mixture("chosen ~ price", wide, family="binomial", group="household")
    assert_same(segments(2, pairs, "brand + price").fit(), binomial.fit())


def test_two_levels_are_the_binomial():
    data = HOMELESS.assign(housing=np.where(HOMELESS["housing"] == "street", "street", "housed"))
    with doubts_allowed():
        assert_same(housing(1, data).fit(), housing(1, data, family="binomial").fit())


def shares_by_hand(data, coef):
    utilities = data[["display", "price"]].to_numpy() @ coef
    by_choice = pd.Series(utilities, data.index).groupby([data[key] for key in KEYS])
    return by_choice.transform(special.softmax).to_numpy()


@pytest.fixture(scope="module")
def ragged():
    """Choices of two to four alternatives, in no order."""
    rng = np.random.default_rng(0)
    kept = SOME[(SOME["chosen"] == 1) | (rng.random(len(SOME)) < 0.7)]
    return kept[kept.groupby(KEYS)["chosen"].transform("size") > 1].sample(frac=1, random_state=0)


def test_unequal_choices_in_any_order_have_the_likelihood_by_hand(ragged):
    model = segments(2, ragged, "display + price")
    with doubts_allowed():
        fit = model.fit()
    params = {name: each.to_numpy() for name, each in fit.params.items()}
    shares = np.array([shares_by_hand(ragged, coef) for coef in params["coef"]])
    by_person = pd.DataFrame(np.log(shares).T * ragged[["chosen"]].to_numpy(), ragged["household"])
    joint = by_person.groupby(level=0).sum() + np.log(params["proportions"])
    assert fit.loglik == pytest.approx(special.logsumexp(joint, axis=1).sum())
    assert_allclose(fit.predict(), params["proportions"] @ shares)
    classes = special.softmax(joint, axis=1)[joint.index.get_indexer(ragged["household"])]
    known = fit.predict(ragged.drop(columns="chosen"), by_group=True)
    assert_allclose(known, (classes * shares.T).sum(axis=1))
    with pm.Model() as own:
        model.observe("chosen", **params)
    assert own.compile_logp()({}) == pytest.approx(fit.loglik)


def test_any_new_set_has_shares_and_needs_no_person():
    fit = segments(1, SOME, "display + price").fit()
    shelf = pd.DataFrame({"purchase": 0, "display": [0, 1, 0, 0, 0], "price": [3, 4, 5, 2, 6]})
    expected = special.softmax(shelf[["display", "price"]] @ fit.params["coef"][0].to_numpy())
    assert_allclose(fit.predict(shelf), expected)


def test_new_data_whose_choices_would_merge_are_refused():
    with pytest.raises(ValueError, match="no column 'household', and 'purchase' may restart"):
        segments(1, SOME).fit().predict(SOME.drop(columns="household"))


def test_a_scenario_is_not_taken_for_what_was_chosen():
    with doubts_allowed():
        fit = segments(2, SOME).fit()
    scenario = SOME[SOME["brand"] != "hunts32"].assign(price=SOME["price"] / 2)
    blind = fit.predict(scenario.drop(columns="chosen"), by_group=True)
    assert_allclose(fit.predict(scenario, by_group=True), blind)
    renamed = SOME.assign(household=-SOME["household"])
    assert_allclose(fit.predict(renamed, by_group=True), fit.predict(by_group=True))


def test_an_effect_is_on_the_share_of_the_one_alternative_that_changes():
    data = SOME[SOME["household"] <= 12].astype({"display": bool})
    fit = segments(1, data, "display + price").fit()
    coef = fit.params["coef"][0].to_numpy()

    def own_shares(column, values):
        """Each brand in turn is changed alone."""
        shares = np.zeros(len(data))
        for brand in data["brand"].unique():
            changed = data.astype({"display": float})
            changed[column] = changed[column].mask(own := data["brand"] == brand, values)
            shares[own] = shares_by_hand(changed, coef)[own]
        return shares.mean()

    above, below = (own_shares("price", data["price"] + step) for step in (1e-5, -1e-5))
    assert fit.effects("price")["estimate"].item() == pytest.approx((above - below) / 2e-5)
    difference = own_shares("display", 1.0) - own_shares("display", 0.0)
    assert fit.effects("display")["estimate"].item() == pytest.approx(difference)


def test_without_a_group_n_counts_the_choices():
    data = SOME.assign(purchase=SOME.groupby(KEYS).ngroup())
    fit = segments(1, data, group=None).fit()
    assert fit.bic == pytest.approx(6 * np.log(len(data) / 4) - 2 * fit.loglik)
    assert f"n = {len(data) // 4} choices" in str(fit)


def test_a_factor_loses_its_first_level_also_beside_a_trait():
    data = SOME.assign(income=SOME["household"] % 5)
    terms = segments(1, data, "0 + brand + brand:income").coords["term"]
    assert len(terms) == 6 and not any("heinz28" in term for term in terms)


FIRST = (SOME["household"] == 2) & (SOME["purchase"] == 3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (SOME.assign(chosen=SOME["chosen"].mask(FIRST, 0)), "3 of household 2' has no chosen"),
        (SOME.assign(chosen=SOME["chosen"].mask(FIRST, 1)), "3 of household 2' has more than one"),
        (SOME[~FIRST | (SOME["chosen"] == 1)], "3 of household 2' has only one alternative"),
        (SOME.assign(price=SOME["household"]), "'price' never varies within a choice"),
        (SOME.assign(purchase=SOME["purchase"].mask(FIRST)), "'purchase' is missing in row"),
    ],
)
def test_a_bad_choice_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        segments(2, data)


def test_a_missing_attribute_leaves_out_its_whole_choice():
    data = SOME.assign(price=SOME["price"].mask(FIRST & (SOME["brand"] == "hunts32")))
    with pytest.warns(pmr.MixtureWarning, match="Left out 4 rows"):
        model = segments(1, data)
    assert model.fit().loglik == pytest.approx(segments(1, SOME[~FIRST]).fit().loglik)


def test_an_alternative_that_nobody_picks_is_reported():
    picked = SOME.eval("chosen * (brand == 'hunts32')").groupby([SOME[k] for k in KEYS])
    with pytest.warns(pmr.MixtureWarning, match=r"in 'brand\[T.hunts32\]': it never picks"):
        segments(1, SOME[picked.transform("sum") == 0]).fit()


@pytest.mark.parametrize(
    ("model", "term", "entry"),
    [(segments, "price", "coef[0, display]"), (housing, "years", "coef[0, street, certificate]")],
)
@pytest.mark.parametrize("components", [None, [0, 1]])
def test_terms_can_be_shared_and_fixed(model, term, entry, components):
    with doubts_allowed():
        fit = model(shared={term: components}, fixed={entry: 0.5}).fit()
        table = fit.summary(interval="wald")
    assert_allclose(*fit.params["coef"].sel(term=term), atol=1e-9)
    assert table.loc[entry, "estimate"] == 0.5
    assert fit.n_params == 13 - fit.params["coef"].ndim


def test_the_baseline_changes_neither_the_fit_nor_the_prior():
    data = HOMELESS.iloc[::20]
    turned = data.assign(
        housing=pd.Categorical(data["housing"], ["street", "community", "independent"])
    )
    coef = np.random.default_rng(0).normal(size=(1, 3, 3))
    logps = []
    for each, values in ((data, coef), (turned, coef[:, [2, 0, 1]])):
        parameter = housing(1, each)._problem.spec.layout.by_name["coef"]
        free = parameter.constraint.free(parameter.from_user(values - values[:, :1]))
        logps.append(parameter.prior.log_density(free))
    assert logps[0] == pytest.approx(logps[1])
    assert housing(1, turned).fit().loglik == pytest.approx(housing(1, data).fit().loglik)


def test_categorical_with_predictors_is_nominal():
    fit = housing(1, family="categorical").fit()
    assert fit.params["coef"].dims == ("component", "level", "term")
    assert not fit.params["coef"].sel(level="community").any()
    assert fit.predict().columns.tolist() == ["community", "independent", "street"]


def test_a_nominal_response_is_one_of_several():
    data = HOMELESS.assign(score=np.random.default_rng(0).normal(HOMELESS["years"]))
    formulas, family = ["housing ~ years + certificate", "score ~ years"], {"housing": "nominal"}
    both = pmr.Mixture(formulas, data, 1, family=family, group="person").fit()
    alone, other = housing(1).fit(), pmr.Mixture("score ~ years", data, 1).fit()
    assert both.loglik == pytest.approx(alone.loglik + other.loglik)
    assert_allclose(both.predict()["housing = street"], alone.predict()["street"], atol=1e-5)
    assert_allclose(both.predict()["score"], other.predict(), atol=1e-5)
    for options in ({}, {"by_group": True}, {"by_group": True, "by_component": True}):
        ours, theirs = (each.predict(**options) for each in (both.response("housing"), alone))
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-5, check_column_type=False)


def test_a_chain_has_the_likelihood_of_the_forward_algorithm():
    data = HOMELESS.query("person % 3 == 0").assign(visit=lambda d: d.groupby("person").cumcount())
    chain = pmr.mixing.Markov(sequence="person", time="visit", initial="estimated")
    with doubts_allowed():
        fit = pmr.Mixture("housing ~ certificate", data, family="nominal", mixing=chain).fit()
    p, total = {name: each.to_numpy() for name, each in fit.params.items()}, 0.0
    for _, own in data.groupby("person"):
        shares = special.softmax(p["coef"] @ [1, own["certificate"].iloc[0]], axis=1)
        forward = p["initial"]
        for level in fit.params.indexes["level"].get_indexer(own["housing"]):
            forward = (forward * shares[:, level]) @ p["transitions"]
        total += np.log(forward.sum())
    assert fit.loglik == pytest.approx(total)


@pytest.mark.slow
@pytest.mark.parametrize("model", [segments, housing])
def test_the_posterior_of_one_class_is_near_its_normal_approximation(model):
    """With thousands of answers, what is left is the error of some 600 draws."""
    table, ours = (each.summary().query("sd > 0") for each in (model(1).fit(), sample(model(1))))
    assert_allclose((ours["estimate"] - table["estimate"]) / table["sd"], 0, atol=0.25)
    assert_allclose(ours["sd"], table["sd"], rtol=0.15)
