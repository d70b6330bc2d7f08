"""A group with q random effects as a few independent blocks of q rows each.

Rotating a group's rows leaves its likelihood as it was, since the errors are independent and alike.
A QR factorisation of the effects' design, the predictors and the response chooses the rotation.
After it, only the first q rows involve the random effects, and all but a few rows are zero. So a
group of any size costs at most as much as one with a row for each of those columns.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import Array, Namespace, Tensor
from pymixreg._components.random_effects import small_matrices as small
from pymixreg._components.random_effects.small_matrices import (
    Matrix,
    Vector,
    dot,
    times,
    transposed,
)
from pymixreg._components.regression.scales import without_offset
from pymixreg._data.rows import Rows


def as_blocks(rows: Rows, design: Array) -> Rows:
    """The same units with one column for each block. `design` is that of the random effects.

    `X` holds the predictors of a block's q rows, one row below another. `y` holds what `Block.of`
    reads: the q responses, the q × q design, and a count of rows. The first block of each group
    counts all the group's rows, and the others have neither a count nor a design.
    """
    q, p = len(design), len(rows.X)
    values = rows.in_group_order(np.vstack([design, rows.X, without_offset(rows, rows.y)])).T
    starts = np.arange(rows.n_rows + 1) if rows.group is None else rows.group_starts
    sizes = np.diff(starts)
    n_blocks = -(-np.minimum(sizes, q + p + 1) // q)
    firsts = n_blocks.cumsum() - n_blocks
    rotated = np.zeros((q * n_blocks.sum(), q + p + 1))
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        factors = np.linalg.qr(values[starts[alike, None] + np.arange(size)], mode="r")
        rotated[q * firsts[alike, None] + np.arange(factors.shape[1])] = factors
    by_block = np.moveaxis(rotated.reshape(-1, q, q + p + 1), 0, -1)
    counts = np.zeros(len(rotated) // q)
    counts[firsts] = sizes
    return replace(
        rows,
        y=np.vstack([by_block[:, -1], *by_block[:, :q], counts]),
        X=np.vstack(list(by_block[:, q:-1])),
        W=None,
        offset=None,
        group=np.repeat(np.arange(len(sizes)), n_blocks),
    )


def within_deviation(blocks: Rows, q: int) -> float | None:
    """The spread that is left when each group has its own effects, if any rows are left."""
    counts = blocks.y[-1]
    roots = np.sqrt(blocks.frequencies) * (counts == 0)
    X = (blocks.X * roots).reshape(q, -1, blocks.n_rows).swapaxes(1, 2).reshape(q * len(roots), -1)
    y = (blocks.y[:q] * roots).ravel()
    # What the random effects absorb of a predictor leaves only rounding error.
    directions, sizes, _ = np.linalg.svd(X, full_matrices=False)
    directions = directions[:, sizes > 1e-8 * np.sqrt(blocks.frequencies @ counts)]
    residual_df = blocks.frequencies @ np.maximum(counts - q, 0) - directions.shape[1]
    residuals = y - directions @ (directions.T @ y)
    return float(np.sqrt(residuals @ residuals / residual_df)) if residual_df >= 1 else None


@dataclass(frozen=True)
class GroupBlock:
    residuals: Vector
    design: Matrix
    count: Tensor

    @classmethod
    def of(cls, columns: Vector, means: Vector) -> "GroupBlock":
        q = len(means)
        design = small.matrix_of(q, lambda i, j: columns[q + i * q + j] if j >= i else 0)
        return cls([columns[i] - means[i] for i in range(q)], design, columns[-1])


@dataclass(frozen=True)
class Terms:
    """A block's log density, with its scores and its expected information.

    The parameters are numbered in this order: the q means, log sigma, and the coordinates of the
    covariance, along the rows of its lower triangle.
    """

    log_density: Tensor
    scores: Vector
    information: dict[tuple[int, int], Tensor]
    """Every pair of means, and each pair of the other parameters once, with the later one first."""


def terms_of(xp: Namespace, block: GroupBlock, log_sigma: Tensor, coordinates: Matrix) -> Terms:
    q = len(coordinates)
    variance = xp.exp(2.0 * log_sigma)
    design = block.design
    factor, directions = factor_and_directions(xp, coordinates)
    between = small.outer_square(small.product(design, factor))
    root = small.cholesky(xp, small.plus_identity(between, variance), [variance] * q)
    whitener = small.inverse_of_lower(root)
    precision = small.outer_square(transposed(whitener))
    whitened, n_extra_rows = times(whitener, block.residuals), block.count - q
    log_density = (
        sum(xp.log(whitener[i][i]) for i in range(q))
        - 0.5 * (dot(whitened, whitened) + math.log(2 * math.pi) * block.count)
        - n_extra_rows * log_sigma
    )

    by_means = times(transposed(whitener), whitened)
    trace = sum(precision[i][i] for i in range(q))
    scores = [*by_means, variance * (dot(by_means, by_means) - trace) - n_extra_rows]
    information = {(i, j): precision[i][j] for i in range(q) for j in range(q)}
    information[q, q] = 2.0 * (variance**2 * sum(dot(row, row) for row in precision) + n_extra_rows)

    # The same quantities as the random effects see them, through their design.
    by_effects = times(transposed(design), by_means)
    once = small.outer_square(transposed(small.product(whitener, design)))
    twice = small.outer_square(transposed(small.product(precision, design)))
    moved = [times(once, direction) for _, direction in directions]
    for a, (i, direction) in enumerate(directions):
        scores.append(by_effects[i] * dot(by_effects, direction) - moved[a][i])
        information[q + 1 + a, q] = 2.0 * variance * dot(twice[i], direction)
        for b, (j, _) in enumerate(directions[: a + 1]):
            both = once[i][j] * dot(direction, moved[b]) + moved[a][j] * moved[b][i]
            information[q + 1 + a, q + 1 + b] = both
    return Terms(log_density, scores, information)


def factor_and_directions(
    xp: Namespace, coordinates: Matrix
) -> tuple[Matrix, list[tuple[int, Vector]]]:
    """The Cholesky factor of a `CovarianceMatrix`, and how each coordinate moves that covariance.

    A coordinate of row i changes only that row of the factor. So the derivative of the covariance
    is a vector w added to both its row i and its column i, and is given as (i, w).
    """
    factor, slopes = zip(*(_row(xp, i, row) for i, row in enumerate(coordinates)), strict=True)
    return factor, [(i, times(factor, each)) for i, own in enumerate(slopes) for each in own]


def _row(xp: Namespace, i: int, coordinates: Vector) -> tuple[Vector, Matrix]:
    """One row of the factor, and its derivative in each of its coordinates."""
    row: list[Tensor] = [0] * len(coordinates)
    left, turns = xp.exp(coordinates[i]), []
    for j in range(i):
        up, down = xp.exp(coordinates[j]), xp.exp(-coordinates[j])
        tanh, sech = (up - down) / (up + down), 2.0 / (up + down)
        row[j], left = left * tanh, left * sech
        turns.append((tanh, left * sech))
    row[i] = left
    by_angle = (
        [*[0] * j, on_diagonal, *(-tanh * each for each in row[j + 1 : i + 1]), *row[i + 1 :]]
        for j, (tanh, on_diagonal) in enumerate(turns)
    )
    return row, [*by_angle, row]
