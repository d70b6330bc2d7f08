"""SEM: a Markov chain of parameters, whose mean after burn-in is the estimate."""

from dataclasses import dataclass

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows, Source
from pymixreg._em.loop import Stopping, guarded, iterate
from pymixreg._em.steps import Settings, hard_step
from pymixreg._model.relabelling import Labelling
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import stack_draws

DEFAULT_ITERATIONS = 600
"""Enough that the Monte Carlo error of the chain's mean is small beside its standard error."""


@dataclass(frozen=True, eq=False)
class SemChain:
    draws: Params
    """The parameters that results show, at each iteration."""
    mean: Array
    history: Array
    burn_in: int
    n_rejected: int
    """Assignments that left a component too few rows, at which the chain stayed where it was."""


def run_chain(
    spec: Specification,
    source: Source,
    sample: Rows,
    settings: Settings,
    state: Array,
    rng: np.random.Generator,
) -> SemChain:
    layout, burn_in = spec.layout, settings.max_iter // 4
    hidden = {parameter.name for parameter in layout.parameters if parameter.hidden}
    labelling = Labelling.of(spec, sample, spec.complete(source, layout.unpack(state)))
    shown: list[Params] = []
    total: Params = {}
    rejected: list[int] = []

    def record(state: Array) -> None:
        params = layout.unpack(labelling.apply(state[None])[0])
        if len(shown) > burn_in:
            total.update({name: total.get(name, 0) + value for name, value in params.items()})
        complete = spec.complete(source, params)
        shown.append({name: value for name, value in complete.items() if name not in hidden})

    def step(state: Array) -> tuple[float, Array]:
        params = layout.unpack(state)
        record(state)
        objective, following = hard_step(spec, source, settings, int(rng.integers(2**32)), state)
        if not np.isfinite(following).all() or _degenerate(spec, sample, params, following):
            rejected.append(len(shown))
            following = state
        return objective, following

    rule = Stopping(0.0, settings.max_iter, False, False)
    history = iterate(guarded(step, settings.tick), state, rule).history
    count = len(shown) - burn_in - 1
    mean = layout.pack({name: value / count for name, value in total.items()}) if total else state
    return SemChain(stack_draws(shown), mean, history, burn_in, len(rejected))


def _degenerate(spec: Specification, rows: Rows, params: Params, following: Array) -> bool:
    """Whether a component has just collapsed, from which no later draw could free it."""
    collapsed = spec.collapsed(rows, spec.layout.unpack(following))
    return bool((collapsed & ~spec.collapsed(rows, params)).any())
