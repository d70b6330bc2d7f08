"""A posterior's draws, modes and evidence, in a record."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import Layout
from pymixreg._sampling.priors import ChosenPriors, SavedPriors
from pymixreg._sampling.record import (
    Evidence,
    EvidenceSource,
    KnownEvidence,
    ModeDraws,
    NoEvidence,
    Sampled,
)
from pymixreg._storage import format as stored

_NOT_SAVED = (
    "The evidence of this posterior needs further chains, and had not been estimated when the "
    "posterior was saved. Call log_evidence() before save()."
)


def taken_apart(sampled: Sampled, layout: Layout) -> tuple[dict[str, Array], dict[str, Any]]:
    """Named arrays, and facts that JSON can hold."""
    arrays: dict[str, Array] = {}
    priors = sampled.priors
    for m, part in enumerate(sampled.parts):
        if isinstance(priors, ChosenPriors):
            part = replace(part, log_prior=priors.log_densities(part.draws))
        groups = {
            "draws": layout.to_user(part.draws),
            **{key: getattr(part, attribute) for key, attribute in stored.MODE_GROUPS.items()},
            "chains": {
                "positions": np.concatenate(part.chains),
                "lengths": np.array([len(chain) for chain in part.chains]),
            },
            "whole": {
                "spare": part.spare,
                "mass": np.array([part.mass, part.mass_mcse]),
                "arrangement": np.array([part.arrangement]),
            },
        }
        for group, values in groups.items():
            arrays |= {f"mode{m}.{group}.{name}": each for name, each in values.items()}
    facts: dict[str, Any] = {
        "n_modes": len(sampled.parts),
        "shape": [int(size) for size in sampled.shape],
        "method": sampled.method,
        "seed": sampled.seed,
        "fitted_mode": sampled.fitted_mode,
        "fitted_order": list(sampled.fitted_order),
    }
    if priors is not None:
        table = priors.describe()
        arrays["priors"] = table[list(stored.OF_PRIORS)].to_numpy()
        # The user's own distributions are code, and stay out of the file.
        written = priors.written if priors.written in ({}, "0.2") else None
        facts["priors"] = {"names": table["prior"].tolist(), "written": written}
    source = sampled.evidence if sampled.evidence.is_quick else NoEvidence(_NOT_SAVED)
    if isinstance(source, NoEvidence):
        return arrays, facts | {"no_evidence": source.reason}
    evidence = source.estimate()
    arrays["evidence"] = np.array([evidence.estimate, evidence.mcse])
    return arrays, facts | {"evidence_doubts": stored.warnings_record(source.diagnoses)}


def put_together(
    arrays: Mapping[str, Array], facts: Mapping[str, Any], problem: Problem
) -> Sampled:
    def group(m: int, name: str) -> dict[str, Array]:
        prefix = f"mode{m}.{name}."
        return {n.removeprefix(prefix): v for n, v in arrays.items() if n.startswith(prefix)}

    parts, known = [], problem.spec.layout.by_name
    for m in range(facts["n_modes"]):
        chains, whole = group(m, "chains"), group(m, "whole")
        draws = {
            n: known[n].from_user(v) if n in known else v for n, v in group(m, "draws").items()
        }
        mass, mass_mcse = whole["mass"].tolist()
        parts.append(
            ModeDraws(
                draws=draws,
                chains=np.split(chains["positions"], chains["lengths"].cumsum()[:-1]),
                spare=whole["spare"].astype(bool),
                mass=mass,
                mass_mcse=mass_mcse,
                arrangement=int(np.clip(whole.get("arrangement", [0])[0], 0, 10_000)),
                **{attribute: group(m, key) for key, attribute in stored.MODE_GROUPS.items()},
            )
        )
    evidence: EvidenceSource = (
        NoEvidence(facts["no_evidence"])
        if "no_evidence" in facts
        else KnownEvidence(
            Evidence(*arrays["evidence"].tolist()), stored.warnings_from(facts["evidence_doubts"])
        )
    )
    priors = None
    if about := facts.get("priors"):
        table = pd.DataFrame(arrays["priors"], problem.names, stored.OF_PRIORS)
        table.insert(0, "prior", about["names"])
        priors = SavedPriors(table, about["written"])
    shape = tuple(facts["shape"])
    sampled = Sampled(parts, shape, facts["method"], evidence, facts["seed"], priors=priors)
    order = tuple(facts.get("fitted_order", ()))
    return replace(sampled, fitted_mode=facts.get("fitted_mode", 0), fitted_order=order)
