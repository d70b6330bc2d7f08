"""Encoding a frame as arrays: learnt once on the data of the fit, then applied to any data."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec

from pymixreg._arrays import Array
from pymixreg._data.cleaning import clean
from pymixreg._data.columns import Reading, learn_reading
from pymixreg._data.design import Design, evaluate, learn_design
from pymixreg._data.frames import require_columns
from pymixreg._data.limits import MOST_LEVELS_OF_TEXT
from pymixreg._data.request import Plan
from pymixreg._data.responses import FormulaResponse, Items, Response
from pymixreg._data.rows import Rows
from pymixreg._messages import listing


class NoRowsError(ValueError):
    """Nothing is left of the data, which is no fault in one partition of many."""


@dataclass(frozen=True, eq=False)
class Table:
    """Arrays, with the clean frame that they came from and the means to encode more."""

    rows: Rows
    frame: pd.DataFrame
    encoder: "Encoder"
    kept: Array
    """Which rows of the user's data these are."""
    notes: tuple[str, ...] = ()

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    def shown(self, names: Any) -> pd.DataFrame:
        """Columns as the user knows them, with dates as dates."""
        readings = self.encoder.readings
        columns = {name: readings[name].restore(self.frame[name].array) for name in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self.frame))).set_axis(self.index)

    def take(self, units: Array) -> "Table":
        """Select units by position. A group that is named twice becomes two groups."""
        rows, request = self.rows.take(units), self.encoder.plan.request
        frame = self.frame.iloc[replace(self.rows, y=np.arange(self.rows.n_rows)).take(units).y]
        if rows.group is not None and len(np.unique(units)) < len(units):
            frame = frame.assign(**{str(request.group): rows.group})
        return Table(rows, frame, self.encoder, np.ones(len(frame), bool))

    def expanded(self) -> "Table":
        """Turn whole-number weights into repeated units. Other weights stay."""
        weights, name = self.rows.weights, self.encoder.plan.request.weights
        if weights is None or (weights != np.round(weights)).any():
            return self
        table = self.take(np.repeat(np.arange(len(weights)), weights.astype(int)))
        frame = table.frame.assign(**{str(name): 1.0})
        return replace(table, rows=table.rows.with_weights(None), frame=frame)

    def refuse_rows(self, bad: Array, problem: str) -> None:
        if bad.any():
            raise ValueError(f"{problem}, which fails in row {listing(self.index[bad])}.")


@dataclass(frozen=True, eq=False)
class Encoder:
    plan: Plan
    readings: dict[Hashable, Reading]
    response: Response
    design: Design | None
    mixing_design: Design | None

    def encode(self, frame: pd.DataFrame, columns: Any = None) -> Table:
        """Encode new data. Given `columns`, read only those, and leave out what needs others."""
        readings = self.readings if columns is None else {c: self.readings[c] for c in columns}
        cleaned, kept, notes = _clean(self.plan, frame, readings)
        table = self.encode_clean(_categorise(cleaned, readings))
        return replace(table, kept=kept, notes=tuple(notes))

    def encode_clean(self, frame: pd.DataFrame) -> Table:
        plan = self.plan

        def matrix(design: Design | None, needed: Any) -> Array | None:
            present = all(name in frame for name in needed)
            return design.matrix(frame) if design is not None and present else None

        answered = all(name in frame for name in plan.responses)
        y = self.response.encode(frame) if answered else self.response.placeholder(len(frame))
        X = matrix(self.design, plan.predictors)
        Z = matrix(self.mixing_design, plan.mixing_predictors)
        return Table(_assemble(plan, frame, y, X, Z), frame, self, np.ones(len(frame), bool))


def learn_table(plan: Plan, frame: pd.DataFrame) -> Table:
    require_columns(frame, plan.roles)
    readings = {name: learn_reading(name, frame[name], role) for name, role in plan.roles.items()}
    frame, kept, notes = _clean(plan, frame, readings)
    readings = {name: reading.with_levels_of(frame[name]) for name, reading in readings.items()}
    _require_usable_factors(plan, readings)
    frame = _categorise(frame, readings)

    weights = _numbers(frame, plan.request.weights)
    response, y = _learn_response(plan, frame, readings)
    design = mixing_design = X = Z = None
    if plan.right is not None:
        design, X = learn_design(plan.right, frame, weights, plan.request.shared)
    if plan.mixing is not None:
        mixing_design, Z = learn_design(plan.mixing, frame, weights, ())
    encoder = Encoder(plan, readings, response, design, mixing_design)
    return Table(_assemble(plan, frame, y, X, Z), frame, encoder, kept, tuple(notes))


def _clean(
    plan: Plan, frame: pd.DataFrame, readings: dict[Hashable, Reading]
) -> tuple[pd.DataFrame, Array, list[str]]:
    items = plan.responses if plan.request.kind == "items" else ()
    cleaned, kept, notes = clean(frame, readings, items, plan.request.weights)
    if not len(cleaned):
        raise NoRowsError(" ".join(["The data have no complete row.", *notes]))
    return cleaned, kept, notes


def _categorise(frame: pd.DataFrame, readings: dict[Hashable, Reading]) -> pd.DataFrame:
    plain = frame.reset_index(drop=True)
    columns = {name: reading.categorise(plain[name]) for name, reading in readings.items()}
    return pd.DataFrame(columns, index=plain.index, copy=False).set_axis(frame.index)


def _require_usable_factors(plan: Plan, readings: dict[Hashable, Reading]) -> None:
    for name in plan.predictors | plan.mixing_predictors:
        reading = readings[name]
        if not reading.is_factor:
            continue
        if isinstance(plan.request.mixing, tuple) and name in plan.request.mixing:
            raise TypeError(f"Column {name!r} must hold numbers to be smoothed over.")
        if len(reading.levels) == 1:
            raise ValueError(f"Term {name!r} is constant. Take it out of the formula.")
        if reading.kind == "text" and len(reading.levels) > MOST_LEVELS_OF_TEXT:
            raise ValueError(
                f"Column {name!r} is text with {len(reading.levels):,} different values, such as "
                f"{listing(reading.levels[:2])}, and the limit is {MOST_LEVELS_OF_TEXT}. Convert "
                "it to numbers, or put it inside C() if each value needs a coefficient."
            )


def _learn_response(
    plan: Plan, frame: pd.DataFrame, readings: dict[Hashable, Reading]
) -> tuple[Response, Array]:
    if plan.left is not None:
        spec, values = evaluate(ModelSpec(formula=plan.left, na_action="ignore"), frame)
        if len(values) != 1:
            raise ValueError(f"The response must be one column, not {listing(spec.column_names)}.")
        return FormulaResponse(tuple(spec.column_names), spec), values[0]
    response = Response(tuple(plan.responses))
    if plan.request.kind == "items":
        response = Items.of({name: readings[name] for name in plan.responses})
    return response, response.encode(frame)


def _numbers(frame: pd.DataFrame, name: Hashable | None) -> Array | None:
    return frame[name].to_numpy(dtype=float, copy=True) if name in frame.columns else None


def _assemble(plan: Plan, frame: pd.DataFrame, y: Array, X: Array | None, Z: Array | None) -> Rows:
    request = plan.request
    if isinstance(request.mixing, tuple) and all(name in frame for name in request.mixing):
        Z = Response(request.mixing).encode(frame)
    weights, group = _numbers(frame, request.weights), None
    if request.group in frame.columns and len(frame):
        group, names = pd.factorize(frame[request.group])
        weights = _by_group(weights, group, names, "freq_weights")
        Z = _by_group(Z, group, names, "The predictors of the proportions")
    return Rows(
        y=y,
        X=np.empty((0, len(frame))) if X is None else X,
        Z=Z,
        offset=_numbers(frame, request.offset),
        trials=y.sum(axis=0) if request.kind == "counts" else _numbers(frame, request.trials),
        weights=weights,
        group=group,
    )


def _by_group(values: Array | None, group: Array, names: Any, what: str) -> Array | None:
    if values is None:
        return None
    firsts = values.take(np.unique(group, return_index=True)[1], axis=-1)
    varies = ~np.atleast_2d(np.isclose(values, firsts[..., group], 1e-12, 1e-12)).all(axis=0)
    if varies.any():
        culprits = listing(names[np.unique(group[varies])])
        raise ValueError(f"{what} must be the same within a group, but vary in group {culprits}.")
    return firsts
