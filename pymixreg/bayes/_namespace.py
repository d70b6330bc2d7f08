"""The array namespace in PyTensor, in which a family's one density becomes PyMC's."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymixreg._arrays import Array, Namespace, Tensor
from pymixreg._compat.pytensor import cholesky, in_object_mode


def _logsumexp(values: Tensor, axis: int) -> Tensor:
    """PyTensor's own is stable only once rewritten, and `pm.fit` differentiates before that."""
    top = disconnected_grad(values.max(axis=axis, keepdims=True))
    top = pt.where(pt.isinf(top), 0.0, top)
    return top + pt.log(pt.exp(values - top).sum(axis=axis, keepdims=True))


def _log_ndtr(x: Tensor) -> Tensor:
    """PyMC 5's own takes the root of two in single precision. Each branch here stays finite."""
    z = x * -math.sqrt(0.5)
    far, near = pt.where(z > 1, z, 1.0), pt.where(z > 1, 1.0, z)
    return pt.where(z > 1, pt.log(pt.erfcx(far) / 2) - far**2, pt.log1p(-pt.erfc(-near) / 2))


def _sum_groups(values: Tensor, group: Tensor, n_groups: Tensor) -> Tensor:
    return pt.zeros((n_groups, values.shape[0]))[group].inc(values.T).T


@in_object_mode
class Computed(Op):
    """A NumPy function within a graph."""

    __props__ = ("function", "ndim")

    def __init__(self, function: Callable[..., Array], ndim: int) -> None:
        self.function, self.ndim = function, ndim

    def __str__(self) -> str:
        return "Computed"

    def make_node(self, *arguments: Tensor) -> Apply:
        result = pt.tensor(dtype="float64", shape=(None,) * self.ndim)
        return Apply(self, [pt.as_tensor(each) for each in arguments], [result])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.ascontiguousarray(self.function(*map(np.asarray, inputs)))


PYTENSOR = Namespace(
    exp=pt.exp,
    log=pt.log,
    log1p=pt.log1p,
    expm1=pt.expm1,
    absolute=pt.abs,
    where=pt.where,
    sqrt=pt.sqrt,
    tanh=pt.tanh,
    cosh=pt.cosh,
    arcsinh=pt.arcsinh,
    gammaln=lambda x: pt.gammaln(pt.cast(x, "float64")),
    digamma=pt.digamma,
    trigamma=lambda x: pt.polygamma(1, x),
    log_ndtr=_log_ndtr,
    softplus=pt.softplus,
    expit=pt.sigmoid,
    maximum=pt.maximum,
    minimum=pt.minimum,
    concatenate=pt.concatenate,
    zeros_like=pt.zeros_like,
    cholesky=cholesky,
    inv=pt.linalg.inv,
    measured=lambda value: value,
    logsumexp=_logsumexp,
    sum_groups=_sum_groups,
    computed=lambda function, ndim, *values: disconnected_grad(Computed(function, ndim)(*values)),
)
