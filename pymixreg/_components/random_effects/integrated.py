"""Regressions of any family whose groups' random effects are integrated out by quadrature."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._compiled.em.quadrature import CORNER, COUNTS, LOG_DENSITY, MEAN, STEPS
from pymixreg._components.contract import Traits
from pymixreg._components.random_effects import checks
from pymixreg._components.random_effects import small_matrices as small
from pymixreg._components.random_effects.group_blocks import factor_and_directions
from pymixreg._components.random_effects.integrals import IntegralPass, sharpness
from pymixreg._components.random_effects.structure import EffectsStructure
from pymixreg._components.regression import checks as checks_of_lines
from pymixreg._components.regression.compiled import data_columns
from pymixreg._components.regression.parts import Part
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis

_REACH = 5.8
"""In deviations of one row's shift. Beyond it lies a probability of 1e-8."""
_SPACING, _SPACING_AT_EDGE, _CLOSEST = 0.9, 1.2, 0.04
"""Of the rule for one row: in deviations, in widths of an edge, and the least in deviations."""
_MOST_TILT = 12.0
"""In deviations. Only draws from a prior put the weight of a mean further out under a log link."""


@dataclass(frozen=True, eq=False)
class IntegratedEffects(EffectsStructure):
    subdivision: float = 1.0

    @cached_property
    def traits(self) -> Traits:
        return replace(super().traits, has_quadrature=True)

    @cached_property
    def fast(self) -> IntegralPass:
        return IntegralPass(self, self.fineness)

    @property
    def fineness(self) -> float:
        return self.subdivision

    def with_fineness(self, fineness: float) -> Self:
        return replace(self, subdivision=fineness)

    @property
    def _part(self) -> Part:
        return self.lines.parts[0]

    def _eta(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> list[Tensor]:
        shifted = rows.shifted(rows.drawn_offset(params))
        return self._part.eta(shifted, self.lines.coefficients(params, xp), xp)

    def _integrals(self, rows: Rows, params: Params) -> Array:
        shifted = rows.shifted(rows.drawn_offset(params))
        return self.fast.integrals(shifted, self.coefficients(params))

    def _loadings(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> small.Vector:
        """For each standard effect, what it adds to the (component, row) linear predictors."""
        q, coordinates = len(self.design.terms), self.coordinates(params, xp)
        matrix = small.matrix_of(q, lambda i, j: coordinates[:, i, j][:, None])
        framed = small.times(self.covariance.frame.T.tolist(), self.design_of(rows))
        return small.times(small.transposed(factor_and_directions(xp, matrix)[0]), framed)

    # The likelihood.

    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        """A group's log density, shared out among its rows. Only their sum has a meaning."""
        sizes = rows.by_row(rows.by_unit(xp.zeros_like(rows.y[None]) + 1.0, xp)[0])
        if xp is NUMPY:
            by_group = self._integrals(rows, params)[LOG_DENSITY]
            return rows.by_row(by_group) / sizes
        # A graph takes the engine's nodes as they are, and differentiates the sum over them.
        eta = [each[:, None] for each in self._eta(rows, params, xp)]
        arrays = data_columns(rows.shifted(rows.drawn_offset(params)))
        arrays |= {"W": rows.W, "group": rows.group}
        arrays |= {"X": rows.X} if self.lines.design.terms else {}
        function, coef = partial(self._nodes, tuple(arrays)), self.coefficients(params, xp)
        nodes = xp.computed(function, 4, coef, *arrays.values())
        loadings = [each[:, None] for each in self._loadings(rows, params, xp)]
        shifts = small.dot(loadings, [nodes[1 + b] for b in range(len(loadings))])
        by_row = self._part.distribution.log_density(
            xp, Observed.of(rows), eta[0] + shifts, *eta[1:]
        )
        by_node = rows.by_unit((by_row + nodes[0] / sizes).reshape((-1, rows.n_rows)), xp)
        by_group = xp.logsumexp(by_node.reshape((self.k, -1, rows.n_units)), 1)[:, 0]
        return rows.by_row(by_group) / sizes

    def _nodes(self, names: tuple[str, ...], coef: Array, *values: Array) -> Array:
        """(log weight and then u, component, node, row)."""
        arrays: dict[str, Any] = dict(zip(names, values, strict=True))
        arrays.setdefault("X", np.empty((0, len(arrays["y"]))))
        rows = Rows(**arrays)
        return rows.by_row(np.stack(list(self._grid(self.fast.integrals(rows, coef))), axis=2))

    def _grid(self, found: Array) -> Any:
        """Each node in turn, as its log weight and u by (component, group).

        All the groups get as many nodes as any needs, each within its own range.
        """
        q, counts = len(self.design.terms), np.nan_to_num(found[COUNTS : COUNTS + 2], nan=1.0)
        most = counts.max(axis=(1, 2), initial=1).astype(int)
        along, across = counts / most[:, None, None]
        step, tilt, step_2 = found[STEPS : STEPS + 3] * [along, across, across]
        with np.errstate(divide="ignore"):
            log_cell = np.log([step, step_2][:q]).sum(axis=0) - q / 2 * math.log(2 * math.pi)
        for i, j in np.ndindex(*most):
            # The cells of the finer grid fill the same box.
            i, j = i + 0.5 - 0.5 / (along + 1e-300), j + 0.5 - 0.5 / (across + 1e-300)
            u = (found[CORNER : CORNER + 2] + np.array([i * step + j * tilt, j * step_2]))[:q]
            yield np.concatenate([[log_cell - 0.5 * (u**2).sum(axis=0)], u])

    def fit_warnings(self, table: Table, params: Params, sums: Sums) -> list[Diagnosis]:
        about_lines = checks_of_lines.about_the_fit(self.regression, table.rows, params, sums)
        return self.about_the_effects(table, params) + about_lines

    def data_warnings(self, table: Table) -> list[Diagnosis]:
        rows, response = table.rows, self.lines.response
        # A single row shows the effects only as overdispersion, which nothing else may explain.
        alone = len(self._part.slots) == 1 and np.max(response.repeats(Observed.of(rows))) > 1
        about_pairs = checks.about_the_pairs(rows, np.array(self.design_of(rows)), bool(alone))
        return self.regression.data_warnings(table) + about_pairs

    # Given a group's responses.

    def group_effects(self, rows: Rows, params: Params) -> Array:
        q, covariance = len(self.design.terms), self.covariance
        standard = self._integrals(rows, params)[MEAN : MEAN + q]
        matrix = small.matrix_of(q, lambda i, j: self.coordinates(params)[:, i, j, None])
        effects = small.times(factor_and_directions(NUMPY, matrix)[0], list(standard))
        return np.asarray(covariance.frame @ np.stack(effects, axis=1))

    def _in_groups(
        self, of: Callable[..., Array], rows: Rows, params: Params, seen: Rows, units: Array
    ) -> Array:
        """The mean of a function of `eta` over each group's posterior of its effects."""
        found, row = self._integrals(seen, params), Observed.of(seen)
        (eta, loadings), (new_eta, new_loadings) = (
            (self._eta(each, params), self._loadings(each, params)) for each in (seen, rows)
        )
        total, mass = np.zeros(()), np.zeros(())
        for log_weight, *u in self._grid(found):
            shifts = small.dot(loadings, [seen.by_row(each) for each in u])
            with np.errstate(all="ignore"):
                by_row = self._part.distribution.log_density(NUMPY, row, eta[0] + shifts, *eta[1:])
                weight = np.exp(seen.by_unit(by_row) + log_weight - found[LOG_DENSITY])[:, units]
            shifts = small.dot(new_loadings, [each[:, units] for each in u])
            values = of(new_eta[0] + shifts, *new_eta[1:])
            weight = np.nan_to_num(weight).reshape(len(weight), *[1] * (values.ndim - 2), -1)
            total, mass = total + weight * values, mass + weight
        return np.asarray(total / mass)

    def mean_in_groups(self, rows: Rows, params: Params, seen: Rows, units: Array) -> Array:
        return self._in_groups(self._part.distribution.mean, rows, params, seen, units)

    def prediction_in_groups(self, rows: Rows, params: Params, seen: Rows, units: Array) -> Array:
        return self._in_groups(self._part.distribution.prediction, rows, params, seen, units)

    # What describes a class, and so averages over the effects.

    def _averaged(
        self, of: Callable[..., Any], rows: Rows, params: Params, power: int = 1
    ) -> Array:
        """Over the normal shift of each row's linear predictor, by the trapezoid rule.

        Under a log link the function grows like the mean to some `power`. With 0 it is a
        probability, which changes within a width of the density and not of the link.
        """
        eta, deviation = self._eta(rows, params), np.sqrt(self.variance_of_shift(rows, params))
        link = self._part.distribution.link_name
        edges = 1.0 * (link != "identity") if power else sharpness(NUMPY, self._part, eta)
        step = np.hypot(1 / np.hypot(1 / _SPACING, deviation * edges / _SPACING_AT_EDGE), _CLOSEST)
        tilt = np.minimum(power * (link == "log") * deviation, _MOST_TILT)
        below, above = (int(np.nanmax((_REACH + t) / step, initial=0)) for t in (0, tilt))
        total, mass = np.zeros(()), np.zeros(())
        for u in (i * step for i in range(-below, above + 1)):
            weight = np.exp(-0.5 * u**2)
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.asarray(of(eta[0] + deviation * u, *eta[1:]))
                weight = weight[:, None] if power and values.ndim > 2 else weight
                total, mass = total + np.where(weight < 1e-200, 0.0, weight * values), mass + weight
        return np.asarray(total / mass)

    def mean(self, rows: Rows, params: Params) -> Array:
        return self._averaged(self._part.distribution.mean, rows, params)

    def prediction(self, rows: Rows, params: Params) -> Array:
        return self._averaged(self._part.distribution.prediction, rows, params)

    def mean_slopes(self, rows: Rows, rates: Rows, steps: Array, params: Params) -> Array:
        if self._part.distribution.link_name == "identity":
            return super().mean_slopes(rows, rates, steps, params)
        return self.slopes_by_differences(rows, rates, steps, params)

    def expected(self, rows: Rows, params: Params) -> Array:
        return self.mean(rows, params) * (1 if rows.trials is None else rows.trials)

    def variance(self, rows: Rows, params: Params) -> Array:
        row, own, centre = Observed.of(rows), self._part.distribution, self.expected(rows, params)

        def square(*eta: Array) -> Array:
            return np.asarray(own.spread(row, *eta) ** 2 + (own.expected(row, *eta) - centre) ** 2)

        return self._averaged(square, rows, params, power=2)

    def distribution(self, rows: Rows, params: Params) -> Any:
        return None

    def tails(self, rows: Rows, params: Params) -> list[Array]:
        def of(*eta: Array) -> Any:
            return np.broadcast_arrays(*self._part.distribution.tails(Observed.of(rows), *eta))

        return list(self._averaged(of, rows, params, power=0))
