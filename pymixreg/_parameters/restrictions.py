"""Holding entries of a parameter at stated values, and sharing them among some components.

On the scale of its link a parameter is linear in its free coordinates, even after the rotation of
the predictors. So each restriction is a linear equation, and the solutions get new coordinates.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import linalg

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._messages import UnsupportedError
from pymixreg._parameters.constraints import Constraint
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.links import Link
from pymixreg._parameters.priors import DirichletPrior
from pymixreg._parameters.simplex import HeldSimplex, Simplex

Entry: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class FixedEntry:
    parameter: str
    entry: Entry
    """Its position, which begins with the component."""
    value: float


@dataclass(frozen=True)
class SharedEntries:
    parameter: str
    components: tuple[int, ...]
    terms: tuple[int, ...] | None = None
    """The positions along the last axis that are shared. By default, all."""


@dataclass(frozen=True)
class Restrictions:
    """What the user has said about particular components."""

    fixed: tuple[FixedEntry, ...] = ()
    shared: tuple[SharedEntries, ...] = ()
    labelled: tuple[int, ...] = ()
    """The components to which some units are known to belong."""

    def __bool__(self) -> bool:
        return bool(self.fixed or self.shared or self.labelled)

    def require_components(self, k: int) -> None:
        named = {
            "fixed": [each.entry[0] for each in self.fixed],
            "shared": [j for sharing in self.shared for j in sharing.components],
            "labels": list(self.labelled),
        }
        for argument, components in named.items():
            if max(components, default=0) >= k:
                raise UnsupportedError(
                    f"{argument} names component {max(components)}, which k={k} lacks."
                )

    def apply(self, parameter: Parameter) -> Parameter:
        fixed = [each for each in self.fixed if each.parameter == parameter.name]
        shared = [sharing for sharing in self.shared if sharing.parameter == parameter.name]
        if not (fixed or shared):
            return parameter
        base, held = parameter.constraint, np.full(parameter.constraint.index.shape, np.nan)
        for each in fixed:
            held[base.distinct_entry(each.entry)] = each.value
        if reason := base.obstacle_to_fixing(held):
            raise UnsupportedError(f"fixed is impossible for {parameter.name!r}: {reason}.")
        if not isinstance(base, Simplex):
            return _on_solutions(parameter, held, shared)
        assert isinstance(parameter.prior, DirichletPrior)
        simplex = HeldSimplex.of(base, held)
        # Given some of a Dirichlet's probabilities, the shares of the rest are Dirichlet again.
        prior = replace(parameter.prior, simplex=simplex.shared_out)
        return replace(parameter, constraint=simplex, prior=prior)


@dataclass(frozen=True, eq=False)
class Restricted(Constraint):
    """Another constraint, whose coordinates are `origin + matrix @ free`.

    `index` tells which values are distinct on the user's scale.
    """

    base: Constraint
    origin: Array
    matrix: Array
    held: Array
    """The fixed values on the user's scale, and NaN for the others."""
    log_volume: float
    """Of the distinct values on the scale of their link, and on the user's scale."""

    def _widened(self, free: Tensor) -> Tensor:
        return self.origin + free @ self.matrix.T

    def value(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return self.base.value(self._widened(free), xp)

    def free(self, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
        """The coordinates of the nearest values that meet the restrictions."""
        return (self.base.free(value, xp) - self.origin) @ self._nearest.T

    @cached_property
    def _nearest(self) -> Array:
        return np.linalg.solve(self.matrix.T @ self.matrix, self.matrix.T)

    def log_jacobian(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        value, name = self._distinct(self.value(free, xp)), self.link and self.link.name
        stretch = {"log": value, "logit": value * (1 - value)}.get(name or "", 1 + 0 * value)
        return xp.log(stretch).sum() + self.log_volume

    @property
    def link(self) -> Link | None:
        return self.base.link

    def linked(self, value: Array) -> Array:
        return self.base.linked(value)

    @property
    def slopes(self) -> tuple[Array, Array, Array]:
        dense = self.base.dense_slopes @ self.matrix
        entries, coordinates = np.nonzero(dense)
        return entries, coordinates, dense[entries, coordinates]

    @property
    def exists(self) -> Array:
        return self.base.exists

    @property
    def signed(self) -> Array:
        return self.base.signed

    def by_component(self, free: Array) -> Array:
        return self.base.by_component(self._widened(free))

    def allows(self, value: Array) -> bool:
        return np.allclose(self._widened(self.free(value)), self.base.free(value), 1e-9, 1e-9)

    def exactly(self, on_user_scale: Tensor) -> Tensor:
        return self.base.exactly(on_user_scale) * np.isnan(self.held) + np.nan_to_num(self.held)

    def obstacle_to_fixing(self, held: Array) -> str | None:
        return self.base.obstacle_to_fixing(held)

    def interval(self, estimate: Array, margin: Array) -> tuple[Array, Array]:
        return self.base.interval(estimate, margin)

    def at_boundary(self, value: Array) -> Array:
        return self.base.at_boundary(value) & np.isnan(self.held)


def _on_solutions(parameter: Parameter, held: Array, shared: list[SharedEntries]) -> Parameter:
    base = parameter.constraint
    typical = parameter.to_user(base.value(np.zeros(base.size)))
    slopes = parameter.to_user(base.dense_slopes.T.reshape(base.size, *base.index.shape))
    slopes, at_zero = np.moveaxis(slopes, 0, -1), base.linked(typical)
    with np.errstate(invalid="ignore"):
        wanted = base.linked(np.where(np.isnan(held), typical, held))

    # Entries with the same place are equal, so an equation that would repeat another is left out.
    index, equations = base.index.copy(), []
    for one, other in _tied_pairs(parameter, shared):
        if (low := min(index[one], index[other])) != (high := max(index[one], index[other])):
            equations.append((slopes[one] - slopes[other], at_zero[other] - at_zero[one]))
            index[index == high] = low
    known = np.where(index < 0, typical, np.nan)
    for entry in map(tuple, np.argwhere(~np.isnan(held))):
        if index[entry] >= 0:
            equations.append((slopes[entry], wanted[entry] - at_zero[entry]))
            known[index == index[entry]], index[index == index[entry]] = held[entry], -1
        elif not np.isclose(known[entry], held[entry], rtol=1e-12, atol=0):
            raise UnsupportedError(
                f"fixed gives {parameter.name!r} the value {held[entry]:g} in component "
                f"{entry[0]}, where the rest of the model makes it {known[entry]:g}."
            )
    origin, matrix, kept = _solutions(equations, base.size)
    if parameter.basis is not None and len(kept):
        # In orthonormal coordinates, a normal prior keeps its form when it is conditioned.
        factor = np.linalg.cholesky(matrix.T @ matrix)
        matrix = linalg.solve_triangular(factor, matrix.T, lower=True).T
        origin = origin - matrix @ (matrix.T @ origin)

    places, firsts = np.unique(index, return_index=True)
    distinct = slopes.reshape(index.size, -1)[firsts[places >= 0]] @ matrix
    renumbered = np.where(index < 0, -1, np.searchsorted(places[places >= 0], index))
    values = np.where(base.index >= 0, known, np.nan)
    constraint = Restricted(
        renumbered, base, origin, matrix, values, np.linalg.slogdet(distinct)[1]
    )
    prior = parameter.prior.given(origin, matrix, kept) if parameter.prior and len(kept) else None
    return replace(parameter, constraint=constraint, prior=prior)


def _tied_pairs(parameter: Parameter, shared: list[SharedEntries]) -> Iterator[tuple[Entry, Entry]]:
    exists = parameter.constraint.exists
    for sharing in shared:
        if lacking := [j for j in sharing.components if not exists[j].any()]:
            raise ValueError(
                f"shared names {parameter.name!r}, which component {lacking[0]} lacks."
            )
        rests, terms = np.ndindex(exists.shape[1:]), sharing.terms
        for rest in (each for each in rests if terms is None or each[-1] in terms):
            yield from (
                ((sharing.components[0], *rest), (j, *rest)) for j in sharing.components[1:]
            )


def _solutions(equations: list[tuple[Array, float]], size: int) -> tuple[Array, Array, Array]:
    """Solve by elimination, which leaves alone the coordinates that no equation involves.

    Returns one solution, the matrix that spans the others, and the coordinates that stay free.
    """
    system, pivots = np.array([np.append(*each) for each in equations]).reshape(-1, size + 1), []
    for row in system:
        pivots.append(pivot := size - 1 - int(np.abs(row[:size])[::-1].argmax()))
        scaled = row / row[pivot]
        system -= np.outer(system[:, pivot], scaled)
        row[:] = scaled
    kept = np.setdiff1d(np.arange(size), pivots)
    origin, matrix = np.zeros(size), np.eye(size)[:, kept]
    origin[pivots], matrix[pivots] = system[:, size], -system[:, kept]
    return origin, matrix, kept
