"""The differences between ArviZ 0, which goes with PyMC 5, and ArviZ 1, which goes with PyMC 6."""

import warnings
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from pymixreg._arrays import Array

with warnings.catch_warnings():
    # Each day ArviZ 0.23 announces its successor, which this module already allows for.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az

_TREES = not version("arviz").startswith("0.")
_DIMS = ["chain", "draw"]
_SAMPLE_DIMS = {"sample_dims": _DIMS} if _TREES else {}
"""All that ArviZ would otherwise take from the user's settings is given by name."""


def by_chain_and_draw() -> Any:
    """A context for what takes no argument for the dimensions of a sample."""
    return az.rc_context({"data.sample_dims": _DIMS} if _TREES else {})


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    return xr.DataTree.from_dict(groups) if _TREES else az.InferenceData(**groups)


def group(idata: Any, name: str) -> xr.Dataset:
    found = idata[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def groups(idata: Any) -> dict[str, xr.Dataset]:
    """All the groups of either generation's container. Anything else has none."""
    if isinstance(idata, xr.DataTree):
        return {name: group(idata, name) for name in idata.children}
    if not _TREES and isinstance(idata, az.InferenceData):
        return {name: group(idata, name) for name in idata.groups()}
    return {}


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    if isinstance(idata, xr.DataTree):
        idata[name] = dataset
    elif name in idata:
        # Setting it as an item would list the group once more.
        setattr(idata, name, dataset)
    else:
        idata.add_groups({name: dataset})


def _as_dataset(draws: Array) -> xr.Dataset:
    coords = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    return xr.Dataset({"x": (("chain", "draw", "number"), draws)}, coords)


def highest_density(draws: Array, prob: float) -> Array:
    """For (chain, draw, number) draws, the (2, number) ends of the shortest intervals."""
    level = {"prob": prob, "dim": _DIMS} if _TREES else {"hdi_prob": prob}
    return az.hdi(_as_dataset(draws), **level)["x"].transpose(..., "number").to_numpy()


def effective_size(draws: Array, method: str) -> Array:
    tails = {"prob": (0.05, 0.95)} if method == "tail" else {}
    return az.ess(_as_dataset(draws), method=method, **tails, **_SAMPLE_DIMS)["x"].to_numpy()


def r_hat(draws: Array) -> Array:
    if len(draws) == 1:
        # ArviZ wants two chains. The halves of one are what it would compare anyway.
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half, -1)
    return az.rhat(_as_dataset(draws), **_SAMPLE_DIMS)["x"].to_numpy()


def loo(idata: Any) -> Any:
    # ArviZ cannot smooth a row whose likelihood is the same in most draws, as that of a certain
    # row is. A jitter far below any digit that matters breaks the ties.
    parts = groups(idata)
    values = parts["log_likelihood"]
    jitter = np.random.default_rng(0).normal(0, 1e-10, [values.sizes[dim] for dim in _DIMS])
    parts["log_likelihood"] = values + xr.DataArray(jitter, dims=_DIMS)
    scale = {} if _TREES else {"scale": "log"}
    with by_chain_and_draw():
        return az.loo(inference_data(parts), pointwise=True, **scale)


def loo_estimate(result: Any) -> tuple[float, float]:
    return float(result.elpd if _TREES else result.elpd_loo), float(result.se)


def power_scaling(draws: Array, log_density: Array) -> Array:
    """How far (chain, draw, number) values move if a (chain, draw) density gets a power."""
    values, scaled = _as_dataset(draws), _as_dataset(log_density[..., None]).rename(number="term")
    if not _TREES:
        data = inference_data({"posterior": values, "log_prior": scaled})
        return az.psens(data, component="prior")["x"].to_numpy()
    # `psense` takes these same steps, but reads its groups through a name that xarray deprecates.
    dims, density = _DIMS, scaled["x"].sum("term")
    options: dict[str, Any] = {"sample_dims": dims}
    for side, alpha in (("lower", 0.99), ("upper", 1.01)):
        weights = np.exp(density.azstats.power_scale_lw(alpha=alpha, dim=dims))
        options |= {f"{side}_w": weights / weights.sum(dims), f"{side}_alpha": alpha}
    found = values.azstats.power_scale_sense(**options)
    return found["x"].to_numpy()
