"""The posterior mean, or the median where the draws cannot estimate a mean."""

import numpy as np
from scipy import special

from pymixreg._arrays import Array
from pymixreg._diagnoses import Diagnosis

_FEW = 0.01
"""The share of the draws, farthest from the median, whose influence is measured."""
_DOMINANT = 1 / 3
"""Of all the distance from the median. Those draws have 4% of it under a normal, and 8% under a t
with 3 degrees of freedom."""
_IMPRECISE = 0.05
"""A mean's Monte Carlo error, over the width of the middle 90% of the draws. A small second mode
can hold the farthest draws and still leave the mean more precise than this."""
_HEAVY = 1.6
"""Of the standard deviation over the mean absolute one, which is 1.25 for a normal. Draws that are
dominated exceed it, so the others need no sorting."""
_LEAST_DRAWS = 100
"""With fewer, the farthest 1% is less than one draw."""


def centres(values: Array, bounded: Array | bool = False) -> tuple[Array, Array]:
    """For (draw, ...) values, an estimate of each and whether that is the median.

    No draw can dominate the mean of what is `bounded`, such as a proportion.
    """
    flat = values.reshape(len(values), -1)
    with np.errstate(all="ignore"):
        # This way a fixed value is its own mean exactly.
        estimates = np.where(flat.min(axis=0) == flat.max(axis=0), flat[0], flat.mean(axis=0))
        gaps = np.abs(flat - estimates)
        light = np.sqrt(np.einsum("ij,ij->j", gaps, gaps) * len(flat)) <= _HEAVY * gaps.sum(axis=0)
        suspect = np.flatnonzero(~(light | bounded) & (len(flat) >= _LEAST_DRAWS))
        is_median = np.zeros(len(estimates), dtype=bool)
        if len(suspect):
            low, median, high = np.quantile(
                flat[:, suspect], [0.05, 0.5, 0.95], 0, method="nearest"
            )
            gaps = np.sort(np.abs(flat[:, suspect] - median), axis=0)
            farthest, means = gaps[-int(_FEW * len(gaps)) :].sum(axis=0), estimates[suspect]
            outside = (low < high) & ((means < low) | (means > high))
            dominated = (low < high) & (farthest > _DOMINANT * gaps.sum(axis=0))
            dominated &= np.linalg.norm(gaps, axis=0) / len(gaps) > _IMPRECISE * (high - low)
            is_median[suspect] = np.isfinite(median) & (outside | dominated | ~np.isfinite(means))
            estimates[suspect] = np.where(is_median[suspect], median, means)
    return estimates.reshape(values.shape[1:]), is_median.reshape(values.shape[1:])


def spreads(values: Array, is_median: Array) -> Array:
    """The standard deviation. Beside a median, it is that of a normal with the same quartiles."""
    with np.errstate(all="ignore"):
        found = np.array((values - values[0]).std(axis=0, ddof=1))
        if is_median.any():
            low, high = np.quantile(values[:, is_median], [0.25, 0.75], axis=0)
            found[is_median] = (high - low) / (2 * special.ndtri(0.75))
    return found


def about_medians(is_median: Array | bool, what: str) -> list[Diagnosis]:
    message = (
        f"A few extreme draws would dominate the mean of {what}, so the median is given. That "
        "happens where the data say little of a component, or a parameter has no upper bound."
    )
    return [Diagnosis("median_for_mean", message)] if np.any(is_median) else []
