"""From a density that is written in Python to machine code, in about a tenth of a second.

The density is called once with `Traced`s, which record what is done to them. Whatever depends
on the data alone, such as log y!, is then left to NumPy, which computes it once for each data set.
The rest becomes a *kernel*: a loop over a block of rows, which the pass calls by its address.

An expression may also `call` a Python function, which cannot be compiled. Its kernel has an address
like any other, but runs in NumPy.
"""

import ctypes
import operator
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from hashlib import sha256
from types import SimpleNamespace
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from pymixreg._arrays import NUMPY, Namespace, Tensor
from pymixreg._compat.numba import cgutils
from pymixreg._compiled.toolchain import failures, special
from pymixreg._compiled.toolchain.compiler import OPTIONS
from pymixreg._compiled.toolchain.lanes import WIDTH, Lanes

_POINTER, _WORD = types.CPointer(types.float64), ir.IntType(64)
_SIGNATURE = types.void(_POINTER, _POINTER, _POINTER, _POINTER, types.int64, types.int64)
"""Takes (columns, predictors, coefficients, outputs, the length of their rows, how many to do)."""
_C_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_double)] * 4, *[ctypes.c_int64] * 2)
_LEAVES = ("data", "predictor", "coefficient")
_CONDITIONS = ("lt", "le", "gt", "ge", "and_", "or_")
_LOCK = threading.RLock()


def _operation(name: str, reflected: bool = False) -> Any:
    return lambda *operands: expression(name, *operands[:: -1 if reflected else 1])


def _digest(*items: Any) -> str:
    names = [each.digest if isinstance(each, Traced) else str(each) for each in items]
    return sha256(" ".join(names).encode()).hexdigest()[:24]


class Traced:
    """An operation on other expressions and numbers. `expression` makes equal ones identical.

    The leaves are a column of the data by its name, a linear predictor by its number, and a
    coefficient that is the same for all rows by its number.
    """

    def __init__(self, name: str, operands: tuple[Any, ...]) -> None:
        self.name, self.operands = name, operands
        inner = [each for each in operands if isinstance(each, Traced)]
        self.of_data: bool = name == "data" or (bool(inner) and all(e.of_data for e in inner))
        self.digest = _digest(name, *operands)

    __array_ufunc__ = None
    __add__, __radd__ = _operation("add"), _operation("add", True)
    __sub__, __rsub__ = _operation("sub"), _operation("sub", True)
    __mul__, __rmul__ = _operation("mul"), _operation("mul", True)
    __truediv__, __rtruediv__ = _operation("truediv"), _operation("truediv", True)
    __lt__, __le__, __gt__, __ge__, __and__, __or__ = map(_operation, _CONDITIONS)
    __neg__ = _operation("neg")

    __hash__ = object.__hash__

    def __eq__(self, other: object) -> Any:
        return (self <= other) & (self >= other)

    def __ne__(self, other: object) -> Any:
        return expression("where", self == other, 0.0, 1.0) > 0.5

    def __pow__(self, power: float) -> Any:
        if isinstance(power, Traced) or (2 * power) % 1:
            raise TypeError("A density takes only whole and half powers. Use xp.exp and xp.log.")
        if power < 0:
            return 1.0 / self**-power
        if power in (0, 0.5, 1):
            return {0: 1.0, 0.5: expression("sqrt", self), 1: self}[power]
        return self * self ** (power - 1)

    def __bool__(self) -> bool:
        raise TypeError("A density cannot branch on a value. Use xp.where.")

    def __reduce__(self) -> Any:
        return expression, (self.name, *self.operands)


_KNOWN: WeakValueDictionary[tuple[Any, ...], Traced] = WeakValueDictionary()


def expression(name: str, *operands: Any) -> Traced:
    key = name, *((id(each),) if isinstance(each, Traced) else each for each in operands)
    with _LOCK:
        if (node := _KNOWN.get(key)) is None:
            node = _KNOWN[key] = Traced(name, operands)
    return node


TRACING = replace(
    Namespace(**{field.name: _operation(field.name) for field in fields(Namespace)}),
    measured=NUMPY.measured,
)


def evaluate(node: Any, xp: Any, known: dict[Traced, Tensor]) -> Tensor:
    """Compute an expression in a namespace. `known` holds its leaves, and gains what is found."""
    if not isinstance(node, Traced):
        return node
    if node not in known:
        function = getattr(xp, node.name, None) or getattr(operator, node.name)
        known[node] = function(*(evaluate(each, xp, known) for each in node.operands))
    return known[node]


def _inputs(outputs: Iterable[Any], stop: Callable[[Traced], bool]) -> list[Traced]:
    """The expressions at which a walk down from the outputs stops."""
    stops, seen, pending = [], set(), list(outputs)
    while pending:
        node = pending.pop()
        if isinstance(node, Traced) and node not in seen:
            seen.add(node)
            if node.name in _LEAVES or stop(node):
                stops.append(node)
            else:
                pending += node.operands
    return stops


def terms_in_data(outputs: Iterable[Any], precomputed: bool = True) -> tuple[Traced, ...]:
    """The largest parts of the outputs that depend on the data alone, or else the data as such."""
    inputs = _inputs(outputs, lambda e: precomputed and e.of_data and e.name not in _CONDITIONS)
    return tuple(each for each in inputs if each.of_data)


def compute_terms(terms: Sequence[Traced], xp: Namespace, data: Mapping[str, Any]) -> list[Any]:
    known = {expression("data", name): values for name, values in data.items()}
    return [evaluate(term, xp, known) for term in terms]


@dataclass(frozen=True, eq=False)
class CompiledKernel:
    """The loop that writes each output to a row of its own, given these columns of the data."""

    outputs: tuple[Any, ...]
    columns: tuple[Traced, ...]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CompiledKernel) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __getstate__(self) -> dict[str, Any]:
        return {"outputs": self.outputs, "columns": self.columns}

    @property
    def address(self) -> int:
        """Machine code is never freed, so kernels that differ only within their columns share it.

        A column may hold a number from the data, such as the range of uniform noise.
        """
        known: dict[Any, Any] = {c: expression("data", i) for i, c in enumerate(self.columns)}
        outputs = tuple(with_leaves(each, known) for each in self.outputs)
        with _LOCK:
            if (key := _digest(*outputs)) not in _COMPILED:
                _COMPILED[key] = _compile(outputs)
        return int(_COMPILED[key].address)

    @cached_property
    def digest(self) -> str:
        return _digest(*self.outputs, "from", *self.columns)

    @property
    def is_interpreted(self) -> bool:
        return _calls_python(self.outputs)


_COMPILED: dict[str, Any] = {}


def with_leaves(node: Any, known: dict[Traced, Traced]) -> Any:
    """The same expression, with those that are `known` replaced."""
    if isinstance(node, Traced) and node not in known:
        known[node] = expression(node.name, *(with_leaves(e, known) for e in node.operands))
    return known[node] if isinstance(node, Traced) else node


def _calls_python(outputs: Iterable[Any]) -> bool:
    return any(each.name == "call" for each in _inputs(outputs, lambda e: e.name == "call"))


def _compile(outputs: tuple[Any, ...]) -> Any:
    """Each leaf of the outputs is a column, a predictor or a coefficient, by its number."""
    leaves = _inputs(outputs, lambda _: False)
    if _calls_python(outputs):
        return _interpreted(outputs, leaves)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        data, predictors, coefficients, results, stride, size = arguments
        # Read before the loop, so that LLVM can move all that depends only on them out of it.
        known = {
            leaf: Lanes.repeating(
                builder, builder.load(builder.gep(coefficients, [_WORD(leaf.operands[0])]))
            )
            for leaf in leaves
            if leaf.name == "coefficient"
        }
        with cgutils.for_range_slice(builder, _WORD(0), size, _WORD(WIDTH)) as (i, _):

            def place(row: int) -> Any:
                return builder.add(builder.mul(stride, _WORD(row)), i)

            for leaf in leaves:
                if leaf.of_data:
                    known[leaf] = Lanes.read(builder, data, place(leaf.operands[0]))
                elif leaf.name == "predictor":
                    known[leaf] = Lanes.read(builder, predictors, place(leaf.operands[0]))
            for row, output in enumerate(outputs):
                Lanes(builder, None).like(evaluate(output, special, known)).write(
                    results, place(row)
                )

    loop = intrinsic(lambda _, a, b, c, d, e, f: (_SIGNATURE, emit))
    return numba.cfunc(_SIGNATURE, **OPTIONS)(lambda a, b, c, d, e, f: loop(a, b, c, d, e, f))


def _interpreted(outputs: tuple[Any, ...], leaves: list[Traced]) -> Any:
    def row(pointer: Any, number: int, stride: int, size: int) -> Tensor:
        # The pass reads whole sets of lanes, so the rows that pad the last set are computed too.
        start = ctypes.addressof(pointer.contents) + 8 * number * stride
        return np.frombuffer((ctypes.c_double * (size + -size % WIDTH)).from_address(start))

    def run(data: Any, predictors: Any, coef: Any, results: Any, *shape: int) -> None:
        def read(leaf: Traced) -> Tensor:
            if leaf.name == "coefficient":
                return np.float64(coef[leaf.operands[0]])
            return row(data if leaf.of_data else predictors, leaf.operands[0], *shape)

        known = {leaf: read(leaf) for leaf in leaves}
        with np.errstate(all="ignore"):
            for number, output in enumerate(outputs):
                row(results, number, *shape)[:] = evaluate(output, NUMPY, known)

    def give_up(_: Any, __: Any, ___: Any, results: Any, *shape: int) -> None:
        row(results, 0, *shape)[:] = np.nan

    callback = failures.callback(_C_SIGNATURE, run, give_up)
    return SimpleNamespace(address=ctypes.cast(callback, ctypes.c_void_p).value, keeps=callback)


def addresses_by_name(kernels: Sequence[CompiledKernel]) -> Any:
    """A compiled function that gives the kernels' addresses. Unlike those, it can be cached."""
    symbols = [f"pymixreg_kernel_{kernel.digest}" for kernel in kernels]
    for symbol, kernel in zip(symbols, kernels, strict=True):
        binding.add_symbol(symbol, kernel.address)
    result = types.UniTuple(types.int64, len(symbols))

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [])
        functions = (cgutils.get_or_insert_function(builder.module, kind, each) for each in symbols)
        return context.make_tuple(builder, result, [builder.ptrtoint(f, _WORD) for f in functions])

    return intrinsic(lambda _: (result(), emit))
