"""Whether one model is a special case of another, judged by their densities alone.

Parameters are never compared by name. A line is nested in a spline, and a Poisson in a negative
binomial, because the larger model can reproduce the smaller one's density of every row.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.roles import OBSERVED
from pymixreg._data.rows import Rows
from pymixreg._em.estimate import Estimate
from pymixreg._inference import information
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import batches

_MOST_UNITS = 2000
"""Two models that agree on so many units agree on all."""
_MOST_ORDERS = 24
"""The orders of unlike components that are tried: all of them up to k=4."""
_IMPOSSIBLE = -600.0
"""The log density of a row that a probability fixed at 0 rules out is below this."""
_STEP = 1e-3
"""Of a central difference, in free coordinates."""
_REPRODUCED = 1e-4
"""The root mean square gap in log density below which one model reproduces the other."""
_NO_SLOPE = 1e-3
"""The root mean square slope below which a coordinate has run to its edge."""


def same_data(one: Problem, other: Problem) -> bool:
    """Whether the likelihoods are of the same responses. The predictors may differ."""
    if one.source.n_units != other.source.n_units:
        return False
    # Of Dask frames, the totals of all rows are compared, and the values of some.
    in_memory = not (one.partitioned or other.partitioned)
    ours, theirs = (each.table.rows if in_memory else _sample(each) for each in (one, other))
    for name in (*OBSERVED, "weights", "group", "labels"):
        a, b = getattr(ours, name), getattr(theirs, name)
        if (a is None) != (b is None) or not (a is None or np.array_equal(a, b, equal_nan=True)):
            return False
    return in_memory or np.allclose(_totals(one), _totals(other), rtol=1e-10, atol=0)


def _sample(problem: Problem) -> Rows:
    """The same units of any data of one size, however they are partitioned."""
    n = problem.source.n_units
    units = np.random.default_rng(0).choice(n, min(n, _MOST_UNITS), replace=False)
    return problem.source.take(np.sort(units))


def _totals(problem: Problem) -> Array:
    sizes = problem.source.map(lambda rows, _: np.abs(rows.y) @ rows.frequencies)
    return np.array([np.sum(sizes), problem.source.total_weight])


@dataclass(frozen=True)
class Nesting:
    on_boundary: bool
    """Whether the larger model reaches the smaller only at the edge of a parameter's range."""
    twins: tuple[int, int] | None
    """Two components that the smaller model makes identical."""


def nesting(restricted: Estimate, full: Problem) -> Nesting | None:
    """How the restricted model lies within the full one, or None if it does not."""
    from scipy import optimize

    small, large = restricted.problem.spec, full.spec
    if (small.integrated or large.integrated) and (
        restricted.problem.mixing_options != full.mixing_options
    ):
        return None
    own_rows, rows = _sample(restricted.problem), _sample(full)
    # The estimate itself may be special, with a probability at 0. A point near it is not.
    rng = np.random.default_rng(0)
    own_axes, axes = information.axes(small, own_rows), information.axes(large, rows)
    near = np.clip(np.linalg.solve(own_axes, restricted.free), -2, 2)
    point = own_axes @ (near + rng.uniform(-0.1, 0.1, len(near)))
    target, start = _log_joint(small, own_rows, point[None])[0], np.zeros(large.layout.size)
    for order in _orders(large):
        gap = _Gap(large, rows, target[order], axes)
        if not np.isfinite(gap(start)).all():
            continue
        found = optimize.least_squares(gap, start, gap.slopes, gtol=1e-11, max_nfev=150)
        if np.linalg.norm(found.fun) < _REPRODUCED:
            # At an edge, the densities no longer respond to the coordinate that has run to it.
            elsewhere = rng.uniform(-0.5, 0.5, len(start))
            ranks = [np.linalg.matrix_rank(gap.slopes(x), _NO_SLOPE) for x in (found.x, elsewhere)]
            return Nesting(bool(ranks[0] < ranks[1]), _twins(small, own_rows, point))
    return None


def _log_joint(spec: Specification, rows: Rows, states: Array) -> Array:
    """(state, component, unit). Integrated proportions are no part of it."""
    draws = spec.layout.unpack(states)
    pieces = batches(draws, spec.k * rows.y.size)
    with np.errstate(all="ignore"):
        each = [spec.log_densities(rows, p) for p in pieces]
        return np.concatenate(each) + (
            0 if spec.integrated else spec.mixing.log_proportions(rows, draws)
        )


@dataclass(frozen=True, eq=False)
class _Gap:
    """How far a model's joint densities are from some others, scaled to a root mean square."""

    spec: Specification
    rows: Rows
    target: Array
    axes: Array
    """Its states are along these."""

    def __call__(self, state: Array) -> Array:
        return self._of(state[None])[0]

    def slopes(self, state: Array) -> Array:
        shifts = _STEP * np.eye(len(state))
        return np.nan_to_num(self._of(state + shifts) - self._of(state - shifts)).T / (2 * _STEP)

    def _of(self, states: Array) -> Array:
        found, top = _log_joint(self.spec, self.rows, states @ self.axes.T), self.target.max(axis=0)
        with np.errstate(all="ignore"):
            # Where the target has no density, the gap is in the density and not in its log.
            none = self.target < top + _IMPOSSIBLE
            # A log density may fall exponentially, and such rows must not outweigh all others.
            gaps = np.arcsinh(top - self.target) - np.arcsinh(top - found)
            gaps = np.where(none, np.logaddexp(0, found - top), gaps)
        return gaps.reshape(len(states), -1) / np.sqrt(self.target.size)


def _orders(spec: Specification) -> Iterator[Array]:
    """The different ways to give components their roles, beginning with the user's numbering."""
    if spec.all_alike or spec.integrated:
        yield np.arange(spec.k)
        return
    seen: set[tuple[int, ...]] = set()
    for order in itertools.islice(itertools.permutations(range(spec.k)), 5040):
        roles = tuple(spec.exchangeable_sets[np.argsort(order)])
        if roles not in seen and len(seen) < _MOST_ORDERS:
            seen.add(roles)
            yield np.array(order)


def _twins(spec: Specification, rows: Rows, state: Array) -> tuple[int, int] | None:
    densities = spec.log_density(rows, spec.layout.unpack(state))
    pairs = itertools.combinations(range(spec.k), 2)
    return next(
        ((i, j) for i, j in pairs if np.allclose(densities[i], densities[j], 0, 1e-8)), None
    )
