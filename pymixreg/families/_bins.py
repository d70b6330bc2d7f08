"""How drawn responses would be censored: when follow-up ends, and in which bin a value falls."""

from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.censoring import ends, kaplan_meier
from pymixreg._data.columns import LARGEST
from pymixreg._data.rows import Rows

NO_RULE = (
    "needs a rule for the intervals of new responses, and these data give none: their intervals "
    "overlap, or are mixed with exact values. The default errors, profile intervals, the pairs "
    "bootstrap, BIC and the evidence need no such rule."
)
_ROUNDING = 1e-4
"""Of the shortest interval. Ends that differ by less are one edge, even in single precision."""


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Kaplan and Meier's estimate of the time at which a row is lost, if it has no event.

    Under delayed entry it counts from the entry, since a study ends for all ages at once.
    """

    times: Array
    beyond: Array
    """The chance of being followed beyond each time."""
    longest: float
    last: float = np.inf
    """When those are lost whom the estimate leaves over."""

    @classmethod
    def of(cls, times: Array, is_lost: Array, weights: Array, longest: float) -> "FollowUp":
        return cls(*kaplan_meier(times, is_lost, weights), longest)

    def ended(self) -> "FollowUp":
        """Nobody is followed for ever, which matters if an event may never come."""
        return replace(self, last=self.longest)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return np.append(self.times, self.last)[np.searchsorted(-self.beyond, -rng.random(size))]


@dataclass(frozen=True, eq=False)
class Bins:
    """Intervals that all the rows have in common. With no edges, values are seen exactly."""

    edges: Array
    follow_up: FollowUp
    bottom: float
    """The least that the family allows."""
    step: float = 0.0
    """If the values are rounded, the unit. The bins then go on beyond the edges."""
    first_edge: float = -np.inf
    """Rounded values below this are in one bin that is open below."""

    @classmethod
    def of(cls, rows: Rows, bottom: float) -> "Bins | None":
        """None if the rows have no intervals in common."""
        low, high = ends(rows)
        origin, is_lost = 0.0 if rows.entry is None else rows.entry, np.isinf(high)
        longest = float((np.where(is_lost, low, high) - origin).max())
        follow_up = FollowUp.of(low - origin, is_lost, rows.frequencies, longest)
        if (low == high).any():
            return cls(np.empty(0), follow_up, bottom) if ((low == high) | is_lost).all() else None
        if rows.entry is not None:
            # An interval that begins at entry is the rest of some bin.
            is_whole = low > rows.entry
            edges = np.unique(np.r_[low[is_whole], high[~is_lost]])
            low = np.r_[-np.inf, edges][edges.searchsorted(low, "right")]
        values = np.r_[low, high]
        values = np.unique(values[np.isfinite(values)])
        is_closed = np.isfinite(high - low)
        lengths = (high - low)[is_closed]
        slack = _ROUNDING * lengths.min() if len(lengths) else 0.0
        edges = values[np.diff(values, prepend=-np.inf) > slack]
        first, last = (edges.searchsorted(end + slack, "right") for end in (low, high))
        if (last - first != 1)[~is_lost].any():
            return None
        steps = (edges - edges[0]) / (step := lengths.mean() if len(lengths) else 1.0)
        is_rounded = len(lengths) and np.ptp(lengths) <= slack
        if not (is_rounded and np.abs(steps - steps.round()).max() < 100 * _ROUNDING):
            return cls(edges, follow_up, bottom)
        # The bins go on down to the last edge above the family's least value.
        n_below = 0 if np.isinf(low).any() else np.ceil((edges[0] - bottom - slack) / step) - 1
        return cls(edges, follow_up, bottom, step, edges[0] - step * max(n_below, 0))

    def recorded(
        self, rng: np.random.Generator, values: Array, entry: Array | None
    ) -> tuple[Array, Array]:
        """The `y` and the `until` of rows with these true values."""
        lost_at, edges = self.follow_up.draw(rng, len(values)), self.edges
        if entry is not None:
            lost_at = np.maximum(self._nearest_edge(entry + lost_at), entry)
        low = high = np.minimum(values, lost_at)
        if self.step:
            low = edges[0] + self.step * np.floor((low - edges[0]) / self.step)
            is_open = values <= self.first_edge
            high = np.where(is_open, self.first_edge, low + self.step)
            low = np.where(is_open, -np.inf, low)
        elif len(edges):
            which, edges = edges.searchsorted(low), np.r_[-np.inf, edges, np.inf]
            low, high = edges[which], edges[which + 1]
        low, high = (
            np.where(values > lost_at, lost_at, low),
            np.where(values > lost_at, np.inf, high),
        )
        if entry is not None:
            low = np.where(entry > self.bottom, np.maximum(low, entry), low)
        until = np.where(np.isinf(low), -np.inf, high).clip(-LARGEST, LARGEST)
        return np.where(np.isinf(low), high, low), until

    def _nearest_edge(self, times: Array) -> Array:
        edges = self.edges
        if self.step:
            return edges[0] + self.step * np.round((times - edges[0]) / self.step)
        if not len(edges):
            return times
        return np.where(
            np.isinf(times), times, edges[(edges[:-1] + edges[1:]).searchsorted(2 * times)]
        )
