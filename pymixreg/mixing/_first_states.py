"""The estimated start of a chain: the same for all sequences, or a logit in some predictors."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._data.design import Design
from pymixreg._data.steps import Steps
from pymixreg._parameters import defaults
from pymixreg._parameters.constraints import Contrast
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.priors import DirichletPrior
from pymixreg._parameters.simplex import Simplex


class FirstStates(ABC):
    name: str

    @abstractmethod
    def describe(self, k: int) -> Parameter: ...

    @abstractmethod
    def like(self, proportions: Array) -> Array:
        """The value that gives every sequence these proportions."""

    def terms(self, steps: Steps) -> Tensor:
        """Any (term, sequence) predictors."""
        return None

    @abstractmethod
    def shares(self, value: Tensor, steps: Steps, xp: Namespace = NUMPY) -> Tensor:
        """(..., sequence or 1, state)."""


class ConstantFirstStates(FirstStates):
    name = "initial"

    def describe(self, k: int) -> Parameter:
        simplex = Simplex.over(np.ones(k, dtype=bool))
        return Parameter(self.name, (), simplex, DirichletPrior(simplex, 1.0))

    def like(self, proportions: Array) -> Array:
        return proportions

    def shares(self, value: Tensor, steps: Steps, xp: Namespace = NUMPY) -> Tensor:
        return value[..., None, :]


@dataclass(frozen=True, eq=False)
class LogitFirstStates(FirstStates):
    design: Design
    constant: Array
    """The working coefficients that come nearest to adding 1 for every sequence."""

    name = "initial_coef"

    @classmethod
    def of(cls, design: Design, steps: Steps | None) -> "LogitFirstStates":
        if steps is None or (Z := steps.initial_Z) is None:
            return cls(design, np.zeros(len(design.terms)))
        return cls(design, np.linalg.lstsq(Z @ Z.T, Z.sum(axis=1), rcond=None)[0])

    def describe(self, k: int) -> Parameter:
        prior = defaults.of_contrasts(k, self.design)
        constraint = Contrast.of(k, len(self.constant))
        return Parameter(self.name, ("initial_term",), constraint, prior, self.design.basis)

    def like(self, proportions: Array) -> Array:
        return np.outer(np.log(proportions / proportions[0]), self.constant)

    def terms(self, steps: Steps) -> Tensor:
        """Steps that go on from a past have none, since their start is never read."""
        if steps.initial_Z is None:
            return np.zeros((len(self.constant), steps.n_sequences))
        return steps.initial_Z

    def shares(self, value: Tensor, steps: Steps, xp: Namespace = NUMPY) -> Tensor:
        logits = (value @ self.terms(steps)).swapaxes(-1, -2)
        return xp.exp(logits - xp.logsumexp(logits, -1))
