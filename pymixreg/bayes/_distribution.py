"""A mixture of normal regressions as a PyMC distribution."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from pymixreg._arrays import Tensor
from pymixreg._compat.pytensor import draw_with
from pymixreg._compiled.toolchain.tracing import TRACING, CompiledKernel, expression
from pymixreg._data.roles import Observed
from pymixreg.bayes._fused import Form, fused_total, summing_to
from pymixreg.bayes._namespace import PYTENSOR
from pymixreg.families._normal import NormalDistribution, normal_log_density


class RegressionMixtureRV(SymbolicRandomVariable):
    name = "regression_mixture"
    extended_signature = "[rng],[size],(k),(k,p),(k),(p)->[rng],()"
    _print_name = ("RegressionMixture", "\\operatorname{RegressionMixture}")

    @classmethod
    def rv_op(cls, *parameters: Tensor, size: Any = None, rng: Any = None) -> Tensor:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        inputs = [each.type() for each in parameters]
        proportions, coef, sigma, X = inputs
        middle, labels = draw_with(pt.random.categorical, proportions, size=size, rng=rng)
        chosen = pt.eq(labels[..., None], pt.arange(coef.shape[-2]))
        mean = ((coef * X[..., None, :]).sum(axis=-1) * chosen).sum(axis=-1)
        last, draws = draw_with(
            pt.random.normal, mean, (sigma * chosen).sum(-1), size=size, rng=middle
        )
        return cls(inputs=[rng, size, *inputs], outputs=[last, draws])(rng, size, *parameters)


class RegressionMixture(Continuous):
    """A mixture of normal regressions, with the labels summed out.

    It takes plain arrays, and lets any parameter vary by row. Sampling uses the compiled pass
    unless one does. For the other families, and for formulas, see `Mixture.observe`.

    Args:
        name: That of the variable in the model.
        proportions: With shape (component,), or (row, component).
        coef: With shape (component, term), or (row, component, term).
        sigma: A number, or with shape (component,) or (row, component).
        X: With shape (row, term), and a column of ones for an intercept.
        **keywords: PyMC's usual ones, such as `observed` and `dims`.
    """

    rv_type = RegressionMixtureRV
    rv_op = RegressionMixtureRV.rv_op

    def __new__(
        cls, name: str, proportions: Any, coef: Any, sigma: Any, X: Any, **keywords: Any
    ) -> Any:
        X = _tensor(X)
        if X.ndim == 2 and not keywords.keys() & {"shape", "size"}:
            # Following X lets pm.set_data change the number of rows without a new y.
            keywords["shape"] = X.shape[:1]
        return super().__new__(cls, name, proportions, coef, sigma, X, **keywords)

    @classmethod
    def dist(cls, proportions: Any, coef: Any, sigma: Any, X: Any, **keywords: Any) -> Tensor:
        """Make the distribution outside a model, for `pm.draw` and `pm.logp`.

        Args:
            proportions: With shape (component,), or (row, component).
            coef: With shape (component, term), or (row, component, term).
            sigma: A number, or with shape (component,) or (row, component).
            X: With shape (row, term).
            **keywords: PyMC's usual ones, such as `shape`.

        Returns:
            A random variable with one value for each row of `X`.
        """
        proportions, coef, sigma, X = map(_tensor, (proportions, coef, sigma, X))
        if coef.ndim < 2 or proportions.ndim < 1 or X.ndim < 1:
            raise ValueError(
                "coef must be (component, term), proportions (component,), and X (row, term)."
            )
        if sigma.ndim == 0 or sigma.broadcastable[-1]:
            sigma = sigma * pt.ones_like(proportions)
        k, p = coef.type.shape[-2:]
        for name, each, size in (("proportions", proportions, k), ("sigma", sigma, k), ("X", X, p)):
            if None not in (size, each.type.shape[-1]) and size != each.type.shape[-1]:
                raise ValueError(
                    f"{name} has shape {each.type.shape}, but coef has {coef.type.shape}."
                )
        return super().dist([proportions, coef, sigma, X], **keywords)

    def support_point(
        rv: Tensor, size: Any, proportions: Tensor, coef: Tensor, sigma: Tensor, X: Tensor
    ) -> Tensor:
        mean = ((coef * X[..., None, :]).sum(axis=-1) * proportions).sum(axis=-1)
        return mean if rv_size_is_none(size) else pt.full(size, mean)

    def logp(value: Tensor, proportions: Tensor, coef: Tensor, sigma: Tensor, X: Tensor) -> Tensor:
        return _log_density(value, X, proportions, coef, sigma)


def _log_density(y: Tensor, X: Tensor, proportions: Tensor, coef: Tensor, sigma: Tensor) -> Tensor:
    """Each row's log density. X is (..., term), and proportions and sigma (..., component)."""
    means = (coef * X[..., None, :]).sum(axis=-1)
    log_joint = pt.log(proportions) + normal_log_density(y[..., None] - means, sigma, PYTENSOR)
    checks = sigma > 0, proportions >= 0, pt.isclose(proportions.sum(axis=-1), 1)
    message = "sigma > 0, proportions >= 0, sum(proportions) = 1"
    by_row = check_parameters(PYTENSOR.logsumexp(log_joint, -1)[..., 0], *checks, msg=message)
    ranks = [each.ndim for each in (y, X, proportions, coef, sigma)]
    if ranks != [1, 2, 1, 2, 1] or y.broadcastable[0] != X.broadcastable[0]:
        return by_row

    # Log sigma goes first among the coefficients, so that only one number depends on the terms.
    k, line = coef.shape[0], pt.stack([1, 0, coef.shape[1]])
    scores = pt.stack([pt.concatenate([line, [-1, 0, 0]]), np.array([0, 0, 0, -1, 0, 0])])
    tables = [line[None], pt.tile(scores, (k, 1)), 2 * pt.arange(k + 1), None, None]
    row = Observed(expression("data", "y"))
    eta = [expression(n, 0) for n in ("predictor", "coefficient")]
    normal = NormalDistribution()
    outputs = normal.log_density(TRACING, row, *eta), *normal.derivatives(TRACING, row, *eta).scores
    total = fused_total(
        Form((CompiledKernel(outputs, (row.y,)),), ((1, 0, None),)),
        tables,
        [X.T, y[None], None, None, None, None],
        pt.concatenate([pt.log(sigma)[:, None], coef], axis=1),
        pt.log(pt.maximum(proportions, 1e-300))[:, None],
    )
    return summing_to(by_row, pt.where(pt.all([pt.all(each) for each in checks]), total, -np.inf))


def _tensor(values: Any) -> Tensor:
    return pt.as_tensor(values.to_numpy() if hasattr(values, "to_numpy") else values).astype(
        "float64"
    )
