"""Results as text and as HTML."""

from abc import ABC, abstractmethod
from html import escape
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymixreg._arrays import Params
from pymixreg._data.request import ENTRY
from pymixreg._diagnoses import Diagnosed, Diagnosis
from pymixreg._inference.predictions import responsibilities
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import count_draws, select_draws
from pymixreg._results import tables

Line: TypeAlias = str | Diagnosis
_MOST_ROWS = 54
"""With its heading, such a table fills a screen. A longer one is cut in the middle."""
_DRAWS_OF_SHARES = 400
_WIDTH = 120
"""The columns of a wider table go on below."""


class Printable(Diagnosed, ABC):
    @abstractmethod
    def _report(self) -> tuple[list[Line], pd.DataFrame | None]:
        """Some lines of text, and a table to follow them."""

    def __repr__(self) -> str:
        lines, table = self._report()
        if table is None:
            return "\n".join(map(str, lines))
        text = table.to_string(float_format=_number, max_rows=_MOST_ROWS, line_width=_WIDTH)
        return "\n".join([*map(str, lines), "", text])

    def _repr_html_(self) -> str:
        lines, table = self._report()
        body = "" if table is None else table.to_html(float_format=_number, max_rows=_MOST_ROWS)
        # These classes keep Jupyter from reading dollars as mathematics.
        text = "<br>".join(escape(str(line)) for line in lines)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{text}</p>{body}</div>'


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e10 else f"{value:.5g}"


def describe(problem: Problem) -> list[Line]:
    request, spec = problem.table.encoder.plan.request, problem.spec
    formula = request.formula
    if not isinstance(formula, str):
        formula = (
            f"{len(formula)} columns"
            if len(formula) > 4 and not spec.joint
            else ", ".join(map(str, formula))
        )
    details = [f"k={spec.k}", f"{spec.components.name} family", f"n = {problem.size_in_words}"]
    if spec.mixing.name != "constant":
        details.append(f"{spec.mixing.name} proportions")
    if request.shared:
        details.append(f"shared {', '.join(request.shared)}")
    for name, components in problem.named_restrictions.shared.items():
        details.append(f"{name} shared by components {', '.join(map(str, components))}")
    if problem.named_restrictions.fixed:
        details.append(f"fixed {', '.join(problem.named_restrictions.fixed)}")
    lines: list[Line] = [f"{formula}  ({'; '.join(details)})"]
    readings = problem.table.encoder.readings.values()
    lines += [f"{each.name} is in {each.unit}." for each in readings if each.unit]
    for each in (each for each in readings if each.labels is not None):
        lines.append(f"{each.name} is 1 for {each.labels[1]!r}, and 0 for {each.labels[0]!r}.")
    for name in (name for name, member in request.members.items() if member.of_group):
        lines.append(f"{name} has one value for each group, which counts once.")
    return lines


def _has_entry(problem: Problem) -> bool:
    return problem.k > 1 and bool(problem.table.encoder.plan.columns_for([ENTRY]))


def shares_at_entry(problem: Problem, draws: Params) -> list[float]:
    """Each component's share of those who entered, if entry is delayed and the rows are at hand."""
    if not (_has_entry(problem) and problem.has_rows):
        return []
    rows = problem.table.rows
    few = select_draws(draws, slice(None, None, 1 + count_draws(draws) // _DRAWS_OF_SHARES))
    entering = responsibilities(problem.spec, rows.at_entry, few)
    return np.average(entering, 1, rows.by_row(rows.weighted(1 / rows.by_block(1.0)))).tolist()


def about_entry(problem: Problem, shares: list[float]) -> list[Line]:
    line = "Entry is delayed, and the proportions are those at time 0."
    if shares:
        line += f" Among those who entered they are {', '.join(f'{s:.3f}' for s in shares)}."
    return [line] if _has_entry(problem) else []


def with_summary(
    problem: Problem, lines: list[Line], summary: pd.DataFrame
) -> tuple[list[Line], pd.DataFrame]:
    table = tables.for_printing(problem, summary)
    if tables.is_wide(table):
        lines = [*lines, "This is the table of tabulate(). summary() has all the columns."]
    return lines, table
