"""The posterior's peaks, and the normal approximations around them."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from pymixreg._arrays import Array
from pymixreg._inference.information import curvature
from pymixreg._model.relabelling import Labelling
from pymixreg._parameters.links import IDENTITY
from pymixreg._sampling.target import Target

# No default prior is wider than a deviation of 3, so no posterior is expected to be.
_LEAST_CURVATURE = 0.1
_MOST_ORDERS = 24
"""The best orders of unlike components from which a peak is sought. Each costs a climb."""
_MOST_ENUMERATED = 6
"""Up to this k every order is compared, and there are 720."""
_MOST_CLIMBED = 32
"""The optima of EM from which a peak is sought."""
_LEAST_STARTING_MASS = 0.01
"""Over that of the heaviest peak. A chain that started at a slighter one might stay there."""
NEGLIGIBLE = 9.0
"""A peak whose Laplace mass is this many nats below the greatest is not sampled."""


@dataclass(frozen=True, eq=False)
class Gaussian:
    centre: Array
    factor: Array
    """A lower triangular root of the covariance."""
    log_mass: float = 0.0

    @cached_property
    def log_volume(self) -> float:
        return float(
            np.log(self.factor.diagonal()).sum() + len(self.centre) * math.log(2 * math.pi) / 2
        )

    @cached_property
    def _whitener(self) -> Array:
        return linalg.solve_triangular(self.factor, np.eye(len(self.centre)), lower=True).T

    def squared_distance(self, states: Array) -> Array:
        whitened = (states - self.centre) @ self._whitener
        return np.einsum("ij,ij->i", whitened, whitened)

    def log_density(self, states: Array) -> Array:
        return -0.5 * self.squared_distance(states) - self.log_volume

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.centre + rng.standard_normal((count, len(self.centre))) @ self.factor.T

    def refitted(self, states: Array, weights: Array | None = None) -> "Gaussian":
        """The moments of some draws, shrunk towards this Gaussian's so that few draws suffice."""
        weights = np.ones(len(states)) if weights is None else weights
        n, d = weights.sum(), states.shape[1]
        centre = (weights @ states + self.centre) / (n + 1)
        centred = states - centre
        cov = ((centred.T * weights) @ centred + d * self.factor @ self.factor.T) / (n + d)
        return Gaussian(centre, root(cov), self.log_mass)


def worth_starting_at(peaks: list[Gaussian]) -> list[Gaussian]:
    return [p for p in peaks if p.log_mass > peaks[0].log_mass + np.log(_LEAST_STARTING_MASS)]


def root(cov: Array) -> Array:
    return np.linalg.cholesky(cov + 1e-12 * np.diag(cov.diagonal()))


def laplace_factor(target: Target, state: Array) -> Array:
    matrix = np.nan_to_num(curvature(lambda point: target(point)[1], state))
    diagonal = np.maximum(np.abs(matrix.diagonal()), _LEAST_CURVATURE)
    scale = np.sqrt(np.outer(diagonal, diagonal))
    values, vectors = np.linalg.eigh(matrix / scale)
    # Along each direction, keep at least the curvature of a vague prior.
    values = np.maximum(np.abs(values), _LEAST_CURVATURE * (vectors**2).T @ (1 / diagonal))
    return root((vectors / values) @ vectors.T / scale)


def climb(target: Target, state: Array) -> Gaussian:
    """Find the nearby peak by BFGS, in coordinates that are whitened anew as it moves."""

    def depth(z: Array, origin: Array, factor: Array) -> tuple[float, Array]:
        value, gradient = target(origin + factor @ z)
        return min(-value, 1e30), -gradient @ factor

    logp = target(state)[0]
    for _ in range(40):
        factor = laplace_factor(target, state)
        optimum = optimize.minimize(
            depth,
            np.zeros(len(state)),
            (state, factor),
            "L-BFGS-B",
            True,
            options={"maxiter": 100, "ftol": 1e-13, "gtol": 1e-3},
        )
        if not -optimum.fun > logp:
            break
        gain = -optimum.fun - logp
        logp = -optimum.fun
        state = state + factor @ optimum.x
        if gain < 0.01:
            break
    return Gaussian(state, factor, logp + Gaussian(state, factor).log_volume)


def _feasible(target: Target, state: Array) -> Array | None:
    """Pull a start off the edges where EM may leave it, and inside the support of the priors."""
    state = state.copy()
    for parameter, part in target.spec.layout.parts:
        if parameter.constraint.link is not IDENTITY:
            state[part] = state[part].clip(-12, 12)
    rng = np.random.default_rng(0)
    trials = (state + spread * rng.normal(size=len(state)) for spread in np.linspace(0, 3, 300))
    if target.given:
        trials = itertools.chain(trials, target.typical_states(state))  # type: ignore[assignment]
    return next((trial for trial in trials if np.isfinite(target(trial)[0])), None)


def count_orders(exchangeable_sets: Array) -> int:
    return math.prod(map(math.factorial, np.bincount(exchangeable_sets).tolist()))


def every_order(exchangeable_sets: Array) -> Array:
    """(order, component): all in which components change places only within their sets."""
    members = [np.flatnonzero(exchangeable_sets == kind) for kind in np.unique(exchangeable_sets)]
    choices = itertools.product(*map(itertools.permutations, members))
    return np.array([np.concatenate(each) for each in choices])[
        :, np.concatenate(members).argsort()
    ]


def in_best_orders(target: Target, states: list[Array], all_modes: bool) -> list[Array]:
    """Where the priors tell components apart, the orders of some optima that suit them best."""
    spec, layout = target.spec, target.spec.layout
    # A mixing that tells components apart does so by a prior of its own.
    exchangeable_sets = spec.given_proportions.alike_sets
    if count_orders(exchangeable_sets) <= math.factorial(_MOST_ENUMERATED):
        orders = list(every_order(exchangeable_sets))
    elif all_modes:
        raise ValueError(
            f"Priors that differ by component make each of the "
            f"{count_orders(exchangeable_sets):,} orders a mode, and "
            f"modes='all' covers k up to {_MOST_ENUMERATED}. Use modes='best'."
        )
    else:
        orders = _orders_by_swaps(target, states[0], exchangeable_sets)
    states = [layout.permute(state, order) for state in states for order in orders]
    best = np.argsort(-target.log_densities(np.array(states)), kind="stable")
    return [states[i] for i in best[: _MOST_ORDERS if all_modes else _MOST_ENUMERATED]]


def _orders_by_swaps(target: Target, state: Array, exchangeable_sets: Array) -> list[Array]:
    """Give each component the prior whose centre is nearest, and swap pairs while that helps."""
    layout, k = target.spec.layout, target.spec.k
    values, typical = (
        layout.to_user(layout.unpack(s)) for s in (state, target.typical_states(state))
    )
    distances = np.where(exchangeable_sets[:, None] == exchangeable_sets, 0.0, np.inf)
    for name in target.given:
        low, centre, high = np.nanquantile(typical[name], [0.25, 0.5, 0.75], axis=0)
        gaps = (values[name] - centre[:, None]) / (high - low + 1e-100)[:, None]
        distances += (gaps**2).reshape(k, k, -1).sum(axis=2)
    orders = np.array([np.arange(k), optimize.linear_sum_assignment(distances)[1]])
    pairs = np.argwhere(np.triu(exchangeable_sets[:, None] == exchangeable_sets, 1))
    logp = -np.inf
    while True:
        logps = target.log_densities(layout.permute(np.tile(state, (len(orders), 1)), orders))
        best = orders[logps.argmax()]
        if not logps.max() > logp:
            return [best]
        logp, orders = logps.max(), np.tile(best, (len(pairs) + 1, 1))
        orders[np.arange(1, len(orders))[:, None], pairs] = best[pairs[:, ::-1]]


def find_peaks(
    target: Target, states: list[Array], labelling: Labelling | None, are_optima: bool = False
) -> list[Gaussian]:
    """The distinct peaks near some states, heaviest first. `labelling` is for exchangeable ones."""
    if len(states) > _MOST_CLIMBED:
        # Spare components give EM hundreds of optima, which no sampler visits one by one.
        logps = target.log_densities(np.array(states))
        logps[: _MOST_CLIMBED // 4] = np.inf
        states = [states[i] for i in np.sort(np.argsort(-logps, kind="stable")[:_MOST_CLIMBED])]
    if labelling is not None:
        states = list(labelling.apply(np.array(states)))
    peaks: list[Gaussian] = []
    for state in states:
        if (start := _feasible(target, state)) is None:
            continue
        # A mode has no more mass than its greatest likelihood, which is what EM has found.
        loglik = target(start)[0] - target.add_prior(start, np.zeros(len(start)))
        heaviest = max((peak.log_mass for peak in peaks), default=-np.inf)
        if are_optima and np.array_equal(start, state) and loglik < heaviest - 2 * NEGLIGIBLE:
            continue
        peak = climb(target, start)
        if all(known.squared_distance(peak.centre[None])[0] > 0.25 for known in peaks):
            peaks.append(peak)
    if not peaks:
        raise ValueError("priors give no weight to anything near the fit. Check their support.")
    return sorted(peaks, key=lambda peak: -peak.log_mass)
