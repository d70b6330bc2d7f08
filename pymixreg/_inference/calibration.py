"""The distribution of a deviance in a small sample, where widths were estimated from few rows."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymixreg._arrays import Array
from pymixreg._em.estimate import Estimate
from pymixreg._model.likelihood import likelihood_of
from pymixreg._model.problem import Problem

_STEP = 1e-6
"""In free coordinates, for the curvature. A share of information needs only two digits."""
_FEWEST_DF = 2.0
"""A component with fewer would have no interval at all."""


@dataclass(frozen=True)
class Calibration:
    """By number, that of n log(1 + q F / df), which is exact for one normal regression.

    F has q and df degrees of freedom. For a discrete family df is infinite, which stands for χ².
    """

    n: Array
    residual_df: Array

    @property
    def _is_chi_squared(self) -> bool:
        return bool(np.isinf(self.residual_df).all())

    def threshold(self, prob: float, q: int = 1) -> Array:
        if self._is_chi_squared:
            return np.full(self.n.shape, special.chdtri(q, 1 - prob))
        return self.n * np.log1p(q * special.fdtri(q, self.residual_df, prob) / self.residual_df)

    def statistic(self, deviance: Array) -> Array:
        """q F, or the deviance itself. For one number it is the square of t, or of z."""
        if self._is_chi_squared:
            return deviance
        return self.residual_df * np.expm1(np.minimum(deviance / self.n, 700))

    def pvalue(self, deviance: Array, q: int = 1) -> Array:
        if self._is_chi_squared:
            return np.asarray(special.chdtrc(q, deviance))
        return np.asarray(special.fdtrc(q, self.residual_df, self.statistic(deviance) / q))


def count_rows(problem: Problem) -> float:
    rows = problem.table.rows
    return float(problem.source.total_weight if rows.group is None else rows.frequencies.sum())


@dataclass(frozen=True, eq=False)
class Samples:
    """The rows that inform each free coordinate.

    A component with a width of its own is a small sample by itself. What is shared rests on all
    the rows, which are the last sample.
    """

    n_rows: Array
    n_parameters: Array
    of_coordinate: Array
    covariance: Array
    is_discrete: bool

    @classmethod
    def of(cls, estimate: Estimate, covariance: Array) -> "Samples":
        problem, spec = estimate.problem, estimate.problem.spec
        n, size, is_discrete = (
            count_rows(problem),
            spec.layout.size,
            spec.components.traits.discrete,
        )
        owners = spec.layout.owners(spec.components.parameters)
        if not spec.unbounded:
            return cls(np.array([n]), np.array([size]), 0 * owners, covariance, is_discrete)
        n_parameters = size / spec.components.traits.has_parameters.sum()
        members = n * estimate.params["proportions"]
        # Rows of uncertain class tell less. Overlap alone never leaves under two a parameter.
        informative = members * _observed_shares(estimate, covariance, owners)
        n_rows = np.clip(2 * n_parameters, informative, members)
        n_rows = np.maximum(n_rows, n_parameters - 1 + _FEWEST_DF)
        sizes = np.r_[np.full(spec.k, n_parameters), size]
        return cls(np.r_[n_rows, n], sizes, owners % (spec.k + 1), covariance, is_discrete)

    def calibration(self, slopes: Array) -> Calibration:
        """For numbers with (coordinate, number) slopes. The samples count as they add variance."""
        is_in = self.of_coordinate == np.arange(len(self.n_rows))[:, None]
        parts = np.nan_to_num(slopes, posinf=0, neginf=0) * is_in[..., None]
        variances = np.maximum((parts * (self.covariance @ parts)).sum(axis=1), 0)
        variances[-1] += 1e-300
        shares = variances / variances.sum(axis=0)
        n = 1 / ((1 / self.n_rows) @ shares)
        residual_df = n * (1 - ((self.n_parameters - 1) / self.n_rows) @ shares)
        return Calibration(n, np.full(len(n), np.inf) if self.is_discrete else residual_df)


def _observed_shares(estimate: Estimate, covariance: Array, owners: Array) -> Array:
    """By component, its information over what known classes would give (Louis, 1982)."""
    spec, rows, free = estimate.problem.spec, estimate.problem.table.rows, estimate.free
    weights = rows.weighted(spec.infer(rows, estimate.params).responsibilities)
    likelihood = likelihood_of(spec, rows)

    def gradient(state: Array) -> Array:
        return likelihood.gradient(state, likelihood.sums_given(state, weights))

    at_estimate, inflations = gradient(free), np.zeros(len(free))
    counts = (owners >= 0) & (covariance.diagonal() > 0)
    for i in np.flatnonzero(counts):
        curvature = (at_estimate - gradient(free + _STEP * np.eye(len(free))[i])) / _STEP
        inflations[i] = curvature @ np.where(owners == owners[i], covariance[i], 0)
    sizes, totals = (np.bincount(owners[counts], w, spec.k) for w in (None, inflations[counts]))
    return np.divide(sizes, totals, out=np.ones(spec.k), where=totals > sizes)
