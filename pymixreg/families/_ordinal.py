"""Ordinal regressions with proportional odds (McCullagh, 1980)."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._components.regression.distribution import AuxiliaryParameter, Distribution, Scales
from pymixreg._components.regression.scales import project
from pymixreg._data.responses import Levels
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters import defaults
from pymixreg._parameters.links import INCREASING
from pymixreg.families._options import RegressionOptions


@dataclass(frozen=True)
class Ordinal(RegressionOptions):
    _shareable = ("thresholds",)
    _ordered = True

    def _distribution(self, table: Table) -> Distribution:
        response, rows = table.encoder.response, table.rows
        assert isinstance(response, Levels)
        counts = np.bincount(rows.y.astype(int), rows.row_weights, len(response.levels)) + 0.5
        return OrdinalDistribution(tuple(response.level_names), tuple(counts / counts.sum()))

    def _examples(self, truth: Mapping[str, Any]) -> Sequence[float]:
        if "thresholds" not in truth:
            raise ValueError("truth must give 'thresholds' for the ordinal family.")
        return range(np.shape(truth["thresholds"])[-1] + 1)


@dataclass(frozen=True)
class OrdinalDistribution(Distribution):
    """P(y ≤ j) is expit(threshold j - eta[0]).

    The rest of `eta` is the first threshold, and then the log of the gap up to each later one.
    """

    levels: tuple[str, ...]
    proportions: tuple[float, ...]
    """How common each level is in the data."""

    name = "ordinal"
    discrete = True
    expects_far_values = True

    @property
    def support(self) -> tuple[float, float]:  # type: ignore[override]
        return 0.0, len(self.levels) - 1.0

    def greatest(self, row: Observed) -> Tensor:
        return self.support[1]

    def repeats(self, row: Observed) -> Tensor:
        return 1.0

    def _ends(self, xp: Namespace, y: Tensor, *eta: Tensor) -> tuple[Tensor, Tensor]:
        """The thresholds below and above a response, less the predictor, where it has them."""
        lower = upper = eta[1] - eta[0]
        for m, log_gap in enumerate(eta[2:], 1):
            lower = lower + xp.exp(log_gap) * _above(xp, y, m)
            upper = upper + xp.exp(log_gap) * _above(xp, y, m - 1)
        return lower, upper

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        y, (lower, upper) = row.y, self._ends(xp, row.y, *eta)
        value = -_above(xp, y, 0) * xp.softplus(lower)
        value = value - (1 - _above(xp, y, len(eta) - 2)) * xp.softplus(-upper)
        for m, log_gap in enumerate(eta[2:], 1):
            value = value + _at(xp, y, m) * xp.log(-xp.expm1(-xp.exp(log_gap)))
        return value

    def _logits(self, *eta: Array) -> Array:
        """Of P(y ≤ j), by j along the first axis."""
        steps = np.broadcast_arrays(eta[1] - eta[0], *map(np.exp, eta[2:]))
        return np.cumsum(steps, axis=0)

    def mean(self, *eta: Array) -> Array:
        return special.expit(-self._logits(*eta)).sum(axis=0)

    def prediction(self, *eta: Array) -> Array:
        logs = [self.log_density(NUMPY, Observed(j), *eta) for j in range(len(self.levels))]
        return np.exp(np.stack(logs, axis=-2))

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        return (rng.logistic(size=eta[0].shape) > self._logits(*eta)).sum(axis=0)

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        return None

    def tails(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]:
        lower, upper = self._ends(NUMPY, row.y, *eta)
        at = np.exp(self.log_density(NUMPY, row, *eta))
        below_top = row.y < self.greatest(row)
        return special.expit(lower) * (row.y > 0), at, special.expit(-upper) * below_top

    def variance(self, row: Observed, *eta: Array) -> Array:
        gaps = np.arange(len(self.levels))[:, None] - self.mean(*eta)[..., None, :]
        return (self.prediction(*eta) * gaps**2).sum(axis=-2)

    def linked(self, row: Observed) -> Array:
        middles = np.cumsum(self.proportions) - np.array(self.proportions) / 2
        return special.logit(middles)[row.y.astype(int)]

    def scales(self, rows: Rows, linked: Array) -> Scales:
        # The predictors are not centred, so the first threshold must make up for their means.
        means = project(rows, np.ones(rows.n_rows))[np.ptp(rows.X, axis=1) > 0]
        unit = np.r_[np.sqrt(1 + means @ means), np.full(len(self.levels) - 2, 0.5)]
        names = tuple(f"{low}|{high}" for low, high in itertools.pairwise(self.levels))
        thresholds = AuxiliaryParameter(
            "thresholds",
            special.logit(np.cumsum(self.proportions)[:-1]),
            defaults.of_thresholds,
            INCREASING,
            unit=unit,
            labels=("threshold", names),
        )
        return Scales(np.zeros(len(rows.X)), 1.0, (thresholds,))


def _above(xp: Namespace, y: Tensor, level: int) -> Tensor:
    return xp.where(y > level + 0.5, 1.0, 0.0)


def _at(xp: Namespace, y: Tensor, level: int) -> Tensor:
    return _above(xp, y, level - 1) - _above(xp, y, level)
