"""From a PyTensor graph of single numbers to a function that runs in any namespace.

Where each operation has a counterpart in the namespace, the graph becomes `Traced`s, and is
compiled like the density of a built-in family. Any other graph is left for PyTensor to run.
"""

import math
import operator
import uuid
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymixreg._arrays import NUMPY, Namespace, Tensor
from pymixreg._compat.pytensor import LOCK, ancestors
from pymixreg._compiled.toolchain.tracing import TRACING, Traced, evaluate, expression


class Elementwise:
    """Some functions of the same single numbers, applied to arrays that broadcast.

    PyTensor uses the `mode` only if the graph cannot be translated.
    """

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], mode: Any) -> None:
        self._leaves = [expression("predictor", i) for i in range(len(inputs))]
        used = set(ancestors(outputs))
        self.uses = [i for i, each in enumerate(inputs) if each in used]
        known = dict(zip(inputs, self._leaves, strict=True))
        try:
            with np.errstate(all="ignore"):
                self._outputs = [_translated(each, known) for each in outputs]
        except _NoCounterpartError:
            self._outputs = _InPyTensor(inputs, outputs, mode)(*self._leaves)

    def __call__(self, xp: Namespace, *values: Tensor) -> list[Tensor]:
        known = dict(zip(self._leaves, values, strict=True))
        # Both branches of a switch are computed, and the one that is not taken may be undefined.
        with np.errstate(all="ignore"):
            return [evaluate(each, xp, known) for each in self._outputs]


class _InPyTensor:
    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], mode: Any) -> None:
        self.inputs, self.outputs, self.mode = list(inputs), list(outputs), mode
        self.name = uuid.uuid4().hex
        self.function: Any = None

    def __str__(self) -> str:
        """The digest of a kernel is made from this."""
        return self.name

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": None}

    def __call__(self, *values: Tensor) -> Any:
        if any(isinstance(each, Traced) for each in values):
            results = expression("call", self, *values)
            return [expression("getitem", results, i) for i in range(len(self.outputs))]
        if any(isinstance(each, Variable) for each in values):
            return self._of_tensors(pt.broadcast_arrays(*map(pt.as_tensor, values)))
        arrays = np.broadcast_arrays(*values)
        with LOCK:
            if self.function is None:
                vectors = [pt.dvector() for _ in values]
                self.function = pytensor.function(
                    vectors, self._of_tensors(vectors), self.mode, on_unused_input="ignore"
                )
                self.function.trust_input = True
            results = self.function(*(np.array(each, float).ravel() for each in arrays))
        return [each.reshape(arrays[0].shape) for each in results]

    def _of_tensors(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        results = vectorize_graph(self.outputs, dict(zip(self.inputs, tensors, strict=True)))
        return [each + pt.zeros_like(tensors[0]) for each in results]


class _NoCounterpartError(Exception):
    pass


def _translated(variable: Tensor, known: dict[Any, Any]) -> Any:
    """An expression or a number. Truth is 1 and falsehood 0, as arithmetic may use them."""
    if variable not in known:
        known[variable] = _translate(variable, known)
    return known[variable]


def _translate(variable: Tensor, known: dict[Any, Any]) -> Any:
    node = variable.owner
    if isinstance(variable, Constant) and variable.ndim == 0:
        return np.float64(variable.data)
    if node is None or getattr(variable, "ndim", None) != 0:
        raise _NoCounterpartError
    if isinstance(node.op, Elemwise):
        name = type(node.op.scalar_op).__name__
        if name == "Cast" and not variable.dtype.startswith("float"):
            name = "Cast" if node.inputs[0].dtype == "bool" else f"Cast to {variable.dtype}"
        return _applied(name, [_translated(each, known) for each in node.inputs])
    # PyMC gathers the conditions on its parameters into a vector, and reduces that.
    vector = node.inputs[0].owner
    if isinstance(node.op, CAReduce) and vector and isinstance(vector.op, MakeVector):
        operands = [_translated(each, known) for each in vector.inputs]
        name = type(node.op.scalar_op).__name__
        return reduce(lambda a, b: _applied(name, [a, b]), operands)
    raise _NoCounterpartError


def _applied(name: str, operands: list[Any]) -> Any:
    if name not in _COUNTERPARTS:
        raise _NoCounterpartError
    if any(isinstance(each, Traced) for each in operands):
        return _COUNTERPARTS[name](TRACING, *operands)
    return np.float64(_COUNTERPARTS[name](NUMPY, *operands))


def _where(xp: Namespace, condition: Any, chosen: Any, other: Any) -> Any:
    if isinstance(condition, Traced):
        return xp.where(condition, chosen, other)
    return chosen if condition else other


def _switch(xp: Namespace, truth: Any, chosen: Any, other: Any) -> Any:
    return _where(xp, _on_any(xp, "absolute", truth) > 0.0, chosen, other)


def _on_any(xp: Namespace, name: str, value: Any) -> Any:
    """One operand of an operation may be a plain number, which a kernel's functions cannot take."""
    return getattr(xp if isinstance(value, Traced) else NUMPY, name)(value)


def _compared(comparison: Callable[[Any, Any], Any], xp: Namespace, a: Any, b: Any) -> Any:
    return _where(xp, comparison(a, b), 1.0, 0.0)


def _equal(xp: Namespace, a: Any, b: Any) -> Any:
    return _where(xp, (a <= b) & (a >= b), 1.0, 0.0)


def _power(xp: Namespace, base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Traced):
        # With a base of zero, the product would be undefined where the power is 1.
        general = xp.exp(exponent * _on_any(xp, "log", base))
        positive = _where(xp, xp.absolute(exponent) > 0.0, general, 1.0)
        if isinstance(base, Traced) or base >= 0:
            return positive
        raise _NoCounterpartError
    if exponent == 0:
        return np.float64(1)
    if exponent < 0:
        return 1 / _power(xp, base, -exponent)
    if exponent == round(exponent) and exponent <= 32:
        return base ** int(exponent)
    return xp.sqrt(base) if exponent == 0.5 else xp.exp(exponent * xp.log(base))


def _erfc(xp: Namespace, x: Any) -> Any:
    return 2 * xp.exp(xp.log_ndtr(-math.sqrt(2) * x))


def _erf(xp: Namespace, x: Any) -> Any:
    series = 2 / math.sqrt(math.pi) * x * (1 - x * x * (1 / 3 - x * x * (1 / 10 - x * x / 42)))
    return _where(xp, xp.absolute(x) < 0.02, series, 1 - _erfc(xp, x))


def _erfcx(xp: Namespace, x: Any) -> Any:
    """Far out, the two large terms of the logarithm would cancel, so a series takes over."""
    near, far = xp.minimum(x, 25.0), xp.maximum(x, 25.0)
    r = 0.5 / (far * far)
    series = (1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r)))) / (far * math.sqrt(math.pi))
    return _where(xp, x > 25.0, series, 2 * xp.exp(near * near + xp.log_ndtr(-math.sqrt(2) * near)))


def _log1mexp(xp: Namespace, x: Any) -> Any:
    return _where(xp, x < -math.log(2), xp.log1p(-xp.exp(x)), xp.log(-xp.expm1(x)))


def _tanh(xp: Namespace, x: Any) -> Any:
    less = xp.expm1(-2 * xp.absolute(x))
    return _where(xp, x < 0.0, less, -less) / (2 + less)


def _polygamma(xp: Namespace, order: Any, x: Any) -> Any:
    if isinstance(order, Traced) or order not in (0, 1):
        raise _NoCounterpartError
    return xp.trigamma(x) if order else xp.digamma(x)


def _same(name: str) -> Callable[..., Any]:
    return lambda xp, *operands: getattr(xp, name)(*operands)


_COUNTERPARTS: dict[str, Callable[..., Any]] = {
    "Add": lambda xp, *terms: reduce(operator.add, terms),
    "Mul": lambda xp, *factors: reduce(operator.mul, factors),
    "Sub": lambda xp, a, b: a - b,
    "TrueDiv": lambda xp, a, b: a / b,
    "Neg": lambda xp, x: -x,
    "Reciprocal": lambda xp, x: 1 / x,
    "Sqr": lambda xp, x: x * x,
    "Pow": _power,
    "Identity": lambda xp, x: x,
    "Cast": lambda xp, x: x,
    "Cast to bool": lambda xp, x: _switch(xp, x, 1.0, 0.0),
    "Second": lambda xp, _, x: x,
    "Switch": _switch,
    "LT": partial(_compared, operator.lt),
    "LE": partial(_compared, operator.le),
    "GT": partial(_compared, operator.gt),
    "GE": partial(_compared, operator.ge),
    "EQ": _equal,
    "NEQ": lambda xp, a, b: 1 - _equal(xp, a, b),
    "AND": lambda xp, a, b: _switch(xp, a, b, 0.0),
    "OR": lambda xp, a, b: _switch(xp, a, 1.0, b),
    "Invert": lambda xp, x: 1 - x,
    "IsNan": lambda xp, x: _where(xp, x <= np.inf, 0.0, 1.0),
    "IsInf": lambda xp, x: _where(xp, xp.absolute(x) >= np.inf, 1.0, 0.0),
    "Sign": lambda xp, x: _where(xp, x > 0.0, 1.0, _where(xp, x < 0.0, -1.0, 0.0)),
    "Clip": lambda xp, x, low, high: _where(xp, x < low, low, _where(xp, x > high, high, x)),
    "Abs": _same("absolute"),
    "Maximum": _same("maximum"),
    "Minimum": _same("minimum"),
    "ScalarMaximum": _same("maximum"),
    "ScalarMinimum": _same("minimum"),
    "Exp": _same("exp"),
    "Expm1": _same("expm1"),
    "Log": _same("log"),
    "Log1p": _same("log1p"),
    "Log1mexp": _log1mexp,
    "Sqrt": _same("sqrt"),
    "Sigmoid": _same("expit"),
    "Softplus": _same("softplus"),
    "Tanh": _tanh,
    "Cosh": lambda xp, x: (xp.exp(x) + xp.exp(-x)) / 2,
    "Sinh": lambda xp, x: (xp.expm1(x) - xp.expm1(-x)) / 2,
    "GammaLn": _same("gammaln"),
    "Psi": _same("digamma"),
    "TriGamma": _same("trigamma"),
    "PolyGamma": _polygamma,
    "Erf": _erf,
    "Erfc": _erfc,
    "Erfcx": _erfcx,
}
"""By the name of PyTensor's class for the operation on single numbers."""
