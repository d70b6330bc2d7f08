"""How fast the working predictors of each row change with one numeric column."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data.encoding import Encoder, assemble, view_of
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._messages import listing

_STEP = 1e-5
"""In standard deviations of the column."""


def rates_of(
    table: Table, keys: Sequence[Hashable], parts: Sequence[str], spread: float | None
) -> tuple[Rows, Array]:
    """The rates as rows of predictors, and for each row a step that is small for the column.

    `spread` is the column's standard deviation in the data of the fit, if that is known.
    """
    x = table.frame[keys[0]].to_numpy()
    spread = spread or x.std() or abs(x[0]) or 1.0
    # A positive column may be inside a log, so its steps shrink near zero.
    steps = np.minimum(1e-4 * x if x.min() > 0 else np.inf, _STEP * spread)
    steps = np.maximum(steps, 64 * np.spacing(np.abs(x)))
    # A spline has no value beyond its ends, so steps stay within the range of these rows. A single
    # value may itself be such an end, and then only one side of it can be used.
    *first_tries, last = [(x.min(), x.max())] if np.ptp(x) else _around(x[0])
    for bounds in first_tries:
        try:
            return _smooth_rates(table, keys, parts, steps, bounds, spread), steps
        except _NoValueError:
            continue
    return _smooth_rates(table, keys, parts, steps, last, spread), steps


class _NoValueError(ValueError):
    """A formula cannot be evaluated a step away from some row."""


def _around(value: float) -> list[tuple[float, float]]:
    return [(-np.inf, np.inf), (-np.inf, value), (value, np.inf)]


def _smooth_rates(
    table: Table,
    keys: Sequence[Hashable],
    parts: Sequence[str],
    steps: Array,
    bounds: tuple[float, float],
    spread: float,
) -> Rows:
    """Refuse a formula that jumps, which shows in a rate that grows as the step shrinks."""
    x, name = table.frame[keys[0]].to_numpy(), table.encoder.readings[keys[0]].name

    def rates(reach: Array) -> tuple[Rows, Array]:
        above, below = np.clip(x + reach, *bounds), np.clip(x - reach, *bounds)
        found = _differences(table, keys, parts, above, below)
        arrays = [each for each in (found.X, found.Z, found.W, found.offset) if each is not None]
        return found, np.abs(np.vstack(arrays)).sum(axis=0)

    (found, coarse), (_, fine) = rates(steps), rates(steps / 4)
    jumps = fine > 1.5 * coarse + 1 / spread
    if jumps.any() or (np.ptp(x) and not coarse.any()):
        where = f" in row {listing(table.index[jumps])}" if jumps.any() else ""
        raise ValueError(
            f"The formula moves in steps with {name!r}, so it has no slope in it{where}. Make "
            "the steps a column of their own, and ask for the effect of that factor."
        )
    return found


def _differences(
    table: Table, keys: Sequence[Hashable], parts: Sequence[str], above: Array, below: Array
) -> Rows:
    """Terms are subtracted before they are rotated, which would lose the digits of a far origin."""
    encoder, values = table.encoder, {}
    frames = [table.frame.copy(deep=False) for _ in range(2)]
    for key in keys:
        frames[0][key], frames[1][key] = above, below
    for part in (each for each in parts if each in encoder.plan.uses):
        after, before = (_terms(encoder, part, frame) for frame in frames)
        rates = (after - before) / (above - below)
        values[part] = encoder.designs[part].rotated(rates) if part in encoder.designs else rates
    return assemble(encoder, values, len(above))


def _terms(encoder: Encoder, part: str, frame: pd.DataFrame) -> Array:
    try:
        if part in encoder.designs:
            return encoder.codings[part].matrix(view_of(encoder.plan, part, frame))
        return np.asarray(encoder.values_of(part, frame))
    except ValueError as error:
        raise _NoValueError(str(error)) from error
