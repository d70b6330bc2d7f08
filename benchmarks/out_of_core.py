"""Fit from Parquet files that are larger than all the workers' memory together."""

import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
from common import COEF, FIVE_TERMS, three_planes, timed
from distributed import Client, LocalCluster

import pymixreg as pmr

FILES, ROWS, WORKERS, LIMIT = 100, 400_000, 2, 0.7e9


def main(folder):
    for number in range(FILES):
        three_planes(ROWS, seed=number)[0].to_parquet(
            folder / f"part{number}.parquet", use_dictionary=False
        )
    size = sum(path.stat().st_size for path in folder.glob("*.parquet"))
    print(
        f"{FILES * ROWS:,} rows in {size / 1e9:.2f} GB; {WORKERS} workers of {LIMIT / 1e9} GB",
        flush=True,
    )
    # Compile first: the compiler alone would take a good part of such a small worker's memory.
    pmr.Mixture(FIVE_TERMS, three_planes(200_000)[0], 3).fit()
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    cluster = LocalCluster(n_workers=WORKERS, threads_per_worker=1, memory_limit=LIMIT, **local)
    with cluster, Client(cluster):
        frame = dd.read_parquet(folder / "*.parquet")
        reading, model = timed(lambda: pmr.Mixture(FIVE_TERMS, frame, 3))
        fitting, fit = timed(model.fit)
    error = np.abs(fit.params.coef.values - COEF).max()
    print(f"Read in {reading:.0f} s, and fitted in {fitting:.0f} s ({fit.n_iter} iterations).")
    print(f"The largest error of a coefficient is {error:.4f}.")
    assert fit.converged and error < 5 / np.sqrt(0.2 * FILES * ROWS)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
