"""A posterior's draws as ArviZ's groups, and the new responses that follow from them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pymixreg._arguments import Seed, generator, probability, whole_number
from pymixreg._arrays import Array, Params
from pymixreg._data.coordinates import labels_of
from pymixreg._data.limits import require_room
from pymixreg._data.rows import OFFSET
from pymixreg._data.table import Table
from pymixreg._inference import predictions
from pymixreg._model import support
from pymixreg._model.naming import FORMAT_VERSION
from pymixreg._parameters.layout import count_draws, select_draws
from pymixreg._plots.draws import predictive as plot_replicates
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results.base import DrawsResult, dataset_of
from pymixreg._results.by_row import RowResult
from pymixreg._results.predictive import intervals

SAMPLE, ATTRS = ("chain", "draw"), {"format_version": FORMAT_VERSION}


class PosteriorDraws(DrawsResult, RowResult):
    _statistics: dict[str, Array]
    """What the sampler recorded, (chain, draw). `mode` is always among them."""
    _others: xr.Dataset | None = None
    """The other variables of the user's own model, if the draws are from one."""
    _name_of_offset: str | None = None
    """Which of those, if any, was added to the linear predictor."""

    def _with_others(self, others: xr.Dataset | None, name_of_offset: str | None) -> Self:
        self._others, self._name_of_offset = others, name_of_offset
        if name_of_offset and self._problem.has_rows:
            table = replace(self._problem.table, rows=self._problem.table.rows.numbered())
            self._problem = replace(self._problem, table=table, source=table.rows)
        return self

    @property
    def _offset(self) -> Params:
        """That as one more (draw, component, row) parameter. A file without rows has none of it."""
        if self._others is None or (name := self._name_of_offset) is None:
            return {}
        count = self._statistics["mode"].size
        values: Array = np.empty(0)
        if name in self._others:
            row = next(dim for dim in self._others[name].dims if str(dim).endswith("row"))
            values = self._others[name].transpose(*SAMPLE, ..., row).to_numpy()
        n_rows = values.shape[-1]
        values = values.reshape(count, values.size // (count * n_rows) if n_rows else 1, n_rows)
        return {OFFSET: np.broadcast_to(values, (count, self.k, n_rows))}

    def _by_chain(self, values: Array) -> Array:
        return values.reshape(*self._statistics["mode"].shape, *values.shape[1:])

    @cached_property
    def params(self) -> xr.Dataset:
        """The draws, by `chain` and `draw`."""
        draws = {
            name: self._by_chain(values)
            for name, values in self._all_draws.items()
            if name != OFFSET
        }
        return dataset_of(self._problem, draws, SAMPLE)

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ. `sample_stats["mode"]` is the mode that each belongs to."""
        from pymixreg._compat.arviz import inference_data

        statistics = {name: (SAMPLE, values) for name, values in self._statistics.items()}
        groups = {
            "posterior": self.params if self._others is None else self.params.assign(self._others),
            "sample_stats": xr.Dataset(statistics, self._sample_coords, ATTRS),
        }
        if self._problem.has_rows:
            groups["observed_data"] = self._responses(self._problem.table)
        return inference_data(groups)

    @property
    def _sample_coords(self) -> dict[str, Any]:
        return {dim: self.params[dim] for dim in SAMPLE}

    def _responses(self, table: Table, drawn: Array | None = None) -> xr.Dataset:
        """The group of a table's own responses, or of (draw, [column,] row) new ones."""
        dims, coords = ("row", "column")[: table.rows.y.ndim], {"row": labels_of(table.index)}
        values = table.rows.y.T if drawn is None else self._by_chain(np.moveaxis(drawn, -1, 1))
        # ArviZ tells counts from measurements by their type.
        is_whole = self._problem.spec.components.traits.discrete and np.abs(values).max() < 2**53
        values = values.astype(np.int64 if is_whole else float)
        if drawn is not None:
            return xr.Dataset({"y": (SAMPLE + dims, values)}, self._sample_coords | coords, ATTRS)
        return xr.Dataset({"y": (dims, values)}, coords, ATTRS)

    def compute_log_likelihood(self) -> Any:
        """Add the group `log_likelihood` to `idata`, for each row or else for each group.

        A row with a weight of 3 appears three times, under its one label.

        Returns:
            `idata`.
        """
        from pymixreg._compat.arviz import set_group

        table = self._problem.table
        rows = support.rows_for(self._problem, "A pointwise log-likelihood")
        _require_room(count_draws(self._all_draws) * rows.total_weight)
        values = predictions.pointwise_loglik(self._problem.spec, rows, self._all_draws)
        dim, index = ("row", table.index) if rows.group is None else ("group", table.group_names)
        if table.timeline is not None:
            dim, index = "sequence", table.timeline.names
        copies = rows.as_blocks.copies()
        values, labels = (
            values if rows.weights is None else values[:, copies],
            labels_of(index)[copies],
        )
        variables = {"y": ((*SAMPLE, dim), self._by_chain(values))}
        group = xr.Dataset(variables, self._sample_coords | {dim: labels}, ATTRS)
        set_group(self.idata, "log_likelihood", group)
        return self.idata

    def compute_predictive(self, *, random_seed: Seed = None) -> Any:
        """Add the group `posterior_predictive` to `idata`, with new responses for each draw.

        This is what ArviZ's predictive plots take. For `loo_pit`, `log_likelihood` is added too.
        Whole-number weights become copies of their rows, in `observed_data` as well.

        Args:
            random_seed: A number or a NumPy generator, which makes the draws repeatable.

        Returns:
            `idata`.

        Examples:
            >>> import pymixreg as pmr
            >>> mixture = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"))
            >>> posterior = mixture.sample(random_seed=1, progressbar=False)
            >>> posterior.compute_predictive(random_seed=1).posterior_predictive["y"].shape
            (4, 1000, 272)
        """
        from pymixreg._compat.arviz import set_group

        rows = self._problem.table.rows
        _require_room(count_draws(self._all_draws) * rows.frequencies.sum())
        table = self._problem.table.expanded()
        drawn = self._predictive(table, None, random_seed)
        set_group(self.idata, "posterior_predictive", self._responses(table, drawn))
        set_group(self.idata, "observed_data", self._responses(table))
        return self.compute_log_likelihood() if table.rows.weights is None else self.idata

    def loo(self) -> Any:
        """Estimate how well the model predicts a row, or a whole group, that is left out.

        The method is Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017). Of a
        row with a weight, one copy is left out at a time.

        Returns:
            ArviZ's result, which `az.compare` takes.
        """
        from pymixreg._compat.arviz import loo

        return loo(self.compute_log_likelihood())

    def _others_to_plain(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """The user's other variables, as named arrays and facts that JSON can hold."""
        if self._others is None:
            return {}, {}
        arrays, described = {}, []
        for number, (name, each) in enumerate(self._others.variables.items()):
            values, entry = each.to_numpy(), {"name": str(name), "dims": list(each.dims)}
            by_row = any(str(dim).rpartition("::")[2] == "row" for dim in each.dims)
            if values.dtype.kind in "iufb" or by_row:
                entry["array"] = key = f"{'rows.' * by_row}other{number}"
                arrays[key] = values if values.dtype.kind in "iufb" else values.astype(str)
            else:
                entry["labels"] = values.astype(str).tolist()
            described.append(entry)
        return arrays, {"others": described, "offset": self._name_of_offset}

    def _with_others_from(self, arrays: Mapping[str, Array], facts: Mapping[str, Any]) -> Self:
        if "others" in facts:
            variables = {
                each["name"]: (each["dims"], each.get("labels", arrays.get(each.get("array"))))
                for each in facts["others"]
                if "labels" in each or each["array"] in arrays
            }
            self._with_others(xr.Dataset(variables), facts.get("offset"))
        return self

    def _predictive(self, table: Table, draws: int | None, random_seed: Seed) -> Array:
        total = count_draws(self._all_draws)
        count = total if draws is None else whole_number("draws", draws)
        _require_room(count * table.rows.y.size)
        chosen = select_draws(self._all_draws, np.arange(count) * total // count)
        return predictions.predictive(
            self._problem.spec, table.rows, chosen, generator(random_seed)
        )

    def predictive(
        self, data: Any = None, *, draws: int | None = None, random_seed: Seed = None
    ) -> xr.DataArray:
        """Draw new responses from the posterior predictive distribution.

        Args:
            data: The rows at which to draw them. By default, those of the model.
            draws: How many sets of responses. By default, one for each posterior draw.
            random_seed: A number or a NumPy generator, which makes the draws repeatable.

        Returns:
            The responses by `draw` and `row`, and by `column` if a row has several.
        """
        table = self._table_to_simulate(data)
        values = self._predictive(table, draws, random_seed)
        coords = {"row": table.index.to_flat_index().rename("row")}
        if values.ndim == 2:
            return xr.DataArray(values, coords, ("draw", "row"), name="y")
        coords["column"] = table.encoder.response.labels.to_flat_index().rename("column")
        return xr.DataArray(values.swapaxes(1, 2), coords, ("draw", "row", "column"), name="y")

    def predictive_intervals(
        self, data: Any = None, prob: float = 0.95, *, random_seed: Seed = None
    ) -> pd.DataFrame:
        """Give intervals for new responses. Those of `bands` are for the components' means.

        Args:
            data: The rows for which to give them. By default, those of the model.
            prob: Their level. They have equal tails.
            random_seed: For the new responses from which they are found.

        Returns:
            Each row's mean new response as `estimate`, with `lower` and `upper`.
        """
        table, prob = self._table_to_simulate(data), probability("prob", prob)
        return intervals(table, self._predictive(table, None, random_seed), prob)

    def plot_predictive(
        self, ax: OptionalAxes = None, *, draws: int = 50, random_seed: Seed = None
    ) -> Axes:
        """Check the model: plot the response's distribution among those of replicated data.

        Args:
            ax: Where to draw. By default, a new figure.
            draws: How many data sets to replicate.
            random_seed: For the replicates.

        Returns:
            The axes.
        """
        _require_room(whole_number("draws", draws) * self._problem.table.rows.frequencies.sum())
        table = self._problem.table.expanded()
        return plot_replicates(ax, table, self._predictive(table, draws, random_seed))


def _require_room(cells: float) -> None:
    require_room(cells, "That", "Use fewer draws or rows.")
