"""The array namespace in PyTensor, in which a family's one density becomes PyMC's."""

import pytensor.tensor as pt

from pymixreg._arrays import Array, Namespace, Tensor


def _sum_groups(values: Tensor, group: Array, n_groups: int) -> Tensor:
    return pt.zeros((n_groups, values.shape[0]))[group].inc(values.T).T


PYTENSOR = Namespace(
    exp=pt.exp,
    log=pt.log,
    log1p=pt.log1p,
    sqrt=pt.sqrt,
    tanh=pt.tanh,
    cosh=pt.cosh,
    arcsinh=pt.arcsinh,
    gammaln=lambda x: pt.gammaln(pt.cast(x, "float64")),
    softplus=pt.softplus,
    maximum=pt.maximum,
    concatenate=pt.concatenate,
    zeros_like=pt.zeros_like,
    cholesky=pt.linalg.cholesky,
    inv=pt.linalg.inv,
    logsumexp=lambda x, axis: pt.logsumexp(x, axis=axis, keepdims=True),
    sum_groups=_sum_groups,
)
