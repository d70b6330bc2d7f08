"""The covariance of random effects, whose best value may be singular.

Its values refer to the working predictors, which are orthonormal. So neither the fit nor the
default prior depends on the origin or the unit of time.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._parameters.covariance import CovarianceMatrix
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.restrictions import Restricted, Restrictions

RIDGE = 5e-15
"""The least pivot of a Cholesky factor, as a share of its variance, that survives rounding."""
_FLOOR = 1e-6
"""Where EM stops a deviation, over the deviation within groups."""
_NEGLIGIBLE = 1e-3
"""A deviation below this share of that within groups is reported as zero."""
_WIDEST_ANGLE = 12.0
"""Here a correlation is within 1e-10 of ±1."""


@dataclass(frozen=True, eq=False)
class EffectsCovariance(CovarianceMatrix):
    frame: Array
    """Takes the effects that the coordinates describe to those of the working predictors."""
    lengths: Array
    """The root mean square of what each of those effects multiplies."""
    negligible: float
    """An effect that moves the response by less than this counts as zero."""

    ridge = 0.0
    """A singular covariance of effects is a proper estimate, and `coordinates` allows for it."""

    @classmethod
    def within(cls, k: int, frame: Array, between: float, within: float, shared: bool) -> Self:
        """`between` and `within` are typical deviations of the response."""
        lengths = np.linalg.norm(frame, axis=0)
        plain = CovarianceMatrix.of(k, between / lengths, False, shared)
        return cls(plain.index, plain.scale, frame, lengths, _NEGLIGIBLE * within)

    def factor(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return self.frame @ super().factor(free, xp)

    def coordinates(self, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
        try:
            return super().coordinates(self._inverse_frame @ value @ self._inverse_frame.T, xp)
        except np.linalg.LinAlgError:
            # Rounding can make a singular matrix indefinite, most of all on the user's scale.
            values, vectors = np.linalg.eigh(value)
        root = vectors * np.sqrt(np.maximum(values, self._floor**2))[..., None, :]
        factor = self._inverse_frame @ root
        return super().coordinates(factor @ factor.mT * (1 + RIDGE * np.eye(len(self.scale))))

    def by_component(self, free: Array) -> Array:
        """Many coordinates give one singular matrix, so its own entries describe it instead."""
        factor = super().factor(free) / self.scale[:, None]
        return factor @ factor.mT

    @property
    def _floor(self) -> float:
        return self.negligible * _FLOOR / _NEGLIGIBLE

    @cached_property
    def _inverse_frame(self) -> Array:
        return np.linalg.inv(self.frame)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The range that EM keeps to, of the flattened log deviations and angles."""
        diagonal = np.eye(len(self.scale), dtype=bool)
        floor = np.log(self._floor / self.lengths)
        low = np.where(diagonal, floor, -_WIDEST_ANGLE)
        high = np.where(diagonal, np.inf, _WIDEST_ANGLE)
        return low.ravel(), high.ravel()

    def at_boundary(self, value: Array) -> Array:
        """Mark a vanished variance with its covariances, and else the correlation that is ±1."""
        coordinates, d = self.coordinates(value), len(self.scale)
        angles = np.abs(np.tril(coordinates, -1))
        moves = np.exp(coordinates.diagonal(axis1=-2, axis2=-1)) * self.scale * self.lengths
        vanished = moves < self.negligible
        determined = moves / np.cosh(angles).prod(axis=-1) < self.negligible
        determined |= angles.max(axis=-1) > _WIDEST_ANGLE - 1
        widest = (np.arange(d) == angles.argmax(axis=-1)[..., None]) & np.tri(d, k=-1, dtype=bool)
        marks = vanished[..., None] | (determined[..., None] & widest)
        return marks | marks.swapaxes(-1, -2)


@dataclass(frozen=True, eq=False)
class EffectsParameter(Parameter):
    terms: Array = field(kw_only=True)
    """Takes the effects of the working predictors to those of the user's."""

    def to_user(self, value: Tensor) -> Tensor:
        turned = self.terms @ value @ self.terms.T
        return self.constraint.exactly((turned + turned.mT) / 2)

    def from_user(self, value: Tensor) -> Tensor:
        back = np.linalg.inv(self.terms)
        return back @ value @ back.T

    def under(self, restrictions: Restrictions) -> Parameter:
        """Restrictions act on the matrix that the coordinates describe, before it is turned."""
        own = self.constraint
        assert isinstance(own, EffectsCovariance)
        plain = Parameter(self.name, self.dims, CovarianceMatrix(own.index, own.scale), self.prior)
        found = restrictions.apply(plain)
        if not isinstance(found.constraint, Restricted):
            return self
        held = np.fmax(found.constraint.held, found.constraint.held.mT)
        constraint = replace(found.constraint, base=own, held=held)
        return replace(self, constraint=constraint, prior=found.prior)
