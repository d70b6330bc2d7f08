"""The derivatives of a traced expression, as further traced expressions.

The chain rule is applied from the variable upwards (forward mode). The derivative of a `where` is
then the derivative of the branch that is taken, so whatever overflows in the other does no harm.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from pymixreg._compiled.toolchain.tracing import TRACING, Traced

_FAR_TAIL = 100.0
"""In deviations. Further out, a series is more accurate than the difference of two logs."""


def _slope_of_log_ndtr(x: Traced, log_tail: Traced) -> Any:
    """φ(x) / Φ(x), which far below zero exceeds −x by little."""
    reciprocal = -1 / x
    square = reciprocal * reciprocal
    series = reciprocal * (1 + square * (-2 + square * (10 - 74 * square))) - x
    ratio = TRACING.exp(-0.5 * x * x - 0.5 * math.log(2 * math.pi) - log_tail)
    return TRACING.where(x < -_FAR_TAIL, series, ratio)


_SLOPES: dict[str, Callable[[Traced, Traced], Any]] = {
    "exp": lambda x, value: value,
    "expm1": lambda x, value: TRACING.exp(x),
    "log": lambda x, value: 1 / x,
    "log1p": lambda x, value: 1 / (1 + x),
    "sqrt": lambda x, value: 0.5 / value,
    "softplus": lambda x, value: TRACING.expit(x),
    "expit": lambda x, value: value * TRACING.expit(-x),
    "gammaln": lambda x, value: TRACING.digamma(x),
    "digamma": lambda x, value: TRACING.trigamma(x),
    "log_ndtr": _slope_of_log_ndtr,
}
"""The slope of each function of one argument, from that argument and the function's value."""


@lru_cache(maxsize=256)
def gradient_and_hessian(
    value: Any, variables: tuple[Any, ...]
) -> tuple[list[Any], dict[tuple[int, int], Any]]:
    """The first derivatives, and those second ones that are not zero, by pairs (a, b) with a ≥ b.

    A variable may be any expression within the value.
    """
    partials = [_Partial(variable) for variable in variables]
    gradient = [partial(value) for partial in partials]
    hessian = {(a, b): partials[a](gradient[b]) for a in range(len(partials)) for b in range(a + 1)}
    return gradient, {pair: entry for pair, entry in hessian.items() if not _is_number(entry, 0)}


class _Partial:
    """Differentiates in one variable, and does each shared part of an expression only once."""

    def __init__(self, variable: Any) -> None:
        self._known: dict[Any, Any] = {variable: 1.0}

    def __call__(self, node: Any) -> Any:
        if not isinstance(node, Traced) or node.of_data:
            return 0.0
        if node not in self._known:
            self._known[node] = self._by_rule(node)
        return self._known[node]

    def _by_rule(self, node: Traced) -> Any:
        match node.name, node.operands:
            case "predictor" | "coefficient", _:
                return 0.0
            case "neg", (x,):
                return _minus(0.0, self(x))
            case "add", (x, y):
                return _plus(self(x), self(y))
            case "sub", (x, y):
                return _minus(self(x), self(y))
            case "mul", (x, y) if x is y:
                return _times(2.0 * x, self(x))
            case "mul", (x, y):
                return _plus(_times(self(x), y), _times(x, self(y)))
            case "truediv", (x, y):
                return _times(_minus(self(x), _times(node, self(y))), 1 / y)
            case "where", (condition, x, y):
                return _either(condition, self(x), self(y))
            case "maximum", (x, y):
                return _either(x >= y, self(x), self(y))
            case "minimum", (x, y):
                return _either(x <= y, self(x), self(y))
            case "absolute", (x,):
                return _either(x >= 0.0, self(x), _minus(0.0, self(x)))
            case name, (x,) if name in _SLOPES:
                return _times(_SLOPES[name](x, node), self(x))
        raise TypeError(f"A density cannot use {node.name}, whose derivative is not known.")


# Most derivatives are 0 or 1. Leaving those out keeps a kernel as short as one derived by hand.


def _is_number(value: Any, number: float) -> bool:
    return not isinstance(value, Traced) and value == number


def _plus(x: Any, y: Any) -> Any:
    if _is_number(x, 0):
        return y
    return x if _is_number(y, 0) else x + y


def _minus(x: Any, y: Any) -> Any:
    if _is_number(y, 0):
        return x
    return -y if _is_number(x, 0) else x - y


def _times(x: Any, y: Any) -> Any:
    if _is_number(x, 0) or _is_number(y, 0):
        return 0.0
    if _is_number(x, 1):
        return y
    return x if _is_number(y, 1) else x * y


def _either(condition: Traced, x: Any, y: Any) -> Any:
    return 0.0 if _is_number(x, 0) and _is_number(y, 0) else TRACING.where(condition, x, y)
