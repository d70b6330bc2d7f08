"""What only some kinds of components can do. A kind has each capability that it inherits."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pymixreg._arrays import Array, Params, Sums
from pymixreg._components.contract import Components
from pymixreg._data.rows import Rows


class Univariate(ABC):
    """The response is one number with a predictive distribution. Arrays are (component, row)."""

    @abstractmethod
    def distribution(self, rows: Rows, params: Params) -> Any:
        """The same distribution from `scipy.stats`, or None if it has none."""

    @abstractmethod
    def tails(self, rows: Rows, params: Params) -> list[Array]:
        """The probabilities of a response below each row's, of that one, and of one above it."""

    def above(self, rows: Rows, params: Params) -> Array:
        return self.tails(rows, params)[2]

    @abstractmethod
    def expected(self, rows: Rows, params: Params) -> Array:
        """The mean of each response, given what its row holds, such as its trials or its entry."""

    @abstractmethod
    def variance(self, rows: Rows, params: Params) -> Array: ...

    def spread(self, rows: Rows, params: Params) -> Array:
        """What a standardised residual is divided by."""
        return np.sqrt(self.variance(rows, params))


class Collapsible(ABC):
    """The components have widths, and one may narrow onto a few rows."""

    @abstractmethod
    def relative_width(
        self, rows: Rows, params: Params, j: int, members: Array, others: Array
    ) -> float:
        """Component j's width over the others', which are averaged with the weights `others`.

        `members` holds j's weight in each row.
        """

    def exact_rows(self, rows: Rows) -> Array:
        """(row,) weight in [0, 1] of each row in estimating a width; 0 if it is censored."""
        return np.ones(rows.n_rows, dtype=bool)


class GroupEffects(ABC):
    @abstractmethod
    def group_effects(self, rows: Rows, params: Params) -> Array:
        """Each group's expected random effects, (component, term, group), on the working scale."""

    @abstractmethod
    def mean_in_groups(self, rows: Rows, params: Params, seen: Rows, units: Array) -> Array:
        """The mean for rows that belong to some `units` whose responses were `seen`."""

    def prediction_in_groups(self, rows: Rows, params: Params, seen: Rows, units: Array) -> Array:
        return self.mean_in_groups(rows, params, seen, units)

    @abstractmethod
    def for_a_prior_on_effects(self) -> Components:
        """The same components, in coordinates in which a user's prior on `random_cov` is simple."""


class Ordered(ABC):
    @abstractmethod
    def unordered(self) -> Components:
        """The same family without the rule that tells its components apart."""

    @abstractmethod
    def in_order(self, params: Params, sums: Sums) -> Params:
        """The M-step under that rule, from the M-step without it and the sums that gave it."""


class SeveralResponses:
    """A row has several responses: first any measures, and then the cells of any items."""

    @property
    def independent(self) -> bool:
        """Whether the responses are independent within a component."""
        return True

    def deviations(self, params: Params) -> Array:
        """(component, measure): the standard deviations."""
        return np.empty((len(params["probs"]), 0))

    def residuals(self, rows: Rows, params: Params) -> Array:
        """(component, column, row), with anything at a gap. Those of measures are standardised."""
        assert isinstance(self, Components)
        residuals = rows.y - self.mean(rows, params)
        deviations = self.deviations(params)
        residuals[:, : deviations.shape[1]] /= deviations[..., None]
        return np.asarray(residuals)
