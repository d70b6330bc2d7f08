"""Distributions for the table of cases whose rows or columns go together, from scipy.stats."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats


@dataclass
class Grouped:
    """Each group is one multivariate normal, with its whole covariance written out."""

    centre: np.ndarray
    design: np.ndarray
    group: np.ndarray
    cov: np.ndarray
    sigma: float

    def _each(self):
        for name in np.unique(self.group):
            own = np.flatnonzero(self.group == name)
            between = self.design[own] @ np.asarray(self.cov) @ self.design[own].T
            cov = between + self.sigma**2 * np.eye(len(own))
            yield own, stats.multivariate_normal(self.centre[own], cov)

    def mean(self):
        return self.centre

    def rvs(self, size, random_state):
        y = np.empty(size)
        for own, distribution in self._each():
            y[own] = distribution.rvs(random_state=random_state)
        return y

    def logpdf(self, y):
        """A group's first row holds its whole log density."""
        result = np.zeros(len(y))
        for own, distribution in self._each():
            result[own[0]] = distribution.logpdf(y[own])
        return result


def with_gaps(y, rng):
    """Half of the rows lose one of their columns."""
    n, d = y.shape
    return np.where(rng.integers(2 * d, size=(n, 1)) == np.arange(d), np.nan, y)


@dataclass
class Incomplete:
    location: np.ndarray
    cov: np.ndarray

    def rvs(self, size, random_state):
        whole = stats.multivariate_normal(self.location, self.cov).rvs(size, random_state)
        return with_gaps(whole, random_state)

    def logpdf(self, y):
        result = np.empty(len(y))
        for seen in np.unique(~np.isnan(y), axis=0):
            own = (np.isnan(y) != seen).all(axis=1)
            margin = np.asarray(self.location)[seen], np.asarray(self.cov)[np.ix_(seen, seen)]
            result[own] = stats.multivariate_normal(*margin).logpdf(y[own][:, seen])
        return result


@dataclass
class Profile:
    """Normal columns, and then one of the levels 0, 1, ..."""

    location: np.ndarray
    scale: np.ndarray
    probs: np.ndarray

    def rvs(self, size, random_state):
        measures = random_state.normal(self.location, self.scale, (size, len(self.scale)))
        answers = random_state.choice(len(self.probs), size, p=self.probs)
        return with_gaps(np.column_stack([measures, answers]), random_state)

    def logpdf(self, y):
        chosen = np.log(self.probs)[np.nan_to_num(y[:, -1]).astype(int)]
        each = np.column_stack([stats.norm.logpdf(y[:, :-1], self.location, self.scale), chosen])
        return np.where(np.isnan(y), 0.0, each).sum(axis=1)


@dataclass
class Shifted:
    """Each group has a normal shift, which a dense and fixed grid integrates out."""

    given: object
    """From shifts by row to the distribution of the rows."""
    group: np.ndarray
    deviation: float

    def _grid(self):
        nodes = np.linspace(-8, 8, 321)
        return self.deviation * nodes[:, None], stats.norm.pdf(nodes) * (nodes[1] - nodes[0])

    def mean(self):
        shifts, weights = self._grid()
        return weights @ self.given(shifts).mean()

    def rvs(self, size, random_state):
        shifts = random_state.normal(0, self.deviation, self.group.max() + 1)
        return self.given(shifts[self.group]).rvs(size, random_state=random_state)

    def logpmf(self, y):
        """A group's first row holds its whole log density."""
        (shifts, weights), result = self._grid(), np.zeros(len(y))
        names, firsts = np.unique(self.group, return_index=True)
        by_group = self.given(shifts).logpmf(y) @ (self.group[:, None] == names)
        result[firsts] = special.logsumexp(by_group, b=weights[:, None], axis=0)
        return result


@dataclass
class Chosen:
    """One row of each choice is drawn from a multinomial."""

    utilities: np.ndarray
    choice: np.ndarray

    def mean(self):
        shares = np.empty(len(self.choice))
        for name in np.unique(self.choice):
            shares[self.choice == name] = special.softmax(self.utilities[self.choice == name])
        return shares

    def rvs(self, size, random_state):
        y, shares = np.empty(size), self.mean()
        for name in np.unique(self.choice):
            y[self.choice == name] = random_state.multinomial(1, shares[self.choice == name])
        return y

    def logpmf(self, y):
        return special.xlogy(y, self.mean())


@dataclass
class Unordered:
    logits: np.ndarray
    """(level, row)."""

    def mean(self):
        return special.softmax(self.logits, axis=0).T

    def rvs(self, size, random_state):
        return random_state.multinomial(1, self.mean()).argmax(axis=1)

    def logpmf(self, y):
        return np.log(self.mean()[np.arange(len(y)), y.astype(int)])
