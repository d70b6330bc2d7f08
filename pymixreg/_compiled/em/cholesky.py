"""Cholesky's method for small symmetric matrices, of which only the lower triangle is read.

A matrix is `size` × `size`, row after row. LAPACK's overhead would exceed the work.
"""

import math

from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.memory import at, zeros


@routine
def factorise(matrix: Pointer, size: int, least_pivots: Pointer) -> int:
    """Put L, with L Lᵀ = matrix, in its place. Returns whether it was positive definite.

    Far from a maximum a curvature may be negative. A pivot is therefore taken by its size, and as
    no less than its `least_pivots`, so that a step which is solved for still goes uphill.
    """
    # Components seldom share coordinates, so most rows begin with many zeros, which are skipped.
    first_nonzero, is_positive = zeros(size), True
    for i in range(size):
        row, first = at(matrix, i * size), 0
        while first < i and row[first] == 0.0:
            first += 1
        first_nonzero[i] = first
        for j in range(first, i + 1):
            other, remainder = at(matrix, j * size), row[j]
            for m in range(max(first, int(first_nonzero[j])), j):
                remainder -= row[m] * other[m]
            if j < i:
                row[j] = remainder / other[j]
            else:
                is_positive &= remainder > 0
                row[i] = math.sqrt(max(abs(remainder), least_pivots[i]))
    return is_positive


@routine
def solve_lower(factor: Pointer, vector: Pointer, size: int) -> None:
    """Solve L x = vector, in place."""
    for i in range(size):
        for j in range(i):
            vector[i] -= factor[i * size + j] * vector[j]
        vector[i] /= factor[i * size + i]


@routine
def solve_upper(factor: Pointer, vector: Pointer, size: int) -> None:
    """Solve Lᵀ x = vector, in place."""
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i * size + i]
        for j in range(i):
            vector[j] -= factor[i * size + j] * vector[i]
