"""A Markov chain's `accumulate`: its recursions come between the log densities and the sums."""

import math

from pymixreg._compiled.em.chain_pass import Chain, row_for, smooth
from pymixreg._compiled.em.engine import Engine
from pymixreg._compiled.em.regression_pass import Totals, count_units, log_densities, run_pass
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.memory import (
    allocate,
    at,
    clear,
    is_allocated,
    is_given,
    release,
    zeros,
)
from pymixreg._compiled.toolchain.structs import maker

_TRACE = 0.01
"""Given labels count as so many moves and starts of each kind, so that EM can make more."""
_new_chain = maker(Chain)


@routine
def _open(chain: Chain, engine: Engine) -> int:
    """Whether there is memory for the chain. It must be closed in either case."""
    sequences, k = engine.sequences, len(engine.model.kernels)
    n_steps, varies = len(sequences.unit), len(sequences.Z) > 0
    chain.sequences = sequences
    chain.evidence = allocate(k, count_units(engine.data))
    chain.transitions = allocate(n_steps if varies else 1, k * k)
    chain.moves = allocate(n_steps if varies else 1, k * k)
    start_varies = len(sequences.initial_Z) > 0 if sequences.has_initial else varies
    chain.initial = allocate(len(sequences.weights) if start_varies else 1, k)
    chain.logliks = allocate(len(sequences.weights), 1)
    chain.predicted = allocate(n_steps, k)
    chain.filtered = allocate(n_steps, k)
    chain.smoothed = allocate(n_steps, k)
    inputs = is_allocated((chain.evidence, chain.transitions, chain.moves, chain.initial))
    return inputs and is_allocated((chain.logliks, chain.predicted, chain.filtered, chain.smoothed))


@routine
def _close(chain: Chain) -> None:
    for matrix in (chain.evidence, chain.transitions, chain.moves, chain.initial):
        release(matrix)
    for matrix in (chain.logliks, chain.predicted, chain.filtered, chain.smoothed):
        release(matrix)


@routine
def _stationary(matrix: Pointer, k: int, inverse: Pointer, shares: Pointer) -> None:
    """Invert I + 1 − P by Gauss and Jordan's method. Its columns add up to the shares."""
    rest = zeros(k * k)
    for e in range(k * k):
        inverse[e] = e // k == e % k
        rest[e] = inverse[e] + 1 - matrix[e]
    for c in range(k):
        best = c
        for i in range(c + 1, k):
            best = i if abs(rest[i * k + c]) > abs(rest[best * k + c]) else best
        pivot = rest[best * k + c]
        for j in range(k):
            a, b = best * k + j, c * k + j
            rest[a], rest[b] = rest[b], rest[a] / pivot
            inverse[a], inverse[b] = inverse[b], inverse[a] / pivot
        for i in range(k):
            factor = 0.0 if i == c else rest[i * k + c]
            for j in range(k):
                rest[i * k + j] -= factor * rest[c * k + j]
                inverse[i * k + j] -= factor * inverse[c * k + j]
    for j in range(k):
        total = 0.0
        for i in range(k):
            total += inverse[i * k + j]
        shares[j] = abs(total)


@routine
def _slopes_of_start(
    inverse: Pointer, shares: Pointer, firsts: Pointer, k: int, start_slopes: Pointer
) -> None:
    """The gradient in the transitions of the log stationary probability of the first states."""
    for j in range(k):
        total = 0.0
        for m in range(k):
            total += inverse[j * k + m] * firsts[m] / shares[m] if shares[m] > 0 else 0.0
        for i in range(k):
            start_slopes[i * k + j] = shares[i] * total


@routine
def _set_logit_start(chain: Chain, coef: Pointer) -> None:
    k, Z = len(chain.evidence), chain.sequences.initial_Z
    for s in range(len(chain.initial)):
        shares, top, total = at(chain.initial, s), -math.inf, 0.0
        for j in range(k):
            shares[j] = 0.0
            for a in range(len(Z)):
                shares[j] += coef[j * len(Z) + a] * at(Z, a)[s]
            top = max(top, shares[j])
        for j in range(k):
            shares[j] = math.exp(shares[j] - top)
            total += shares[j]
        for j in range(k):
            shares[j] /= total


@routine
def _set_probabilities(chain: Chain, engine: Engine, logits: Pointer) -> None:
    """Fill the transitions and the start. A probability that is fixed at 0 is exactly that."""
    mixing = engine.proportions
    sequences = chain.sequences
    k = len(chain.evidence)
    size = len(mixing.logits.origin)
    q = len(sequences.Z)
    fixed = at(mixing.constant.fixed, 0)
    plain = zeros(size)
    inverse = zeros(k * k)
    for e in range(size):
        plain[e] = math.exp(logits[e]) if math.isnan(fixed[e]) else fixed[e]
    for e in range(0 if q else k * k):
        at(chain.transitions, 0)[e] = plain[e]
    for t in range(len(chain.transitions) if q else 0):
        for i in range(k):
            row = at(at(chain.transitions, t), i * k)
            top = -math.inf
            total = 0.0
            for j in range(k):
                row[j] = -math.inf if fixed[(i * k + j) * q] == 0 else 0.0
                for a in range(q):
                    row[j] += logits[(i * k + j) * q + a] * at(sequences.Z, a)[t]
                top = max(top, row[j])
            for j in range(k):
                row[j] = math.exp(row[j] - top)
                total += row[j]
            for j in range(k):
                row[j] /= total
    if len(sequences.initial_Z):
        _set_logit_start(chain, at(logits, size - k * len(sequences.initial_Z)))
        return
    for j in range(k if sequences.has_initial else 0):
        at(chain.initial, 0)[j] = plain[size - k + j]
    for s in range(0 if sequences.has_initial else len(chain.initial)):
        matrix = row_for(chain.transitions, at(sequences.starts, s)[0])
        _stationary(matrix, k, inverse, at(chain.initial, s))


@routine
def _collect(chain: Chain, firsts: Pointer) -> float:
    """Return the log-likelihood, and add up the states of the sequences' first steps.

    It leaves the units' weighted responsibilities in place of the evidence.
    """
    sequences, (k, n_units), value = chain.sequences, chain.evidence.shape, 0.0
    starts, units, evidence = at(sequences.starts, 0), at(sequences.unit, 0), at(chain.evidence, 0)
    for s in range(len(sequences.weights)):
        weight, smoothed = at(sequences.weights, s)[0], at(chain.smoothed, 0)
        value += weight * at(chain.logliks, s)[0] if weight else 0.0
        for j in range(k):
            firsts[j] += weight * smoothed[starts[s] * k + j]
            for t in range(starts[s], starts[s + 1]):
                if units[t] >= 0:
                    evidence[j * n_units + units[t]] = weight * smoothed[t * k + j]
    return value


@routine
def _count_moves(
    chain: Chain, fixed: Pointer, firsts: Pointer, for_m_step: Pointer, for_gradient: Pointer
) -> None:
    """For constant transitions: the expected moves, corrected for a stationary start."""
    k = len(chain.evidence)
    matrix = at(chain.transitions, 0)
    moves = at(chain.moves, 0)
    inverse, shares, start_slopes = zeros(k * k), zeros(k), zeros(k * k)
    if not chain.sequences.has_initial:
        _stationary(matrix, k, inverse, shares)
        _slopes_of_start(inverse, shares, firsts, k, start_slopes)
    for first in range(0, k * k, k):
        left, leaving, mean = 1e-300, 0.0, 0.0
        for e in range(first, first + k):
            if math.isnan(fixed[e]):
                left += matrix[e]
                leaving += moves[e]
                mean += matrix[e] * start_slopes[e]
        for e in range(first, first + k):
            excess = start_slopes[e] - mean / left
            below = leaving / left + max(-excess, 0.0) + 1e-300
            for_m_step[e] = (moves[e] + matrix[e] * max(excess, 0.0)) / below
            for_gradient[e] = moves[e] + matrix[e] * excess


@routine
def _add_logit_sums(chain: Chain, totals: Totals) -> None:
    """For transitions with predictors: a multinomial logit for each state that is left."""
    score, information = at(totals.mixing_score, 0), totals.mixing_information
    k, Z = len(chain.evidence), chain.sequences.Z
    q = len(Z)
    for t in range(len(chain.transitions)):
        matrix, moves = at(chain.transitions, t), at(chain.moves, t)
        for first in range(0, k * k, k):
            leaving = 0.0
            for e in range(first, first + k):
                leaving += moves[e]
            for e in range(first, first + k):
                for a in range(q):
                    z, row = at(Z, a)[t], at(information, e * q + a)
                    score[e * q + a] += (moves[e] - leaving * matrix[e]) * z
                    for f in range(first, e + 1 if len(information) else 0):
                        curvature = leaving * matrix[e] * ((e == f) - matrix[f]) * z
                        for b in range(q):
                            row[f * q + b] += curvature * at(Z, b)[t]


@routine
def _add_sums_of_starts(chain: Chain, totals: Totals) -> None:
    """What each sequence's stationary start adds to those."""
    sequences, k = chain.sequences, len(chain.evidence)
    q = len(sequences.Z)
    inverse = zeros(k * k)
    shares = zeros(k)
    start_slopes = zeros(k * k)
    score = at(totals.mixing_score, 0)
    information = totals.mixing_information
    size = k * k * q
    state, slopes = zeros(k), zeros(size)
    for s in range(len(sequences.weights)):
        t, weight = at(sequences.starts, s)[0], at(sequences.weights, s)[0]
        matrix = at(chain.transitions, t)
        _stationary(matrix, k, inverse, shares)
        for m in range(k):
            state[m] = 1.0
            _slopes_of_start(inverse, shares, state, k, start_slopes)
            state[m] = 0.0
            for e in range(k * k):
                mean = 0.0
                for f in range(e - e % k, e - e % k + k):
                    mean += matrix[f] * start_slopes[f]
                for a in range(q):
                    slopes[e * q + a] = matrix[e] * (start_slopes[e] - mean) * at(sequences.Z, a)[t]
            for a in range(size):
                score[a] += weight * at(chain.smoothed, t)[m] * slopes[a]
                for b in range(a + 1 if len(information) else 0):
                    at(information, a)[b] += weight * shares[m] * slopes[a] * slopes[b]


@routine
def _add_sums_of_logit_start(chain: Chain, totals: Totals) -> None:
    """A multinomial logit for the first states, whose coefficients are the last logits."""
    sequences, k, Z = chain.sequences, len(chain.evidence), chain.sequences.initial_Z
    q, score, information = len(Z), at(totals.mixing_score, 0), totals.mixing_information
    first = totals.mixing_score.size - k * q
    for s in range(len(sequences.weights)):
        weight, shares = at(sequences.weights, s)[0], at(chain.initial, s)
        states, total = at(chain.smoothed, at(sequences.starts, s)[0]), 0.0
        for j in range(k):
            total += states[j]
        for j in range(k if weight else 0):
            for a in range(q):
                z, place = weight * at(Z, a)[s], first + j * q + a
                score[place] += (states[j] - total * shares[j]) * z
                for i in range(j + 1 if len(information) else 0):
                    curvature = total * shares[j] * ((i == j) - shares[i]) * z
                    for b in range(q):
                        at(information, place)[first + i * q + b] += curvature * at(Z, b)[s]


@routine
def _follow_labels(chain: Chain, given: Pointer) -> None:
    """Fill what `smooth` would, from (state, unit) weights. The log-likelihood is the labels' own.

    Rows that are neighbours count as a move, and a gap between two hides theirs.
    """
    sequences, (k, n_units) = chain.sequences, chain.evidence.shape
    starts, units = at(sequences.starts, 0), at(sequences.unit, 0)
    n_sequences, n_steps = len(sequences.weights), len(sequences.unit)
    clear(chain.smoothed)
    for s in range(n_sequences):
        weight = at(sequences.weights, s)[0]
        initial = row_for(chain.initial, s)
        loglik = 0.0
        for t in range(starts[s], starts[s + 1]):
            shares, total = at(chain.smoothed, t), 1e-300
            for j in range(k if units[t] >= 0 else 0):
                shares[j] = given[j * n_units + units[t]]
                total += shares[j]
            for j in range(k):
                shares[j] /= total
            for j in range(k if t == starts[s] else 0):
                shares[j] += _TRACE / n_sequences
                loglik += shares[j] * math.log(initial[j]) if initial[j] > 0 else 0.0
            matrix, moves = row_for(chain.transitions, t), row_for(chain.moves, t)
            for move in range(0 if t == starts[s] else k * k):
                if matrix[move] > 0:
                    count = shares[move // k - k] * shares[move % k] + _TRACE / n_steps
                    moves[move] += weight * count
                    loglik += count * math.log(matrix[move])
        at(chain.logliks, s)[0] = loglik


@routine
def _add_mixing_sums(chain: Chain, engine: Engine, firsts: Pointer, totals: Totals) -> None:
    """From the expected moves, and the expected states at the sequences' first steps."""
    sequences = chain.sequences
    k = len(chain.evidence)
    n_logits = totals.mixing_score.size
    counts, score = at(totals.mixing_counts, 0), at(totals.mixing_score, 0)
    if len(sequences.initial_Z):
        _add_sums_of_logit_start(chain, totals)
    elif sequences.has_initial:
        for j in range(k):
            counts[n_logits - k + j] = score[n_logits - k + j] = firsts[j]
    if not len(sequences.Z):
        _count_moves(chain, at(engine.proportions.constant.fixed, 0), firsts, counts, score)
        return
    _add_logit_sums(chain, totals)
    if not sequences.has_initial:
        _add_sums_of_starts(chain, totals)


@routine
def accumulate_chain(
    engine: Engine,
    logits: Pointer,
    coef: Pointer,
    given: Pointer,
    first: int,
    last: int,
    totals: Totals,
) -> float:
    model = engine.model
    data = engine.data
    chain = _new_chain()
    loglik = math.nan
    firsts, no_logits = zeros(len(model.kernels)), zeros(len(model.kernels))
    if _open(chain, engine):
        clear(chain.moves)
        _set_probabilities(chain, engine, logits)
        if is_given(given):
            _follow_labels(chain, given)
        else:
            log_densities(model, data, coef, 1, at(chain.evidence, 0))
            smooth(chain)
        loglik = _collect(chain, firsts)
        weights = given if is_given(given) else at(chain.evidence, 0)
        of_responses = run_pass(model, data, coef, no_logits, weights, first, last, totals)
        loglik += of_responses if is_given(given) else 0.0
        _add_mixing_sums(chain, engine, firsts, totals)
    _close(chain)
    return loglik
