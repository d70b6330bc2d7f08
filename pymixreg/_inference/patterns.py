"""The table of patterns of answers, and how far a latent class model is from it.

Only the patterns that were seen are listed. Rows with the same gaps form a table of their own, of
the items that they answer.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows
from pymixreg._inference.predictions import proportions
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import as_draws


@dataclass(frozen=True, eq=False)
class Patterns:
    cells: Array
    """(cell, pattern): the indicators of each pattern's answers."""
    observed: Array
    log_expected: Array
    n_tables: int
    n_cells: float
    """Of all the tables together, whether they were seen or not."""

    @property
    def g2(self) -> float:
        return max(2 * float(self.observed @ (np.log(self.observed) - self.log_expected)), 0.0)

    @property
    def pearson(self) -> float:
        """The observed and the expected counts have one total, so unseen patterns drop out."""
        ratios = np.exp(np.log(self.observed) - self.log_expected)
        return max(float(self.observed @ (ratios - 1)), 0.0)


def _distinct(flags: Array) -> tuple[Array, Array]:
    """Of (flag, row) values, a row of each distinct kind, and each row's kind."""
    packed = np.ascontiguousarray(np.packbits(flags > 0, axis=0).T)
    _, firsts, kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)
    return firsts[::-1], len(firsts) - 1 - kinds


def patterns(spec: Specification, rows: Rows, params: Params, n_levels: list[int]) -> Patterns:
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
    return Patterns(
        rows.y[:, firsts],
        np.bincount(pattern, rows.frequencies),
        special.logsumexp(log_density, axis=0, b=members[:, table[firsts]]),
        len(examples),
        sum(sizes),
    )
