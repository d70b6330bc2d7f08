"""Replicates in parallel, with results that do not depend on the number of workers."""

import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import TypeVar

import numpy as np

from pymixreg._progress import progress

T = TypeVar("T")
# Starting workers takes a second or two, which shorter work would not win back.
_WORTH_WORKERS_SECONDS = 5.0
_TRIAL_SECONDS = 0.25
"""Work is timed for so long before it is decided whether other processes are worth starting."""


@cache
def available_cores() -> int:
    """The cores that this process may use, within a container's quota."""
    import joblib

    return int(joblib.cpu_count())


def replicate(
    function: Callable[[np.random.Generator], T],
    count: int,
    rng: np.random.Generator,
    cores: int | None,
    description: str,
    progressbar: bool,
) -> list[T]:
    """Call a function `count` times, each time with a generator of its own."""
    seeded = partial(_seeded, function, rng.integers(2**32, size=4).tolist())
    results = []
    with progress(description, count, progressbar) as advance:
        for result in _results(seeded, count, cores):
            results.append(result)
            advance()
    return results


def _seeded(function: Callable[[np.random.Generator], T], entropy: list[int], number: int) -> T:
    return function(np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,))))


def _results(function: Callable[[int], T], count: int, cores: int | None) -> Iterator[T]:
    workers, done, began = cores or available_cores(), 0, time.monotonic()
    while done < count and (workers == 1 or cores is None):
        yield function(done)
        done += 1
        spent = time.monotonic() - began
        left = spent / done * (count - done)
        if workers > 1 and done > 1 and spent > _TRIAL_SECONDS and left > _WORTH_WORKERS_SECONDS:
            break
    if done < count:
        from joblib import Parallel, delayed

        # Large arrays would otherwise arrive read-only, and be compiled for anew.
        try:
            parallel = Parallel(workers, return_as="generator", max_nbytes=None)
        except ValueError:  # The user has chosen a back end that gives all its results at once.
            parallel = Parallel(workers, max_nbytes=None)
        yield from parallel(delayed(function)(number) for number in range(done, count))
