"""The arguments of `Mixture` that describe a response, for one formula or for a list of them."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pymixreg._api import constraints
from pymixreg._data.formula.parsing import quote, side_of, split
from pymixreg._data.limits import MOST_FORMULAS
from pymixreg._data.request import GROUP, OFFSET, RANDOM, TRIALS, Request, formula_part, owned
from pymixreg._messages import listing, nearest
from pymixreg.families._categorical import Categorical
from pymixreg.families._choice import Choice
from pymixreg.families._joint import JointFamilies
from pymixreg.families._list import FamilyList
from pymixreg.families._mixed_items import MixedItems
from pymixreg.families._multivariate_normal import MultivariateNormal
from pymixreg.families._names import named
from pymixreg.families._nominal import Nominal
from pymixreg.families._options import FamilyOptions, RegressionOptions
from pymixreg.families._random_effects import WithRandomEffects, with_random_effects


@dataclass(frozen=True)
class Arguments:
    formula: Any
    family: Any
    shared: tuple[str, ...]
    partly_shared: tuple[str, ...]
    formulas: Any
    random: Any
    columns: dict[str, Any]
    """The arguments that name a column, such as group and trials, if they were given."""


def family_options(family: Any) -> FamilyOptions:
    if isinstance(family, Mapping):
        return MixedItems.of(family)
    return FamilyList.of(family) if isinstance(family, list | tuple) else named(family)


def describe(
    given: Arguments, k: int, columns: Sequence[Hashable]
) -> tuple[FamilyOptions, Request]:
    """The request's `columns` are still as the user gave them, which may be as arrays."""
    is_formula = (isinstance(f, str) and "~" in f and f not in columns for f in given.formula)
    families = given.family.values() if isinstance(given.family, Mapping) else [given.family]
    has_levels = (isinstance(each, str) and each in ("ordinal", "nominal") for each in families)
    if not isinstance(given.formula, str) and (any(is_formula) or any(has_levels)):
        return _of_several(given, k, columns)
    return _of_one(given, k)


def _of_one(given: Arguments, k: int) -> tuple[FamilyOptions, Request]:
    if isinstance(given.family, list | tuple) and len(given.family) != k:
        raise ValueError(
            f"family lists {len(given.family)} families, so k must be that, and not {k}."
        )
    family = family_options(given.family)
    if isinstance(family, Categorical) and _has_predictors(given.formula):
        family = Nominal()
    if isinstance(family, Choice):
        # Without people, each choice is a group of its own.
        given = replace(given, columns={GROUP: family.among} | given.columns)
    if OFFSET in given.columns and isinstance(family, Nominal):
        raise ValueError("offset adds to one linear predictor, and a nominal response has several.")
    if TRIALS in given.columns and not family._takes_trials:
        raise ValueError("trials is only for family='binomial'.")
    if OFFSET in given.columns and family._response != "regression":
        raise ValueError("offset is only for regressions.")
    if given.random is not None:
        family = _with_random_effects(family, given.random, given.formulas, given.columns)
    designs = constraints.read_formulas(given.formulas, family)
    designs |= {} if given.random is None else {RANDOM: given.random}
    in_mean = [*map(formula_part, family._in_mean)] + [RANDOM] * isinstance(
        family, WithRandomEffects
    )
    return family, Request(
        given.formula,
        family._response,
        given.shared,
        designs,
        given.columns | family._columns,
        in_mean=tuple(part for part in in_mean if part in designs),
        ordered=family._ordered,
        nominal=isinstance(family, Nominal),
        has_levels=family._ordered and "thresholds" in (*given.shared, *given.partly_shared),
        missing=family._missing,
        measured=family._measured,
        special_values=family._special_values,
        bottom=family._bottom,
        binary=(family._takes_trials or isinstance(family, Choice)) and TRIALS not in given.columns,
    )


def _has_predictors(formula: Any) -> bool:
    return isinstance(formula, str) and formula.partition("~")[2].strip() not in ("", "1")


def _of_several(
    given: Arguments, k: int, columns: Sequence[Hashable]
) -> tuple[FamilyOptions, Request]:
    formulas = _by_response(given.formula, columns)
    families = _families(given.family, list(formulas))
    common = {part: each for part, each in given.columns.items() if part not in (TRIALS, OFFSET)}
    trials = given.columns.get(TRIALS)
    if trials is not None and not isinstance(trials, Mapping):
        binomial = [name for name in formulas if family_options(families[name])._takes_trials]
        trials = dict.fromkeys(binomial or formulas, trials)
    mappings = {TRIALS: trials, OFFSET: given.columns.get(OFFSET), RANDOM: given.random}
    mappings = {argument: _mapping(argument, each, formulas) for argument, each in mappings.items()}
    own_formulas = _own_formulas(given.formulas, formulas)

    options, members, designs, named_columns = {}, {}, dict[str, Any](), dict(common)
    for name, formula in formulas.items():
        own = {part: each[name] for part, each in mappings.items() if each.get(name) is not None}
        shared, partly_shared = (
            tuple(spelt for each in names for spelt in constraints.spellings(each, f"{name}_"))
            for names in (given.shared, given.partly_shared)
        )
        arguments = Arguments(
            formula,
            families[name],
            shared,
            partly_shared,
            own_formulas[name],
            own.pop(RANDOM, None),
            common | own,
        )
        try:
            options[name], request = _of_one(arguments, k)
        except (TypeError, ValueError) as error:
            raise type(error)(f"For the response {name!r}: {error}") from None
        members[name] = replace(request, designs={}, columns={})
        designs |= {owned(part, name): each for part, each in request.designs.items()}
        named_columns |= {
            owned(p, name): each for p, each in request.columns.items() if p not in common
        }
    in_mean = tuple(owned(part, name) for name, own in members.items() for part in own.in_mean)
    request = Request(
        given.formula, "joint", given.shared, designs, named_columns, in_mean, members=members
    )
    return JointFamilies(options), request


def _by_response(formulas: Sequence[Any], columns: Sequence[Hashable]) -> dict[str, str]:
    """Each formula under the first column of its left side. A bare column has only an intercept."""
    if len(formulas) > MOST_FORMULAS:
        raise ValueError(
            f"formula lists {len(formulas)} formulas, and the limit is {MOST_FORMULAS}."
        )
    found: dict[str, str] = {}
    for formula in formulas:
        if not isinstance(formula, str):
            raise TypeError(f"A list of formulas takes strings such as 'y ~ x', not {formula!r}.")
        formula = f"{quote(formula)} ~ 1" if formula in columns else formula
        left = side_of(split(formula, columns, "formula")[0] or (), columns)
        if not left.roles:
            raise ValueError(f"formula {formula!r} has no response; write it as 'y ~ x'.")
        if (name := str(next(iter(left.roles)))) in found:
            raise ValueError(f"Two formulas have the response {name!r}, which would count twice.")
        if "/" in name or "::" in name:
            raise ValueError(
                f"The response {name!r} gives its name to parameters, in which files and PyMC "
                "allow no '/' or '::'. Rename it."
            )
        found[name] = formula
    return found


def _families(family: Any, names: list[str]) -> dict[str, Any]:
    if isinstance(family, list | tuple):
        raise ValueError(
            "With a list of formulas, give the families by response, as in "
            f"family={{{names[-1]!r}: 'poisson'}}."
        )
    given = (
        _mapping("family", family, names)
        if isinstance(family, Mapping)
        else dict.fromkeys(names, family)
    )
    for name, each in given.items():
        if isinstance(options := family_options(each), MultivariateNormal):
            raise ValueError(
                "Responses with formulas are independent within a component, so that each can have "
                "its own family and its own gaps. Correlated residuals would need one joint "
                "distribution. For those without predictors, list the columns with "
                "family='mvnormal'."
            )
        if isinstance(options, Choice):
            raise ValueError(
                "Choice has a row for each alternative, so it takes one formula alone."
            )
        if isinstance(options, Categorical):
            given[name] = "nominal"
        elif not isinstance(options, RegressionOptions | Nominal):
            raise ValueError(
                f"The response {name!r} has a formula, so it needs a regression family, and not "
                f"{each!r}. For an item, choose 'binomial', 'ordinal' or 'nominal'."
            )
    return dict.fromkeys(names, "normal") | given


def _mapping(argument: str, value: Any, names: Collection[str]) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(
            f"With a list of formulas, {argument} must be a mapping from some of {listing(names)}."
        )
    for name in value or ():
        if name not in names:
            raise ValueError(
                f"{argument} names {name!r}, which is no response. {nearest(name, list(names))}"
            )
    return dict(value or {})


def _own_formulas(formulas: Any, names: Collection[str]) -> dict[str, dict[str, Any]]:
    """Hand each formula such as that of `y_sigma` to its response."""
    if formulas is not None and not isinstance(formulas, Mapping):
        raise TypeError("formulas must map parameters to formulas, as in {'y_sigma': '~ z'}.")
    found: dict[str, dict[str, Any]] = {name: {} for name in names}
    for parameter, formula in (formulas or {}).items():
        if not (owners := [name for name in names if str(parameter).startswith(f"{name}_")]):
            raise ValueError(
                f"formulas names {parameter!r}, which does not say whose it is. Begin it with one "
                f"of {listing(f'{name}_' for name in names)}."
            )
        owner = max(owners, key=len)
        found[owner][parameter.removeprefix(f"{owner}_")] = formula
    return found


def _with_random_effects(
    family: FamilyOptions, random: Any, formulas: Any, columns: Collection[str]
) -> FamilyOptions:
    if not isinstance(random, str):
        raise TypeError(f"random must be a formula such as '~ 1' or '~ day', not {random!r}.")
    if "|" in random:
        raise ValueError(
            f"random {random!r} must hold only the terms, as '~ day' does. Give the column that "
            "names the subjects as group=."
        )
    if GROUP not in columns:
        raise ValueError("random needs group=, the column that says whose effects a row has.")
    return with_random_effects(family, bool(formulas))
