"""How widely a response is spread, from which its floors and its priors take their scale."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymixreg._arrays import Array, robust_spread
from pymixreg._components.contract import FLOOR
from pymixreg._data.rows import Rows
from pymixreg._parameters import defaults
from pymixreg._parameters.priors import Prior

_ROWS_FOR_SCALES = 100_000
"""A scale from so many rows is right to under 1%, and sorting more would be slow."""


_FINEST_GRID = 20
"""Values on a grid this many times finer than their least gap still count as rounded."""
_UNROUNDED = 0.01
"""What stands for the rounding of data that show none, over their least gap."""


@dataclass(frozen=True)
class Spread:
    typical: float
    """The spread of the residuals, unmoved by a wild value."""
    floor: float
    """The smallest sigma that EM may reach."""
    rounding: float
    """The unit to which the responses seem to be rounded. The prior vanishes below it."""

    def prior(
        self, width: float, scatter: float | None = None, power: float = 1.0
    ) -> Callable[[int], Prior]:
        """The default for parameters whose typical value gives this `width`."""
        return partial(
            defaults.of_widths, (scatter or self.typical) / width, self.rounding / width, power
        )


def sample_for_scales(rows: Rows) -> Rows:
    return rows.thinned(_ROWS_FOR_SCALES)


def measure_spread(y: Array, residuals: Array, weights: Array | None) -> Spread:
    overall = robust_spread(y, weights) or float(np.abs(y).max()) or 1.0
    around_line = float(np.sqrt(np.average(residuals**2, weights=weights)))
    typical = min(overall, around_line) if around_line > FLOOR * overall else overall
    gaps = np.diff(np.unique(y))
    # Far from zero, a narrower component would be fitting the error of floating point.
    floor = max(FLOOR * typical, 1e-14 * float(np.median(np.abs(y))))
    has_ties = len(gaps) + 1 < len(y) or (weights is not None and weights.max() > 1)
    rounding = float(np.clip(_rounding(gaps, has_ties), floor, 0.5 * typical))
    return Spread(typical, floor, rounding)


def _rounding(gaps: Array, has_ties: bool) -> float:
    """The step of the grid on which some values lie, from the gaps between them."""
    if has_ties or not len(gaps):
        return float(gaps.min(initial=np.inf))
    units = gaps.min() / np.arange(1, _FINEST_GRID + 1)
    multiples = gaps[:100, None] / units
    on_grid = (np.abs(multiples - multiples.round()) < 1e-4).all(axis=0)
    return float(units[on_grid.argmax()] if on_grid.any() else _UNROUNDED * units[0])
