"""The default priors, as densities of the free coordinates.

Those coordinates have no units, so the priors follow the data's scale by construction.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._parameters.constraints import Simplex


class Prior(ABC):
    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor: ...

    @abstractmethod
    def gradient(self, free: Array) -> Array: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array: ...

    @property
    def terms(self) -> tuple[Array | float, ...] | None:
        """Its rows in `add_simple_priors`, if it has that form."""
        return None


@dataclass(frozen=True, eq=False)
class NormalPrior(Prior):
    count: int
    sd: float = 3.0

    @property
    def size(self) -> int:
        return self.count

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        variance = self.sd**2
        return -0.5 * (free.dot(free) / variance + self.size * math.log(2 * math.pi * variance))

    def gradient(self, free: Array) -> Array:
        return free * (-1 / self.sd**2)

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.normal(0, self.sd, self.size)

    @property
    def terms(self) -> tuple[Array | float, ...]:
        return 0, self.sd**-2, 0, 0, 0


@dataclass(frozen=True, eq=False)
class ContrastPrior(Prior):
    """Differences of k independent normal vectors from the first: no component is special."""

    k: int
    n_terms: int
    sd: float = 1.5

    @property
    def size(self) -> int:
        return (self.k - 1) * self.n_terms

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        totals = free.reshape((self.k - 1, self.n_terms)).sum(axis=0)
        squares = (free.dot(free) - totals.dot(totals) / self.k) / self.sd**2
        volume = self.size * math.log(2 * math.pi * self.sd**2) + self.n_terms * math.log(self.k)
        return -0.5 * (squares + volume)

    def gradient(self, free: Array) -> Array:
        contrasts = free.reshape(self.k - 1, self.n_terms)
        return (contrasts.sum(axis=0) / self.k - contrasts).ravel() / self.sd**2

    def draw(self, rng: np.random.Generator) -> Array:
        effects = rng.normal(0, self.sd, (self.k, self.n_terms))
        return (effects[1:] - effects[0]).ravel()


@dataclass(frozen=True, eq=False)
class GammaPrior(Prior):
    """exp(power × free) has a gamma distribution. A power of -2 puts it on a precision."""

    shape: float
    rate: Array
    power: float = 1.0

    @classmethod
    def of_deviations(cls, residual: Array) -> "GammaPrior":
        """The information of one row with this residual, which keeps sigma away from zero."""
        return cls(0.5, 0.5 * residual**2, -2.0)

    @property
    def size(self) -> int:
        return len(self.rate)

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        logs = self.power * free
        return self.shape * logs.sum() - xp.exp(logs).dot(self.rate) + self._constant

    def gradient(self, free: Array) -> Array:
        return self.power * (self.shape - self.rate * np.exp(self.power * free))

    def draw(self, rng: np.random.Generator) -> Array:
        return np.log(rng.gamma(self.shape, 1 / self.rate)) / self.power

    @property
    def terms(self) -> tuple[Array | float, ...]:
        return self.shape * self.power, 0, self.rate, self.power, 0

    @cached_property
    def _constant(self) -> float:
        each = self.shape * np.log(self.rate) - math.lgamma(self.shape) + math.log(abs(self.power))
        return float(each.sum())


@dataclass(frozen=True, eq=False)
class DirichletPrior(Prior):
    simplex: Simplex
    concentration: float

    @property
    def size(self) -> int:
        return self.simplex.size

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return self.concentration * self.simplex.log_jacobian(free, xp) + self._constant

    def gradient(self, free: Array) -> Array:
        return self.concentration * self.simplex.log_jacobian_gradient(free)

    @property
    def terms(self) -> tuple[Array | float, ...] | None:
        single, alpha = self.simplex.possible.ndim == 1, self.concentration
        return (alpha, 0, 0, 0, alpha * (self.size + 1)) if single else None

    def draw(self, rng: np.random.Generator) -> Array:
        possible = self.simplex.possible
        return self.simplex.free(rng.gamma(self.concentration, size=possible.shape) * possible)

    @cached_property
    def _constant(self) -> float:
        n, alpha = self.simplex.n_possible, self.concentration
        return float((special.gammaln(n * alpha) - n * math.lgamma(alpha)).sum())


@dataclass(frozen=True, eq=False)
class CorrelationPrior(Prior):
    """tanh(free) has a symmetric beta distribution on (-1, 1), as under an LKJ prior."""

    shape: Array

    @property
    def size(self) -> int:
        return len(self.shape)

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        constant = special.betaln(0.5, self.shape).sum()
        return -2 * xp.log(xp.cosh(free)).dot(self.shape) - constant

    def gradient(self, free: Array) -> Array:
        return -2 * self.shape * np.tanh(free)

    def draw(self, rng: np.random.Generator) -> Array:
        return np.arctanh(2 * rng.beta(self.shape, self.shape) - 1)


@dataclass(frozen=True, eq=False)
class JoinedPrior(Prior):
    """Independent priors on the leading coordinates and on the rest."""

    head: Prior
    tail: Prior

    @property
    def size(self) -> int:
        return self.head.size + self.tail.size

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        cut = self.head.size
        return self.head.log_density(free[:cut], xp) + self.tail.log_density(free[cut:], xp)

    def gradient(self, free: Array) -> Array:
        cut = self.head.size
        return np.concatenate([self.head.gradient(free[:cut]), self.tail.gradient(free[cut:])])

    def draw(self, rng: np.random.Generator) -> Array:
        return np.concatenate([self.head.draw(rng), self.tail.draw(rng)])
