"""The distribution of the response over all the rows, as the model has it and as it was seen."""

from dataclasses import replace

import numpy as np

from pymixreg._arrays import Array, Params, weighted_quantile
from pymixreg._components.capabilities import Univariate
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._inference import predictions
from pymixreg._inference.bands import regression_of
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import count_draws, fold, select_draws

_MOST_CELLS = 20_000
"""Rows times draws, at each value of the response."""
_MOST_DRAWS = 20
"""A mean curve needs few draws, and each costs a pass at every value."""
_MOST_COUNTS = 150
"""More bars than this cannot be seen."""
_BELOW, _AT, _ABOVE = range(3)
"""The order of the probabilities that `Univariate.tails` gives."""


def ungrouped(rows: Rows) -> Rows:
    """Each row keeps its group's predictors of the proportions."""
    return replace(rows.ungrouped(), Z=None if rows.Z is None else rows.by_row(rows.Z))


def representative(spec: Specification, rows: Rows, draws: Params, most: int) -> Rows:
    """Rows without groups that stand for them all, at even steps of weight along their means."""
    if (rows := ungrouped(rows)).n_rows <= most:
        return rows
    means = predictions.means(spec, rows, select_draws(draws, slice(1)), False)[0]
    order = np.argsort(means * (1 if rows.trials is None else rows.trials))
    totals = rows.frequencies[order].cumsum()
    chosen = order[totals.searchsorted((np.arange(most) + 0.5) / most * totals[-1])]
    return rows.take(chosen).with_weights(None)


def _averaged(problem: Problem, draws: Params, values: Array, tail: int) -> Array:
    """(component, value): each one's proportion times one of its `tails`, averaged over rows."""
    draws = select_draws(draws, slice(None, None, 1 + count_draws(draws) // _MOST_DRAWS))
    components = problem.spec.components
    rows = representative(
        problem.spec, problem.table.rows, draws, _MOST_CELLS // count_draws(draws)
    )
    assert isinstance(components, Univariate)
    proportions = np.exp(problem.spec.mixing.log_proportions(rows, draws))
    weights = proportions * rows.frequencies / rows.frequencies.sum() / len(proportions)

    def at(value: float) -> Array:
        chances = components.tails(replace(rows, y=np.full(rows.n_rows, value)), fold(draws))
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
