"""A regression and its rows, in the form that the compiled pass takes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from pymixreg._arrays import NUMPY, Array, Params
from pymixreg._compiled.em.m_step import Coefficients, coefficients_for, maximise
from pymixreg._compiled.em.regression_pass import Data, Model, log_densities
from pymixreg._compiled.toolchain import tracing
from pymixreg._compiled.toolchain.tracing import TRACING, CompiledKernel, Traced, expression
from pymixreg._components.passes import Pass, unit_data
from pymixreg._components.regression.parts import Slot
from pymixreg._components.regression.structure import LinearPredictors
from pymixreg._data.roles import BY_RESPONSE, Observed
from pymixreg._data.rows import Rows
from pymixreg._parameters.layout import Layout
from pymixreg._parameters.linear import Piece, linear_form

_NO_MATRIX = np.empty((0, 0))
Place: TypeAlias = tuple[int, ...]
"""A slot's first coefficient, its first term and how many it has; or nothing, if it has none."""
_NO_PLACE: Place = -1, 0, 0
_REACH_OF_COEF = 3.0
"""The longest step of a coefficient, in free coordinates. A longer one can overshoot."""
_REACH_OF_OTHERS = 2.0
"""The longest step of another parameter on its link: for a log, a factor of about seven."""


@dataclass(frozen=True, eq=False)
class Program:
    """The compiled densities of a model, and the columns that they read."""

    model: Model
    kernels: tuple[CompiledKernel, ...]

    @property
    def columns(self) -> tuple[Traced, ...]:
        return self.kernels[0].columns


class RegressionPass(Pass):
    components: LinearPredictors
    is_compiled = True

    def __init__(self, components: LinearPredictors) -> None:
        super().__init__(components)
        self._programs: dict[Any, Program] = {}

    def log_density(self, rows: Rows, params: Params) -> Array:
        program, coef = self.program(rows), self.coefficients(params)
        result = np.empty((len(coef), rows.n_units))
        data = self.data(rows, program, None)
        log_densities(program.model, data, coef, len(coef) // self.components.k, result)
        return result

    def model_and_data(self, rows: Rows, Z: Array | None, curvature: bool) -> tuple[Model, Data]:
        program = self.program(rows, curvature)
        return program.model, self.data(rows, program, Z)

    def data(self, rows: Rows, program: Program, Z: Array | None) -> Data:
        return data_of(rows, program.columns, Z, self.components.k)

    def coefficients(self, params: Params) -> Array:
        return np.ascontiguousarray(self.components.coefficients(params))

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.components.parameters)

    def pieces(self) -> list[Piece]:
        """The parameters as a Newton step moves them."""
        regression, params = self.components, self._layout.unpack(np.zeros(self._layout.size))
        reaches = [_REACH_OF_COEF] + [_REACH_OF_OTHERS] * (len(regression.predictors) - 1)
        return [
            Piece(parameter.constraint, each.coefficients(params), reach, each.bounds)
            for parameter, each, reach in zip(
                regression.parameters, regression.predictors, reaches, strict=True
            )
        ]

    @cached_property
    def m_step(self) -> Coefficients:
        regression, pieces = self.components, self.pieces()
        if not (isinstance(regression, LinearPredictors) and regression.least_squares):
            return coefficients_for(maximise, linear_form(pieces))
        # Least squares needs no safeguard, and sigma is then set by its own formula.
        pieces[:2] = replace(pieces[0], reach=np.inf), replace(pieces[1], reach=0.0)
        n_terms, ratio = regression.predictors[0].width, regression.min_ratio
        return coefficients_for(maximise, linear_form(pieces), sigma=n_terms, min_ratio=ratio)

    def program(self, rows: Rows, curvature: bool = True, precomputed: bool = True) -> Program:
        """Unless `precomputed`, the kernels read the data as they are, and so they may change."""
        key = tuple(data_columns(rows)), curvature, precomputed
        if key not in self._programs:
            self._programs[key] = _compile(self.components, *key)
        return self._programs[key]


def _compile(
    regression: LinearPredictors, names: tuple[str, ...], curvature: bool, precomputed: bool
) -> Program:
    data = {name: expression("data", name) for name in names}
    offset, row = data.pop("offset", None), Observed(**data)
    # As a column, a number from these data does not call for a kernel of its own.
    xp = replace(TRACING, measured=lambda value: 0 * row.y + value) if precomputed else TRACING
    varying: list[Place] = []
    outputs, derivatives = {}, {}
    for part in regression.parts:
        places = [_place(regression, slot) for slot in part.slots]
        eta = part.finished(xp, [_leaf(place, varying) for place in places], offset)
        found = part.derivatives(xp, row, eta)
        wanted = [((place, _NO_PLACE), s) for place, s in zip(places, found.scores, strict=True)]
        for pair, value in found.curvatures.items() if curvature else ():
            both = [places[i] for i in pair]
            wanted.append(((max(both), min(both)), value))
        kept = [((*a, *b), value) for (a, b), value in wanted if a and b]
        density = part.distribution.log_density(xp, row, *eta)
        for j in part.components.tolist():
            outputs[j] = density, *(value for _, value in kept)
            derivatives[j] = [where for where, _ in kept]
    order = range(regression.k)
    terms = tracing.terms_in_data([each for j in order for each in outputs[j]], precomputed)
    kernels = tuple(CompiledKernel(outputs[j], terms) for j in order)
    model = Model(
        kernels=[kernel.address for kernel in kernels],
        width=regression.columns[-1].stop,
        predictors=np.reshape(varying, (-1, 3)),
        derivatives=[where for j in order for where in derivatives[j]],
        firsts=np.cumsum([0, *(len(derivatives[j]) for j in order)]),
        has_curvature=1,
        terms_are_outputs=False,
    )
    return Program(model, kernels)


def _place(regression: LinearPredictors, slot: Slot) -> Place:
    predictor = slot.predictor
    if predictor.terms is None:
        return slot.columns.start, 0, 0
    below = len(regression.design.terms) if predictor.source == "W" else 0
    # An ordinal model may have no term at all.
    return (slot.columns.start, below + predictor.terms.start, predictor.width) * bool(
        predictor.width
    )


def _leaf(place: Place, varying: list[Place]) -> Any:
    """What a kernel reads for a slot. A linear predictor that is new joins `varying`."""
    if not place:
        return 0.0
    if not place[2]:
        return expression("coefficient", place[0])
    if place not in varying:
        varying.append(place)
    return expression("predictor", varying.index(place))


def data_columns(rows: Rows) -> dict[str, Any]:
    """The arrays by row that a density may read."""
    named = {name: getattr(rows, name) for name in BY_RESPONSE}
    return {name: values for name, values in named.items() if values is not None}


def data_of(rows: Rows, columns: tuple[Traced, ...], Z: Array | None, k: int) -> Data:
    key = *(each.digest for each in columns), Z is None, rows.labels is not None and k
    if key not in rows.memo:
        values = tracing.compute_terms(columns, NUMPY, data_columns(rows))
        X = rows.in_group_order(rows.X if rows.W is None else np.vstack([rows.X, rows.W]))
        read = rows.in_group_order(values[0][None] if len(values) == 1 else np.array(values))
        rows.memo[key] = unit_data(rows, X, read, rows.group_starts, Z, k)
    return rows.memo[key]  # type: ignore[no-any-return]
