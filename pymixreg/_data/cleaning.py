"""The second stage: from converted columns to a frame of floats and factors, in usable rows."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data import text
from pymixreg._data.alternatives import Alternatives
from pymixreg._data.columns import LARGEST, Reading
from pymixreg._data.limits import MOST_LEVELS_OF_TEXT
from pymixreg._data.reading import Columns
from pymixreg._data.request import AMONG, GROUP, MEAN, RESPONSE, UNTIL, Plan, base_of, owner_of
from pymixreg._data.roles import MAY_BE_MISSING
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


def _has_response(plan: Plan, frame: pd.DataFrame) -> Array:
    """Items need one answer, and an interval needs one end."""
    known = [frame[key].notna().to_numpy() for key in plan.keys_for([RESPONSE])]
    has_one = np.any(known, axis=0) if plan.request.keeps_gaps else np.all(known, axis=0)
    if UNTIL in plan.uses:
        if all(each.is_column for each in plan.sides[RESPONSE].expressions.values()):
            low = frame[plan.key_of(RESPONSE)].to_numpy()
            has_one &= (low > -LARGEST) & (low != plan.request.bottom)
        has_one |= (frame[plan.key_of(UNTIL)] < LARGEST).to_numpy()
    return np.asarray(has_one)


def _needed_keys(plan: Plan, parts: Iterable[str]) -> list[Hashable]:
    """Those that a row must have, besides a response. A missing label is an unknown component."""
    return plan.keys_for(part for part in parts if part not in (RESPONSE, *MAY_BE_MISSING))


def usable_for(plan: Plan, frame: pd.DataFrame, parts: Collection[str]) -> Array:
    """Which rows have all that some parts of a model of one formula need."""
    usable = np.ones(len(frame), dtype=bool)
    for key in _needed_keys(plan, parts):
        usable &= frame[key].notna().to_numpy()
    return usable & _has_response(plan, frame) if RESPONSE in parts else usable


def _incomplete(
    plan: Plan, columns: Columns, readings: Mapping[Hashable, Reading], parts: Collection[str]
) -> tuple[Array, list[Diagnosis]]:
    """The rows with a missing value. Of several responses, a row needs only one."""
    frame = pd.DataFrame(columns.by_key, pd.RangeIndex(len(columns.index)), copy=False)
    parts, diagnoses = plan.parts_for(parts), list(columns.diagnoses)
    common = [part for part in parts if not owner_of(part) and part in plan.uses]
    missing, by_response = ~usable_for(plan, frame, common), []
    for name, member in plan.members.items():
        own = [base_of(part) for part in parts if owner_of(part) == name]
        by_response.append(usable := usable_for(member, frame, own))
        if RESPONSE in own and (is_lost := _has_response(member, frame) & ~usable).any():
            lacking = _with_gaps(frame[is_lost], _needed_keys(member, own), readings)
            message = (
                f"Left out the response {name!r} in {counted(int(is_lost.sum()), 'row')} with "
                f"missing values in {lacking}: {listing(columns.index[is_lost])}."
            )
            diagnoses.append(Diagnosis("responses_left_out", message))
    if by_response:
        missing |= ~np.any(by_response, axis=0)
    if AMONG in common:
        missing = _with_whole_choices(plan, frame, missing, columns.index)
    if not missing.any():
        return missing, diagnoses
    is_whole = RESPONSE in common and not plan.request.keeps_gaps
    named = {*_needed_keys(plan, common), *(plan.keys_for([RESPONSE]) if is_whole else ())}
    where = _with_gaps(frame[missing], [key for key in frame if key in named], readings)
    if not where and UNTIL in plan.uses:
        where = "both ends of the interval"
    diagnosis = Diagnosis(
        "rows_left_out",
        f"Left out {counted(missing.sum(), 'row')} of {len(missing):,} with missing values in "
        f"{where or ('every response' if plan.members else 'every item')}: "
        f"{listing(columns.index[missing])}.",
    )
    if plan.request.missing == "drop" and is_whole:
        gaps = frame[plan.keys_for([RESPONSE])].isna()
        if (gaps.any(axis=1) & ~gaps.all(axis=1)).any():
            diagnosis = diagnosis.advising(
                "To use the columns that they have, choose MultivariateNormal(missing='keep')."
            )
    return missing, [*diagnoses, diagnosis]


def _with_whole_choices(plan: Plan, frame: pd.DataFrame, missing: Array, index: pd.Index) -> Array:
    """Without one of its alternatives, a choice would be another one."""
    for part in (AMONG, GROUP):
        if (is_lost := frame[plan.key_of(part)].isna().to_numpy()).any():
            raise ValueError(
                f"Column {plan.request.columns[part]!r} is missing in row "
                f"{listing(index[is_lost])}, so it is not known which choice has that alternative."
            )
    return Alternatives.in_frame(plan, frame).reduced(np.logical_or, missing)


def _with_gaps(
    frame: pd.DataFrame, keys: list[Hashable], readings: Mapping[Hashable, Reading]
) -> str:
    return listing(dict.fromkeys(readings[key].name for key in keys if frame[key].isna().any()))


def require_usable_factors(plan: Plan, readings: Mapping[Hashable, Reading]) -> None:
    for part in plan.parts_for([MEAN, *plan.request.designs]):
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
    for own in (
        each
        for each in (plan, *plan.members.values())
        if each.request.ordered or each.request.nominal
    ):
        reading = cleaned.readings[own.key_of(RESPONSE)]
        declared = getattr(given[reading.name].dtype, "categories", ())
        if empty := [level for level in declared if level not in reading.levels]:
            diagnoses.append(
                Diagnosis(
                    "empty_level",
                    f"No row of the response {reading.name!r} has the level {listing(empty)}, so "
                    "the model and its predictions leave it out.",
                )
            )
    return diagnoses
