"""Scratch memory for routines, which cannot make NumPy arrays."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymixreg._compat.numba import cgutils
from pymixreg._compiled.toolchain.failures import SHORTAGES
from pymixreg._compiled.toolchain.structs import array_at

_WORD, _BYTES = ir.IntType(64), cgutils.voidptr_t
_MATRIX, _POINTER = types.float64[:, ::1], types.CPointer(types.float64)
_CACHE_LINE = 64
"""In bytes. A vector that starts on a line is read in one access."""


def _from_c(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _header(builder: Any, data: Any) -> Any:
    """The word before a matrix, in which `allocate` keeps the address that C gave."""
    return builder.gep(builder.bitcast(data, _BYTES.as_pointer()), [_WORD(-1)])


@intrinsic
def allocate(_: Any, rows: Any, columns: Any) -> Any:
    """A matrix of arbitrary values that starts on a cache line. It must be released.

    If there is no memory for it, that is counted, and `is_allocated` is false of it.
    """

    def emit(context: Any, builder: Any, _: Any, shape: Any) -> Any:
        size = builder.mul(builder.mul(*shape), _WORD(8))
        given = _from_c(builder, "malloc", _BYTES, builder.add(size, _WORD(_CACHE_LINE)))
        beyond = builder.and_(builder.ptrtoint(given, _WORD), _WORD(_CACHE_LINE - 1))
        data = builder.gep(given, [builder.sub(_WORD(_CACHE_LINE), beyond)])
        failed = cgutils.is_null(builder, given)
        with builder.if_else(failed, likely=False) as (if_failed, otherwise):
            with if_failed:
                count = builder.module.globals.get(SHORTAGES)
                count = count or ir.GlobalVariable(builder.module, _WORD, SHORTAGES)
                builder.atomic_rmw("add", count, _WORD(1), "monotonic")
            with otherwise:
                builder.store(given, _header(builder, data))
        data = builder.select(failed, given, data)
        return array_at(context, builder, _MATRIX, data, list(shape))

    return _MATRIX(types.int64, types.int64), emit


@intrinsic
def release(_: Any, matrix: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        data = context.make_array(matrix)(context, builder, arguments[0]).data
        with builder.if_then(cgutils.is_not_null(builder, data), likely=True):
            _from_c(builder, "free", ir.VoidType(), builder.load(_header(builder, data)))

    return types.void(matrix), emit


@intrinsic
def is_allocated(_: Any, matrices: Any) -> Any:
    """Whether `allocate` found memory for each of a tuple of matrices."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        result = cgutils.true_bit
        for matrix in cgutils.unpack_tuple(builder, arguments[0]):
            data = context.make_array(_MATRIX)(context, builder, matrix).data
            result = builder.and_(result, cgutils.is_not_null(builder, data))
        return result

    return types.boolean(matrices), emit


@intrinsic
def zeros(_: Any, size: Any) -> Any:
    """A pointer to a few zeros, which last until the caller returns. Never use it in a loop."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = builder.alloca(ir.DoubleType(), arguments[0])
        cgutils.memset(builder, data, builder.mul(arguments[0], _WORD(8)), 0)
        return data

    return _POINTER(types.int64), emit


@intrinsic
def clear(_: Any, array: Any) -> Any:
    """Fill an array with zeros."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        view = context.make_array(array)(context, builder, arguments[0])
        cgutils.memset(builder, view.data, builder.mul(view.nitems, view.itemsize), 0)

    return types.void(array), emit


def element(context: Any, builder: Any, kind: Any, value: Any, position: Any) -> Any:
    """Emit the address of an element of a pointer or a vector, or of a row of a matrix."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        value = array.data
        if kind.ndim == 2:
            position = builder.mul(position, builder.extract_value(array.shape, 1))
    return builder.gep(value, [position])


@intrinsic
def at(_: Any, values: Any, position: Any) -> Any:
    """A pointer to an element of a pointer or a vector, or to a row of a matrix."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return element(context, builder, values, *arguments)

    return types.CPointer(values.dtype)(values, types.int64), emit


@intrinsic
def nowhere(_: Any) -> Any:
    """The pointer that Python gives as None."""
    return _POINTER(), lambda context, *_: context.get_constant_null(_POINTER)


@intrinsic
def is_given(_: Any, pointer: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return cgutils.is_not_null(builder, arguments[0])

    return types.boolean(pointer), emit
