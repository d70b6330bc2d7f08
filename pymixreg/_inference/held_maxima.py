"""Maxima of the likelihood with one number held, by a quasi-Newton method along the constraint.

Each maximum starts from a neighbouring one and inherits its curvature, so it takes a few passes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymixreg._arrays import Array
from pymixreg._inference.numbers import Number
from pymixreg._model.likelihood import Likelihood, likelihood_of
from pymixreg._model.problem import Problem

_MOST_ITERATIONS = 200
"""A maximum that starts from its neighbour needs a few. This ends a search along a ridge."""
_MOST_HALVINGS = 12
"""A step that still goes down at 1/4,000 of its length is at the maximum."""
_SETTLED = 2e-5
"""The gain in log-likelihood that is not worth another step."""
_LONGEST_STEP = 2.0
"""In free coordinates. A longer one could reach another optimum."""
_SHORT_STEP = 1e-3
"""In free coordinates. After so short a step towards a value, its square is what is left."""
_OVERSHOOT = 3.0
"""An inverse is far too large if it predicts so many times the step that was seen."""
_STIFFNESS = 1e4
"""Of the penalty that keeps to a bound between the components' widths."""


@dataclass(frozen=True, eq=False)
class Point:
    free: Array
    loglik: float
    gradient: Array
    inverse: Array
    """An estimate of the inverse of the information there."""
    multiplier: float = 0.0
    """The slope of the profile log-likelihood in the number that is held."""


def _moved_to(
    number: Number, target: float, free: Array, direction: Array
) -> tuple[Array, Array] | None:
    """The point along a direction where the number has some value, and its slope there."""
    for _ in range(_MOST_HALVINGS):
        value, slope = number.value_and_slope(free)
        step = (target - value) / (slope @ direction) * direction
        free = free + step
        if not np.isfinite(free).all():
            break
        if number.is_linear or number.length_of(step) < _SHORT_STEP:
            return free, slope
    return None


@dataclass(frozen=True, eq=False)
class Surface:
    """The log-likelihood and its gradient."""

    problem: Problem
    bounded: bool
    """Whether the fit keeps to a bound between its components."""

    @cached_property
    def _likelihood(self) -> Likelihood:
        return likelihood_of(self.problem.spec, self.problem.source)

    def __call__(self, free: Array) -> tuple[float, Array]:
        loglik, gradient = self._likelihood.value_and_gradient(free)
        if not np.isfinite(loglik):
            return -np.inf, np.zeros(len(free))
        if self.bounded and (excess := self._excess(free)) > 1e-14:
            shifts = 1e-7 * np.eye(len(free))
            slope = [self._excess(free + s) - self._excess(free - s) for s in shifts]
            return loglik - _STIFFNESS * excess, gradient - _STIFFNESS * np.array(slope) / 2e-7
        return (loglik if np.isfinite(gradient).all() else -np.inf), gradient

    def _excess(self, free: Array) -> float:
        layout, components = self.problem.spec.layout, self.problem.spec.components
        return float(((layout.pack(components.admissible(layout.unpack(free))) - free) ** 2).sum())

    def maximum(self, number: Number, target: float, start: Point) -> Point | None:
        """The maximum nearest to `start` at which the number is `target`, or None if it is lost."""
        inverse, slope = start.inverse, number.value_and_slope(start.free)[1]
        before, multiplier = (start.free, start.gradient, slope), start.multiplier
        if (moved := _moved_to(number, target, start.free, inverse @ slope)) is None:
            return None
        free, slope = moved
        loglik, gradient = self(free)
        if not np.isfinite(loglik):
            return None
        for _ in range(_MOST_ITERATIONS):
            change = before[1] - gradient - multiplier * (before[2] - slope)
            inverse = _updated(inverse, free - before[0], change)
            across = inverse @ slope
            multiplier = float(across @ gradient / (across @ slope))
            step = inverse @ gradient - multiplier * across
            if not gradient @ step > 2 * _SETTLED:
                break
            before, step = (free, gradient, slope), step / max(1, abs(step).max() / _LONGEST_STEP)
            for halvings in range(_MOST_HALVINGS):
                moved = _moved_to(number, target, free + step / 2**halvings, across)
                if moved is not None and (trial := self(moved[0]))[0] > loglik:
                    (free, slope), (loglik, gradient) = moved, trial
                    break
            else:
                break
        return Point(free, loglik, gradient, inverse, multiplier)


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """The update of BFGS, which is skipped where the surface does not curve downwards."""
    moved, curvature = inverse @ change, step @ change
    if not (curvature > 0 and change @ moved > 0):
        return inverse
    if change @ moved > _OVERSHOOT * curvature:
        # BFGS is slow to shrink an inverse that is far too large, and DFP does it at once.
        return (
            inverse - np.outer(moved, moved / (change @ moved)) + np.outer(step, step / curvature)
        )
    scaled = step / curvature
    other = (curvature + change @ moved) / 2 * scaled - moved
    return inverse + np.array([scaled, other]).T @ np.array([other, scaled])
