"""Finding a mixture's parameters among the draws of any sampler, and putting them in order."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymixreg._arrays import Array, Params
from pymixreg._compat import arviz
from pymixreg._data.rows import OFFSET
from pymixreg._messages import listing, nearest
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import PAIRS, Parameter
from pymixreg.bayes import _given as given_values
from pymixreg.bayes._names import AS_USED, EXCHANGEABLE_SETS, HAS_OFFSET, split

_SAMPLE = ("chain", "draw")


@dataclass(frozen=True, eq=False)
class Found:
    """Where a mixture lies in some draws."""

    problem: Problem
    groups: Mapping[str, xr.Dataset]
    scope: str
    variables: Mapping[str, str]
    """The name there of each parameter that is estimated."""

    @classmethod
    def among(cls, problem: Problem, idata: Any, names: Mapping[str, str] | None) -> "Found":
        groups = {"posterior": idata} if isinstance(idata, xr.Dataset) else arviz.groups(idata)
        if not set(_SAMPLE) <= set(groups.get("posterior", xr.Dataset()).dims):
            raise TypeError(
                "idata must have a posterior by chain and draw, as what pm.sample returns has. "
                "After pm.fit, give the result of its sample()."
            )
        if not isinstance(names := {} if names is None else names, Mapping):
            raise TypeError("names must map the mixture's parameters to yours: {'coef': 'beta'}.")
        given_values.require_parameters(problem, names, "names")
        groups = {"constant_data": xr.Dataset()} | groups
        known = [str(name) for each in ("posterior", "constant_data") for name in groups[each]]
        wanted = [p.name for p in problem.spec.layout.parameters if p.constraint.size]

        def in_scope(scope: str) -> Found:
            variables = {}
            for name in wanted:
                own = [scope + name + AS_USED, scope + name]
                own = [scope + names[name], names[name]] if name in names else own
                if present := [each for each in own if each in known]:
                    variables[name] = present[0]
            return cls(problem, groups, scope, variables)

        scopes = [in_scope(s) for s in dict.fromkeys(["", *(split(name)[0] for name in known)])]
        best = max(scopes, key=lambda found: found._fitness)
        for name in (name for name in wanted if name not in best.variables):
            own = names.get(name, best.scope + name)
            raise ValueError(
                f"The posterior has no variable {own!r}. {nearest(own, known)} If {name!r} has "
                f"another name in your model, give it as names={{{name!r}: ...}}."
            )
        rivals = [each for each in scopes if each._fitness == best._fitness]
        if any(each.variables != best.variables for each in rivals):
            raise ValueError(
                f"The posterior has mixtures like this one in {listing(r.scope for r in rivals)}. "
                "Tell which is meant with names=."
            )
        return best

    @property
    def _fitness(self) -> tuple[int, ...]:
        """How well the scope suits the mixture. Its data tell most, if they were stored."""
        rows, constants = self.problem.table.rows, self.groups["constant_data"]
        observed = self.groups.get("observed_data", xr.Dataset())
        own = [v for name, v in observed.items() if split(name)[0] == self.scope]
        by_name = self.problem.spec.layout.by_name
        return (
            any(np.array_equal(v.to_numpy(), rows.y.T, equal_nan=True) for v in own)
            * (self.scope + EXCHANGEABLE_SETS in constants),
            np.array_equal(constants.get(f"{self.scope}design", ()), rows.X, equal_nan=True),
            len(self.variables),
            sum(self._has_shape(by_name[name]) for name in self.variables),
            sum(split(name)[0] == self.scope for name in self.variables.values()),
        )

    @property
    def posterior(self) -> xr.Dataset:
        return self.groups["posterior"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    def _array(self, parameter: Parameter) -> xr.DataArray:
        """With its dimensions and labels in the mixture's order, where it has the mixture's."""
        name, dims = self.variables[parameter.name], self.problem.dims[parameter.name]
        array = self.groups["posterior" if name in self.posterior else "constant_data"][name]
        sizes = zip(_SAMPLE, self.shape, strict=True)
        array = array.expand_dims({dim: n for dim, n in sizes if dim not in array.dims})
        own = {split(dim)[1]: dim for dim in array.dims}
        for dim in (dim for dim in dims[1:] if dim in own and own[dim] in array.coords):
            labels, theirs = list(self.problem.coords[dim]), array[own[dim]].to_numpy().tolist()
            if sorted(map(str, theirs)) == sorted(labels):
                array = array.isel({own[dim]: [list(map(str, theirs)).index(x) for x in labels]})
        ordered = [own[dim] for dim in dims if dim in own]
        return array.transpose(*_SAMPLE, *(ordered if len(ordered) == array.ndim - 2 else [...]))

    def _has_shape(self, parameter: Parameter) -> bool:
        whole = parameter.constraint.index.shape
        return self._array(parameter).shape[2:] in (whole, whole[1:])

    def draws(self) -> Params:
        """On the working scale, (chain × draw, component, ...)."""
        count, draws = self.shape[0] * self.shape[1], {}
        for parameter in self.problem.spec.layout.parameters:
            whole = parameter.constraint.index.shape
            values = given_values.typical(parameter)[None]
            if parameter.name in self.variables:
                array = self._array(parameter)
                given_values.require_shape(self.problem, parameter, array.shape[2:])
                values = array.to_numpy().astype(float).reshape(count, -1, *whole[1:])
            values = given_values.restricted(parameter, np.broadcast_to(values, (count, *whole)))
            what = f"The variable {self.variables.get(parameter.name)!r}"
            given_values.require_in_range(parameter, values, what)
            draws[parameter.name] = parameter.from_user(np.array(values))
        return draws

    @property
    def name_of_offset(self) -> str | None:
        """That of the tensor which `observe` recorded, if it was given one."""
        constants = self.groups["constant_data"]
        if self.scope + EXCHANGEABLE_SETS in constants and self.scope + HAS_OFFSET not in constants:
            return None
        names = (self.scope + OFFSET + end for end in (AS_USED, ""))
        row, posterior = f"{self.scope}row", self.posterior
        return next((n for n in names if n in posterior and row in posterior[n].dims), None)

    def offset(self) -> Params:
        """(chain × draw, component, row), under its name, if the draws have one."""
        if (name := self.name_of_offset) is None:
            if self.scope + HAS_OFFSET in self.groups["constant_data"]:
                raise ValueError(
                    f"observe was given an offset, and the posterior has no variable "
                    f"{self.scope + OFFSET!r}. Let the sampler record it."
                )
            return {}
        values = self.posterior[name].transpose(*_SAMPLE, ..., f"{self.scope}row").to_numpy()
        if values.shape[-1] != (n_rows := self.problem.table.rows.n_rows):
            raise ValueError(
                f"{name!r} is for {values.shape[-1]} rows, but the mixture has {n_rows}."
            )
        values = values.reshape(self.shape[0] * self.shape[1], -1, n_rows)
        return {OFFSET: np.broadcast_to(values, (len(values), self.problem.k, n_rows))}

    @property
    def statistics(self) -> dict[str, Array]:
        """The sampler's own, where it has one number for each draw."""
        return {
            str(name): each.transpose(*_SAMPLE).to_numpy()
            for name, each in self.groups.get("sample_stats", xr.Dataset()).items()
            if dict(each.sizes) == dict(zip(_SAMPLE, self.shape, strict=True))
            and each.dtype.kind in "iufb"
            and name != "mode"
        }

    @property
    def component_dims(self) -> set[str]:
        """The names that the draws have for the axis of the components."""
        arrays = {p: self._array(p) for p in self._parameters}
        firsts = [a.dims[2] for p, a in arrays.items() if a.ndim - 2 == p.constraint.index.ndim]
        seconds = [a.dims[3] for p, a in arrays.items() if p.dims[:1] == (PAIRS,) and a.ndim > 3]
        return {f"{self.scope}component", self.scope + PAIRS, *map(str, firsts + seconds)}

    @property
    def _parameters(self) -> list[Parameter]:
        return [self.problem.spec.layout.by_name[name] for name in self.variables]

    def axes_of(self, name: Any, array: xr.DataArray) -> list[str]:
        """The dimensions of a variable that run over the components of this very mixture."""
        scopes = [
            split(n)[0] for n in self.groups["constant_data"] if split(n)[1] == EXCHANGEABLE_SETS
        ]
        owner = max((s for s in scopes if str(name).startswith(s)), key=len, default=self.scope)
        ours = owner == self.scope or name in self.variables.values()
        return [
            dim
            for dim in self.component_dims
            if array.sizes.get(dim) == self.problem.k
            and (ours or "" != split(dim)[0] == self.scope)
        ]

    def sets_of_constants(self) -> Array:
        """The exchangeable sets, split wherever the model's data differ between components."""
        columns = [self.problem.spec.exchangeable_sets]
        for name, array in self.groups["constant_data"].items():
            columns += [array.transpose(dim, ...).to_numpy() for dim in self.axes_of(name, array)]
        return common_sets(*columns)

    def others(self, orders: Array) -> xr.Dataset:
        """The rest of the posterior, relabelled, and under names that are not the mixture's."""
        problem, scope, posterior = self.problem, self.scope, self.posterior
        found = {name for name in self.variables.values() if split(name)[0] == scope}
        shadowed = {name.removesuffix(AS_USED) for name in found if name.endswith(AS_USED)}
        replaced = {scope + n + end for n in problem.dims for end in ("", AS_USED)} - shadowed
        # Names that end in two underscores are PyMC's unconstrained copies.
        kept = [n for n in posterior if n not in replaced and not str(n).endswith("__")]
        variables, coords = {}, {}
        for name in kept:
            axes = self.axes_of(name, posterior[name])
            variable = permuted(posterior[name].variable, axes, orders.reshape(*self.shape, -1))
            dims = [self._dim_among_ours(dim, dim in axes) for dim in variable.dims]
            for old, new in zip(variable.dims, dims, strict=True):
                if old in posterior.coords and new not in (*_SAMPLE, *problem.coords):
                    coords[new] = posterior[old].to_numpy()
            variables[f"{name}_other" if name in problem.dims else name] = dims, variable.to_numpy()
        return xr.Dataset(variables, coords)

    def _dim_among_ours(self, dim: Any, is_component: bool) -> str:
        scope, bare = split(dim)
        if bare not in self.problem.coords:
            return str(dim)
        if bare == "component":
            is_ours = is_component
        else:
            theirs = self.posterior[dim].to_numpy().tolist()
            is_ours = scope in ("", self.scope) and theirs == list(self.problem.coords[bare])
        return bare if is_ours else str(dim) if scope else f"{dim}_other"


def common_sets(*columns: Array) -> Array:
    """For each component, the first one that equals it in all these (component, ...) arrays."""
    k = len(columns[0])
    same = [[all(np.array_equal(c[i], c[j]) for c in columns) for i in range(k)] for j in range(k)]
    return np.argmax(same | np.eye(k, dtype=bool), axis=1)


def permuted(variable: xr.Variable, dims: Collection[Any], orders: Array) -> xr.Variable:
    """Reorder some dimensions of a variable by (chain, draw, component) orders."""
    for dim in dims:
        at = {each: xr.Variable(each, np.arange(variable.sizes[each])) for each in _SAMPLE}
        index = xr.Variable((*_SAMPLE, dim), orders)
        variable = variable.isel(at | {dim: index}).transpose(*variable.dims)
    return variable
