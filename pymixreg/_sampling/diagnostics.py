"""Whether chains can be trusted, and whether their components can be told apart."""

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows
from pymixreg._diagnoses import Diagnosis
from pymixreg._inference.predictions import pointwise_loglik
from pymixreg._messages import counted, listing
from pymixreg._model.problem import Problem
from pymixreg._model.relabelling import Labelling
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import batches, count_draws, select_draws
from pymixreg._sampling.record import ModeDraws

DIAGNOSTICS = ("ess_bulk", "ess_tail", "r_hat")
WORST_R_HAT = 1.01
"""The limit that Vehtari and others (2021) recommend."""
_LEAST_ESS_A_CHAIN = 100
"""Also theirs. With fewer effective draws, R-hat itself is unreliable."""
_LEAST_STEADINESS = 0.78
"""A component is poorly identified below this. Real ones that overlap stay above it."""
_DRAWS_FOR_STEADINESS = 200
"""It is a mean over draws, and so many give it to about 0.02."""
_PREDICTED_UNITS = 8
"""The units whose predictive densities are monitored. Each is one more chance of a false alarm."""
_DRAWS_FOR_COLLAPSE = 40
"""The draws of each mode that are looked at. A chain that has collapsed stays so."""
_UNITS_FOR_COLLAPSE = 2000
"""Enough to hold some of a collapsed component's rows."""


def diagnose(values: Array) -> dict[str, Array]:
    """The diagnostics of (chain, draw, number) values. What is fixed gets NaN."""
    from pymixreg._compat import arviz

    spread = np.ptp(values, axis=(0, 1))
    varies = (spread > 0) & (values.shape[1] >= 8)
    diagnostics = {name: np.full(len(spread), np.nan) for name in DIAGNOSTICS}
    if varies.any():
        # They are scaled, as ArviZ takes tiny for constant.
        moving = values[..., varies] / spread[varies]
        diagnostics["ess_bulk"][varies] = arviz.effective_size(moving, "bulk")
        diagnostics["ess_tail"][varies] = arviz.effective_size(moving, "tail")
        diagnostics["r_hat"][varies] = arviz.r_hat(moving)
    return diagnostics


def efficiency(values: Array) -> float:
    """The effective share of (chain, draw, number) values, in the worst number."""
    from pymixreg._compat.arviz import effective_size

    return float(np.nan_to_num(effective_size(values, "mean")).min() / values[..., 0].size)


def steadiness(spec: Specification, rows: Rows, draws: Params) -> Array:
    """For each component, how far it holds the same rows in all the relabelled draws.

    This is the squared mean of its responsibilities over their mean square. It is 1 if they never
    change, and near 0 for a component that wanders from row to row.
    """
    thinned = select_draws(
        draws, slice(None, None, 1 + count_draws(draws) // _DRAWS_FOR_STEADINESS)
    )
    responsibilities = Labelling.of(spec, rows, select_draws(thinned, 0)).responsibilities(thinned)
    return (responsibilities.mean(axis=0) ** 2).sum(axis=1) / (
        (responsibilities**2).mean(axis=0).sum(axis=1) + 1e-300
    )


def spare_components(spec: Specification, rows: Rows, draws: Params) -> Array:
    """Which components are poorly identified, among those that have others like them."""
    alike = np.bincount(spec.exchangeable_sets)[spec.exchangeable_sets] > 1
    return alike & (steadiness(spec, rows, draws) < _LEAST_STEADINESS) if alike.any() else alike


def label_free(spec: Specification, rows: Rows, draws: Params, loglik: Array | None) -> Array:
    """(draw, number): the log-likelihood, and that of some units from unlikely to likely."""
    if loglik is None:
        pieces = batches(draws, spec.k * rows.y.size)
        loglik = np.concatenate([spec.infer_each(rows, each).loglik for each in pieces])
    rows, spec = rows.thinned(1000), spec.unit_by_unit
    ranked = np.argsort(spec.infer(rows, select_draws(draws, 0)).by_block)
    chosen = ranked[
        ((np.arange(_PREDICTED_UNITS) + 0.5) / _PREDICTED_UNITS * len(ranked)).astype(int)
    ]
    return np.column_stack([loglik, pointwise_loglik(spec, rows.take(np.unique(chosen)), draws)])


def diagnosed(
    problem: Problem,
    draws: Params,
    statistics: dict[str, Array],
    chains: list[Array],
    loglik: Array | None = None,
) -> ModeDraws:
    """Relabelled draws with their diagnostics. A sampler may know each draw's `loglik` already."""
    spec = problem.spec
    rows = problem.table.rows
    shortest = min(map(len, chains))
    positions = np.array([chain[:shortest] for chain in chains])
    spare = spare_components(spec, rows, select_draws(draws, positions.ravel()))
    without_labels = {}
    if spare.any():
        without_labels = diagnose(label_free(spec, rows, draws, loglik)[positions])
        # A row's predictive density is a mean over the draws, so its quantiles are of no concern.
        without_labels["ess_tail"][1:] = np.nan
    return ModeDraws(
        draws,
        {name: values.ravel() for name, values in statistics.items()},
        chains,
        diagnose(problem.flatten(spec.layout.to_user(draws))[positions]),
        spare,
        without_labels,
    )


def _limits(part: ModeDraws, n_chains: int) -> tuple[float, float]:
    """The highest R-hat and the fewest effective draws, for a mode's share of its run's draws."""
    return 1 + (
        WORST_R_HAT - 1
    ) / part.share_of_run, _LEAST_ESS_A_CHAIN * n_chains * part.share_of_run


def least_effective(part: ModeDraws) -> float:
    sizes = np.fmin(part.judged["ess_bulk"], part.judged["ess_tail"])
    return float(np.nan_to_num(np.fmin.reduce(sizes)))


def has_converged(part: ModeDraws, n_chains: int) -> bool:
    highest, fewest = _limits(part, n_chains)
    agree = not (part.judged["r_hat"] > highest).any()
    return agree and least_effective(part) >= fewest and not part.n_divergent


def about_the_chains(problem: Problem, parts: list[ModeDraws], n_chains: int) -> list[Diagnosis]:
    diagnoses = []
    for m, part in enumerate(parts):
        in_mode = f" in mode {m}, which holds {part.mass:.1%} of the mass" if len(parts) > 1 else ""
        judged, (highest, fewest) = part.judged, _limits(part, n_chains)
        if part.n_divergent:
            diagnoses.append(
                Diagnosis(
                    "divergences",
                    f"{counted(part.n_divergent, 'draw')} diverged{in_mode}.",
                    "Raise target_accept towards 0.99, give tighter priors, or lower k.",
                )
            )
        if (high := judged["r_hat"] > highest).any():
            if part.label_free:
                what = "the log-likelihood" if high[0] else "the predictive density of some rows"
            else:
                what = listing(problem.names[high], 3)
            diagnoses.append(
                Diagnosis(
                    "high_r_hat",
                    f"R-hat reaches {judged['r_hat'][high].max():.4g}{in_mode}, for {what}: the "
                    "chains disagree.",
                    "Raise draws and tune, or lower k.",
                )
            )
        elif part.label_free and (high := part.diagnostics["r_hat"] > 2 * highest - 1).any():
            diagnoses.append(
                Diagnosis(
                    "high_r_hat",
                    f"R-hat reaches {part.diagnostics['r_hat'][high].max():.4g}{in_mode}, for "
                    f"{listing(problem.names[high], 3)}, since a component is poorly identified. "
                    "The chains agree on the predictions, but not on those estimates.",
                    "Lower k, or raise draws.",
                )
            )
        if (least := least_effective(part)) < fewest:
            message = f"There are as few as {least:.0f} effective draws{in_mode}."
            diagnoses.append(Diagnosis("few_effective_draws", message, "Raise draws."))
    return diagnoses


def _has_collapsed(spec: Specification, rows: Rows, draw: Params) -> bool:
    """An empty component does not count, since its prior may be as narrow as the user likes."""
    if not (collapsed := spec.collapsed(rows, draw)).any():
        return False
    members = spec.unit_by_unit.infer(rows, draw).responsibilities.sum(axis=1)
    return bool((members[collapsed] > 1).any())


def about_collapse(problem: Problem, parts: list[ModeDraws]) -> list[Diagnosis]:
    """No prior of a correlation can hold out against rows that lie exactly on a plane."""
    if not problem.spec.unbounded:
        return []
    rows, share = problem.table.rows.thinned(_UNITS_FOR_COLLAPSE), 0.0
    for part in parts:
        spaced = part.spaced(_DRAWS_FOR_COLLAPSE)
        single_draws = (select_draws(spaced, i) for i in range(count_draws(spaced)))
        share += part.mass * float(
            np.mean([_has_collapsed(problem.spec, rows, d) for d in single_draws])
        )
    if not share:
        return []
    return [
        Diagnosis(
            "narrow_component",
            f"In about {max(share, 0.01):.0%} of the draws a component has narrowed to nothing, on "
            "rows that are tied or exactly collinear. The likelihood has no bound there, so the "
            "posterior may be improper.",
            "Model those rows apart, share the width, or lower k.",
        )
    ]
