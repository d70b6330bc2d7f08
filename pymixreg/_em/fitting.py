"""From a model and the starts that the user chose to its optima."""

from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.rows import Rows, Source
from pymixreg._em.m_step import states_from
from pymixreg._em.optima import Optimum, conclude, merged, ranked, retained
from pymixreg._em.starts import moments, quantiles, weights
from pymixreg._em.steps import Settings, runner
from pymixreg._messages import UnsupportedError
from pymixreg._model.specification import Specification

NAMED_STARTS = ("auto", "moments", "quantiles", "random")
_RANDOM_STARTS = 10
"""The default for `start="random"`, as the manual states it."""


@dataclass(frozen=True, eq=False)
class Solution:
    spec: Specification
    """As it was fitted: with any bandwidth that was left to be chosen."""
    optima: tuple[Optimum, ...]
    sample: Rows
    """The rows on which the optima were judged: all of them, unless they are many."""
    unconfirmed: bool = False
    """Whether the search used its whole budget and reached its best optimum only once."""

    @property
    def best(self) -> Optimum:
        return self.optima[0]

    @property
    def kept(self) -> list[Optimum]:
        """The retained optima, or the best of those set aside if there is none."""
        return retained(self.optima) or [self.best]


def run_on(
    spec: Specification,
    source: Source,
    settings: Settings,
    optima: list[Optimum],
    judged_on: Rows,
) -> list[Optimum]:
    """Run on from some optima to where they end for this model and these rows."""
    run, reached = runner(spec, source, settings), list[Optimum]()
    for optimum in optima:
        end = conclude(spec, judged_on, settings.trim, run(optimum.free))
        reached = merged(spec, reached, replace(end, n_reached=optimum.n_reached))
    return ranked(reached)


def run_from(
    spec: Specification, source: Source, settings: Settings, states: Array, sample: Rows
) -> Solution:
    """Run each of some states to its end."""
    if settings.max_iter:
        states = np.array([_admissible(spec, state) for state in states])
    starts = [Optimum(state, np.empty(0), False, None) for state in states]
    optima = run_on(spec, source, settings, starts, sample)
    if settings.max_iter:
        require_components(spec, optima)
    elif not np.isfinite(optima[0].objective):
        raise ValueError("The likelihood at start is not finite.")
    return Solution(spec, tuple(optima), sample)


def _admissible(spec: Specification, state: Array) -> Array:
    if not np.isfinite(state).all():
        return state
    return spec.layout.pack(spec.components.admissible(spec.layout.unpack(state)))


def named_states(
    spec: Specification,
    rows: Rows,
    start: str | moments.MomentsStart,
    n_starts: int | None,
    rng: np.random.Generator,
) -> Array:
    """The states, with constant proportions, of one of the papers' starts."""
    ordinary = spec.ordinary
    if start == "quantiles":
        return quantiles.states(ordinary, rows)
    if start == "random":
        subsets = [
            weights.random_subsets(ordinary, rows, 1, rng)
            for _ in range(n_starts or _RANDOM_STARTS)
        ]
        return np.concatenate([states_from(ordinary, rows, one) for one in subsets])
    bins = start.bins if isinstance(start, moments.MomentsStart) else None
    return moments.states(ordinary, moments.analyse(ordinary, rows, bins))


def tuned(spec: Specification, source: Source, ordinary_state: Array) -> Specification:
    """Let the mixing settle what it left to be chosen from a fit with constant proportions."""
    if spec.mixing.is_tuned:
        return spec
    assert isinstance(source, Rows)
    responsibilities = spec.ordinary.infer(
        source, spec.ordinary.layout.unpack(ordinary_state)
    ).responsibilities
    return Specification(spec.components, spec.mixing.tuned(source, responsibilities))


def require_components(spec: Specification, optima: list[Optimum]) -> None:
    if optima[0].emptied:
        raise UnsupportedError(
            f"The data do not support k={spec.k}: from every start a component lost its rows. "
            "Lower k, or try another start."
        )
