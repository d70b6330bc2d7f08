"""A mixture's rows as the data variables of a PyMC model, and back."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymixreg._arrays import NUMPY, Array, Params, Tensor
from pymixreg._compiled.toolchain.tracing import compute_terms
from pymixreg._components.capabilities import GroupEffects
from pymixreg._components.regression.compiled import RegressionPass, data_columns
from pymixreg._data import request as parts
from pymixreg._data.roles import BY_RESPONSE, CONDITIONS, OBSERVED, ROLES
from pymixreg._data.rows import OFFSET, Rows
from pymixreg._data.steps import Steps
from pymixreg._data.table import Table, new_table
from pymixreg._diagnoses import Diagnosis
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification

VARIABLES = {
    "y": "response_values",
    "X": "design",
    **{name: f"{name}_values" for name in OBSERVED if name in ROLES},
    **{name: role.in_pymc for name, role in ROLES.items() if role.in_pymc},
    "group": "group_numbers",
    "order": "group_order",
    "starts": "group_starts",
    "step_starts": "sequence_starts",
    "step_Z": "transition_design",
    "step_initial_Z": "initial_design",
    "step_labels": "known_states",
    "step_weights": "sequence_weights",
    "prepared": "prepared_values",
    "block_X": "block_design",
    "block_columns": "block_values",
    "block_starts": "block_starts",
    "block_source": "block_source",
}
"""The name in the model of each array. Those of `Rows` have the names of its fields as keys."""
_OF_STEPS = ("starts", "Z", "labels", "initial_Z")
"""The fields of `Steps`."""
SOURCES = (*BY_RESPONSE, "X", "W")
"""What blocks are made from."""


def has_blocks(spec: Specification) -> bool:
    """Whether the compiled pass reads a transform of the rows, which no graph could make."""
    return isinstance(spec.components, GroupEffects)


def arrays_of(spec: Specification, rows: Rows, has_responses: bool = True) -> dict[str, Array]:
    """The responses come first, with the row as their first axis, and are NaN if unknown."""
    known = {key: getattr(rows, key, None) for key in VARIABLES}
    if rows.steps is not None:
        known |= {f"step_{key}": getattr(rows.steps, key) for key in _OF_STEPS}
        known |= {"Z": None, "weights": None, "step_weights": rows.as_blocks.weights}
    arrays = {key: values for key, values in known.items() if values is not None and len(values)}
    if rows.group is not None:
        # Groups of one size go together, so that the processor can foresee the pass's loops.
        sizes = np.diff(rows.group_starts)
        arrays["order"] = np.lexsort([rows.group, sizes[rows.group]])
        arrays["starts"] = np.r_[0, np.sort(sizes).cumsum()]
    fast: Any = spec.fast
    is_fused = isinstance(fast, RegressionPass) and not fast.has_routines
    if is_fused and has_blocks(spec):
        data = fast.data(rows, fast.program(rows, curvature=False), None)
        arrays |= {"block_X": data.X, "block_columns": data.columns}
        arrays |= {"block_starts": data.starts} if len(data.starts) else {}
        arrays["block_source"] = np.vstack([arrays[key] for key in SOURCES if key in arrays])
    elif is_fused:
        plain, quick = (fast.program(rows, False, precomputed) for precomputed in (False, True))
        if set(quick.columns) != set(plain.columns):
            arrays["prepared"] = np.empty((0, 0))
        if "prepared" in arrays and has_responses:
            copy, terms = (
                compute_terms(p.columns, NUMPY, data_columns(rows)) for p in (plain, quick)
            )
            arrays["prepared"] = np.vstack(
                [copy, np.array(terms)[:, arrays.get("order", slice(None))]]
            )
    arrays["y"] = rows.y.T if has_responses else np.full(rows.y.T.shape, np.nan)
    return {key: np.array(values, order="C") for key, values in arrays.items()}


def _fields(arrays: Mapping[str, Tensor], kind: type[Rows]) -> dict[str, Tensor]:
    own = {field.name: arrays[field.name] for field in fields(kind) if field.name in arrays}
    if "step" in arrays:
        of_steps: dict[str, Tensor] = {key: arrays.get(f"step_{key}") for key in _OF_STEPS}
        own["steps"] = Steps(**of_steps)
    return {"X": np.empty((0, 0))} | own | {"y": arrays["y"].T}


def rows_to_draw(arrays: Mapping[str, Array]) -> Rows:
    """What `arrays_of` was given, as far as drawing new responses needs it."""
    rows = Rows(**_fields(arrays, Rows))
    if np.isnan(rows.y[..., 0]).all():
        rows = replace(rows, y=np.ones(rows.y.shape))
    for key in ("X", "Z", "W", "offset", *CONDITIONS, "group"):
        needed = rows.n_units if key == "Z" else rows.n_rows
        if key in arrays and arrays[key].shape[-1] != needed:
            raise ValueError(
                f"{VARIABLES[key]!r} is for {arrays[key].shape[-1]} rows, but the mixture's other "
                f"data are for {needed}. Change them all together, with Mixture.set_data."
            )
    return rows if "X" in arrays else replace(rows, X=np.empty((0, rows.n_rows)))


@dataclass(frozen=True, eq=False)
class GraphRows(Rows):
    """Rows of tensors, so that a graph that is built on them follows new data."""

    order: Tensor = None
    starts: Tensor = None
    step_weights: Tensor = None

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "GraphRows":
        return cls(**_fields(tensors, cls))

    @property
    def n_rows(self) -> Tensor:
        return self.y.shape[-1]

    @property
    def n_units(self) -> Tensor:  # type: ignore[override]
        # JAX must know each size from shapes alone.
        return self.n_rows if self.group is None else self.starts.shape[0] - 1

    def answered(self) -> tuple[Tensor, "GraphRows"]:
        """The groups keep their numbers, so some may be left without rows."""
        at = pt.nonzero(~pt.isnan(self.y))[0]
        arrays = {name: getattr(self, name) for name in (*SOURCES, "group")}
        return at, replace(
            self, **{n: pt.as_tensor(v)[..., at] for n, v in arrays.items() if v is not None}
        )

    def drawn_offset(self, params: Params) -> Tensor | None:
        return params.get(OFFSET)

    def in_pass_order(self, by_unit: Tensor) -> Tensor:
        if by_unit is None or self.group is None:
            return by_unit
        return by_unit[..., self.group[self.order[self.starts[:-1]]]]

    def log_allowed(self, k: int) -> Tensor:
        if self.labels is None:
            return None
        allowed = (self.labels < 0) | pt.eq(self.labels, np.arange(k)[:, None])
        return pt.where(allowed, 0.0, -np.inf)


def read_new(problem: Problem, data: Any) -> tuple[Table, bool, list[Diagnosis]]:
    """New rows with all the arrays of the fit's, whether they have responses, and any warnings."""
    plan, old = problem.table.encoder.plan, problem.table.rows
    frame = problem.new_frame(data)

    def present(*optional: str) -> list[str]:
        return [p for p in optional if all(name in frame for name in plan.uses.get(p, ()))]

    wanted = [*plan.request.mean_parts, *plan.request.row_designs, *present(parts.GROUP)]
    wanted += [parts.MIXING, *CONDITIONS, *[parts.GROUP] * (parts.AMONG in plan.uses)]
    wanted += plan.parts_of_steps(frame.columns)
    # The responses of a multinomial tell how many counts to draw.
    wanted += [parts.RESPONSE] * (plan.request.kind == "counts")
    table, diagnoses, has_responses = new_table(problem.table.encoder, frame, wanted), [], False
    outcomes = parts.OUTCOMES
    frame = problem.with_blanks(frame)
    is_complete = all(name in frame for name in plan.columns_for(outcomes))
    if is_complete and (old.steps or _all_answered(problem, frame[table.kept])):
        wanted += present(*outcomes, parts.WEIGHTS, parts.LABELS)
        try:
            whole = new_table(problem.table.encoder, frame, wanted)
            problem.family_options._check(whole)
            problem.require_possible(whole)
            table, has_responses = whole, True
        except ValueError as error:
            diagnoses.append(
                Diagnosis("no_responses", f"The new rows serve for predictions only. {error}")
            )

    rows = table.rows
    neutral: dict[str, Any] = {"group": np.arange(rows.n_rows)}
    neutral |= {name: role.neutral(rows) for name, role in ROLES.items() if role.neutral}
    lacking = [k for k in neutral if getattr(rows, k) is None and getattr(old, k) is not None]
    rows = replace(rows, **{key: neutral[key] for key in lacking})
    if "labels" in lacking and rows.steps is not None:
        rows = replace(rows, steps=replace(rows.steps, labels=np.full(rows.steps.count, -1)))
    return replace(table, rows=rows), has_responses, [*table.diagnoses, *diagnoses]


def _all_answered(problem: Problem, frame: pd.DataFrame) -> bool:
    plan = problem.table.encoder.plan
    gaps = frame[plan.columns_for(parts.OUTCOMES)].isna().to_numpy()
    return not (
        gaps.all(axis=1) if plan.request.keeps_gaps or parts.UNTIL in plan.uses else gaps
    ).any()
