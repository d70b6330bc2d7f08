"""The pass of every parametric model: the E-step and the M-step's sums, in one read of the data.

Each component has one row of coefficients, on the scale of the links: those of its first linear
predictor, and then those of its other parameters. The pass knows a distribution only as a *kernel*,
which gives each row's log density and its derivatives in the linear predictors η.

`run_pass` takes the units about 200 rows at a time, in a *block* that never splits a group:

1. `_read` copies the block's rows side by side, so that they stay in the processor's cache.
2. `_log_densities` forms η = X β for each component, and runs its kernel.
3. `_e_step` adds the log proportions, and normalises the sums into responsibilities r.
4. `_add_component_sums` adds Σ r (∂ log f / ∂η) x to the score, and Σ r (−∂² log f / ∂η²) x xᵀ to
   the information. Where the proportions have predictors, `add_logit_sums` does the same for them.
"""

import math

from pymixreg._compiled.em.blocks import (
    BLOCK,
    add_dots,
    add_products,
    combine,
    copy_padded,
    normalise,
    weigh,
)
from pymixreg._compiled.toolchain.compiler import Pointer, part, routine, run_at
from pymixreg._compiled.toolchain.lanes import WIDTH, load, repeat, store, total
from pymixreg._compiled.toolchain.memory import (
    allocate,
    at,
    is_allocated,
    is_given,
    nowhere,
    release,
)
from pymixreg._compiled.toolchain.structs import IndexMatrix, Indices, Matrix, Struct, Vector, maker

FIRST_COEFFICIENT, FIRST_TERM, N_TERMS = range(3)
"""The three numbers of a *place*, which say which coefficients multiply which rows of X. A
parameter that is the same for all rows has one coefficient and no terms."""
PLACE_SIZE = 3
ADDRESS, CONTEXT, ITS_COLUMNS, ITS_COEFFICIENTS, ITS_PREDICTORS = range(5)
"""The numbers that describe one of `Model.routines`. The last three say where its own begin."""
ROUTINE_SIZE = 5
OF_UNITS, OF_ROWS = range(2)
"""The rows of `Totals.members`."""


class Data(Struct):
    """Rows, in the order of their groups. An array that does not apply is empty."""

    X: Matrix
    """The terms of all the linear predictors, (term, row)."""
    columns: Matrix
    """What the kernels read of the data, (column, row)."""
    records: Vector
    """Whatever more the model's `routines` read. A column tells them where a row's record lies."""
    Z: Matrix
    """The terms of the proportions, (term, unit)."""
    weights: Vector
    log_allowed: Matrix
    """(component, unit): minus infinity where a label rules the component out, and else zero."""
    starts: Indices
    """The first row of each group, and then the number of rows."""
    largest: int
    """The rows of the largest unit."""
    is_divisor: int
    """Whether the likelihood is divided by that of these rows, as under delayed entry."""


class Model(Struct):
    """What the kernels read and write."""

    kernels: Indices
    """The address of each component's kernel."""
    width: int
    """The coefficients of one component."""
    predictors: IndexMatrix
    """The place of each linear predictor. One that a routine fills has no terms."""
    routines: IndexMatrix
    """What computes the predictors that need a loop within a row, such as an integral."""
    derivatives: IndexMatrix
    """For each derivative that a kernel writes after its log density, the places of the two
    parameters that it is taken in. Scores come first, and their second place begins with -1."""
    firsts: Indices
    """Where each component's derivatives begin, and then the total for all components."""
    has_curvature: int
    """Whether the M-step needs second derivatives, and so the totals an information matrix."""
    terms_are_outputs: int
    """Whether the terms of a derivative are the kernel's own outputs, and not rows of X. That is
    how multivariate normals add up the products of their residuals."""


class Totals(Struct):
    """What a pass adds to. Of an information matrix, only the lower triangle holds."""

    members: Matrix
    """(2, component): the weight of each component's units, and then that of its rows."""
    score: Matrix
    """(component, coefficient)."""
    information: Matrix
    """(component × coefficient, coefficient). Empty if only the gradient is wanted."""
    mixing_counts: Matrix
    """(1, logit): the counts of the mixing's constant probabilities, which `engine` fills."""
    mixing_score: Matrix
    """(1, logit): the gradient in a logit's coefficient, or in a log probability."""
    mixing_information: Matrix
    """Among the logits that have predictors. Empty if only the gradient is wanted."""


class _Block(Struct):
    """Some whole units, and the memory that their stages share."""

    first_unit: int
    n_units: int
    first_row: int
    n_rows: int
    stride: int
    """The most data rows that it can hold, which is the length of each row of the matrices."""
    x: Matrix
    columns: Matrix
    z: Matrix
    predictors: Matrix
    outputs: Matrix
    """Component j's log density is row j + firsts[j], and derivative n is row j + n + 1."""
    responsibilities: Matrix
    """(component, unit): at first the log densities, and after the E-step weight times r."""
    proportions: Matrix
    """(component, unit): at first the logits, and after the E-step weight times proportion."""
    scratch: Matrix
    """The rows named below."""


_UNIT_WEIGHTS, _TEMPORARY, _ROW_WEIGHTS, _N_SCRATCH = 0, 1, 2, 4
"""`normalise` takes two rows from `_TEMPORARY` on. `_ROW_WEIGHTS` takes two as well, since it
is written in whole sets of lanes."""
_new_block = maker(_Block)


@routine
def _open(block: _Block, model: Model, data: Data) -> int:
    """Whether there is memory for the block. It must be closed in either case."""
    k, n_rows = len(model.kernels), data.columns.shape[1]
    stride = (max(min(BLOCK, n_rows), data.largest) + WIDTH - 1) // WIDTH * WIDTH
    block.stride = stride
    block.x = allocate(len(data.X), stride)
    block.columns = allocate(len(data.columns), stride)
    block.z = allocate(len(data.Z), stride)
    block.predictors = allocate(len(model.predictors), stride)
    block.outputs = allocate(k + len(model.derivatives), stride)
    block.responsibilities = allocate(k, stride)
    block.proportions = allocate(k, stride)
    block.scratch = allocate(_N_SCRATCH, stride)
    has_inputs = is_allocated((block.x, block.columns, block.z, block.predictors))
    return has_inputs and is_allocated(
        (block.outputs, block.responsibilities, block.proportions, block.scratch)
    )


@routine
def _close(block: _Block) -> None:
    release(block.x)
    release(block.columns)
    release(block.z)
    release(block.predictors)
    release(block.outputs)
    release(block.responsibilities)
    release(block.proportions)
    release(block.scratch)


@routine
def _read(block: _Block, data: Data, first_unit: int, end_unit: int) -> None:
    """Copy in as many whole units as fit. Side by side, their columns are read faster."""
    n_units = min(block.stride, end_unit - first_unit)
    first_row, n_rows = first_unit, n_units
    if len(data.starts):
        starts = at(data.starts, first_unit)
        first_row, most_units, n_units = starts[0], n_units, 1
        while n_units < most_units and starts[n_units + 1] - first_row <= block.stride:
            n_units += 1
        n_rows = starts[n_units] - first_row
    block.first_unit, block.n_units = first_unit, n_units
    block.first_row, block.n_rows = first_row, n_rows
    for term in range(len(data.X)):
        copy_padded(at(at(data.X, term), first_row), at(block.x, term), n_rows)
    for column in range(len(data.columns)):
        copy_padded(at(at(data.columns, column), first_row), at(block.columns, column), n_rows)


@routine
def run_kernel(
    model: Model,
    data: Data,
    j: int,
    coef: Pointer,
    x: Pointer,
    columns: Pointer,
    predictors: Pointer,
    outputs: Pointer,
    stride: int,
    size: int,
) -> None:
    """Fill component j's linear `predictors` from its own `coef`, and then its `outputs`."""
    for number in range(len(model.predictors)):
        place, eta = at(model.predictors, number), at(predictors, number * stride)
        slopes, terms = at(coef, place[FIRST_COEFFICIENT]), at(x, place[FIRST_TERM] * stride)
        combine(slopes, terms, place[N_TERMS], stride, size, eta)
    for number in range(len(model.routines)):
        own, records = at(model.routines, number), at(data.records, 0)
        read, slopes = at(columns, own[ITS_COLUMNS] * stride), at(coef, own[ITS_COEFFICIENTS])
        filled = at(predictors, own[ITS_PREDICTORS] * stride)
        run_at(own[ADDRESS], (own[CONTEXT], records, x, read, slopes, filled, stride, size))
    run_at(at(model.kernels, j)[0], (columns, predictors, coef, outputs, stride, size))


@routine
def _log_densities(block: _Block, model: Model, data: Data, coef: Pointer) -> None:
    """Run each component's kernel, and put each unit's log density in `responsibilities`."""
    stride, n_rows, n_units = block.stride, block.n_rows, block.n_units
    x, columns, predictors = at(block.x, 0), at(block.columns, 0), at(block.predictors, 0)
    for j in range(len(model.kernels)):
        coef_j, outputs = at(coef, j * model.width), at(block.outputs, j + at(model.firsts, j)[0])
        run_kernel(model, data, j, coef_j, x, columns, predictors, outputs, stride, n_rows)

        by_unit = at(block.responsibilities, j)
        if len(data.starts):
            # `by_row` is shifted, so that the data's own row numbers index it.
            starts, by_row = at(data.starts, block.first_unit), at(outputs, -block.first_row)
            store(by_unit, (n_units - 1) // WIDTH * WIDTH, repeat(0.0))
            for unit in range(n_units):
                row, summed = starts[unit], 0.0
                while row < starts[unit + 1]:
                    summed += by_row[row]
                    row += 1
                by_unit[unit] = summed
        else:
            copy_padded(outputs, by_unit, (n_rows + WIDTH - 1) // WIDTH * WIDTH)
        if len(data.log_allowed):
            log_allowed = at(at(data.log_allowed, j), block.first_unit)
            for unit in range(n_units):
                by_unit[unit] += log_allowed[unit]


@part
def _read_weights(source: Pointer, target: Pointer, size: int) -> None:
    """Copy weights, and give none to the padding."""
    copy_padded(source, target, size)
    for i in range(size, (size + WIDTH - 1) // WIDTH * WIDTH):
        target[i] = 0.0


@routine
def _e_step(block: _Block, data: Data, logits: Pointer, given: Pointer, n_given: int) -> float:
    """Turn the log densities into weighted responsibilities, and return the log-likelihood.

    Weights that are `given`, as (component, `n_given` units), take the responsibilities' place.
    It then returns the complete log-likelihood, Σ weight × (log proportion + log density).
    """
    k = len(block.responsibilities)
    q = len(data.Z)
    stride = block.stride
    size = block.n_units
    weights, temporary = at(block.scratch, _UNIT_WEIGHTS), at(block.scratch, _TEMPORARY)
    for i in range(0, size, WIDTH):
        store(weights, i, repeat(0.0 if is_given(given) else 1.0))
    if not is_given(given):
        source = at(data.weights, block.first_unit) if len(data.weights) else weights
        _read_weights(source, weights, size)
    elif data.is_divisor:
        # Knowing a unit's component does not change its chance of having entered.
        for j in range(k):
            for i in range(size):
                weights[i] += given[j * n_given + block.first_unit + i]
        given = nowhere()
    for term in range(q):
        copy_padded(at(at(data.Z, term), block.first_unit), at(block.z, term), size)

    loglik, complete = 0.0, repeat(0.0)
    for j in range(k):
        log_joint, unit_logits = at(block.responsibilities, j), at(block.proportions, j)
        combine(at(logits, j * q), at(block.z, 0), q, stride, size, unit_logits)
        for i in range(0, size, WIDTH):
            logit = load(unit_logits, i) if q else repeat(logits[j])
            store(log_joint, i, load(log_joint, i) + logit)
        if is_given(given):
            _read_weights(at(given, j * n_given + block.first_unit), temporary, size)
            for i in range(0, size, WIDTH):
                weight = load(temporary, i)
                complete += weigh(weight, load(log_joint, i))
                store(log_joint, i, weight)
                store(weights, i, load(weights, i) + weight)
    if not is_given(given):
        loglik += normalise(at(block.responsibilities, 0), k, stride, size, weights, temporary)
    if q:
        # The logits were not normalised above. This does that, and leaves weighted proportions.
        loglik -= normalise(at(block.proportions, 0), k, stride, size, weights, temporary)
    return loglik + total(complete)


@routine
def add_derivative(
    model: Model,
    number: int,
    weights: Pointer,
    values: Pointer,
    x: Pointer,
    weighted: Pointer,
    stride: int,
    size: int,
    score: Pointer,
    information: Pointer,
) -> None:
    """Carry one derivative's `values` by row to a component's `score` or its `information`.

    `weighted` is a row for temporary use.
    """
    left = at(model.derivatives, number)
    right, width, summed = at(left, PLACE_SIZE), model.width, repeat(0.0)
    for i in range(0, size, WIDTH):
        product = weigh(load(weights, i), load(values, i))
        store(weighted, i, product)
        summed += product
    x_left, n_left = at(x, left[FIRST_TERM] * stride), left[N_TERMS]
    x_right, n_right = at(x, right[FIRST_TERM] * stride), right[N_TERMS]
    is_score = right[FIRST_COEFFICIENT] < 0
    if is_score:
        sums = at(score, left[FIRST_COEFFICIENT])
    else:
        sums = at(information, left[FIRST_COEFFICIENT] * width + right[FIRST_COEFFICIENT])

    if not (n_left or n_right):
        sums[0] += total(summed)
    elif is_score:
        add_dots(weighted, x_left, n_left, stride, size, sums)
    elif not n_left:
        add_dots(weighted, x_right, n_right, stride, size, sums)
    elif not n_right:
        for term in range(n_left):
            add_dots(weighted, at(x_left, term * stride), 1, stride, size, at(sums, term * width))
    else:
        is_square = left[FIRST_COEFFICIENT] == right[FIRST_COEFFICIENT]
        add_products(
            weighted, x_left, n_left, x_right, n_right, is_square, stride, size, sums, width
        )


@routine
def _add_component_sums(block: _Block, model: Model, data: Data, totals: Totals) -> None:
    stride, size, firsts = block.stride, block.n_rows, at(model.firsts, 0)
    temporary = at(block.scratch, _TEMPORARY)
    for j in range(len(model.kernels)):
        weights, summed = at(block.responsibilities, j), repeat(0.0)
        for i in range(0, block.n_units, WIDTH):
            summed += load(weights, i)
        weight_of_units = weight_of_rows = total(summed)
        at(totals.members, OF_UNITS)[j] += weight_of_units
        if len(data.starts):
            by_unit, weights = weights, at(block.scratch, _ROW_WEIGHTS)
            starts, by_row = at(data.starts, block.first_unit), at(weights, -block.first_row)
            weight_of_rows = 0.0
            for unit in range(block.n_units):
                weight_of_rows += by_unit[unit] * (starts[unit + 1] - starts[unit])
                # A whole set of lanes is written, and the next unit overwrites the surplus.
                for row in range(starts[unit], starts[unit + 1], WIDTH):
                    store(by_row, row, repeat(by_unit[unit]))
            store(weights, size, repeat(0.0))
        at(totals.members, OF_ROWS)[j] += weight_of_rows

        x = at(block.outputs, j + firsts[j] + 1) if model.terms_are_outputs else at(block.x, 0)
        score, information = at(totals.score, j), at(totals.information, j * model.width)
        for number in range(firsts[j], firsts[j + 1]):
            is_score = at(model.derivatives, number)[PLACE_SIZE + FIRST_COEFFICIENT] < 0
            if not (is_score or len(totals.information)):
                break
            values = at(block.outputs, j + number + 1)
            add_derivative(
                model, number, weights, values, x, temporary, stride, size, score, information
            )


@routine
def add_logit_sums(
    k: int,
    q: int,
    z: Pointer,
    fitted: Pointer,
    counts: Pointer,
    weights: Pointer,
    temporary: Pointer,
    stride: int,
    size: int,
    score: Pointer,
    information: Pointer,
    width: int,
) -> None:
    """The score Σ (counts − fitted) z of a multinomial logit, and its information if that is given.

    z is (q, unit). `counts` and `fitted` are (k, unit), and both add up to the units' `weights`.
    Component 0 is the reference, so `information` begins with 1, in rows that are `width` long.
    """
    for j in range(1, k):
        fitted_j = at(fitted, j * stride)
        for i in range(0, size, WIDTH):
            store(temporary, i, load(counts, j * stride + i) - load(fitted_j, i))
        add_dots(temporary, z, q, stride, size, at(score, j * q))
        for m in range(1, j + 1 if is_given(information) else 0):
            fitted_m, delta = at(fitted, m * stride), repeat(1.0 * (m == j))
            for i in range(0, size, WIDTH):
                proportion = load(fitted_m, i) / load(weights, i)
                store(temporary, i, weigh(load(fitted_j, i), delta - proportion))
            sums = at(information, ((j - 1) * width + m - 1) * q)
            add_products(temporary, z, q, z, q, m == j, stride, size, sums, width)


@part
def count_units(data: Data) -> int:
    return len(data.starts) - 1 if len(data.starts) else data.columns.shape[1]


@routine
def run_pass(
    model: Model,
    data: Data,
    coef: Pointer,
    logits: Pointer,
    given: Pointer,
    first: int,
    last: int,
    totals: Totals,
) -> float:
    """Add the sums of the units from `first` up to `last`, and return their log-likelihood.

    `logits` holds the log proportions or, if the data have Z, each component's coefficients for
    it. `given` may hold (component, unit) weights to use in place of the responsibilities.
    """
    block, loglik = _new_block(), 0.0
    if not _open(block, model, data):
        loglik, last = math.nan, first
    while first < last:
        _read(block, data, first, last)
        _log_densities(block, model, data, coef)
        loglik += _e_step(block, data, logits, given, count_units(data))
        _add_component_sums(block, model, data, totals)
        if len(data.Z):
            n_logits = len(totals.mixing_information)
            fitted, counts = at(block.proportions, 0), at(block.responsibilities, 0)
            if data.is_divisor:
                # Its score is subtracted, and the information is that of the entrants' shares.
                fitted, counts = counts, fitted
            add_logit_sums(
                len(model.kernels),
                len(data.Z),
                at(block.z, 0),
                fitted,
                counts,
                at(block.scratch, _UNIT_WEIGHTS),
                at(block.scratch, _TEMPORARY),
                block.stride,
                block.n_units,
                at(totals.mixing_score, 0),
                at(totals.mixing_information, 0) if n_logits else nowhere(),
                n_logits,
            )
        first += block.n_units
    _close(block)
    return loglik


@routine
def log_densities(model: Model, data: Data, coef: Pointer, n_draws: int, result: Pointer) -> None:
    """Fill a (draw, component, unit) array, from (draw, component, coefficient) values."""
    block = _new_block()
    k = len(model.kernels)
    n_units = count_units(data)
    first = 0
    if not _open(block, model, data):
        first = n_units
    while first < n_units:
        _read(block, data, first, n_units)
        for draw in range(n_draws):
            _log_densities(block, model, data, at(coef, draw * k * model.width))
            for j in range(k):
                source = at(block.responsibilities, j)
                target = at(result, (draw * k + j) * n_units + first)
                for unit in range(block.n_units):
                    target[unit] = source[unit]
        first += block.n_units
    _close(block)
