"""Probabilities that sum to one: the proportions, and those of an item's levels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._parameters.constraints import Constraint, gather, interval_of_probability

_ROUNDING = 1e-9
"""Fixed probabilities may add up to this much over 1."""


@dataclass(frozen=True, eq=False)
class Simplex(Constraint):
    """Probabilities that sum to one along the last axis, as logits against the first one."""

    possible: Array
    """Which entries may be above zero."""

    @classmethod
    def over(cls, possible: Array) -> "Simplex":
        estimated = possible & (possible.cumsum(axis=-1) > 1)
        index = np.where(estimated, estimated.cumsum().reshape(possible.shape) - 1, -1)
        return cls(index, possible)

    def log_value(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        logits = gather(xp, free, self.index) + self._exclusion
        return logits - xp.logsumexp(logits, -1)

    def value(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        if xp is NUMPY and free.ndim == 1 and self._is_plain:
            # Every step of EM takes this path for its proportions, so it is kept short.
            odds = np.exp(np.concatenate([[0.0], free]) - free.max(initial=0.0))
            return odds / odds.sum()
        return xp.exp(self.log_value(free, xp))

    def free(self, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
        if self._is_plain:
            return xp.log(value[..., 1:] / value[..., 0][..., None])
        logs = xp.log(value + ~self.possible)
        return self._distinct(logs - (logs * self._reference).sum(axis=-1, keepdims=True))

    def permuted(self, free: Array, where: Any) -> Array:
        if not self._is_plain:
            return super().permuted(free, where)
        # Under a sparse prior, the proportion of an empty component is too small for a float.
        logs = self.log_value(free)[where]
        return np.asarray(logs[..., 1:] - logs[..., :1])

    def log_jacobian(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return (self.log_value(free, xp) * self.possible).sum()

    def most_likely(self, counts: Array, otherwise: Array) -> Array:
        """The probabilities that suit some counts best. Where there are none, give `otherwise`."""
        totals = counts.sum(axis=-1, keepdims=True)
        return np.divide(counts, totals, out=otherwise.copy(), where=totals > 0)

    def interval(self, estimate: Array, margin: Array) -> tuple[Array, Array]:
        return interval_of_probability(estimate, margin)

    def at_boundary(self, value: Array) -> Array:
        return self.possible & (self.n_possible > 1) & ((value < 1e-7) | (value > 1 - 1e-7))

    def obstacle_to_fixing(self, held: Array) -> str | None:
        totals, stays_free = np.nansum(held, axis=-1), (np.isnan(held) & self.possible).any(axis=-1)
        if (held < 0).any() or (totals > 1 + _ROUNDING).any():
            return "probabilities cannot be below 0, or total more than 1"
        if (~stays_free & (totals < 1 - _ROUNDING)).any():
            return "probabilities that are all fixed must total 1"
        return None

    @property
    def held(self) -> Array:
        """The probabilities that are fixed, and zero for the others."""
        return np.zeros(self.index.shape)

    @property
    def known(self) -> Array:
        """The probabilities that are fixed or impossible, and NaN for those that are estimated."""
        return np.where(self.possible, np.nan, self.held)

    @property
    def exists(self) -> Array:
        return self.possible

    @cached_property
    def n_possible(self) -> Array:
        return self.possible.sum(axis=-1, keepdims=True)

    @cached_property
    def _is_plain(self) -> bool:
        return self.index.ndim == 1 and bool(self.possible.all())

    @cached_property
    def _exclusion(self) -> Array:
        return np.where(self.possible, 0.0, -1e300)

    @cached_property
    def _reference(self) -> Array:
        return (self.possible & (self.index < 0)).astype(float)


class ProportionsSimplex(Simplex):
    """The shares of the components, none of which may be fixed at nothing."""

    def obstacle_to_fixing(self, held: Array) -> str | None:
        if reason := super().obstacle_to_fixing(held):
            return reason
        if (held == 0).any() or (np.isnan(held).any() and np.nansum(held) > 1 - _ROUNDING):
            return "that leaves a component no proportion. Lower k instead"
        return None


@dataclass(frozen=True, eq=False)
class HeldSimplex(Simplex):
    """Some probabilities are fixed, and the `possible` ones share what those leave."""

    fixed: Array
    """The fixed probabilities, and NaN for the rest."""
    cells: Array

    @classmethod
    def of(cls, simplex: Simplex, fixed: Array) -> "HeldSimplex":
        nothing_left = np.nansum(fixed, axis=-1, keepdims=True) > 1 - _ROUNDING
        fixed = np.where(np.isnan(fixed) & nothing_left & simplex.possible, 0.0, fixed)
        rest = Simplex.over(simplex.possible & np.isnan(fixed))
        return cls(rest.index, rest.possible, fixed, simplex.possible)

    @property
    def held(self) -> Array:
        return np.nan_to_num(self.fixed)

    @cached_property
    def shared_out(self) -> Simplex:
        """The free entries, as shares of what is left to them."""
        return Simplex(self.index, self.possible)

    @cached_property
    def _left(self) -> Array:
        return self.possible * (1 - self.held.sum(axis=-1, keepdims=True))

    def value(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return self.held + self._left * self.shared_out.value(free, xp)

    def most_likely(self, counts: Array, otherwise: Array) -> Array:
        fractions = super().most_likely(counts * self.possible, np.full(counts.shape, np.nan))
        return np.where(np.isnan(fractions), otherwise, self.held + self._left * fractions)

    def allows(self, value: Array) -> bool:
        return bool((np.isnan(self.fixed) | np.isclose(value, self.fixed, 0, 1e-12)).all())

    def exactly(self, on_user_scale: Tensor) -> Tensor:
        return on_user_scale * self.possible + self.held

    @property
    def exists(self) -> Array:
        return self.cells
