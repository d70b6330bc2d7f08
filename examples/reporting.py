"""What the reproductions share: their command line, their printing and their figures."""

import argparse
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import pymixreg as pmr

WIDTH = 100


def command_line(description: str | None, samples: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--samples",
        type=int,
        default=samples,
        metavar="N",
        help="the size of each simulation and bootstrap (default: %(default)s)",
    )
    parser.add_argument("--figures", type=Path, metavar="DIR", help="save the plots in this folder")
    arguments = parser.parse_args()
    if arguments.samples < 3:
        parser.error("--samples must be at least 3")
    if arguments.samples < samples:
        note(f"The remarks describe {samples} samples. Expect noise from {arguments.samples}.")
    return arguments


def heading(title: str) -> None:
    print(f"\n{title}\n{'=' * len(title)}", flush=True)


def note(text: str) -> None:
    print(f"\n{textwrap.fill(' '.join(text.split()), WIDTH)}", flush=True)


def show(table: pd.DataFrame, digits: int = 3) -> None:
    text = table.to_string(float_format=lambda value: f"{value:z.{digits}f}", na_rep="")
    print(f"\n{text}", flush=True)


def estimates(fit: pmr.Fit, *names: str) -> list[float]:
    """The named parameters in one row, component by component within each."""
    return [value for name in names for value in fit.params[name].to_numpy().ravel().tolist()]


@contextmanager
def panels(folder: Path, name: str, rows: int = 1, columns: int = 1) -> Iterator[Any]:
    """Yield a grid of axes, and then save it as a PNG."""
    figure = Figure(figsize=(5 * columns, 3.8 * rows), layout="constrained")
    yield figure.subplots(rows, columns)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"\nSaved {folder / name}.png", flush=True)


@contextmanager
def counted_warnings() -> Iterator[None]:
    """Report the warnings of many fits by their number and the first. Others show as usual."""
    doubts: list[str] = []
    show_as_usual = warnings.showwarning

    def sort(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if issubclass(category, pmr.MixtureWarning):
            doubts.append(str(message))
        else:
            show_as_usual(message, category, *where)

    with warnings.catch_warnings(action="always", category=pmr.MixtureWarning):
        warnings.showwarning = sort
        yield
    if doubts:
        note(f"Warnings from pymixreg: {len(doubts)}. The first: {doubts[0]}")
