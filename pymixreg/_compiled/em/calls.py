"""The engine as Python calls it: a whole step at once, or its three parts with `Sums` between."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymixreg._arrays import Array, Sums, add_sums
from pymixreg._compiled.em import engine as routines
from pymixreg._compiled.em.engine import Engine, Proportions
from pymixreg._compiled.em.m_step import Coefficients
from pymixreg._compiled.em.regression_pass import OF_ROWS, OF_UNITS, Totals
from pymixreg._parallel import available_cores

ROWS_A_TASK = 1 << 17
"""Enough rows that starting a thread for them costs little beside their pass."""
_NOWHERE: Any = None


@dataclass(frozen=True)
class CompiledStep:
    """EM's step or, with (component, unit) weights that are `given`, one towards their M-step."""

    engine: Engine
    given: Any = None

    def __call__(self, state: Array) -> tuple[float, Array]:
        state, following = np.ascontiguousarray(state), np.empty(len(state))
        return routines.em_step(self.engine, state, self.given, following, _NOWHERE), following

    def for_each_set(self, state: Array) -> Array:
        """Where `given` holds many sets of weights, the state that one step takes each to."""
        following = np.empty((len(self.given), len(state)))
        routines.m_steps(self.engine, state, self.given, *following.shape, following)
        return following


def loglik_and_gradient(engine: Engine, free: Array) -> tuple[float, Array]:
    free, slopes = np.ascontiguousarray(free), np.zeros(len(free))
    return routines.em_step(engine, free, _NOWHERE, _NOWHERE, slopes), slopes


def is_one_task(engine: Engine) -> bool:
    """Whether threads could not share a pass, since the rows are few or their sums do not add."""
    are_dependent = len(engine.sequences.starts) or len(engine.proportions.nodes)
    has_few_rows = engine.data.columns.shape[1] <= ROWS_A_TASK
    return bool(has_few_rows or are_dependent or engine.divisor.is_divisor)


def accumulate(engine: Engine, free: Array, given: Array | None = None) -> Sums:
    """The sums of a pass, with `loglik`, `members`, their rows' `count` and the other `Totals`.

    The tasks, and so the result, do not depend on the number of threads. numba's own threads are
    avoided, since they are not safe to fork.
    """
    model, data, n_curved = engine.model, engine.data, engine.proportions.n_curved
    k, width, n_rows = len(model.kernels), model.width, data.columns.shape[1]
    logits, coef = _expanded(engine.proportions, engine.coefficients, free)
    weights: Any = None if given is None else np.ascontiguousarray(given)

    def task(first: int, last: int) -> Sums:
        totals = Totals(
            members=np.zeros((2, k)),
            score=np.zeros((k, width)),
            information=np.zeros((model.has_curvature * k * width, width)),
            mixing_counts=np.zeros((1, len(logits))),
            mixing_score=np.zeros((1, len(logits))),
            mixing_information=np.zeros((n_curved, n_curved)),
        )
        loglik = routines.accumulate(engine, logits, coef, weights, first, last, totals)
        information = totals.information.reshape(model.has_curvature * k, width, width)
        return {
            "loglik": loglik,
            "members": totals.members[OF_UNITS],
            "count": totals.members[OF_ROWS],
            "score": totals.score,
            "information": _symmetric(information),
            "mixing_counts": totals.mixing_counts,
            "mixing_score": totals.mixing_score,
            "mixing_information": _symmetric(totals.mixing_information),
        }

    n_units = len(data.starts) - 1 if len(data.starts) else n_rows
    if is_one_task(engine):
        return task(0, n_units)
    firsts = range(0, n_units, max(1, ROWS_A_TASK * n_units // n_rows))
    with ThreadPoolExecutor(int(os.getenv("NUMBA_NUM_THREADS") or available_cores())) as pool:
        return add_sums(list(pool.map(task, firsts, [*firsts[1:], n_units])))


def update(proportions: Proportions, coefficients: Coefficients, free: Array, sums: Sums) -> Array:
    """The M-step from the sums that were taken at `free`."""
    following = np.array(free, dtype=float)
    coef = _expanded(proportions, coefficients, free)[1]
    routines.update(proportions, coefficients, _totals(sums), coef, following)
    return following


def gradient(
    proportions: Proportions, coefficients: Coefficients, free: Array, sums: Sums
) -> Array:
    """Of the log-likelihood, from the sums that were taken at `free`."""
    slopes = np.zeros(len(free))
    logits, coef = _expanded(proportions, coefficients, free)
    routines.add_gradient(proportions, coefficients, _totals(sums), logits, coef, slopes)
    return slopes


def _expanded(
    proportions: Proportions, coefficients: Coefficients, free: Array
) -> tuple[Array, Array]:
    logits = np.empty_like(proportions.logits.origin)
    coef = np.empty_like(coefficients.linear.origin)
    routines.expand_free(proportions, coefficients, np.ascontiguousarray(free), logits, coef)
    return logits, coef


def _totals(sums: Sums) -> Totals:
    """The scores are copies, since a gradient overwrites them."""
    n_components, width, _ = sums["information"].shape
    return Totals(
        members=[sums["members"], sums["count"]],
        score=sums["score"].copy(),
        information=sums["information"].reshape(n_components * width, width),
        mixing_counts=sums["mixing_counts"],
        mixing_score=sums["mixing_score"].copy(),
        mixing_information=sums["mixing_information"],
    )


def _symmetric(lower: Array) -> Array:
    if not lower.size:
        return lower
    return np.where(np.tri(lower.shape[-1], dtype=bool), lower, lower.swapaxes(-1, -2))
