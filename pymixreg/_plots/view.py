"""Limits that keep a figure near its data, however far a band or an interval runs."""

from typing import NamedTuple

import numpy as np

from pymixreg._arrays import Array
from pymixreg._plots.style import Axes

_MARGIN = 0.05
"""Matplotlib's own, as a share of the range."""


class View(NamedTuple):
    low: float
    high: float

    @classmethod
    def around(cls, *essentials: Array, reach: float) -> "View":
        """The range of what must be seen, and `reach` times that range on each side."""
        values = np.concatenate([np.ravel(each) for each in essentials])
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        span = np.ptp(values) or abs(values[0]) or 1.0
        return cls(values.min() - reach * span, values.max() + reach * span)

    def drawable(self, values: Array) -> Array:
        """Matplotlib leaves out an infinite end, so each is brought to just beyond the edge."""
        span = self.high - self.low
        return np.clip(values, self.low - 10 * span, self.high + 10 * span)

    def keep(self, ax: Axes) -> None:
        """Cut the vertical axis off, if anything that was drawn lies outside."""
        low, high = np.clip(ax.dataLim.intervaly, self.low, self.high)
        if (low, high) != tuple(ax.dataLim.intervaly):
            ax.set_ylim(low - _MARGIN * (high - low), high + _MARGIN * (high - low))
