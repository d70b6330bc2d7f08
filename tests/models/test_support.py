"""The table of supported methods, against the methods themselves and against the manual.

Running this module prints the manual's table.
"""

from functools import cache
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pymc as pm
import pytest
from cases import CASES, data_of, model_of
from helpers import doubts_allowed, sample

import pymixreg as pmr
from pymixreg._model import support

FEW = {"random_seed": 0, "cores": 1, "progressbar": False}
MODELS = {
    name: lambda name=name: model_of(name)
    for name in CASES
    if name in ("normal", "poisson", "categorical", "kernel", "normal, random effects")
    or name in ("normal, integrated", "normal, local", "normal, censored on both sides")
    or name in ("two formulas, marker and time",)
} | {
    "survey": lambda: model_of("normal", sampling_weights=1 + data_of("normal")["g"] % 3),
    "fractions": lambda: model_of("normal", freq_weights=np.full(480, 0.9)),
    "one chain": lambda: model_of("normal", mixing=pmr.mixing.Markov()),
    "chains": lambda: model_of("poisson", mixing=pmr.mixing.Markov(sequence="m")),
    "intervals": lambda: model_of("weibull, binned", data_of("weibull, binned").eval("u = u + o")),
    "one component": lambda: model_of("normal", k=1),
    "dask": lambda: model_of("normal", dd.from_pandas(data_of("normal"), 2)),
}


@cache
def fitted(model):
    return model.fit()


@cache
def drawn(model):
    return sample(model, 20, tune=30, start=fitted(model), modes="best")


def nested_in_itself(model):
    with pytest.raises(ValueError) as refusal:
        fitted(model).test_nested(fitted(model))
    if "fewer parameters" not in str(refusal.value):
        raise refusal.value


def other_variable(model):
    """It is the same in all the rows of a group."""
    table = model._problem.table
    return {"other": np.cos(np.arange(480) if table.rows.group is None else table.rows.group)}


def curve_of_a_subject(model):
    """A model that has no curves at all is refused under another entry."""
    if not support.obstacle(model._problem, "survival()"):
        fitted(model).survival(1, model._problem.table.shown()[:1], by_group=True)
    else:
        support.require(model._problem, "A subject's curve")


def with_an_offset(model):
    with pm.Model():
        model.observe("y", offset=np.zeros(480))


CALLS = {
    "trim": lambda m: m.fit(trim=0.05, n_starts=1, max_iter=3),
    "CEM": lambda m: m.fit("cem", start=fitted(m), max_iter=2),
    "SEM": lambda m: m.fit("sem", start=fitted(m), max_iter=4),
    "A start from labels": lambda m: m.fit(start=np.asarray(fitted(m).classify()), max_iter=1),
    "A criterion": lambda m: fitted(m).bic,
    "Cross-validation": lambda m: pmr.select(m, [1], "cv", folds=2, progressbar=False),
    "A standard error": lambda m: fitted(m).standard_errors("observed"),
    "The sandwich": lambda m: fitted(m).standard_errors("sandwich"),
    "The expected information": lambda m: fitted(m).standard_errors("expected"),
    "A profile interval": lambda m: fitted(m).summary(0.1, interval="profile"),
    "A bootstrap": lambda m: fitted(m).bootstrap(2, **FEW),
    "A parametric bootstrap": lambda m: fitted(m).bootstrap(2, "parametric", **FEW),
    "A likelihood-ratio test": lambda m: m.k == 1 or pmr.lr_test(m, n_boot=1, **FEW),
    "test_nested()": nested_in_itself,
    "goodness_of_fit()": lambda m: fitted(m).goodness_of_fit(),
    "bivariate_residuals()": lambda m: fitted(m).bivariate_residuals(),
    "A fit's predictive interval": lambda m: fitted(m).predictive_intervals(
        m._problem.table.shown()[:2]
    ),
    "Pooling": lambda m: pmr.pool([fitted(m)] * 2),
    "An offset tensor": with_an_offset,
    "Averaging": lambda m: fitted(m).means(m._problem.table.shown()),
    "A subject's curve": curve_of_a_subject,
    "transition_probabilities()": lambda m: fitted(m).transition_probabilities(),
    "A study": lambda m: pmr.study(fitted(m), fits={"": {"n_starts": 1}}, n_samples=2, **FEW),
    "A stepwise analysis": lambda m: fitted(m).distal_outcome("other", other_variable(m)),
    "A posterior": lambda m: sample(m, 5, tune=5),
    "A PyMC model": lambda m: m.to_pymc(),
    "A pointwise log-likelihood": lambda m: drawn(m).compute_log_likelihood(),
    "n_occupied()": lambda m: drawn(m).n_occupied(),
    "similarity()": lambda m: drawn(m).similarity(),
    "bands()": lambda m: fitted(m).residuals(),
    "kind='assigned'": lambda m: fitted(m).bands(kind="assigned"),
    "Simulating": lambda m: fitted(m).cdf(np.arange(480)),
    "Drawing responses": lambda m: fitted(m).simulate(m._problem.table.shown()),
    "means()": lambda m: fitted(m).means(m._problem.table.shown()),
    "response()": lambda m: fitted(m).response("y"),
    "by_group": lambda m: fitted(m).predict(by_group=True),
    "plot_trajectories()": lambda m: fitted(m).plot_trajectories(),
    "random_effects()": lambda m: fitted(m).random_effects(),
    "plot_rootogram()": lambda m: fitted(m).plot_rootogram(),
    "survival()": lambda m: fitted(m).survival(1, m._problem.table.shown()),
    "plot_proportions()": lambda m: fitted(m).plot_proportions(),
    "durations()": lambda m: fitted(m).durations(),
    "forecast()": lambda m: fitted(m).plot_states(),
    "density()": lambda m: fitted(m).density([0.0]),
    "proportions_posterior()": lambda m: fitted(m).proportions_posterior(),
    "reorder()": lambda m: fitted(m).reorder(range(m.k)),
    "data=False": lambda m: fitted(m).save("result.nc", data=False),
}
REFUSED_FOR_THE_DATA = {
    ("intervals", "kind='assigned'"),
    *((name, "kind='assigned'") for name in MODELS if "poisson" in name or "both sides" in name),
    ("normal, random effects", "kind='assigned'"),
    ("chains", "kind='assigned'"),
    ("dask", "similarity()"),
}
"""Beyond the table, these need the plain normal family, or a posterior."""


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_method_is_refused_exactly_where_the_table_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, wrong = MODELS[name](), []
    for method in support.METHODS:
        try:
            with doubts_allowed():
                CALLS[method](model)
            refusal = None
        except ValueError as error:
            refusal = str(error)
        expected = (
            support.obstacle(model._problem, method) or (name, method) in REFUSED_FOR_THE_DATA
        )
        if bool(refusal) != bool(expected):
            wrong.append((method, refusal))
    assert not wrong


def table():
    rows = [
        f"| {calls} | {', '.join(dict.fromkeys(need.name for need in needs))} |"
        for calls, needs in support.METHODS.values()
    ]
    return "\n".join(["| Method | What it needs |", "|---|---|", *rows])


def test_the_manual_has_the_table():
    assert table() in (Path(__file__).parents[2] / "docs" / "models.md").read_text("utf-8")


if __name__ == "__main__":
    print(table())
