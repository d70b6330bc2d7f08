"""The M-step of regressions, from the sums of a pass."""

import math
from typing import Any

from pymixreg._compiled.em.newton import Linear, expand, newton_step
from pymixreg._compiled.em.probabilities import NO_PROBABILITIES, Probabilities
from pymixreg._compiled.em.regression_pass import OF_ROWS, Totals
from pymixreg._compiled.toolchain.compiler import Pointer, address_of, routine
from pymixreg._compiled.toolchain.memory import at, zeros
from pymixreg._compiled.toolchain.structs import Struct


class Coefficients(Struct):
    """The components' coefficients as a function of the free vector, and how the sums move them."""

    linear: Linear
    m_step: int
    """The address of a routine with the arguments of `maximise`, or 0 if all are probabilities."""
    cells: Probabilities
    """The sets of coefficients that are logits, and whose scores are counts."""
    to_scores: int
    """It is 0 if the kernels write scores. If they write other statistics, it is the address of the
    routine that turns one component's sums of those into its scores and its information."""
    sigma: int
    """If least squares applies, the place of log sigma after the mean's coefficients, or -1."""
    min_ratio: float
    """Hathaway's bound on the least sigma over the greatest."""


def coefficients_for(
    m_step: Any,
    linear: Linear,
    *,
    cells: Probabilities = NO_PROBABILITIES,
    to_scores: Any = None,
    sigma: int = -1,
    min_ratio: float = 0.0,
) -> Coefficients:
    """`m_step` and `to_scores` are routines, or None."""
    return Coefficients(
        linear=linear,
        m_step=0 if m_step is None else address_of(m_step),
        cells=cells,
        to_scores=0 if to_scores is None else address_of(to_scores),
        sigma=sigma,
        min_ratio=min_ratio,
    )


@routine
def maximise(coefficients: Coefficients, totals: Totals, before: Pointer, free: Pointer) -> None:
    """Move the free coordinates in place. The sums were taken at the coefficients `before`."""
    linear, (k, width) = coefficients.linear, totals.score.shape
    after = zeros(k * width)
    newton_step(linear, at(totals.score, 0), at(totals.information, 0), 0, width, 0.0, free)
    if coefficients.sigma >= 0:
        expand(linear, free, after)
        _update_sigma(coefficients, totals, before, after, free)


@routine
def _update_sigma(
    coefficients: Coefficients, totals: Totals, before: Pointer, after: Pointer, free: Pointer
) -> None:
    """The shortcut of least squares: the exact sigma, given the new lines.

    The sums tell how the squared residuals change with a line, so no second pass is needed.
    """
    linear, (k, width), sigma = coefficients.linear, totals.score.shape, coefficients.sigma
    size = len(linear.low)
    members = at(totals.members, OF_ROWS)
    starts = at(linear.starts, 0)
    variances, counts = zeros(size), zeros(size)
    for j in range(k):
        old, new, score = at(before, j * width), at(after, j * width), at(totals.score, j)
        entry, squares = j * width + sigma, score[sigma] + members[j]
        if starts[entry] == starts[entry + 1]:
            continue
        remaining, place = squares, at(linear.places, 0)[starts[entry]]
        for a in range(sigma):
            row, change = at(totals.information, j * width + a), new[a] - old[a]
            remaining += change * (row[a] * change - 2 * score[a])
            for b in range(a):
                remaining += 2 * change * row[b] * (new[b] - old[b])
        # What is left of a near-perfect cancellation is rounding error.
        least = 1e-15 * (squares + members[j])
        variances[place] += (least if remaining < least else remaining) * math.exp(2 * free[place])
        counts[place] += members[j]
    for place in range(size):
        if counts[place]:
            floor = math.exp(2 * at(linear.low, 0)[place])
            variance = variances[place] / counts[place]
            variances[place] = floor if variance < floor else variance
    if coefficients.min_ratio:
        _bound_ratio(variances, counts, size, coefficients.min_ratio * coefficients.min_ratio)
    for place in range(size):
        if counts[place]:
            free[place] = 0.5 * math.log(variances[place])


@routine
def _bound_ratio(variances: Pointer, counts: Pointer, size: int, ratio: float) -> None:
    """Maximise the likelihood under Hathaway's bound, by clipping to the best [m, m / ratio].

    The derivative in m, times m², is increasing and piecewise linear, so bisection finds it.
    """
    low, high = math.inf, 0.0
    for j in range(size):
        if counts[j]:
            low, high = min(low, variances[j]), max(high, ratio * variances[j])
    if low >= high:
        return
    for _ in range(60):
        middle, slope = math.sqrt(low) * math.sqrt(high), 0.0
        for j in range(size):
            slope += counts[j] * max(middle - variances[j], 0.0)
            slope += counts[j] * min(middle - ratio * variances[j], 0.0)
        if slope > 0.0:
            high = middle
        else:
            low = middle
    for j in range(size):
        variances[j] = min(max(variances[j], low), low / ratio)
