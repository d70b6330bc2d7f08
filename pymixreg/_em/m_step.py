"""The whole M-step, for weights that are held fixed: those of a start, of CEM or of SEM."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from pymixreg._arrays import Array, Sums, add_sums
from pymixreg._compiled.em.calls import CompiledStep
from pymixreg._data.rows import Rows, Source
from pymixreg._em.loop import Stopping, iterate, iterate_each
from pymixreg._model.likelihood import likelihood_of
from pymixreg._model.specification import Specification

Assign: TypeAlias = Callable[[Rows, int], tuple[float, Array]]
"""Gives a piece of the data its objective and its (component, unit) weights."""

_BACKGROUND = 0.2
"""The share of each row that a start gives to a component without parameters."""
_THOROUGH, _ROUGH = Stopping(1e-7, 25, True, False), Stopping(1e-2, 4, True, False)


def maximise_for(
    spec: Specification, source: Source, assign: Assign, state: Array
) -> tuple[float, Array]:
    """The objective at `state`, and the state that suits the weights which are assigned there."""
    if not isinstance(source, Rows):
        return _maximise_over_partitions(spec, source, assign, state)
    objective, weights = assign(source, 0)
    return objective, _maximised(spec, source, weights[None], state, _THOROUGH)[0]


def states_from(spec: Specification, rows: Rows, weights: Array, rough: bool = True) -> Array:
    """Turn (start, component, unit) weights into states."""
    origin = np.zeros(spec.layout.size)
    if spec.components.traits.families.any() or rows.labels is not None:
        weights = _where_possible(spec, rows, weights, origin, rough)
    return _maximised(spec, rows, weights, origin, _ROUGH if rough else _THOROUGH)


def translate(ordinary: Specification, spec: Specification, states: Array) -> Array:
    """Turn states with constant proportions into those of another mixing."""
    if isinstance(spec.mixing, type(ordinary.mixing)):
        return states
    with np.errstate(all="ignore"):
        estimates = [ordinary.layout.unpack(state) for state in states]
        packed = [spec.layout.pack(p | spec.mixing.start(p["proportions"])) for p in estimates]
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


def _maximised(
    spec: Specification, rows: Rows, weights: Array, state: Array, rule: Stopping
) -> Array:
    """Where each set of (component, unit) weights leads from a state, or NaN if one is empty."""
    likelihood, is_exact = likelihood_of(spec, rows), _is_exact(spec)
    is_usable = weights.any(axis=2).all(axis=1)
    states = np.full((len(weights), len(state)), np.nan)
    if not is_usable.any():
        return states
    weights = weights if is_usable.all() else weights[is_usable]
    if not isinstance(step := likelihood.stepper(weights), CompiledStep):
        steps = map(likelihood.stepper, weights)
        states[is_usable] = [
            s(state)[1] if is_exact else iterate(s, state, rule).state for s in steps
        ]
    elif is_exact:
        states[is_usable] = step.for_each_set(np.ascontiguousarray(state))
    else:
        runs = iterate_each(step, np.tile(state, (len(weights), 1)), rule)
        states[is_usable] = [run.state for run in runs]
    return states


def _maximise_over_partitions(
    spec: Specification, source: Source, assign: Assign, state: Array
) -> tuple[float, Array]:
    """The weights are too many to keep, so each pass assigns them anew."""
    likelihood, passes = likelihood_of(spec, source), list[Sums]()

    def step(free: Array) -> tuple[float, Array]:
        passes.append(sums := add_sums(source.map(partial(_assigned_sums, spec, free, assign))))
        return sums["loglik"], likelihood.update(free, sums)

    following = step(state)[1] if _is_exact(spec) else iterate(step, state, _THOROUGH).state
    return passes[0]["objective"], following if passes[0]["members"].all() else state * np.nan


def _assigned_sums(
    spec: Specification, free: Array, assign: Assign, rows: Rows, position: int
) -> Sums:
    # A partition may run on another thread or machine, beyond the caller's error state.
    with np.errstate(all="ignore"):
        objective, weights = assign(rows, position)
    return likelihood_of(spec, rows).sums_given(free, weights) | {"objective": objective}
