"""What a posterior says of how the units divide, whatever the components are called."""

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import batches, count_draws, select_draws

MOST_COMPARED = 5000
"""The matrix for so many units takes 200 MB."""
_CELLS_A_PRODUCT = 4_000_000
"""Responsibilities are multiplied so many at a time, which takes 32 MB."""
_MOST_WORK = 2e11
"""In multiplications, some seconds' worth. The draws are thinned to stay within it."""


def occupied(spec: Specification, rows: Rows, draws: Params, rng: np.random.Generator) -> Array:
    """The probability that 1, ..., k components hold units, from labels drawn for each draw."""
    pieces = batches(draws, spec.k * rows.y.size)
    counts = [spec.infer_each(rows, each).draw(rng).any(axis=2).sum(axis=1) for each in pieces]
    return np.bincount(np.concatenate(counts), minlength=spec.k + 1)[1:] / count_draws(draws)


def similarity(spec: Specification, rows: Rows, draws: Params) -> Array:
    """(unit, unit). Given the parameters, the labels of two units are independent."""
    n, total = rows.n_units, np.zeros((rows.n_units, rows.n_units))
    step = 1 + int(count_draws(draws) * spec.k * n**2 // _MOST_WORK)
    draws = select_draws(draws, slice(None, None, step))
    size = _CELLS_A_PRODUCT // (spec.k * rows.y.size) + 1
    for first in range(0, count_draws(draws), size):
        piece = select_draws(draws, slice(first, first + size))
        probabilities = spec.infer_each(rows, piece).responsibilities.reshape(-1, n)
        total += probabilities.T @ probabilities
    total /= count_draws(draws)
    np.fill_diagonal(total, 1.0)
    return total.clip(max=1.0, out=total)
