"""A fit's estimate and its covariances, in a record."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymixreg._arrays import Array, Params, Sums
from pymixreg._em.estimate import Estimate
from pymixreg._em.fitting import Solution
from pymixreg._em.optima import Optimum
from pymixreg._em.verdicts import Verdict
from pymixreg._inference.covariance import Covariance
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import Layout
from pymixreg._storage import format as stored
from pymixreg._storage.format import Record
from pymixreg._storage.model import require_params
from pymixreg._storage.schema import require


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class EstimateWithoutRows(Estimate):
    """It keeps what would otherwise be computed from the rows."""

    known_params: Params
    loglik: float

    @cached_property
    def params(self) -> Params:
        return self.known_params

    @cached_property
    def sums(self) -> Sums:
        return {"loglik": self.loglik}


def record_of(estimate: Estimate) -> Record:
    layout, chain = estimate.problem.spec.layout, estimate.chain
    return {
        "settings": stored.SETTINGS.record_of(estimate.settings),
        "params": estimate.params,
        "loglik": estimate.sums["loglik"],
        "optima": [_optimum_record(layout, each) for each in estimate.solution.optima],
        "unconfirmed": estimate.solution.unconfirmed,
        "chain": chain and stored.CHAIN.record_of(chain),
    }


def _optimum_record(layout: Layout, optimum: Optimum) -> Record:
    with np.errstate(all="ignore"):
        params = layout.unpack(optimum.free) if np.isfinite(optimum.free).all() else None
    return {
        "params": params,
        "history": optimum.history,
        "converged": optimum.converged,
        "verdict": optimum.verdict and (optimum.verdict.kind, optimum.verdict.reason),
        "n_reached": optimum.n_reached,
    }


def estimate_from(record: Record, problem: Problem) -> Estimate:
    layout, settings = problem.spec.layout, stored.SETTINGS.build(record["settings"])
    require(record["optima"] and record["optima"][0]["params"], "the optima")
    require(all(len(each["history"]) for each in record["optima"]), "the history of an optimum")
    for each in (record, *record["optima"]):
        require_params(problem, each["params"] or record["params"])
    if record["chain"]:
        require_params(problem, record["chain"]["draws"], 1, whole=False)
    nowhere = np.full(layout.size, np.nan)
    optima = tuple(_optimum(layout, each, nowhere) for each in record["optima"])
    chain = record["chain"] and stored.CHAIN.build(
        record["chain"], mean=layout.pack(record["params"])
    )
    sample: Any = problem.source
    solution = Solution(problem.spec, optima, sample, record["unconfirmed"])
    if problem.has_rows:
        return Estimate(problem, settings, solution, chain)
    known = {"known_params": record["params"], "loglik": record["loglik"]}
    return EstimateWithoutRows(problem, settings, solution, chain, **known)


def _optimum(layout: Layout, record: Record, nowhere: Array) -> Optimum:
    verdict, free = None if record["verdict"] is None else Verdict(*record["verdict"]), nowhere
    try:
        with np.errstate(all="ignore"):
            free = free if record["params"] is None else layout.pack(record["params"])
    except np.linalg.LinAlgError:
        # An optimum that was set aside may have a covariance that has collapsed.
        if verdict is None:
            raise
    return Optimum(free, record["history"], record["converged"], verdict, record["n_reached"])


def covariance_record(estimate: Estimate, covariance: Covariance) -> Record:
    """With it go the slopes of the parameters, which say what its coordinates mean."""
    return {
        "free": covariance.free,
        "flat": covariance.flat,
        "matrix": covariance.matrix,
        "notes": stored.warnings_record(covariance.diagnoses),
        "held": covariance.held,
        "slopes": covariance.slopes,
        "axes": _axes(estimate),
    }


def covariance_from(record: Record, estimate: Estimate) -> Covariance:
    """Carry a covariance over to the free coordinates of the loaded model."""
    size, n_shown = len(estimate.free), len(estimate.problem.names)
    shapes = [record[name].shape for name in ("free", "matrix", "slopes", "held")]
    require(shapes == [(size, size), (n_shown, n_shown), (size, n_shown), (size,)], "a covariance")
    old, new = record["axes"], _axes(estimate)
    before, after = (np.hstack([each[name] for name in new]) for each in (old, new))
    forwards, held = _in_terms_of(before, after), record["held"]
    return Covariance(
        forwards.T @ record["free"] @ forwards,
        np.linalg.qr(forwards.T @ record["flat"])[0],
        record["matrix"],
        stored.warnings_from(record["notes"]),
        np.abs(forwards[held]).sum(axis=0) > np.abs(forwards[~held]).sum(axis=0),
        _in_terms_of(after, before) @ record["slopes"],
    )


def _axes(estimate: Estimate) -> Params:
    """For each parameter, its (coordinate, entry) slopes."""
    size = len(estimate.free)
    moved = estimate.problem.spec.layout.unpack(estimate.free + 1e-30j * np.eye(size))
    return {n: 1e30 * v.imag.reshape(size, v.size // max(size, 1)) for n, v in moved.items()}


def _in_terms_of(rows: Array, basis: Array) -> Array:
    """The matrix that takes the rows of `basis`, which may differ vastly in length, to `rows`."""
    lengths = np.linalg.norm(basis, axis=1)
    lengths[lengths == 0] = 1.0
    found = np.linalg.lstsq((basis / lengths[:, None]).T, rows.T, rcond=None)[0].T
    # Coordinates that move no entry in common are unrelated, whatever rounding may say.
    return np.where(np.abs(rows) @ np.abs(basis).T > 0, found / lengths, 0.0)
