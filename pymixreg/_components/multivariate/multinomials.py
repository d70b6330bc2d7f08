"""Components that are multinomial distributions of counts in several columns."""

from dataclasses import replace

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Tensor
from pymixreg._components.multivariate.cells import Cells
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis


class Multinomials(Cells):
    name = "multinomial"
    dims = ("level",)

    def coords(self, table: Table) -> dict[str, list[str]]:
        return {"level": [str(name) for name in table.encoder.response.names]}

    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        # The orderings depend on the data alone, and would cost more than the rest of a step.
        known = rows.memo if xp is NUMPY else {}
        if "orderings" not in known:
            y = rows.y
            known["orderings"] = xp.gammaln(y.sum(axis=0) + 1) - xp.gammaln(y + 1).sum(axis=0)
        return super().log_density(rows, params, xp) + known["orderings"]

    def draw(self, rows: Rows, params: Params, labels: Array, rng: np.random.Generator) -> Rows:
        assert rows.trials is not None
        probs = params["probs"] / params["probs"].sum(axis=1, keepdims=True)
        counts = rng.multinomial(rows.trials.astype(np.int64), probs[labels])
        return replace(rows, y=np.ascontiguousarray(counts.T, dtype=float))

    def data_warnings(self, table: Table) -> list[Diagnosis]:
        most = table.rows.by_block(table.rows.y.sum(axis=0)).max()
        if 2 * self.k <= most + 1:
            return []
        return [
            Diagnosis(
                "not_identifiable",
                f"{self.k} multinomial components are not identifiable from {most:g} counts a "
                f"row: that takes {2 * self.k - 1}.",
                f"Lower k to {int(most + 1) // 2} or less.",
            )
        ]
