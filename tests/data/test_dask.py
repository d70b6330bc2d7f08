import os
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from helpers import doubts_allowed, lines
from numpy.testing import assert_allclose

import pymixreg as pmr
from pymixreg._data.partitions import Partitions

# Sorted by class and by level, so that no partition is typical. One level has only three rows.
DATA = lines(12_000).sort_values("label", ignore_index=True)
DATA = DATA.assign(
    site=np.repeat(["a", "b", "c"], [6000, 5997, 3]),
    z=np.sin(DATA.index),
    count=(DATA["y"] + 5).round().clip(0),
)
FORMULA, STEPS = "y ~ scale(x) + site", {"max_iter": 6, "tol": 0, "accelerate": False}


def partitioned():
    pieces = [DATA[:5000], DATA[:0], DATA[5000:9000], DATA[9000:]]
    return dd.from_map(lambda piece: piece, pieces, meta=DATA[:0])


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2,
        processes=True,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster) as client:
        yield client


def from_one_start(data, formula=FORMULA, method="em", **options):
    start = {"coef": [[1, 0.1, 0, 0], [2, 0.2, 0, 0]]}
    start |= {} if "family" in options else {"sigma": 1}
    # A damped Newton step depends on how the terms are rotated, which a Dask frame learns from a
    # sample. So only least squares takes the same path, and the other models must reach their end.
    steps = {"tol": 0, "max_iter": 60} if {"family", "mixing"} & set(options) else STEPS
    with doubts_allowed():
        model = pmr.Mixture(formula, data, shared=["site"], **options)
        return model.fit(method, start=start, **steps)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mixing": "~ center(z)"},
        {"method": "cem"},
        {"formula": "count ~ x + site", "family": "poisson", "offset": "z"},
    ],
)
def test_a_cluster_equals_memory(client, options):
    ours, plain = from_one_start(partitioned(), **options), from_one_start(DATA, **options)
    xr.testing.assert_allclose(ours.params, plain.params, rtol=1e-8, atol=1e-8)
    assert_allclose([ours.loglik, ours.icl], [plain.loglik, plain.icl], rtol=1e-10)


@pytest.mark.slow
def test_the_callers_functions_and_all_transforms_reach_the_workers(client):
    shift = 2.0
    moved = lambda values: np.log(values + shift)  # noqa: E731, F841
    formula = "scale(y) ~ bs(moved(x), df=4) + cr(z, df=3, constraints='center') + poly(x * z, 2)"
    ours, plain = (
        pmr.Mixture(formula, data, 1, offset="moved(z)").fit() for data in (partitioned(), DATA)
    )
    assert_allclose(ours.params["coef"], plain.params["coef"], rtol=1e-7)
    assert_allclose(ours.predict().compute(), plain.predict(), atol=1e-9)


@pytest.mark.slow
def test_a_worker_that_is_killed_mid_fit_changes_nothing(client, monkeypatch):
    victim, passes, visit = next(iter(client.run(os.getpid).values())), [], Partitions.map

    assert victim in [child.pid for child in psutil.Process().children(recursive=True)]

    def kill_at_the_third_pass(self, function):
        passes.append(function)
        if len(passes) == 3:
            os.kill(victim, signal.SIGKILL)
        return visit(self, function)

    monkeypatch.setattr(Partitions, "map", kill_at_the_third_pass)
    xr.testing.assert_allclose(
        from_one_start(partitioned()).params, from_one_start(DATA).params, rtol=1e-8, atol=1e-8
    )
    client.wait_for_workers(2, timeout=300)
    assert victim not in client.run(os.getpid).values()


@pytest.mark.slow
def test_the_search_errors_selection_and_lazy_rows(client):
    model, plain = pmr.Mixture("y ~ x", partitioned()), pmr.Mixture("y ~ x", DATA).fit()
    selection = pmr.select(model, [1, 2])
    fit = selection.best
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert len(fit._problem.table.frame) < len(DATA) / 3
    xr.testing.assert_allclose(
        fit.standard_errors("sandwich"), plain.standard_errors("sandwich"), rtol=1e-4
    )
    for name in ("responsibilities", "predict", "residuals", "classify"):
        lazy = getattr(fit, name)()
        assert isinstance(lazy, dd.DataFrame | dd.Series)
        assert lazy.compute().index.equals(DATA.index)
        assert np.abs(lazy.compute().to_numpy() - getattr(plain, name)().to_numpy()).mean() < 1e-4
    for call in (
        model.sample,
        fit.bootstrap,
        lambda: model.fit(trim=0.1),
        lambda: pmr.lr_test(model),
    ):
        with pytest.raises(ValueError, match="all rows at once"):
            call()


def test_all_partitions_are_checked():
    data = DATA.assign(
        count=DATA["count"].where(DATA.index != 7777, 2.5), x=DATA["x"].where(DATA.index > 1)
    )
    with pytest.raises(ValueError, match="row 7777"):
        pmr.Mixture("count ~ z", dd.from_pandas(data, 4), family="poisson")
    with pytest.warns(pmr.MixtureWarning, match="2 rows of 12,000"):
        fit = pmr.Mixture("y ~ x", dd.from_pandas(data, 4), 1).fit()
    assert isinstance(fit.predict(data.tail()), pd.Series)
    with pytest.raises(ValueError, match="all rows at once"):
        pmr.Mixture("y ~ z", dd.from_pandas(data, 4), group="site")
