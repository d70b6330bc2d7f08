"""The user's own function of `params`, as labelled numbers for each draw."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymixreg._arrays import Array, Params
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import count_draws
from pymixreg._signals import reraise_if_from_signal

_DRAW = "draw"


@dataclass(frozen=True, eq=False)
class Derived:
    """The function is written for one set of parameters, with no dimension of draws."""

    problem: Problem
    function: Callable[[xr.Dataset], Any]

    def _dataset(self, working: Params, leading: tuple[str, ...] = ()) -> xr.Dataset:
        return self.problem.dataset(self.problem.spec.layout.to_user(working), leading)

    def labels(self, params: Params) -> tuple[pd.Index, Array]:
        """The names of the values, and which exist: a parameter that a component lacks does not."""
        dataset = self._dataset(params)
        pieces = _pieces(self.function(dataset))
        names = [label for name, piece in pieces for label in _labels(name, piece)]
        exists = np.ones(len(names), dtype=bool)
        if any(each.isnull().any() for each in dataset.values()):
            filled = dataset.map(lambda each: each.fillna(each.mean("component")))
            exists = ~np.isnan(_flat(pieces)) | np.isnan(_flat(_pieces(self.function(filled))))
        return pd.Index(names, name="quantity"), exists

    def __call__(self, draws: Params) -> Array:
        # With the draws last, positions such as coef[0, 1] keep their meaning.
        dataset, count = self._dataset(draws, (_DRAW,)).transpose(..., _DRAW), count_draws(draws)
        tried = sorted({0, count // 2, count - 1})
        alone = np.array([self._one(dataset, i) for i in tried])
        if count == len(tried):
            return alone
        # A call for each draw is slow, so all are given at once if the function proves to allow it.
        together = self._all(dataset.copy(deep=True))
        same = together is not None and together.shape[1] == alone.shape[1]
        if together is not None and same and np.allclose(together[tried], alone, 1e-13, 0, True):
            return together
        return np.array([self._one(dataset, i) for i in range(count)])

    def _one(self, dataset: xr.Dataset, i: int) -> Array:
        draw = dataset.isel({_DRAW: i}, drop=True)
        # The function may write into its argument.
        own = draw.copy(data={name: each.to_numpy().copy() for name, each in draw.items()})
        return _flat(_pieces(self.function(own)))

    def _all(self, dataset: xr.Dataset) -> Array | None:
        count = dataset.sizes[_DRAW]
        try:
            pieces = [piece.transpose(_DRAW, ...) for _, piece in _pieces(self.function(dataset))]
            return np.hstack([each.to_numpy().reshape(count, -1) for each in pieces])
        except Exception as error:
            reraise_if_from_signal(error)
            # It has already run on single draws, so this only shows that it cannot take many.
            return None


def _pieces(result: Any, name: str | None = None) -> list[tuple[str, xr.DataArray]]:
    if isinstance(result, Mapping):
        return [piece for key, each in result.items() for piece in _pieces(each, str(key))]
    labelled = isinstance(result, xr.DataArray | pd.Series | pd.DataFrame)
    array = xr.DataArray(result if labelled else np.asarray(result))
    if array.dtype.kind not in "biuf" or not array.size:
        raise TypeError(
            "function must return numbers: one, an array, a DataArray, or a dict of those. "
            f"It returned {type(result).__name__}."
        )
    # A difference of two components' sigmas still has the name "sigma", which would mislead.
    own = array.name if array.ndim else None
    return [(name or str(own or "value"), array.astype(float))]


def _labels(name: str, piece: xr.DataArray) -> list[str]:
    cells = itertools.product(*(piece[dim].to_numpy().tolist() for dim in piece.dims))
    return [f"{name}[{', '.join(map(str, cell))}]" if cell else name for cell in cells]


def _flat(pieces: list[tuple[str, xr.DataArray]]) -> Array:
    return np.concatenate([piece.to_numpy().ravel() for _, piece in pieces])
