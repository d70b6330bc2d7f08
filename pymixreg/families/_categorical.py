"""Latent classes: items that are independent within a class."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymixreg._components.contract import Components
from pymixreg._components.multivariate.latent_classes import LatentClasses
from pymixreg._data.table import Table
from pymixreg.families._options import FamilyOptions


@dataclass(frozen=True)
class Categorical(FamilyOptions):
    """Latent classes; the same as `family="categorical"`. Its parameter is `probs`.

    The `level` dimension holds the levels of all the items, as text. An item has probability 0
    at a level that is not its own. A missing answer leaves that item out for that row.

    Examples:
        >>> import pymixreg as pmr
        >>> whiskey = pmr.datasets.load("whiskey")
        >>> brands = list(whiskey.columns.drop("Freq"))
        >>> fit = pmr.Mixture(brands, whiskey, k=2, family="categorical", freq_weights="Freq").fit()
        >>> fit.params["probs"].dims
        ('component', 'item', 'level')
    """

    _response = "items"

    def _bind(self, table: Table, k: int) -> Components:
        components = latent_classes(table, k)
        if (components.possible.sum(axis=1) == 1).all():
            raise ValueError("The response is constant: every item has one level.")
        return components


def latent_classes(table: Table, k: int) -> LatentClasses:
    labels = table.encoder.response.cells
    cells = tuple(pd.factorize(labels.get_level_values(i))[0] for i in range(2))
    possible = np.zeros([codes.max() + 1 for codes in cells], dtype=bool)
    possible[cells] = True
    if possible.sum() < len(labels):
        name = labels[labels.duplicated()][0]
        raise ValueError(f"Item {name[0]!r} has {name[1]} both as a number and as text.")
    return LatentClasses(k, possible, cells)
