"""Components and their rows, in the form that the engine takes."""

from collections.abc import Iterable, Sequence
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._compiled.em.chain_pass import Sequences
from pymixreg._compiled.em.engine import NO_SEQUENCES, Engine, Proportions, independent
from pymixreg._compiled.em.entry_step import accumulate_after_entry
from pymixreg._compiled.em.m_step import Coefficients, coefficients_for
from pymixreg._compiled.em.probabilities import NO_PROBABILITIES
from pymixreg._compiled.em.regression_pass import PLACE_SIZE, ROUTINE_SIZE, Data, Model
from pymixreg._compiled.toolchain.compiler import address_of
from pymixreg._compiled.toolchain.structs import Struct
from pymixreg._compiled.toolchain.tracing import CompiledKernel
from pymixreg._data.rows import Rows
from pymixreg._parameters.linear import zeros_form


class Place(NamedTuple):
    """Which of a component's coefficients make one parameter, and which terms they multiply."""

    first_coefficient: int
    first_term: int = 0
    n_terms: int = 0
    """0 for a parameter that is the same in all rows, and so is its own coefficient."""

    def shifted(self, by_coefficients: int, by_terms: int) -> "Place":
        """The same place once so many other coefficients and terms have been put first."""
        first_term = self.first_term + by_terms if self.n_terms else 0
        return Place(self.first_coefficient + by_coefficients, first_term, self.n_terms)


class Derivative(NamedTuple):
    """Where the pass adds up one output of a kernel."""

    left: Place
    right: Place | None = None
    """None for a score. For a curvature, the other parameter, whose coefficients come no later."""


class RoutineCall(NamedTuple):
    """A routine that fills some predictors, and where its own inputs and results begin."""

    routine: Any
    context: Struct
    first_column: int = 0
    first_coefficient: int = 0
    first_predictor: int = 0

    def shifted(self, by_columns: int, by_coefficients: int, by_predictors: int) -> "RoutineCall":
        firsts = np.add(self[2:], (by_columns, by_coefficients, by_predictors)).tolist()
        return RoutineCall(self.routine, self.context, *firsts)


def table_of(derivatives: Iterable[Derivative]) -> Array:
    table = [(*left, *(right or Place(-1))) for left, right in derivatives]
    return np.reshape(table, (-1, 2 * PLACE_SIZE))


def compiled_model(
    kernels: Sequence[int],
    width: int,
    predictors: Sequence[Place],
    derivatives: Sequence[Sequence[Derivative]],
    *,
    has_curvature: bool,
    terms_are_outputs: bool = False,
    routines: Sequence[RoutineCall] = (),
) -> Model:
    """For each component, the address of its kernel and what follows its log density there.

    The caller must keep the `routines`, of which the model holds only addresses.
    """
    calls = [(address_of(each.routine), each.context.address, *each[2:]) for each in routines]
    return Model(
        kernels=kernels,
        width=width,
        predictors=np.reshape(predictors, (-1, PLACE_SIZE)),
        routines=np.reshape(calls, (-1, ROUTINE_SIZE)),
        derivatives=table_of(each for of_kernel in derivatives for each in of_kernel),
        firsts=np.cumsum([0, *map(len, derivatives)]),
        has_curvature=has_curvature,
        terms_are_outputs=terms_are_outputs,
    )


class Densities(Protocol):
    """What every pass needs of its components."""

    @property
    def k(self) -> int: ...

    def log_density(self, rows: Rows, params: Params) -> Array: ...


class Pass:
    """Each parametric kind of components has a subclass.

    This class itself serves kernel densities. It shows the engine components without coefficients,
    so that the engine estimates only their proportions.
    """

    is_compiled: ClassVar[bool] = False
    """Whether the engine has the components' densities and their M-step."""

    def __init__(self, components: Densities) -> None:
        self.components = components

    def log_density(self, rows: Rows, params: Params) -> Array:
        """(component, unit), by the definition in NumPy. A label makes it −inf in the others."""
        by_unit = rows.by_unit(self.components.log_density(rows, params))
        k = self.components.k
        if (log_allowed := rows.log_allowed(k)) is None:
            return by_unit
        return by_unit + np.tile(log_allowed, (len(by_unit) // k, 1))

    def model_and_data(self, rows: Rows, Z: Array | None, curvature: bool) -> tuple[Model, Data]:
        """The kernels, and what they read. Z holds any (term, unit) predictors of proportions."""
        k, nothing = self.components.k, np.empty((0, rows.n_units))
        kernels = [CompiledKernel((0.0,), ()).address] * k
        model = compiled_model(kernels, 0, [], [[]] * k, has_curvature=False)
        return model, unit_data(rows, nothing, nothing, np.empty(0), Z, k)

    @cached_property
    def m_step(self) -> Coefficients:
        """How the coefficients follow from the free vector, and how the sums move them."""
        return coefficients_for(None, zeros_form(0))

    def engine(
        self,
        rows: Rows,
        proportions: Proportions,
        Z: Array | None = None,
        sequences: Sequences = NO_SEQUENCES,
        curvature: bool = True,
    ) -> Engine:
        """A gradient alone needs no `curvature`."""
        model, data = self.model_and_data(rows, Z, curvature)
        accumulator, divisor = proportions.accumulator, data
        if rows.entry is not None:
            accumulator, at_entry = address_of(accumulate_after_entry), rows.at_entry
            divisor = self.model_and_data(at_entry, Z, curvature)[1].replacing(is_divisor=True)
        return Engine(
            accumulator=accumulator,
            model=model,
            data=data,
            divisor=divisor,
            sequences=sequences,
            proportions=proportions,
            coefficients=self.m_step,
        )


@cache
def no_proportions(k: int) -> Proportions:
    """For an engine that is always given its weights, and so estimates only the components."""
    return independent(zeros_form(k), NO_PROBABILITIES)


def unit_data(rows: Rows, X: Array, columns: Array, starts: Array, Z: Array | None, k: int) -> Data:
    """Join what a pass reads by row to what belongs to the units."""
    log_allowed, nothing = rows.log_allowed(k), np.empty((0, 0))
    return Data(
        X=X,
        columns=columns,
        records=[],
        Z=nothing if Z is None else Z,
        weights=[] if rows.weights is None else rows.weights,
        log_allowed=nothing if log_allowed is None else log_allowed,
        starts=starts,
        largest=np.diff(starts).max(initial=1),
        is_divisor=False,
    )
