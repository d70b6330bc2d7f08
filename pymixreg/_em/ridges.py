"""Quasi-Newton steps for a run of EM that creeps along a flat ridge.

EM's step is about the gradient times the inverse of the complete data's information. It therefore
serves limited-memory BFGS as a first guess at Newton's step, which the past steps then correct
(Jamshidian and Jennrich, 1997; De Sterck and Howse, 2018). As in `loop`, the same source runs in
the interpreter and compiled.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numba import carray
from numba.extending import overload, register_jitable

from pymixreg._arrays import Array
from pymixreg._compat.numba import WITH_REFERENCE_COUNTS
from pymixreg._compiled.em.engine import Engine, em_step
from pymixreg._compiled.toolchain.compiler import Pointer, Routine
from pymixreg._compiled.toolchain.memory import at, clear, nowhere
from pymixreg._em.loop import ROUNDING, UNFINISHED, Run, Stopping, is_finite, iterate
from pymixreg._em.vectors import OPTIONS, add_to, assign, clipped, dot, largest_change, mix
from pymixreg._model.likelihood import Step

Slope: TypeAlias = Callable[[Array], tuple[float, Array, Array]]
"""From a state to its log-likelihood, the state that EM goes to, and the gradient."""

_FIRST_PATIENCE = 20
"""Iterations of EM before the first climb. Most runs with the right k need no more."""
_PATIENCE = 6
"""Iterations of EM after a climb that gained, which is enough to see that it has converged."""
LONGEST_CLIMB = 150
"""In steps. EM then takes a turn, and the curvature is learnt afresh."""
_MEMORY = 30
"""The past steps that give the curvature. With 8, a climb takes about twice as many."""
_REACH = 2.0
"""Of one step, in each free coordinate. A longer one could land on a component's collapse."""
_TRIALS = 8
"""Lengths that are tried along one direction, each four times or a quarter of the last."""
_STILL_STEEP = 0.9
"""A step that leaves more of the slope than this is too short. It is Wolfe's usual constant."""


def iterate_and_climb(
    step: Step, slope: Slope | Engine, state: Array, rule: Stopping, most: int
) -> Run:
    """As `iterate`, with at most so many iterations at once. Only EM can find it converged."""
    pieces, left, patience = list[Array](), rule.max_iter, _FIRST_PATIENCE
    while True:
        state, history, status = iterate(
            step, state, rule._replace(max_iter=min(patience, left, most))
        )
        left -= len(history) - 1
        if status != UNFINISHED or left <= 0:
            return Run(state, np.concatenate([*pieces, history]), status)
        pieces.append(history[:-1])
        # The climb ends on a step of EM, which brings it back inside the M-step's bounds.
        landed, path = climb(slope, state, rule.tol / 10, min(LONGEST_CLIMB, left - 1, most))
        reached = step(landed)[0] if len(path) and np.isfinite(landed).all() else np.nan
        if reached > history[-1]:
            pieces.append(path[path <= reached])
            state, left, patience = landed, left - len(pieces[-1]), _PATIENCE
        else:
            patience *= 2


def climb(slope: Slope | Engine, state: Array, tol: float, most: int) -> tuple[Array, Array]:
    """Returns where EM goes from the last state, and the log-likelihood at each state."""
    history, size = np.empty(most + 1), len(state)
    if not isinstance(slope, Engine):
        state, count = _climb(
            slope, state, np.full(size, -np.inf), np.full(size, np.inf), history, tol, most
        )
        return state, history[:count]
    parts = slope.proportions.logits, slope.coefficients.linear
    low, high = (np.concatenate([getattr(each, end) for each in parts]) for end in ("low", "high"))
    state = np.array(state, dtype=float)
    return state, history[: _compiled_climb(slope, state, low, high, size, history, tol, most)]


@register_jitable(**OPTIONS)
def _climb(
    slope: Any, state: Array, low: Array, high: Array, history: Array, tol: float, most: int
) -> tuple[Array, int]:
    value, following, gradient = _take(slope, state)
    history[0], count, n_pairs, n_small = value, 1, 0, 0
    # For each past step: the step, the fall of the gradient, and the fall of EM's step.
    memory, scales = np.empty((3 * _MEMORY, len(state))), np.empty((2, _MEMORY))
    while count <= most and n_small < 2 and is_finite(value, following):
        plain = mix(1.0, following, -1.0, state)
        direction = _direction(plain, gradient, memory, scales, n_pairs)
        trial, reached, after, beyond = _along(slope, state, value, gradient, direction, low, high)
        if not reached > value:
            if not n_pairs:
                break
            n_pairs = 0
            continue
        change, fall = mix(1.0, trial, -1.0, state), mix(1.0, gradient, -1.0, beyond)
        # Where the surface does not curve downwards, the step tells nothing that BFGS can use.
        if dot(change, fall) > 1e-3 * abs(dot(change, gradient)):
            slot = n_pairs % _MEMORY
            scales[0, slot], n_pairs = 1 / dot(change, fall), n_pairs + 1
            add_to(plain, -1.0, mix(1.0, after, -1.0, trial))
            assign(memory[3 * slot], change)
            assign(memory[3 * slot + 1], fall)
            assign(memory[3 * slot + 2], plain)
        n_small = n_small + 1 if reached - value < max(tol, ROUNDING * abs(value)) else 0
        state, value, following, gradient = trial, reached, after, beyond
        history[count], count = value, count + 1
    return following, count


@register_jitable(**OPTIONS)
def _direction(plain: Array, gradient: Array, memory: Array, scales: Array, n_pairs: int) -> Array:
    """The two loops of limited-memory BFGS, in which EM's step stands for the first guess."""
    direction = mix(1.0, plain, 0.0, plain)
    rest = mix(1.0, gradient, 0.0, plain)
    first = max(n_pairs - _MEMORY, 0)
    for number in range(n_pairs - 1, first - 1, -1):
        slot = number % _MEMORY
        scales[1, slot] = scales[0, slot] * dot(memory[3 * slot], rest)
        add_to(rest, -scales[1, slot], memory[3 * slot + 1])
        add_to(direction, -scales[1, slot], memory[3 * slot + 2])
    for number in range(first, n_pairs):
        slot = number % _MEMORY
        share = scales[1, slot] - scales[0, slot] * dot(memory[3 * slot + 1], direction)
        add_to(direction, share, memory[3 * slot])
    return direction


@register_jitable(**OPTIONS)
def _along(
    slope: Any,
    state: Array,
    value: float,
    gradient: Array,
    direction: Array,
    low: Array,
    high: Array,
) -> tuple[Array, float, Array, Array]:
    """The best of a few steps in a direction, with what `_take` gives there; or a value of −inf."""
    best, rise = (state, -math.inf, state, gradient), dot(gradient, direction)
    longest = _REACH / (largest_change(state, mix(1.0, state, 1.0, direction)) + 1e-300)
    length, has_shrunk = min(1.0, longest), False
    for _ in range(_TRIALS if rise > 0 else 0):
        trial = clipped(mix(1.0, state, length, direction), low, high)
        reached, after, beyond = _take(slope, trial)
        if is_finite(reached, after) and reached > max(value, best[1]):
            best = trial, reached, after, beyond
            if has_shrunk or length >= longest or not dot(beyond, direction) > _STILL_STEEP * rise:
                break
            length = min(4 * length, longest)
        elif best[1] > value:
            break
        else:
            length, has_shrunk = length / 4, True
    return best


def _take(slope: Any, state: Array) -> tuple[float, Array, Array]:
    return slope(state)  # type: ignore[no-any-return]


@overload(_take, strict=False, jit_options=OPTIONS)
def _compiled_take(slope: Any, state: Any) -> Any:
    def take(slope: Any, state: Array) -> tuple[float, Array, Array]:
        following, gradient = np.empty(len(state)), np.empty(len(state))
        clear(gradient)
        value = em_step(slope, at(state, 0), nowhere(), at(following, 0), at(gradient, 0))
        return value, following, gradient

    return take


def _run_compiled(
    engine: Engine,
    state: Pointer,
    low: Pointer,
    high: Pointer,
    size: int,
    history: Pointer,
    tol: float,
    most: int,
) -> int:
    """Overwrite the state, and return the length of the history."""
    start = carray(state, size)
    last, count = _climb(engine, start, carray(low, size), carray(high, size), history, tol, most)
    assign(start, last)
    return count


_compiled_climb = Routine(_run_compiled, needs=[em_step], **WITH_REFERENCE_COUNTS)
