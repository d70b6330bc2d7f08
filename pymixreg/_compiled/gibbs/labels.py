"""The labels of a Gibbs chain: their probabilities, their draws, and what is conjugate to them."""

import math

from pymixreg._compiled.em.blocks import add_dots, combine, log, maximum, normalise, weigh
from pymixreg._compiled.em.newton import expand
from pymixreg._compiled.em.regression_pass import log_densities
from pymixreg._compiled.gibbs.random import FEW_TRIALS, binomial, exponential, log_gamma, uniform
from pymixreg._compiled.gibbs.state import GibbsChain, Simplexes, interpreted_prior
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.lanes import WIDTH, lanewise, load, repeat, store, total, where
from pymixreg._compiled.toolchain.memory import at, clear, zeros

_NEVER_EMPTY = 25.0
"""A component that expects so many units is empty with a probability under 1e-10."""
_where_weighted = lanewise(lambda weights, values: where(weights > 0.0, values, 0.0))
_is_below = lanewise(lambda x, y: where(x < y, 1.0, 0.0))


@routine
def _log_probabilities(simplexes: Simplexes, free: Pointer, logs: Pointer) -> None:
    ends, places = at(simplexes.ends, 0), at(simplexes.places, 0)
    positions, log_left = at(simplexes.positions, 0), at(simplexes.log_left, 0)
    for s in range(len(simplexes.ends) - 1):
        top, odds = 0.0, 0.0
        for i in range(ends[s], ends[s + 1]):
            logs[positions[i]] = 0.0 if places[i] < 0 else free[places[i]]
            top = max(top, logs[positions[i]])
        for i in range(ends[s], ends[s + 1]):
            odds += math.exp(logs[positions[i]] - top)
        top += math.log(odds)
        for i in range(ends[s], ends[s + 1]):
            logs[positions[i]] += log_left[i] - top


@routine
def logits_by_unit(chain: GibbsChain, free: Pointer, result: Pointer) -> None:
    """Fill (component, unit) logits of proportions that vary. They are not normalised."""
    plan, (q, stride) = chain.plan, chain.plan.z.shape
    expand(plan.logits, free, at(chain.logits, 0))
    for j in range(plan.k):
        combine(at(chain.logits, j * q), at(plan.z, 0), q, stride, stride, at(result, j * stride))


@routine
def expectation_step(chain: GibbsChain, free: Pointer, responsibilities: Pointer) -> float:
    """Return the log-likelihood with the labels summed out, and fill the responsibilities."""
    plan, coef = chain.plan, at(chain.coef, 0)
    k = plan.k
    n = plan.n_units
    stride = len(plan.weights)
    n_cells = len(plan.cells)
    weights, scratch = at(plan.weights, 0), at(chain.scratch, 0)
    has_kernels = len(plan.model.kernels) > 0
    expand(plan.coefficients, at(free, len(plan.logits.low)), coef)
    _log_probabilities(plan.probs, free, coef)
    if has_kernels:
        log_densities(plan.model, plan.data, coef, 1, at(chain.densities, 0))
    if len(plan.z):
        logits_by_unit(chain, free, responsibilities)
    else:
        _log_probabilities(plan.proportions, free, at(chain.logits, 0))
    for j in range(k):
        log_joint, density = at(responsibilities, j * stride), at(chain.densities, j * n)
        if not has_kernels:
            combine(at(coef, j * n_cells), at(plan.cells, 0), n_cells, stride, n, density)
            for i in range(0, n, WIDTH):
                store(density, i, load(density, i) + load(at(plan.offsets, j), i))
        constant = repeat(at(chain.logits, j)[0])
        for i in range(0, n, WIDTH):
            store(
                log_joint, i, load(density, i) + (load(log_joint, i) if len(plan.z) else constant)
            )
    loglik = normalise(responsibilities, k, stride, n, weights, scratch)
    if len(plan.z):
        logits_by_unit(chain, free, at(chain.densities, 0))
        loglik -= normalise(at(chain.densities, 0), k, stride, n, weights, scratch)
    return loglik


@routine
def chance_of_no_rows(chain: GibbsChain) -> float:
    """The probability, given the parameters, that a component taken at random holds no unit."""
    k = chain.plan.k
    n = chain.plan.n_units
    weights = at(chain.plan.weights, 0)
    chance = 0.0
    for j in range(k):
        responsibilities, logs = at(chain.responsibilities, j), repeat(0.0)
        expected = repeat(0.0)
        for i in range(0, n, WIDTH):
            expected += _where_weighted(load(weights, i), load(responsibilities, i))
        if total(expected) < _NEVER_EMPTY:
            for i in range(0, n, WIDTH):
                elsewhere = repeat(1.0) - load(responsibilities, i) / load(weights, i)
                logs += weigh(load(weights, i), log(maximum(elsewhere, repeat(1e-300))))
            chance += math.exp(total(logs))
    return chance / k


@routine
def _draw_single_labels(chain: GibbsChain) -> None:
    """One label for each unit, eight units at a time."""
    k, n, levels = chain.plan.k, chain.plan.n_units, at(chain.scratch, 0)
    for unit in range(n):
        levels[unit] = uniform(chain.random)
    for i in range(0, n, WIDTH):
        weights = load(at(chain.plan.weights, 0), i)
        whole = summed = before = repeat(0.0)
        for j in range(k):
            whole += load(at(chain.responsibilities, j), i)
        level = whole * load(levels, i)
        for j in range(k):
            summed += load(at(chain.responsibilities, j), i)
            reached = weights * _is_below(level, summed) if j < k - 1 else weights
            store(at(chain.counts, j), i, reached - before)
            before = reached


@routine
def _draw_counts(chain: GibbsChain) -> None:
    """A multinomial draw of the labels of each unit's copies."""
    k = chain.plan.k
    stride = len(chain.plan.weights)
    weights = at(chain.plan.weights, 0)
    random, sums = chain.random, zeros(k + 1)
    clear(chain.counts)
    for unit in range(chain.plan.n_units):
        responsibilities = at(at(chain.responsibilities, 0), unit)
        counts = at(at(chain.counts, 0), unit)
        left = weights[unit]
        for j in range(k):
            sums[j + 1] = sums[j] + responsibilities[j * stride]
        if left <= FEW_TRIALS:
            for _ in range(int(left)):
                level, label = uniform(random) * sums[k], 0
                for j in range(1, k):
                    label += sums[j] <= level
                counts[label * stride] += 1
            continue
        for j in range(k - 1, -1, -1):
            count = (
                binomial(random, left, responsibilities[j * stride] / sums[j + 1])
                if sums[j]
                else left
            )
            counts[j * stride], left = count, left - count


@routine
def draw_labels(chain: GibbsChain) -> None:
    if chain.plan.has_copies:
        _draw_counts(chain)
    else:
        _draw_single_labels(chain)
    for j in range(chain.plan.k):
        size = repeat(0.0)
        for i in range(0, chain.plan.n_units, WIDTH):
            size += load(at(chain.counts, j), i)
        at(chain.sizes, j)[0] = total(size)


@routine
def _excess(chain: GibbsChain, simplexes: Simplexes, logs: Pointer, gradient: Pointer) -> float:
    """The log of Python's prior over the flat Dirichlet that the proposal took in its place."""
    value = interpreted_prior(chain.plan, simplexes.interpreted, at(chain.free, 0), gradient)
    _log_probabilities(simplexes, at(chain.free, 0), logs)
    for i in range(len(simplexes.places)):
        value -= logs[at(simplexes.positions, i)[0]]
    return value


@routine
def _draw_simplexes(
    chain: GibbsChain, simplexes: Simplexes, counts: Pointer, logs: Pointer
) -> None:
    """Draw from the Dirichlet posterior, and correct for any other prior by Metropolis."""
    ends, places, free = at(simplexes.ends, 0), at(simplexes.places, 0), at(chain.free, 0)
    before, unused = zeros(len(simplexes.places)), zeros(len(chain.free))
    excess = _excess(chain, simplexes, logs, unused) if simplexes.interpreted >= 0 else 0.0
    for s in range(len(simplexes.ends) - 1):
        reference = 0.0
        for i in range(ends[s], ends[s + 1]):
            shape = at(simplexes.concentrations, i)[0] + counts[at(simplexes.positions, i)[0]]
            if places[i] < 0:
                reference = log_gamma(chain.random, shape)
            else:
                before[i] = free[places[i]]
                free[places[i]] = log_gamma(chain.random, shape) - reference
        if simplexes.interpreted >= 0:
            proposed = _excess(chain, simplexes, logs, unused)
            if proposed > excess - exponential(chain.random):
                excess = proposed
            else:
                for i in range(ends[s] + 1, ends[s + 1]):
                    free[places[i]] = before[i]


@routine
def draw_probabilities(chain: GibbsChain) -> None:
    """Draw any constant proportions, and any probabilities of cells, given the labels."""
    plan, (n_cells, stride) = chain.plan, chain.plan.cells.shape
    table, width = zeros(len(chain.coef)), len(chain.coef) // plan.k
    for j in range(plan.k if n_cells else 0):
        counts, sums = at(chain.counts, j), at(table, (j + 1) * width - n_cells)
        add_dots(counts, at(plan.cells, 0), n_cells, stride, plan.n_units, sums)
    _draw_simplexes(chain, plan.probs, table, at(chain.coef, 0))
    _draw_simplexes(chain, plan.proportions, at(chain.sizes, 0), at(chain.logits, 0))
