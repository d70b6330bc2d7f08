"""What a formula means, wherever it is evaluated.

`data/seizure.csv` is from Wang, Puterman, Cockburn and Le (1996), by way of the R package flexmix.
"""

import pickle
import threading
import tracemalloc
from pathlib import Path

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed, lines
from numpy.testing import assert_allclose
from scipy import stats

import pymixreg as pmr


def sample_of(n):
    rng, data = np.random.default_rng(1), lines(n, [(0, 1), (8, 2)])[["x", "y"]]
    return data.assign(
        x=data["x"] + 2,
        z=rng.uniform(1, 3, n),
        g=rng.choice(list("abc"), n),
        w=np.where(data["x"] > 2, 6, rng.integers(1, 3, n)),
    )


DATA = sample_of(150)
# Large enough that a Dask frame is learnt from a sample, and sorted so that no piece is typical.
LARGE = sample_of(9000).sort_values("x", ignore_index=True)


def one(formula, data=DATA, **options):
    return pmr.Mixture(formula, data, 1, **options).fit()


def least_squares(formula, data):
    """The coefficients by formulaic and NumPy alone."""
    y, X = formulaic.model_matrix(formula, data)
    return np.linalg.lstsq(X.to_numpy(float), y.to_numpy(float)[:, 0], rcond=None)[0]


def terms(model, dim="term"):
    with doubts_allowed():
        return model.fit(n_starts=1, max_iter=0).params[dim].values.tolist()


def standardised(values):
    return (values - values.mean()) / values.std()


# Terms that look at other rows.

SUMMARIES = [
    "I(x - x.mean())",
    "I(x > x.median())",
    "I(x / np.max(x))",
    "np.minimum(x, x.quantile(0.98))",
    "C(np.digitize(x, np.quantile(x, [0.3, 0.6])))",
    "scale(log(x / x.min()))",
]
TIED = [
    "I(x.rank())",
    "np.cumsum(x)",
    "standardised(x)",
    "I(x.groupby(g, observed=True).transform('mean'))",
]


@pytest.mark.parametrize("term", SUMMARIES)
def test_a_summary_of_a_column_keeps_its_value_from_the_fit(term):
    fit = one(f"y ~ {term}")
    X = formulaic.model_matrix(term, DATA).to_numpy(float)
    right = X @ least_squares(f"y ~ {term}", DATA)
    for rows in ([0], [3, 4], [DATA["x"].argmax()]):
        assert_allclose(fit.predict(DATA.iloc[rows]), right[rows])


def test_the_grid_keeps_a_summary_too():
    ours, theirs = one("y ~ I(x**2 - (x**2).mean())"), one("y ~ I(x**2)")
    assert_allclose(ours.plot().lines[0].get_ydata(), theirs.plot().lines[0].get_ydata())


@pytest.mark.parametrize("term", TIED)
def test_a_term_that_cannot_be_kept_serves_only_the_rows_of_the_fit(term):
    fit = one(f"y ~ {term}")
    right = formulaic.model_matrix(term, DATA) @ least_squares(f"y ~ {term}", DATA)
    assert_allclose(fit.predict(), right)
    assert_allclose(fit.predict(DATA), right)
    for call in (fit.predict, fit.bands, fit.simulate, fit.responsibilities):
        with pytest.raises(ValueError, match=r"looks at other rows.*center\(\)") as caught:
            call(DATA[:20])
        assert term in str(caught.value)
    drawn = np.concatenate([line.get_xydata() for line in fit.plot().lines])
    order = np.argsort(DATA["x"].to_numpy())
    assert_allclose(drawn[np.argsort(drawn[:, 0])], np.c_[DATA["x"], right][order])


def test_fitted_values_that_lie_on_no_line_are_not_joined():
    fit = one("y ~ x + I(z.rank())")
    (line,) = fit.plot().lines
    assert line.get_linestyle() == "None"
    assert_allclose(np.sort(line.get_ydata()), np.sort(fit.predict()))


def test_only_a_question_that_needs_such_a_term_is_refused():
    fit, new = pmr.Mixture("y ~ x", DATA, mixing="~ I(x.rank())").fit(), DATA[:9]
    assert_allclose(fit.predict(new, by_component=True), fit.predict(by_component=True)[:9])
    assert len(fit.bands()) == 200
    ranked, offset = one("I(y.rank()) ~ x"), one("y ~ x", offset="z.cumsum()")
    assert_allclose(ranked.predict(new), ranked.predict()[:9])
    for call in (fit.proportions, ranked.responsibilities, offset.predict):
        with pytest.raises(ValueError, match="looks at other rows"):
            call(new)
    with pytest.raises(ValueError, match="looks at other rows"):
        pmr.study(offset, lambda n, rng: DATA[:n], 50, n_samples=2)


def test_a_function_that_looks_at_other_rows_only_in_new_data():
    def tame(values):
        return np.minimum(values, np.median(values) + 10)

    with pytest.raises(ValueError, match="looks at other rows"):
        pmr.Mixture("y ~ tame(x)", DATA, 1).fit().predict({"x": [1, 2, 100]})


@pytest.mark.parametrize("term", ["np.maximum(x - 2, np.zeros(len(x)))", "I(x.clip(2, 4))"])
def test_a_term_that_only_seems_to_look_at_other_rows(term):
    fit = one(f"y ~ {term}", dd.from_pandas(DATA, 3))
    assert_allclose(fit.predict(DATA[:2]), one(f"y ~ {term}").predict()[:2])


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ I(x - x.mean())"},
        {"formula": "y ~ standardised(x)"},
        {"formula": "I(y / y.std()) ~ x"},
        {"formula": "y ~ x", "mixing": "~ I(x > x.median())"},
        {"formula": "y ~ x", "offset": "z - z.mean()"},
    ],
)
def test_dask_refuses_a_term_that_looks_at_other_rows(options):
    with pytest.raises(ValueError, match=r"looks at other rows.*center\(\)"):
        pmr.Mixture(data=dd.from_pandas(LARGE, 4), **options)


def test_a_factor_computed_as_an_array_of_text():
    fit = one("y ~ 0 + C(np.where(x > 3, 'high', 'low'))")
    assert_allclose(fit.params["coef"][0], DATA.groupby(DATA["x"] <= 3)["y"].mean())


def test_a_computed_level_that_the_fit_never_saw():
    with pytest.raises(ValueError, match=r"level 9\.0 in row 1"):
        one("y ~ C(x // 1)").predict({"x": [2.5, 9.5]})


# The dot.


def test_a_dot_is_the_columns_that_nothing_else_names():
    data = DATA[["y", "x"]]
    model = pmr.Mixture("y ~ .", data, freq_weights=DATA["w"], offset=DATA["z"], mixing="~ .")
    assert terms(model) == terms(model, "mixing_term") == ["Intercept", "x"]
    assert terms(pmr.Mixture("I(y.abs()) ~ .", data)) == ["Intercept", "x"]
    data = DATA.assign(y=DATA.index % 4, n=5, w=2)
    named = {"trials": "n", "freq_weights": "w", "group": "g", "offset": "log(z)"}
    assert terms(pmr.Mixture("y ~ .", data, family="binomial", **named)) == ["Intercept", "x"]
    model = pmr.Mixture(["y", "z"], DATA[["x", "y", "z"]], family="mvnormal", mixing="~ .")
    assert terms(model, "mixing_term") == ["Intercept", "x"]


# The caller's names.


def test_variables_and_functions_are_taken_when_the_model_is_built():
    knots, shift = [2.0, 4.0], 1.0
    bend = lambda values: np.sqrt(values + shift)  # noqa: E731
    models = [pmr.Mixture("y ~ bs(x, knots=knots) + bend(z)", DATA, k) for k in (1,)]
    knots[0], shift = 3.0, 50.0
    fit, plain = models[0].fit(), "y ~ bs(x, knots=[2, 4]) + np.sqrt(z + 1)"
    assert_allclose(fit.params["coef"][0], least_squares(plain, DATA))
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.predict(DATA[:5]), one(plain).predict()[:5])
    assert bend(0) == np.sqrt(50)


def test_columns_and_transforms_come_before_the_callers_names():
    scale, x, abs, log = 2, 5, 3, np.exp  # noqa: F841
    fit = pmr.Mixture("y ~ scale(x) + abs(log(z))", DATA, 1).fit()
    X = np.c_[np.ones(150), standardised(DATA["x"]), np.log(DATA["z"])]
    assert_allclose(fit.params["coef"][0], np.linalg.lstsq(X, DATA["y"], rcond=None)[0])
    with pytest.raises(ValueError, match="no column 'x'"):
        fit.predict(DATA[["z"]])


def test_new_data_cannot_replace_a_variable():
    power = 2
    fit = pmr.Mixture("y ~ I(x**power)", DATA, 1).fit()
    assert_allclose(fit.predict(DATA.assign(power=power + 1)), fit.predict())


@pytest.mark.parametrize("term", ["v", "log(v)", "I(x * v)", "I(x + other.v)", "I(x * listed)"])
@pytest.mark.parametrize("gaps", [0, 3])
def test_an_array_with_one_value_a_row_must_be_a_column(term, gaps):
    v = DATA["z"].to_numpy()
    other, listed = pd.DataFrame({"v": v}), list(v)  # noqa: F841
    with pytest.raises(ValueError, match=r"one value a row.* a column"):
        pmr.Mixture(f"y ~ {term}", DATA.assign(y=DATA["y"].where(DATA.index >= gaps)))


def test_the_callers_names_reach_every_way_to_build_a_model():
    def half(values):
        return values / 2

    right = one("y ~ x", offset=DATA["x"] / 2).params["coef"]
    arrays = pmr.Mixture.from_arrays(DATA["y"], DATA["x"], 1, offset="half(x)").fit()
    assert_allclose(arrays.params["coef"], right)
    assert_allclose(arrays.predict([[2.0]]), right[0, 0] + 2 * right[0, 1] + 1)
    assert terms(pmr.Mixture("y ~ x", DATA, mixing="~ half(z)"), "mixing_term")[1] == "half(z)"
    with doubts_allowed():
        test = pmr.outlier_test("half(y) ~ half(x)", DATA[:30], n_boot=2, random_seed=0)
    assert_allclose(test.null_fit.params["coef"][0, 1], np.polyfit(DATA.x[:30], DATA.y[:30], 1)[0])

    def study(formula, cores):
        truth, design = {"coef": [[1, 2]], "sigma": 1}, lambda n, rng: {"x": rng.random(n)}
        return pmr.study(
            truth, design, 30, formula=formula, n_samples=3, random_seed=0, cores=cores
        )

    assert_allclose(study("y ~ half(x)", 2).estimates, study("y ~ I(x / 2)", 1).estimates)


def test_a_function_cannot_change_the_data():
    def doubled(values):
        values *= 2
        return values

    data = DATA.copy()
    fit = pmr.Mixture("y ~ doubled(x) + x:z", data, 1).fit()
    assert data.equals(DATA)
    data.loc[:, "x"] = 0.0
    assert_allclose(fit.params["coef"][0], least_squares("y ~ I(2 * x) + x:z", DATA))
    assert fit.bands()["x"].max() == DATA["x"].max()


def test_what_cannot_be_pickled_is_named():
    lock = threading.Lock()

    def guarded(values):
        with lock:
            return values + 1

    fit = pmr.Mixture("y ~ guarded(x)", DATA, 1).fit()
    with pytest.raises(TypeError, match="'guarded', which cannot be pickled"):
        pickle.dumps(fit)


# Names of terms, and offsets.


@pytest.mark.parametrize(
    ("term", "typed", "count"),
    [
        ("log(x+10)", "log(x+10)", 1),
        ("log(x+10)", "log( (x) +  10 )", 1),
        ("{x**2}", "{x**2}", 1),
        ("x:log(z+1)", "log(z+1) : x", 1),
        ("bs(x,df=4)", "bs(x,df=4)", 4),
        ("bs(x,df=4)", "bs(x,df=4)[2]", 1),
        ('C(g,Treatment("b"))', 'C(g,Treatment("b"))[T.a]', 1),
    ],
)
def test_a_term_is_recognised_however_it_is_spaced(term, typed, count):
    with doubts_allowed():
        own, shared = (
            pmr.Mixture(f"y ~ {term}", DATA, shared=names).fit(n_starts=2)
            for names in ([], [typed])
        )
    assert own.n_params - shared.n_params == count


def test_an_offset_is_an_expression_like_any_other():
    data = pd.read_csv(Path(__file__).parents[1] / "data" / "seizure.csv")
    with doubts_allowed():
        fit = pmr.Mixture(
            "Seizures ~ Treatment*log(Day)", data, family="poisson", offset="log(Hours)"
        ).fit()
    assert fit.loglik == pytest.approx(-376.176, abs=1e-3)
    assert_allclose(fit.predict(data.assign(Hours=3 * data["Hours"])), 3 * fit.predict())
    assert "Hours" in fit.simulate(data[:5], random_seed=0)
    grid = fit.bands().query("component == 0")
    assert_allclose(grid["estimate"], fit.predict(grid, by_component=True)[0])
    with pytest.raises(ValueError, match="no column 'Hours'"):
        fit.predict(data.drop(columns="Hours"))


def test_an_offset_may_be_arithmetic_or_an_awkward_name():
    right = one("y ~ x", offset=DATA["z"] - 2 * DATA["w"]).loglik
    data = DATA.assign(**{"z - w": DATA["z"] - 2 * DATA["w"]})
    for offset in ("z - 2*w", "z - w", "1 * `z - w`"):
        assert one("y ~ x", data, offset=offset).loglik == pytest.approx(right)
    with pytest.raises(ValueError, match="no column 'log z'"):
        one("y ~ x", offset="log z")
    with pytest.raises(ValueError, match="offset must be one column"):
        one("y ~ x", offset="poly(z, 2)")


# Transforms that learn.

LEARNERS = [
    "y ~ bs(x, df=6)",
    "y ~ bs(w * z, df=5, degree=2)",
    "y ~ bs(x, df=5, lower_bound=1.5, upper_bound=4, extrapolation='clip')",
    "y ~ poly(x, 3)",
    "y ~ scale(x) + center(z) + standardize(x * z)",
    "y ~ scale(x, center=False)",
    "y ~ poly(scale(log(x)), 2):g",
    "y ~ scale(bs(x, df=4))",
    "y ~ cr(x, df=4, constraints='center')",
    "y ~ 0 + cc(x, df=4)",
    "y ~ cc(x, df=3, constraints='center')",
    "scale(y) ~ x",
]


@pytest.mark.parametrize("formula", LEARNERS)
def test_transforms_count_weights_as_copies(formula):
    copies = DATA.loc[DATA.index.repeat(DATA["w"])].reset_index(drop=True)
    fit = one(formula, freq_weights=DATA["w"])
    assert_allclose(fit.params["coef"][0], least_squares(formula, copies), 1e-7, 1e-9)
    assert_allclose(fit.predict(DATA[:3]), fit.predict()[:3])


@pytest.mark.slow
@pytest.mark.parametrize("formula", [*LEARNERS, "y ~ C(np.floor(np.abs(x * z - 7) * 5) == 0)"])
def test_on_dask_transforms_learn_from_all_rows(formula):
    fit = one(formula, dd.from_pandas(LARGE, 3))
    assert_allclose(fit.params["coef"][0], least_squares(formula, LARGE), 1e-7, 1e-9)


def test_on_dask_a_rare_computed_level_is_found():
    data = LARGE.assign(z=LARGE["z"].where(LARGE.index != 4000, LARGE["x"]))
    fit = one("y ~ C(x == z)", dd.from_pandas(data, 3))
    assert_allclose(fit.params["coef"][0], least_squares("y ~ C(x == z)", data))


@pytest.mark.slow
@pytest.mark.parametrize("term", ["poly(x, 5000)", "wide(x)", "poly(x, 99):bs(x, df=99)"])
@pytest.mark.parametrize("part", ["formula", "mixing"])
def test_a_wide_term_is_refused_before_its_memory_is_taken(term, part):
    def wide(values):
        return np.outer(values, np.ones(1000))

    data = lines(200_000)
    options = {"formula": "y ~ x"} | {part: f"{'y' * (part == 'formula')} ~ {term}"}
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit is 500"):
            pmr.Mixture(data=data, **options)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("shift", [0, 1e3, 1.7e9])
def test_many_rows_are_fitted_as_accurately_as_few(shift):
    data = sample_of(40_000)
    fit = one("y ~ x + g", data.assign(x=data["x"] + shift), freq_weights="w")
    right = least_squares("y ~ x + g", data.loc[data.index.repeat(data["w"])].reset_index())
    assert_allclose(fit.params["coef"][0, 1:], right[1:], rtol=1e-5 if shift > 1e6 else 1e-9)


# Cross-validation.


def cross_validated(model, k, folds, match="1 row out of the score at every k: 0"):
    with pytest.warns(pmr.MixtureWarning, match=match):
        return pmr.select(model, k, "cv", folds=folds).table


@pytest.mark.parametrize("rare", ["0 sorts first", "sorts last"])
def test_a_row_whose_level_its_training_fold_lacks_is_not_scored(rare):
    data = DATA[:40].assign(g=[rare, *DATA["g"][1:40]])
    X, y = formulaic.model_matrix("x + g", data).to_numpy(float), data["y"].to_numpy()
    errors, logliks = [], []
    for i in range(1, 40):
        train = np.arange(40) != i
        residuals = y - X @ np.linalg.lstsq(X[train], y[train], rcond=None)[0]
        errors.append(residuals[i])
        logliks.append(stats.norm.logpdf(residuals[i], 0, residuals[train].std()))
    table = cross_validated(pmr.Mixture("y ~ x + g", data), [1], 40)
    assert table.loc[1, "cv_loglik"] == pytest.approx(sum(logliks))
    assert table.loc[1, "rmsep"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert "1 row" in table.loc[1, "note"]


@pytest.mark.parametrize("options", [{}, {"group": "pair"}])
def test_that_score_does_not_depend_on_the_origin_of_the_response(options):
    data = DATA.assign(g=["rare", *DATA["g"][1:]])
    data["pair"] = 1000 * (data["y"] > 1.5 * data["x"] + 1) + data.index // 4
    scores = [
        cross_validated(
            pmr.Mixture("y ~ x + g", data.assign(y=data["y"] + shift), shared=["g"], **options),
            [1, 2],
            4,
        )["cv_loglik"]
        for shift in (0, 1000)
    ]
    assert_allclose(*scores, atol=1e-3)


def test_a_rare_level_of_the_proportions_or_of_an_item():
    data = DATA.assign(g=["rare", *DATA["g"][1:]], high=DATA["x"] > 3)
    scores = [
        cross_validated(pmr.Mixture("y ~ x", data, mixing=f"~ {term}"), [2], 3)["cv_loglik"]
        for term in ("g", "C(g, Treatment('rare'))")
    ]
    assert_allclose(*scores, atol=1e-3)
    table = cross_validated(pmr.Mixture(["g", "high"], data, family="categorical"), [1], 150)
    others = [data.groupby(name)["y"].transform("size")[1:] - 1 for name in ("g", "high")]
    assert table.loc[1, "cv_loglik"] == pytest.approx(np.log(np.divide(others, 149)).sum(), 1e-6)


# Warnings and plots.


@pytest.mark.parametrize("total", [1, 100])
@pytest.mark.parametrize("convert", [lambda data: data, lambda data: dd.from_pandas(data, 2)])
def test_shares_as_weights_get_a_warning(total, convert):
    data = convert(DATA.assign(w=total * DATA["w"] / DATA["w"].sum()))
    with pytest.warns(pmr.MixtureWarning, match=f"freq_weights, {total}, is taken as n"):
        pmr.Mixture("y ~ scale(x) + bs(z, df=5)", data, freq_weights="w")


def test_ordinary_fractional_weights_get_none():
    weights = np.random.default_rng(0).uniform(0.1, 1, 100)
    for each in (weights, weights / weights.mean(), np.full(100, 0.5)):
        model = pmr.Mixture("y ~ x", DATA[:100], freq_weights=each)
        assert f"n = {each.sum():.10g} rows" in repr(model)


def test_two_local_columns_that_are_negatively_correlated():
    data = DATA.assign(z=DATA["z"] - DATA["x"])
    fits = [
        pmr.Mixture("y ~ x", each, mixing=pmr.mixing.Local(["x", "z"])).fit()
        for each in (data, data.assign(z=-data["z"]))
    ]
    assert_allclose(*(fit.params["mixing_bandwidth"] for fit in fits))


def test_a_density_without_a_top_does_not_flatten_the_histogram():
    rng = np.random.default_rng(0)
    y = np.r_[rng.gamma(0.2, 14, 200), rng.gamma(30, 10, 200)]
    ax = pmr.Mixture("y ~ 1", {"y": y}, family="gamma").fit().plot()
    assert 1 < ax.get_ylim()[1] / max(bar.get_height() for bar in ax.patches) < 1.5
