"""Lognormal regressions: normal regressions for the log of a positive response."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymixreg._arrays import Array, Namespace, Tensor
from pymixreg._components.regression.distribution import Distribution, Scales
from pymixreg._components.regression.in_scipy import Frozen
from pymixreg._components.regression.scales import location_and_sigma
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg.families._options import RegressionOptions, require
from pymixreg.families._poisson import LOG_LARGEST_MEAN
from pymixreg.families._standard_forms import Standardisation, StandardNormal


@dataclass(frozen=True)
class LogNormal(RegressionOptions):
    _shareable = _varying = _in_mean = ("sigma",)

    def _check(self, table: Table) -> None:
        require(table, table.rows.y > 0, "be above 0")

    def _distribution(self, table: Table) -> Distribution:
        return LogNormalDistribution()


class LogNormalDistribution(Distribution):
    name = "lognormal"
    least_squares = True
    expects_far_values = True
    support = 0.0, np.inf
    standardisation = Standardisation(StandardNormal(), of_log=True, sign=-1.0)

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        return self.standardisation.log_density(xp, row.y, *eta)

    def mean(self, *eta: Array) -> Array:
        return np.exp(np.minimum(eta[0] + np.exp(2 * eta[1]) / 2, LOG_LARGEST_MEAN))

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        logs = rng.normal(eta[0], np.exp(eta[1]))
        return np.exp(logs.clip(-LOG_LARGEST_MEAN, LOG_LARGEST_MEAN))

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        from scipy import stats

        return Frozen(stats.lognorm, np.exp(eta[1]), scale=np.exp(eta[0]))

    def linked(self, row: Observed) -> Array:
        return np.log(row.y)

    def scales(self, rows: Rows, linked: Array) -> Scales:
        return location_and_sigma(rows, linked)
