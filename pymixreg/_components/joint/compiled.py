"""Several responses in one compiled pass, whose kernel adds up those of the responses.

A row of the pass holds a row of each response's own pass, side by side. Where a response has fewer
rows in a unit than another has, a column of zeros and ones masks the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymixreg._arrays import Array
from pymixreg._compiled.em.regression_pass import Data, Model
from pymixreg._compiled.toolchain.tracing import (
    TRACING,
    CompiledKernel,
    Traced,
    expression,
    with_leaves,
)
from pymixreg._components.contract import Components
from pymixreg._components.passes import unit_data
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

    def pieces(self) -> list[Piece]:
        return [piece for member, _ in self._members for piece in member.pieces()]

    def program(self, rows: Rows, curvature: bool = True, precomputed: bool = True) -> Program:
        if curvature not in self._programs:
            each = [member.program(own.of(rows), curvature) for member, own in self._members]
            self._programs[curvature] = _joined(each, self.components.k)
        return self._programs[curvature]

    def data(self, rows: Rows, program: Program, Z: Array | None) -> Data:
        assert isinstance(program, JointProgram)
        k = self.components.k
        key = program.kernels[0].digest, Z is None, rows.labels is not None and k
        if key not in rows.memo:
            rows.memo[key] = unit_data(rows, *self._side_by_side(rows, program), Z, k)
        return rows.memo[key]  # type: ignore[no-any-return]

    def _side_by_side(self, rows: Rows, program: JointProgram) -> tuple[Array, Array, Array]:
        """The terms, the columns, and where each group's rows begin."""
        sizes, found = np.zeros((len(self._members), rows.n_units), dtype=int), []
        for (member, portion), own, counts in zip(
            self._members, program.members, sizes, strict=True
        ):
            at, answered = portion.answered(rows)
            found.append(data := member.data(answered, own, None) if len(at) else None)
            if data is not None:
                units = at if rows.group is None else np.unique(rows.group[at])
                counts[units] = np.diff(data.starts) if len(data.starts) else 1
        starts, X, columns = np.r_[0, sizes.max(axis=0, initial=1).cumsum()], [], []
        for data, own, counts in zip(found, program.members, sizes, strict=True):
            X.append(np.zeros((_count_terms(own), starts[-1])))
            columns.append(np.zeros((1 + len(own.columns), starts[-1])))
            if data is not None:
                places = np.arange(counts.sum()) + (starts[:-1] - counts.cumsum() + counts).repeat(
                    counts
                )
                # A row that is masked copies a real one, so that its kernel meets nothing strange.
                columns[-1][1:] = data.columns[:, :1]
                X[-1][:, places] = data.X[: len(X[-1])]
                columns[-1][0, places], columns[-1][1:, places] = 1.0, data.columns
        return np.vstack(X), np.vstack(columns), starts[: 0 if rows.group is None else None]


def _count_terms(program: Program) -> int:
    return int(program.model.predictors[:, 1:].sum(axis=1).max(initial=0))


def _moved(places: Array, coefficient: int, term: int) -> Array:
    """Shift places. Each is a first coefficient or −1, a first term, and a count of terms."""
    triples = np.reshape(places, (-1, 3))
    shifts = [coefficient * (triples[:, 0] >= 0), term * (triples[:, 2] > 0), 0 * triples[:, 2]]
    return (triples + np.transpose(shifts)).reshape(np.shape(places))


def _joined(programs: Sequence[Program], k: int) -> JointProgram:
    columns: list[Traced] = []
    densities: list[Any] = [0.0] * k
    derivatives: list[list[tuple[Array, Any]]] = [[] for _ in range(k)]
    predictors, width, n_terms = np.empty((0, 3), dtype=int), 0, 0
    for program in programs:
        model = program.model
        mask, *own = (
            expression("data", f"column {len(columns) + i}")
            for i in range(1 + len(program.columns))
        )
        leaves = dict(zip(program.columns, own, strict=True))
        for kind, first, count in (
            ("predictor", len(predictors), len(model.predictors)),
            ("coefficient", width, model.width),
        ):
            leaves |= {expression(kind, i): expression(kind, first + i) for i in range(count)}
        for j, kernel in enumerate(program.kernels):
            density, *rest = (
                TRACING.where(mask > 0.5, with_leaves(each, leaves), 0.0) for each in kernel.outputs
            )
            places = model.derivatives[model.firsts[j] : model.firsts[j + 1]]
            densities[j] += density
            derivatives[j] += zip(_moved(places, width, n_terms), rest, strict=True)
        predictors = np.vstack([predictors, _moved(model.predictors, width, n_terms)])
        columns, width, n_terms = (
            [*columns, mask, *own],
            width + model.width,
            n_terms + _count_terms(program),
        )
    # The pass takes all of a component's scores before any of its curvatures.
    derivatives = [sorted(own, key=lambda each: each[0][3] >= 0) for own in derivatives]
    kernels = tuple(
        CompiledKernel((density, *(value for _, value in own)), tuple(columns))
        for density, own in zip(densities, derivatives, strict=True)
    )
    model = Model(
        kernels=[kernel.address for kernel in kernels],
        width=width,
        predictors=predictors,
        derivatives=[place for own in derivatives for place, _ in own],
        firsts=np.cumsum([0, *map(len, derivatives)]),
        has_curvature=1,
        terms_are_outputs=False,
    )
    return JointProgram(model, kernels, tuple(programs))
