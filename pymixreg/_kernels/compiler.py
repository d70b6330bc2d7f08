"""How this package compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which vectorises them. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _REORDER}


def compiled(function: F) -> F:
    """Compile on first use, release the GIL, and cache on disk where a folder is writable."""
    try:
        return cast(F, numba.njit(cache=True, **OPTIONS)(function))
    except RuntimeError:  # numba found no folder that it may write to
        return cast(F, numba.njit(**OPTIONS)(function))


def inlined(function: F) -> F:
    """A piece of a compiled function, whose loops are optimised with the caller's."""
    return cast(F, numba.njit(inline="always", **OPTIONS)(function))
