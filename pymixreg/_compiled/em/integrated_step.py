"""The `accumulate` of two components whose proportions are integrated out, by a fixed rule."""

import math

from pymixreg._compiled.em.blocks import exp, log, maximum, weigh
from pymixreg._compiled.em.engine import Engine
from pymixreg._compiled.em.regression_pass import Totals, count_units, log_densities, run_pass
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.lanes import WIDTH, load, repeat, store, total
from pymixreg._compiled.toolchain.memory import (
    allocate,
    at,
    clear,
    is_allocated,
    is_given,
    release,
    zeros,
)

_FIRST, _SECOND, _LOG_WEIGHT = range(3)
"""The columns of `Proportions.nodes`."""
_NEGLIGIBLE = 40.0
"""A node whose log-likelihood is so far below the highest adds nothing to the integral."""


@routine
def _loglik_at(node: Pointer, scaled: Pointer, stride: int) -> float:
    """`scaled` has three rows: each component's densities, and the units' weights."""
    summed, first, second = repeat(0.0), repeat(node[_FIRST]), repeat(node[_SECOND])
    for i in range(0, stride, WIDTH):
        mixed = first * load(scaled, i) + second * load(scaled, stride + i)
        summed += weigh(load(scaled, 2 * stride + i), log(mixed))
    return total(summed)


@routine
def _integrate(
    nodes: Pointer, n_nodes: int, scaled: Pointer, stride: int, ratios: Pointer
) -> float:
    """Return the log integral, and fill the posterior means of proportion over mixed density.

    The log-likelihood is concave in the proportion. So its peak is found by bisection, and only
    the nodes around that are visited.
    """
    low, high = 0, n_nodes - 1
    while low < high:
        middle = (low + high) // 2
        here = _loglik_at(at(nodes, 3 * middle), scaled, stride)
        if here < _loglik_at(at(nodes, 3 * middle + 3), scaled, stride):
            low = middle + 1
        else:
            high = middle
    top = _loglik_at(at(nodes, 3 * low), scaled, stride)
    logs, highest = zeros(n_nodes), top + nodes[3 * low + _LOG_WEIGHT]
    # A sharp prior may put its mass where the likelihood is low.
    for m in range(n_nodes):
        logs[m] = -math.inf
    for direction in (-1, 1):
        m, loglik = low + (direction > 0), top
        while 0 <= m < n_nodes:
            if loglik + nodes[3 * m + _LOG_WEIGHT] > highest - _NEGLIGIBLE:
                loglik = _loglik_at(at(nodes, 3 * m), scaled, stride)
                logs[m] = loglik + nodes[3 * m + _LOG_WEIGHT]
                highest = max(highest, logs[m])
            m += direction
    integral = 0.0
    for m in range(n_nodes):
        if logs[m] > highest - _NEGLIGIBLE:
            mass = math.exp(logs[m] - highest)
            first, second = repeat(nodes[3 * m + _FIRST]), repeat(nodes[3 * m + _SECOND])
            integral += mass
            for i in range(0, stride, WIDTH):
                share = repeat(mass) / (first * load(scaled, i) + second * load(scaled, stride + i))
                store(ratios, i, load(ratios, i) + first * share)
                store(ratios, stride + i, load(ratios, stride + i) + second * share)
    for i in range(2 * stride):
        ratios[i] /= integral
    return highest + math.log(integral)


@routine
def accumulate_integrated(
    engine: Engine,
    logits: Pointer,
    coef: Pointer,
    given: Pointer,
    first: int,
    last: int,
    totals: Totals,
) -> float:
    model, data, nodes = engine.model, engine.data, engine.proportions.nodes
    if is_given(given):
        return run_pass(model, data, coef, logits, given, first, last, totals)
    n, loglik = count_units(data), math.nan
    stride = (n + WIDTH - 1) // WIDTH * WIDTH
    by_unit, work = allocate(2, n), allocate(5, stride)
    if is_allocated((by_unit, work)):
        clear(work)
        values, scaled, weights, ratios = at(by_unit, 0), at(work, 0), at(work, 2), at(work, 3)
        log_densities(model, data, coef, 1, values)
        for i in range(n):
            scaled[i], scaled[stride + i] = values[i], values[n + i]
            weights[i] = at(data.weights, i)[0] if len(data.weights) else 1.0
        tops = repeat(0.0)
        for i in range(0, stride, WIDTH):
            one, other = load(scaled, i), load(scaled, stride + i)
            top = maximum(one, other)
            store(scaled, i, exp(one - top))
            store(scaled, stride + i, exp(other - top))
            # The product with zero passes on a NaN in either.
            tops += weigh(
                load(weights, i), top + (load(scaled, i) + load(scaled, stride + i)) * repeat(0.0)
            )
        loglik = total(tops) + _integrate(at(nodes, 0), len(nodes), scaled, stride, ratios)
        for j in range(2):
            for i in range(n):
                values[j * n + i] = weights[i] * scaled[j * stride + i] * ratios[j * stride + i]
        run_pass(model, data, coef, logits, values, first, last, totals)
    release(by_unit)
    release(work)
    return loglik
