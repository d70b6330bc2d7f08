"""The names that a saved formula may use, and what each of them means.

A name is resolved here to the object itself. Nothing that a file declares can add to this list, or
change what a name on it means.
"""

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

NUMPY: dict[str, Any] = {
    name: each
    for name, each in vars(np).items()
    if isinstance(each, np.ufunc)
    or name in ("where", "clip", "round", "around", "nan_to_num", "sinc", "digitize", "interp")
    or name in ("isin", "pi", "e", "inf", "nan")
}
CODINGS = {
    **{n: TRANSFORMS[n] for n in ("C", "hashed", "Treatment", "Poly", "Sum", "Helmert", "Diff")},
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
    },
}
"""The functions that say how a factor is coded."""
_PLAIN = {
    **{name: TRANSFORMS[name] for name in ("log", "log2", "log10", "exp", "exp2", "exp10", "I")},
    **{n: TRANSFORMS[n] for n in ("center", "scale", "standardize", "poly", "lag")},
    **{name: TRANSFORMS[name] for name in ("bs", "cr", "cs", "cc")},
    **{"abs": abs, "round": round},
}
_SYNTAX = (
    *(ast.Constant, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Call, ast.keyword),
    *(ast.List, ast.Tuple, ast.Dict, ast.Subscript, ast.Slice),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.Load),
)


class UnknownCodeError(ValueError):
    """`name` is the function or the variable that is not known, if that is all that is wrong."""

    def __init__(self, code: str, name: str | None = None) -> None:
        super().__init__(code)
        self.code, self.name = code, name


def dotted_name(node: ast.AST) -> str | None:
    """A name such as `f` or `special.expit`, or None for anything else."""
    if isinstance(node, ast.Attribute):
        return (root := dotted_name(node.value)) and f"{root}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def names_used(tree: ast.AST) -> list[str]:
    """The names in an expression, which may hold only arithmetic, containers and plain calls."""
    names, pending = [], [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Name | ast.Attribute):
            if (name := dotted_name(node)) is None:
                raise UnknownCodeError(f"the method or attribute {getattr(node, 'attr', '')!r}")
            names.append(name)
        elif not isinstance(node, _SYNTAX):
            raise UnknownCodeError(f"Python's {type(node).__name__} syntax")
        elif isinstance(node, ast.Call) and not isinstance(node.func, ast.Name | ast.Attribute):
            raise UnknownCodeError("a function that is itself computed")
        else:
            pending += ast.iter_child_nodes(node)
    return names


def built_in(name: str, own: Mapping[str, bool]) -> Any:
    """What a name means, or None if it is not allowed.

    `own` holds the names of the user's functions and modules, and whether each stood for NumPy.
    """
    root, _, member = name.partition(".")
    if own.get(root, root == "np"):
        return NUMPY.get(member)
    return None if root in own else _PLAIN.get(name, CODINGS.get(name))


def from_context(
    tree: ast.AST, data: Collection[str], own: Mapping[str, bool], context: Mapping[str, Any]
) -> dict[str, Any]:
    """Check every name of an expression, and give those that the caller of `load` vouches for.

    `data` holds the names that stand for columns and constants.
    """
    given = {}
    for name in names_used(tree):
        root, _, member = name.partition(".")
        if root in data:
            if member:
                raise UnknownCodeError(f"the method or attribute {member!r}")
        elif built_in(name, own) is None:
            if name not in context:
                raise UnknownCodeError(repr(name), name)
            given[name] = context[name]
    return given
