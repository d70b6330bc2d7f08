"""The density of one block of coordinates, given the labels and all the other coordinates."""

import math

from pymixreg._compiled.em.blocks import add_dots, add_products, combine, normalise, weigh
from pymixreg._compiled.em.newton import Linear, add_information, expand, pull_back
from pymixreg._compiled.em.posterior import log_prior, weight_of_tails
from pymixreg._compiled.gibbs.labels import logits_by_unit
from pymixreg._compiled.gibbs.state import CoordinateBlock, GibbsChain, interpreted_prior, linear_at
from pymixreg._compiled.toolchain.compiler import Pointer, routine, run_at
from pymixreg._compiled.toolchain.lanes import WIDTH, load, repeat, store, total
from pymixreg._compiled.toolchain.memory import at, clear, is_given, nowhere, zeros


@routine
def gather_members(chain: GibbsChain) -> None:
    """Copy each component's rows together, so that a kernel reads only those that it holds."""
    data, members, end = chain.plan.data, chain.members, 0
    rows, weights, starts = at(members.rows, 0), at(members.weights, 0), at(data.starts, 0)
    for j in range(chain.plan.k):
        counts, first, summed = at(chain.counts, j), end, 0.0
        if len(data.starts):
            for unit in range(chain.plan.n_units):
                for row in range(starts[unit], starts[unit + 1] if counts[unit] else 0):
                    rows[end], weights[end], end = row, counts[unit], end + 1
                    summed += counts[unit]
        else:
            # A branch on the label would be mispredicted, so the next row overwrites a stranger.
            for row in range(chain.plan.n_units):
                rows[end], weights[end] = row, counts[row]
                end += counts[row] > 0
            summed = at(chain.sizes, j)[0]
        while end % WIDTH:
            rows[end], weights[end], end = rows[end - 1], 0.0, end + 1
        at(members.firsts, j)[0], at(members.lengths, j)[0] = first, end - first
        at(members.totals, j)[0] = summed
    for a in range(len(data.X) + len(data.columns)):
        b = a - len(data.X)
        source = at(data.X, a) if b < 0 else at(data.columns, b)
        target = at(members.x, a) if b < 0 else at(members.columns, b)
        for i in range(end):
            target[i] = source[rows[i]]


@routine
def _of_component(chain: GibbsChain, j: int, linear: Linear, score: Pointer) -> float:
    """The log density of a component's rows. With `score`, take the sums that `linear` needs."""
    model, members = chain.plan.model, chain.members
    first, size, stride = at(members.firsts, j)[0], at(members.lengths, j)[0], len(members.weights)
    own, weights = at(chain.coef, j * model.width), at(members.weights, first)
    x, outputs, summed = at(at(members.x, 0), first), at(members.outputs, 0), repeat(0.0)
    for s in range(len(model.predictors)):
        where, result = at(model.predictors, s), at(members.predictors, s)
        combine(at(own, where[0]), at(x, where[1] * stride), where[2], stride, size, result)
    columns, predictors = at(at(members.columns, 0), first), at(members.predictors, 0)
    run_at(at(model.kernels, j)[0], (columns, predictors, own, outputs, stride, size))
    for i in range(0, size, WIDTH):
        summed += weigh(load(weights, i), load(outputs, i))
    if not is_given(score):
        return total(summed)

    weighted, ones = at(members.outputs, len(members.outputs) - 1), len(members.x) - 1
    firsts, starts, width = at(model.firsts, j), at(linear.starts, 0), model.width
    for d in range(firsts[0], firsts[1]):
        where, values = at(model.derivatives, d), at(members.outputs, d - firsts[0] + 1)
        a, n_left, b, n_right = where[0], max(where[2], 1), where[3], max(where[5], 1)
        unused = starts[a] == starts[a + n_left] or (b >= 0 and starts[b] == starts[b + n_right])
        # Statistics that are not scores may bear on any coefficient, except for counts of cells.
        if unused and (where[2] or not model.to_scores):
            continue
        for i in range(0, size, WIDTH):
            store(weighted, i, weigh(load(weights, i), load(values, i)))
        left = at(x, (where[1] if where[2] else ones) * stride)
        right = at(x, (where[4] if where[5] else ones) * stride)
        if b < 0:
            add_dots(weighted, left, n_left, stride, size, at(score, a))
        else:
            sums = at(at(chain.information, 0), a * width + b)
            add_products(weighted, left, n_left, right, n_right, a == b, stride, size, sums, width)
    if model.to_scores:
        count = at(members.totals, j)[0]
        run_at(model.to_scores, (own, count, score, at(chain.information, 0), width))
    return total(summed)


@routine
def _of_logits(chain: GibbsChain, score: Pointer) -> float:
    """The log probability of the labels under a multinomial logit. With `score`, take its sums."""
    plan, (q, stride), summed = chain.plan, chain.plan.z.shape, repeat(0.0)
    k, n, z, weights = plan.k, plan.n_units, at(plan.z, 0), at(plan.weights, 0)
    fitted, row = at(chain.trial, 0), at(chain.spare, 0)
    logits_by_unit(chain, at(chain.free, 0), fitted)
    for i in range(0, k * stride, WIDTH):
        summed += weigh(load(at(chain.counts, 0), i), load(fitted, i))
    value = total(summed) - normalise(fitted, k, stride, n, weights, row)
    for j in range(1, k if is_given(score) else 0):
        own = at(fitted, j * stride)
        for i in range(0, n, WIDTH):
            store(row, i, load(at(chain.counts, j), i) - load(own, i))
        add_dots(row, z, q, stride, n, at(score, j * q))
        for m in range(1, j + 1):
            for i in range(0, n, WIDTH):
                other = load(fitted, m * stride + i) / load(weights, i)
                store(row, i, weigh(load(own, i), repeat(1.0 * (m == j)) - other))
            sums = at(at(chain.information, 0), (j * k * q + m) * q)
            add_products(row, z, q, z, q, m == j, stride, n, sums, k * q)
    return value


@routine
def conditional(chain: GibbsChain, block: CoordinateBlock, gradient: Pointer) -> float:
    """The log density, up to a constant. With `gradient`, also fill that and `chain.precision`."""
    plan = chain.plan
    free = at(chain.free, 0)
    size = len(block.places)
    slopes = zeros(len(chain.free))
    value = log_prior(block.priors, free, slopes)
    if block.interpreted >= 0:
        value += interpreted_prior(plan, block.interpreted, free, slopes)
    if not value > -math.inf:
        return -math.inf
    with_sums, precision = is_given(gradient), at(chain.precision, 0)
    tails = weight_of_tails(block.priors, free) if with_sums else 0.0
    for a in range(size if with_sums else 0):
        gradient[a] = slopes[at(block.places, a)[0]]
        for b in range(size):
            precision[a * size + b] = at(block.precision, a)[b] + tails * at(block.of_spheres, a)[b]
    expand(plan.coefficients, at(free, len(plan.logits.low)), at(chain.coef, 0))
    width = plan.model.width if len(block.components) else len(plan.logits.origin)
    score = zeros(width) if with_sums else nowhere()
    for n in range(len(block.linears)):
        linear = linear_at(at(block.linears, n)[0])
        if with_sums:
            clear(chain.information)
            for a in range(width):
                score[a] = 0.0
        if not len(block.components):
            value += _of_logits(chain, score)
        elif at(chain.members.lengths, at(block.components, n)[0])[0]:
            value += _of_component(chain, at(block.components, n)[0], linear, score)
        if with_sums:
            pull_back(linear, score, gradient)
            add_information(linear, at(chain.information, 0), 0, width, precision)
    return value if value < math.inf else -math.inf
