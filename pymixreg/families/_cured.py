"""A component whose event never comes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._components.regression.distribution import Distribution
from pymixreg._data.columns import LARGEST
from pymixreg._data.roles import Observed
from pymixreg._data.table import Table
from pymixreg.families._options import RegressionOptions
from pymixreg.families._without_parameters import WithoutParameters


@dataclass(frozen=True)
class Cured(RegressionOptions):
    """A component whose event never comes. Give it in a list, beside censored families.

    This is the mixture cure model (Boag, 1949; Farewell, 1982). The component has no parameters,
    and `mixing` gives the predictors of cure. Its mean time is infinite, so predictions and bands
    are of the other components, while `survival` includes it.

    Examples:
        >>> import pymixreg as pmr
        >>> family = [pmr.families.Censored("weibull", event="censrec"), pmr.families.Cured()]
        >>> fit = pmr.Mixture("recyrs ~ 1", pmr.datasets.load("bc"), family=family).fit()
        >>> fit.params["proportions"].values.round(2).tolist()
        [0.62, 0.38]
    """

    def _distribution(self, table: Table) -> Distribution:
        return CuredDistribution()

    def _examples(self, truth: Mapping[str, Any]) -> Sequence[float]:
        return ()


def _is_open_above(row: Observed) -> Tensor:
    is_open = row.y > row.y
    if row.until is not None:
        is_open = row.until >= LARGEST
    if row.event is not None:
        is_open = row.event < 0.5
    if row.upper is not None:
        is_open = is_open | (row.y >= row.upper)
    return is_open if row.lower is None else is_open & (row.y > row.lower)


@dataclass(frozen=True)
class CuredDistribution(WithoutParameters):
    name = "cured"
    has_mean = False

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        return xp.where(_is_open_above(row), 0.0, -np.inf)

    def mean(self, *eta: Array) -> Array:
        return np.zeros(())

    def variance(self, row: Observed, *eta: Array) -> Array:
        return np.zeros(())

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        return np.full(len(row.y), np.inf)

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        return None

    def tails(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]:
        at = np.exp(self.log_density(NUMPY, row))
        return 0 * at, at, 1 - at

    def is_exact(self, row: Observed) -> Array:
        return np.asarray(_is_open_above(row))
