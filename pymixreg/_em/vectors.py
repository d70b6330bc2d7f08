"""The few operations on vectors that EM's loops need, each followed by its compiled form.

numba takes seconds to compile NumPy's own, and the interpreter would be slow at loops.
"""

from typing import Any

import numpy as np
from numba.extending import overload

from pymixreg._arrays import Array

OPTIONS = {"error_model": "numpy"}


def mix(a: float, x: Array, b: float, y: Array) -> Array:
    return a * x + b * y


@overload(mix, strict=False, jit_options=OPTIONS)
def _compiled_mix(a: Any, x: Any, b: Any, y: Any) -> Any:
    def compiled(a: float, x: Array, b: float, y: Array) -> Array:
        result = np.empty(len(x))
        for i in range(len(x)):
            result[i] = a * x[i] + b * y[i]
        return result

    return compiled


def dot(x: Array, y: Array) -> float:
    return float(np.vdot(x, y))


@overload(dot, strict=False, jit_options=OPTIONS)
def _compiled_dot(x: Any, y: Any) -> Any:
    def compiled(x: Array, y: Array) -> float:
        result = 0.0
        for i in range(len(x)):
            result += x[i] * y[i]
        return result

    return compiled


def largest_change(state: Array, following: Array) -> float:
    return float(np.abs(following - state).max(initial=0.0))


@overload(largest_change, strict=False, jit_options=OPTIONS)
def _compiled_largest_change(state: Any, following: Any) -> Any:
    def compiled(state: Array, following: Array) -> float:
        result = 0.0
        for i in range(len(state)):
            result = max(result, abs(following[i] - state[i]))
        return result

    return compiled


def add_to(target: Array, a: float, x: Array) -> None:
    target += a * x


@overload(add_to, strict=False, jit_options=OPTIONS)
def _compiled_add_to(target: Any, a: Any, x: Any) -> Any:
    def compiled(target: Array, a: float, x: Array) -> None:
        for i in range(len(x)):
            target[i] += a * x[i]

    return compiled


def assign(target: Array, x: Array) -> None:
    target[:] = x


@overload(assign, strict=False, jit_options=OPTIONS)
def _compiled_assign(target: Any, x: Any) -> Any:
    def compiled(target: Array, x: Array) -> None:
        for i in range(len(x)):
            target[i] = x[i]

    return compiled


def clipped(x: Array, low: Array, high: Array) -> Array:
    return x.clip(low, high)


@overload(clipped, strict=False, jit_options=OPTIONS)
def _compiled_clipped(x: Any, low: Any, high: Any) -> Any:
    def compiled(x: Array, low: Array, high: Array) -> Array:
        result = np.empty(len(x))
        for i in range(len(x)):
            result[i] = min(max(x[i], low[i]), high[i])
        return result

    return compiled
