"""Distributions that scipy.stats lacks, written from its own and knowing nothing of the package."""

from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass
class Inflated:
    inner: object
    zero: object

    def logpdf(self, y):
        counted = np.log1p(-self.zero) + self.inner.logpmf(y)
        return np.where(y == 0, np.logaddexp(np.log(self.zero), counted), counted)

    def mean(self):
        return (1 - self.zero) * self.inner.mean()

    def rvs(self, size, random_state):
        return self.inner.rvs(size, random_state) * (random_state.random(size) > self.zero)


@dataclass
class Hurdled:
    inner: object
    zero: object

    def logpdf(self, y):
        density = getattr(self.inner, "logpmf", None) or self.inner.logpdf
        positive = np.log1p(-self.zero) + density(np.where(y > 0, y, 1)) - self.inner.logsf(0)
        return np.where(y == 0, np.log(self.zero), positive)

    def mean(self):
        return (1 - self.zero) * self.inner.mean() / self.inner.sf(0)

    def rvs(self, size, random_state):
        positive = self.inner.isf(random_state.random(size) * self.inner.sf(0))
        return positive * (random_state.random(size) > self.zero)


@dataclass
class Cut:
    inner: object
    lower: object = -np.inf
    upper: object = np.inf
    event: object = 1

    def logpdf(self, y):
        y = np.clip(y, self.lower, self.upper)
        above = (y >= self.upper) | (np.asarray(self.event) == 0)
        uncut = np.where(above, self.inner.logsf(y), self.inner.logpdf(y))
        return np.where(y <= self.lower, self.inner.logcdf(y), uncut)

    def mean(self):
        return self.inner.mean()

    def rvs(self, size, random_state):
        return np.clip(self.inner.rvs(size, random_state), self.lower, self.upper)


@dataclass
class Ordered:
    predictor: np.ndarray
    thresholds: object

    @property
    def at_most(self):
        return special.expit(np.r_[-np.inf, self.thresholds, np.inf][:, None] - self.predictor)

    def logpdf(self, y):
        return np.log(np.diff(self.at_most, axis=0)[np.asarray(y, int), np.arange(len(y))])

    def mean(self):
        return (1 - self.at_most[1:]).sum(axis=0)

    def rvs(self, size, random_state):
        return (random_state.random(size) > self.at_most[1:]).sum(axis=0)


@dataclass
class At:
    value: float
    n: int

    def logpdf(self, y):
        return np.where(y == self.value, 0.0, -np.inf)

    def mean(self):
        return np.full(self.n, self.value)

    def rvs(self, size, random_state):
        return np.full(size, self.value)


@dataclass
class Between:
    """The response is the lower end of an interval, and a missing end is open."""

    inner: object
    until: object

    def logpdf(self, y):
        low, high = np.nan_to_num(y, nan=-np.inf), np.nan_to_num(self.until, nan=np.inf)
        by_lower_tail = self.inner.cdf(high) - self.inner.cdf(low)
        by_upper_tail = self.inner.sf(low) - self.inner.sf(high)
        with np.errstate(divide="ignore"):
            inside = np.log(np.where(self.inner.cdf(low) < 0.5, by_lower_tail, by_upper_tail))
        return np.where(low == high, self.inner.logpdf(low), inside)

    def mean(self):
        return self.inner.mean()

    def rvs(self, size, random_state):
        return self.inner.rvs(size, random_state)


@dataclass
class Never:
    event: object

    def logpdf(self, y):
        return np.where(np.asarray(self.event) == 0, 0.0, -np.inf)

    def rvs(self, size, random_state):
        return np.full(size, np.inf)


@dataclass
class SideBySide:
    """Independent responses, one a column. A missing one counts for nothing."""

    columns: list

    def logpdf(self, y):
        pairs = zip(self.columns, np.transpose(y), strict=True)
        each = [(getattr(d, "logpmf", None) or d.logpdf)(values) for d, values in pairs]
        return np.where(np.isnan(y), 0.0, np.transpose(each)).sum(axis=1)

    def rvs(self, size, random_state):
        return np.column_stack([each.rvs(size, random_state) for each in self.columns])
