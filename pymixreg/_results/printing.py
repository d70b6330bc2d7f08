"""Results as text and as HTML."""

from abc import ABC, abstractmethod
from html import escape
from typing import TypeAlias

import pandas as pd

from pymixreg._diagnoses import Diagnosed, Diagnosis
from pymixreg._model.problem import Problem
from pymixreg._results import tables

Line: TypeAlias = str | Diagnosis
_MOST_ROWS = 54
"""With its heading, such a table fills a screen. A longer one is cut in the middle."""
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


def with_summary(
    problem: Problem, lines: list[Line], summary: pd.DataFrame
) -> tuple[list[Line], pd.DataFrame]:
    table = tables.for_printing(problem, summary)
    if tables.is_wide(table):
        lines = [*lines, "This is the table of tabulate(). summary() has all the columns."]
    return lines, table
