"""Telling an exception that the user's signal handler raised from a failure of our own work.

A handler, such as that of a time limit, raises its exception wherever the program happens to be.
Code that catches a wide class of exceptions must let that one through.
"""

import inspect
import signal
import traceback


def reraise_if_from_signal(error: BaseException) -> None:
    for frame, _ in traceback.walk_tb(error.__traceback__):
        # Python calls a handler with the number of the signal and the frame that it interrupted.
        found = inspect.getargvalues(frame)
        arguments = [found.locals.get(name) for name in found.args]
        arguments += found.locals.get(found.varargs or "", ())
        given_its_caller = frame.f_back is not None and any(a is frame.f_back for a in arguments)
        if given_its_caller or frame.f_code in _code_of_handlers():
            raise error


def _code_of_handlers() -> list[object]:
    return [getattr(signal.getsignal(each), "__code__", None) for each in signal.valid_signals()]
