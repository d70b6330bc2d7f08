"""EM, CEM and SEM: three ways to assign rows to components before one M-step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import numpy as np

from pymixreg._arrays import Array, Params, indicators
from pymixreg._compiled.em.calls import CompiledStep
from pymixreg._data.rows import Rows, Source
from pymixreg._em.loop import UNFINISHED, Run, Stopping, guarded, iterate, iterate_each
from pymixreg._em.m_step import maximise_for
from pymixreg._em.ridges import iterate_and_climb
from pymixreg._model.likelihood import Step, likelihood_of
from pymixreg._model.specification import Specification
from pymixreg._progress import no_progress

Runner: TypeAlias = Callable[[Array], Run]
"""Runs EM or CEM from a state."""

# A compiled run cannot be interrupted, so it may take at most this many operations: a few seconds.
_MOST_COMPILED_WORK = 10_000_000_000
_WORK_OF_ANY_STEP = 10_000
"""In operations: what a step costs however few the rows."""
_SHORTEST_SPELL = 200
"""If fewer iterations than this fit in that time, the interpreter's share of a step is
negligible."""


@dataclass(frozen=True)
class Settings:
    method: str = "em"
    tol: float | None = None
    max_iter: int = 10_000
    accelerate: bool = True
    posterior_weighted: bool = False
    trim: float = 0.0
    tick: Callable[[], None] = field(default=no_progress, repr=False)

    def __getstate__(self) -> dict[str, object]:
        """A progress bar stays in the process that shows it."""
        return vars(self) | {"tick": no_progress}

    def rule(self, spec: Specification, n_rows: int) -> Stopping:
        """Passes over many rows are dear, and a gain of 1e-6 is 0.0014 of a standard error."""
        ascent = self.method == "em" and spec.parametric
        default = min(max(1e-12 * n_rows, 1e-9), 1e-6) if ascent else 1e-6
        tol = default if self.tol is None else self.tol
        return Stopping(float(tol), int(self.max_iter), ascent, ascent and self.accelerate)


def runner(spec: Specification, source: Source, settings: Settings) -> Runner:
    """Make the function that runs EM or CEM from a state."""
    rule = settings.rule(spec, source.n_rows)
    plain = settings.method == "em" and not settings.trim
    likelihood = likelihood_of(spec, source)
    step = likelihood.stepper() if plain else partial(hard_step, spec, source, settings, 0)
    safe = guarded(step, settings.tick)
    spell = min(_uninterrupted_iterations(step), rule.max_iter)
    if plain and rule.accelerate and rule.tol and spec.is_compiled:
        # Between its turns, which are short, Ctrl-C can stop it.
        if isinstance(step, CompiledStep) and spell >= min(_SHORTEST_SPELL, rule.max_iter):
            return partial(iterate_and_climb, step, step.engine, rule=rule, most=spell)

        def slope(state: Array) -> tuple[float, Array, Array]:
            settings.tick()
            return likelihood.step_and_gradient(state)

        return partial(iterate_and_climb, safe, slope, rule=rule, most=rule.max_iter)
    if spell < min(_SHORTEST_SPELL, rule.max_iter):
        return lambda state: iterate(safe, state, rule)

    def run(state: Array) -> Run:
        first = iterate(step, state, rule._replace(max_iter=spell))
        if first.status != UNFINISHED or spell == rule.max_iter:
            return first
        # The few runs that are long go on in the interpreter, where Ctrl-C can stop them.
        rest = rule._replace(max_iter=rule.max_iter - spell)
        return first.followed_by(iterate(safe, first.state, rest))

    return run


def run_briefly(spec: Specification, rows: Rows, settings: Settings, states: Array) -> list[Run]:
    """As `runner` would for each state, but in few calls. The runs must be too short to climb."""
    step = likelihood_of(spec, rows).stepper()
    n_at_once = _uninterrupted_iterations(step) // max(settings.max_iter, 1)
    if settings.method != "em" or settings.trim or n_at_once < 1:
        return list(map(runner(spec, rows, settings), states))
    rule, firsts = settings.rule(spec, rows.n_rows), range(0, len(states), n_at_once)
    return [run for i in firsts for run in iterate_each(step, states[i : i + n_at_once], rule)]


def _uninterrupted_iterations(step: Step) -> int:
    """How many iterations the compiled loop may run at once. It runs no other kind of step."""
    if not isinstance(step, CompiledStep):
        return -1
    model, n_rows = step.engine.model, step.engine.data.columns.shape[1]
    size = len(model.kernels) * (model.width + len(step.engine.data.Z))
    work = 40 * n_rows * size
    if model.has_curvature:
        work += n_rows * size**2 / len(model.kernels) + size**3 / 3
    return int(_MOST_COMPILED_WORK / (work + _WORK_OF_ANY_STEP))


def hard_step(
    spec: Specification, source: Source, settings: Settings, seed: int, state: Array
) -> tuple[float, Array]:
    """A step of CEM, of SEM or of trimmed EM: assign the units, and then maximise for that."""
    assign = partial(_assignment, spec, spec.layout.unpack(state), settings, seed)
    objective, following = maximise_for(spec, source, partial(assign, False), state)
    if settings.posterior_weighted and settings.method != "em":
        # Faria and Soromenho weight each member's row, but count it whole in the proportions.
        of_components = slice(spec.n_mixing_coordinates, None)
        weighted = maximise_for(spec, source, partial(assign, True), state)[1]
        following[of_components] = weighted[of_components]
    return objective, following


def _assignment(
    spec: Specification,
    params: Params,
    settings: Settings,
    seed: int,
    by_responsibility: bool,
    rows: Rows,
    position: int,
) -> tuple[float, Array]:
    if settings.trim:
        rows = trimmed(spec, rows, params, settings.trim)
    labels = spec.infer(rows, params)
    objective, responsibilities = labels.loglik, labels.responsibilities
    if settings.method == "em":
        return objective, rows.weighted(responsibilities)
    if settings.method == "cem":
        objective += rows.weighted(np.log(responsibilities.max(axis=0))).sum()
        members = rows.weighted(indicators(responsibilities.argmax(axis=0), spec.k))
    elif np.isfinite(objective):
        members = labels.draw(np.random.default_rng([seed, position]))
    else:
        members = responsibilities
    return objective, members * responsibilities if by_responsibility else members


def trimmed(spec: Specification, rows: Rows, params: Params, share: float) -> Rows:
    """Take the weight off the least likely units, whole copies at a time."""
    weights = np.ones(rows.n_units) if rows.weights is None else rows.weights
    order = np.argsort(spec.infer(rows, params).by_block, kind="stable")
    surplus = weights[order].cumsum() - np.ceil(share * rows.total_weight - 1e-9)
    kept = np.empty(rows.n_units)
    kept[order] = np.clip(surplus, 0, weights[order])
    return rows.with_weights(kept)
