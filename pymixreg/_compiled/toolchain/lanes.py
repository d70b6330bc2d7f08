"""Arithmetic on eight rows at once, in the processor's vector registers.

A compiler finds such arithmetic by itself only in simple loops, and only if it may reorder sums.
Writing it out makes every density fast, and gives the same digits in every process.

A function of `Lanes` is ordinary Python that runs once, while it is compiled, and each operation in
it emits one instruction. So it cannot branch on a value, and uses `where` instead.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model

from pymixreg._compat.numba import ConcreteTemplate, cgutils, infer_global

WIDTH = 8
"""Eight floats fill the widest vector registers. A fixed width gives the same sums on narrower
ones."""
FLOATS, INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_POSITION = ir.IntType(32)


def _arithmetic(name: str, reflected: bool = False) -> Any:
    def operation(self: "Lanes", other: Any) -> "Lanes":
        operands = (self.value, self.like(other).value)[:: -1 if reflected else 1]
        # The flag lets a product and a sum become one instruction.
        return Lanes(self.builder, getattr(self.builder, name)(*operands, flags=["contract"]))

    return operation


def _comparison(sign: str) -> Any:
    def operation(self: "Lanes", other: Any) -> "Lanes":
        return Lanes(
            self.builder, self.builder.fcmp_ordered(sign, self.value, self.like(other).value)
        )

    return operation


@dataclass(frozen=True, eq=False)
class Lanes:
    builder: Any
    value: Any

    __add__, __radd__ = _arithmetic("fadd"), _arithmetic("fadd", True)
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", True)
    __mul__, __rmul__ = _arithmetic("fmul"), _arithmetic("fmul", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", True)
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.value))

    def __and__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.builder, self.builder.and_(self.value, other.value))

    def __or__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.builder, self.builder.or_(self.value, other.value))

    def like(self, other: Any) -> "Lanes":
        """Other lanes as they are, or a number in every lane."""
        if isinstance(other, Lanes):
            return other
        return Lanes(self.builder, ir.Constant(FLOATS, [float(other)] * WIDTH))

    def apply(self, name: str) -> "Lanes":
        """Apply one of LLVM's own functions."""
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(FLOATS, [FLOATS]), f"llvm.{name}.v{WIDTH}f64"
        )
        return Lanes(self.builder, self.builder.call(function, [self.value]))

    def on_bits(self, *steps: tuple[str, int]) -> "Lanes":
        """Apply integer instructions, each with a constant, to the bits of the floats."""
        bits = self.builder.bitcast(self.value, INTEGERS)
        for name, constant in steps:
            bits = getattr(self.builder, name)(bits, ir.Constant(INTEGERS, [constant] * WIDTH))
        return Lanes(self.builder, self.builder.bitcast(bits, FLOATS))

    def shuffled(self, positions: list[int]) -> "Lanes":
        order = ir.Constant(ir.VectorType(_POSITION, len(positions)), positions)
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, self.value, order))

    @classmethod
    def repeating(cls, builder: Any, number: Any) -> "Lanes":
        first = builder.insert_element(ir.Constant(FLOATS, None), number, _POSITION(0))
        return cls(builder, first).shuffled([0] * WIDTH)

    @classmethod
    def read(cls, builder: Any, pointer: Any, position: Any) -> "Lanes":
        address = builder.bitcast(builder.gep(pointer, [position]), FLOATS.as_pointer())
        return cls(builder, builder.load(address, align=8))

    def write(self, pointer: Any, position: Any) -> None:
        address = self.builder.bitcast(self.builder.gep(pointer, [position]), FLOATS.as_pointer())
        self.builder.store(self.value, address, align=8)


def where(condition: Lanes, chosen: Any, other: Any) -> Lanes:
    values = condition.like(chosen).value, condition.like(other).value
    return Lanes(condition.builder, condition.builder.select(condition.value, *values))


# What follows lets numba's loops hold lanes in variables.


class _LanesType(types.Type):
    """The numba type of eight floats."""


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _AsVector(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, FLOATS)


def _declare(operation: Any, same_as: Any) -> None:
    template = {"key": operation, "cases": [_LANES(_LANES, _LANES)]}
    infer_global(operation)(type("Operation", (ConcreteTemplate,), template))

    @lower_builtin(operation, _LanesType, _LanesType)
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return same_as(*(Lanes(builder, each) for each in arguments)).value


for _name in ("add", "sub", "mul", "truediv"):
    _declare(getattr(operator, _name), getattr(operator, _name))
    _declare(getattr(operator, f"i{_name}"), getattr(operator, _name))


def lanewise(function: Callable[..., Lanes]) -> Any:
    """Make a function of one or two `Lanes` callable from numba."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return function(*(Lanes(builder, each) for each in arguments)).value

    if function.__code__.co_argcount == 1:
        return intrinsic(lambda _, x: (_LANES(_LANES), emit))
    return intrinsic(lambda _, x, y: (_LANES(_LANES, _LANES), emit))


@intrinsic
def load(_: Any, pointer: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return Lanes.read(builder, *arguments).value

    return _LANES(pointer, types.int64), emit


@intrinsic
def store(_: Any, pointer: Any, position: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        Lanes(builder, arguments[2]).write(*arguments[:2])

    return types.void(pointer, types.int64, _LANES), emit


@intrinsic
def repeat(_: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return Lanes.repeating(builder, arguments[0]).value

    return _LANES(types.float64), emit


@intrinsic
def total(_: Any, values: Any) -> Any:
    """The sum of the lanes, always in the same order."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        lanes = Lanes(builder, arguments[0])
        for half in (4, 2, 1):
            lanes = lanes.shuffled([*range(half)]) + lanes.shuffled([*range(half, 2 * half)])
        return builder.extract_element(lanes.value, _POSITION(0))

    return types.float64(_LANES), emit
