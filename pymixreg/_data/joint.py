"""The rows of several responses, each of which has its own formula and may be missing in a row.

`Rows.y` has a row for each response, and so has each array such as `trials` that any of them
reads. `X` and `W` hold their designs one below another. Whatever is not known is NaN.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array, Tensor
from pymixreg._data.cleaning import usable_for
from pymixreg._data.columns import Reading
from pymixreg._data.design import Design
from pymixreg._data.encoding import Encoder, assemble, learn_parts, response_of
from pymixreg._data.formula.learning import Training
from pymixreg._data.formula.matrices import Coding
from pymixreg._data.request import (
    GROUP,
    MEAN,
    OUTCOMES,
    RESPONSE,
    Plan,
    base_of,
    owned,
    owner_of,
    seen_by,
)
from pymixreg._data.responses import JointResponses, Levels
from pymixreg._data.roles import BY_RESPONSE, CONDITIONS, OBSERVED
from pymixreg._data.rows import Rows
from pymixreg._data.subjects import once_a_group


@dataclass(frozen=True, eq=False)
class Portion:
    """Where one response lies in the rows of them all."""

    position: int
    X: slice
    W: slice | None
    arrays: tuple[str, ...]
    """Those of the arrays by response that this one has."""

    def of(self, rows: Rows) -> Rows:
        """All the rows, as a model of this response alone would have them."""
        own: dict[str, Any] = {
            name: getattr(rows, name) if name in self.arrays else None for name in BY_RESPONSE
        }
        own = {name: None if each is None else each[self.position] for name, each in own.items()}
        W = None if rows.W is None or self.W is None else rows.W[self.W]
        return replace(rows, **own, X=rows.X[self.X], W=W)

    def answered(self, rows: Rows) -> tuple[Tensor, Rows]:
        """The positions of the rows that have this response, and those rows."""
        if (key := (Portion, self.position)) not in rows.memo:
            rows.memo[key] = self.of(rows).answered()
        return rows.memo[key]  # type: ignore[no-any-return]


def with_drawn(rows: Rows, drawn: Sequence[tuple[Array, Rows]]) -> Rows:
    """Put in what was drawn for each response, at its positions."""
    arrays: dict[str, Any] = {}
    for name in OBSERVED:
        if any(getattr(own, name) is not None for _, own in drawn):
            arrays[name] = np.full((len(drawn), rows.n_rows), np.nan)
            if name != "y" and getattr(rows, name) is not None:
                arrays[name][:] = getattr(rows, name)
        for position, (at, own) in enumerate(drawn):
            if getattr(own, name) is not None:
                arrays[name][position, at] = getattr(own, name)
    return replace(rows, **arrays)


def stacked(common: Rows, each: Sequence[Mapping[str, Any]]) -> Rows:
    """Join the arrays by row of each response to what belongs to the units."""
    arrays, gaps = dict[str, Any](), np.full(common.n_rows, np.nan)
    for name in BY_RESPONSE:
        if any(own.get(name) is not None for own in each):
            arrays[name] = np.array([gaps if own.get(name) is None else own[name] for own in each])
    for name in ("X", "W"):
        if designs := [own[name] for own in each if own.get(name) is not None]:
            arrays[name] = np.vstack(designs)
    return replace(common, **arrays)


def _spread(values: Array, at: Array) -> Array:
    whole = np.full((*values.shape[:-1], len(at)), np.nan)
    whole[..., at] = values
    return whole


@dataclass(frozen=True, eq=False)
class JointEncoder(Encoder):
    @classmethod
    def of(
        cls,
        plan: Plan,
        readings: dict[Hashable, Reading],
        codings: dict[str, Coding],
        designs: dict[str, Design],
    ) -> "JointEncoder":
        """A response keeps the name of its left side, such as `log(y)`, in tables and plots."""
        each = [response_of(own, readings, seen_by(n, codings)) for n, own in plan.members.items()]
        names = tuple(own.names[0] for own in each)
        levels = tuple(
            tuple(own.level_names) if isinstance(own, Levels) and not own.ordered else ()
            for own in each
        )
        return cls(plan, readings, JointResponses(names, levels), codings, designs)

    @cached_property
    def members(self) -> dict[str, Encoder]:
        encoders = {}
        for name, plan in self.plan.members.items():
            readings = {key: self.readings[key] for key in plan.sources}
            codings, designs = seen_by(name, self.codings), seen_by(name, self.designs)
            response = response_of(plan, readings, codings)
            encoders[name] = Encoder(plan, readings, response, codings, designs)
        return encoders

    @cached_property
    def portions(self) -> dict[str, Portion]:
        found = {}
        for position, (name, plan) in enumerate(self.plan.members.items()):
            others = [self.place_of(owned(part, name)) for part in plan.request.row_designs]
            W = slice(others[0].start, others[-1].stop) if others else None
            arrays = "y", *(each for each in BY_RESPONSE if each in plan.uses)
            found[name] = Portion(position, self.place_of(owned(MEAN, name)), W, arrays)
        return found

    def rows_of(self, frame: pd.DataFrame, parts: Collection[str] | None = None) -> Rows:
        wanted = self.plan.uses if parts is None else self.plan.parts_for(parts)
        wanted = [part for part in self.plan.uses if part in wanted]
        common = {part: self.values_of(part, frame) for part in wanted if not owner_of(part)}
        each = [
            _arrays_of(
                member, frame, [base_of(p) for p in wanted if owner_of(p) == name], GROUP in common
            )
            for name, member in self.members.items()
        ]
        return stacked(assemble(self, common, len(frame)), each)

    def outcomes(self, rows: Rows) -> dict[str, dict[Hashable, Any]]:
        found = {}
        for name, member in self.members.items():
            at, own = self.portions[name].answered(rows)
            for part, columns in member.outcomes(own).items():
                found[owned(part, name)] = {
                    column: pd.Series(values, at).reindex(range(rows.n_rows)).array
                    for column, values in columns.items()
                }
        return found


def _arrays_of(
    member: Encoder, frame: pd.DataFrame, parts: list[str], has_groups: bool
) -> dict[str, Any]:
    """One response's arrays for all the rows. A predictor has a value wherever it is known."""
    plan, values = member.plan, {}
    usable = usable_for(plan, frame, parts)
    if plan.request.of_group and has_groups:
        usable = once_a_group(plan, frame, usable, RESPONSE in parts)
    for part in (each for each in parts if each not in OUTCOMES):
        is_tied = part in member.codings and not member.codings[part].portable
        known = usable if is_tied else usable_for(plan, frame, [part])
        shape = (len(member.designs[part].terms), 0) if part in member.designs else (0,)
        own = member.values_of(part, frame[known]) if known.any() else np.empty(shape)
        values[part] = _spread(own, known)
    rows = assemble(member, values, len(frame))
    arrays = {name: getattr(rows, name) for name in (*BY_RESPONSE, "X", "W")}
    arrays["y"] = np.where(usable, rows.y, np.nan)
    if RESPONSE in parts:
        arrays |= {part: np.full(len(frame), np.nan) for part in OUTCOMES[1:] if part in parts}
    if RESPONSE in parts and usable.any():
        seen = member.rows_of(frame[usable], [p for p in (*OUTCOMES, *CONDITIONS) if p in parts])
        drawn = ["y", *(part for part in OUTCOMES[1:] if part in parts)]
        arrays |= {name: _spread(getattr(seen, name), usable) for name in drawn}
    return arrays


def learn_joint_encoder(
    plan: Plan, readings: dict[Hashable, Reading], frame: pd.DataFrame, training: Training
) -> tuple[Encoder, Rows]:
    """Each response's formulas are fixed on the rows that have that response."""
    common = [part for part in plan.sides if not owner_of(part)]
    codings, designs, _ = learn_parts(plan, common, training, frame.index)
    for name, member in plan.members.items():
        usable = usable_for(member, frame, [base_of(p) for p in plan.uses if owner_of(p) == name])
        if not usable.any():
            raise ValueError(f"No row has the response {name!r} and all that its formula needs.")
        if member.request.of_group:
            usable = once_a_group(member, frame, usable, has_response=True)
        weights = None if training.weights is None else training.weights[usable]
        some = Training(training.frame[usable].reset_index(drop=True), weights, training.n_given)
        parts = [base_of(part) for part in plan.sides if owner_of(part) == name]
        try:
            own_codings, own_designs, _ = learn_parts(member, parts, some, frame.index[usable])
        except ValueError as error:
            raise ValueError(f"For the response {name!r}: {error}") from error
        codings |= {owned(part, name): each for part, each in own_codings.items()}
        designs |= {owned(part, name): each for part, each in own_designs.items()}
    encoder = JointEncoder.of(plan, readings, codings, designs)
    return encoder, encoder.rows_of(frame)
