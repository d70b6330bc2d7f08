"""How surely the rows are classified."""

import numpy as np
import pandas as pd

from pymixreg._inference import predictions
from pymixreg._results.by_row import RowResult


class Classified(RowResult):
    def classification_table(self) -> pd.DataFrame:
        """For each assigned class, its size and its members' mean responsibilities.

        The diagonal is the chance that a member is assigned rightly. Sizes count rows, or groups if
        the model has them, with their weights.

        Returns:
            One row for each `assigned` class: its `size`, and then a column for each component. A
            class to which nothing is assigned has a size of 0, and no means.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful")).fit()
            >>> fit.classification_table().round(2).to_numpy().tolist()
            [[173.0, 0.99, 0.01], [99.0, 0.02, 0.98]]
        """
        totals = predictions.assignments(self._problem.spec, self._problem.source, self._draws)
        sizes = totals.sum(axis=1)
        means = totals / np.where(sizes > 0, sizes, np.nan)[:, None]
        table = pd.DataFrame(means, pd.RangeIndex(self.k, name="assigned"))
        table.insert(0, "size", sizes.round(9))
        return table
