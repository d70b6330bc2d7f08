"""What a result with a Markov chain says of each step: its state, its prediction and its future."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arguments import whole_number
from pymixreg._arrays import Array, Params
from pymixreg._components.capabilities import Univariate
from pymixreg._data.cleaning import NoRowsError
from pymixreg._data.frames import is_dask
from pymixreg._data.grid import has_grid
from pymixreg._data.limits import require_room
from pymixreg._data.request import LOWER, MIXING, TRIALS, UPPER
from pymixreg._data.responses import Levels
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table, steps_alone
from pymixreg._data.timeline import Timeline
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._inference import predictions, states
from pymixreg._inference.centres import about_medians, centres
from pymixreg._messages import counted, listing
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import batches, count_draws, fold

_DRAWS_FOR_QUANTILES = 200
"""A predictive distribution is a mean over so many draws. Each costs 120 passes of its function."""


def evidence(problem: Problem, data: Any, is_needed: bool) -> tuple[Timeline, Rows | None]:
    """The steps of the fit or of new data, and those of their rows that have responses."""
    if is_dask(data):
        raise TypeError("A Markov chain needs all its rows at once. Compute the Dask frame.")
    table, encoder = problem.table, problem.table.encoder
    if data is not None:
        frame = problem.new_frame(data)
        try:
            if not is_needed and not encoder.plan.has_responses(frame.columns):
                raise NoRowsError
            table = problem.encode(frame, response=True)
        except NoRowsError:
            if is_needed:
                raise
            warn((timeline := steps_alone(encoder, frame)).diagnoses)
            return timeline, None
        warn(table.diagnoses)
    rows = table.rows
    assert table.timeline is not None
    return table.timeline, rows


def probabilities(problem: Problem, data: Any, draws: Params, kind: str) -> pd.DataFrame:
    timeline, rows = evidence(problem, data, kind != "predicted")
    pieces = batches(draws, problem.k * timeline.steps.count)
    total = sum(
        states.probabilities(problem.spec, rows, timeline.steps, p, kind).sum(axis=0)
        for p in pieces
    )
    values = np.asarray(total)[:, timeline.step].T / count_draws(draws)
    return pd.DataFrame(values, timeline.frame.index, pd.RangeIndex(problem.k, name="component"))


def entered_rows(problem: Problem, data: Any) -> tuple[pd.Index, Array | None]:
    """New rows, or those of the fit that a move enters, with their transitions' predictors."""
    if data is not None:
        warn((table := problem.encode(data, predictors=False)).diagnoses)
        return table.index, table.rows.Z
    steps, timeline = problem.table.rows.steps, problem.table.timeline
    assert steps is not None and timeline is not None
    is_entered = ~steps.is_first[timeline.step]
    Z = None if steps.Z is None else steps.Z[:, timeline.step[is_entered]]
    return timeline.frame.index[is_entered], Z


def best_path(problem: Problem, data: Any, draws: Params) -> pd.Series:
    timeline, rows = evidence(problem, data, True)
    centre = {name: centres(values)[0][None] for name, values in draws.items()}
    path = next(states.chains(problem.spec, rows, timeline.steps, centre)).path()
    return pd.Series(path[timeline.step], timeline.frame.index, name="component")


def predictable(problem: Problem, data: Any) -> Table:
    """The steps that have the predictors of the mean. `kept` says which those are."""
    if data is not None:
        warn((table := problem.encode(data, proportions=False)).diagnoses)
        return table
    table, rows = problem.table, problem.table.rows
    encoder, timeline, parts = table.encoder, table.timeline, table.encoder.plan.request.mean_parts
    assert timeline is not None
    kept, frame = timeline.has_row, timeline.frame
    if not kept.all() and has_grid(table):
        kept = frame[encoder.plan.keys_for(parts)].notna().all(axis=1).to_numpy() | kept
        rows = encoder.rows_of(frame[kept], parts)
    if not kept.all():
        message = f"Left out {counted((~kept).sum(), 'row')} that cannot be predicted"
        warn([Diagnosis("rows_left_out", f"{message}: {listing(frame.index[~kept])}.")])
    return Table(rows.ungrouped(), frame[kept], encoder, kept)


def _mixed(problem: Problem, rows: Rows, draws: Params, weights: Array, of: Any) -> Array:
    """Average over the components with (draw, component, row) weights, and then over draws."""
    each = of(rows, fold(draws))
    with np.errstate(over="ignore", invalid="ignore"):
        by_draw = predictions.mixed(
            problem.spec, each.reshape(-1, problem.k, *each.shape[1:]), weights
        )
    values, is_median = centres(by_draw)
    warn(about_medians(is_median, "some predictions"))
    return values


def one_step_ahead(problem: Problem, data: Any, draws: Params) -> tuple[Table, Array]:
    (timeline, rows), table = evidence(problem, data, False), predictable(problem, data)
    draws = states.affordable(draws, problem.k * max(timeline.steps.count, table.rows.y.size))
    weights = states.probabilities(problem.spec, rows, timeline.steps, draws, "predicted")
    weights = weights[..., timeline.step[table.kept]]
    return table, _mixed(problem, table.rows, draws, weights, problem.spec.components.prediction)


def _frame_of_future(problem: Problem, future: Any, names: pd.Index | None) -> pd.DataFrame:
    plan = problem.table.encoder.plan
    if isinstance(future, Integral):
        count = whole_number("future", future) * (1 if names is None else len(names))
        require_room(100 * count * problem.k, "future", "Ask for fewer steps.")
        parts = *plan.request.mean_parts, MIXING, *plan.request.row_designs, TRIALS, LOWER, UPPER
        if needed := [name for name in plan.columns_for(parts) if name not in problem.constants]:
            raise ValueError(
                f"The model needs {listing(needed)} at each coming step, so future must be a frame "
                "of those. A lagged response is known for one step only."
            )
        columns = {} if names is None else {names.name: names.repeat(int(future))}
        future = pd.DataFrame(columns, pd.RangeIndex(count))
    frame = problem.new_frame(future)
    if names is not None and names.name not in frame:
        raise ValueError(f"future needs the column {names.name!r}, which says whose rows they are.")
    return frame.drop(
        columns=[name for name in plan.responses if name not in plan.predictors], errors="ignore"
    )


def forecast(problem: Problem, future: Any, draws: Params, prob: float) -> pd.DataFrame:
    spec, past, encoder = problem.spec, problem.table.timeline, problem.table.encoder
    assert past is not None
    frame = _frame_of_future(problem, future, past.names)
    coming = steps_alone(encoder, frame, past)
    warn(coming.diagnoses)
    steps, asked, continued = coming.steps, np.sort(coming.step), np.zeros(1, dtype=int)
    sequence = steps.sequence[asked]
    index: pd.Index = pd.Index(asked - steps.starts[sequence] + 1, name="step")
    if past.names is not None and coming.names is not None:
        if ((continued := past.names.get_indexer(coming.names)) < 0).any():
            raise ValueError(
                f"future has the sequence {listing(coming.names[continued < 0])}, which the fit "
                "lacks. For new sequences, use predict() and proportions()."
            )
        index = pd.MultiIndex.from_arrays([coming.names[sequence], index])
    draws = states.affordable(draws, 10 * spec.k * steps.count)
    weights = states.onwards(spec, problem.table.rows, steps, continued, draws)[..., asked]
    columns = {f"probability[{j}]": each for j, each in enumerate(weights.mean(axis=0))}
    if isinstance(spec.components, Univariate) and not isinstance(encoder.response, Levels):
        table = problem.encode(frame, design=True, in_sequences=False)
        if not table.kept.all():
            raise ValueError(
                f"future lacks a predictor in row {listing(frame.index[~table.kept])}."
            )
        rows = table.rows.take(coming.step.argsort())
        means = _mixed(problem, rows, draws, weights, spec.components.mean)
        few = slice(None, None, -(-len(weights) // _DRAWS_FOR_QUANTILES))
        some = {name: values[few] for name, values in draws.items()}
        columns["estimate"] = means * (1 if rows.trials is None else rows.trials)
        scale = float(problem.table.rows.y.std()) or 1.0
        # Like the means, the quantiles are of the true response, whatever a bound would record.
        rows = rows.uncensored()
        for end, level in (("lower", (1 - prob) / 2), ("upper", (1 + prob) / 2)):
            columns[end] = states.quantiles(spec, rows, some, weights[few], level, scale)
    return pd.DataFrame(columns, index)
