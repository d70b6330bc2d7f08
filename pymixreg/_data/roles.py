"""The one table of the roles that a column can have, and of the arrays that hold them.

The table is the fields of `Observed` and `Arrays`. Reading, encoding, slicing, merging, several
responses, new data, PyMC's data and storage all follow from it. To add a role, declare its field
here, give its name as a key of the family's or the mixing's `_columns` or as an argument of
`Mixture`, and read it as `row.<name>` in a density, or as `rows.<name>` anywhere else.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Annotated, Any, get_args, get_origin

import numpy as np

from pymixreg._arrays import Array, Tensor
from pymixreg._data.columns import LARGEST, ReadAs


@dataclass(frozen=True)
class Role:
    read_as: ReadAs | None = None
    """How the user's column is converted. None for an array that no single column gives."""
    in_pymc: str | None = None
    """The name of its data variable in a PyMC model, which stored draws keep. A field of
    `Observed` always has one, by default `<field>_values`."""
    argument: str | None = None
    """What the user calls it, if that is not the name of its field."""
    of_unit: str | None = None
    """For a value that a whole group must share, what the error calls it. Otherwise it is by row,
    and each of several responses has its own."""
    of_sequence: bool = False
    """Whether all the rows of a chain's sequence must share it too."""
    is_outcome: bool = False
    """Whether it tells what was observed. A simulation draws those anew, and is given the rest."""
    may_be_missing: bool = False
    """Whether a row without it is kept."""
    censors: bool = False
    neutral: Callable[[Any], Array] | None = None
    """For new `Rows` that lack it, the values that have no effect."""
    made_up: Callable[[Array], Array] = np.ones_like
    """For a field of `Observed`, values that its family accepts beside made-up responses y. A
    result that was saved without its rows is rebuilt on those."""


def _in_most_rows(y: Array) -> Array:
    return np.arange(len(y)) % 7 > 0


@dataclass(frozen=True, eq=False)
class Observed:
    """What a density may read of each row. A role that the model does not have is None."""

    y: Tensor
    _: KW_ONLY
    trials: Annotated[Tensor | None, Role("number", made_up=lambda y: np.full(len(y), 2.0))] = None
    lower: Annotated[
        Tensor | None,
        Role("bound", "lower_bounds", censors=True, made_up=lambda y: np.full(len(y), -LARGEST)),
    ] = None
    """A response at or below it is censored there."""
    upper: Annotated[
        Tensor | None,
        Role(
            "bound",
            "upper_bounds",
            censors=True,
            made_up=lambda y: np.where(_in_most_rows(y), LARGEST, y),
        ),
    ] = None
    event: Annotated[
        Tensor | None,
        Role(
            "number",
            is_outcome=True,
            censors=True,
            neutral=lambda rows: np.ones(rows.y.shape),
            made_up=lambda y: 1.0 * _in_most_rows(y),
        ),
    ] = None
    """Zero where the response is censored on the right."""
    until: Annotated[
        Tensor | None,
        Role(
            "bound",
            is_outcome=True,
            may_be_missing=True,
            censors=True,
            neutral=lambda rows: rows.y,
            made_up=lambda y: np.where(_in_most_rows(y), y, LARGEST),
        ),
    ] = None
    """The other end of an interval, whose finite end is `y`. An open end is ±`LARGEST`."""
    entry: Annotated[
        Tensor | None, Role("number", censors=True, made_up=lambda y: y - np.abs(y) / 2)
    ] = None
    """The row is in the data only because its true value lies above this."""
    among: Annotated[Tensor | None, Role("label", made_up=lambda y: np.arange(len(y)) // 2)] = None
    """The number of the choice in which the row is an alternative."""

    @staticmethod
    def of(rows: "Observed") -> "Observed":
        """These arrays alone, out of all that some rows have."""
        return Observed(**{name: getattr(rows, name) for name in OBSERVED})


@dataclass(frozen=True, eq=False)
class Arrays(Observed):
    """All the arrays of some rows. Each has the row, or the unit, as its last axis."""

    X: Array
    """The working predictors, (term, row)."""
    _: KW_ONLY
    W: Annotated[Array | None, Role(in_pymc="other_designs")] = None
    """The working predictors of any other designs by row, one below another."""
    offset: Annotated[Array | None, Role("number", "offset_values")] = None
    position: Annotated[Array | None, Role()] = None
    """Each row's place among the fitted ones, if the draws hold an offset for each of those."""
    Z: Annotated[
        Array | None,
        Role(
            in_pymc="mixing_design", argument="mixing", of_unit="The predictors of the proportions"
        ),
    ] = None
    """The predictors of the proportions, (term, unit)."""
    weights: Annotated[
        Array | None,
        Role(
            "number",
            "weight_values",
            argument="freq_weights",
            of_unit="freq_weights",
            of_sequence=True,
            neutral=lambda rows: np.ones(rows.n_units),
        ),
    ] = None
    labels: Annotated[
        Array | None,
        Role(
            "number",
            "known_labels",
            of_unit="labels",
            may_be_missing=True,
            neutral=lambda rows: np.full(rows.n_units, -1),
        ),
    ] = None
    """Each unit's component where that is known, and -1 elsewhere."""
    cluster: Annotated[
        Array | None,
        Role(
            "label",
            of_unit="Groups must nest within clusters, so the values of cluster",
            of_sequence=True,
        ),
    ] = None
    """Each unit's cluster in a survey design. Labels are numbered from 0."""
    strata: Annotated[
        Array | None,
        Role(
            "label",
            of_unit="Groups must nest within strata, so the values of strata",
            of_sequence=True,
        ),
    ] = None
    """Each unit's stratum in a survey design."""
    step: Annotated[Array | None, Role(in_pymc="step_numbers", of_unit="step")] = None
    """Where each row lies among the steps, if the rows are of sequences."""


ROLES: dict[str, Role] = {
    f.name: get_args(f.type)[1] for f in fields(Arrays) if get_origin(f.type) is Annotated
}
"""By field."""
ARGUMENTS: dict[str, Role] = {
    "group": Role("label"),
    "sequence": Role("label"),
    "time": Role("label"),
    "sampling_weights": Role("number", of_unit="sampling_weights", of_sequence=True),
} | {role.argument or name: role for name, role in ROLES.items()}
"""By the user's name. The first few arrange or weight the rows, and have no array of their own."""

OBSERVED = tuple(f.name for f in fields(Observed))
BY_UNIT = tuple(name for name, role in ROLES.items() if role.of_unit)
BY_ROW = ("y", "X", *(name for name in ROLES if name not in BY_UNIT))
BY_RESPONSE = ("y", *(name for name in BY_ROW[2:] if ROLES[name].read_as))
"""Those by row that come from columns, and not from designs."""
CONDITIONS = tuple(name for name in OBSERVED[1:] if not ROLES[name].is_outcome)
"""What must be known of a row, besides its predictors, before its response can be drawn."""
OF_BLOCKS = tuple(name for name, role in ROLES.items() if role.of_sequence)
CENSORING = tuple(name for name, role in ROLES.items() if role.censors)
MAY_BE_MISSING = tuple(name for name, role in ARGUMENTS.items() if role.may_be_missing)
