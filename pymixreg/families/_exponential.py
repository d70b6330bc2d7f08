"""Exponential regressions: Weibull regressions whose hazard is constant."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymixreg._arrays import Array, Namespace, Tensor
from pymixreg._components.regression.distribution import Distribution, Scales
from pymixreg._components.regression.in_scipy import Frozen
from pymixreg._components.regression.scales import project
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg.families._options import RegressionOptions, require
from pymixreg.families._poisson import LOG_LARGEST_MEAN
from pymixreg.families._standard_forms import SmallestExtreme, Standardisation


@dataclass(frozen=True)
class Exponential(RegressionOptions):
    def _check(self, table: Table) -> None:
        require(table, table.rows.y > 0, "be above 0")

    def _distribution(self, table: Table) -> Distribution:
        return ExponentialDistribution()


class ExponentialDistribution(Distribution):
    name = "exponential"
    expects_far_values = True
    support = 0.0, np.inf
    standardisation = Standardisation(SmallestExtreme(), of_log=True, sign=0.0)

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        return self.standardisation.log_density(xp, row.y, *eta)

    def mean(self, *eta: Array) -> Array:
        return np.exp(eta[0].clip(-LOG_LARGEST_MEAN, LOG_LARGEST_MEAN))

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        return rng.exponential(self.mean(*eta))

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        from scipy import stats

        return Frozen(stats.expon, scale=self.mean(*eta))

    def linked(self, row: Observed) -> Array:
        return np.log(row.y)

    def scales(self, rows: Rows, linked: Array) -> Scales:
        return Scales(project(rows, linked + np.euler_gamma))
