"""A whole mixture as compiled functions of its free vector."""

import math

from pymixreg._compiled.em.chain_pass import Sequences
from pymixreg._compiled.em.m_step import Coefficients
from pymixreg._compiled.em.newton import Linear, expand, newton_step, pull_back
from pymixreg._compiled.em.probabilities import (
    Probabilities,
    most_likely,
    normalise_logits,
    score_of_logits,
)
from pymixreg._compiled.em.regression_pass import Data, Model, Totals, count_units, run_pass
from pymixreg._compiled.toolchain.compiler import Pointer, address_of, call_at, routine, run_at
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
    """The compiled form of a mixing."""

    step: int
    """The address of its part of `em_step`, a routine with the arguments of `_independent_step`."""
    logits: Linear
    """One logit for each component or, if the data have Z, its coefficients for those terms. A
    Markov chain has these for each move, and then the logits of an estimated start."""
    constant: Probabilities
    """The sets among those logits that have no predictors."""
    sequences: Sequences
    """Empty if the labels are independent."""


class Engine(Struct):
    """The free vector holds the coordinates of the proportions, and then the components'."""

    model: Model
    data: Data
    proportions: Proportions
    coefficients: Coefficients
    cells: Probabilities
    """The sets of coefficients that are logits, and whose scores are counts."""


new_totals = maker(Totals)
_NO_SEQUENCES = Sequences(starts=[], unit=[], labels=[], weights=[], Z=[[]], has_initial=0)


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
def update_logits(
    logits: Linear, score: Pointer, information: Pointer, q: int, free: Pointer
) -> None:
    """The M-step of a multinomial logit, whose first q coefficients are its reference's."""
    squares = 0.0
    for i in range(len(logits.low)):
        squares += free[i] * free[i]
    # Under separation the reach grows with the coefficients, so they run off geometrically.
    newton_step(logits, score, information, q, len(logits.origin) - q, math.sqrt(squares), free)


@routine
def _independent_step(
    engine: Engine,
    coef: Pointer,
    logits: Pointer,
    given: Pointer,
    totals: Totals,
    following: Pointer,
    gradient: Pointer,
) -> float:
    """Fill the totals and return the log-likelihood.

    It moves the mixing's coordinates of `following`, and adds to those of `gradient`, if given.
    """
    own, data, q = engine.proportions, engine.data, len(engine.data.Z)
    value = run_pass(engine.model, data, coef, logits, given, 0, count_units(data), totals)
    score = at(totals.mixing_score if q else totals.members, 0)
    if is_given(following):
        if q:
            update_logits(own.logits, score, at(totals.mixing_information, 0), q, following)
        most_likely(own.constant, own.logits, score, following)
    if is_given(gradient):
        score_of_logits(own.constant, logits, score)
        pull_back(own.logits, score, gradient)
    return value


def independent(logits: Linear, constant: Probabilities) -> Proportions:
    step = address_of(_independent_step)
    return Proportions(step=step, logits=logits, constant=constant, sequences=_NO_SEQUENCES)


@routine
def em_step(
    engine: Engine, free: Pointer, given: Pointer, following: Pointer, gradient: Pointer
) -> float:
    """Return the log-likelihood at `free`. Any of the other three pointers may be left out.

    Where EM goes from there is written to `following`, and the gradient is added to `gradient`.
    With `given` weights for independent labels, it is one step towards the parameters that suit
    those weights.
    """
    totals, mixing, linear = new_totals(), engine.proportions, engine.coefficients.linear
    if not open_totals(totals, engine.model, engine.data, is_given(following)):
        return math.nan
    coef, logits = zeros(len(linear.origin)), zeros(len(mixing.logits.origin))
    first, score = len(mixing.logits.low), at(totals.score, 0)
    expand(mixing.logits, free, logits)
    normalise_logits(mixing.constant, logits)
    expand(linear, at(free, first), coef)
    normalise_logits(engine.cells, coef)
    for i in range(first + len(linear.low) if is_given(following) else 0):
        following[i] = free[i]
    value = call_at(mixing.step, (engine, coef, logits, given, totals, following, gradient))
    if is_given(following):
        if engine.coefficients.step:
            arguments = engine.coefficients, totals, coef, at(following, first)
            run_at(engine.coefficients.step, arguments)
        most_likely(engine.cells, linear, score, at(following, first))
    if is_given(gradient):
        k, width = totals.score.shape
        for j in range(k if engine.model.to_scores else 0):
            own, count = at(coef, j * width), at(totals.members, 1)[j]
            run_at(engine.model.to_scores, (own, count, at(totals.score, j), nowhere(), width))
        score_of_logits(engine.cells, coef, score)
        pull_back(linear, score, at(gradient, first))
    close_totals(totals)
    return value


@routine
def loglik_and_gradient(engine: Engine, free: Pointer, gradient: Pointer) -> float:
    """Return the log-likelihood, and add its gradient."""
    return em_step(engine, free, nowhere(), nowhere(), gradient)
