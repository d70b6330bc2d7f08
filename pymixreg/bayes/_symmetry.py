"""Which components a PyMC model treats alike.

Two components are alike if some change of the model's variables swaps them in every parameter, and
keeps both the joint density and the volume. The changes that are tried are swaps along an axis,
and for two components also the mirror images of a logit and of a share. Finding one proves that the
labels mean nothing. Where none is found, the labels are left as they are, which is always safe.
"""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace

from pymixreg._arrays import Array, Tensor
from pymixreg._compat.pytensor import ancestors, graph_inputs, uncompiled
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import Parameter
from pymixreg.bayes._given import restricted

Change: TypeAlias = Callable[[Array, Array], Array]
"""From a variable's value and an order of the components to its new value."""
_SPREADS = (0.1, 1.0, 1.0, 3.0)
"""How far from the initial point the model is probed, so that a narrow or a wide prior shows."""
_MOST_TRIED = 256
"""The ways of matching variables to components that are tried. Each costs an evaluation."""


class Probe:
    """Evaluates parts of a model near its initial point, without compiling."""

    def __init__(self, model: Any, overrides: Mapping[Tensor, Array] | None = None) -> None:
        self.model, point = model, {}
        if model.free_RVs:
            with uncompiled():
                point = make_initial_point_fn(model=model, overrides=overrides)(0)
        self.inputs = [model.rvs_to_values[each] for each in model.free_RVs]
        self.start = [np.asarray(point[each.name]) for each in self.inputs]

    def function(self, outputs: Sequence[Tensor]) -> Any:
        """Of the unconstrained values, or None if the outputs need more than those."""
        outputs = self.model.replace_rvs_by_values(list(outputs))
        for each in graph_inputs(outputs):
            if not isinstance(each, Constant | SharedVariable) and each not in self.inputs:
                return None
        return interpreted(self.inputs, outputs)

    def unconstraining(self) -> Any:
        """The function from the values of the free variables to their unconstrained values."""
        stand_ins = {each: each.type() for each in self.model.free_RVs}
        transforms, outputs = self.model.rvs_to_transforms, []
        for variable, value in stand_ins.items():
            if (transform := transforms[variable]) is not None:
                value = transform.forward(value, *variable.owner.inputs)
                value = graph_replace(value, stand_ins, strict=False)
            outputs.append(value)
        return interpreted(list(stand_ins.values()), outputs)

    def points(self) -> Iterator[list[Array]]:
        """They come in opposite pairs, so that a bound on either side is met."""
        rng = np.random.default_rng(0)
        for spread in _SPREADS:
            steps = [spread * rng.normal(size=v.shape) * (v.dtype.kind == "f") for v in self.start]
            for sign in (1, -1):
                pairs = zip(self.start, steps, strict=True)
                yield [np.asarray(value + sign * step, value.dtype) for value, step in pairs]


def interpreted(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    with uncompiled():
        function = compile_graph(inputs, outputs, on_unused_input="ignore")

    def call(values: Sequence[Array]) -> list[Array]:
        with np.errstate(all="ignore"):
            return [np.array(each) for each in function(*values)]

    return call


def sets_under(
    probe: Probe,
    spec: Specification,
    given: Mapping[str, Tensor],
    dims: Collection[str],
    ignored: Collection[Tensor] = (),
) -> Array:
    """Split the sets of exchangeable components where the model tells components apart.

    `given` holds parameters, with the component as their first axis. `dims` are the model's
    names for that axis, and `ignored` are variables whose densities are known to be symmetric.
    """
    model, k, exchangeable_sets = probe.model, spec.k, spec.exchangeable_sets
    # An offset has no `Parameter`.
    values = {spec.layout.by_name.get(name): value for name, value in given.items()}
    if not values or np.array_equal(exchangeable_sets, np.arange(k)):
        return exchangeable_sets
    if spec.layout.levelled & set(given):
        # A swap would have to shift the intercepts and the thresholds together.
        return np.arange(k)
    sources = set(ancestors(values.values()))
    declared = {v: tuple(model.named_vars_to_dims.get(v.name, ())) for v in model.free_RVs}
    moved = {v for v in model.free_RVs if v in sources or set(declared[v]) & set(dims)}
    terms = [
        each
        for each in (*model.basic_RVs, *model.potentials)
        if each not in ignored and not moved.isdisjoint(ancestors([each]))
    ]
    with uncompiled():
        density = model.logp(terms, jacobian=False) if terms else pt.constant(0.0)
    evaluate = probe.function([density, *values.values(), *model.free_RVs])
    if evaluate is None:
        return np.arange(k)
    unconstrain, cut = probe.unconstraining(), 1 + len(values)
    states = [evaluate(point) for point in probe.points()]
    of_mixing = set(ancestors([v for p, v in values.items() if p in spec.mixing.parameters]))
    choices = [
        _changes(value.shape, declared[v], dims, k, v in of_mixing) if v in moved else [_unchanged]
        for v, value in zip(model.free_RVs, states[0][cut:], strict=True)
    ]

    def keeps(state: list[Array], changes: Sequence[Change], order: Array) -> bool:
        pairs = zip(changes, state[cut:], strict=True)
        image = evaluate(unconstrain([np.array(change(v, order)) for change, v in pairs]))
        with np.errstate(all="ignore"):
            return np.allclose(image[0], state[0], 1e-10, 1e-7, equal_nan=True) and all(
                _is_reordered(p, old, new, order)
                for p, old, new in zip(values, state[1:], image[1:], strict=False)
            )

    def alike(i: int, j: int) -> bool:
        order = np.arange(k)
        order[[i, j]] = j, i
        tried = itertools.islice(itertools.product(*choices), _MOST_TRIED)
        return any(all(keeps(state, changes, order) for state in states) for changes in tried)

    found = np.arange(k)
    # Where no point has any density, the comparison would prove nothing.
    for j in range(k if any(np.isfinite(state[0]) for state in states) else 0):
        leaders = (
            i for i in range(j) if found[i] == i and exchangeable_sets[i] == exchangeable_sets[j]
        )
        found[j] = next((i for i in leaders if alike(i, j)), j)
    return found


def _is_reordered(parameter: Parameter | None, old: Array, new: Array, order: Array) -> bool:
    if parameter is None:
        return np.allclose(new, old[order], 1e-7, 1e-12, True)
    expected = restricted(parameter, old[parameter.reordering(order)])
    return np.allclose(restricted(parameter, new), expected, 1e-7, 1e-12, True)


def _changes(
    shape: tuple[int, ...], declared: tuple[str, ...], dims: Collection[str], k: int, mixing: bool
) -> list[Change]:
    """What swapping two components might do to one variable, with the likeliest first."""
    if axes := [axis for axis, dim in enumerate(declared) if dim in dims]:
        return [partial(_along, axes)]
    swaps: list[Change] = [partial(_along, [axis]) for axis, size in enumerate(shape) if size == k]
    if len(pair := [axis for axis, size in enumerate(shape) if size == k][:2]) == 2:
        swaps.append(partial(_along, pair))
    changes = [_unchanged, *swaps] if declared else [*swaps, _unchanged]
    mirrors: list[Change] = [lambda value, _: -value, lambda value, _: 1 - value]
    return changes + mirrors if mixing and k == 2 else changes


def _unchanged(value: Array, order: Array) -> Array:
    return value


def _along(axes: Sequence[int], value: Array, order: Array) -> Array:
    for axis in axes:
        value = value.take(order, axis)
    return value
