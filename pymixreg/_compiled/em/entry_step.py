"""The `accumulate` of delayed entry: the sums of the rows, less those of the rows at entry."""

import math

from pymixreg._compiled.em.engine import Engine
from pymixreg._compiled.em.regression_pass import OF_UNITS, Totals, run_pass
from pymixreg._compiled.toolchain.compiler import Pointer, part, routine
from pymixreg._compiled.toolchain.memory import at, clear, zeros


@part
def _negate(values: Pointer, size: int) -> None:
    for i in range(size):
        values[i] = -values[i]


@routine
def _count_proportions(engine: Engine, logs: Pointer, entering: Pointer, totals: Totals) -> None:
    """Each proportion is multiplied by its component's members over its expected entrants.

    Counting those who never entered as missing data would make EM crawl.
    """
    k, fixed = len(engine.model.kernels), at(engine.proportions.constant.fixed, 0)
    members, score = at(totals.members, OF_UNITS), at(totals.mixing_score, 0)
    surplus, free_share = 0.0, 1e-300
    for j in range(k):
        score[j] = members[j] - entering[j]
        if math.isnan(fixed[j]):
            surplus += score[j]
            free_share += math.exp(logs[j])
    for j in range(k):
        # Beside fixed proportions, the free ones must share out the surplus that those leave.
        due = surplus / free_share * math.exp(logs[j])
        ratio = (members[j] + max(-due, 0.0)) / (entering[j] + max(due, 0.0) + 1e-300)
        at(totals.mixing_counts, 0)[j] = math.exp(logs[j]) * ratio


@routine
def accumulate_after_entry(
    engine: Engine,
    logits: Pointer,
    coef: Pointer,
    given: Pointer,
    first: int,
    last: int,
    totals: Totals,
) -> float:
    model, k = engine.model, len(engine.model.kernels)
    loglik = -run_pass(model, engine.divisor, coef, logits, given, first, last, totals)
    _negate(at(totals.score, 0), totals.score.size)
    _negate(at(totals.information, 0), totals.information.size)
    entering, of_logits = zeros(k), totals.mixing_information
    for j in range(k):
        entering[j] = at(totals.members, OF_UNITS)[j]
    clear(totals.members)

    # The logits keep the divisor's information, so the second pass is given no room for more.
    totals.mixing_information = of_logits[:0]
    loglik += run_pass(model, engine.data, coef, logits, given, first, last, totals)
    totals.mixing_information = of_logits
    if not len(engine.data.Z):
        _count_proportions(engine, logits, entering, totals)
    return loglik
