"""The parameters of regressions, and how they become what each distribution takes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Tensor
from pymixreg._components.contract import Components
from pymixreg._components.regression.distribution import Distribution, Scales
from pymixreg._components.regression.parts import Family, Part
from pymixreg._components.regression.predictor import (
    Formula,
    Predictor,
    constant_predictor,
    first_predictor,
    varying_predictor,
)
from pymixreg._data.design import Design
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters.layout import Layout, Parameter, fold


@dataclass(frozen=True, eq=False)
class LinearPredictors(Components):
    families: tuple[Family, ...]
    """One for each component. Components of the same family hold the same object."""
    design: Design
    shared: tuple[str, ...]
    formulas: Mapping[str, Formula] = field(default_factory=dict)
    min_ratio: float = 0.0
    """Hathaway's bound on the least sigma over the greatest."""
    prefix: str = ""
    """Among several responses, what the names of its parameters and dimensions begin with."""

    @cached_property
    def _first(self) -> Family:
        return next(each for each in self.families if each.scales is not None)

    @property
    def response(self) -> Distribution:
        """The first distribution that has parameters. Starts are built on it."""
        return self._first.distribution

    @property
    def scales(self) -> Scales:
        assert self._first.scales is not None
        return self._first.scales

    @property
    def name(self) -> str:  # type: ignore[override]
        return " and ".join(dict.fromkeys(part.distribution.name for part in self.parts))

    @cached_property
    def family_numbers(self) -> Array:
        """For each component, the number of the first one that has the same family."""
        return np.array([self.families.index(each) for each in self.families])

    @cached_property
    def _built(self) -> tuple[list[Predictor], list[Parameter]]:
        scales = [family.scales for family in self.families]
        predictors, derived = [first_predictor(self.design, scales)], []
        for name in dict.fromkeys(a.name for each in scales if each for a in each.auxiliaries):
            auxiliaries = [family.auxiliary(name) for family in self.families]
            if name in self.formulas:
                shared = bool({name, f"{name}_coef"} & set(self.shared))
                predictor, mean = varying_predictor(auxiliaries, self.formulas[name], shared)
                derived.append(mean)
            else:
                predictor = constant_predictor(auxiliaries, name in self.shared)
            predictors.append(predictor)
        named = [
            replace(predictor, parameter=predictor.parameter.prefixed(self.prefix))
            for predictor in predictors
        ]
        return named, [each.prefixed(self.prefix) for each in derived]

    @cached_property
    def predictors(self) -> tuple[Predictor, ...]:
        return tuple(self._built[0])

    @property
    def derived(self) -> tuple[Parameter, ...]:
        """What results show besides the parameters: means over the rows, from `row_means`."""
        return tuple(self._built[1])

    @cached_property
    def columns(self) -> tuple[slice, ...]:
        """Where each predictor's coefficients lie among all those of a component."""
        ends = np.cumsum([0, *(predictor.width for predictor in self.predictors)]).tolist()
        return tuple(map(slice, ends[:-1], ends[1:]))

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        return tuple(
            Part.of(
                self.families[j],
                np.flatnonzero(self.family_numbers == j),
                self.predictors,
                self.columns,
            )
            for j in np.unique(self.family_numbers)
        )

    def describe(self) -> tuple[Parameter, ...]:
        return tuple(predictor.parameter for predictor in self.predictors)

    def coords(self, table: Table) -> dict[str, list[str]]:
        vectors = [auxiliary.labels for auxiliary in self.scales.auxiliaries if auxiliary.labels]
        formulas = [(f"{name}_term", each.design.terms) for name, each in self.formulas.items()]
        labelled_dims = ("term", self.design.terms), *vectors, *formulas
        return {self.prefix + dim: list(names) for dim, names in labelled_dims}

    def entries(self, name: str) -> tuple[str, tuple[int, ...] | None]:
        """The parameter that `shared` means by a name, and which of its entries if not all."""
        if name in self.formulas:
            return f"{self.prefix}{name}_coef", None
        if any(self.prefix + name == predictor.parameter.name for predictor in self.predictors):
            return self.prefix + name, None
        return self.predictors[0].parameter.name, tuple(self.design.places(name))

    def coefficients(self, params: Params, xp: Namespace = NUMPY) -> Tensor:
        """(component, coefficient), for all the predictors side by side."""
        return xp.concatenate([each.coefficients(params, xp) for each in self.predictors], axis=1)

    def coefficient_slopes(self, layout: Layout, free: Array) -> Array:
        """(component, coefficient, free coordinate), by complex steps."""
        moved = self.coefficients(fold(layout.unpack(free + 1e-30j * np.eye(layout.size))))
        shape = layout.size, self.k, self.columns[-1].stop
        return np.moveaxis(moved.imag.reshape(shape), 0, -1) * 1e30

    def row_means(self, rows: Rows, params: Params) -> Params:
        slots = {slot.predictor.name: slot for part in self.parts[::-1] for slot in part.slots}
        coef, means = self.coefficients(params), {}
        for name in self.formulas:
            slot = slots[name]
            assert slot.auxiliary is not None
            with np.errstate(over="ignore"):
                values = slot.auxiliary.link.undo(
                    NUMPY, slot.clipped(NUMPY, slot.linear(rows, coef))
                )
            means[self.prefix + name] = np.average(values, axis=1, weights=rows.row_weights)
        return means

    @cached_property
    def least_squares(self) -> bool:
        """Whether each line's M-step is weighted least squares, with one sigma for all its rows."""
        fitted = [part for part in self.parts if part.slots]
        return all(p.distribution.least_squares for p in fitted) and not self.predictors[1].source

    @property
    def is_plain(self) -> bool:
        """Whether the components are alike, and no parameter but the mean has a formula."""
        return len(self.parts) == 1 and not self.formulas and not self.restrictions
