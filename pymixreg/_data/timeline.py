"""The rows of a frame as steps of sequences. A row that lacks its response is still a step."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data import text, times
from pymixreg._data.columns import Reading
from pymixreg._data.encoding import Encoder, as_labels
from pymixreg._data.reading import Columns
from pymixreg._data.request import CLUSTER, LABELS, MIXING, SEQUENCE, TIME, Plan
from pymixreg._data.rows import Rows
from pymixreg._data.steps import Steps
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing


@dataclass(frozen=True, eq=False)
class Timeline:
    frame: pd.DataFrame
    """Every step, by key and in the user's order, with its gaps."""
    has_row: Array
    """Which of them give evidence."""
    step: Array
    """Where each lies among the `steps`."""
    steps: Steps
    names: pd.Index | None
    """Of the sequences, if a column gives them."""
    diagnoses: tuple[Diagnosis, ...]

    def joined_to(self, rows: Rows) -> Rows:
        return replace(rows, step=self.step[self.has_row], steps=self.steps)


def _filled(column: pd.Series) -> pd.Series:
    """Any value serves where none is read. This one does not depend on the order of the rows."""
    known = column.dropna()
    return column.fillna(known.mode().iloc[0]) if 0 < len(known) < len(column) else column


def with_unread_values(plan: Plan, columns: Columns) -> Columns:
    """Keep a row from being left out for a predictor of transitions. `timeline_of` checks those."""
    others = plan.keys_for(part for part in plan.uses if part != MIXING)
    own = [key for key in plan.keys_for([MIXING]) if key not in others and key in columns.by_key]
    return replace(columns, by_key=columns.by_key | {k: _filled(columns.by_key[k]) for k in own})


def frame_of_steps(
    plan: Plan, columns: Columns, readings: Mapping[Hashable, Reading]
) -> pd.DataFrame:
    """A level that only rows without a response have is a gap, unless a transition needs it."""
    by_key, needed = {}, plan.keys_for([MIXING])
    for key, column in columns.by_key.items():
        if (reading := readings[key]).is_factor and key not in needed:
            column = column.where(column.isin(reading.levels))
        by_key[key] = reading.categorise(column)
    return pd.DataFrame(by_key, index=pd.RangeIndex(len(columns.index))).set_axis(columns.index)


def _column(plan: Plan, frame: pd.DataFrame, part: str | None) -> pd.Series | None:
    """New data may lack a column that is optional for them."""
    return frame[plan.key_of(part)] if part in plan.uses and plan.key_of(part) in frame else None  # type: ignore[arg-type]


def _refuse(frame: pd.DataFrame, bad: Array, problem: str, remedy: str = "") -> None:
    if bad.any():
        raise ValueError(f"{problem} in row {listing(frame.index[bad])}. {remedy}".strip())


def _arranged(
    plan: Plan, frame: pd.DataFrame
) -> tuple[Array, Array, pd.Index | None, list[Diagnosis]]:
    """The order of the rows, each one's sequence, the sequences' names, and any warning."""
    sequence, names, named = np.zeros(len(frame), dtype=int), None, plan.request.columns
    for part in (SEQUENCE, TIME):
        if (column := _column(plan, frame, part)) is not None:
            _refuse(frame, column.isna().to_numpy(), f"{part} {named[part]!r} is missing")
    if (column := _column(plan, frame, SEQUENCE)) is not None:
        sequence, labels = text.factorize(column)
        names = pd.Index(labels, name=named[SEQUENCE])
    if (column := _column(plan, frame, TIME)) is None:
        return np.argsort(sequence, kind="stable"), sequence, names, []
    values, dates = times.as_numbers(named[TIME], column.reset_index(drop=True))
    _refuse(frame, np.isinf(values), f"time {named[TIME]!r} is infinite")
    order = np.lexsort([values, sequence])
    follows, step = np.diff(sequence[order], prepend=-1) == 0, order.argsort()
    _refuse(
        frame,
        (follows & (np.diff(values[order], prepend=np.nan) == 0))[step],
        f"time {named[TIME]!r} repeats an earlier time",
        "If the rows are of several series, give sequence=." * (names is None),
    )
    odd = times.uneven(values[order], None if dates is None else dates[order], follows)[step]
    diagnosis = Diagnosis(
        "uneven_times",
        f"time {named[TIME]!r} is unevenly spaced, as before row {listing(frame.index[odd])}. The "
        "chain takes one step for each row, however long the gap.",
        "Add a row without a response for each time that was skipped.",
    )
    return order, sequence, names, [diagnosis] * bool(odd.any())


def about_continuing(plan: Plan, past: Timeline, coming: Timeline) -> list[Diagnosis]:
    """Check that any times of the coming steps follow on from the last of their sequences."""
    if _column(plan, coming.frame, TIME) is None:
        return list(coming.diagnoses)
    keys = plan.keys_for(part for part in (SEQUENCE, TIME) if part in plan.uses)
    both = pd.concat([past.frame[keys], coming.frame[keys]])
    order, sequence, _, diagnoses = _arranged(plan, both)
    is_past, step = order < len(past.frame), order.argsort()
    is_early = ~is_past & np.r_[is_past[1:] & (np.diff(sequence[order]) == 0), False]
    _refuse(
        both, is_early[step], f"time {plan.request.columns[TIME]!r} is before the end of the fit"
    )
    return list(coming.diagnoses) if past.diagnoses else diagnoses


def timeline_of(
    encoder: Encoder, frame: pd.DataFrame, has_row: Array, rows: Rows | None
) -> Timeline:
    """`rows` are those that give evidence, if any do."""
    plan = encoder.plan
    order, sequence, names, diagnoses = _arranged(plan, frame)
    starts, step = np.r_[0, np.bincount(sequence).cumsum()], order.argsort()
    for part in (plan.weights_part, CLUSTER):
        if (column := _column(plan, frame, part)) is not None:
            codes = text.factorize(column)[0]
            differs = (codes < 0) | (codes != codes[order[starts[sequence]]])
            _refuse(frame, differs, f"{part} is for whole sequences, but is missing or changes")
    Z = labels = None
    if MIXING in plan.uses:
        is_read = (step != starts[sequence]) | (plan.request.initial == "stationary")
        Z = _predictors(encoder, frame, is_read, rows if has_row.all() else None)[:, order]
    if (column := _column(plan, frame, LABELS)) is not None:
        labels = as_labels(column.to_numpy(dtype=float), plan.request.columns[LABELS])[order]
    return Timeline(frame, has_row, step, Steps(starts, Z, labels), names, tuple(diagnoses))


def _predictors(encoder: Encoder, frame: pd.DataFrame, is_read: Array, rows: Rows | None) -> Array:
    keys = encoder.plan.keys_for([MIXING])
    for key in keys:
        name = encoder.readings[key].name
        problem = f"The transition needs {name!r}, which is missing"
        _refuse(
            frame, frame[key].isna().to_numpy() & is_read, problem, "Fill it in, or drop the rows."
        )
    if rows is not None and rows.Z is not None:
        return rows.Z
    return np.asarray(encoder.values_of(MIXING, frame[keys].apply(_filled)))
