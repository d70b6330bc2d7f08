"""Finishing on large data in few passes, by Newton's method on the fixed point of EM.

Near a maximum EM is a linear map, whose Jacobian J a sample gives cheaply. Stretching each step by
the inverse of I - J goes almost all the way at once (Louis, 1982).
"""

from functools import partial

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.rows import Source
from pymixreg._em import subsample
from pymixreg._em.loop import CONVERGED, UNFINISHED, Step, Stopping, guarded, iterate
from pymixreg._em.steps import Runner, Settings, runner, soft_stepper
from pymixreg._model.specification import Specification

_UNITS = 20_000
"""The most units from which the Jacobian is estimated. Its error is then about 1%."""
_WORTH_IN_PASSES = 2
"""The Jacobian may cost as much as this many passes over all the rows."""
_SHIFT = 1e-6
"""Of a forward difference, in free coordinates: far above rounding, and far below any error."""
# Where EM is slower than this, the sample's error in J would be stretched too much.
_SLOWEST_ON_A_SAMPLE = 0.9
_MOST_STEPS = 12
"""Stretched steps that have not converged after so many have a poor Jacobian."""
_SETTLED = 1e-5
"""In log-likelihood. A larger last gain means that the steps stopped short."""


def finisher(spec: Specification, source: Source, settings: Settings) -> Runner:
    """As `runner`, for states near a maximum. It takes turns with EM where it falls short."""
    rule = settings.rule(spec)
    size = min(_UNITS, _WORTH_IN_PASSES * source.n_units // (spec.layout.size + 1))
    if not rule.accelerate or settings.trim or size < 100 * spec.layout.size:
        return runner(spec, source, settings)
    sample = subsample.uniform(source, size, np.random.default_rng(0))
    step = guarded(soft_stepper(spec, source), settings.tick)

    def run(state: Array) -> tuple[Array, Array, int]:
        stretch = _stretch(guarded(soft_stepper(spec, sample)), state, _SLOWEST_ON_A_SAMPLE)
        earlier, patience = list[float](), 3 * len(state) + 20

        def limited(most: int) -> Stopping:
            return rule._replace(max_iter=min(most, rule.max_iter - len(earlier)))

        while True:
            if stretch is not None:
                brief = limited(_MOST_STEPS)._replace(accelerate=False)
                state, path, status = iterate(
                    partial(_stretched, spec, step, stretch), state, brief
                )
                # The loop also ends where a step cannot go up, which proves nothing of these.
                if status == CONVERGED and len(path) > 1 and path[-1] - path[-2] < _SETTLED:
                    return state, np.r_[earlier, path], status
                earlier += path[:-1].tolist()
            state, path, status = iterate(step, state, limited(patience))
            if status != UNFINISHED or len(earlier) + len(path) > rule.max_iter:
                return state, np.r_[earlier, path], status
            # EM crawls, so a Jacobian from all the rows is now worth its passes.
            earlier += path[:-1].tolist()
            stretch, patience = _stretch(step, state, 1.0), 2 * patience

    return run


def _stretch(step: Step, state: Array, slowest: float) -> Array | None:
    identity, following = np.eye(len(state)), step(state)[1]
    jacobian = (
        np.array([step(state + _SHIFT * unit)[1] - following for unit in identity]).T / _SHIFT
    )
    if not np.isfinite(jacobian).all() or np.abs(np.linalg.eigvals(jacobian)).max() >= slowest:
        return None
    return np.linalg.inv(identity - jacobian)


def _stretched(
    spec: Specification, step: Step, stretch: Array, state: Array
) -> tuple[float, Array]:
    value, following = step(state)
    with np.errstate(all="ignore"):
        params = spec.layout.unpack(state + stretch @ (following - state))
        return value, spec.layout.pack(spec.components.admissible(params))
