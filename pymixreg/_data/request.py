"""Which columns a model uses, and for what.

A model has *parts*, each with a name: the response, the designs, and the columns that arguments
name. Another design is one more entry in `Request.designs`, and another named column is one more
entry in `COLUMNS`; `encoding.assemble` then says where its values go.

Two parts may read one column in different ways, as a factor and as a number. Each way then has a
*key* of its own in the clean frame, so that no part sees what another has made of the column.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

from pymixreg._data.columns import Role
from pymixreg._data.formula.parsing import Side, quote, side_of, single_side, split
from pymixreg._messages import listing

ResponseKind: TypeAlias = Literal["regression", "measures", "counts", "items"]

RESPONSE, MEAN, MIXING, OFFSET = "response", "mean", "mixing", "offset"
GROUP, TRIALS, WEIGHTS, LABELS = "group", "trials", "freq_weights", "labels"
CLUSTER, SAMPLING_WEIGHTS = "cluster", "sampling_weights"
LOWER, UPPER, EVENT, UNTIL = "lower", "upper", "event", "until"
OUTCOMES = RESPONSE, EVENT, UNTIL
"""The parts that tell what was observed, and that a simulation draws anew."""
RANDOM = "random"
SEQUENCE, TIME = "sequence", "time"
STEPS = "steps"
"""It has no column. Among the parts to read, it asks for the rows as sequences."""
COLUMNS: dict[str, Role] = {
    GROUP: "label",
    CLUSTER: "label",
    SEQUENCE: "label",
    TIME: "label",
    LOWER: "bound",
    UPPER: "bound",
    UNTIL: "bound",
    **dict.fromkeys((TRIALS, OFFSET, WEIGHTS, SAMPLING_WEIGHTS, LABELS, EVENT), "number"),
}
"""The arguments that name one column, and how it is read. The offset may be an expression."""


def formula_part(parameter: str) -> str:
    """The name of the part that holds the predictors of a parameter such as sigma."""
    return f"formulas[{parameter!r}]"


@dataclass(frozen=True, eq=False)
class Request:
    formula: str | Sequence[Hashable]
    kind: ResponseKind
    shared: tuple[str, ...]
    designs: Mapping[str, str | tuple[Hashable, ...]]
    """By part: a one-sided formula, or columns that are used as they are."""
    columns: Mapping[str, Hashable]
    """By argument, for those of `COLUMNS` that were given."""
    in_mean: tuple[str, ...] = ()
    """The designs, besides the formula's own, on which a component's mean depends."""
    ordered: bool = False
    """Whether the response has ordered levels. Thresholds then take the intercept's place."""
    missing: str | None = None
    """Whether to "keep" or "drop" a row that lacks some measures, if the user can choose."""
    measured: tuple[Hashable, ...] = ()
    """Those of the items that are numbers."""
    special_values: tuple[float, ...] = ()
    """Values of the response that the family tells from their neighbours, as a point mass does."""
    initial: str | None = None
    """If the rows are steps of sequences, whether their start is "stationary" or "estimated"."""
    bottom: float | None = None
    """The least that the family allows. An interval that begins there is open below."""

    @property
    def keeps_gaps(self) -> bool:
        """Whether a row counts although some of its responses are missing."""
        return self.kind == "items" or self.missing == "keep"

    @property
    def mean_parts(self) -> tuple[str, ...]:
        return MEAN, OFFSET, *self.in_mean

    @property
    def row_designs(self) -> list[str]:
        """The designs that `Rows.W` holds, in its order."""
        return [part for part in self.designs if part != MIXING]


@dataclass(frozen=True, eq=False)
class Plan:
    """A request whose formulas have been parsed against the data's columns."""

    request: Request
    sides: dict[str, Side]
    """The parts that a formula computes."""
    uses: dict[str, dict[Hashable, Role]]
    """The columns of every part."""
    columns: tuple[Hashable, ...] = ()
    """All the columns of the data, in the order that `.` gives them."""

    @property
    def responses(self) -> dict[Hashable, Role]:
        return self.uses[RESPONSE]

    @property
    def predictors(self) -> dict[Hashable, Role]:
        parts = MEAN, *self.request.in_mean
        return {name: role for part in parts for name, role in self.uses.get(part, {}).items()}

    @property
    def mixing_predictors(self) -> dict[Hashable, Role]:
        return self.uses.get(MIXING, {})

    @property
    def weights_part(self) -> str | None:
        return next((part for part in (WEIGHTS, SAMPLING_WEIGHTS) if part in self.uses), None)

    @cached_property
    def _key_of(self) -> dict[tuple[Hashable, Role], Hashable]:
        """A column keeps its own name in the form that a plot would show: that of a predictor."""
        first = [MEAN, *self.request.in_mean, *self.request.designs, OFFSET, RESPONSE]
        keys: dict[tuple[Hashable, Role], Hashable] = {}
        names, taken = set(self.columns_for(self.uses)), set[Hashable]()
        for part in [*first, *self.uses]:
            for name, role in self.uses.get(part, {}).items():
                if (name, role) not in keys:
                    key = unused_name(f"{name} as {role}", names | taken) if name in taken else name
                    keys[name, role] = key
                    taken.add(key)
        return keys

    def keys_of(self, part: str) -> dict[Hashable, Hashable]:
        """For each column of a part, its key in the clean frame."""
        return {name: self._key_of[name, role] for name, role in self.uses.get(part, {}).items()}

    def keys_for(self, parts: Iterable[str]) -> list[Hashable]:
        return list(dict.fromkeys(key for part in parts for key in self.keys_of(part).values()))

    def key_of(self, argument: str) -> Hashable:
        """The key of the one column that an argument such as `group` names."""
        return self.keys_for([argument])[0]

    @property
    def sources(self) -> dict[Hashable, tuple[Hashable, Role]]:
        """For each key, the column that it comes from and the way in which that is read."""
        by_key = {key: source for source, key in self._key_of.items()}
        order = self.keys_for([GROUP, CLUSTER, *self.request.designs, MEAN, RESPONSE, *self.uses])
        return {key: by_key[key] for key in order}

    def parts_of_steps(self, columns: Collection[Hashable]) -> list[str]:
        """What makes sequences of new data. Without the columns they are one, in their order."""
        if self.request.initial is None:
            return []
        return [
            STEPS,
            MIXING,
            *(p for p in (SEQUENCE, TIME) if self.request.columns.get(p) in columns),
        ]

    def columns_for(self, parts: Iterable[str]) -> list[Hashable]:
        return list(dict.fromkeys(name for part in parts for name in self.uses.get(part, ())))


def unused_name(name: str, taken: Collection[Hashable]) -> str:
    while name in taken:
        name += "_"
    return name


def make_plan(request: Request, columns: Sequence[Hashable]) -> Plan:
    """`columns` are the user's own, without those that hold an argument's array or number."""
    sides: dict[str, Side] = {}
    uses = {part: {name: COLUMNS[part]} for part, name in request.columns.items()}
    if OFFSET in request.columns:
        sides[OFFSET] = single_side(request.columns[OFFSET], columns)
        uses[OFFSET] = sides[OFFSET].roles
    named = {name for used in uses.values() for name in used}
    dot = [name for name in columns if name not in named]

    main, responses = _main_sides(request, columns, dot)
    sides |= main
    dot = [name for name in dot if name not in responses]
    for part, design in request.designs.items():
        if isinstance(design, str):
            left, right = split(design, dot, part)
            if left is not None:
                raise ValueError(f"{part} {design!r} must have nothing left of '~'.")
            sides[part] = side_of(right, columns)
        else:
            uses[part] = dict.fromkeys(design, "predictor")
    uses |= {part: side.roles for part, side in sides.items()}
    uses[RESPONSE] = dict.fromkeys(responses, "factor" if request.kind == "items" else "number")
    uses[RESPONSE] |= {name: "number" for name in responses if name in request.measured}
    if UNTIL in request.columns:
        # An interval may begin at minus infinity.
        uses[RESPONSE] = dict.fromkeys(responses, "bound")
    if request.ordered:
        if not all(each.is_column for each in sides.pop(RESPONSE).expressions.values()):
            raise ValueError("An ordinal response must be a column, and not an expression.")
        uses[RESPONSE] = dict.fromkeys(responses, "ordered")
    return Plan(request, sides, uses, tuple(columns))


def _main_sides(
    request: Request, columns: Collection[Hashable], dot: list[Hashable]
) -> tuple[dict[str, Side], list[Hashable]]:
    """The two sides of a regression, and the response's columns for any kind of model."""
    formula = request.formula
    if not isinstance(formula, str):
        if not len(formula) or len(set(formula)) < len(formula):
            raise ValueError("formula must list at least one column, and each of them once.")
        if request.kind != "regression":
            return {}, list(formula)
        formula = " + ".join(quote(str(name)) for name in formula) + " ~ 1"

    terms, right = split(formula, dot, "formula")
    if request.kind == "regression":
        _require_one_response(terms)
    left = side_of(terms or (), columns)
    names = list(left.roles)
    if not names:
        raise ValueError(f"formula {formula!r} has no response; write it as 'y ~ x'.")
    plain = all(expression.is_column for expression in left.expressions.values())
    if request.kind == "regression":
        if not plain and "." in formula:
            # formulaic leaves the response out of `.` only where it can see that it is used.
            right = split(formula, [name for name in dot if name not in names], "formula")[1]
        return {RESPONSE: left, MEAN: side_of(right, columns)}, names
    if str(right) != "1" or not plain:
        raise ValueError(
            f"This family has no predictors or transforms, so {formula!r} does not fit it. "
            "Give a list of response columns as the formula."
        )
    return {}, names


def _require_one_response(terms: Any) -> None:
    if terms is not None and len(terms) > 1:
        raise ValueError(
            f"This family takes one response, not {listing(map(str, terms))}. For a binomial, "
            "give the successes as the response and the totals as trials=. For several measures, "
            "choose family='mvnormal', 'categorical' or 'multinomial', or a family for each."
        )
