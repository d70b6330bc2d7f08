"""The probabilities of a chain's moves: the same at every step, or logits in some predictors."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Sums, Tensor
from pymixreg._data.design import Design
from pymixreg._parameters import defaults
from pymixreg._parameters.constraints import Constraint, LogOddsOfMoves
from pymixreg._parameters.layout import PAIRS, Parameter
from pymixreg._parameters.priors import DirichletPrior
from pymixreg._parameters.simplex import Simplex

LEAST_PROBABILITY = 1e-12
"""EM could never leave a probability of exactly 0."""
LONGEST_STEP = 3.0
"""Of a logit. A longer Newton step can overshoot where the moves are nearly separated."""
_RIDGE = 1e-9
"""It leaves alone the coefficients of a state that no row is in."""


def stationary(transitions: Tensor, k: int, xp: Namespace = NUMPY) -> Tensor:
    """(..., state), for (..., from, to) matrices."""
    return xp.inv(np.eye(k) + 1 - transitions).sum(axis=-2)


def pull_of_the_start(transitions: Array, firsts: Array) -> Array:
    """The gradient in (..., from, to) matrices of the log stationary probability of `firsts`."""
    shares = stationary(transitions, firsts.shape[-1])
    fundamental = np.eye(shares.shape[-1]) - transitions + shares[..., None, :]
    ratios = np.divide(firsts, shares, out=np.zeros(firsts.shape), where=shares > 0)
    return shares[..., None] * np.linalg.solve(fundamental, ratios[..., None]).mT


class Transitions(ABC):
    """Its sums take the expected `moves` and, for a stationary start, those states at `starts`."""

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

    @abstractmethod
    def sums(
        self, matrices: Array, Z: Tensor, moves: Array, starts: Array, firsts: Array | None
    ) -> Sums: ...

    @abstractmethod
    def gradient(self, value: Array, sums: Sums) -> Array: ...

    @abstractmethod
    def maximise(self, constraint: Constraint, value: Array, sums: Sums) -> Array: ...


class ConstantTransitions(Transitions):
    name = "transitions"

    def describe(self, k: int) -> Parameter:
        simplex = Simplex.over(np.ones((k, k), dtype=bool))
        return Parameter(self.name, (PAIRS,), simplex, DirichletPrior(simplex, 1.0))

    def like(self, matrix: Array) -> Array:
        return matrix

    def matrices(self, value: Tensor, Z: Tensor, xp: Namespace = NUMPY) -> Tensor:
        return value[..., None, :, :]

    def sums(
        self, matrices: Array, Z: Tensor, moves: Array, starts: Array, firsts: Array | None
    ) -> Sums:
        pull = (
            0 * moves[0] if firsts is None else pull_of_the_start(matrices[0], firsts.sum(axis=0))
        )
        return {"moves": moves.sum(axis=0), "pull": pull}

    def gradient(self, value: Array, sums: Sums) -> Array:
        return np.asarray(sums["moves"] / (value + (value == 0)) + sums["pull"])

    def maximise(self, constraint: Constraint, value: Array, sums: Sums) -> Array:
        """The usual update divides the moves by their total. A stationary start pulls on it too.

        What pulls a probability up joins the numerator, and what pulls it down the denominator. So
        each moves with the sign of its score, and the fixed point is the maximum.
        """
        assert isinstance(constraint, Simplex)
        free, moves = value * constraint.possible, sums["moves"] * constraint.possible
        left = free.sum(axis=1, keepdims=True) + 1e-300
        pull = sums["pull"] - (free * sums["pull"]).sum(axis=1, keepdims=True) / left
        below = moves.sum(axis=1, keepdims=True) / left + np.maximum(-pull, 0) + 1e-300
        return above_zero(constraint, (moves + free * np.maximum(pull, 0)) / below, value)


def above_zero(simplex: Simplex, counts: Array, otherwise: Array) -> Array:
    return np.maximum(simplex.most_likely(counts, otherwise), LEAST_PROBABILITY * simplex.possible)


def _scores_of_the_start(matrices: Array, Z: Array) -> Array:
    """(state × sequence, coefficient): the gradient of each stationary log probability."""
    n, k, _ = matrices.shape
    pull = matrices * pull_of_the_start(matrices, np.broadcast_to(np.eye(k)[:, None], (k, n, k)))
    in_logits = pull - matrices * pull.sum(axis=-1, keepdims=True)
    return (in_logits[..., None] * Z.T[:, None, None]).reshape(k * n, -1)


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
        prior, dims = (
            defaults.of_coefficients(index[moves], self.design),
            (PAIRS, "transition_term"),
        )
        constraint = LogOddsOfMoves(index, references)
        return Parameter(self.name, dims, constraint, prior, self.design.basis)

    def like(self, matrix: Array) -> Array:
        return np.log(matrix / matrix.diagonal()[:, None])[..., None] * self.constant

    def matrices(self, value: Tensor, Z: Tensor, xp: Namespace = NUMPY) -> Tensor:
        logits = (value @ Z).swapaxes(-1, -2).swapaxes(-2, -3)
        logits = logits + np.where(self.possible, 0.0, -1e300)
        return xp.exp(logits - xp.logsumexp(logits, -1))

    def sums(
        self, matrices: Array, Z: Tensor, moves: Array, starts: Array, firsts: Array | None
    ) -> Sums:
        moves = moves * self.possible
        leaving = moves.sum(axis=2, keepdims=True)
        scores = moves - leaving * matrices
        k, q = matrices.shape[-1], len(Z)
        information = np.zeros((k, k, q, k, k, q))
        for i in range(k):
            products = matrices[:, i].T[:, None, :] * Z
            flat, weights = products.reshape(k * q, -1), leaving[:, i, 0]
            block = -((flat * weights) @ flat.T).reshape(k, q, k, q)
            block[range(k), :, range(k), :] += (products * weights) @ Z.T
            information[i, :, :, i] = block
        score = np.moveaxis(scores, 0, -1) @ Z.T
        total = information.reshape(k * k * q, -1)
        if firsts is not None:
            # The start stays informative where every move is nearly certain, and the moves do not.
            by_state = _scores_of_the_start(matrices[starts], Z[:, starts])
            expected = stationary(matrices[starts], k) * firsts.sum(axis=1, keepdims=True)
            score += (firsts.T.ravel() @ by_state).reshape(score.shape)
            total += (by_state.T * expected.T.ravel()) @ by_state
        return {"transition_score": score, "transition_information": total}

    def gradient(self, value: Array, sums: Sums) -> Array:
        return np.asarray(sums["transition_score"])

    def maximise(self, constraint: Constraint, value: Array, sums: Sums) -> Array:
        slopes, free = constraint.dense_slopes, constraint.free(value)
        information = slopes.T @ sums["transition_information"] @ slopes + _RIDGE * np.eye(
            len(free)
        )
        step = np.linalg.solve(information, sums["transition_score"].ravel() @ slopes)
        # Under separation the reach grows with the coefficients, so they run off geometrically.
        reach = LONGEST_STEP + np.abs(free) / 2
        return np.asarray(constraint.value(free + step / np.abs(step / reach).max(initial=1.0)))
