"""What the families that change another family have in common."""

from abc import ABC, abstractmethod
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

    def variance(self, row: Observed, *eta: Array) -> Array:
        return self.inner.variance(row, *eta)

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        return self.inner.draw(rng, row, *eta)

    def scales(self, rows: Rows, linked: Array) -> Scales:
        return self.inner.scales(rows, linked)


def typical_response(distribution: Distribution) -> float:
    """A value in the support, to stand in for a response whose density is not wanted."""
    return 0.5 if distribution.support[1] == 1 and not distribution.discrete else 1.0


def with_response(table: Table, y: Array) -> Table:
    return replace(table, rows=replace(table.rows, y=y))
