"""Which columns a model uses, and for what.

A model has *parts*, each with a name: the response, the designs, and the columns that arguments
name. Another design is one more entry in `Request.designs`, and another named column is one more
field in `roles.py`.

Two parts may read one column in different ways, as a factor and as a number. Each way then has a
*key* of its own in the clean frame, so that no part sees what another has made of the column.

In a model of several formulas, each response *owns* its parts, under names such as "mean of y".
"""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, TypeVar

from pymixreg._data.columns import OF_MOVES, ReadAs
from pymixreg._data.formula.parsing import Side, quote, side_of, single_side, split
from pymixreg._data.roles import ARGUMENTS
from pymixreg._messages import listing

ResponseKind: TypeAlias = Literal["regression", "measures", "counts", "items", "joint"]
T = TypeVar("T")

RESPONSE, MEAN, MIXING, OFFSET = "response", "mean", "mixing", "offset"
GROUP, TRIALS, WEIGHTS, LABELS = "group", "trials", "freq_weights", "labels"
STRATA, CLUSTER, SAMPLING_WEIGHTS = SURVEY = "strata", "cluster", "sampling_weights"
LOWER, UPPER, EVENT, UNTIL, ENTRY = "lower", "upper", "event", "until", "entry"
OUTCOMES = RESPONSE, *(name for name, role in ARGUMENTS.items() if role.is_outcome)
"""The parts that tell what was observed, and that a simulation draws anew."""
RANDOM, INITIAL, AMONG = "random", "initial", "among"
OF_LABELS = MIXING, INITIAL
"""The designs of the proportions, or of a chain's moves and its first states."""
SEQUENCE, TIME = "sequence", "time"
STEPS = "steps"
"""It has no column. Among the parts to read, it asks for the rows as sequences."""
COLUMNS: dict[str, ReadAs] = {
    name: role.read_as for name, role in ARGUMENTS.items() if role.read_as is not None
}
"""The arguments that name one column, and how it is read. The offset may be an expression."""


def formula_part(parameter: str) -> str:
    """The name of the part that holds the predictors of a parameter such as sigma."""
    return f"formulas[{parameter!r}]"


def owned(part: str, response: str | None) -> str:
    return part if response is None else f"{part} of {response}"


def base_of(part: str) -> str:
    """The name of a part without that of its owner."""
    return part.partition(" of ")[0]


def owner_of(part: str) -> str | None:
    return part.partition(" of ")[2] or None


def seen_by(response: str, by_part: Mapping[str, T]) -> dict[str, T]:
    """One response's own parts and those of the whole model, as a model of it alone names them."""
    return {base_of(p): each for p, each in by_part.items() if owner_of(p) in (None, response)}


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
    nominal: bool = False
    """Whether it has levels without an order."""
    has_levels: bool = False
    """Whether components share thresholds, so that an intercept must give each its level."""
    missing: str | None = None
    """Whether to "keep" or "drop" a row that lacks some measures, if the user can choose."""
    measured: tuple[Hashable, ...] = ()
    """Those of the items that are numbers."""
    special_values: tuple[float, ...] = ()
    """Values of the response that the family tells from their neighbours, as a point mass does."""
    initial: str | None = None
    """If the rows are steps of sequences, whether their start is "stationary" or "estimated"."""
    time_unit: str | None = None
    time_step: float = 1.0
    """If a chain's skipped times are steps, the unit in which gaps are counted, and one step's."""
    bottom: float | None = None
    """The least that the family allows. An interval that begins there is open below."""
    binary: bool = False
    """Whether the response is yes or no, and so may be given as two labels."""
    of_group: bool = False
    """Whether this one of several responses has one value for each group, which counts once."""
    members: "Mapping[str, Request]" = field(default_factory=dict)
    """For each of several formulas, by its response: its request without designs or columns."""

    @property
    def keeps_gaps(self) -> bool:
        """Whether a row counts although some of its responses are missing."""
        return self.kind in ("items", "joint") or self.missing == "keep"

    @property
    def mean_parts(self) -> tuple[str, ...]:
        return MEAN, OFFSET, *self.in_mean

    @property
    def mean_designs(self) -> list[str]:
        """The designs that `Rows.X` holds, in its order."""
        return [owned(MEAN, name) for name in self.members] or [MEAN]

    @property
    def row_designs(self) -> list[str]:
        """The designs that `Rows.W` holds, in its order."""
        return [part for part in self.designs if part not in OF_LABELS]


@dataclass(frozen=True, eq=False)
class Plan:
    """A request whose formulas have been parsed against the data's columns."""

    request: Request
    sides: dict[str, Side]
    """The parts that a formula computes."""
    uses: dict[str, dict[Hashable, ReadAs]]
    """The columns of every part."""
    columns: tuple[Hashable, ...] = ()
    """All the columns of the data, in the order that `.` gives them."""
    whole: "Plan | None" = None
    """If this is for one of several responses, the plan of them all, whose keys it uses."""
    prefix: str = ""
    """What the names of that response's parameters begin with."""

    @cached_property
    def members(self) -> dict[str, "Plan"]:
        """For each of several responses, the plan of a model of it alone."""
        plans, request = {}, self.request
        for name, own in request.members.items():
            designs, columns = seen_by(name, request.designs), seen_by(name, request.columns)
            own = replace(own, designs=designs, columns=columns, initial=request.initial)
            parts = seen_by(name, self.sides), seen_by(name, self.uses)
            plans[name] = Plan(own, *parts, self.columns, self, f"{name}_")
        return plans

    def parts_for(self, parts: Iterable[str]) -> list[str]:
        """A part such as the mean stands for that of each response too."""
        owned_parts = [each for each in self.uses if owner_of(each)]
        each = ([part, *(p for p in owned_parts if base_of(p) == part)] for part in parts)
        return list(dict.fromkeys(part for own in each for part in own))

    def _roles(self, parts: Iterable[str]) -> dict[Hashable, ReadAs]:
        used = (self.uses.get(part, {}) for part in self.parts_for(parts))
        return {name: role for each in used for name, role in each.items()}

    @property
    def responses(self) -> dict[Hashable, ReadAs]:
        return self._roles([RESPONSE])

    def has_responses(self, columns: Collection[Hashable]) -> bool:
        """Whether data with these columns have the response, or one of several formulas."""
        plans = self.members.values() or [self]
        return any(all(name in columns for name in each.responses) for each in plans)

    @property
    def predictors(self) -> dict[Hashable, ReadAs]:
        return self._roles([MEAN, *self.request.in_mean])

    @property
    def mixing_predictors(self) -> dict[Hashable, ReadAs]:
        return self.uses.get(MIXING, {})

    @property
    def has_lone_responses(self) -> bool:
        """Whether only one value tells of each label: no group, chain, or other response does."""
        return GROUP not in self.uses and self.request.initial is None and self.whole is None

    @property
    def weights_part(self) -> str | None:
        return next((part for part in (WEIGHTS, SAMPLING_WEIGHTS) if part in self.uses), None)

    @cached_property
    def _key_of(self) -> dict[tuple[Hashable, ReadAs], Hashable]:
        """A column keeps its own name in the form that a plot would show: that of a predictor."""
        if self.whole is not None:
            return self.whole._key_of
        first = [MEAN, *self.request.in_mean, *self.request.designs, OFFSET, RESPONSE]
        keys: dict[tuple[Hashable, ReadAs], Hashable] = {}
        names, taken = set(self.columns_for(self.uses)), set[Hashable]()
        parts = [*self.parts_for(first), *self.uses]
        sources = dict.fromkeys(use for part in parts for use in self.uses.get(part, {}).items())
        # The first rows of a predictor of moves may be filled in, so another form is the truer.
        for name, role in sorted(sources, key=lambda source: source[1] in OF_MOVES.values()):
            key = unused_name(f"{name} as {role}", names | taken) if name in taken else name
            keys[name, role] = key
            taken.add(key)
        return keys

    def keys_of(self, part: str) -> dict[Hashable, Hashable]:
        """For each column of a part, its key in the clean frame."""
        return {name: self._key_of[name, role] for name, role in self.uses.get(part, {}).items()}

    def keys_for(self, parts: Iterable[str]) -> list[Hashable]:
        each = (self.keys_of(part).values() for part in self.parts_for(parts))
        return list(dict.fromkeys(key for keys in each for key in keys))

    def key_of(self, argument: str) -> Hashable:
        """The key of the one column that an argument such as `group` names."""
        return self.keys_for([argument])[0]

    @property
    def sources(self) -> dict[Hashable, tuple[Hashable, ReadAs]]:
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
            *OF_LABELS,
            *(p for p in (SEQUENCE, TIME) if self.request.columns.get(p) in columns),
        ]

    def columns_for(self, parts: Iterable[str]) -> list[Hashable]:
        return list(self._roles(parts))


def unused_name(name: str, taken: Collection[Hashable]) -> str:
    while name in taken:
        name += "_"
    return name


def make_plan(request: Request, columns: Sequence[Hashable]) -> Plan:
    """`columns` are the user's own, without those that hold an argument's array or number."""
    sides: dict[str, Side] = {}
    uses = {part: {name: COLUMNS[base_of(part)]} for part, name in request.columns.items()}
    for part in (each for each in request.columns if base_of(each) == OFFSET):
        sides[part] = single_side(request.columns[part], columns)
        uses[part] = sides[part].roles
    named = {name for used in uses.values() for name in used}
    dot, responses = [name for name in columns if name not in named], {}

    members: dict[Any, Request] = dict(request.members) or {None: request}
    for owner, own in members.items():
        others = [name for name in dot if name == owner or name not in request.members]
        main, responses[owner] = _main_sides(own, columns, others)
        sides |= {owned(part, owner): side for part, side in main.items()}
    dot = [name for name in dot if not any(name in each for each in responses.values())]
    for part, design in request.designs.items():
        if isinstance(design, str):
            left, right = split(design, dot, part)
            if left is not None:
                raise ValueError(f"{part} {design!r} must have nothing left of '~'.")
            sides[part] = side_of(right, columns)
        else:
            uses[part] = dict.fromkeys(design, "predictor")
    uses |= {part: side.roles for part, side in sides.items()}
    if request.initial == "estimated" and MIXING in uses:
        uses[MIXING] = {name: OF_MOVES[role] for name, role in uses[MIXING].items()}
    for owner, own in members.items():
        part, names = owned(RESPONSE, owner), responses[owner]
        uses[part] = dict.fromkeys(names, "factor" if own.kind == "items" else "number")
        uses[part] |= {name: "number" for name in names if name in own.measured}
        if owned(UNTIL, owner) in request.columns:
            # An interval may begin at minus infinity.
            uses[part] = dict.fromkeys(names, "bound")
        if own.binary:
            is_plain = all(each.is_column for each in sides[part].expressions.values())
            uses[part] = dict.fromkeys(names, "binary") if is_plain else sides[part].roles
        if own.ordered or own.nominal:
            if not all(each.is_column for each in sides.pop(part).expressions.values()):
                raise ValueError("A response with levels must be a column, and not an expression.")
            uses[part] = dict.fromkeys(names, "ordered" if own.ordered else "factor")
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
            "choose family='mvnormal', 'categorical' or 'multinomial', or a list of formulas."
        )
