"""Multinomial components, as in the cutpoint method."""

from dataclasses import dataclass

import numpy as np

from pymixreg._components.contract import Components
from pymixreg._components.multivariate.multinomials import Multinomials
from pymixreg._data.table import Table
from pymixreg.families._options import FamilyOptions, is_count


@dataclass(frozen=True)
class Multinomial(FamilyOptions):
    """Counts in several columns; the same as `family="multinomial"`. Its parameter is `probs`."""

    _response = "counts"

    def _check(self, table: Table) -> None:
        for name, counts in zip(table.encoder.response.names, table.rows.y, strict=True):
            table.refuse_rows(~is_count(counts), f"Column {name!r} must be a whole number from 0")

    def _bind(self, table: Table, k: int) -> Components:
        if table.rows.y.any(axis=1).sum() < 2:
            raise ValueError("The response is constant: it needs counts in two columns or more.")
        n_levels = len(table.rows.y)
        return Multinomials(k, np.ones(n_levels, dtype=bool), (np.arange(n_levels),))
