"""Rows of predictors at which to draw lines."""

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import weighted_quantile
from pymixreg._data.encoding import Encoder
from pymixreg._data.request import MIXING
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._messages import nearest

_POINTS = 100
"""Enough for a curve to look smooth."""
_MOST_COMBINATIONS = 12
"""Of the other factors' levels. More lines than this cannot be told apart in a plot."""


def main_predictor(
    table: Table, x: Hashable | None = None, mixing: bool = False, at: Any = None
) -> Hashable | None:
    """The column to plot against: the one named, or else the first number, or the first factor.

    Those that `at` holds come last. With `mixing`, those of the proportions come first.
    """
    plan, readings = table.encoder.plan, table.encoder.readings
    first, held = plan.mixing_predictors if mixing else (), at if isinstance(at, Mapping) else ()
    names = [*first, *plan.predictors]
    if x is None:
        return min(
            names, key=lambda n: (n in held, n not in first, readings[n].has_levels), default=None
        )
    if x not in names:
        raise ValueError(f"x={x!r} is not a predictor of the model. {nearest(x, names)}")
    return x


def has_grid(table: Table, parts: Collection[str] | None = None) -> bool:
    """Whether some parts have values between the rows of the fit, as a rank or a lag has not."""
    parts = table.encoder.plan.request.mean_parts if parts is None else parts
    parts = table.encoder.plan.parts_for(parts)
    return all(each.portable for part, each in table.encoder.codings.items() if part in parts)


def grid(
    table: Table,
    x: Hashable | None,
    at: Mapping[Hashable, Any] | None = None,
    parts: Collection[str] | None = None,
) -> Table:
    """Vary x across its range, and hold the other predictors where `at` says.

    By default the grid is of the mean's `parts`, and has each level of the other factors, with
    other numbers at their median. A grid of other parts has only the factors' first levels.
    Where the model has no such grid, give its own rows in the order of x.
    """
    encoder, frame, crossed = table.encoder, table.frame, parts is None
    parts = encoder.plan.request.mean_parts if parts is None else parts
    keys, names = encoder.plan.keys_for(parts), list(encoder.plan.columns_for(parts))
    at = _checked(at, [name for name in names if name != x], x, has_grid(table, parts))
    if not has_grid(table, parts):
        order = np.arange(len(frame)) if x is None else np.argsort(frame[x].array, kind="stable")
        rows = replace(table.rows.ungrouped(), weights=None, Z=_by_row(table.rows)).take(order)
        return Table(rows, frame[keys].take(order), encoder, np.ones(len(order), bool))
    names.sort(key=lambda name: name == x)
    axes = {name: _values(table, parts, name, name == x, at) for name in names}
    n_lines = math.prod(len(values) for name, values in axes.items() if name != x)
    if n_lines > _MOST_COMBINATIONS or not crossed:
        axes = {name: values if name == x else values[:1] for name, values in axes.items()}
    positions = list(itertools.product(*(range(len(values)) for values in axes.values())))
    points = pd.DataFrame(index=pd.RangeIndex(len(positions)))
    for values, taken in zip(axes.values(), zip(*positions, strict=True), strict=True):
        points = points.join(values.take(list(taken)).reset_index(drop=True))
    return Table(encoder.rows_of(points, parts), points[keys], encoder, np.ones(len(points), bool))


def _by_row(rows: Rows) -> Any:
    return None if rows.Z is None else rows.by_row(rows.Z)


def _checked(at: Any, others: list[Hashable], x: Hashable, has_one: bool) -> Mapping[Hashable, Any]:
    if at is not None and not isinstance(at, Mapping):
        raise TypeError("at must map the names of predictors to values, as in {'age': 70}.")
    for name, value in (at or {}).items():
        if name == x:
            raise ValueError(f"at names {name!r}, which is on the horizontal axis. Give another x.")
        if name not in others:
            raise ValueError(f"at names {name!r}, which this plot lacks. {nearest(name, others)}")
        if np.ndim(value) or pd.isna(value) or value in (np.inf, -np.inf):
            raise ValueError(f"at[{name!r}] must be one finite value, not {value!r}.")
        if not has_one:
            raise ValueError("at cannot be used: a term has values only at the rows of the fit.")
    return at or {}


def held_in_words(points: Table, x: Hashable | None) -> str:
    """Say which predictors have one value all over a grid."""
    shown = points.shown()
    held = {name: shown[name].iloc[0] for name in shown if name != x and shown[name].nunique() == 1}
    each = (f"{n} = {v:.6g}" if isinstance(v, float) else f"{n} = {v}" for n, v in held.items())
    return f"At {', '.join(each)}" if held else ""


def _values(
    table: Table, parts: Collection[str], name: Hashable, varied: bool, at: Mapping[Hashable, Any]
) -> pd.DataFrame:
    """The values that one column takes on the grid, under each of its keys."""
    encoder = table.encoder
    keys = keys_of_column(encoder, name, parts)
    if name in at:
        return _as_read(encoder, keys, pd.Series([at[name]]))
    if (levels := levels_of_column(encoder, keys)) is not None:
        return levels
    column = table.frame[keys[0]]
    # Among several responses, a row may lack the predictors of those that it lacks.
    column, weights = column.dropna(), table.rows.frequencies[column.notna().to_numpy()]
    if not varied:
        values = weighted_quantile(column.to_numpy(), [0.5], weights)
    elif _is_coded(encoder, parts, name):
        values = np.unique(column)
    else:
        spaced = np.geomspace if is_logged(encoder, name) else np.linspace
        values = spaced(column.min(), column.max(), _POINTS)
    return pd.DataFrame(dict.fromkeys(keys, values))


def is_logged(encoder: Encoder, name: Hashable) -> bool:
    """Whether the formulas take a predictor only as its logarithm."""
    parts = encoder.plan.parts_for([*encoder.plan.request.mean_parts, MIXING])
    sides = [coding.side for part, coding in encoder.codings.items() if part in parts]
    uses = [each for side in sides for each in side.expressions.values() if name in each.roles]
    return bool(uses) and all(each.takes_only_the_log_of(name) for each in uses)


def _as_read(encoder: Encoder, keys: list[Hashable], values: pd.Series) -> pd.DataFrame:
    readings = {key: encoder.readings[key] for key in keys}
    return pd.DataFrame({key: r.categorise(r.convert(values)[0]) for key, r in readings.items()})


def keys_of_column(encoder: Encoder, name: Hashable, parts: Iterable[str]) -> list[Hashable]:
    return [key for key in encoder.plan.keys_for(parts) if encoder.readings[key].name == name]


def levels_of_column(encoder: Encoder, keys: list[Hashable]) -> pd.DataFrame | None:
    """A row for each level of a column, under each of its keys; or None if it is only a number."""
    readings = [encoder.readings[key] for key in keys]
    if (first := next((each for each in readings if each.has_levels), None)) is None:
        return None
    return _as_read(encoder, keys, pd.Series(first.levels if first.is_factor else [False, True]))


def _is_coded(encoder: Encoder, parts: Collection[str], name: Hashable) -> bool:
    """Whether the formula makes levels of a number, between which there is nothing to draw."""
    sides = [
        coding.side
        for part, coding in encoder.codings.items()
        if part in encoder.plan.parts_for(parts)
    ]
    expressions = [each for side in sides for each in side.expressions.values()]
    return any(name in each.roles and each.levels is not None for each in expressions)
