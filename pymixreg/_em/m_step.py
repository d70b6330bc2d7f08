"""The whole M-step, for weights that are held fixed: those of a start, of CEM or of SEM."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from pymixreg._arrays import Array, Params, Sums
from pymixreg._data.rows import Rows, Source, total_over
from pymixreg._em.loop import CompiledStep, Stopping, guarded, iterate
from pymixreg._model.specification import Specification

Assign: TypeAlias = Callable[[Rows, int], tuple[float, Array]]
"""Gives a piece of the data its objective and its (component, unit) weights.

It may give two sets of weights: first for the proportions, and then for the components.
"""

_BACKGROUND = 0.2
"""The share of each row that a start gives to a component without parameters."""
_THOROUGH, _ROUGH = Stopping(1e-7, 25, True, False), Stopping(1e-2, 4, True, False)


def maximise_for(
    spec: Specification, source: Source, assign: Assign, state: Array
) -> tuple[float, Array]:
    """The objective at `state`, and the state that suits the weights which are assigned there."""
    if not isinstance(source, Rows):
        return _in_steps(spec, source, assign, state, _THOROUGH)
    objective, weights = assign(source, 0)
    return objective, _maximiser(spec, source, _THOROUGH)(weights, state)


def states_from(spec: Specification, rows: Rows, weights: Array, rough: bool = True) -> Array:
    """Turn (start, component, unit) weights into states."""
    maximise = _maximiser(spec, rows, _ROUGH if rough else _THOROUGH)
    origin = np.zeros(spec.layout.size)
    if spec.components.traits.families.any() or rows.labels is not None:
        weights = _where_possible(spec, rows, weights, origin, rough)
    return np.array([maximise(each, origin) for each in weights]).reshape(len(weights), len(origin))


def translate(ordinary: Specification, spec: Specification, states: Array) -> Array:
    """Turn states with constant proportions into those of another mixing."""
    if isinstance(spec.mixing, type(ordinary.mixing)):
        return states
    with np.errstate(all="ignore"):
        each = [ordinary.layout.unpack(state) for state in states]
        packed = [spec.layout.pack(p | spec.mixing.start(p["proportions"])) for p in each]
    return np.array(packed).reshape(len(states), spec.layout.size)


def _where_possible(
    spec: Specification, rows: Rows, weights: Array, origin: Array, rough: bool
) -> Array:
    """Keep each unit out of the components that its response or its label rules out."""
    with np.errstate(all="ignore"):
        possible = spec.log_density(rows, spec.layout.unpack(origin)) > -np.inf
    whole = rows.weighted(np.ones(rows.n_units))
    if rough:
        # A start that is meant for a line says nothing of a component that has none.
        weights = np.where(
            spec.components.traits.has_parameters[:, None], weights, _BACKGROUND * whole
        )
    trace = 1e-6 * whole / rows.n_units
    return possible * np.where(possible.sum(axis=0) == 1, whole, weights + trace)


def _is_exact(spec: Specification) -> bool:
    return spec.components.traits.exact_m_step and spec.mixing.exact_m_step


def _maximiser(spec: Specification, rows: Rows, rule: Stopping) -> Callable[[Array, Array], Array]:
    engine, exact = spec.engine(rows) if spec.separable else None, _is_exact(spec)

    def maximise(weights: Array, state: Array) -> Array:
        if engine is None or weights.ndim == 3:
            return _in_steps(spec, rows, lambda *_: (0.0, weights), state, rule)[1]
        if not weights.any(axis=1).all():
            return state * np.nan
        step = CompiledStep(engine, np.ascontiguousarray(weights))
        return step(state)[1] if exact else iterate(step, state, rule)[0]

    return maximise


def _in_steps(
    spec: Specification, source: Source, assign: Assign, state: Array, rule: Stopping
) -> tuple[float, Array]:
    passes: list[Sums] = []

    def step(free: Array) -> tuple[float, Array]:
        params = spec.layout.unpack(free)
        sums = total_over(source, partial(_complete_sums, spec, params, assign))
        passes.append(sums)
        return sums["complete_loglik"], spec.layout.pack(spec.maximise(params, sums))

    safe = guarded(step)
    following = safe(state)[1] if _is_exact(spec) else iterate(safe, state, rule)[0]
    if not passes or not passes[0]["members"].all():
        following = state * np.nan
    return passes[0]["objective"] if passes else np.nan, following


def _complete_sums(
    spec: Specification, params: Params, assign: Assign, rows: Rows, at: int
) -> Sums:
    with np.errstate(all="ignore"):
        objective, weights = assign(rows, at)
        # Faria and Soromenho weight each member's row, but count it whole in the proportions.
        members, weights = weights if weights.ndim == 3 else (weights, weights)
        sums = spec.fast.statistics(rows, params, weights)
        sums |= spec.mixing.statistics(rows, params, members)
        complete = 0.0
        if not _is_exact(spec):
            complete = np.sum(weights * spec.log_density(rows, params), where=weights > 0)
            if not spec.mixing.exact_m_step:
                complete += (members * spec.mixing.log_proportions(rows, params)).sum()
    return sums | {"objective": objective, "complete_loglik": complete}
