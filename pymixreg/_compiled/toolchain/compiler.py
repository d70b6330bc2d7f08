"""How this package compiles a function, and keeps the result on disk.

A *routine* is compiled once, with a C interface, and other routines call it by its address. numba
would otherwise copy it into each caller and optimise it again, which takes far longer and lets the
copies round differently.
"""

import ctypes
import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from hashlib import sha256
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, typeof_impl

from pymixreg._compat.numba import (
    ONLY_FOR_COMPILED_CALLERS,
    WITHOUT_REFERENCE_COUNTS,
    cgutils,
    checked_cache,
    event,
)
from pymixreg._compiled.toolchain import failures
from pymixreg._compiled.toolchain.structs import StructType, start_of
from pymixreg._signals import reraise_if_from_signal

F = TypeVar("F", bound=Callable[..., Any])

Pointer: TypeAlias = np.ndarray
"""The address of some floats. From Python, give a contiguous array, or None for no address."""

# Without numba's reference counts, code compiles twice as fast and threads do not contend.
OPTIONS: dict[str, Any] = {"error_model": "numpy"} | WITHOUT_REFERENCE_COUNTS
_TYPES = {
    int: types.int64,
    float: types.float64,
    Pointer: types.CPointer(types.float64),
    None: types.void,
}
_LOCK = threading.RLock()


def compiled_sources() -> list[Path]:
    """Every file from which numba takes code or constants. A test holds the list to the imports."""
    package = Path(__file__).parents[2]
    others = "_compat/numba.py", "_em/loop.py", "_em/ridges.py", "_em/vectors.py"
    return [*sorted((package / "_compiled").rglob("*.py")), *(package / name for name in others)]


@cache
def fingerprint(*more: str) -> str:
    """A digest of all the compiled sources, and of any further files.

    numba looks only at the file of the function that it caches, and so would go on running old
    code after an upgrade that changed something which the function calls.
    """
    files = [*compiled_sources(), *map(Path, more)]
    return sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


@cache
def _announce() -> None:
    message = "pymixreg is compiling the parts of its engine that this call needs, and saving them."
    print(message, file=sys.stderr)


class _Announcer(event.Listener):
    """numba runs its compiler's passes only if it has found nothing in the cache."""

    def on_start(self, _: Any) -> None:
        _announce()

    def on_end(self, _: Any) -> None:
        return


def _versioned_name(function: Any) -> str:
    return f"{function.__name__}_{fingerprint(function.__code__.co_filename)}"


def _compile(decorator: Any, function: Any, needs: Sequence[Any] = ()) -> Any:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "pymixreg's engine exists only as compiled code, so it cannot run with "
            "NUMBA_DISABLE_JIT set. Unset that variable."
        )
    for callee in [*needs, *_callees(function)]:
        _ = callee.compiled
    # The cache's files are named after the function.
    function.__qualname__ = _versioned_name(function)
    with event.install_listener("numba:run_pass", _Announcer()):
        try:
            with checked_cache(function):
                return decorator(cache=True)(function)
        except (RuntimeError, OSError) as error:  # The cache has no folder, or its disk is full.
            reraise_if_from_signal(error)
            return decorator()(function)


class Routine:
    """A function that is compiled on first use. Python calls it with the GIL released.

    Its annotations give its C types: `int`, `float`, `Pointer`, or a `Struct`. It `needs` the
    routines that it calls without naming them.
    """

    def __init__(
        self, function: Callable[..., Any], needs: Sequence[Any] = (), **options: Any
    ) -> None:
        annotations = inspect.get_annotations(function)
        result = _TYPES[annotations.pop("return")]
        self.signature = result(*(_TYPES.get(a) or StructType(a) for a in annotations.values()))
        self.function, self.options, self.needs = function, OPTIONS | options, needs
        self.symbol = f"pymixreg_{_versioned_name(function)}"
        self._compiled: Any = None
        self._call: Any = None
        self._converters = [
            (position, _address_of_floats if kind is Pointer else attrgetter("address"))
            for position, kind in enumerate(annotations.values())
            if kind not in (int, float)
        ]

    @property
    def compiled(self) -> Any:
        with _LOCK:
            if self._compiled is None:
                decorator = partial(numba.cfunc, self.signature, **self.options)
                self._compiled = _compile(decorator, self.function, self.needs)
                binding.add_symbol(self.symbol, self._compiled.address)
        return self._compiled

    def __call__(self, *arguments: Any) -> Any:
        if self._call is None:
            self._call = _through_ctypes(self.compiled.address, self.signature)
        converted = list(arguments)
        for position, convert in self._converters:
            converted[position] = convert(arguments[position])
        return failures.call(self._call, *converted)


def _through_ctypes(address: int, signature: Any) -> Any:
    plain = {types.int64: ctypes.c_int64, types.float64: ctypes.c_double, types.void: None}
    kinds = [plain.get(each, ctypes.c_void_p) for each in (signature.return_type, *signature.args)]
    return ctypes.CFUNCTYPE(*kinds)(address)  # type: ignore[arg-type]


def _address_of_floats(values: np.ndarray | None) -> int | None:
    if values is None:
        return None
    if values.dtype != np.float64 or not values.flags.c_contiguous:
        raise TypeError("A routine takes only contiguous arrays of floats.")
    return start_of(values)


def _callees(function: Any) -> Iterator[Routine]:
    """Code from the cache finds the routines that it calls by name, so they must be loaded."""
    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        if isinstance(callee, Routine):
            yield callee
        elif hasattr(callee, "py_func"):
            yield from _callees(callee.py_func)


@typeof_impl.register(Routine)
def _type_of_routine(value: Routine, _: Any) -> Any:
    return types.ExternalFunction(value.symbol, value.signature)


def routine(function: F) -> F:
    return cast(F, Routine(function))


def address_of(function: Any) -> int:
    """Compile a routine, for `call_at`. Its callers then need not compile it unless it is used."""
    return int(function.compiled.address)


def _caller(result: Any, returned: Any) -> Any:
    @intrinsic
    def call(_: Any, address: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            given = cgutils.unpack_tuple(builder, values[1])
            kind = ir.FunctionType(returned, [each.type for each in given])
            call = builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)
            return None if result is types.void else call

        return result(types.int64, arguments), emit

    return call


call_at = _caller(types.float64, ir.DoubleType())
"""Call the C function at an address with a tuple of arguments, and return its float."""
run_at = _caller(types.void, ir.VoidType())
"""The same for a function that returns nothing."""


def of_arrays(function: Callable[..., Any], argument_types: Sequence[Any]) -> Any:
    """Compile an ordinary numba function, which takes and makes arrays, and may call routines."""
    with _LOCK:
        return _compile(partial(numba.njit, tuple(argument_types), error_model="numpy"), function)


def part(function: F) -> F:
    """A function that only routines call. It is compiled into each of them."""
    return cast(F, numba.njit(**OPTIONS, **ONLY_FOR_COMPILED_CALLERS)(function))
