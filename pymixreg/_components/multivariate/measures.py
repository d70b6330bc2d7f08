"""What families of several continuous measures share."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import Array, Tensor
from pymixreg._components.capabilities import (
    Collapsible,
    SeveralResponses,
)
from pymixreg._components.contract import Components
from pymixreg._components.spread import measure_spread, sample_for_scales
from pymixreg._components.wild_values import wild_values
from pymixreg._data.responses import ResponseColumns
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis


@dataclass(frozen=True, eq=False)
class Measures(Components, SeveralResponses):
    centre: Array
    scale: Array

    @staticmethod
    def standardisation(table: Table) -> tuple[Array, Array]:
        centres, scales = [], []
        for name, values, weights in _columns(table, table.rows):
            if not len(values):
                raise ValueError(f"The response {name!r} is missing in every row.")
            if values.min() == values.max():
                raise ValueError(
                    f"The response {name!r} is constant: every value is {values[0]:g}."
                )
            centres.append(np.average(values, weights=weights))
            scales.append(np.sqrt(np.average((values - centres[-1]) ** 2, weights=weights)))
        return np.array(centres), np.array(scales)

    @staticmethod
    def each_row(values: Array, rows: Rows) -> Array:
        return np.broadcast_to(values[..., None], (*values.shape, rows.n_rows))

    def coords(self, table: Table) -> dict[str, list[str]]:
        return {"response": [str(name) for name in table.encoder.response.measures]}

    def features(self, rows: Rows) -> Array:
        return np.nan_to_num((rows.y - self.centre[:, None]) / self.scale[:, None])

    def count_densities(self, rows: Rows) -> Array:
        return is_seen(rows.y[: len(self.centre)]).sum(axis=0)

    def data_warnings(self, table: Table) -> list[Diagnosis]:
        diagnoses = []
        for name, values in zip(table.encoder.response.measures, table.rows.y, strict=False):
            seen = is_seen(values)
            encoder = replace(table.encoder, response=ResponseColumns((name,)))
            rows = Rows(values[seen], table.rows.X[:, seen])
            diagnoses += wild_values(Table(rows, table.frame.loc[seen, []], encoder, seen))
        return diagnoses


@dataclass(frozen=True, eq=False)
class NormalMeasures(Measures, Collapsible):
    """Their first parameter is the location, and their second holds the deviations."""

    floor: Array
    """The least deviation of each measure in a component."""
    rounding: Array
    """The unit to which each measure seems to be rounded, over its `scale`."""


def is_seen(values: Tensor) -> Tensor:
    """A missing measure is NaN. PyMC refuses that in its data, and so is given infinity."""
    return values < np.inf


def measure(table: Table) -> tuple[Array, Array, Array, Array]:
    """Each measure's mean and deviation, the floor of its widths, and its relative rounding."""
    centre, scale = Measures.standardisation(table)
    # A sample might miss a column that few rows have.
    rows = sample_for_scales(table.rows) if is_seen(table.rows.y).all() else table.rows
    spreads = [
        measure_spread(values, values - mean, weights)
        for (_, values, weights), mean in zip(_columns(table, rows), centre, strict=True)
    ]
    floor, rounding = np.transpose([(spread.floor, spread.rounding) for spread in spreads])
    return centre, scale, floor, rounding / scale


def _columns(table: Table, rows: Rows) -> Iterator[tuple[Hashable, Array, Array | None]]:
    """Each measure's name, with its values and their weights in the rows that have it."""
    names, weights = table.encoder.response.measures, rows.row_weights
    for name, values in zip(names, rows.y[: len(names)], strict=True):
        seen = is_seen(values)
        yield name, values[seen], None if weights is None else weights[seen]
