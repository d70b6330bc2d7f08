"""Multivariate normals: their kernels, and the scores and information that follow from the sums.

After the sizes, a component's coefficients are its location and the lower triangle of the
coordinates of a `CovarianceMatrix`. In their places the pass adds up the residuals, and the
products of each two. A residual that is missing is replaced by what is expected of it.
"""

import math

from pymixreg._compiled.em.blocks import dot
from pymixreg._compiled.em.profiles import LOG_ROOT_TWO_PI, SIZES
from pymixreg._compiled.toolchain import special
from pymixreg._compiled.toolchain.compiler import Pointer, part, routine
from pymixreg._compiled.toolchain.lanes import WIDTH, lanewise, load, repeat, store
from pymixreg._compiled.toolchain.memory import at, is_given, zeros

_log = lanewise(lambda x: special.log(x))


@part
def lower(i: int, j: int) -> int:
    """The place of an entry of a symmetric matrix in its lower triangle, row by row."""
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@routine
def fill_factor(coordinates: Pointer, d: int, factor: Pointer) -> None:
    """The lower triangle of the covariance's Cholesky factor."""
    for i in range(d):
        left = math.exp(coordinates[lower(i, i)])
        for e in range(lower(i, 0), lower(i, i)):
            factor[e] = left * math.tanh(coordinates[e])
            left /= math.cosh(coordinates[e])
        factor[lower(i, i)] = left


@routine
def fill_covariance(coordinates: Pointer, d: int, cov: Pointer) -> None:
    factor = zeros(lower(d, 0))
    fill_factor(coordinates, d, factor)
    for i in range(d):
        for j in range(i + 1):
            cov[lower(i, j)] = dot(at(factor, lower(i, 0)), at(factor, lower(j, 0)), j + 1)


@routine
def complete_kernel(
    columns: Pointer, unused: Pointer, coef: Pointer, outputs: Pointer, stride: int, size: int
) -> None:
    """After the log density it writes the d residuals twice: to be added up, and to be multiplied
    by those before them."""
    d = int(coef[0])
    factor, whitened, constant = zeros(lower(d, 0)), zeros(d * WIDTH), 0.0
    fill_factor(at(coef, SIZES + d), d, factor)
    for i in range(d):
        constant -= math.log(factor[lower(i, i)]) + LOG_ROOT_TWO_PI
        factor[lower(i, i)] = 1 / factor[lower(i, i)]
    for n in range(0, size, WIDTH):
        log_density, residuals = repeat(constant), at(outputs, stride + n)
        for i in range(d):
            residual = load(columns, i * stride + n) - repeat(coef[SIZES + i])
            row, remainder = at(factor, lower(i, 0)), residual
            for j in range(i):
                remainder -= repeat(row[j]) * load(whitened, j * WIDTH)
            z = remainder * repeat(row[i])
            log_density -= repeat(0.5) * z * z
            store(whitened, i * WIDTH, z)
            store(residuals, i * stride, residual)
            store(residuals, (d + i) * stride, residual)
        store(outputs, n, log_density)


@routine
def incomplete_kernel(
    columns: Pointer, unused: Pointer, coef: Pointer, outputs: Pointer, stride: int, size: int
) -> None:
    """Condition on one column at a time, in the rows that have it. It takes `profile_kernel`'s
    columns."""
    d = int(coef[0])
    n_pairs = lower(d, 0)
    cov, left, shared = zeros(n_pairs), zeros(n_pairs * WIDTH), zeros(d * WIDTH)
    fill_covariance(at(coef, SIZES + d), d, cov)
    for n in range(0, size, WIDTH):
        density, expected = repeat(0.0), at(outputs, stride + n)
        for e in range(n_pairs):
            store(left, e * WIDTH, repeat(cov[e]))
        for i in range(d):
            store(expected, i * stride, repeat(0.0))
        for m in range(d):
            for i in range(d):
                store(shared, i * WIDTH, load(left, lower(i, m) * WIDTH))
            seen = load(columns, (d + m) * stride + n)
            variance = seen * load(shared, m * WIDTH) + (repeat(1.0) - seen)
            precision = seen / variance
            surprise = load(columns, m * stride + n) - repeat(coef[SIZES + m])
            surprise -= load(expected, m * stride)
            density -= repeat(0.5) * (_log(variance) + surprise * surprise * precision)
            density -= seen * repeat(LOG_ROOT_TWO_PI)
            for i in range(d):
                slope = load(shared, i * WIDTH) * precision
                row = at(left, lower(i, 0) * WIDTH)
                store(expected, i * stride, load(expected, i * stride) + slope * surprise)
                for j in range(0, (i + 1) * WIDTH, WIDTH):
                    store(row, j, load(row, j) - slope * load(shared, j))
        for i in range(d):
            for j in range(i + 1):
                product = load(expected, i * stride) * load(expected, j * stride)
                e = lower(i, j)
                store(expected, (d + e) * stride, product + load(left, e * WIDTH))
        store(outputs, n, density)


@routine
def _fill_slopes(coordinates: Pointer, factor: Pointer, d: int, slopes: Pointer) -> None:
    """Each coordinate moves one row of the factor. Fill the (coordinate, column) slopes of it."""
    for i in range(d):
        row, left = at(factor, lower(i, 0)), math.exp(coordinates[lower(i, i)])
        for j in range(i):
            angle = coordinates[lower(i, j)]
            row_slopes = at(slopes, lower(i, j) * d)
            left /= math.cosh(angle)
            row_slopes[j], share = left / math.cosh(angle), math.tanh(angle)
            for m in range(j + 1, i + 1):
                row_slopes[m] = -share * row[m]
        for m in range(i + 1):
            slopes[lower(i, i) * d + m] = row[m]


@routine
def normal_scores(
    coef: Pointer, count: float, sums: Pointer, information: Pointer, width: int
) -> None:
    """Turn one component's sums into scores. Any `information` is that of complete rows.

    With the factor L and its inverse W, a change dL gains the trace of (W S Wᵀ − count) W dL from
    the scatter S.
    """
    d = int(coef[0])
    first, cross = SIZES + d, at(sums, SIZES)
    factor, slopes = zeros(lower(d, 0)), zeros(lower(d, 0) * d)
    fill_factor(at(coef, first), d, factor)
    _fill_slopes(at(coef, first), factor, d, slopes)
    # Row i of `inverse` is column i of W, and that of `by_factor` is the gradient in row i of L.
    inverse, precision, by_factor, by_location = zeros(d * d), zeros(d * d), zeros(d * d), zeros(d)
    for i in range(d):
        column = at(inverse, i * d)
        for m in range(i, d):
            column[m] = ((m == i) - dot(at(factor, lower(m, 0)), column, m)) / factor[lower(m, m)]
    for e in range(d * d):
        precision[e] = dot(at(inverse, e // d * d), at(inverse, e % d * d), d)
    for i in range(d):
        by_location[i] = dot(at(precision, i * d), cross, d)
        for j in range(d):
            weight = -count * (i == j)
            for m in range(d):
                weight += precision[i * d + m] * sums[first + lower(m, j)]
            for m in range(j, d):
                by_factor[i * d + m] += weight * inverse[j * d + m]
    for i in range(d):
        cross[i] = by_location[i]
        for e in range(lower(i, 0), lower(i + 1, 0)):
            sums[first + e] = dot(at(slopes, e * d), at(by_factor, i * d), d)

    for i in range(d if is_given(information) else 0):
        for j in range(i + 1):
            information[(SIZES + i) * width + SIZES + j] = count * precision[i * d + j]
            for a in range(lower(i, 0), lower(i + 1, 0)):
                for b in range(lower(j, 0), min(lower(j + 1, 0), a + 1)):
                    value = precision[i * d + j] * dot(at(slopes, a * d), at(slopes, b * d), j + 1)
                    if i == j:
                        square = inverse[i * d + i] * inverse[i * d + i]
                        value += slopes[a * d + i] * slopes[b * d + i] * square
                    information[(first + a) * width + first + b] = count * value
