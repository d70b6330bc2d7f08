"""The one loop. Every fitter, family and mixing runs in it.

A *step* takes the free vector to its objective and the next free vector. The same source runs in
the interpreter on any step, and compiled on the step of an `Engine`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import carray
from numba.extending import overload, register_jitable

from pymixreg._arrays import Array
from pymixreg._compat.numba import WITH_REFERENCE_COUNTS
from pymixreg._compiled.em.calls import CompiledStep
from pymixreg._compiled.em.engine import Engine, em_step
from pymixreg._compiled.em.regression_pass import count_units
from pymixreg._compiled.toolchain.compiler import Pointer, Routine
from pymixreg._compiled.toolchain.memory import at, is_given, nowhere
from pymixreg._em.vectors import OPTIONS, assign, dot, largest_change, mix
from pymixreg._model.likelihood import Step
from pymixreg._progress import no_progress

UNFINISHED, CONVERGED, FAILED = 0, 1, 2
ROUNDING = 4e-15
"""The relative error of a sum of log densities. A smaller fall is no fall."""
_HALVINGS = 20
"""A step that still goes down at a millionth of its length is at a maximum."""
_WORTH_EXTRAPOLATING = 1.2
"""In steps of EM. A shorter extrapolation gains no more than the two passes that it costs would."""
_SIGN_OF_A_RIDGE = 1.5
"""The same for a run that seems to have converged, where only a slow direction could add much."""
_MOST_ITERATIONS = 10_000_000
"""The history is allocated before the run, and this keeps it to 80 MB."""


class Stopping(NamedTuple):
    tol: float
    max_iter: int
    ascent: bool
    """Whether steps raise the objective. If not, progress is the change in the parameters."""
    accelerate: bool


class Run(NamedTuple):
    state: Array
    """Where it ended."""
    history: Array
    """The objective at each state on the way, from the start to that end."""
    status: int
    """`UNFINISHED`, `CONVERGED` or `FAILED`."""

    @property
    def objective(self) -> float:
        return float(self.history[-1])

    def followed_by(self, later: "Run") -> "Run":
        """This run joined to one that began at its end."""
        return later._replace(history=np.concatenate([self.history[:-1], later.history]))


def guarded(step: Step, tick: Callable[[], None] = no_progress) -> Step:
    """A trial state may overflow or be singular. The loop sees a NaN, and turns back."""

    def safe(state: Array) -> tuple[float, Array]:
        tick()
        try:
            with np.errstate(all="ignore"):
                value, following = step(state)
        except np.linalg.LinAlgError:
            return np.nan, state
        return float(value), following if np.isfinite(following).all() else state * np.nan

    return safe


def iterate(step: Step, state: Array, rule: Stopping) -> Run:
    """Repeat a step from a state until the rule stops it."""
    return iterate_each(step, state[None], rule)[0]


def iterate_each(step: Step, states: Array, rule: Stopping) -> list[Run]:
    """The same from each of some states, which a compiled step takes in one call.

    If that step is `given` weights, it must have a set of them for each state.
    """
    most = min(rule.max_iter, _MOST_ITERATIONS)
    histories, settings = np.empty((len(states), most + 1)), (rule.tol, most, *rule[2:])
    if isinstance(step, CompiledStep):
        states, ends = np.array(states, dtype=float, order="C"), np.empty((len(states), 2))
        _compiled_loop(step.engine, step.given, states, *states.shape, histories, ends, *settings)
        results = zip(states, *ends.astype(int).T.tolist(), strict=True)
    else:
        results = (_loop(step, *each, *settings) for each in zip(states, histories, strict=True))  # type: ignore[assignment]
    return [
        Run(state, history[:length].copy(), status)
        for (state, length, status), history in zip(results, histories, strict=True)
    ]


@register_jitable(**OPTIONS)
def _loop(
    step: Any, state: Array, history: Array, tol: float, most: int, ascent: int, accelerate: int
) -> tuple[Array, int, int]:
    value, following = _take(step, state)
    history[0], count, status = value, 1, UNFINISHED
    earlier, extrapolated_gain, reach = math.nan, 0.0, 4.0
    while count <= most:
        if not is_finite(value, following):
            status = FAILED
            break
        rounding = ROUNDING * abs(value) if ascent else 1e-13
        least = value - rounding if ascent else -math.inf
        trial, reached, after = _uphill(step, state, following, least)
        if not reached >= least:
            status = CONVERGED if math.isfinite(reached) else FAILED
            break
        progress = reached - value if ascent else largest_change(state, trial)
        before, state, value, following = state, trial, reached, after
        history[count], count = value, count + 1

        # Aitken: if progress falls at a steady rate, all that is left is a geometric series.
        near = progress <= rounding or (
            progress < earlier and progress < tol * (1 - progress / earlier)
        )
        if near and tol > 0 and extrapolated_gain <= max(tol, rounding):
            status = CONVERGED
            break
        if accelerate and not math.isnan(earlier) and count <= most:
            shortest = _SIGN_OF_A_RIDGE if near else _WORTH_EXTRAPOLATING
            trial, reached, after, reach = _extrapolate(
                step, before, state, following, value, shortest, reach
            )
            extrapolated_gain = reached - value
            if extrapolated_gain > 0:
                state = trial
                value = reached
                following = after
                progress = math.nan
                history[count], count = value, count + 1
            elif near and tol > 0:
                status = CONVERGED
                break
        earlier = progress
    return state, count, status if math.isfinite(value) else FAILED


@register_jitable(**OPTIONS)
def _uphill(step: Any, state: Array, trial: Array, least: float) -> tuple[Array, float, Array]:
    """Halve a step until it does not go down."""
    reached, after = _take(step, trial)
    for _ in range(_HALVINGS):
        if reached >= least:
            break
        trial = mix(0.5, state, 0.5, trial)
        reached, after = _take(step, trial)
    return trial, reached, after


@register_jitable(**OPTIONS)
def _extrapolate(
    step: Any,
    first: Array,
    second: Array,
    third: Array,
    value: float,
    shortest: float,
    reach: float,
) -> tuple[Array, float, Array, float]:
    """SQUAREM (Varadhan and Roland, 2008): extrapolate three states, and keep that if higher."""
    change = mix(1.0, second, -1.0, first)
    second_difference = mix(1.0, mix(1.0, third, -1.0, second), -1.0, change)
    length = min(
        math.sqrt(dot(change, change) / (dot(second_difference, second_difference) + 1e-300)), reach
    )
    if not length > shortest:
        return second, value, third, reach
    # One more step brings the extrapolation back inside the M-step's bounds.
    loglik, landed = _take(
        step, mix(1.0, first, length, mix(2.0, change, length, second_difference))
    )
    if is_finite(loglik, landed):
        reached, after = _take(step, landed)
        if is_finite(reached, after) and reached > value:
            return landed, reached, after, 4 * reach if length == reach else reach
    return second, value, third, max(2.0, length / 4)


@register_jitable(**OPTIONS)
def is_finite(value: float, state: Array) -> bool:
    return math.isfinite(value + dot(state, state))


def _take(step: Any, state: Array) -> tuple[float, Array]:
    return step(state)  # type: ignore[no-any-return]


@overload(_take, strict=False, jit_options=OPTIONS)
def _compiled_take(step: Any, state: Any) -> Any:
    def take(step: Any, state: Array) -> tuple[float, Array]:
        following = np.empty(len(state))
        return em_step(step[0], at(state, 0), step[1], at(following, 0), nowhere()), following

    return take


def _run_compiled(
    engine: Engine,
    given: Pointer,
    states: Pointer,
    count: int,
    size: int,
    histories: Pointer,
    ends: Pointer,
    tol: float,
    most: int,
    ascent: int,
    accelerate: int,
) -> None:
    """Overwrite each state, and fill its row of `ends`: its history's length and its status."""
    n_weights = len(engine.model.kernels) * count_units(engine.data) if is_given(given) else 0
    for run in range(count):
        step, state = (engine, at(given, run * n_weights)), carray(at(states, run * size), size)
        history = at(histories, run * (most + 1))
        last, length, status = _loop(step, state, history, tol, most, ascent, accelerate)
        assign(state, last)
        ends[2 * run], ends[2 * run + 1] = length, status


_compiled_loop = Routine(_run_compiled, needs=[em_step], **WITH_REFERENCE_COUNTS)
