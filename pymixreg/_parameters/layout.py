"""A model's parameters, laid end to end in one free vector.

That vector is the state of EM, the space of the samplers, and what information matrices refer to.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Tensor
from pymixreg._parameters.constraints import Constraint
from pymixreg._parameters.priors import Prior

CELLS_A_BATCH = 1 << 17
"""Arrays of so many numbers stay in the cache."""
PAIRS = "component_2"
"""The dimension of a parameter that is for each pair of components. It follows `component`."""


@dataclass(frozen=True, eq=False)
class Parameter:
    name: str
    dims: tuple[str, ...]
    """The dimensions after `component`."""
    constraint: Constraint
    prior: Prior | None = None
    basis: Array | None = None
    """Takes coefficients of the working predictors to those of the user's."""
    hidden: bool = False
    """Part of the state of EM, but of no result."""
    levels_in: str | None = None
    """If the intercept of component 0 is held at 0, the thresholds that have its level instead."""

    def prefixed(self, prefix: str) -> Self:
        dims, levels_in = tuple(prefix + d for d in self.dims), self.levels_in
        return replace(
            self, name=prefix + self.name, dims=dims, levels_in=levels_in and prefix + levels_in
        )

    def to_user(self, value: Tensor) -> Tensor:
        return self.constraint.exactly(value if self.basis is None else value @ self.basis.T)

    def from_user(self, value: Tensor) -> Tensor:
        return value if self.basis is None else value @ self._inverse_basis.T

    def log_jacobian(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        """Of the map from the free coordinates to the distinct values on the user's scale."""
        return self.constraint.log_jacobian(free, xp) + self._log_volume_of_basis

    @cached_property
    def _log_volume_of_basis(self) -> float:
        if self.basis is None:
            return 0.0
        constraint = self.constraint
        units = (
            constraint.index == np.arange(constraint.size).reshape(-1, *[1] * constraint.index.ndim)
        ).astype(float)
        return float(np.linalg.slogdet(self.to_user(units)[(..., *constraint.first)])[1])

    def reordering(self, order: Array) -> Any:
        """The index that makes the old component `order[j]` the new j; by draw, if it is 2-D."""
        draws = [np.arange(len(order))[:, None]] * (order.ndim > 1)
        if self.dims[:1] != (PAIRS,):
            return *draws, order
        return *(each[..., None] for each in draws), order[..., :, None], order[..., None, :]

    @property
    def lacking(self) -> Array:
        """Which components do not have this parameter."""
        exists = self.constraint.exists
        return ~exists.reshape(len(exists), exists[0].size).any(axis=1)

    @property
    def absent(self) -> Array:
        """Which entries results give as NaN. A probability that cannot occur is 0 instead."""
        exists = self.constraint.exists
        if self.constraint.link is not None:
            return ~exists
        return np.broadcast_to(self.lacking, exists.T.shape).T

    @cached_property
    def _inverse_basis(self) -> Array:
        assert self.basis is not None
        return np.linalg.inv(self.basis)


@dataclass(frozen=True, eq=False)
class Layout:
    parameters: tuple[Parameter, ...]

    @cached_property
    def parts(self) -> tuple[tuple[Parameter, slice], ...]:
        ends = np.cumsum([0, *(parameter.constraint.size for parameter in self.parameters)])
        return tuple(zip(self.parameters, map(slice, ends[:-1], ends[1:]), strict=True))

    @cached_property
    def by_name(self) -> dict[str, Parameter]:
        return {parameter.name: parameter for parameter in self.parameters}

    @cached_property
    def size(self) -> int:
        return sum(parameter.constraint.size for parameter in self.parameters)

    def owners(self, among: Collection[Parameter]) -> Array:
        """The component that alone has each coordinate of some parameters, or else -1."""
        owners = np.full(self.size, -1)
        for parameter, part in self.parts:
            index = parameter.constraint.index
            for j in range(len(index) if parameter in among else 0):
                others = np.delete(index, j, axis=0).ravel()
                owners[part][np.setdiff1d(index[j], [-1, *others])] = j
        return owners

    def unpack(self, free: Array) -> Params:
        return {p.name: p.constraint.value(free[..., part]) for p, part in self.parts}

    def pack(self, params: Params) -> Array:
        pieces = [p.constraint.free(params[p.name]) for p in self.parameters]
        return np.ascontiguousarray(np.concatenate(pieces, axis=-1))

    def pull_back(self, free: Array, gradient: Params) -> Array:
        """Carry a gradient in the parameters' values to the free vector, by complex steps."""
        moved = self.unpack(free + 1e-30j * np.eye(self.size))
        slopes = (np.tensordot(moved[name].imag, g, np.ndim(g)) for name, g in gradient.items())
        return np.asarray(1e30 * sum(slopes))

    def permute(self, free: Array, order: Array) -> Array:
        """Make the old component `order[j]` the new component j; by draw, if both are 2-D."""
        pieces = {
            p.name: p.constraint.permuted(free[..., part], p.reordering(order))
            for p, part in self.parts
        }
        levelled = {
            p.name: p.constraint.value(free[..., part])[p.reordering(order)]
            for p, part in self.parts
            if p.name in self.levelled
        }
        for name, values in self.rebased(levelled).items():
            pieces[name] = self.by_name[name].constraint.free(values)
        return np.ascontiguousarray(np.concatenate(list(pieces.values()), axis=-1))

    @cached_property
    def levelled(self) -> set[str]:
        """The coefficients and thresholds that hold the components' levels between them."""
        return {name for p in self.parameters if p.levels_in for name in (p.name, p.levels_in)}

    def rebased(self, params: Params) -> Params:
        """After a reordering, move the intercept of the new component 0 into the thresholds."""
        params = dict(params)
        for p in self.parameters:
            if p.levels_in in params and p.name in params:
                coef = params[p.name]
                level = coef[..., :1, :1]
                params[p.name] = coef - level * (np.arange(coef.shape[-1]) == 0)
                params[p.levels_in] = params[p.levels_in] - level
        return params

    @cached_property
    def to_priors(self) -> Array | None:
        """The map of the free vector to coordinates with independent priors, unless they have them.

        The prior of shared thresholds is of their place against the components' mean intercept. If
        it were against that of component 0, that component would be special. Volumes do not change.
        """
        if not (levelled := [p for p in self.parameters if self.is_against_mean_level(p)]):
            return None
        matrix, parts = np.eye(self.size), {p.name: part for p, part in self.parts}
        for coef in levelled:
            assert coef.levels_in is not None
            shape = (*coef.constraint.index.shape, coef.constraint.size)
            of_mean = coef.constraint.dense_slopes.reshape(shape)[:, 0].mean(axis=0)
            unit = self.by_name[coef.levels_in].constraint.dense_slopes[0, 0]
            matrix[parts[coef.levels_in].start, parts[coef.name]] = -of_mean / unit
        return matrix

    def is_against_mean_level(self, coef: Parameter) -> bool:
        """Whether the intercepts have one first threshold in common, which is not fixed."""
        thresholds = self.by_name.get(coef.levels_in or "")
        return thresholds is not None and bool((thresholds.constraint.index[:, 0] == 0).all())

    def to_user(self, params: Params) -> Params:
        """The parameters that results show, on the user's scale. Derived ones pass through."""
        known = self.by_name
        return {
            name: known[name].to_user(value) if name in known else value
            for name, value in params.items()
            if name not in known or not known[name].hidden
        }


def select_draws(params: Params, which: int | slice | Array) -> Params:
    return {name: value[which] for name, value in params.items()}


def fold(draws: Params) -> Params:
    """Lay draws along the component axis, where a family takes them for more components."""
    return {
        name: value.reshape(value.shape[0] * value.shape[1], *value.shape[2:])
        for name, value in draws.items()
    }


def as_draws(params: Params) -> Params:
    return {name: value[None] for name, value in params.items()}


def count_draws(draws: Params) -> int:
    return len(next(iter(draws.values())))


def stack_draws(each: list[Params]) -> Params:
    return {name: np.array([params[name] for params in each]) for name in each[0]}


def batches(draws: Params, cells_a_draw: int) -> Iterator[Params]:
    """Split draws so that the arrays made from one batch stay small."""
    size = max(1, CELLS_A_BATCH // max(cells_a_draw, 1))
    for first in range(0, count_draws(draws), size):
        yield select_draws(draws, slice(first, first + size))
