"""Latent profiles: normal measures, and any categorical items, all independent within a class."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._components import precisions
from pymixreg._components.contract import Traits
from pymixreg._components.multivariate.latent_classes import LatentClasses
from pymixreg._components.multivariate.measure_passes import ProfilePass
from pymixreg._components.multivariate.measures import NormalMeasures, is_seen
from pymixreg._components.passes import Pass
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters import defaults
from pymixreg._parameters.constraints import Positive, Real, places
from pymixreg._parameters.layout import Parameter

NAMES = ("location", "scale")


@dataclass(frozen=True, eq=False)
class Profiles(NormalMeasures):
    """The response holds the measures, which are NaN where missing, and then the items' cells."""

    shared: tuple[str, ...]
    answers: LatentClasses | None
    """The categorical items alone, before any restrictions."""

    name = "mixed-items"

    @cached_property
    def items(self) -> LatentClasses | None:
        return self.answers and replace(self.answers, k=self.k, restrictions=self.restrictions)

    def describe(self) -> tuple[Parameter, ...]:
        index = {n: places(self.k, np.full(len(self.centre), n in self.shared)) for n in NAMES}
        location = Real(index["location"], self.centre, self.scale)
        scale = Positive(index["scale"], self.scale)
        prior = defaults.of_widths(1.0, self.rounding, 1.0, scale.size)
        return (
            Parameter("location", ("response",), location, defaults.normal(location.size)),
            Parameter("scale", ("response",), scale, prior),
            *(self.items.describe() if self.items else ()),
        )

    def coords(self, table: Table) -> dict[str, list[str]]:
        return super().coords(table) | (self.items.coords(table) if self.items else {})

    @cached_property
    def fast(self) -> Pass:
        return ProfilePass(self, items=self.items.fast if self.items else None)

    def _cells(self, rows: Rows) -> Rows:
        return replace(rows, y=rows.y[len(self.centre) :])

    def _standardised(self, rows: Rows, params: Params, xp: Namespace) -> tuple[Tensor, Tensor]:
        """Which measures were seen, and their (component, measure, row) residuals over `scale`."""
        values = rows.y[: len(self.centre)]
        seen = is_seen(values)
        residuals = xp.where(seen, values, 0.0) - params["location"][:, :, None]
        return seen * 1.0, residuals * seen / params["scale"][:, :, None]

    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        seen, z = self._standardised(rows, params, xp)
        log_constants = xp.log(params["scale"]) + 0.5 * math.log(2 * math.pi)
        total = -(log_constants @ seen) - 0.5 * (z * z).sum(axis=1)
        return (
            total + self.items.log_density(self._cells(rows), params, xp) if self.items else total
        )

    def admissible(self, params: Params) -> Params:
        params = params | {"scale": np.maximum(params["scale"], self.floor)}
        return self.items.admissible(params) if self.items else params

    def mean(self, rows: Rows, params: Params) -> Array:
        of_items = [self.items.by_cell(params)] if self.items else []
        return self.each_row(np.hstack([params["location"], *of_items]), rows)

    def draw(self, rows: Rows, params: Params, labels: Array, rng: np.random.Generator) -> Rows:
        values = rng.normal(params["location"][labels], params["scale"][labels]).T
        values = np.where(is_seen(rows.y[: len(values)]), values, np.nan)
        of_items = [self.items.draw(self._cells(rows), params, labels, rng).y] if self.items else []
        return replace(rows, y=np.ascontiguousarray(np.vstack([values, *of_items])))

    def deviations(self, params: Params) -> Array:
        return params["scale"]

    def features(self, rows: Rows) -> Array:
        measures = super().features(replace(rows, y=rows.y[: len(self.centre)]))
        return np.vstack([measures, self._cells(rows).y])

    @cached_property
    def traits(self) -> Traits:
        location = self.parameters[0].constraint
        needed = self.k + (1 if "scale" in self.shared else self.k)
        none_shared = location.size == (location.index >= 0).sum()
        return Traits.of_one_family(self.k, needed, exact_m_step=none_shared)

    @cached_property
    def _own_scales(self) -> Array:
        """(component, measure): the scales that are neither fixed nor shared."""
        index = self.parameters[1].constraint.index
        return (index >= 0) & (np.bincount(index.ravel() + 1)[index + 1] == 1)

    @property
    def unbounded(self) -> bool:
        return self.k > 1 and bool(self._own_scales.any())

    def collapsed(self, rows: Rows, params: Params) -> Array:
        return (params["scale"] < 2 * self.floor).any(axis=1)

    def relative_width(
        self, rows: Rows, params: Params, j: int, members: Array, others: Array
    ) -> float:
        """Of the measure where it is least."""
        ratios = params["scale"][j] / np.sqrt(others @ params["scale"] ** 2)
        return float(ratios.min(initial=1.0, where=self._own_scales[j]))

    def log_precisions(self, params: Params, sums: Sums) -> dict[str, float]:
        location, scale = (parameter.constraint for parameter in self.parameters[:2])
        counts = ProfilePass.counts_by_measure(sums, len(self.centre))
        of_locations = counts * (self.scale / params["scale"]) ** 2
        return {
            "location": precisions.log_precision_of_entries(
                location, of_locations, precisions.OF_A_LOCATIONS_PRIOR
            ),
            "scale": precisions.log_precision_of_entries(
                scale, 2 * counts, precisions.OF_A_WIDTHS_PRIOR
            ),
        }
