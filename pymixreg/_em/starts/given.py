"""Starts that the user gives: parameters, or one label a row."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array, indicators
from pymixreg._data.frames import as_column
from pymixreg._data.identity import positions_of_rows
from pymixreg._em.m_step import states_from
from pymixreg._messages import listing, nearest
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._parameters.constraints import Fixed
from pymixreg._parameters.simplex import HeldSimplex


def from_params(
    problem: Problem, values: Mapping[Any, Any], argument: str = "start", strict: bool = True
) -> Array:
    """What is left out is taken from one component fitted to all rows, in equal proportions.

    Unless `strict`, a parameter that this model shares takes the value of component 0.
    """
    spec, layout = problem.spec, problem.spec.layout
    if not spec.components.traits.parametric:
        raise ValueError(
            f"A {spec.components.name} model takes labels as {argument}, not parameters."
        )
    for name in values:
        if name not in problem.dims:
            hint = nearest(name, list(problem.dims))
            raise ValueError(f"{argument} names {name!r}, which is not a parameter. {hint}")
    if (location := spec.components.parameters[0]).constraint.size and location.name not in values:
        raise ValueError(f"{argument} must give {location.name!r}.")
    arrays = {name: given_array(problem, name, value, argument) for name, value in values.items()}
    proportions = arrays.get("proportions", np.full(spec.k, 1 / spec.k))
    if (proportions <= 0).any() or abs(proportions.sum() - 1) > 1e-3:
        raise ValueError(f"'proportions' in {argument} must be above 0 and sum to 1.")

    params = layout.unpack(np.zeros(layout.size)) | spec.mixing.start(proportions)
    for name, value in arrays.items():
        parameter = layout.by_name.get(name)
        if parameter is None or isinstance(parameter.constraint, Fixed):
            continue
        # What the model fixes keeps its value, and what a component lacks is not read.
        constraint = parameter.constraint
        value[parameter.absent] = parameter.to_user(params[name])[parameter.absent]
        working = parameter.from_user(constraint.exactly(value))
        if isinstance(constraint, HeldSimplex):
            working = constraint.most_likely(value, params[name])
        if constraint.at_boundary(value).any():
            working = np.where((working == 0) & constraint.exists, 1e-12, working)
        rounding = 1e-9 * max(np.abs(working).max(), np.abs(params[name]).max())
        try:
            with np.errstate(all="ignore"):
                params[name] = constraint.value(constraint.free(working))
        except np.linalg.LinAlgError:
            params[name] = working * np.nan
        if strict and not np.allclose(params[name], working, rtol=2e-3, atol=rounding):
            raise ValueError(
                f"{name!r} in {argument} is not allowed by the model. Widths must be above 0, "
                "probabilities sum to 1, what is shared be equal, and mixing_coef[0] be 0."
            )
    return layout.pack(params)


def given_array(problem: Problem, name: str, value: Any, argument: str) -> Array:
    shape, dims = problem.constraints[name].index.shape, problem.dims[name]
    value = problem.aligned(name, value, argument)
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name!r} in {argument} must be an array of numbers.") from None
    if array.shape == shape[:1] and np.prod(shape) == shape[0]:
        array = array.reshape(shape)
    if array.shape not in (shape, ()):
        raise ValueError(
            f"{name!r} in {argument} must have shape {shape}, {dims}, not {array.shape}."
        )
    if not np.isfinite(np.broadcast_to(array, shape)[problem.constraints[name].exists]).all():
        raise ValueError(f"{name!r} in {argument} is not finite.")
    return np.nan_to_num(np.broadcast_to(array, shape))


def labels_by_row(problem: Problem, values: Any, argument: str) -> pd.Series:
    """Take one label for each row of the data, as given or as used."""
    labels = as_column(values, argument)
    index = values.index if isinstance(values, pd.Series) else None
    labels = labels.take(positions_of_rows(problem.table, len(labels), index, argument, "labels"))
    problem.table.refuse_rows(labels.isna().to_numpy(), f"{argument} needs a label for each row")
    return labels


def from_labels(problem: Problem, values: Any) -> Array:
    rows = support.rows_for(problem, "A start from labels")
    codes, classes = pd.factorize(labels_by_row(problem, values, "start"), sort=True)
    if len(classes) != problem.k:
        raise ValueError(f"start must have k={problem.k} different labels, not {listing(classes)}.")
    if rows.group is not None:
        by_group = codes[np.unique(rows.group, return_index=True)[1]]
        problem.table.refuse_rows(codes != by_group[rows.group], "start must not vary in a group")
        codes = by_group
    return from_responsibilities(problem, indicators(codes, problem.k))


def from_responsibilities(problem: Problem, responsibilities: Array) -> Array:
    rows, spec = problem.table.rows, problem.spec
    return states_from(spec, rows, rows.weighted(responsibilities)[None], rough=False)[0]
