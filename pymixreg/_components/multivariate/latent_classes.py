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
        capacity = math.prod(self.possible.sum(axis=1).tolist()) - 1
        if n_params <= capacity or table.rows.group is not None:
            return []
        return [
            Diagnosis(
                "not_identifiable",
                f"{self.k} classes are not identifiable: they have {n_params} parameters, and the "
                f"table of these items has {capacity} degrees of freedom.",
                "Add items, or lower k.",
            )
        ]
