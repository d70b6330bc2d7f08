"""The likelihood-ratio test of a restricted model with the same number of components."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from pymixreg._arrays import Array
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._em.estimate import Estimate
from pymixreg._inference.covariance import require_maximum
from pymixreg._inference.hypotheses import monte_carlo_pvalue
from pymixreg._inference.likelihood_ratio import TIE, NullReplicate, gain
from pymixreg._inference.nesting import Nesting, nesting, same_data
from pymixreg._parallel import replicate
from pymixreg._results.printing import Line, Printable


@dataclass(frozen=True, repr=False, eq=False)
class NestedTest(Printable):
    """The result of `Fit.test_nested`.

    Attributes:
        statistic: Twice the log-likelihood that the restriction costs.
        df: How many fewer parameters the restricted model has.
        pvalue: From χ², or from the replicates if there are any.
        chi2_pvalue: From χ² on `df`, or None where that is not valid.
        replicates: The statistics of data drawn from the restricted fit.
        n_failed: Replicates that the restricted model could not fit. They are left out.
    """

    statistic: float
    df: int
    pvalue: float
    chi2_pvalue: float | None
    replicates: Array
    n_failed: int
    _diagnoses: Sequence[Diagnosis] = field(default=(), kw_only=True)

    def _report(self) -> tuple[list[Line], None]:
        line = f"Likelihood-ratio test: statistic {self.statistic:.4g} on {self.df} df, "
        if not len(self.replicates):
            return [f"{line}p = {self.pvalue:.3g} by χ²"], None
        line += f"p = {self.pvalue:.3g} from {len(self.replicates)} replicates"
        return [
            line if self.chi2_pvalue is None else f"{line} (by χ², {self.chi2_pvalue:.3g})"
        ], None


def compare(
    full: Estimate,
    restricted: Estimate,
    n_boot: int,
    rng: np.random.Generator,
    cores: int | None,
    progressbar: bool,
) -> NestedTest:
    df, found = _nested(full, restricted)
    obstacle = _obstacle_to_chi2(found)
    if obstacle and not n_boot:
        raise ValueError(obstacle)
    # EM keeps inside the edge of a range, so there the larger model may fall a little short.
    if restricted.solution.best.objective > full.solution.best.objective + TIE and not obstacle:
        raise ValueError(
            "The restricted fit has the higher likelihood, so this fit is not at its maximum. "
            "Fit it again with start=restricted, or with more starts."
        )
    statistic = gain(restricted.solution, full.solution)
    chi2_pvalue = None if obstacle else float(special.chdtrc(df, statistic))
    if chi2_pvalue is not None and not n_boot:
        return NestedTest(statistic, df, chi2_pvalue, chi2_pvalue, np.empty(0), 0)
    task = NullReplicate.of(restricted, full.problem)
    values = np.array(replicate(task, n_boot, rng, cores, "Test", progressbar))
    kept = values[~np.isnan(values)]
    n_failed = n_boot - len(kept)
    failures = Diagnosis(
        "failed_replicates",
        f"The restricted model could not be fitted to {n_failed} of {n_boot} replicates, which are "
        "left out. The p-value may be off.",
    )
    warn(diagnoses := [failures] if n_failed else [])
    pvalue = monte_carlo_pvalue(statistic, kept)
    return NestedTest(statistic, df, pvalue, chi2_pvalue, kept, n_failed, _diagnoses=diagnoses)


def _nested(full: Estimate, restricted: Estimate) -> tuple[int, Nesting]:
    """The degrees of freedom, and how the models are nested. Any other pair is refused."""
    for each in (full, restricted):
        require_maximum(each, "test_nested()")
    large, small = full.problem, restricted.problem
    if small.k != large.k:
        raise ValueError(
            f"restricted has k={small.k}, and this fit has k={large.k}. The likelihood ratio is "
            "then not χ²: test the number of components with pmr.lr_test."
        )
    if not same_data(large, small):
        raise ValueError(
            "restricted was fitted to other data. Both fits need the same responses in the same "
            "order, with the same weights, groups and labels. They have "
            f"{small.size_in_words} and {large.size_in_words}; a predictor with missing values "
            "may have cost one of them some rows."
        )
    sizes = small.spec.layout.size, large.spec.layout.size
    if sizes[0] >= sizes[1]:
        raise ValueError(
            f"restricted must have fewer parameters than this fit, but has {sizes[0]} against "
            f"{sizes[1]}. Call test_nested() on the larger model's fit."
        )
    if (found := nesting(restricted, large)) is None:
        raise ValueError(
            "restricted is not nested in this model: no values of this model's parameters give "
            "its densities. Compare the two by their BIC."
        )
    return sizes[1] - sizes[0], found


def _obstacle_to_chi2(found: Nesting) -> str | None:
    if found.twins is not None:
        return (
            f"The restriction makes components {found.twins[0]} and {found.twins[1]} identical, "
            "so χ² is not valid. That is a model with fewer components: use pmr.lr_test."
        )
    if found.on_boundary:
        return (
            "The restriction lies on the boundary of a parameter's range, so χ² is not valid. "
            "Use the parametric bootstrap, as in test_nested(restricted, n_boot=999)."
        )
    return None
