"""The response columns as one array."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data.columns import LARGEST, Reading
from pymixreg._data.formula.matrices import Coding, refuse_term
from pymixreg._data.limits import MOST_LEVELS_OF_ITEM, MOST_ORDERED_LEVELS


@dataclass(frozen=True, eq=False)
class ResponseColumns:
    """Numeric columns, as (column, row)."""

    names: tuple[Hashable, ...]

    @property
    def width(self) -> int:
        return len(self.names)

    def encode(self, frame: pd.DataFrame) -> Array:
        return np.array([frame[name].to_numpy(dtype=float) for name in self.names])

    def decode(self, y: Array) -> dict[Hashable, Any]:
        return dict(zip(self.names, np.atleast_2d(y), strict=True))

    def placeholder(self, n_rows: int) -> Array:
        """Stands in where new data have no response and none is needed."""
        return np.ones((self.width, n_rows))

    @property
    def labels(self) -> pd.Index:
        return pd.Index(self.names, name="response")

    @property
    def measures(self) -> tuple[Hashable, ...]:
        """The columns that are numbers. They come first."""
        return self.names

    @property
    def n_levels(self) -> list[int]:
        """Of each categorical item."""
        return []

    @property
    def cells(self) -> pd.Index:
        """The labels of the categorical items' levels, which follow the measures."""
        return self.labels[len(self.measures) :]

    @property
    def predicted(self) -> pd.Index:
        """The columns of a prediction that has several."""
        return self.labels


@dataclass(frozen=True, eq=False)
class FormulaResponse(ResponseColumns):
    """The left side of a formula, as a vector."""

    coding: Coding
    is_lower_end: bool = False
    """Whether it begins an interval, and so may be missing or minus infinity."""

    def encode(self, frame: pd.DataFrame) -> Array:
        y = self.coding.matrix(frame, finite=not self.is_lower_end)[0]
        if self.is_lower_end:
            is_lost = np.isnan(y) & frame.notna().all(axis=1).to_numpy()
            is_infinite = (y == np.inf) | (frame >= LARGEST).any(axis=1).to_numpy()
            refuse_term(self.names[0], is_lost | is_infinite, frame.index)
        return y

    def placeholder(self, n_rows: int) -> Array:
        return np.ones(n_rows)


@dataclass(frozen=True, eq=False)
class Levels(ResponseColumns):
    """One column of levels, as a vector of their positions from 0."""

    levels: pd.Index
    ordered: bool

    @classmethod
    def of(cls, reading: Reading, ordered: bool) -> "Levels":
        if len(reading.levels) > MOST_ORDERED_LEVELS:
            raise ValueError(
                f"The response {reading.name!r} has {len(reading.levels):,} levels, and the limit "
                f"is {MOST_ORDERED_LEVELS}. Pool some levels, or choose a continuous family."
            )
        return cls((reading.name,), reading.levels, ordered)

    @property
    def predicted(self) -> pd.Index:
        return self.levels.rename(self.names[0])

    @property
    def level_names(self) -> list[str]:
        return [_level_name(level) for level in self.levels]

    def encode(self, frame: pd.DataFrame) -> Array:
        return frame[self.names[0]].cat.codes.to_numpy(dtype=float)

    def decode(self, y: Array) -> dict[Hashable, Any]:
        return {self.names[0]: pd.Categorical.from_codes(y.astype(int), self.levels, self.ordered)}

    def placeholder(self, n_rows: int) -> Array:
        return np.zeros(n_rows)


@dataclass(frozen=True, eq=False)
class JointResponses(ResponseColumns):
    """The responses of several formulas. A nominal one is predicted in a column for each level."""

    levels: tuple[tuple[str, ...], ...]

    @property
    def predicted(self) -> pd.Index:
        pairs = zip(self.names, self.levels, strict=True)
        each = ([f"{name} = {level}" for level in levels] or (name,) for name, levels in pairs)
        return pd.Index([label for own in each for label in own], name="response")


@dataclass(frozen=True, eq=False)
class Items(ResponseColumns):
    """Answers, as one indicator for each level of each item. A missing answer sets none."""

    levels: tuple[pd.Index, ...]
    ordered: tuple[bool, ...]

    @classmethod
    def of(cls, readings: Mapping[Hashable, Reading]) -> "Items":
        for name, reading in readings.items():
            if not 0 < len(reading.levels) <= MOST_LEVELS_OF_ITEM:
                raise ValueError(
                    f"Item {name!r} has {len(reading.levels):,} levels, "
                    f"but must have from 1 to {MOST_LEVELS_OF_ITEM}."
                )
        levels = tuple(reading.levels for reading in readings.values())
        return cls(tuple(readings), levels, tuple(each.ordered for each in readings.values()))

    @cached_property
    def labels(self) -> pd.Index:
        items = zip(self.names, self.levels, strict=True)
        cells = [(name, _level_name(level)) for name, levels in items for level in levels]
        return pd.MultiIndex.from_tuples(cells, names=["item", "level"])

    @property
    def measures(self) -> tuple[Hashable, ...]:
        return ()

    @property
    def n_levels(self) -> list[int]:
        return [len(each) for each in self.levels]

    @property
    def width(self) -> int:
        return len(self.labels)

    def encode(self, frame: pd.DataFrame) -> Array:
        cells = [
            frame[name].cat.codes.to_numpy() == np.arange(len(levels))[:, None]
            for name, levels in zip(self.names, self.levels, strict=True)
        ]
        return np.concatenate(cells).astype(float)

    def decode(self, y: Array) -> dict[Hashable, Any]:
        by_item = np.split(y, np.cumsum([len(levels) for levels in self.levels])[:-1])
        codes = (np.where(cells.any(0), cells.argmax(0), -1) for cells in by_item)
        answers = map(pd.Categorical.from_codes, codes, self.levels, self.ordered)
        return dict(zip(self.names, answers, strict=True))


@dataclass(frozen=True, eq=False)
class MeasuresAndItems(ResponseColumns):
    """Measures, which are NaN where they are missing, above the cells of any items."""

    items: Items

    @property
    def measures(self) -> tuple[Hashable, ...]:
        return self.names[: len(self.names) - len(self.items.names)]

    @property
    def n_levels(self) -> list[int]:
        return self.items.n_levels

    @cached_property
    def labels(self) -> pd.Index:
        each = [*((name, "") for name in self.measures), *self.items.labels]
        return pd.MultiIndex.from_tuples(each, names=["item", "level"])

    @property
    def width(self) -> int:
        return len(self.labels)

    def encode(self, frame: pd.DataFrame) -> Array:
        values = ResponseColumns(self.measures).encode(frame)
        return np.vstack([values, self.items.encode(frame)]) if self.items.names else values

    def decode(self, y: Array) -> dict[Hashable, Any]:
        values, cells = np.split(y, [len(self.measures)])
        answers = self.items.decode(cells) if self.items.names else {}
        return ResponseColumns(self.measures).decode(values) | answers


def _level_name(level: Any) -> str:
    """A gap turns a column of integers into floats, which should not rename its levels."""
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)
