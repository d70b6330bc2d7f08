"""How the classes of a fit relate to variables that its model does not hold."""

from collections.abc import Hashable
from typing import Any

from pymixreg._arguments import probability
from pymixreg._inference.covariance import require_maximum
from pymixreg._inference.stepwise import FirstStep
from pymixreg._results import stepwise
from pymixreg._results.fit_uncertainty import Uncertainty


class OtherVariables(Uncertainty):
    def _first_step(self, purpose: str) -> FirstStep:
        require_maximum(self._estimate, "A stepwise analysis", purpose)
        return FirstStep(self._estimate, self._covariance("observed", quiet=True))

    def class_predictors(self, formula: str, data: Any, prob: float = 0.95) -> stepwise.Stepwise:
        """Regress the classes on other variables, while the components stay as they were fitted.

        This is a multinomial logit, as `mixing=` would give, but the new variables cannot change
        what the classes mean. The errors include the uncertainty of the components. The terms of
        the fit's own `mixing` stay. If the classes prove to depend on a regression's predictors,
        and its `mixing` lacks them, the fit itself is biased, and a warning says so.

        Args:
            formula: The predictors, as in `"~ age + sex"`. They must be constant within a group.
            data: A frame that holds them. Its rows are matched to the fit's by the index, or by
                the model's own columns if those show that the index has changed. With groups it
                may have one row for each. Rows with missing values are left out with a warning.
            prob: The level of the intervals.

        Returns:
            A `table` with rows such as `mixing_coef[1, age]`, the `pvalue` of no relation to the
            formula's terms, `contrasts()`, `tabulate()` and `plot()`.

        References:
            Bakk and Kuha (2018), Two-step estimation of models between latent classes and external
            variables, Psychometrika 83.
        """
        first = self._first_step("class_predictors()")
        return stepwise.class_predictors(first, formula, data, probability("prob", prob))

    def distal_outcome(self, column: Hashable, data: Any, prob: float = 0.95) -> stepwise.Stepwise:
        """Each class's mean of another variable, corrected for the errors of classification.

        This is the BCH method. It assumes that, within a class, the outcome is independent of the
        model's responses. The errors are robust, and include the uncertainty of the fit.

        Args:
            column: The outcome. Text or a categorical gives each class's share of each level. It
                must be constant within a group. A formula such as `"y ~ age"` adjusts the means to
                the averages of its predictors, whose slopes all classes share.
            data: A frame that holds it. Its rows are matched to the fit's by the index, or by
                the model's own columns if those show that the index has changed. With groups it
                may have one row for each. Rows with missing values are left out with a warning.
            prob: The level of the intervals.

        Returns:
            A `table` with rows such as `mean[0]` or `share[0, yes]`, the `pvalue` of no difference
            between the classes, `contrasts()`, `tabulate()` and `plot()`.

        References:
            Bolck, Croon and Hagenaars (2004), Estimating latent structure models with categorical
            variables, Political Analysis 12; and Vermunt (2010), Political Analysis 18.
        """
        first = self._first_step("distal_outcome()")
        return stepwise.distal_outcome(first, column, data, probability("prob", prob))
