"""What can be learnt of the priors behind some draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymixreg._arrays import Array
from pymixreg._compat.pytensor import ancestors, uncompiled
from pymixreg._data.rows import OFFSET
from pymixreg.bayes._draws import Found, common_sets
from pymixreg.bayes._factory import LATEST, count_terms, observations
from pymixreg.bayes._names import EXCHANGEABLE_SETS
from pymixreg.bayes._symmetry import Probe, interpreted, sets_under

_DRAWS_COMPARED = 8
"""Two models that differ at all differ at nearly every draw."""


def sets_behind(found: Found) -> Array | None:
    """Which components the priors treat alike, or None if nothing tells.

    `observe` stored its finding among the model's data, so that it travels with the draws. The
    model itself is looked at if that record is lacking, or if it has gained terms since.
    """
    exchangeable_sets, problem = found.sets_of_constants(), found.problem
    recorded = found.scope + EXCHANGEABLE_SETS in found.groups["constant_data"]
    context = pm.Model.get_context(error_if_none=False)
    models = [] if context is None else [context.root]
    # Draws that list their data, but not that record, are from a model without `observe`.
    if problem in LATEST and (recorded or "observed_data" not in found.groups):
        models.append(LATEST[problem])
    model = next((each for each in models if _could_have_made(each, found)), None)
    if model is None:
        return exchangeable_sets if recorded else None
    own = {v: each for v, each in observations(problem, model) if each.scope == found.scope}
    if any(each.n_terms == count_terms(model) for each in own.values()):
        return (
            exchangeable_sets
            if recorded
            else common_sets(exchangeable_sets, model[found.scope + EXCHANGEABLE_SETS].eval())
        )
    by_name = problem.spec.layout.by_name
    given = {
        name: pt.broadcast_to(model[variable], by_name[name].constraint.index.shape)
        for name, variable in found.variables.items()
    }
    if (offset := found.name_of_offset) and model[offset].ndim > 1:
        given[OFFSET] = model[offset]
    tested = sets_under(Probe(model), problem.spec, given, found.component_dims, own)
    return common_sets(exchangeable_sets, tested)


def _could_have_made(model: Any, found: Found) -> bool:
    has_all = all(name in model.named_vars for name in found.variables.values())
    return has_all and all(each.name in found.posterior for each in model.free_RVs)


@dataclass(frozen=True, eq=False)
class UsersPriors:
    """The density of the priors at the user's own draws. It is found only if it is asked for."""

    groups: Mapping[str, xr.Dataset]
    model: Any
    is_named: bool
    """Whether the user named the model by its context. Otherwise it is only the latest one."""

    @classmethod
    def behind(cls, found: Found) -> "UsersPriors":
        context = pm.Model.get_context(error_if_none=False)
        if context is not None and _could_have_made(context.root, found):
            return cls(found.groups, context.root, True)
        latest = LATEST.get(found.problem)
        return cls(
            found.groups, latest if latest and _could_have_made(latest, found) else None, False
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": None}

    def log_densities(self) -> dict[str, Array] | None:
        """By variable, the (chain × draw) densities of the priors, or None if nothing tells.

        Only those count whose parameters are constants. Scaling a hierarchy at every level would
        scale its lower ones twice (Kallioinen and others, 2024).
        """
        if given := self.groups.get("log_prior"):
            return {str(n): self._flat(v).reshape(self._count, -1).sum(1) for n, v in given.items()}
        if (model := self.model) is None:
            return None
        probe, free = Probe(model), set(model.free_RVs)
        draws = [self._flat(self.groups["posterior"][each.name]) for each in model.free_RVs]
        unconstrain = probe.unconstraining()
        points = [unconstrain([np.asarray(each[d]) for each in draws]) for d in range(self._count)]
        if not (self.is_named or self._gives_the_recorded_density(probe, points)):
            return None
        tops = [v for v in model.free_RVs if free.isdisjoint(ancestors(v.owner.inputs))]
        with uncompiled():
            densities = [each.sum() for each in model.logp(tops, jacobian=False, sum=False)]
        values = np.transpose(list(map(interpreted(probe.inputs, densities), points)))
        return {variable.name: each for variable, each in zip(tops, values, strict=True)}

    @property
    def _count(self) -> int:
        sizes = self.groups["posterior"].sizes
        return int(sizes["chain"] * sizes["draw"])

    def _flat(self, array: xr.DataArray) -> Array:
        values = array.transpose("chain", "draw", ...).to_numpy()
        return values.reshape(self._count, *values.shape[2:])

    def _gives_the_recorded_density(self, probe: Probe, points: list[list[Array]]) -> bool:
        """A later model may have the same variables under other priors."""
        statistics = self.groups.get("sample_stats", xr.Dataset())
        if (recorded := statistics.get("lp", statistics.get("logp"))) is None:
            return False
        with uncompiled():
            density = interpreted(probe.inputs, [self.model.logp()])
        some = np.linspace(0, self._count - 1, _DRAWS_COMPARED).astype(int)
        gaps = np.array([density(points[d])[0] for d in some]) - self._flat(recorded)[some]
        return bool(np.ptp(gaps) < 1e-5)
