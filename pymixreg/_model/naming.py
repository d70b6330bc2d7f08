"""The names, dimensions and coordinates under which results show a model's parameters."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymixreg._arrays import Array, Params
from pymixreg._data.table import Table
from pymixreg._messages import listing
from pymixreg._model.specification import Specification
from pymixreg._parameters.constraints import Constraint
from pymixreg._parameters.layout import PAIRS, Parameter
from pymixreg._parameters.links import LOGIT
from pymixreg._parameters.simplex import Simplex


@dataclass(frozen=True, eq=False)
class NamedModel:
    spec: Specification
    table: Table
    """The data, or a sample of them if they are partitioned."""

    @property
    def k(self) -> int:
        return self.spec.k

    @cached_property
    def coords(self) -> dict[str, Any]:
        labels = self.spec.components.coords(self.table) | self.spec.mixing.coords(self.table)
        used = {dim for dims in self.dims.values() for dim in dims}
        return {"component": np.arange(self.k)} | {d: v for d, v in labels.items() if d in used}

    @cached_property
    def _shown(self) -> dict[str, Parameter]:
        proportions = Parameter("proportions", (), Simplex.over(np.ones(self.k, dtype=bool)))
        shown = proportions, *self.spec.layout.parameters, *self.spec.derived
        return {each.name: each for each in shown if not each.hidden}

    @cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each parameter that results show."""
        return {name: ("component", *each.dims) for name, each in self._shown.items()}

    @cached_property
    def constraints(self) -> dict[str, Constraint]:
        return {name: each.constraint for name, each in self._shown.items()}

    def dataset(self, values: Params, leading: tuple[str, ...] = ()) -> xr.Dataset:
        """Label values on the user's scale, whose first axes are `leading`."""
        variables = {
            name: (leading + dims, np.array(values[name])) for name, dims in self.dims.items()
        }
        for name, parameter in self._shown.items():
            variables[name][1][..., parameter.absent] = np.nan
        counts = zip(leading, values["proportions"].shape, strict=False)
        coords = {dim: np.arange(size) for dim, size in counts} | self.coords
        return xr.Dataset(variables, coords, {"format_version": FORMAT_VERSION})

    def aligned(self, name: str, value: Any, argument: str) -> Any:
        """A parameter's values in this model's order, if xarray or pandas has labelled them.

        An axis without labels, or one of components that are called otherwise, goes by position.
        """
        dims = self.dims[name]
        if isinstance(value, pd.Series | pd.DataFrame):
            value = xr.DataArray(value, dims=self._dims_of_axes(value.axes, dims))
        if not isinstance(value, xr.DataArray) or value.ndim > len(dims):
            return value
        given_dims = [str(dim).rpartition("::")[2] for dim in value.dims]
        if not set(given_dims) <= set(dims):
            given_dims = list(
                self._dims_of_axes([value.get_index(dim) for dim in value.dims], dims)
            )
        array = value.to_numpy()
        for axis, (given_dim, dim) in enumerate(zip(value.dims, given_dims, strict=True)):
            labels, expected = _as_text(value.get_index(given_dim)), _as_text(self.coords[dim])
            is_unlabelled = labels == _as_text(range(len(labels))) and set(labels) != set(expected)
            if sorted(labels) == sorted(expected):
                array = array.take([labels.index(label) for label in expected], axis)
            elif not (is_unlabelled or dim in ("component", PAIRS)):
                raise ValueError(
                    f"{name!r} in {argument} has the labels {listing(labels)} for {dim}, where the "
                    f"model has {listing(expected)}. Rename them, or give a plain array."
                )
        return array.transpose(np.argsort([dims.index(dim) for dim in given_dims]))

    def _dims_of_axes(self, axes: Sequence[pd.Index], dims: tuple[str, ...]) -> tuple[str, ...]:
        """Those that the most axes have the labels of. Failing labels, the first ones in order."""

        def n_matches(choice: tuple[str, ...]) -> int:
            pairs = zip(axes, choice, strict=True)
            return sum(set(_as_text(axis)) == set(_as_text(self.coords[d])) for axis, d in pairs)

        unnamed = tuple(f"axis {number}" for number in range(len(axes)))
        return max(itertools.permutations(dims, len(axes)), key=n_matches, default=unnamed)

    def flatten(self, values: Params) -> Array:
        """Lay values out along their last axis, in the order of `names`."""
        pieces = [values[name][..., each.exists] for name, each in self.constraints.items()]
        return np.concatenate(pieces, axis=-1)

    def unflatten(self, flat: Array) -> Params:
        values, first = {}, 0
        for name, constraint in self.constraints.items():
            exists = constraint.exists
            values[name] = np.zeros(exists.shape)
            values[name][exists] = flat[first : first + exists.sum()]
            first += exists.sum()
        return values

    @cached_property
    def entries(self) -> list[tuple[str, tuple[int, ...]]]:
        """The parameter and the position of each number in a result."""
        return [
            (name, tuple(entry))
            for name, constraint in self.constraints.items()
            for entry in np.argwhere(constraint.exists).tolist()
        ]

    @cached_property
    def are_probabilities(self) -> Array:
        """For each number in a result."""
        kinds = {n: isinstance(c, Simplex) or c.link is LOGIT for n, c in self.constraints.items()}
        return np.array([kinds[name] for name, _ in self.entries])

    @cached_property
    def names(self) -> pd.Index:
        """One name for each number in a result, such as `coef[0, Intercept]`."""

        def labels(name: str, entry: tuple[int, ...]) -> str:
            return ", ".join(
                str(self.coords[d][i]) for d, i in zip(self.dims[name], entry, strict=True)
            )

        return pd.Index([f"{n}[{labels(n, at)}]" for n, at in self.entries], name="parameter")


def _as_text(labels: Iterable[Any]) -> list[str]:
    return [str(label) for label in labels]


FORMAT_VERSION = 1
"""Of the variable and dimension names in what users store."""
