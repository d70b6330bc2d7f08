"""Gamma regressions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymixreg._arguments import one_of
from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._components.regression.distribution import Derivatives, Distribution, Scales
from pymixreg._components.regression.in_scipy import Frozen
from pymixreg._components.regression.scales import project, relative_precision
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg.families._options import RegressionOptions, require
from pymixreg.families._poisson import LOG_LARGEST_MEAN

_LINKS = {"log": np.log, "inverse": np.reciprocal, "identity": np.positive}


@dataclass(frozen=True)
class Gamma(RegressionOptions):
    """Positive responses. Its parameters are `coef` and `shape`; the variance is mean² / shape.

    Args:
        link: `"log"`, as with `family="gamma"`, `"inverse"` or `"identity"`.
    """

    link: str = "log"

    _shareable = _varying = ("shape",)

    def __post_init__(self) -> None:
        one_of("link", self.link, _LINKS)

    def _check(self, table: Table) -> None:
        require(table, table.rows.y > 0, "be above 0")
        if self.link == "inverse":
            require(table, table.rows.y > 1e-100, "exceed 1e-100 for the inverse link")

    def _distribution(self, table: Table) -> Distribution:
        return GammaDistribution(self.link)


@dataclass(frozen=True)
class GammaDistribution(Distribution):
    link: str

    name = "gamma"
    support = 0.0, np.inf

    @property
    def link_name(self) -> str:
        return self.link

    def _log_mean(self, xp: Namespace, predictor: Tensor) -> Tensor:
        if self.link == "log":
            return xp.maximum(xp.minimum(predictor, LOG_LARGEST_MEAN), -LOG_LARGEST_MEAN)
        # Where a line leaves the positive numbers, its component has next to no density.
        log_predictor = xp.log(xp.maximum(predictor, 1e-120))
        return -log_predictor if self.link == "inverse" else log_predictor

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        log_ratio, shape = xp.log(row.y) - self._log_mean(xp, eta[0]), xp.exp(eta[1])
        log_constant = shape * (eta[1] - 1) - xp.gammaln(shape)
        return log_constant - shape * (xp.exp(log_ratio) - 1 - log_ratio) - xp.log(row.y)

    def derivatives(self, xp: Namespace, row: Observed, *eta: Tensor) -> Derivatives:
        """The mean and the shape are orthogonal. Without their cross term a pass is a quarter
        shorter, and with the shape's expected curvature fewer starts collapse."""
        exact, shape = super().derivatives(xp, row, *eta), xp.exp(eta[1])
        of_shape = shape * (shape * xp.trigamma(shape) - 1)
        return Derivatives(exact.scores, {(0, 0): exact.curvatures[0, 0], (1, 1): of_shape})

    def mean(self, *eta: Array) -> Array:
        return np.exp(self._log_mean(NUMPY, eta[0]))

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        shape = np.exp(eta[1])
        return np.maximum(rng.gamma(shape, self.mean(*eta) / shape), np.finfo(float).tiny)

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        from scipy import stats

        return Frozen(stats.gamma, np.exp(eta[1]), scale=self.mean(*eta) / np.exp(eta[1]))

    def linked(self, row: Observed) -> Array:
        return _LINKS[self.link](row.y)

    def scales(self, rows: Rows, linked: Array) -> Scales:
        shape = relative_precision("shape", rows, np.log(rows.y))
        if self.link == "log":
            return Scales(project(rows, linked), 1.0, (shape,))
        # Only a flat line is sure to give every row a positive mean.
        scale = float(_LINKS[self.link](np.average(rows.y, weights=rows.row_weights)))
        lift = 0.0 if rows.offset is None else max(0.0, -rows.offset.min())
        return Scales(project(rows, np.full(rows.n_rows, scale + lift)), scale, (shape,))
