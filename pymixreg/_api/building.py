"""From the arguments of `Mixture` to a `Problem`."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._api import constraints
from pymixreg._api.responses import Arguments, describe, family_options
from pymixreg._arguments import whole_number
from pymixreg._arrays import Array
from pymixreg._data.formula.parsing import quote
from pymixreg._data.frames import as_column, as_frame, is_dask, named_columns
from pymixreg._data.limits import MOST_COMPONENTS, require_few_parameters
from pymixreg._data.request import (
    CLUSTER,
    COLUMNS,
    ENTRY,
    GROUP,
    SAMPLING_WEIGHTS,
    STRATA,
    SURVEY,
    WEIGHTS,
    Plan,
    base_of,
    make_plan,
    unused_name,
)
from pymixreg._data.table import learn_table
from pymixreg._data.timeline import count_sequences
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import NoStationaryStartError, nearest
from pymixreg._model.named_restrictions import NamedRestrictions
from pymixreg._model.problem import Problem
from pymixreg.families._mixed_items import MixedItems
from pymixreg.families._options import FamilyOptions
from pymixreg.mixing._contract import MixingOptions
from pymixreg.mixing._independent import Constant
from pymixreg.mixing._logistic import Logistic


def build(
    formula: Any,
    data: Any,
    k: int,
    family: Any,
    mixing: Any,
    shared: Any,
    formulas: Any = None,
    fixed: Any = None,
    random: Any = None,
    **columns: Any,
) -> Problem:
    """`columns` holds the arguments that name a column, such as group and freq_weights."""
    if (k := whole_number("k", k)) > MOST_COMPONENTS:
        raise ValueError(f"k is {k:,}, and the limit is {MOST_COMPONENTS}.")
    mixing, (shared, partly_shared) = _mixing_options(mixing), constraints.read_shared(shared)
    if not isinstance(formula, str):
        if not isinstance(formula, Iterable) or isinstance(formula, pd.DataFrame | Mapping):
            raise TypeError("formula must be a string such as 'y ~ x', or a list of columns.")
        formula = list(formula)
    columns = {name: value for name, value in columns.items() if value is not None}
    if WEIGHTS in columns and SAMPLING_WEIGHTS in columns:
        raise ValueError("Give freq_weights or sampling_weights, but not both.")
    if WEIGHTS in columns and STRATA in columns and CLUSTER not in columns:
        raise ValueError(
            "With strata and no cluster, each row was sampled once, so it has no freq_weights. "
            "Give a survey's weights as sampling_weights."
        )
    partitioned = is_dask(data)
    frame = data if partitioned else as_frame(data)
    own_columns = list(frame.columns)
    given = Arguments(formula, family, shared, tuple(partly_shared), formulas, random, columns)
    family, request = describe(given, k, own_columns)
    if partitioned:
        _require_summable(family, mixing, columns)
    if not isinstance(formula, str):
        require_few_parameters(k, family._least_parameters(len(formula), k, shared))
    frame, names, constants = _with_columns(frame, {**request.columns, **mixing._columns})
    request = replace(request, designs={**mixing._designs, **request.designs}, columns=names)
    fixed = constraints.read_fixed(fixed)

    def bind(mixing: MixingOptions) -> Problem:
        plan = make_plan(replace(request, initial=mixing._initial), own_columns)
        _require_own_columns(plan, frame, own_columns)
        if isinstance(family, MixedItems):
            family.require_columns(plan.responses)
        more: dict[str, Any] = {"constants": constants}
        if partitioned:
            from pymixreg._data.partitions import learn_partitions

            table, more["source"] = learn_partitions(plan, frame, k, family._check)
        else:
            table = learn_table(plan, frame, k)
        constraints.require_shareable([*shared, *partly_shared], table, family)
        restrictions = NamedRestrictions(fixed, partly_shared, constraints.labelled(table))
        return Problem.bind(table, k, family, mixing, named_restrictions=restrictions, **more)

    *preferred, last = mixing._alternatives(count_sequences(frame, names), fixed)
    for alternative in preferred:
        with suppress(NoStationaryStartError):
            return bind(alternative)
    return bind(last)


def about_weights(problem: Problem) -> list[Diagnosis]:
    rows, total = problem.table.rows, problem.source.total_weight
    if WEIGHTS not in problem.table.encoder.plan.request.columns or rows.weights is None:
        return []
    # A group brings several rows from which to estimate the parameters.
    rows_a_unit = rows.frequencies.sum() / rows.weights.sum()
    least = problem.spec.layout.size / rows_a_unit if problem.spec.parametric else 0
    return about_fractional_weights("freq_weights", rows.weights, total, least)


def about_fractional_weights(
    argument: str, weights: Array, total: float, least: float
) -> list[Diagnosis]:
    """Notice fractions that total about 1, or 100, or less than the model could be fitted to."""
    # A hundred weights that were scaled to a mean of 1 also total 100, and are no percentages.
    percentages = np.isclose(total, 100) and len(weights) != 100
    if not (percentages or total < max(least, 1.05)) or (weights == np.round(weights)).all():
        return []
    return [
        Diagnosis(
            "fractional_weights",
            f"The total of {argument}, {total:.4g}, is taken as n, the size of the sample. "
            "Standard errors, tests and the choice of k all depend on it.",
            "If the weights are shares, multiply them so that they total the number of "
            "observations.",
        )
    ]


def _mixing_options(mixing: Any) -> MixingOptions:
    if mixing is None:
        return Constant()
    if isinstance(mixing, str):
        return Logistic(mixing)
    if not isinstance(mixing, MixingOptions):
        raise TypeError(f"mixing must be None, '~ z' or an object from pmr.mixing, not {mixing!r}.")
    return mixing


def _with_columns(
    frame: Any, given: dict[str, Any]
) -> tuple[Any, dict[str, Hashable], dict[Hashable, float]]:
    """Make a column of each array or number, under the name of its argument."""
    names: dict[str, Hashable] = {}
    constants: dict[Hashable, float] = {}
    for argument, value in given.items():
        if isinstance(value, str):
            names[argument] = value
            continue
        named = [each for each in given.values() if isinstance(each, str)]
        name = unused_name(argument, [*frame.columns, *named])
        if isinstance(value, Real) and COLUMNS[base_of(argument)] != "label":
            value = constants[name] = float(value)
        elif is_dask(frame):
            raise TypeError(f"With a Dask frame, {argument} must be the name of a column.")
        else:
            value = _aligned(value, frame, argument)
        frame, names[argument] = frame.assign(**{name: value}), name
    return frame, names, constants


def _require_own_columns(plan: Plan, frame: Any, own_columns: list[Hashable]) -> None:
    """A formula may not read the column that was made of an argument's array or number."""
    made = set(frame.columns) - set(own_columns)
    for part, used in plan.uses.items():
        for name in made.intersection(used) - {plan.request.columns.get(part)}:
            raise ValueError(f"The data have no column {name!r}. {nearest(name, own_columns)}")


def _aligned(values: Any, frame: pd.DataFrame, argument: str) -> Any:
    column = as_column(values, argument)
    if len(column) != len(frame):
        raise ValueError(
            f"{argument} has {len(column)} values, but the data have {len(frame)} rows."
        )
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        raise ValueError(f"{argument} has another index than the data. Align it, or give an array.")
    return column.array


def _require_summable(
    family: FamilyOptions, mixing: MixingOptions, columns: Collection[str]
) -> None:
    if family._response != "regression":
        raise ValueError("A Dask frame is for one regression formula. Compute it, or a sample.")
    if ENTRY in family._columns:
        raise ValueError("entry needs all rows at once. Compute the Dask frame.")
    if any(part in columns for part in SURVEY):
        raise ValueError("A survey design needs all rows at once. Compute the Dask frame.")
    if GROUP in columns or not isinstance(mixing, Constant | Logistic):
        cause = "group=" if GROUP in columns else f"mixing={type(mixing).__name__}(...)"
        raise ValueError(
            f"{cause} needs all rows at once, which a Dask frame does not allow. "
            "Compute the Dask frame, or a sample of it."
        )


def formula_and_frame(y: Any, X: Any, intercept: bool, family: Any) -> tuple[Any, pd.DataFrame]:
    """Name the columns of arrays, and write their formula."""
    responses = named_columns(y, "y", "y")
    predictors = {} if X is None else named_columns(X, "x", "X")
    lengths = [len(next(iter(columns.values()))) for columns in (responses, predictors) if columns]
    if len(set(lengths)) > 1:
        raise ValueError(f"y has {lengths[0]} rows, but X has {lengths[1]}.")
    if clash := responses.keys() & predictors.keys():
        raise ValueError(f"y and X both have a column named {clash.pop()!r}.")
    frame = as_frame(responses | predictors, "y and X")
    if family_options(family)._response != "regression":
        if predictors:
            raise ValueError("This family has no predictors, so X must be None.")
        return list(responses), frame
    terms = ["1" if intercept else "0", *map(quote, predictors)]
    right = " + ".join(terms[1:] if intercept and predictors else terms)
    return f"{' + '.join(map(quote, responses))} ~ {right}", frame
