"""Evaluating a saved formula, without handing its text to Python.

The syntax tree is walked here, a step at a time. Each step is first charged for the numbers that it
will make, against a budget that follows the rows and the terms of the model. So a file can neither
run code of its own, nor take much more memory or time than an honest model of its size.
"""

import ast
import inspect
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pymixreg._compat import formulaic
from pymixreg._data.formula import transforms
from pymixreg._storage import allowed

_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod},
    **{ast.Pow: operator.pow, ast.MatMult: operator.matmul},
    **{ast.LShift: operator.lshift, ast.RShift: operator.rshift},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor},
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Is: operator.is_, ast.IsNot: operator.is_not},
    **{ast.In: lambda a, b: a in b, ast.NotIn: lambda a, b: a not in b},
}
_FOR_ANY_VALUES = (
    *(np.where, np.isin, np.equal, np.not_equal, TRANSFORMS["I"], TRANSFORMS["lag"], operator.add),
    *(function for kind, function in _OPERATORS.items() if issubclass(kind, ast.cmpop)),
)
"""The other functions take only numbers. On objects, they would call unbounded arithmetic."""
_REFUSED_KEYWORDS = {"out", "dtype", "kind", "signature", "copy", "where"}
_MOST_BITS = 1024
"""Of a whole number. No float is larger."""
_CHARACTERS_A_NUMBER = 8
"""Text is charged as if so many of its characters took the memory of a float."""
_NUMBER_AS_TEXT = 32
"""The characters that NumPy gives a float, when it puts that beside text."""


class TooLargeError(ValueError):
    """A step that would make more than a model of the saved size can need."""


@dataclass
class Evaluation:
    """One evaluation of one expression, whose names `allowed.from_context` has checked."""

    data: Mapping[str, Any]
    """The columns and the constants."""
    given: Mapping[str, Any]
    """What the caller of `load` vouches for."""
    own: Mapping[str, bool]
    n_levels: int
    """The most levels that the expression may give a factor."""
    budget: float

    def value(self, node: Any) -> Any:
        found = self._step(node)
        if type(found) is int and found.bit_length() > 63:
            # NumPy would hold it as an object.
            return float(found)
        return found

    def _step(self, node: Any) -> Any:
        match node:
            case None:
                return None
            case ast.Constant():
                return node.value
            case ast.Name() | ast.Attribute():
                return self._named(str(allowed.dotted_name(node)))
            case ast.List() | ast.Tuple():
                items = [self._held(each) for each in node.elts]
                return items if isinstance(node, ast.List) else tuple(items)
            case ast.Dict():
                keys, values = map(self._held, node.keys), map(self._held, node.values)
                return dict(zip(keys, values, strict=True))
            case ast.Slice():
                return slice(*map(self.value, (node.lower, node.upper, node.step)))
            case ast.Subscript():
                return self._indexed(self.value(node.value), self.value(node.slice))
            case ast.UnaryOp():
                return self._apply(_OPERATORS[type(node.op)], [self.value(node.operand)], {})
            case ast.BinOp():
                operands = [self.value(node.left), self.value(node.right)]
                return self._apply(_OPERATORS[type(node.op)], operands, {})
            case ast.BoolOp():
                for each in node.values:
                    if bool(found := self.value(each)) is isinstance(node.op, ast.Or):
                        break
                return found
            case ast.Compare():
                return self._compared(node)
        return self._called(node)

    def _named(self, name: str) -> Any:
        if name in self.data:
            return self.data[name]
        return self.given[name] if name in self.given else allowed.built_in(name, self.own)

    def _held(self, node: Any) -> Any:
        self._spend(_bulk(found := self.value(node)))
        return found

    def _spend(self, numbers: float) -> None:
        self.budget -= numbers
        if not self.budget >= 0:
            raise TooLargeError("it would make far more numbers than the saved model has")

    def _indexed(self, values: Any, index: Any) -> Any:
        indexes = index if isinstance(index, tuple) else (index,)
        if any(map(callable, indexes)):
            raise TypeError("an index cannot be a function")
        arrays = [each for each in indexes if not isinstance(each, slice)]
        count = _extent(values)[0]
        # Each position takes a whole slice, or all the rows with one label.
        by_position = isinstance(values, np.ndarray) and values.ndim == 1
        self._spend(count + self._size_together(arrays) * (1 if by_position else count))
        return values[index]

    def _compared(self, node: ast.Compare) -> Any:
        left = self.value(node.left)
        for step, (kind, each) in enumerate(zip(node.ops, node.comparators, strict=True), 1):
            right = self.value(each)
            found = self._apply(_OPERATORS[type(kind)], [left, right], {})
            if step < len(node.ops) and not found:
                break
            left = right
        return found

    def _called(self, node: ast.Call) -> Any:
        name = str(allowed.dotted_name(node.func))
        arguments, keywords = [self._held(each) for each in node.args], dict[str, Any]()
        for each in node.keywords:
            value = self._held(each.value)
            keywords |= dict(value) if each.arg is None else {each.arg: value}
        if name in self.data:
            raise TypeError(f"{name!r} is no function")
        if name in self.given:
            return self.given[name](*arguments, **keywords)
        private = {key for key in keywords if key.startswith("_")} - {formulaic.STATE}
        if refused := private | _REFUSED_KEYWORDS.intersection(keywords):
            raise TypeError(f"a saved formula cannot use the keyword {refused.pop()!r}")
        return self._apply(self._named(name), arguments, keywords)

    def _apply(self, function: Any, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        if transforms.is_built_in(function):
            self._charge_transform(*transforms.options_of(function, (*arguments,), keywords))
            self._charge_state(arguments, keywords)
        elif any(function is each for each in allowed.CODINGS.values()):
            self._charge_coding(function, arguments, keywords)
        else:
            self._charge_elementwise(function, arguments, keywords)
        return function(*arguments, **keywords)

    def _charge_transform(self, column: Any, options: dict[str, Any]) -> None:
        """A spline or a polynomial makes a column for each knot and each degree."""
        # The columns of a spline are held in a dict, and each is transformed alone.
        unwrapped = formulaic.unwrap(column)
        if not all(
            map(_is_numeric, unwrapped.values() if isinstance(unwrapped, dict) else [column])
        ):
            raise TypeError("a transform takes only numbers")
        sizes = [options.get(name) or 0 for name in ("df", "degree")]
        if not all(isinstance(each, int | float) and each >= 0 for each in sizes):
            raise TypeError("df and degree must be numbers from 0")
        width = 1 + sum(sizes) + sum(map(_length, options.items()))
        self._spend(_extent(column)[0] * width + (1 + sizes[1]) * width**2)

    def _charge_state(self, arguments: list[Any], keywords: dict[str, Any]) -> None:
        width = _length(("", keywords.get(formulaic.STATE)))
        self._spend(max(_extent(each)[0] for each in [*arguments, *keywords.values()]) * width)
        self._spend(width**2)

    def _charge_coding(self, function: Any, arguments: list[Any], keywords: dict[str, Any]) -> None:
        options = inspect.signature(function).bind(*arguments, **keywords).arguments
        self._spend(_bulk(options.pop("data", None)))
        for name, each in options.items():
            is_count = name == "levels" and _is_numeric(each) and not _shape(each)
            largest: Any = each or 0 if is_count else _longest_axis(each)
            if not largest <= self.n_levels + 1:
                raise TooLargeError(f"it has more {name} than the saved model has levels")

    def _charge_elementwise(
        self, function: Any, arguments: list[Any], keywords: dict[str, Any]
    ) -> None:
        operands = [*arguments, *keywords.values()]
        if function is operator.mul and (repeats := _repeats(*operands)) is not None:
            return self._spend(repeats)
        self._spend(self._size_together(operands, function is np.where))
        _require_one_shape(function, operands)
        plain = all(map(_is_numeric, operands))
        if not (plain or any(function is each for each in _FOR_ANY_VALUES)):
            raise TypeError("a saved formula can do arithmetic only on numbers")
        if isinstance(function, np.ufunc) and len(arguments) != function.nin:
            raise TypeError(f"{function.__name__} takes {function.nin} arguments")
        is_product = function is operator.matmul or getattr(function, "signature", None)
        if is_product or (function is np.isin and not plain):
            self._spend(math.prod(_extent(each)[0] for each in operands))
        if _is_unbounded(function, arguments, keywords):
            raise TooLargeError("it would make a number beyond any float")
        return None

    def _size_together(self, operands: list[Any], may_be_text: bool = False) -> float:
        """At most how many numbers an elementwise function of these makes."""
        counts, characters = np.transpose([(0.0, 0.0), *map(_extent, operands)])
        # Beside text, numbers may be turned into text, of four bytes a character.
        longest = characters.sum() and max(characters.sum(), 4 * _NUMBER_AS_TEXT * may_be_text)
        weight = 1 + longest / _CHARACTERS_A_NUMBER
        # Lists become arrays in order to be measured, so they are paid for first.
        self._spend(weight * counts.sum())
        shapes = [_shape(each)[::-1] for each in operands]
        axes = range(max(map(len, shapes), default=0))
        return weight * math.prod(max(1, *(s[a] for s in shapes if a < len(s))) for a in axes)


def _extent(value: Any) -> tuple[float, float]:
    """How many items a value holds, and the length of the longest text among them."""
    value = formulaic.unwrap(value)
    if isinstance(value, str | bytes):
        return 1, len(value)
    if isinstance(value, range):
        return len(value), 0
    if isinstance(value, pd.Series | pd.Index) and isinstance(value.dtype, pd.CategoricalDtype):
        return value.size, _extent(value.dtype.categories)[1]
    if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.DataFrame):
        array = np.asarray(value)
        if array.dtype != object:
            return max(array.size, 1), array.itemsize // 4 * (array.dtype.kind in "US")
        value = array.ravel().tolist()
    if isinstance(value, int):
        return 1, value.bit_length() // 64 * 20
    if not isinstance(value, dict | list | tuple | set):
        return 1, 0
    inner = [_extent(each) for each in (value.values() if isinstance(value, dict) else value)]
    return max(sum(count for count, _ in inner), 1), max((most for _, most in inner), default=0)


def _bulk(value: Any) -> float:
    """How many numbers a value would take as an array, in which each text is as the longest."""
    count, characters = _extent(value)
    return count * (1 + characters / _CHARACTERS_A_NUMBER)


def _shape(value: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(formulaic.unwrap(value)))
    except ValueError:
        raise TypeError("a list in a saved formula cannot be ragged") from None


def _length(named: tuple[Any, Any]) -> float:
    """How many numbers an option or a state of a transform holds. None may be a matrix."""
    name, value = named
    if isinstance(value, dict):
        return sum(map(_length, value.items()))
    if isinstance(value, range):
        return len(value)
    if name != "constraints" and len(_shape(value)) > 1:
        raise TypeError(f"{name!r} of a transform must be a number or a list of them")
    return 0 if value is None else _extent(value)[0]


def _longest_axis(value: Any) -> float:
    if isinstance(value, dict):
        return max([len(value), *map(_longest_axis, value.values())])
    return len(value) if isinstance(value, set) else max(_shape(value), default=0)


def _is_numeric(value: Any) -> bool:
    return value is None or np.asarray(formulaic.unwrap(value)).dtype.kind in "biufc"


def _repeats(left: Any, right: Any) -> float | None:
    """The size of a list that is repeated, as in `[0] * 3`, if that is what a product means."""
    for items, times in ((left, right), (right, left)):
        if isinstance(items, list | tuple) and isinstance(times, int | np.integer):
            return _bulk(items) * max(int(times), 0)
    return None


def _require_one_shape(function: Any, operands: list[Any]) -> None:
    """Refuse what would make a result larger than its operands' shapes imply."""
    operands = list(map(formulaic.unwrap, operands))
    labelled = [each for each in operands if isinstance(each, pd.Series | pd.DataFrame)]
    if function not in (np.isin, np.interp, np.digitize):
        # pandas would join them by their labels, and repeated labels multiply.
        for other in labelled[1:]:
            if other.ndim != labelled[0].ndim or not all(
                map(pd.Index.equals, other.axes, labelled[0].axes)
            ):
                raise TypeError("the columns in a saved formula must have the same rows")
    arrays = (np.asarray(each) for each in operands if function is operator.add)
    items = (item for each in arrays if each.dtype == object for item in each.flat)
    if not all(map(pd.api.types.is_scalar, items)):
        raise TypeError("a saved formula cannot add arrays of lists")


def _is_unbounded(function: Any, arguments: list[Any], keywords: dict[str, Any]) -> bool:
    """Python's whole numbers have no limit, and rounding takes a step for each digit."""
    if any(function is each for each in (round, np.round, np.around)):
        digits = [*arguments[1:], keywords.get("ndigits"), keywords.get("decimals")]
        return any(each is not None and np.abs(each).max() > _MOST_BITS for each in digits)
    if function in (operator.pow, operator.lshift) and all(isinstance(e, int) for e in arguments):
        return bool(arguments[1] > _MOST_BITS)
    return False
