"""Checks of the arguments that say more about the parameters: shared, fixed and formulas."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pymixreg._arguments import number_between, whole_number
from pymixreg._data.encoding import Encoder
from pymixreg._data.formula.names import as_spelt_in, term_positions
from pymixreg._data.joint import JointEncoder
from pymixreg._data.request import formula_part
from pymixreg._data.table import Table
from pymixreg._messages import nearest
from pymixreg.families._joint import JointFamilies
from pymixreg.families._options import FamilyOptions


def read_shared(shared: Any) -> tuple[tuple[str, ...], dict[str, tuple[int, ...]]]:
    """What all components share, and what only some do."""
    if shared is None:
        return (), {}
    names = (
        list(shared) if isinstance(shared, Iterable) and not isinstance(shared, str) else [shared]
    )
    if not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"shared must be a list of names, or map names to components, not {shared!r}."
        )
    if not isinstance(shared, Mapping):
        return tuple(names), {}
    partly = {name: _listed(name, each) for name, each in shared.items() if each is not None}
    return tuple(name for name in names if name not in partly), partly


def _listed(name: str, components: Any) -> tuple[int, ...]:
    if not isinstance(components, Iterable) or isinstance(components, str):
        raise TypeError(
            f"shared[{name!r}] must list components, as [0, 1] does, not {components!r}."
        )
    numbers = sorted({whole_number(f"Each of shared[{name!r}]", j, least=0) for j in components})
    if len(numbers) < 2:
        raise ValueError(f"shared[{name!r}] must list at least two different components.")
    return tuple(numbers)


def spellings(name: str, prefix: str) -> list[str]:
    """What a name may mean to one of several responses: `y_x` is its term x, and so is `x`."""
    return list(dict.fromkeys([name, name.removeprefix(prefix)]))


def require_shareable(names: Iterable[str], table: Table, family: FamilyOptions) -> None:
    members = [(table.encoder, family)]
    if isinstance(family, JointFamilies) and isinstance(table.encoder, JointEncoder):
        members = list(zip(table.encoder.members.values(), family.members.values(), strict=True))
    known = {encoder.plan.prefix: _shareable(encoder, own) for encoder, own in members}
    for name in names:
        if not any(
            as_spelt_in(own, n) in own for p, own in known.items() for n in spellings(name, p)
        ):
            choices = [prefix + each for prefix, own in known.items() for each in own]
            raise ValueError(
                f"shared names {name!r}, which this model lacks or cannot share. "
                f"{nearest(name, choices)}"
            )


def _shareable(encoder: Encoder, family: FamilyOptions) -> list[str]:
    design = encoder.design
    terms = [] if design is None else [t for t in term_positions(design.coding) if design.places(t)]
    varying = [f"{n}_coef" for n in family._varying if formula_part(n) in encoder.designs]
    return [*family._shareable, *varying, *terms]


def read_fixed(fixed: Any) -> dict[str, float]:
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping) or not all(isinstance(name, str) for name in fixed):
        raise TypeError("fixed must map names from summary(), such as 'coef[0, x]', to numbers.")
    return {name: number_between(f"fixed[{name!r}]", v, -np.inf) for name, v in fixed.items()}


def read_formulas(formulas: Any, family: FamilyOptions) -> dict[str, str]:
    """The formulas by the name of their part of the model."""
    if formulas is None:
        return {}
    if not isinstance(formulas, Mapping) or not all(isinstance(f, str) for f in formulas.values()):
        raise TypeError("formulas must map parameters to formulas, as in {'sigma': '~ z'}.")
    for name in formulas:
        if name not in family._varying:
            raise ValueError(
                f"formulas names {name!r}, which cannot have a formula in this family. "
                f"{nearest(name, family._varying)}"
            )
    return {formula_part(name): formula for name, formula in formulas.items()}


def labelled(table: Table) -> tuple[int, ...]:
    labels = (table.rows.steps or table.rows).labels
    return () if labels is None else tuple(np.unique(labels[labels >= 0]).tolist())
