"""A summary in the forms that papers and screens want: as text, and with components across."""

from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arguments import whole_number
from pymixreg._arrays import Array
from pymixreg._model.problem import Problem
from pymixreg._parameters.constraints import Contrast, WithLevels
from pymixreg._parameters.layout import PAIRS

_MOST_LONG_ROWS = 40
"""With its heading, a longer summary does not fit a screen, and is printed wide."""
_MOST_WITH_ERRORS = 5
"""The cells of more components than this fit a screen only without their errors."""
_FIXED = -1
_MOST_DIGITS = 16
"""A float has no more."""
_ENDLESS = 30.0
"""In free coordinates. Only a coefficient that has no finite best value has a longer margin."""
ERROR, INTERVAL = " ({sd})", " [{lower}, {upper}]"


def checked_digits(digits: int) -> int:
    if (digits := whole_number("digits", digits, least=0)) > _MOST_DIGITS:
        raise ValueError(f"digits must be at most {_MOST_DIGITS}, not {digits}.")
    return digits


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """The error is then that of the delta method."""
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = table[["estimate", "lower", "upper"]].apply(np.exp)
        return ratios.assign(sd=table["sd"] * ratios["estimate"])[table.columns]


def _logs_of_ratios(problem: Problem) -> set[str]:
    """The coefficients that act on a log or a logit."""
    names = {each.name for each in problem.spec.layout.parameters if each.basis is not None}
    for regression in problem.spec.regressions:
        slots = [(part, slot) for part in regression.parts for slot in part.slots]
        for part, slot in slots:
            link = (
                part.distribution.link_name if slot.auxiliary is None else slot.auxiliary.link.name
            )
            if link not in ("log", "logit"):
                names.discard(slot.predictor.parameter.name)
    return names


def _are_references(problem: Problem) -> Array:
    """Which numbers of a summary are 0 because the others are differences from them."""
    bases = {name: getattr(each, "base", each) for name, each in problem.constraints.items()}
    return np.array(
        [
            isinstance(bases[name], Contrast | WithLevels) and bases[name].index[entry] < 0
            for name, entry in problem.entries
        ]
    )


def with_open_ends(problem: Problem, summary: pd.DataFrame) -> pd.DataFrame:
    """Give a separated coefficient an interval without ends, so that it does not scale a plot."""
    units = {name: np.full(each.index.shape, np.inf) for name, each in problem.constraints.items()}
    for parameter in problem.spec.layout.parameters:
        if parameter.basis is not None:
            slopes = parameter.constraint.dense_slopes.T.reshape(-1, *units[parameter.name].shape)
            units[parameter.name] = np.linalg.norm(slopes @ parameter.basis.T, axis=0) + 1e-300
    reach, limit = (summary["upper"] - summary["lower"]) / 2, _ENDLESS * problem.flatten(units)
    is_lost = reach.isna() & np.isfinite(limit) & reach.notna().any()
    is_open = is_lost | (np.isfinite(reach) & (reach > limit))
    ends = {"lower": summary["lower"].mask(is_open, -np.inf)}
    return summary.assign(**ends, upper=summary["upper"].mask(is_open, np.inf))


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
    if dims == ("level", "term"):
        return ": ".join(labels)
    if dims == ("item", "level"):
        return " = ".join(labels)
    # A term that has the name of a parameter keeps its prefix.
    if dims == ("term",) and labels[0] not in (*problem.dims, "proportion", "size"):
        return labels[0]
    return f"{name}[{', '.join(labels)}]" if labels else name.replace("proportions", "proportion")


def cell(row: pd.Series, digits: int, beside: str, has_units: bool) -> str:
    """`beside` is a template for what follows the estimate."""
    # A slope in small units must not be printed as zero.
    is_tiny = has_units and 0 < np.fmax(abs(row["estimate"]), row["sd"]) < 10.0**-digits
    form = f".{max(digits - 1, 0)}e" if is_tiny else f"z.{digits}f"
    texts = {name: "–" if np.isnan(value) else format(value, form) for name, value in row.items()}
    return texts["estimate"] + beside.format_map(texts)


def wide(
    problem: Problem,
    summary: pd.DataFrame,
    digits: int = 3,
    interval: bool = False,
    exponentiate: bool = False,
) -> pd.DataFrame:
    """A column for each component and a row for each term, with the proportions last."""
    summary = summary.reindex(columns=["estimate", "sd", "lower", "upper"])
    beside = (INTERVAL if interval else ERROR) * summary["sd"].notna().any().item()
    are_references, ratios = _are_references(problem), set[str]()
    if exponentiate:
        if not (ratios := _logs_of_ratios(problem)):
            raise ValueError(
                "exponentiate is for coefficients on a log or a logit, and this model has none."
            )
        are_ratios = [name in ratios for name, _ in problem.entries]
        summary.loc[are_ratios] = exponentiated(summary[are_ratios])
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
        if are_references[position]:
            text = "reference"
        elif first == _FIXED:
            is_whole = name == "proportions" and problem.k == 1
            text = cell(row, digits, "" if is_whole else " (fixed)", has_units)
        elif first < j:
            text = f"shared with {first}"
        else:
            text = cell(row, digits, beside, has_units)
        label = _row_label(problem, name, entry)
        cells.setdefault(f"exp({label})" if name in ratios else label, {})[j] = text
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
    """What all components share has one row, as in `sigma[all]`. A long table is made wide.

    The zeros of a reference are left out.
    """
    firsts, names = _first_equals(problem), {}
    by_term: dict[object, list[int]] = {}
    for position, (name, entry) in enumerate(problem.entries):
        by_term.setdefault((name, entry[1:]), []).append(position)
    for positions in by_term.values():
        if len(positions) == problem.k > 1 and not firsts[positions].any():
            names[positions[0]] = problem.names[positions[0]].replace("[0", "[all", 1)
        else:
            names |= {position: problem.names[position] for position in positions}
    are_references = _are_references(problem)
    names = {position: name for position, name in names.items() if not are_references[position]}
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
