"""The value, the gradient and EM's next step, as functions of the free vector.

This is the one place that chooses how they are computed. The engine serves every part of a model
that has a compiled form. A part that has none, such as integrated proportions or a kernel density,
keeps its own M-step in Python, and the engine is then handed the responsibilities.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from pymixreg._arrays import Array, Sums, add_sums
from pymixreg._compiled.em import calls
from pymixreg._compiled.em.calls import CompiledStep
from pymixreg._compiled.em.engine import Engine
from pymixreg._components.capabilities import Ordered
from pymixreg._data.merging import merged_rows
from pymixreg._data.rows import Rows, Source
from pymixreg._model.specification import Specification

Step: TypeAlias = Callable[[Array], tuple[float, Array]]
"""From a free vector to its objective and the next free vector."""


def likelihood_of(spec: Specification, source: Source) -> "Likelihood":
    if isinstance(spec.components, Ordered):
        return _OrderedLikelihood(spec, source)
    return Likelihood(spec, source)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Where a trial state overflows or is singular, the log-likelihood is NaN."""

    spec: Specification
    source: Source

    def __getstate__(self) -> dict[str, object]:
        """An engine holds addresses, so each process makes its own."""
        return {"spec": self.spec, "source": self.source}

    # The three parts.

    def sums(self, free: Array) -> Sums:
        """One pass: the log-likelihood as `loglik`, and the sums for `update` and `gradient`."""
        if not isinstance(self.source, Rows):
            return add_sums(self.source.map(partial(_sums_of_partition, self.spec, free)))
        if self.spec.is_compiled:
            return calls.accumulate(self._for_steps, free)
        rows = self.source
        labels = self.spec.infer(rows, self.spec.layout.unpack(free))
        sums = self._component_sums(free, rows.weighted(labels.responsibilities))
        return sums | labels.sums() | {"loglik": float(labels.loglik)}

    def sums_given(self, free: Array, weights: Array) -> Sums:
        """The same for (component, unit) weights. `loglik` is then that of the complete data."""
        sums = self._component_sums(free, weights)
        if self.spec.mixing.compiled is None:
            sums |= self.spec.mixing.statistics(self._rows, self.spec.layout.unpack(free), weights)
        return sums

    def update(self, free: Array, sums: Sums) -> Array:
        """The M-step, or a step towards it, from the sums that were taken at `free`."""
        spec, following = self.spec, np.array(free, dtype=float)
        compiled = spec.compiled_coordinates
        following[compiled] = calls.update(spec.proportions, spec.fast.m_step, free[compiled], sums)
        for part, layout, coordinates in spec.interpreted_parts:
            following[coordinates] = layout.pack(
                part.maximise(layout.unpack(free[coordinates]), sums)
            )
        return following

    def gradient(self, free: Array, sums: Sums) -> Array:
        """Of a parametric model's log-likelihood, from the sums that were taken at `free`."""
        spec, slopes = self.spec, np.zeros(len(free))
        compiled = spec.compiled_coordinates
        slopes[compiled] = calls.gradient(spec.proportions, spec.fast.m_step, free[compiled], sums)
        for _, layout, coordinates in spec.interpreted_parts:
            in_values = spec.mixing.gradient(layout.unpack(free[coordinates]), sums)
            slopes[coordinates] = layout.pull_back(free[coordinates], in_values)
        return slopes

    # What fitters and samplers ask.

    def stepper(self, given: Array | None = None) -> Step:
        """EM's step or, with (component, unit) weights that are `given`, one towards their M-step.

        It is a `CompiledStep` if whole runs can be left to compiled code.
        """
        if self._is_one_call and given is not None:
            return CompiledStep(self._for_given_weights, np.ascontiguousarray(given))
        return CompiledStep(self._for_steps) if self._is_one_call else partial(self._step, given)

    def value_and_gradient(self, free: Array) -> tuple[float, Array]:
        if self.engine is not None and calls.is_one_task(self.engine):
            return calls.loglik_and_gradient(self.engine, free)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            sums = self.sums(free)
            return sums["loglik"], self.gradient(free, sums)
        return np.nan, np.zeros(len(free))

    def step_and_gradient(self, free: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, EM's next state and the gradient, from one pass."""
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            sums = self.sums(free)
            following = self.update(free, sums)
            slopes = self.gradient(free, sums)
            if np.isfinite(following).all() and np.isfinite(slopes).all():
                return sums["loglik"], following, slopes
        return np.nan, free, free

    @cached_property
    def engine(self) -> Engine | None:
        """The whole model for compiled samplers, if it has that form. It takes no curvatures."""
        if self.spec.is_compiled and isinstance(self.source, Rows):
            return self.spec.engine(self._distinct_rows, curvature=False)
        return None

    def _step(self, given: Array | None, free: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            sums = self.sums(free) if given is None else self.sums_given(free, given)
            return sums["loglik"], self.update(free, sums)
        return np.nan, free

    def _component_sums(self, free: Array, weights: Array) -> Sums:
        spec, rows = self.spec, self._rows
        sums = calls.accumulate(self._for_given_weights, free[spec.compiled_coordinates], weights)
        if not spec.fast.is_compiled:
            sums |= spec.components.statistics(rows.by_row(weights))
        return sums

    @property
    def _rows(self) -> Rows:
        assert isinstance(self.source, Rows)
        return self.source

    @property
    def _distinct_rows(self) -> Rows:
        return merged_rows(self._rows) if self.spec.additive else self._rows

    @cached_property
    def _for_steps(self) -> Engine:
        return self.spec.engine(self._distinct_rows)

    @cached_property
    def _for_given_weights(self) -> Engine:
        """Identical rows may be given different weights, so they are not merged."""
        return self.spec.engine(self._rows)

    @property
    def _is_one_call(self) -> bool:
        """Partitions, and rows enough for several threads, need Python between the parts."""
        if not (self.spec.is_compiled and isinstance(self.source, Rows)):
            return False
        return self.source.n_rows <= calls.ROWS_A_TASK or calls.is_one_task(self._for_steps)


def _sums_of_partition(spec: Specification, free: Array, rows: Rows, _: int) -> Sums:
    """A partition is read anew for each pass, so merging its rows would cost more than it saves."""
    return calls.accumulate(spec.engine(rows), free)


class _OrderedLikelihood(Likelihood):
    """Coordinates that keep components in order are not linear, as the engine's must be.

    So the engine works on the same family without the order, and its results are carried over.
    """

    @cached_property
    def _unordered(self) -> Likelihood:
        assert isinstance(self.spec.components, Ordered)
        spec = replace(self.spec, components=self.spec.components.unordered())
        return Likelihood(spec, self.source)

    def _without_order(self, free: Array) -> Array:
        return self._unordered.spec.layout.pack(self.spec.layout.unpack(free))

    def sums(self, free: Array) -> Sums:
        return self._unordered.sums(self._without_order(free))

    def sums_given(self, free: Array, weights: Array) -> Sums:
        return self._unordered.sums_given(self._without_order(free), weights)

    def update(self, free: Array, sums: Sums) -> Array:
        assert isinstance(self.spec.components, Ordered)
        following = self._unordered.update(self._without_order(free), sums)
        params = self._unordered.spec.layout.unpack(following)
        return self.spec.layout.pack(self.spec.components.in_order(params, sums))

    def gradient(self, free: Array, sums: Sums) -> Array:
        jacobian = self._without_order(free + 1e-30j * np.eye(len(free))).imag * 1e30
        return np.asarray(jacobian @ self._unordered.gradient(self._without_order(free), sums))
