"""What the tests share with the examples in docstrings, which may draw plots and write files."""

import gc
import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")
# numba and PyTensor keep millions of objects, which Python would otherwise search too often.
gc.set_threshold(50_000)

if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    # PyTensor locks its folder while it compiles C, so workers that shared one would wait for each
    # other. The tests' models are so small that optimising their C takes longer than running it.
    folder = Path.home() / ".pytensor" / worker
    flags = f"base_compiledir={folder},cmodule__remove_gxx_opt=True"
    os.environ["PYTENSOR_FLAGS"] = f"{flags},{os.environ.get('PYTENSOR_FLAGS', '')}"


@pytest.fixture(autouse=True)
def scratch_space_for_doctests(request, tmp_path_factory, monkeypatch):
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    monkeypatch.chdir(tmp_path_factory.mktemp("doctest"))
    yield
    from matplotlib import pyplot

    pyplot.close("all")
