"""Fits to imputed copies of the same rows, combined by Rubin's rules."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymixreg._arguments import probability
from pymixreg._arrays import NUMPY, Array
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._em.estimate import Estimate
from pymixreg._inference import contrasts
from pymixreg._inference import covariance as theory
from pymixreg._inference.numbers import ShownNumbers
from pymixreg._messages import listing
from pymixreg._model.problem import Problem
from pymixreg._model.relabelling import best_orders
from pymixreg._parameters.links import IDENTITY, Link
from pymixreg._results import tables
from pymixreg._results.fit import Fit
from pymixreg._results.printing import Line, Printable, describe, with_summary

_LEAST_OVERLAP = 0.5
"""Two classes are the same if they have this share of their members in common."""
_LEAST_AGREEMENT = 0.1
"""Copies agree in more than this share of the responses, beyond those that agree by chance."""


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Printable):
    """The result of `pool`. Its components have the numbers of those of the first fit."""

    _problem: Problem
    _links: Sequence[Link]
    _values: Array
    """(copy, number)."""
    _covariances: Array
    """(copy, number, number)."""
    _diagnoses: Sequence[Diagnosis] = ()

    @cached_property
    def params(self) -> xr.Dataset:
        """The pooled estimates, by `component`."""
        return self._problem.dataset(self._problem.unflatten(self.summary()["estimate"].to_numpy()))

    @property
    def _complete_df(self) -> float:
        """The degrees of freedom that the data would have without gaps."""
        problem = self._problem
        if problem.survey:
            return problem.design_df
        return max(problem.source.total_weight - problem.spec.layout.size, 1.0)

    def summary(self, prob: float = 0.95, *, tests: bool = False) -> pd.DataFrame:
        """Each parameter's pooled estimate, standard error and confidence interval.

        Widths are pooled as logs and probabilities as logits, so the probabilities of three classes
        or levels need not add up to exactly 1.

        Args:
            prob: The level of the intervals.
            tests: Whether to add `z` and `pvalue` against 0, where that is inside the range.

        Returns:
            `estimate`, `sd`, `lower`, `upper`, and the `fraction_missing` of the information.
        """
        errors, prob = (
            np.sqrt(np.abs(self._covariances.diagonal(0, 1, 2))),
            probability("prob", prob),
        )
        pieces = []
        for link in set(self._links):
            at = np.flatnonzero([each is link for each in self._links])
            table = _combined(self._values[:, at], errors[:, at], link, self._complete_df, prob)
            pieces.append(table.set_axis(at))
        table = pd.concat(pieces).sort_index().set_axis(self._problem.names)
        return table if tests else table.drop(columns=["z", "pvalue"])

    def contrasts(self, prob: float = 0.95) -> pd.DataFrame:
        """The pooled difference in each term between each pair of components.

        Args:
            prob: The level of the intervals.

        Returns:
            For each `term`, the value in `component` less that in `other`, with the columns of
            `summary(tests=True)`.
        """
        if not (pairs := contrasts.pairs(self._problem)):
            raise ValueError("contrasts() needs at least two components that have the same terms.")
        (i, j), each = np.transpose(list(pairs.values())), self._covariances
        errors = np.sqrt(np.abs(each[:, i, i] + each[:, j, j] - 2 * each[:, i, j]))
        values, prob = self._values[:, i] - self._values[:, j], probability("prob", prob)
        table = _combined(values, errors, IDENTITY, self._complete_df, prob)
        index = pd.MultiIndex.from_tuples(list(pairs), names=["term", "component", "other"])
        return table.set_axis(index)

    def tabulate(
        self, digits: int = 3, interval: bool = False, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The table that papers print, as `Fit.tabulate` gives it.

        Args:
            digits: The decimals of each number.
            interval: Whether to give the 95% interval in place of the `sd`.
            exponentiate: Give each coefficient on a log or a logit as a ratio, with its interval.

        Returns:
            A column for each component.
        """
        options = tables.checked_digits(digits), bool(interval or exponentiate), bool(exponentiate)
        return tables.wide(self._problem, self.summary(), *options)

    def _report(self) -> tuple[list[Line], pd.DataFrame]:
        title = f"Pooled over {len(self._values)} imputed copies, by Rubin's rules."
        lines = [*describe(self._problem), title, *self._diagnoses]
        return with_summary(self._problem, lines, self.summary())


def _combined(
    values: Array, errors: Array, link: Link, complete_df: float, prob: float
) -> pd.DataFrame:
    """Rubin's rules on a link, for (copy, number) values, with Barnard and Rubin's t."""
    m, is_fixed = len(values), (errors == 0).all(axis=0)
    with np.errstate(all="ignore"):
        linked = link.apply(NUMPY, values)
        centre, between = linked.mean(axis=0), (1 + 1 / m) * linked.var(axis=0, ddof=1)
        total = (link.pull(values, errors) ** 2).mean(axis=0) + between
        share = between / total
        observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
        df = 1 / (share**2 / (m - 1) + 1 / observed_df)
        margin = special.stdtrit(df, (1 + prob) / 2) * np.sqrt(total)
        # A value at the edge of its range has no error, and its link would outweigh the others.
        estimate = np.where(is_fixed | np.isnan(total), values.mean(0), link.undo(NUMPY, centre))
        z = np.where((link is IDENTITY) & ~is_fixed, centre / np.sqrt(total), np.nan)
        columns = {
            "estimate": estimate,
            "sd": np.where(is_fixed, 0.0, np.sqrt(total) / link.pull(estimate, np.ones_like(z))),
            "lower": np.where(is_fixed, estimate, link.undo(NUMPY, centre - margin)),
            "upper": np.where(is_fixed, estimate, link.undo(NUMPY, centre + margin)),
            "fraction_missing": np.where(is_fixed, 0.0, share + (1 - share) * 2 / (df + 3)),
        }
    return pd.DataFrame(columns | {"z": z, "pvalue": 2 * special.stdtr(df, -np.abs(z))})


def pool(fits: Iterable[Fit]) -> Pooled:
    """Combine the fits of one model to imputed copies of the same rows. Nothing is imputed here.

    The components of each fit are matched to those of the first. Estimates and errors follow
    Rubin's (1987) rules, and intervals use t on Barnard and Rubin's (1999) degrees of freedom. A
    warning says so if the copies found different classes.

    Args:
        fits: Two or more, with their rows.

    Returns:
        The pooled `params`, with `summary`, `contrasts`, `tabulate` and `warnings`.

    Examples:
        >>> import pymixreg as pmr
        >>> geyser = pmr.datasets.load("faithful")
        >>> copies = [geyser.replace({"waiting": {79: guess}}) for guess in (77, 79, 81)]
        >>> pooled = pmr.pool(pmr.Mixture("waiting ~ 1", each).fit() for each in copies)
        >>> pooled.params["proportions"].values.round(2).tolist()
        [0.64, 0.36]
    """
    fits = list(fits) if isinstance(fits, Iterable) else [fits]
    if others := [type(each).__name__ for each in fits if not isinstance(each, Fit)]:
        raise TypeError(f"pool takes a list of Fit objects, and not {others[0]}.")
    if len(fits) < 2:
        raise ValueError("pool needs the fits to at least two imputed copies.")
    first, estimates, diagnoses = fits[0]._estimate, [], dict[str, Diagnosis]()
    covariances, different = [], dict[int, Array]()
    for number, fit in enumerate(fits):
        theory.require_theory(fit._estimate, "Pooling", "pool")
        _require_copy(first.problem, fit._problem, number)
        order, overlaps = _matched(first, fit._estimate)
        fit = fit if (order == np.arange(fit.k)).all() else fit.reorder(order.tolist())
        estimates.append(fit._estimate.flat)
        covariances.append(covariance := fit._covariance(None, quiet=True))
        if (overlaps < _LEAST_OVERLAP).any():
            different[number] = np.flatnonzero(overlaps < _LEAST_OVERLAP)
        for each in (*fit._diagnoses, *covariance.diagnoses):
            message = f"In fit {number}, and perhaps in later ones: {each.message}"
            remedy = "" if each.code == "on_boundary" else each.remedy
            diagnoses.setdefault(each.code, replace(each, message=message, remedy=remedy))
    if different:
        diagnoses["different_classes"] = Diagnosis(
            "different_classes",
            f"Fit {listing(different)} found other classes than fit 0, in place of its component "
            f"{listing(np.unique(np.concatenate(list(different.values()))))}. The pooled values "
            "average over unlike classes.",
            "Lower k, or fit each copy with start= the first fit.",
        )
    warn(diagnoses.values())
    matrices, links = np.array([each.matrix for each in covariances]), ShownNumbers(first).links
    return Pooled(first.problem, links, np.array(estimates), matrices, list(diagnoses.values()))


def _description(problem: Problem) -> dict[str, object]:
    request, restrictions = problem.table.encoder.plan.request, problem.named_restrictions
    return {
        "k": problem.k,
        "formula": (request.formula, dict(request.designs)),
        "family": problem.spec.components.name,
        "link": [each.response.link_name for each in problem.spec.regressions],
        "mixing": (type(problem.mixing_options), vars(problem.mixing_options)),
        "columns": dict(request.columns),
        "constraints": (set(request.shared), restrictions.fixed, restrictions.shared),
        "terms or levels": list(problem.names),
    }


def _require_copy(first: Problem, other: Problem, number: int) -> None:
    ours, theirs = _description(first), _description(other)
    if differing := [name for name in ours if ours[name] != theirs[name]]:
        raise ValueError(
            f"Fit {number} is of another model than fit 0: they differ in their {differing[0]}."
        )
    if not (first.table.index.equals(other.table.index) and _agree(first.table, other.table)):
        raise ValueError(
            f"Fit {number} is of other rows than fit 0. Imputed copies have the same rows, under "
            "the same index and in the same order."
        )


def _agree(one: Table, other: Table) -> bool:
    """Whether some responses are the same in two tables by more than chance."""
    ours, theirs = np.nan_to_num(one.rows.y), np.nan_to_num(other.rows.y)
    by_chance = (ours == np.random.default_rng(0).permutation(theirs, axis=-1)).mean()
    return bool((ours == theirs).mean() - by_chance >= _LEAST_AGREEMENT * (1 - by_chance))


def _matched(first: Estimate, other: Estimate) -> tuple[Array, Array]:
    """The order of another fit's components that suits the first, and how far each overlaps then.

    Both classify the first copy's rows, so that what was imputed differently does not count.
    """
    spec, rows, own = first.problem.spec, first.problem.table.rows, other.problem.spec.layout
    params = other.params | {
        name: each.from_user(own.by_name[name].to_user(other.params[name]))
        for name, each in spec.layout.by_name.items()
    }
    ours, theirs = (spec.infer(rows, each).responsibilities for each in (first.params, params))
    theirs = np.nan_to_num(theirs)
    order = best_orders(theirs[None], ours, spec.exchangeable_sets)[0]
    common, either = (rows.weighted(f(ours, theirs[order])) for f in (np.minimum, np.maximum))
    return order, common.sum(axis=1) / either.sum(axis=1)
