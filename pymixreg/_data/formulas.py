"""Parsing formulas, and finding the columns that they use."""

import ast
import re
from collections.abc import Hashable, Iterable
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from pymixreg._data.columns import Role

_QUOTED = re.compile(r"`([^`]*)`")


def parse(formula: str, columns: Iterable[Hashable], argument: str) -> tuple[Any, Any]:
    """Split a formula into its left side, which may be None, and its right side."""
    available = [name for name in columns if isinstance(name, str)]
    try:
        parsed: Any = Formula.from_spec(
            formula, context={"__formulaic_variables_available__": available}
        )
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"{argument} {formula!r} cannot be parsed: {reason} "
            "Names with spaces or punctuation go in backticks."
        ) from None
    if isinstance(parsed, SimpleFormula):
        return None, parsed
    sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not all(isinstance(side, SimpleFormula) for side in sides):
        raise ValueError(
            f"{argument} {formula!r} must have one part on each side of '~'. "
            "Give groups as group=, and the predictors of the proportions as mixing=."
        )
    return sides


def columns_used(side: Any, columns: Iterable[Hashable]) -> dict[Hashable, Role]:
    """The columns on one side of a formula, in order. Those inside C() alone are factors."""
    known = set(columns)
    roles: dict[Hashable, Role] = {}
    for term in side:
        for factor in term.factors:
            for name, role in columns_in_factor(factor, known):
                if roles.get(name) != "predictor":
                    roles[name] = role
    return roles


def columns_in_factor(factor: Any, known: set[Hashable]) -> list[tuple[str, Role]]:
    if factor.eval_method.value == "literal":
        return []
    if factor.eval_method.value == "lookup":
        return [(factor.expr, "predictor")]

    quoted = {f"_quoted_{i}_": name for i, name in enumerate(_QUOTED.findall(factor.expr))}
    aliases = iter(quoted)
    nodes = list(ast.walk(ast.parse(_QUOTED.sub(lambda _: next(aliases), factor.expr).strip())))
    calls = [n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    functions = {call.func: call.func.id for call in calls}  # type: ignore[attr-defined]
    coded = {call.args[0] for call in calls if functions[call.func] == "C" and call.args}
    found: list[tuple[str, Role]] = [
        (str(call.args[0].value), "predictor")
        for call in calls
        if functions[call.func] == "Q" and call.args and isinstance(call.args[0], ast.Constant)
    ]
    for node in nodes:
        if isinstance(node, ast.Name) and node not in functions:
            name = quoted.get(node.id, node.id)
            if name in known or name not in TRANSFORMS:
                found.append((name, "factor" if node in coded else "predictor"))
    return found


def quote(name: str) -> str:
    if "`" in name:
        raise ValueError(f"Column {name!r} has a backtick in its name, which no formula can hold.")
    return name if name.isidentifier() else f"`{name}`"
