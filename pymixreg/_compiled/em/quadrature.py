"""Each group's likelihood with one or two random effects integrated out, and its derivatives.

The effects are L u, for a standard normal u. The rule is the trapezoid's, on a grid around the mode
of u. Its error falls exponentially with the spacing, provided that the grid resolves both the peak
and any edge of a row's density, as where a logit saturates. Gauss and Hermite's rule sees only the
peak. The grid goes on outwards until the integrand is negligible, so a long tail is followed.

A kernel is given eight nodes of each of a group's rows at a time, one in each lane.
"""

import math

from pymixreg._compiled.em.regression_pass import FIRST_COEFFICIENT, FIRST_TERM, N_TERMS, PLACE_SIZE
from pymixreg._compiled.toolchain import special
from pymixreg._compiled.toolchain.compiler import Pointer, part, routine, run_at
from pymixreg._compiled.toolchain.lanes import WIDTH, lanewise, load, repeat, store, total, where
from pymixreg._compiled.toolchain.memory import allocate, at, clear, is_allocated, release, zeros
from pymixreg._compiled.toolchain.structs import IndexMatrix, Matrix, Struct, Vector, maker

LOG_DENSITY, MEAN, CORNER, STEPS, COUNTS, SCORES = 0, 1, 3, 5, 8, 10
"""The results: the mean of u, the grid, the scores, and then the lower triangle of the information.

Node (i, j) of the grid is `CORNER` + i (`STEPS`[0], 0) + j (`STEPS`[1], `STEPS`[2]).
"""
SLOPE, BEND, EDGE, SLOPE_2, BEND_21, BEND_22, EDGE_21, EDGE_22, N_OF_MODE = range(1, 10)
"""What the kernel of the mode gives after the log density: its slopes in u, its curvatures where
those are positive, and the squared rates at which u crosses the density's edges."""

_SPACING_AT_PEAK = 0.9
"""In deviations. A normal integrand then has an error of 1e-10."""
_SPACING_AT_EDGE = 0.85
"""In widths of an edge. The error of a Poisson row is then 1e-5 at most, and a logit's far less."""
_FINEST = 24.0, 4.0
"""For one effect and for two, how many times the edges may divide the spacing at the peak."""
_DEPTH = 17.0
"""The grid ends where the log of the integrand is so far below its peak."""
_LONGEST = 640
"""The most nodes on one side of the mode, at a fineness of 1."""
_MOST_STEPS, _NEAR_MODE = 40, 0.02
"""Of Newton's method, which ends once the squared distance to the mode is this, in deviations."""
STRIDES = 0.0, 1.0, 1 / 256, 1 / 32, 1 / 8, 1 / 2, 2.0, 6.0
"""The multiples of Newton's step that the lanes try at once."""

_root_of_weight = lanewise(lambda x: where(x > -60.0, special.exp(0.5 * x), 0.0))
_weigh = lanewise(lambda weights, values: where(weights > 0.0, weights * values, 0.0))


class Quadrature(Struct):
    """A record holds a group's rows, each as its terms and then its columns."""

    n_effects: int
    n_terms: int
    n_columns: int
    width: int
    """The coefficients before those of L, which follow column by column."""
    predictors: IndexMatrix
    """The places of the linear predictors. The kernels take u as further ones."""
    derivatives: IndexMatrix
    """As in `Model`. Without curvatures, no information is given."""
    has_curvature: int
    kernel: int
    kernel_of_mode: int
    fineness: float
    """What the spacing is divided by."""
    strides: Vector


class _Group(Struct):
    """The memory for one group at a time. Each number of a row is repeated in a set of lanes."""

    rule: Quadrature
    size: int
    coef: Matrix
    columns: Matrix
    predictors: Matrix
    outputs: Matrix
    by_row: Matrix
    """Each derivative, summed over the nodes with their weights."""
    moments: Matrix
    """The same for 1, for u, and then for the products of the group's scores."""
    lanes: Matrix
    """The rows named below."""
    top: float
    """The log of the integrand at which the weight is 1."""


_U, _VALUES, _SCORES = 0, 2, 3
_new_group = maker(_Group)


@part
def _count_coefficients(rule: Quadrature) -> int:
    return rule.width + rule.n_effects * rule.n_effects


@routine
def _open(group: _Group, rule: Quadrature, largest: int) -> int:
    """Whether there is memory for the group. It must be closed in either case."""
    stride, size = largest * WIDTH, _count_coefficients(rule)
    group.rule = rule
    group.coef = allocate(1, size)
    group.columns = allocate(rule.n_columns, stride)
    group.predictors = allocate(len(rule.predictors) + rule.n_effects, stride)
    group.outputs = allocate(max(1 + len(rule.derivatives), N_OF_MODE), stride)
    group.by_row = allocate(len(rule.derivatives), stride)
    group.moments = allocate(3 + rule.has_curvature * size * (size + 1) // 2, WIDTH)
    group.lanes = allocate(_SCORES + size, WIDTH)
    has_inputs = is_allocated((group.coef, group.columns, group.predictors, group.outputs))
    return has_inputs and is_allocated((group.by_row, group.moments, group.lanes))


@routine
def _close(group: _Group) -> None:
    for matrix in (group.coef, group.columns, group.predictors, group.outputs):
        release(matrix)
    for matrix in (group.by_row, group.moments, group.lanes):
        release(matrix)


@routine
def _read(group: _Group, record: Pointer, size: int) -> None:
    """The rows of the matrices are as long as this group needs, so that they lie close."""
    rule, coef, stride = group.rule, at(group.coef, 0), size * WIDTH
    columns, predictors = at(group.columns, 0), at(group.predictors, 0)
    group.size = size
    for i in range(size):
        row = at(record, i * (rule.n_terms + rule.n_columns))
        for c in range(rule.n_columns):
            store(columns, c * stride + i * WIDTH, repeat(row[rule.n_terms + c]))
        for number in range(len(rule.predictors)):
            place, value = at(rule.predictors, number), 0.0
            for a in range(place[N_TERMS]):
                value += coef[place[FIRST_COEFFICIENT] + a] * row[place[FIRST_TERM] + a]
            store(predictors, number * stride + i * WIDTH, repeat(value))
    by_row = at(group.by_row, 0)
    for i in range(0, len(rule.derivatives) * stride, WIDTH):
        store(by_row, i, repeat(0.0))
    clear(group.moments)


@routine
def _evaluate(group: _Group, kernel: int) -> None:
    """Run a kernel at the nodes in `_U`, and put the log of the integrand in `_VALUES`."""
    rule, stride, values = group.rule, group.size * WIDTH, repeat(0.0)
    predictors, outputs = at(group.predictors, 0), at(group.outputs, 0)
    for b in range(rule.n_effects):
        u, target = load(at(group.lanes, _U + b), 0), (len(rule.predictors) + b) * stride
        values -= repeat(0.5) * u * u
        for i in range(0, stride, WIDTH):
            store(predictors, target + i, u)
    run_at(kernel, (at(group.columns, 0), predictors, at(group.coef, 0), outputs, stride, stride))
    for i in range(0, stride, WIDTH):
        values += load(outputs, i)
    store(at(group.lanes, _VALUES), 0, values)


@routine
def _climb(group: _Group, mode: Pointer, sums: Pointer) -> None:
    """Find the mode, the height there, and the `sums` of its kernel, with the prior's share."""
    rule, stride, strides = group.rule, group.size * WIDTH, load(at(group.rule.strides, 0), 0)
    first, second, values = at(group.lanes, _U), at(group.lanes, _U + 1), at(group.lanes, _VALUES)
    outputs, step, step_2 = at(group.outputs, 0), 0.0, 0.0
    mode[0] = mode[1] = 0.0
    for iteration in range(_MOST_STEPS):
        store(first, 0, repeat(mode[0]) + strides * repeat(step))
        store(second, 0, repeat(mode[1]) + strides * repeat(step_2))
        _evaluate(group, rule.kernel_of_mode)
        best = 0
        for lane in range(1, WIDTH):
            best = lane if values[lane] > values[best] else best
        if iteration and not best:
            step, step_2 = step / 2048, step_2 / 2048
            if abs(step) + abs(step_2) > 1e-6:
                continue
            return
        mode[0], mode[1], group.top = first[best], second[best], values[best]
        for number in range(1, N_OF_MODE):
            summed = 0.0
            for i in range(0, stride if number < SLOPE_2 or rule.n_effects > 1 else 0, WIDTH):
                summed += outputs[number * stride + i + best]
            sums[number] = summed
        sums[BEND] += 1.0
        sums[BEND_22] += 1.0
        slope, slope_2 = sums[SLOPE] - mode[0], sums[SLOPE_2] - mode[1]
        tilt = sums[BEND_21] / sums[BEND]
        step_2 = (slope_2 - tilt * slope) / max(sums[BEND_22] - tilt * sums[BEND_21], 1.0)
        step = slope / sums[BEND] - tilt * step_2
        distance = step * slope + step_2 * slope_2
        if distance < _NEAR_MODE:
            mode[0], mode[1] = mode[0] + step, mode[1] + step_2
            group.top += distance / 2
            return


@routine
def _choose_steps(group: _Group, sums: Pointer, steps: Pointer) -> None:
    """The spacing changes smoothly with the parameters, and so does the error of the rule."""
    rule, q = group.rule, group.rule.n_effects
    of_peak = 1 / _SPACING_AT_PEAK**2
    of_edges = q / (_SPACING_AT_EDGE**2 * max(group.size, 1))
    ratio = of_edges * (sums[EDGE] / sums[BEND] + sums[EDGE_22] / sums[BEND_22]) / q
    finest = _FINEST[0] if q == 1 else _FINEST[1]
    of_edges /= math.hypot(1.0, ratio / finest**2)
    along = of_peak * sums[BEND] + of_edges * sums[EDGE]
    tilt = (of_peak * sums[BEND_21] + of_edges * sums[EDGE_21]) / along
    across = of_peak * sums[BEND_22] + of_edges * sums[EDGE_22] - tilt * tilt * along
    steps[0] = 1 / (math.sqrt(along) * rule.fineness)
    steps[2] = 1 / (math.sqrt(max(across, 1.0)) * rule.fineness) if q > 1 else 0.0
    steps[1] = -tilt * steps[2]


@routine
def _raise_top(group: _Group, top: float) -> None:
    """For an integrand with another peak, so much higher that its weights could overflow."""
    factor, by_row, moments = math.exp(group.top - top), at(group.by_row, 0), at(group.moments, 0)
    for i in range(len(group.by_row) * group.size * WIDTH):
        by_row[i] *= factor
    for i in range(group.moments.size):
        moments[i] *= factor
    group.top = top


@routine
def _add_nodes(group: _Group, record: Pointer) -> float:
    """Add the nodes in `_U` to the sums, and return the log of the integrand's greatest there."""
    rule, stride, values = group.rule, group.size * WIDTH, at(group.lanes, _VALUES)
    _evaluate(group, rule.kernel)
    highest = -math.inf
    for lane in range(WIDTH):
        highest = values[lane] if values[lane] > highest else highest
    if highest > group.top + 100:
        _raise_top(group, highest)
    root = _root_of_weight(load(values, 0) - repeat(group.top))
    weight, moments = root * root, at(group.moments, 0)
    store(moments, 0, load(moments, 0) + weight)
    for b in range(rule.n_effects):
        mean = at(group.moments, 1 + b)
        store(mean, 0, load(mean, 0) + weight * load(at(group.lanes, _U + b), 0))
    by_row, outputs = at(group.by_row, 0), at(at(group.outputs, 0), stride)
    for i in range(0, len(rule.derivatives) * stride, WIDTH):
        store(by_row, i, load(by_row, i) + _weigh(weight, load(outputs, i)))
    if not rule.has_curvature:
        return highest

    scores, length = at(group.lanes, _SCORES), rule.n_terms + rule.n_columns
    for number in range(len(rule.derivatives)):
        place, of_rows = at(rule.derivatives, number), at(outputs, number * stride)
        if place[PLACE_SIZE + FIRST_COEFFICIENT] >= 0:
            break
        for a in range(max(place[N_TERMS], 1)):
            terms, summed = at(record, place[FIRST_TERM] + a), repeat(0.0)
            for i in range(group.size):
                summed += load(of_rows, i * WIDTH) * repeat(
                    terms[i * length] if place[N_TERMS] else 1.0
                )
            store(scores, (place[FIRST_COEFFICIENT] + a) * WIDTH, _weigh(root, summed))
    products, entry = at(group.moments, 3), 0
    for a in range(_count_coefficients(rule)):
        score = load(scores, a * WIDTH)
        for b in range(a + 1):
            store(products, entry, load(products, entry) + score * load(scores, b * WIDTH))
            entry += WIDTH
    return highest


@routine
def _walk(
    group: _Group, record: Pointer, centre: float, second: float, step: float, reached: Pointer
) -> float:
    """Add one line of the grid. `reached` gains its counts of nodes below and above the centre."""
    first, values, highest = at(group.lanes, _U), at(group.lanes, _VALUES), -math.inf
    store(at(group.lanes, _U + 1), 0, repeat(second))
    for side in range(2):
        count, outwards = 0, step if side else -step
        while count < _LONGEST * group.rule.fineness:
            for lane in range(WIDTH):
                first[lane] = centre + (count + lane + 0.5) * outwards
            highest, count = max(highest, _add_nodes(group, record)), count + WIDTH
            last = values[WIDTH - 1]
            if not (last > group.top - _DEPTH or last > values[WIDTH - 2]):
                break
        reached[side] = max(reached[side], count)
    return highest


@routine
def _write_derivatives(group: _Group, record: Pointer, results: Pointer, stride: int) -> None:
    """The mean score over the nodes and, by Louis's identity, the observed information."""
    rule, size = group.rule, _count_coefficients(group.rule)
    scale, length = 1 / total(load(at(group.moments, 0), 0)), rule.n_terms + rule.n_columns
    information = at(results, size * stride)
    for a in range(size + rule.has_curvature * size * (size + 1) // 2):
        results[a * stride] = 0.0
    for number in range(len(rule.derivatives)):
        left, right = at(rule.derivatives, number), at(at(rule.derivatives, number), PLACE_SIZE)
        for i in range(group.size):
            value = scale * total(load(at(group.by_row, 0), (number * group.size + i) * WIDTH))
            row, other = at(record, i * length), right[FIRST_COEFFICIENT]
            for m in range(max(left[N_TERMS], 1)):
                a = left[FIRST_COEFFICIENT] + m
                product = value * row[left[FIRST_TERM] + m] if left[N_TERMS] else value
                if other < 0:
                    results[a * stride] += product
                    continue
                for n in range(min(max(right[N_TERMS], 1), a - other + 1)):
                    term = row[right[FIRST_TERM] + n] if right[N_TERMS] else 1.0
                    information[(a * (a + 1) // 2 + other + n) * stride] += product * term
    for a in range(size * rule.has_curvature):
        for b in range(a + 1):
            entry = a * (a + 1) // 2 + b
            square = scale * total(load(at(group.moments, 3 + entry), 0))
            information[entry * stride] += results[a * stride] * results[b * stride] - square


@routine
def _integrate(group: _Group, record: Pointer, results: Pointer, stride: int) -> None:
    q, mode, sums, steps, reached = (
        group.rule.n_effects,
        zeros(2),
        zeros(N_OF_MODE),
        zeros(3),
        zeros(4),
    )
    _climb(group, mode, sums)
    _choose_steps(group, sums, steps)
    if q == 1:
        _walk(group, record, mode[0], 0.0, steps[0], reached)
        reached[2] = reached[3] = 0.5
    for side in range(2 if q > 1 else 0):
        highest = math.inf
        while highest > group.top - _DEPTH and reached[2 + side] < _LONGEST * group.rule.fineness:
            line = (reached[2 + side] + 0.5) * (1 if side else -1)
            centre, second = mode[0] + line * steps[1], mode[1] + line * steps[2]
            highest = _walk(group, record, centre, second, steps[0], reached)
            reached[2 + side] += 1
    mass = total(load(at(group.moments, 0), 0))
    cell = steps[0] / math.sqrt(2 * math.pi) * (steps[2] / math.sqrt(2 * math.pi) if q > 1 else 1)
    results[LOG_DENSITY * stride] = group.top + math.log(mass * cell)
    for b in range(2):
        results[(MEAN + b) * stride] = total(load(at(group.moments, 1 + b), 0)) / mass
        results[(CORNER + b) * stride] = mode[b] + (0.5 - reached[2]) * steps[1 + b]
        results[(COUNTS + b) * stride] = reached[2 * b] + reached[2 * b + 1]
    results[CORNER * stride] += (0.5 - reached[0]) * steps[0]
    for b in range(3):
        results[(STEPS + b) * stride] = steps[b]
    _write_derivatives(group, record, at(results, SCORES * stride), stride)


@routine
def integrate_groups(
    rule: Quadrature,
    records: Pointer,
    x: Pointer,
    columns: Pointer,
    coef: Pointer,
    results: Pointer,
    stride: int,
    size: int,
) -> None:
    """A routine of the pass. Its two columns are where each group's record begins, and its rows.

    After the other coefficients, `coef` has the log deviations and angle of a `CovarianceMatrix`.
    """
    group, largest, n_coefficients = _new_group(), 1, _count_coefficients(rule)
    n_results = SCORES + n_coefficients * (2 + rule.has_curvature * (n_coefficients + 1)) // 2
    for g in range(size):
        largest = max(largest, int(columns[stride + g]))
    n_done = size if _open(group, rule, largest) else 0
    if n_done:
        own, first = at(group.coef, 0), rule.width
        for a in range(first):
            own[a] = coef[a]
        own[first] = math.exp(coef[first])
        if rule.n_effects > 1:
            deviation, angle = math.exp(coef[first + 3]), coef[first + 2]
            own[first + 1], own[first + 2] = deviation * math.tanh(angle), 0.0
            own[first + 3] = deviation / math.cosh(angle)
    for g in range(min(stride, (size + WIDTH - 1) // WIDTH * WIDTH)):
        n_rows = int(columns[stride + g]) if g < n_done else 0
        if n_rows:
            record = at(records, int(columns[g]))
            _read(group, record, n_rows)
            _integrate(group, record, at(results, g), stride)
        else:
            for a in range(n_results):
                results[a * stride + g] = 0.0 if n_done else math.nan
    _close(group)
