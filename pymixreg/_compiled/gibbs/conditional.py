"""The density of one block of coordinates, given the labels and all the other coordinates."""

import math

from pymixreg._compiled.em.blocks import normalise, weigh
from pymixreg._compiled.em.newton import Linear, add_information, expand, pull_back
from pymixreg._compiled.em.posterior import log_prior, weight_of_tails
from pymixreg._compiled.em.regression_pass import (
    FIRST_COEFFICIENT,
    N_TERMS,
    PLACE_SIZE,
    add_derivative,
    add_logit_sums,
    run_kernel,
)
from pymixreg._compiled.gibbs.labels import logits_by_unit
from pymixreg._compiled.gibbs.state import CoordinateBlock, GibbsChain, interpreted_prior, linear_at
from pymixreg._compiled.toolchain.compiler import Pointer, part, routine, run_at
from pymixreg._compiled.toolchain.lanes import WIDTH, load, repeat, total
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


@part
def _has_no_coordinate(linear: Linear, place: Pointer) -> int:
    """Whether none of the coefficients at a place moves with the block."""
    starts = at(linear.starts, place[FIRST_COEFFICIENT])
    return starts[0] == starts[max(place[N_TERMS], 1)]


@routine
def _of_component(chain: GibbsChain, j: int, linear: Linear, score: Pointer) -> float:
    """The log density of a component's rows. With `score`, take the sums that `linear` needs."""
    model, members, to_scores = chain.plan.model, chain.members, chain.plan.to_scores
    first = at(members.firsts, j)[0]
    size = at(members.lengths, j)[0]
    stride = len(members.weights)
    coef, weights = at(chain.coef, j * model.width), at(members.weights, first)
    x, columns = at(at(members.x, 0), first), at(at(members.columns, 0), first)
    outputs, log_density = at(members.outputs, 0), repeat(0.0)
    predictors = at(members.predictors, 0)
    run_kernel(model, chain.plan.data, j, coef, x, columns, predictors, outputs, stride, size)
    for i in range(0, size, WIDTH):
        log_density += weigh(load(weights, i), load(outputs, i))
    if not is_given(score):
        return total(log_density)

    x = at(members.outputs, 1) if model.terms_are_outputs else x
    temporary, information = at(members.outputs, len(members.outputs) - 1), at(chain.information, 0)
    firsts = at(model.firsts, j)
    for number in range(firsts[0], firsts[1]):
        left = at(model.derivatives, number)
        right = at(left, PLACE_SIZE)
        is_unused = _has_no_coordinate(linear, left) or (
            right[FIRST_COEFFICIENT] >= 0 and _has_no_coordinate(linear, right)
        )
        # Statistics that are not scores may bear on any coefficient, except for counts of cells.
        is_statistic = to_scores and (model.terms_are_outputs or not left[N_TERMS])
        if is_statistic or not is_unused:
            values = at(members.outputs, number - firsts[0] + 1)
            add_derivative(
                model, number, weights, values, x, temporary, stride, size, score, information
            )
    if to_scores:
        run_at(to_scores, (coef, at(members.totals, j)[0], score, information, model.width))
    return total(log_density)


@routine
def _of_logits(chain: GibbsChain, score: Pointer) -> float:
    """The log probability of the labels under a multinomial logit. With `score`, take its sums."""
    plan, (q, stride), summed = chain.plan, chain.plan.z.shape, repeat(0.0)
    k, n, z, weights = plan.k, plan.n_units, at(plan.z, 0), at(plan.weights, 0)
    fitted, row = at(chain.trial, 0), at(chain.scratch, 0)
    logits_by_unit(chain, at(chain.free, 0), fitted)
    for i in range(0, k * stride, WIDTH):
        summed += weigh(load(at(chain.counts, 0), i), load(fitted, i))
    value = total(summed) - normalise(fitted, k, stride, n, weights, row)
    if is_given(score):
        # The information of all k × q coefficients, from the first that is not the reference's.
        information, counts = at(at(chain.information, 0), (k * q + 1) * q), at(chain.counts, 0)
        add_logit_sums(k, q, z, fitted, counts, weights, row, stride, n, score, information, k * q)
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
