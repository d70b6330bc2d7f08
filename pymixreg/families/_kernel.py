"""npEM: a kernel density for each component and block (Benaglia, Chauveau and Hunter, 2009)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from pymixreg._arguments import number_between, one_of
from pymixreg._components.contract import Components
from pymixreg._components.nonparametric.components import Nonparametric, read_blocks
from pymixreg._components.nonparametric.kernel_densities import KernelDensities
from pymixreg._components.nonparametric.smoothing import silverman
from pymixreg._data.table import Table
from pymixreg.families._options import FamilyOptions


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

    def _bind(self, table: Table, k: int) -> Components:
        y, standardisation = table.rows.y, Nonparametric.standardisation(table)
        bandwidth = self.bandwidth or silverman(y.ravel(), np.tile(table.rows.frequencies, len(y)))
        fixed = None if isinstance(bandwidth, str) else bandwidth
        return KernelDensities(k, *standardisation, y, *read_blocks(table, self.blocks), fixed)
