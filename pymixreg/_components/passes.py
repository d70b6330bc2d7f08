"""How the components' densities and sums are taken over the units."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from pymixreg._arrays import Array, Params, Sums, add_sums
from pymixreg._compiled.em.engine import Engine, Proportions
from pymixreg._compiled.em.regression_pass import Data, Model, Totals, run_pass
from pymixreg._components.contract import Components
from pymixreg._data.rows import Rows
from pymixreg._parallel import available_cores

ROWS_A_TASK = 1 << 17
"""Enough rows that starting a thread for them costs little beside their pass."""


class Pass:
    """This class follows the definitions in NumPy. Its subclasses do the same in compiled code."""

    def __init__(self, components: Components) -> None:
        self.components = components

    def log_density(self, rows: Rows, params: Params) -> Array:
        """A unit with a known label has log density −inf in the other components."""
        by_unit, k = rows.by_unit(self.components.log_density(rows, params)), self.components.k
        barred = rows.barred(k)
        return by_unit if barred is None else by_unit + np.tile(barred, (len(by_unit) // k, 1))

    def statistics(self, rows: Rows, params: Params, weights: Array) -> Sums:
        return self.components.statistics(rows, params, rows.by_row(weights))

    def sums(self, rows: Rows, params: Params, logits: Array, Z: Array | None) -> Sums | None:
        """The E-step and all the sums in one read of the data, if there is code for that.

        `logits` holds the log proportions or, with Z, their coefficients for its terms.
        """
        return None

    def engine(
        self, rows: Rows, proportions: Proportions, Z: Array | None, curvature: bool
    ) -> Engine | None:
        """The form in which whole runs of EM and of a sampler are compiled, if there is one."""
        return None


def unit_data(rows: Rows, X: Array, columns: Array, starts: Array, Z: Array | None, k: int) -> Data:
    """Join what a pass reads by row to what belongs to the units."""
    barred, nothing = rows.barred(k), np.empty((0, 0))
    return Data(
        X=X,
        columns=columns,
        Z=nothing if Z is None else Z,
        weights=[] if rows.weights is None else rows.weights,
        barred=nothing if barred is None else barred,
        starts=starts,
        largest=np.diff(starts).max(initial=1),
    )


def run_over_threads(
    model: Model, data: Data, coef: Array, logits: Array, given: Array | None = None
) -> Sums:
    """The compiled pass. Its tasks, and so its result, do not depend on the number of threads.

    numba's own threads are avoided, since they are not safe to fork.
    """
    (k, width), q, logits, n_rows = coef.shape, len(data.Z), np.array(logits), data.columns.shape[1]
    weights: Any = None if given is None else np.ascontiguousarray(given)

    def task(first: int, last: int) -> Sums:
        totals = Totals(
            members=np.zeros((2, k)),
            score=np.zeros((k, width)),
            information=np.zeros((model.has_curvature * k * width, width)),
            mixing_score=np.zeros((k, q)),
            mixing_information=np.zeros(((k - 1) * q, (k - 1) * q)),
        )
        sums = {
            "loglik": run_pass(model, data, coef, logits, weights, first, last, totals),
            "members": totals.members[0],
            "count": totals.members[1],
            "score": totals.score,
        }
        if model.has_curvature:
            sums["information"] = _symmetric(totals.information.reshape(k, width, width))
        if q:
            sums["mixing_score"] = totals.mixing_score
            sums["mixing_information"] = _symmetric(totals.mixing_information)
        return sums

    n_units = len(data.starts) - 1 if len(data.starts) else n_rows
    firsts = range(0, n_units, max(1, ROWS_A_TASK * n_units // n_rows))
    lasts = [*firsts[1:], n_units]
    threads = 1 if len(firsts) == 1 else int(os.getenv("NUMBA_NUM_THREADS") or available_cores())
    if threads <= 1:
        return add_sums(list(map(task, firsts, lasts)))
    with ThreadPoolExecutor(threads) as pool:
        return add_sums(list(pool.map(task, firsts, lasts)))


def _symmetric(lower: Array) -> Array:
    return np.where(np.tri(lower.shape[-1], dtype=bool), lower, lower.swapaxes(-1, -2))
