"""Extra zeros: the zero-inflated model (Lambert, 1992) and the hurdle (Mullahy, 1986).

In both, the last of `eta` is the logit of the probability `zero`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._components.regression.distribution import AuxiliaryParameter, Distribution, Scales
from pymixreg._components.regression.scales import scales_on
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters.links import LOGIT
from pymixreg._parameters.priors import UniformProbabilityPrior
from pymixreg.families._counts import CountDistribution
from pymixreg.families._negative_binomial import NegativeBinomial
from pymixreg.families._options import require
from pymixreg.families._wrapping import Wrapper, WrapperOptions, with_response

_LEAST_ZERO = 1e-9
"""EM could not leave a probability of exactly 0 or 1."""
_LOG_LEAST_MEAN = -100.0
"""Below this, the probability of a count above zero would be lost to rounding."""


@dataclass(frozen=True)
class ZeroInflated(WrapperOptions):
    """Counts with extra zeros: a row is 0 with probability `zero`, and else from the family.

    With constant proportions and no groups, the components share `zero`, since only the total
    share of extra zeros is then identified. Predictions and bands include the extra zeros.

    Args:
        family: `"poisson"`, `"negative_binomial"` or `"binomial"`.
    """

    _wraps = "poisson", "negative_binomial", "binomial"
    _adds = ("zero",)

    def _check(self, table: Table) -> None:
        self._inner._check(table)

    def _distribution(self, table: Table) -> Distribution:
        return ZeroInflatedDistribution(self._inner._distribution(table))


@dataclass(frozen=True)
class Hurdle(WrapperOptions):
    """A row is 0 with probability `zero`, and else from the family, given that it is above 0.

    With constant proportions and no groups, the components share `zero`, since only the total
    share of zeros is then identified. Predictions and bands include the zeros.

    Args:
        family: `"poisson"`, `"negative_binomial"`, `"gamma"` or `"lognormal"`.
    """

    _wraps = "poisson", "negative_binomial", "gamma", "lognormal"
    _adds = ("zero",)

    def __post_init__(self) -> None:
        super().__post_init__()
        # Truncating at zero makes the mean of counts depend on their shape too.
        if isinstance(self._inner, NegativeBinomial):
            object.__setattr__(self, "_in_mean", self._varying)

    def _check(self, table: Table) -> None:
        y = table.rows.y
        require(table, y >= 0, "not be below 0")
        self._inner._check(with_response(table, np.where(y == 0, 1.0, y)))

    def _distribution(self, table: Table) -> Distribution:
        return HurdleDistribution(self._inner._distribution(table))

    def _examples(self, truth: Mapping[str, Any]) -> Sequence[float]:
        return 0, 1, 2


class _ExtraZeros(Wrapper, ABC):
    @abstractmethod
    def _factor(self, *eta: Array) -> Array:
        """By how much the probabilities of responses above zero exceed the inner family's."""

    def mean(self, *eta: Array) -> Array:
        return self._factor(*eta) * self.inner.mean(*self._of_inner(NUMPY, eta))

    def variance(self, row: Observed, *eta: Array) -> Array:
        known, factor = self.inner.in_scipy(row, *self._of_inner(NUMPY, eta)), self._factor(*eta)
        return factor * (known.var() + (1 - factor) * known.mean() ** 2)

    def tails(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]:
        _, at, above = self.inner.tails(row, *self._of_inner(NUMPY, eta))
        at, above, positive = at * self._factor(*eta), above * self._factor(*eta), row.y > 0
        above = np.where(row.y < 0, 1.0, above)
        return (1 - at - above) * positive, np.where(positive, at, 1 - above), above

    def _of_inner(self, xp: Namespace, eta: Sequence[Tensor]) -> Sequence[Tensor]:
        return eta[:-1]

    def _with_zero(self, rows: Rows, linked: Array, part_of_zeros: float) -> Scales:
        share = np.average(rows.y == 0, weights=rows.row_weights) * part_of_zeros
        typical = float(np.clip(share, 0.02, 0.98))
        prior = partial(UniformProbabilityPrior, float(special.logit(typical)))
        zero = AuxiliaryParameter(
            "zero", typical, prior, LOGIT, (_LEAST_ZERO, 1 - _LEAST_ZERO), pooled=True
        )
        scales = scales_on(self.inner, rows, linked, rows.y > 0)
        return replace(scales, auxiliaries=(*scales.auxiliaries, zero))


class ZeroInflatedDistribution(_ExtraZeros):
    @property
    def name(self) -> str:  # type: ignore[override]
        return f"zero-inflated {self.inner.name}"

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        logit, inner = eta[-1], self.inner.log_density(xp, row, *eta[:-1])
        either = xp.maximum(logit, inner) + xp.softplus(-xp.absolute(logit - inner))
        return xp.where(row.y > 0, inner, either) - xp.softplus(logit)

    def _factor(self, *eta: Array) -> Array:
        return special.expit(-eta[-1])

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        return self.inner.draw(rng, row, *eta[:-1]) * (rng.logistic(size=eta[0].shape) > eta[-1])

    def linked(self, row: Observed) -> Array:
        return self.inner.linked(row)

    def scales(self, rows: Rows, linked: Array) -> Scales:
        return self._with_zero(rows, linked, 0.5)


class HurdleDistribution(_ExtraZeros):
    @property
    def name(self) -> str:  # type: ignore[override]
        return f"hurdle {self.inner.name}"

    @property
    def atoms(self) -> tuple[float, ...]:
        return () if self.discrete else (0.0,)

    def is_exact(self, row: Observed) -> Array:
        return row.y > 0

    def _of_inner(self, xp: Namespace, eta: Sequence[Tensor]) -> Sequence[Tensor]:
        return (xp.maximum(eta[0], _LOG_LEAST_MEAN), *eta[1:-1]) if self.discrete else eta[:-1]

    def _positive(self, xp: Namespace, row: Observed) -> Observed:
        return replace(row, y=xp.where(row.y > 0, row.y, 1.0))

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        own = self._of_inner(xp, eta)
        inner = self.inner.log_density(xp, self._positive(xp, row), *own)
        if isinstance(self.inner, CountDistribution):
            inner = inner - xp.log(-xp.expm1(self.inner.log_zero(xp, *own)))
        return xp.where(row.y > 0, inner, eta[-1]) - xp.softplus(eta[-1])

    def _above_zero(self, own: Sequence[Array]) -> Any:
        if isinstance(self.inner, CountDistribution):
            return -np.expm1(self.inner.log_zero(NUMPY, *own))
        return 1.0

    def _factor(self, *eta: Array) -> Array:
        return special.expit(-eta[-1]) / self._above_zero(self._of_inner(NUMPY, eta))

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        own = self._of_inner(NUMPY, eta)
        y = np.asarray(self.inner.draw(rng, row, *own), dtype=float)
        if (again := y == 0).any():
            some = [each[again] for each in own]
            tail = np.maximum((1 - rng.random(again.sum())) * self._above_zero(some), 1e-15)
            y[again] = np.fmax(self.inner.in_scipy(row, *some).isf(tail), 1.0)
        return y * (rng.logistic(size=y.shape) > eta[-1])

    def linked(self, row: Observed) -> Array:
        """A zero says nothing of the line, so it is put among the other responses."""
        positive = row.y[row.y > 0]
        middle = np.median(positive) if len(positive) else 1.0
        return self.inner.linked(replace(row, y=np.where(row.y > 0, row.y, middle)))

    def scales(self, rows: Rows, linked: Array) -> Scales:
        return self._with_zero(rows, linked, 1.0)
