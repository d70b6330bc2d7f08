"""What latent classes and multinomials share: counts in cells, and a probability for each."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Tensor
from pymixreg._components.contract import Components, Traits
from pymixreg._components.multivariate.cell_pass import CellPass
from pymixreg._data.rows import Rows
from pymixreg._parameters.layout import Parameter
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
    def fast(self) -> CellPass:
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
