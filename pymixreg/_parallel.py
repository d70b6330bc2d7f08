"""Replicates in parallel, with results that do not depend on the number of workers."""

import time
from collections.abc import Callable, Iterator
from functools import cache
from typing import TypeVar

import numpy as np

from pymixreg._progress import progress

T = TypeVar("T")
# Starting workers takes a second or two, which shorter work would not win back.
_WORTH_WORKERS_SECONDS = 5.0
_TRIAL_SECONDS = 0.25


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
    seeds = np.random.SeedSequence(rng.integers(2**32, size=4).tolist()).spawn(count)
    results = []
    with progress(description, count, progressbar) as advance:
        for result in _results(function, [np.random.default_rng(seed) for seed in seeds], cores):
            results.append(result)
            advance()
    return results


def _results(
    function: Callable[[np.random.Generator], T],
    pending: list[np.random.Generator],
    cores: int | None,
) -> Iterator[T]:
    workers, done, began = cores or available_cores(), 0, time.monotonic()
    while done < len(pending) and (workers == 1 or cores is None):
        yield function(pending[done])
        done += 1
        spent = time.monotonic() - began
        left = spent / done * (len(pending) - done)
        if workers > 1 and done > 1 and spent > _TRIAL_SECONDS and left > _WORTH_WORKERS_SECONDS:
            break
    if done < len(pending):
        from joblib import Parallel, delayed

        # Large arrays would otherwise arrive read-only, and be compiled for anew.
        parallel = Parallel(workers, return_as="generator", max_nbytes=None)
        yield from parallel(delayed(function)(rng) for rng in pending[done:])
