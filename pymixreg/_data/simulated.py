"""Simulated rows as a frame, to which the same model can be fitted."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data.request import GROUP, LABELS, RESPONSE, UNTIL, WEIGHTS, unused_name
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis


def frame_of(
    given: Table, copies: Table, drawn: Rows, labels: Array
) -> tuple[pd.DataFrame, list[Diagnosis]]:
    """`copies` are the given rows with their weights as copies, and `drawn` have new responses.

    A column that also serves a part which was not drawn keeps its values. The new values then get
    a column of their own, and a warning says so.
    """
    plan, new = given.encoder.plan, _new_values(given, copies, drawn)
    taken = set(plan.columns_for(part for part in plan.uses if part not in new))
    frame, diagnoses = copies.shown(), []
    frame = frame.drop(columns=[c for c in plan.responses if c in frame and c not in taken])
    for part, columns in new.items():
        for name, values in columns.items():
            if name in taken:
                own = unused_name(f"{name}_", [*frame.columns, *taken])
                diagnoses.append(
                    Diagnosis(
                        "second_role",
                        f"Column {name!r} has more than one role in the model, so the simulated "
                        f"values of its role as {part} are in the column {own!r}.",
                    )
                )
                name = own
            frame[name] = values
            taken.add(name)
    frame[component := unused_name("component", frame.columns)] = labels
    if copies.timeline is None or copies.timeline.has_row.all():
        return frame, diagnoses
    assert drawn.steps is not None and drawn.steps.path is not None
    return _with_gaps(frame, copies, drawn.steps.path, component), diagnoses


def _with_gaps(frame: pd.DataFrame, copies: Table, path: Array, component: str) -> pd.DataFrame:
    """A step that had no response stays in its place, and has none again."""
    timeline = copies.timeline
    assert timeline is not None
    has_row, plan = timeline.has_row, copies.encoder.plan
    gaps = replace(copies, frame=timeline.frame[~has_row]).shown()
    gaps = gaps.drop(columns=[name for name in plan.columns_for([RESPONSE, UNTIL]) if name in gaps])
    gaps[component] = path[timeline.step[~has_row]]
    if (labels := plan.request.columns.get(LABELS)) in gaps:
        gaps[labels] = np.where(gaps[labels].isna(), np.nan, gaps[component])
    if (weights := plan.request.columns.get(WEIGHTS)) in gaps and copies.rows.weights is None:
        gaps[weights] = 1.0
    order = np.r_[np.flatnonzero(has_row), np.flatnonzero(~has_row)].argsort()
    return pd.concat([frame, gaps])[frame.columns].iloc[order]


def _new_values(given: Table, copies: Table, drawn: Rows) -> dict[str, dict[Hashable, Any]]:
    """By part, the columns that the simulation has changed."""
    values: dict[str, Any] = {}
    if drawn.labels is not None:
        values[LABELS] = drawn.by_row(np.where(drawn.labels < 0, np.nan, drawn.labels))
    if copies.rows.n_rows > given.rows.n_rows:
        values[WEIGHTS] = 1.0
        if drawn.group is not None:
            values[GROUP] = drawn.group
    columns = given.encoder.plan.request.columns
    by_part = {part: {columns[part]: each} for part, each in values.items()}
    return given.encoder.outcomes(drawn) | by_part
