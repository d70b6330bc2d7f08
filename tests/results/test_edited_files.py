"""A saved file may have been edited by anyone. It runs no code, and takes little memory."""

import copy
import json
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from helpers import cap_memory, doubts_allowed, in_a_process, lines, megabytes, sample
from matplotlib.figure import Figure

import pymixreg as pmr
from pymixreg._storage import files, plain

DATA = lines(120, coef=((0, 1), (9, 1))).assign(
    f=np.resize(["a", "b", "c"], 120), g=np.arange(120) // 3, w=np.resize([1, 2], 120)
)


def with_expression(path, **entries):
    """Save `y ~ np.exp(x)`, with other entries in the description of its term."""
    fit = pmr.Mixture("y ~ np.exp(x)", DATA, 1).fit()
    fit.save(path)
    record = files.read(path)
    record["model"]["encoder"]["codings"]["mean"]["expressions"][0].update(entries)
    files.write(path, fit.params, record)


@pytest.mark.parametrize(
    "declared",
    [
        {"constants": {"np.save": 0}},
        {"constants": {"np": 0}},
        {"own": {"np.save": True}},
        {"own": {"np.save": False}},
        {"aliases": {"np.save": "x", "_column_0_": "x"}},
    ],
)
def test_no_declared_name_lets_a_function_through(declared, tmp_path):
    path, mark = tmp_path / "fit.nc", tmp_path / "mark.npy"
    with_expression(path, source=f"[np.save({str(mark)!r}, 1), np.exp(_column_0_)][1]", **declared)
    with pytest.raises(ValueError):
        pmr.load(path)
    assert not mark.exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        "_column_0_ * 9**9**9",
        "_column_0_ + [0] * 10**10",
        "_column_0_ + ('a' * 10**10 == 'b')",
        "poly(_column_0_, 10**7)",
        "bs(_column_0_, df=10**8)",
        "np.round(_column_0_, 10**9)",
        f"[{'a' * 5000!r}] * 10**6",
        "poly(poly(poly(huge, 99, raw=True)[:, 98], 99, raw=True)[:, 98], 99, raw=True)",
    ],
)
def test_a_term_that_would_be_huge_is_refused(source, tmp_path):
    with_expression(tmp_path / "fit.nc", source=source, constants={"huge": [10**300]})
    with pytest.raises(ValueError):
        pmr.load(tmp_path / "fit.nc")


def objects(*items):
    return np.fromiter(items, object, len(items))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "constants", "reason"),
    [
        ("_column_0_[[0] * 300] + _column_0_[[0] * 301]", {}, "the same rows"),
        ("_column_0_ + round(ndigits=-10**5, number=5)", {}, "beyond any float"),
        ("np.round(decimals=10**5, a=_column_0_)", {}, "beyond any float"),
        ("hashed(_column_0_, np.where(True, 10**3, 0))", {}, "more levels"),
        ("C(_column_0_, contr.sum, levels=a)", {"a": set(range(2000))}, "more levels"),
        ("np.vecdot(a, b)", {"a": np.zeros((10**5, 1, 0)), "b": np.zeros((10**5, 0))}, "far more"),
        ("a + b", {"a": objects([0] * 99), "b": objects(*[[]] * 99)}, "arrays of lists"),
        ("np.where([[True]] * 4000, [[0.5] * 4000], 'a')", {}, "far more"),
        ("np.exp(_column_0_, where=False)", {}, "keyword 'where'"),
    ],
)
def test_a_term_that_would_outgrow_its_operands_is_refused(source, constants, reason, tmp_path):
    with_expression(tmp_path / "fit.nc", source=source, constants=constants)
    with pytest.raises(ValueError, match=reason):
        pmr.load(tmp_path / "fit.nc")


def test_a_label_cannot_be_a_container():
    codes = {"numbers": [[0] * 400, "int8", [400]]}
    labels = {"labels": [codes, [{"range": [0, 10**6, 1]}], "object", None, None]}
    with pytest.raises(ValueError, match="a label"):
        plain.unpack({"multi_index": [labels]}, {})


@pytest.mark.parametrize("kind", ["huge", "link", "external"])
def test_an_array_that_the_file_does_not_hold_is_not_read(kind, tmp_path):
    path, other = tmp_path / "fit.nc", tmp_path / "other.nc"
    fit = pmr.Mixture("y ~ x", lines(300), 1).fit()
    for each in (path, other):
        fit.save(each)
    with h5py.File(path, "r+") as file:
        group = file["pymixreg"]
        name = next(n for n in group if re.fullmatch(r"array\d+", n) and group[n].dtype == float)
        values = group[name][()]
        del group[name]
        # The link and the outer file give the right values, so the checksum does not refuse them.
        if kind == "link":
            group[name] = h5py.ExternalLink(str(other), f"pymixreg/{name}")
        elif kind == "huge":
            group.create_dataset(name, (10**11,), float, chunks=(1000,))
        else:
            other.write_bytes(values.tobytes())
            group.create_dataset(name, values.shape, float, external=str(other))
    with pytest.raises(ValueError, match="damaged"):
        pmr.load(path)


def examples():
    family = pmr.families.Censored("normal", lower=-1)
    options = {"mixing": "~ scale(x)", "formulas": {"sigma": "~ f"}, "offset": "log(w)"}
    rich = pmr.Mixture("y ~ bs(x, df=4) + C(f, contr.sum)", DATA, family=family, **options).fit()
    held = pmr.Mixture("y ~ poly(x, 2)", DATA, fixed={"sigma[0]": 1}, freq_weights="w")
    grouped = pmr.Mixture("y ~ x", DATA, group="g", random="~ 1").fit(n_starts=2)
    items = pmr.Mixture(["f", "y"], DATA, family={"f": "categorical", "y": "normal"}).fit()
    drawn = [held.fit().bootstrap(4, random_seed=0, cores=1), sample(held, 10, tune=20)]
    return [(each, data) for each in (rich, grouped, items, *drawn) for data in (True, False)]


def places(node, path=()):
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield (*path, key), node[key]
            yield from places(node[key], (*path, key))


def edited(description, rng, mark):
    """The description with one entry removed, repeated, or replaced by something odd."""
    description = copy.deepcopy(description)
    found = list(places(description))
    (*path, key), value = found[rng.integers(len(found))]
    parent = description
    for step in path:
        parent = parent[step]
    code = f"open({mark!r}, 'w')"
    odd = [None, True, -1, 0, 10**9, 10**30, 1e308, float("nan"), "", [], {}, [value] * 300]
    odd += [code, f"y ~ {code}", f"I({code})", f"np.save({mark!r}, 1)", "os.system"]
    odd += [f"scale({code}) ~ x"]
    odd += [found[rng.integers(len(found))][1]] * 4
    if (choice := rng.integers(len(odd) + 2)) < len(odd):
        parent[key] = copy.deepcopy(odd[choice])
    else:
        del parent[key]
    return description


def rewrite(path, description, arrays):
    with h5py.File(path, "r+") as file:
        file["pymixreg"].attrs["record"] = description
        file["pymixreg"].attrs["checksum"] = files._checksum(description, arrays)


def fuzz(folder, count):
    """Count how the loading of edited files ends, and note any other ending than those allowed."""
    rng, endings = np.random.default_rng(0), {"loaded": 0, "refused": 0, "faults": []}
    path, mark = Path(folder, "result.nc"), Path(folder, "mark.npy")
    with doubts_allowed():
        results = examples()
    cap_memory(max(4096, megabytes("VmSize") + 1024))
    before = megabytes("VmHWM")
    for result, data in results:
        with doubts_allowed():
            result.save(path, data)
        _, text, _, arrays = files._contents(path)
        for _ in range(count):
            rewrite(path, json.dumps(edited(json.loads(text), rng, str(mark))), arrays)
            # An edited number can make a valid model with absurd results, of which NumPy warns.
            with warnings.catch_warnings(record=True):
                try:
                    pmr.load(path).means(DATA)
                    endings["loaded"] += 1
                except ValueError:
                    endings["refused"] += 1
                except Exception as error:
                    endings["faults"].append(repr(error))
    return endings | {"ran": mark.exists(), "megabytes": megabytes("VmHWM") - before}


@pytest.mark.slow
def test_no_text_of_a_file_reaches_the_parser_of_formulas(tmp_path):
    """formulaic evaluates the arguments of a transform on the left of a formula as it parses."""
    path, mark = tmp_path / "fit.nc", tmp_path / "mark"
    options = {"fixed": {"coef[0, Intercept]": 0}, "shared": {"x": [0, 1]}}
    pmr.Mixture("y ~ x + w", DATA, **options).fit().save(path, data=False)
    _, text, _, arrays = files._contents(path)
    code = json.dumps(f"scale(open({str(mark)!r}, 'w').close()) ~ x")
    texts = set(re.findall(r'"[^"]+"', text))
    everywhere = [text.replace(each, code) for each in texts]
    once = [text[: m.start()] + code + text[m.end() :] for m in re.finditer('"x"', text)]
    for changed in everywhere + once:
        rewrite(path, changed, arrays)
        with suppress(ValueError), doubts_allowed():
            pmr.load(path).plot_coefficients(Figure().subplots(), terms=["x"])
    assert len(texts) > 50 and not mark.exists()


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, knots=x.quantile([0.3, 0.6]))",
        "scale(bs(x, df=4))",
        "C(np.where(x > 1, 'high', 'low'))",
    ],
)
def test_an_honest_term_is_within_the_limits(term, tmp_path):
    fit = pmr.Mixture(f"y ~ {term}", DATA, 1).fit()
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(pmr.load(tmp_path / "fit.nc").predict(DATA), fit.predict())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
def test_a_description_that_is_edited_at_random_is_loaded_or_refused(tmp_path):
    found = in_a_process(fuzz, str(tmp_path), 100)
    assert not found["ran"] and found["megabytes"] < 300 and not found["faults"]
    assert found["loaded"] and found["refused"]


def test_a_time_zone_of_dateutil_and_a_nul_in_a_level_are_kept(tmp_path):
    zone = tz.gettz("Europe/Oslo") if pd.__version__ >= "3" else tz.tzoffset(None, 3600)
    days = pd.date_range("2021-02-01", periods=120, tz=zone)
    data = DATA.assign(f=np.resize(["a\0b", "a\0c"], 120)).set_axis(days)
    fit = pmr.Mixture("y ~ x + f", data).fit()
    fit.save(tmp_path / "fit.nc")
    loaded = pmr.load(tmp_path / "fit.nc")
    assert (loaded.classify().index == days).all() and not loaded.classify().index.hour.any()
    assert fit.params.sizes["term"] == 3
    np.testing.assert_allclose(loaded.predict(data), fit.predict())
