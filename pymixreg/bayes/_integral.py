"""The likelihood with the proportions integrated out, as a PyTensor Op."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter

from pymixreg._arrays import Array, Tensor
from pymixreg._compat.pytensor import Differentiable, before_jax, in_jax, in_object_mode
from pymixreg.mixing._integrated import IntegratedMixing

_STEP = 1e-4
"""In units of log density, for second derivatives by central differences."""


@in_object_mode
class Integral(Differentiable, Op):
    """The log-likelihood, and its gradient in the log densities: the weighted responsibilities.

    The quadrature adapts itself to each integrand, so it is no graph, and runs in NumPy.
    """

    __props__ = ("mixing",)

    def __init__(self, mixing: IntegratedMixing) -> None:
        self.mixing = mixing

    def __str__(self) -> str:
        return "Integral"

    def make_node(self, log_density: Tensor, weights: Tensor) -> Apply:
        return Apply(self, [log_density, weights], [pt.dscalar(), log_density.type()])

    def compute(self, log_density: Array, weights: Array) -> tuple[Array, Array]:
        log_density, weights = np.asarray(log_density), np.asarray(weights)
        with np.errstate(all="ignore"):
            loglik, responsibilities = self.mixing.integrate(log_density, weights)
        return np.asarray(loglik), responsibilities * weights

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = self.compute(*inputs)

    def infer_shape(self, *arguments: Any) -> Any:
        return [(), arguments[-1][0]]

    def backward(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        (log_density, weights), (of_value, of_gradient) = inputs, cotangents
        slopes = []
        if not isinstance(of_value.type, DisconnectedType):
            slopes.append(of_value * outputs[1])
        if not isinstance(of_gradient.type, DisconnectedType):
            # A Hessian is symmetric, so this product is the gradient's change along the cotangent.
            step = _STEP / pt.maximum(pt.abs(of_gradient).max(), 1e-100)
            up, down = (self(log_density + s * of_gradient, weights)[1] for s in (step, -step))
            slopes.append((up - down) / (2 * step))
        return [sum(slopes[1:], slopes[0]), grad_not_implemented(self, 1, weights)]


def _through_a_callback(op: Integral) -> Any:
    import jax

    def call(log_density: Any, weights: Any) -> Any:
        shapes = [jax.ShapeDtypeStruct(s, log_density.dtype) for s in ((), log_density.shape)]
        return jax.pure_callback(
            op.compute, tuple(shapes), log_density, weights, vmap_method="sequential"
        )

    def with_slope(values: Any, tangents: Any) -> Any:
        loglik, gradient = call(*values)
        # JAX's samplers differentiate the log-likelihood once, and never the second output.
        return (loglik, gradient), ((gradient * tangents[0]).sum(), jax.numpy.zeros_like(gradient))

    integral = jax.custom_jvp(call)
    integral.defjvp(with_slope)
    return integral


@before_jax
@node_rewriter([Integral])
def introduce_integral(fgraph: Any, node: Apply) -> None:
    """JAX is imported only once a graph is bound for it."""
    in_jax(Integral, _through_a_callback)
