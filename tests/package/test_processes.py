"""Imports, threads, processes and interruptions."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import psutil
import pytest
from helpers import sample

import pymixreg as pmr
from pymixreg._messages import warnings_dropped

pytestmark = pytest.mark.slow

TONE = """import pymixreg as pmr
model = pmr.Mixture("tuned ~ stretchratio", pmr.datasets.load("tone"))
"""


def start(code, **options):
    return subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, **options
    )


def test_fitting_does_not_import_the_samplers():
    heavy = "{'pymc', 'pytensor', 'arviz', 'nutpie', 'sklearn', 'dask', 'matplotlib'}"
    code = TONE + f"repr(model.fit()); import sys; print({heavy} & set(sys.modules))"
    assert start(code).communicate()[0] == "set()\n"


def test_results_pickle_to_another_process(tone_model, tone_fit, tmp_path):
    results = [tone_fit, tone_fit.bootstrap(5, "parametric", random_seed=0), sample(tone_model, 30)]
    (tmp_path / "results").write_bytes(pickle.dumps(results))
    code = (
        "import pickle; results = pickle.load(open('results', 'rb'))\n"
        "print([float(r.bands()['upper'].sum()) for r in results])"
    )
    assert start(code, cwd=tmp_path).communicate()[0].strip() == str(
        [float(r.bands()["upper"].sum()) for r in results]
    )


def test_threads_share_a_model(tone_model):
    def work(seed):
        return tone_model.fit(random_seed=seed).loglik

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(16))) == list(map(work, range(16)))


def copy_of_the_package(folder):
    copy = folder / "pymixreg"
    shutil.copytree(Path(pmr.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    return copy


# Unoptimised code compiles in less time, and is cached in the same way.
QUICK = os.environ | {"NUMBA_OPT": "0", "PYTHONPATH": ""}
# The smallest piece of work that calls one compiled routine from another.
DENSITY = """import numpy as np
from pymixreg._compiled.em.blocks import normalise
print(round(normalise(np.zeros(16), 2, 8, 8, np.ones(8), np.zeros(16)), 3))
"""


def test_an_upgrade_that_changes_only_a_callee_is_compiled_anew(tmp_path):
    source = copy_of_the_package(tmp_path) / "_compiled" / "toolchain" / "special.py"

    def run():
        return start(DENSITY, cwd=tmp_path, env=QUICK, stderr=subprocess.PIPE).communicate()

    first, second = run(), run()
    assert first[0] == second[0] == "5.545\n"  # Eight times log 2.
    assert "compiling" in first[1]
    assert "compiling" not in second[1]
    source.write_text(source.read_text().replace("power * math.log(2) +", "power * 10 +"))
    assert run()[0] == "80.0\n"


def test_a_cache_that_cannot_be_written(tmp_path):
    # A file where each cache folder would go stops even root from writing there.
    (copy_of_the_package(tmp_path) / "_compiled" / "em" / "__pycache__").touch()
    (tmp_path / "file").touch()
    locked = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "file" / "cache")
    )
    assert start(DENSITY, cwd=tmp_path, env=QUICK | locked).communicate()[0] == "5.545\n"
    assert not list(tmp_path.rglob("*.nbc"))


def test_threads_and_processes_fill_a_cold_cache_and_its_code_rounds_alike(tmp_path):
    code = TONE + (
        "from concurrent.futures import ThreadPoolExecutor as Pool\n"
        "print(*{f.loglik for f in Pool(2).map(lambda _: model.fit(), range(2))})"
    )
    cold = QUICK | {"NUMBA_CACHE_DIR": str(tmp_path)}
    together = [start(code, env=cold) for _ in range(2)]
    results = [run.communicate()[0] for run in together]
    assert list(tmp_path.rglob("*.nbc"))
    assert results == [start(code, env=cold).communicate()[0]] * 2
    assert float(results[0]) == pytest.approx(145.417, abs=1e-3)


def test_trials_of_a_formula_on_threads_leave_other_warnings_heard():
    entered, leave = [Event(), Event()], [Event(), Event()]

    def trial(number):
        with warnings_dropped():
            warnings.warn("of a trial", UserWarning, stacklevel=1)
            entered[number].set()
            leave[number].wait(60)

    with warnings.catch_warnings(record=True, action="always") as heard:
        with ThreadPoolExecutor(2) as pool:
            # The first to enter is the first to leave, which is what restores a stale filter.
            trials = [(pool.submit(trial, i), entered[i].wait(60))[0] for i in (0, 1)]
            warnings.warn("during", UserWarning, stacklevel=1)
            for event, each in zip(leave, trials, strict=True):
                event.set()
                each.result()
        warnings.warn("after", UserWarning, stacklevel=1)
    assert [str(each.message) for each in heard] == ["during", "after"]


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "work",
    [
        "model.fit('sem', max_iter=10**7)",
        "model.fit().bootstrap(10**5, cores=2)",
        "model.sample(draws=10**6, chains=2)",
    ],
)
def test_ctrl_c_stops_long_work_and_leaves_the_model_usable(work, tone_fit):
    code = TONE + (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"model.fit(); {'import nutpie; ' * ('sample' in work)}print('ready', flush=True)\n"
        f"try: {work}\n"
        "except KeyboardInterrupt: print(round(model.fit().loglik, 3), flush=True)\n"
        "sys.stdin.read()"
    )
    with start(code, stdin=subprocess.PIPE) as run, ThreadPoolExecutor(1) as pool:
        try:
            assert run.stdout.readline() == "ready\n"
            time.sleep(4)
            run.send_signal(signal.SIGINT)
            # Each piece of work would otherwise take many minutes. This bounds a hang, not speed.
            assert pool.submit(run.stdout.readline).result(60) == "145.417\n"
            children = [" ".join(child.cmdline()) for child in psutil.Process(run.pid).children()]
            assert not [child for child in children if "LokyProcess" in child]
        finally:
            run.kill()
