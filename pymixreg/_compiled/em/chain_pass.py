"""The recursions of a hidden Markov chain (Rabiner, 1989; Kim, 1994).

They are written twice. Probabilities that are rescaled at each step are quick, and exact while
every move is possible. Otherwise a state whose probability had underflowed could never come back,
so such chains use logarithms.
"""

import math

from pymixreg._compiled.toolchain.compiler import Pointer, part, routine
from pymixreg._compiled.toolchain.memory import at, zeros
from pymixreg._compiled.toolchain.structs import Indices, Matrix, Struct, Vector

_SMALL = 1e-150
"""A running product of the steps' likelihoods is turned into its logarithm below this."""


class Chain(Struct):
    """Its probabilities are all plain, or all logarithms."""

    starts: Indices
    unit: Indices
    """Each step's column of `evidence`, or -1 if it has none."""
    labels: Indices
    """Each step's known state, or -1. Empty if none is known."""
    weights: Vector
    """By sequence."""
    evidence: Matrix
    """(state, unit): the densities, each unit's up to a factor."""
    transitions: Matrix
    """(step, from × to), or one row for all steps."""
    initial: Matrix
    """(sequence, state), or one row for all sequences."""
    logliks: Vector
    predicted: Matrix
    filtered: Matrix
    smoothed: Matrix
    """These three are (step, state)."""
    moves: Matrix
    """The weighted expected moves, shaped like `transitions`. They are never logarithms."""


@part
def _row(matrix: Matrix, number: int) -> Pointer:
    return at(matrix, number if len(matrix) > 1 else 0)


@part
def _evidence(chain: Chain, t: int, j: int, none: float, impossible: float) -> float:
    if len(chain.labels) and 0 <= at(chain.labels, t)[0] != j:
        return impossible
    unit = at(chain.unit, t)[0]
    return none if unit < 0 else at(chain.evidence, j)[unit]


@routine
def forward(chain: Chain) -> None:
    k, starts = chain.filtered.shape[1], at(chain.starts, 0)
    for s in range(len(chain.logliks)):
        loglik, product, initial = 0.0, 1.0, _row(chain.initial, s)
        for t in range(starts[s], starts[s + 1]):
            matrix, predicted = _row(chain.transitions, t), at(chain.predicted, t)
            filtered, total = at(chain.filtered, t), 0.0
            for j in range(k):
                chance = initial[j] if t == starts[s] else 0.0
                for i in range(k if t > starts[s] else 0):
                    chance += filtered[i - k] * matrix[i * k + j]
                predicted[j] = chance
                filtered[j] = chance * _evidence(chain, t, j, 1.0, 0.0)
                total += filtered[j]
            inverse = 1 / total
            for j in range(k):
                filtered[j] *= inverse
            product *= total
            if product < _SMALL:
                loglik, product = loglik + math.log(product), 1.0
        at(chain.logliks, s)[0] = loglik + math.log(product)


@routine
def backward(chain: Chain) -> None:
    k, starts = chain.filtered.shape[1], at(chain.starts, 0)
    ratios = zeros(k)
    for s in range(len(chain.logliks)):
        last, weight = starts[s + 1] - 1, at(chain.weights, s)[0]
        for j in range(k):
            at(chain.smoothed, last)[j] = at(chain.filtered, last)[j]
        for t in range(last, starts[s], -1):
            matrix, moves = _row(chain.transitions, t), _row(chain.moves, t)
            smoothed, before = at(chain.smoothed, t), at(chain.filtered, t - 1)
            for j in range(k):
                ratios[j] = smoothed[j] / at(chain.predicted, t)[j]
            for i in range(k):
                total = 0.0
                for j in range(k):
                    both = before[i] * matrix[i * k + j] * ratios[j]
                    moves[i * k + j] += weight * both
                    total += both
                smoothed[i - k] = total


@part
def _add_logs(a: float, b: float, greatest: int) -> float:
    high, low = max(a, b), min(a, b)
    return high if greatest or low == -math.inf else high + math.log1p(math.exp(low - high))


@routine
def forward_in_logs(chain: Chain, greatest: int) -> None:
    """With `greatest`, each sum over paths is a maximum, as in Viterbi's algorithm."""
    k, starts = chain.filtered.shape[1], at(chain.starts, 0)
    for s in range(len(chain.logliks)):
        loglik, initial = 0.0, _row(chain.initial, s)
        for t in range(starts[s], starts[s + 1]):
            matrix, predicted = _row(chain.transitions, t), at(chain.predicted, t)
            filtered, total = at(chain.filtered, t), -math.inf
            for j in range(k):
                chance = initial[j] if t == starts[s] else -math.inf
                for i in range(k if t > starts[s] else 0):
                    chance = _add_logs(chance, filtered[i - k] + matrix[i * k + j], greatest)
                predicted[j] = chance
                filtered[j] = chance + _evidence(chain, t, j, 0.0, -math.inf)
                total = _add_logs(total, filtered[j], greatest)
            for j in range(k):
                filtered[j] -= total
            loglik += total
        at(chain.logliks, s)[0] = loglik


@routine
def backward_in_logs(chain: Chain) -> None:
    k, starts = chain.filtered.shape[1], at(chain.starts, 0)
    for s in range(len(chain.logliks)):
        last, weight = starts[s + 1] - 1, at(chain.weights, s)[0]
        for j in range(k):
            at(chain.smoothed, last)[j] = at(chain.filtered, last)[j]
        for t in range(last, starts[s], -1):
            matrix, moves = _row(chain.transitions, t), _row(chain.moves, t)
            smoothed, before = at(chain.smoothed, t), at(chain.filtered, t - 1)
            for i in range(k):
                total = -math.inf
                for j in range(k):
                    if smoothed[j] > -math.inf:
                        ratio = smoothed[j] - at(chain.predicted, t)[j]
                        both = before[i] + matrix[i * k + j] + ratio
                        moves[i * k + j] += weight * math.exp(both)
                        total = _add_logs(total, both, 0)
                smoothed[i - k] = total


@routine
def trace(chain: Chain, noise: Pointer, path: Pointer) -> None:
    """After `forward_in_logs`, go back along the best path; or with Gumbel noise, a random one."""
    k, starts = chain.filtered.shape[1], at(chain.starts, 0)
    for s in range(len(chain.logliks)):
        after = -1
        for t in range(starts[s + 1] - 1, starts[s] - 1, -1):
            best, highest = 0, -math.inf
            for i in range(k):
                value = at(chain.filtered, t)[i] + noise[t * k + i]
                if after >= 0:
                    value += _row(chain.transitions, t + 1)[i * k + after]
                if value > highest:
                    best, highest = i, value
            path[t], after = best, best
