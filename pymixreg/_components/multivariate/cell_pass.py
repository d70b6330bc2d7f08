"""Latent classes and multinomials, in the form that the compiled pass takes.

Their log density is linear in the counts. So they are a regression whose terms are the cells,
whose coefficients are log probabilities, and whose score is the table of counts.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymixreg._arrays import Array, Params, Sums
from pymixreg._compiled.em.engine import Engine, Proportions
from pymixreg._compiled.em.m_step import Coefficients
from pymixreg._compiled.em.probabilities import Probabilities
from pymixreg._compiled.em.regression_pass import Data, Model
from pymixreg._compiled.toolchain.tracing import CompiledKernel, expression
from pymixreg._components.contract import Components
from pymixreg._components.passes import Pass, run_over_threads
from pymixreg._data.rows import Rows
from pymixreg._parameters.simplex import Simplex
from pymixreg._parameters.terms import as_linear


@cache
def _kernel() -> CompiledKernel:
    constant = expression("data", "constant")
    return CompiledKernel((expression("predictor", 0) + constant, 1.0), (constant,))


class CellPass(Pass):
    def __init__(
        self, components: Components, simplex: Simplex, cells: tuple[Array, ...], least: float
    ) -> None:
        super().__init__(components)
        self._simplex, self._cells, self._least = simplex, cells, least
        self._in_cells: Any = (slice(None), *cells)

    def sums(self, rows: Rows, params: Params, logits: Array, Z: Array | None) -> Sums:
        sums = run_over_threads(self._model, self._data(rows, Z), self._logs(params), logits)
        table = np.zeros(self._simplex.index.shape)
        table[self._in_cells] = sums.pop("score")
        return {name: sums[name] for name in sums if name != "count"} | {"table": table}

    def engine(
        self, rows: Rows, proportions: Proportions, Z: Array | None, curvature: bool
    ) -> Engine:
        return Engine(
            model=self._model,
            data=self._data(rows, Z),
            proportions=proportions,
            coefficients=self._logits,
            cells=self._sets,
        )

    def _logs(self, params: Params) -> Array:
        return np.log(params["probs"][self._in_cells] + 1e-300, order="C")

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
        )

    @cached_property
    def _logits(self) -> Coefficients:
        places = self._simplex.index[self._in_cells].ravel()
        entries, shape = np.flatnonzero(places >= 0), (len(places), self._simplex.size)
        slopes = sparse.csr_array((np.ones(len(entries)), (entries, places[entries])), shape)
        linear = as_linear(slopes, np.zeros(len(places)))
        return Coefficients(linear=linear, sigma=-1, n_terms=0, min_ratio=0.0)

    @cached_property
    def _sets(self) -> Probabilities:
        simplex = self._simplex
        fixed = np.where(simplex.possible, np.nan, simplex.held)[self._in_cells]
        ends = np.cumsum([0, *simplex.exists.sum(axis=-1).ravel()])
        return Probabilities(ends=ends, fixed=fixed.ravel(), least=self._least)

    def _data(self, rows: Rows, Z: Array | None) -> Data:
        """A group's counts are added up first, so that each unit is one row."""
        k, nothing = self.components.k, np.empty((0, 0))
        key = CellPass, Z is None, rows.labels is not None and k
        if key not in rows.memo:
            certain = {"probs": np.ones((1, *self._simplex.index.shape[1:]))}
            rows.memo[key] = Data(
                X=rows.by_unit(rows.y),
                columns=rows.by_unit(self.components.log_density(rows, certain)),
                Z=nothing if Z is None else Z,
                weights=[] if rows.weights is None else rows.weights,
                barred=nothing if (barred := rows.barred(k)) is None else barred,
                starts=[],
                largest=1,
            )
        return rows.memo[key]  # type: ignore[no-any-return]
