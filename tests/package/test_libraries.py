"""What other libraries do not promise, the package does not assume."""

import re
import sys
from contextlib import nullcontext
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import in_a_process, lines, sample
from numpy.testing import assert_allclose

import pymixreg as pmr
from pymixreg._compiled.toolchain import compiler

DATA = lines(600).assign(site=np.arange(600) % 3)


def test_an_arrow_dictionary_is_a_factor():
    import pyarrow as pa

    levels = pd.Categorical(DATA["site"], [2, 0, 1])
    usual, arrow = (
        pmr.Mixture("y ~ x + site", DATA.assign(site=column)).fit()
        for column in (levels, pd.arrays.ArrowExtensionArray(pa.array(levels)))
    )
    assert arrow.params.equals(usual.params)


def test_polars_columns_outside_the_model_do_not_matter():
    import polars as pl

    data = pl.DataFrame(DATA.to_dict("list"))
    data = data.with_columns(a=pl.struct("x", "y"), b=pl.concat_list("x", "y"))
    data = data.with_columns(c=pl.col("b").list.to_array(2))
    if hasattr(pl, "Int128"):
        data = data.with_columns(d=pl.col("site").cast(pl.Int128))
    assert pmr.Mixture("y ~ x", data).fit().params.equals(pmr.Mixture("y ~ x", DATA).fit().params)


@pytest.mark.parametrize(
    ("first", "later"),
    [(["1", "2", "a"], ["a", "b", "c"]), (["1.000", "2.000", "3.000"], ["1.000,5", "20,5", "3"])],
    ids=["labels like numbers", "thousands like decimals"],
)
def test_text_is_read_alike_in_every_partition(first, later):
    import dask.dataframe as dd

    data = DATA.assign(site=np.where(DATA.index < 200, *np.take([first, later], DATA["site"], 1)))
    with pytest.warns(pmr.MixtureWarning) if first[0] == "1.000" else nullcontext():
        whole, parts = (pmr.Mixture("y ~ site", d, 1) for d in (data, dd.from_pandas(data, 3)))
    assert parts.fit().loglik == pytest.approx(whole.fit().loglik)


@pytest.mark.slow
def test_a_dask_fit_outlives_its_client():
    import dask.dataframe as dd
    from distributed import Client

    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        fit = pmr.Mixture("y ~ x", dd.from_pandas(DATA, 3)).fit(n_starts=1)
    assert_allclose(fit.summary()["sd"], pmr.Mixture("y ~ x", DATA).fit().summary()["sd"], 1e-3)


def test_a_level_that_is_not_listed_is_not_pooled_with_the_first():
    with pytest.raises(ValueError, match="leaves 2 out of its levels"):
        pmr.Mixture("y ~ C(site, levels=[0, 1])", DATA)


def test_the_settings_of_arviz_change_no_result():
    import arviz as az

    settings = {"stats.ci_prob": 0.5, "stats.ic_pointwise": False}
    if version("arviz").startswith("0."):
        settings |= {"stats.ic_scale": "deviance", "data.index_origin": 1}
    else:
        settings |= {"data.sample_dims": ["draw"], "stats.ci_kind": "eti"}

    def results():
        posterior = sample(pmr.Mixture("y ~ x", DATA[:100]))
        return [*posterior.summary().to_numpy().ravel(), posterior.loo().se]

    with az.rc_context(settings):
        other = results()
    assert_allclose(other, results())


def test_a_group_that_is_computed_twice_is_listed_once():
    posterior = sample(pmr.Mixture("y ~ x", DATA[:100]))
    posterior.compute_log_likelihood()
    idata = posterior.compute_log_likelihood()
    names = list(idata.groups() if callable(idata.groups) else idata.groups)
    assert len(names) == len(set(names))


def test_loo_takes_rows_whose_likelihood_is_certain():
    x = np.linspace(-5, 5, 200)
    data = {"x": x, "y": np.random.default_rng(0).normal(2 * x, 0.2).clip(0)}
    model = pmr.Mixture("y ~ x", data, 1, family=pmr.families.Censored("normal", lower=0))
    assert np.isfinite(sample(model).loo().se)


def test_the_scorer_takes_a_search_and_a_refit_forgets_the_last_family():
    from sklearn.model_selection import GridSearchCV

    X, y, scorer = DATA[["x"]], DATA["y"], pmr.log_likelihood_scorer
    search = GridSearchCV(pmr.MixtureRegressor(), {"n_components": [1, 2]}, cv=2, scoring=scorer)
    best = search.fit(X, y).best_estimator_
    assert scorer(search, X, y) == best.log_likelihood(X, y)
    best.set_params(family="poisson", n_components=1).fit(X, y.round().abs())
    assert not hasattr(best, "sigma_")


def test_the_key_of_the_cache_covers_every_file_that_numba_compiles():
    package = Path(pmr.__file__).parent
    texts = {path: path.read_text("utf-8") for path in package.rglob("*.py")}
    uses_numba = re.compile(r"^from numba|^import numba|^@routine|^@part|Routine\(", re.MULTILINE)
    # The one function of this file adds the file to its own key.
    compiled = {p for p, text in texts.items() if uses_numba.search(text) and p.name != "_fused.py"}
    assert package / "_em" / "vectors.py" in compiled <= set(compiler.compiled_sources())


def test_a_change_to_a_helper_of_the_loop_changes_that_key(monkeypatch):
    read, before = Path.read_bytes, compiler.fingerprint()
    monkeypatch.setattr(Path, "read_bytes", lambda p: read(p) + b"#" * (p.name == "vectors.py"))
    assert compiler.fingerprint.__wrapped__() != before


def fit_without_a_compiler():
    with pytest.raises(RuntimeError) as raised:
        pmr.Mixture("y ~ x", DATA).fit()
    return str(raised.value)


@pytest.mark.slow
def test_a_fit_without_numba_s_compiler_names_the_setting():
    assert "NUMBA_DISABLE_JIT" in in_a_process(fit_without_a_compiler, NUMBA_DISABLE_JIT="1")


def work_after_names_have_moved():
    import nutpie.compiled_pyfunc
    import pymc as pm
    import sklearn.utils.validation

    sys.modules["pymc.distributions.moments.means"] = None
    del pm.logprob.utils.local_check_parameter_to_ninf_switch
    del sklearn.utils.validation._check_sample_weight, nutpie.compiled_pyfunc.from_pyfunc
    model = pmr.Mixture("y ~ x", DATA)
    sample(model, sampler="nuts", priors={"x": pm.Normal.dist()})
    return len(model.to_pymc().free_RVs), pmr.MixtureRegressor().fit(
        DATA[["x"]], DATA["y"]
    ).n_components_


@pytest.mark.slow
def test_a_borrowed_name_that_moves_breaks_only_what_needs_it():
    assert in_a_process(work_after_names_have_moved) == [3, 2]


def save_without_room(folder):
    import resource

    fit = pmr.Mixture("y ~ x", DATA).fit()
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY))
    with pytest.raises(OSError, match="too large"):
        fit.save(f"{folder}/fit.nc")
    return fit.k


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It limits the size of files.")
def test_a_full_disk_raises_an_error_and_leaves_no_draft(tmp_path):
    assert in_a_process(save_without_room, str(tmp_path)) == 2 and not list(tmp_path.iterdir())
