"""The third stage: from a clean frame to the arrays of each part of the model."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data import text
from pymixreg._data.alternatives import Alternatives
from pymixreg._data.censoring import as_intervals, ends
from pymixreg._data.columns import Reading
from pymixreg._data.design import Design, learn_attributes, learn_design
from pymixreg._data.formula.learning import Training
from pymixreg._data.formula.matrices import Coding, learn_coding
from pymixreg._data.limits import MOST_COMPONENTS
from pymixreg._data.request import (
    AMONG,
    CLUSTER,
    COLUMNS,
    ENTRY,
    EVENT,
    GROUP,
    LABELS,
    LOWER,
    MEAN,
    MIXING,
    OFFSET,
    RESPONSE,
    SAMPLING_WEIGHTS,
    STRATA,
    TRIALS,
    UNTIL,
    UPPER,
    WEIGHTS,
    Plan,
    base_of,
)
from pymixreg._data.responses import (
    FormulaResponse,
    Items,
    Levels,
    MeasuresAndItems,
    ResponseColumns,
)
from pymixreg._data.roles import ARGUMENTS, ROLES
from pymixreg._data.rows import Rows
from pymixreg._data.survey import nested
from pymixreg._messages import listing

_ROUNDINGS = 4
"""A change of units and a logarithm make no more than so many."""


@dataclass(frozen=True, eq=False)
class Encoder:
    """All that was learnt from the data of the fit, by which any other data are encoded alike."""

    plan: Plan
    readings: dict[Hashable, Reading]
    """By key."""
    response: ResponseColumns
    codings: dict[str, Coding]
    """For each part that a formula computes."""
    designs: dict[str, Design]
    """For those of them that have coefficients."""

    @property
    def design(self) -> Design | None:
        return self.designs.get(MEAN)

    @property
    def mixing_design(self) -> Design | None:
        return self.designs.get(MIXING)

    def place_of(self, part: str) -> slice:
        """Which rows of `Rows.W` hold a design, or of `Rows.X` if it is that of a mean."""
        request = self.plan.request
        parts = request.mean_designs if base_of(part) == MEAN else request.row_designs
        first = sum(len(self.designs[each].terms) for each in parts[: parts.index(part)])
        return slice(first, first + len(self.designs[part].terms))

    def rows_of(self, frame: pd.DataFrame, parts: Collection[str] | None = None) -> Rows:
        """Encode the given parts of a clean frame; by default, all."""
        wanted = [part for part in self.plan.uses if parts is None or part in parts]
        return self.finished({part: self.values_of(part, frame) for part in wanted}, frame)

    def values_of(self, part: str, frame: pd.DataFrame) -> Any:
        if part in COLUMNS and part not in self.codings:
            column = frame[self.plan.key_of(part)]
            return column if COLUMNS[part] == "label" else column.to_numpy(dtype=float, copy=True)
        own = view_of(self.plan, part, frame)
        if part == RESPONSE:
            return self.response.encode(own)
        if part in self.designs:
            return self.designs[part].matrix(own)
        if part in self.codings:
            return self.codings[part].matrix(own)[0]
        return ResponseColumns(tuple(own.columns)).encode(own)

    def finished(self, values: Mapping[str, Any], frame: pd.DataFrame) -> Rows:
        if RESPONSE in values and self.plan.request.kind == "regression":
            values = {**values, RESPONSE: self._unrounded(values, frame)}
        if UNTIL in values:
            bottom, entry = self.plan.request.bottom, values.get(ENTRY)
            y, until = as_intervals(values[RESPONSE], values[UNTIL], bottom, entry)
            values = {**values, RESPONSE: y, UNTIL: until}
        return assemble(self, values, len(frame))

    def outcomes(self, rows: Rows) -> dict[str, dict[Hashable, Any]]:
        """By part, the columns from which the responses of these rows would be encoded."""
        y, values = rows.y, dict[str, Any]()
        if rows.event is not None:
            values[EVENT] = rows.event.astype(int)
        if rows.until is not None:
            y, values[UNTIL] = (np.where(np.isinf(end), np.nan, end) for end in ends(rows))
        named = {part: {self.plan.request.columns[part]: each} for part, each in values.items()}
        return {RESPONSE: self.response.decode(y)} | named

    def _unrounded(self, values: Mapping[str, Any], frame: pd.DataFrame) -> Array:
        """Put a response back on a bound or a point mass from which single precision moved it."""
        y, plan = values[RESPONSE], self.plan
        targets: list[tuple[Any, float]] = [(each, 0.0) for each in plan.request.special_values]
        for part in (each for each in (LOWER, UPPER, ENTRY) if each in values):
            targets.append((values[part], self.readings[plan.key_of(part)].epsilon))
        narrow = [key for key in plan.keys_for([RESPONSE]) if self.readings[key].epsilon]
        error: Any = 0.0
        if (targets or UNTIL in values) and narrow and self.codings[RESPONSE].portable:
            moved = frame.copy(deep=False)
            for key in narrow:
                moved[key] = frame[key] * (1 - self.readings[key].epsilon / 2)
            with np.errstate(invalid="ignore"):
                error = np.abs(self.values_of(RESPONSE, moved) - y)
        for target, epsilon in targets:
            if narrow or epsilon:
                near = np.abs(y - target) <= np.maximum(error, np.abs(y) * epsilon / 2)
                y = np.where(near, target, y)
        if UNTIL in values:
            # Ends that were computed apart may differ by a few roundings, and still mean one value.
            epsilon = max(self.readings[plan.key_of(UNTIL)].epsilon, np.finfo(float).eps)
            with np.errstate(invalid="ignore"):
                near = np.abs(y - values[UNTIL]) <= _ROUNDINGS * (error + np.abs(y) * epsilon / 2)
            y = np.where(near & np.isfinite(y), values[UNTIL], y)
        return y


def view_of(plan: Plan, part: str, frame: pd.DataFrame) -> pd.DataFrame:
    """The columns of one part under the user's names, as that part reads them."""
    keys = plan.keys_of(part)
    return frame[list(keys.values())].set_axis(pd.Index(list(keys), tupleize_cols=False), axis=1)


def learn_encoder(
    plan: Plan, readings: dict[Hashable, Reading], frame: pd.DataFrame, training: Training
) -> tuple[Encoder, Rows]:
    codings, designs, values = learn_parts(plan, plan.sides, training, frame.index)
    encoder = Encoder(plan, readings, response_of(plan, readings, codings), codings, designs)
    values |= {part: encoder.values_of(part, frame) for part in plan.uses if part not in values}
    return encoder, encoder.finished(values, frame)


def learn_parts(
    plan: Plan, parts: Iterable[str], training: Training, index: pd.Index
) -> tuple[dict[str, Coding], dict[str, Design], dict[str, Any]]:
    """Fix the formulas of some parts, and give those values that are already final."""
    codings, designs, values = {}, {}, {}
    for part in parts:
        finite = not (part == RESPONSE and UNTIL in plan.uses)
        own = training_for(plan, part, training)
        codings[part], matrix = learn_coding(plan.sides[part], own, index, finite)
        if part == MEAN and AMONG in plan.uses:
            sets, shared = Alternatives.in_frame(plan, training.frame), plan.request.shared
            designs[part] = learn_attributes(codings[part], matrix, training.weights, shared, sets)
            matrix = designs[part].rotated(matrix)
        elif part not in (RESPONSE, OFFSET):
            options = (plan.request.shared, plan.request.ordered) if part == MEAN else ((), False)
            designs[part], matrix = learn_design(codings[part], matrix, training.weights, *options)
            if part == MEAN and plan.request.has_levels:
                designs[part] = designs[part].with_levels("Intercept" in plan.request.shared)
                matrix = np.vstack([np.ones(len(index)), matrix])
        elif len(matrix) != 1:
            raise ValueError(f"The {part} must be one column, not {listing(codings[part].names)}.")
        if finite:
            values[part] = matrix if part in designs else matrix[0]
    return codings, designs, values


def training_for(plan: Plan, part: str, whole: Training) -> Training:
    """What the formula of one part sees of the data of the fit."""

    def partitions(function: Callable[[Training], Any]) -> list[Any]:
        assert whole.partitions is not None
        return whole.partitions(lambda piece: function(training_for(plan, part, piece)))

    frame = view_of(plan, part, whole.frame)
    return replace(whole, frame=frame, partitions=whole.partitions and partitions)


def response_of(
    plan: Plan, readings: Mapping[Hashable, Reading], codings: Mapping[str, Coding]
) -> ResponseColumns:
    own = {name: readings[key] for name, key in plan.keys_of(RESPONSE).items()}
    if RESPONSE in codings:
        return FormulaResponse(codings[RESPONSE].names, codings[RESPONSE], UNTIL in plan.uses)
    if plan.request.ordered or plan.request.nominal:
        return Levels.of(next(iter(own.values())), plan.request.ordered)
    if plan.request.kind == "items":
        measured = plan.request.measured
        items = Items.of({name: each for name, each in own.items() if name not in measured})
        return MeasuresAndItems(measured + items.names, items) if measured else items
    return ResponseColumns(tuple(own))


def assemble(encoder: Encoder, values: Mapping[str, Any], n_rows: int) -> Rows:
    """Put each part's values in their place. What belongs to a group is taken once for it."""
    y = values[RESPONSE] if RESPONSE in values else encoder.response.placeholder(n_rows)
    by_unit = {
        name: text.factorize(values[name])[0] if role.read_as == "label" else values[name]
        for name, role in ARGUMENTS.items()
        if role.of_unit and name in values
    }
    if STRATA in by_unit and CLUSTER in by_unit:
        by_unit[CLUSTER] = nested(by_unit[CLUSTER], by_unit[STRATA])
    if LABELS in by_unit:
        by_unit[LABELS] = as_labels(by_unit[LABELS], encoder.plan.request.columns[LABELS])
    group = None
    if GROUP in values:
        group, names = text.factorize(values[GROUP])
        if LABELS in by_unit:
            by_unit[LABELS] = _spread_in_groups(by_unit[LABELS], group)
        by_unit = {
            n: _by_group(v, group, names, str(ARGUMENTS[n].of_unit)) for n, v in by_unit.items()
        }
    if SAMPLING_WEIGHTS in by_unit:
        # They then total the number of units, so that their own scale is lost.
        by_unit[WEIGHTS] = by_unit[SAMPLING_WEIGHTS] / by_unit[SAMPLING_WEIGHTS].mean()
    # New data lack the designs that their question does not need.
    others = [
        values[part] if part in values else np.zeros((len(encoder.designs[part].terms), n_rows))
        for part in encoder.plan.request.row_designs
    ]
    by_part = {**values, **by_unit}
    arrays: dict[str, Any] = {
        name: by_part.get(role.argument or name) for name, role in ROLES.items()
    }
    arrays["W"] = np.concatenate(others) if others else None
    if encoder.plan.request.kind == "counts":
        arrays[TRIALS] = y.sum(axis=0)
    X = values.get(MEAN, np.empty((0, n_rows)))
    if AMONG in values:
        sets = Alternatives.of(text.factorize(values[AMONG])[0], group)
        arrays[AMONG], X = sets.choice, sets.centred(X)
    return Rows(y, X, group=group, **arrays)


def as_labels(values: Array, column: Hashable) -> Array:
    wrong = values[(values < 0) | (values % 1 > 0) | (values >= MOST_COMPONENTS)]
    if len(wrong):
        raise ValueError(
            f"labels {column!r} must hold the numbers of components, from 0, and be missing where "
            f"the component is not known. It has {listing(np.unique(wrong))}."
        )
    return np.nan_to_num(values, nan=-1).astype(int)


def _spread_in_groups(labels: Array, group: Array) -> Array:
    """A label on one row of a group holds for the rows of it that have none."""
    greatest = np.full(group.max() + 1, -1)
    np.maximum.at(greatest, group, labels)
    return np.where(labels < 0, greatest[group], labels)


def _by_group(values: Array, group: Array, names: Any, what: str) -> Array:
    firsts = values.take(np.unique(group, return_index=True)[1], axis=-1)
    rounding = 1e-12 * np.abs(values).max(initial=0)
    varies = ~np.atleast_2d(np.isclose(values, firsts[..., group], 1e-12, rounding)).all(axis=0)
    if varies.any():
        culprits = listing(names[np.unique(group[varies])])
        raise ValueError(f"{what} must be the same within a group, but vary in group {culprits}.")
    return firsts
