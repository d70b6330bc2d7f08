"""The differences between versions of PyTensor, and the names that it does not export.

Such a name is imported where it is used, so that its moving breaks only what needs it.
"""

import re
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.mode import optdb
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

try:
    from pytensor.graph.traversal import ancestors, graph_inputs
except ImportError:
    from pytensor.graph.basic import ancestors, graph_inputs

__all__ = [
    "Differentiable",
    "ancestors",
    "before_jax",
    "checks_as_switches",
    "cholesky",
    "draw_with",
    "graph_inputs",
    "holds_a_draw",
    "in2out",
    "in_jax",
    "in_numba",
    "in_object_mode",
    "mean_of",
    "uncompiled",
]

_EXPLICIT_GENERATORS = not version("pytensor").startswith("2.")

LOCK = threading.RLock()
"""A PyTensor function has one workspace, and its settings and compiler are global."""


@contextmanager
def uncompiled() -> Iterator[None]:
    """Build graphs and functions without a compiler, which PyTensor 2 calls to fold constants."""
    with LOCK, pytensor.config.change_flags(cxx="", mode="FAST_COMPILE", floatX="float64"):
        yield


def mean_of(variable: Any) -> Any:
    from pymc.distributions.moments.means import mean

    return mean(variable)


def checks_as_switches(outputs: Sequence[Any]) -> list[Any]:
    """Make invalid parameters give minus infinity and not an error, as `pm.compile` does."""
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch

    rewrite = in2out(local_check_parameter_to_ninf_switch)
    return list(rewrite_graph(list(outputs), include=(), custom_rewrite=rewrite, clone=False))


def in_object_mode(operation: type) -> type:
    """Let numba call an Op's `perform`, without advice that the user cannot act on."""
    from pytensor.link.numba.dispatch import numba_funcify

    def through_python(op: Any, node: Any = None, **_: Any) -> Any:
        from pytensor.link.numba.dispatch.basic import generate_fallback_impl

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode", UserWarning)
            return generate_fallback_impl(op, node)

    numba_funcify.register(operation)(through_python)
    return operation


def in_numba(operation: type) -> Callable[[Any], Any]:
    """Register a function that gives an Op's code for numba, and a key for its cache."""
    from pytensor.link.numba.dispatch import basic as numba_backend

    def register(build: Any) -> Any:
        def with_key(op: Any, *_: Any, **__: Any) -> tuple[Any, str]:
            function, key = build(op)
            return numba_backend.numba_njit(function), key

        if hasattr(numba_backend, "register_funcify_and_cache_key"):
            numba_backend.register_funcify_and_cache_key(operation)(with_key)
        else:
            import numba

            numba_backend.numba_funcify.register(operation)(
                lambda op, **_: numba.njit(build(op)[0])
            )
        return build

    return register


def before_jax(rewrite: Any) -> Any:
    """Register a rewrite that runs only on the way to JAX, before the graph is simplified."""
    optdb.register(f"pymixreg_{rewrite}", in2out(rewrite), "jax", position=0.9)
    return rewrite


def in_jax(operation: type, build: Callable[[Any], Any]) -> None:
    """Register a function that gives an Op's code for JAX. This imports JAX."""
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(operation)(lambda op, **_: build(op))


def holds_a_draw(variable: Any) -> bool:
    """Whether a graph uses the value of a random variable, and not merely its shape."""
    seen, pending = set(), [variable.owner]
    while pending:
        node = pending.pop()
        if node is None or node in seen or isinstance(node.op, Shape | Shape_i):
            continue
        if isinstance(node.op, RandomVariable | SymbolicRandomVariable):
            return True
        seen.add(node)
        pending += [each.owner for each in node.inputs]
    return False


def _distributions_in(variable: Any) -> list[Any]:
    kinds = RandomVariable | SymbolicRandomVariable
    return [v for v in ancestors([variable]) if v.owner and isinstance(v.owner.op, kinds)]


def has_point_mass(distribution: Any) -> bool:
    """Whether a distribution of floats is censored, or mixes in one of single values."""
    for each in _distributions_in(distribution):
        name = type(each.owner.op).__name__
        if any(word in name for word in ("Censored", "Dirac", "Hurdle")):
            return True
    return False


def spelt_out(distribution: Any) -> str:
    """Its name and all its arguments. PyMC's own text leaves out those that were computed."""
    node = distribution.owner
    name = getattr(node.op, "_print_name", [type(node.op).__name__])[0]
    # Truncated has no signature, by which its arguments could be told from its size.
    is_truncated = hasattr(node.op, "base_rv_op")
    arguments = node.inputs[2:] if is_truncated else list(node.op.dist_params(node))
    if is_truncated:
        name = f"Truncated{node.op.base_rv_op._print_name[0]}"
    if type(node.op).__name__ in ("GammaRV", "ExponentialRV"):
        # PyTensor keeps the scale, where the user of PyMC has given the rate.
        arguments[-1] = 1 / arguments[-1]

    def text(argument: Any) -> str:
        if holds_a_draw(argument):
            return spelt_out(_distributions_in(argument)[0])
        values = np.squeeze(argument.eval(mode="FAST_COMPILE"))
        digits: Any = {"all": "{:.7g}".format}
        return re.sub(r"\s+", " ", np.array2string(values, separator=", ", formatter=digits))

    numbers = [each for each in arguments if isinstance(each.type, pt.TensorType)]
    return f"{name}({', '.join(map(text, numbers))})"


def draw_with(variable: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, Any]:
    """Call a PyTensor random function, for its next generator and its draws."""
    if _EXPLICIT_GENERATORS:
        return variable(*arguments, **keywords, return_next_rng=True)
    return variable(*arguments, **keywords).owner.outputs


def cholesky(matrices: Any) -> Any:
    """The lower factor, which is NaN if there is none. PyTensor 2 would stop the sampler."""
    options = {} if _EXPLICIT_GENERATORS else {"on_error": "nan", "check_finite": False}
    return pt.linalg.cholesky(matrices, **options)


class Differentiable:
    """PyTensor 2 asks an Op for `L_op`, and PyTensor 3 for `pullback`."""

    def backward(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        raise NotImplementedError

    def _backward(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return self.backward(inputs, outputs, cotangents)


setattr(Differentiable, "pullback" if _EXPLICIT_GENERATORS else "L_op", Differentiable._backward)


def lkj_arguments(given: Any) -> tuple[int, float, Any] | None:
    """The n, eta and sd_dist of what `pm.LKJCholeskyCov.dist` returns, or else None."""
    pending = list(given) if isinstance(given, tuple) else [given]
    while pending:
        if (node := getattr(pending.pop(), "owner", None)) is None:
            continue
        if type(node.op).__name__ == "_LKJCholeskyCovRV":
            n, eta, deviations = node.op.dist_params(node)
            return (
                int(n.eval(mode="FAST_COMPILE")),
                float(eta.eval(mode="FAST_COMPILE")),
                deviations,
            )
        pending += node.inputs
    return None
