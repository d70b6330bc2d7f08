"""A regression and its rows, in the form that the compiled pass takes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params
from pymixreg._compiled.em.m_step import Coefficients, coefficients_for, maximise
from pymixreg._compiled.em.regression_pass import Data, Model, log_densities
from pymixreg._compiled.toolchain import tracing
from pymixreg._compiled.toolchain.tracing import TRACING, CompiledKernel, Traced, expression
from pymixreg._components.passes import (
    Derivative,
    Pass,
    Place,
    RoutineCall,
    compiled_model,
    unit_data,
)
from pymixreg._components.regression.distribution import Derivatives
from pymixreg._components.regression.parts import Part, Slot
from pymixreg._components.regression.structure import LinearPredictors
from pymixreg._data.roles import BY_RESPONSE, Observed
from pymixreg._data.rows import Rows
from pymixreg._parameters.layout import Layout
from pymixreg._parameters.linear import Piece, linear_form

REACH_OF_COEF = 3.0
"""The longest step of a coefficient, in free coordinates. A longer one can overshoot."""
_REACH_OF_OTHERS = 2.0
"""The longest step of another parameter on its link: for a log, a factor of about seven."""


@dataclass(frozen=True, eq=False)
class Program:
    """The compiled densities of a model, and the columns that they read."""

    kernels: tuple[CompiledKernel, ...]
    """One for each component."""
    width: int
    """The coefficients of one component."""
    predictors: Sequence[Place]
    derivatives: Sequence[Sequence[Derivative]]
    """For each kernel, what its outputs after the log density are. Its scores come first."""
    routines: Sequence[RoutineCall] = field(default=(), kw_only=True)

    @cached_property
    def model(self) -> Model:
        distinct = {kernel: kernel.address for kernel in set(self.kernels)}
        addresses = [distinct[kernel] for kernel in self.kernels]
        return compiled_model(
            addresses,
            self.width,
            self.predictors,
            self.derivatives,
            has_curvature=True,
            routines=self.routines,
        )

    @property
    def columns(self) -> tuple[Traced, ...]:
        return self.kernels[0].columns


class RegressionPass(Pass):
    components: LinearPredictors
    is_compiled = True
    has_routines = False
    """If so, a PyMC model cannot use the pass, and takes the definition instead."""

    def __init__(self, components: LinearPredictors) -> None:
        super().__init__(components)
        self._programs: dict[Any, Program] = {}

    def log_density(self, rows: Rows, params: Params) -> Array:
        # Curvatures cost a routine much, but a kernel less than compiling another would.
        program, coef = self.program(rows, not self.has_routines), self.coefficients(params)
        result = np.empty((len(coef), rows.n_units))
        data = self.data(rows, program, None)
        log_densities(program.model, data, coef, len(coef) // self.components.k, result)
        return result

    def model_and_data(self, rows: Rows, Z: Array | None, curvature: bool) -> tuple[Model, Data]:
        program = self.program(rows, curvature)
        return program.model, self.data(rows, program, Z)

    def data(self, rows: Rows, program: Program, Z: Array | None) -> Data:
        return data_of(rows, program.columns, Z, self.components.k)

    def data_key(self, program: Program) -> Hashable:
        """All that `data` depends on besides the rows."""
        return tuple(each.digest for each in program.columns)

    def coefficients(self, params: Params) -> Array:
        return np.ascontiguousarray(self.components.coefficients(params))

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.components.parameters)

    def pieces(self) -> list[Piece]:
        """The parameters as a Newton step moves them."""
        regression = self.components
        params = self._layout.unpack(np.zeros(self._layout.size))
        reaches = [REACH_OF_COEF] + [_REACH_OF_OTHERS] * (len(regression.predictors) - 1)
        return [
            Piece(parameter.constraint, predictor.coefficients(params), reach, predictor.bounds)
            for parameter, predictor, reach in zip(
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
            self._programs[key] = self.compile(*key)
        return self._programs[key]

    def compile(self, names: tuple[str, ...], curvature: bool, precomputed: bool) -> Program:
        return _compile(self.components, names, curvature, precomputed)


def traced_row(names: Sequence[str], precomputed: bool = True) -> tuple[Namespace, Observed, Any]:
    """The namespace, the row and the offset with which a density is traced."""
    data = {name: expression("data", name) for name in names}
    offset = data.pop("offset", None)
    row = Observed(**data)
    # As a column, a number from these data does not call for a kernel of its own.
    xp = replace(TRACING, measured=lambda value: 0 * row.y + value) if precomputed else TRACING
    return xp, row, offset


def _compile(
    regression: LinearPredictors, names: tuple[str, ...], curvature: bool, precomputed: bool
) -> Program:
    """Trace each family's density and its derivatives, for rows that have the named columns."""
    xp, row, offset = traced_row(names, precomputed)
    predictors: list[Place] = []
    outputs, derivatives = {}, {}
    for part in regression.parts:
        places = places_of(regression, part)
        eta = part.finished(xp, [leaf_of(place, predictors) for place in places], offset)
        found = part.distribution.derivatives(xp, row, *eta)
        values = by_place(part.clipped(xp, eta, found), places, curvature)
        log_density = part.distribution.log_density(xp, row, *eta)
        for j in part.components.tolist():
            outputs[j] = log_density, *values.values()
            derivatives[j] = list(values)
    components = range(regression.k)
    columns = tracing.terms_in_data([node for j in components for node in outputs[j]], precomputed)
    return Program(
        kernels=tuple(CompiledKernel(outputs[j], columns) for j in components),
        width=regression.columns[-1].stop,
        predictors=predictors,
        derivatives=[derivatives[j] for j in components],
    )


def by_place(
    derivatives: Derivatives, places: Sequence[Place | None], curvature: bool
) -> dict[Derivative, Any]:
    """The scores and then any curvatures, of those parameters that have coefficients."""
    scores = zip(places, derivatives.scores, strict=True)
    values = {Derivative(place): score for place, score in scores if place}
    for (a, b), value in derivatives.curvatures.items() if curvature else ():
        if (one := places[a]) and (other := places[b]):
            values[Derivative(max(one, other), min(one, other))] = value
    return values


def places_of(regression: LinearPredictors, part: Part) -> list[Place | None]:
    return [_place(regression, slot) for slot in part.slots]


def _place(regression: LinearPredictors, slot: Slot) -> Place | None:
    """None for a predictor without any term, as an ordinal model may have."""
    predictor = slot.predictor
    if predictor.terms is None:
        return Place(slot.columns.start)
    if not predictor.width:
        return None
    terms_of_mean = len(regression.design.terms) if predictor.source == "W" else 0
    return Place(slot.columns.start, terms_of_mean + predictor.terms.start, predictor.width)


def leaf_of(place: Place | None, predictors: list[Place]) -> Any:
    """What a kernel reads for a place. A linear predictor that is new joins `predictors`."""
    if place is None:
        return 0.0
    if not place.n_terms:
        return expression("coefficient", place.first_coefficient)
    if place not in predictors:
        predictors.append(place)
    return expression("predictor", predictors.index(place))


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
