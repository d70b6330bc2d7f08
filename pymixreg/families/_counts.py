"""What a distribution of counts provides so that a hurdle can truncate it at zero."""

from abc import ABC, abstractmethod

import numpy as np

from pymixreg._arrays import Namespace, Tensor
from pymixreg._components.regression.distribution import Distribution


class CountDistribution(Distribution, ABC):
    discrete = True
    support = 0.0, np.inf

    @abstractmethod
    def log_zero(self, xp: Namespace, *eta: Tensor) -> Tensor:
        """The log probability of zero, accurate even where that probability is nearly 1."""
