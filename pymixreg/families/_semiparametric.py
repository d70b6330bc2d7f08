"""Components that share one density of any shape, and differ in where it lies."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from pymixreg._arguments import number_between
from pymixreg._components.contract import Components
from pymixreg._components.nonparametric.components import Nonparametric, read_blocks
from pymixreg._components.nonparametric.semiparametric import ShiftedDensities, SymmetricDensities
from pymixreg._components.nonparametric.smoothing import silverman
from pymixreg._data.table import Table
from pymixreg.families._options import FamilyOptions


@dataclass(frozen=True)
class LocationScale(FamilyOptions):
    """One shape for all, shifted and stretched for each component and block (spEM).

    `params` holds `location` and `scale`, by `response`, and `bandwidth`.

    Args:
        blocks: One label for each column, as for `Kernel`.
        bandwidth: On the standardised scale, where the shape has deviation 1. By default it is
            0.9 / (number of values)^(1/5), which is Silverman's rule there.
    """

    blocks: Sequence[Hashable] | None = None
    bandwidth: float | None = None

    _response = "measures"

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            number_between("bandwidth", self.bandwidth)

    def _bind(self, table: Table, k: int) -> Components:
        y, standardisation = table.rows.y, Nonparametric.standardisation(table)
        bandwidth = self.bandwidth or 0.9 * (len(y) * table.rows.frequencies.sum()) ** -0.2
        blocks = read_blocks(table, self.blocks)
        return ShiftedDensities(k, *standardisation, y, *blocks, bandwidth)


@dataclass(frozen=True)
class SymmetricLocation(FamilyOptions):
    """One measure, whose components are shifted copies of one symmetric density.

    `params` holds `location`, by `response`, and `bandwidth`.

    Args:
        bandwidth: The Gaussian kernel's standard deviation. By default it is Silverman's rule on
            all the values.
    """

    bandwidth: float | None = None

    _response = "measures"

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            number_between("bandwidth", self.bandwidth)

    def _bind(self, table: Table, k: int) -> Components:
        y, standardisation = table.rows.y, Nonparametric.standardisation(table)
        if len(y) > 1:
            raise ValueError(f"SymmetricLocation takes one response column, not {len(y)}.")
        bandwidth = self.bandwidth or silverman(y[0], table.rows.frequencies)
        return SymmetricDensities(k, *standardisation, y, *read_blocks(table, None), bandwidth)
