"""The pass as a function of plain arrays, which is what a PyTensor graph can call."""

from functools import cache
from typing import Any

import numpy as np
from numba import types

from pymixreg._arrays import Array
from pymixreg._compiled.em.engine import new_totals
from pymixreg._compiled.em.regression_pass import (
    FIRST_COEFFICIENT,
    FIRST_TERM,
    N_TERMS,
    OF_UNITS,
    Data,
    Model,
    count_units,
    run_pass,
)
from pymixreg._compiled.toolchain.compiler import of_arrays
from pymixreg._compiled.toolchain.memory import at, nowhere
from pymixreg._compiled.toolchain.structs import maker

_new_model, _new_data = maker(Model), maker(Data)


def _value_and_gradients(
    kernels: Array,
    predictors: Array,
    derivatives: Array,
    firsts: Array,
    starts: Array,
    X: Array,
    columns: Array,
    Z: Array,
    weights: Array,
    log_allowed: Array,
    coef: Array,
    logits: Array,
) -> tuple[float, Array, Array]:
    """The arrays are those of `Model`, `Data` and `run_pass`, with `logits` as a matrix."""
    model, data, totals, k = _new_model(), _new_data(), new_totals(), len(coef)
    model.kernels, model.width, model.predictors = kernels, coef.shape[1], predictors
    model.derivatives, model.firsts = derivatives, firsts
    data.X, data.columns, data.Z, data.weights = X, columns, Z, weights
    data.log_allowed, data.starts, data.largest = log_allowed, starts, 1
    for unit in range(len(starts) - 1):
        data.largest = max(data.largest, starts[unit + 1] - starts[unit])

    # A user can change the data, and the pass itself checks no index.
    n_rows, n_units = columns.shape[1], count_units(data)
    fits = X.shape[1] == n_rows and logits.shape == (k, max(len(Z), 1)) and len(kernels) == k
    fits &= (not len(starts) or starts[-1] == n_rows) and len(weights) in (0, n_units)
    fits &= (not len(Z) or Z.shape[1] == n_units) and (
        not len(log_allowed) or log_allowed.shape[1] == n_units
    )
    for place in predictors:
        fits &= place[FIRST_TERM] + place[N_TERMS] <= len(X)
        fits &= place[FIRST_COEFFICIENT] + place[N_TERMS] <= coef.shape[1]
    if not fits:
        raise ValueError("The shapes of the mixture's data and parameters do not match.")

    score, members, by_logit = np.zeros(coef.shape), np.zeros((2, k)), np.zeros(logits.shape)
    totals.score, totals.members, totals.mixing_score = score, members, by_logit
    value = run_pass(model, data, at(coef, 0), at(logits, 0), nowhere(), 0, n_units, totals)
    # Every unit adds to the members, even with a NaN, unless the pass could not begin.
    if value != value and not members.any():
        raise MemoryError("There is not enough memory for a pass over the mixture's data.")
    for j in range(k):
        if not len(Z):
            by_logit[j, 0] = members[OF_UNITS, j]
        for a in range(len(Z) if j else 0):
            by_logit[0, a] -= by_logit[j, a]
    # numba frees an array after its last use, and the pass holds only the address of this one.
    return value + 0.0 * members[0, 0], score, by_logit


@cache
def graph_pass() -> Any:
    kinds = [(types.int64, ndim) for ndim in (1, 2, 2, 1, 1)]
    kinds += [(types.float64, ndim) for ndim in (2, 2, 2, 1, 2, 2, 2)]
    return of_arrays(_value_and_gradients, [types.Array(*k, "C", readonly=True) for k in kinds])
