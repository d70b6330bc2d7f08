"""What a posterior can say of its priors."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymixreg._arrays import Array
from pymixreg._model import support
from pymixreg._parameters.layout import batches
from pymixreg._results.posterior_draws import ATTRS, SAMPLE, PosteriorDraws
from pymixreg._sampling.priors import ChosenPriors, SavedPriors
from pymixreg._sampling.record import Mixed, Sampled

_SENSITIVE = 0.05
"""The threshold of Kallioinen and others: for a normal, a shift of about 0.3 deviations when the
power is doubled."""


class PriorChecks(PosteriorDraws):
    _sampled: Sampled
    _mixed: Mixed
    _users_log_prior: Callable[[], dict[str, Array] | None] | None = None
    """If the draws are from the user's own model, it gives the densities of that model's priors."""

    @property
    @abstractmethod
    def _of_leading(self) -> Mixed:
        """The draws of the most probable arrangement of the components."""

    def _priors(self, purpose: str) -> ChosenPriors | SavedPriors:
        if self._sampled.priors is None:
            raise ValueError(
                f"{purpose} needs the priors, and this posterior does not hold them: it is from "
                "your own model, or release 0.2 saved it. Sample it again with Mixture.sample."
            )
        return self._sampled.priors

    def _log_prior(self, mixed: Mixed, purpose: str) -> dict[str, Array]:
        if self._users_log_prior is not None:
            if (densities := self._users_log_prior()) is None:
                raise ValueError(
                    f"{purpose} needs the model that made these draws. Call posterior() inside "
                    "its context, or first add the group log_prior with pm.compute_log_prior."
                )
            return densities
        priors = self._priors(purpose)
        return (
            mixed.log_prior
            if isinstance(priors, SavedPriors)
            else priors.log_densities(mixed.draws)
        )

    def describe_priors(self) -> pd.DataFrame:
        """Show the priors under which this posterior was drawn. A saved one keeps the table.

        Returns:
            The table of `Mixture.describe_priors`.
        """
        return self._priors("describe_priors()").describe()

    def compute_log_prior(self) -> Any:
        """Add the group `log_prior` to `idata`, with a variable for each parameter.

        Each is the density of the parameter's values. That of a covariance matrix is of its log
        deviations and its transformed partial correlations.

        Returns:
            `idata`.
        """
        from pymixreg._compat.arviz import set_group

        found = self._log_prior(self._mixed, "compute_log_prior()")
        variables = {name: (SAMPLE, self._by_chain(each)) for name, each in found.items()}
        set_group(self.idata, "log_prior", xr.Dataset(variables, self._sample_coords, ATTRS))
        return self.idata

    def prior_influence(self) -> pd.DataFrame:
        """Measure how far each parameter depends on the priors, and how far on the data.

        The draws are reweighted as if the prior, or the likelihood, were raised to a power near 1
        (Kallioinen, Paananen, Bürkner and Vehtari, 2024). A parameter is sensitive to either if
        its distribution then changes by 0.05 or more. In a hierarchical model of your own, only
        the priors at the top are scaled.

        Returns:
            For each row of `summary`, the sensitivity to the `prior` and to the `likelihood`, and a
            `diagnosis`: "prior-data conflict" if it is sensitive to both, "strong prior, weak
            likelihood" if only to the prior, and else "-".

        Examples:
            >>> import pymixreg as pmr
            >>> model = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"))
            >>> model.sample(random_seed=1).prior_influence().loc["coef[0, Intercept]", "diagnosis"]
            '-'
        """
        from pymixreg._compat.arviz import power_scaling

        log_prior = sum(self._log_prior(self._of_leading, "prior_influence()").values())
        spec, draws = self._problem.spec, self._draws
        rows = support.rows_for(self._problem, "A posterior", "prior_influence()")
        pieces = batches(draws, spec.k * rows.y.size)
        loglik = np.concatenate([spec.infer_each(rows, each).loglik for each in pieces])
        values = self._shown(draws)
        moves, found = np.ptp(values, axis=0) > 0, np.zeros((2, values.shape[1]))
        for own, log_density in zip(found, (np.asarray(log_prior), loglik), strict=True):
            # A flat prior is the same at every power.
            if np.ptp(log_density) > 1e-9:
                own[moves] = power_scaling(
                    self._by_chain(values[:, moves]), self._by_chain(log_density)
                )
        to_prior, to_data = found >= _SENSITIVE
        names = ["prior-data conflict", "strong prior, weak likelihood"]
        diagnosis = np.select([to_prior & to_data, to_prior], names, "-")
        columns = {"prior": found[0], "likelihood": found[1], "diagnosis": diagnosis}
        return pd.DataFrame(columns, self._problem.names)
