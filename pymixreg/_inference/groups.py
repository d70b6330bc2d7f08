"""What the rows of a group tell of it: its random effects, and its further responses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pymixreg._arrays import Array, Params
from pymixreg._components.capabilities import GroupEffects
from pymixreg._data.request import AMONG, GROUP, RANDOM, UNTIL, base_of
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._inference import predictions, states
from pymixreg._inference.centres import about_medians
from pymixreg._messages import listing
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import batches, count_draws, fold

_COST_OF_NODES = 20
"""A prediction that sums over a group's nodes counts as so many plain ones."""


def _with_responsibilities(
    spec: Specification, rows: Rows, draws: Params, cells: int
) -> Iterator[Any]:
    """Batches of draws, each with its (draw, component, group) responsibilities."""
    for piece in batches(draws, spec.k * cells):
        yield piece, spec.infer_each(rows, piece).responsibilities


def random_effects(spec: Specification, table: Table, draws: Params, by_component: bool) -> Array:
    """([component,] term, group), on the user's scale."""
    rows, total = table.rows, np.zeros(())
    assert isinstance(spec.components, GroupEffects)
    for piece, responsibilities in _with_responsibilities(spec, rows, draws, rows.n_rows):
        each = spec.components.group_effects(rows, fold(piece))
        each = each.reshape(-1, spec.k, *each.shape[1:])
        total = total + (
            each.sum(0) if by_component else np.einsum("dkqg,dkg->qg", each, responsibilities)
        )
    bases = (each.basis for part, each in table.encoder.designs.items() if base_of(part) == RANDOM)
    return linalg.block_diag(*bases) @ total / count_draws(draws)


def predict(
    problem: Problem, data: Any, draws: Params, by_component: bool
) -> tuple[Table, Array, list[Diagnosis]]:
    """Predict each row from the responses of its group.

    Those are the group's responses in `data` if it has any there, and else its responses in the
    fit. Returns the encoded rows, their ([component,] [column,] row) predictions, and warnings.
    """
    spec, own = problem.spec, problem.table
    table = own if data is None else problem.encode(data, design=True)
    if spec.components.traits.has_quadrature:
        draws = states.affordable(draws, _COST_OF_NODES * spec.k * table.rows.n_rows)
    sources = [own] if data is None else [*_responses_in(problem, data), own]
    values, has_medians = predictions.means(
        spec, table.rows, draws, by_component, spec.components.prediction
    )
    names, pending = table.group_names, np.ones(table.rows.n_units, dtype=bool)
    for source in sources:
        units = np.where(pending, source.group_names.get_indexer(names), -1)
        if (found := units >= 0).any():
            mine = table.rows.by_row(found)
            rows, seen = table.rows.where(mine), source.rows.take(units[found])
            values[..., mine], more = _given(spec, rows, seen, draws, by_component)
            has_medians |= more
        pending &= ~found
    diagnoses = [] if data is None else list(table.diagnoses)
    diagnoses += about_medians(has_medians, "some predictions")
    if pending.any():
        diagnoses.append(
            Diagnosis(
                "unknown_group",
                f"Group {listing(names[pending])} has no response in these data or in the fit, so "
                "its prediction is that for an unknown group.",
            )
        )
    return table, values, diagnoses


def _responses_in(problem: Problem, data: Any) -> Iterator[Table]:
    """The rows of new data that have a response, if any do."""
    plan, frame = problem.table.encoder.plan, problem.new_frame(data)
    if plan.has_responses(frame.columns):
        frame = problem.with_blanks(frame)
        seen = frame[[*plan.responses, *plan.columns_for([UNTIL])]].notna()
        usable = (
            seen.any(axis=1) if plan.request.keeps_gaps or UNTIL in plan.uses else seen.all(axis=1)
        )
        if problem.spec.choices and problem.has_rows:
            usable &= _with_new_choices(problem.table, frame, usable.to_numpy())
        if usable.any():
            yield problem.encode(frame[usable.to_numpy()], response=True)


def _with_new_choices(own: Table, frame: pd.DataFrame, answered: Array) -> Array:
    """The rows of the people who have made a choice that the fit lacks.

    The fit's own choices were made among its own alternatives, whatever a scenario has changed.
    """
    names = [own.encoder.plan.request.columns[part] for part in (GROUP, AMONG)]
    known = pd.MultiIndex.from_arrays([own.shown([name])[name] for name in names])
    is_new = answered & ~pd.MultiIndex.from_arrays([frame[name] for name in names]).isin(known)
    return np.asarray(frame[names[0]].isin(frame[names[0]][is_new]))


def _given(
    spec: Specification, rows: Rows, seen: Rows, draws: Params, by_component: bool
) -> tuple[Array, bool]:
    """`rows` and `seen` have the same groups, in the same order."""

    def by_draw(some: Rows, units: Array, piece: Params) -> Array:
        own = seen.take(units)
        if isinstance(spec.components, GroupEffects):
            assert some.group is not None
            each = spec.components.prediction_in_groups(some, fold(piece), own, some.group)
        else:
            each = spec.components.prediction(some, fold(piece))
        each = each.reshape(-1, spec.k, *each.shape[1:])
        if by_component:
            return each
        weights = some.by_row(spec.infer_each(own, piece).responsibilities)
        return predictions.mixed(spec, each, weights)

    return predictions.over_draws(spec, rows, draws, by_draw)
