"""Latent profiles and multivariate normals, in the form that the engine takes.

`_compiled/em/profiles.py` and `normals.py` describe their coefficients.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymixreg._arrays import Array, Sums
from pymixreg._compiled.em import normals, normals_m_step, profiles
from pymixreg._compiled.em.m_step import Coefficients, coefficients_for
from pymixreg._compiled.em.probabilities import NO_PROBABILITIES
from pymixreg._compiled.em.profiles import SIZES
from pymixreg._compiled.em.regression_pass import Data, Model
from pymixreg._compiled.toolchain.compiler import address_of
from pymixreg._components.multivariate.cells import CellPass
from pymixreg._components.multivariate.measures import NormalMeasures, is_seen
from pymixreg._components.passes import Derivative, Pass, Place, compiled_model, unit_data
from pymixreg._data.rows import Rows
from pymixreg._parameters.constraints import Fixed
from pymixreg._parameters.covariance import CovarianceMatrix
from pymixreg._parameters.linear import Piece, linear_form
from pymixreg._parameters.restrictions import Restricted

_LONGEST_STEP = 2.0
"""In free coordinates. Scoring from a poor start overshoots if it goes further."""


class ProfilePass(Pass):
    """`diagonal` tells where the deviations lie in one component's second parameter."""

    components: NormalMeasures
    is_compiled = True

    def __init__(
        self,
        components: NormalMeasures,
        diagonal: Array | None = None,
        items: CellPass | None = None,
    ) -> None:
        super().__init__(components)
        self._diagonal, self._items = diagonal, items
        self._n_cells = 0 if items is None else items.piece.origin.shape[1]

    def model_and_data(self, rows: Rows, Z: Array | None, curvature: bool) -> tuple[Model, Data]:
        return self._model, _data(self.components, rows, Z)

    @staticmethod
    def counts_by_measure(sums: Sums, d: int) -> Array:
        """(component, measure): the weight of the rows that have each of the d measures."""
        return np.asarray(sums["score"][:, SIZES + 2 * d : SIZES + 3 * d])

    @property
    def _first_cell(self) -> int:
        return SIZES + 3 * len(self.components.centre)

    @cached_property
    def _model(self) -> Model:
        """The kernel writes what is added up for each plain coefficient, and 1 for the cells."""
        cells = [Place(self._first_cell, 0, self._n_cells)] if self._n_cells else []
        places = [*_single_places(self._first_cell), *cells]
        return _model(self.components.k, profiles.profile_kernel, places, predictors=cells)

    @cached_property
    def m_step(self) -> Coefficients:
        measures, d = self.components, len(self.components.centre)
        deviations = _piece(measures, 1, self._diagonal, np.log(measures.floor))
        pieces = [_constants(measures.k, [d, self._n_cells]), _piece(measures, 0), deviations]
        pieces += [_constants(measures.k, [0] * d), *([self._items.piece] if self._items else [])]
        return coefficients_for(
            profiles.maximise_profiles,
            linear_form(pieces),
            cells=self._items.sets_after(self._first_cell) if self._items else NO_PROBABILITIES,
            to_scores=profiles.profile_scores,
        )


class NormalPass(Pass):
    components: NormalMeasures
    is_compiled = True

    def model_and_data(self, rows: Rows, Z: Array | None, curvature: bool) -> tuple[Model, Data]:
        data = _data(self.components, rows, Z)
        k = self.components.k
        d = len(self.components.centre)
        if _has_gaps(rows):
            places = _single_places(SIZES + d + d * (d + 1) // 2)
            return _model(k, normals.incomplete_kernel, places), data
        products = [Place(SIZES + d + i * (i + 1) // 2, 0, i + 1) for i in range(d)]
        places = [*_single_places(SIZES + d), *products]
        return _model(k, normals.complete_kernel, places, terms_are_outputs=True), data

    @cached_property
    def m_step(self) -> Coefficients:
        measures, d = self.components, len(self.components.centre)
        triangle = np.flatnonzero(np.tri(d))
        floors = np.where(np.eye(d), np.log(measures.floor), -np.inf).ravel()[triangle]
        location, cov = _piece(measures, 0), _piece(measures, 1, triangle, floors)
        scored = isinstance(cov.constraint, Restricted)
        cov = replace(cov, reach=_LONGEST_STEP * scored)
        scored = scored or location.constraint.size < location.origin.size
        step = normals_m_step.score_normals if scored else normals_m_step.maximise_normals
        linear = linear_form([_constants(measures.k, [d, 0]), location, cov])
        return coefficients_for(step, linear, to_scores=normals.normal_scores)


def _constants(k: int, values: Sequence[int]) -> Piece:
    return Piece(Fixed(np.full((k, len(values)), -1), 0.0), np.tile(values, (k, 1)) * 1.0, 0.0)


def _piece(
    components: NormalMeasures, number: int, entries: Array | None = None, low: Any = -np.inf
) -> Piece:
    constraint = components.parameters[number].constraint
    base = constraint.base if isinstance(constraint, Restricted) else constraint
    origin = constraint.linked(constraint.value(np.zeros(constraint.size)))
    if isinstance(base, CovarianceMatrix):
        origin = origin + np.diag(np.log(base.scale))
    origin = origin.reshape(components.k, -1)[:, slice(None) if entries is None else entries]
    return Piece(constraint, origin, np.inf, (low, np.inf), entries=entries)


def _single_places(end: int) -> list[Place]:
    """A place without terms for each coefficient after the sizes, up to `end`."""
    return [Place(coefficient) for coefficient in range(SIZES, end)]


def _model(
    k: int,
    kernel: Any,
    places: Sequence[Place],
    predictors: Sequence[Place] = (),
    terms_are_outputs: bool = False,
) -> Model:
    """The kernel writes one output for each of the `places`, which is added up there."""
    return compiled_model(
        [address_of(kernel)] * k,
        places[-1].first_coefficient + max(places[-1].n_terms, 1),
        predictors,
        [[Derivative(place) for place in places]] * k,
        has_curvature=False,
        terms_are_outputs=terms_are_outputs,
    )


def _has_gaps(rows: Rows) -> bool:
    if _has_gaps not in rows.memo:
        rows.memo[_has_gaps] = not is_seen(rows.y).all()
    return bool(rows.memo[_has_gaps])


def _data(components: NormalMeasures, rows: Rows, Z: Array | None) -> Data:
    key = NormalMeasures, Z is None, rows.labels is not None and components.k
    if key not in rows.memo:
        values, cells = np.split(rows.in_group_order(rows.y), [len(components.centre)])
        seen = is_seen(values)
        columns = np.vstack([np.where(seen, values, 0.0), seen])
        rows.memo[key] = unit_data(rows, cells, columns, rows.group_starts, Z, components.k)
    return rows.memo[key]  # type: ignore[no-any-return]
