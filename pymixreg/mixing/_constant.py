"""Proportions that are the same for every unit."""

from functools import cached_property

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Tensor
from pymixreg._compiled.em.engine import Proportions, independent
from pymixreg._compiled.em.probabilities import Probabilities
from pymixreg._data.table import Table
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.linear import Piece, linear_form
from pymixreg._parameters.priors import DirichletPrior
from pymixreg._parameters.simplex import ProportionsSimplex, Simplex
from pymixreg.mixing._contract import Mixing, MixingOptions
from pymixreg.mixing._independent import Independent


class Constant(MixingOptions):
    def _bind(self, table: Table, k: int) -> Mixing:
        return ConstantMixing(k)


class ConstantMixing(Independent):
    name = "constant"

    def describe(self) -> tuple[Parameter, ...]:
        simplex = ProportionsSimplex.over(np.ones(self.k, dtype=bool))
        return (Parameter("proportions", (), simplex, DirichletPrior(simplex, 2.0)),)

    @property
    def _simplex(self) -> Simplex:
        constraint = self.parameters[0].constraint
        assert isinstance(constraint, Simplex)
        return constraint

    def start(self, proportions: Array) -> Params:
        return {"proportions": proportions}

    def logits(self, params: Params, xp: Namespace = NUMPY) -> Tensor:
        return xp.log(params["proportions"])

    @cached_property
    def compiled(self) -> Proportions:
        piece = Piece(self.parameters[0].constraint, np.zeros((self.k, 1)), np.inf)
        fixed = np.where(self._simplex.possible, np.nan, self._simplex.held)
        constant = Probabilities(firsts=[0], ends=[self.k], fixed=fixed, least=0.0)
        return independent(linear_form([piece]), constant)
