"""The names by which a user may call a term."""

import ast
import re
from collections.abc import Collection

from pymixreg._data.formula.matrices import Coding

_LOOSE_SPACE = re.compile(r"""('[^']*'|`[^`]*`)|(?<!\w)\s+|\s+(?!\w)""")
_QUOTED_OR_COLON = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|:""")


def term_positions(coding: Coding) -> dict[str, list[int]]:
    """Every name that stands for some columns of a design."""
    positions: dict[str, list[int]] = {"coef": list(range(len(coding.names)))}
    for term, where in zip(coding.side.terms, coding.places, strict=True):
        for expression in coding.side.expressions_in(term) if len(term.factors) == 1 else ():
            positions |= {str(c): where for c, role in expression.roles.items() if role == "factor"}
        positions[str(term)] = positions[":".join(f.expr for f in term.factors)] = where
    columns_alone = {name: [place] for place, name in enumerate(coding.names)}
    return positions | columns_alone | {f"`{name}`": at for name, at in columns_alone.items()}


def as_spelt_in(known: Collection[str], name: str) -> str:
    """The known name that this one means, however it is spaced; or else the name itself."""
    if not isinstance(name, str) or name in known:
        return name
    for spelling in (_unspaced, _factors):
        wanted = spelling(name)
        matches = [each for each in known if wanted and spelling(each) == wanted]
        if matches:
            return matches[0]
    return name


def _unspaced(name: str) -> str:
    return _LOOSE_SPACE.sub(lambda match: match[1] or "", name.replace('"', "'"))


def _factors(name: str) -> frozenset[str] | None:
    """A term's factors as Python writes them, which settles brackets, numbers and order.

    A name may come from a file, so it must not reach formulaic's parser, which evaluates parts.
    """
    # Python has no colon between expressions, so @ stands in for it.
    try:
        source = _QUOTED_OR_COLON.sub(_as_python, name.strip())
        return frozenset(map(ast.dump, _operands(ast.parse(source, mode="eval").body)))
    except (SyntaxError, ValueError, MemoryError, RecursionError):
        return None


def _operands(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.BinOp(op=ast.MatMult()):
            return [*_operands(node.left), *_operands(node.right)]
        case ast.Set(elts=[in_braces]):
            return [in_braces]
    return [node]


def _as_python(match: re.Match[str]) -> str:
    text = match[0]
    if text.startswith("`"):
        return text[1:-1] if text[1:-1].isidentifier() else f"_{text.encode().hex()}"
    return "@" if text == ":" else text
