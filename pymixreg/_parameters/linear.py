"""Parameters that are linear in their free coordinates on the scale of a link, for numba."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymixreg._arrays import Array
from pymixreg._compiled.em.newton import Linear
from pymixreg._parameters.constraints import Constraint


@dataclass(frozen=True)
class Piece:
    constraint: Constraint
    origin: Array
    """The (component, coefficient) values on the link's scale, where the coordinates are zero."""
    reach: float
    """How far one Newton step may move a component's coordinates."""
    bounds: tuple[Array | float, Array | float] = (-np.inf, np.inf)
    """The range of those values that a step keeps to."""
    together: bool = False
    """Whether that limit is for the coordinates of all the components at once."""
    apart: bool = False
    """Whether each coordinate has a limit of its own instead, as `Linear.owner` describes."""
    entries: Array | None = None
    """Which of a component's entries the coefficients are, in a flat array. By default, all."""

    @cached_property
    def slopes(self) -> tuple[Array, Array, Array]:
        """The constraint's, with positions among the coefficients in place of its entries."""
        entry, place, slope = self.constraint.slopes
        if self.entries is not None:
            positions = np.zeros((len(self.origin), self.constraint.index[0].size), dtype=int)
            positions[:, self.entries] = np.arange(self.origin.size).reshape(self.origin.shape)
            entry = positions.ravel()[entry]
        return entry, place, slope


def linear_form(pieces: Sequence[Piece]) -> Linear:
    """Lay the pieces' coefficients side by side in each component's row."""
    origin = np.hstack([piece.origin for piece in pieces])
    triplets, owners, column, first = [], [], 0, 0
    for piece in pieces:
        entry, place, slope = piece.slopes
        component, within = np.divmod(entry, max(piece.origin.shape[1], 1))
        triplets.append((component * origin.shape[1] + column + within, first + place, slope))
        # Coordinates that serve the same components take their step together.
        served = np.zeros(piece.constraint.size, dtype=np.int64)
        np.bitwise_or.at(served, place, 0 if piece.together else 1 << component)
        _, leaders, which = np.unique(served, return_index=True, return_inverse=True)
        owners.append(np.where(piece.apart, -1, first + leaders[which]))
        column, first = column + piece.origin.shape[1], first + piece.constraint.size
    entries, places, slopes = map(np.concatenate, zip(*triplets, strict=True))
    order = np.argsort(entries, kind="stable")
    low, high, reach = np.hstack([_limits(piece) for piece in pieces])
    return Linear(
        origin=origin.ravel(),
        starts=np.searchsorted(entries[order], np.arange(origin.size + 1)),
        places=places[order],
        slopes=slopes[order],
        low=low,
        high=high,
        owner=np.concatenate(owners),
        reach=reach,
    )


def zeros_form(size: int) -> Linear:
    """So many coefficients that are always zero, and have no coordinates."""
    return Linear(
        origin=np.zeros(size),
        starts=np.zeros(size + 1),
        **{name: [] for name in ("places", "slopes", "low", "high", "owner", "reach")},
    )


def _limits(piece: Piece) -> Array:
    """Each coordinate's bounds and reach. A bounded value rises with one coordinate of its own."""
    limits = np.repeat([[-np.inf], [np.inf], [piece.reach]], piece.constraint.size, axis=1)
    entry, place, slope = piece.slopes
    for limit, tightest, bound in zip(limits, (np.maximum, np.minimum), piece.bounds, strict=False):
        tightest.at(limit, place, (bound - piece.origin).ravel()[entry] / np.abs(slope))
    return limits
