"""Array types, and the small namespace in which densities are written once.

`NUMPY` fills the namespace here. `pymixreg.bayes` fills it with PyTensor for PyMC, and
`_compiled.tracing` with operations that are recorded and then compiled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array: TypeAlias = NDArray[Any]
Tensor: TypeAlias = Any
"""A NumPy array or a PyTensor variable."""
Params: TypeAlias = dict[str, Tensor]
"""Parameters by name, on the working scale, each with the component as its first axis."""
Sums: TypeAlias = dict[str, Any]
"""Sums over rows. They add across blocks, threads and partitions."""

Function: TypeAlias = Callable[..., Tensor]


@dataclass(frozen=True)
class Namespace:
    exp: Function
    log: Function
    log1p: Function
    expm1: Function
    absolute: Function
    where: Function
    sqrt: Function
    tanh: Function
    cosh: Function
    arcsinh: Function
    gammaln: Function
    digamma: Function
    trigamma: Function
    log_ndtr: Function
    softplus: Function
    expit: Function
    maximum: Function
    minimum: Function
    concatenate: Function
    zeros_like: Function
    cholesky: Function
    inv: Function
    measured: Function
    """Marks a number that was measured on the data, and so should not be built into code."""
    logsumexp: Function
    """Reduces one axis and keeps it."""
    sum_groups: Function
    """Sums a (component, row) array into a (component, group) one."""
    computed: Function
    """From a NumPy function, its result's number of axes and its arguments, to that result.

    It is taken as a constant, and so has no derivative.
    """


def _logsumexp(values: Array, axis: int) -> Array:
    top = values.max(axis=axis, keepdims=True)
    return top + np.log(np.exp(values - top).sum(axis=axis, keepdims=True))


def _sum_groups(values: Array, group: Array, n_groups: int) -> Array:
    cells = (np.arange(len(values))[:, None] * n_groups + group).ravel()
    return np.bincount(cells, values.ravel(), len(values) * n_groups).reshape(-1, n_groups)


NUMPY = Namespace(
    exp=np.exp,
    log=np.log,
    log1p=np.log1p,
    expm1=np.expm1,
    absolute=np.abs,
    where=np.where,
    sqrt=np.sqrt,
    tanh=np.tanh,
    cosh=np.cosh,
    arcsinh=np.arcsinh,
    gammaln=special.gammaln,
    digamma=special.digamma,
    trigamma=lambda x: special.zeta(2, x),
    log_ndtr=special.log_ndtr,
    softplus=lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    expit=special.expit,
    maximum=np.maximum,
    minimum=np.minimum,
    concatenate=np.concatenate,
    zeros_like=np.zeros_like,
    cholesky=np.linalg.cholesky,
    inv=np.linalg.inv,
    measured=lambda value: value,
    logsumexp=_logsumexp,
    sum_groups=_sum_groups,
    computed=lambda function, ndim, *arguments: function(*arguments),
)


def normalise(log_joint: Array) -> tuple[Array, Array]:
    """Turn (..., component, unit) log joint densities into log marginals and responsibilities."""
    top = log_joint.max(axis=-2, keepdims=True)
    joint = log_joint - top
    np.exp(joint, out=joint)
    total = joint.sum(axis=-2, keepdims=True)
    joint /= total
    return (top + np.log(total))[..., 0, :], joint


def add_sums(parts: list[Sums]) -> Sums:
    """Add in the order given, so that the total does not depend on who computed the parts."""
    if len(parts) == 1:
        return parts[0]
    return {name: sum(part[name] for part in parts) for name in parts[0]}


def triangular_factor(columns: Array) -> Array:
    """The R of a QR factorisation of (column, row) values."""
    return np.asarray(np.linalg.qr(columns.T, mode="r"))


def weighted_quantile(values: Array, levels: Any, weights: Array | None) -> Array:
    """The inverse of the empirical distribution function: a weight of 3 equals three copies."""
    return np.quantile(values, levels, weights=weights, method="inverted_cdf")


def robust_spread(values: Array, weights: Array | None) -> float:
    """A standard deviation that one wild value cannot move, nor a majority of ties bring to 0."""
    distances = np.abs(values - weighted_quantile(values, 0.5, weights))
    apart = distances > 0
    if not apart.any():
        return 0.0
    kept = None if weights is None else weights[apart]
    return 1.4826 * float(weighted_quantile(distances[apart], 0.5, kept))


def draw_labels(probabilities: Array, rng: np.random.Generator) -> Array:
    """Draw one component for each column of (component, unit) probabilities."""
    cumulative = probabilities.cumsum(axis=0)
    return (cumulative[:-1] < rng.random(cumulative.shape[1]) * cumulative[-1]).sum(axis=0)


def indicators(labels: Array, k: int) -> Array:
    """Turn (..., unit) labels into (..., component, unit) weights of 0 and 1."""
    return (labels[..., None, :] == np.arange(k)[:, None]).astype(float)
