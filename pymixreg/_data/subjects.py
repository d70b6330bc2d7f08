"""Among several responses, those that belong to a whole group, such as a patient's time of death.

A merge repeats such a value in each of the group's rows. It counts once.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data import text
from pymixreg._data.cleaning import usable_for
from pymixreg._data.request import (
    GROUP,
    OUTCOMES,
    RESPONSE,
    UNTIL,
    Plan,
)
from pymixreg._data.roles import CONDITIONS
from pymixreg._messages import listing

_WITH_THE_RESPONSE = (*OUTCOMES, *CONDITIONS)
"""The parts that mean nothing in a row without the response."""


def with_responses_of_groups(plan: Plan, frame: pd.DataFrame) -> Plan:
    """Mark each response that is constant in every group, with its predictors and its bounds."""
    if not plan.members or GROUP not in plan.uses or frame[plan.key_of(GROUP)].is_unique:
        return plan
    members = {
        name: replace(plan.request.members[name], of_group=_is_of_group(member, frame))
        for name, member in plan.members.items()
    }
    return replace(plan, request=replace(plan.request, members=members))


def _is_of_group(member: Plan, frame: pd.DataFrame) -> bool:
    predictors = member.keys_for([*member.request.mean_parts, *member.request.row_designs])
    answered = frame[usable_for(member, frame, [RESPONSE])]
    outcomes = member.keys_for(_WITH_THE_RESPONSE)
    return not (
        _varies(member, answered, outcomes).any() or _varies(member, frame, predictors).any()
    )


def _varies(member: Plan, frame: pd.DataFrame, keys: list[Hashable]) -> Array:
    """For each row, whether its group has two values in one of some columns. A gap is no value."""
    group = text.factorize(frame[member.key_of(GROUP)])[0]
    return np.asarray(frame[keys].groupby(group).nunique().gt(1).any(axis=1))[group]


def once_a_group(member: Plan, frame: pd.DataFrame, usable: Array, has_response: bool) -> Array:
    """Of the `usable` rows of each group, keep the first that has the most of the response."""
    rows = frame[usable]
    keys = [key for key in member.keys_for(_WITH_THE_RESPONSE) if key in frame]
    if has_response and (varies := _varies(member, rows, keys)).any():
        raise ValueError(
            f"In the fit, {listing(member.responses)} had one value for each group, but it varies "
            f"within the group of row {listing(rows.index[varies])}. Give one value in all of a "
            "group's rows, or in only one of them."
        )
    ends = member.keys_for([RESPONSE, UNTIL]) if has_response else []
    order = np.argsort(rows[ends].isna().sum(axis=1).to_numpy(), kind="stable")
    group = text.factorize(rows[member.key_of(GROUP)])[0]
    kept = np.zeros(len(frame), dtype=bool)
    kept[np.flatnonzero(usable)[order[np.unique(group[order], return_index=True)[1]]]] = True
    return kept
