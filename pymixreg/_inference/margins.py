"""The distribution of the response over all the rows, as the model has it and as it was seen."""

from dataclasses import replace

import numpy as np

from pymixreg._arrays import Array, Params, kaplan_meier, weighted_quantile
from pymixreg._components.capabilities import Univariate
from pymixreg._components.regression.distribution import Observed
from pymixreg._data.rows import Rows
from pymixreg._inference import predictions
from pymixreg._inference.bands import regression_of
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import count_draws, fold, select_draws

_MOST_CELLS = 20_000
"""Rows times draws, at each value of the response."""
_MOST_DRAWS = 20
"""A mean curve needs few draws, and each costs a pass at every value."""
_MOST_COUNTS = 150
"""More bars than this cannot be seen."""
_TIMES = 80
"""The points of a curve that are evenly spaced. As many again are at quantiles."""
_BELOW, _AT, _ABOVE = range(3)
"""The order of the probabilities that `Univariate.tails` gives."""


def _representative(problem: Problem, draws: Params) -> Rows:
    """Rows without groups that stand for them all, at even steps of weight along their means."""
    rows, most = problem.table.rows, _MOST_CELLS // count_draws(draws)
    rows = replace(rows.ungrouped(), Z=None if rows.Z is None else rows.by_row(rows.Z))
    if rows.n_rows <= most:
        return rows
    means = predictions.means(problem.spec, rows, select_draws(draws, slice(1)), False)[0]
    order = np.argsort(means * (1 if rows.trials is None else rows.trials))
    totals = rows.frequencies[order].cumsum()
    chosen = order[totals.searchsorted((np.arange(most) + 0.5) / most * totals[-1])]
    return rows.take(chosen).with_weights(None)


def _averaged(problem: Problem, draws: Params, values: Array, tail: int) -> Array:
    """(component, value): each one's proportion times one of its `tails`, averaged over rows."""
    draws = select_draws(draws, slice(None, None, 1 + count_draws(draws) // _MOST_DRAWS))
    components, rows = problem.spec.components, _representative(problem, draws)
    assert isinstance(components, Univariate)
    proportions = np.exp(problem.spec.mixing.log_proportions(rows, draws))
    weights = proportions * rows.frequencies / rows.frequencies.sum() / len(proportions)
    uncensored = replace(rows, lower=None, upper=None, event=None)

    def at(value: float) -> Array:
        chances = components.tails(replace(uncensored, y=np.full(rows.n_rows, value)), fold(draws))
        return (chances[tail].reshape(weights.shape) * weights).sum(axis=(0, 2))

    return np.transpose([at(value) for value in values])


def frequencies(problem: Problem, draws: Params) -> tuple[Array, Array, Array]:
    """Some counts, how often each was seen, and how often each component expects it."""
    rows, regression = support.rows_for(problem, "plot_rootogram()"), regression_of(problem)
    low, high = min(rows.y.min(), 0), rows.y.max()
    if high - low > 30:
        low, high = weighted_quantile(rows.y, [0.002, 0.995], rows.row_weights)
    # Large counts are pooled, so that there are not more bars than can be seen.
    step = 1 + (high - low) // _MOST_COUNTS
    edges = np.arange(low, high + step + 1, step)
    seen = np.histogram(rows.y, edges - 0.5, weights=rows.frequencies)[0]
    top = np.max(regression.response.greatest(Observed.of(rows)))
    above = _averaged(problem, draws, np.clip(edges - 1, 0, top), _ABOVE)
    whole = sum(_averaged(problem, draws, np.zeros(1), tail) for tail in (_AT, _ABOVE))
    above = np.where(edges <= 0, whole, above)
    return edges[:-1] + (step - 1) / 2, seen, -np.diff(above) * rows.frequencies.sum()


def survival(problem: Problem, draws: Params) -> tuple[Array, Array, Array, tuple[Array, Array]]:
    """Some times, the components' survival curves, the mixture's, and Kaplan and Meier's steps."""
    rows = support.rows_for(problem, "plot_survival()")
    if rows.lower is not None and (rows.y <= rows.lower).any():
        raise ValueError("The Kaplan-Meier estimate does not allow rows that are censored below.")
    y = rows.y if rows.upper is None else np.minimum(rows.y, rows.upper)
    ended = np.ones(len(y), dtype=bool) if rows.upper is None else y < rows.upper
    ended &= True if rows.event is None else rows.event > 0
    times = np.union1d(
        np.linspace(y.min(), y.max(), _TIMES), np.quantile(y, np.linspace(0, 1, _TIMES))
    )
    joint = _averaged(problem, draws, times, _ABOVE)
    proportions = sum(_averaged(problem, draws, times[:1], tail) for tail in (_BELOW, _AT, _ABOVE))
    return times, joint / proportions, joint.sum(axis=0), kaplan_meier(y, ended, rows.frequencies)
