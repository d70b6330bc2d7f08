"""Tests that some parameters have stated values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymixreg._arguments import number_between
from pymixreg._arrays import Array
from pymixreg._diagnoses import Diagnosed, Diagnosis
from pymixreg._inference import reference
from pymixreg._messages import listing, nearest


@dataclass(frozen=True, repr=False)
class ValueTest(Diagnosed):
    """A test of stated values.

    Attributes:
        statistic: The squared distance of the estimates from the values, in their covariance.
        df: How many values were stated.
        pvalue: From χ² for a Wald test, or from the replicates' own distances. Under a survey
            design it is from the adjusted F.
        method: `"wald"` or `"bootstrap"`.
        table: Each parameter's `estimate`, stated `value`, `sd` and `z`.
        df_denominator: Of that F. It is infinite without a survey design.
    """

    statistic: float
    df: int
    pvalue: float
    method: str
    table: pd.DataFrame
    df_denominator: float = np.inf
    _diagnoses: Sequence[Diagnosis] = field(default=(), kw_only=True)

    def __repr__(self) -> str:
        degrees = reference.in_words(self.df, self.df_denominator)
        return (
            f"{self.method.capitalize()} test: statistic {self.statistic:.4g} {degrees}, "
            f"p = {self.pvalue:.3g}\n{self.table}"
        )


def positions(names: pd.Index, values: Mapping[str, float]) -> Array:
    if not isinstance(values, Mapping) or not values:
        raise TypeError("values must map names from summary(), such as 'coef[0, x]', to numbers.")
    known = {name.replace(" ", ""): at for at, name in enumerate(names)}
    for name, value in values.items():
        if str(name).replace(" ", "") not in known:
            raise ValueError(f"There is no parameter {name!r}. {nearest(name, list(names))}")
        number_between(name, value, -np.inf)
    return np.array([known[name.replace(" ", "")] for name in values])


def value_test(
    values: Mapping[str, float],
    estimates: Array,
    covariance: Array,
    design_df: float,
    replicates: Array | None = None,
) -> ValueTest:
    sd, stated = np.sqrt(covariance.diagonal()), np.array(list(values.values()), dtype=float)
    if not (sd > 0).all():
        culprits = np.array(list(values))[~(sd > 0)]
        raise ValueError(f"{listing(culprits)} is fixed or has no standard error to test it by.")
    if len(sd) > design_df:
        raise ValueError(
            f"The design has {design_df:.0f} degrees of freedom, too few to test {len(sd)} values."
        )
    correlation = covariance / sd / sd[:, None]
    if np.linalg.eigvalsh(correlation)[0] < 1e-13:
        raise ValueError(f"Among {listing(values)}, some determine the others. Leave those out.")

    def distance(points: Array) -> Array:
        z = ((points - estimates) / sd).T
        return (z * np.linalg.solve(correlation, z)).sum(axis=0)

    statistic = float(distance(stated))
    if replicates is None or np.isfinite(design_df):
        pvalue = reference.pvalue(statistic, len(sd), design_df)
    else:
        pvalue = monte_carlo_pvalue(statistic, distance(replicates))
    method = "wald" if replicates is None else "bootstrap"
    columns = {"estimate": estimates, "value": stated, "sd": sd, "z": (estimates - stated) / sd}
    table, denominator = (
        pd.DataFrame(columns, list(values)),
        reference.denominator_df(len(sd), design_df),
    )
    return ValueTest(statistic, len(sd), float(pvalue), method, table, denominator)


class Wald(NamedTuple):
    statistic: float
    df: int
    pvalue: float
    df_denominator: float


def wald(values: Array, covariance: Array, design_df: float) -> Wald:
    """Test that some estimates are all zero. Those that the others determine count for nothing."""
    sd = np.sqrt(covariance.diagonal())
    if not len(values) or not (sd > 0).all():
        return Wald(np.nan, 0, np.nan, design_df)
    variances, axes = np.linalg.eigh(covariance / sd / sd[:, None])
    firm = variances > 1e-10
    statistic, df = (
        float((((values / sd) @ axes)[firm] ** 2 / variances[firm]).sum()),
        int(firm.sum()),
    )
    if len(values) > design_df == df:
        # It is then the want of clusters, and not the model, that makes the covariance singular.
        return Wald(np.nan, len(values), np.nan, 0.0)
    pvalue = float(reference.pvalue(statistic, df, design_df))
    return Wald(statistic, df, pvalue, reference.denominator_df(df, design_df))


def monte_carlo_pvalue(statistic: float, replicates: Array) -> float:
    """Counting the data among their replicates makes the test exact, and p never 0."""
    return float((1 + (replicates >= statistic).sum()) / (1 + len(replicates)))
