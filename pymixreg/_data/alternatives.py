"""Long data, in which each row is one alternative of a choice."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data import text
from pymixreg._data.request import AMONG, GROUP, Plan


@dataclass(frozen=True, eq=False)
class Alternatives:
    choice: Array
    """Each row's choice. They are numbered from 0, in the order of their groups."""

    @classmethod
    def of(cls, among: Array, group: Array | None) -> "Alternatives":
        """A group that was drawn twice makes each of its choices twice."""
        codes = among if group is None else group * (among.max(initial=0) + 1) + among
        return cls(np.unique(codes, return_inverse=True)[1])

    @classmethod
    def in_frame(cls, plan: Plan, frame: pd.DataFrame) -> "Alternatives":
        return cls.of(*(text.factorize(frame[plan.key_of(part)])[0] for part in (AMONG, GROUP)))

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.choice)

    @cached_property
    def starts(self) -> Array:
        """Where each choice begins once the rows are in order."""
        return self.sizes.cumsum() - self.sizes

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.choice, kind="stable")

    def reduced(self, operation: Any, values: Array) -> Array:
        """Apply a ufunc over each choice of (..., row) values, and give the result to its rows."""
        found = operation.reduceat(values[..., self._order], self.starts, axis=-1)
        return np.asarray(found[..., self.choice])

    def centred(self, values: Array) -> Array:
        return np.asarray(values - self.reduced(np.add, values) / self.sizes[self.choice])

    def varies(self, values: Array) -> Array:
        """For (..., row) values, whether they differ by more than rounding within some choice."""
        spread = self.reduced(np.maximum, values) - self.reduced(np.minimum, values)
        return np.asarray((spread > 1e-13 * np.abs(values)).any(axis=-1))

    def log_totals(self, utilities: Array) -> Array:
        top = self.reduced(np.maximum, utilities)
        return np.asarray(top + np.log(self.reduced(np.add, np.exp(utilities - top))))


def names_of_choices(plan: Plan, frame: pd.DataFrame) -> list[str]:
    """Such as "purchase 3 of household 7", for the choices that some rows belong to."""
    parts = {plan.request.columns[part]: plan.key_of(part) for part in (AMONG, GROUP)}
    labels = frame[list(parts.values())].drop_duplicates().itertuples(index=False)
    return [" of ".join(f"{n} {v}" for n, v in zip(parts, each, strict=True)) for each in labels]
