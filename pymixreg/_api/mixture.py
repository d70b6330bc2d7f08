"""The one description of a model."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self, TypeAlias

from pymixreg._api import building, fitting
from pymixreg._api.plugin import Plugin
from pymixreg._api.sampling import Sampling
from pymixreg._arguments import Seed
from pymixreg._diagnoses import warn
from pymixreg._model.problem import Problem
from pymixreg._results.fit import Fit
from pymixreg._results.printing import Line, Printable, describe
from pymixreg.families._options import FamilyOptions
from pymixreg.mixing._contract import MixingOptions

Family: TypeAlias = str | FamilyOptions


class Mixture(Sampling, Plugin, Printable):
    """A finite mixture and its data, to be fitted, sampled and tested.

    Each row, or each group of rows, belongs to one of k unseen components, and each component has
    its own regression (De Veaux, 1989). The data are checked here, but nothing is estimated until
    you call `fit` or `sample`.

    Args:
        formula: A formulaic formula such as `"y ~ x + C(site)"` or `"y ~ 1"`, or a list of
            response columns for a model without predictors, or a list of formulas for responses
            that share their component and are independent within it. A name is a column, or else
            one of formulaic's transforms, or else a variable or function of yours, copied now.
            `.` stands for the columns that no other argument names.
        data: A pandas, polars or Dask frame, or a dict of columns. It is never changed.
        k: The number of components.
        family: For regressions, `"normal"`, `"t"`, `"poisson"`, `"negative_binomial"`,
            `"binomial"`, `"gamma"`, `"lognormal"`, `"weibull"`, `"exponential"`,
            `"loglogistic"`, `"beta"` or `"ordinal"`. For
            several responses, `"mvnormal"`, `"categorical"` or `"multinomial"`. It may also be an
            object from `pmr.families`, or a list of k regression families, one a component. With a
            list of response columns, a mapping such as `{"height": "normal", "smoker":
            "categorical"}` gives each column its own family. With a list of formulas, a mapping
            gives any response a regression family other than the normal. `trials`, `offset` and
            `random` are then mappings by response too, and parameters have names such as `y_sigma`.
        mixing: None for constant proportions, `"~ z"` for a multinomial logit, or an object from
            `pmr.mixing`, such as `Markov()` for components that persist in time.
        shared: What all components have in common: names of parameters, such as `"sigma"` and
            `"coef"`, and of terms. A mapping such as `{"x": [0, 1]}` shares each name among the
            listed components only, or among all of them if its value is None.
        group: A column. The rows of one group belong to one component.
        trials: For the binomial: a column, an array or a number. Without it the response is 0/1.
        offset: What is added to the linear predictor: a column, an array, or an expression such
            as `"log(hours)"`.
        freq_weights: A column or an array. A weight of 3 equals three copies of the row, or of the
            whole group, so the total of the weights is the size of the sample.
        formulas: Predictors for other parameters than the mean, as in `{"sigma": "~ z"}`. They act
            on the log of `sigma`, `shape` or `precision`, and on the logit of `zero`.
        fixed: Values at which parameters are held, under the names that `summary()` uses, as in
            `{"coef[1, x]": 0}`. The bare name of a parameter stands for all its entries.
        labels: A column or an array with each row's component where that is known, counted from 0,
            and missing values elsewhere.
        cluster: A column of a survey's clusters. Errors are then cluster-robust.
        strata: A column of a survey's strata. Clusters are nested in them, so their labels may
            repeat across strata. Without `cluster`, each row or group is one.
        sampling_weights: A column or an array of survey weights. Their scale does not matter, and
            errors are then by the sandwich.
        random: The terms in which each group departs from its component's line: `"~ 1"` for random
            intercepts, or `"~ day"` for intercepts and slopes. It needs `group`. The effects are
            normal with the covariance `random_cov`, which `shared` may name. They are integrated
            out exactly in the normal family (Verbeke and Lesaffre, 1996), and otherwise by
            quadrature, which takes one or two of them.

    Examples:
        Two lines, each with its own spread:

        >>> import pymixreg as pmr
        >>> tone = pmr.datasets.load("tone")
        >>> fit = pmr.Mixture("tuned ~ stretchratio", tone, k=2).fit()
        >>> fit.params["coef"].values.round(1).tolist()
        [[1.6, 0.2], [0.0, 1.0]]

        Three kinds of hospital, in all of which the treatment has the same effect:

        >>> model = pmr.Mixture(
        ...     "Deaths ~ Treatment",
        ...     pmr.datasets.load("betablocker"),
        ...     k=3,
        ...     family="binomial",
        ...     trials="Total",
        ...     group="Center",
        ...     shared=["Treatment"],
        ... )
        >>> print(model.fit().summary().loc["coef[0, Treatment[T.Treated]]", "estimate"].round(2))
        -0.26
    """

    _problem: Problem

    def __init__(
        self,
        formula: str | Sequence[Hashable],
        data: Any,
        k: int = 2,
        *,
        family: Family | Sequence[Family] | Mapping[Any, Family] = "normal",
        mixing: str | MixingOptions | None = None,
        shared: Sequence[str] | Mapping[str, Sequence[int] | None] = (),
        group: Any = None,
        trials: Any = None,
        offset: Any = None,
        freq_weights: Any = None,
        formulas: Mapping[str, str] | None = None,
        fixed: Mapping[str, float] | None = None,
        labels: Any = None,
        cluster: Any = None,
        strata: Any = None,
        sampling_weights: Any = None,
        random: str | Mapping[str, str] | None = None,
    ) -> None:
        columns = {"group": group, "trials": trials, "offset": offset, "freq_weights": freq_weights}
        columns |= {"labels": labels, "cluster": cluster, "sampling_weights": sampling_weights}
        columns |= {"strata": strata}
        self._problem = building.build(
            formula, data, k, family, mixing, shared, formulas, fixed, random, **columns
        )
        self._diagnoses = *self._problem.table.diagnoses, *building.about_weights(self._problem)
        warn(self._diagnoses)

    @classmethod
    def from_arrays(
        cls, y: Any, X: Any = None, k: int = 2, *, intercept: bool = True, **keywords: Any
    ) -> Self:
        """Describe a model of arrays, with the keywords of `Mixture`.

        Unnamed columns are called `y` and `x`, or `x0`, `x1`, ... if there are several. Results
        then take an array like `X` as new data, or a dict under those names.

        Args:
            y: The response, with one value a row, or a matrix with a column for each response.
            X: The predictors, as a vector, a matrix or a frame. None gives a model without any.
            k: The number of components.
            intercept: Whether to add an intercept to the columns of `X`.
            **keywords: Any other arguments of `Mixture`. Give those that name a column as arrays.

        Returns:
            The model, not yet fitted.

        Examples:
            >>> import pymixreg as pmr
            >>> tone = pmr.datasets.load("tone")
            >>> y, x = tone["tuned"].to_numpy(), tone["stretchratio"].to_numpy()
            >>> fit = pmr.Mixture.from_arrays(y, x, k=2).fit()
            >>> fit.params["term"].values.tolist()
            ['Intercept', 'x']
        """
        family = keywords.get("family", "normal")
        return cls(*building.formula_and_frame(y, X, intercept, family), k, **keywords)

    @property
    def k(self) -> int:
        """The number of components."""
        return self._problem.k

    def fit(
        self,
        method: str = "em",
        *,
        start: Any = "auto",
        n_starts: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        min_sigma_ratio: float | None = None,
        posterior_weighted: bool = False,
        trim: float = 0.0,
        accelerate: bool = True,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> Fit:
        """Estimate the parameters, by default by maximum likelihood.

        The likelihood of a mixture has several maxima. The default call runs EM (Dempster, Laird
        and Rubin, 1977) from many starts, sets aside any maximum at which a component has narrowed
        onto a few rows, and returns the highest of the others. It warns if the result is in doubt.

        Args:
            method: `"em"` maximises the likelihood. `"cem"` assigns each row to its most probable
                component in each iteration, and `"sem"` draws each row's component.
            start: `"auto"` searches from many starts. The others are `"moments"`, a
                `MomentsStart`, `"quantiles"`, `"random"`, a `Fit`, a mapping of parameters, and
                one label a row.
            n_starts: The number of starts. For `"auto"`, it is rounded up to whole rounds of the
                search. A round has 30 k starts, and by default up to 30 rounds run while the best
                optimum is in doubt. For `"random"` the default is 10.
            tol: EM stops when the log-likelihood is estimated to be within `tol` of its limit, by
                default 1e-12 a row, from 1e-9 up to 1e-6. CEM, local proportions and the
                nonparametric families stop when no parameter changes by more than `tol`. Their
                default is 1e-6.
            max_iter: The most iterations of one run: by default 10,000, and for SEM 600. With 0 the
                result holds the start.
            min_sigma_ratio: A lower bound on the least sigma over the greatest (Hathaway, 1985).
            posterior_weighted: In CEM and SEM, weight each member by its responsibility, as Faria
                and Soromenho (2010) do. It biases the estimates.
            trim: The share of least likely rows to set aside, up to 0.5.
            accelerate: Whether to extrapolate EM by SQUAREM (Varadhan and Roland, 2008). False
                gives plain EM.
            random_seed: A number or a NumPy generator. Without one the fit is still repeatable.
            progressbar: Whether long work shows a bar.

        Returns:
            The fit. Its `params` are the estimates, and its `optima` list the maxima found.

        Examples:
            >>> import pymixreg as pmr
            >>> model = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"), k=2)
            >>> fit = model.fit()
            >>> fit.params["proportions"].values.round(2).tolist()
            [0.64, 0.36]
            >>> round(fit.loglik, 1)
            -1034.0
        """
        result = fitting.fit(
            self._problem,
            method,
            start=start,
            n_starts=n_starts,
            tol=tol,
            max_iter=max_iter,
            min_sigma_ratio=min_sigma_ratio,
            posterior_weighted=posterior_weighted,
            trim=trim,
            accelerate=accelerate,
            random_seed=random_seed,
            progressbar=progressbar,
        )
        warn(result._diagnoses)
        return result

    def _report(self) -> tuple[list[Line], None]:
        first, *rest = describe(self._problem)
        return [f"Mixture: {first}", *rest], None


def problem_of(model: Mixture) -> Problem:
    if not isinstance(model, Mixture):
        raise TypeError(f"model must be a pmr.Mixture, not {type(model).__name__}.")
    return model._problem
