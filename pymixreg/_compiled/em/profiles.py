"""Independent normal measures, with any categorical items: their kernel and their M-step.

A component's coefficients begin with the number of measures and the number of cells. Then come the
locations, the log deviations, a zero for each measure, and the cells' log probabilities. The pass
adds up the score of each coefficient and, in the place of a zero, the rows that have that measure.
"""

import math

from pymixreg._compiled.em.m_step import Coefficients
from pymixreg._compiled.em.regression_pass import Totals
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.lanes import WIDTH, load, repeat, store
from pymixreg._compiled.toolchain.memory import at, is_given, zeros

SIZES = 2
"""The coefficients that tell a kernel the size of the model. One kernel then serves every size."""
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@routine
def profile_kernel(
    columns: Pointer, of_cells: Pointer, coef: Pointer, outputs: Pointer, stride: int, size: int
) -> None:
    """The columns are the measures, with zero at a gap, and then a one for each that was seen."""
    d, has_cells = int(coef[0]), coef[1] > 0
    for n in range(0, size, WIDTH):
        store(outputs, n, load(of_cells, n) if has_cells else repeat(0.0))
        if has_cells:
            store(outputs, (1 + 3 * d) * stride + n, repeat(1.0))
    for i in range(d):
        location, log_deviation = repeat(coef[SIZES + i]), coef[SIZES + d + i]
        inverse = repeat(math.exp(-log_deviation))
        constant = repeat(log_deviation + LOG_ROOT_TWO_PI)
        for n in range(0, size, WIDTH):
            seen = load(columns, (d + i) * stride + n)
            z = (load(columns, i * stride + n) - location) * seen * inverse
            store(outputs, n, load(outputs, n) - seen * constant - repeat(0.5) * z * z)
            store(outputs, (1 + i) * stride + n, z * inverse)
            store(outputs, (1 + d + i) * stride + n, z * z - seen)
            store(outputs, (1 + 2 * d + i) * stride + n, seen)


@routine
def profile_scores(
    coef: Pointer, count: float, sums: Pointer, information: Pointer, width: int
) -> None:
    """The sums are the scores already, and the information is diagonal."""
    d = int(coef[0])
    for e in range(SIZES, SIZES + d if is_given(information) else 0):
        information[e * (width + 1)] = sums[e + 2 * d] * math.exp(-2 * coef[e + d])
        information[(e + d) * (width + 1)] = 2 * sums[e + 2 * d]


@routine
def maximise_profiles(
    coefficients: Coefficients, totals: Totals, coef: Pointer, free: Pointer
) -> None:
    """The best locations for the present deviations, and then the best deviations for those.

    Entries that are shared pool their sums. One that no row bears on stays where it is.
    """
    linear = coefficients.linear
    k, width = totals.score.shape
    d = int(coef[0])
    starts, places, slopes = at(linear.starts, 0), at(linear.places, 0), at(linear.slopes, 0)
    sums, size = at(totals.score, 0), len(linear.low)
    above, below = zeros(size), zeros(size)
    for j in range(k):
        for e in range(j * width + SIZES, j * width + SIZES + d):
            for n in range(starts[e], starts[e + 1]):
                precision = sums[e + 2 * d] * math.exp(-2 * coef[e + d])
                above[places[n]] += slopes[n] * sums[e]
                below[places[n]] += slopes[n] * slopes[n] * precision
    for place in range(size):
        above[place] = above[place] / below[place] if below[place] else 0.0
        below[place] = 0.0
        free[place] += above[place]
    for j in range(k):
        for e in range(j * width + SIZES, j * width + SIZES + d):
            count, move = sums[e + 2 * d], 0.0
            for n in range(starts[e], starts[e + 1]):
                move += slopes[n] * above[places[n]]
            gain = move * (2 * sums[e] - move * count * math.exp(-2 * coef[e + d]))
            for n in range(starts[e + d], starts[e + d + 1]):
                above[places[n]] += sums[e + d] + count - gain
                below[places[n]] += count
    for place in range(size):
        if below[place]:
            # What is left of a near-perfect cancellation is rounding error.
            moved = free[place] + 0.5 * math.log(max(above[place] / below[place], 1e-15))
            free[place] = max(moved, at(linear.low, place)[0])
