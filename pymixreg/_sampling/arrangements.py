"""Components that are only nearly alike, and so may change places from draw to draw.

A normal and a t component can each take either class, and so can two whose priors differ a little.
Relabelling such draws would change their meaning, and averaging them would blend the classes. So
each *arrangement* of the components over the classes is a mode, with a mass of its own.
"""

from dataclasses import replace

import numpy as np

from pymixreg._arrays import Array
from pymixreg._model.problem import Problem
from pymixreg._model.relabelling import Labelling, best_orders, settle
from pymixreg._parameters.layout import select_draws
from pymixreg._sampling.diagnostics import diagnosed, efficiency
from pymixreg._sampling.record import ModeDraws

_LEAST_SHARE = 0.02
"""Of a run's draws. Overlapping components seem to change places in a few by chance."""
_LEAST_DRAWS = 16
"""With fewer, an arrangement has no diagnostics, and its draws stay with the commonest."""


def by_arrangement(problem: Problem, parts: list[ModeDraws], sets: Array) -> list[ModeDraws]:
    """Split and number the modes. Components within the same of the `sets` are exchangeable."""
    spec = problem.spec
    movable = spec.components.traits.has_parameters
    if len(set(sets[movable])) < 2:
        return parts
    freely = np.where(movable, -1, np.arange(spec.k))
    best = select_draws(parts[0].draws, int(parts[0].statistics["lp"].argmax()))
    labelling = Labelling.of(spec, problem.table.rows, best)
    reference, numbers, arranged = labelling.reference, dict[bytes, int](), []
    for part in parts:
        responsibilities = labelling.responsibilities(part.draws)
        if part is parts[0]:
            reference = settle(
                responsibilities[:: 1 + len(responsibilities) // 500], reference, freely
            )
        distinct, which = np.unique(
            sets[best_orders(responsibilities, reference, freely)], axis=0, return_inverse=True
        )
        arrangements = np.array(
            [numbers.setdefault(each.tobytes(), len(numbers)) for each in distinct]
        )
        arranged += _split(problem, part, arrangements[which.ravel()])
    return sorted(arranged, key=lambda part: -part.mass)


def _split(problem: Problem, part: ModeDraws, arrangements: Array) -> list[ModeDraws]:
    counts = np.bincount(
        arrangements[np.concatenate(part.chains)], minlength=arrangements.max() + 1
    )
    rare = counts < max(_LEAST_SHARE * counts.sum(), _LEAST_DRAWS)
    arrangements = np.where(rare[arrangements], counts.argmax(), arrangements)
    if len(numbers := np.unique(arrangements)) == 1:
        return [replace(part, arrangement=int(numbers[0]))]
    shortest, pieces = min(map(len, part.chains)), []
    by_chain = arrangements[[chain[:shortest] for chain in part.chains]]
    for number in numbers.tolist():
        chains = [chain[arrangements[chain] == number] for chain in part.chains]
        share = sum(map(len, chains)) / counts.sum()
        longest = max(map(len, chains))
        effective = efficiency(1.0 * (by_chain == number)[..., None]) * by_chain.size
        error = np.hypot(
            part.mass * np.sqrt(share * (1 - share) / max(effective, 1)), share * part.mass_mcse
        )
        piece = diagnosed(
            problem, part.draws, part.statistics, [c for c in chains if len(c) > longest // 5]
        )
        pieces.append(
            replace(piece, mass=part.mass * share, mass_mcse=float(error), arrangement=number)
        )
    return pieces
