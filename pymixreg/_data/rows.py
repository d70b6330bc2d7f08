"""The arrays that a model is fitted to.

A *unit* is what belongs to one component: a row, or a whole group of rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol, Self, TypeVar, cast

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor, add_sums
from pymixreg._data.columns import LARGEST
from pymixreg._data.limits import require_room_for_rows
from pymixreg._data.roles import BY_ROW, BY_UNIT, CENSORING, OF_BLOCKS, Arrays
from pymixreg._data.steps import Steps

T = TypeVar("T")
OFFSET = "offset"
"""The name, among the parameters, of the (component, row) tensor that `observe` was given."""
_JUST_ABOVE_ZERO = 1e-300
_ROWS_A_BLOCK = 32_768
"""NumPy's temporaries for so many rows stay in the cache."""


class Source(Protocol):
    """Rows that can be visited a piece at a time: in memory, or as Dask partitions."""

    @property
    def n_units(self) -> int: ...

    @property
    def total_weight(self) -> float: ...

    @property
    def n_rows(self) -> int: ...

    def map(self, function: Callable[["Rows", int], T]) -> list[T]:
        """Apply a function to each piece and its position."""
        ...

    def take(self, units: Array) -> "Rows":
        """Select units by their increasing positions among all."""
        ...


@dataclass(frozen=True, eq=False)
class Rows(Arrays):
    """The arrays of `roles.py`, and how their rows form groups or sequences."""

    group: Array | None = None
    """Each row's unit, numbered from 0."""
    steps: Steps | None = None

    @property
    def n_rows(self) -> int:
        return int(self.y.shape[-1])

    @cached_property
    def n_units(self) -> int:
        return self.n_rows if self.group is None else int(self.group.max(initial=-1)) + 1

    @cached_property
    def total_weight(self) -> float:
        return float(self.n_units if self.weights is None else self.weights.sum())

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """Where a pass keeps what it derives from these rows alone."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def group_starts(self) -> Array:
        """The first row of each group once they are in order, and then the number of rows."""
        return (
            np.empty(0, int) if self.group is None else np.r_[0, np.bincount(self.group).cumsum()]
        )

    @cached_property
    def group_order(self) -> Array | None:
        """The order that brings each group's rows together, unless they are so already."""
        if self.group is None or (np.diff(self.group) >= 0).all():
            return None
        return np.argsort(self.group, kind="stable")

    def in_group_order(self, by_row: Tensor) -> Tensor:
        return by_row if self.group_order is None else by_row.take(self.group_order, axis=-1)

    @property
    def row_weights(self) -> Array | None:
        return None if self.weights is None else self.by_row(self.weights)

    @property
    def frequencies(self) -> Array:
        """Each row's weight, which is 1 if there are none."""
        return self.by_row(self.weighted(np.ones(self.n_units)))

    def by_row(self, by_unit: Array) -> Array:
        return by_unit if self.group is None else by_unit[..., self.group]

    def by_unit(self, by_row: Tensor, xp: Namespace = NUMPY) -> Tensor:
        """Sum (component, row) values within each group."""
        return by_row if self.group is None else xp.sum_groups(by_row, self.group, self.n_units)

    def by_block(self, by_row: Array | float) -> Array:
        """Sum values within each independent block: a sequence, a group, or else a row."""
        return np.bincount(self.by_row(self.block), np.broadcast_to(by_row, self.n_rows))

    def weighted(self, by_unit: Array) -> Array:
        return by_unit if self.weights is None else by_unit * self.weights

    def numbered(self) -> "Rows":
        return replace(self, position=np.arange(self.n_rows))

    def drawn_offset(self, params: Params) -> Tensor | None:
        """(component, row): what the user's own model adds to the main linear predictor."""
        if OFFSET not in params:
            return None
        if self.position is None:
            raise ValueError(
                "These draws have an offset from your own model, which is known only for the "
                "fitted rows. Call predict() without data, or predict new rows in that model."
            )
        return params[OFFSET][:, self.position]

    def shifted(self, by: Tensor | None) -> Self:
        """With more of an offset, which may differ between components."""
        if by is None:
            return self
        return replace(self, offset=by if self.offset is None else self.offset + by)

    def log_allowed(self, k: int) -> Array | None:
        """(component, unit): minus infinity where a label rules the component out, and else 0."""
        if self.labels is None:
            return None
        return np.where((self.labels < 0) | (self.labels == np.arange(k)[:, None]), 0.0, -np.inf)

    @cached_property
    def block(self) -> Array:
        """Each unit's independent block: its sequence, or else itself."""
        return np.arange(self.n_units) if self.steps is None else self.steps.sequence[self.step]

    @cached_property
    def as_blocks(self) -> "Rows":
        """A unit for each block, with its weight and its place in a survey design."""
        if self.steps is None:
            return self
        n, by_block = self.steps.n_sequences, dict[str, Any]()
        for name in OF_BLOCKS:
            if (by_unit := getattr(self, name)) is not None:
                by_block[name] = np.zeros(n, by_unit.dtype)
                by_block[name][self.block] = by_unit
        return Rows(np.zeros(n), np.empty((0, n)), **by_block)

    def ungrouped(self) -> "Rows":
        """The rows alone, with their weights but nothing else that belongs to a unit."""
        by_row = {name: getattr(self, name) for name in BY_ROW}
        return Rows(**by_row, weights=self.row_weights)

    @property
    def is_censored(self) -> bool:
        """Whether any response can be."""
        return any(getattr(self, name) is not None for name in CENSORING)

    def uncensored(self) -> "Rows":
        return replace(self, **dict.fromkeys(CENSORING, cast(Any, None)))

    def censored_at_entry(self, xp: Namespace = NUMPY) -> Self:
        """Rows whose likelihood is the chance of entering. Any other responses are missing."""
        assert self.entry is not None
        # A time of zero has no logarithm.
        y = xp.where(xp.absolute(self.entry) <= 0, _JUST_ABOVE_ZERO, self.entry) + 0 * self.y
        bounds = {"event": 0 * y, "until": 0 * y + LARGEST, "upper": y}
        held: dict[str, Any] = {n: v for n, v in bounds.items() if getattr(self, n) is not None}
        # New rows have no outcome, and so may have none of those columns.
        return replace(self, y=y, entry=None, labels=None, **held or {"event": bounds["event"]})

    @cached_property
    def at_entry(self) -> "Rows":
        return self.censored_at_entry()

    def where(self, kept: Array) -> "Rows":
        """Select rows by a mask. A group keeps those of its rows that are selected."""
        rows = np.flatnonzero(kept)
        if self.group is None:
            return self._select(rows, rows, None)
        return self._select(rows, *np.unique(self.group[rows], return_inverse=True))

    def answered(self) -> tuple[Tensor, "Rows"]:
        """The positions of the rows that have their one response, and those rows."""
        has_one = ~np.isnan(self.y)
        return np.flatnonzero(has_one), self if has_one.all() else self.where(has_one)

    def with_weights(self, weights: Array | None) -> "Rows":
        return replace(self, weights=weights)

    def take(self, units: Array) -> "Rows":
        """Select units by position. One that is named twice appears twice."""
        if self.group is None:
            return self._select(units, units, None)
        sizes = np.diff(self.group_starts)
        group = np.repeat(np.arange(len(units)), sizes[units])
        within = np.arange(len(group)) - (sizes[units].cumsum() - sizes[units])[group]
        rows = self.group_starts[units][group] + within
        rows = rows if self.group_order is None else self.group_order[rows]
        return self._select(rows, units, group)

    def reweighted(self, weights: Array) -> "Rows":
        """Give the units new weights, and leave out those that get none."""
        return self.with_weights(weights.astype(float)).take(np.flatnonzero(weights))

    def copies(self) -> Array:
        """The position of each unit, as many times as its whole-number weight says."""
        if self.weights is None:
            return np.arange(self.n_units)
        require_room_for_rows(self.frequencies.sum(), self.width, "Copying rows by freq_weights")
        return np.repeat(np.arange(self.n_units), self.weights.astype(int))

    @property
    def width(self) -> int:
        """How many numbers a row holds."""
        arrays = (getattr(self, name) for name in BY_ROW + BY_UNIT)
        return sum(len(np.atleast_2d(each)) for each in arrays if each is not None)

    @property
    def columns(self) -> Array:
        """(number, row): all that rows without groups hold, but for their weights."""
        arrays = (getattr(self, name) for name in BY_ROW + BY_UNIT if name != "weights")
        return np.vstack([each for each in arrays if each is not None], dtype=float)

    def thinned(self, most: int) -> "Rows":
        """At most about so many units, the same ones at each call."""
        if self.n_units <= most:
            return self
        if self.steps is None:
            if (key := (Rows.thinned, most)) not in self.memo:
                chosen = np.random.default_rng(0).choice(self.n_units, most, False)
                self.memo[key] = self.take(np.sort(chosen))
            return self.memo[key]  # type: ignore[no-any-return]
        steps, old = self.steps.stretches(most * self.steps.count // self.n_units)
        some = self.take(np.flatnonzero(np.isin(self.step, old)))  # type: ignore[arg-type]
        return replace(some, step=old.searchsorted(some.step), steps=steps)  # type: ignore[arg-type]

    def blocks(self) -> Iterator["Rows"]:
        """Views that are small enough for their temporaries to stay in cache."""
        if self.group is not None or self.steps is not None or self.n_rows <= _ROWS_A_BLOCK:
            yield self
            return
        for first in range(0, self.n_rows, _ROWS_A_BLOCK):
            block = slice(first, first + _ROWS_A_BLOCK)
            yield self._select(block, block, None)

    def map(self, function: Callable[["Rows", int], T]) -> list[T]:
        return [function(block, position) for position, block in enumerate(self.blocks())]

    def _select(self, rows: Array | slice, units: Array | slice, group: Array | None) -> "Rows":
        def pick(name: str) -> Any:
            values, which = getattr(self, name), rows if name in BY_ROW else units
            if values is None:
                return None
            return values[..., which] if isinstance(which, slice) else values.take(which, axis=-1)

        picked = {name: pick(name) for name in BY_ROW + BY_UNIT}
        return Rows(**picked, group=group, steps=self.steps)


def concatenate(pieces: list[Rows]) -> Rows:
    def join(name: str) -> Any:
        if getattr(pieces[0], name) is None:
            return None
        return np.ascontiguousarray(np.concatenate([getattr(p, name) for p in pieces], axis=-1))

    group = None
    if pieces[0].group is not None:
        firsts = np.cumsum([0, *(piece.n_units for piece in pieces[:-1])])
        group = np.concatenate([p.group + first for p, first in zip(pieces, firsts, strict=True)])
    return Rows(**{name: join(name) for name in BY_ROW + BY_UNIT}, group=group)


def total_over(source: Source, function: Callable[[Rows, int], Sums]) -> Sums:
    """Take sums of rows in memory all at once, or of each partition in turn."""
    return function(source, 0) if isinstance(source, Rows) else add_sums(source.map(function))
