"""Log-logistic regressions, whose hazard may rise and then fall."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymixreg._arrays import Array, Namespace, Tensor
from pymixreg._components.regression.distribution import Distribution, Scales
from pymixreg._components.regression.in_scipy import Frozen
from pymixreg._components.regression.scales import location_and_shape
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg.families._options import RegressionOptions, require
from pymixreg.families._poisson import LOG_LARGEST_MEAN
from pymixreg.families._standard_forms import Standardisation, StandardLogistic

_SD_OF_LOG = math.pi / math.sqrt(3)
"""The standard deviation of the log of a log-logistic variable, times its shape."""
_QUARTILES_OF_NORMAL = 1.349
"""Their distance, in standard deviations."""


@dataclass(frozen=True)
class LogLogistic(RegressionOptions):
    _shareable = _varying = _in_mean = ("shape",)

    def _check(self, table: Table) -> None:
        require(table, table.rows.y > 0, "be above 0")

    def _distribution(self, table: Table) -> Distribution:
        return LogLogisticDistribution()


class LogLogisticDistribution(Distribution):
    name = "log-logistic"
    expects_far_values = True
    support = 0.0, np.inf
    infinite_mean_if = "a shape of at most 1"
    standardisation = Standardisation(StandardLogistic(), of_log=True, sign=1.0)

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        return self.standardisation.log_density(xp, row.y, *eta)

    def mean(self, *eta: Array) -> Array:
        median = np.exp(np.minimum(eta[0], LOG_LARGEST_MEAN))
        return np.where(eta[1] > 0, median / np.sinc(np.exp(-np.abs(eta[1]))), np.inf)

    def variance(self, row: Observed, *eta: Array) -> Array:
        return np.where(eta[1] > math.log(2), super().variance(row, *eta), np.inf)

    def spread(self, row: Observed, *eta: Array) -> Array:
        """From the quartiles, since the variance is infinite up to a shape of 2."""
        return 2 * np.exp(eta[0]) * np.sinh(math.log(3) * np.exp(-eta[1])) / _QUARTILES_OF_NORMAL

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        logs = rng.logistic(eta[0], np.exp(-eta[1]))
        return np.exp(logs.clip(-LOG_LARGEST_MEAN, LOG_LARGEST_MEAN))

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        from scipy import stats

        return Frozen(stats.fisk, np.exp(eta[1]), scale=np.exp(eta[0]))

    def linked(self, row: Observed) -> Array:
        return np.log(row.y)

    def scales(self, rows: Rows, linked: Array) -> Scales:
        return location_and_shape(rows, linked, _SD_OF_LOG)
