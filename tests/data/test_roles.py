"""One column may serve in any two roles, and gives the model that a copy of it gives."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed, lines
from numpy.testing import assert_allclose

import pymixreg as pmr
from pymixreg._data.request import COLUMNS
from pymixreg.families import Censored

CHAIN = "sequence", "time"
# Each role gives keywords of Mixture, a `term` of the formula, or arguments of Censored.
ROLES = {
    "number": lambda c: {"term": c},
    "factor": lambda c: {"term": f"C({c}):x"},
    "mixing": lambda c: {"mixing": f"~ {c}"},
    "mixing factor": lambda c: {"mixing": f"~ C({c})"},
    "smoothed": lambda c: {"mixing": pmr.mixing.Local(c, 1.0)},
    "sigma": lambda c: {"formulas": {"sigma": f"~ {c}"}},
    "random": lambda c: {"random": f"~ 0 + {c}"},
    "expression": lambda c: {"offset": f"log(1 + {c})"},
    **{name: lambda c, name=name: {"mixing": pmr.mixing.Markov(**{name: c})} for name in CHAIN},
    **{name: lambda c, name=name: {name: c} for name in COLUMNS if name not in (*CHAIN, "among")},
}
CENSORING = "lower", "upper", "event", "until", "entry"
PAIRS = [
    pair
    for pair in itertools.combinations(ROLES, 2)
    if len({key for role in pair for key in ROLES[role]("c")} - {"term"})
    == sum("term" not in ROLES[role]("c") for role in pair)
]


def data_for(pair):
    rng, group = np.random.default_rng(0), np.arange(120) // 3
    levels = [0, 1] if {"event", "labels"} & set(pair) else [1, 2, 3]
    data = pd.DataFrame({"x": rng.normal(size=120), "g": group, "c": rng.choice(levels, 40)[group]})
    if "time" in pair:
        data["c"] = (1 + rng.permutation(120)) / 40
    y = rng.integers(2, size=120) if "trials" in pair else rng.normal(3 * (group % 2) + 0.5)
    if "entry" in pair and "trials" not in pair:
        y = data["c"] + np.abs(y)
    if "until" in pair:
        # The intervals are of one length, so that new responses can be put into them.
        y = data["c"] - (1 / 40 if "time" in pair else 1.0)
    return data.assign(y=y, copy=data["c"])


def outcome(pair, names):
    """Some answers of the model, or None if it is refused."""
    options, terms = {}, ["x"]
    for role, name in zip(pair, names, strict=True):
        options |= ROLES[role](name)
        terms += [options.pop("term")] if "term" in options else []
    if bounds := {key: options.pop(key) for key in CENSORING if key in options}:
        if {"entry", "lower"} <= set(bounds) or (
            "until" in bounds and set(bounds) - {"until", "entry"}
        ):
            return None
        # Entry goes only with some censoring.
        bounds |= {"upper": 100.0} if set(bounds) == {"entry"} else {}
        options["family"] = Censored("normal", **bounds)
    defaults = {"family": "binomial"} if "trials" in options else {}
    defaults |= {"group": "g"} if "random" in options else {}
    data = data_for(pair)
    try:
        model = pmr.Mixture(f"y ~ {' + '.join(terms)}", data, **defaults | options)
        fit = model.fit(n_starts=1, max_iter=5)
    except ValueError:
        return None
    drawn = fit.simulate(random_seed=0)
    if {"number", "factor", "mixing", "offset"} & set(pair[:1]):
        assert set(drawn["c"]) == set(data.loc[fit.classify().index, "c"])
    return fit.loglik, fit.predict(), fit.responsibilities(data), drawn["y"], fit.means().iloc[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("first", ROLES)
def test_a_column_in_two_roles_gives_what_its_copy_gives(first):
    pairs, fitted = (
        [
            pair
            for pair in PAIRS
            if first in pair[: 1 + (first in ("cluster", "until", "entry", "strata"))]
        ],
        0,
    )
    for pair in pairs:
        with doubts_allowed():
            same, copied = (outcome(pair, names) for names in (("c", "c"), ("c", "copy")))
        assert (same is None) == (copied is None), pair
        fitted += same is not None
        for ours, theirs in zip(same or (), copied or (), strict=True):
            assert_allclose(ours, theirs, rtol=1e-9, err_msg=str(pair))
    assert fitted


def test_survey_weights_that_are_also_the_exposure_give_the_weighted_rate():
    people, cases = np.array([2, 8, 5, 3, 9]), np.array([1, 9, 2, 4, 6])
    options = {"family": "poisson", "offset": "log(people)", "sampling_weights": "people"}
    fit = pmr.Mixture("cases ~ 1", {"cases": cases, "people": people}, 1, **options).fit()
    assert fit.params["coef"].item() == pytest.approx(np.log(people @ cases / (people @ people)))


def test_simulated_values_of_a_second_role_get_a_column_of_their_own():
    data = lines(60).assign(w=np.resize([1, 2, 3], 60))
    fit = pmr.Mixture("y ~ x + w", data, 1, freq_weights="w").fit()
    with pytest.warns(pmr.MixtureWarning, match="'w' has more than one role.*'w_'"):
        drawn = fit.simulate(random_seed=0)
    assert drawn["w"].tolist() == data["w"].repeat(data["w"]).tolist()
    assert (drawn["w_"] == 1).all()


def test_a_missing_label_costs_the_row_only_if_it_is_a_predictor_too():
    data = lines(100).assign(known=lambda d: d["label"].where(d.index >= 10))
    assert len(pmr.Mixture("y ~ x", data, labels="known").fit().classify()) == 100
    with pytest.warns(pmr.MixtureWarning, match="Left out 10 rows"):
        pmr.Mixture("y ~ x", data, labels="known", offset="known")


def test_the_effect_of_a_column_that_is_a_factor_and_a_number_moves_both():
    data = lines(400).assign(day=np.resize([0, 1, 2], 400))
    fit = pmr.Mixture("y ~ x + C(day)", data, mixing="~ day").fit()
    means = [fit.predict(data.assign(day=day)).mean() for day in range(3)]
    assert_allclose(fit.effects("day")["estimate"], np.subtract(means[1:], means[0]), rtol=1e-8)
    assert fit.params["mixing_term"].values.tolist() == ["Intercept", "day"]


def test_a_number_that_was_given_as_an_argument_holds_for_new_data():
    data = lines(200, coef=((0, 1),), sigma=(1,), proportions=(1,))
    fit = pmr.Mixture("y ~ x", data, 1, family=Censored("normal", lower=0.5)).fit()
    assert fit.simulate(data.assign(lower=9.0), random_seed=0)["y"].min() == 0.5


def test_an_argument_is_no_column_to_a_formula():
    data, lower = lines(50), 2.0
    family = Censored("normal", lower=-9)
    fit = pmr.Mixture("y ~ I(x - lower)", data, 1, family=family).fit()
    assert fit.params["coef"][0, 0] == pytest.approx(fit.predict({"x": [lower]}).item())
    with pytest.raises(ValueError, match="no column 'offset'"):
        pmr.Mixture("y ~ x + offset", data, offset=np.arange(50))
