"""The array namespace in PyTensor, in which a family's one density becomes PyMC's."""

import math

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymixreg._arrays import Namespace, Tensor
from pymixreg._compat.pytensor import cholesky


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
)
