"""Weibull regressions, in which the predictors stretch time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymixreg._arrays import Array, Namespace, Tensor
from pymixreg._components.regression.distribution import Distribution, Scales
from pymixreg._components.regression.in_scipy import Frozen
from pymixreg._components.regression.scales import location_and_shape
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg.families._options import RegressionOptions, require
from pymixreg.families._poisson import LOG_LARGEST_MEAN
from pymixreg.families._standard_forms import SmallestExtreme, Standardisation

_SD_OF_LOG = math.pi / math.sqrt(6)
"""The standard deviation of the log of a Weibull variable, times its shape."""


@dataclass(frozen=True)
class Weibull(RegressionOptions):
    _shareable = _varying = _in_mean = ("shape",)

    def _check(self, table: Table) -> None:
        require(table, table.rows.y > 0, "be above 0")

    def _distribution(self, table: Table) -> Distribution:
        return WeibullDistribution()


class WeibullDistribution(Distribution):
    name = "Weibull"
    expects_far_values = True
    support = 0.0, np.inf
    standardisation = Standardisation(SmallestExtreme(), of_log=True, sign=1.0)

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        return self.standardisation.log_density(xp, row.y, *eta)

    def mean(self, *eta: Array) -> Array:
        return np.exp(np.minimum(eta[0] + special.gammaln(1 + np.exp(-eta[1])), LOG_LARGEST_MEAN))

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        logs = eta[0] - rng.gumbel(0.0, np.exp(-eta[1]))
        return np.exp(logs.clip(-LOG_LARGEST_MEAN, LOG_LARGEST_MEAN))

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        from scipy import stats

        return Frozen(stats.weibull_min, np.exp(eta[1]), scale=np.exp(eta[0]))

    def linked(self, row: Observed) -> Array:
        return np.log(row.y)

    def scales(self, rows: Rows, linked: Array) -> Scales:
        return location_and_shape(rows, linked, _SD_OF_LOG)
