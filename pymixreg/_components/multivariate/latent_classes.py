"""Latent classes: items that are independent within a class."""

import math
from dataclasses import replace

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._components.capabilities import SeveralResponses
from pymixreg._components.multivariate.cells import Cells
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis

_MIN_ANSWERS = 3
"""A table of two answers factorises in many ways, however many levels they have."""
_MANY_REPEATS = 64
"""So many repeats of one binary item have more patterns than any model has parameters."""


class LatentClasses(Cells, SeveralResponses):
    name = "categorical"
    dims = ("item", "level")

    def coords(self, table: Table) -> dict[str, list[str]]:
        labels = table.encoder.response.cells
        return {dim: [str(v) for v in labels.get_level_values(dim).unique()] for dim in self.dims}

    def draw(self, rows: Rows, params: Params, labels: Array, rng: np.random.Generator) -> Rows:
        item, level = self.cells
        cumulative = params["probs"].cumsum(axis=-1)[labels]
        uniform = rng.random((*cumulative.shape[:2], 1)) * cumulative[..., -1:]
        chosen = (cumulative <= uniform).sum(axis=-1).T
        answered = np.add.reduceat(rows.y, np.unique(item, return_index=True)[1]) > 0
        cells = (chosen[item] == level[:, None]) & answered[item]
        return replace(rows, y=np.ascontiguousarray(cells, dtype=float))

    def data_warnings(self, table: Table) -> list[Diagnosis]:
        n_params = self.parameters[0].constraint.size + self.k - 1
        if self.restrictions.labelled:
            return []
        repeats = min(int(table.rows.by_block(1.0).max()), _MANY_REPEATS)
        capacity = math.prod(self.possible.sum(axis=1).tolist()) ** repeats - 1
        n_answers = repeats * len(self.possible)
        if (
            self.k > 1
            and n_answers < _MIN_ANSWERS
            and table.rows.Z is None
            and not self.restrictions
        ):
            cause = (
                f"that takes {_MIN_ANSWERS} answers from a subject, and these data have {n_answers}"
            )
        elif n_params > capacity:
            cause = (
                f"they have {n_params} parameters, and the table of these items has {capacity} "
                "degrees of freedom"
            )
        else:
            return []
        return [
            Diagnosis(
                "not_identifiable",
                f"{self.k} classes are not identifiable: {cause}.",
                "Add items, or lower k.",
            )
        ]
