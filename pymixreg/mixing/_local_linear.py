"""Local linear smoothing, as a linear map from values at the rows to values at any points."""

import itertools
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from pymixreg._arrays import Array

BETA_POWERS = {"uniform": 0.0, "epanechnikov": 1.0, "biweight": 2.0, "triweight": 3.0}
KERNELS = (*BETA_POWERS, "beta", "gaussian", "triangular", "cosine", "optcosine")
_MOST_KNOTS = 2000
"""The smoother is a square matrix of this size. More rows are binned."""
_MOST_GRID_DIMENSIONS = 3
"""With more predictors, a grid of so many knots would be too coarse."""
_CELLS_A_CHUNK = 2_000_000
"""Kernel weights are made so many at a time, which takes 16 MB."""


def kernel_values(kernel: str, power: float, distance: Array) -> Array:
    """A kernel, up to its constant, at distances in bandwidths."""
    if kernel == "gaussian":
        return np.exp(-0.5 * distance**2)
    inside = np.minimum(np.abs(distance), 1.0)
    if kernel == "triangular":
        nearness = 1 - inside
    elif kernel == "cosine":
        nearness = 1 + np.cos(np.pi * inside)
    elif kernel == "optcosine":
        nearness = np.cos(np.pi * inside / 2)
    else:
        nearness = (1 - inside**2) ** BETA_POWERS.get(kernel, power)
    return nearness * (inside < 1)


@dataclass(frozen=True, eq=False)
class Knots:
    """The points that stand for the rows: the rows themselves, or a grid if they are many."""

    points: Array
    """(predictor, knot)."""
    interpolation: sparse.csr_array
    """(unit, knot): how each unit is divided between the knots around it."""
    mass: Array

    @classmethod
    def of(cls, Z: Array, weights: Array | None) -> "Knots":
        d, n = Z.shape
        if n <= _MOST_KNOTS:
            points, interpolation = Z, sparse.csr_array(sparse.identity(n))
        elif d <= _MOST_GRID_DIMENSIONS:
            points, interpolation = _grid(Z)
        else:
            raise ValueError(
                f"Local takes at most {_MOST_GRID_DIMENSIONS} predictors on more than "
                f"{_MOST_KNOTS:,} rows. Use fewer, or logistic proportions."
            )
        return cls(
            points, interpolation, (np.ones(n) if weights is None else weights) @ interpolation
        )


def _grid(Z: Array) -> tuple[Array, sparse.csr_array]:
    """Linear binning, on knots that are evenly spaced in value and, as many again, in rank."""
    d, n = Z.shape
    levels = np.linspace(0, 1, min(200, int(_MOST_KNOTS ** (1 / d)) // 2))
    axes = [np.union1d(np.quantile(z, levels), z.min() + np.ptp(z) * levels) for z in Z]
    position = np.array([np.interp(z, a, np.arange(len(a))) for z, a in zip(Z, axes, strict=True)])
    shape = [len(axis) for axis in axes]
    left = position.astype(int)
    pieces = []
    for corner in itertools.product((0, 1), repeat=d):
        knots = left + np.array(corner)[:, None]
        share = (1 - np.abs(position - knots)).prod(axis=0)
        columns = np.ravel_multi_index(tuple(knots), shape, mode="clip")
        pieces.append(sparse.csr_array((share, (np.arange(n), columns)), (n, np.prod(shape))))
    points = np.array([mesh.ravel() for mesh in np.meshgrid(*axes, indexing="ij")])
    return points, reduce(lambda a, b: a + b, pieces)


def smoother(knots: Knots, at: Array, bandwidth: Array, kernel: str, power: float) -> Array:
    """The (point, knot) matrix that takes weighted totals at the knots to fitted values.

    A window too sparse for a slope gives its mean, and an empty one the mean of all the rows.
    """
    d, m = knots.points.shape
    pieces = []
    for chunk in np.array_split(at, 1 + at.shape[1] * m * d // _CELLS_A_CHUNK, axis=1):
        offsets = (knots.points[None] - chunk.T[:, :, None]) / bandwidth[:, None]
        nearness = kernel_values(kernel, power, offsets).prod(axis=1)
        empty = nearness @ knots.mass < 1e-200
        nearness[empty], offsets[empty] = 1.0, 0.0
        nearness /= (nearness @ knots.mass)[:, None]
        weights = (nearness * knots.mass)[:, None, :]
        centre = (offsets * weights).sum(axis=2, keepdims=True)
        offsets -= centre
        spread = (offsets * weights) @ offsets.swapaxes(1, 2)
        values, vectors = np.linalg.eigh(spread)
        inverse = np.divide(1, values, out=np.zeros_like(values), where=values > 1e-12)
        tilt = centre.swapaxes(1, 2) @ (vectors * inverse[:, None, :]) @ vectors.swapaxes(1, 2)
        pieces.append(nearness * (1 - (tilt @ offsets)[:, 0]))
    return np.concatenate(pieces)
