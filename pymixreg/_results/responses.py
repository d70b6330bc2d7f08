"""One of a result's several responses."""

from typing import Any

import pandas as pd

from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._messages import counted, listing
from pymixreg._model import support

_OF_ONE_RESPONSE = (
    "bands", "effects", "means", "plot", "plot_quantiles", "plot_residuals", "plot_rootogram",
    "plot_survival", "plot_trajectories", "predict", "random_effects", "residuals", "survival",
)  # fmt: skip


class Response:
    """One response of a model with a list of formulas, as `response(name)` gives it.

    It has the result's own `predict`, `bands`, `means`, `effects`, `survival`, `residuals` and
    `random_effects`, and its `plot`, `plot_trajectories`, `plot_survival`, `plot_rootogram`,
    `plot_residuals` and `plot_quantiles`. They take the same arguments. New data need only this
    response's predictors, and the default rows are those that have this response. The classes of
    the rows, and all intervals, rest on the whole model.
    """

    def __init__(self, result: Any, name: str) -> None:  # noqa: DOC101, DOC103
        self._result, self._name, self._alone = result, name, result._of_response(name)

    def __dir__(self) -> list[str]:
        return [name for name in _OF_ONE_RESPONSE if hasattr(self._result, name)]

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_ONE_RESPONSE or not hasattr(self._result, name):
            raise AttributeError(
                f"One response has no {name!r}. It has {', '.join(dir(self))}."
                if name[0] != "_"
                else name
            )
        own = {"predict": self._predict, "random_effects": self._random_effects}
        return own.get(name) or getattr(self._alone, name)

    def __repr__(self) -> str:
        formula = self._alone._problem.table.encoder.plan.request.formula
        return f"The response {self._name!r} of a {type(self._result).__name__}: {formula}"

    def _predict(
        self, data: Any = None, by_component: bool = False, *, by_group: bool = False
    ) -> Any:
        """As the result's own `predict`, for this response."""
        whole, problem = self._result._problem, self._alone._problem
        warn(self._alone._about_means)
        if not (by_group or (whole.spec.markov and not by_component)):
            return self._alone._predict_rows(data, by_component)
        # A group, or a chain, tells of a row's component through the other responses too.
        if data is not None:
            data = whole.with_blanks(whole.new_frame(data), whole.by_response.keys() - {self._name})
        found, label = (
            self._result._predict(data, by_component, by_group),
            problem.table.encoder.response.names[0],
        )
        if problem.table.encoder.plan.request.nominal:
            labels = whole.table.encoder.response.predicted[whole.spec.joint.places[self._name]]
            levels = problem.table.encoder.response.predicted
            found = found.loc[:, found.columns.get_level_values(-1).isin(labels)]
            by_class = pd.MultiIndex.from_product(
                [pd.RangeIndex(whole.k, name="component"), levels]
            )
            return _known(found.set_axis(by_class if by_component else levels, axis=1))
        if by_component:
            found = found.xs(label, axis=1, level="response")
            return _known(found.drop(columns=list(problem.spec.components.traits.without_mean)))
        return _known(found[label])

    def _random_effects(self, data: Any = None, by_component: bool = False) -> pd.DataFrame:
        """As the result's own `random_effects`, for this response."""
        support.require(self._alone._problem, "random_effects()")
        found = self._result.random_effects(data, by_component)
        return found.xs(self._name, axis=1, level="response")


def _known(values: Any) -> Any:
    """Leave out the rows that only the other responses could be predicted for."""
    if (is_unknown := pd.DataFrame(values).isna().any(axis=1).to_numpy()).any():
        message = f"Left out {counted(is_unknown.sum(), 'row')} with missing predictors"
        warn([Diagnosis("rows_left_out", f"{message}: {listing(values.index[is_unknown])}.")])
    return values[~is_unknown]
