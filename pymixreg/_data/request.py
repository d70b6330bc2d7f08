"""Which columns a model uses, and for what."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import pandas as pd

from pymixreg._data import formulas
from pymixreg._data.columns import Role
from pymixreg._messages import listing

ResponseKind: TypeAlias = Literal["regression", "measures", "counts", "items"]


@dataclass(frozen=True, eq=False)
class Request:
    formula: str | Sequence[Hashable]
    kind: ResponseKind
    shared: tuple[str, ...] = ()
    mixing: str | tuple[Hashable, ...] | None = None
    """A formula, or columns that are used as they are."""
    group: Hashable | None = None
    trials: Hashable | None = None
    offset: Hashable | None = None
    weights: Hashable | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """A request whose formulas have been parsed against the data's columns."""

    request: Request
    left: Any
    right: Any
    mixing: Any
    responses: dict[Hashable, Role]
    predictors: dict[Hashable, Role]
    mixing_predictors: dict[Hashable, Role]

    @property
    def roles(self) -> dict[Hashable, Role]:
        request = self.request
        numbers = (request.trials, request.offset, request.weights)
        roles: dict[Hashable, Role] = {} if request.group is None else {request.group: "label"}
        roles |= self.mixing_predictors | self.predictors | self.responses
        return roles | {name: "number" for name in numbers if name is not None}


def make_plan(request: Request, frame: pd.DataFrame) -> Plan:
    columns = list(frame.columns)
    left, right, names = _sides(request, columns)
    role: Role = "factor" if request.kind == "items" else "number"
    predictors = {} if right is None else formulas.columns_used(right, columns)

    mixing, mixing_predictors = None, {}
    if isinstance(request.mixing, str):
        response, mixing = formulas.parse(request.mixing, columns, "mixing")
        if response is not None:
            raise ValueError(f"mixing {request.mixing!r} must have nothing left of '~'.")
        mixing_predictors = formulas.columns_used(mixing, columns)
    elif request.mixing is not None:
        mixing_predictors = dict.fromkeys(request.mixing, "predictor")
    responses = dict.fromkeys(names, role)
    return Plan(request, left, right, mixing, responses, predictors, mixing_predictors)


def _sides(request: Request, columns: list[Hashable]) -> tuple[Any, Any, list[Hashable]]:
    """The two sides of a regression, and the response's columns for any kind of model."""
    formula = request.formula
    if not isinstance(formula, str):
        if not len(formula) or len(set(formula)) < len(formula):
            raise ValueError("formula must list at least one column, and each of them once.")
        if request.kind != "regression":
            return None, None, list(formula)
        formula = " + ".join(formulas.quote(str(name)) for name in formula) + " ~ 1"

    left, right = formulas.parse(formula, columns, "formula")
    names = [] if left is None else list(formulas.columns_used(left, columns))
    if not names:
        raise ValueError(f"formula {formula!r} has no response; write it as 'y ~ x'.")
    if request.kind == "regression":
        if len(left) > 1 or formula.lstrip().startswith("cbind("):
            raise ValueError(
                f"This family takes one response, not {listing(names)}. For a binomial, give the "
                "successes as the response and the totals as trials=. For several measures, "
                "choose family='mvnormal', 'categorical' or 'multinomial'."
            )
        return left, right, names
    plain = all(f.eval_method.value == "lookup" for term in left for f in term.factors)
    if str(right) != "1" or not plain:
        raise ValueError(
            f"This family has no predictors or transforms, so {formula!r} does not fit it. "
            "Give a list of response columns as the formula."
        )
    return None, None, names
