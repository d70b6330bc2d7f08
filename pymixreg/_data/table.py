"""The line of stages from a frame to arrays, for the data of the fit and for new data."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data import text
from pymixreg._data.bounds import require_bounds_on_scale
from pymixreg._data.cleaning import Clean, about_levels, clean, require_usable_factors
from pymixreg._data.columns import Reading
from pymixreg._data.encoding import Encoder, learn_encoder
from pymixreg._data.formula.learning import Training
from pymixreg._data.joint import JointEncoder, learn_joint_encoder
from pymixreg._data.limits import require_room_for_items
from pymixreg._data.reading import Columns, learn_readings, read
from pymixreg._data.request import GROUP, INITIAL, RESPONSE, SAMPLING_WEIGHTS, SEQUENCE, STEPS, Plan
from pymixreg._data.rows import Rows
from pymixreg._data.subjects import with_responses_of_groups
from pymixreg._data.survey import count_empty_clusters
from pymixreg._data.timeline import (
    Timeline,
    frame_of_steps,
    require_varied_moves,
    require_varied_starts,
    timeline_of,
    with_clock,
    with_entered_levels,
    with_unread_values,
)
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing


@dataclass(frozen=True, eq=False)
class Table:
    """Arrays, with the clean frame that they came from and the means to encode more."""

    rows: Rows
    frame: pd.DataFrame
    """By key. A predictor's key is its own name."""
    encoder: Encoder
    kept: Array
    """Which rows of the user's data these are. For one response of several, of the whole table."""
    diagnoses: tuple[Diagnosis, ...] = ()
    timeline: Timeline | None = None
    """If the rows are of sequences, all their steps."""
    empty_clusters: Array | None = None
    """In a survey design, how many clusters of each stratum have lost all their rows."""

    def in_sequences(self, frame: pd.DataFrame, has_row: Array) -> "Table":
        """The same rows as some of the steps that a frame holds."""
        timeline = timeline_of(self.encoder, frame, has_row, self.rows)
        diagnoses = *self.diagnoses, *timeline.diagnoses
        return replace(
            self, rows=timeline.joined_to(self.rows), timeline=timeline, diagnoses=diagnoses
        )

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    @property
    def keys(self) -> dict[Hashable, Hashable]:
        """Where `frame` has each column. New rows hold it only as their question reads it."""
        held, readings = self.frame.columns, self.encoder.readings
        return {readings[key].name: key for key in held[::-1]} | {key: key for key in held}

    def shown(self, names: Any = None) -> pd.DataFrame:
        """Columns as the user knows them, with dates as dates. By default, all that it has."""
        readings = self.encoder.readings
        if names is None:
            names = dict.fromkeys(readings[key].name for key in self.frame.columns)
        keys = self.keys
        columns = {n: readings[keys[n]].restore(self.frame[keys[n]].array) for n in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self.frame))).set_axis(self.index)

    @property
    def group_names(self) -> pd.Index:
        """In the order of the groups' numbers."""
        plan = self.encoder.plan
        names = text.factorize(self.frame[plan.key_of(GROUP)])[1]
        return pd.Index(names, name=plan.request.columns[GROUP])

    def take(self, units: Array) -> "Table":
        """Select units by position. A group that is named twice becomes two groups in `rows`."""
        frame = self.frame.iloc[replace(self.rows, y=np.arange(self.rows.n_rows)).take(units).y]
        return Table(self.rows.take(units), frame, self.encoder, np.ones(len(frame), bool))

    def of_response(self, name: str) -> "Table":
        """The rows that have one of several responses, as a model of it alone would hold them."""
        assert isinstance(self.encoder, JointEncoder)
        (at, rows), encoder = (
            self.encoder.portions[name].answered(self.rows),
            self.encoder.members[name],
        )
        keys = [key for key in self.frame.columns if key in encoder.readings]
        return Table(
            rows, self.frame[keys].iloc[at], encoder, np.isin(np.arange(len(self.frame)), at)
        )

    def expanded(self) -> "Table":
        """Turn whole-number weights into repeated units. Other weights stay."""
        weights = self.rows.weights
        if weights is None or (weights != np.round(weights)).any():
            return self
        table = self.take(self.rows.copies())
        table = replace(table, rows=table.rows.with_weights(None))
        if (timeline := self.timeline) is None:
            return table
        # Each copy of a sequence becomes a sequence of its own.
        sequence, key = timeline.steps.sequence[timeline.step], self.encoder.plan.key_of(SEQUENCE)
        counts = self.rows.as_blocks.weights.astype(int)[sequence]  # type: ignore[union-attr]
        copies = np.repeat(np.arange(len(counts)), counts)
        numbers = (
            sequence[copies] * counts.max()
            + np.arange(len(copies))
            - (counts.cumsum() - counts)[copies]
        )
        frame, has_row = timeline.frame.iloc[copies].copy(), timeline.has_row[copies]
        frame[key] = numbers
        return replace(table, frame=frame[has_row]).in_sequences(frame, has_row)

    def refuse_rows(self, bad: Array, problem: str) -> None:
        if bad.any():
            raise ValueError(f"{problem}, which fails in row {listing(self.index[bad])}.")


def training_of(plan: Plan, cleaned: Clean) -> Training:
    frame, weights = cleaned.frame.reset_index(drop=True), None
    if plan.weights_part is not None:
        weights = frame[plan.key_of(plan.weights_part)].to_numpy(dtype=float)
    if weights is not None and plan.weights_part == SAMPLING_WEIGHTS:
        firsts = ~frame[plan.key_of(GROUP)].duplicated() if GROUP in plan.uses else slice(None)
        weights = weights / weights[firsts].mean()
    return Training(frame, weights, len(cleaned.kept))


def learn_table(
    plan: Plan,
    frame: pd.DataFrame,
    k: int,
    training: Callable[[Plan, Clean], Training] = training_of,
) -> Table:
    """Learn how to encode these data, and encode them. `training` gives what formulas see."""
    readings = learn_readings(frame, plan.sources)
    columns = read(frame, readings)
    if plan.request.initial is None:
        cleaned = clean(plan, columns, readings)
    else:
        plan, columns = with_clock(plan, columns), with_entered_levels(plan, columns, readings)
        cleaned = _clean_steps(plan, columns, readings)
    require_usable_factors(plan, cleaned.readings)
    if plan.request.kind == "items":
        items = [cleaned.readings[key] for key in plan.keys_for([RESPONSE])]
        require_room_for_items([i.levels for i in items if i.is_factor], k, len(cleaned.frame))
    plan = with_responses_of_groups(plan, cleaned.frame)
    learn = learn_joint_encoder if plan.members else learn_encoder
    encoder, rows = learn(plan, cleaned.readings, cleaned.frame, training(plan, cleaned))
    for member in encoder.members.values() if isinstance(encoder, JointEncoder) else [encoder]:
        require_bounds_on_scale(member, cleaned.frame)
    if rows.cluster is not None and not rows.cluster.any():
        raise ValueError("cluster needs at least two clusters, but the data have one.")
    diagnoses = *cleaned.diagnoses, *about_levels(plan, frame, cleaned)
    empty = count_empty_clusters(plan, columns.frame, cleaned.kept)
    table = Table(rows, cleaned.frame, encoder, cleaned.kept, diagnoses, empty_clusters=empty)
    if plan.request.initial is None:
        return table
    table = _with_steps(table, columns)
    assert table.rows.steps is not None
    require_varied_moves(encoder, table.rows.steps)
    require_varied_starts(encoder, table.rows.steps)
    return table


def _clean_steps(
    plan: Plan,
    columns: Columns,
    readings: Mapping[Hashable, Reading],
    parts: Collection[str] | None = None,
) -> Clean:
    """A row without a response is no loss, unless some of its responses could have been used."""
    cleaned = clean(plan, with_unread_values(plan, columns), readings, parts)
    is_lost = [
        d.remedy if d.code == "rows_left_out" else d.code != "repeated_index"
        for d in cleaned.diagnoses
    ]
    return replace(cleaned, diagnoses=tuple(compress(cleaned.diagnoses, is_lost)))


def _with_steps(table: Table, columns: Columns) -> Table:
    plan = table.encoder.plan
    frame, counts = (
        frame_of_steps(plan, columns, table.encoder.readings),
        np.ones(len(table.kept), bool),
    )
    if plan.weights_part is not None and (key := plan.key_of(plan.weights_part)) in frame:
        # The weights are checked before those sequences go that have none.
        timeline_of(table.encoder, frame, table.kept, None)
        counts = frame[key].to_numpy() > 0
    return table.in_sequences(frame[counts], table.kept[counts])


def new_table(encoder: Encoder, frame: pd.DataFrame, parts: Collection[str] | None = None) -> Table:
    """Encode other data alike. Given `parts`, they need only have the columns of those."""
    plan = encoder.plan
    readings: Mapping[Hashable, Reading] = encoder.readings
    if parts is not None:
        readings = {key: readings[key] for key in plan.keys_for(parts)}
    columns, in_sequences = read(frame, readings), parts is not None and STEPS in parts
    if in_sequences:
        columns = with_entered_levels(plan, columns, readings)
    cleaned = (_clean_steps if in_sequences else clean)(plan, columns, readings, parts)
    encoder = replace(encoder, readings=encoder.readings | cleaned.readings)
    rows = encoder.rows_of(cleaned.frame, parts)
    table = Table(rows, cleaned.frame, encoder, cleaned.kept, cleaned.diagnoses)
    return _with_steps(table, columns) if in_sequences else table


def steps_alone(encoder: Encoder, frame: pd.DataFrame, past: Timeline | None = None) -> Timeline:
    """The steps of new data that have no responses. After a `past`, each step is a move."""
    plan = encoder.plan
    if past is not None:
        plan = replace(plan, request=replace(plan.request, initial="stationary"))
        encoder = replace(encoder, plan=plan)
    parts = [part for part in plan.parts_of_steps(frame) if past is None or part != INITIAL]
    readings = {key: encoder.readings[key] for key in plan.keys_for(parts)}
    columns = with_entered_levels(plan, read(frame, readings), readings)
    steps = frame_of_steps(plan, columns, readings)
    return timeline_of(encoder, steps, np.zeros(len(frame), dtype=bool), None, past)
