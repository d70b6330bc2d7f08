"""The likelihood of a fit, and the criteria that compare it with others."""

from functools import cached_property

import numpy as np

from pymixreg._em.estimate import Estimate
from pymixreg._inference.criteria import criterion, total_entropy
from pymixreg._model import support
from pymixreg._results.base import Result


class Criteria(Result):
    _estimate: Estimate

    @property
    def loglik(self) -> float:
        """The log-likelihood, with every constant; of the rows that were kept, if trimmed."""
        return float(self._estimate.sums["loglik"])

    @property
    def n_params(self) -> int:
        """The number of free parameters. Integrated proportions are not among them."""
        support.require(self._problem, "A criterion", "n_params")
        return self._problem.spec.layout.size

    @property
    def aic(self) -> float:
        """-2 loglik + 2 n_params."""
        return criterion(self._estimate, "aic")

    @property
    def bic(self) -> float:
        """-2 loglik + n_params log n. Here n counts rows, or groups, with their weights."""
        return criterion(self._estimate, "bic")

    @property
    def icl(self) -> float:
        """BIC plus twice the entropy of the responsibilities."""
        return criterion(self._estimate, "icl") + 2 * self._total_entropy

    @property
    def caic(self) -> float:
        """BIC plus n_params."""
        return criterion(self._estimate, "caic")

    @property
    def sabic(self) -> float:
        """The sample-size adjusted BIC, with log((n + 2) / 24) for log n (Sclove, 1987)."""
        return criterion(self._estimate, "sabic")

    @cached_property
    def _total_entropy(self) -> float:
        return total_entropy(self._estimate)

    @property
    def entropy(self) -> float:
        """How well the classes are separated: from 0 for not at all, to 1 for perfectly.

        It is 1 - (the entropy of the responsibilities) / (n log k), and 1 at k=1.
        """
        if self.k == 1:
            return 1.0
        return 1 - self._total_entropy / float(self._n_counted * np.log(self.k))

    @cached_property
    def _n_counted(self) -> float:
        return self._estimate.counted.total_weight
