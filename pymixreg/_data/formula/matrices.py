"""From one side of a formula to a matrix of finite numbers."""

import math
from collections.abc import Collection, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError

from pymixreg._arrays import Array
from pymixreg._compat import formulaic
from pymixreg._data.formula import learning, probing
from pymixreg._data.formula.learning import Training
from pymixreg._data.formula.parsing import Side
from pymixreg._data.limits import require_size
from pymixreg._messages import listing, warnings_dropped

_FEW_ROWS = 50
"""Enough rows to learn how wide a term is, and few enough that a huge one is harmless."""
_MANY_ROWS = 2000
"""With more rows than this, the terms' widths are learnt on a few first."""


@dataclass(frozen=True, eq=False)
class Coding:
    """One side of a formula, with its levels and transforms fixed."""

    side: Side
    spec: Any
    """formulaic's record of how factors are coded, or None if each term is one plain column."""
    names: tuple[str, ...]
    places: tuple[list[int], ...]
    """The columns of the matrix that each term makes."""

    @property
    def portable(self) -> bool:
        """Whether it has a value on other rows than those of the fit."""
        return all(each.only_for is None for each in self.side.expressions.values())

    def matrix(self, frame: pd.DataFrame, finite: bool = True) -> Array:
        """A new (column, row) array. Unless it must be `finite`, the caller checks it."""
        matrix = _matrix(self.side, self.spec, self.values(frame), frame.index, finite)[1]
        if len(matrix) != len(self.names):
            raise ValueError(f"The formula gives {len(matrix)} terms, and gave {len(self.names)}.")
        return matrix

    def values(self, frame: pd.DataFrame) -> dict[str, Any]:
        return dict(self.each_value(frame))

    def each_value(self, frame: pd.DataFrame) -> Iterator[tuple[str, Any]]:
        plain = frame.reset_index(drop=True)
        for text, expression in self.side.expressions.items():
            yield text, learning.evaluate(expression, plain, frame.index)


def learn_coding(
    side: Side, training: Training, index: pd.Index, finite: bool = True
) -> tuple[Coding, Array]:
    """Fix a side on the data of the fit, and give its matrix. `index` names rows in an error."""
    if len(index) > _MANY_ROWS:
        require_modest_width(side, _widths_on_few_rows(side, training), len(index))
    expressions, values = {}, {}
    for text, expression in side.expressions.items():
        expressions[text], values[text] = learning.learn(expression, training)
    side = replace(side, expressions=expressions)
    require_modest_width(side, {text: _width(each) for text, each in values.items()}, len(index))
    require_few_factors(side, [t for t, v in values.items() if probing.levels_of(v) is not None])
    simple = all(str(term) == "1" or _is_plain(term, values) for term in side.terms)
    spec = None if simple else ModelSpec(SimpleFormula(side.terms), na_action="ignore")
    spec, matrix = _matrix(side, spec, values, index, finite)
    require_size(len(matrix), len(index), "The formula")
    places = [[j] if simple else spec.term_indices[term] for j, term in enumerate(side.terms)]
    return Coding(side, spec, _names(side, spec), tuple(places)), matrix


def _is_plain(term: Any, values: dict[str, Any]) -> bool:
    column: Any = values.get(term.factors[0].expr) if len(term.factors) == 1 else None
    if formulaic.is_wrapped(column) or not isinstance(column, pd.Series | np.ndarray):
        return False
    return column.ndim == 1 and isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def _names(side: Side, spec: Any) -> tuple[str, ...]:
    if spec is not None:
        return tuple(spec.column_names)
    return tuple("Intercept" if str(term) == "1" else term.factors[0].expr for term in side.terms)


def _matrix(
    side: Side, spec: Any, values: dict[str, Any], index: pd.Index, finite: bool
) -> tuple[Any, Array]:
    try:
        with np.errstate(all="ignore"):
            if spec is None:
                columns = [1.0 if str(t) == "1" else values[t.factors[0].expr] for t in side.terms]
            else:
                rows = pd.DataFrame(index=pd.RangeIndex(len(index)))
                values.update({text: formulaic.safe_to_encode(v) for text, v in values.items()})
                result = spec.get_model_matrix(rows, context=values)
                spec, columns = result.model_spec, [column for _, column in result.items()]
                del result
        # Each column is let go as it is copied, so that large data are not held twice.
        values.clear()
        matrix = np.empty((len(columns), len(index)))
        for row in matrix:
            row[:] = np.asarray(columns.pop(0), dtype=float)
    except (FormulaicError, ValueError, TypeError, LookupError) as error:
        raise ValueError(f"The formula cannot be evaluated on the data: {error}") from error
    for name, row in zip(_names(side, spec), matrix, strict=True) if finite else ():
        refuse_term(name, ~np.isfinite(row), index)
    return spec, matrix


def refuse_term(name: Hashable, is_not_finite: Array, index: pd.Index) -> None:
    if is_not_finite.any():
        raise ValueError(f"Term {name!r} is not finite in row {listing(index[is_not_finite])}.")


def _width(values: Any) -> int:
    """The least number of columns that the value of an expression will make."""
    levels = probing.levels_of(values)
    return max(len(probing.columns_of(values)) if levels is None else len(levels) - 1, 1)


def _widths_on_few_rows(side: Side, training: Training) -> dict[str, int]:
    """Learn how wide each expression is, before it takes that much memory for every row."""
    widths = dict.fromkeys(side.expressions, 1)
    if computed := {text: e for text, e in side.expressions.items() if not e.is_column}:
        rows = np.linspace(0, len(training.frame) - 1, _FEW_ROWS).astype(int)
        few = Training(training.frame.take(rows).reset_index(drop=True), None, training.n_given)
    for text, expression in computed.items():
        # A few rows may not suit a transform. If all rows do not either, that is reported then.
        with suppress(ValueError), warnings_dropped():
            widths[text] = _width(learning.learn(expression, few)[1])
    return widths


def require_modest_width(side: Side, widths: dict[str, int], n_rows: int) -> None:
    by_term = [math.prod(widths.get(f.expr, 1) for f in term.factors) for term in side.terms]
    for term, width in zip(side.terms, by_term, strict=True):
        require_size(width, n_rows, f"Term {str(term)!r}")
    # A spline with its own intercept gives that column up if the formula has one.
    require_size(sum(max(width - 1, 1) for width in by_term), n_rows, "The formula", least=True)


def require_few_factors(side: Side, categorical: Collection[str]) -> None:
    """An interaction of m factors has at least 2^m cells, and formulaic visits each subset."""
    for term in side.terms:
        count = sum(factor.expr in categorical for factor in term.factors)
        require_size(2**count - 1, 1, f"Term {str(term)!r}", least=True)
