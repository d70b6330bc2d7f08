"""Identical rows as one row with a weight, which has the same likelihood."""

import numpy as np

from pymixreg._data.rows import Rows

_FEWEST_ROWS = 100
"""A pass over fewer rows is mostly overhead, so merging them gains nothing."""
_SAMPLE = 2000
"""If so many rows have few repeats among them, the rest are not looked at."""
_MOST_LEFT = 0.7
"""Rows are merged only if no more than this share of them is left."""


def merged_rows(rows: Rows) -> Rows:
    """The distinct rows; or the rows themselves, if they are in groups or seldom repeat."""
    if rows.group is not None or rows.steps is not None or rows.n_rows < _FEWEST_ROWS:
        return rows
    if merged_rows not in rows.memo:
        sample = rows.take(np.arange(0, rows.n_rows, 1 + rows.n_rows // _SAMPLE))
        is_worth_trying = len(np.unique(_digests(sample.columns))) <= _MOST_LEFT * sample.n_rows
        rows.memo[merged_rows] = _merge(rows) if is_worth_trying else None
    return rows.memo[merged_rows] or rows


def _digests(columns: np.ndarray) -> np.ndarray:
    """One whole number for each row, which is the same for rows whose bits are."""
    bits = np.ascontiguousarray(columns).view(np.uint64)
    factors = np.random.default_rng(0).integers(2**63, size=len(bits), dtype=np.uint64) * 2 + 1
    return np.asarray(factors @ (bits ^ (bits >> np.uint64(32))))


def _merge(rows: Rows) -> Rows | None:
    columns = rows.columns
    _, firsts, which = np.unique(_digests(columns), return_index=True, return_inverse=True)
    if not np.array_equal(columns, columns[:, firsts[which]], equal_nan=True):
        return None
    order = firsts.argsort()
    return rows.take(firsts[order]).with_weights(np.bincount(which, rows.weights)[order] * 1.0)
