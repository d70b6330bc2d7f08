"""The conditional logit's log probability of each choice, and its derivatives.

A row of the pass is one choice. Its terms are those of each *rival*, an alternative that was not
chosen, less those of the one that was. Each lane works on a choice of its own.
"""

from pymixreg._compiled.em.blocks import combine
from pymixreg._compiled.toolchain import special
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.lanes import WIDTH, lanewise, load, repeat, store, where
from pymixreg._compiled.toolchain.memory import at
from pymixreg._compiled.toolchain.structs import Struct

ABSENT = -1e300
"""The offset of a rival that only pads a smaller choice."""

_greater = lanewise(lambda a, b: where(a > b, a, b))
_exp = lanewise(lambda x: where(x < -700.0, 0.0, special.exp(x)))
_log = lanewise(special.log)


class ChoiceSets(Struct):
    n_terms: int
    n_rivals: int
    """In the largest choice."""
    has_curvature: int


@routine
def weigh_rivals(
    sets: ChoiceSets,
    records: Pointer,
    x: Pointer,
    offsets: Pointer,
    coef: Pointer,
    results: Pointer,
    stride: int,
    size: int,
) -> None:
    """A routine of the pass, whose columns are the rivals' offsets.

    The results are each rival's probability, the log probability of the choice, the scores, and
    then the lower triangle of the information.
    """
    p, n_rivals = sets.n_terms, sets.n_rivals
    log_density, scores = at(results, n_rivals * stride), at(results, (n_rivals + 1) * stride)
    for r in range(n_rivals):
        combine(coef, at(x, r * p * stride), p, stride, size, at(results, r * stride))
    for i in range(0, size, WIDTH):
        top = repeat(0.0)
        for place in range(i, i + n_rivals * stride, stride):
            store(results, place, load(results, place) + load(offsets, place))
            top = _greater(top, load(results, place))
        total = _exp(repeat(0.0) - top)
        for place in range(i, i + n_rivals * stride, stride):
            store(results, place, _exp(load(results, place) - top))
            total += load(results, place)
        store(log_density, i, repeat(0.0) - top - _log(total))
        for place in range(i, i + n_rivals * stride, stride):
            store(results, place, load(results, place) / total)

        for a in range(p):
            score = repeat(0.0)
            for r in range(n_rivals):
                score -= load(results, r * stride + i) * load(x, (r * p + a) * stride + i)
            store(scores, a * stride + i, score)
        entry = p * stride + i
        for a in range(p * sets.has_curvature):
            for b in range(a + 1):
                moment = repeat(0.0) - load(scores, a * stride + i) * load(scores, b * stride + i)
                for r in range(n_rivals):
                    terms, share = at(x, r * p * stride + i), load(results, r * stride + i)
                    moment += share * load(terms, a * stride) * load(terms, b * stride)
                store(scores, entry, moment)
                entry += stride
