"""The probabilities of a chain's moves: the same at every step, or logits in some predictors."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._data.design import Design
from pymixreg._parameters import defaults
from pymixreg._parameters.constraints import LogOddsOfMoves
from pymixreg._parameters.layout import PAIRS, Parameter
from pymixreg._parameters.priors import DirichletPrior
from pymixreg._parameters.simplex import Simplex


def stationary(transitions: Tensor, k: int, xp: Namespace = NUMPY) -> Tensor:
    """(..., state), for (..., from, to) matrices."""
    return xp.inv(np.eye(k) + 1 - transitions).sum(axis=-2)


class Transitions(ABC):
    name: str

    def among(self, possible: Array) -> "Transitions":
        """With only some (from, to) moves, where a parameter's own restrictions do not say so."""
        return self

    def references(self, k: int) -> Array:
        """(from, to): the move from each state against which the odds of its others are taken."""
        return np.eye(k, dtype=bool)

    @abstractmethod
    def describe(self, k: int) -> Parameter: ...

    @abstractmethod
    def like(self, matrix: Array) -> Array:
        """The value that gives every step this matrix."""

    @abstractmethod
    def matrices(self, value: Tensor, Z: Tensor, xp: Namespace = NUMPY) -> Tensor:
        """(..., step or 1, from, to)."""


class ConstantTransitions(Transitions):
    name = "transitions"

    def describe(self, k: int) -> Parameter:
        simplex = Simplex.over(np.ones((k, k), dtype=bool))
        return Parameter(self.name, (PAIRS,), simplex, DirichletPrior(simplex, 1.0))

    def like(self, matrix: Array) -> Array:
        return matrix

    def matrices(self, value: Tensor, Z: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return value[..., None, :, :]


@dataclass(frozen=True, eq=False)
class LogitTransitions(Transitions):
    design: Design
    constant: Array
    """The working coefficients that come nearest to adding 1 at every step."""
    possible: Array | bool = True
    """Which (from, to) moves can be made."""

    name = "transition_coef"

    def among(self, possible: Array) -> Transitions:
        return replace(self, possible=possible)

    def references(self, k: int) -> Array:
        """Staying or, where that is forbidden, the first move that is not."""
        return np.eye(k, dtype=bool)[(self.possible * (1 + np.eye(k))).argmax(axis=1)]

    def describe(self, k: int) -> Parameter:
        q, references = len(self.constant), self.references(k)
        moves = self.possible & ~references
        index = np.full((k, k, q), -1)
        index[moves] = np.arange(moves.sum() * q).reshape(-1, q)
        prior = defaults.of_coefficients(index[moves], self.design)
        dims = (PAIRS, "transition_term")
        constraint = LogOddsOfMoves(index, references)
        return Parameter(self.name, dims, constraint, prior, self.design.basis)

    def like(self, matrix: Array) -> Array:
        return np.log(matrix / matrix.diagonal()[:, None])[..., None] * self.constant

    def matrices(self, value: Tensor, Z: Tensor, xp: Namespace = NUMPY) -> Tensor:
        logits = (value @ Z).swapaxes(-1, -2).swapaxes(-2, -3)
        logits = logits + np.where(self.possible, 0.0, -1e300)
        return xp.exp(logits - xp.logsumexp(logits, -1))
