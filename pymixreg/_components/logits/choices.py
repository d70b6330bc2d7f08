"""The conditional logit (McFadden, 1974). Each row is one alternative of a choice."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Tensor
from pymixreg._compiled.em.choices import ABSENT, ChoiceSets, weigh_rivals
from pymixreg._compiled.em.regression_pass import Data
from pymixreg._compiled.toolchain.tracing import CompiledKernel, expression
from pymixreg._components.logits.common import Logits, LogitsPass
from pymixreg._components.passes import Derivative, Place, RoutineCall, unit_data
from pymixreg._components.regression.checks import count_distinct
from pymixreg._components.regression.compiled import Program
from pymixreg._data.alternatives import Alternatives
from pymixreg._data.limits import require_room
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters import defaults
from pymixreg._parameters.constraints import Real, places
from pymixreg._parameters.layout import Parameter


def alternatives_of(rows: Rows) -> Alternatives:
    assert rows.among is not None
    if Alternatives not in rows.memo:
        rows.memo[Alternatives] = Alternatives.of(rows.among, rows.group)
    return rows.memo[Alternatives]  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Choices(Logits):
    name = "choice"
    separated_if = "it never picks some alternative, or always picks by one rule"

    def describe(self) -> tuple[Parameter, ...]:
        index = places(self.k, self.design.shared)
        prior = defaults.of_coefficients(index, self.design)
        return (Parameter("coef", ("term",), Real(index), prior, self.design.basis),)

    def coords(self, table: Table) -> dict[str, list[str]]:
        return {"term": list(self.design.terms)}

    def _utilities(self, rows: Rows, params: Params) -> Tensor:
        offset = rows.shifted(rows.drawn_offset(params)).offset
        return params["coef"] @ rows.X + (0.0 if offset is None else offset)

    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        """The chosen row of each choice holds its log probability."""
        utilities = self._utilities(rows, params)
        if xp is NUMPY:
            return rows.y * (utilities - alternatives_of(rows).log_totals(utilities))

        def totals(values: Tensor) -> Tensor:
            choice = rows.among.astype("int64")  # type: ignore[union-attr]
            return xp.sum_groups(values, choice, rows.n_rows)[:, choice]

        # Against the chosen alternative a total is at least 1, and the bound keeps it finite.
        against_chosen = xp.minimum(utilities - totals(utilities * rows.y), 700.0)
        return -rows.y * xp.log(totals(xp.exp(against_chosen)))

    @cached_property
    def fast(self) -> "ChoicesPass":
        return ChoicesPass(self)

    def mean(self, rows: Rows, params: Params) -> Array:
        utilities = self._utilities(rows, params)
        return np.asarray(np.exp(utilities - alternatives_of(rows).log_totals(utilities)))

    def own_shares(self, changed: Rows, rows: Rows, params: Params) -> Array:
        """Each alternative's share if it alone became as in `changed`."""
        shares = self.mean(rows, params)
        gains = (self._utilities(changed, params) - self._utilities(rows, params)).clip(-700, 700)
        return np.asarray(shares / (shares + (1 - shares) * np.exp(-gains)))

    def mean_slopes(self, rows: Rows, rates: Rows, steps: Array, params: Params) -> Array:
        """Of each alternative's share, as its own attributes alone change."""
        shares = self.mean(rows, params)
        return np.asarray(shares * (1 - shares) * self._utilities(rates, {"coef": params["coef"]}))

    def draw(self, rows: Rows, params: Params, labels: Array, rng: np.random.Generator) -> Rows:
        utilities = self._utilities(rows, params)[labels, np.arange(rows.n_rows)]
        felt = utilities + rng.gumbel(size=rows.n_rows)
        return replace(rows, y=1.0 * (felt == alternatives_of(rows).reduced(np.maximum, felt)))

    def features(self, rows: Rows) -> Array:
        """The terms are centred within each choice, so these tell how the chosen one stood out."""
        return rows.X * rows.y * alternatives_of(rows).reduced(np.add, np.ones(rows.n_rows))

    def count_answers(self, rows: Rows) -> tuple[float, int]:
        sizes = alternatives_of(rows).sizes
        return rows.by_block(rows.y).max(), count_distinct(rows.X) - int(len(sizes) > 0)


class ChoicesPass(LogitsPass):
    """Each of its rows is a whole choice."""

    has_routines = True

    def program(self, rows: Rows, curvature: bool = True, precomputed: bool = True) -> Program:
        n_rivals = max(int(alternatives_of(rows).sizes.max(initial=0)) - 1, 1)
        if (key := (n_rivals, curvature)) not in self._programs:
            p, k = len(self.components.design.terms), self.components.k
            pairs = np.argwhere(np.tri(p * curvature)).tolist()
            derivatives = [Derivative(Place(a)) for a in range(p)]
            derivatives += [Derivative(Place(a), Place(b)) for a, b in pairs]
            found = tuple(
                expression("predictor", n_rivals + i) for i in range(1 + len(derivatives))
            )
            sets = ChoiceSets(n_terms=p, n_rivals=n_rivals, has_curvature=curvature)
            self._programs[key] = Program(
                (CompiledKernel(found, ()),) * k,
                p,
                [Place(0)] * (n_rivals + len(found)),
                [derivatives] * k,
                routines=[RoutineCall(weigh_rivals, sets)],
            )
        return self._programs[key]

    def data(self, rows: Rows, program: Program, Z: Array | None) -> Data:
        k = self.components.k
        if (key := (ChoicesPass, Z is None, rows.labels is not None and k)) not in rows.memo:
            rows.memo[key] = unit_data(rows, *_against_the_chosen(rows), Z, k)
        return rows.memo[key]  # type: ignore[no-any-return]


def _against_the_chosen(rows: Rows) -> tuple[Array, Array, Array]:
    """The rivals' terms and offsets by choice, and the first choice of each group."""
    sets = alternatives_of(rows)
    order = np.lexsort([-rows.y, sets.choice])
    chosen, n_rivals = order[sets.starts], max(int(sets.sizes.max(initial=0)) - 1, 1)
    remedy = "Each choice is padded to the size of the largest, so sample its alternatives."
    require_room((len(rows.X) + 1) * n_rivals * len(chosen), "These choices", remedy)
    ranks = np.arange(1, n_rivals + 1)[:, None]
    exists = ranks < sets.sizes
    rivals = order[sets.starts + ranks * exists]
    X = (rows.X[:, rivals] - rows.X[:, None, chosen]).swapaxes(0, 1).reshape(-1, len(chosen))
    offsets = 0.0 if rows.offset is None else rows.offset[rivals] - rows.offset[chosen]
    assert rows.group is not None
    starts = np.r_[0, np.bincount(rows.group[chosen]).cumsum()]
    return X, np.where(exists, offsets, ABSENT), starts
