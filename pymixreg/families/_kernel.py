"""npEM: a kernel density for each component and block (Benaglia, Chauveau and Hunter, 2009)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from pymixreg._arguments import number_between, one_of
from pymixreg._arrays import Params, Sums
from pymixreg._data.table import Table
from pymixreg._parameters.constraints import Fixed, Positive, places
from pymixreg._parameters.layout import Parameter
from pymixreg.families._contract import Family, FamilyOptions
from pymixreg.families._nonparametric import KernelEstimate, Nonparametric, read_blocks
from pymixreg.families._smoothing import silverman

_LEAST_BANDWIDTH = 1e-4
"""As a share of the block's standard deviation."""


@dataclass(frozen=True)
class Kernel(FamilyOptions):
    """Measures that are independent within a component, with densities of any shape (npEM).

    `params` holds `bandwidth`, by `block`.

    Args:
        blocks: One label for each column. Columns with the same label have the same density.
            By default each column has its own.
        bandwidth: The Gaussian kernel's standard deviation. By default it is Silverman's rule on
            all the values together. `"adaptive"` applies the rule to each component and block,
            at each iteration.
    """

    blocks: Sequence[Hashable] | None = None
    bandwidth: float | str | None = None

    _response = "measures"

    def __post_init__(self) -> None:
        if isinstance(self.bandwidth, str):
            one_of("bandwidth", self.bandwidth, ["adaptive"])
        elif self.bandwidth is not None:
            number_between("bandwidth", self.bandwidth)

    def _bind(self, table: Table, k: int) -> Family:
        y, standardisation = table.rows.y, Nonparametric.standardisation(table)
        bandwidth = self.bandwidth or silverman(y.ravel(), np.tile(table.rows.frequencies, len(y)))
        fixed = None if isinstance(bandwidth, str) else bandwidth
        return KernelFamily(k, *standardisation, y, *read_blocks(table, self.blocks), fixed)


@dataclass(frozen=True, eq=False)
class KernelFamily(Nonparametric):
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

    def data_doubts(self, table: Table) -> list[str]:
        notes = super().data_doubts(table)
        if self.k > 1 and len(self.block) < 3 and table.rows.group is None:
            notes.append(
                "Kernel components are not identifiable from fewer than three measures a row. "
                "Add columns, or assume more, as SymmetricLocation does."
            )
        return notes
