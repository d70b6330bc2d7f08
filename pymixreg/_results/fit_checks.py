"""Whether a model of several responses fits: as a whole, and pair by pair."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymixreg._arguments import Seed, generator, repetitions, workers
from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._em.estimate import Estimate
from pymixreg._inference.covariance import require_maximum
from pymixreg._inference.dependence import Pairs
from pymixreg._inference.hypotheses import monte_carlo_pvalue
from pymixreg._inference.patterns import has_one_distribution, patterns
from pymixreg._inference.resampling import NullStatistic
from pymixreg._messages import UnsupportedError
from pymixreg._model import support
from pymixreg._model.specification import Specification
from pymixreg._parallel import replicate
from pymixreg._results.printing import Line, Printable

_ROWS_A_CELL = 5
"""The usual rule: with fewer on average, G² does not follow χ² (Agresti, 2002, section 9.8)."""
_REPLICATES = 199
"""By default. They tell a p-value of 0.05 from one of 0.01."""
_TIE = 1e-4
"""A replicate's statistic within this of the data's equals it, but for the error of stopping."""
_MOST_PRINTED = 10
"""The patterns that a printed result shows."""


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit(Printable):
    """The result of `Fit.goodness_of_fit`.

    Attributes:
        g2: The likelihood-ratio statistic against an unrestricted table.
        pearson: Pearson's X², over all patterns whether they were seen or not.
        df: The cells, less 1 and less the parameters. It is NaN if the rows differ in their
            proportions, or are not independent, or have known labels.
        pvalue: Of `g2`, from the replicates if there are any, and else from χ². It is NaN under a
            survey design.
        table: The `observed` and `expected` count of each pattern that was seen.
        replicates: The G² of data drawn from the fit.
    """

    g2: float
    pearson: float
    df: float
    pvalue: float
    table: pd.DataFrame
    replicates: Array
    _diagnoses: Sequence[Diagnosis] = field(default=(), kw_only=True)
    _is_survey: bool = field(default=False, kw_only=True)

    def _report(self) -> tuple[list[Line], pd.DataFrame]:
        line = f"G² {self.g2:.6g} and X² {self.pearson:.6g}"
        line += "" if np.isnan(self.df) else f" on {self.df:,.0f} df"
        if len(self.replicates):
            line += f". For G², p = {self.pvalue:.3g} from {len(self.replicates)} replicates"
        elif not np.isnan(self.pvalue):
            line += f". For G², p = {self.pvalue:.3g} by χ²"
        elif self._is_survey:
            line += ". Under a survey design these describe the weighted table, and test nothing."
        else:
            line += ". χ² does not apply, and n_boot=999 gives a p-value."
        lines: list[Line] = [line, *self._diagnoses]
        if self.table.index.to_frame().isna().any(axis=None):
            lines.append("A pattern with gaps is counted among the rows that have the same gaps.")
        lines.append(f"The commonest of the {len(self.table):,} patterns that were seen:")
        return lines, self.table.nlargest(_MOST_PRINTED, "observed").reset_index(
            allow_duplicates=True
        )


def _g2(spec: Specification, n_levels: list[int], rows: Rows, params: Params) -> float:
    return patterns(spec, rows, params, n_levels).g2


class Checks:
    _estimate: Estimate

    def _replicates(
        self,
        statistic: Callable[[Rows, Params], Any],
        n_boot: int,
        random_seed: Seed,
        cores: int | None,
        progressbar: bool,
    ) -> tuple[Array, list[Diagnosis]]:
        problem, rng, cores = self._estimate.problem, generator(random_seed), workers(cores)
        if not repetitions("n_boot", n_boot, least=0):
            return np.empty(0), []
        support.require(problem, "A parametric bootstrap")
        rows = problem.table.expanded().rows
        task = NullStatistic(problem.spec, rows, self._estimate.free, statistic)
        found = replicate(task, n_boot, rng, cores, "Bootstrap", progressbar)
        kept = np.array([each for each in found if each is not None])
        message = f"The model could not be fitted to {n_boot - len(kept)} of {n_boot} replicates."
        if not len(kept):
            raise UnsupportedError(f"{message} Lower k.")
        diagnosis = Diagnosis("failed_replicates", f"{message} The p-values may be off.")
        return kept, [diagnosis] * (len(kept) < n_boot)

    def goodness_of_fit(
        self,
        n_boot: int | None = None,
        *,
        random_seed: Seed = None,
        cores: int | None = None,
        progressbar: bool = True,
    ) -> GoodnessOfFit:
        """Compare the counts of the patterns of answers with those that the model expects.

        With gaps, the model is compared with the unrestricted distribution that suits all the rows
        best. If the table is too large for that, or the rows differ in their proportions, those
        with the same gaps form a table of their own, and the tables' statistics are added.

        Args:
            n_boot: How many data sets to draw from the fit for the p-value. With 0 it is from χ².
                By default χ² serves where it is valid, and elsewhere 199 are drawn, the same ones
                at each call.
            random_seed: A seed gives the same result on any number of cores.
            cores: How many processes. By default all cores are used if the work proves long.
            progressbar: Whether long work shows a bar.

        Returns:
            The test, with `g2`, `pearson`, `df`, `pvalue` and the `table` of counts.

        Examples:
            >>> import pymixreg as pmr
            >>> level = pmr.datasets.load("water").iloc[:, 2:6].abs() <= 5
            >>> fit = pmr.Mixture(list(level), level, family="categorical").fit()
            >>> fit.goodness_of_fit().df
            6
        """
        require_maximum(self._estimate, "goodness_of_fit()")
        problem, params = self._estimate.problem, self._estimate.params
        spec, rows, response = problem.spec, problem.table.rows, problem.table.encoder.response
        found = patterns(spec, rows, params, response.n_levels)
        alike = has_one_distribution(rows)
        df = found.n_cells - found.n_tables - spec.layout.size if alike else np.nan
        is_sparse = found.n_tables > 1 or found.n_complete < _ROWS_A_CELL * found.n_cells
        if n_boot is None:
            can_draw = not support.obstacle(problem, "A parametric bootstrap")
            n_boot = _REPLICATES if can_draw and (not alike or (is_sparse and df > 0)) else 0
            random_seed = generator(random_seed, default=0)
        replicates, diagnoses = self._replicates(
            partial(_g2, spec, response.n_levels), n_boot, random_seed, cores, progressbar
        )
        pvalue = float(special.chdtrc(df, found.g2)) if df > 0 and not problem.survey else np.nan
        if n_boot:
            pvalue = monte_carlo_pvalue(found.g2 - _TIE, replicates)
        elif alike and is_sparse and not problem.survey:
            message = (
                f"The table is sparse, with {found.n_complete:,.0f} rows in {found.n_cells:,.0f} "
                "cells, so χ² is no guide to G²."
            )
            diagnoses.append(Diagnosis("sparse_table", message, "Give n_boot=999."))
        warn(diagnoses)
        answers = pd.MultiIndex.from_frame(pd.DataFrame(response.decode(found.cells)))
        counts = {"observed": found.observed, "expected": np.exp(found.log_expected)}
        df = int(df) if df < 2**53 else df
        table = pd.DataFrame(counts, answers)
        values = found.g2, found.pearson, df, pvalue, table, replicates
        return GoodnessOfFit(*values, _diagnoses=diagnoses, _is_survey=bool(problem.survey))

    def bivariate_residuals(
        self,
        n_boot: int = 0,
        *,
        random_seed: Seed = None,
        cores: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Show which pairs of responses are still dependent within the components.

        For two items the statistic is the X² of their two-way table, against the counts that the
        model expects. For two measures it is the score test of a correlation that all components
        share, and for a measure and an item that of the item's shifting the measure. Each pair uses
        the rows that have both. X² ranks the pairs but does not follow χ², so p-values come only
        from the bootstrap. They are not adjusted for the number of pairs. Under a survey design
        the statistics describe the weighted tables, and have no p-values.

        Args:
            n_boot: How many data sets to draw from the fit. With 0, `pvalue` is NaN.
            random_seed: A seed gives the same result on any number of cores.
            cores: How many processes. By default all cores are used if the work proves long.
            progressbar: Whether long work shows a bar.

        Returns:
            A row for each pair, under the two names, with its `statistic`, `df` and `pvalue`. A
            pair that no row has together has a `df` of 0 and no statistic.

        Examples:
            >>> import pymixreg as pmr
            >>> election = pmr.datasets.load("election").drop(columns="PARTY")
            >>> fit = pmr.Mixture(list(election), election, 3, family="categorical").fit()
            >>> fit.bivariate_residuals()["statistic"].idxmax()
            ('KNOWB', 'INTELB')
        """
        require_maximum(self._estimate, "bivariate_residuals()")
        table, pairs = self._estimate.problem.table, Pairs.of(self._estimate)
        statistics, answered = pairs(table.rows, self._estimate.params), pairs.answered(table.rows)
        replicates, diagnoses = self._replicates(pairs, n_boot, random_seed, cores, progressbar)
        warn(diagnoses)
        pvalues = list(map(monte_carlo_pvalue, statistics - _TIE, replicates.T)) or np.nan
        names = table.encoder.response.names
        index = pd.MultiIndex.from_tuples(
            [(names[a], names[b]) for a, b in pairs.positions], names=["response", "response_2"]
        )
        found = pd.DataFrame(
            {"statistic": statistics, "df": pairs.degrees, "pvalue": pvalues}, index
        )
        found.loc[[not (answered[a] & answered[b]).any() for a, b in pairs.positions]] = (
            np.nan,
            0,
            np.nan,
        )
        return found
