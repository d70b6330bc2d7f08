"""The probabilities of a hidden chain's states at every step, and forecasts from its last ones."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._components.capabilities import Univariate
from pymixreg._data.rows import Rows
from pymixreg._data.steps import Steps
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import count_draws, fold, select_draws
from pymixreg.mixing._markov import MarkovMixing
from pymixreg.mixing._recursions import HiddenChain

_MOST_CELLS = 10_000_000
"""The probabilities of so many draws, states and steps are held at once, which takes 80 MB."""
_FEWEST_DRAWS = 20
"""However long the series. Its posterior is then so narrow that few draws serve."""
_HALVINGS = 60
"""They locate a quantile to the last digit."""


def affordable(draws: Params, cells_a_draw: int) -> Params:
    """All the draws or, if there would be no room for their results, evenly spaced ones."""
    most = max(_MOST_CELLS // cells_a_draw, _FEWEST_DRAWS)
    return select_draws(draws, slice(None, None, -(-count_draws(draws) // most)))


def chains(
    spec: Specification, rows: Rows | None, steps: Steps, draws: Params
) -> Iterator[HiddenChain]:
    """One for each draw. Without `rows`, no step gives any evidence."""
    assert isinstance(spec.mixing, MarkovMixing)
    return spec.mixing.chains(rows, steps, draws, spec.log_density)


def probabilities(
    spec: Specification, rows: Rows | None, steps: Steps, draws: Params, kind: str
) -> Array:
    """(draw, state, step): those that are "predicted", "filtered" or "smoothed"."""
    return np.array([getattr(each.states(), kind).T for each in chains(spec, rows, steps, draws)])


def leaving(spec: Specification, rows: Rows, draws: Params) -> Array:
    """(draw, state): the moves out of a state that the model expects, over its steps in it.

    A step counts as far as the chain is in that state there, given the predictors alone. A plain
    mean over the steps would be led by those at which it is hardly ever in it.
    """
    assert rows.steps is not None
    each = chains(spec, None, replace(rows.steps, labels=None), draws)
    moves = np.array([chain.states(rows.as_blocks.frequencies).moves.sum(axis=0) for chain in each])
    return np.asarray((moves * (1 - np.eye(spec.k))).sum(axis=-1) / (moves.sum(axis=-1) + 1e-300))


def onwards(
    spec: Specification, rows: Rows, future: Steps, continued: Array, draws: Params
) -> Array:
    """(draw, state, step) of the future, whose sequences are those that are `continued`."""
    assert rows.steps is not None
    ends, found = rows.steps.starts[continued + 1] - 1, []
    pairs = zip(
        chains(spec, rows, rows.steps, draws), chains(spec, None, future, draws), strict=True
    )
    for past, coming in pairs:
        matrices = coming.transitions[future.starts[:-1] if future.Z is not None else [0]]
        initial = (past.states().filtered[ends, None] @ matrices)[:, 0]
        found.append(replace(coming, initial=initial).states().predicted.T)
    return np.array(found)


def quantiles(
    spec: Specification, rows: Rows, draws: Params, weights: Array, level: float, scale: float
) -> Array:
    """Of each row's response, whose component has (draw, component, row) `weights`.

    The search begins within `scale` of the middle, and widens until it holds the quantile. That
    is infinite if so many are cured that no time reaches the level.
    """
    components, folded = spec.components, fold(draws)
    assert isinstance(components, Univariate)
    weights, whole = (
        weights.reshape(-1, rows.n_rows) / len(weights),
        spec.components.traits.discrete,
    )

    def is_reached(y: Array) -> Array:
        with np.errstate(all="ignore"):
            below, at, _ = components.tails(replace(rows, y=np.floor(y) if whole else y), folded)
        return np.asarray((weights * np.nan_to_num(below + at)).sum(axis=0) >= level)

    means = spec.components.mean(rows, folded) * (1 if rows.trials is None else rows.trials)
    is_finite = np.resize(~np.isin(np.arange(spec.k), components.traits.without_mean), len(means))
    centre, is_infinite = (
        np.median(means[is_finite], axis=0),
        weights[is_finite].sum(axis=0) <= level,
    )
    width = np.full(rows.n_rows, scale)
    for _ in range(10 * _HALVINGS):
        holds = is_infinite | (is_reached(centre + width) & ~is_reached(centre - width))
        if holds.all():
            break
        width = np.where(holds, width, 2 * width)
    low, high = centre - width, centre + width
    for _ in range(_HALVINGS):
        reached = is_reached(middle := (low + high) / 2)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.where(is_infinite, np.inf, np.floor(high) if whole else high)
