"""A question for every public method of a result, and how its answer follows the data.

`models/test_methods.py` asks them all of every kind of model. A question takes the result and a
`Setting`, which knows what the columns are called.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import pymixreg as pmr


@dataclass(frozen=True)
class Question:
    """`follows` says what the answer does when the data are changed.

    "nothing": it stays the same.
    "mean" and "slope": it is in the units of the response, with and without their origin.
    "units": it has several units, and so is compared only while those stay.
    "copies": it has a part for each copy of a row, and has units.
    "order": it depends on the order of the rows too, as a random draw does.
    """

    method: str
    ask: object
    follows: str = "nothing"
    by_row: bool = False


def read(name, follows="nothing"):
    return Question(name, lambda result, _: getattr(result, name), follows)


def call(name, *arguments, follows="nothing", by_row=False, **keywords):
    return Question(name, lambda r, _: getattr(r, name)(*arguments, **keywords), follows, by_row)


def on_rows(name, follows="nothing", **keywords):
    """The question on the rows of the fit, and on some of them as new data."""
    return [
        call(name, follows=follows, by_row=True, **keywords),
        Question(name, lambda r, s: getattr(r, name)(s.new, **keywords), follows, True),
    ]


def plot(name, follows="units", **keywords):
    return Question(name, lambda r, _: getattr(r, name)(Figure().subplots(), **keywords), follows)


def ends(table):
    return table[["estimate", "lower", "upper"]]


def slopes_in_errors(table, setting):
    own = table[table.index.str.endswith(f", {setting.x}]") & table.index.str.startswith("coef")]
    return ends(own).div(own["sd"].where(own["sd"] > 0), axis=0)


def z_of_slopes(result, setting):
    if "draw" in result.params.dims:
        return 0.0
    return result.summary(tests=True).filter(regex=f"^coef.*, {setting.x}]", axis=0)["z"]


def has_events(family):
    return getattr(family, "event", None) is not None


def survival_curves(result, setting):
    """Curves from draws are slow, so they are asked only where a row is censored by an event."""
    is_wanted = "draw" not in result.params.dims or has_events(setting.options.get("family"))
    return result.plot_survival(Figure().subplots()) if is_wanted else 0.0


def centred_log_prior(result):
    """The density of the values changes by a constant with their units."""
    total = sum(result.compute_log_prior().log_prior.data_vars.values())
    return (total - total.mean()).round(8)


def first_parameter(params):
    return params[list(params)[1]]


def first_free(result):
    table = result.summary().iloc[result.k :]
    return {table.index[np.argmax(table["sd"].to_numpy() > 0)]: 0.3}


SEED = {"random_seed": 1}
OF_A_RESPONSE = [
    (lambda v, s: v.predict(s.new), "mean", True),
    (lambda v, s: v.predict(by_component=True), "mean", True),
    (lambda v, s: v.predict(s.new, by_group=True), "mean", True),
    (lambda v, s: ends(v.bands()), "mean", False),
    (lambda v, s: v.effects(s.x) * s.unit_of_x, "slope", False),
    (lambda v, s: v.survival([1, 3]), "units", False),
    (lambda v, s: v.survival(3, s.new[:1], by_group=True), "units", False),
    (lambda v, s: v.random_effects(s.new).sort_index(), "units", False),
    (lambda v, s: v.residuals(), "nothing", True),
    (lambda v, s: v.plot_residuals(Figure().subplots()), "copies", False),
    (lambda v, s: v.plot_trajectories(Figure().subplots()), "copies", False),
    (lambda v, s: v.plot_rootogram(Figure().subplots()), "units", False),
]


def of_response(position, ask, result, setting):
    view = result.response(setting.responses[position])
    try:
        return ask(view, setting)
    except AttributeError as error:
        assert str(error).startswith("One response has no") and not isinstance(result, pmr.Fit)
        return pd.Series(0.0, setting.new.index)


QUESTIONS = [
    *map(read, ["k", "n_params", "entropy", "integration_error"]),
    *(read(name, "units") for name in ["params", "loglik", "aic", "bic", "caic", "icl", "sabic"]),
    Question("warnings", lambda r, _: "not_converged" in r.warnings),
    Question("optima", lambda r, _: r.optima["loglik"], "units"),
    Question("trimmed", lambda r, s: np.unique(s.data.loc[r.trimmed, "id"])),
    Question("chain", lambda r, _: getattr(r, "chain", 0.0), "order"),
    Question("save", lambda r, s: s.reopened(r).params, "units"),
    Question("reorder", lambda r, _: r.reorder(range(r.k)[::-1]).responsibilities(), by_row=True),
    # Estimates and their uncertainty.
    Question("summary", lambda r, _: r.summary().iloc[:, :4], "units"),
    Question("summary", lambda r, s: slopes_in_errors(r.summary(), s)),
    Question("covariance", lambda r, _: np.diag(r.covariance("sandwich")), "units"),
    Question("standard_errors", lambda r, s: slopes_in_errors(r.summary(kind="sandwich"), s)),
    Question("standard_errors", lambda r, s: slopes_in_errors(r.summary(interval="profile"), s)),
    call("standard_errors", follows="units"),
    Question("summary", z_of_slopes),
    Question("tabulate", lambda r, _: r.tabulate().loc["size"].astype(float)),
    Question("tabulate", lambda r, _: r.tabulate(exponentiate=True).shape),
    Question("goodness_of_fit", lambda r, _: [(t := r.goodness_of_fit()).g2, t.pearson]),
    Question("bivariate_residuals", lambda r, _: r.bivariate_residuals()["df"]),
    call("bivariate_residuals", follows="order"),
    call("contrasts", follows="units"),
    call("derive", first_parameter, follows="units"),
    Question("test", lambda r, _: r.test(first_free(r)).statistic, "units"),
    Question("test_nested", lambda r, s: r.test_nested(s.restricted()).statistic),
    Question("bootstrap", lambda r, _: r.bootstrap(3, cores=1, **SEED).params, "order"),
    Question("proportions_posterior", lambda r, _: np.prod(r.proportions_posterior().T).sum()),
    # Rows, and means over them.
    *on_rows("responsibilities"),
    *on_rows("classify"),
    Question(
        "responsibilities", lambda r, s: r.responsibilities(s.new, by_group=True).sort_index()
    ),
    Question("classify", lambda r, _: r.classify(by_group=True).sort_index(), "copies"),
    Question("transition_probabilities", lambda r, s: r.transition_probabilities(s.new[1:3])),
    *on_rows("proportions"),
    *on_rows("predict", "mean"),
    *on_rows("predict", "mean", by_component=True),
    *on_rows("predict", "mean", by_group=True),
    call("residuals", by_row=True),
    call("residuals", "response", follows="slope", by_row=True),
    call("residuals", "quantile", follows="order"),
    *on_rows("responsibilities", filtered=True),
    *on_rows("classify", path=True),
    call("durations"),
    Question("forecast", lambda r, s: r.forecast(s.new).filter(like="probability")),
    Question("forecast", lambda r, s: r.forecast(s.new).filter(regex="estimate|lower"), "mean"),
    plot("plot_states", "order"),
    call("classification_table"),
    Question("random_effects", lambda r, s: r.random_effects(s.new).sort_index(), "units"),
    Question("bands", lambda r, _: ends(r.bands()), "mean"),
    Question("bands", lambda r, s: ends(r.bands(s.new, simultaneous=True)), "mean"),
    Question("means", lambda r, _: ends(r.means()), "mean"),
    Question("means", lambda r, s: ends(r.means(s.data)), "mean"),
    Question("effects", lambda r, s: r.effects(s.x) * s.unit_of_x, "slope"),
    Question("effects", lambda r, s: r.effects(s.x, s.new[:1], True) * s.unit_of_x, "slope"),
    Question("effects", lambda r, s: r.effects(s.z), "slope"),
    call("simulate", follows="order", **SEED),
    Question("simulate", lambda r, s: r.simulate(s.new, **SEED), "order"),
    Question("survival", lambda r, s: r.survival([1, 3], s.new[:1]), "units"),
    Question("survival", lambda r, _: r.survival([1, 3], by_component=True), "units"),
    Question("survival", lambda r, s: r.survival([1, 3], s.new[:2], by_row=True), "units"),
    Question("survival", lambda r, s: r.survival(3, s.new[:1], by_group=True), "units"),
    Question("proportions", lambda r, s: r.proportions(s.new[:2], prob=0.9)),
    # One of several responses.
    *(
        Question("response", partial(of_response, position, ask), follows, by_row)
        for position in (0, 1)
        for ask, follows, by_row in OF_A_RESPONSE
    ),
    # Other variables. The frame has an index of its own, and is in another order.
    Question("class_predictors", lambda r, s: r.class_predictors("~ other", s.reindexed).table),
    Question("distal_outcome", lambda r, s: r.distal_outcome("other", s.reindexed).table),
    Question(
        "distal_outcome", lambda r, s: r.distal_outcome("other ~ confounder", s.reindexed).table
    ),
    # Shapes and diagnostics.
    call("cdf", at=[0.5, 2.5], follows="units"),
    call("density", [0.5, 2.5], follows="units"),
    call("density_moments", follows="units"),
    call("integrated_squared_error", lambda v: np.exp(-np.abs(v)), 0, follows="units"),
    call("running_responsibilities", follows="order"),
    Question("moments_start", lambda r, _: r.moments_start()[1]["slope"], "copies"),
    *map(plot, ["plot", "plot_coefficients", "plot_cdf", "plot_rootogram", "plot_classes"]),
    *map(plot, ["plot_joint"]),
    *(plot(name, "copies") for name in ["plot_trajectories", "plot_proportions"]),
    Question("plot_survival", survival_curves, "copies"),
    *(plot(name, "copies") for name in ["plot_residuals", "plot_moments_start"]),
    *(plot(name, "order") for name in ["plot_quantiles", "plot_responsibilities", "plot_history"]),
    # Posteriors.
    Question("idata", lambda r, _: r.idata.posterior["proportions"]),
    Question("modes", lambda r, _: r.modes["mass"]),
    Question("mode", lambda r, _: r.mode(0).params, "units"),
    Question("log_evidence", lambda r, _: float(r.log_evidence()), "units"),
    Question(
        "compute_log_likelihood",
        lambda r, _: np.sort(r.compute_log_likelihood().log_likelihood["y"][0, 0]),
        "units",
    ),
    Question("loo", lambda r, _: np.sort(r.loo().pareto_k)),
    Question("similarity", lambda r, s: np.sort(r.similarity(s.new), axis=None)),
    Question(
        "compute_predictive",
        lambda r, _: r.compute_predictive(**SEED).posterior_predictive["y"],
        "order",
    ),
    Question(
        "describe_priors", lambda r, _: r.describe_priors().filter(like="prop", axis=0), "order"
    ),
    Question("compute_log_prior", lambda r, _: centred_log_prior(r)),
    Question("prior_influence", lambda r, _: r.prior_influence()[:1]),
    call("n_occupied", follows="order"),
    call("predictive", draws=3, follows="order", **SEED),
    Question("predictive_intervals", lambda r, s: r.predictive_intervals(s.new, **SEED), "order"),
    plot("plot_predictive", "order", draws=2, **SEED),
]


def numbers(answer):
    """All the numbers of an answer, without their labels."""
    if isinstance(answer, Axes):
        heights = [np.asarray(line.get_ydata(), float) for line in answer.lines]
        return np.sort(np.concatenate([[], *heights]))
    if isinstance(answer, xr.Dataset):
        return np.concatenate([numbers(each) for each in answer.values()])
    if isinstance(answer, pd.DataFrame):
        answer = answer.select_dtypes(["number", "bool"])
    return np.asarray(answer, dtype=float).ravel()
