"""What latent classes and multinomials share: counts in cells, and a probability for each.

Their log density is linear in the counts. So to the engine they are a regression whose terms are
the cells, whose coefficients are log probabilities, and whose score is the table of counts.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Tensor
from pymixreg._compiled.em.m_step import Coefficients, coefficients_for
from pymixreg._compiled.em.probabilities import Probabilities
from pymixreg._compiled.em.regression_pass import Data, Model
from pymixreg._compiled.toolchain.tracing import CompiledKernel, expression
from pymixreg._components.contract import Components, Traits
from pymixreg._components.passes import Derivative, Pass, Place, compiled_model, unit_data
from pymixreg._data.rows import Rows
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.linear import Piece, linear_form
from pymixreg._parameters.priors import DirichletPrior
from pymixreg._parameters.simplex import Simplex

# EM could never leave a probability of exactly 0, and a new row in that cell would have no class.
_LEAST_PROBABILITY = 1e-12


@dataclass(frozen=True, eq=False)
class Cells(Components):
    possible: Array
    """Which entries of one component's `probs` are cells."""
    cells: tuple[Array, ...]
    """The entry of `probs` for each row of the response."""

    dims: ClassVar[tuple[str, ...]]

    @cached_property
    def traits(self) -> Traits:
        return Traits.of_one_family(self.k, rows_needed=self.k, discrete=True)

    def describe(self) -> tuple[Parameter, ...]:
        simplex = Simplex.over(np.repeat(self.possible[None], self.k, axis=0))
        return (Parameter("probs", self.dims, simplex, DirichletPrior(simplex, 1.0)),)

    @cached_property
    def fast(self) -> "CellPass":
        return CellPass(self, self._simplex, self.cells, _LEAST_PROBABILITY)

    def by_cell(self, params: Params) -> Tensor:
        # A probability that is fixed at 0 must not make 0 log 0 undefined.
        return params["probs"][(slice(None), *self.cells)] + 1e-300

    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        return xp.log(self.by_cell(params)) @ rows.y

    @property
    def _simplex(self) -> Simplex:
        constraint = self.parameters[0].constraint
        assert isinstance(constraint, Simplex)
        return constraint

    def admissible(self, params: Params) -> Params:
        least = _LEAST_PROBABILITY * self._simplex.possible
        return params | {"probs": np.maximum(params["probs"], least) * self.possible}

    def mean(self, rows: Rows, params: Params) -> Array:
        probs = self.by_cell(params)
        return np.broadcast_to(probs[..., None], (*probs.shape, rows.n_rows))


@cache
def _kernel() -> CompiledKernel:
    constant = expression("data", "constant")
    return CompiledKernel((expression("predictor", 0) + constant, 1.0), (constant,))


class CellPass(Pass):
    is_compiled = True

    def __init__(
        self, components: Components, simplex: Simplex, cells: tuple[Array, ...], least: float
    ) -> None:
        super().__init__(components)
        self._simplex, self._cells, self._least = simplex, cells, least
        self._in_cells: Any = (slice(None), *cells)

    def model_and_data(self, rows: Rows, Z: Array | None, curvature: bool) -> tuple[Model, Data]:
        return self._model, self._data(rows, Z)

    @cached_property
    def _model(self) -> Model:
        k, cells = self.components.k, Place(0, 0, len(self._cells[0]))
        kernels, derivatives = [_kernel().address] * k, [[Derivative(cells)]] * k
        return compiled_model(kernels, cells.n_terms, [cells], derivatives, has_curvature=False)

    @cached_property
    def piece(self) -> Piece:
        """The logits. A probability that is fixed has its logarithm in their place."""
        origin = np.nan_to_num(np.log(self._fixed + 1e-300))
        entries = np.ravel_multi_index(self._cells, self._simplex.index.shape[1:])
        return Piece(self._simplex, origin, 0.0, entries=entries)

    @property
    def _fixed(self) -> Array:
        return self._simplex.known[self._in_cells]

    def sets_after(self, skipped: int) -> Probabilities:
        """The sets of probabilities, if each component has so many other coefficients first."""
        fixed = np.pad(self._fixed, ((0, 0), (skipped, 0)))
        sizes = self._simplex.exists.sum(axis=-1).reshape(len(fixed), -1)
        ends = sizes.cumsum(axis=1) + skipped + fixed.shape[1] * np.arange(len(fixed))[:, None]
        return Probabilities(
            firsts=(ends - sizes).ravel(), ends=ends.ravel(), fixed=fixed.ravel(), least=self._least
        )

    @cached_property
    def m_step(self) -> Coefficients:
        return coefficients_for(None, linear_form([self.piece]), cells=self.sets_after(0))

    def _data(self, rows: Rows, Z: Array | None) -> Data:
        """A group's counts are added up first, so that each unit is one row."""
        k = self.components.k
        key = CellPass, Z is None, rows.labels is not None and k
        if key not in rows.memo:
            certain = {"probs": np.ones((1, *self._simplex.index.shape[1:]))}
            constants = rows.by_unit(self.components.log_density(rows, certain))
            rows.memo[key] = unit_data(rows, rows.by_unit(rows.y), constants, np.empty(0), Z, k)
        return rows.memo[key]  # type: ignore[no-any-return]
