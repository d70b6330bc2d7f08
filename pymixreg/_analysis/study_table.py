"""The measures of a simulation study, each with its Monte Carlo error."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arguments import one_of
from pymixreg._arrays import Array
from pymixreg._data.formula.names import as_spelt_in
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import nearest
from pymixreg._plots import analyses
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results.printing import Line, Printable


@dataclass(frozen=True)
class Outcome:
    estimates: Array
    lower: Array
    upper: Array
    iterations: int
    rmsep: float
    correct: float


@dataclass(frozen=True, repr=False, eq=False)
class Study(Printable):
    """The result of `study`.

    Attributes:
        table: The columns `n`, `fit`, `measure`, `parameter`, `value` and `mcse`. The measures of
            a parameter are `bias`, `mse` and `coverage`, in which an interval that does not exist
            counts as a miss. Those of a whole fit are `iterations`, `rmsep` on a fresh sample, the
            share of rows classified `correct`, and the share of `failures`, which are left out of
            the other measures.
        estimates: Every estimate, by `n`, `fit` and `sample`, with labels matched to the truth.
    """

    table: pd.DataFrame
    estimates: pd.DataFrame
    _diagnoses: Sequence[Diagnosis] = field(default=(), kw_only=True)

    def plot(
        self, ax: OptionalAxes = None, *, measure: str = "mse", parameter: str | None = None
    ) -> Axes:
        """Plot one measure against n for each way of fitting, with two Monte Carlo errors.

        Args:
            ax: Where to draw.
            measure: One of those in `table`.
            parameter: For a measure of parameters, which one. By default, the first coefficient.

        Returns:
            The axes.
        """
        rows = self.table[
            self.table["measure"]
            == one_of("measure", measure, list(self.table["measure"].unique()))
        ]
        known = list(rows["parameter"].unique())
        if parameter is None:
            parameter = next(
                (name for name in known if not name.startswith("proportions")), known[0]
            )
        parameter = as_spelt_in(known, parameter)
        if parameter not in known:
            raise ValueError(f"There is no {measure} of {parameter!r}. {nearest(parameter, known)}")
        label = f"{measure} of {parameter}" if parameter else measure
        return analyses.study(ax, rows[rows["parameter"] == parameter], label)

    def _report(self) -> tuple[list[Line], pd.DataFrame]:
        wide = self.table.pivot_table("value", ["measure", "parameter"], ["n", "fit"], sort=False)
        return ["A simulation study. Its Monte Carlo errors are in .table."], wide


def tabulate(outcomes: dict[tuple[int, str], list[Outcome | None]], truth: pd.Series) -> Study:
    records = [
        (
            size,
            name,
            measure,
            parameter,
            np.mean(values),
            np.std(values, ddof=len(values) > 1) / np.sqrt(len(values)),
        )
        for (size, name), each in outcomes.items()
        for measure, parameter, values in _measures(each, truth)
    ]
    table = pd.DataFrame(records, columns=["n", "fit", "measure", "parameter", "value", "mcse"])
    estimates = {
        (*key, i): o.estimates for key, each in outcomes.items() for i, o in enumerate(each) if o
    }
    index = pd.MultiIndex.from_tuples(list(estimates), names=["n", "fit", "sample"])
    return Study(table, pd.DataFrame(list(estimates.values()), index, truth.index))


def _measures(outcomes: list[Outcome | None], truth: pd.Series) -> Iterator[tuple[str, str, Any]]:
    """Each measure is a mean, over the samples, of the values given here."""
    if done := [outcome for outcome in outcomes if outcome is not None]:
        true = truth.to_numpy()
        errors = np.array([outcome.estimates for outcome in done]) - true
        by_parameter = {"bias": errors, "mse": errors**2}
        if any(np.isfinite(outcome.lower).any() for outcome in done):
            slack = 1e-12 * np.abs(true)
            by_parameter["coverage"] = np.array(
                [(o.lower <= true + slack) & (true - slack <= o.upper) for o in done]
            )
        for measure, values in by_parameter.items():
            yield from (
                (measure, name, column) for name, column in zip(truth.index, values.T, strict=True)
            )
        for measure in ("iterations", "rmsep", "correct"):
            if np.isfinite(each := [getattr(outcome, measure) for outcome in done]).all():
                yield measure, "", each
    yield "failures", "", [outcome is None for outcome in outcomes]
