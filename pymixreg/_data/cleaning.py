"""The second stage: from converted columns to a frame of floats and factors, in usable rows."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data import text
from pymixreg._data.columns import LARGEST, Reading
from pymixreg._data.limits import MOST_LEVELS_OF_TEXT
from pymixreg._data.reading import Columns
from pymixreg._data.request import LABELS, MEAN, RESPONSE, UNTIL, Plan
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import counted, listing

_SHARED_LABELS = Diagnosis(
    "repeated_index",
    "A row that was left out has the same label in the index as one that was kept, so "
    "results by row cannot be matched to the data with certainty.",
    "Give the data a unique index.",
)


class NoRowsError(ValueError):
    """Nothing is left of the data, which is no fault in one partition of many."""


@dataclass(frozen=True, eq=False)
class Clean:
    frame: pd.DataFrame
    readings: dict[Hashable, Reading]
    """By key, with the levels of every factor."""
    kept: Array
    """Which rows of the user's data are in the frame."""
    diagnoses: tuple[Diagnosis, ...]


def clean(
    plan: Plan,
    columns: Columns,
    readings: Mapping[Hashable, Reading],
    parts: Collection[str] | None = None,
) -> Clean:
    """Leave out the rows that the given parts cannot use; by default, that any part cannot.

    A factor that has no levels yet takes those that remain.
    """
    parts = plan.uses if parts is None else parts
    left_out, diagnoses = _incomplete(plan, columns, readings, parts)
    if (part := plan.weights_part) is not None and part in parts:
        weights = columns.by_key[key := plan.key_of(part)].to_numpy()
        if (weights < 0).any():
            rows = listing(columns.index[weights < 0])
            raise ValueError(f"{part} {readings[key].name!r} is negative in row {rows}.")
        left_out |= weights == 0
    if left_out.all():
        raise NoRowsError(" ".join(["The data have no complete row.", *map(str, diagnoses)]))
    by_key, index = columns.by_key, columns.index
    if left_out.any():
        by_key = {key: each[~left_out].reset_index(drop=True) for key, each in by_key.items()}
        index = index[~left_out]
        if not columns.index.is_unique and index.isin(columns.index[left_out]).any():
            diagnoses = [*diagnoses, _SHARED_LABELS]
    fixed = {}
    for key, reading in readings.items():
        reading = reading.with_levels_of(by_key[key]) if reading.levels is None else reading
        fixed[key] = replace(reading, epsilon=max(reading.epsilon, columns.epsilons[key]))
    by_key = {key: reading.categorise(by_key[key]) for key, reading in fixed.items()}
    frame = pd.DataFrame(by_key, index=pd.RangeIndex(len(index)), copy=False)
    frame.index = index
    return Clean(frame, fixed, ~left_out, tuple(diagnoses))


def _incomplete(
    plan: Plan, columns: Columns, readings: Mapping[Hashable, Reading], parts: Collection[str]
) -> tuple[Array, list[Diagnosis]]:
    """The rows with a missing value. An item may be missing, but not all of them."""
    gaps = {key: column.isna().to_numpy() for key, column in columns.by_key.items()}
    # A missing label only says that the component is not known.
    lenient = [LABELS, UNTIL, *[RESPONSE] * (plan.request.keeps_gaps or UNTIL in plan.uses)]
    needed = set(plan.keys_for(part for part in parts if part not in lenient))
    responses = [gaps[key] for key in plan.keys_for({RESPONSE}.intersection(parts))]
    if responses and UNTIL in plan.uses:
        # An interval needs one end.
        has_end = (columns.by_key[plan.key_of(UNTIL)] < LARGEST).to_numpy()
        responses = [np.any(responses, axis=0) & ~has_end]
    gaps = {key: gap for key, gap in gaps.items() if key in needed}
    missing = np.zeros(len(columns.index), dtype=bool)
    for gap in [*gaps.values(), *([np.all(responses, axis=0)] if responses else [])]:
        missing |= gap
    if not missing.any():
        return missing, columns.diagnoses
    where = listing(dict.fromkeys(readings[key].name for key, gap in gaps.items() if gap.any()))
    where = where or ("both ends of the interval" if UNTIL in plan.uses else "every item")
    diagnosis = Diagnosis(
        "rows_left_out",
        f"Left out {counted(missing.sum(), 'row')} of {len(missing):,} with missing values "
        f"in {where}: {listing(columns.index[missing])}.",
    )
    partial_rows = np.any(responses, axis=0) & ~np.all(responses, axis=0)
    if plan.request.missing == "drop" and partial_rows.any():
        diagnosis = diagnosis.advising(
            "To use the columns that they have, choose MultivariateNormal(missing='keep')."
        )
    return missing, [*columns.diagnoses, diagnosis]


def require_usable_factors(plan: Plan, readings: Mapping[Hashable, Reading]) -> None:
    for part in (MEAN, *plan.request.designs):
        for name, key in plan.keys_of(part).items():
            reading = readings[key]
            if not reading.is_factor:
                continue
            if part not in plan.sides:
                raise TypeError(f"Column {name!r} must hold numbers to be smoothed over.")
            if len(reading.levels) == 1:
                raise ValueError(f"Term {name!r} is constant. Take it out of the formula.")
            if reading.kind == "text" and len(reading.levels) > MOST_LEVELS_OF_TEXT:
                raise ValueError(
                    f"Column {name!r} is text with {len(reading.levels):,} different values, such "
                    f"as {listing(reading.levels[:2])}, and the limit is {MOST_LEVELS_OF_TEXT}. "
                    "Convert it to numbers, or put it inside C() if each value needs a coefficient."
                )


def about_levels(plan: Plan, given: pd.DataFrame, cleaned: Clean) -> list[Diagnosis]:
    """Levels that were probably meant to be one, and levels of a rating that no row has."""
    diagnoses = []
    for key, reading in cleaned.readings.items():
        if reading.is_factor:
            diagnoses += text.about_spelling(reading.name, reading.levels)
        elif reading.kind == "label" and cleaned.frame[key].dtype.kind in "OU":
            labels = text.factorize(cleaned.frame[key])[1]
            diagnoses += text.about_spelling(reading.name, labels, cased=True)
    if plan.request.ordered:
        reading = cleaned.readings[plan.key_of(RESPONSE)]
        declared = getattr(given[reading.name].dtype, "categories", ())
        if empty := [level for level in declared if level not in reading.levels]:
            diagnoses.append(
                Diagnosis(
                    "empty_level",
                    f"No row of the response {reading.name!r} has the level {listing(empty)}, so "
                    "the model has no threshold for it, and predictions leave it out.",
                )
            )
    return diagnoses
