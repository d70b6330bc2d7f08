"""Records of numbers and arrays, which Python and compiled code both reach through one address.

nutpie hands its callback a single pointer, and numba is slow to compile and to call a function of
many arrays. A `Struct` solves both problems.
"""

import ctypes
import inspect
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Self, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from pymixreg._compat.numba import (
    AttributeTemplate,
    array_value,
    cgutils,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
)

Vector: TypeAlias = Annotated[np.ndarray, types.float64[::1]]
Matrix: TypeAlias = Annotated[np.ndarray, types.float64[:, ::1]]
Indices: TypeAlias = Annotated[np.ndarray, types.int64[::1]]
IndexMatrix: TypeAlias = Annotated[np.ndarray, types.int64[:, ::1]]

_WORD = ir.IntType(64)
_NOTHING = ctypes.c_double()
"""Where an empty array is said to lie. No address at all would mean that it was left out."""


def start_of(values: np.ndarray) -> int:
    """The address of a contiguous array. ctypes finds it several times as fast as NumPy does."""
    if not values.size:
        return ctypes.addressof(_NOTHING)
    if values.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(values))
    return values.ctypes.data


class Struct:
    """Annotate a subclass with its fields: numbers, the arrays above, or other structs.

    It is stored as 64-bit words, in which an array is its address and its shape. The instance
    keeps its arrays alive, and compiled code may write into them.
    """

    fields: ClassVar[dict[str, tuple[int, Any]]]
    """The first word and the numba type of each field."""
    n_words: ClassVar[int]
    _encoders: ClassVar[dict[str, "_Encoder"]]

    def __init_subclass__(cls) -> None:
        cls.fields, cls.n_words = {}, 0
        for name, annotation in inspect.get_annotations(cls).items():
            kind = _numba_type(annotation)
            cls.fields[name] = cls.n_words, kind
            cls.n_words += 1 + getattr(kind, "ndim", 0)
        cls._encoders = {name: _encoder(name, kind) for name, (_, kind) in cls.fields.items()}

    def __init__(self, **values: Any) -> None:
        words: list[int] = []
        for name, encode in self._encoders.items():
            kept, its_words = encode(values[name])
            setattr(self, name, kept)
            words += its_words
        self.words = np.array(words, dtype=np.int64)
        self.address: int = start_of(self.words)

    def replacing(self, **values: Any) -> Self:
        return type(self)(**{name: getattr(self, name) for name in self.fields} | values)

    def __reduce__(self) -> Any:
        raise TypeError("A struct holds addresses, which mean nothing to another process.")


_Encoder: TypeAlias = Callable[[Any], tuple[Any, tuple[int, ...]]]
"""From what a field is given to the value that the struct keeps, and the words for it."""


def _encoder(name: str, kind: Any) -> _Encoder:
    """It is chosen once for a class, since questions about numba's types are slow."""
    if isinstance(kind, StructType):
        return lambda struct: (struct, (struct.address,))
    if kind is types.float64:
        return lambda number: (number, (int(np.float64(number).view(np.int64)),))
    if not isinstance(kind, types.Array):
        return lambda number: (number, (number,))
    dtype, ndim = np.dtype(kind.dtype.name), kind.ndim

    def encode_array(values: Any) -> tuple[Any, tuple[int, ...]]:
        array = np.ascontiguousarray(values, dtype)
        if array.ndim != ndim:
            raise TypeError(f"{name} must have {ndim} dimensions.")
        return array, (start_of(array), *array.shape)

    return encode_array


def _numba_type(annotation: Any) -> Any:
    if hasattr(annotation, "__metadata__"):
        return annotation.__metadata__[0]
    return {int: types.int64, float: types.float64}.get(annotation) or StructType(annotation)


class StructType(types.Type):
    def __init__(self, struct: type[Struct]) -> None:
        self.struct = struct
        super().__init__(f"{struct.__module__}.{struct.__name__}")


@register_model(StructType)
class _AsPointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> Any:
        return kind.struct.fields[name][1] if name in kind.struct.fields else None


def _word(builder: Any, struct: Any, position: int, holds: Any = _WORD) -> Any:
    return builder.bitcast(builder.gep(struct, [_WORD(position)]), holds.as_pointer())


def array_at(context: Any, builder: Any, kind: Any, pointer: Any, shape: list[Any]) -> Any:
    """Emit an array that views memory which it does not own."""
    array = context.make_array(kind)(context, builder)
    size = _WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [size] if len(shape) == 1 else [builder.mul(size, shape[1]), size]
    data = builder.bitcast(pointer, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array_value(array)


@lower_getattr_generic(StructType)
def _get(context: Any, builder: Any, owner: StructType, struct: Any, name: str) -> Any:
    first, kind = owner.struct.fields[name]
    if not isinstance(kind, types.Array):
        return builder.load(_word(builder, struct, first, context.get_value_type(kind)))
    shape = [builder.load(_word(builder, struct, first + 1 + axis)) for axis in range(kind.ndim)]
    pointer = builder.load(_word(builder, struct, first, cgutils.voidptr_t))
    return array_at(context, builder, kind, pointer, shape)


@lower_setattr_generic(StructType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (owner, given), (struct, value) = signature.args, arguments
    first, kind = owner.struct.fields[name]
    if isinstance(kind, types.Array):
        if (given.dtype, given.ndim, given.layout) != (kind.dtype, kind.ndim, "C"):
            raise TypeError(f"{name} must be {kind}, not {given}.")
        array = context.make_array(given)(context, builder, value)
        words = [array.data, *cgutils.unpack_tuple(builder, array.shape)]
    else:
        words = [context.cast(builder, value, given, kind)]
    for position, word in enumerate(words, first):
        builder.store(word, _word(builder, struct, position, word.type))


def maker(struct: type[Struct]) -> Any:
    """The compiled function that makes a blank struct, which lasts until its caller returns."""

    @intrinsic
    def make(_: Any) -> Any:
        def emit(context: Any, builder: Any, *_: Any) -> Any:
            words = cgutils.alloca_once(builder, ir.ArrayType(_WORD, struct.n_words), zfill=True)
            return builder.bitcast(words, _WORD.as_pointer())

        return StructType(struct)(), emit

    return make
