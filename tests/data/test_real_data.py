"""Tables as people have them: the right answer, or a message that names the cause."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import data_of, fit_of, model_of
from helpers import doubts_allowed, lines, sample
from numpy.testing import assert_allclose

import pymixreg as pmr

DATA = lines(200)[["x", "y"]].round(3)


@pytest.fixture(scope="module")
def clean():
    return pmr.Mixture("y ~ x", DATA).fit()


def fit(data, formula="y ~ x", **options):
    return pmr.Mixture(formula, data, **options).fit()


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("name", ["normal", "t", "gamma, identity", "mvnormal", "symmetric"])
def test_other_units(name, factor):
    data, plain = data_of(name), fit_of(name)
    scaled = data.assign(
        **{c: data[c] * factor for c in "yabco" if c in data}, x=data["x"] * 3600 + 1.7e9
    )
    other = model_of(name, scaled).fit()
    columns = 3 if name == "mvnormal" else 1
    assert other.loglik + columns * len(data) * np.log(factor) == pytest.approx(
        plain.loglik, abs=1e-4
    )
    assert_allclose(other.responsibilities(), plain.responsibilities(), atol=1e-3)
    if name != "symmetric":
        assert_allclose(
            other.standard_errors().proportions, plain.standard_errors().proportions, rtol=1e-3
        )


def test_tone_in_other_units_keeps_its_narrow_line(tone):
    other = fit(tone.assign(tuned=tone["tuned"] * 1e-9 + 1e-5), "tuned ~ stretchratio")
    assert other.loglik + 150 * np.log(1e-9) == pytest.approx(145.4168, abs=1e-3)


def test_shuffled_rows_and_a_repeated_index(clean):
    order = np.random.default_rng(0).permutation(200)
    data = DATA.iloc[order].set_axis(list("ab") * 100)
    other = fit(data)
    assert other.loglik == pytest.approx(clean.loglik)
    for result in (
        other.classify(),
        other.predict(),
        other.residuals(),
        other.simulate(),
        other.responsibilities(data),
    ):
        assert result.index.equals(data.index)
    assert (other.classify().to_numpy() == clean.classify().to_numpy()[order]).all()


def read_only(values):
    array = values.to_numpy(copy=True)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.to_dict("list"),
        lambda d: d.astype("float32"),
        lambda d: d.astype("Float64"),
        lambda d: d.astype("double[pyarrow]"),
        lambda d: d.astype(object),
        lambda d: d.assign(x=(d["x"] * 1000).round().astype("int16")),
        lambda d: d.assign(x=(d["x"] * 1000).round().astype("Int64")),
        lambda d: {name: read_only(d[name]) for name in d},
        pl.from_pandas,
    ],
)
def test_other_containers_and_types(clean, convert):
    data = convert(DATA.copy())
    assert fit(data).loglik == pytest.approx(clean.loglik, abs=1e-4)
    assert pd.DataFrame(data).equals(pd.DataFrame(convert(DATA.copy())))


@pytest.mark.parametrize(
    "X", [DATA["x"].tolist(), DATA[["x"]].to_numpy(), DATA["x"], pl.Series(DATA["x"])]
)
def test_one_predictor_in_any_shape(clean, X):
    assert pmr.Mixture.from_arrays(DATA["y"].tolist(), X).fit().loglik == pytest.approx(
        clean.loglik
    )


def test_awkward_names(clean):
    data = DATA.set_axis(["Sepal.Width", "é y"], axis=1)
    assert fit(data, "`é y` ~ `Sepal.Width`").loglik == pytest.approx(clean.loglik)
    with pytest.raises(ValueError, match="Did you mean 'Dose', 'doses'"):
        fit(DATA.assign(doses=1, Dose=2), "y ~ dose")


@pytest.mark.parametrize(
    "origin",
    [pd.Timestamp("2020-03-01"), pd.Timestamp("2020-03-01", tz="Europe/Oslo"), pd.Timedelta(0)],
)
def test_dates_and_durations(clean, origin):
    data = DATA.assign(x=origin + pd.to_timedelta(DATA["x"] * 10, unit="D"))
    dated = fit(data)
    assert_allclose(dated.params.coef[:, 1] * 10, clean.params.coef[:, 1], rtol=1e-4)
    assert "x is in days" in repr(dated)
    assert abs(dated.bands()["x"].min() - data["x"].min()) < pd.Timedelta("1s")
    assert_allclose(dated.predict(data.tail(3)), clean.predict().tail(3), rtol=1e-4)
    if isinstance(origin, pd.Timestamp):
        assert "Date" in type(dated.plot().xaxis.get_major_formatter()).__name__
        assert dated.plot_responsibilities().get_xlabel() == "x"


@pytest.mark.parametrize("write", [" {} ".format, lambda value: str(value).replace(".", ",")])
@pytest.mark.parametrize("column", ["x", "y"])
def test_numbers_as_text(clean, write, column):
    with pytest.warns(pmr.MixtureWarning, match=rf"'{column}'.*C\({column}\)"):
        assert fit(DATA.assign(**{column: DATA[column].map(write)})).loglik == pytest.approx(
            clean.loglik
        )


def test_codes_stay_codes():
    data = DATA.assign(code=["01", "1"] * 100)
    assert fit(data, "y ~ x + C(code)").params.sizes["term"] == 3
    assert fit(data.astype({"code": "category"}), "y ~ x + code").params.sizes["term"] == 3
    assert "n = 2 groups" in repr(pmr.Mixture("y ~ x", data, group="code"))


def with_cell(column, value):
    data = DATA.astype({column: object if isinstance(value, str) else float})
    data.loc[7, column] = value
    return data


@pytest.mark.parametrize(
    ("data", "formula", "options", "match"),
    [
        (DATA.assign(x=["1,234", "5,678"] * 100), "y ~ x", {}, "'x'.*decimals or thousands"),
        (with_cell("x", "n/a"), "y ~ x", {}, "'x'.*'n/a' in row 7"),
        (with_cell("y", "lost"), "y ~ x", {}, "'y'.*'lost' in row 7"),
        (
            pd.read_csv(io.StringIO("My data,\n" + DATA.to_csv(index=False))),
            "y ~ x",
            {},
            "title row",
        ),
        (with_cell("y", np.inf), "y ~ x", {}, "'y' is infinite in row 7"),
        (
            DATA.assign(x=DATA["x"].abs().where(DATA.index != 7, 0)),
            "y ~ log(x)",
            {},
            "not finite in row 7",
        ),
        (
            DATA.assign(twice=2 * DATA["x"] + 1),
            "y ~ x + twice",
            {},
            "'twice' is collinear with 'Intercept', 'x'",
        ),
        (DATA.assign(c=3), "y ~ x + c", {}, "'c' is constant"),
        (DATA.assign(y=3), "y ~ x", {}, "'y' is constant"),
        (DATA.head(5), "y ~ x", {}, "at least 6 rows"),
        (DATA.head(0), "y ~ x", {}, "no complete row"),
        (DATA, "y ~ x", {"k": 1000}, "limit is 50"),
        (DATA, "y ~ x", {"shared": ["slope"]}, "'slope'"),
        (DATA, "y ~ x", {"family": "gaussian"}, "no family"),
        (DATA, "y ~ x", {"offset": [1, 2]}, "offset has 2 values"),
        (DATA, "y + x ~ 1", {"family": "binomial"}, "trials="),
        (DATA.assign(x=[f"s{i}" for i in range(200)]), "y ~ x", {}, "200 different values"),
        ({"y": np.arange(100_000.0), "id": np.arange(100_000)}, "y ~ C(id)", {}, "limit is 500"),
        (
            {"y": np.arange(100_000.0), "id": np.arange(100_000)},
            "y ~ C(id // 2)",
            {},
            "limit is 500",
        ),
    ],
)
def test_refusals_name_the_cause(data, formula, options, match):
    with pytest.raises(ValueError, match=match):
        pmr.Mixture(formula, data, **options)


def test_missing_values_are_left_out_with_one_warning(clean):
    extra = pd.DataFrame({"x": [np.nan, 1], "y": np.nan}, index=[900, 901])
    with pytest.warns(pmr.MixtureWarning, match="2 rows of 202") as caught:
        other = fit(pd.concat([DATA, extra]).assign(unused=np.nan))
    assert len(caught) == 1
    assert other.loglik == pytest.approx(clean.loglik)
    assert other.classify().index.equals(DATA.index)


def test_a_level_that_one_component_never_sees_and_an_unseen_one():
    data = lines(300, [(0, 1), (12, 1)]).assign(site=lambda d: np.where(d.index % 3 == 0, "b", "a"))
    data.loc[(data["label"] == 0) & (data.index % 5 == 0), "site"] = "c"
    with pytest.warns(
        pmr.MixtureWarning, match=r"Component \d has next to no rows to estimate 'site\[T.c\]' from"
    ):
        found = fit(data, "y ~ x + site")
    assert np.isfinite(found.params.coef).all()
    with pytest.raises(ValueError, match="level 'd'"):
        found.predict({"x": [0], "site": ["d"]})


@pytest.mark.slow
def test_one_wild_value(clean):
    data = with_cell("y", 9999999)
    model = pmr.Mixture("y ~ x", data)
    with pytest.warns(pmr.MixtureWarning, match="row 7.*trim= or family='t'"):
        assert np.isfinite(model.fit().params.to_dataarray()).all()
    with pytest.warns(pmr.MixtureWarning, match="row 7"):
        assert np.isfinite(
            model.sample(draws=30, chains=1, progressbar=False).params.to_dataarray()
        ).all()
    for robust in (model.fit(trim=0.01), fit(data, family="t")):
        assert (
            np.abs(robust.params.coef - clean.params.coef) < 4 * clean.standard_errors().coef
        ).all()


@pytest.mark.parametrize("line", [(0, 0), (1, 2)])
def test_a_large_tie_is_a_point_mass_beside_the_real_line(line):
    data = lines(300, [(5, 1), line], (1, 0), (0.7, 0.3))
    with pytest.warns(pmr.MixtureWarning, match="Component 1 is a point mass"):
        found = fit(data)
    real = data[data["label"] == 0]
    assert_allclose(found.params.coef, [np.polyfit(real["x"], real["y"], 1)[::-1], line], atol=1e-5)
    assert "coef[0, x]" in repr(found)
    assert_allclose(
        sample(pmr.Mixture("y ~ x", data)).params.coef.mean(["chain", "draw"]),
        found.params.coef,
        atol=0.05,
    )


def test_small_ties_are_set_aside():
    y = pmr.datasets.load("faithful")["waiting"]
    found = pmr.Mixture.from_arrays(y).fit(n_starts=400)
    assert found.loglik == pytest.approx(-1034.0017, abs=1e-3)
    assert found.optima["reason"].str.startswith("collapsed").any()


@pytest.mark.parametrize(
    ("data", "formula"),
    [
        (lines(1000, [(0, 1), (7, -0.2)], (1, 0.5), (0.98, 0.02)), "y ~ x"),
        (
            pd.DataFrame({"y": np.r_[np.linspace(-2, 2, 18), 10, 11], "label": [0] * 18 + [1] * 2}),
            "y ~ 1",
        ),
        (lines(300, [(0, 1), (1, -1)], (5, 0.001)), "y ~ x"),
    ],
)
def test_small_and_narrow_components_are_found(data, formula):
    found = fit(data, formula)
    assert (found.classify() == data["label"]).mean() > 0.99
    assert np.isfinite(found.summary()).all().all()


def test_two_rows_that_only_make_an_exact_line_are_explained():
    data = lines(20, [(0, 1)], [0.3], [1])
    data.loc[:1, "y"] += 20
    with doubts_allowed():
        found = fit(data)
    assert found.optima["reason"].str.contains("on 2 rows").any()
    assert "2 rows" in repr(found)


@pytest.mark.parametrize("seed", range(3))
def test_one_line_fitted_with_three(seed):
    data = lines(200, [(1, 2)], [1], [1], seed)
    with pytest.warns(pmr.MixtureWarning, match="redundant"):
        found = fit(data, k=3)
    assert found.params.sizes["component"] == 3
    assert np.abs(found.predict() - 1 - 2 * data["x"]).max() < 0.7


def test_markup_in_a_name_stays_text():
    data = DATA.set_axis(["<script>a</script>", "$a^$ cost"], axis=1)
    found = fit(data, "`$a^$ cost` ~ `<script>a</script>`")
    assert "<script>" not in found._repr_html_()
    ax = found.plot()
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == r"\$a^\$ cost"


def test_a_far_response_is_wild_unless_a_far_predictor_explains_it():
    data = lines()
    data.loc[0, ["x", "y"]] = 1000, 1003
    assert not pmr.Mixture("y ~ x", data).fit().warnings
    data.loc[0, ["x", "y"]] = -999
    with pytest.warns(pmr.MixtureWarning, match="wild value, -999"):
        pmr.Mixture("y ~ x", data).fit()
