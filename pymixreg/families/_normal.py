"""Normal regressions."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymixreg._arrays import Array, Namespace, Tensor
from pymixreg._components.regression.distribution import Derivatives, Distribution, Scales
from pymixreg._components.regression.in_scipy import Frozen
from pymixreg._components.regression.scales import location_and_sigma
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg.families._options import RegressionOptions
from pymixreg.families._standard_forms import Standardisation, StandardNormal


@dataclass(frozen=True)
class Normal(RegressionOptions):
    """Normal errors; the same as `family="normal"`. Its parameters are `coef` and `sigma`."""

    _shareable = _varying = ("sigma",)

    def _distribution(self, table: Table) -> Distribution:
        return NormalDistribution()


class NormalDistribution(Distribution):
    name = "normal"
    least_squares = True
    standardisation = Standardisation(StandardNormal(), of_log=False, sign=-1.0)

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        mean, log_sigma = eta
        z = (row.y - mean) * xp.exp(-log_sigma)
        return -0.5 * z**2 - (log_sigma + 0.5 * math.log(2 * math.pi))

    def derivatives(self, xp: Namespace, row: Observed, *eta: Tensor) -> Derivatives:
        """With the expected curvatures, a pass takes fewer sums."""
        mean, log_sigma = eta
        inverse = xp.exp(-log_sigma)
        z = (row.y - mean) * inverse
        return Derivatives([z * inverse, z**2 - 1], {(0, 0): inverse**2, (1, 1): 2.0})

    def mean(self, *eta: Array) -> Array:
        return eta[0]

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        return rng.normal(eta[0], np.exp(eta[1]))

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        from scipy import stats

        return Frozen(stats.norm, eta[0], np.exp(eta[1]))

    def linked(self, row: Observed) -> Array:
        return row.y

    def scales(self, rows: Rows, linked: Array) -> Scales:
        return location_and_sigma(rows, linked)


def normal_log_density(residuals: Tensor, sigma: Tensor, xp: Namespace) -> Tensor:
    return NormalDistribution().log_density(xp, Observed(residuals), 0.0, xp.log(sigma))
