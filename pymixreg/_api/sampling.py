"""From the arguments of `Mixture.sample` to a `Posterior`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._api import fitting
from pymixreg._arguments import Seed, generator, one_of, probability, repetitions, workers
from pymixreg._components.capabilities import GroupEffects
from pymixreg._data.limits import require_room
from pymixreg._diagnoses import warn
from pymixreg._em.checks import data_warnings
from pymixreg._em.starts.given import from_params
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import select_draws
from pymixreg._results.fit import Fit
from pymixreg._results.posterior import Posterior
from pymixreg._results.prior_sample import PriorSample
from pymixreg._sampling.against_the_fit import beside_the_fit
from pymixreg._sampling.priors import ChosenPriors
from pymixreg._sampling.samplers import Options
from pymixreg._sampling.sampling import sample
from pymixreg._sampling.target import GivenPrior


def sampling_options(
    sampler: str = "auto",
    modes: str = "all",
    draws: int = 1000,
    tune: int = 250,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float | None = None,
    progressbar: bool = False,
    sampler_options: Mapping[str, Any] | None = None,
) -> Options:
    return Options(
        one_of("sampler", sampler, ("auto", "nuts", "gibbs", "metropolis")),
        one_of("modes", modes, ("all", "best")),
        repetitions("draws", draws, least=4),
        repetitions("tune", tune),
        repetitions("chains", chains),
        workers(cores),
        None if target_accept is None else probability("target_accept", target_accept),
        progressbar,
        dict(sampler_options or {}),
    )


def chosen_priors(problem: Problem, priors: Any) -> ChosenPriors:
    spec, given = problem.spec, priors
    if given is not None and not isinstance(given, Mapping):
        raise TypeError("priors must map parameter names to distributions, like pm.Normal.dist().")
    names_effects = any(str(key).endswith("random_cov") for key in given or ())
    if names_effects and isinstance(spec.components, GroupEffects):
        spec = replace(spec, components=spec.components.for_a_prior_on_effects())
    problem = problem if spec is problem.spec else replace(problem, spec=spec)
    return ChosenPriors(problem, given_priors(problem, given), priors or {})


def given_priors(problem: Problem, priors: Mapping[str, Any] | None) -> Mapping[str, GivenPrior]:
    if not priors:
        return {}
    from pymixreg.bayes._reading_priors import read_priors

    return read_priors(problem, priors)


def draw_posterior(
    problem: Problem, start: Any, priors: Any, options: Options, rng: Any
) -> Posterior:
    """Sample without warning. The result keeps its diagnoses."""
    support.require(problem, "A posterior")
    size = options.chains * (options.draws + options.tune) * len(problem.names)
    require_room(size, "chains × (draws + tune)", "Ask for fewer.")
    if isinstance(start, Posterior):
        return _go_on(problem, start, priors, options, rng)
    chosen = chosen_priors(problem, priors)
    if not isinstance(start, Fit):
        first = "auto" if start is None else start
        start = fitting.fit(chosen.problem, start=first, checked=False)
    elif start._estimate.settings.trim:
        raise ValueError(
            "start is a trimmed fit, and trimming has no posterior: the likelihood would count "
            "the rows that it set aside. Drop those rows first."
        )
    states = fitting.states_of(chosen.problem, start)
    sampled = beside_the_fit(chosen.problem, states[0], sample(chosen, states, options, rng))
    return Posterior._diagnosed(chosen.problem, sampled, data_warnings(problem))


def _go_on(
    problem: Problem, start: Posterior, priors: Any, options: Options, rng: Any
) -> Posterior:
    """Run new chains from where those of a posterior ended, by default under its own priors."""
    if not start._problem.names.equals(problem.names):
        raise ValueError("start is a posterior of a model with other parameters than this one.")
    if priors is None and start._sampled.priors is not None:
        priors = start._sampled.priors.written
        if isinstance(priors, str):
            raise ValueError(
                f"start was drawn under the priors of release {priors}, which no longer exist. "
                "Sample anew, or give priors={} to go on under the defaults."
            )
    if priors is None:
        raise ValueError(
            "start is a posterior that does not hold its priors, since it was saved or drawn "
            "elsewhere. Give them again as priors=, or give priors={} for the defaults."
        )
    chosen = chosen_priors(problem, priors)
    theirs, parts = start._problem.spec.layout, start._parts
    # The last draws of each chain, with the heavier modes' first.
    last = [select_draws(part.draws, chain[-1]) for part in parts for chain in part.chains]
    ends = [from_params(chosen.problem, theirs.to_user(each), strict=False) for each in last]
    sampled = sample(chosen, ends, replace(options, ends=np.array(ends)), rng)
    return Posterior._diagnosed(chosen.problem, sampled, data_warnings(problem))


class Sampling:
    """The part of `Mixture` that draws from the posterior."""

    _problem: Problem

    def sample(
        self,
        *,
        start: Any = None,
        sampler: str = "auto",
        priors: Any = None,
        modes: str = "all",
        draws: int = 1000,
        tune: int = 250,
        chains: int = 4,
        cores: int | None = None,
        target_accept: float | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        sampler_options: Mapping[str, Any] | None = None,
    ) -> Posterior:
        """Draw from the posterior, with chains that start around the optima of a fit.

        Args:
            start: A `Fit`, which supplies all its optima, or a start for `fit`. By default
                `fit()` is run. A
                `Posterior` starts new chains where its own ended, by default under its priors.
            sampler: `"nuts"` runs on nutpie, and `"metropolis"` makes joint proposals; both sum
                the labels out. `"gibbs"` draws the labels too, which suits a k that is larger than
                the data need. `"auto"` takes Gibbs if a component is small or spare, and else NUTS.
            priors: PyMC distributions on the data's own scale, by the name of a parameter, of a
                term or of one entry, as in `{"sigma": pm.HalfNormal.dist(2), "x":
                pm.Normal.dist(0, 1)}`. All else keeps its default.
            modes: `"all"` weighs every mode by its mass. `"best"` keeps to the best optimum's.
            draws: For each chain.
            tune: Draws for each chain that adapt the sampler, and are dropped.
            chains: How many.
            cores: Threads for NUTS and Gibbs. By default, all cores.
            target_accept: By default 0.85 for NUTS and 0.25 for Metropolis.
            random_seed: A seed gives the same draws on any number of cores.
            progressbar: Whether to show progress.
            sampler_options: Goes to the back end as given. For NUTS, the keywords of
                `nutpie.sample`; for Metropolis and Gibbs, `thin`, the steps or sweeps between
                draws. By default Gibbs raises it until enough of the draws are effective.

        Returns:
            A `Posterior`. Any fault of its chains comes as one `MixtureWarning`.

        Examples:
            >>> import pymixreg as pmr
            >>> model = pmr.Mixture("tuned ~ stretchratio", pmr.datasets.load("tone"))
            >>> posterior = model.sample(random_seed=1, progressbar=False)
            >>> len(posterior.modes)
            2
        """
        options = sampling_options(
            sampler, modes, draws, tune, chains, cores, target_accept, progressbar, sampler_options
        )
        posterior = draw_posterior(self._problem, start, priors, options, generator(random_seed))
        warn(posterior._diagnoses)
        return posterior

    def describe_priors(self, priors: Any = None) -> pd.DataFrame:
        """Show the priors that `sample` would use, on the scale of the data.

        The numbers are from 20,000 draws with a fixed seed. `sd` is infinite where a few extreme
        draws would dominate it, and a parameter with an improper prior has no numbers.

        Args:
            priors: As for `sample`.

        Returns:
            For each row of a summary, the name of its `prior`, its `median` and `sd`, and the
            `lower` and `upper` ends of its central 95%.

        Examples:
            >>> import pymc as pm
            >>> import pymixreg as pmr
            >>> model = pmr.Mixture("tuned ~ stretchratio", pmr.datasets.load("tone"))
            >>> table = model.describe_priors({"stretchratio": pm.Normal.dist(1, 2)})
            >>> table.loc["coef[0, stretchratio]", "prior"]
            'Normal(1, 2)'
        """
        support.require(self._problem, "A posterior", "A prior")
        return chosen_priors(self._problem, priors).describe()

    def sample_prior(
        self, priors: Any = None, *, draws: int = 1000, random_seed: Seed = None
    ) -> PriorSample:
        """Draw from the priors alone, to see which lines and which data they expect.

        Args:
            priors: As for `sample`.
            draws: How many. They are independent.
            random_seed: A number or a NumPy generator, which makes the draws repeatable.

        Returns:
            The draws, with `summary`, `bands`, `plot`, `predictive`, `plot_predictive` and `idata`.

        Examples:
            >>> import pymixreg as pmr
            >>> model = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"))
            >>> model.sample_prior(random_seed=1).predictive(draws=5).shape
            (5, 272)
        """
        support.require(self._problem, "A posterior", "A prior")
        count = repetitions("draws", draws, least=4)
        require_room(count * len(self._problem.names), "draws", "Ask for fewer.")
        chosen = chosen_priors(self._problem, priors)
        return PriorSample(chosen.problem, chosen.draw(generator(random_seed), count))
