"""Fixing an expression on the data of the fit, and evaluating it on other rows."""

import ast
import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pymixreg._arrays import Array
from pymixreg._compat import formulaic
from pymixreg._data.formula import habits, probing, transforms
from pymixreg._data.formula.expressions import Expression, names_in
from pymixreg._data.formula.scope import Values
from pymixreg._data.limits import require_size
from pymixreg._messages import listing
from pymixreg._signals import reraise_if_from_signal

_REMEDY = (
    "Use center(), scale() or another transform that keeps what it learns, or make the term a "
    "column of the data."
)
_STEPS = ast.Call | ast.BinOp | ast.UnaryOp | ast.Compare | ast.Attribute | ast.Subscript
_HOLDERS = ast.List | ast.Tuple | ast.Dict | ast.keyword | ast.Starred | ast.Slice


@dataclass(frozen=True, eq=False)
class Training:
    """The clean data of the fit, under a plain index."""

    frame: pd.DataFrame
    weights: Array | None
    n_given: int
    """How many rows the user gave, before any was left out."""
    partitions: Callable[[Callable[["Training"], Any]], list[Any]] | None = None
    """If the frame is only a sample, this applies a function to each partition of all rows."""


@contextmanager
def _evaluating(expression: Expression) -> Iterator[None]:
    try:
        # What a transform makes infinite or NaN is reported later, with its row.
        with np.errstate(all="ignore"):
            yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        reraise_if_from_signal(error)
        advice = f" In Python, ^ is no power. {habits.POWER}" if "^" in expression.text else ""
        raise ValueError(
            f"The formula cannot be evaluated on the data: in {expression.text!r}, "
            f"{type(error).__name__}: {error}{advice}"
        ) from error


def learn(expression: Expression, training: Training) -> tuple[Expression, Any]:
    """Give an expression that keeps what it takes from these data, and its value on them.

    It keeps the states of transforms such as `scale`, and summaries such as `x.mean()`. If it
    still looks at other rows, as a rank does, it is marked as valid for these rows only.
    """
    if expression.is_column:
        return expression, expression(training.frame)
    for keep_summaries in (True, False):
        # A kept len(x) would spoil np.zeros(len(x)), hence the second attempt.
        walk = _Walk(expression, training, keep_summaries)
        learnt, values = walk.run()
        with np.errstate(all="ignore"):
            tied = walk.opaque and probing.looks_at_other_rows(learnt, training.frame, values)
        if not (tied and walk.summarises):
            break
    if tied:
        walk.refuse_arrays_by_row()
        learnt = replace(learnt, only_for=probing.digest(learnt, training.frame))
    if training.partitions is not None and (tied or walk.summarises):
        raise ValueError(
            f"Term {expression.text!r} looks at other rows, so each partition of a Dask frame "
            f"would give it another meaning. {_REMEDY}"
        )
    return replace(learnt, levels=probing.levels_of(values)), values


def evaluate(expression: Expression, frame: pd.DataFrame, index: pd.Index) -> Any:
    """The value of a learnt expression on any rows. `index` names them in an error."""
    if expression.is_column:
        return expression(frame)
    refusal = ValueError(
        f"Term {expression.text!r} looks at other rows, so it has no value outside the data of "
        f"the fit. {_REMEDY}"
    )
    if expression.only_for is not None and expression.only_for != probing.digest(expression, frame):
        raise refusal
    with _evaluating(expression):
        values = expression(frame)
        # The caller's function may look at other rows only when they are unlike those of the fit.
        unproven = expression.only_for is None and any(
            callable(each) for each in expression.values.by_name.values()
        )
        tied = unproven and probing.looks_at_other_rows(expression, frame, values)
    if tied:
        raise refusal
    if expression.levels is not None:
        labels = pd.Index(probing.columns_of(values)[0], dtype=object)
        if (unseen := expression.levels.get_indexer(labels) < 0).any():
            raise ValueError(
                f"Term {expression.text!r} has the level {listing(labels[unseen].unique())} in "
                f"row {listing(index[unseen])}, which the fit never saw."
            )
    return values


class _Walk:
    """Evaluates an expression from the inside out, and rewrites it to keep what it learns."""

    def __init__(self, expression: Expression, training: Training, keep_summaries: bool) -> None:
        self.expression, self.training, self.keep_summaries = expression, training, keep_summaries
        self.namespace = expression.namespace(training.frame)
        self.kept = dict(expression.values.by_name)
        self.summarises = False
        self.opaque = False
        """Whether any step is not known to work row by row."""
        self.arrays_by_row: list[str] = []

    def run(self) -> tuple[Expression, Any]:
        try:
            rewritten, done = self._visit(ast.parse(self.expression.source, mode="eval").body)
            values = self._value(done)
        except ValueError:
            self.refuse_arrays_by_row()
            raise
        n_rows = len(self.training.frame)
        if any(each.shape not in ((), (n_rows,)) for each in probing.columns_of(values)):
            self.refuse_arrays_by_row()
            raise ValueError(f"Term {self.expression.text!r} must give one value for each row.")
        return self._expression_of(rewritten), values

    def refuse_arrays_by_row(self) -> None:
        if self.arrays_by_row:
            raise ValueError(
                f"Term {self.expression.text!r} uses {self.arrays_by_row[-1]!r}, which has one "
                "value a row but is not a column of the data. Make it a column, so that it stays "
                "with its rows."
            )

    def _expression_of(self, node: ast.AST) -> Expression:
        used = {name.id for name in names_in(node)}
        values = Values({name: value for name, value in self.kept.items() if name in used})
        return replace(self.expression, source=ast.unparse(node), values=values)

    def _value(self, node: Any) -> Any:
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        with _evaluating(self.expression):
            return eval(code, self.namespace)

    def _named(self, value: Any, keep: bool) -> ast.Name:
        name = f"_value_{len(self.namespace)}_"
        self.namespace[name] = value
        if keep:
            self.kept[name] = value
        return ast.Name(name, ast.Load())

    def _visit(self, node: Any) -> tuple[Any, Any]:
        """The node as it will be kept, and one that gives its value without further work."""
        if not isinstance(node, _STEPS | _HOLDERS):
            if isinstance(node, ast.Name) and node.id in self.expression.values.by_name:
                self._note_callers(node, self.namespace[node.id])
            self.opaque |= isinstance(node, ast.expr) and type(node) not in (ast.Name, ast.Constant)
            return node, node
        rewritten, done = self._visit_children(node)
        if isinstance(node, _HOLDERS):
            return rewritten, done
        names = {name.id for name in names_in(node)}
        from_data = not names.isdisjoint(self.expression.aliases)
        if isinstance(node, ast.Call):
            self._prepare_call(rewritten, done)
        else:
            self.opaque |= from_data and isinstance(node, ast.Attribute | ast.Subscript)
        value = self._value(done)
        if not from_data and not names.isdisjoint(self.expression.values.by_name):
            self._note_callers(node, value)
        summary = from_data and self.keep_summaries and _is_summary(value, len(self.training.frame))
        self.summarises |= summary
        name = self._named(value, keep=summary)
        return (name if summary else rewritten), name

    def _visit_children(self, node: Any) -> tuple[Any, Any]:
        rewritten, done = copy.copy(node), copy.copy(node)
        for field, child in ast.iter_fields(node):
            many = isinstance(child, list)
            pairs = [self._visit(each) for each in (child if many else [child])]
            for side, target in enumerate((rewritten, done)):
                setattr(target, field, [pair[side] for pair in pairs] if many else pairs[0][side])
        return rewritten, done

    def _note_callers(self, node: ast.AST, value: Any) -> None:
        sizes = len(self.training.frame), self.training.n_given
        sized = hasattr(value, "__len__") and not isinstance(value, str | dict | type)
        sized = sized and getattr(value, "shape", None) != ()
        if isinstance(value, pd.Series) or (sized and len(value) in sizes):
            self.arrays_by_row.append(ast.unparse(node))
            self.opaque = True

    def _prepare_call(self, rewritten: ast.Call, done: ast.Call) -> None:
        """Hand a stateful transform the state that it is to keep."""
        function = self._value(done.func)
        self.opaque |= not (
            isinstance(function, np.ufunc)
            or transforms.is_built_in(function)
            or any(function is TRANSFORMS[name] for name in ("C", "I"))
        )
        if function is TRANSFORMS["C"]:
            self._require_all_levels(done)
        if formulaic.is_stateful(function):
            state = ast.keyword(formulaic.STATE, self._named(self._state(rewritten, done), True))
            rewritten.keywords.append(state)
            done.keywords.append(state)

    def _require_all_levels(self, call: ast.Call) -> None:
        """formulaic would code a value that `levels=` leaves out as the reference level."""
        for keyword in (each for each in call.keywords if each.arg == "levels" and call.args):
            levels, values = self._value(keyword.value), pd.Series(self._value(call.args[0]))
            if levels is not None and len(others := values[~values.isin(list(levels))].unique()):
                raise ValueError(
                    f"Term {self.expression.text!r} leaves {listing(others)} out of its levels. "
                    "List every level, or drop or recode those rows."
                )

    def _state(self, rewritten: ast.Call, done: ast.Call) -> transforms.State:
        """What a transform learns from all rows. An empty state leaves the learning to it."""
        training, function = self.training, self._value(done.func)
        if not transforms.is_built_in(function):
            self.summarises |= self._learns(done)
            return {}
        collect = self._named(lambda *args, **kwargs: (args, kwargs), keep=False)
        arguments = self._value(ast.Call(collect, done.args, done.keywords))
        with _evaluating(self.expression):
            column, options = transforms.options_of(function, *arguments)
        for width in (options.get("df"), options.get("degree")):
            if isinstance(width, Real):
                require_size(
                    math.floor(float(width)), len(training.frame), f"Term {self.expression.text!r}"
                )
        if training.weights is None and training.partitions is None:
            return {}
        inner = self._expression_of([*rewritten.args, *(k.value for k in _first(rewritten))][0])

        def state_of(key: Any) -> transforms.State:
            def visit(function: Callable[[Array, Array], Any]) -> list[Any]:
                if training.partitions is None:
                    return [_apply(function, key, column, training.weights)]
                return training.partitions(partial(_apply_to_piece, function, key, inner))

            with _evaluating(self.expression):
                return transforms.learn_state(function, options, visit)

        if isinstance(column, dict):
            # formulaic keeps one state for each column of a spline.
            return {key: state_of(key) for key in column}
        return state_of(None)

    def _learns(self, done: ast.Call) -> bool:
        """Whether the caller's own stateful transform would learn from a mere sample."""
        if self.training.partitions is None:
            return False
        state: transforms.State = {}
        keyword = ast.keyword(formulaic.STATE, self._named(state, keep=False))
        self._value(ast.Call(done.func, done.args, [*done.keywords, keyword]))
        return bool(state)


def _first(call: ast.Call) -> list[ast.keyword]:
    """The keyword, if any, by which a built-in transform was given its column."""
    return [keyword for keyword in call.keywords if keyword.arg in ("x", "data")]


def _is_summary(value: Any, n_rows: int) -> bool:
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index):
        return n_rows not in value.shape
    return bool(np.isscalar(value))


def _apply(function: Callable[[Array, Array], Any], key: Any, column: Any, weights: Any) -> Any:
    x = np.asarray(formulaic.unwrap(column if key is None else column[key]), dtype=float)
    weights = np.ones(len(x)) if weights is None else weights
    # A value that is not finite is reported with its row, which needs the others to be right.
    finite = np.isfinite(x).reshape(len(x), -1).all(axis=1)
    return function(x, weights) if finite.all() else function(x[finite], weights[finite])


def _apply_to_piece(function: Any, key: Any, inner: Expression, piece: Training) -> Any:
    with np.errstate(all="ignore"):
        return _apply(function, key, inner(piece.frame), piece.weights)
