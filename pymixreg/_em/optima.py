"""Where runs of EM end, and which of those ends are the same."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.rows import Rows
from pymixreg._em.loop import CONVERGED, FAILED, Run
from pymixreg._em.steps import trimmed
from pymixreg._em.verdicts import EMPTIED, Verdict, judge
from pymixreg._model.specification import Specification

_SAME_LOGLIK = 1e-3
"""Two runs that stop early at one maximum differ by less than this."""
_SAME_PLACE = 0.02
"""The same for their `signatures`, which tell apart different maxima of equal likelihood."""


@dataclass(frozen=True, eq=False)
class Optimum:
    free: Array
    history: Array
    converged: bool
    verdict: Verdict | None
    """Why it was set aside."""
    n_reached: int = 1

    @property
    def objective(self) -> float:
        return float(self.history[-1])

    @property
    def emptied(self) -> bool:
        return self.verdict == EMPTIED

    @cached_property
    def level(self) -> float:
        """The objective, except that all the runs that lost a component have one level."""
        return -1e300 if self.emptied else self.objective


def conclude(
    spec: Specification,
    rows: Rows,
    trim: float,
    run: Run,
    known: Sequence[Optimum] = (),
) -> Optimum:
    """Judge the end of a run, unless it is an optimum that has been judged already."""
    verdict = EMPTIED if run.status == FAILED else None
    end = Optimum(run.state, run.history, run.status == CONVERGED, verdict)
    if end.emptied:
        return end
    params = spec.layout.unpack(run.state)
    turned = params
    for response, _, response_rows in spec.responses_with_rows(rows):
        turned = (
            response.regression.in_first_period(response_rows, turned)
            if response.regression
            else turned
        )
    if turned is not params:
        end = replace(end, free=spec.layout.pack(turned))
    if (twin := position_of(spec, known, end)) is not None:
        return replace(end, verdict=known[twin].verdict)
    counted = trimmed(spec, rows, params, trim) if trim else rows
    return replace(end, verdict=judge(spec, counted, params))


def ranked(optima: list[Optimum]) -> list[Optimum]:
    """The retained from best to worst, and then the rest, with those that lost a component last."""

    def rank(optimum: Optimum) -> tuple[int, float]:
        kind = optimum.verdict.kind if optimum.verdict else None
        order = [None, "spurious", "collapsed", "emptied"].index(kind)
        return order, 0.0 if optimum.emptied else -optimum.objective

    return sorted(optima, key=rank)


def retained(optima: Sequence[Optimum]) -> list[Optimum]:
    return [optimum for optimum in optima if optimum.verdict is None]


@lru_cache(maxsize=64)
def _direction(size: int) -> Array:
    return np.random.default_rng(size).normal(size=size) / np.sqrt(size)


def signatures(spec: Specification, states: Array) -> Array:
    """One number for each component, sorted so that labels do not matter: (..., component)."""
    # Coordinates that run off to infinity count as equal once they are large.
    total = np.zeros((*states.shape[:-1], spec.k))
    for parameter, part in spec.layout.parts[len(spec.mixing.parameters) :]:
        if parameter.constraint.size:
            coordinates = parameter.constraint.by_component(states[..., part]).reshape(
                *total.shape, -1
            )
            total += 3 * np.tanh(coordinates / 3) @ _direction(coordinates.shape[-1])
    return np.sort(total, axis=-1)


def alike(logliks: Array, places: Array, loglik: float, place: Array) -> Array:
    """Which of some runs, by their `signatures`, are at the same point as one other."""
    level = np.abs(logliks - loglik) < _SAME_LOGLIK + 1e-12 * abs(loglik)
    return level & (np.abs(places - place).max(axis=-1) < _SAME_PLACE)


def position_of(spec: Specification, known: Sequence[Optimum], new: Optimum) -> int | None:
    """Which of the known optima this one repeats, if any. A long search knows thousands."""
    level, slack = new.level, _SAME_LOGLIK + 1e-12 * abs(new.level)
    for position in [i for i, old in enumerate(known) if -slack < old.level - level < slack]:
        if new.emptied:
            return position
        places = signatures(spec, np.array([known[position].free, new.free]))
        if np.abs(places[0] - places[1]).max() < _SAME_PLACE:
            return position
    return None


def same(spec: Specification, one: Optimum, other: Optimum) -> bool:
    return position_of(spec, [one], other) is not None


def merged(spec: Specification, known: list[Optimum], new: Optimum) -> list[Optimum]:
    """Add an optimum to a list, or count it towards the one that it repeats."""
    if (position := position_of(spec, known, new)) is None:
        return [*known, new]
    old = known[position]
    better = new if new.objective > old.objective + 1e-7 else old
    both = replace(better, n_reached=old.n_reached + new.n_reached)
    return [*known[:position], both, *known[position + 1 :]]
