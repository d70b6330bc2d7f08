"""A progress bar that appears only once the work has proved long."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

_PATIENCE_SECONDS = 1.5
"""Shorter work shows no bar, which would only flicker."""


def no_progress() -> None:
    """Stand in for a bar that is switched off."""


@contextmanager
def progress(description: str, total: int | None, enabled: bool) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each piece of work."""
    if not enabled:
        yield no_progress
        return
    began, done = time.monotonic(), 0
    bar: Any = None

    def advance() -> None:
        nonlocal bar, done
        done += 1
        if bar is None and time.monotonic() - began > _PATIENCE_SECONDS:
            bar = _start_bar(description, total)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()


def _start_bar(description: str, total: int | None) -> Any:
    from rich import progress as rich
    from rich.console import Console

    console = Console(stderr=True)
    # In a notebook, rich draws with ipywidgets, and warns if that is missing.
    can_draw = find_spec("ipywidgets") is not None if console.is_jupyter else console.is_terminal
    columns = rich.BarColumn(), rich.MofNCompleteColumn(), rich.TimeElapsedColumn()
    bar = rich.Progress(
        description,
        *columns,
        console=console,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not can_draw,
    )
    bar.add_task(description, total=total)
    bar.start()
    return bar
