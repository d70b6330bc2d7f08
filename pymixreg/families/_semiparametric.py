"""Components that share one density of any shape, and differ in where it lies."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from pymixreg._arguments import number_between
from pymixreg._arrays import Params, Sums
from pymixreg._data.table import Table
from pymixreg._parameters.constraints import Fixed
from pymixreg._parameters.layout import Parameter
from pymixreg.families._contract import Family, FamilyOptions
from pymixreg.families._nonparametric import KernelEstimate, Nonparametric, read_blocks
from pymixreg.families._smoothing import silverman

_LEAST_SCALE = 1e-6
"""As a share of the column's standard deviation."""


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

    def _bind(self, table: Table, k: int) -> Family:
        y, standardisation = table.rows.y, Nonparametric.standardisation(table)
        bandwidth = self.bandwidth or 0.9 * (len(y) * table.rows.frequencies.sum()) ** -0.2
        blocks = read_blocks(table, self.blocks)
        return LocationScaleFamily(k, *standardisation, y, *blocks, bandwidth)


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

    def _bind(self, table: Table, k: int) -> Family:
        y, standardisation = table.rows.y, Nonparametric.standardisation(table)
        if len(y) > 1:
            raise ValueError(f"SymmetricLocation takes one response column, not {len(y)}.")
        bandwidth = self.bandwidth or silverman(y[0], table.rows.frequencies)
        return SymmetricFamily(k, *standardisation, y, *read_blocks(table, None), bandwidth)


@dataclass(frozen=True, eq=False)
class Semiparametric(Nonparametric):
    bandwidth: float

    def describe(self) -> tuple[Parameter, ...]:
        fixed = Fixed(np.full((self.k, self.n_blocks), -1), self.bandwidth)
        location = self.by_response("location", positive=False)
        return self.row_weights, location, Parameter("bandwidth", ("block",), fixed)

    def maximise(self, params: Params, sums: Sums) -> Params:
        weights = sums["row_weights"]
        return params | {"row_weights": weights, "location": self.column_means(self.y, weights)}


class SymmetricFamily(Semiparametric):
    name = "symmetric location"

    def estimate(self, params: Params, j: int, block: int) -> KernelEstimate:
        residuals = (self.y - params["location"]).ravel()
        points = params["location"][j] + np.concatenate([residuals, -residuals])
        return KernelEstimate(points, np.tile(params["row_weights"].ravel(), 2), self.bandwidth)


class LocationScaleFamily(Semiparametric):
    """The shape is estimated from every value, standardised as if by each component in turn."""

    name = "location-scale"

    def describe(self) -> tuple[Parameter, ...]:
        return *super().describe(), self.by_response("scale", positive=True)

    def maximise(self, params: Params, sums: Sums) -> Params:
        result = super().maximise(params, sums)
        squares = (self.y - result["location"][:, :, None]) ** 2
        scale = np.sqrt(self.column_means(squares, result["row_weights"]))
        return result | {"scale": np.maximum(scale, _LEAST_SCALE * self.block_means(self.scale))}

    def estimate(self, params: Params, j: int, block: int) -> KernelEstimate:
        standardised = (self.y - params["location"][:, :, None]) / params["scale"][:, :, None]
        weights = np.broadcast_to(params["row_weights"][:, None, :], standardised.shape)
        column = int(np.argmax(self.block == block))
        location, scale = params["location"][j, column], params["scale"][j, column]
        points = location + scale * standardised.ravel()
        return KernelEstimate(points, weights.ravel(), scale * self.bandwidth)
