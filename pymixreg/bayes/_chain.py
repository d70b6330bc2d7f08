"""The likelihood of a hidden Markov chain, as a PyTensor Op."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymixreg._arrays import Array, Params, Tensor
from pymixreg._compat.pytensor import Differentiable, in_object_mode
from pymixreg._data.rows import Rows
from pymixreg._data.steps import Steps
from pymixreg.bayes._namespace import PYTENSOR
from pymixreg.mixing._markov import MarkovMixing
from pymixreg.mixing._recursions import HiddenChain

_STEP = 1e-5
"""In logs of probabilities and densities, for second derivatives by central differences."""


def logliks(mixing: MarkovMixing, rows: Rows, params: Params, log_density: Tensor) -> Tensor:
    """By sequence, before their weights."""
    steps = rows.steps
    assert steps is not None
    labels = pt.zeros((0,), "int64") if steps.labels is None else steps.labels
    # A probability that is fixed at 0 has no gradient.
    logs = [
        pt.where(each > 0, pt.log(pt.where(each > 0, each, 1.0)), -np.inf)
        for each in mixing.probabilities(params, steps, PYTENSOR)
    ]
    ones = pt.ones((steps.starts.shape[0] - 1,))
    return _Recursions()(log_density, *logs, ones, rows.step, steps.starts, labels)[0]


@in_object_mode
class _Recursions(Differentiable, Op):
    """Each sequence's log-likelihood, and the gradient of their weighted sum in three inputs.

    Those are the logs of the densities, of the transitions and of the start.
    """

    __props__ = ()

    def __str__(self) -> str:
        return "Recursions"

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = [pt.as_tensor(each) for each in inputs]
        return Apply(self, tensors, [pt.dvector(), *(each.type() for each in tensors[:3])])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        log_density, transitions, initial, weights, step, starts, labels = map(np.asarray, inputs)
        steps = Steps(starts, labels=labels if len(labels) else None)
        if len(step) != log_density.shape[1] or len(transitions) not in (1, steps.count):
            raise ValueError("The data of a Markov chain must all change, by Mixture.set_data.")
        with np.errstate(all="ignore"):
            chain = HiddenChain(steps, np.exp(transitions), np.exp(initial), step, log_density)
            found = chain.states(weights)
        smoothed = found.smoothed * weights[steps.sequence, None]
        firsts: Array = smoothed[starts[:-1]]
        firsts = firsts if len(initial) > 1 else firsts.sum(axis=0, keepdims=True)
        for output, values in zip(
            outputs, (found.logliks, smoothed[step].T, found.moves, firsts), strict=True
        ):
            output[0] = np.array(values, order="C")

    def infer_shape(self, *arguments: Any) -> Any:
        return [arguments[-1][3], *arguments[-1][:3]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 4] * 3 + [[False, True, True, True]] + [[False] * 4] * 3

    def backward(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        logs, weights, layout = inputs[:3], inputs[3], inputs[4:]
        given = [None if isinstance(c.type, DisconnectedType) else c for c in cotangents]
        slopes = [pt.zeros_like(each) for each in logs]
        of_weights = DisconnectedType()()
        if given[0] is not None:
            slopes = self(*logs, given[0], *layout)[1:]
        if any(each is not None for each in given[1:]):
            # A Hessian is symmetric, so this product is the gradient's change along the cotangent.
            along = [
                0.0 * pt.ones_like(x) if c is None else c
                for x, c in zip(logs, given[1:], strict=True)
            ]
            step = _STEP / pt.max([1e-100, *(pt.abs(each).max() for each in along)])
            up, down = (
                self(*(x + s * a for x, a in zip(logs, along, strict=True)), weights, *layout)
                for s in (step, -step)
            )
            changes = [(above - below) / (2 * step) for above, below in zip(up, down, strict=True)]
            slopes, of_weights = (
                [s + c for s, c in zip(slopes, changes[1:], strict=True)],
                changes[0],
            )
        return [*slopes, of_weights, *(DisconnectedType()() for _ in layout)]
