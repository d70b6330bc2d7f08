"""What censored responses tell: the range of each, and their distribution without a model."""

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.columns import LARGEST
from pymixreg._data.rows import Rows

_MOST_ITERATIONS = 5000
"""Of Turnbull's algorithm, which by then is right to far less than a plot can show."""
_SETTLED = 1e-9
"""The algorithm stops sooner if no probability changes by more than this."""


def as_intervals(y: Array, until: Array, bottom: float | None) -> tuple[Array, Array]:
    """From the user's two ends to those of `Rows`, in which `y` is finite wherever an end is."""
    until = np.nan_to_num(until, nan=LARGEST)
    is_open_below = (np.isnan(y) | (y <= -LARGEST) | (y == bottom)) & (until < LARGEST)
    return np.where(is_open_below, until, y), np.where(is_open_below, -LARGEST, until)


def ends(rows: Rows) -> tuple[Array, Array]:
    """The least and the greatest that each true value can be. They are equal if it is known."""
    y = rows.y if rows.lower is None else np.maximum(rows.y, rows.lower)
    low = high = y if rows.upper is None else np.minimum(y, rows.upper)
    if rows.until is not None:
        until = np.where(np.abs(rows.until) < LARGEST, rows.until, np.copysign(np.inf, rows.until))
        return np.minimum(y, until), np.maximum(y, until)
    below = False if rows.lower is None else rows.y <= rows.lower
    above = np.zeros(y.shape, dtype=bool) if rows.upper is None else rows.y >= rows.upper
    above |= False if rows.event is None else (rows.event == 0) & ~np.asarray(below)
    return np.where(below, -np.inf, low), np.where(above, np.inf, high)


def central(rows: Rows) -> Array:
    """One number for each response: the middle of its interval, or the end that is finite."""
    if not rows.is_censored:
        return rows.y
    low, high = ends(rows)
    low, high = np.where(np.isinf(low), high, low), np.where(np.isinf(high), low, high)
    return (low + high) / 2


def kaplan_meier(times: Array, ended: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct times at which a row ended, and the estimated chance of lasting beyond each."""
    distinct, which = np.unique(times, return_inverse=True)
    at_risk = np.bincount(which, weights)[::-1].cumsum()[::-1]
    endings = np.bincount(which, weights * ended)
    return distinct[endings > 0], np.cumprod(1 - endings[endings > 0] / at_risk[endings > 0])


def turnbull(low: Array, high: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Turnbull's (1976) estimate from intervals (low, high]: its own intervals, and their masses.

    Mass can lie only where a lower end is followed at once by an upper end.
    """
    n, values = len(low), np.r_[low, high]
    # At one value, an exact row begins first, then intervals end, and then others begin.
    order = np.lexsort([np.r_[np.where(low == high, 0, 2), np.ones(n)], values])
    is_lower, rank = order < n, order.argsort()
    opening = np.flatnonzero(is_lower[:-1] & ~is_lower[1:])
    first, stop = opening.searchsorted(rank[:n]), opening.searchsorted(rank[n:])
    (first, stop), which = np.unique([first, stop], axis=1, return_inverse=True)
    shares, size = np.bincount(which.ravel(), weights) / weights.sum(), len(opening) + 1
    masses = np.full(len(opening), 1 / len(opening))
    for _ in range(_MOST_ITERATIONS):
        totals = np.r_[0.0, masses.cumsum()]
        each = shares / (totals[stop] - totals[first])
        factors = (np.bincount(first, each, size) - np.bincount(stop, each, size)).cumsum()[:-1]
        before, masses = masses, masses * factors
        if np.abs(masses - before).max() < _SETTLED:
            break
    return values[order[opening]], values[order[opening + 1]], masses


def survival_curve(rows: Rows) -> tuple[Array, Array, str]:
    """The corners of the curve that needs no model, and its name.

    Turnbull's estimate does not say where in one of its intervals the mass lies. It is spread
    evenly there.
    """
    (low, high), weights = ends(rows), rows.frequencies
    if ((low == high) | np.isinf(high)).all():
        name, (starts, after) = "Kaplan–Meier", kaplan_meier(low, low == high, weights)
        stops = starts
    else:
        name, (starts, stops, masses) = "Turnbull", turnbull(low, high, weights)
        after = (1 - masses.cumsum()).clip(0)
    times = np.column_stack([starts, stops]).ravel()
    heights = np.column_stack([np.r_[1.0, after[:-1]], after]).ravel()
    return times[np.isfinite(times)], heights[np.isfinite(times)], name
