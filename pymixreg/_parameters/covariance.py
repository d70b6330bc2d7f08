"""Covariance matrices as log standard deviations and canonical partial correlations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._parameters.constraints import Constraint, gather, places
from pymixreg._parameters.priors import CorrelationPrior, JoinedPrior, Prior

_LKJ_SHAPE = 2.0
"""The default prior then vanishes at correlations of ±1, and is otherwise nearly flat."""


@dataclass(frozen=True, eq=False)
class CovarianceMatrix(Constraint):
    """`index` has the deviations on its diagonal, and the correlations below it."""

    scale: Array

    ridge: ClassVar[float] = 1e-14
    """Variances are raised by this share, so that even a nearly singular matrix has a root."""

    @classmethod
    def of(cls, k: int, scale: Array, diagonal: bool, shared: bool) -> "CovarianceMatrix":
        d = len(scale)
        below = np.tril_indices(0 if diagonal else d, -1)
        deviations = places(k, np.full(d, shared))
        index = np.full((k, d, d), -1)
        index[:, range(d), range(d)] = deviations
        index[(slice(None), *below)] = (
            deviations.max() + 1 + places(k, np.full(len(below[0]), shared))
        )
        return cls(index, scale)

    @cached_property
    def _below(self) -> Array:
        return np.tri(len(self.scale), k=-1)

    def value(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        factor = self.factor(free, xp)
        return factor @ factor.mT * (1 + self.ridge * np.eye(len(self.scale)))

    def factor(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        d = len(self.scale)
        entries = gather(xp, free, self.index)
        angles = entries * self._below
        # Each correlation takes its share of what those before it left of a row's unit length.
        left = xp.exp(-xp.log(xp.cosh(angles)) @ self._below.T)
        deviations = xp.exp(entries[..., np.arange(d), np.arange(d)]) * self.scale
        return (xp.tanh(angles) + np.eye(d)) * left * deviations[..., None]

    def free(self, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return self._distinct(self.coordinates(value, xp))

    def permuted(self, free: Array, where: Any) -> Array:
        """Far out in the tails a matrix is singular to rounding, and has no way back."""
        return np.asarray(self._distinct(gather(NUMPY, free, self.index)[where]))

    def coordinates(self, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
        """The coordinates of each matrix, in the places where `index` has them."""
        d = len(self.scale)
        factor = xp.cholesky(value)
        after = factor**2 @ self._below + np.tri(d).T
        angles = xp.arcsinh(factor / xp.sqrt(after)) * self._below
        log_deviations = 0.5 * xp.log(value[..., np.arange(d), np.arange(d)] / self.scale**2)
        return angles + log_deviations[..., None] * np.eye(d)

    def prior_with(self, deviations: Callable[[int], Prior], shape: float = _LKJ_SHAPE) -> Prior:
        """The prior that adds LKJ correlations to that of so many deviations."""
        copies = (self.index[:, 0, 0].max() // len(self.scale)) + 1
        columns = np.nonzero(np.tril(self.index[0] >= 0, -1))[1]
        shapes = np.tile(shape + (len(self.scale) - 2 - columns) / 2, copies)
        return JoinedPrior(deviations(copies * len(self.scale)), CorrelationPrior(shapes))

    def interval(self, estimate: Array, margin: Array) -> tuple[Array, Array]:
        variance = np.eye(len(self.scale), dtype=bool)
        factor = np.exp(np.where(variance, margin / estimate, 0.0))
        return (
            np.where(variance, estimate / factor, estimate - margin),
            np.where(variance, estimate * factor, estimate + margin),
        )

    @property
    def signed(self) -> Array:
        return np.broadcast_to(~np.eye(len(self.scale), dtype=bool), self.index.shape)

    def linked(self, value: Array) -> Array:
        return self.coordinates(value)

    def obstacle_to_fixing(self, held: Array) -> str | None:
        variance = np.eye(len(self.scale), dtype=bool)
        if (held[:, variance] <= 0).any():
            return "a variance must be above 0"
        if np.nan_to_num(held[:, ~variance]).any():
            return "a covariance can be fixed only at 0"
        # A coordinate is the correlation of two terms given the earlier ones. It vanishes with
        # their covariance only if no earlier term is correlated with both.
        correlated = np.tril(np.isnan(held) & (self.index >= 0), -1)
        if (np.tril(held == 0) & (correlated @ correlated.mT)).any():
            return (
                "two terms can be uncorrelated only if each earlier term is uncorrelated with one "
                "of them. Put one of the two first"
            )
        return None

    def distinct_entry(self, entry: tuple[int, ...]) -> tuple[int, ...]:
        return entry[0], max(entry[1:]), min(entry[1:])
