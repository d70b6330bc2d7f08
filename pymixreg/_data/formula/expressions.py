"""One expression of a formula, such as `x` or `log(x + shift)`, and what its names mean."""

import ast
import builtins
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType, ModuleType
from typing import Any

import pandas as pd
from formulaic.transforms import TRANSFORMS

from pymixreg._data.columns import ReadAs
from pymixreg._data.formula import habits
from pymixreg._data.formula.scope import MISSING, Values, callers_value, snapshot

_TEXT_OR_BACKTICKS = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")
_IN_Q = "_in_Q_"
# Other built-in names, such as id and type, are more likely to be columns that the data lack.
_BUILTIN_ARGUMENTS = {"abs", "bool", "float", "int", "object", "round", "str"}


@dataclass(frozen=True, eq=False)
class Expression:
    text: str
    """As the formula has it."""
    source: str
    """Python, in which each column goes by an alias."""
    aliases: dict[str, Hashable]
    roles: dict[Hashable, ReadAs]
    """The columns that it uses."""
    values: Values = field(default_factory=lambda: Values({}))
    """The caller's variables, and whatever has been learnt from the data of the fit."""
    levels: pd.Index | None = None
    """The values that it took in the fit, if it computes a factor."""
    only_for: bytes | None = None
    """If it looks at other rows in a way that cannot be kept, a digest of the rows of the fit."""

    @property
    def is_column(self) -> bool:
        return self.source in self.aliases

    def takes_only_the_log_of(self, column: Hashable) -> bool:
        (alias,) = (alias for alias, name in self.aliases.items() if name == column)
        logs = re.findall(rf"\blog(?:2|10)?\({alias}\)", self.source)
        return len(logs) == self.source.count(alias)

    def namespace(self, frame: pd.DataFrame) -> dict[str, Any]:
        """What each name means, for a frame with a plain index."""
        # The caller's function might write into its argument, so it is given a copy.
        guard = any(callable(value) for value in self.values.by_name.values())
        columns = {a: frame[c].copy() if guard else frame[c] for a, c in self.aliases.items()}
        return {**TRANSFORMS, **self.values.by_name, **columns}

    def __call__(self, frame: pd.DataFrame) -> Any:
        return eval(_compiled(self.source), self.namespace(frame))


@lru_cache(maxsize=256)
def _compiled(source: str) -> CodeType:
    return compile(source, "<formula>", "eval")


def column_expression(name: Hashable, role: ReadAs = "predictor") -> Expression:
    return Expression(str(name), "_column_", {"_column_": name}, {name: role})


def python_expression(text: str, known: Collection[Hashable]) -> Expression:
    """Look each name up among the columns, then formulaic's transforms, then in the caller.

    A name that is found nowhere counts as a column, which the data are then said to lack.
    """
    tree, quoted = _parse(text)
    aliases: dict[Hashable, str] = {}
    roles: dict[Hashable, ReadAs] = {}
    values: dict[str, Any] = {}
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called = {call.func for call in calls}
    coded = {call.args[0] for call in calls if _calls(call, "C") and call.args}
    # A column that Q() names is read like any predictor, even inside C().
    coded -= {node for node in names_in(tree) if node.id.startswith(_IN_Q)}
    for node in _free_names(tree):
        name = quoted.get(node.id, node.id)
        if node in called or (name not in known and node.id not in quoted):
            value = MISSING if name in TRANSFORMS else callers_value(name)
            if value is not MISSING and (callable(value) or node not in called):
                values[node.id] = value
                continue
            builtin = hasattr(builtins, name) and (node in called or name in _BUILTIN_ARGUMENTS)
            if name in TRANSFORMS or builtin:
                continue
            if node in called:
                problem = f"Term {text!r} calls {name!r}, but there is no such function."
                raise ValueError(f"{problem} {habits.advice_on_calls(f'{name}(')}".strip())
        if roles.get(name) != "predictor":
            roles[name] = "factor" if node in coded else "predictor"
        node.id = aliases.setdefault(name, f"_column_{len(aliases)}_")
    variables = [n for n, v in values.items() if not (callable(v) or isinstance(v, ModuleType))]
    if variables and not roles:
        # No term can be made of variables alone, so one of them was meant to be a column.
        return column_expression(variables[0])
    kept = Values({name: snapshot(value) for name, value in values.items()})
    return Expression(text, ast.unparse(tree), {a: c for c, a in aliases.items()}, roles, kept)


def _parse(text: str) -> tuple[ast.AST, dict[str, str]]:
    """Parse as Python, with a stand-in for each name in backticks or in Q()."""
    quoted: dict[str, str] = {}

    def stand_in(name: str, stem: str = "_quoted_") -> str:
        quoted[alias := f"{stem}{len(quoted)}_"] = name
        return alias

    class WithoutQ(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if _calls(node, "Q") and node.args and isinstance(node.args[0], ast.Constant):
                return ast.Name(stand_in(str(node.args[0].value), _IN_Q), ast.Load())
            return self.generic_visit(node)

    source = _TEXT_OR_BACKTICKS.sub(
        lambda match: match[0] if match[1] is None else stand_in(match[1]), text
    )
    return WithoutQ().visit(ast.parse(source.strip(), mode="eval")), quoted


def _calls(call: ast.Call, name: str) -> bool:
    return isinstance(call.func, ast.Name) and call.func.id == name


def _free_names(tree: ast.AST) -> list[ast.Name]:
    """The names that no lambda or comprehension inside the expression defines."""
    bound: set[ast.AST] = set()
    for scope in ast.walk(tree):
        own = set()
        if isinstance(scope, ast.Lambda):
            own = {node.arg for node in ast.walk(scope.args) if isinstance(node, ast.arg)}
        elif isinstance(scope, ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp):
            own = {node.id for each in scope.generators for node in names_in(each.target)}
        if own:
            bound |= {node for node in names_in(scope) if node.id in own}
    return [node for node in names_in(tree) if node not in bound]


def names_in(tree: ast.AST) -> list[ast.Name]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
