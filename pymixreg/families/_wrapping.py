"""What the families that change another family have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pymixreg._arrays import Array, Tensor
from pymixreg._components.regression.distribution import Distribution, Scales
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg.families._names import one_of_these
from pymixreg.families._options import RegressionOptions
from pymixreg.families._standard_forms import Standardisation

_NODES = 32
"""Of Gauss and Laguerre's rule. They give a residual's mean and deviation to about 1%."""


@dataclass(frozen=True)
class WrapperOptions(RegressionOptions, ABC):
    family: Any

    _wraps: ClassVar[tuple[str, ...]]
    _adds: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        inner = self._inner
        for name in ("_shareable", "_varying", "_in_mean"):
            object.__setattr__(self, name, getattr(inner, name) + self._adds)
        object.__setattr__(self, "_takes_trials", inner._takes_trials)

    @property
    def _inner(self) -> RegressionOptions:
        return one_of_these(self.family, self._wraps, type(self).__name__)


@dataclass(frozen=True)
class Wrapper(Distribution, ABC):
    """It is like the distribution inside it, in all that it does not define for itself."""

    inner: Distribution

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.inner.discrete

    @property
    def expects_far_values(self) -> bool:  # type: ignore[override]
        return self.inner.expects_far_values

    @property
    def support(self) -> tuple[float, float]:  # type: ignore[override]
        return self.inner.support

    @property
    def link_name(self) -> str:
        return self.inner.link_name

    @property
    def infinite_mean_if(self) -> str:  # type: ignore[override]
        return self.inner.infinite_mean_if

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.inner.smooth

    @property
    def period(self) -> float:
        return self.inner.period

    @property
    def in_place_of_mean(self) -> str | None:
        return self.inner.in_place_of_mean

    @property
    def can_record(self) -> bool:
        return self.inner.can_record

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        return None

    def greatest(self, row: Observed) -> Tensor:
        return self.inner.greatest(row)

    def repeats(self, row: Observed) -> Tensor:
        return self.inner.repeats(row)


@dataclass(frozen=True)
class Unobserved(Wrapper, ABC):
    """The distribution inside is that of a true value, which the data record only in part."""

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"censored {self.inner.name}"

    @property
    def _standard(self) -> Standardisation:
        return self.inner.standardisation  # type: ignore[attr-defined, no-any-return]

    @abstractmethod
    def with_follow_up_ended(self) -> "Unobserved":
        """The same distribution beside a cured component, whose rows must all be censored."""

    def mean(self, *eta: Array) -> Array:
        return self.inner.mean(*eta)

    # What follows is given that a row has lasted until its entry.

    @abstractmethod
    def tails_before_entry(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]: ...

    def tails(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]:
        below, at, above = self.tails_before_entry(row, *eta)
        if row.entry is None:
            return below, at, above
        entering = np.exp(self._standard.log_survival(row.entry, *eta)) + 1e-300
        return (1 - (at + above) / entering).clip(0), at / entering, above / entering

    def _after_entry(self, entry: Array, hazard: Any, *eta: Array) -> Array:
        """The time by which so much more cumulative hazard has built up."""
        return self._standard.outlasted_by(self._standard.log_survival(entry, *eta) - hazard, *eta)

    def _mean_after_entry(self, entry: Array, of: Callable[[Array], Array], *eta: Array) -> Array:
        nodes = zip(*np.polynomial.laguerre.laggauss(_NODES), strict=True)
        return np.asarray(
            sum(w * of(self._after_entry(entry, hazard, *eta)) for hazard, w in nodes)
        )

    def expected(self, row: Observed, *eta: Array) -> Array:
        mean = self.mean(*eta)
        if row.entry is None:
            return mean
        return np.where(np.isinf(mean), mean, self._mean_after_entry(row.entry, np.asarray, *eta))

    def variance(self, row: Observed, *eta: Array) -> Array:
        if row.entry is None:
            return self.inner.variance(row, *eta)
        mean = self.expected(row, *eta)
        return self._mean_after_entry(row.entry, lambda y: (y - mean) ** 2, *eta)

    def spread(self, row: Observed, *eta: Array) -> Array:
        return self.inner.spread(row, *eta) if row.entry is None else super().spread(row, *eta)

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        if row.entry is None:
            return self.inner.draw(rng, row, *eta)
        times = self._after_entry(row.entry, rng.exponential(size=len(row.entry)), *eta)
        return np.maximum(times, np.nextafter(row.entry, np.inf))

    def scales(self, rows: Rows, linked: Array) -> Scales:
        return self.inner.scales(rows, linked)


def typical_response(distribution: Distribution) -> float:
    """A value in the support, to stand in for a response whose density is not wanted."""
    return 0.5 if distribution.support[1] == 1 and not distribution.discrete else 1.0


def with_response(table: Table, y: Array) -> Table:
    return replace(table, rows=replace(table.rows, y=y))
