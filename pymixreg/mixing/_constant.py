"""Proportions that are the same for every unit."""

from functools import cached_property

import numpy as np

from pymixreg._arrays import Array, Params, Sums
from pymixreg._data.table import Table
from pymixreg._parameters.constraints import Simplex
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.priors import DirichletPrior
from pymixreg.mixing._contract import Mixing, MixingOptions


class Constant(MixingOptions):
    def _bind(self, table: Table, k: int) -> Mixing:
        return ConstantMixing(k)


class ConstantMixing(Mixing):
    name = "constant"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        simplex = Simplex.over(np.ones(self.k, dtype=bool))
        return (Parameter("proportions", (), simplex, DirichletPrior(simplex, 2.0)),)

    def start(self, proportions: Array) -> Params:
        return {"proportions": proportions}

    def maximise(self, params: Params, sums: Sums) -> Params:
        return {"proportions": sums["members"] / sums["members"].sum()}

    def gradient(self, params: Params, sums: Sums) -> Params:
        return {"proportions": sums["members"] / params["proportions"]}
