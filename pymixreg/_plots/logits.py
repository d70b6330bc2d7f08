"""The main figures of nominal responses and of choices."""

import numpy as np
import pandas as pd

from pymixreg._arrays import Array, Params
from pymixreg._components.logits.choices import Choices
from pymixreg._components.logits.nominal import Nominal
from pymixreg._data.grid import grid, held_in_words, main_predictor
from pymixreg._parameters.layout import count_draws, fold
from pymixreg._plots import marks, style
from pymixreg._plots.estimates import forest
from pymixreg._plots.scene import Scene, finish_against, positions
from pymixreg._plots.style import Axes, OptionalAxes


def tastes(family: Choices, scene: Scene, ax: OptionalAxes) -> Axes:
    if scene.x is not None or scene.at:
        raise ValueError("The plot of choices shows their coefficients, so it takes no x or at.")
    values = scene.spread(family.parameters[0].to_user(scene.draws["coef"]))
    ends = (
        values[[-2 % len(values), -1]] if scene.ends is None else [e["coef"] for e in scene.ends()]
    )
    index = pd.MultiIndex.from_product([family.design.terms, range(family.k)])
    columns = zip(("estimate", "lower", "upper"), (values[0], *ends), strict=True)
    table = pd.DataFrame({name: each.T.ravel() for name, each in columns}, index)
    has_intervals = scene.ends is not None or len(values) > 1
    title = (scene.caption or "").replace("bands", "intervals") * has_intervals
    return forest(ax, table, scene.names, "coefficient", title)


def levels(family: Nominal, scene: Scene, ax: OptionalAxes) -> Axes:
    """A panel for each level, with its probability in each component."""
    table = scene.problem.table
    x, response = main_predictor(table, scene.x, at=scene.at), table.encoder.response.names[0]
    points = grid(table, x, scene.at, table.encoder.plan.request.mean_parts)

    def shares(draws: Params) -> Array:
        return family.mean(points.rows, fold(draws)).reshape(count_draws(draws), -1)

    values = scene.probabilities(shares)
    values = values.reshape(len(values), family.k, len(family.levels), -1)
    title = f"{scene.prob:.0%} pointwise intervals" * (len(values) > 1)
    if x is None:
        ax = style.axes(ax)
        for j, name in enumerate(scene.names):
            marks.intervals(
                ax, np.arange(len(family.levels)), values[:, j, :, 0], j, family.k, name
            )
        style.name_ticks(ax, family.levels)
        return style.finish(ax, response, "probability", title)
    title = "\n".join(filter(None, [title, held_in_words(points, x)]))
    where, (ax, panels) = positions(points, x), style.panels(ax, len(family.levels))
    for level, panel in enumerate(panels):
        for j, name in enumerate(scene.names):
            if table.encoder.readings[x].has_levels:
                marks.intervals(panel, where, values[:, j, level], j, family.k)
            else:
                marks.band(panel, where, values[:, j, level], j)
            marks.name_line(panel, j, name)
        panel.set_ylim(-0.02, 1.02)
        finish_against(panel, table, x, f"P({response} = {family.levels[level]})", title)
    return ax
