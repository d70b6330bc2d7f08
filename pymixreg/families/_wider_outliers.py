"""Two normal components of which the second is the wider: the scale model of outliers."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pymixreg._arrays import NUMPY, Namespace, Params, Sums, Tensor
from pymixreg._components.capabilities import Ordered
from pymixreg._components.contract import Components
from pymixreg._components.regression.components import Regression
from pymixreg._components.regression.predictor import Predictor
from pymixreg._data.table import Table
from pymixreg._parameters.constraints import Constraint
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.priors import GammaPrior, JoinedPrior
from pymixreg.families._normal import Normal

_LEAST_EXCESS = 1e-9
"""Equal sigmas would have an infinite coordinate."""


class WiderOutliers(Normal):
    def _bind(self, table: Table, k: int) -> Components:
        return _NarrowAndWide.bind([self._distribution(table)] * 2, table).with_k(k)


@dataclass(frozen=True, eq=False)
class IncreasingPair(Constraint):
    """The log of the first value, and the log of the share by which the second exceeds it."""

    scale: float

    def value(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        first, excess = self.scale * xp.exp(free[..., :1]), xp.exp(free[..., 1:])
        return xp.concatenate([first, first * (1 + excess)], axis=-1)

    def free(self, value: Tensor, xp: Namespace = NUMPY) -> Tensor:
        first = value[..., :1]
        excess = xp.maximum(value[..., 1:] / first - 1, _LEAST_EXCESS)
        return xp.log(xp.concatenate([first / self.scale, excess], axis=-1))


class _NarrowAndWide(Regression, Ordered):
    @cached_property
    def predictors(self) -> tuple[Predictor, ...]:
        line, width = self._plain.predictors
        sigma = self.scales.auxiliaries[0]
        prior = JoinedPrior(sigma.prior(1), GammaPrior(2.0, np.array([0.5])))
        ordered = Parameter(sigma.name, (), IncreasingPair(np.arange(2), sigma.typical), prior)
        return line, replace(width, parameter=ordered)

    def in_order(self, params: Params, sums: Sums) -> Params:
        if params["sigma"][1] >= params["sigma"][0]:
            return params
        pooled = np.average(params["sigma"] ** 2, weights=sums["count"])
        return params | {"sigma": np.full(2, np.sqrt(pooled))}

    @cached_property
    def _plain(self) -> Regression:
        return Regression(**{field.name: getattr(self, field.name) for field in fields(self)})

    def unordered(self) -> Components:
        return self._plain

    def with_k(self, k: int) -> Components:
        return self if k == 2 else self._plain.with_k(k)
