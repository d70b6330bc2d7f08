"""Ordinal responses without predictors, which are latent classes in other coordinates.

Their thresholds allow any probabilities of the levels. EM for those is exact and far quicker.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from pymixreg._arrays import Params
from pymixreg._components.contract import Components, Equivalent
from pymixreg._components.multivariate.latent_classes import LatentClasses
from pymixreg._components.regression.components import Regression
from pymixreg._data.rows import Rows
from pymixreg._parameters.links import INCREASING


def as_latent_classes(members: Sequence[Components], rows: Rows) -> Equivalent | None:
    if rows.offset is not None or not all(map(_has_only_thresholds, members)):
        return None
    thresholds = [member.parameters[1] for member in members]
    n_levels = np.array([each.constraint.index.shape[1] + 1 for each in thresholds])
    possible = np.arange(n_levels.max()) < n_levels[:, None]
    item, level = np.nonzero(possible)

    def back(params: Params) -> Params:
        values = {member.parameters[0].name: np.empty((member.k, 0)) for member in members}
        for parameter, probs, count in zip(
            thresholds, params["probs"].swapaxes(0, 1), n_levels, strict=True
        ):
            # A level of no probability would make two thresholds equal.
            probs = probs[:, :count] + 1e-12
            values[parameter.name] = special.logit(
                probs.cumsum(axis=1)[:, :-1] / probs.sum(axis=1, keepdims=True)
            )
        return params | values

    cells = replace(rows, y=1.0 * (rows.y[item] == level[:, None]))
    return Equivalent(LatentClasses(members[0].k, possible, (item, level)), cells, back)


def _has_only_thresholds(member: Components) -> bool:
    if not (isinstance(member, Regression) and member.is_plain) or member.design.terms:
        return False
    links = [predictor.link for predictor in member.predictors[1:]]
    return links == [INCREASING] and "thresholds" not in member.shared
