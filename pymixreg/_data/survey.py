"""A survey's design: its clusters, which were sampled independently within its strata."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data import text
from pymixreg._data.request import CLUSTER, GROUP, SEQUENCE, STRATA, SURVEY, Plan
from pymixreg._data.rows import Rows


def nested(cluster: Array, stratum: Array) -> Array:
    """Number the clusters, whose labels may repeat across the strata."""
    return pd.factorize(stratum * (cluster.max(initial=0) + 1) + cluster)[0]


def count_empty_clusters(plan: Plan, frame: pd.DataFrame, kept: Array) -> Array | None:
    """For each stratum that keeps some rows, the clusters that keep none. `frame` has all rows."""
    if kept.all() or not any(part in plan.uses for part in SURVEY):
        return None

    def numbers(*parts: str) -> Array | None:
        given = [part for part in parts if part in plan.uses]
        return text.factorize(frame[plan.key_of(given[0])])[0] if given else None

    cluster, stratum = numbers(CLUSTER, GROUP, SEQUENCE), numbers(STRATA)
    cluster = np.arange(len(kept)) if cluster is None else cluster
    stratum = np.zeros_like(cluster) if stratum is None else stratum

    def count(rows: Array) -> Array:
        firsts = np.unique(nested(cluster[rows], stratum[rows]), return_index=True)[1]
        return np.bincount(stratum[rows][firsts], minlength=stratum.max() + 1)

    return (count((cluster >= 0) & (stratum >= 0)) - count(kept))[pd.unique(stratum[kept])]


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    cluster: Array
    """The cluster of each row, group or sequence. Without any, each of those is its own."""
    stratum: Array
    """The stratum of each cluster. The clusters that have no rows come last."""

    @classmethod
    def of(cls, rows: Rows, empty_clusters: Array | None) -> "SurveyDesign":
        of_units = pd.factorize(rows.block if rows.cluster is None else rows.cluster)[0]
        cluster, stratum = np.zeros(rows.as_blocks.n_units, int), np.zeros(of_units.max() + 1, int)
        cluster[rows.block], stratum[of_units] = of_units, 0 if rows.strata is None else rows.strata
        if empty_clusters is not None:
            stratum = np.r_[stratum, np.arange(len(empty_clusters)).repeat(empty_clusters)]
        return cls(cluster, pd.factorize(stratum)[0])

    @cached_property
    def sizes(self) -> Array:
        """The clusters in each stratum."""
        return np.bincount(self.stratum)

    @property
    def df(self) -> int:
        return len(self.stratum) - len(self.sizes)

    def covariance_of_total(self, weighted: Array) -> Array:
        """For (value, block) terms whose total has an expectation of zero.

        A lone cluster has no others to vary from, so it is compared with that zero.
        """
        count, sizes = len(self.stratum), self.sizes
        totals = np.reshape([np.bincount(self.cluster, v, count) for v in weighted], (-1, count))
        by_stratum = np.reshape([np.bincount(self.stratum, v) for v in totals], (-1, len(sizes)))
        totals -= (by_stratum * (sizes > 1) / sizes).take(self.stratum, axis=1)
        totals *= np.sqrt(sizes / np.maximum(sizes - 1, 1))[self.stratum]
        return np.asarray(totals @ totals.T)

    def resampled(self, rng: np.random.Generator) -> Array:
        """What a bootstrap replicate multiplies each block's weight by (Rao and Wu, 1988).

        It draws one cluster fewer than a stratum has, which gives totals the variance above. A
        lone cluster gets it by counting twice or not at all.
        """
        sizes, drawn_from = self.sizes, np.arange(len(self.sizes)).repeat(self.sizes - 1)
        places = (sizes.cumsum() - sizes)[drawn_from] + rng.integers(sizes[drawn_from])
        copies = np.bincount(self.stratum.argsort(kind="stable")[places], None, len(self.stratum))
        factors = copies * (sizes / np.maximum(sizes - 1, 1))[self.stratum]
        is_lone = sizes[self.stratum] == 1
        factors[is_lone] = 2 * rng.integers(2, size=is_lone.sum())
        return np.asarray(factors[self.cluster])
