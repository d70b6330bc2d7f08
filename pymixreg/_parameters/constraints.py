"""Maps between a parameter's values and free coordinates that have no bounds and no units.

Values have the component as their first axis. Any axes before it are draws.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._parameters.links import IDENTITY, INCREASING, LOG, LOGIT, Link


def places(k: int, shared: Array | bool) -> Array:
    """Number the free entries of a (component, ...) parameter: the own ones, then the shared."""
    shared = np.asarray(shared, dtype=bool)
    n_own = int((~shared).sum())
    index = np.empty((k, shared.size), dtype=np.int64)
    index[:, ~shared.ravel()] = np.arange(k * n_own).reshape(k, n_own)
    index[:, shared.ravel()] = k * n_own + np.arange(shared.size - n_own)
    return index.reshape(k, *shared.shape)


def gather(xp: Namespace, free: Tensor, index: Array) -> Tensor:
    """Read `free` at `index`, where the place -1 holds zero."""
    zero = xp.zeros_like(free.sum(axis=-1, keepdims=True))
    return xp.concatenate([free, zero], axis=-1)[..., index]


@dataclass(frozen=True, eq=False)
class Constraint(ABC):
    index: Array
    """Each entry's place among the free coordinates, or -1 if it has none."""

    @abstractmethod
    def value(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor: ...

    @abstractmethod
    def free(self, value: Tensor, xp: Namespace = NUMPY) -> Tensor: ...

    def permuted(self, free: Array, where: Any) -> Array:
        """The coordinates of the values `value(free)[where]`, which reorders the components."""
        return np.asarray(self.free(self.value(free)[where]))

    def log_jacobian(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        """The log volume of the distinct values for a unit volume of free coordinates."""
        return 0.0 * free.sum()

    @property
    def link(self) -> Link | None:
        """The scale on which the values are linear in the free coordinates, if there is one."""
        return None

    def linked(self, value: Array) -> Array:
        """The values on the scale where `slopes` holds."""
        assert self.link is not None
        return self.link.apply(NUMPY, value)

    def by_component(self, free: Array) -> Array:
        """Each entry's coordinate before any restriction, or zero if it has none."""
        return gather(NUMPY, free, self.index)

    def allows(self, value: Array) -> bool:
        """Whether some values meet the restrictions that tell components apart."""
        return True

    def exactly(self, on_user_scale: Tensor) -> Tensor:
        """Remove the rounding error from the values that are held fixed."""
        return on_user_scale

    def distinct_entry(self, entry: tuple[int, ...]) -> tuple[int, ...]:
        """The entry that stands for this one, if a symmetric matrix holds it twice."""
        return entry

    def obstacle_to_fixing(self, held: Array) -> str | None:
        """Why these values cannot be fixed, if they cannot. The entries that stay free are NaN."""
        return None

    def interval(self, estimate: Array, margin: Array) -> tuple[Array, Array]:
        """Form estimate ± margin on a scale where it cannot leave the parameter's range."""
        return estimate - margin, estimate + margin

    def at_boundary(self, value: Array) -> Array:
        """Which entries EM has driven to the edge of their range."""
        return np.zeros(value.shape, dtype=bool)

    @property
    def exists(self) -> Array:
        """Which entries mean something. The others only fill out a ragged array."""
        return np.ones(self.index.shape, dtype=bool)

    @property
    def signed(self) -> Array:
        """Which entries may lie on either side of zero."""
        return np.full(self.index.shape, self.link in (IDENTITY, INCREASING))

    @cached_property
    def size(self) -> int:
        return int(self.index.max(initial=-1)) + 1

    @cached_property
    def first(self) -> tuple[Array, ...]:
        """Where each free coordinate first appears among the values."""
        place, where = np.unique(self.index, return_index=True)
        return np.unravel_index(where[place >= 0], self.index.shape)

    @property
    def slopes(self) -> tuple[Array, Array, Array]:
        """How the values on the scale of their link follow the free coordinates, if linearly.

        The three arrays hold the flat entry, the coordinate and the slope, wherever it is not 0.
        """
        entries = np.flatnonzero(self.index >= 0)
        return entries, self.index.ravel()[entries], np.ones(len(entries))

    @property
    def dense_slopes(self) -> Array:
        """The same as a (flat entry, coordinate) matrix."""
        (entries, coordinates, slopes), dense = self.slopes, np.zeros((self.index.size, self.size))
        dense[entries, coordinates] = slopes
        return dense

    def _distinct(self, value: Tensor) -> Tensor:
        return value[(..., *self.first)]

    def _collect(self, gradient: Array) -> Array:
        return np.bincount(self.index.ravel() + 1, gradient.ravel(), self.size + 1)[1:]


@dataclass(frozen=True, eq=False)
class Linked(Constraint):
    """Values with one coordinate each. A component that lacks the parameter has none."""

    @property
    def exists(self) -> Array:
        return self.index >= 0

    def _read(self, free: Tensor, xp: Namespace) -> Tensor:
        return free[..., self.index] if self._is_whole else gather(xp, free, self.index)

    @cached_property
    def _is_whole(self) -> bool:
        return bool(self.exists.all())


@dataclass(frozen=True, eq=False)
class Real(Linked):
    centre: Array | float = 0.0
    scale: Array | float = 1.0

    @property
    def link(self) -> Link:
        return IDENTITY

    def value(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return self._read(free, xp) * self.scale + self.centre

    def free(self, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return self._distinct((value - self.centre) / self.scale)

    def log_jacobian(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return 0.0 * free.sum() + self._log_volume

    @property
    def slopes(self) -> tuple[Array, Array, Array]:
        entries, coordinates, _ = super().slopes
        return entries, coordinates, np.broadcast_to(self.scale, self.index.shape).ravel()[entries]

    @cached_property
    def _log_volume(self) -> float:
        return float(np.log(self._distinct(np.broadcast_to(self.scale, self.index.shape))).sum())


class WithLevels(Real):
    """Coefficients of which some are 0, since others are differences from them.

    Those are component 0's intercept under shared thresholds, or a nominal response's first level.
    """

    @property
    def exists(self) -> Array:
        return np.ones(self.index.shape, dtype=bool)

    def _read(self, free: Tensor, xp: Namespace) -> Tensor:
        return gather(xp, free, self.index)


class Increasing(Real):
    """Values that rise along the last axis, as the first of them and the logs of the gaps."""

    @property
    def link(self) -> Link:
        return INCREASING

    def value(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return INCREASING.undo(xp, super().value(free, xp))

    def free(self, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return super().free(INCREASING.apply(xp, value), xp)

    def log_jacobian(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        log_gaps = self._distinct(super().value(free, xp) * (np.arange(self.index.shape[1]) > 0))
        return super().log_jacobian(free, xp) + log_gaps.sum()

    def at_boundary(self, value: Array) -> Array:
        return np.diff(value, prepend=-np.inf) < 1e-6

    def obstacle_to_fixing(self, held: Array) -> str | None:
        if (np.diff(np.isnan(held).astype(int)) < 0).any():
            return "a threshold can be fixed only together with all those below it"
        return "thresholds must increase" if (np.diff(held) <= 0).any() else None


@dataclass(frozen=True, eq=False)
class Contrast(Constraint):
    """Differences from component 0, whose own entries are therefore zero."""

    @staticmethod
    def of(k: int, n_terms: int) -> "Contrast":
        return Contrast(np.maximum(np.arange(-n_terms, (k - 1) * n_terms), -1).reshape(k, n_terms))

    @property
    def link(self) -> Link:
        return IDENTITY

    def value(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return gather(xp, free, self.index)

    def against_reference(self, value: Tensor) -> Tensor:
        # PyTensor broadcasts only an axis that it knows to have length 1, which a slice is not.
        return value - value[..., 0, :][..., None, :]

    def free(self, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return self._distinct(self.against_reference(value))


@dataclass(frozen=True, eq=False)
class LogOddsOfMoves(Contrast):
    """(from, to, term) differences from one move of each state, whose own entries are zero."""

    references: Array
    """(from, to): those moves. Any other move without coordinates is forbidden."""

    @property
    def exists(self) -> Array:
        return (self.index >= 0) | self.references[..., None]

    def against_reference(self, value: Tensor) -> Tensor:
        reference = (value * self.references[..., None]).sum(axis=-2, keepdims=True)
        return (value - reference) * self.exists


@dataclass(frozen=True, eq=False)
class Fixed(Constraint):
    constant: Array | float

    def value(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return gather(xp, free, self.index) + self.constant

    def free(self, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return self._distinct(value)


@dataclass(frozen=True, eq=False)
class Positive(Linked):
    scale: Array | float = 1.0
    bounds: tuple[Array | float, Array | float] = (0.0, np.inf)
    """The range that the M-step keeps to. Sampling does not."""

    @property
    def link(self) -> Link:
        return LOG

    def value(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return xp.exp(self._read(free, xp)) * self.scale

    def free(self, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return xp.log(self._distinct(value / self.scale))

    def log_jacobian(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        scales = self._distinct(np.broadcast_to(self.scale, self.index.shape))
        return free.sum() + np.log(scales).sum()

    def interval(self, estimate: Array, margin: Array) -> tuple[Array, Array]:
        return estimate * np.exp(-margin / estimate), estimate * np.exp(margin / estimate)

    def at_boundary(self, value: Array) -> Array:
        return (value < 1.001 * self.bounds[0]) | (value > 0.999 * self.bounds[1])

    def obstacle_to_fixing(self, held: Array) -> str | None:
        return "it must be above 0" if (held <= 0).any() else None


@dataclass(frozen=True, eq=False)
class Probability(Linked):
    centre: Array | float = 0.0
    """The logit at which the coordinate is zero."""

    @property
    def link(self) -> Link:
        return LOGIT

    def value(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return LOGIT.undo(xp, self._read(free, xp) + self.centre)

    def free(self, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return self._distinct(LOGIT.apply(xp, value) - self.centre)

    def log_jacobian(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        logits = self._distinct(self._read(free, xp) + self.centre)
        return -(xp.softplus(logits) + xp.softplus(-logits)).sum()

    def interval(self, estimate: Array, margin: Array) -> tuple[Array, Array]:
        return interval_of_probability(estimate, margin)

    def at_boundary(self, value: Array) -> Array:
        return (value < 1e-7) | (value > 1 - 1e-7)

    def obstacle_to_fixing(self, held: Array) -> str | None:
        return "it must lie between 0 and 1" if ((held <= 0) | (held >= 1)).any() else None


def interval_of_survival(estimate: Array, margin: Array) -> tuple[Array, Array]:
    """On the log of the cumulative hazard, which stays well behaved far into the tail."""
    factor = np.exp(np.where(margin == 0, 0.0, margin / (estimate * -np.log(estimate))))
    return estimate**factor, estimate ** (1 / factor)


_MOST_MARGINS = 3.0
"""The far end of a 95% logit interval lies about so far off when the estimate equals its error."""


def interval_of_probability(estimate: Array, margin: Array) -> tuple[Array, Array]:
    centre, reach = special.logit(estimate), margin / (estimate * (1 - estimate))
    lower, upper = (
        np.where(margin == 0, estimate, special.expit(centre + sign * reach)) for sign in (-1, 1)
    )
    # Within an error of 0 or 1, the logit would stretch a precise estimate over the whole range.
    farthest = _MOST_MARGINS * margin
    return np.maximum(lower, estimate - farthest), np.minimum(upper, estimate + farthest)
