"""What the user asked of particular components, by name, and the restrictions that it means."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from pymixreg._data.formula.names import as_spelt_in
from pymixreg._messages import nearest
from pymixreg._model.naming import NamedModel
from pymixreg._parameters.constraints import Fixed
from pymixreg._parameters.restrictions import FixedEntry, Restrictions, SharedEntries


@dataclass(frozen=True)
class NamedRestrictions:
    """They are kept by name, since a term may have another position in a fold of the data."""

    fixed: Mapping[str, float] = field(default_factory=dict)
    shared: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """What only some components share."""
    labelled: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.fixed or self.shared or self.labelled)

    def restrictions(self, problem: NamedModel, resized: NamedModel) -> Restrictions:
        """Look the names up in the model as it is without these restrictions.

        The restrictions are for the same model `resized` to any k. There the bare name of a
        parameter stands for the entries of all its components.
        """
        shared = [
            SharedEntries(parameter, components, terms)
            for name, components in self.shared.items()
            for parameter, terms in problem.spec.entries(name)
        ]
        fixed = [
            entry
            for name, value in self.fixed.items()
            for entry in fixed_entries(resized if name in problem.dims else problem, name, value)
        ]
        fixed += _intercepts_with_own_thresholds(resized, shared)
        restrictions = Restrictions(tuple(fixed), tuple(shared), self.labelled)
        restrictions.require_components(resized.k)
        return restrictions


def _intercepts_with_own_thresholds(
    model: NamedModel, shared: list[SharedEntries]
) -> Iterator[FixedEntry]:
    """Where only some components share thresholds, only those after their first need intercepts."""
    for coef in model.spec.layout.parameters:
        for sharing in (each for each in shared if each.parameter == coef.levels_in):
            others = (j for j in range(1, model.k) if j not in sharing.components[1:])
            yield from (FixedEntry(coef.name, (j, 0), 0.0) for j in others)


def fixed_entries(problem: NamedModel, name: str, value: float) -> Iterator[FixedEntry]:
    """A name is one that `summary()` uses, or that of a whole parameter."""
    known = [*problem.names, *problem.dims]
    if (spelt := as_spelt_in(known, name)) not in known:
        raise ValueError(f"fixed names {name!r}, which this model lacks. {nearest(name, known)}")
    for entry_name, (parameter, entry) in zip(problem.names, problem.entries, strict=True):
        if spelt not in (entry_name, parameter):
            continue
        described = problem.spec.layout.by_name.get(parameter)
        if described is None and not problem.spec.mixing.can_fix_derived(parameter, value):
            raise ValueError(
                f"fixed names {name!r}, which in this model is not estimated but follows from the "
                "other parameters. Fix the coefficients of its formula, if it has one."
            )
        if described is not None and (
            isinstance(described.constraint, Fixed)
            or (described.constraint.size and described.prior is None)
        ):
            raise ValueError(f"fixed cannot hold {name!r}, which the family or the mixing sets.")
        yield FixedEntry(parameter, entry, value)
