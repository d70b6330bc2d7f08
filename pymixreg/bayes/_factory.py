"""Putting a mixture into a PyMC model, and giving it new rows there."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable

from pymixreg._arrays import Array, Params, Tensor
from pymixreg._data.coordinates import labels_of
from pymixreg._data.rows import OFFSET, Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import PAIRS, Layout, Parameter
from pymixreg.bayes import _given as given_values
from pymixreg.bayes._likelihood import LikelihoodGraph
from pymixreg.bayes._names import AS_USED, EXCHANGEABLE_SETS, HAS_OFFSET, scope_of, split
from pymixreg.bayes._namespace import PYTENSOR
from pymixreg.bayes._rows import VARIABLES, GraphRows, arrays_of, read_new
from pymixreg.bayes._symmetry import Probe, sets_under
from pymixreg.bayes._variables import one_event, under_prior
from pymixreg.mixing._independent import Varying

Model: TypeAlias = pm.Model

_MOST_COPIES = 1_000_000
"""Beyond this total of the weights, a term for each copy of a row would not fit in memory."""
_NEST = 'Put the mixture inside a named model of its own: `with pm.Model("name"):`.'
LATEST: WeakKeyDictionary[Problem, Model] = WeakKeyDictionary()
"""The last model that each mixture was put in, which `posterior` may need to look at."""


@dataclass(frozen=True, eq=False)
class Observation:
    """How a mixture lies in a model."""

    likelihood: LikelihoodGraph
    scope: str
    n_terms: int
    """How many densities and potentials the model had when `EXCHANGEABLE_SETS` was worked out."""


def observations(problem: Problem, model: Model) -> Iterator[tuple[Tensor, Observation]]:
    for variable in model.observed_RVs:
        found = getattr(variable.owner.op, "mixture", None)
        if isinstance(found, Observation) and found.likelihood.spec is problem.spec:
            yield variable, found


def count_terms(model: Model) -> int:
    return len(model.basic_RVs) + len(model.potentials)


def build_model(problem: Problem, given: Mapping[str, Any]) -> Model:
    with pm.Model(coords=_coords(problem, problem.table), model=None) as model:
        values = {
            name: under_prior(prior.parameter, problem.dims[name], prior)
            for name, prior in given.items()
        }
        observe(problem, "y", values)
    return model


def _coords(problem: Problem, table: Table) -> dict[str, Any]:
    columns = {"column": np.arange(len(table.rows.y))} if table.rows.y.ndim > 1 else {}
    return problem.coords | {"row": labels_of(table.index)} | columns


def _require_double_precision() -> None:
    if pytensor.config.floatX != "float64":
        raise ValueError(
            f"PyTensor's floatX is {pytensor.config.floatX!r}, which is too coarse for a mixture's "
            "likelihood. Set pytensor.config.floatX = 'float64', or use Mixture.sample()."
        )


def _model_in_context(method: str) -> Model:
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError(f"{method} needs a PyMC model. Call it inside `with pm.Model():`.")
    return model


def observe(
    problem: Problem, name: str, parameters: Mapping[str, Any], offset: Any = None
) -> Tensor:
    """Everything is checked before the model is changed, so that a mistake can be put right."""
    model, spec, rows = _model_in_context("observe"), problem.spec, problem.table.rows
    _require_double_precision()
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, such as 'y', and not {name!r}.")
    given_values.require_parameters(problem, parameters, "observe")
    scope, arrays, coords = scope_of(model), arrays_of(spec, rows), _coords(problem, problem.table)
    _require_room(
        problem, model, name, [EXCHANGEABLE_SETS, *(VARIABLES[key] for key in arrays)], parameters
    )
    _require_dims(model, coords)
    offset = None if offset is None else _read_offset(problem, model, offset)
    values, exchangeable_sets = _read_all(problem, model, parameters, offset)

    for dim, labels in coords.items():
        if scope + dim not in model.coords:
            model.add_coord(scope + dim, labels)
    for parameter in spec.layout.parameters:
        dims = tuple(scope + dim for dim in problem.dims[parameter.name])
        if parameter.name in values:
            _keep(model, parameter, parameters[parameter.name], values[parameter.name], dims)
        else:
            shift = _mean_level(spec.layout, parameter, values)
            values[parameter.name] = under_prior(parameter, dims, shift=shift)
    offsets = []
    if offset is not None:
        pm.Data(HAS_OFFSET, np.ones(1))
        dims = (f"{scope}component", f"{scope}row")[-offset.ndim :]
        offsets = [
            pm.Deterministic(_name_of_offset(model), offset, dims=dims) + np.zeros((spec.k, 1))
        ]
    data = {key: _data(VARIABLES[key], array) for key, array in arrays.items()}
    pm.Data(EXCHANGEABLE_SETS, exchangeable_sets, dims=f"{scope}component")

    example = rows.take(np.arange(1))
    likelihood = LikelihoodGraph(
        spec, example, tuple(data), frozenset(parameters), _has_copies(rows), bool(offsets)
    )
    if isinstance(spec.mixing, Varying):
        _add_proportions(problem, GraphRows.from_tensors(data), likelihood.working(values), scope)
    variable = one_event(
        name,
        [
            *data.values(),
            *(values[parameter.name] for parameter in spec.layout.parameters),
            *offsets,
        ],
        likelihood.logp,
        likelihood.draw,
        observed=data["y"],
        dims=(f"{scope}row", f"{scope}column")[: rows.y.ndim],
        class_name="Mixture",
    )
    # Each CustomDist has a class of its own, which the copies that `pm.do` makes will have too.
    type(variable.owner.op).mixture = Observation(likelihood, scope, count_terms(model.root))
    LATEST[problem] = model.root
    return variable


def _mean_level(layout: Layout, thresholds: Parameter, values: Params) -> Tensor | None:
    """What the default prior of shared thresholds is relative to: see `Layout.to_priors`."""
    for coef in layout.parameters:
        if coef.levels_in == thresholds.name and layout.is_against_mean_level(coef):
            return values[coef.name][:, 0].mean()
    return None


def _has_copies(rows: Rows) -> bool:
    whole = rows.weights is not None and not (rows.weights % 1).any()
    return whole and rows.total_weight <= _MOST_COPIES


def _data(name: str, array: Array) -> Tensor:
    """`pm.Data` refuses NaN, which it would want to impute. Here it marks a gap."""
    variable = pm.Data(name, np.zeros_like(array))
    variable.set_value(array.astype(variable.dtype))
    return variable


def _add_proportions(problem: Problem, rows: GraphRows, params: Params, scope: str) -> None:
    by_unit = pt.exp(problem.spec.mixing.log_proportions(rows, params, PYTENSOR))
    weights = rows.weighted(pt.ones((rows.n_units,)))
    pm.Deterministic("proportions", by_unit @ weights / weights.sum(), dims=f"{scope}component")


def _require_room(
    problem: Problem, model: Model, name: str, data: list[str], given: Mapping[str, Any]
) -> None:
    scope, known = scope_of(model), model.root.named_vars
    if scope + EXCHANGEABLE_SETS in known:
        raise ValueError(f"This model has a mixture already. {_NEST}")
    if name in (*data, *problem.dims, *_coords(problem, problem.table)):
        raise ValueError(f"name is {name!r}, which the mixture uses for something else.")
    for own in (n for n in problem.spec.layout.by_name if n not in given and scope + n in known):
        raise ValueError(
            f"The model has a variable {own!r}, which observe was not given. Pass it as {own}=, "
            "or rename it to keep the default prior."
        )
    others = [name, *data, *["proportions"] * isinstance(problem.spec.mixing, Varying)]
    if taken := [each for each in others if scope + each in known]:
        raise ValueError(f"The model has {listing(taken)} already. Rename yours. Or else: {_NEST}")


def _require_dims(model: Model, coords: Mapping[str, Any]) -> None:
    scope = scope_of(model)
    for dim, labels in coords.items():
        if scope + dim not in model.coords:
            continue
        theirs = model.coords[scope + dim]
        length = int(model.dim_lengths[scope + dim].eval(mode="FAST_COMPILE"))
        # Components and rows may be called anything, but the order of the terms matters.
        free = theirs is None or dim in ("component", PAIRS, "row", "column")
        if length != len(labels) or not (free or list(theirs) == list(labels)):
            raise ValueError(
                f"The model's dimension {scope + dim!r} is not the mixture's, which is "
                f"{listing(labels)}. Take it from mixture.coords. Or else: {_NEST}"
            )


def _name_of_offset(model: Model) -> str:
    return OFFSET + AS_USED * (scope_of(model) + OFFSET in model.root.named_vars)


def _read_offset(problem: Problem, model: Model, given: Any) -> Tensor:
    """A tensor over rows, or over components and rows."""
    support.require(problem, "An offset tensor", "observe(offset=)")
    shapes = (problem.table.rows.n_rows,), (problem.k, problem.table.rows.n_rows)
    tensor = _stacked(OFFSET, given.values if hasattr(given, "dims") else given).astype("float64")
    evaluate = (probe := Probe(model.root)).function([tensor])
    at_start = evaluate(probe.start)[0] if evaluate else np.zeros(shapes[tensor.ndim > 1])
    if at_start.shape not in shapes:
        raise ValueError(
            f"offset has the shape {at_start.shape}, but must have {shapes[0]}, for the rows that "
            f"the mixture uses, or {shapes[1]}, for its components and those rows. "
            "mixture.coords['row'] has their labels."
        )
    if isinstance(tensor, Constant) and not np.isfinite(at_start).all():
        raise ValueError("offset has values that are missing or infinite.")
    return tensor


def _read_all(
    problem: Problem, model: Model, given: Mapping[str, Any], offset: Tensor | None
) -> tuple[Params, Array]:
    """The user's parameters as the likelihood takes them, and the kinds that their priors leave."""
    spec = problem.spec
    by_component = {OFFSET: offset} if offset is not None and offset.ndim > 1 else {}
    if not given and not by_component:
        return {}, spec.exchangeable_sets
    tensors = {name: _as_tensor(model, problem, name, v) for name, v in given.items()}
    probe, values = Probe(model.root), {}
    evaluate = probe.function(list(tensors.values()))
    at_start = dict(zip(tensors, evaluate(probe.start), strict=True)) if evaluate else {}
    for name, tensor in tensors.items():
        parameter = spec.layout.by_name[name]
        whole = parameter.constraint.index.shape
        # A free input of the user's has only the shape that its type states.
        stated = zip(tensor.type.shape[::-1], (*whole[::-1], *[1] * tensor.ndim), strict=False)
        shape = at_start[name].shape if at_start else tuple(a or b for a, b in stated)[::-1]
        given_values.require_shape(problem, parameter, shape)
        if isinstance(tensor, Constant):
            _require_possible(parameter, np.broadcast_to(tensor.data, whole))
        elif not parameter.constraint.size and spec.k > 1:
            raise ValueError(f"{name!r} is fixed in this mixture, so observe cannot be given it.")
        tensor = pt.specify_shape(tensor, shape) if shape else tensor
        tensor = tensor if shape == whole else pt.broadcast_to(tensor, whole)
        values[name] = pt.specify_shape(given_values.restricted(parameter, tensor, PYTENSOR), whole)
    return values, sets_under(
        probe, spec, values | by_component, [scope_of(model) + dim for dim in ("component", PAIRS)]
    )


def _as_tensor(model: Model, problem: Problem, name: str, value: Any) -> Tensor:
    dims, value = problem.dims[name], problem.aligned(name, value, "observe")
    if isinstance(value, Variable):
        _require_order_of_labels(model, problem, name, value)
    # PyMC's own tensors with named dimensions.
    if hasattr(value, "dims") and hasattr(value, "values"):
        own = {split(dim)[1]: dim for dim in value.dims}
        ordered = [own[dim] for dim in dims if dim in own]
        value = (value.transpose(*ordered) if len(ordered) == len(own) else value).values
    if not isinstance(value, Variable):
        try:
            return pt.as_tensor(np.array(value, dtype=float))
        except (TypeError, ValueError):
            value = _stacked(name, value)
    if value.name is None and hasattr(getattr(value.owner, "op", None), "ndim_supp"):
        raise TypeError(
            f"{name} must be a variable of the model, such as pm.Normal({name!r}, ...), and not a "
            "distribution made by .dist(). Those are for the priors of sample() and to_pymc()."
        )
    declared = [split(dim)[1] for dim in model.root.named_vars_to_dims.get(value.name, ())]
    if sorted(declared) == sorted(dims) and tuple(declared) != dims:
        raise ValueError(f"{name!r} has the dimensions {tuple(declared)}, but must have {dims}.")
    return value.astype("float64")


def _require_order_of_labels(model: Model, problem: Problem, name: str, variable: Tensor) -> None:
    """A dimension of the user's own name may hold the mixture's labels, but only in their order."""
    for declared in model.root.named_vars_to_dims.get(variable.name, ()):
        theirs = list(model.coords.get(declared) or ())
        for ours in (list(problem.coords[dim]) for dim in problem.dims[name][1:]):
            if theirs != ours and set(theirs) == set(ours):
                raise ValueError(
                    f"{name!r} has the labels {listing(theirs)} along {declared!r}, but the "
                    f"mixture has the order {listing(ours)}. Take them from mixture.coords."
                )


def _stacked(name: str, value: Any) -> Tensor:
    try:
        return pt.as_tensor(value)
    except (TypeError, ValueError, NotImplementedError):
        raise TypeError(f"{name} must be a tensor or an array of numbers, not {value!r}.") from None


def _require_possible(parameter: Parameter, numbers: Array) -> None:
    used, exists = given_values.restricted(parameter, numbers), parameter.constraint.exists
    given_values.require_in_range(parameter, used, "observe")
    if not np.allclose(used[exists], given_values.against_reference(parameter, numbers)[exists]):
        raise ValueError(
            f"The values of {parameter.name!r} break what the mixture holds fixed or shared."
        )


def _keep(model: Model, parameter: Parameter, given: Any, used: Tensor, dims: Any) -> None:
    """See that the draws will hold a parameter, and that its name will not mislead."""
    known, name = model.root.named_vars, parameter.name
    holder = known.get(scope_of(model) + name)
    if holder is None and known.get(getattr(given, "name", None)) is not given:
        pm.Deterministic(name, used, dims=dims)
    elif holder is not None and holder is not given:
        pm.Deterministic(name + AS_USED, used, dims=dims)


def set_data(problem: Problem, data: Any) -> list[Diagnosis]:
    """Returns what the user should know of the new rows."""
    model = _model_in_context("set_data")
    found = [each for _, each in observations(problem, model)]
    found = found or [each for _, each in observations(problem, model.root)]
    if len(found) > 1:
        found = [each for each in found if each.scope == scope_of(model)] or found
    if len(found) != 1:
        raise ValueError(
            "set_data needs the model in context to hold this Mixture once, from observe or "
            f"to_pymc, but it holds it {len(found)} times."
        )
    scope, likelihood = found[0].scope, found[0].likelihood
    table, has_responses, diagnoses = read_new(problem, data)
    if likelihood.by_copy:
        support.require(replace(problem, table=table), "A parametric bootstrap", "set_data")
    arrays = arrays_of(problem.spec, table.rows, has_responses)
    variables = {key: model.root[scope + VARIABLES[key]] for key in likelihood.keys}
    if not all(isinstance(each, SharedVariable) for each in variables.values()):
        raise ValueError("The data of this model have been frozen, so set_data cannot change them.")
    model.set_dim(f"{scope}row", table.rows.n_rows, labels_of(table.index))
    for key, variable in variables.items():
        variable.set_value(arrays[key].astype(variable.dtype))
    return diagnoses
