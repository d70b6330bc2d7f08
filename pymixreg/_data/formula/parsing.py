"""From the text of a formula to its sides."""

import keyword
import math
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from pymixreg._compat import formulaic
from pymixreg._data.columns import ReadAs
from pymixreg._data.formula import habits
from pymixreg._data.formula.expressions import Expression, column_expression, python_expression
from pymixreg._data.limits import MOST_TERMS

_MOST_PRODUCTS = 100_000
"""formulaic forms this many in about a second, before it drops those that repeat."""


@dataclass(frozen=True, eq=False)
class Side:
    """One side of a formula. Each factor of its terms is a number or one of its expressions."""

    terms: tuple[Any, ...]
    expressions: dict[str, Expression]

    @property
    def roles(self) -> dict[Hashable, ReadAs]:
        """Its columns, in order. Those that stand only inside C() are factors."""
        roles: dict[Hashable, ReadAs] = {}
        for expression in self.expressions.values():
            roles |= {c: r for c, r in expression.roles.items() if roles.get(c) != "predictor"}
        return roles

    def expressions_in(self, term: Any) -> list[Expression]:
        return [self.expressions[f.expr] for f in term.factors if not _is_number(f)]


def split(formula: str, dot: Iterable[Hashable], argument: str) -> tuple[Any, Any]:
    """The terms left of `~`, which may be None, and those right of it."""
    names = [name for name in dot if isinstance(name, str)]
    try:
        _count_terms(formulaic.syntax_tree(formula, names), len(names), f"{argument} {formula!r}")
        parsed = formulaic.parse(formula, names)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        advice = habits.BAR if "|" in formula else habits.advice_on_calls(formula)
        raise ValueError(
            f"{argument} {formula!r} cannot be parsed: {reason} "
            f"{advice or 'Names with spaces or punctuation go in backticks.'}"
        ) from None
    if isinstance(parsed, SimpleFormula):
        return None, parsed
    sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not all(isinstance(side, SimpleFormula) for side in sides):
        raise ValueError(
            f"{argument} {formula!r} must have one part on each side of '~'. {habits.BAR}"
        )
    return sides


def _count_terms(tree: Any, n_in_dot: int, what: str) -> None:
    """Refuse a formula that would take long to multiply out, or whose power would be ignored."""
    counts: dict[int, float] = {}
    nodes = [tree]
    # A long sum is a deep tree, so it is walked without recursion.
    for node in nodes:
        nodes += formulaic.operation_of(node)[1]
    for node in reversed(nodes):
        symbol, operands = formulaic.operation_of(node)
        sizes = [counts[id(each)] for each in operands]
        count = max(sum(sizes), 1)
        if symbol == ".":
            count = n_in_dot
        elif symbol in (":", "*"):
            count = math.prod(sizes) + (count if symbol == "*" else 0)
        elif symbol in ("^", "**") and str(operands[1]).isdigit():
            power = int(str(operands[1])[:6])
            if sizes[0] == 1 and power > 1:
                raise ValueError(
                    f"In {what}, {symbol} asks for interactions, so one term is left as it is. "
                    f"{habits.POWER}"
                )
            count = sizes[0] ** min(power, 30)
        if count > _MOST_PRODUCTS:
            raise ValueError(
                f"{what} multiplies out to over {_MOST_PRODUCTS:,} products of terms, and a model "
                f"may have {MOST_TERMS} terms. Use fewer interactions."
            )
        counts[id(node)] = count


def side_of(terms: Iterable[Any], columns: Collection[Hashable]) -> Side:
    factors = {f.expr: f for term in terms for f in term.factors if not _is_number(f)}
    expressions = {
        text: column_expression(text)
        if factor.eval_method.value == "lookup"
        else python_expression(text, columns)
        for text, factor in factors.items()
    }
    # formulaic is to look each value up under its expression's text, and evaluate nothing itself.
    lookups = {text: Factor(text, eval_method="lookup") for text in factors}
    return Side(
        tuple(Term([f if _is_number(f) else lookups[f.expr] for f in t.factors]) for t in terms),
        expressions,
    )


def single_side(text: Hashable, columns: Collection[Hashable]) -> Side:
    """A column's name, or else one expression in which `+` and `*` are arithmetic."""
    expression = column_expression(text, "number")
    if text not in columns and isinstance(text, str) and not text.isidentifier():
        try:
            expression = python_expression(text, columns)
        except SyntaxError:
            # It is then most likely a column's name, and is reported as one that the data lack.
            expression = column_expression(text, "number")
    return Side((Term([Factor(str(text), eval_method="lookup")]),), {str(text): expression})


def _is_number(factor: Any) -> bool:
    return bool(factor.eval_method.value == "literal")


def quote(name: str) -> str:
    if "`" in name:
        raise ValueError(f"Column {name!r} has a backtick in its name, which no formula can hold.")
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
