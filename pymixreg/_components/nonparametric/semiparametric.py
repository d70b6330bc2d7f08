"""Components that share one kernel density, and differ in where it lies."""

from dataclasses import dataclass

import numpy as np

from pymixreg._arrays import Params, Sums
from pymixreg._components.nonparametric.components import KernelEstimate, Nonparametric
from pymixreg._parameters.constraints import Fixed
from pymixreg._parameters.layout import Parameter

_LEAST_SCALE = 1e-6
"""As a share of the column's standard deviation."""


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


class SymmetricDensities(Semiparametric):
    name = "symmetric location"

    def estimate(self, params: Params, j: int, block: int) -> KernelEstimate:
        residuals = (self.y - params["location"]).ravel()
        points = params["location"][j] + np.concatenate([residuals, -residuals])
        return KernelEstimate(points, np.tile(params["row_weights"].ravel(), 2), self.bandwidth)


class ShiftedDensities(Semiparametric):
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
