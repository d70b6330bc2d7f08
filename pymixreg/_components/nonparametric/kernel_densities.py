"""Components whose measures each have a kernel density of their own."""

from dataclasses import dataclass

import numpy as np

from pymixreg._arrays import Params, Sums
from pymixreg._components.nonparametric.components import KernelEstimate, Nonparametric
from pymixreg._components.nonparametric.smoothing import silverman
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._parameters.constraints import Fixed, Positive, places
from pymixreg._parameters.layout import Parameter

_LEAST_BANDWIDTH = 1e-4
"""As a share of the block's standard deviation."""


@dataclass(frozen=True, eq=False)
class KernelDensities(Nonparametric):
    fixed_bandwidth: float | None

    name = "kernel"

    def describe(self) -> tuple[Parameter, ...]:
        index = places(self.k, np.zeros(self.n_blocks))
        fixed = self.fixed_bandwidth
        constraint = Positive(index) if fixed is None else Fixed(np.full_like(index, -1), fixed)
        return self.row_weights, Parameter("bandwidth", ("block",), constraint)

    def estimate(self, params: Params, j: int, block: int) -> KernelEstimate:
        values = self.y[self.block == block]
        weights = np.tile(params["row_weights"][j], len(values))
        return KernelEstimate(values.ravel(), weights, params["bandwidth"][j, block])

    def maximise(self, params: Params, sums: Sums) -> Params:
        result = {"row_weights": sums["row_weights"], "bandwidth": params["bandwidth"].copy()}
        if self.fixed_bandwidth is None:
            for j, block in np.ndindex(self.k, self.n_blocks):
                estimate = self.estimate(result, j, block)
                least = _LEAST_BANDWIDTH * self.scale[self.block == block].min()
                rule = silverman(estimate.points, estimate.weights)
                result["bandwidth"][j, block] = max(rule, least)
        return result

    def data_warnings(self, table: Table) -> list[Diagnosis]:
        diagnoses = super().data_warnings(table)
        if self.k > 1 and len(self.block) < 3 and table.rows.group is None:
            diagnoses.append(
                Diagnosis(
                    "not_identifiable",
                    "Kernel components are not identifiable from fewer than three measures a row.",
                    "Add columns, or assume more, as SymmetricLocation does.",
                )
            )
        return diagnoses
