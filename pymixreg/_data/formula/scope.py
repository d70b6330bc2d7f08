"""The variables and functions of the code that builds a model."""

import pickle
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import FrameType
from typing import Any

import cloudpickle

from pymixreg._messages import users_frame
from pymixreg._signals import reraise_if_from_signal

MISSING = object()


def callers_value(name: str) -> Any:
    """What a name means where the user called us, or `MISSING`."""
    frame = users_frame()[0]
    for scope in _enclosing(frame):
        if name in scope.f_locals:
            return scope.f_locals[name]
    return frame.f_globals.get(name, MISSING)


def _enclosing(frame: FrameType) -> Iterator[FrameType]:
    """A frame, and those of the running functions inside which its code was written.

    Python gives a comprehension or a lambda only the outer variables that its code mentions, and
    it cannot see a mention inside a formula.
    """
    yield frame
    code, outer = frame.f_code, frame.f_back
    while outer is not None:
        if any(constant is code for constant in outer.f_code.co_consts):
            yield outer
            code = outer.f_code
        outer = outer.f_back


def snapshot(value: Any) -> Any:
    """A copy that no later change reaches, not even one to a variable that a function reads."""
    try:
        return pickle.loads(cloudpickle.dumps(value))
    except Exception as error:
        reraise_if_from_signal(error)
        # An object may fail to pickle in any way. It still serves a model that stays in this
        # process, and `Values` names it if the model is ever sent to another.
        return value


@dataclass(frozen=True, eq=False)
class Values:
    """Values by name, which pickle even if they are lambdas, local functions or modules."""

    by_name: Mapping[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, ({name: _pickled(name, value) for name, value in self.by_name.items()},)


def _pickled(name: str, value: Any) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        reraise_if_from_signal(error)
        raise TypeError(
            f"The formula uses {name!r}, which cannot be pickled for another process: {error}. "
            "Make its result a column of the data, or give cores=1."
        ) from error


def _restore(pickles: Mapping[str, bytes]) -> Values:
    return Values({name: pickle.loads(each) for name, each in pickles.items()})
