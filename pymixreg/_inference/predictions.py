"""Results by row, averaged over draws. A fit is the case of one draw."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from pymixreg._arrays import Array, Params, Sums, indicators
from pymixreg._components.capabilities import Univariate
from pymixreg._data.censoring import central
from pymixreg._data.rows import Rows, Source, total_over
from pymixreg._inference.centres import centres
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import as_draws, batches, count_draws, fold, select_draws

_CELLS_A_CHUNK = 2_000_000
"""The values of all the draws are held for so many cells at a time, which takes 16 MB."""


def responsibilities(spec: Specification, rows: Rows, draws: Params) -> Array:
    """(component, row)."""
    pieces = batches(draws, spec.k * rows.y.size)
    total = sum(spec.infer_each(rows, piece).responsibilities.sum(axis=0) for piece in pieces)
    return rows.by_row(np.asarray(total) / count_draws(draws))


def own_responsibilities(problem: Problem, draws: Params) -> Array:
    """For the rows of a model. Those of one of several responses rest on all the responses."""
    whole = problem.whole or problem
    return problem.among_own_rows(responsibilities(whole.spec, whole.table.rows, draws))


def assignments(spec: Specification, source: Source, draws: Params) -> Array:
    """(assigned class, component): the total responsibility of each class's units."""
    return np.asarray(total_over(source, partial(_assignments, spec, draws))["totals"])


def _assignments(spec: Specification, draws: Params, rows: Rows, _: int) -> Sums:
    if count_draws(draws) == 1:
        # A fit's own rows also inform integrated proportions, so their mean does not stand in.
        by_unit = spec.infer(rows, select_draws(draws, 0)).responsibilities
    else:
        by_row = responsibilities(spec, rows, draws)
        by_unit = by_row if rows.group is None else by_row[:, np.unique(rows.group, True)[1]]
    return {"totals": rows.weighted(indicators(by_unit.argmax(axis=0), spec.k)) @ by_unit.T}


def pointwise_loglik(spec: Specification, rows: Rows, draws: Params) -> Array:
    """(draw, block)."""
    pieces = batches(draws, spec.k * rows.y.size)
    return np.concatenate([spec.infer_each(rows, piece).by_block for piece in pieces])


def proportions_by_draw(spec: Specification, rows: Rows, draws: Params) -> Array:
    """(draw, component, row), before the row's response is seen but after the earlier ones."""
    return rows.by_row(spec.mixing.predicted(rows, draws, spec.log_density))


def proportions(spec: Specification, rows: Rows, draws: Params) -> Array:
    """(component, row)."""
    pieces = batches(draws, spec.k * rows.n_rows)
    total = sum(proportions_by_draw(spec, rows, piece).sum(axis=0) for piece in pieces)
    return np.asarray(total) / count_draws(draws)


def among_means(spec: Specification, weights: Array) -> Array:
    """Share (..., component, row) weights out among the components that have a mean."""
    if not (without := spec.components.traits.without_mean):
        return weights
    weights = (weights + 1e-300) * np.isin(np.arange(spec.k), without, invert=True)[:, None]
    return weights / weights.sum(axis=-2, keepdims=True)


def mixed(spec: Specification, means: Array, weights: Array) -> Array:
    """Average (draw, component, ..., row) means, with (draw, component, row) weights."""
    if spec.joint:
        pairs = zip(spec.by_response, spec.joint.places.values(), strict=True)
        return np.concatenate([mixed(own, means[:, :, at], weights) for own, at in pairs], axis=1)
    if without := list(spec.components.traits.without_mean):
        means = means.copy()
        means[:, without] = 0.0
    return np.einsum("dk...n,dkn->d...n", means, among_means(spec, weights))


def means(
    spec: Specification,
    rows: Rows,
    draws: Params,
    by_component: bool,
    of: Callable[[Rows, Params], Array] | None = None,
) -> tuple[Array, bool]:
    """([component,] [column,] row): the components' means, or what `of` gives for each.

    Also whether any is a median over the draws.
    """

    def by_draw(some: Rows, piece: Params) -> Array:
        each = (of or spec.components.mean)(some, fold(piece))
        each = each.reshape(-1, spec.k, *each.shape[1:])
        with np.errstate(over="ignore", invalid="ignore"):
            return (
                each if by_component else mixed(spec, each, proportions_by_draw(spec, some, piece))
            )

    return over_draws(spec, rows, draws, lambda some, _, piece: by_draw(some, piece))


def over_draws(
    spec: Specification, rows: Rows, draws: Params, by_draw: Callable[[Rows, Array, Params], Array]
) -> tuple[Array, bool]:
    """The `centres` of (draw, ..., row) values, which are made for a few units at a time.

    `by_draw` takes those units' rows, their numbers, and some draws.
    """
    if count_draws(draws) == 1:
        return by_draw(rows, np.arange(rows.n_units), draws)[0], False
    count = 1 + count_draws(draws) * spec.k * rows.y.size // _CELLS_A_CHUNK
    chunks = np.array_split(np.arange(rows.n_units), min(count, rows.n_units))
    found = []
    for units in chunks:
        some = rows.take(units)
        pieces = batches(draws, spec.k * some.y.size)
        found.append(centres(np.concatenate([by_draw(some, units, piece) for piece in pieces])))
    values = np.concatenate([each for each, _ in found], axis=-1)
    # `take` has put the rows of each group together.
    values = values if rows.group_order is None else values[..., rows.group_order.argsort()]
    return values, any(is_median.any() for _, is_median in found)


def errors(spec: Specification, rows: Rows, draws: Params) -> Array:
    """How far each response is from the prediction that does not see it."""
    if rows.entry is not None and isinstance(spec.components, Univariate):
        expected = spec.components.expected(rows, fold(draws)).reshape(-1, spec.k, rows.n_rows)
        shares = rows.by_row(spec.shares_before_response(rows, draws))
        return central(rows) - mixed(spec, expected, shares).mean(axis=0)
    predicted = means(spec, rows, draws, False)[0] * (1 if rows.trials is None else rows.trials)
    return central(rows) - predicted


def predictive(spec: Specification, rows: Rows, draws: Params, rng: np.random.Generator) -> Array:
    """One set of new responses for each draw: (draw, [column,] row)."""
    each = (select_draws(draws, i) for i in range(count_draws(draws)))
    return np.array([spec.simulate(rows, params, rng)[0].y for params in each])


def residuals(
    problem: Problem, rows: Rows, params: Params, kind: str, rng: np.random.Generator
) -> Array:
    spec = problem.spec
    assert isinstance(spec.components, Univariate)
    # For one of several responses, the others tell of the components too.
    whole, all_rows = (
        (problem.whole.spec, problem.whole.table.rows) if problem.whole else (spec, rows)
    )
    shares = whole.shares_before_response(all_rows, as_draws(params))[0]
    before = problem.among_own_rows(all_rows.by_row(shares))
    if kind == "quantile":
        below, at, above = spec.components.tails(rows, params)
        # Dunn and Smyth (1996): spread the probability of a count, or of a censored response,
        # evenly over its range, to make it continuous.
        share = rng.random(rows.n_rows)
        below, above = below + (1 - share) * at, above + share * at
        below, above = (np.maximum((before * tail).sum(0), 1e-300) for tail in (below, above))
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))
    spread = spec.components.spread(rows, params) if kind == "standardized" else 1.0
    after = problem.among_own_rows(all_rows.by_row(whole.infer(all_rows, params).responsibilities))
    classes = among_means(spec, after).argmax(axis=0)
    centre = spec.components.expected(rows, params)
    if np.isinf(centre).any():
        raise ValueError(
            f"A component has no finite mean, so kind={kind!r} has no value. Use kind='quantile'."
        )
    if spec.markov:
        # These are the errors of forecasts one step ahead.
        weights = among_means(spec, before)
        forecast = (weights * centre).sum(axis=0)
        variance = (weights * (spread**2 + (centre - forecast) ** 2)).sum(axis=0)
        return (central(rows) - forecast) / (np.sqrt(variance) if kind == "standardized" else 1)
    values = (central(rows) - centre) / np.maximum(spread, 1e-150)
    return values[classes, np.arange(rows.n_rows)]
