"""Latent profiles and multivariate normals, in the form that the compiled loop takes.

`_compiled/em/profiles.py` and `normals.py` describe their coefficients. A single pass, and so EM on
large data, stays with the definitions in NumPy.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymixreg._arrays import Array
from pymixreg._compiled.em import normals, normals_m_step, profiles
from pymixreg._compiled.em.engine import Engine, Proportions
from pymixreg._compiled.em.m_step import Coefficients, coefficients_for
from pymixreg._compiled.em.probabilities import Probabilities
from pymixreg._compiled.em.profiles import SIZES
from pymixreg._compiled.em.regression_pass import Data, Model
from pymixreg._compiled.toolchain.compiler import address_of
from pymixreg._components.multivariate.cell_pass import CellPass
from pymixreg._components.multivariate.measures import NormalMeasures, is_seen
from pymixreg._components.passes import Pass, unit_data
from pymixreg._data.rows import Rows
from pymixreg._parameters.constraints import Fixed
from pymixreg._parameters.covariance import CovarianceMatrix
from pymixreg._parameters.linear import NO_PROBABILITIES, Piece, linear_form
from pymixreg._parameters.restrictions import Restricted

MOST_CORRELATED = 24
"""With more measures than this, NumPy's matrix products are as fast as the compiled pass."""
LONGEST_STEP = 2.0
"""In free coordinates. Scoring from a poor start overshoots if it goes further."""


class ProfilePass(Pass):
    """`diagonal` tells where the deviations lie in one component's second parameter."""

    components: NormalMeasures

    def __init__(
        self,
        components: NormalMeasures,
        diagonal: Array | None = None,
        items: CellPass | None = None,
    ) -> None:
        super().__init__(components)
        self._diagonal, self._items = diagonal, items
        self._n_cells = 0 if items is None else items.piece.origin.shape[1]

    def engine(
        self, rows: Rows, proportions: Proportions, Z: Array | None, curvature: bool
    ) -> Engine:
        return Engine(
            model=self._model,
            data=_data(self.components, rows, Z),
            proportions=proportions,
            coefficients=self._coefficients,
            cells=self._sets,
        )

    @property
    def _first_cell(self) -> int:
        return SIZES + 3 * len(self.components.centre)

    @cached_property
    def _model(self) -> Model:
        cells = [[self._first_cell, 0, self._n_cells]] * bool(self._n_cells)
        routines = profiles.profile_kernel, profiles.profile_scores
        return _model(self.components.k, self._first_cell, cells, *routines)

    @cached_property
    def _coefficients(self) -> Coefficients:
        own, d = self.components, len(self.components.centre)
        deviations = _piece(own, 1, self._diagonal, np.log(own.floor))
        pieces = [_constants(own.k, [d, self._n_cells]), _piece(own, 0), deviations]
        pieces += [_constants(own.k, [0] * d), *([self._items.piece] if self._items else [])]
        return coefficients_for(profiles.maximise_profiles, linear_form(pieces))

    @cached_property
    def _sets(self) -> Probabilities:
        return self._items.sets_after(self._first_cell) if self._items else NO_PROBABILITIES


class NormalPass(Pass):
    components: NormalMeasures

    def engine(
        self, rows: Rows, proportions: Proportions, Z: Array | None, curvature: bool
    ) -> Engine:
        own, d = self.components, len(self.components.centre)
        data = _data(own, rows, Z)
        kernel = normals.complete_kernel if data.columns[d:].all() else normals.incomplete_kernel
        return Engine(
            model=_model(own.k, SIZES + d + d * (d + 1) // 2, [], kernel, normals.normal_scores),
            data=data,
            proportions=proportions,
            coefficients=self._coefficients,
            cells=NO_PROBABILITIES,
        )

    @cached_property
    def _coefficients(self) -> Coefficients:
        own, d = self.components, len(self.components.centre)
        triangle = np.flatnonzero(np.tri(d))
        floors = np.where(np.eye(d), np.log(own.floor), -np.inf).ravel()[triangle]
        location, cov = _piece(own, 0), _piece(own, 1, triangle, floors)
        scored = isinstance(cov.constraint, Restricted)
        cov = replace(cov, reach=LONGEST_STEP * scored)
        scored = scored or location.constraint.size < location.origin.size
        step = normals_m_step.score_normals if scored else normals_m_step.maximise_normals
        return coefficients_for(step, linear_form([_constants(own.k, [d, 0]), location, cov]))


def _constants(k: int, values: Sequence[int]) -> Piece:
    return Piece(Fixed(np.full((k, len(values)), -1), 0.0), np.tile(values, (k, 1)) * 1.0, 0.0)


def _piece(
    components: NormalMeasures, number: int, entries: Array | None = None, low: Any = -np.inf
) -> Piece:
    constraint = components.parameters[number].constraint
    base = constraint.base if isinstance(constraint, Restricted) else constraint
    origin = base.linked(constraint.value(np.zeros(constraint.size)))
    if isinstance(base, CovarianceMatrix):
        origin = origin + np.diag(np.log(base.scale))
    origin = origin.reshape(components.k, -1)[:, slice(None) if entries is None else entries]
    return Piece(constraint, origin, np.inf, (low, np.inf), entries=entries)


def _model(k: int, n_plain: int, cells: list[list[int]], kernel: Any, to_scores: Any) -> Model:
    """The kernel writes what is added up for each plain coefficient, and a one for the cells."""
    places = [[column, 0, 0] for column in range(SIZES, n_plain)] + cells
    return Model(
        kernels=[address_of(kernel)] * k,
        width=n_plain + sum(each[2] for each in cells),
        predictors=np.reshape(cells, (-1, 3)),
        derivatives=[[*place, -1, 0, 0] for place in places] * k,
        firsts=len(places) * np.arange(k + 1),
        has_curvature=0,
        to_scores=address_of(to_scores),
    )


def _data(components: NormalMeasures, rows: Rows, Z: Array | None) -> Data:
    key = NormalMeasures, Z is None, rows.labels is not None and components.k
    if key not in rows.memo:
        values, cells = np.split(rows.in_group_order(rows.y), [len(components.centre)])
        seen = is_seen(values)
        columns = np.vstack([np.where(seen, values, 0.0), seen])
        rows.memo[key] = unit_data(rows, cells, columns, rows.group_starts, Z, components.k)
    return rows.memo[key]  # type: ignore[no-any-return]
