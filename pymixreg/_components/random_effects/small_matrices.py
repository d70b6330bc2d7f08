"""Linear algebra on many small matrices at once, written out entry by entry.

A matrix is a list of rows, and each entry holds that entry of all the matrices. Only arithmetic is
used, so the same lines run in NumPy, in PyTensor and in a compiled kernel. An entry that is known
to be zero is the integer 0, and costs nothing.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import TypeAlias

from pymixreg._arrays import Namespace, Tensor

Vector: TypeAlias = Sequence[Tensor]
Matrix: TypeAlias = Sequence[Vector]


def matrix_of(size: int, entry: Callable[[int, int], Tensor]) -> Matrix:
    return [[entry(i, j) for j in range(size)] for i in range(size)]


def symmetric(size: int, entry: Callable[[int, int], Tensor]) -> Matrix:
    """Only the entries on or below the diagonal are computed."""
    lower = [[entry(i, j) for j in range(i + 1)] for i in range(size)]
    return matrix_of(size, lambda i, j: lower[max(i, j)][min(i, j)])


def dot(left: Vector, right: Vector) -> Tensor:
    pairs = zip(left, right, strict=True)
    products = [a * b for a, b in pairs if not (isinstance(a, int) or isinstance(b, int))]
    return reduce(operator.add, products) if products else 0


def transposed(matrix: Matrix) -> Matrix:
    return list(zip(*matrix, strict=True))


def times(matrix: Matrix, vector: Vector) -> Vector:
    return [dot(row, vector) for row in matrix]


def product(left: Matrix, right: Matrix) -> Matrix:
    return [times(transposed(right), row) for row in left]


def outer_square(matrix: Matrix) -> Matrix:
    """A times its own transpose."""
    return symmetric(len(matrix), lambda i, j: dot(matrix[i], matrix[j]))


def plus_identity(matrix: Matrix, multiple: Tensor) -> Matrix:
    return matrix_of(len(matrix), lambda i, j: matrix[i][j] + multiple if i == j else matrix[i][j])


def cholesky(xp: Namespace, matrix: Matrix, least: Vector) -> Matrix:
    """The lower factor. Rounding is not allowed to take a pivot below its `least` value."""
    factor: list[list[Tensor]] = [[0] * len(matrix) for _ in matrix]
    for i, row in enumerate(factor):
        for j in range(i):
            row[j] = (matrix[i][j] - dot(row[:j], factor[j][:j])) / factor[j][j]
        row[i] = xp.sqrt(xp.maximum(matrix[i][i] - dot(row[:i], row[:i]), least[i]))
    return factor


def inverse_of_lower(factor: Matrix) -> Matrix:
    inverse: list[list[Tensor]] = [[0] * len(factor) for _ in factor]
    for i, row in enumerate(inverse):
        row[i] = 1.0 / factor[i][i]
        for j in range(i):
            row[j] = -row[i] * dot(factor[i][j:i], [inverse[m][j] for m in range(j, i)])
    return inverse
