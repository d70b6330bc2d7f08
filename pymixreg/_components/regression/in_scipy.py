"""A distribution of `scipy.stats` with its parameters."""

from collections.abc import Callable
from typing import Any


class Frozen:
    """As SciPy's own, which takes a millisecond to make, since it formats its docstrings anew.

    A profile of a survival curve makes tens of thousands.
    """

    def __init__(self, dist: Any, *args: Any, **kwds: Any) -> None:
        self.dist, self.args, self.kwds = dist, args, kwds

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = getattr(self.dist, name)
        return lambda *at, **more: method(*at, *self.args, **self.kwds, **more)
