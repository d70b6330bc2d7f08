"""Labels that follow a hidden Markov chain: a switching regression (Hamilton, 1989)."""

from collections.abc import Callable, Collection, Hashable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from pymixreg._arguments import one_of
from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor, indicators
from pymixreg._compiled.em.chain_pass import Sequences
from pymixreg._compiled.em.chain_step import accumulate_chain
from pymixreg._compiled.em.engine import Proportions
from pymixreg._compiled.em.probabilities import Probabilities
from pymixreg._compiled.toolchain.compiler import address_of
from pymixreg._data.request import GROUP, INITIAL, MIXING, SEQUENCE, TIME
from pymixreg._data.rows import Rows
from pymixreg._data.steps import Steps
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import NoStationaryStartError, UnsupportedError, listing
from pymixreg._parameters.layout import PAIRS, Parameter, count_draws, select_draws
from pymixreg._parameters.linear import Piece, linear_form
from pymixreg._parameters.simplex import Simplex
from pymixreg.mixing._contract import LabelPosterior, LogDensity, Mixing, MixingOptions
from pymixreg.mixing._first_states import ConstantFirstStates, FirstStates, LogitFirstStates
from pymixreg.mixing._recursions import HiddenChain, sequences_of
from pymixreg.mixing._transitions import (
    ConstantTransitions,
    LogitTransitions,
    Transitions,
    stationary,
)

_MIN_SEQUENCES_FOR_A_START = 10
"""Fewer first states often put the estimate of the start at 0 or 1."""
_PERSISTENCE = 0.7
"""At a start, the chance that a step keeps its state. Otherwise it is drawn by the proportions."""
_LEAST_PROBABILITY = 1e-12
"""EM could never leave a probability of exactly 0."""
_LONGEST_STEP = 3.0
"""Of a logit. A longer Newton step can overshoot where the moves are nearly separated."""
_BLUR = 0.01
"""The share of moves that a guess at the proportions takes as random, so that it always exists."""
_SHIFT = 1e-6
"""In free coordinates, for the slopes of the mean predicted probabilities."""
_NO_INFORMATION = 1e-3
"""Less than this means a standard error above 30 on the logit scale."""


@dataclass(frozen=True)
class Markov(MixingOptions):
    """A hidden Markov chain picks each row's component, so that components persist in time.

    Results gain `transitions`, from `component` to `component_2`. A row whose response is missing
    stays as a step that gives no evidence.

    Args:
        formula: Predictors of the transitions, such as `"~ z"`, from the row that is entered.
            Results then have `transition_coef`, the log odds of each move against staying, and
            `transitions` is the mean over the rows.
        sequence: The column that separates independent chains. By default there is one.
        time: The column that orders the rows. Where it skips some evenly spaced times, those are
            steps without a response. By default the rows are in order, and each is one step.
        initial: With `"stationary"` a sequence starts in the stationary distribution of its first
            row's transitions. `"estimated"` frees that distribution, as the parameter `initial`.
            `"auto"` estimates it from ten sequences on, or where no stationary start exists. A
            formula such as `"~ z"` gives a multinomial logit in the predictors of each sequence's
            first row. Results then have `initial_coef`, and `initial` is the mean over sequences.

    Examples:
        >>> import pymixreg as pmr
        >>> rates, chain = pmr.datasets.load("fedfunds"), pmr.mixing.Markov(time="quarter")
        >>> fit = pmr.Mixture("fedfunds ~ 1", rates, shared=["sigma"], mixing=chain).fit()
        >>> fit.durations()["estimate"].round().tolist()
        [56.0, 20.0]
    """

    formula: str | None = None
    _: KW_ONLY
    sequence: str | None = None
    time: str | None = None
    initial: str = "auto"

    def __post_init__(self) -> None:
        if not self._has_formula_of_start:
            one_of("initial", self.initial, ("auto", "stationary", "estimated", "~ z"))
        for name in ("formula", "sequence", "time"):
            if not isinstance(value := getattr(self, name), str | None):
                what = "a string such as '~ z'" if name == "formula" else "the name of a column"
                raise TypeError(f"{name} must be {what}, not {type(value).__name__}.")

    @property
    def _predictors(self) -> str | None:
        return self.formula

    @property
    def _has_formula_of_start(self) -> bool:
        return isinstance(self.initial, str) and "~" in self.initial

    @property
    def _designs(self) -> dict[str, str | tuple[Hashable, ...]]:
        return super()._designs | ({INITIAL: self.initial} if self._has_formula_of_start else {})

    @property
    def _columns(self) -> dict[str, Hashable]:
        named = {SEQUENCE: self.sequence, TIME: self.time}
        return {part: name for part, name in named.items() if name is not None}

    @property
    def _initial(self) -> str:
        return "estimated" if self._has_formula_of_start else self.initial

    def _alternatives(self, n_sequences: float, fixed: Collection[str]) -> list[MixingOptions]:
        if self.initial != "auto":
            return [self]
        estimated = replace(self, initial="estimated")
        names_the_start = any(name.partition("[")[0].strip() == "initial" for name in fixed)
        if names_the_start or n_sequences >= _MIN_SEQUENCES_FOR_A_START:
            return [estimated]
        return [replace(self, initial="stationary"), estimated]

    def _bind(self, table: Table, k: int) -> Mixing:
        design, rows, plan = table.encoder.mixing_design, table.rows, table.encoder.plan
        if GROUP in plan.uses:
            raise ValueError(
                "group keeps its rows in one component, and a Markov chain lets them change. Give "
                "that column as Markov(sequence=), and leave out group and random."
            )
        if plan.weights_part is not None and self.sequence is None:
            raise ValueError(f"{plan.weights_part} are for whole sequences, so give sequence=.")
        if rows.steps is not None and rows.steps.count == rows.steps.n_sequences:
            raise ValueError(f"Each sequence of {self.sequence!r} has one row, so none moves.")
        first: FirstStates | None = ConstantFirstStates() if self.initial == "estimated" else None
        if self._has_formula_of_start:
            first = LogitFirstStates.of(table.encoder.designs[INITIAL], rows.steps)
        if design is None or rows.Z is None:
            return MarkovMixing(k, ConstantTransitions(), first)
        constant = np.linalg.lstsq(rows.Z @ rows.Z.T, rows.Z.sum(axis=1), rcond=None)[0]
        return MarkovMixing(k, LogitTransitions(design, constant), first)


def steps_of(rows: Rows) -> tuple[Steps, Array]:
    """The steps, and each row's. Rows that were given none are one sequence."""
    if rows.steps is None or rows.step is None:
        return Steps(np.array([0, rows.n_units]), rows.Z), np.arange(rows.n_units)
    return rows.steps, rows.step


@dataclass(frozen=True, eq=False)
class ChainPosterior(LabelPosterior):
    chains: list[HiddenChain]
    """One for each draw."""
    rows: Rows

    def draw(self, rng: np.random.Generator) -> Array:
        labels = np.array([each.path(rng)[each.step] for each in self.chains])
        shape = self.responsibilities.shape
        return self.rows.weighted(indicators(labels, shape[-2]).reshape(shape))


@dataclass(frozen=True, eq=False)
class MarkovMixing(Mixing):
    unrestricted_transitions: Transitions
    first_states: FirstStates | None
    """None if a sequence starts in the stationary distribution."""

    name = "Markov"
    needs_stand_in = False
    has_graph = True

    @cached_property
    def transitions(self) -> Transitions:
        """Under predictors, `fixed` may forbid some moves."""
        return self.unrestricted_transitions.among(self._possible_moves)

    @cached_property
    def _mean_transitions(self) -> Parameter:
        return self.restrictions.apply(ConstantTransitions().describe(self.k))

    @property
    def _possible_moves(self) -> Array:
        """(from, to)."""
        return _can_happen(self._mean_transitions)

    def describe(self) -> tuple[Parameter, ...]:
        transitions = self.transitions.describe(self.k)
        if self.first_states is None:
            return (transitions,)
        return transitions, self.first_states.describe(self.k)

    @property
    def has_initial(self) -> bool:
        return self.first_states is not None

    @property
    def start_varies(self) -> bool:
        return isinstance(self.first_states, LogitFirstStates)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        parameters = tuple(map(self.restrictions.apply, self.describe()))
        moves = self._possible_moves
        if self.start_varies:
            return parameters
        if self.has_initial:
            distances = shortest_path(moves, unweighted=True)[_can_happen(parameters[1])]
            if len(unreached := np.flatnonzero(np.isinf(distances).all(axis=0))):
                raise UnsupportedError(
                    f"fixed lets no sequence start in state {listing(unreached)}, or ever enter "
                    "it. Lower k instead."
                )
        elif connected_components(moves, connection="strong")[0] > 1:
            raise NoStationaryStartError(
                "With the transitions that are fixed at 0, some state cannot be reached from "
                "another, so the chain has no stationary start. Use initial='estimated'."
            )
        return parameters

    @property
    def derived(self) -> tuple[Parameter, ...]:
        of_start = (ConstantFirstStates().describe(self.k),) * self.start_varies
        return *(self._mean_transitions,) * self.varies, *of_start

    def can_fix_derived(self, name: str, value: float) -> bool:
        return name == "transitions" and value in (0, 1)

    def is_symmetric(self, order: Array) -> bool:
        masks = self._possible_moves, self.transitions.references(self.k)
        return all((mask == mask[np.ix_(order, order)]).all() for mask in masks)

    def require_possible(self, table: Table) -> None:
        steps, timeline = table.rows.steps, table.timeline
        if steps is None or timeline is None or steps.labels is None or not self.restrictions.fixed:
            return
        params = {p.name: p.constraint.value(np.zeros(p.constraint.size)) for p in self.parameters}
        chain = self.chain(steps, np.empty(0, dtype=int), params, np.empty((self.k, 0)))
        is_lost = ~(chain.states().filtered.sum(axis=1) > 0.5)
        is_first_lost = is_lost & (~np.roll(is_lost, 1) | steps.is_first)
        if is_first_lost.any():
            raise ValueError(
                "labels make a start or a move that fixed forbids, into row "
                f"{listing(timeline.frame.index[is_first_lost[timeline.step]])}."
            )

    @property
    def varies(self) -> bool:
        return isinstance(self.unrestricted_transitions, LogitTransitions)

    def coords(self, table: Table) -> dict[str, Any]:
        designs, dims = table.encoder.designs, {MIXING: "transition_term", INITIAL: "initial_term"}
        terms = {dim: list(designs[part].terms) for part, dim in dims.items() if part in designs}
        return {PAIRS: np.arange(self.k)} | terms

    def start(self, proportions: Array) -> Params:
        matrix = _PERSISTENCE * np.eye(self.k) + (1 - _PERSISTENCE) * proportions
        return {self.transitions.name: self.transitions.like(matrix)} | self.starting_in(
            proportions
        )

    def starting_in(self, proportions: Array) -> Params:
        first = self.first_states
        return {} if first is None else {first.name: first.like(proportions)}

    def probabilities(
        self, params: Params, steps: Steps, xp: Namespace = NUMPY
    ) -> tuple[Tensor, Tensor]:
        """The (step or 1, from, to) transitions, and the (sequence or 1, state) start."""
        matrices = self.transitions.matrices(params[self.transitions.name], steps.Z, xp)
        if (first := self.first_states) is not None:
            return matrices, first.shares(params[first.name], steps, xp)
        firsts = matrices[steps.starts[:-1]] if self.varies else matrices
        return matrices, xp.absolute(stationary(firsts, self.k, xp))

    def chain(self, steps: Steps, step: Array, params: Params, log_density: Array) -> HiddenChain:
        try:
            matrices, initial = self.probabilities(params, steps)
        except np.linalg.LinAlgError:
            # Rounding has made the chain reducible, and such a start has no density.
            matrices = self.transitions.matrices(params[self.transitions.name], steps.Z)
            initial = np.full((1, self.k), np.nan)
        return HiddenChain(steps, matrices, initial, step, log_density)

    def sequences(self, rows: Rows) -> Sequences:
        (steps, step), first = steps_of(rows), self.first_states
        sequences = sequences_of(steps, step, self._weights(rows), self.has_initial)
        terms = None if first is None else first.terms(steps)
        return sequences if terms is None else sequences.replacing(initial_Z=terms)

    @cached_property
    def compiled(self) -> Proportions:
        pieces, fixed, firsts = [], list[Array](), list[int]()
        for constraint in (parameter.constraint for parameter in self.parameters):
            if isinstance(constraint, Simplex):
                firsts += list(sum(map(len, fixed)) + np.arange(0, constraint.index.size, self.k))
                pieces.append(Piece(constraint, np.zeros((1, constraint.index.size)), 0.0))
                fixed.append(constraint.known.ravel())
            else:
                origin = constraint.value(np.zeros(constraint.size)).reshape(1, -1)
                pieces.append(Piece(constraint, origin, _LONGEST_STEP))
                fixed.append(np.where(constraint.exists, np.nan, 0.0).ravel())
        values = np.concatenate(fixed)
        return Proportions(
            nodes=np.empty((0, 0)),
            accumulator=address_of(accumulate_chain),
            logits=linear_form(pieces),
            constant=Probabilities(
                firsts=firsts, ends=np.add(firsts, self.k), fixed=values, least=_LEAST_PROBABILITY
            ),
            n_curved=len(values) if self.varies or self.start_varies else 0,
        )

    def log_proportions(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        """The share of time in each state. Where that has not been derived, a guess serves."""
        if "proportions" in params:
            return super().log_proportions(rows, params, xp)
        matrices = self.transitions.matrices(params[self.transitions.name], steps_of(rows)[0].Z)
        return np.log(stationary((1 - _BLUR) * matrices.mean(axis=-3) + _BLUR / self.k, self.k))[
            ..., None
        ]

    def infer(self, rows: Rows, params: Params, log_density: Array) -> LabelPosterior:
        steps, step = steps_of(rows)
        weights = self._weights(rows)
        is_one = log_density.ndim == 2
        by_draw = (
            [(params, log_density)]
            if is_one
            else [(select_draws(params, d), own) for d, own in enumerate(log_density)]
        )
        chains = [self.chain(steps, step, *own) for own in by_draw]
        logliks = []
        responsibilities = np.empty((len(chains), self.k, len(step)))
        for chain, of_draw in zip(chains, responsibilities, strict=True):
            states = chain.states(weights)
            logliks.append(states.logliks)
            of_draw[:] = states.smoothed.take(step, axis=0).T
        by_block = np.array(logliks)
        if is_one:
            by_block, responsibilities = by_block[0], responsibilities[0]

        loglik = np.where(weights > 0, by_block, 0.0) @ weights
        return ChainPosterior(loglik, by_block, responsibilities, chains, rows)

    @staticmethod
    def _weights(rows: Rows) -> Array:
        return np.ones(1) if rows.steps is None else rows.as_blocks.frequencies

    def draw(self, rows: Rows, params: Params, rng: np.random.Generator) -> Array:
        return self.simulate(rows, params, rng)[1]

    def simulate(self, rows: Rows, params: Params, rng: np.random.Generator) -> tuple[Rows, Array]:
        steps, step = steps_of(rows)
        steps = self.drawn(steps, params, rng)
        assert steps.path is not None
        return replace(rows, steps=steps, step=step), steps.path[step]

    def count_blocks(self, rows: Rows | None) -> float:
        return np.inf if rows is None else rows.as_blocks.total_weight

    def chains(
        self, rows: Rows | None, steps: Steps, draws: Params, log_density: LogDensity
    ) -> Iterator[HiddenChain]:
        """One for each draw. Without `rows`, no step gives any evidence."""
        for params in (select_draws(draws, d) for d in range(count_draws(draws))):
            if rows is None or rows.step is None:
                yield self.chain(steps, np.empty(0, dtype=int), params, np.empty((self.k, 0)))
            else:
                yield self.chain(steps, rows.step, params, log_density(rows, params))

    def predicted(self, rows: Rows, draws: Params, log_density: LogDensity) -> Array:
        if rows.steps is None:
            return super().predicted(rows, draws, log_density)
        chains = self.chains(rows, rows.steps, draws, log_density)
        return np.array([chain.states().predicted[rows.step].T for chain in chains])

    def drawn(self, steps: Steps, params: Params, rng: np.random.Generator) -> Steps:
        """The same steps on a new path. Those that had a label have one again."""
        blank, nothing = replace(steps, labels=None), np.empty((self.k, 0))
        path = self.chain(blank, np.empty(0, dtype=int), params, nothing).path(rng)
        labels = None if steps.labels is None else np.where(steps.labels < 0, -1, path)
        return replace(steps, labels=labels, path=path)

    def row_means(self, rows: Rows, draws: Params, log_density: LogDensity) -> Params:
        """The `proportions`, and what is `derived`. The draws may hold complex steps of 1e-30."""
        if "proportions" in draws:
            return {}
        if not (self.varies or self.has_initial):
            return {"proportions": stationary(draws["transitions"], self.k)}
        steps, step = steps_of(rows)

        def predicted(params: Params) -> Array:
            states = self.chain(steps, step, params, log_density(rows, params)).states()
            return np.asarray(np.average(states.predicted[step], 0, rows.weights))

        single_draws = (select_draws(draws, d) for d in range(count_draws(draws)))
        means = {
            "proportions": np.array([_with_its_slope(predicted, params) for params in single_draws])
        }
        if self.varies:
            weights = self._weights(rows)[steps.sequence]
            weights[steps.starts[:-1]] *= not self.has_initial
            matrices = self.transitions.matrices(draws[self.transitions.name], steps.Z)
            means["transitions"] = np.average(matrices, 1, weights + 1e-300)
        if isinstance(first := self.first_states, LogitFirstStates):
            shares = first.shares(draws[first.name], steps)
            means["initial"] = np.average(shares, 1, self._weights(rows) + 1e-300)
        return means

    def fit_warnings(self, params: Params, sums: Sums) -> list[Diagnosis]:
        causes = {
            "transition_coef": "Some move is never made, or its predictors tell exactly when it is",
            "initial_coef": "No sequence starts in some state, or its predictors tell which do",
        }
        diagnoses, first = [], 0
        for parameter in self.parameters:
            own = slice(first, first := first + parameter.constraint.index.size)
            if parameter.name not in causes:
                continue
            slopes = parameter.constraint.dense_slopes
            information = slopes.T @ sums["mixing_information"][own, own] @ slopes
            if np.linalg.eigvalsh(information).min(initial=np.inf) < _NO_INFORMATION:
                message = (
                    f"{causes[parameter.name]}. So part of {parameter.name} has no finite best "
                    "value, and is only where EM stopped."
                )
                remedy = "Drop a predictor, or use sample()."
                diagnoses.append(Diagnosis("no_finite_estimate", message, remedy))
        return diagnoses


def _can_happen(probabilities: Parameter) -> Array:
    """Which entries are not fixed at 0."""
    simplex = probabilities.constraint
    assert isinstance(simplex, Simplex)
    return simplex.possible | (simplex.held > 0)


def _with_its_slope(function: Callable[[Params], Array], params: Params) -> Array:
    """Carry a complex step through a function that takes only real numbers."""
    if not any(map(np.iscomplexobj, params.values())):
        return function(params)
    above, below = (
        function({name: v.real + side * _SHIFT * 1e30 * v.imag for name, v in params.items()})
        for side in (1, -1)
    )
    return (above + below) / 2 + 1e-30j * (above - below) / (2 * _SHIFT)
