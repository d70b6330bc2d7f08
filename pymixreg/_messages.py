"""The package's one warning, and the phrases that its messages share."""

import difflib
import functools
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

_OURS = str(Path(__file__).parent) + os.sep, functools.__file__
"""Frames in these files are not the user's. Our own calls pass through those of functools."""


class MixtureWarning(UserWarning):
    """A result is doubtful, or the data were not used quite as given."""


class UnsupportedError(ValueError):
    """The data cannot support the number of components that was asked for."""


class NoStationaryStartError(UnsupportedError):
    """A Markov chain has no stationary distribution to start in, so its start must be estimated."""


_IS_DROPPING = ContextVar("is_dropping", default=False)


class _WhileDropping(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _IS_DROPPING.get()


class _Dropped(Warning, metaclass=_WhileDropping):
    """To a filter, this stands for every warning within `warnings_dropped`, and no other."""


@contextmanager
def warnings_dropped() -> Iterator[None]:
    """Drop this thread's warnings, for a trial that the user did not ask for.

    `warnings.catch_warnings` acts on all threads, and where two of them overlap, as Dask's do, it
    can leave the whole process deaf.
    """
    token = _IS_DROPPING.set(True)
    warnings.filterwarnings("ignore", category=_Dropped)
    try:
        yield
    finally:
        _IS_DROPPING.reset(token)


def users_frame() -> tuple[FrameType, int]:
    """The nearest frame outside this package, and its level counted from our caller's as 1."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    return frame, level


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Quote the first few items, and count the rest."""
    plain = [item.item() if hasattr(item, "item") else item for item in items]
    if len(plain) == most + 1:
        most += 1  # Naming it takes no more room than counting it.
    shown = ", ".join(repr(item) for item in plain[:most])
    return shown if len(plain) <= most else f"{shown} and {len(plain) - most} more"


def in_words(words: list[str]) -> str:
    """Write "a, b and c"."""
    return ", ".join([*words[:-2], " and ".join(words[-2:])])


def either(remedies: Mapping[str, object]) -> str:
    """One sentence of those remedies that are marked as open to this model, or none."""
    *first, last = [remedy for remedy, is_open in remedies.items() if is_open] or [""]
    sentence = f"{', '.join(first)}, or {last}" if first else last
    return sentence and f"{sentence[0].upper()}{sentence[1:]}."


def counted(number: float, noun: str) -> str:
    """Write "1 row" or "3 rows"."""
    return f"{number:,.10g} {noun}{'' if number == 1 else 's'}"


def nearest(name: object, known: Sequence[object]) -> str:
    """Suggest what a mistyped name meant: the same name in another letter case comes first."""
    wanted = str(name).strip().casefold()
    folded = {option: str(option).strip().casefold() for option in known}
    close = difflib.get_close_matches(wanted, set(folded.values()), n=3, cutoff=0.5)
    matches = [option for text in close for option in known if folded[option] == text]
    if matches:
        return f"Did you mean {listing(matches)}?"
    return f"The choices are {listing(known, most=20)}." if len(known) else "There are none."
