"""Priors as densities of the free coordinates, which have no units."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import sparse, special

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._parameters.simplex import Simplex
from pymixreg._parameters.terms import PriorTerms


class Prior(ABC):
    @property
    @abstractmethod
    def name(self) -> str:
        """What `describe_priors` calls it."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """(draw, coordinate)."""

    @abstractmethod
    def _shape(self) -> PriorTerms:
        """The log density as a table of terms, up to its constant."""

    @cached_property
    def terms(self) -> PriorTerms:
        origin = np.zeros(self.size)
        return self._shape().through(origin, self.log_density(origin))

    def given(self, origin: Array, matrix: Array, kept: Array) -> "Prior":
        """The prior of z, given that the coordinates are `origin + matrix @ z`.

        Either the matrix is orthonormal, or z consists of the coordinates that are `kept`.
        """
        raise NotImplementedError

    def conditional(self, slopes: Array) -> "Conditional":
        """What is left of the prior once the values `slopes @ free` have another.

        This version is for independent coordinates, each of which is one of those values or none.
        """
        named = np.abs(slopes).argmax(axis=1)
        kept, sizes = np.setdiff1d(np.arange(self.size), named), slopes[range(len(named)), named]
        selection = np.eye(self.size)[kept]

        def draw(rng: np.random.Generator, values: Array) -> Array:
            states = self.draw(rng, len(values))
            states[:, named] = values / sizes
            return states

        rest = (
            [(1, self.given(np.zeros(self.size), selection.T, kept), selection)]
            if len(kept)
            else []
        )
        return Conditional(rest, float(np.log(np.abs(sizes)).sum()), draw)


@dataclass(frozen=True, eq=False)
class Conditional:
    """Times a density of some linear functions of the coordinates, it is a density of them all."""

    factors: list[tuple[int, Prior, Array]]
    """Each is a power of 1 or -1, a density, and the matrix that makes its argument."""
    log_volume: float
    draw: Callable[[np.random.Generator, Array], Array]
    """From (draw, function) values to (draw, coordinate) states that have them."""

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        each = (sign * prior.log_density(free @ to.T, xp) for sign, prior, to in self.factors)
        return sum(each, self.log_volume)

    def terms(self, size: int) -> PriorTerms:
        each = [prior.terms.of_function(to, sign) for sign, prior, to in self.factors]
        return PriorTerms.added([PriorTerms.of(np.empty((0, size))), *each], self.log_volume)


@dataclass(frozen=True, eq=False)
class WidthPrior(Prior):
    """The width w = exp(power × free) has a density that falls as a power of w at both ends.

    That of log w rises as w to the `lower`, turns near `scale`, and falls as w to the minus
    `upper`. A power lets the data go as far as they like at little cost. The density is also
    multiplied by exp(-rounding² / 2w²), since rounded rows can lie exactly on a line.
    """

    scale: Array
    rounding: Array
    power: float
    lower: float
    upper: float

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"half-t({self.upper:g})" if self.lower == 1 else "beta prime"

    @property
    def size(self) -> int:
        return len(self.scale)

    def _unnormalised(self, logs: Tensor, xp: Namespace) -> Tensor:
        turn = (self.lower + self.upper) / 2 * xp.softplus(2 * (logs - np.log(self.scale)))
        return self.lower * logs - turn - xp.exp(-2 * logs) * self.rounding**2 / 2

    @cached_property
    def _constant(self) -> float:
        """The trapezium rule is exact to rounding for so smooth a density."""
        steps = np.arange(-40, 20, 0.05)[:, None]
        integrals = special.logsumexp(self._unnormalised(np.log(self.scale) + steps, NUMPY), axis=0)
        return float((math.log(abs(self.power) / 0.05) - integrals).sum())

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return self._unnormalised(self.power * free, xp).sum() + self._constant

    def _shape(self) -> PriorTerms:
        turn = {"inverse": 1 / self.scale, "tails": (self.lower + self.upper) / 2}
        cut = {"rate": self.rounding**2 / 2, "exponent": -2}
        slopes = self.power * sparse.eye(self.size)
        return PriorTerms.of(slopes, is_log=1, power=self.lower, **turn, **cut)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        widths = np.full((count, self.size), np.nan)
        while (pending := np.isnan(widths)).any():
            above, below = (
                rng.gamma(each / 2, size=widths.shape) for each in (self.lower, self.upper)
            )
            tried = self.scale * np.sqrt(above / below)
            kept = rng.exponential(size=widths.shape) >= (self.rounding / tried) ** 2 / 2
            widths = np.where(pending & kept, tried, widths)
        return np.log(widths) / self.power

    def given(self, origin: Array, matrix: Array, kept: Array) -> Prior:
        return replace(self, scale=self.scale[kept], rounding=self.rounding[kept])


@dataclass(frozen=True, eq=False)
class UniformProbabilityPrior(Prior):
    """expit(free + centre) is uniform on (0, 1)."""

    centre: float
    count: int

    name = "uniform"

    @property
    def size(self) -> int:
        return self.count

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return -(xp.softplus(free + self.centre) + xp.softplus(-free - self.centre)).sum()

    def _shape(self) -> PriorTerms:
        slopes, origin = sparse.kron(sparse.eye(self.size), [[1], [0]]), [self.centre, 0.0]
        return PriorTerms.of(slopes, np.tile(origin, self.size), [2] * self.size, is_log=1, power=1)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.logistic(-self.centre, size=(count, self.size))

    def given(self, origin: Array, matrix: Array, kept: Array) -> Prior:
        return replace(self, count=len(kept))


@dataclass(frozen=True, eq=False)
class GammaPrior(Prior):
    """exp(power × free) has a gamma distribution. A power of -2 puts it on a precision."""

    shape: float
    rate: Array
    power: float = 1.0

    name = "gamma"

    @classmethod
    def alike(cls, shape: float, rate: float, power: float, size: int) -> "GammaPrior":
        return cls(shape, np.full(size, rate), power)

    @property
    def size(self) -> int:
        return len(self.rate)

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        logs = self.power * free
        return self.shape * logs.sum() - xp.exp(logs).dot(self.rate) + self._constant

    def _shape(self) -> PriorTerms:
        slopes = self.power * sparse.eye(self.size)
        return PriorTerms.of(slopes, is_log=1, power=self.shape, rate=self.rate)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return np.log(rng.gamma(self.shape, 1 / self.rate, (count, self.size))) / self.power

    def given(self, origin: Array, matrix: Array, kept: Array) -> Prior:
        return replace(self, rate=self.rate[kept])

    @cached_property
    def _constant(self) -> float:
        each = self.shape * np.log(self.rate) - math.lgamma(self.shape) + math.log(abs(self.power))
        return float(each.sum())


@dataclass(frozen=True, eq=False)
class DirichletPrior(Prior):
    simplex: Simplex
    concentration: float

    @property
    def name(self) -> str:
        return f"Dirichlet({self.concentration:g})"

    @property
    def size(self) -> int:
        return self.simplex.size

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return self.concentration * self.simplex.log_jacobian(free, xp) + self._constant

    def _shape(self) -> PriorTerms:
        index = self.simplex.index[self.simplex.possible]
        terms = np.flatnonzero(index >= 0)
        slopes = sparse.coo_array(
            (np.ones(len(terms)), (terms, index[terms])), (len(index), self.size)
        )
        sizes = self.simplex.n_possible[self.simplex.n_possible > 0]
        return PriorTerms.of(slopes, 0.0, sizes, is_log=1, power=self.concentration)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        possible = self.simplex.possible
        return self.simplex.free(
            rng.gamma(self.concentration, size=(count, *possible.shape)) * possible
        )

    @cached_property
    def _constant(self) -> float:
        n, alpha = np.maximum(self.simplex.n_possible, 1), self.concentration
        return float((special.gammaln(n * alpha) - n * math.lgamma(alpha)).sum())


@dataclass(frozen=True, eq=False)
class CorrelationPrior(Prior):
    """tanh(free) has a symmetric beta distribution on (-1, 1), as under an LKJ prior."""

    shape: Array

    name = "LKJ"

    @property
    def size(self) -> int:
        return len(self.shape)

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        constant = special.betaln(0.5, self.shape).sum()
        return -2 * xp.log(xp.cosh(free)).dot(self.shape) - constant

    def _shape(self) -> PriorTerms:
        # (1 + tanh x) / 2 and its complement are a simplex with the logits x and -x.
        slopes = sparse.kron(sparse.eye(self.size), [[1], [-1]])
        return PriorTerms.of(slopes, 0.0, [2] * self.size, is_log=1, power=self.shape.repeat(2))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return np.arctanh(2 * rng.beta(self.shape, self.shape, (count, self.size)) - 1)

    def given(self, origin: Array, matrix: Array, kept: Array) -> Prior:
        return replace(self, shape=self.shape[kept])


@dataclass(frozen=True, eq=False)
class JoinedPrior(Prior):
    """Independent priors on the leading coordinates and on the rest."""

    head: Prior
    tail: Prior

    @property
    def name(self) -> str:
        return " and ".join(
            dict.fromkeys(each.name for each in (self.head, self.tail) if each.size)
        )

    @property
    def size(self) -> int:
        return self.head.size + self.tail.size

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        cut = self.head.size
        return self.head.log_density(free[:cut], xp) + self.tail.log_density(free[cut:], xp)

    def _shape(self) -> PriorTerms:
        return PriorTerms.joined([each.terms for each in (self.head, self.tail) if each.size])

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return np.hstack([self.head.draw(rng, count), self.tail.draw(rng, count)])

    def given(self, origin: Array, matrix: Array, kept: Array) -> Prior:
        cut = self.head.size
        return JoinedPrior(
            self.head.given(origin[:cut], matrix[:cut, kept < cut], kept[kept < cut]),
            self.tail.given(origin[cut:], matrix[cut:, kept >= cut], kept[kept >= cut] - cut),
        )


def joined(priors: list[Prior]) -> Prior:
    return reduce(JoinedPrior, priors)
