"""Latent classes and multinomials, in the form that the compiled pass takes.

Their log density is linear in the counts. So they are a regression whose terms are the cells,
whose coefficients are log probabilities, and whose score is the table of counts.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np

from pymixreg._arrays import Array
from pymixreg._compiled.em.m_step import Coefficients, coefficients_for
from pymixreg._compiled.em.probabilities import Probabilities
from pymixreg._compiled.em.regression_pass import Data, Model
from pymixreg._compiled.toolchain.tracing import CompiledKernel, expression
from pymixreg._components.contract import Components
from pymixreg._components.passes import Pass, unit_data
from pymixreg._data.rows import Rows
from pymixreg._parameters.linear import Piece, linear_form
from pymixreg._parameters.simplex import Simplex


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
        k, width = self.components.k, len(self._cells[0])
        return Model(
            kernels=[_kernel().address] * k,
            width=width,
            predictors=[[0, 0, width]],
            derivatives=[[0, 0, width, -1, 0, 0]] * k,
            firsts=np.arange(k + 1),
            has_curvature=0,
            terms_are_outputs=False,
        )

    @cached_property
    def piece(self) -> Piece:
        """The logits. A probability that is fixed has its logarithm in their place."""
        origin = np.nan_to_num(np.log(self._fixed + 1e-300))
        entries = np.ravel_multi_index(self._cells, self._simplex.index.shape[1:])
        return Piece(self._simplex, origin, 0.0, entries=entries)

    @property
    def _fixed(self) -> Array:
        return np.where(self._simplex.possible, np.nan, self._simplex.held)[self._in_cells]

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
