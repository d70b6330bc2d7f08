"""What the user should know about the data of a regression, and about its fit."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from pymixreg._arrays import Array, Params, Sums
from pymixreg._components.regression.distribution import Distribution
from pymixreg._components.regression.structure import LinearPredictors
from pymixreg._components.wild_values import wild_values
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing
from pymixreg._parameters.layout import Parameter

# The information of a thousandth of a count: a standard error above 30 on the link's scale.
_NO_INFORMATION = 1e-3
# The share of a direction, beyond which a coefficient takes part in it.
_INVOLVED = 0.1


def require_variation(table: Table, distributions: Sequence[Distribution]) -> None:
    y, trials = table.rows.y, table.rows.trials
    shares_vary = trials is not None and np.ptp(trials) > 0 and y.any()
    if table.rows.offset is None and y.min() == y.max() and not shares_vary:
        name = table.encoder.response.names[0]
        raise ValueError(f"The response {name!r} is constant: every value is {y[0]:g}.")
    for distribution in distributions:
        if not distribution.tells_width(Observed.of(table.rows)).any():
            raise ValueError(
                f"No response is a value of the {distribution.name} family's own: each is "
                "censored, or outside its range."
            )


def about_the_data(regression: LinearPredictors, table: Table) -> list[Diagnosis]:
    response = regression.response
    rows = table.rows
    row = Observed.of(table.rows)
    expected = any(part.distribution.expects_far_values for part in regression.parts)
    diagnoses = [] if expected else wild_values(table)
    diagnoses += _pooled_auxiliaries(regression, table)
    if np.isinf(response.greatest(row)).any() or regression.restrictions.labelled:
        return diagnoses
    repeats = rows.by_block(response.repeats(row)).max()
    most = rows.by_block(response.greatest(row)).max()
    # Teicher's (1961) bound is enough for identifiability.
    if repeats >= regression.k + regression.traits.has_parameters.sum() - 1:
        return diagnoses
    # Failing that, each different row of the design tells `most` probabilities. A mixture that has
    # as many parameters as that fits any data, as a single regression with a free level would.
    n_params = sum(each.constraint.size for each in regression.parameters) + regression.k - 1
    n_designs = _distinct_designs(table)
    free_levels = not regression.restrictions and most == repeats
    design = regression.design
    saturated = free_levels and n_designs <= len(design.terms) + design.centred - design.has_levels
    if n_designs * most > n_params and not saturated:
        return diagnoses
    if most > repeats:
        return [
            *diagnoses,
            Diagnosis(
                "not_identifiable",
                f"{regression.k} {regression.name} components are not identifiable from so few "
                "levels and different values of the predictors: many fits are equally good.",
                "Give repeated responses as group=, or lower k.",
            ),
        ]
    return [
        *diagnoses,
        Diagnosis(
            "not_identifiable",
            f"{regression.k} {regression.name} components are not identifiable from at most "
            f"{most:g} trials a unit with so few different values of the predictors: many fits "
            "are equally good.",
            "Give repeated responses as group= or trials=, or lower k.",
        ),
    ]


def _pooled_auxiliaries(regression: LinearPredictors, table: Table) -> list[Diagnosis]:
    """Single rows show only each component's share of the responses that are not extra zeros.

    Those k shares at each distinct row of the predictors must pay for the proportions too.
    """
    rows, k, diagnoses = table.rows.thinned(20_000), regression.k, []
    is_alone = table.encoder.plan.has_lone_responses
    if not is_alone or regression.restrictions or len(regression.parts) > 1:
        return []
    mixing = np.ones((1, rows.n_rows)) if rows.Z is None else rows.Z
    for slot in regression.parts[0].slots:
        if slot.auxiliary is not None and slot.auxiliary.pooled:
            size = slot.predictor.parameter.constraint.size + (k - 1) * len(mixing)
            if size > k * count_distinct(np.vstack([slot.design(rows), mixing])):
                name = slot.auxiliary.name
                diagnoses.append(
                    Diagnosis(
                        "not_identifiable",
                        f"The components' own values of {name!r} are not identifiable from so few "
                        "different values of its predictors: many fits are equally good.",
                        f"Give shared=[{name!r}], or repeated responses as group=.",
                    )
                )
    return diagnoses


def _distinct_designs(table: Table) -> int:
    """How many different rows the predictors and the offset have."""
    rows = table.rows.thinned(20_000)
    return count_distinct(rows.X if rows.offset is None else np.vstack([rows.X, rows.offset]))


def count_distinct(columns: Array) -> int:
    mixed = np.random.default_rng(0).normal(size=len(columns)) @ columns
    return 1 + int((np.diff(np.sort(mixed)) > 1e-9 * np.ptp(mixed)).sum())


def about_the_fit(
    regression: LinearPredictors, rows: Rows, params: Params, sums: Sums
) -> list[Diagnosis]:
    diagnoses = _at_limits(regression, params)
    if regression.response.least_squares:
        return diagnoses
    described = zip(regression.predictors, regression.parameters, regression.columns, strict=True)
    blocks = {predictor.name: (parameter, columns) for predictor, parameter, columns in described}
    # Constants may have to run off with the coefficients, as an ordinal model's thresholds do.
    constants = [blocks[each.name] for each in regression.predictors if each.source is None]
    for predictor in (each for each in regression.predictors if each.source is not None):
        parameters, columns = zip(blocks[predictor.name], *constants, strict=True)
        parameter, places = parameters[0], np.r_[*columns]
        directions = loose_directions(parameters, sums["information"][:, places[:, None], places])
        if not (loose := moved_components(directions)):
            continue
        cause = "its responses are all at one end of their range, or the predictors separate them"
        means = "Its fitted means are usable, but those coefficients are"
        if predictor is not regression.predictors[0]:
            cause = f"{predictor.name} is at the end of its range for some of its rows"
        elif rows.is_censored:
            cause = "its responses are all censored, or all those with some value of a predictor"
            means = "Its means there could lie anywhere beyond the bound, and are"
        diagnoses.append(
            Diagnosis(
                "no_finite_estimate",
                f"{parameter.name} of component {listing(loose)} has no finite best value: "
                f"{cause}. {means} only where EM stopped.",
                "Share or drop terms, or lower k.",
            )
        )
    return diagnoses


def loose_directions(parameters: Sequence[Parameter], information: Array) -> Array:
    """(component, coefficient, direction): how the first parameter can move without information.

    The others may move with it. `information` has the coefficients of them all, in their order.
    """
    k, first = len(information), parameters[0].constraint
    each = [np.array(np.split(p.constraint.dense_slopes, k)) for p in parameters]
    if not first.size or not np.isfinite(information).all():
        return np.empty((*each[0].shape[:2], 0))
    slopes = [linalg.block_diag(*blocks) for blocks in zip(*each, strict=True)]
    values, vectors = np.linalg.eigh(
        sum(s.T @ i @ s for s, i in zip(slopes, information, strict=True))
    )
    own = vectors[: first.size, np.abs(values) < _NO_INFORMATION]
    return np.asarray(each[0] @ own[:, np.linalg.norm(own, axis=0) > _INVOLVED])


def moved_components(directions: Array) -> list[int]:
    """The components whose coefficients move in any of the `loose_directions`."""
    return np.flatnonzero(are_involved(np.abs(directions).sum(axis=(1, 2)))).tolist()


def are_involved(moves: Array) -> Array:
    """Which of some moves along the `loose_directions` count, beside the largest."""
    return np.asarray(moves > _INVOLVED * moves.max())


def _at_limits(regression: LinearPredictors, params: Params) -> list[Diagnosis]:
    reached: dict[str, list[int]] = {}
    for j, family in enumerate(regression.families):
        for auxiliary in family.scales.auxiliaries if family.scales else ():
            if (
                auxiliary.limit
                and auxiliary.bounds
                and params[regression.prefix + auxiliary.name][j] > 0.999 * auxiliary.bounds[1]
            ):
                reached.setdefault(auxiliary.limit, []).append(j)
    return [
        Diagnosis("parameter_at_limit", f"Component {listing(which)} is {limit}.")
        for limit, which in reached.items()
    ]
