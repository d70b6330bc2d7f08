"""What the user should know about the data of a model with random effects, and about its fit."""

import numpy as np

from pymixreg._arrays import Array
from pymixreg._compiled.em.calls import accumulate
from pymixreg._components.passes import no_proportions
from pymixreg._components.random_effects.structure import EffectsStructure
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing
from pymixreg._parameters.layout import Layout

_MOST_GROUPS = 20_000
"""A sample of so many groups shows whether the covariance is identified."""


def about_the_sizes(sizes: Array) -> list[Diagnosis]:
    """`sizes` are the components' expected numbers of groups."""
    if not (lone := np.flatnonzero(np.round(sizes) == 1).tolist()):
        return []
    return [
        Diagnosis(
            "lone_group",
            f"Component {listing(lone)} holds only one group, whose own effects cannot be told "
            "from the component's line. It is an unusual group rather than a class.",
            "Look at that group with classify(), or lower k.",
        )
    ]


def about_the_fit(components: EffectsStructure, cov: Array) -> list[Diagnosis]:
    parameter, design = components.parameters[-1], components.design
    lengths = np.linalg.norm(np.linalg.inv(design.basis), axis=0)
    deviations = np.sqrt(np.abs(parameter.to_user(cov).diagonal(axis1=1, axis2=2))) * lengths
    by_cause: dict[str, list[int]] = {}
    for j in np.flatnonzero(parameter.constraint.at_boundary(cov).any(axis=(1, 2))).tolist():
        if vanished := np.array(design.terms)[
            deviations[j] < components.covariance.negligible
        ].tolist():
            what = f"the variance of {listing(vanished)} is 0"
        elif len(design.terms) == 2:
            what = "the correlation of its two effects is ±1"
        else:
            what = "one effect is perfectly correlated with the others"
        by_cause.setdefault(what, []).append(j)
    return [
        Diagnosis(
            "singular_random_cov",
            f"{components.cov} of component {listing(which)} is singular: {what}. The fit is a "
            "maximum, and its lines and classes are usable, but the groups there vary in fewer "
            "ways than random= allows.",
            "Take a term out of random=, or share random_cov.",
        )
        for what, which in by_cause.items()
    ]


def about_the_data(components: EffectsStructure, table: Table) -> list[Diagnosis]:
    """Sigma and the covariance are identified if their expected information has full rank."""
    rows = table.rows.thinned(_MOST_GROUPS)
    layout = Layout(components.parameters)
    params = layout.unpack(np.zeros(layout.size))
    # With errors as large as the effects, neither can hide the other.
    params[components.sigma] = np.full(components.k, components.lines.scales.scale)
    engine = components.fast.engine(rows, no_proportions(components.k))
    sums = accumulate(engine, layout.pack(params), np.ones((components.k, rows.n_units)))
    sigma, cov = (each.constraint for each in components.parameters[1:])
    slopes = np.zeros((components.k, 1 + cov.index[0].size, sigma.size + cov.size))
    slopes[:, 0, : sigma.size] = sigma.dense_slopes
    slopes[:, 1:, sigma.size :] = cov.dense_slopes.reshape(slopes[:, 1:, sigma.size :].shape)
    p = len(rows.X)
    values = np.linalg.eigvalsh((slopes.mT @ sums["information"][:, p:, p:] @ slopes).sum(axis=0))
    if values.min(initial=np.inf) > 1e-13 * values.max(initial=0):
        return []
    return [
        Diagnosis(
            "not_identifiable",
            "sigma and random_cov are not identifiable from these groups, so many values of them "
            "fit equally well. Either the groups have too few rows, or a term of random= does "
            "not vary within them.",
            "Take a term out of random=, or fix sigma.",
        )
    ]
