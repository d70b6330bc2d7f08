"""A mixture as compiled functions of its free vector, in three parts.

`accumulate` takes the sums of a range of units, which threads and partitions can add up. From the
sums, `update` makes the M-step, and `add_gradient` the gradient of the log-likelihood, which by
Fisher's identity is the expected score of the complete data. `em_step` is all three in one call.
"""

import math

import numpy as np

from pymixreg._compiled.em.chain_pass import Sequences
from pymixreg._compiled.em.m_step import Coefficients
from pymixreg._compiled.em.newton import Linear, expand, newton_step, pull_back
from pymixreg._compiled.em.probabilities import (
    Probabilities,
    most_likely,
    normalise_logits,
    score_of_logits,
)
from pymixreg._compiled.em.regression_pass import (
    OF_ROWS,
    OF_UNITS,
    Data,
    Model,
    Totals,
    count_units,
    run_pass,
)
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
from pymixreg._compiled.toolchain.structs import Matrix, Struct, maker


class Proportions(Struct):
    """The compiled form of a mixing."""

    accumulator: int
    """The `Engine`'s, unless entry is delayed."""
    logits: Linear
    """One logit for each component or, if the data have Z, its coefficients for those terms. A
    Markov chain has these for each move, and then the logits of an estimated start."""
    constant: Probabilities
    """The sets among those logits that have no predictors. Their M-step divides counts."""
    n_curved: int
    """How many of the last logits have an information matrix, and so take Newton's step."""
    nodes: Matrix
    """If the proportions are integrated out, the rule for that. Otherwise it is empty."""


class Engine(Struct):
    """The free vector holds the coordinates of the proportions, and then the components'."""

    accumulator: int
    """The address of a routine with the arguments of `accumulate`."""
    model: Model
    data: Data
    divisor: Data
    """Under delayed entry, the same rows censored there. Otherwise `data` again."""
    sequences: Sequences
    """Empty if the labels are independent."""
    proportions: Proportions
    coefficients: Coefficients


new_totals = maker(Totals)
NO_SEQUENCES = Sequences(
    starts=[], unit=[], labels=[], weights=[], Z=[[]], has_initial=0, initial_Z=np.empty((0, 0))
)


@routine
def expand_free(
    proportions: Proportions,
    coefficients: Coefficients,
    free: Pointer,
    logits: Pointer,
    coef: Pointer,
) -> None:
    """Fill the mixing's `logits` and the components' `coef`. Probabilities come as their logs."""
    expand(proportions.logits, free, logits)
    normalise_logits(proportions.constant, logits)
    expand(coefficients.linear, at(free, len(proportions.logits.low)), coef)
    normalise_logits(coefficients.cells, coef)


@routine
def accumulate(
    engine: Engine,
    logits: Pointer,
    coef: Pointer,
    given: Pointer,
    first: int,
    last: int,
    totals: Totals,
) -> float:
    """Fill blank totals for the units from `first` up to `last`, and return their log-likelihood.

    (component, unit) weights that are `given` take the place of the responsibilities, and the
    log-likelihood is then that of the complete data. A chain must be given all its units.
    """
    arguments = engine, logits, coef, given, first, last, totals
    return call_at(engine.accumulator, arguments)  # type: ignore[no-any-return]


@routine
def _accumulate_independent(
    engine: Engine,
    logits: Pointer,
    coef: Pointer,
    given: Pointer,
    first: int,
    last: int,
    totals: Totals,
) -> float:
    loglik = run_pass(engine.model, engine.data, coef, logits, given, first, last, totals)
    for j in range(0 if len(engine.data.Z) else len(engine.model.kernels)):
        count = at(totals.members, OF_UNITS)[j]
        at(totals.mixing_counts, 0)[j] = at(totals.mixing_score, 0)[j] = count
    return loglik


def independent(logits: Linear, constant: Probabilities, n_curved: int = 0) -> Proportions:
    """The compiled form of a mixing that draws each unit's label on its own."""
    address = address_of(_accumulate_independent)
    return Proportions(
        accumulator=address,
        logits=logits,
        constant=constant,
        n_curved=n_curved,
        nodes=np.empty((0, 0)),
    )


@routine
def update(
    proportions: Proportions,
    coefficients: Coefficients,
    totals: Totals,
    coef: Pointer,
    free: Pointer,
) -> None:
    """The M-step, in place. The totals were taken at `free`, whose coefficients are `coef`."""
    logits, n_curved = proportions.logits, proportions.n_curved
    if n_curved:
        squares = 0.0
        for i in range(len(logits.low)):
            squares += free[i] * free[i]
        # Under separation the reach grows with the coefficients, so they run off geometrically.
        growth, n_skipped = math.sqrt(squares), len(logits.origin) - n_curved
        score, information = at(totals.mixing_score, 0), at(totals.mixing_information, 0)
        newton_step(logits, score, information, n_skipped, n_curved, growth, free)
    most_likely(proportions.constant, logits, at(totals.mixing_counts, 0), free)

    of_components = at(free, len(logits.low))
    if coefficients.m_step:
        run_at(coefficients.m_step, (coefficients, totals, coef, of_components))
    most_likely(coefficients.cells, coefficients.linear, at(totals.score, 0), of_components)


@routine
def add_gradient(
    proportions: Proportions,
    coefficients: Coefficients,
    totals: Totals,
    logits: Pointer,
    coef: Pointer,
    gradient: Pointer,
) -> None:
    """Add the gradient in the free vector. It overwrites the totals' scores, so it comes last."""
    score_of_logits(proportions.constant, logits, at(totals.mixing_score, 0))
    pull_back(proportions.logits, at(totals.mixing_score, 0), gradient)

    k, width = totals.score.shape
    for j in range(k if coefficients.to_scores else 0):
        coef_j, count = at(coef, j * width), at(totals.members, OF_ROWS)[j]
        run_at(coefficients.to_scores, (coef_j, count, at(totals.score, j), nowhere(), width))
    score_of_logits(coefficients.cells, coef, at(totals.score, 0))
    pull_back(coefficients.linear, at(totals.score, 0), at(gradient, len(proportions.logits.low)))


@routine
def _open_totals(totals: Totals, engine: Engine, with_information: int) -> int:
    """Whether there is memory for blank totals. They must be closed in either case."""
    k, width = len(engine.model.kernels), engine.model.width
    n_logits = len(engine.proportions.logits.origin)
    n_curved = engine.proportions.n_curved
    totals.members = allocate(2, k)
    totals.score = allocate(k, width)
    totals.information = allocate(with_information * engine.model.has_curvature * k * width, width)
    totals.mixing_counts = allocate(1, n_logits)
    totals.mixing_score = allocate(1, n_logits)
    totals.mixing_information = allocate(with_information * n_curved, n_curved)
    of_mixing = totals.mixing_counts, totals.mixing_score, totals.mixing_information
    of_components = totals.members, totals.score, totals.information
    if not (is_allocated(of_mixing) and is_allocated(of_components)):
        return False
    clear(totals.members)
    clear(totals.score)
    clear(totals.information)
    clear(totals.mixing_counts)
    clear(totals.mixing_score)
    clear(totals.mixing_information)
    return True


@routine
def em_step(
    engine: Engine, free: Pointer, given: Pointer, following: Pointer, gradient: Pointer
) -> float:
    """Return the log-likelihood at `free`. Any of the other three pointers may be left out.

    Where EM goes from there is written to `following`, and the gradient is added to `gradient`.
    With `given` weights, it is one step towards the parameters that suit those weights.
    """
    proportions, coefficients = engine.proportions, engine.coefficients
    logits, coef = zeros(len(proportions.logits.origin)), zeros(len(coefficients.linear.origin))
    totals, loglik = new_totals(), math.nan
    if _open_totals(totals, engine, is_given(following)):
        expand_free(proportions, coefficients, free, logits, coef)
        loglik = accumulate(engine, logits, coef, given, 0, count_units(engine.data), totals)
        if is_given(following):
            for i in range(len(proportions.logits.low) + len(coefficients.linear.low)):
                following[i] = free[i]
            update(proportions, coefficients, totals, coef, following)
        if is_given(gradient):
            add_gradient(proportions, coefficients, totals, logits, coef, gradient)
    release(totals.members)
    release(totals.score)
    release(totals.information)
    release(totals.mixing_counts)
    release(totals.mixing_score)
    release(totals.mixing_information)
    return loglik


@routine
def m_steps(
    engine: Engine, free: Pointer, given: Pointer, count: int, size: int, following: Pointer
) -> None:
    """One step from `free` for each of `count` sets of given weights, to a row of `following`."""
    n_weights = len(engine.model.kernels) * count_units(engine.data)
    for i in range(count):
        em_step(engine, free, at(given, i * n_weights), at(following, i * size), nowhere())
