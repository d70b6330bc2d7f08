"""Maxima of the likelihood with one number held, by a quasi-Newton method along the constraint.

Each maximum starts from a neighbouring one and inherits its curvature, so it takes a few passes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymixreg._arrays import NUMPY, Array
from pymixreg._compiled.em.engine import Engine, loglik_and_gradient
from pymixreg._data.merging import merged_rows
from pymixreg._data.rows import Rows
from pymixreg._inference.covariance import shown
from pymixreg._model.problem import Problem
from pymixreg._parameters.links import Link

_MOST_ITERATIONS = 200
"""A maximum that starts from its neighbour needs a few. This ends a search along a ridge."""
_MOST_HALVINGS = 12
"""A step that still goes down at 1/4,000 of its length is at the maximum."""
_SETTLED = 2e-5
"""The gain in log-likelihood that is not worth another step."""
_LONGEST_STEP = 2.0
"""In free coordinates. A longer one could reach another optimum."""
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


@dataclass(frozen=True, eq=False)
class Number:
    """One of the numbers that a result shows, on the scale of a link."""

    problem: Problem
    position: int
    link: Link
    linear: tuple[Array, float] | None
    """Its slope and intercept, if it is linear in the free coordinates."""
    axes: Array
    """(direction, coordinate): the coordinates on which it depends."""

    def _at(self, states: Array) -> Array:
        """Only its own parameter is computed, unless it is a mean over the rows."""
        (name, entry), layout = self.problem.entries[self.position], self.problem.spec.layout
        for parameter, part in layout.parts:
            if parameter.name == name:
                return parameter.to_user(parameter.constraint.value(states[:, part]))[:, *entry]
        return shown(self.problem, states)[:, self.position]

    def value_and_slope(self, free: Array, directions: Array | None = None) -> tuple[float, Array]:
        """The slope is along each of some (direction, coordinate) rows; by default, the axes."""
        if self.linear is not None:
            slope, intercept = self.linear
            return slope @ free + intercept, slope if directions is None else directions @ slope
        moved = self._at(free + 1e-30j * (self.axes if directions is None else directions))
        value = moved[0].real
        slope = self.link.pull(value, moved.imag * 1e30)
        return self.link.apply(NUMPY, value), slope @ self.axes if directions is None else slope

    def moved_to(self, target: float, free: Array, direction: Array) -> Array | None:
        """The point along a direction at which the number has some value, if one is found."""
        for _ in range(12):
            value, slope = self.value_and_slope(free, direction[None])
            step = (target - value) / slope[0] * direction
            free = free + step
            if self.linear is not None or np.abs(step).max() < 1e-5:
                return free
            if not np.isfinite(free).all():
                break
        return None


@dataclass(frozen=True, eq=False)
class Surface:
    """The log-likelihood and its gradient."""

    problem: Problem
    bounded: bool
    """Whether the fit keeps to a bound between its components."""

    @cached_property
    def _engine(self) -> Engine | None:
        """In a small sample, a pass that starts from Python is mostly overhead."""
        spec, source = self.problem.spec, self.problem.source
        return spec.engine(merged_rows(source) if isinstance(source, Rows) else source, False)

    def _unbounded(self, free: Array) -> tuple[float, Array]:
        if self._engine is None:
            return self.problem.spec.loglik_and_gradient(self.problem.source, free)
        gradient = np.zeros(len(free))
        return loglik_and_gradient(self._engine, np.ascontiguousarray(free), gradient), gradient

    def __call__(self, free: Array) -> tuple[float, Array]:
        try:
            loglik, gradient = self._unbounded(free)
        except np.linalg.LinAlgError:
            # A covariance that rounding has made singular has no density.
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
        if (free := number.moved_to(target, start.free, inverse @ slope)) is None:
            return None
        loglik, gradient = self(free)
        if not np.isfinite(loglik):
            return None
        before, multiplier = (start.free, start.gradient, slope), start.multiplier
        for _ in range(_MOST_ITERATIONS):
            slope = number.value_and_slope(free)[1]
            change = before[1] - gradient - multiplier * (before[2] - slope)
            inverse = _updated(inverse, free - before[0], change)
            across = inverse @ slope
            multiplier = float(across @ gradient / (across @ slope))
            step = inverse @ gradient - multiplier * across
            if not gradient @ step > 2 * _SETTLED:
                break
            before, step = (free, gradient, slope), step / max(1, abs(step).max() / _LONGEST_STEP)
            for halvings in range(_MOST_HALVINGS):
                trial = number.moved_to(target, free + step / 2**halvings, across)
                if trial is not None and (found := self(trial))[0] > loglik:
                    free, (loglik, gradient) = trial, found
                    break
            else:
                break
        return Point(free, loglik, gradient, inverse, multiplier)


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """The update of BFGS, which is skipped where the surface does not curve downwards."""
    moved, curvature = inverse @ change, step @ change
    if not curvature > 1e-3 * (change @ moved) > 0:
        return inverse
    scaled = step / curvature
    other = (curvature + change @ moved) / 2 * scaled - moved
    return inverse + np.array([scaled, other]).T @ np.array([other, scaled])
