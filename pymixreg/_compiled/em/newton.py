"""The one safeguarded Newton step, which is the M-step of every regression and of logits."""

import math

from pymixreg._compiled.em.cholesky import factorise, solve_lower, solve_upper
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.memory import allocate, at, clear, is_allocated, release, zeros
from pymixreg._compiled.toolchain.structs import Indices, Struct, Vector

# This leaves a direction that a component has no rows for where it is. It cannot move a fixed
# point, since the system is solved for the step and not for the coefficients.
_RIDGE = 1e-13
_LONGEST_LOG_STEP = 12.0
"""The most that one step moves a logarithm, so that a poor start cannot overflow."""


class Linear(Struct):
    """Coefficients as a sparse linear function of free coordinates, and how those may move.

    Coefficients that are shared use the same coordinates, and those that are fixed use none.
    """

    origin: Vector
    starts: Indices
    """Where each coefficient's `places` and `slopes` begin, and then their number."""
    places: Indices
    slopes: Vector
    low: Vector
    high: Vector
    owner: Indices
    """For each coordinate, the first of those whose step is limited together with its own.

    It is -1 for the log of something whose best value may be zero. That has a limit of its own.
    """
    reach: Vector
    """The longest step, by coordinate. With zero, Newton's step leaves the coordinate alone."""


@routine
def expand(linear: Linear, free: Pointer, coef: Pointer) -> None:
    starts, places, slopes = at(linear.starts, 0), at(linear.places, 0), at(linear.slopes, 0)
    for entry in range(len(linear.origin)):
        coef[entry] = at(linear.origin, 0)[entry]
        for n in range(starts[entry], starts[entry + 1]):
            coef[entry] += slopes[n] * free[places[n]]


@routine
def pull_back(linear: Linear, score: Pointer, gradient: Pointer) -> None:
    """Add the gradient in the free coordinates, from that in the coefficients."""
    starts, places, slopes = at(linear.starts, 0), at(linear.places, 0), at(linear.slopes, 0)
    for entry in range(len(linear.origin)):
        for n in range(starts[entry], starts[entry + 1]):
            gradient[places[n]] += slopes[n] * score[entry]


@routine
def add_information(
    linear: Linear, information: Pointer, skipped: int, width: int, matrix: Pointer
) -> None:
    """Carry diagonal blocks of `width` coefficients, after some that are fixed, to coordinates."""
    starts, places, slopes = at(linear.starts, skipped), at(linear.places, 0), at(linear.slopes, 0)
    size = len(linear.low)
    for a in range(len(linear.origin) - skipped):
        first = a - a % width
        for b in range(first, first + width):
            value = information[max(a, b) * width + min(a, b) - first]
            for m in range(starts[a], starts[a + 1] if value else 0):
                row, scaled = at(matrix, places[m] * size), value * slopes[m]
                for n in range(starts[b], starts[b + 1]):
                    row[places[n]] += scaled * slopes[n]


@routine
def newton_step(
    linear: Linear,
    score: Pointer,
    information: Pointer,
    skipped: int,
    width: int,
    growth: float,
    free: Pointer,
) -> None:
    """Move the free coordinates uphill, in place.

    Adding the length of the gradient over `reach` to the curvature keeps the step within that
    reach, and matters less and less near the maximum. `growth` is added to every reach.
    """
    size = len(linear.low)
    owner = at(linear.owner, 0)
    reach = at(linear.reach, 0)
    low, high, held = at(linear.low, 0), at(linear.high, 0), zeros(size)
    step = zeros(size)
    squares = zeros(size)
    traces = zeros(size)
    memory = allocate(size, size)
    if not is_allocated((memory,)):
        free[0] = math.nan
        return
    clear(memory)
    matrix, least_pivots, limits = at(memory, 0), zeros(size), zeros(size)
    pull_back(linear, score, step)
    add_information(linear, information, skipped, width, matrix)
    for i in range(size):
        # A coordinate that presses against its bound takes no part in the step.
        room = high[i] - free[i] if step[i] > 0 else free[i] - low[i]
        if reach[i] == 0 or room < 1e-10:
            held[i], step[i] = 1.0, 0.0
            for j in range(size):
                matrix[i * size + j] = matrix[j * size + i] = 0.0
        leader = i if owner[i] < 0 else owner[i]
        curvature = abs(matrix[i * size + i])
        squares[leader] += step[i] * step[i]
        traces[leader] += curvature
        limits[i] = reach[i] + growth
        if owner[i] < 0:
            # Newton's step in the variance itself. Short steps from near zero would gain so little
            # that the run would seem to have converged.
            allowed = 0.5 * math.log1p(2 * abs(step[i]) / (curvature + 1e-300))
            limits[i] = max(limits[i], min(allowed, _LONGEST_LOG_STEP))
    for i in range(size):
        leader = i if owner[i] < 0 else owner[i]
        length = math.sqrt(squares[leader]) / limits[i]
        damping = 1.0 if held[i] else length + _RIDGE * traces[leader]
        matrix[i * size + i] += math.copysign(damping, matrix[i * size + i] + 1e-300)
        least_pivots[i] = max(damping, _RIDGE * abs(matrix[i * size + i]) + 1e-300)
    factorise(matrix, size, least_pivots)
    solve_lower(matrix, step, size)
    solve_upper(matrix, step, size)
    release(memory)
    excess = 1.0
    for i in range(size):
        excess = max(excess, 0.0 if held[i] else abs(step[i]) / (2 * limits[i]))
    for i in range(size):
        moved = free[i] + step[i] / excess
        free[i] = low[i] if moved < low[i] else high[i] if moved > high[i] else moved
