"""Further columns for the units of a fit, from a frame whose rows are matched to its own."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data.columns import Reading, learn_reading
from pymixreg._data.formula.learning import Training
from pymixreg._data.formula.matrices import learn_coding
from pymixreg._data.formula.parsing import side_of, split
from pymixreg._data.frames import as_frame, require_columns
from pymixreg._data.identity import places_in
from pymixreg._data.limits import MOST_COEFFICIENTS, MOST_LEVELS_OF_TEXT, require_room
from pymixreg._data.reading import learn_readings, read
from pymixreg._data.table import Table
from pymixreg._data.text import about_spelling
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import counted, listing


@dataclass(frozen=True, eq=False)
class Matched:
    values: Array
    """(column, unit), with zeros where they are not known."""
    names: list[Any]
    known: Array
    diagnoses: list[Diagnosis]


def predictors(table: Table, formula: Any, data: Any) -> Matched:
    """The terms of a one-sided formula."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as '~ z', not {formula!r}.")
    frame, plan = as_frame(data), table.encoder.plan
    taken = {*plan.responses, *plan.request.columns.values()}
    left, right = split(formula, [c for c in frame.columns if c not in taken], "formula")
    if left is not None:
        raise ValueError(f"formula {formula!r} must have nothing left of '~'.")
    side = side_of(right, list(frame.columns))
    sources = {name: (name, role) for name, role in side.roles.items()}
    clean, complete, diagnoses = _clean(table, frame, learn_readings(frame, sources))
    for name in (name for name in clean if clean[name].nunique() < 2):
        raise ValueError(f"Term {name!r} is constant in the rows of the fit. Take it out.")
    weights = None if table.rows.weights is None else table.rows.frequencies[complete]
    coding, matrix = learn_coding(side, Training(clean, weights, len(frame)), table.index[complete])
    return _by_unit(table, matrix, list(coding.names), complete, diagnoses)


def sides_of_outcome(outcome: Hashable, data: Any) -> tuple[Hashable, str | None]:
    """The column of a distal outcome, and the formula of any predictors that it is adjusted for."""
    columns = list(as_frame(data).columns)
    if not isinstance(outcome, str) or "~" not in outcome or outcome in columns:
        return outcome, None
    left, right = split(outcome, [], "The formula")
    side = side_of(left or (), columns)
    if len(side.roles) != 1 or not all(each.is_column for each in side.expressions.values()):
        raise ValueError(f"The left side of {outcome!r} must be one column, as in 'y ~ age'.")
    return next(iter(side.roles)), None if str(right) == "1" else f"~{outcome.rpartition('~')[2]}"


def outcome(table: Table, column: Hashable, data: Any, k: int) -> tuple[Matched, bool]:
    """A number, or an indicator for each level of a factor; and whether it is a factor."""
    frame = as_frame(data)
    require_columns(frame, [column])
    reading = learn_reading(column, frame[column], "predictor")
    if reading.unit:
        raise TypeError(f"Column {column!r} holds {reading.kind}s. Convert it to numbers.")
    clean, complete, diagnoses = _clean(table, frame, {column: reading})
    values = clean[column]
    if values.nunique() < 2:
        raise ValueError(f"Column {column!r} is constant, so the classes cannot differ in it.")
    if not reading.is_factor:
        return _by_unit(table, values.to_numpy()[None], [column], complete, diagnoses), False
    levels = list(values.cat.categories)
    if k * len(levels) > MOST_COEFFICIENTS:
        raise ValueError(
            f"Column {column!r} has {len(levels):,} levels, and the limit for {k} classes is "
            f"{MOST_COEFFICIENTS // k}. Pool its levels."
        )
    require_room(4 * k * len(levels) * len(values), f"Column {column!r}", "Pool its levels.")
    cells = values.cat.codes.to_numpy() == np.arange(len(levels))[:, None]
    return _by_unit(table, 1.0 * cells, levels, complete, diagnoses), True


def _clean(
    table: Table, frame: pd.DataFrame, readings: dict[Hashable, Reading]
) -> tuple[pd.DataFrame, Array, list[Diagnosis]]:
    """The columns at those rows of the fit that have them all, and which rows those are."""
    if responses := [name for name in readings if name in table.encoder.plan.responses]:
        raise ValueError(
            f"{listing(responses)} is a response of the model, and so defines the classes. They "
            "can be related only to other variables."
        )
    (places, diagnoses), columns = places_in(table, frame), read(frame, readings)
    complete, absent = places >= 0, places < 0
    gaps = {name: each.isna().to_numpy()[places] & ~absent for name, each in columns.by_key.items()}
    diagnoses = [*diagnoses, *columns.diagnoses]
    if absent.any():
        diagnoses.append(
            Diagnosis(
                "rows_left_out",
                f"Left out {counted(int(absent.sum()), 'row')} of the fit that data lacks: "
                f"{listing(table.index[absent])}.",
            )
        )
    if (missing := np.any([np.zeros_like(absent), *gaps.values()], axis=0)).any():
        complete &= ~missing
        where = listing(name for name, gap in gaps.items() if gap.any())
        diagnoses.append(
            Diagnosis(
                "rows_left_out",
                f"Left out {counted(int(missing.sum()), 'row')} of {len(places):,} with missing "
                f"values in {where}: {listing(table.index[missing])}.",
            )
        )
    if not complete.any():
        raise ValueError(
            " ".join(["No row of the fit has a complete row in data.", *map(str, diagnoses)])
        )
    clean = pd.DataFrame(index=pd.RangeIndex(int(complete.sum())))
    for name, each in columns.by_key.items():
        column = each.take(places[complete]).reset_index(drop=True)
        reading = readings[name].with_levels_of(column)
        if reading.kind == "text" and len(reading.levels) > MOST_LEVELS_OF_TEXT:
            raise ValueError(
                f"Column {name!r} is text with {len(reading.levels):,} different values, and the "
                f"limit is {MOST_LEVELS_OF_TEXT}. Convert it to numbers, or pool its values."
            )
        diagnoses += about_spelling(name, reading.levels if reading.is_factor else ())
        clean[name] = reading.categorise(column)
    return clean, complete, diagnoses


def _by_unit(
    table: Table, by_row: Array, names: list[Any], complete: Array, diagnoses: list[Diagnosis]
) -> Matched:
    """A group takes its values from whichever of its rows have them."""
    rows = table.rows
    unit = rows.by_row(np.arange(rows.n_units))[complete]
    values, known = np.zeros((len(by_row), rows.n_units)), np.zeros(rows.n_units, dtype=bool)
    values[:, unit], known[unit] = by_row, True
    rounding = 1e-12 * np.abs(by_row).max(axis=1, keepdims=True)
    if (varies := np.abs(by_row - values[:, unit]) > rounding).any():
        culprits = listing(np.array(names, object)[varies.any(axis=1)])
        raise ValueError(
            f"A whole group belongs to one class, so {culprits} must be the same within a group. "
            f"That fails in row {listing(table.index[complete][varies.any(axis=0)])}."
        )
    if rows.group is not None and diagnoses and not complete.all():
        diagnoses = [
            *diagnoses,
            Diagnosis(
                "rows_left_out",
                f"{known.sum():,} of {len(known):,} groups still have a complete row.",
            ),
        ]
    return Matched(values, names, known, diagnoses)
