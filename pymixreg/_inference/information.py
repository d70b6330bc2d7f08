"""Information matrices in the free coordinates, for any family and mixing."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from pymixreg._arrays import Array, Params
from pymixreg._components.capabilities import Univariate
from pymixreg._data.rows import Rows, Source, concatenate
from pymixreg._model.likelihood import likelihood_of
from pymixreg._model.specification import Specification

_FIRST_STEP = 1e-5
"""In free coordinates: about the cube root of rounding, which suits a central difference."""
_STEP_IN_ERRORS = 1e-3
"""Over so small a part of a standard error, the log-likelihood is quadratic."""
_STRETCHES = 1.0, 30.0, 1000.0
"""Multiples of a step to try in turn. The last is about one standard error."""
_BEND = 0.1
"""A second difference above this share of the first is taken for rounding."""
_SPOILT = 0.25
"""A step is lengthened if rounding spoils more than this share of the total change."""
_NODES_A_PANEL = 4
"""Gauss–Legendre nodes, for panels that are half a normal deviation wide."""
_PANEL_EDGES = special.ndtr(np.linspace(-6.5, 6.5, 27))
_MOST_COUNTS = 400
"""A count with a wider range than this is integrated as if it were continuous."""
_NEARLY_NORMAL = 0.01
"""Below this skewness, normal quantiles are as good as any for the edges of panels."""
_MOST_DESIGN_ROWS = 5000
"""The rows over which the expectation is averaged. Each takes hundreds of nodes."""
_ROWS_A_CHUNK = 100
"""The rows whose nodes are held at once."""
_SIMULATED_UNITS = 200_000
"""Where there is no quadrature. The errors are then right to about 0.3%."""


def curvature(gradient: Callable[[Array], Array], free: Array) -> Array:
    """Minus the Hessian, by central differences of the exact gradient.

    Components can differ in width by many orders, so each step shrinks to suit its coordinate.
    """
    columns = []
    for i, unit in enumerate(np.eye(len(free))):
        step = _FIRST_STEP
        for _ in range(4):
            with np.errstate(all="ignore"):
                column = (gradient(free - step * unit) - gradient(free + step * unit)) / (2 * step)
            reach = step * np.sqrt(abs(column[i]))
            if reach < 10 * _STEP_IN_ERRORS:
                break
            step *= _STEP_IN_ERRORS / reach if np.isfinite(reach) else 1e-3
        columns.append(column)
    matrix = np.array(columns).reshape(len(free), len(free))
    return (matrix + matrix.T) / 2


def axes(spec: Specification, rows: Rows) -> Array:
    """(coordinate, axis): directions along which the likelihood can be differentiated well.

    They are the coordinates themselves, unless thresholds take the place of an intercept. The
    predictors then keep their means, and a slope of calendar years is nearly the same direction as
    the first threshold. So the axis of each slope moves that threshold along with the line.
    """
    found, regression = np.eye(spec.layout.size), spec.regression
    if regression is None or not regression.design.centred or not len(rows.X):
        return found
    slopes = regression.coefficient_slopes(spec.layout, np.zeros(spec.layout.size))
    of_threshold, means = slopes[:, len(rows.X)], rows.X.mean(axis=1)
    means[: int(regression.design.has_levels)] = 0.0
    if (first := of_threshold.any(axis=0)).any():
        to_first = np.linalg.pinv(of_threshold[:, first])
        found[first] = to_first @ (means @ slopes[:, : len(rows.X)])
        found[first, first] = 1 / np.abs(of_threshold[:, first]).max(axis=0)
    return found


def observed(spec: Specification, source: Source, free: Array, along: Array) -> Array:
    """The information in coordinates whose axes are the columns of `along`."""
    if not spec.components.traits.smooth:
        # A maximum lies on kinks, where the curvature is infinite.
        return along.T @ score_products(spec, source, free, _FIRST_STEP * along.T) @ along

    likelihood = likelihood_of(spec, source)

    def gradient(shift: Array) -> Array:
        return likelihood.value_and_gradient(free + along @ shift)[1] @ along

    return curvature(gradient, np.zeros(len(free)))


def steps_for(information: Array, along: Array) -> Array:
    """(step, coordinate): a short step along each of the axes that an information refers to."""
    sizes = np.minimum(_FIRST_STEP, _STEP_IN_ERRORS / np.sqrt(np.abs(information.diagonal()) + 1))
    return (along * sizes).T


def by_coordinate(differences: Array, steps: Array) -> Array:
    """Turn a function's (step, ...) changes over each step into (coordinate, ...) slopes."""
    if not differences.size:
        return differences
    return np.linalg.solve(steps, differences.reshape(len(steps), -1)).reshape(differences.shape)


def slopes_of(
    function: Callable[[Params], Array], spec: Specification, free: Array, steps: Array
) -> Array:
    """(coordinate, ...): central differences of a function of the parameters."""
    unpack = spec.layout.unpack
    changes = [(function(unpack(free + s)) - function(unpack(free - s))) / 2 for s in steps]
    return by_coordinate(np.array(changes), steps)


def scores(spec: Specification, rows: Rows, free: Array, steps: Array) -> Array:
    """(coordinate, block): the gradient of each independent block's log-likelihood."""

    def by_unit(state: Array) -> Array:
        return spec.infer(rows, spec.layout.unpack(state)).by_block

    def change(step: Array) -> Array:
        """The log density of a huge count has few digits, which a short step would not move."""
        tried = []
        for stretch in _STRETCHES:
            above, below = by_unit(free + stretch * step), by_unit(free - stretch * step)
            bend, rise = np.abs(above + below - 2 * middle), np.abs(above - below)
            spoilt = rise @ (bend > _BEND * rise) / rise.sum() if rise.any() else 1.0
            tried.append((spoilt, (above - below) / (2 * stretch)))
            if tried[-1][0] < _SPOILT:
                break
        return min(tried, key=lambda each: each[0])[1]

    middle = by_unit(free)
    changes = np.array([change(step) for step in steps]).reshape(len(free), len(middle))
    return by_coordinate(changes, steps)


def score_products(spec: Specification, source: Source, free: Array, steps: Array) -> Array:
    """The weighted sum of the outer products of the units' scores."""
    return sum(source.map(partial(_score_products, spec, free, steps)))  # type: ignore[return-value]


def _score_products(spec: Specification, free: Array, steps: Array, rows: Rows, _: int) -> Array:
    by_block = scores(spec, rows, free, steps)
    return rows.as_blocks.weighted(by_block) @ by_block.T


def expected(spec: Specification, rows: Rows, free: Array, steps: Array, total: float) -> Array:
    """The mean of the scores' outer products over responses from the model, times `total`."""
    params, rows = spec.layout.unpack(free), rows.thinned(_MOST_DESIGN_ROWS)
    components, alone = spec.components, rows.group is None and rows.labels is None
    if alone and isinstance(components, Univariate) and components.distribution(rows, params):
        chunks = np.array_split(np.arange(rows.n_units), 1 + rows.n_units // _ROWS_A_CHUNK)
        pieces = (_quadrature(spec, rows.take(chunk), params) for chunk in chunks)
    else:
        rng, copies = np.random.default_rng(0), -(-_SIMULATED_UNITS // 10 // rows.n_units)
        repeated = concatenate([rows] * copies)
        repeated = repeated.with_weights(repeated.weighted(np.full(repeated.n_units, 0.1 / copies)))
        pieces = (spec.simulate(repeated, params, rng)[0] for _ in range(10))
    products = sum(score_products(spec, piece, free, steps) for piece in pieces)
    return np.asarray(products) * total / rows.total_weight


def _quadrature(spec: Specification, rows: Rows, params: Params) -> Rows:
    """Repeat each row at nodes of its response, with weights that sum to the row's own."""
    assert isinstance(spec.components, Univariate)
    distribution = spec.components.distribution(rows, params)
    quantiles = _quantiles(distribution, spec.components.traits.discrete)
    edges = np.sort(quantiles.reshape(-1, rows.n_rows), axis=0)
    if spec.components.traits.discrete and (edges[-1] - edges[0]).max() <= _MOST_COUNTS:
        nodes = edges[0] + np.arange((edges[-1] - edges[0]).max() + 1)[:, None]
        widths, nodes = 1.0 * (nodes <= edges[-1]), np.minimum(nodes, edges[-1])
    else:
        # Panels between all components' quantiles follow a narrow one inside a wide one.
        roots, node_weights = np.polynomial.legendre.leggauss(_NODES_A_PANEL)
        half = np.diff(edges, axis=0) / 2
        nodes = (edges[:-1] + half * (1 + roots[:, None, None])).reshape(-1, rows.n_rows)
        widths = (half * node_weights[:, None, None]).reshape(nodes.shape)
    repeated = replace(rows.take(np.tile(np.arange(rows.n_rows), len(nodes))), y=nodes.ravel())
    masses = widths * np.exp(spec.infer(repeated, params).by_block).reshape(nodes.shape)
    return repeated.with_weights(rows.weighted(masses / masses.sum(axis=0)).ravel())


def _quantiles(distribution: Any, discrete: bool) -> Array:
    """(edge, component, row). SciPy searches for those of a count, which is slow if it is huge."""
    levels = _PANEL_EDGES[:, None, None]
    if not discrete:
        return np.asarray(distribution.ppf(levels))
    mean, variance, skewness = distribution.stats(moments="mvs")
    found = np.round(mean + np.sqrt(variance) * special.ndtri(levels))
    exact = np.broadcast_to(~(np.abs(skewness) < _NEARLY_NORMAL) | (variance < 1e4), mean.shape)
    own = (np.broadcast_to(each, mean.shape)[exact] for each in distribution.args)
    found[:, exact] = distribution.dist.ppf(levels[:, 0], *own)
    return found
