"""What we use of formulaic beyond its documented interface."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

_AVAILABLE = "__formulaic_variables_available__"
STATE = "_state"
"""The keyword through which a stateful transform reads and writes what it has learnt."""


def parse(formula: str, dot: Sequence[str]) -> Any:
    """Parse a formula in which `.` stands for the given columns."""
    return Formula.from_spec(formula, context={_AVAILABLE: list(dot)})


def syntax_tree(formula: str, dot: Sequence[str]) -> Any:
    """The operations of a formula, before they are carried out."""
    return DefaultFormulaParser().get_ast(formula, context={_AVAILABLE: list(dot)})


def operation_of(node: Any) -> tuple[str | None, Sequence[Any]]:
    """The symbol and the operands of a node of that tree. A name or a number has neither."""
    return (node.operator.symbol, node.args) if isinstance(node, ASTNode) else (None, ())


def is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False) is True


def is_wrapped(values: Any) -> bool:
    """Whether a transform has attached instructions for encoding to these values."""
    return hasattr(values, "__formulaic_metadata__")


def unwrap(values: Any) -> Any:
    while is_wrapped(values) and hasattr(values, "__wrapped__"):
        values = values.__wrapped__
    return values


def is_marked_categorical(values: Any) -> bool:
    return is_wrapped(values) and values.__formulaic_metadata__.kind.value == "categorical"


def safe_to_encode(values: Any) -> Any:
    """formulaic 1.1 reads a NumPy array of text inside C() as garbage, but not a Series."""
    plain = unwrap(values)
    if is_wrapped(values) and isinstance(plain, np.ndarray) and plain.dtype.kind in "US":
        return FactorValues(pd.Series(plain, dtype=object), metadata=values.__formulaic_metadata__)
    return values


def polynomial_state(centres: Sequence[float], norms: Sequence[float]) -> dict[str, Any]:
    """The state of `poly`, from the coefficients of its three-term recurrence."""
    return {"alpha": dict(enumerate(centres)), "norms2": dict(enumerate(norms))}
