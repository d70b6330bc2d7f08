"""A summary in the forms that papers and screens want: as text, and with components across."""

from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._model.problem import Problem
from pymixreg._parameters.constraints import Contrast, WithLevels
from pymixreg._parameters.layout import PAIRS

_MOST_LONG_ROWS = 40
"""With its heading, a longer summary does not fit a screen, and is printed wide."""
_MOST_WITH_ERRORS = 5
"""The cells of more components than this fit a screen only without their errors."""
_FIXED = -1


def _first_equals(problem: Problem) -> Array:
    """For each number of a summary, the first component that shares it, or `_FIXED`."""
    spec, found = problem.spec, np.array([entry[0] for _, entry in problem.entries])
    if not spec.parametric:
        return found
    # The constraints are linear, so random points show which entries they hold or make equal.
    points = np.random.default_rng(0).uniform(-1, 1, (2, spec.layout.size))
    values = spec.layout.to_user(spec.layout.unpack(points))
    for position, (name, (j, *rest)) in enumerate(problem.entries):
        if name in values:
            across: Any = ..., slice(None), *rest
            (one, other), exists = values[name][across], problem.constraints[name].exists[across]
            same = exists & (np.abs(one - one[j]) <= 1e-9 * abs(one[j] - other[j]))
            found[position] = _FIXED if one[j] == other[j] else same.argmax()
    return found


def _row_label(problem: Problem, name: str, entry: tuple[int, ...]) -> str:
    dims = problem.dims[name][1:]
    labels = [str(problem.coords[dim][i]) for dim, i in zip(dims, entry[1:], strict=True)]
    if name == "transitions":
        return f"transition to {labels[0]}"
    labels[:1] = [f"to {labels[0]}"] if dims[:1] == (PAIRS,) else labels[:1]
    if dims == ("item", "level"):
        return " = ".join(labels)
    # A term that has the name of a parameter keeps its prefix.
    if dims == ("term",) and labels[0] not in (*problem.dims, "proportion", "size"):
        return labels[0]
    return f"{name}[{', '.join(labels)}]" if labels else name.replace("proportions", "proportion")


def _cell(row: pd.Series, digits: int, beside: str, has_units: bool) -> str:
    """`beside` is a template for what follows the estimate."""
    # A slope in small units must not be printed as zero.
    is_tiny = has_units and 0 < np.fmax(abs(row["estimate"]), row["sd"]) < 10.0**-digits
    form = f".{max(digits - 1, 0)}e" if is_tiny else f"z.{digits}f"
    texts = {name: "–" if np.isnan(value) else format(value, form) for name, value in row.items()}
    return texts["estimate"] + beside.format_map(texts)


def wide(
    problem: Problem, summary: pd.DataFrame, digits: int = 3, interval: bool = False
) -> pd.DataFrame:
    """A column for each component and a row for each term, with the proportions last."""
    summary = summary.reindex(columns=["estimate", "sd", "lower", "upper"])
    beside = (" [{lower}, {upper}]" if interval else " ({sd})") * summary["sd"].notna().any().item()
    cells, firsts = dict[str, dict[int, str]](), _first_equals(problem)
    order = np.argsort([_rank(problem, name) for name, _ in problem.entries], kind="stable")
    for position in order:
        (name, entry), row, first = (
            problem.entries[position],
            summary.iloc[position],
            firsts[position],
        )
        constraint, j = problem.constraints[name], entry[0]
        if constraint.distinct_entry(entry) != entry:
            continue
        has_units = not problem.are_probabilities[position]
        base = getattr(constraint, "base", constraint)
        if isinstance(base, Contrast | WithLevels) and base.index[entry] < 0:
            text = "reference"
        elif first == _FIXED:
            is_whole = name == "proportions" and problem.k == 1
            text = _cell(row, digits, "" if is_whole else " (fixed)", has_units)
        elif first < j:
            text = f"shared with {first}"
        else:
            text = _cell(row, digits, beside, has_units)
        cells.setdefault(_row_label(problem, name, entry), {})[j] = text
    table = pd.DataFrame(
        [[row.get(j, "") for j in range(problem.k)] for row in cells.values()], list(cells)
    )
    # The zeros of a diagonal covariance are no part of the model.
    is_absent = table.index.str.startswith("cov[") & (table == f"{0:.{digits}f} (fixed)").all(
        axis=1
    )
    return table[~is_absent].rename_axis(columns="component")


def _rank(problem: Problem, name: str) -> int:
    return (
        2
        if name == "proportions"
        else name == "transitions" or any(p.name == name for p in problem.spec.mixing.parameters)
    )


def for_printing(problem: Problem, summary: pd.DataFrame) -> pd.DataFrame:
    """What all components share has one row, as in `sigma[all]`. A long table is made wide."""
    firsts, names = _first_equals(problem), {}
    by_term: dict[object, list[int]] = {}
    for position, (name, entry) in enumerate(problem.entries):
        by_term.setdefault((name, entry[1:]), []).append(position)
    for positions in by_term.values():
        if len(positions) == problem.k > 1 and not firsts[positions].any():
            names[positions[0]] = problem.names[positions[0]].replace("[0", "[all", 1)
        else:
            names |= {position: problem.names[position] for position in positions}
    if len(names) > _MOST_LONG_ROWS and problem.k > 1:
        return wide(problem, summary if problem.k <= _MOST_WITH_ERRORS else summary[["estimate"]])
    kept = sorted(names)
    return summary.iloc[kept].set_axis(pd.Index([names[i] for i in kept], name="parameter"))


def is_wide(table: pd.DataFrame) -> bool:
    return table.columns.name == "component"


def told_apart(column: pd.Series) -> pd.Series:
    """Numbers as text, with two decimals or as many more, up to six, as keep them distinct."""
    finite = column[np.isfinite(column)] if column.dtype.kind == "f" else column[:0]
    if (finite == finite.round()).all():
        return column
    least = 2 if finite.abs().max() > 1 else 3
    enough = (d for d in range(least, 6) if finite.round(d).nunique() == finite.round(6).nunique())
    return column.map(f"{{:z.{next(enough, 6)}f}}".format)
