"""A problem in a record: its description, how it encodes data, and its rows if they are wanted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array, Params
from pymixreg._components.passes import Pass
from pymixreg._data import limits
from pymixreg._data.encoding import Encoder, response_of
from pymixreg._data.joint import JointEncoder
from pymixreg._data.request import AMONG, RESPONSE, Plan
from pymixreg._data.table import Table
from pymixreg._model.problem import Problem
from pymixreg._storage import format as stored
from pymixreg._storage import formulas, options, without_rows
from pymixreg._storage.format import Record
from pymixreg._storage.schema import require
from pymixreg.families._nominal import Nominal
from pymixreg.mixing._local import LocalMixing


def record_of(problem: Problem, params: Params, data: bool) -> Record:
    """`params` is any one set of parameters, by which a loaded model is checked."""
    spec, mixing = problem.spec, problem.mixing_options
    if isinstance(spec.mixing, LocalMixing) and spec.mixing.bandwidth is not None:
        mixing = replace(spec.mixing.options, bandwidth=spec.mixing.bandwidth.tolist())
    regression = spec.regression
    record = {
        "k": problem.k,
        "family": options.record_of(problem.family_options),
        "mixing": options.record_of(mixing),
        "constants": problem.constants,
        "demands": stored.RESTRICTIONS.record_of(problem.named_restrictions),
        "min_sigma_ratio": regression.min_ratio if regression else 0.0,
        "fineness": int(spec.components.fineness),
        "encoder": _encoder_record(problem.table.encoder),
    }
    if not data:
        return record | {"outline": without_rows.outline_of(problem)}
    if problem.partitioned:
        raise ValueError("The rows of a Dask frame cannot go in the file. Give data=False.")
    rows = {"frame": problem.table.frame, "kept": problem.table.kept}
    if problem.table.empty_clusters is not None:
        rows["empty_clusters"] = problem.table.empty_clusters.tolist()
    if (timeline := problem.table.timeline) is not None:
        record["steps"] = {"frame": timeline.frame, "has_row": timeline.has_row}
    return record | {"rows": rows | {"check": _check(problem, params), "checked_at": params}}


def problem_from(record: Record, context: Mapping[str, Any]) -> Problem:
    encoder, rows = _encoder(record["encoder"], context), record.get("rows")
    family, mixing = (options.options_from(record[part], context) for part in ("family", "mixing"))
    require(encoder.plan.request.initial == mixing._initial, "the start of a chain")
    _require_room(encoder, family, record["k"], 1 if rows is None else len(rows["frame"]))
    if rows is None:
        table = without_rows.stand_in(encoder, family, record["k"], record["outline"])
    else:
        _require_clean(encoder, rows["frame"], rows["kept"])
        table = Table(encoder.rows_of(rows["frame"]), rows["frame"], encoder, rows["kept"])
        if empty := rows.get("empty_clusters"):
            require(sum(empty) <= len(table.kept), "the empty clusters")
            table = replace(table, empty_clusters=np.array(empty))
        require(("steps" in record) == (mixing._initial is not None), "the steps")
        if steps := record.get("steps"):
            _require_clean(encoder, steps["frame"], np.ones(len(steps["has_row"]), dtype=bool))
            _require_clean(encoder, rows["frame"], steps["has_row"])
            table = table.in_sequences(steps["frame"], steps["has_row"])
    more = {
        "constants": record["constants"],
        "named_restrictions": stored.RESTRICTIONS.build(record["demands"]),
    }
    problem = Problem.bind(table, record["k"], family, mixing, **more)
    if ratio := record["min_sigma_ratio"]:
        problem = replace(problem, spec=problem.spec.with_min_sigma_ratio(ratio))
    if (fineness := record.get("fineness", 1)) > 1:
        problem = replace(problem, spec=problem.spec.with_fineness(fineness))
    if rows is None:
        return without_rows.emptied(problem, record["outline"])
    require_params(problem, rows["checked_at"])
    if not np.isclose(_check(problem, rows["checked_at"]), rows["check"], 1e-7, 1e-7, True):
        raise ValueError(
            "The loaded model does not give the likelihood that the saved one gave. "
            + (
                "Something in context differs from what the model was fitted with."
                if context
                else "A transform of its formula may differ in this version of formulaic."
            )
        )
    return problem


def _require_room(encoder: Encoder, family: Any, k: int, n_rows: int) -> None:
    """The limits that `Mixture` sets, before any rows are encoded or made up."""
    response, request = encoder.response, encoder.plan.request
    require(family._response == request.kind and family._ordered == request.ordered, "the family")
    require(isinstance(family, Nominal) == request.nominal, "the family")
    if isinstance(encoder, JointEncoder):
        require(list(family.members) == list(encoder.members), "the responses")
        for name, member in encoder.members.items():
            _require_room(member, family.members[name], k, n_rows)
    limits.require_few_parameters(k, family._least_parameters(response.width, k, request.shared))
    limits.require_few_parameters(1, response.width // 2)
    if request.kind == "items":
        items = [encoder.readings[key] for key in encoder.plan.keys_for([RESPONSE])]
        limits.require_room_for_items([each.levels for each in items if each.is_factor], k, n_rows)


def _require_clean(encoder: Encoder, frame: pd.DataFrame, kept: Array) -> None:
    require(kept.dtype == bool and kept.sum() == len(frame) > 0, "the rows that were kept")
    require(set(frame.columns) == set(encoder.readings), "the columns")
    for key, reading in encoder.readings.items():
        if reading.is_factor:
            require(len(frame[key].cat.categories) == len(reading.levels), "the levels")
        else:
            require(reading.kind == "label" or frame[key].dtype == float, "the type of a column")


def require_params(problem: Problem, params: Params, n_axes: int = 0, whole: bool = True) -> None:
    """Each parameter must have its model's shape, after the same `n_axes` for any draws.

    Unless they are `whole`, they may lack what only EM needs.
    """
    hidden = {p.name: p.constraint for p in problem.spec.layout.parameters if p.hidden}
    shapes = {name: each.index.shape for name, each in (problem.constraints | hidden).items()}
    needed = set(problem.spec.layout.by_name) - (set() if whole else set(hidden))
    require(needed <= set(params) <= set(shapes), "the names of the parameters")
    require(all(v.shape[n_axes:] == shapes[n] for n, v in params.items()), "a parameter's shape")
    require(len({each.shape[:n_axes] for each in params.values()}) == 1, "the number of draws")


def _check(problem: Problem, params: Params) -> float:
    """A log-likelihood that takes no compiled code, which may be slow to make."""
    spec, rows = problem.spec, problem.table.rows
    with np.errstate(all="ignore"):
        labels = spec.given_proportions.mixing.e_step(
            rows, params, Pass(spec.components).log_density
        )
    return float(labels.by_block.sum())


def _encoder_record(encoder: Encoder) -> Record:
    return {
        "request": stored.REQUEST.record_of(encoder.plan.request),
        "members": {
            n: stored.REQUEST.record_of(r) for n, r in encoder.plan.request.members.items()
        },
        "uses": encoder.plan.uses,
        "readings": [stored.READING.record_of(each) for each in encoder.readings.values()],
        "keys": list(encoder.readings),
        "codings": {part: formulas.record_of(each) for part, each in encoder.codings.items()},
        "designs": {part: stored.DESIGN.record_of(each) for part, each in encoder.designs.items()},
    }


def _encoder(record: Record, context: Mapping[str, Any]) -> Encoder:
    codings = {part: formulas.coding_from(c, context) for part, c in record["codings"].items()}
    sides = {part: coding.side for part, coding in codings.items()}
    readings = [stored.READING.build(each) for each in record["readings"]]
    keys, uses = record.get("keys"), record["uses"]
    if keys is None:
        # Format 1 read each column in one way, whatever its roles, and its models go on doing so.
        keys = [each.name for each in readings]
        roles = {name: role for used in uses.values() for name, role in used.items()}
        uses = {part: {name: roles[name] for name in used} for part, used in uses.items()}
    members = {name: stored.REQUEST.build(each) for name, each in record.get("members", {}).items()}
    plan = Plan(stored.REQUEST.build(record["request"], members=members), sides, uses)
    by_key = dict(zip(keys, readings, strict=True))
    require(bool(members) == (plan.request.kind == "joint"), "the responses")
    require(all(each.kind == "regression" for each in members.values()), "the responses")
    require(set(plan.sources) == set(by_key), "the columns")
    require(all(each.is_factor == (each.levels is not None) for each in readings), "the levels")
    require(all(each.origin is not None for each in readings if each.kind == "date"), "a date")
    designs = {
        part: stored.DESIGN.build(each, coding=codings[part])
        for part, each in record["designs"].items()
    }
    for each in designs.values():
        names = each.coding.names[each.centred and not each.has_levels :]
        names = tuple(name for name in names if AMONG not in uses or name in each.terms)
        require(each.terms == names, "the terms of a design")
        size, has_mask = len(each.terms), each.shared.dtype == bool
        require(has_mask and (*each.shared.shape, *each.basis.shape) == (size,) * 3, "a design")
        require(each.bulk is None or each.bulk.shape == (size, size), "a design")
    if members:
        return JointEncoder.of(plan, by_key, codings, designs)
    return Encoder(plan, by_key, response_of(plan, by_key, codings), codings, designs)
