"""Every difference between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from pymixreg._arrays import Array

_TREES = not version("arviz").startswith("0.")
_EXPLICIT_GENERATORS = not version("pytensor").startswith("2.")


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    return xr.DataTree.from_dict(groups) if _TREES else az.InferenceData(**groups)


def group(idata: Any, name: str) -> xr.Dataset:
    found = idata[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    if isinstance(idata, xr.DataTree) or name in idata:
        idata[name] = dataset
    else:
        idata.add_groups({name: dataset})


def _as_dataset(draws: Array) -> xr.Dataset:
    coords = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    return xr.Dataset({"x": (("chain", "draw", "number"), draws)}, coords)


def highest_density(draws: Array, prob: float) -> Array:
    """For (chain, draw, number) draws, the (2, number) ends of the shortest intervals."""
    level = {"prob" if _TREES else "hdi_prob": prob}
    return az.hdi(_as_dataset(draws), **level)["x"].transpose(..., "number").to_numpy()


def effective_size(draws: Array, method: str) -> Array:
    tails = {"prob": (0.05, 0.95)} if method == "tail" else {}
    return az.ess(_as_dataset(draws), method=method, **tails)["x"].to_numpy()


def r_hat(draws: Array) -> Array:
    if len(draws) == 1:
        # ArviZ wants two chains. The halves of one are what it would compare anyway.
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half, -1)
    return az.rhat(_as_dataset(draws))["x"].to_numpy()


def loo(idata: Any) -> Any:
    return az.loo(idata, pointwise=True)


def loo_estimate(result: Any) -> tuple[float, float]:
    return float(result.elpd if _TREES else result.elpd_loo), float(result.se)


def draw_with(variable: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, Any]:
    """Call a PyTensor random function, for its next generator and its draws."""
    if _EXPLICIT_GENERATORS:
        return variable(*arguments, **keywords, return_next_rng=True)
    return variable(*arguments, **keywords).owner.outputs


class Differentiable:
    """PyTensor 2 asks an Op for `L_op`, and PyTensor 3 for `pullback`."""

    def backward(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        raise NotImplementedError

    def _backward(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return self.backward(inputs, outputs, cotangents)


setattr(Differentiable, "pullback" if _EXPLICIT_GENERATORS else "L_op", Differentiable._backward)
