"""The rows of a frame as steps of sequences. A row that lacks its response is still a step."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data import text
from pymixreg._data.columns import OF_MOVES, ReadAs, Reading
from pymixreg._data.design import orthonormal_basis
from pymixreg._data.encoding import Encoder, as_labels
from pymixreg._data.limits import require_few_skipped_steps
from pymixreg._data.reading import Columns, learn_readings, read
from pymixreg._data.request import (
    COLUMNS,
    INITIAL,
    LABELS,
    MIXING,
    OF_LABELS,
    SEQUENCE,
    TIME,
    WEIGHTS,
    Plan,
    Request,
)
from pymixreg._data.roles import ARGUMENTS
from pymixreg._data.rows import Rows
from pymixreg._data.steps import Steps
from pymixreg._data.times import Times, as_numbers
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import NoStationaryStartError, listing


@dataclass(frozen=True, eq=False)
class Timeline:
    frame: pd.DataFrame
    """Every step, by key and in the user's order, with its gaps."""
    has_row: Array
    """Which of them give evidence."""
    step: Array
    """Where each lies among the `steps`, which also hold any times that were skipped."""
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
    """Keep a row from being left out for a predictor of the chain. `timeline_of` checks those."""
    others = plan.keys_for(part for part in plan.uses if part not in OF_LABELS)
    own = [key for key in plan.keys_for(OF_LABELS) if key not in others and key in columns.by_key]
    return replace(columns, by_key=columns.by_key | {k: _filled(columns.by_key[k]) for k in own})


def frame_of_steps(
    plan: Plan, columns: Columns, readings: Mapping[Hashable, Reading]
) -> pd.DataFrame:
    """A level that only rows without a response have is a gap, unless the chain needs it."""
    by_key, needed = {}, plan.keys_for(OF_LABELS)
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


def count_sequences(frame: pd.DataFrame, columns: Mapping[str, Hashable]) -> float:
    """In the user's own frame, with `columns` by argument. A sequence counts by its frequency."""
    if SEQUENCE not in columns:
        return 1
    sources: dict[Hashable, tuple[Hashable, ReadAs]] = {
        part: (columns[part], COLUMNS[part]) for part in (SEQUENCE, WEIGHTS) if part in columns
    }
    by_part = read(frame, learn_readings(frame, sources)).by_key
    sequence, firsts = np.unique(text.factorize(by_part[SEQUENCE])[0], return_index=True)
    firsts = firsts[sequence >= 0]
    return float(by_part[WEIGHTS][firsts].sum()) if WEIGHTS in by_part else len(firsts)


@dataclass(frozen=True, eq=False)
class _Arrangement:
    order: Array
    """Of the rows, by sequence and then by time."""
    sequence: Array
    """The number of each row's sequence."""
    names: pd.Index | None
    times: Times | None
    """In that order."""

    @property
    def is_first(self) -> Array:
        """For each row, whether it begins its sequence."""
        return (np.diff(self.sequence[self.order], prepend=-1) > 0)[self.order.argsort()]

    def strides(self, request: Request) -> tuple[Array, Array]:
        """For each row, the number of steps into it, and whether the gap before it is odd."""
        if self.times is None:
            return np.ones(len(self.order), dtype=int), np.zeros(len(self.order), dtype=bool)
        strides, is_odd = self.times.strides(request.time_unit, request.time_step)
        require_few_skipped_steps((strides - 1).sum(), request.columns[TIME])
        rank = self.order.argsort()
        return strides[rank].astype(int), is_odd[rank]

    def is_constant(self, plan: Plan, frame: pd.DataFrame) -> bool:
        """Whether each sequence has one value of the transitions' predictors, wherever read."""
        is_read = ~self.is_first | (plan.request.initial == "stationary")
        predictors = frame[plan.keys_for([MIXING])][is_read]
        return bool(predictors.groupby(self.sequence[is_read]).nunique().le(1).all(axis=None))


def _arranged(plan: Plan, frame: pd.DataFrame) -> _Arrangement:
    sequence, names, named = np.zeros(len(frame), dtype=int), None, plan.request.columns
    for part in (SEQUENCE, TIME):
        if (column := _column(plan, frame, part)) is not None:
            _refuse(frame, column.isna().to_numpy(), f"{part} {named[part]!r} is missing")
    if (column := _column(plan, frame, SEQUENCE)) is not None:
        sequence, labels = text.factorize(column)
        names = pd.Index(labels, name=named[SEQUENCE])
    if (column := _column(plan, frame, TIME)) is None:
        return _Arrangement(np.argsort(sequence, kind="stable"), sequence, names, None)
    values, dates = as_numbers(named[TIME], column.reset_index(drop=True))
    _refuse(frame, np.isinf(values), f"time {named[TIME]!r} is infinite")
    order = np.lexsort([values, sequence])
    follows = np.diff(sequence[order], prepend=-1) == 0
    _refuse(
        frame,
        (follows & (np.diff(values[order], prepend=np.nan) == 0))[order.argsort()],
        f"time {named[TIME]!r} repeats an earlier time",
        "If the rows are of several series, give sequence=." if names is None else "",
    )
    times = Times(values[order], None if dates is None else dates[order], follows)
    return _Arrangement(order, sequence, names, times)


def with_clock(plan: Plan, columns: Columns) -> Plan:
    """Settle how gaps are counted, if the steps that a gap skips need nothing that is unknown."""
    arrangement = _arranged(plan, columns.frame) if TIME in plan.uses else None
    if arrangement is None or arrangement.times is None:
        return plan
    if MIXING in plan.uses and not arrangement.is_constant(plan, columns.frame):
        return plan
    unit, step = arrangement.times.clock() or (None, 1.0)
    return replace(plan, request=replace(plan.request, time_unit=unit, time_step=step))


def with_entered_levels(
    plan: Plan, columns: Columns, readings: Mapping[Hashable, Reading]
) -> Columns:
    """A level that only first rows have is never read, so another one takes its place there."""
    of_moves = [name for name, role in plan.mixing_predictors.items() if role in OF_MOVES.values()]
    keys = [key for key in map(plan.keys_of(MIXING).get, of_moves) if readings[key].is_factor]
    if not keys or plan.request.initial != "estimated":
        return columns
    is_first, by_key = _arranged(plan, columns.frame).is_first, dict(columns.by_key)
    for key in keys:
        column, levels = by_key[key], readings[key].levels
        entered = column[~is_first].dropna()
        is_unentered = (
            is_first & column.notna() & ~column.isin(entered if levels is None else levels)
        )
        by_key[key] = column.mask(is_unentered, entered.mode().iloc[0] if len(entered) else None)
    return replace(columns, by_key=by_key)


def require_varied_moves(encoder: Encoder, steps: Steps) -> None:
    """Under an estimated start, the rows that are entered must tell the terms apart."""
    design = encoder.mixing_design
    if design is None or steps.Z is None or encoder.plan.request.initial != "estimated":
        return
    if len(entered := np.flatnonzero(~steps.is_first)):
        try:
            values = design.on_user_scale(steps.Z[:, entered])
            orthonormal_basis(values, None, design.shared, design.terms)
        except ValueError as error:
            raise ValueError(f"In the rows that a move enters, after each first: {error}") from None


def require_varied_starts(encoder: Encoder, steps: Steps) -> None:
    if steps.initial_Z is not None:
        design = encoder.designs[INITIAL]
        try:
            values = design.on_user_scale(steps.initial_Z)
            orthonormal_basis(values, None, design.shared, design.terms)
        except ValueError as error:
            raise ValueError(f"In the first rows of the sequences: {error}") from None


def _strides_after(plan: Plan, past: Timeline, frame: pd.DataFrame) -> tuple[Array, Array]:
    """`_Arrangement.strides` for rows that follow on from the last of their sequences."""
    keys = plan.keys_for(part for part in (SEQUENCE, TIME) if part in plan.uses)
    n_past, both = len(past.frame), pd.concat([past.frame[keys], frame[keys]])
    arrangement = _arranged(plan, both)
    is_past, goes_on = arrangement.order < n_past, np.diff(arrangement.sequence[arrangement.order])
    is_early = ~is_past & np.r_[is_past[1:] & (goes_on == 0), False]
    problem = f"time {plan.request.columns[TIME]!r} is before the end of the fit"
    _refuse(both, is_early[arrangement.order.argsort()], problem)
    strides, is_odd = arrangement.strides(plan.request)
    return strides[n_past:], is_odd[n_past:]


def timeline_of(
    encoder: Encoder,
    frame: pd.DataFrame,
    has_row: Array,
    rows: Rows | None,
    past: Timeline | None = None,
) -> Timeline:
    """`rows` are those that give evidence, if any do. The sequences may continue a `past`."""
    plan = encoder.plan
    arrangement = _arranged(plan, frame)
    order, sequence, is_first = arrangement.order, arrangement.sequence, arrangement.is_first
    if past is not None and arrangement.times is not None:
        strides, is_odd = _strides_after(plan, past, frame)
    else:
        strides, is_odd = arrangement.strides(plan.request)
    if MIXING in plan.uses and strides.max() > 1 and not arrangement.is_constant(plan, frame):
        strides, is_odd = np.ones_like(strides), is_odd | (strides > 1)
    step = (strides[order].cumsum() - 1)[order.argsort()]
    starts = np.r_[0, np.bincount(sequence, strides).astype(int).cumsum()]
    for part in (name for name, role in ARGUMENTS.items() if role.of_sequence):
        if (column := _column(plan, frame, part)) is not None:
            codes = text.factorize(column)[0]
            differs = (codes < 0) | (codes != codes[order[is_first[order]][sequence]])
            problem = f"{part} is for whole sequences, but is missing or changes"
            _refuse(frame, differs, problem, "Give one value in all of a sequence's rows.")
    Z = labels = initial_Z = None
    if MIXING in plan.uses:
        by_row = _predictors(encoder, frame, is_first, rows if has_row.all() else None)
        Z = by_row[:, order.repeat(strides[order])]
    if INITIAL in plan.uses and past is None:
        initial_Z = _predictors_of_starts(encoder, frame, is_first)[:, order[is_first[order]]]
    if (column := _column(plan, frame, LABELS)) is not None:
        labels = np.full(starts[-1], -1)
        labels[step] = as_labels(column.to_numpy(dtype=float), plan.request.columns[LABELS])
    diagnoses = (_uneven_times(plan, frame.index[is_odd]),) if is_odd.any() else ()
    steps = Steps(starts, Z, labels, initial_Z=initial_Z)
    return Timeline(frame, has_row, step, steps, arrangement.names, diagnoses)


def _uneven_times(plan: Plan, rows: pd.Index) -> Diagnosis:
    return Diagnosis(
        "uneven_times",
        f"time {plan.request.columns[TIME]!r} is unevenly spaced, as before row {listing(rows)}. "
        "The chain takes one step into each such row, however long the gap.",
        "Add a row without a response for each time that was skipped, with any predictors of the "
        "transitions.",
    )


def _predictors(encoder: Encoder, frame: pd.DataFrame, is_first: Array, rows: Rows | None) -> Array:
    keys, is_stationary = (
        encoder.plan.keys_for([MIXING]),
        encoder.plan.request.initial == "stationary",
    )
    for key in keys:
        is_missing = frame[key].isna().to_numpy()
        problem = f"The transition needs {encoder.readings[key].name!r}, which is missing"
        if is_stationary and is_missing[is_first].all() and not is_missing[~is_first].any():
            raise NoStationaryStartError(f"{problem} in row {listing(frame.index[is_first])}.")
        is_read = ~is_first | is_stationary
        _refuse(frame, is_missing & is_read, problem, "Fill it in, or drop the rows.")
    if rows is not None and rows.Z is not None:
        return rows.Z
    return np.asarray(encoder.values_of(MIXING, frame[keys].apply(_filled)))


def _predictors_of_starts(encoder: Encoder, frame: pd.DataFrame, is_first: Array) -> Array:
    keys = encoder.plan.keys_for([INITIAL])
    for key in keys:
        problem = f"The first state needs {encoder.readings[key].name!r}, which is missing"
        _refuse(frame, frame[key].isna().to_numpy() & is_first, problem, "Fill it in.")
    return np.asarray(encoder.values_of(INITIAL, frame[keys].apply(_filled)))
