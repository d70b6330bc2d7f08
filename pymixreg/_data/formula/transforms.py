"""What formulaic's transforms would learn from all rows, with each weight counted as copies.

formulaic learns from one unweighted column in memory. Here the column is visited a piece at a
time, so the same code serves frequency weights and the partitions of a Dask frame.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from formulaic.transforms import TRANSFORMS

from pymixreg._arrays import Array
from pymixreg._compat import formulaic
from pymixreg._data.formula.probing import columns_of

Visit: TypeAlias = Callable[[Callable[[Array, Array], Any]], list[Any]]
"""Applies a function to each piece of a column, with that piece's weights."""
State: TypeAlias = dict[Any, Any]

_BINS_A_PIECE = 256
"""The values that each partition sends to bracket a quantile. More make the second pass smaller."""


def is_built_in(transform: Any) -> bool:
    return any(transform is TRANSFORMS[name] for name in _LEARNERS)


def options_of(transform: Any, arguments: tuple[Any, ...], keywords: Any) -> tuple[Any, State]:
    """The column that a built-in transform is given, and all its other arguments by name."""
    bound = inspect.signature(transform).bind(*arguments, **keywords)
    bound.apply_defaults()
    (_, column), *others = bound.arguments.items()
    return column, {name: value for name, value in others if name != formulaic.STATE}


def learn_state(transform: Any, options: State, visit: Visit) -> State:
    learner = next(each for name, each in _LEARNERS.items() if transform is TRANSFORMS[name])
    return learner(transform, options, visit)


def _total(visit: Visit, function: Callable[[Array, Array], Any]) -> Any:
    return np.sum(visit(function), axis=0)


def _state_after(transform: Any, column: Any, options: State) -> State:
    """Let a transform write its own state, from arguments that leave it nothing to learn."""
    state: State = {}
    transform(np.asarray(column, dtype=float), **options, **{formulaic.STATE: state})
    return state


def _scaling(_: Any, options: State, visit: Visit) -> State:
    centre, scale = options.get("center", True), options.get("scale", options.get("rescale", False))
    count, ddof = _total(visit, lambda x, w: w.sum()), options.get("ddof", 1)
    if centre is True:
        centre = _total(visit, lambda x, w: w @ x) / count
    if scale is True:
        squares = _total(visit, lambda x, w: w @ (x - centre) ** 2)
        # Weights that total about 1 leave no degree of freedom to take away.
        scale = np.sqrt(squares / (count - ddof if count >= ddof + 1 else count))
    given = {"center": centre, "scale": scale, "ddof": ddof}
    return _state_after(TRANSFORMS["scale"], 0.0, given)


def _polynomial(_: Any, options: State, visit: Visit) -> State:
    """Stieltjes' procedure: each degree's norm and centre define the next polynomial."""
    if options["raw"]:
        return {}
    centres: list[float] = []
    norms: list[float] = []
    for _degree in range(options["degree"] + 1):
        norm, moment = _total(visit, partial(_polynomial_sums, tuple(centres), tuple(norms)))
        centres.append(moment / norm)
        norms.append(norm)
    return formulaic.polynomial_state(centres, norms)


def _polynomial_sums(centres: Any, norms: Any, x: Array, weights: Array) -> tuple[Any, Any]:
    before, current = np.zeros_like(x), np.ones_like(x)
    for j, centre in enumerate(centres):
        before, current = current, (x - centre) * current - norms[j] / norms[max(j - 1, 0)] * before
    squares = weights * current**2
    return squares.sum(), squares @ x


def _bounds(options: State, visit: Visit) -> dict[str, float]:
    ends = np.array(visit(lambda x, _: (x.min(initial=np.inf), x.max(initial=-np.inf))))
    found = {"lower_bound": ends[:, 0].min(), "upper_bound": ends[:, 1].max()}
    return {name: found[name] if options[name] is None else options[name] for name in found}


def _within(visit: Visit, low: float, high: float) -> Visit:
    def inside(function: Callable[[Array, Array], Any], x: Array, weights: Array) -> Any:
        kept = (low <= x) & (x <= high)
        return function(x[kept], weights[kept])

    return lambda function: visit(partial(inside, function))


def _basis_spline(transform: Any, options: State, visit: Visit) -> State:
    options = options | _bounds(options, visit)
    ends = options["lower_bound"], options["upper_bound"]
    count = (options["df"] or 0) - options["degree"] - bool(options["include_intercept"])
    if count > 0 and options["knots"] is None:
        inside = visit if options["extrapolation"] == "extend" else _within(visit, *ends)
        knots = _quantiles(inside, np.linspace(0, 1, count + 2)[1:-1])
        options |= {"df": None, "knots": knots.tolist()}
    return _state_after(transform, ends, options)


def _cubic_spline(transform: Any, options: State, visit: Visit) -> State:
    """Its knots are quantiles of the distinct values, on which copies have no effect."""
    options = options | _bounds(options, visit)
    ends, constraints = (options["lower_bound"], options["upper_bound"]), options["constraints"]
    n_constraints = 0 if constraints is None else len(np.atleast_2d(constraints))
    count = (options["df"] or 0) - 2 + n_constraints + options["cyclic"]
    if options["df"] and count > 0 and options["knots"] is None:
        distinct = np.unique(np.concatenate(_within(visit, *ends)(lambda x, _: np.unique(x))))
        options |= {"df": None, "knots": np.quantile(distinct, np.linspace(0, 1, count + 2)[1:-1])}
    if isinstance(constraints, str) and constraints == "center":
        free = options | {"constraints": None, "df": options["df"] and options["df"] + 1}
        if free["extrapolation"] == "zero":
            # formulaic centres the spline before it sets the rows beyond the bounds to zero.
            free["extrapolation"] = "extend"
        sums = _total(visit, partial(_spline_sums, free))
        options["constraints"] = sums[None] / _total(visit, lambda x, w: w.sum())
    return _state_after(transform, ends, options)


def _spline_sums(options: State, x: Array, weights: Array) -> Array:
    # The transform is looked up by name, since it does not pickle. `cyclic` is among the options.
    return np.array(columns_of(TRANSFORMS["cr"](x, **options))) @ weights


def _quantiles(visit: Visit, levels: Array) -> Array:
    """Exactly NumPy's default quantiles of the copies, without gathering the whole column.

    The values are counted in bins, and only the bins that hold a wanted rank are gathered.
    """
    sketches = visit(lambda x, w: (np.sort(x)[:: 1 + len(x) // _BINS_A_PIECE], w.min(initial=1)))
    edges = np.unique(np.concatenate([points for points, _ in sketches]))
    if not len(edges):
        raise ValueError("no value lies between the spline's bounds")

    def bin_of(x: Array) -> Array:
        return edges.searchsorted(x, "right") - 1

    counts = _total(visit, lambda x, w: np.bincount(bin_of(x), w, len(edges)))
    # Where some weights are below 1, the lightest row stands for one copy.
    copy = max(min(least for _, least in sketches), 1e-12 * counts.sum())
    places = (counts.sum() / copy - 1) * levels
    ranks = (np.floor(places) + np.array([[0.5], [1.5]])) * copy
    bins = np.minimum(counts.cumsum().searchsorted(ranks), len(edges) - 1)

    def gather(x: Array, weights: Array) -> Array:
        wanted = np.isin(bin_of(x), bins)
        distinct, which = np.unique(x[wanted], return_inverse=True)
        return np.array([distinct, np.bincount(which, weights[wanted], len(distinct))])

    counts[bins] = 0
    # Each bin that was not gathered stands as one value, with the weight of all that it holds.
    values, weights = np.hstack([*visit(gather), [edges, counts]])
    order = np.argsort(values)
    found = np.minimum(weights[order].cumsum().searchsorted(ranks), len(order) - 1)
    below, above = values[order][found]
    return below + (places - np.floor(places)) * (above - below)


_LEARNERS: dict[str, Callable[[Any, State, Visit], State]] = {
    "center": _scaling,
    "scale": _scaling,
    "standardize": _scaling,
    "poly": _polynomial,
    "bs": _basis_spline,
    "cr": _cubic_spline,
    "cc": _cubic_spline,
}
