"""The table of patterns of answers, and how far a latent class model is from it.

Only the patterns that were seen are listed. Rows with the same gaps form a table of their own, of
the items that they answer. Each such table has many cells and few rows, which would drown the
test. So what the best unrestricted distribution of all the items leaves unexplained is taken off
(Fuchs, 1982). The test then also allows the gaps to depend on the answers that were given.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows
from pymixreg._inference.predictions import proportions
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import as_draws

_MOST_CELLS = 1_000_000
"""The tables times the cells of the whole one, up to which its distribution is estimated."""
_MOST_ITERATIONS, _SETTLED = 2000, 1e-5
"""Of that estimate's EM, which ends sooner if its log-likelihood gains less than this."""


@dataclass(frozen=True, eq=False)
class PatternCounts:
    cells: Array
    """(cell, pattern): the indicators of each pattern's answers."""
    observed: Array
    log_expected: Array
    n_tables: int
    n_cells: float
    """Of the tables that are tested, whether they were seen or not."""
    log_saturated: Array
    """The log counts that the unrestricted model expects."""
    n_complete: float
    """The rows that fill those cells."""

    @property
    def g2(self) -> float:
        return max(2 * float(self.observed @ (self.log_saturated - self.log_expected)), 0.0)

    @property
    def pearson(self) -> float:
        """The observed and the expected counts have one total, so unseen patterns drop out."""
        ours, saturated = (
            self.observed**2 @ np.exp(-np.array([self.log_expected, self.log_saturated])).T
        )
        return max(float(ours - saturated), 0.0)


def _distinct(flags: Array) -> tuple[Array, Array]:
    """Of (flag, row) values, a row of each distinct kind, and each row's kind."""
    packed = np.ascontiguousarray(np.packbits(flags > 0, axis=0).T)
    _, firsts, kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)
    return firsts[::-1], len(firsts) - 1 - kinds


def has_one_distribution(rows: Rows) -> bool:
    """Whether the rows are independent draws of the same patterns."""
    return rows.Z is None and rows.group is None and rows.labels is None


def _log_unrestricted(cells: Array, observed: Array, n_levels: list[int]) -> Array:
    """Each pattern's log probability under the most likely distribution of the whole table."""
    # A pattern agrees with each cell of the whole table that has its answers.
    pattern, cell = np.arange(len(observed)), np.zeros(len(observed), dtype=int)
    for item in np.split(cells, np.cumsum(n_levels[:-1])):
        which, level = np.nonzero(((item > 0) | ~item.any(axis=0)).T[pattern])
        pattern, cell = pattern[which], cell[which] * len(item) + level
    agrees = sparse.csr_array((np.ones(len(cell)), (pattern, cell)))
    probabilities, loglik = np.full(agrees.shape[1], 1 / math.prod(n_levels)), -np.inf
    for _ in range(_MOST_ITERATIONS):
        chances = agrees @ probabilities
        previous, loglik = loglik, observed @ np.log(chances)
        if loglik - previous < _SETTLED:
            break
        probabilities *= (observed / chances) @ agrees / observed.sum()
    return np.asarray(np.log(chances))


def patterns(spec: Specification, rows: Rows, params: Params, n_levels: list[int]) -> PatternCounts:
    answered = np.add.reduceat(rows.y, np.cumsum([0, *n_levels[:-1]]))
    (firsts, pattern), (examples, table) = _distinct(rows.y), _distinct(answered)
    # Each table expects of each class the total proportion of its own rows.
    shares = proportions(spec, rows, as_draws(params)) * rows.frequencies
    members = np.array([np.bincount(table, each) for each in shares])
    log_density = spec.components.log_density(rows.ungrouped().take(firsts), params)
    sizes = (
        math.prod(float(n) for n, has in zip(n_levels, answered[:, row], strict=True) if has)
        for row in examples
    )
    observed = np.bincount(pattern, rows.frequencies)
    apart = PatternCounts(
        rows.y[:, firsts],
        observed,
        special.logsumexp(log_density, axis=0, b=members[:, table[firsts]]),
        len(examples),
        sum(sizes),
        np.log(observed),
        observed.sum(),
    )
    n_cells = math.prod(map(float, n_levels))
    if (
        len(examples) == 1
        or not has_one_distribution(rows)
        or n_cells * len(examples) > _MOST_CELLS
    ):
        return apart
    log_totals = np.log(np.bincount(table, rows.frequencies))[table[firsts]]
    return replace(
        apart,
        n_tables=1,
        n_cells=n_cells,
        log_saturated=log_totals + _log_unrestricted(apart.cells, observed, n_levels),
        n_complete=float(rows.frequencies @ answered.all(axis=0)),
    )
