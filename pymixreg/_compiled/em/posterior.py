"""The log posterior density of the free vector, for samplers that never call back into Python."""

import math

from pymixreg._compiled.em.blocks import dot
from pymixreg._compiled.em.engine import Engine, em_step
from pymixreg._compiled.em.newton import Linear, expand, pull_back
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.memory import at, nowhere, zeros
from pymixreg._compiled.toolchain.structs import IndexMatrix, Matrix, Struct, Vector

SIMPLEX, SPHERE, ALTERNATIVE = range(3)
"""The kinds of group that terms may form."""
FIRST, END, KIND = range(3)
"""The columns of `Priors.groups`."""
IS_LOG, POWER, RATE, EXPONENT, OF_LOG, CENTRE, INVERSE = range(7)
SQUARE, TAILS, ABSOLUTE, LOW, HIGH, POOLED = range(7, 13)
"""The columns of `Priors.table`. `PriorTerms` gives the formula that they fill."""


class Priors(Struct):
    """A sum of terms, each in one linear function of the free vector. See `PriorTerms`."""

    linear: Linear
    table: Matrix
    groups: IndexMatrix
    constant: float


class PosteriorDensity(Struct):
    engine: Engine
    priors: Priors


class Whitened(Struct):
    """The posterior in the coordinates z of `centre + factor @ z`, where `factor` is triangular."""

    posterior: PosteriorDensity
    centre: Vector
    factor: Matrix


@routine
def _term(term: Pointer, u: float, slope: Pointer) -> float:
    """The value of one row of the table. It also writes the slope in u."""
    is_log, of_log = term[IS_LOG], term[OF_LOG]
    power, rate, exponent = term[POWER], term[RATE], term[EXPONENT]
    centre, inverse = term[CENTRE], term[INVERSE]
    square, tails, absolute = term[SQUARE], term[TAILS], term[ABSOLUTE]
    x = math.exp(u) if is_log else u
    if x < term[LOW] or x > term[HIGH]:
        return -math.inf
    log_x, by_log, by_x = u, power, 0.0
    if not is_log:
        log_x = math.log(x) if power or rate or of_log else 0.0
    value = power * log_x
    if rate:
        decay = rate * math.exp(exponent * log_x)
        value, by_log = value - decay, by_log - exponent * decay
    if inverse:
        z = ((log_x if of_log else x) - centre) * inverse
        value -= 0.5 * square * z * z + absolute * abs(z)
        value -= tails * math.log1p(z * z) if tails else 0.0
        by_z = (square + 2 * tails / (1 + z * z)) * z + math.copysign(absolute, z)
        by_log -= by_z * inverse if of_log else 0.0
        by_x -= 0.0 if of_log else by_z * inverse
    if is_log:
        slope[0] = by_log + (by_x * x if by_x else 0.0)
    else:
        slope[0] = by_x + (by_log / x if by_log else 0.0)
    return value


@routine
def _log_sum_exp(values: Pointer, count: int) -> float:
    top, total = -math.inf, 0.0
    for i in range(count):
        top = max(top, values[i])
    for i in range(count):
        total += math.exp(values[i] - top)
    return top + math.log(total) if top > -math.inf else top


@routine
def log_prior(priors: Priors, free: Pointer, gradient: Pointer) -> float:
    """Return the log prior density, and add its gradient."""
    value = priors.constant
    n_terms = len(priors.table)
    n_groups = len(priors.groups)
    linked, values, slopes = zeros(n_terms), zeros(n_terms), zeros(n_terms)
    alternatives, n_alternatives, first_alternative = zeros(n_groups), 0, 0
    expand(priors.linear, free, linked)
    for i in range(n_terms):
        values[i] = _term(at(priors.table, i), linked[i], at(slopes, i))
    for g in range(n_groups):
        group = at(priors.groups, g)
        first, end, kind = group[FIRST], group[END], group[KIND]
        if kind == SIMPLEX:
            log_total = _log_sum_exp(at(linked, first), end - first)
            weight = 0.0
            for i in range(first, end):
                weight += at(priors.table, i)[POWER]
            value -= weight * log_total
            for i in range(first, end):
                slopes[i] -= weight * math.exp(linked[i] - log_total)
        elif kind == SPHERE:
            squares = dot(at(linked, first), at(linked, first), end - first)
            power = at(priors.table, first)[POOLED]
            value -= power * math.log1p(squares)
            for i in range(first, end):
                slopes[i] -= 2 * power * linked[i] / (1 + squares)
        else:
            for i in range(first, end):
                alternatives[n_alternatives] += values[i]
                values[i] = 0.0
            first_alternative, n_alternatives = g - n_alternatives, n_alternatives + 1
    for i in range(n_terms):
        value += values[i]
    mixture = _log_sum_exp(alternatives, n_alternatives) if n_alternatives else 0.0
    if not value + mixture > -math.inf:
        return -math.inf
    for a in range(n_alternatives):
        group = at(priors.groups, first_alternative + a)
        for i in range(group[FIRST], group[END]):
            slopes[i] *= math.exp(alternatives[a] - mixture)
    pull_back(priors.linear, slopes, gradient)
    return value + mixture


@routine
def log_priors(priors: Priors, states: Pointer, count: int, size: int, values: Pointer) -> None:
    unused = zeros(size)
    for i in range(count):
        values[i] = log_prior(priors, at(states, i * size), unused)


@routine
def weight_of_tails(priors: Priors, free: Pointer) -> float:
    """The precision of the normal that a t acts as here, over that at its centre."""
    linked, largest = zeros(len(priors.table)), 0.0
    expand(priors.linear, free, linked)
    for g in range(len(priors.groups)):
        group = at(priors.groups, g)
        if group[KIND] == SPHERE:
            in_sphere = at(linked, group[FIRST])
            largest = max(largest, dot(in_sphere, in_sphere, group[END] - group[FIRST]))
    return 1 / (1 + largest)


@routine
def log_posterior(posterior: PosteriorDensity, free: Pointer, gradient: Pointer) -> float:
    """Return the log posterior density, with every constant, and add its gradient."""
    value = log_prior(posterior.priors, free, gradient)
    if value > -math.inf:
        value += em_step(posterior.engine, free, nowhere(), nowhere(), gradient)
    return value if math.isfinite(value) else -math.inf


@routine
def log_posteriors(
    posterior: PosteriorDensity, states: Pointer, count: int, size: int, values: Pointer
) -> None:
    unused = zeros(size)
    for i in range(count):
        values[i] = log_posterior(posterior, at(states, i * size), unused)


@routine
def density_for_nuts(size: int, z: Pointer, slope: Pointer, value: Pointer, data: Whitened) -> int:
    """nutpie's callback. A positive result tells it to turn back from this point."""
    free, gradient, check = zeros(size), zeros(size), 0.0
    for i in range(size):
        row, x = at(data.factor, i), at(data.centre, i)[0]
        for j in range(i + 1):
            x += row[j] * z[j]
        free[i], slope[i] = x, 0.0
    value[0] = log_posterior(data.posterior, free, gradient)
    for i in range(size):
        row, check = at(data.factor, i), check + gradient[i]
        for j in range(i + 1):
            slope[j] += row[j] * gradient[i]
    return 0 if math.isfinite(value[0] + check) else 4


@routine
def draw_for_nuts(size: int, n_kept: int, z: Pointer, kept: Pointer, data: Whitened) -> int:
    """nutpie's callback for what to keep of a draw."""
    for i in range(size):
        kept[i] = z[i]
    return 0
