"""From the draws of the user's own PyMC model to a `Posterior`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymixreg._api import fitting
from pymixreg._arrays import Array, Params
from pymixreg._diagnoses import Diagnosis
from pymixreg._em.checks import data_warnings
from pymixreg._model.problem import Problem
from pymixreg._model.relabelling import Labelling, best_orders, settle
from pymixreg._parameters.layout import count_draws
from pymixreg._results.posterior import Posterior
from pymixreg._sampling.visits import about_the_modes
from pymixreg.bayes._draws import Found
from pymixreg.bayes._given import against_reference
from pymixreg.bayes._priors_of_draws import UsersPriors, sets_behind

_SWITCHED = 0.02
"""Labels have switched if more than this share of the draws has another order than the rest."""


def as_posterior(
    problem: Problem, idata: Any, names: Mapping[str, str] | None, relabel: bool | None
) -> Posterior:
    spec, found = problem.spec, Found.among(problem, idata, names)
    draws, offset, n_chains = found.draws(), found.offset(), found.shape[0]
    optima = fitting.states_of(problem, fitting.fit(problem, checked=False))
    orders, diagnoses = np.tile(np.arange(spec.k), (count_draws(draws), 1)), list[Diagnosis]()
    if spec.log_relabellings and (relabel is None or relabel):
        orders, diagnoses = _orders(found, draws | offset, optima[0], by_priors=relabel is None)
    draws = {
        name: against_reference(spec.layout.by_name[name], values)
        for name, values in spec.reorder(draws, orders).items()
    }
    posterior = Posterior._from_draws(
        problem,
        draws,
        n_chains,
        found.statistics,
        "Draws from your own model" + ", relabelled" * bool((orders != np.arange(spec.k)).any()),
        "The evidence needs the density of the priors, which draws from your own model do not "
        "tell. Use Mixture.sample(priors=...) or pm.sample_smc, or compare models by loo().",
        found.others(orders),
        found.name_of_offset,
    )
    # The optima of a model without the offset say nothing of these draws' modes.
    diagnoses += [] if offset else about_the_modes(problem, draws, n_chains, optima)
    posterior._diagnoses = (
        *data_warnings(problem),
        *diagnoses,
        *posterior._diagnoses,
    )
    posterior._users_log_prior = UsersPriors.behind(found).log_densities
    return posterior


def _orders(
    found: Found, draws: Params, best: Array, by_priors: bool
) -> tuple[Array, list[Diagnosis]]:
    """For each draw, which of its components is to be the j-th; and any warning about that."""
    spec = found.problem.spec
    labelling = Labelling.of(spec, found.problem.table.rows.numbered(), spec.layout.unpack(best))
    responsibilities = labelling.responsibilities(draws)

    def within(exchangeable_sets: Array) -> Array:
        orders = best_orders(
            responsibilities,
            reference := settle(responsibilities, responsibilities[-1], exchangeable_sets),
            exchangeable_sets,
        )
        return orders[:, best_orders(reference[None], labelling.reference, exchangeable_sets)[0]]

    freely = within(spec.exchangeable_sets)
    if not by_priors:
        return freely, []
    if (exchangeable_sets := sets_behind(found)) is None:
        diagnosis = Diagnosis(
            "label_switching",
            "The labels switch, and were put in order on the assumption that the priors "
            "treat the components alike, which these draws do not tell.",
            "Give relabel=True or False, or call posterior() inside the model's context.",
        )
        # Without a switch there is no need to assume anything, and the user's own order stays.
        return (freely, [diagnosis]) if _switches(freely) else (within(np.arange(spec.k)), [])
    orders = (
        freely
        if np.array_equal(exchangeable_sets, spec.exchangeable_sets)
        else within(exchangeable_sets)
    )
    diagnosis = Diagnosis(
        "label_switching",
        "The labels switch between components that the priors do not seem to treat alike, so "
        "those were not relabelled.",
        "If the priors are the same for them, give relabel=True.",
    )
    remaining = np.take_along_axis(orders.argsort(axis=1), freely, axis=1)
    return orders, [diagnosis] * _switches(remaining)


def _switches(orders: Array) -> bool:
    return bool(
        np.unique(orders, axis=0, return_counts=True)[1].max() < (1 - _SWITCHED) * len(orders)
    )
