"""The M-step of multivariate normals, from the sums that `normals` describes."""

import math

from pymixreg._compiled.em.cholesky import factorise
from pymixreg._compiled.em.m_step import Coefficients
from pymixreg._compiled.em.newton import Linear, expand, newton_step
from pymixreg._compiled.em.normals import fill_covariance, lower, normal_scores
from pymixreg._compiled.em.profiles import SIZES
from pymixreg._compiled.em.regression_pass import OF_ROWS, Totals
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.memory import allocate, at, clear, is_allocated, release, zeros

LEAST_EIGENVALUE = 1e-9
"""The floor on the eigenvalues of a component's correlation matrix."""


@routine
def _factorise_with_ridge(packed: Pointer, d: int, ridge: float, factor: Pointer) -> int:
    """Fill the d × d factor of a lower triangle plus a ridge. Is that positive definite?"""
    for i in range(d):
        for j in range(i + 1):
            factor[i * d + j] = packed[lower(i, j)] + ridge * (i == j)
    return factorise(factor, d, zeros(d))


@routine
def _set_coefficient(linear: Linear, entry: int, value: float, free: Pointer) -> float:
    """Come as near to a value as its bound allows, and return what was reached."""
    origin, starts = at(linear.origin, entry)[0], at(linear.starts, entry)
    if starts[0] == starts[1]:
        return origin
    place, slope = at(linear.places, starts[0])[0], at(linear.slopes, starts[0])[0]
    wanted, low = (value - origin) / slope, at(linear.low, place)[0]
    free[place] = low if wanted < low else wanted
    return origin + slope * free[place]


@routine
def _set_covariance(linear: Linear, first: int, d: int, cov: Pointer, free: Pointer) -> None:
    """Set the coefficients from `first` on to a covariance, which is kept from being singular."""
    deviations, factor, ridge = zeros(d), zeros(d * d), 0.0
    for i in range(d):
        wanted = 0.5 * math.log(abs(cov[lower(i, i)]))
        deviations[i] = math.exp(_set_coefficient(linear, first + lower(i, i), wanted, free))
        for j in range(i + 1):
            cov[lower(i, j)] = 1.0 if i == j else cov[lower(i, j)] / deviations[i] / deviations[j]
    while ridge < 10 * d and not _factorise_with_ridge(cov, d, ridge - LEAST_EIGENVALUE, factor):
        ridge = max(2 * ridge, 2 * LEAST_EIGENVALUE)
    _factorise_with_ridge(cov, d, ridge, factor)
    for i in range(d):
        row, later_squares = at(factor, i * d), 0.0
        for j in range(i - 1, -1, -1):
            later_squares += row[j + 1] * row[j + 1]
            angle = math.asinh(row[j] / math.sqrt(later_squares))
            _set_coefficient(linear, first + lower(i, j), angle, free)


@routine
def _fill_scatter(
    linear: Linear, totals: Totals, moves: Pointer, d: int, place: int, cov: Pointer
) -> None:
    """Around the moved locations, of the components whose covariance begins at `place`."""
    (k, width), pooled = totals.score.shape, 0.0
    starts, places = at(linear.starts, 0), at(linear.places, 0)
    for e in range(lower(d, 0)):
        cov[e] = 0.0
    for j in range(k):
        if places[starts[j * width + SIZES + d]] != place:
            continue
        sums, move = at(at(totals.score, j), SIZES), at(moves, j * width + SIZES)
        count = at(totals.members, OF_ROWS)[j]
        pooled += count
        for a in range(d):
            for b in range(a + 1):
                shift = move[a] * (sums[b] - count * move[b]) + move[b] * sums[a]
                cov[lower(a, b)] += sums[d + lower(a, b)] - shift
    for e in range(lower(d, 0)):
        cov[e] /= pooled


@routine
def _update_covariances(linear: Linear, totals: Totals, before: Pointer, free: Pointer) -> None:
    """Take the scatter around the new locations, unless Newton's step has moved the covariances."""
    (k, width), d = totals.score.shape, int(before[0])
    starts, places, reach = at(linear.starts, 0), at(linear.places, 0), at(linear.reach, 0)
    after, cov, moves = zeros(k * width), zeros(lower(d, 0)), zeros(k * width)
    expand(linear, free, after)
    for e in range(k * width):
        moves[e] = after[e] - before[e]
    for j in range(k):
        first = j * width + SIZES + d
        if starts[first] == starts[(j + 1) * width]:
            continue
        place = places[starts[first]]
        if reach[place]:
            fill_covariance(at(after, first), d, cov)
        else:
            _fill_scatter(linear, totals, moves, d, place, cov)
        _set_covariance(linear, first, d, cov, free)


@routine
def maximise_normals(
    coefficients: Coefficients, totals: Totals, coef: Pointer, free: Pointer
) -> None:
    """For components that each have a location of their own, and no restrictions."""
    k, width = totals.score.shape
    d = int(coef[0])
    linear = coefficients.linear
    for j in range(k):
        for e in range(SIZES, SIZES + d):
            move = at(totals.score, j)[e] / at(totals.members, OF_ROWS)[j]
            _set_coefficient(linear, j * width + e, coef[j * width + e] + move, free)
    _update_covariances(linear, totals, coef, free)


@routine
def score_normals(coefficients: Coefficients, totals: Totals, coef: Pointer, free: Pointer) -> None:
    """For the others: a step of Fisher's scoring in what has no closed form."""
    (k, width), linear = totals.score.shape, coefficients.linear
    scores, information = zeros(k * width), allocate(k * width, width)
    if not is_allocated((information,)):
        return
    clear(information)
    for e in range(k * width):
        scores[e] = at(totals.score, 0)[e]
    for j in range(k):
        first, count = j * width, at(totals.members, OF_ROWS)[j]
        normal_scores(at(coef, first), count, at(scores, first), at(information, first), width)
    newton_step(linear, scores, at(information, 0), 0, width, 0.0, free)
    release(information)
    _update_covariances(linear, totals, coef, free)
