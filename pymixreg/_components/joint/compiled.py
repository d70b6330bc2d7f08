"""Several responses in one compiled pass, whose kernel adds up those of the responses.

A row of the pass holds a row of each response's own pass, side by side. Where a response has fewer
rows in a unit than another has, a column of zeros and ones masks the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymixreg._arrays import Array
from pymixreg._compiled.em.regression_pass import Data
from pymixreg._compiled.toolchain.tracing import (
    TRACING,
    CompiledKernel,
    Traced,
    expression,
    with_leaves,
)
from pymixreg._components.contract import Components
from pymixreg._components.passes import Derivative, Place, RoutineCall, unit_data
from pymixreg._components.regression.compiled import Program, RegressionPass
from pymixreg._data.joint import Portion
from pymixreg._data.rows import Rows
from pymixreg._parameters.linear import Piece


@dataclass(frozen=True, eq=False)
class JointProgram(Program):
    members: tuple[Program, ...]


class JointPass(RegressionPass):
    """A component's coefficients are those of each response in turn."""

    def __init__(
        self, components: Components, members: Sequence[tuple[RegressionPass, Portion]]
    ) -> None:
        super().__init__(components)  # type: ignore[arg-type]
        self._members = members
        self.has_routines = any(member.has_routines for member, _ in members)

    def pieces(self) -> list[Piece]:
        return [piece for member, _ in self._members for piece in member.pieces()]

    def program(self, rows: Rows, curvature: bool = True, precomputed: bool = True) -> Program:
        if curvature not in self._programs:
            programs = [member.program(own.of(rows), curvature) for member, own in self._members]
            self._programs[curvature] = _joined(programs, self.components.k)
        return self._programs[curvature]

    def data(self, rows: Rows, program: Program, Z: Array | None) -> Data:
        assert isinstance(program, JointProgram)
        k = self.components.k
        pairs = zip(self._members, program.members, strict=True)
        of_members = tuple(member.data_key(own) for (member, _), own in pairs)
        if (key := (of_members, Z is None, rows.labels is not None and k)) not in rows.memo:
            X, columns, starts, records = self._side_by_side(rows, program)
            rows.memo[key] = unit_data(rows, X, columns, starts, Z, k).replacing(records=records)
        return rows.memo[key]  # type: ignore[no-any-return]

    def _side_by_side(self, rows: Rows, program: JointProgram) -> tuple[Array, Array, Array, Array]:
        """The terms, the columns, where each group's rows begin, and the records."""
        sizes = np.zeros((len(self._members), rows.n_units), dtype=int)
        member_data = []
        for (member, portion), member_program, counts in zip(
            self._members, program.members, sizes, strict=True
        ):
            positions, answered = portion.answered(rows)
            member_data.append(
                data := member.data(answered, member_program, None) if len(positions) else None
            )
            if data is not None:
                units = positions if rows.group is None else np.unique(rows.group[positions])
                counts[units] = np.diff(data.starts) if len(data.starts) else 1
        starts = np.r_[0, sizes.max(axis=0, initial=1).cumsum()]
        X = []
        columns = []
        records = np.empty(0)
        for data, member_program, counts in zip(member_data, program.members, sizes, strict=True):
            X.append(np.zeros((_count_terms(member_program), starts[-1])))
            columns.append(np.zeros((1 + len(member_program.columns), starts[-1])))
            if data is not None:
                places = np.arange(counts.sum()) + (starts[:-1] - counts.cumsum() + counts).repeat(
                    counts
                )
                # A row that is masked copies a real one, so that its kernel meets nothing strange.
                # A routine's columns are a record's start and size, so it gets an empty one.
                columns[-1][1:] = 0.0 if member_program.routines else data.columns[:, :1]
                X[-1][:, places] = data.X[: len(X[-1])]
                columns[-1][0, places], columns[-1][1:, places] = 1.0, data.columns
                columns[-1][1] += len(records) * bool(member_program.routines)
                records = np.r_[records, data.records]
        return (
            np.vstack(X),
            np.vstack(columns),
            starts[: 0 if rows.group is None else None],
            records,
        )


def _count_terms(program: Program) -> int:
    return max((place.first_term + place.n_terms for place in program.predictors), default=0)


def _joined(programs: Sequence[Program], k: int) -> JointProgram:
    """Lay the responses' columns, terms and coefficients side by side, and add their densities."""
    columns: list[Traced] = []
    predictors: list[Place] = []
    routines: list[RoutineCall] = []
    log_densities: list[Any] = [0.0] * k
    derivatives: list[dict[Derivative, Any]] = [{} for _ in range(k)]
    width = n_terms = 0
    for program in programs:
        numbers = range(len(columns), len(columns) + 1 + len(program.columns))
        mask, *its_columns = (expression("data", f"column {number}") for number in numbers)
        leaves = dict(zip(program.columns, its_columns, strict=True))
        for kind, first, count in (
            ("predictor", len(predictors), len(program.predictors)),
            ("coefficient", width, program.width),
        ):
            leaves |= {expression(kind, i): expression(kind, first + i) for i in range(count)}
        masked = {
            kernel: [
                TRACING.where(mask > 0.5, with_leaves(output, leaves), 0.0)
                for output in kernel.outputs
            ]
            for kernel in set(program.kernels)
        }
        for j, kernel in enumerate(program.kernels):
            log_density, *values = masked[kernel]
            log_densities[j] += log_density
            for (left, right), value in zip(program.derivatives[j], values, strict=True):
                right = None if right is None else right.shifted(width, n_terms)
                derivatives[j][Derivative(left.shifted(width, n_terms), right)] = value
        routines += [r.shifted(len(columns) + 1, width, len(predictors)) for r in program.routines]
        columns += [mask, *its_columns]
        predictors += [place.shifted(width, n_terms) for place in program.predictors]
        width += program.width
        n_terms += _count_terms(program)

    # The pass takes all of a component's scores before any of its curvatures.
    in_order = [sorted(values, key=lambda d: d.right is not None) for values in derivatives]
    kernels = tuple(
        CompiledKernel((log_densities[j], *map(derivatives[j].get, in_order[j])), tuple(columns))
        for j in range(k)
    )
    return JointProgram(kernels, width, predictors, in_order, tuple(programs), routines=routines)
