"""A problem whose rows were not saved.

A model is bound to rows, from which it takes the scaling of its free coordinates and its priors.
Neither affects a density or a prediction, so made-up rows serve. They are then thrown away, and
whatever asks for the rows is refused.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data.encoding import Encoder
from pymixreg._data.joint import JointEncoder, stacked
from pymixreg._data.limits import MOST_COEFFICIENTS, require_room_for_rows
from pymixreg._data.request import AMONG, GROUP, MEAN, MIXING
from pymixreg._data.responses import Levels
from pymixreg._data.roles import OBSERVED, ROLES
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._storage.format import Record
from pymixreg._storage.schema import require
from pymixreg.families._cured import Cured
from pymixreg.families._joint import JointFamilies
from pymixreg.families._list import FamilyList
from pymixreg.families._options import FamilyOptions, RegressionOptions

_COMMON_RESPONSES = 0.0, 1.0, 2.0, 0.3, 0.6
"""Every family allows at least two of these."""


def refuse() -> NoReturn:
    raise ValueError(f"This {support.KEPT_ROWS.reason}")


@dataclass(frozen=True)
class SizeOfRows:
    """The size of the data, which is all that is left of them."""

    n_units: int
    n_rows: int
    total_weight: float

    @property
    def frame(self) -> NoReturn:
        refuse()

    def map(self, function: Callable[[Rows, int], Any]) -> NoReturn:
        refuse()

    def take(self, units: Array) -> NoReturn:
        refuse()


class TableWithoutRows(Table):
    def __init__(self, encoder: Encoder) -> None:
        object.__setattr__(self, "encoder", encoder)

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("rows", "frame", "kept"):
            refuse()
        raise AttributeError(name)

    def of_response(self, name: str) -> Table:
        assert isinstance(self.encoder, JointEncoder)
        return TableWithoutRows(self.encoder.members[name])


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ProblemWithoutRows(Problem):
    outline: Record

    has_rows = False

    @property
    def partitioned(self) -> bool:
        return False

    @cached_property
    def design_df(self) -> float:
        return float(self.outline.get("design_df", np.inf))

    def spread_of(self, key: Hashable) -> float | None:
        return self.outline.get("spreads", {}).get(key)  # type: ignore[no-any-return]

    @property
    def size_in_words(self) -> str:
        return f"{self.outline['size_in_words']}, which were not saved"


def outline_of(problem: Problem) -> Record:
    """The size of the data, and each response's mean and deviation, and each predictor's."""
    if isinstance(problem, ProblemWithoutRows):
        return problem.outline
    if support.obstacle(problem, "data=False"):
        raise ValueError("A nonparametric model is made of its rows, so it cannot take data=False.")
    source, y = problem.source, np.atleast_2d(problem.table.rows.y)
    encoder = problem.table.encoder
    keys = encoder.plan.keys_for([*encoder.plan.request.mean_parts, MIXING])
    return {
        "spreads": {k: problem.spread_of(k) for k in keys if not encoder.readings[k].has_levels},
        "size": (int(source.n_units), int(source.n_rows), float(source.total_weight)),
        "size_in_words": problem.size_in_words,
        "design_df": problem.design_df,
        "mean": np.nanmean(y, axis=1),
        "sd": np.nanstd(y, axis=1),
    }


def emptied(problem: Problem, outline: Record) -> Problem:
    parts = {each.name: getattr(problem, each.name) for each in fields(problem)}
    parts |= {
        "table": TableWithoutRows(problem.table.encoder),
        "source": SizeOfRows(*outline["size"]),
    }
    return ProblemWithoutRows(**parts, outline=outline)


def stand_in(encoder: Encoder, family: FamilyOptions, k: int, outline: Record) -> Table:
    """Enough made-up rows for any model of these terms. Working predictors are orthonormal."""
    request, widths = (
        encoder.plan.request,
        {p: len(each.terms) for p, each in encoder.designs.items()},
    )
    mean, sd, response = outline["mean"], outline["sd"], encoder.response
    require(len(mean) == len(sd) == response.width and len(outline["size"]) == 3, "the outline")
    n_parameters = k * (sum(widths.values()) + response.width * (request.kind == "measures"))
    n = 100 + 4 * k + sum(widths.values()) + min(4 * n_parameters, 2 * MOST_COEFFICIENTS)
    n += 2 * n_parameters * (request.kind == "measures")
    n += n % 2
    require_room_for_rows(n, response.width + sum(widths.values()), "The saved model")
    if not (isinstance(encoder, JointEncoder) and isinstance(family, JointFamilies)):
        return _made_up(encoder, family, n, mean, sd)
    pairs = enumerate(zip(encoder.members.values(), family.members.values(), strict=True))
    each = [_made_up(*pair, n, mean[[i]], sd[[i]]) for i, pair in pairs]
    return replace(
        each[0], rows=stacked(each[0].rows, [vars(own.rows) for own in each]), encoder=encoder
    )


def _made_up(encoder: Encoder, family: FamilyOptions, n: int, mean: Array, sd: Array) -> Table:
    rng, request, response = np.random.default_rng(0), encoder.plan.request, encoder.response
    designs = {
        part: np.linalg.qr(rng.normal(size=(n, len(each.terms))))[0].T * np.sqrt(n)
        for part, each in encoder.designs.items()
    }
    others = [designs[part] for part in request.row_designs]

    def table(y: Array) -> Table:
        made_up: dict[str, Any] = {
            name: role.made_up(y)
            for name, role in ROLES.items()
            if name in OBSERVED and name in request.columns
        }
        rows = Rows(
            y,
            designs.get(MEAN, np.empty((0, n))),
            Z=designs.get(MIXING),
            W=np.concatenate(others) if others else None,
            group=np.arange(n) if GROUP in request.columns else None,
            **made_up,
        )
        return Table(rows, pd.DataFrame(index=range(n)), encoder, np.ones(n, dtype=bool))

    def allows(member: RegressionOptions, value: float) -> bool:
        with suppress(ValueError):
            member._check(table(np.full(n, value)))
            return True
        return False

    def responses_of(member: RegressionOptions) -> list[float]:
        """Values that one family can have, and if possible of the size that the real ones had."""
        if member._special_values or isinstance(member, Cured):
            return list(member._special_values)
        like_the_data = [mean[0] + shift * sd[0] for shift in (-1, -0.3, 0, 1)]
        for values in (like_the_data, _COMMON_RESPONSES):
            if len(own := {each for each in values if allows(member, each)}) > 2:
                return sorted(own)
        return sorted(own) if len(own) > 1 else list(member._examples({}))

    if isinstance(response, Levels):
        return table(1.0 * rng.integers(len(response.levels), size=n))
    if AMONG in request.columns:
        pairs = table(np.arange(n) % 2.0)
        return replace(pairs, rows=replace(pairs.rows, group=pairs.rows.among))
    if isinstance(family, RegressionOptions):
        members = family.members if isinstance(family, FamilyList) else (family,)
        values = sorted({value for each in members for value in responses_of(each)})
        return table(rng.permutation(np.resize(np.array(values, dtype=float), n)))
    y = rng.normal(mean[:, None], sd[:, None], (len(mean), n))
    n_measures = 0 if request.kind == "counts" else len(response.measures)
    y[n_measures:] = rng.integers(2, size=y[n_measures:].shape)
    return table(y)
