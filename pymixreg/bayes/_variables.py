"""PyMC variables that are one event each: a parameter under its prior, or all the responses."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymixreg._arrays import Array, Tensor
from pymixreg._compat.pytensor import in_object_mode
from pymixreg._parameters.layout import Parameter
from pymixreg.bayes._given import typical
from pymixreg.bayes._namespace import PYTENSOR
from pymixreg.bayes._user_priors import UserPrior


class _ToFree(Transform):
    """Gives a variable the free coordinates that EM and `sample` use."""

    name = "free"

    def __init__(self, parameter: Parameter) -> None:
        self.parameter, self.ndim_supp = parameter, parameter.constraint.index.ndim

    def forward(self, value: Tensor, *_: Any) -> Tensor:
        constraint = self.parameter.constraint
        if value.ndim < self.ndim_supp:
            # The initial value of a shared parameter may be given once.
            value = pt.broadcast_to(value, constraint.index.shape)
        free = constraint.free(self.parameter.from_user(value), PYTENSOR)
        return pt.specify_shape(free, (constraint.size,))

    def backward(self, free: Tensor, *_: Any) -> Tensor:
        return self.parameter.to_user(self.parameter.constraint.value(free, PYTENSOR))

    def log_jac_det(self, free: Tensor, *_: Any) -> Tensor:
        return self.parameter.log_jacobian(free, PYTENSOR)


@in_object_mode
class _Draw(Op):
    """A draw in NumPy, from a seed and some arrays. It is shaped like the first array."""

    __props__ = ("draw",)

    def __init__(self, draw: Callable[..., Array]) -> None:
        self.draw = draw

    def __str__(self) -> str:
        return "Draw"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[1].type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        values = self.draw(np.random.default_rng(int(inputs[0])), *inputs[1:])
        outputs[0][0] = np.array(values, node.outputs[0].dtype, order="C")

    def infer_shape(self, *arguments: Any) -> Any:
        return [arguments[-1][1]]


def one_event(
    name: str, inputs: list[Tensor], logp: Any, draw: Callable[..., Array], **keywords: Any
) -> Tensor:
    """A variable that is shaped like its first input."""
    cores = [
        f"({','.join(f'd{i}_{a}' for a in range(each.ndim))})" for i, each in enumerate(inputs)
    ]
    return pm.CustomDist(
        name,
        *inputs,
        dist=lambda *given: _Draw(draw)(pm.Uniform.dist(0, 2.0**53), *given[:-1]),
        logp=lambda value, *given: logp(value, *given),
        support_point=lambda rv, size, first, *_: first,
        signature=f"{','.join(cores)}->{cores[0]}",
        **keywords,
    )


def under_prior(
    parameter: Parameter, dims: Any, prior: UserPrior | None = None, shift: Tensor = None
) -> Tensor:
    """Add a parameter to the model in context, under its default prior or the user's.

    That prior is of the values less any `shift`.
    """
    constraint, transform = parameter.constraint, _ToFree(parameter)
    # Twins would be a saddle point for an optimiser, so the default start sets components apart.
    start = pt.as_tensor(typical(parameter, 0.3 * np.sin(np.arange(constraint.size))))
    if not constraint.size:
        return pm.Deterministic(parameter.name, start, dims=dims)
    whole = prior.densities[0] if prior else None
    if whole and whole.shape == constraint.index.shape and all(whole.distinct):
        return pm.modelcontext(None).register_rv(whole.resized(), parameter.name, dims=dims)
    default = parameter.prior
    assert default is not None

    def logp(value: Tensor, _: Tensor, shift: Tensor = 0.0) -> Tensor:
        free = transform.forward(value - shift)
        density = prior.graph(free) if prior else default.log_density(free, PYTENSOR)
        return density - transform.log_jac_det(free)

    def draw(rng: np.random.Generator, _: Array, shift: Array | float = 0.0) -> Array:
        return typical(parameter, (prior or default).draw(rng, 1)[0]) + shift

    return one_event(
        parameter.name,
        [start] if shift is None else [start, shift],
        logp,
        draw,
        default_transform=transform,
        dims=dims,
        class_name="DefaultPrior" if prior is None else "SharedPrior",
    )
