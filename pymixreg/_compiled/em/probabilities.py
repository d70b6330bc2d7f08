"""Sets of probabilities, as logits against one free entry of each set.

Constant proportions are one such set, and latent classes have one for each item in each class.
"""

import math

from pymixreg._compiled.em.newton import Linear
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.memory import at
from pymixreg._compiled.toolchain.structs import Indices, Struct, Vector

_TINY = 1e-300
"""It stands for a probability that is fixed at 0, so that 0 log 0 is 0."""


class Probabilities(Struct):
    firsts: Indices
    """The first entry of each set. It is empty if there are no sets."""
    ends: Indices
    """The entry after each set's last."""
    fixed: Vector
    """The value of each entry that is fixed, and NaN for those that share out the rest."""
    least: float
    """The M-step keeps each probability above this."""


NO_PROBABILITIES = Probabilities(firsts=[], ends=[], fixed=[], least=0.0)


@routine
def normalise_logits(sets: Probabilities, logits: Pointer) -> None:
    """Turn the logits into log probabilities, in place."""
    firsts, ends, fixed = at(sets.firsts, 0), at(sets.ends, 0), at(sets.fixed, 0)
    for s in range(len(sets.ends)):
        top, odds, rest = 0.0, 0.0, 1.0
        for e in range(firsts[s], ends[s]):
            top = max(top, logits[e])
        for e in range(firsts[s], ends[s]):
            odds += math.exp(logits[e] - top) if math.isnan(fixed[e]) else 0.0
            rest -= 0.0 if math.isnan(fixed[e]) else fixed[e]
        shift = math.log(rest / odds) - top
        for e in range(firsts[s], ends[s]):
            logits[e] = logits[e] + shift if math.isnan(fixed[e]) else math.log(fixed[e] + _TINY)


@routine
def score_of_logits(sets: Probabilities, logs: Pointer, counts: Pointer) -> None:
    """Turn the counts into the gradient in the logits, in place."""
    firsts, ends, fixed = at(sets.firsts, 0), at(sets.ends, 0), at(sets.fixed, 0)
    for s in range(len(sets.ends)):
        total, rest = 0.0, 1.0
        for e in range(firsts[s], ends[s]):
            total += counts[e] if math.isnan(fixed[e]) else 0.0
            rest -= 0.0 if math.isnan(fixed[e]) else fixed[e]
        for e in range(firsts[s], ends[s]):
            counts[e] -= total * math.exp(logs[e]) / rest if math.isnan(fixed[e]) else counts[e]


@routine
def most_likely(sets: Probabilities, logits: Linear, counts: Pointer, free: Pointer) -> None:
    """The M-step. A set that has no counts stays where it is."""
    firsts, ends, fixed = at(sets.firsts, 0), at(sets.ends, 0), at(sets.fixed, 0)
    starts = at(logits.starts, 0)
    for s in range(len(sets.ends)):
        total, reference = 0.0, 1.0
        for e in range(firsts[s], ends[s]):
            if math.isnan(fixed[e]):
                total += counts[e]
                reference = reference if starts[e] < starts[e + 1] else counts[e]
        least = sets.least * total
        for e in range(firsts[s], ends[s] if total else 0):
            if starts[e] < starts[e + 1]:
                ratio = max(counts[e], least) / max(reference, least)
                free[at(logits.places, starts[e])[0]] = math.log(ratio)
