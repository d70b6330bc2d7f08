"""Every public method of every result, on every kind of model.

The data are changed in ways that should not matter, and each answer must stay as it was or change
as the mathematics says. A method may instead refuse, but then it must do so every time.
"""

import inspect
import itertools
import re
import traceback
import warnings
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from cases import CASES, data_of
from helpers import doubts_allowed, sample, slow_but_for
from matplotlib.axes import Axes
from questions import QUESTIONS, numbers

import pymixreg as pmr
from pymixreg import families, mixing
from pymixreg._inference.resampling import Replicate
from pymixreg._model import support
from pymixreg._parameters.layout import count_draws, select_draws
from pymixreg._sampling.priors import ChosenPriors
from pymixreg.families._names import BY_NAME

RESULTS = pmr.Fit, pmr.Bootstrap, pmr.Posterior
N_ROWS = 240


@dataclass(frozen=True)
class Model:
    """`case` names the data, and the options that `options` add to."""

    case: str
    options: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    formula: str | None = None
    change: object = lambda data: data


def with_zeros(data):
    return data.assign(y=data["y"].where(data["label"] == 0, 0.0))


def in_sequences(data):
    g = data["id"] // 12
    return data.assign(g=g, w=1 + g % 3)


def with_gaps(data):
    return in_sequences(data).assign(y=data["y"].where(data["id"] % 7 != 3))


def chain(*formula, **options):
    return {"mixing": mixing.Markov(*formula, sequence="g", time="id", **options)}


MODELS = {name: Model(name) for name in CASES} | {
    "weights": Model("normal", {"freq_weights": "w"}),
    "survey": Model("poisson", {"sampling_weights": "w", "cluster": "cluster"}),
    "strata": Model("normal", {"sampling_weights": "w", "cluster": "cluster", "strata": "stratum"}),
    "factors": Model("normal", {"mixing": "~ w"}, formula="y ~ x + C(w) + on"),
    "spline": Model("normal", {"shared": ["sigma"]}, formula="y ~ bs(x, df=4)"),
    "missing rows": Model("normal", change=lambda d: d.assign(y=d["y"].where(d["id"] % 40 != 39))),
    "one component": Model("gamma", {"k": 1}, change=lambda data: data.assign(label=0)),
    "noise": Model("normal", {"family": ["normal", families.Noise()]}),
    "tobit and point mass": Model(
        "normal",
        {"family": [families.Censored("normal", lower=0), families.PointMass(0)]},
        change=lambda data: with_zeros(data.assign(y=(data["y"] + 0.7).clip(lower=0))),
    ),
    "markov": Model("normal", chain(), change=with_gaps),
    "markov, logistic": Model("poisson", chain("~ z", initial="estimated"), change=in_sequences),
    "markov, first states": Model("normal", chain(initial="~ z"), change=with_gaps),
    "markov, nominal": Model("nominal, groups", chain() | {"group": None}, change=in_sequences),
    "choices, survey": Model("choices", {"sampling_weights": "w", "mixing": "~ z"}),
    "two formulas, nominal": Model(
        "nominal, groups", {"family": {"y": "nominal"}}, formula=["y ~ x", "o ~ 1"]
    ),
    "markov, items": Model("categorical", chain(), change=in_sequences),
    "markov, two formulas": Model("two formulas, gaps", chain(), change=with_gaps),
    "irregular intervals": Model(
        "weibull, binned", change=lambda d: d.assign(u=d["u"] * (1 + d["id"] % 3 / 10))
    ),
    "trimmed": Model("normal", fit={"trim": 0.05, "accelerate": False}),
    "bounded": Model("normal", fit={"min_sigma_ratio": 0.5, "tol": 1e-10}),
    "cem": Model("normal", fit={"method": "cem", "posterior_weighted": True}),
    "sem": Model("normal", fit={"method": "sem", "max_iter": 12}),
}
AWKWARD = {"x": "lower", "y": "estimate", "z": "component", "g": "offset", "o": "group"}
AWKWARD |= {"m": "labels", "w": "trials", "e": "freq_weights", "known": "event", "a": "upper"}
IDENTITY_LINK = "normal", "t", "from PyMC", "weights", "factors", "spline", "missing rows", "noise"
IDENTITY_LINK += "trimmed", "bounded", "cem", "sem"
LOG_LINK = "gamma", "lognormal", "weibull, censored by event", "hurdle gamma, formula"
LOG_LINK += "exponential", "loglogistic"
IN_UNITS_OF_Y = "normal, fixed", "normal, censored on both sides"
"""Their options hold values in the units, or at the origin, of the data."""


@dataclass(frozen=True, eq=False)
class Setting:
    """A model with its data. The column `id` tells which of the original rows each one is."""

    formula: object
    data: pd.DataFrame
    options: dict
    fit_options: dict
    path: object
    x: str = "x"
    z: str = "z"
    unit_of_x: float = 1.0
    unit_of_y: float = 1.0
    origin_of_y: float = 0.0
    has_copies: bool = False

    @classmethod
    def of(cls, model, path):
        case = CASES[model.case]
        data = data_of(model.case).sort_values("g", kind="stable").head(N_ROWS)
        rng, unit = np.random.default_rng(0), pd.factorize(data["g"])[0]
        data = data.reset_index(drop=True).assign(
            id=np.arange(N_ROWS),
            w=rng.integers(1, 4, N_ROWS)[unit],
            on=rng.random(N_ROWS) < 0.5,
            cluster=unit // 4,
            stratum=unit % 16 // 4,
            other=lambda data: data["label"] + rng.normal(size=N_ROWS)[unit],
            confounder=np.sin(unit),
        )
        formula = model.formula or case.formula
        return cls(formula, model.change(data), case.options | model.options, model.fit, path)

    @cached_property
    def model(self):
        return pmr.Mixture(self.formula, self.data, **self.options)

    @cached_property
    def fit(self):
        return self.model.fit(start=self.data["label"], **self.fit_options)

    @cached_property
    def new(self):
        return (
            self.data[self.data["id"] < 12].sort_values("id", kind="stable").drop_duplicates("id")
        )

    @property
    def reindexed(self):
        """Equal rows can be told apart only by their index, so copies keep theirs."""
        shuffled = self.data.sample(frac=1, random_state=2)
        return shuffled if self.has_copies else shuffled.reset_index(drop=True)

    @property
    def responses(self):
        """The first and the last, if they have a formula each."""
        return [self.formula[i].split()[0] for i in (0, -1)]

    def restricted(self):
        name = next(
            (
                each
                for each in self.fit.params
                if each.endswith("_coef") and isinstance(self.formula, list)
            ),
            "coef",
        )
        fixed = self.options.get("fixed", {}) | {f"{name}[0, {self.x}]": 0}
        model = pmr.Mixture(self.formula, self.data, **self.options | {"fixed": fixed})
        return model.fit(start=self.data["label"])

    def reopened(self, result):
        result.save(self.path)
        return pmr.load(self.path, {"Moyal": CASES["from PyMC"].options["family"]})


def renamed(value):
    if isinstance(value, str):
        return re.sub(r"[^\W_]+", lambda word: AWKWARD.get(word[0], word[0]), value)
    if isinstance(value, dict):
        return {renamed(key): renamed(each) for key, each in value.items()}
    if isinstance(value, list):
        return [renamed(each) for each in value]
    if is_dataclass(value) and not isinstance(value, families.FromPyMC):
        return replace(value, **{f.name: renamed(getattr(value, f.name)) for f in fields(value)})
    return value


def renamed_and_shuffled(base, _):
    """The columns have the names of arguments and of results, and others have their old names."""
    data = base.data.rename(columns=AWKWARD).assign(**dict.fromkeys(AWKWARD, -1.0))
    data = data.sample(frac=1, random_state=1).set_axis([f"row {i}" for i in range(len(data))])
    formula, options = renamed(base.formula), renamed(base.options)
    return base, replace(
        base, formula=formula, data=data, options=options, x="lower", z="component"
    )


def in_other_units(base, name):
    unit, origin, data = 1.0, 0.0, base.data
    if name not in IN_UNITS_OF_Y and name.split(",")[0] in IDENTITY_LINK:
        unit, origin = 1e-3, 1e3
        data = data.assign(y=origin + unit * data["y"], o=unit * data["o"])
    elif name in LOG_LINK:
        unit = 1e6
        data = data.assign(y=unit * data["y"])
    data = data.assign(x=1e-4 * (data["x"] + 2000 * (name not in IN_UNITS_OF_Y)))
    return base, replace(base, data=data, unit_of_x=1e-4, unit_of_y=unit, origin_of_y=origin)


def with_copies_for_weights(base, _):
    options = {key: each for key, each in base.options.items() if key != "freq_weights"}
    if "sampling_weights" in options:
        return base, replace(base, data=base.data.assign(w=7 * base.data["w"]))
    data = base.data.loc[base.data.index.repeat(base.data["w"])]
    data = data.assign(g=data["g"] + 1000 * data.groupby(level=0).cumcount())
    weighted = replace(base, options=options | {"freq_weights": "w"}, has_copies=True)
    return weighted, replace(weighted, data=data.reset_index(drop=True), options=options)


ALL = {"nothing", "mean", "slope", "units", "copies", "order"}
CHANGES = {
    renamed_and_shuffled: ALL - {"order"},
    in_other_units: {"nothing", "mean", "slope"},
    with_copies_for_weights: ALL - {"order", "copies"},
}
"""For each, the kinds of answer whose values are then compared."""


def drawn_results(base, name):
    """A posterior or, if there is none, a bootstrap. They share most methods, so few get both."""
    for make in (
        lambda: sample(base.model, 20, chains=2, tune=60, start=base.fit, modes="best"),
        lambda: base.fit.bootstrap(6, random_seed=1, cores=1),
    ):
        try:
            yield make()
        except ValueError as refusal:
            assert re.search("not defined for|not valid with|trimmed", str(refusal))
        else:
            if "logistic" not in name:
                return


def moved(result, base, setting):
    """The same draws around the fit of another setting.

    Drawing again would differ by chance. The free coordinates have no units, so each draw's
    distance from the estimate carries over as it is.
    """
    old, new = base.fit._estimate, setting.fit._estimate
    distances = old.problem.spec.layout.pack(result._draws) - old.free
    draws = {name: each for name, each in result._draws.items() if name in new.problem.dims}
    draws |= new.problem.spec.layout.unpack(new.free + distances)
    if isinstance(result, pmr.Posterior):
        sampled = pmr.Posterior._from_draws(new.problem, draws, 2)._sampled
        priors = ChosenPriors(new.problem, {}, {})
        return pmr.Posterior(new.problem, replace(sampled, priors=priors), sampled.diagnoses)
    replicates = [Replicate(select_draws(draws, i), False) for i in range(count_draws(draws))]
    return pmr.Bootstrap(new, "pairs", replicates)


def answers(result, setting, rendered=False):
    """By the number of each question, the numbers of its answer, or None if it is refused."""
    found = {}
    for number, question in enumerate(QUESTIONS):
        if not hasattr(type(result), question.method):
            continue
        try:
            answer = question.ask(result, setting)
        except ValueError as refusal:
            # A refusal is ours, and gives its reason in a sentence.
            assert "pymixreg" in traceback.extract_tb(refusal.__traceback__)[-1].filename, (
                question.method,
                refusal,
            )
            assert str(refusal).endswith((".", "?")), refusal
            found[number] = None
            continue
        if rendered and isinstance(answer, Axes):
            answer.figure.draw_without_rendering()
        if question.by_row:
            answer = answer.set_axis(setting.data.loc[answer.index, "id"])
            answer = answer[~answer.index.duplicated()].sort_index()
        values = numbers(answer)
        if question.follows in ("mean", "slope"):
            values = (
                values - setting.origin_of_y * (question.follows == "mean")
            ) / setting.unit_of_y
        found[number] = values
    return found


def disagreements(ours, theirs, compared):
    for number, one in ours.items():
        other, question = theirs[number], QUESTIONS[number]
        if (one is None) != (other is None):
            yield f"{question.method} (question {number}) is refused only once"
        elif one is not None and question.follows in compared:
            # Two runs of EM stop within 1e-9 of one maximum, so estimates agree to about its root.
            # Profile intervals end within 0.01 of their deviance's root, and then interpolate.
            size = np.abs(one[np.isfinite(one)]).max(initial=0)
            if one.shape != other.shape or not np.allclose(one, other, 2e-3, 1e-4 * size, True):
                yield f"{question.method} (question {number}) differs"


@pytest.mark.parametrize("name", slow_but_for(MODELS, "normal, logistic"))
def test_no_answer_depends_on_what_should_not_matter(name, tmp_path):
    base, faults = Setting.of(MODELS[name], tmp_path / "result.nc"), []
    with doubts_allowed(), warnings.catch_warnings():
        # ArviZ rightly doubts a LOO from so few draws.
        warnings.filterwarnings("ignore", ".*(shape parameter of Pareto|tail draws)")
        drawn, known = list(drawn_results(base, name)), {}

        def all_answers(setting):
            if setting not in known:
                results = [setting.fit, *(moved(each, base, setting) for each in drawn)]
                known[setting] = [answers(each, setting) for each in results]
            return known[setting]

        for change, compared in CHANGES.items():
            one, other = map(all_answers, change(base, name))
            for number, pair in enumerate(zip(one, other, strict=True)):
                by_chance = name == "sem" and change is not in_other_units
                # Thresholds that carry the predictor's origin have coordinates that depend on it.
                by_chance |= number > 0 and change is in_other_units and "ordinal" in name
                found = disagreements(*pair, () if by_chance else compared)
                faults += [f"{change.__name__}, result {number}: {each}" for each in found]
        for result in (base.fit, *drawn):
            before = known[base][0] if result is base.fit else answers(result, base)
            found = disagreements(before, answers(base.reopened(result), base, True), ALL)
            faults += [f"saved {type(result).__name__}: {each}" for each in found]
    assert not faults, "\n".join(faults)
    assert sum(each is not None for each in known[base][0].values()) >= 20


def with_a_spare_component(setting):
    """Or None, for a model whose k is part of its description."""
    k, family = setting.model.k + 1, setting.options.get("family")
    family = [family[0], *family] if isinstance(family, list) else family
    options = setting.options | {"k": k} | ({} if family is None else {"family": family})
    if isinstance(options.get("mixing"), mixing.IntegratedBeta):
        return None
    return replace(setting, options=options)


@pytest.mark.parametrize("name", slow_but_for(MODELS, "normal"))
def test_every_figure_is_drawn_with_one_component_too_many(name, tmp_path):
    with doubts_allowed():
        if (setting := with_a_spare_component(Setting.of(MODELS[name], tmp_path))) is None:
            return pytest.skip("Its prior is for two components.")
        results = [fit := setting.model.fit(n_starts=1, **setting.fit_options)]
        if not support.obstacle(fit._problem, "A posterior") and not setting.fit_options:
            options = {"sampler": "metropolis", "start": fit, "modes": "best"}
            results.append(sample(setting.model, 20, chains=2, tune=20, **options))
        for result, question in itertools.product(results, QUESTIONS):
            if question.method.startswith("plot") and hasattr(type(result), question.method):
                try:
                    ax = question.ask(result, setting)
                except ValueError as refusal:
                    assert question.method != "plot"
                    assert "pymixreg" in traceback.extract_tb(refusal.__traceback__)[-1].filename
                    continue
                if isinstance(ax, Axes):
                    ax.figure.draw_without_rendering()
                    assert np.isfinite([*ax.get_xlim(), *ax.get_ylim()]).all()


def test_every_public_method_has_a_question():
    public = {name for result in RESULTS for name in dir(result) if not name.startswith("_")}
    assert public == {question.method for question in QUESTIONS}


def test_every_option_is_in_some_model():
    options = [CASES[model.case].options | model.options for model in MODELS.values()]
    keywords = set(inspect.signature(pmr.Mixture).parameters) - {"formula", "data"}
    assert keywords == {key for each in options for key in each}
    of_the_search = {"self", "start", "n_starts", "random_seed", "progressbar"}
    keywords = set(inspect.signature(pmr.Mixture.fit).parameters) - of_the_search
    assert keywords == {key for model in MODELS.values() for key in model.fit}

    def classes(value):
        if isinstance(value, list):
            return {kind for each in value for kind in classes(each)}
        inner = classes(value.family) if hasattr(value, "family") else set()
        return inner | {type(BY_NAME.get(value, value) if isinstance(value, str) else value)}

    used = {c for each in options for key in ("family", "mixing") for c in classes(each.get(key))}
    offered = {getattr(module, name) for module in (families, mixing) for name in module.__all__}
    assert offered | set(map(type, BY_NAME.values())) <= used
