"""The recursions of a hidden Markov chain (Rabiner, 1989; Kim, 1994).

They are written twice. Probabilities that are rescaled at each step are quick, and exact while
every move is possible. Otherwise a state whose probability had underflowed could never come back,
so such chains use logarithms.
"""

import math

from pymixreg._compiled.em.blocks import exp
from pymixreg._compiled.toolchain.compiler import Pointer, part, routine
from pymixreg._compiled.toolchain.lanes import WIDTH, load, store
from pymixreg._compiled.toolchain.memory import at
from pymixreg._compiled.toolchain.structs import Indices, Matrix, Struct, Vector

_SMALL = 1e-150
"""A running product of the steps' likelihoods is turned into its logarithm below this."""
_LEAST_PLAIN = 1e-100
"""With a smaller probability of a move or a start, the recursions use logarithms."""


class Sequences(Struct):
    """What a chain knows of the data, whatever its parameters."""

    starts: Indices
    """The first step of each sequence, and then the number of steps."""
    unit: Indices
    """Each step's unit, or -1 if it has none."""
    labels: Indices
    """Each step's known state, or -1. Empty if none is known."""
    weights: Vector
    """By sequence."""
    Z: Matrix
    """The terms of the transitions, (term, step). Empty if those are constant."""
    has_initial: int
    """Whether the start is estimated, and not stationary."""
    initial_Z: Matrix
    """The terms of an estimated start, (term, sequence). Empty if it is constant."""


class Chain(Struct):
    """Its probabilities are all plain, or all logarithms."""

    sequences: Sequences
    evidence: Matrix
    """(state, unit): the densities, each unit's up to a factor."""
    transitions: Matrix
    """(step, from × to), or one row for all steps."""
    initial: Matrix
    """(sequence, state), or one row for all sequences."""
    logliks: Matrix
    """(sequence, 1), before the weights."""
    predicted: Matrix
    filtered: Matrix
    smoothed: Matrix
    """These three are (step, state)."""
    moves: Matrix
    """The weighted expected moves, shaped like `transitions`. They are never logarithms."""


@part
def row_for(matrix: Matrix, number: int) -> Pointer:
    """The row of a step or a sequence, in a matrix that may have one row for all."""
    return at(matrix, number if len(matrix) > 1 else 0)


@routine
def _forward(chain: Chain) -> None:
    """It adds to `logliks`, which must hold the logs of the factors of the evidence."""
    sequences = chain.sequences
    k, n_units = chain.evidence.shape
    evidence = at(chain.evidence, 0)
    starts = at(sequences.starts, 0)
    units = sequences.unit
    labels = sequences.labels
    transitions = chain.transitions
    all_predicted, all_filtered = chain.predicted, chain.filtered
    for s in range(len(chain.logliks)):
        loglik = 0.0
        product = 1.0
        initial = row_for(chain.initial, s)
        first = starts[s]
        for t in range(first, starts[s + 1]):
            matrix, predicted = row_for(transitions, t), at(all_predicted, t)
            filtered, total = at(all_filtered, t), 0.0
            unit = at(units, t)[0]
            label = at(labels, t)[0] if len(labels) else -1
            for j in range(k):
                chance, i = initial[j] if t == first else 0.0, k if t == first else 0
                while i < k:
                    chance += filtered[i - k] * matrix[i * k + j]
                    i += 1
                predicted[j] = chance
                chance *= 1.0 if unit < 0 else evidence[j * n_units + unit]
                filtered[j] = 0.0 if 0 <= label != j else chance
                total += filtered[j]
            inverse, j = 1 / total, 0
            while j < k:
                filtered[j] *= inverse
                j += 1
            product *= total
            if product < _SMALL:
                loglik, product = loglik + math.log(product), 1.0
        at(chain.logliks, s)[0] += loglik + math.log(product)


@routine
def _backward(chain: Chain) -> None:
    k, starts = chain.filtered.shape[1], at(chain.sequences.starts, 0)
    transitions, all_moves, all_smoothed = chain.transitions, chain.moves, chain.smoothed
    all_predicted, all_filtered = chain.predicted, chain.filtered
    for s in range(len(chain.logliks)):
        last, weight = starts[s + 1] - 1, at(chain.sequences.weights, s)[0]
        for j in range(k):
            at(all_smoothed, last)[j] = at(all_filtered, last)[j]
        for t in range(last, starts[s], -1):
            matrix, moves = row_for(transitions, t), row_for(all_moves, t)
            smoothed, before = at(all_smoothed, t), at(all_filtered, t - 1)
            for j in range(k):
                # The division does not wait for the later step, whose result is only multiplied.
                ratio, i = smoothed[j] * (1 / at(all_predicted, t)[j]), 0
                while i < k:
                    both = before[i] * matrix[i * k + j] * ratio
                    moves[i * k + j] += weight * both
                    smoothed[i - k] = both + (smoothed[i - k] if j else 0.0)
                    i += 1


@routine
def _rescale(chain: Chain) -> None:
    """Turn the log densities into densities, of which each unit's greatest is 1."""
    sequences = chain.sequences
    k, n_units = chain.evidence.shape
    evidence = at(chain.evidence, 0)
    starts, units = at(sequences.starts, 0), at(sequences.unit, 0)
    for s in range(len(chain.logliks)):
        total, lost = 0.0, 0.0
        for t in range(starts[s], starts[s + 1]):
            if units[t] >= 0:
                column, top = at(evidence, units[t]), -math.inf
                for j in range(k):
                    top = max(top, column[j * n_units])
                for j in range(k):
                    column[j * n_units] -= top
                # EM compares these totals, so what rounding takes from a long one is kept.
                lost += top - ((total + top) - total)
                total += top
        at(chain.logliks, s)[0] = total + lost
    whole = k * n_units // WIDTH * WIDTH
    for i in range(0, whole, WIDTH):
        store(evidence, i, exp(load(evidence, i)))
    for i in range(whole, k * n_units):
        evidence[i] = math.exp(evidence[i])


@part
def _log_evidence(chain: Chain, t: int, j: int) -> float:
    labels, unit = chain.sequences.labels, at(chain.sequences.unit, t)[0]
    if len(labels) and 0 <= at(labels, t)[0] != j:
        return -math.inf
    return 0.0 if unit < 0 else at(chain.evidence, j)[unit]


@part
def _add_logs(a: float, b: float, greatest: int) -> float:
    high, low = max(a, b), min(a, b)
    return high if greatest or low == -math.inf else high + math.log1p(math.exp(low - high))


@routine
def forward_in_logs(chain: Chain, greatest: int) -> None:
    """With `greatest`, each sum over paths is a maximum, as in Viterbi's algorithm."""
    k, starts = chain.filtered.shape[1], at(chain.sequences.starts, 0)
    for s in range(len(chain.logliks)):
        loglik, initial = 0.0, row_for(chain.initial, s)
        for t in range(starts[s], starts[s + 1]):
            matrix = row_for(chain.transitions, t)
            predicted = at(chain.predicted, t)
            filtered, total = at(chain.filtered, t), -math.inf
            for j in range(k):
                chance = initial[j] if t == starts[s] else -math.inf
                for i in range(k if t > starts[s] else 0):
                    chance = _add_logs(chance, filtered[i - k] + matrix[i * k + j], greatest)
                predicted[j] = chance
                filtered[j] = chance + _log_evidence(chain, t, j)
                total = _add_logs(total, filtered[j], greatest)
            for j in range(k):
                filtered[j] -= total
            loglik += total
        at(chain.logliks, s)[0] = loglik


@routine
def _backward_in_logs(chain: Chain) -> None:
    k, starts = chain.filtered.shape[1], at(chain.sequences.starts, 0)
    for s in range(len(chain.logliks)):
        last, weight = starts[s + 1] - 1, at(chain.sequences.weights, s)[0]
        for j in range(k):
            at(chain.smoothed, last)[j] = at(chain.filtered, last)[j]
        for t in range(last, starts[s], -1):
            matrix, moves = row_for(chain.transitions, t), row_for(chain.moves, t)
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
def _least(values: Pointer, count: int) -> float:
    least = math.inf
    for i in range(count):
        least = min(least, values[i])
    return least


@routine
def _convert(values: Pointer, count: int, to_logs: int) -> None:
    for i in range(count):
        values[i] = math.log(values[i]) if to_logs else math.exp(values[i])


@routine
def smooth(chain: Chain) -> None:
    """Run both recursions, from plain probabilities and from evidence in logarithms.

    The results are plain. The evidence is overwritten, and the probabilities may be rounded.
    """
    transitions, initial = at(chain.transitions, 0), at(chain.initial, 0)
    n_moves, n_firsts = chain.transitions.size, chain.initial.size
    if not min(_least(transitions, n_moves), _least(initial, n_firsts)) < _LEAST_PLAIN:
        _rescale(chain)
        _forward(chain)
        _backward(chain)
        return
    _convert(transitions, n_moves, True)
    _convert(initial, n_firsts, True)
    forward_in_logs(chain, False)
    _backward_in_logs(chain)
    for logs in (chain.transitions, chain.initial, chain.predicted, chain.filtered, chain.smoothed):
        _convert(at(logs, 0), logs.size, False)


@routine
def trace(chain: Chain, noise: Pointer, path: Pointer) -> None:
    """After `forward_in_logs`, go back along the best path; or with Gumbel noise, a random one."""
    k, starts = chain.filtered.shape[1], at(chain.sequences.starts, 0)
    for s in range(len(chain.logliks)):
        after = -1
        for t in range(starts[s + 1] - 1, starts[s] - 1, -1):
            best, highest = 0, -math.inf
            for i in range(k):
                value = at(chain.filtered, t)[i] + noise[t * k + i]
                if after >= 0:
                    value += row_for(chain.transitions, t + 1)[i * k + after]
                if value > highest:
                    best, highest = i, value
            path[t], after = best, best
