"""The distribution of a Wald statistic: χ², or under a survey design the adjusted F.

With d design degrees of freedom, (d − q + 1) W / (d q) follows F(q, d − q + 1) for a statistic W of
q values (Korn and Graubard, 1990). For one value that is the square of t(d).
"""

from typing import Any

import numpy as np
from scipy import special


def denominator_df(q: float, design_df: float) -> float:
    return design_df - q + 1


def pvalue(statistic: Any, q: float, design_df: float) -> Any:
    if np.isinf(design_df):
        return special.chdtrc(q, statistic)
    denominator = denominator_df(q, design_df)
    return special.fdtrc(q, denominator, statistic * denominator / (design_df * q))


def multiplier(prob: float, design_df: float, q: int = 1) -> float:
    """The standard errors in a margin that holds for all combinations of q values."""
    if np.isinf(design_df):
        return float(np.sqrt(special.chdtri(q, 1 - prob)))
    if (denominator := denominator_df(q, design_df)) < 1:
        return np.inf
    return float(np.sqrt(special.fdtri(q, denominator, prob) * design_df * q / denominator))


def in_words(df: float, df_denominator: float) -> str:
    if np.isinf(df_denominator):
        return f"on {df} df"
    return f"by the adjusted F on {df} and {df_denominator:.0f} df"
