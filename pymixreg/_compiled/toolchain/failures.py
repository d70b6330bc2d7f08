"""Failures inside compiled code, through which no exception can pass.

A routine that gets no memory counts that, and gives up with a NaN. A callback into Python keeps its
exception here. Whoever called the compiled code then raises what happened.
"""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding

SHORTAGES = "pymixreg_failed_allocations"
"""The symbol of the count, by which code from the cache finds it."""
_shortages = ctypes.c_int64(0)
binding.add_symbol(SHORTAGES, ctypes.addressof(_shortages))

_raised: dict[int, BaseException] = {}
"""By thread, the first exception of a callback that has not yet been passed on."""
_has_callbacks = False


def callback(kind: Any, function: Callable[..., None], give_up: Callable[..., None]) -> Any:
    """A Python function with the C interface `kind`.

    After an exception, `give_up` is called in its place until that exception has been passed on.
    It should leave a value that ends the compiled work.
    """
    global _has_callbacks
    _has_callbacks = True

    def guarded(*arguments: Any) -> None:
        try:
            if threading.get_ident() not in _raised:
                return function(*arguments)
        except BaseException as error:
            _raised[threading.get_ident()] = error
        return give_up(*arguments)

    return kind(guarded)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call compiled code that runs in this thread, and raise any failure of it."""
    before = _shortages.value
    if _has_callbacks and threading.current_thread() is threading.main_thread():
        with _keeping_signals():
            result = function(*arguments)
    else:
        result = function(*arguments)
    if _raised and (error := _raised.pop(threading.get_ident(), None)):
        raise error
    _require_memory(before)
    return result


@contextmanager
def in_other_threads() -> Iterator[None]:
    """Raise any failure of compiled code that another library runs in threads of its own."""
    before = _shortages.value
    try:
        yield
    finally:
        non_daemons = {thread.ident for thread in threading.enumerate() if not thread.daemon}
        errors = [_raised.pop(thread) for thread in list(_raised) if thread not in non_daemons]
        if errors:
            raise errors[0]
        _require_memory(before)


@contextmanager
def _keeping_signals() -> Iterator[None]:
    """A signal that arrives in compiled code is handled as a callback starts, before its `try`.

    ctypes then hands the exception to the hook for those that cannot be raised.
    """
    usual = sys.unraisablehook

    def keep(report: Any) -> None:
        if "ctypes callback" in (report.err_msg or ""):
            _raised.setdefault(threading.get_ident(), report.exc_value)
        else:
            usual(report)

    sys.unraisablehook = keep
    try:
        yield
    finally:
        sys.unraisablehook = usual


def _require_memory(before: int) -> None:
    if _shortages.value != before:
        raise MemoryError(
            "There is not enough memory for a pass over the data. A pass holds a whole group at a "
            "time, for every component. Use smaller groups, fewer terms or a lower k."
        )
