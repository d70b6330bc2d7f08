"""What can be learnt of the priors behind some draws."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymixreg._arrays import Array
from pymixreg.bayes._draws import Found, common_sets
from pymixreg.bayes._factory import LATEST, count_terms, observations
from pymixreg.bayes._names import EXCHANGEABLE_SETS
from pymixreg.bayes._symmetry import Probe, sets_under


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
    tested = sets_under(Probe(model), problem.spec, given, found.component_dims, own)
    return common_sets(exchangeable_sets, tested)


def _could_have_made(model: Any, found: Found) -> bool:
    has_all = all(name in model.named_vars for name in found.variables.values())
    return has_all and all(each.name in found.posterior for each in model.free_RVs)
