"""Poisson regressions with a log link."""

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
from pymixreg.families._counts import CountDistribution
from pymixreg.families._options import RegressionOptions, is_count, require

_LARGEST_DRAW = 1e18
"""NumPy cannot draw a larger count, which equals its mean to nine digits."""
# A mean that overflows on one row must not spoil a component that other rows belong to.
LOG_LARGEST_MEAN = 300.0


@dataclass(frozen=True)
class Poisson(RegressionOptions):
    """Counts, with a log link; the same as `family="poisson"`. Its parameter is `coef`."""

    def _check(self, table: Table) -> None:
        require(table, is_count(table.rows.y), "be a whole number from 0 up")

    def _distribution(self, table: Table) -> Distribution:
        return PoissonDistribution()


class PoissonDistribution(CountDistribution):
    name = "poisson"

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        log_mean = xp.minimum(eta[0], LOG_LARGEST_MEAN)
        return row.y * log_mean - xp.exp(log_mean) - xp.gammaln(row.y + 1)

    def log_zero(self, xp: Namespace, *eta: Tensor) -> Tensor:
        return -xp.exp(xp.minimum(eta[0], LOG_LARGEST_MEAN))

    def mean(self, *eta: Array) -> Array:
        return np.exp(np.minimum(eta[0], LOG_LARGEST_MEAN))

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        return draw_counts(rng, self.mean(*eta))

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        from scipy import stats

        return Frozen(stats.poisson, self.mean(*eta))

    def linked(self, row: Observed) -> Array:
        return np.log(row.y + 0.5)

    def scales(self, rows: Rows, linked: Array) -> Scales:
        return Scales(project(rows, linked))


def draw_counts(rng: np.random.Generator, mean: Array) -> Array:
    # Beyond what the generator can count, the noise is under a billionth of the mean.
    return np.where(mean < _LARGEST_DRAW, rng.poisson(np.minimum(mean, _LARGEST_DRAW)), mean)
