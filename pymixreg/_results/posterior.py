"""The result of sampling."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pymixreg._arguments import Seed, generator, probability
from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._inference.centres import centres
from pymixreg._inference.far_predictions import about_predictions
from pymixreg._messages import counted, listing
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import count_draws
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results.base import summary_of_draws
from pymixreg._results.classes import Classified
from pymixreg._results.printing import Line, about_entry, describe, shares_at_entry, with_summary
from pymixreg._results.prior_checks import PriorChecks
from pymixreg._sampling import partitions
from pymixreg._sampling.diagnostics import DIAGNOSTICS
from pymixreg._sampling.record import Evidence, EvidenceSource, Mixed, ModeDraws, Sampled
from pymixreg._sampling.sampling import of_draws
from pymixreg._storage import format as stored
from pymixreg._storage import model, posteriors
from pymixreg._storage.schema import require

_WORST_EVIDENCE_ERROR = 0.3
"""A larger error in the log evidence could double or halve a Bayes factor."""


class Posterior(PriorChecks, Classified):
    """Draws from the posterior, relabelled, with each mode in its due share.

    `Mixture.sample` makes one. Printing it tells which sampler ran, and any warnings.

    Examples:
        >>> import pymixreg as pmr
        >>> model = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"))
        >>> posterior = model.sample(random_seed=1, progressbar=False)
        >>> posterior.summary()["estimate"].filter(like="proportions").round(1).tolist()
        [0.6, 0.4]
    """

    def __init__(  # noqa: DOC101, DOC103
        self,
        problem: Problem,
        sampled: Sampled,
        diagnoses: Sequence[Diagnosis] = (),
        parts: list[ModeDraws] | None = None,
    ) -> None:
        self._problem, self._sampled, self._diagnoses = problem, sampled, tuple(diagnoses)
        self._parts = parts or sampled.parts
        self._mixed = sampled.mixed(self._parts)
        self._statistics = self._mixed.statistics

    @classmethod
    def _diagnosed(
        cls, problem: Problem, sampled: Sampled, about_data: Sequence[Diagnosis] = ()
    ) -> Self:
        """A new posterior, with all that the user should know about it."""
        return cls(problem, sampled)._with_diagnoses(about_data)

    def _with_diagnoses(self, about_data: Sequence[Diagnosis] = ()) -> Self:
        self._diagnoses = (
            *about_data,
            *self._about_spare,
            *self._sampled.diagnoses,
            *about_predictions(self._problem, self._all_draws),
        )
        return self

    @classmethod
    def _from_draws(
        cls,
        problem: Problem,
        draws: Params,
        n_chains: int,
        statistics: Mapping[str, Array] | None = None,
        method: str = "Draws from your own model",
        no_evidence: str = "The evidence needs the priors, and only sample() knows them.",
        others: xr.Dataset | None = None,
        name_of_offset: str | None = None,
    ) -> Self:
        """From any sampler's relabelled (chain × draw, ...) draws, on the working scale."""
        sampled = of_draws(problem, draws, n_chains, dict(statistics or {}), method, no_evidence)
        return cls(problem, sampled)._with_others(others, name_of_offset)._with_diagnoses()

    def _to_plain(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """All but the problem, as named arrays and facts that JSON can hold."""
        arrays, facts = posteriors.taken_apart(self._sampled, self._problem.spec.layout)
        shown = [self._sampled.parts.index(part) for part in self._parts]
        others, about_others = self._others_to_plain()
        facts |= about_others | {
            "notes": stored.warnings_record(self._diagnoses),
            "shown_modes": shown,
        }
        return arrays | others, facts

    def _to_record(self, data: bool) -> tuple[str, dict[str, Any]]:
        arrays, facts = self._to_plain()
        if not data:
            arrays = {name: each for name, each in arrays.items() if not name.startswith("rows.")}
        facts["notes"] = stored.warnings_record(self._diagnoses_to_save(data))
        return "Posterior", {"arrays": arrays, "facts": facts}

    @classmethod
    def _from_plain(
        cls, problem: Problem, arrays: Mapping[str, Array], facts: Mapping[str, Any]
    ) -> Self:
        sampled = posteriors.put_together(arrays, facts, problem)
        n_chains, n_draws = sampled.shape
        for part in sampled.parts:
            model.require_params(problem, part.draws, 1)
            require(0 < n_chains <= n_chains * n_draws == count_draws(part.draws), "the draws")
        require(len(set(facts["shown_modes"])) == len(facts["shown_modes"]), "the modes")
        return cls(
            problem,
            sampled,
            stored.warnings_from(facts["notes"]),
            [sampled.parts[m] for m in facts["shown_modes"]],
        )._with_others_from(arrays, facts)

    @cached_property
    def _leading(self) -> list[ModeDraws]:
        """The modes of the most probable arrangement of the components."""
        numbers = [part.arrangement for part in self._parts]
        masses = np.bincount(numbers, [part.mass for part in self._parts])
        return [part for part in self._parts if part.arrangement == masses.argmax()]

    @cached_property
    def _of_leading(self) -> Mixed:
        return self._mixed if self._leading == self._parts else self._sampled.mixed(self._leading)

    @property
    def _draws(self) -> Params:
        return self._of_leading.draws | self._offset

    @property
    def _all_draws(self) -> Params:
        return self._mixed.draws | self._offset

    @property
    def _modes(self) -> Array:
        return self._of_leading.statistics["mode"].ravel()

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean as `estimate`, its `sd`, highest-density interval and diagnostics.

        `ess_bulk`, `ess_tail` and `r_hat` come from each mode's own chains, before the modes are
        mixed, and are the worst over the modes. `attrs["n_modes"]` says how many there are.
        A fixed value has an `sd` of 0 and no diagnostics. Where a few extreme draws would dominate
        a mean, `estimate` is the median, `sd` is from the quartiles, and a warning says so. If
        unlike components change places, the table is of their most probable arrangement.

        Args:
            prob: The level of the intervals.

        Returns:
            One row for each number in `params`.

        Examples:
            >>> import pymixreg as pmr
            >>> model = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"))
            >>> table = model.sample(random_seed=1).summary()
            >>> round(table.loc["coef[0, Intercept]", "estimate"])
            80
        """
        frame, diagnoses = self._summary(probability("prob", prob))
        warn(diagnoses)
        return frame

    def _summary(self, prob: float) -> tuple[pd.DataFrame, list[Diagnosis]]:
        frame, diagnoses = summary_of_draws(self._problem, self._of_leading.draws, prob)
        for name in DIAGNOSTICS:
            worst = np.fmax if name == "r_hat" else np.fmin
            frame[name] = worst.reduce([part.diagnostics[name] for part in self._leading])
        frame.attrs["n_modes"] = len(self._leading)
        if len(self._leading) > 1:
            frame.columns.name = f"over {len(self._leading)} modes"
        return frame, diagnoses

    @cached_property
    def modes(self) -> pd.DataFrame:
        """Each mode's `mass`, `mass_mcse`, worst diagnostics, `divergences` and parameter means."""
        problem, rows = self._problem, {}
        for part in self._parts:
            means = centres(self._shown(part.inside), problem.are_probabilities)[0]
            rows[self._sampled.parts.index(part)] = {
                "mass": part.mass,
                "mass_mcse": part.mass_mcse,
                "ess_bulk": np.fmin.reduce(part.diagnostics["ess_bulk"]),
                "ess_tail": np.fmin.reduce(part.diagnostics["ess_tail"]),
                "r_hat": np.fmax.reduce(part.diagnostics["r_hat"]),
                "divergences": part.n_divergent,
            } | dict(zip(problem.names, means, strict=True))
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("mode")

    def mode(self, number: int) -> "Posterior":
        """One mode alone, with all the draws of its own chains.

        Args:
            number: Its row in `modes`.

        Returns:
            A posterior of that mode.
        """
        if number not in self.modes.index:
            raise ValueError(
                f"number must be one of the modes {list(self.modes.index)}, not {number!r}."
            )
        mode = Posterior(self._problem, self._sampled, parts=[self._sampled.parts[number]])
        return mode._with_others(self._others, self._name_of_offset)

    def log_evidence(self) -> Evidence:
        """The log marginal likelihood of the model, with its Monte Carlo error.

        It is found by bridge sampling (Meng and Wong, 1996). Where components are spare, it comes
        from the evidence at a smaller k and the probability that a component is empty (Nobile,
        2004), if that is more precise. Further chains may then run for some seconds. A warning
        says if it cannot be estimated well.

        Returns:
            An `Evidence`, with `estimate` and `mcse`.

        Raises:
            ValueError: If a prior is improper, or if the draws are not from `sample`.
        """
        evidence, diagnoses = self._evidence()
        warn(diagnoses)
        return evidence

    def _evidence(self, fewer: EvidenceSource | None = None) -> tuple[Evidence, list[Diagnosis]]:
        source = self._sampled.evidence
        evidence, diagnoses = source.estimate(fewer), [*source.diagnoses]
        if len(self._parts) < len(self._sampled.parts):
            mass, error = self._parts[0].mass, self._parts[0].mass_mcse
            evidence = Evidence(
                evidence.estimate + np.log(mass), np.hypot(evidence.mcse, error / mass)
            )
        if not evidence.mcse <= _WORST_EVIDENCE_ERROR:
            diagnoses.append(
                Diagnosis(
                    "uncertain_evidence",
                    f"The log evidence is uncertain by ±{evidence.mcse:.2g} or more.",
                    "Raise draws, or compare models by loo().",
                )
            )
        return evidence, diagnoses

    def n_occupied(self, *, random_seed: Seed = 0) -> pd.Series:
        """The distribution of the number of components that hold any rows, or groups.

        Under a sparse prior on the proportions, such as Dirichlet(0.01), the components that the
        data do not need are empty. This then estimates how many they do need (Rousseau and
        Mengersen, 2011), and the answer depends on the prior. Under the default prior it is
        nearly always k.

        Args:
            random_seed: For the labels, which are drawn once for each draw of the parameters.

        Returns:
            The probability of each number from 1 to k.

        Examples:
            >>> import warnings
            >>> import pymc as pm
            >>> import pymixreg as pmr
            >>> model = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"), k=4)
            >>> sparse = {"proportions": pm.Dirichlet.dist([0.01] * 4)}
            >>> with warnings.catch_warnings(action="ignore"):  # Of the empty components.
            ...     posterior = model.sample(priors=sparse, random_seed=1, progressbar=False)
            >>> int(posterior.n_occupied().idxmax())
            2
        """
        rows = support.rows_for(self._problem, "n_occupied()")
        probabilities = partitions.occupied(
            self._problem.spec, rows, self._all_draws, generator(random_seed)
        )
        return pd.Series(
            probabilities, pd.RangeIndex(1, self.k + 1, name="n_occupied"), name="probability"
        )

    def similarity(self, data: Any = None) -> pd.DataFrame:
        """The probability that two rows, or two groups, belong to the same component.

        It does not depend on the labels, so it can be read even where components are spare.

        Args:
            data: Some rows with their responses. By default, those of the model. There may be
                up to 5,000 rows, or groups.

        Returns:
            A symmetric frame with 1 on its diagonal, labelled by the data's index or by group.
        """
        support.require(self._problem, "similarity()")
        table = self._problem.table if data is None else self._problem.encode(data, response=True)
        warn(() if data is None else table.diagnoses)
        rows = table.rows
        names = table.index if rows.group is None else table.group_names
        if len(names) > partitions.MOST_COMPARED:
            unit = "row" if rows.group is None else "group"
            raise ValueError(
                f"similarity() compares up to {counted(partitions.MOST_COMPARED, unit)}, and there "
                f"are {len(names):,}. Give a part of them as data."
            )
        values = partitions.similarity(self._problem.spec, rows, self._all_draws)
        return pd.DataFrame(values, names, names)

    @property
    def _spare(self) -> Array:
        """The components that are poorly identified in the mode of the greatest mass."""
        return np.flatnonzero(self._leading[0].spare)

    @property
    def _about_spare(self) -> list[Diagnosis]:
        if not len(self._spare):
            return []
        message = (
            f"Poorly identified: {_components(self._spare)}, whose rows change from draw to draw. "
            "The chains were judged by the log-likelihood and the predictive density, and not by "
            "the table."
        )
        remedy = 'The data may need a smaller k: see select(by="evidence").'
        return [Diagnosis("poorly_identified", message, remedy)]

    def plot(
        self,
        ax: OptionalAxes = None,
        *,
        x: Hashable | None = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        at: Mapping[Hashable, Any] | None = None,
    ) -> Axes:
        """Plot the data and the components with credible bands, against the column `x`.

        With several modes, the bands cover them all, and each mode has lines of its own. A
        poorly identified component has no line or band if those would dwarf the data.

        Args:
            ax: Where to draw. By default, a new figure.
            x: The predictor on the horizontal axis. By default, the first numeric one.
            prob: The level of the bands.
            simultaneous: Whether each band is to hold that share of whole lines.
            at: Values at which to hold the other predictors, as in `{"age": 70}`. By default
                numbers are at their median, and each level of a factor has its own line.

        Returns:
            The axes.
        """
        numbered = [(self._sampled.parts.index(part), part) for part in self._leading]
        remark, views = "", []
        if len(numbered) > 1:
            remark = "; modes of " + ", ".join(f"{part.mass:.0%}" for _, part in numbered)
            views = [(f"mode {m} ({part.mass:.0%})", part.inside) for m, part in numbered[:4]]
        if self._leading != self._parts:
            remark += "; the most probable arrangement"
        return self._plot_draws(ax, x, prob, simultaneous, at, remark, views)

    def _plot(
        self, ax: OptionalAxes, prob: float, band: Callable[[Rows], Any], **more: Any
    ) -> Axes:
        rows, hidden = self._problem.table.rows, []

        def readable(at: Rows) -> Array:
            values, y = np.array(band(at)), rows.y / (1 if rows.trials is None else rows.trials)
            for j in self._spare:
                _, lower, upper = own = values[:, j]
                beyond = max(own.max() - y.max(), y.min() - own.min())
                if not max(2 * np.mean(upper - lower), 4 * beyond) < np.ptp(y):
                    own[:] = np.nan
                    hidden.append(j)
            return values

        ax = super()._plot(ax, prob, readable, **more)
        if hidden:
            title = f"{ax.get_title()}\nNo band for {_components(hidden)}: poorly identified"
            ax.set_title(title, fontsize="medium")
        return ax

    def _report(self) -> tuple[list[Line], pd.DataFrame]:
        chains, draws = self._statistics["mode"].shape
        lines = [
            *describe(self._problem),
            *about_entry(self._problem, shares_at_entry(self._problem, self._draws)),
            f"{self._sampled.method}: {counted(chains, 'chain')} of {counted(draws, 'draw')}.",
        ]
        if len(self._parts) > 1:
            masses = ", ".join(f"{part.mass:.3f}" for part in self._parts)
            covers = "The table covers them all; see" if self._leading == self._parts else "See"
            lines.append(
                f"The posterior has {len(self._parts)} modes, of mass {masses}. {covers} .modes "
                "and .mode(i)."
            )
            if fitted := self._sampled.fitted_mode:
                lines.append(
                    f"The fit is the highest point, but it lies in mode {fitted}, which holds only "
                    f"{self._sampled.parts[fitted].mass:.1%} of the mass, so its components differ "
                    "from these."
                )
        order = self._sampled.fitted_order
        if order and self._sampled.parts[self._sampled.fitted_mode] in self._leading:
            lines.append(
                f"The numbers are not the fit's: {_components(range(self.k))} here hold the rows "
                f"of its {listing(order, 12)}. A prior or a family belongs to a number, which "
                "takes whichever rows suit it best."
            )
        if self._leading != self._parts:
            mass = sum(part.mass for part in self._leading) / sum(p.mass for p in self._parts)
            lines.append(
                "Its components can change places. This table, and all else that is by component, "
                f"is of their most probable arrangement, which has {mass:.0%} of the mass."
            )
        frame, about_table = self._summary(0.95)
        diagnoses = dict.fromkeys([*self._about_spare, *self._diagnoses, *about_table])
        return with_summary(self._problem, [*lines, *diagnoses], frame)


def _components(numbers: Any) -> str:
    return f"component{'s' * (len(numbers) > 1)} {listing(numbers, 12)}"
