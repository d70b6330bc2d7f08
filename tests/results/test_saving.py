"""Results that are saved and loaded.

The files in `stored/` whose names begin with "saved" were written by running this module, under
each generation of PyMC. Add to them; never rewrite them.
"""

import json
import os
import pickle
import subprocess
import sys
from operator import methodcaller
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import CASES, OF_ONE_NUMBER, data_of, fit_of, model_of, with_the_cured
from helpers import doubts_allowed, lines, sample
from scipy import special

import pymixreg as pmr
from pymixreg._storage import files, plain
from pymixreg._storage.format import VERSION

STORED = Path(__file__).parents[1] / "stored"
NEW = pd.DataFrame({"x": [0.0, 1.5], "f": ["b", "a"], "y": [0.5, 6.0]})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.nc"


@pytest.fixture
def reopen(path):
    def reopen(result, data=True, context=None):
        result.save(path, data)
        return pmr.load(path, context)

    return reopen


def assert_same(one, other, *questions):
    for ask in questions:
        with doubts_allowed():
            ours, theirs = pd.DataFrame(ask(one)), pd.DataFrame(ask(other))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5, atol=1e-9)


def with_factor(n=200):
    return lines(n, coef=((0, 1), (6, 1))).assign(f=np.resize(["a", "b", "c"], n))


def one_line(formula, data=None, **options):
    return pmr.Mixture(formula, with_factor() if data is None else data, k=1, **options).fit()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@with_the_cured
def test_every_model_is_the_same_when_it_is_loaded(name, reopen):
    fit, new = fit_of(name), data_of(name).iloc[::9]
    new = data_of(name).head(60) if name == "choices" else new
    questions = [lambda r: r.summary(), lambda r: r.predict(new), lambda r: r.responsibilities(new)]
    if isinstance(CASES[name].formula, str) and CASES[name].parametric:
        questions += [lambda r: r.effects("x", new)]
        questions += [lambda r: r.bands(new, simultaneous=True)] * (name in OF_ONE_NUMBER)
    context = {"Moyal": CASES["from PyMC"].options["family"]}
    again = reopen(fit, context=context)
    assert_same(fit, again, *questions, lambda r: r.predict(), lambda r: r.optima)
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-8)
    if not CASES[name].parametric:
        with pytest.raises(ValueError, match="made of its rows"):
            reopen(fit, data=False)
        return
    bare = reopen(fit, data=False, context=context)
    assert_same(fit, bare, *questions, lambda r: [r.loglik, r.bic, r.icl, r.entropy])
    assert repr(bare).splitlines()[1:] == repr(fit).splitlines()[1:]


def test_a_loaded_fit_does_all_that_the_fit_does(tone_fit, reopen):
    assert_same(
        tone_fit,
        reopen(tone_fit),
        lambda r: r.bootstrap(10, random_seed=1, cores=1).summary(),
        lambda r: r.simulate(random_seed=1),
        lambda r: r.summary(kind="sandwich"),
        lambda r: r.reorder([1, 0]).bands(),
        lambda r: r.history,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({}, {"method": "sem", "max_iter": 40}),
        ({}, {"trim": 0.1}),
        ({}, {"min_sigma_ratio": 0.9}),
        ({"cluster": np.arange(480) // 4, "sampling_weights": "m"}, {}),
        ({"freq_weights": "m"}, {}),
        ({"family": ["normal", pmr.families.Noise()]}, {}),
        ({"k": 3, "shared": {"x": [0, 1]}}, {}),
    ],
)
def test_other_ways_to_fit(model, options, reopen):
    with doubts_allowed():
        fit = model_of("normal", **model).fit(n_starts=1, **options)
    for data in (True, False):
        again = reopen(fit, data)
        assert_same(fit, again, lambda r: r.summary(), lambda r: r.means(data_of("normal")))
        assert repr(again).splitlines()[1:] == repr(fit).splitlines()[1:]


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_result_without_rows_keeps_its_errors_in_any_units(scale, reopen):
    data = data_of("normal").assign(x=lambda d: 1.7e9 + 1e3 * d["x"], y=lambda d: scale * d["y"])
    fit = pmr.Mixture("y ~ x", data, formulas={"sigma": "~ z"}).fit()
    for ask in (lambda r: r.bands(data.head()), lambda r: r.derive(lambda p: p["sigma"] ** 2)):
        np.testing.assert_allclose(ask(reopen(fit, data=False)), ask(fit), 1e-5)


def test_bootstraps_and_posteriors(tone_model, tone_fit, reopen):
    at, posterior = {"stretchratio": [1.5, 3.0], "tuned": [2.0, 3.0]}, sample(tone_model, 100)
    bootstrap = tone_fit.bootstrap(20, random_seed=1, cores=1)
    for data in (True, False):
        for result in (bootstrap, posterior):
            again = reopen(result, data)
            assert type(again) is type(result)
            assert repr(again).splitlines()[1:] == repr(result).splitlines()[1:]
            assert_same(result, again, lambda r: r.bands(at), lambda r: r.contrasts())
        assert_same(posterior, again, lambda r: r.classify(at), lambda r: r.mode(1).summary())
        assert again.log_evidence() == posterior.log_evidence()
        xr.testing.assert_allclose(again.params, posterior.params)
        assert hasattr(again.idata, "observed_data") == data


def test_without_data_the_file_holds_no_rows(path, reopen):
    data = with_factor(1000).assign(g=[f"person {i // 4}" for i in range(1000)])
    data.loc[7, "y"] = 987654.0
    data.index = [f"row {i}" for i in range(1000)]
    with pytest.warns(pmr.MixtureWarning, match="987654"):
        fit = one_line("y ~ x + f", data, group="g")
    for keep in (True, False):
        again, stored = reopen(fit, keep), path.read_bytes()
        for value in (data["x"].iloc[5], data["y"].iloc[5]):
            assert (value.tobytes() in stored or str(value).encode() in stored) == keep
        assert all((text in stored) == keep for text in (b"person 3", b"row 7", b"987654"))
    for call in (
        again.predict,
        again.classify,
        again.classification_table,
        again.residuals,
        again.plot,
        again.bands,
        again.means,
        again.bootstrap,
        again.simulate,
        lambda: again.summary(interval="profile"),
        lambda: again.summary(kind="sandwich"),
        lambda: again.test_nested(fit),
    ):
        with pytest.raises(ValueError, match="saved with data=False"):
            call()
    for copy in (pickle.loads(pickle.dumps(again)), reopen(again)):
        assert_same(fit, copy, lambda r: r.summary(), lambda r: r.bands(NEW))


def test_a_dask_fit_is_saved_without_its_rows(reopen):
    import dask.dataframe as dd

    fit = one_line("y ~ x + f", dd.from_pandas(with_factor(), 2))
    with pytest.raises(ValueError, match="Give data=False"):
        reopen(fit)
    assert_same(fit, reopen(fit, data=False), lambda r: r.summary(), lambda r: r.bands(NEW))


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ bs(x, knots=knots) + C(f, contr.sum)",
        "np.exp(y / 9) ~ poly(x, 2):f + C(np.floor(x))",
        "y ~ 0 + scale(x) + I(x > x.median()) + C(f, contr.treatment(base='b'))",
        "y ~ cr(x, df=3, constraints='center') + numpy.where(f == 'a', abs(x), 0)",
    ],
)
def test_formulas_keep_what_they_learnt(formula, reopen):
    knots, numpy = [0.5, 1.5], np  # noqa: F841
    fit = pmr.Mixture(formula, with_factor(), k=1, offset="0.5 * x").fit()
    # Without its rows, a fit has no profile likelihood.
    for data, interval in ((True, "auto"), (False, "wald")):
        questions = [methodcaller("bands", new, interval=interval) for new in (NEW, NEW.tail(1))]
        assert_same(fit, reopen(fit, data), *questions)


def test_dates_intervals_and_indexes_are_kept(reopen):
    data = with_factor().assign(
        day=pd.date_range("2020-01-01", periods=200, tz="Europe/Paris"),
        band=lambda d: pd.cut(d["x"], [-1, 1, 3]),
    )
    for index in (["f", "label"], "day"):
        rows = data.set_index(index, drop=False)
        fit = one_line("y ~ day + band", rows)
        assert_same(fit, reopen(fit), lambda r: r.predict(), lambda r: r.predict(data.tail()))
        assert_same(fit, reopen(fit), lambda r: r.bands())
    with pytest.raises(TypeError, match="Only numbers, text and dates"):
        reopen(one_line("y ~ x", data.set_axis([object() for _ in range(200)])))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([1, "a", (2, 3), None, 2.5]),
        pd.Index(pd.array([1, None], "Int64"), name=3),
        pd.period_range("2020", periods=3, freq="M"),
        pd.date_range("2020", periods=300, freq="h"),
        pd.to_timedelta([1, 2], "s"),
        pd.CategoricalIndex(["b", None, "a"], ["b", "a"], ordered=True),
    ],
)
def test_an_index_of_any_usual_type_is_kept(index):
    arrays = {}
    again = plain.unpack(json.loads(json.dumps(plain.pack(index, arrays))), arrays)
    pd.testing.assert_index_equal(again.dropna(), index.dropna())
    assert (again.isna() == index.isna()).all()


def test_the_users_functions_must_be_passed_in(reopen):
    def dose(x):
        return np.log(x + 2)

    for formula, name, value in [
        ("y ~ dose(x)", "dose", dose),
        ("y ~ special.expit(x)", "special.expit", special.expit),
        ("y ~ x.clip(0)", "x.clip(0)", lambda rows: rows["x"].clip(0)),
    ]:
        fit = pmr.Mixture(formula, with_factor(), k=1).fit()
        with pytest.raises(ValueError, match="A formula is code") as refusal:
            reopen(fit)
        assert f"context={{{name!r}: " in str(refusal.value)
        assert_same(fit, reopen(fit, context={name: value}), lambda r: r.bands(NEW))
    with pytest.raises(ValueError, match="context differs"):
        reopen(fit, context={name: lambda rows: rows["x"]})


def test_a_family_from_pymc_must_be_passed_in(reopen):
    import pymc as pm

    family = pmr.families.FromPyMC(pm.Logistic, {"mu": "identity", "s": "log"})
    fit = one_line("y ~ x", family=family)
    with pytest.raises(ValueError, match=r"context=\{'Logistic': family\}"):
        reopen(fit)
    for data, given in [(True, family), (False, pm.Logistic)]:
        again = reopen(fit, data, {"Logistic": given})
        assert_same(fit, again, lambda r: r.bands(NEW), lambda r: r.summary())


@pytest.mark.parametrize(
    "source",
    [
        "open(MARK, 'w')",
        "np.save(MARK, _column_0_)",
        "_column_0_.to_csv(MARK)",
        "(_column_0_ + 1).to_csv(MARK)",
        "[open(MARK, 'w') for _ in (1,)]",
        "(lambda: open(MARK, 'w'))()",
        "np.log.__self__",
        "I(np)",
    ],
)
def test_other_code_in_a_file_is_not_run(source, path):
    fit, mark = one_line("y ~ np.exp(x)"), path.with_name("mark.npy")
    fit.save(path)
    record = files.read(path)
    expression = record["model"]["encoder"]["codings"]["mean"]["expressions"][0]
    expression["source"] = source.replace("MARK", repr(str(mark)))
    files.write(path, fit.params, record)
    with pytest.raises(ValueError, match="A formula is code"):
        pmr.load(path)
    assert not mark.exists()


def test_a_failed_save_leaves_the_old_file_whole(tone_fit, path, monkeypatch):
    tone_fit.save(path)
    before = path.read_bytes()

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit_of("normal").save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="no directory"):
        tone_fit.save(path.parent / "missing" / "fit.nc")


def test_files_that_cannot_be_loaded_say_why(path):
    fit = fit_of("normal")
    fit.save(path)
    whole = path.read_bytes()
    xr.testing.assert_identical(xr.load_dataset(path), fit.params)
    value = data_of("normal")["y"].iloc[3].tobytes()
    for content, reason in [
        (b"", "truncated"),
        (whole[: len(whole) // 2], "truncated"),
        (whole.replace(value, bytes(8)), "damaged"),
        (b"x,y\n1,2\n", "not a result"),
        ((STORED / "format1-pymc6.nc").read_bytes(), "not a result.*ArviZ"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=reason):
            pmr.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file["pymixreg"].attrs["format"] = VERSION + 1
    with pytest.raises(ValueError, match="later release"):
        pmr.load(path)
    with pytest.raises(FileNotFoundError):
        pmr.load(path.with_name("missing.nc"))


@pytest.mark.slow
def test_a_new_process_loads_a_result(tone_fit, path):
    tone_fit.save(path, data=False)
    code = "import sys, pymixreg; print(pymixreg.load(sys.argv[1]).summary()['sd'].sum())"
    output = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True)
    assert float(output.stdout) == pytest.approx(tone_fit.summary()["sd"].sum())


def answers(result):
    options = {"interval": "wald"} if isinstance(result, pmr.Fit) else {}
    bands = result.bands(NEW, **options)[["estimate", "lower", "upper"]]
    return [*result.summary()[["estimate", "sd"]].to_numpy().ravel(), *bands.to_numpy().ravel()]


@pytest.mark.parametrize("generation", [5, 6])
def test_stored_results_give_the_answers_that_they_gave(generation):
    expected = json.loads((STORED / f"saved-pymc{generation}.json").read_text())
    assert len(expected) == 4
    for name, numbers in expected.items():
        np.testing.assert_allclose(answers(pmr.load(STORED / name)), numbers, 1e-5, 1e-9)


def store():
    import pymc

    stem = f"saved-pymc{pymc.__version__[0]}"
    model = pmr.Mixture("y ~ scale(x) + f", with_factor(), mixing="~ x", shared=["f"])
    fit, expected = model.fit(), {}
    results = [
        ("fit", fit, True),
        ("fit-no-rows", fit, False),
        ("posterior", sample(model, 30), True),
    ]
    for name, result, data in [*results, ("bootstrap", fit.bootstrap(30, random_seed=1), True)]:
        path = STORED / f"{stem}-{name}.nc"
        assert not path.exists()
        result.save(path, data)
        expected[path.name] = answers(result)
    (STORED / f"{stem}.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    store()
