"""Whether a maximum gains enough likelihood to pay for the precision of its lines and widths.

BIC charges every parameter alike. But a line through a few rows, with a tiny width, fills a far
smaller part of its prior than a wide line does, and chance offers many such lines.
"""

import math
from dataclasses import replace

import numpy as np

from pymixreg._arrays import Array, Params, Sums, normalise
from pymixreg._data.rows import Rows
from pymixreg._em.m_step import states_from
from pymixreg._em.steps import Settings, runner
from pymixreg._model.likelihood import likelihood_of
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification

BRIEF = Settings(tol=1e-2, max_iter=40)
"""A fit that serves only to be compared with another needs no more digits."""


def rough_log_evidence(spec: Specification, rows: Rows, free: Array, sums: Sums) -> float:
    """Laplace's approximation under the default priors, from the sums of a pass at a maximum.

    It is loglik + log prior + (d log 2π − log det I) / 2 + log relabellings, for the d coordinates
    of the lines and widths. Any other coordinate, such as a proportion, may lie at the edge of its
    range, where that fails. So it costs log(n / 2) / 2 for the n units that it serves, much as in
    BIC. All of them do beside a point mass, whose width is only a floor. `rows` may be a sample of
    those that gave the sums.
    """
    params, components = spec.layout.unpack(free), spec.components
    log_precisions: dict[str, float] = {}
    if not spec.collapsed(rows, params).any():
        log_precisions = components.log_precisions(params, sums)
    total, members = sums["loglik"] + spec.log_relabellings, sums["members"]
    for parameter, part in spec.layout.parts:
        size, index = parameter.constraint.size, parameter.constraint.index
        if parameter in spec.mixing.parameters:
            total -= size * _cost(members.sum())
        elif size and parameter.prior is not None and parameter.name in log_precisions:
            log_volume = (size * math.log(2 * math.pi) - log_precisions[parameter.name]) / 2
            total += parameter.prior.log_density(free[part]) + log_volume
        else:
            served = np.bincount(index.ravel() + 1, members.repeat(index[0].size))[1:]
            total -= _cost(served).sum()
    return float(np.nan_to_num(total, nan=-np.inf))


def _cost(n_units: Array) -> Array:
    return np.log(np.maximum(n_units / 2, 1.0)) / 2


def chooses_k(problem: Problem) -> bool:
    """Whether this, and not BIC, is the default rule for k. A survey design has no likelihood."""
    return problem.spec.unbounded and not problem.survey


def evidence_at(spec: Specification, rows: Rows, free: Array) -> float:
    """The rough log evidence, with a pass of its own."""
    with np.errstate(all="ignore"):
        return rough_log_evidence(spec, rows, free, likelihood_of(spec, rows).sums(free))


def start_without(
    spec: Specification, rows: Rows, params: Params, j: int
) -> tuple[Specification, Rows, Array]:
    """Give the units of component j to the others, and take one M-step.

    Returns their model, the rows with any labels numbered to suit it, and its free vector.
    """
    smaller = spec.without(j)
    shares = normalise(np.delete(spec.log_joint(rows, params), j, axis=0))[1]
    if rows.labels is not None:
        rows = replace(rows, labels=rows.labels - (rows.labels > j))
    return smaller, rows, states_from(smaller, rows, rows.weighted(shares + 1e-9)[None], False)[0]


def fit_without(
    spec: Specification, rows: Rows, params: Params, j: int
) -> tuple[Specification, Rows, Array]:
    """The same, with the others fitted again."""
    smaller, rows, start = start_without(spec, rows, params, j)
    end = runner(smaller, rows, BRIEF)(start).state
    # A collapse on the way would raise the likelihood without limit, and explain nothing.
    collapsed = smaller.collapsed(rows, smaller.layout.unpack(end)).sum()
    return smaller, rows, start if collapsed > spec.collapsed(rows, params).sum() else end
