"""What the benchmarks share: data, clocks, and a way to call R."""

import json
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymixreg as pmr

FIVE_TERMS = "y ~ x0 + x1 + x2 + x3"
COEF = np.array([[0, 1, -1, 0.5, 0], [8, -1, 0, 1, 0.5], [16, 0, 1, -1, 1]])
PARALLEL = {"proportions": [0.5, 0.5], "coef": [[0, 1], [4, 1]], "sigma": [1, 1]}


class MissingPeerError(Exception):
    pass


def survey():
    """Simulated answers to four questions, from three classes that overlap."""
    return pd.read_csv(Path(__file__).with_name("data") / "survey.csv")


def three_planes(n, seed=0, persistence=0.0):
    """Well-separated components in five terms, and each row's component."""
    rng = np.random.default_rng(seed)
    X, labels = rng.normal(size=(4, n)), rng.choice(3, n, p=[0.5, 0.3, 0.2])
    if persistence:
        labels = labels[np.maximum.accumulate(np.arange(n) * (rng.random(n) > persistence))]
    y = COEF[labels, 0] + rng.normal(size=n)
    for term, x in enumerate(X, start=1):
        y += COEF[labels, term] * x
    return pd.DataFrame({f"x{j}": x for j, x in enumerate(X)} | {"y": y}), labels


def switching_planes(n):
    return three_planes(n, persistence=0.9)[0]


def parallel_lines(n, rng):
    x = rng.uniform(-1, 3, n)
    return pd.DataFrame({"x": x, "y": rng.normal(x + 4 * rng.integers(2, size=n))})


def timed(function, repeats=1):
    """The median seconds of a call, and its last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def without_doubts(function, *arguments, **keywords):
    """For runs that are cut short or fitted to noise on purpose, where our warning is expected."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmr.MixtureWarning)
        return function(*arguments, **keywords)


def in_r(package, code, data):
    """Run R code on the frame `d`. It ends with a list of numbers, which comes back as a dict."""
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise MissingPeerError(f"R's {package}")
    with tempfile.TemporaryDirectory() as folder:
        data.astype(float).to_numpy().T.tofile(Path(folder, "data"))
        script = f"""
            library({package}); set.seed(1)
            d <- as.data.frame(matrix(readBin("data", "double", {data.size}), {len(data)}))
            names(d) <- c({json.dumps(list(data))[1:-1]})
            seconds <- function(work) system.time(work)[["elapsed"]]
            found <- local({{ {code} }})
            for (name in names(found)) writeBin(as.double(found[[name]]), paste0(name, ".out"))
        """
        Path(folder, "peer.R").write_text(script)
        run = subprocess.run(["Rscript", "peer.R"], cwd=folder, capture_output=True, text=True)
        if run.returncode:
            raise RuntimeError(run.stderr)
        return {path.stem: np.fromfile(path).squeeze()[()] for path in Path(folder).glob("*.out")}
