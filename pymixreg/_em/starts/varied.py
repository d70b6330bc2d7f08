"""The starts of one round of the default search, as states."""

from contextlib import suppress

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.rows import Rows
from pymixreg._em.m_step import states_from, translate
from pymixreg._em.starts import moments, quantiles, weights
from pymixreg._em.verdicts import POINT_MASS_SHARE
from pymixreg._model.specification import Specification

_CELLS_A_BATCH = 4_000_000
"""The weights of starts are made so many at a time, which takes 32 MB."""

_SHAPE_MOVES = -4.0, -1.5, 1.5, 4.0
"""In free coordinates, of which one is about the change that a single row can show."""


def draw_starts(
    spec: Specification, rows: Rows, count: int, rng: np.random.Generator, with_fixed: bool
) -> Array:
    """Random starts and, if `with_fixed`, the few that need no chance."""
    ordinary = spec.ordinary
    batch = max(1, _CELLS_A_BATCH // (spec.k * rows.n_units))
    fixed = _fixed_starts(ordinary, rows) if with_fixed else np.empty((0, ordinary.layout.size))
    states = [translate(ordinary, spec, fixed)]
    for done in range(len(fixed), count, batch):
        size = min(batch, count - done)
        n_cuts = size // 2 if spec.mixing.features(rows).size else 0
        if n_cuts:
            states.append(states_from(spec, rows, draw_cuts(spec, rows, n_cuts, rng)))
        if spec.markov:
            n_cuts = size // 3
            states.append(
                translate(
                    ordinary,
                    spec,
                    states_from(ordinary, rows, draw_spells(spec, rows, n_cuts, rng)),
                )
            )
        varied = states_from(ordinary, rows, weights.varied(spec, rows, size - n_cuts, rng))
        states.append(translate(ordinary, spec, varied))
    return np.concatenate(states)


def _fixed_starts(spec: Specification, rows: Rows) -> Array:
    states = [states_from(spec, rows, weights.ties(spec, rows, POINT_MASS_SHARE))]
    if quantiles.obstacle(spec) is None:
        states.append(quantiles.states(spec, rows))
    if moments.obstacle(spec, rows) is None:
        # Bins that are too sparse rule this start out, and the search has others.
        with suppress(ValueError):
            states.append(moments.states(spec, moments.analyse(spec, rows, None)))
    return np.concatenate(states)


def draw_cuts(spec: Specification, rows: Rows, count: int, rng: np.random.Generator) -> Array:
    """Weights for classes that are cut along the predictors of the proportions.

    Half are slices across a random direction, and half are clusters in those predictors and the
    response together.
    """
    k, along = spec.k, spec.mixing.features(rows)
    positions = rng.normal(size=(count - count // 2, len(along))) @ along
    ranks = (positions + 1e-6 * rng.random(positions.shape)).argsort(axis=1).argsort(axis=1)
    edges = rng.dirichlet(np.full(k, 3.0), len(ranks)).cumsum(axis=1)[:, :-1] * rows.n_units
    labels = [(ranks[:, None, :] >= edges[..., None]).sum(axis=1)]

    response = weights.unit_features(spec, rows)
    response = response / (np.sqrt(response.var(axis=1).sum()) or 1.0)
    for stretch in np.exp(rng.normal(size=count // 2)):
        features = np.vstack([along / np.sqrt(len(along)), stretch * response])
        labels.append(weights.k_means(features, weights.nearest_seed(features, k, 1, rng), k, 2))
    return weights.softened(np.concatenate(labels), k, rows)


def draw_spells(spec: Specification, rows: Rows, count: int, rng: np.random.Generator) -> Array:
    """Weights that give each component one run of neighbouring rows, of a random length."""
    n, least = rows.n_units, 2 * spec.components.traits.rows_to_fit + 2
    rank = np.arange(n) if rows.step is None else rows.step.argsort().argsort()
    lengths = least * max(n / spec.k / least, 1) ** rng.random((count, spec.k, 1))
    firsts = rng.random((count, spec.k, 1)) * (n - lengths)
    inside = (rank >= firsts) & (rank < firsts + lengths)
    return rows.weighted((inside + 0.02 / n) / lengths * n / spec.k)


def draw_moves(
    spec: Specification, rows: Rows, state: Array, count: int, rng: np.random.Generator
) -> Array:
    """Starts that differ from a fit in one component."""
    count = min(count, max(spec.k, _CELLS_A_BATCH // (spec.k * rows.n_units)))
    return states_from(spec, rows, weights.neighbours(spec, rows, state, count, rng))


def other_shapes(spec: Specification, state: Array) -> Array:
    """Copies of a state, in each of which one shape in which EM may stall has moved far."""
    moves = []
    slots = [slot for own in spec.regressions for part in own.parts for slot in part.slots]
    names = {s.predictor.parameter.name for s in slots if s.auxiliary and s.auxiliary.may_stall}
    for parameter, part in spec.layout.parts:
        if parameter.name in names:
            moves += [np.outer(_SHAPE_MOVES, unit) for unit in np.eye(len(state))[part]]
    return state + np.vstack([np.empty((0, len(state))), *moves])
