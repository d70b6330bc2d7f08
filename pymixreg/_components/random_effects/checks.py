"""What the user should know about the data of a model with random effects, and about its fit."""

import numpy as np

from pymixreg._arrays import Array
from pymixreg._compiled.em.calls import accumulate
from pymixreg._components.contract import Components
from pymixreg._components.passes import no_proportions
from pymixreg._data.design import Design
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing
from pymixreg._parameters.layout import Layout, Parameter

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


def about_the_fit(
    parameter: Parameter, design: Design, cov: Array, negligible: float
) -> list[Diagnosis]:
    lengths = np.linalg.norm(np.linalg.inv(design.basis), axis=0)
    deviations = np.sqrt(np.abs(parameter.to_user(cov).diagonal(axis1=1, axis2=2))) * lengths
    by_cause: dict[str, list[int]] = {}
    for j in np.flatnonzero(parameter.constraint.at_boundary(cov).any(axis=(1, 2))).tolist():
        if vanished := np.array(design.terms)[deviations[j] < negligible].tolist():
            what = f"the variance of {listing(vanished)} is 0"
        elif len(design.terms) == 2:
            what = "the correlation of its two effects is ±1"
        else:
            what = "one effect is perfectly correlated with the others"
        by_cause.setdefault(what, []).append(j)
    return [
        Diagnosis(
            "singular_random_cov",
            f"{parameter.name} of component {listing(which)} is singular: {what}. The fit is a "
            "maximum, and its lines and classes are usable, but the groups there vary in fewer "
            "ways than random= allows.",
            "Simplify random=, share random_cov if you have not, or lower k.",
        )
        for what, which in by_cause.items()
    ]


def about_the_pairs(rows: Rows, design: Array, alone: bool) -> list[Diagnosis]:
    """The covariance shows in pairs of a group's rows, and in single rows too if `alone`."""
    q, products = len(design), (design[:, None] * design).reshape(-1, rows.n_rows)
    grams = rows.by_unit(products).reshape(q, q, -1)
    information = np.einsum("acg,bdg->abcd", grams, grams).reshape(q * q, -1)
    size = information.trace()
    information -= 0 if alone else products @ products.T
    symmetric = np.eye(q * q) + np.eye(q * q).reshape(q, q, -1).swapaxes(0, 1).reshape(q * q, -1)
    if np.linalg.matrix_rank(symmetric @ information @ symmetric, 1e-10 * size) == q * (q + 1) // 2:
        return []
    return [
        Diagnosis(
            "not_identifiable",
            "random_cov is not identifiable from these groups, so many values of it fit about "
            "equally well. Either the groups have too few rows, or a term of random= does not vary "
            "within them.",
            "Take a term out of random=.",
        )
    ]


def about_normal_errors(components: Components, table: Table, scale: float) -> list[Diagnosis]:
    """Sigma and the covariance are identified if their expected information has full rank."""
    rows = table.rows.thinned(_MOST_GROUPS)
    layout = Layout(components.parameters)
    params = layout.unpack(np.zeros(layout.size))
    # With errors as large as the effects, neither can hide the other.
    params[components.parameters[1].name] = np.full(components.k, scale)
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
