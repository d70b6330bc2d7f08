"""Compiled code under a shortage of memory, a damaged cache, signals and unusual settings."""

import gc
import os
import signal
import sys
import threading

import numpy as np
import pytest
from helpers import cap_memory, doubts_allowed, in_a_process, lines, megabytes, sample

import pymixreg as pmr

pytestmark = pytest.mark.slow

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")


def fit_one_huge_group():
    def model(n, k):
        data = lines(n).assign(g=np.minimum(np.arange(n) // 5, 99))
        return pmr.Mixture("y ~ x", data, k, group="g")

    endings = []
    with doubts_allowed():
        model(600, 2).fit(n_starts=1)
        huge = model(2_000_000, 8)
        for spare in (150, 300, 450, 600):
            cap_memory(megabytes("VmSize") + spare)
            try:
                huge.fit(n_starts=1, max_iter=2, progressbar=False)
            except MemoryError as error:
                endings.append(str(error))
    return endings


@on_linux
def test_a_failed_allocation_is_a_memory_error():
    assert any("a pass over the data" in each for each in in_a_process(fit_one_huge_group))


def smallest_compiled_work():
    from pymixreg._compiled.em.blocks import normalise

    return normalise(np.zeros(16), 2, 8, 8, np.ones(8), np.zeros(16))


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_rebuilt(suffix, tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "0"}
    in_a_process(smallest_compiled_work, **settings)
    files = list(tmp_path.rglob(f"*.{suffix}"))
    for file in files:
        file.write_bytes(file.read_bytes()[:100])
    assert files and in_a_process(smallest_compiled_work, **settings) == pytest.approx(np.log(256))


def growth_over_data_sets():
    sizes = []
    for seed in range(40):
        for options in (
            {"family": ["normal", pmr.families.Noise()]},
            {"formulas": {"sigma": "~ x"}},
        ):
            with doubts_allowed():
                pmr.Mixture("y ~ x", lines(100, seed=seed), **options).fit(n_starts=2)
        if seed in (9, 39):
            gc.collect()
            sizes.append(megabytes("VmRSS"))
    return sizes[1] - sizes[0]


@on_linux
def test_memory_does_not_grow_with_the_number_of_data_sets():
    # One more compiled density for each data set would take about a megabyte each.
    assert in_a_process(growth_over_data_sets) < 8


def endings_under_signals(kind):
    """How repeated work ends, each time that the user's handler raises an exception during it."""
    if kind == "nuts":
        model, error = pmr.Mixture("y ~ x", lines(20_000)), TimeoutError
        options = {"sampler": "nuts", "chains": 1, "start": model.fit(), "modes": "best"}
        work, delays = lambda: sample(model, 1500, **options), (0.3, 0.7)
        sample(model, 20, tune=20, **options)
    else:
        import pymc as pm

        family = pmr.families.FromPyMC(pm.VonMises, {"mu": "identity", "kappa": "log"})
        angles = np.random.default_rng(0).vonmises(np.resize([-1, 1], 2000), 9)
        model, error = pmr.Mixture("y ~ 1", {"y": angles}, family=family), KeyboardInterrupt
        work, delays = lambda: model.fit(n_starts=3), np.linspace(0.05, 0.3, 6)
        work()
    raised, endings = [], []

    def handler(*_):
        raised.append(error)
        raise error

    signal.signal(signal.SIGUSR1, handler)
    for number, delay in enumerate(delays):
        try:
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGUSR1)).start()
            while len(raised) == number:
                work()
            endings.append("swallowed")
        except error:
            endings.append("raised")
    return endings


@on_linux
@pytest.mark.parametrize("kind", ["nuts", "interpreted density"])
def test_the_exception_of_a_signal_handler_reaches_the_user(kind):
    assert set(in_a_process(endings_under_signals, kind)) == {"raised"}


def in_single_precision():
    import pymc as pm

    model = pmr.Mixture("y ~ x", lines(600, coef=((0, 1), (9, 1))))
    with pytest.raises(ValueError, match="floatX"):
        model.to_pymc()
    return float(sample(model, 100, priors={"sigma": pm.HalfNormal.dist(3)}).params["sigma"].mean())


def test_priors_work_where_pytensor_is_set_to_single_precision():
    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},floatX=float32"
    found = in_a_process(in_single_precision, PYTENSOR_FLAGS=flags)
    assert found == pytest.approx(1, abs=4 / np.sqrt(2 * 600))
