"""Numbers that depend on the parameters, with their slopes in the free coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from pymixreg._arrays import NUMPY, Array, Params
from pymixreg._em.estimate import Estimate
from pymixreg._inference import information
from pymixreg._inference.covariance import shown
from pymixreg._parameters.links import IDENTITY, LOG, LOGIT, Link, link_for

Function: TypeAlias = Callable[[Params], Array]
"""From draws of the working parameters to (draw, value)."""

_STEP = 1e-5
"""In free coordinates. An error in a slope moves the end of an interval only by its square."""
_STRAIGHT = 1e-4
"""A number is linear if its slope differs by less than this share between two points."""


@dataclass(frozen=True)
class Separable:
    """A `Function` with many costly values, each of which can also be had alone."""

    whole: Function
    single: Callable[[int], Function]

    def __call__(self, draws: Params) -> Array:
        return self.whole(draws)


class Number(NamedTuple):
    value_and_slope: Callable[[Array], tuple[float, Array]]
    """At a free vector, on the scale of a link."""
    is_linear: bool
    is_at_edge: Callable[[Params, int], bool] = lambda params, sign: False
    """Whether it has reached the end of its range, when it moves up or down by `sign`."""
    length_of: Callable[[Array], float] = lambda step: float(np.abs(step).max())
    """How far a step of the free vector moves what the number depends on."""

    @classmethod
    def linear(cls, slope: Array, intercept: float) -> "Number":
        return cls(lambda free: (slope @ free + intercept, slope), True)


@dataclass(frozen=True, eq=False)
class Numbers(ABC):
    """Several numbers of one fit. Each has a link, on which it has no bounds."""

    estimate: Estimate

    @abstractmethod
    def evaluate(
        self, free: Array, axes: Array, position: int | None = None
    ) -> tuple[Array, Array]:
        """The values, or only one, and their (axis, value) slopes along some (axis, coordinate)."""

    @property
    @abstractmethod
    def links(self) -> Sequence[Link]: ...

    def is_at_edge(self, position: int, params: Params, sign: int) -> bool:
        return False

    @cached_property
    def _directions(self) -> Array:
        """(coordinate, direction). A unit step along one moves a linear predictor by about 1."""
        return information.axes(self.estimate.problem.spec, self.estimate.problem.table.rows)

    @cached_property
    def _to_directions(self) -> Array:
        return np.linalg.inv(self._directions)

    def _length_of(self, step: Array) -> float:
        return float(np.abs(self._to_directions @ step).max())

    @cached_property
    def _probes(self) -> list[tuple[Array, Array]]:
        """The values and slopes at two points near the estimate, but off any edge."""
        centre = np.clip(self.estimate.free, -16, 16)
        shifts = np.random.default_rng(0).uniform(-0.1, 0.1, (2, len(centre))) @ self._directions.T
        return [self.evaluate(centre + shift, np.eye(len(centre))) for shift in shifts]

    def _are_linear_on(self, link: Link) -> Array:
        one, other = (link.pull(values, slopes) for values, slopes in self._probes)
        is_inside = np.isfinite([link.apply(NUMPY, values) for values, _ in self._probes]).all(0)
        gaps, sizes = (np.linalg.norm(each, axis=0) for each in (one - other, one))
        return np.asarray(is_inside & (gaps <= _STRAIGHT * sizes))

    @cached_property
    def _are_linear(self) -> dict[Link, Array]:
        return {link: self._are_linear_on(link) for link in (IDENTITY, LOG, LOGIT)}

    def on_links(self, free: Array) -> tuple[Array, Array]:
        """All the values and their (coordinate, value) slopes, each on the scale of its link."""
        values, slopes = self.evaluate(free, np.eye(len(free)))
        for link in set(self.links):
            has_it = np.array([each is link for each in self.links])
            slopes[:, has_it] = link.pull(values[has_it], slopes[:, has_it])
            values[has_it] = link.apply(NUMPY, values[has_it])
        return values, slopes

    def off_links(self, linked: Array) -> Array:
        """Take (..., value) numbers back to their own scales."""
        values = linked.copy()
        for link in set(self.links):
            has_it = np.array([each is link for each in self.links])
            values[..., has_it] = link.undo(NUMPY, linked[..., has_it])
        return values

    def one(self, position: int, free: Array, value: float, slope: Array) -> Number:
        """One of them, whose value and slope on its link are known at `free`."""
        link, is_at_edge = self.links[position], partial(self.is_at_edge, position)
        if self._are_linear[link][position]:
            return Number.linear(slope, value - slope @ free)._replace(is_at_edge=is_at_edge)
        depends = (slope != 0) | np.any([slopes[:, position] for _, slopes in self._probes], axis=0)
        axes = np.eye(len(free))[depends]

        def value_and_slope(state: Array) -> tuple[float, Array]:
            values, slopes = self.evaluate(state, axes, position)
            return link.apply(NUMPY, values[0]), link.pull(values[0], slopes[:, 0]) @ axes

        return Number(value_and_slope, False, is_at_edge, self._length_of)


class ShownNumbers(Numbers):
    """The rows of a summary. Complex steps keep the digits of a probability near 0 or 1."""

    def evaluate(
        self, free: Array, axes: Array, position: int | None = None
    ) -> tuple[Array, Array]:
        values = self._values(free + 1e-30j * axes, position)
        return values[0].real.copy(), values.imag * 1e30

    def _values(self, states: Array, position: int | None) -> Array:
        problem = self.estimate.problem
        if position is None:
            return shown(problem, states)
        name, entry = problem.entries[position]
        for parameter, part in problem.spec.layout.parts:
            if parameter.name == name:
                values = parameter.to_user(parameter.constraint.value(states[:, part]))
                return np.asarray(values[:, *entry, None])
        return shown(problem, states)[:, [position]]

    @cached_property
    def links(self) -> list[Link]:
        """They follow from what each Wald interval becomes when its error is infinite."""
        problem = self.estimate.problem
        ranges = {
            name: c.interval(np.full(c.index.shape, 0.5), np.full(c.index.shape, np.inf))
            for name, c in problem.constraints.items()
        }
        lows, highs = (problem.flatten({n: ends[i] for n, ends in ranges.items()}) for i in (0, 1))
        return list(map(link_for, lows, highs))

    @cached_property
    def _typical(self) -> Params:
        layout = self.estimate.problem.spec.layout
        return layout.unpack(np.zeros(layout.size))

    def is_at_edge(self, position: int, params: Params, sign: int) -> bool:
        problem = self.estimate.problem
        name, entry = problem.entries[position]
        if self.links[position] is IDENTITY or name not in params:
            return False
        is_outwards = sign * (params[name][entry] - self._typical[name][entry]) > 0
        return bool(is_outwards and problem.constraints[name].at_boundary(params[name])[entry])


@dataclass(frozen=True, eq=False)
class FunctionValues(Numbers):
    """The values of any function of the parameters."""

    function: Function
    link: Link | None = None
    """By default the logarithm where that makes a value linear, as for a ratio of odds."""

    def evaluate(
        self, free: Array, axes: Array, position: int | None = None
    ) -> tuple[Array, Array]:
        steps = _STEP * axes @ self._directions.T @ axes.T
        draws = self._draws(np.vstack([free, free + steps @ axes]))
        if position is None:
            values = self.function(draws)
        elif isinstance(self.function, Separable):
            values = self.function.single(position)(draws)
        else:
            values = self.function(draws)[:, [position]]
        return values[0].copy(), information.by_coordinate(values[1:] - values[0], steps)

    @cached_property
    def links(self) -> list[Link]:
        if self.link is not None:
            return [self.link] * len(self._probes[0][0])
        return [LOG if is_linear else IDENTITY for is_linear in self._are_linear[LOG]]

    def _with_constants(self, draws: Params, count: int) -> Params:
        estimates = self.estimate.params.items()
        return {name: np.repeat(value[None], count, axis=0) for name, value in estimates} | draws

    def _draws(self, states: Array) -> Params:
        problem = self.estimate.problem
        draws = problem.spec.layout.unpack(states)
        if self.read_row_means.any():
            draws = problem.spec.with_row_means(problem.table.rows, draws)
        return self._with_constants(draws, len(states))

    @cached_property
    def read_row_means(self) -> Array:
        """Which values depend on what is derived from the rows, as varying proportions are."""
        draws, rng = self._with_constants({}, 2), np.random.default_rng(0)
        derived = [name for name in draws if name not in self.estimate.problem.spec.layout.by_name]
        for name in derived:
            draws[name][1] *= rng.uniform(0.9, 1.0, draws[name][1].shape)
        values = self.function(draws)
        return ~np.isclose(values[0], values[1], rtol=1e-12, atol=0, equal_nan=True)
