"""Components with nothing to estimate but their proportion: a point mass, and uniform noise."""

from abc import ABC
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymixreg._arguments import number_between
from pymixreg._arrays import Array, Namespace, Tensor
from pymixreg._components.regression.distribution import Distribution, Scales
from pymixreg._components.regression.in_scipy import Frozen
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg.families._options import FamilyOptions, RegressionOptions


@dataclass(frozen=True)
class PointMass(RegressionOptions):
    """A component whose response is always one value. Give it in a list of families.

    Beside a continuous family it takes all the rows at that value. Beside a discrete one it
    competes for them, as in `family=["poisson", PointMass()]`, which is a zero-inflated Poisson.

    Args:
        value: The response of its rows.
    """

    value: float = 0

    def __post_init__(self) -> None:
        number_between("value", self.value, -np.inf)

    @property
    def _special_values(self) -> tuple[float, ...]:
        return (float(self.value),)

    def _distribution(self, table: Table) -> Distribution:
        return PointMassDistribution(float(self.value))

    def _examples(self, truth: Mapping[str, Any]) -> Sequence[float]:
        return (self.value,)


@dataclass(frozen=True)
class Noise(RegressionOptions):
    """A uniform component that takes outliers. Give it in a list, beside continuous families.

    Its range is fixed when the model is built, and stays so in folds and replicates.

    Args:
        lower: The least response that it can have. By default, the least in the data.
        upper: The greatest. By default, the greatest in the data.
    """

    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        low = -np.inf if self.lower is None else number_between("lower", self.lower, -np.inf)
        if self.upper is not None:
            number_between("upper", self.upper, low)

    @property
    def _special_values(self) -> tuple[float, ...]:
        return tuple(float(end) for end in (self.lower, self.upper) if end is not None)

    def _range(self, table: Table) -> tuple[float, float]:
        low = table.rows.y.min() if self.lower is None else self.lower
        return float(low), float(table.rows.y.max() if self.upper is None else self.upper)

    def _settled(self, table: Table) -> FamilyOptions:
        low, high = self._range(table)
        if not low < high:
            raise ValueError(f"The range of Noise, from {low:g} to {high:g}, is empty.")
        return Noise(low, high)

    def _distribution(self, table: Table) -> Distribution:
        (low, high), y = self._range(table), table.rows.y
        next_low, next_high = y.min(initial=high, where=y > low), y.max(initial=low, where=y < high)
        gaps = (next_low - low) * (y == low).any(), (high - next_high) * (y == high).any()
        return NoiseDistribution(low, high, gaps)

    def _examples(self, truth: Mapping[str, Any]) -> Sequence[float]:
        if self.lower is None or self.upper is None:
            raise ValueError("Give Noise its lower and upper, or give a Fit as truth.")
        return self.lower, self.upper


class WithoutParameters(Distribution, ABC):
    has_parameters = False

    def linked(self, row: Observed) -> Array:
        return row.y

    def scales(self, rows: Rows, linked: Array) -> Scales:
        raise TypeError(f"A {self.name} component has no parameter to scale.")


@dataclass(frozen=True)
class PointMassDistribution(WithoutParameters):
    value: float

    name = "point mass"

    @property
    def atoms(self) -> tuple[float, ...]:
        return (self.value,)

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        return xp.where(xp.absolute(row.y - self.value) > 0, -np.inf, 0.0)

    def mean(self, *eta: Array) -> Array:
        return np.array(self.value)

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        return np.full(len(row.y), self.value)

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        return None

    def tails(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]:
        return 1.0 * (self.value < row.y), 1.0 * self.is_exact(row), 1.0 * (self.value > row.y)

    def variance(self, row: Observed, *eta: Array) -> Array:
        return np.zeros(())

    def is_exact(self, row: Observed) -> Array:
        return row.y == self.value


@dataclass(frozen=True)
class NoiseDistribution(WithoutParameters):
    low: float
    high: float
    gaps: tuple[float, float] = (0.0, 0.0)
    """At an end on which a response lies, the distance to the next response."""

    name = "noise"
    expects_far_values = True

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        log_constant = -np.log(max(self.high - self.low, 1e-300))
        return xp.where((row.y >= self.low) & (row.y <= self.high), log_constant, -np.inf)

    def mean(self, *eta: Array) -> Array:
        return np.array((self.low + self.high) / 2)

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        return rng.uniform(self.low, self.high, len(row.y))

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        from scipy import stats

        return Frozen(stats.uniform, self.low, self.high - self.low)

    def tails(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]:
        """A range that ends on a response falls short of the true one by about the next gap.

        The tails allow for that. Otherwise such a row would have an infinite quantile residual.
        """
        low, high = self.low - self.gaps[0], self.high + self.gaps[1]
        below = np.clip((row.y - low) / (high - low), 0, 1)
        return below, 0 * below, 1 - below

    def is_exact(self, row: Observed) -> Array:
        return (row.y >= self.low) & (row.y <= self.high)
