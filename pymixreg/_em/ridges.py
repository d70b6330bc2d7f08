"""Quasi-Newton steps for a run of EM that creeps along a flat ridge."""

import numpy as np
from scipy import optimize

from pymixreg._arrays import Array
from pymixreg._data.rows import Rows
from pymixreg._em.loop import UNFINISHED, Step, Stopping, iterate
from pymixreg._model.specification import Specification

_PATIENCE = 100
"""Iterations of EM before each climb. Runs with the right k seldom need so many."""
_REACH = 1.0
"""Of the first climb, in each free coordinate. A long one could leave the ridge for a component's
collapse, so the reach doubles only while climbs succeed."""
_EVALUATIONS = 200
"""Of the gradient in one climb, which then costs about as much as the iterations before it."""


def iterate_and_climb(
    spec: Specification, rows: Rows, step: Step, state: Array, rule: Stopping
) -> tuple[Array, Array, int]:
    """As `iterate`. Only EM decides that a run has converged."""
    history, reach = np.empty(0), _REACH
    while True:
        left = rule.max_iter - len(history)
        state, more, status = iterate(step, state, rule._replace(max_iter=min(_PATIENCE, left)))
        history = np.r_[history, more]
        if status != UNFINISHED or left <= _PATIENCE:
            return state, history, status
        # A step of EM brings the climb back inside the M-step's bounds.
        landed = step(_climb(spec, rows, state, reach))[1]
        if np.isfinite(landed).all() and step(landed)[0] > history[-1]:
            state, reach = landed, 2 * reach
        else:
            history, reach = history[:-1], _REACH


def _climb(spec: Specification, rows: Rows, state: Array, reach: float) -> Array:
    def descent(free: Array) -> tuple[float, Array]:
        value, gradient = spec.loglik_and_gradient(rows, free)
        return -value, -gradient

    box = optimize.Bounds(state - reach, state + reach)
    options = {"maxfun": _EVALUATIONS, "maxcor": 30, "ftol": 0.0, "gtol": 1e-7}
    try:
        # A trial point may overflow or be singular. The caller then keeps its own state.
        with np.errstate(all="ignore"):
            return optimize.minimize(
                descent, state, (), "L-BFGS-B", True, bounds=box, options=options
            ).x
    except np.linalg.LinAlgError:
        return state
