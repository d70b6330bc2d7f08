"""What callers ask of a mixing. Most members have defaults, which suit constant proportions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._compiled.em.chain_pass import Sequences
from pymixreg._compiled.em.engine import NO_SEQUENCES, Proportions
from pymixreg._data.request import MIXING
from pymixreg._data.rows import Rows, Source
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.restrictions import Restrictions

LogDensity: TypeAlias = Callable[[Rows, Params], Array]
"""Gives the components' (component, unit) log densities, for one set of parameters."""


class MixingOptions(ABC):
    """What the user writes. It knows no data until it is bound to some."""

    @property
    def _predictors(self) -> str | tuple[Hashable, ...] | None:
        """A formula or some columns, which the mixing then finds in `rows.Z`.

        Those of a formula are rotated. `table.encoder.mixing_design` has the way back.
        """
        return None

    @property
    def _designs(self) -> dict[str, str | tuple[Hashable, ...]]:
        """All its predictors, by part."""
        return {} if self._predictors is None else {MIXING: self._predictors}

    @property
    def _columns(self) -> dict[str, Hashable]:
        """The single columns that it reads, each under a role from `_data.request.COLUMNS`."""
        return {}

    @property
    def _initial(self) -> str | None:
        """How a sequence starts. Unless this is None, the rows get their `steps`."""
        return None

    def _alternatives(self, n_sequences: float, fixed: Collection[str]) -> list["MixingOptions"]:
        """The options with nothing left to "auto". The first that suits the data is kept."""
        return [self]

    @abstractmethod
    def _bind(self, table: Table, k: int) -> "Mixing":
        """Make the mixing for some data, or refuse them."""


@dataclass(frozen=True, eq=False)
class LabelPosterior(ABC):
    """What the data say of the labels, given the parameters. A first axis may hold many draws."""

    loglik: Any
    by_block: Array
    """(..., block): the log-likelihood of each independent block of rows, before its weight.

    Each unit is a block if the labels are independent. `loglik` is the weighted sum.
    """
    responsibilities: Array
    """(..., component, unit)."""

    def sums(self) -> Sums:
        """The expectation of the mixing's `statistics`, under the same keys."""
        return {}

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """(..., component, unit): how many of each unit's copies are drawn into each component."""


@dataclass(frozen=True, eq=False)
class Mixing(ABC):
    """The distribution of the labels, which say to which component each unit belongs."""

    k: int
    restrictions: Restrictions = field(default=Restrictions(), kw_only=True)

    name: ClassVar[str]
    exact_m_step: ClassVar[bool] = True
    """Whether one M-step reaches the maximum for fixed weights."""
    needs_stand_in: ClassVar[bool] = True
    """Whether the search for maxima puts constant proportions in its place until the end."""
    has_graph: ClassVar[bool] = False
    """Whether `bayes/_likelihood.py` can write its likelihood for PyMC."""

    @abstractmethod
    def describe(self) -> tuple[Parameter, ...]:
        """The parameters' names, shapes, constraints and default priors, before restrictions.

        Each has the component as its first axis, so a single number is one that all components
        share. A `Simplex` adds up along the last axis. Without a prior, a parameter cannot be
        sampled or fixed.
        """

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(map(self.restrictions.apply, self.describe()))

    def coords(self, table: Table) -> dict[str, list[str]]:
        """The labels along the parameters' dimensions."""
        return {}

    @abstractmethod
    def start(self, proportions: Array) -> Params:
        """The parameters that give every unit these proportions."""

    def log_proportions(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        """Each label's log probability before any response is seen: (..., component, unit).

        The last axis has length one if all units are alike. A mixing must override this unless
        its parameter `proportions` holds these probabilities, and must not use that name for
        anything else. `params` may hold many draws along a first axis, complex numbers from which
        derivatives are taken, or PyTensor's variables, as `rows.Z` then may too.
        """
        return xp.log(params["proportions"])[..., None]

    @abstractmethod
    def infer(self, rows: Rows, params: Params, log_density: Array) -> LabelPosterior:
        """The E-step, from (..., component, unit) log densities.

        It applies `rows.weights`, unless `_bind` refuses them. The search for starts, and the
        matching of components between draws, may give it a sample of the rows in another order.
        """

    def e_step(self, rows: Rows, params: Params, log_density: LogDensity) -> LabelPosterior:
        """As `infer`, with each likelihood divided by the chance of any delayed entry."""
        labels = self.infer(rows, params, log_density(rows, params))
        if rows.entry is None:
            return labels
        entering = self.e_step(rows.at_entry, params, log_density)
        return replace(
            labels,
            loglik=labels.loglik - entering.loglik,
            by_block=labels.by_block - entering.by_block,
        )

    # The M-step in the engine.

    @property
    def compiled(self) -> Proportions | None:
        """The form in which the engine estimates the parameters, if it can."""
        return None

    def terms(self, rows: Rows) -> Array | None:
        """The (term, unit) predictors that the engine's logits multiply, if they have any."""
        return None

    def logits(self, params: Params, xp: Namespace = NUMPY) -> Tensor | None:
        """For independent labels in the engine: the log proportions, or their coefficients."""
        return None

    def sequences(self, rows: Rows) -> Sequences:
        """How the rows follow one another, if the engine must know that."""
        return NO_SEQUENCES

    # The M-step in Python, for a mixing that has parameters but no compiled form.

    def statistics(self, rows: Rows, params: Params, weights: Array) -> Sums:
        """The sums for `maximise` and `gradient`, from given (component, unit) weights.

        The engine adds `"members"`, the total of each component's weights. SEM and a start from
        labels call this in place of `LabelPosterior.sums`.
        """
        return {}

    def maximise(self, params: Params, sums: Sums) -> Params:
        """The M-step."""
        raise NotImplementedError

    def gradient(self, params: Params, sums: Sums) -> Params:
        """The gradient of the labels' expected log probability, in the parameters' own values."""
        raise NotImplementedError

    # What results show.

    @property
    def derived(self) -> tuple[Parameter, ...]:
        """What results show besides the parameters and the proportions."""
        return ()

    def row_means(self, rows: Rows, draws: Params, log_density: LogDensity) -> Params:
        """By draw, what is `derived`, and the mean `proportions` if those are no parameter."""
        if "proportions" in draws:
            return {}
        by_unit = np.exp(self.log_proportions(rows, draws))
        by_unit = np.broadcast_to(by_unit, (*by_unit.shape[:-1], rows.n_units))
        return {"proportions": np.average(by_unit, -1, rows.weights)}

    def predicted(self, rows: Rows, draws: Params, log_density: LogDensity) -> Array:
        """(draw, component, unit): each label's probability, given only the earlier responses."""
        by_unit = np.exp(self.log_proportions(rows, draws))
        return np.broadcast_to(by_unit, (*by_unit.shape[:2], rows.n_units))

    # What has been integrated out of the likelihood. By default nothing has.

    @property
    def given_proportions(self) -> "Mixing":
        """The mixing in which it is a parameter again, as it is in a draw."""
        return self

    def completed(self, source: Source, params: Params, log_density: LogDensity) -> Params:
        """Add its posterior mean to an estimate."""
        return params

    def completed_draws(
        self, rows: Rows, draws: Params, log_density: LogDensity, rng: np.random.Generator
    ) -> Params:
        """Add a draw of it to each draw from the posterior."""
        return draws

    def draw_integrated(self, rng: np.random.Generator, count: int) -> Params:
        """Draws of it from its prior."""
        return {}

    def posterior_nodes(
        self, source: Source, params: Params, log_density: LogDensity
    ) -> tuple[Array, Array] | None:
        """Its posterior, as (node, component) proportions and their probabilities."""
        return None

    def integration_error(self, rows: Rows, params: Params, log_density: LogDensity) -> float:
        """In the log-likelihood."""
        return 0.0

    # What the search needs.

    def features(self, rows: Rows) -> Array:
        """The predictors along which classes may be cut, as standardised (feature, unit) values."""
        return np.empty((0, rows.n_units))

    @property
    def is_tuned(self) -> bool:
        """Whether nothing, such as a bandwidth, is left to be chosen."""
        return True

    def tuned(self, rows: Rows, responsibilities: Array) -> "Mixing":
        """Choose what was left open, from a fit with constant proportions."""
        return self

    # Simulation, restrictions and checks.

    @abstractmethod
    def draw(self, rows: Rows, params: Params, rng: np.random.Generator) -> Array:
        """A new label for each unit."""

    def simulate(self, rows: Rows, params: Params, rng: np.random.Generator) -> tuple[Rows, Array]:
        """The same, with the rows holding whatever else was drawn on the way."""
        return rows, self.draw(rows, params, rng)

    @property
    def greatest_proportions(self) -> Array:
        """The most that each component's proportion can be."""
        return np.ones(self.k)

    def count_blocks(self, rows: Rows | None) -> float:
        """How many independent blocks dependent labels form. `rows` is None if none were saved."""
        return 1

    @property
    def nested_ks(self) -> range:
        """The smaller numbers of components whose models are special cases of this one."""
        return range(1, self.k)

    def exchangeable_sets(self, of_components: Array) -> Array:
        """For each component the first that is like it, given those that the components allow."""
        return of_components

    def with_k(self, k: int) -> "Mixing":
        return replace(self, k=k)

    def can_fix_derived(self, name: str, value: float) -> bool:
        """Whether `fixed` may give this value to a quantity that follows from the parameters."""
        return False

    def is_symmetric(self, order: Array) -> bool:
        """Whether a permutation of the components keeps all that the constraints do not show."""
        return True

    def require_possible(self, table: Table) -> None:
        """Refuse known labels that no value of the parameters could have given."""
        return None

    def fit_warnings(self, params: Params, sums: Sums) -> list[Diagnosis]:
        """What the user should know about a fit that ended here."""
        return []

    def __getstate__(self) -> dict[str, Any]:
        """What was derived from the fields may hold compiled code, so it is derived anew."""
        return {each.name: getattr(self, each.name) for each in fields(self)}
