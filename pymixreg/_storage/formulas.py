"""One side of a formula in a record, with all that it learnt from the data of the fit."""

import ast
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term

from pymixreg._data.formula import probing
from pymixreg._data.formula.expressions import Expression
from pymixreg._data.formula.matrices import Coding, require_few_factors, require_modest_width
from pymixreg._data.formula.parsing import Side
from pymixreg._data.formula.scope import Values
from pymixreg._data.limits import MOST_TERMS, require_size
from pymixreg._storage import allowed
from pymixreg._storage.evaluation import Evaluation, TooLargeError
from pymixreg._storage.format import Record
from pymixreg._storage.plain import is_plain
from pymixreg._storage.schema import require

_LEAST_BUDGET = 2e7
"""The numbers that the expressions of a formula may make together, however few the rows."""
_BUDGET_A_ROW = 500
"""More for each expression and row: enough for a hundred steps of arithmetic."""
_BUDGET_A_CELL = 20
"""More for each row and term, since a spline works through a column for each of its terms."""
_LONGEST_SOURCE = 100_000
"""In characters. It bounds the time that Python's parser can take."""
_TERM = "_term_"


def record_of(coding: Coding) -> Record:
    states = None if coding.spec is None else coding.spec.encoder_state
    return {
        "terms": [[(f.expr, f.eval_method.value) for f in t.factors] for t in coding.side.terms],
        "expressions": [_expression_record(each) for each in coding.side.expressions.values()],
        "factors": states
        and {text: (kind.value, state.get("categories")) for text, (kind, state) in states.items()},
        "names": coding.names,
        "places": [list(each) for each in coding.places],
    }


def _expression_record(expression: Expression) -> Record:
    if isinstance(expression, _Saved):
        return expression.record
    values = expression.values.by_name
    constants = {name: value for name, value in values.items() if is_plain(value)}
    return {
        "text": expression.text,
        "source": expression.source,
        "aliases": expression.aliases,
        "roles": expression.roles,
        "constants": constants,
        "own": {name: value is np for name, value in values.items() if name not in constants},
        "levels": expression.levels,
        "only_for": expression.only_for,
    }


def coding_from(record: Record, context: Mapping[str, Any]) -> Coding:
    names, places, factors = tuple(record["names"]), tuple(record["places"]), record["factors"]
    require(len(names) <= MOST_TERMS and len(places) == len(record["terms"]) <= MOST_TERMS, "terms")
    require(sorted(each for own in places for each in own) == [*range(len(names))], "places")
    terms = tuple(Term([_factor(*each) for each in term]) for term in record["terms"])
    states = {text: _state(*each) for text, each in (factors or {}).items()}
    widths: dict[str, int] = {}
    for term, own in zip(terms, places, strict=True):
        for factor in (each for each in term.factors if each.eval_method.value == "lookup"):
            widths[factor.expr] = max(widths.get(factor.expr, 0), len(own) + 1)
    require(sorted(widths) == sorted(e["text"] for e in record["expressions"]), "expressions")
    widths |= {text: len(state["categories"]) for text, (_, state) in states.items() if state}
    require(len(widths) <= 2 * MOST_TERMS, "expressions")
    least_budget = _LEAST_BUDGET / max(len(widths), 1)
    expressions: dict[str, Expression] = {
        each["text"]: _expression(each, context, widths[each["text"]], len(names), least_budget)
        for each in record["expressions"]
    }
    spec = None
    if factors is not None:
        spec = ModelSpec(SimpleFormula(terms), na_action="ignore", encoder_state=states)
    return _SavedCoding(Side(terms, expressions), spec, names, places)


def _factor(text: str, method: str) -> Any:
    """A factor is a number, or is looked up under its text: formulaic is to evaluate nothing."""
    is_number = method == "literal" and len(text) < 40 and text.replace(".", "", 1).isdigit()
    require(is_number or method == "lookup", "a factor of a term")
    return Factor(text, eval_method=method)


def _state(kind: str, levels: Any) -> tuple[Any, dict[str, Any]]:
    require(kind in ("numerical", "categorical", "constant"), "the kind of a factor")
    require(levels is None or len(levels) <= MOST_TERMS + 1, "the levels of a factor")
    return Factor.Kind(kind), {} if levels is None else {"categories": levels}


@dataclass(frozen=True, eq=False)
class _SavedCoding(Coding):
    """It checks the width of what a file's expressions give, before their matrix is made."""

    def values(self, frame: pd.DataFrame) -> dict[str, Any]:
        values, widths, categorical = {}, {}, []
        for text, value in self.each_value(frame):
            expression, columns = self.side.expressions[text], probing.columns_of(value)
            assert isinstance(expression, _Saved)
            require(all(each.shape in ((), (len(frame),)) for each in columns), f"term {text!r}")
            values[text], widths[text] = value, len(columns)
            if probing.levels_of(value) is not None or any(c.dtype.kind in "OUS" for c in columns):
                n_levels = max(len(pd.unique(each.ravel())) for each in columns)
                require(n_levels <= expression.n_levels, f"the levels of {text!r}")
                widths[text] *= max(expression.n_levels - 1, 1)
                categorical.append(text)
            require_size(sum(widths.values()) - len(widths), len(frame), "The saved formula")
        require_modest_width(self.side, widths, len(frame))
        # formulaic takes a factor's kind from the file where its values leave that open.
        declared = [text for text, e in self.side.expressions.items() if e.levels is not None]
        require_few_factors(self.side, {*categorical, *declared})
        return values


@dataclass(frozen=True, eq=False)
class _Saved(Expression):
    """An expression from a file. Its `values` are what the caller of `load` has vouched for."""

    record: Record = field(kw_only=True)
    n_levels: int = field(kw_only=True)
    n_terms: int = field(kw_only=True)
    least_budget: float = field(kw_only=True)

    def __call__(self, frame: pd.DataFrame) -> Any:
        columns = {alias: frame[name] for alias, name in self.aliases.items()}
        if self.is_column:
            return columns[self.source]
        # A function might write into its argument.
        columns = {alias: column.copy() for alias, column in columns.items()}
        if _TERM in self.values.by_name:
            return self.values.by_name[_TERM](*columns.values())
        budget = self.least_budget + len(frame) * (_BUDGET_A_ROW + _BUDGET_A_CELL * self.n_terms)
        data, own = self.record["constants"] | columns, self.record["own"]
        evaluation = Evaluation(data, self.values.by_name, own, self.n_levels, budget)
        try:
            return evaluation.value(_tree(self.source))
        except TooLargeError as error:
            raise ValueError(f"{error}. {_give_a_function(self.text)}") from None


def _tree(source: str) -> ast.expr:
    require(len(source) < _LONGEST_SOURCE, "the length of a term")
    try:
        return ast.parse(source, mode="eval").body
    except MemoryError:  # This is how Python's parser refuses very deep nesting.
        raise SyntaxError("too deeply nested") from None


def _expression(
    record: Record, context: Mapping[str, Any], n_levels: int, n_terms: int, least_budget: float
) -> _Saved:
    text, source, aliases = record["text"], record["source"], record["aliases"]
    require(len(set(aliases.values())) == len(aliases), "the aliases of columns")
    require(set(aliases.values()) == set(record["roles"]), "the columns of a term")
    require(record["levels"] is None or record["levels"].is_unique, "the levels of a term")
    given: dict[str, Any] = {}
    if text in context and source not in aliases:
        given = {_TERM: _WholeTerm(context[text], tuple(aliases.values()))}
    elif source not in aliases:
        try:
            data = [*aliases, *record["constants"]]
            given = allowed.from_context(_tree(source), data, record["own"], context)
        except allowed.UnknownCodeError as error:
            raise ValueError(_refusal(text, error)) from None
    facts = record["roles"], Values(given), record["levels"], record["only_for"]
    sizes: dict[str, Any] = {"n_levels": n_levels, "n_terms": n_terms, "least_budget": least_budget}
    return _Saved(text, source, aliases, *facts, record=record, **sizes)


@dataclass(frozen=True)
class _WholeTerm:
    """The user's function of a frame, which takes the place of a term."""

    function: Callable[[pd.DataFrame], Any]
    names: tuple[Hashable, ...]

    def __call__(self, *columns: pd.Series) -> Any:
        return self.function(pd.DataFrame(dict(zip(self.names, columns, strict=True))))


def _give_a_function(text: str) -> str:
    return f"Pass a function of the data that computes it: context={{{text!r}: function}}"


def _refusal(text: str, error: allowed.UnknownCodeError) -> str:
    # A name with a leading underscore is ours, for something that the term learnt in the fit.
    if error.name is None or error.name.startswith("_"):
        what = error.code if error.name is None else "an object that could not be saved"
        remedy = _give_a_function(text)
    else:
        what = error.code
        remedy = f"If you know and trust it, pass it in: context={{{error.name!r}: {error.name}}}"
    return (
        f"The saved term {text!r} uses {what}. A formula is code, so load() evaluates only "
        "columns, constants, arithmetic, formulaic's transforms and NumPy's elementwise "
        f"functions. {remedy}."
    )
