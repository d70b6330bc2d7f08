"""Multivariate normal components."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pymixreg._arguments import one_of
from pymixreg._arrays import Array, triangular_factor
from pymixreg._components.contract import Components
from pymixreg._components.multivariate.incomplete_normals import IncompleteNormals
from pymixreg._components.multivariate.measures import is_seen, measure
from pymixreg._components.multivariate.normals import MultivariateNormals
from pymixreg._components.spread import sample_for_scales
from pymixreg._data.limits import require_room
from pymixreg._data.table import Table
from pymixreg.families._options import FamilyOptions


@dataclass(frozen=True)
class MultivariateNormal(FamilyOptions):
    """Several measures a row. Its parameters are `location` and `cov`, which `shared` may name.

    Args:
        covariance: `"full"`, as with `family="mvnormal"`, or `"diagonal"`.
        missing: `"drop"` leaves out each row that lacks a column, with a warning. `"keep"` uses
            the columns that each row has. That is valid if whether a value is missing depends at
            most on the values that were seen (Little and Rubin, 2002).

    Examples:
        >>> import pymixreg as pmr
        >>> geyser = pmr.datasets.load("faithful")
        >>> geyser["waiting"] = geyser["waiting"].mask(geyser.index % 5 == 0)
        >>> family = pmr.families.MultivariateNormal(missing="keep")
        >>> fit = pmr.Mixture(["eruptions", "waiting"], geyser, k=2, family=family).fit()
        >>> len(fit.classify())
        272
    """

    covariance: str = "full"
    missing: str = "drop"

    _response = "measures"
    _shareable = ("location", "cov")

    def __post_init__(self) -> None:
        one_of("covariance", self.covariance, ("full", "diagonal"))
        one_of("missing", self.missing, ("drop", "keep"))

    @property
    def _missing(self) -> str:
        return self.missing

    def _least_parameters(self, n_responses: int, k: int, shared: Collection[str]) -> int:
        d = n_responses
        sizes = {"location": d, "cov": d if self.covariance == "diagonal" else d * (d + 1) // 2}
        # A diagonal covariance is held as a whole matrix too.
        require_room(10 * k * d**2, f"The covariances of {d:,} columns", "Use fewer columns.")
        return sum(size * (1 if name in shared else k) for name, size in sizes.items())

    def _bind(self, table: Table, k: int) -> Components:
        centre, scale, floor, rounding = measure(table)
        y, shared = sample_for_scales(table.rows).y, table.encoder.plan.request.shared
        if self.covariance == "full":
            complete = y[:, is_seen(y).all(axis=0)]
            _require_independent_columns(table, complete / scale[:, None])
        options = self.covariance == "diagonal", "location" in shared, "cov" in shared
        fields = k, centre, scale, floor, rounding, *options
        if self.missing == "drop":
            return MultivariateNormals(*fields)
        return IncompleteNormals(*fields, not is_seen(table.rows.y).all())


def _require_independent_columns(table: Table, scaled: Array) -> None:
    d, n = scaled.shape
    if n > d:
        left = np.abs(triangular_factor(scaled - scaled.mean(axis=1, keepdims=True)).diagonal())
        for j in np.flatnonzero(left < 1e-9 * math.sqrt(n)):
            names = table.encoder.response.names
            raise ValueError(f"Column {names[j]!r} is collinear with {list(names[:j])}.")
