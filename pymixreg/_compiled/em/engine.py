"""A whole mixture as compiled functions of its free vector."""

import math

from pymixreg._compiled.em.m_step import Coefficients, maximise
from pymixreg._compiled.em.newton import Linear, expand, newton_step, pull_back
from pymixreg._compiled.em.probabilities import (
    Probabilities,
    most_likely,
    normalise_logits,
    score_of_logits,
)
from pymixreg._compiled.em.regression_pass import Data, Model, Totals, count_units, run_pass
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.memory import (
    allocate,
    at,
    clear,
    is_allocated,
    is_given,
    nowhere,
    release,
    zeros,
)
from pymixreg._compiled.toolchain.structs import Struct, maker


class Proportions(Struct):
    logits: Linear
    """One logit for each component or, if the data have Z, its coefficients for those terms."""
    constant: Probabilities
    """One set, or none if the proportions vary."""


class Engine(Struct):
    """The free vector holds the coordinates of the proportions, and then the components'."""

    model: Model
    data: Data
    proportions: Proportions
    coefficients: Coefficients
    cells: Probabilities
    """If there are any sets, the coefficients are their logits, and the scores are their counts."""


new_totals = maker(Totals)


@routine
def open_totals(totals: Totals, model: Model, data: Data, with_information: int) -> int:
    """Whether there is memory for the totals. If there is, they must be closed."""
    k, width, q = len(model.kernels), model.width, len(data.Z)
    totals.members = allocate(2, k)
    totals.score = allocate(k, width)
    totals.information = allocate(with_information * model.has_curvature * k * width, width)
    totals.mixing_score = allocate(k, max(q, 1))
    totals.mixing_information = allocate(with_information * (k - 1) * q, (k - 1) * q)
    mixing = is_allocated((totals.members, totals.mixing_score, totals.mixing_information))
    if not (mixing and is_allocated((totals.score, totals.information))):
        close_totals(totals)
        return False
    clear(totals.members)
    clear(totals.score)
    clear(totals.information)
    clear(totals.mixing_score)
    clear(totals.mixing_information)
    return True


@routine
def close_totals(totals: Totals) -> None:
    release(totals.members)
    release(totals.score)
    release(totals.information)
    release(totals.mixing_score)
    release(totals.mixing_information)


@routine
def _sum_at(
    engine: Engine, free: Pointer, given: Pointer, coef: Pointer, logits: Pointer, totals: Totals
) -> float:
    """Run the pass, and leave in `coef` and `logits` the values at which it ran."""
    proportions, data = engine.proportions, engine.data
    expand(proportions.logits, free, logits)
    normalise_logits(proportions.constant, logits)
    expand(engine.coefficients.linear, at(free, len(proportions.logits.low)), coef)
    normalise_logits(engine.cells, coef)
    return run_pass(engine.model, data, coef, logits, given, 0, count_units(data), totals)


@routine
def _add_gradient(
    engine: Engine, coef: Pointer, logits: Pointer, totals: Totals, gradient: Pointer
) -> None:
    """It is made of the M-step's sums, which it overwrites."""
    mixing = engine.proportions.logits
    score_of_logits(engine.proportions.constant, logits, at(totals.members, 0))
    score_of_logits(engine.cells, coef, at(totals.score, 0))
    by_logit = totals.mixing_score if len(engine.data.Z) else totals.members
    pull_back(mixing, at(by_logit, 0), gradient)
    pull_back(engine.coefficients.linear, at(totals.score, 0), at(gradient, len(mixing.low)))


@routine
def loglik_and_gradient(engine: Engine, free: Pointer, gradient: Pointer) -> float:
    """Return the log-likelihood, and add its gradient."""
    totals, mixing, linear = new_totals(), engine.proportions.logits, engine.coefficients.linear
    if not open_totals(totals, engine.model, engine.data, 0):
        return math.nan
    coef, logits = zeros(len(linear.origin)), zeros(len(mixing.origin))
    value = _sum_at(engine, free, nowhere(), coef, logits, totals)
    _add_gradient(engine, coef, logits, totals, gradient)
    close_totals(totals)
    return value


@routine
def update_logits(
    logits: Linear, score: Pointer, information: Pointer, q: int, free: Pointer
) -> None:
    """The M-step of a multinomial logit with q terms."""
    squares = 0.0
    for i in range(len(logits.low)):
        squares += free[i] * free[i]
    # Under separation the reach grows with the coefficients, so they run off geometrically.
    newton_step(logits, score, information, q, len(logits.origin) - q, math.sqrt(squares), free)


@routine
def em_step(
    engine: Engine, free: Pointer, given: Pointer, following: Pointer, gradient: Pointer
) -> float:
    """Return the log-likelihood at `free`, and write where EM goes from there.

    With `given` weights, this is one step towards the parameters that suit those weights. If
    there is a `gradient`, that of the log-likelihood is added to it.
    """
    totals, mixing, linear = new_totals(), engine.proportions.logits, engine.coefficients.linear
    if not open_totals(totals, engine.model, engine.data, 1):
        return math.nan
    coef, logits = zeros(len(linear.origin)), zeros(len(mixing.origin))
    value = _sum_at(engine, free, given, coef, logits, totals)
    for i in range(len(mixing.low) + len(linear.low)):
        following[i] = free[i]
    if len(engine.cells.ends):
        most_likely(engine.cells, linear, at(totals.score, 0), at(following, len(mixing.low)))
    else:
        maximise(engine.coefficients, totals, at(following, len(mixing.low)))
    if len(engine.data.Z):
        score, information = at(totals.mixing_score, 0), at(totals.mixing_information, 0)
        update_logits(mixing, score, information, len(engine.data.Z), following)
    else:
        most_likely(engine.proportions.constant, mixing, at(totals.members, 0), following)
    if is_given(gradient):
        _add_gradient(engine, coef, logits, totals, gradient)
    close_totals(totals)
    return value
