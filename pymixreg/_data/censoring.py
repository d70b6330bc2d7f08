"""What censored responses tell: the range of each, and their distribution without a model."""

from typing import NamedTuple

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.columns import LARGEST
from pymixreg._data.rows import Rows

_MOST_ITERATIONS = 5000
"""Of Turnbull's algorithm, which by then is right to far less than a plot can show."""
_ENOUGH_AT_RISK = 50
"""One event then moves the curve by 2%."""
_SETTLED = 1e-9
"""The algorithm stops sooner if no probability changes by more than this."""


def as_intervals(
    y: Array, until: Array, bottom: float | None, entry: Array | None
) -> tuple[Array, Array]:
    """From the user's two ends to those of `Rows`, in which `y` is finite wherever an end is."""
    until = np.nan_to_num(until, nan=LARGEST)
    if entry is not None:
        y = np.where((entry < until) & (until < LARGEST), np.fmax(y, entry), y)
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


def kaplan_meier(
    times: Array, ended: Array, weights: Array, entry: Array | None = None
) -> tuple[Array, Array]:
    """The distinct times at which a row ended, and the estimated chance of lasting beyond each."""
    distinct, which = np.unique(times, return_inverse=True)
    at_risk = np.bincount(which, weights)[::-1].cumsum()[::-1]
    if entry is not None:
        first_at_risk = distinct.searchsorted(entry, "right")
        at_risk -= np.bincount(first_at_risk, weights, len(distinct) + 1)[:0:-1].cumsum()[::-1]
    endings = np.bincount(which, weights * ended)
    hazards = endings[endings > 0] / at_risk[endings > 0]
    return distinct[endings > 0], np.cumprod(1 - hazards.clip(max=1))


def turnbull(
    low: Array, high: Array, weights: Array, entry: Array | None = None
) -> tuple[Array, Array, Array]:
    """Turnbull's (1976) estimate from intervals (low, high]: its own intervals, and their masses.

    Mass can lie only where a lower end is followed at once by an upper end, or by an entry
    (Frydman, 1994).
    """
    n, entry = len(low), np.full(len(low), -np.inf) if entry is None else entry
    values = np.r_[low, high, entry]
    # At one value, an exact row begins first, then intervals end, and then others begin.
    order = np.lexsort([np.r_[np.where(low == high, 0, 2), np.ones(2 * n)], values])
    is_lower, rank = order < n, order.argsort()
    opening = np.flatnonzero(is_lower[:-1] & ~is_lower[1:])
    places = opening.searchsorted(rank.reshape(3, n))
    (first, stop, entered), which = np.unique(places, axis=1, return_inverse=True)
    shares, size = np.bincount(which.ravel(), weights) / weights.sum(), len(opening) + 1
    masses = np.full(len(opening), 1 / len(opening))
    for _ in range(_MOST_ITERATIONS):
        beyond = np.r_[masses[::-1].cumsum()[::-1], 0.0] + 1e-300
        each = shares / np.maximum(beyond[first] - beyond[stop], 1e-300)
        seen = (np.bincount(first, each, size) - np.bincount(stop, each, size)).cumsum()[:-1]
        exposed = np.bincount(entered, shares / beyond[entered], size).cumsum()[:-1]
        before, masses = masses, masses * seen / exposed
        masses /= masses.sum()
        if np.abs(masses - before).max() < _SETTLED:
            break
    return values[order[opening]], values[order[opening + 1]], masses


class SurvivalCurve(NamedTuple):
    """The corners of the curve that needs no model."""

    times: Array
    heights: Array
    name: str
    origin: float
    """The heights are the chances of those who have lasted until this time."""


def survival_curve(rows: Rows) -> SurvivalCurve:
    """Turnbull's estimate does not say where in one of its intervals the mass lies.

    It is spread evenly there.
    """
    (low, high), weights, entry = ends(rows), rows.frequencies, rows.entry
    origin = -np.inf
    if entry is not None:
        origin = _first_well_observed(entry, low, weights)
        later = high > origin
        low, high, weights, entry = (each[later] for each in (low, high, weights, entry))
        low, entry = np.maximum(low, origin), np.maximum(entry, origin)
    if ((low == high) | np.isinf(high)).all():
        name, (starts, after) = "Kaplan–Meier", kaplan_meier(low, low == high, weights, entry)
        stops = starts
    else:
        name, (starts, stops, masses) = "Turnbull", turnbull(low, high, weights, entry)
        after = (1 - masses.cumsum()).clip(0)
    times = np.column_stack([starts, stops]).ravel()
    heights = np.column_stack([np.r_[1.0, after[:-1]], after]).ravel()
    return SurvivalCurve(times[np.isfinite(times)], heights[np.isfinite(times)], name, origin)


def _first_well_observed(entry: Array, exit: Array, weights: Array) -> float:
    """One early event among the first few who enter would pull the whole curve down."""
    times = np.r_[exit, entry]
    order = np.argsort(times, kind="stable")
    at_risk = np.r_[-weights, weights][order].cumsum()
    return float(times[order][np.argmax(at_risk >= min(_ENOUGH_AT_RISK, at_risk.max() / 2))])
