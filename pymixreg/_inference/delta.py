"""The delta method, for any function that takes draws of the parameters."""

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._em.estimate import Estimate
from pymixreg._inference.covariance import Covariance, unflatten_draws
from pymixreg._inference.information import by_coordinate
from pymixreg._inference.numbers import Function

_STEP_IN_ERRORS = 1e-3
"""Over so small a part of a standard error, any smooth function is linear."""
_NEGLIGIBLE = 1e-7
"""An error over the change that an estimate at the edge could make. Less is only rounding."""


def errors(function: Function, estimate: Estimate, covariance: Covariance) -> Array:
    """The standard errors of a function's values. They are NaN where the data give none."""
    problem, layout, steps = estimate.problem, estimate.problem.spec.layout, covariance.steps
    count, shifts = len(steps), np.vstack([steps, -steps])
    moved = layout.unpack(estimate.free + shifts)
    # What is derived from the rows follows its slopes, so that the rows need not be read again.
    linear = unflatten_draws(problem, estimate.flat + shifts @ covariance.slopes)
    moved |= {name: values for name, values in linear.items() if name not in moved}
    values = function(moved) if count else np.empty((0, function(_copies(estimate, 1)).shape[1]))
    slopes = by_coordinate((values[:count] - values[count:]) / 2, steps)
    variance = covariance.of(slopes)
    if covariance.held.any():
        # A function of nothing but numbers at the edge of their range has no error, and not one
        # of 0. Its slope there is lost to rounding, so those numbers are moved well inside.
        inside = np.where(covariance.held, estimate.free.clip(-3, 3) * 0.9 + 0.01, estimate.free)
        with np.errstate(all="ignore"):
            here, there = function(
                _copies(estimate, 2) | layout.unpack(np.array([estimate.free, inside]))
            )
            variance[np.sqrt(variance) < _NEGLIGIBLE * np.abs(there - here)] = np.nan
    if problem.spec.integrated:
        variance += _through_proportions(function, estimate, covariance)
    return np.sqrt(variance)


def _copies(estimate: Estimate, count: int) -> Params:
    return {name: np.repeat(value[None], count, axis=0) for name, value in estimate.params.items()}


def _through_proportions(function: Function, estimate: Estimate, covariance: Covariance) -> Array:
    """The variance that integrated proportions add, along the axes of their posterior."""
    k = estimate.problem.k
    variances, axes = np.linalg.eigh(covariance.matrix[:k, :k])
    shifts = _STEP_IN_ERRORS * (axes * np.sqrt(variances.clip(0))).T
    moved = _copies(estimate, 2 * k)
    values = function(moved | {"proportions": moved["proportions"] + np.vstack([shifts, -shifts])})
    return (((values[:k] - values[k:]) / (2 * _STEP_IN_ERRORS)) ** 2).sum(axis=0)
