"""The pass of every regression: the E-step and the M-step's sums, in one read of the data.

Each component has one row of coefficients, on the scale of the links: those of its first linear
predictor, and then those of its other parameters. The pass knows a distribution only as a kernel,
which gives each row's log density and its derivatives in the linear predictors.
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
from pymixreg._compiled.toolchain.memory import allocate, at, is_allocated, is_given, release
from pymixreg._compiled.toolchain.structs import IndexMatrix, Indices, Matrix, Struct, Vector, maker


class Data(Struct):
    """Rows, in the order of their groups. An array that does not apply is empty."""

    X: Matrix
    """The terms of all the linear predictors, (term, row)."""
    columns: Matrix
    """What the kernels read of the data, (column, row)."""
    Z: Matrix
    """The terms of the proportions, (term, unit)."""
    weights: Vector
    barred: Matrix
    """(component, unit): minus infinity where a unit cannot be the component's, and else zero."""
    starts: Indices
    """The first row of each group, and then the number of rows."""
    largest: int
    """The rows of the largest unit."""


class Model(Struct):
    kernels: Indices
    """The address of each component's kernel."""
    width: int
    """The coefficients of one component."""
    predictors: IndexMatrix
    """For each linear predictor: its first coefficient, its first term, and how many it has."""
    derivatives: IndexMatrix
    """For each derivative that a kernel writes after its log density: the two predictors that it is
    taken in, each described as above. A constant has no terms, and a score has -1 as its second."""
    firsts: Indices
    """Where each component's derivatives begin, and then their number."""
    has_curvature: int
    """Whether the M-step needs second derivatives."""
    to_scores: int
    """It is 0 if the kernels write scores. If they write other statistics, it is the address of the
    routine that turns one component's sums of those into its scores and its information."""


class Totals(Struct):
    """What a pass adds to. Of an information matrix, only the lower triangle holds."""

    members: Matrix
    """(2, component): the weight of each component's units, and then that of its rows."""
    score: Matrix
    information: Matrix
    """(component × coefficient, coefficient). Empty if only the gradient is wanted."""
    mixing_score: Matrix
    mixing_information: Matrix
    """Of the components after the first, which is their reference."""


class _Block(Struct):
    unit: int
    n_units: int
    row: int
    n_rows: int
    stride: int
    x: Matrix
    columns: Matrix
    z: Matrix
    predictors: Matrix
    outputs: Matrix
    """Each component's log density, followed by its derivatives."""
    responsibilities: Matrix
    """By component and unit: the log densities, and later the weighted responsibilities."""
    proportions: Matrix
    spare: Matrix
    """The units' weights, and three rows for any use."""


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
    block.spare = allocate(4, stride)
    inputs = is_allocated((block.x, block.columns, block.z, block.predictors))
    return inputs and is_allocated(
        (block.outputs, block.responsibilities, block.proportions, block.spare)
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
    release(block.spare)


@routine
def _read(block: _Block, data: Data, unit: int, last: int) -> None:
    """Copy in as many whole units as fit. Side by side, their columns are read faster."""
    row, n_units = unit, min(block.stride, last - unit)
    n_rows = n_units
    if len(data.starts):
        starts = at(data.starts, unit)
        row, most, n_units = starts[0], n_units, 1
        while n_units < most and starts[n_units + 1] - row <= block.stride:
            n_units += 1
        n_rows = starts[n_units] - row
    block.unit, block.n_units, block.row, block.n_rows = unit, n_units, row, n_rows
    for a in range(len(data.X)):
        copy_padded(at(at(data.X, a), row), at(block.x, a), n_rows)
    for a in range(len(data.columns)):
        copy_padded(at(at(data.columns, a), row), at(block.columns, a), n_rows)


@routine
def _evaluate(block: _Block, model: Model, data: Data, coef: Pointer) -> None:
    """Run each component's kernel, and put each unit's log density in `responsibilities`."""
    stride, n_rows, n_units = block.stride, block.n_rows, block.n_units
    for j in range(len(model.kernels)):
        own, density = at(coef, j * model.width), at(block.outputs, j + at(model.firsts, j)[0])
        for s in range(len(model.predictors)):
            where = at(model.predictors, s)
            x, result = at(block.x, where[1]), at(block.predictors, s)
            combine(at(own, where[0]), x, where[2], stride, n_rows, result)
        inputs = at(block.columns, 0), at(block.predictors, 0), own, density, stride, n_rows
        run_at(at(model.kernels, j)[0], inputs)

        responsibilities = at(block.responsibilities, j)
        if len(data.starts):
            starts = at(data.starts, block.unit)
            by_row = at(density, -block.row)
            store(responsibilities, (n_units - 1) // WIDTH * WIDTH, repeat(0.0))
            for unit in range(n_units):
                row, summed = starts[unit], 0.0
                while row < starts[unit + 1]:
                    summed += by_row[row]
                    row += 1
                responsibilities[unit] = summed
        else:
            copy_padded(density, responsibilities, (n_rows + WIDTH - 1) // WIDTH * WIDTH)
        if len(data.barred):
            barred = at(at(data.barred, j), block.unit)
            for unit in range(n_units):
                responsibilities[unit] += barred[unit]


@part
def _read_weights(source: Pointer, target: Pointer, size: int) -> None:
    copy_padded(source, target, size)
    for i in range(size, (size + WIDTH - 1) // WIDTH * WIDTH):
        target[i] = 0.0


@routine
def _share_out(block: _Block, data: Data, logits: Pointer, given: Pointer, n_given: int) -> float:
    """The E-step. It returns the block's log-likelihood, and leaves weights in `responsibilities`.

    With `given` weights, it returns the weighted sum of the log joint densities instead.
    """
    k, q, stride, size = len(block.responsibilities), len(data.Z), block.stride, block.n_units
    weights, scratch, value = at(block.spare, 0), at(block.spare, 1), 0.0
    for i in range(0, size, WIDTH):
        store(weights, i, repeat(0.0 if is_given(given) else 1.0))
    if not is_given(given):
        _read_weights(at(data.weights, block.unit) if len(data.weights) else weights, weights, size)
    for a in range(q):
        copy_padded(at(at(data.Z, a), block.unit), at(block.z, a), size)

    summed = repeat(0.0)
    for j in range(k):
        responsibilities, own = at(block.responsibilities, j), at(block.proportions, j)
        combine(at(logits, j * q), at(block.z, 0), q, stride, size, own)
        for i in range(0, size, WIDTH):
            store(
                responsibilities,
                i,
                load(responsibilities, i) + (load(own, i) if q else repeat(logits[j])),
            )
        if is_given(given):
            _read_weights(at(given, j * n_given + block.unit), scratch, size)
            for i in range(0, size, WIDTH):
                w = load(scratch, i)
                summed += weigh(w, load(responsibilities, i))
                store(responsibilities, i, w)
                store(weights, i, load(weights, i) + w)
    if not is_given(given):
        value += normalise(at(block.responsibilities, 0), k, stride, size, weights, scratch)
    if q:
        # The logits were not normalised above. This does that, and leaves weighted proportions.
        value -= normalise(at(block.proportions, 0), k, stride, size, weights, scratch)
    return value + total(summed)


@routine
def _add_component_sums(block: _Block, model: Model, data: Data, totals: Totals) -> None:
    stride, size, width = block.stride, block.n_rows, model.width
    weighted, firsts = at(block.spare, 1), at(model.firsts, 0)
    for j in range(len(model.kernels)):
        weights, summed = at(block.responsibilities, j), repeat(0.0)
        for i in range(0, block.n_units, WIDTH):
            summed += load(weights, i)
        n_rows = total(summed)
        at(totals.members, 0)[j] += n_rows
        if len(data.starts):
            by_unit, weights, starts = weights, at(block.spare, 2), at(data.starts, block.unit)
            by_row, n_rows = at(weights, -block.row), 0.0
            for unit in range(block.n_units):
                n_rows += by_unit[unit] * (starts[unit + 1] - starts[unit])
                # A whole set of lanes is written, and the next unit overwrites the surplus.
                for row in range(starts[unit], starts[unit + 1], WIDTH):
                    store(by_row, row, repeat(by_unit[unit]))
            store(weights, size, repeat(0.0))
        at(totals.members, 1)[j] += n_rows

        for d in range(firsts[j], firsts[j + 1]):
            where, values = at(model.derivatives, d), at(block.outputs, j + d + 1)
            is_score, summed = where[3] < 0, repeat(0.0)
            if not (is_score or len(totals.information)):
                break
            for i in range(0, size, WIDTH):
                product = weigh(load(weights, i), load(values, i))
                store(weighted, i, product)
                summed += product
            left, right = at(block.x, where[1]), at(block.x, where[4])
            sums = at(at(totals.information, j * width + where[0]), where[3])
            if is_score:
                sums = at(at(totals.score, j), where[0])
            if not (where[2] or where[5]):
                sums[0] += total(summed)
            elif is_score or not where[2]:
                x, n_terms = (left, where[2]) if is_score else (right, where[5])
                add_dots(weighted, x, n_terms, stride, size, sums)
            elif not where[5]:
                for a in range(where[2]):
                    add_dots(weighted, at(left, a * stride), 1, stride, size, at(sums, a * width))
            else:
                same = where[0] == where[3]
                add_products(
                    weighted, left, where[2], right, where[5], same, stride, size, sums, width
                )


@routine
def _add_mixing_sums(block: _Block, totals: Totals) -> None:
    """The score and the information of a multinomial logit."""
    k, q, stride, size = len(block.responsibilities), len(block.z), block.stride, block.n_units
    weights, row, z = at(block.spare, 0), at(block.spare, 1), at(block.z, 0)
    for j in range(1, k):
        own, responsibilities = at(block.proportions, j), at(block.responsibilities, j)
        for i in range(0, size, WIDTH):
            store(row, i, load(responsibilities, i) - load(own, i))
        add_dots(row, z, q, stride, size, at(totals.mixing_score, j))
        for m in range(1, j + 1 if len(totals.mixing_information) else 0):
            other, same = at(block.proportions, m), repeat(1.0 * (m == j))
            for i in range(0, size, WIDTH):
                store(row, i, weigh(load(own, i), same - load(other, i) / load(weights, i)))
            sums = at(at(totals.mixing_information, (j - 1) * q), (m - 1) * q)
            add_products(row, z, q, z, q, m == j, stride, size, sums, (k - 1) * q)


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
    block, value = _new_block(), 0.0
    if not _open(block, model, data):
        value, last = math.nan, first
    while first < last:
        _read(block, data, first, last)
        _evaluate(block, model, data, coef)
        value += _share_out(block, data, logits, given, count_units(data))
        _add_component_sums(block, model, data, totals)
        if len(data.Z):
            _add_mixing_sums(block, totals)
        first += block.n_units
    _close(block)
    return value


@routine
def log_densities(model: Model, data: Data, coef: Pointer, n_draws: int, result: Pointer) -> None:
    """Fill a (draw, component, unit) array, from (draw, component, coefficient) values."""
    block, k, n_units, first = _new_block(), len(model.kernels), count_units(data), 0
    if not _open(block, model, data):
        first = n_units
    while first < n_units:
        _read(block, data, first, n_units)
        for draw in range(n_draws):
            _evaluate(block, model, data, at(coef, draw * k * model.width))
            for j in range(k):
                source, target = (
                    at(block.responsibilities, j),
                    at(result, (draw * k + j) * n_units + first),
                )
                for unit in range(block.n_units):
                    target[unit] = source[unit]
        first += block.n_units
    _close(block)
