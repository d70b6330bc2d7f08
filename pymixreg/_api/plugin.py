"""The part of `Mixture` that works with the user's own PyMC models."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pymixreg._api.sampling import chosen_priors
from pymixreg._data.coordinates import labels_of
from pymixreg._diagnoses import warn
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._results.posterior import Posterior

if TYPE_CHECKING:
    from pymixreg.bayes._factory import Model


class Plugin:
    _problem: Problem

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of the parameters' dimensions, and of `row`, for `pm.Model(coords=...)`."""
        problem = self._problem
        rows = {} if problem.partitioned else {"row": labels_of(problem.table.index)}
        return {dim: np.asarray(labels).tolist() for dim, labels in problem.coords.items()} | rows

    def observe(self, name: str, *, offset: Any = None, **parameters: Any) -> Any:
        """Add this mixture's likelihood to the PyMC model in context.

        A parameter that is left out becomes a variable under its default prior, with its name in
        `params`. Inside a named `pm.Model`, that name begins both the variables and the
        dimensions, as in `second::coef` over `second::component`.

        Args:
            name: That of the observed variable.
            offset: A tensor over the mixture's rows, or over its components and rows, which is
                added to the main linear predictor. The draws record it as `offset`.
            **parameters: Tensors or numbers, on the data's own scale, with the dimensions that
                they have in `params`. One that all components share may be given once. An entry
                that the mixture holds fixed is replaced by its value, and a shared entry by that
                of the first component that shares it.

        Returns:
            The observed variable.

        Examples:
            >>> import pymc as pm
            >>> import pymixreg as pmr
            >>> mixture = pmr.Mixture("CO2 ~ GNP", pmr.datasets.load("co2"))
            >>> with pm.Model(coords=mixture.coords) as model:
            ...     coef = pm.Normal("coef", 0, [10, 1], dims=("component", "term"))
            ...     y = mixture.observe("y", coef=coef)
            >>> [variable.name for variable in model.free_RVs]
            ['coef', 'proportions', 'sigma']
        """
        support.require(self._problem, "A PyMC model")
        from pymixreg.bayes._factory import observe

        return observe(self._problem, name, parameters, offset)

    def to_pymc(self, priors: Any = None) -> "Model":
        """Build the model that `sample` draws from as an ordinary PyMC model, yours to keep.

        Args:
            priors: As for `sample`.

        Returns:
            A model whose free variables have the names and dimensions of `params`. The observed
            one is `y`.

        Examples:
            >>> import pymixreg as pmr
            >>> model = pmr.Mixture("CO2 ~ GNP", pmr.datasets.load("co2")).to_pymc()
            >>> model.named_vars_to_dims["coef"]
            ('component', 'term')
        """
        support.require(self._problem, "A PyMC model")
        from pymixreg.bayes._factory import build_model

        chosen = chosen_priors(self._problem, priors)
        return build_model(chosen.problem, chosen.given)

    def set_data(self, frame: Any) -> None:
        """Give the PyMC model in context new rows. The `Mixture` itself does not change.

        Args:
            frame: Any number of rows, as `predict` takes them, with any trials and bounds of
                censoring. Without the column of groups, each row is a group. If all the rows have
                responses, the likelihood is then theirs. Otherwise it can only be drawn from.

        Examples:
            >>> import pymc as pm
            >>> import pymixreg as pmr
            >>> mixture = pmr.Mixture("CO2 ~ GNP", pmr.datasets.load("co2"))
            >>> with mixture.to_pymc() as model:
            ...     mixture.set_data({"GNP": [10, 20, 30]})
            >>> pm.draw(model["y"], random_seed=0, mode="FAST_COMPILE").shape
            (3,)
        """
        support.require(self._problem, "A PyMC model")
        from pymixreg.bayes._factory import set_data

        warn(set_data(self._problem, frame))

    def posterior(
        self, idata: Any, *, names: Mapping[str, str] | None = None, relabel: bool | None = None
    ) -> Posterior:
        """Turn the draws of any sampler into a `Posterior`, with its summary, bands and plots.

        The draws are relabelled to the order of `fit()` (Stephens, 2000), and then diagnosed. A
        warning tells if chains sit in different modes, or have missed one that the fit found.

        Args:
            idata: What `pm.sample` or another sampler returned. It is not changed.
            names: Your own names for any of the parameters, as in `{"coef": "beta"}`.
            relabel: By default, only components that the priors treat alike change places. True
                ignores the priors, and False keeps the labels as they are.

        Returns:
            A posterior whose `idata` also holds the model's other variables. Those with a
            `component` dimension are relabelled too. It has no `log_evidence`.

        Examples:
            >>> import pymixreg as pmr
            >>> mixture = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"))
            >>> idata = mixture.sample(random_seed=1, progressbar=False).idata  # or pm.sample()
            >>> mixture.posterior(idata).summary()["estimate"].filter(like="coef").round().tolist()
            [80.0, 55.0]
        """
        support.require(self._problem, "A posterior")
        if relabel is not None and not isinstance(relabel, bool | np.bool_):
            raise TypeError(f"relabel must be True, False or None, not {relabel!r}.")
        from pymixreg._api.own_draws import as_posterior

        posterior = as_posterior(self._problem, idata, names, relabel)
        warn(posterior._diagnoses)
        return posterior
