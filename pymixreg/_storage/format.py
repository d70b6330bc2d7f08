"""The stored format: every name in a file, the form of its value, and the class that it stands for.

Released names never change. If a class or an attribute is renamed, only its mapping here does.
The manual's page on saving describes the same format.
"""

from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias, get_args

import numpy as np
import pandas as pd

from pymixreg import families, mixing
from pymixreg._data import times
from pymixreg._data.columns import ReadAs, Reading
from pymixreg._data.design import Design
from pymixreg._data.limits import MOST_COMPONENTS, MOST_FORMULAS, MOST_TERMS
from pymixreg._data.request import Request, ResponseKind
from pymixreg._diagnoses import Code, Diagnosis
from pymixreg._em.steps import Settings
from pymixreg._em.stochastic import SemChain
from pymixreg._model.named_restrictions import NamedRestrictions
from pymixreg._storage import schema
from pymixreg._storage.schema import Absent, Distinct, Fields, Map, NumericArray
from pymixreg.families._mixed_items import MixedItems
from pymixreg.families._names import BY_NAME
from pymixreg.families._random_effects import NormalWithRandomEffects, WithRandomEffects
from pymixreg.families._wider_outliers import WiderOutliers
from pymixreg.mixing._independent import Constant
from pymixreg.mixing._logistic import Logistic

Record: TypeAlias = dict[str, Any]

VERSION = 3
"""Raise it only for a change that an earlier release would misread."""

_NOTHING, _NUMBER, _ROLE = type(None), (int, float), set(get_args(ReadAs))
_MOST_PARTS = 10 * MOST_FORMULAS
"""More formulas and special columns than any model can have."""
_PARAMS, _VECTOR, _MATRIX = Map(str, NumericArray()), NumericArray(1), NumericArray(2)

_EXPRESSION = {
    "text": str,
    "source": str,
    "aliases": Map(str, Hashable),
    "roles": Map(Hashable, _ROLE),
    "constants": Map(str, object),
    "own": Map(str, bool),
    "levels": (_NOTHING, Distinct),
    "only_for": (_NOTHING, bytes),
}
_CODING = {
    "terms": [[[str]]],
    "expressions": [_EXPRESSION],
    "factors": (_NOTHING, Map(str, tuple)),
    "names": [str],
    "places": [[range(MOST_TERMS)]],
}
REQUEST = Fields(
    Request,
    {
        "formula": (str, [Hashable]),
        "kind": set(get_args(ResponseKind)),
        "shared": [str],
        "designs": Map(str, (str, [Hashable]), _MOST_PARTS),
        "columns": Map(str, Hashable, _MOST_PARTS),
        "in_mean": [str],
        "ordered": bool,
        "nominal": Absent(bool),
        "has_levels": Absent(bool),
        "missing": (_NOTHING, {"keep", "drop"}),
        "measured": [Hashable],
        "special_values": Absent([_NUMBER]),
        "initial": Absent((_NOTHING, {"stationary", "estimated"})),
        "time_unit": Absent((_NOTHING, set(times.UNITS))),
        "time_step": Absent(float),
        "bottom": Absent((_NOTHING, float)),
        "of_group": Absent(bool),
    },
)
READING = Fields(
    Reading,
    {
        "name": Hashable,
        "kind": {"number", "boolean", "bound", "date", "duration", "factor", "text", "label"},
        "origin": (_NOTHING, pd.Timestamp),
        "levels": (_NOTHING, Distinct),
        "ordered": Absent(bool),
        "epsilon": Absent(float),
        "in_days": Absent(bool),
        "decimal_point": Absent((_NOTHING, {".", ","})),
        "labels": Absent((_NOTHING, Distinct)),
    },
)
DESIGN = Fields(
    Design,
    {
        "terms": [str],
        "shared": _VECTOR,
        "basis": _MATRIX,
        "centred": bool,
        "bulk": Absent((_NOTHING, _MATRIX)),
    },
)
_OUTLINE = {
    "size": [_NUMBER],
    "size_in_words": str,
    "mean": _VECTOR,
    "sd": _VECTOR,
    "spreads": Absent(Map(Hashable, float)),
    "design_df": Absent(float),
}
RESTRICTIONS = Fields(
    NamedRestrictions, {"fixed": Map(str, _NUMBER), "shared": Map(str, [int]), "labelled": [int]}
)
_MODEL = {
    "k": range(1, MOST_COMPONENTS + 1),
    "family": dict,
    "mixing": dict,
    "constants": Map(Hashable, float),
    "demands": RESTRICTIONS,
    "min_sigma_ratio": _NUMBER,
    "fineness": Absent(range(1, 9)),
    "encoder": {
        "request": REQUEST,
        "members": Absent(Map(str, REQUEST, MOST_FORMULAS)),
        "uses": Map(str, Map(Hashable, _ROLE), _MOST_PARTS),
        "readings": [READING],
        "keys": Absent([Hashable]),
        "codings": Map(str, _CODING, _MOST_PARTS),
        "designs": Map(str, DESIGN, _MOST_PARTS),
    },
    "rows": Absent(
        {
            "frame": pd.DataFrame,
            "kept": _VECTOR,
            "check": float,
            "checked_at": _PARAMS,
            "empty_clusters": Absent([range(2**62)]),
        }
    ),
    "steps": Absent({"frame": pd.DataFrame, "has_row": _VECTOR}),
    "outline": Absent(_OUTLINE),
}

SETTINGS = Fields(
    Settings,
    {
        "method": {"em", "cem", "sem"},
        "tol": (_NOTHING, float),
        "max_iter": int,
        "accelerate": bool,
        "posterior_weighted": bool,
        "trim": _NUMBER,
    },
)
CHAIN = Fields(SemChain, {"draws": _PARAMS, "history": _VECTOR, "burn_in": int, "n_rejected": int})
_WARNINGS = [(str, [str])]
"""Each is its code, its message and its remedy. In format 1 it is one text."""
_ESTIMATE = {
    "settings": SETTINGS,
    "params": _PARAMS,
    "loglik": float,
    "optima": [
        {
            "params": (_NOTHING, _PARAMS),
            "history": _VECTOR,
            "converged": bool,
            "verdict": (_NOTHING, [str]),
            "n_reached": int,
        }
    ],
    "unconfirmed": bool,
    "chain": (_NOTHING, CHAIN),
}
_COVARIANCE = {
    **dict.fromkeys(("free", "flat", "matrix", "slopes"), _MATRIX),
    "notes": _WARNINGS,
    "held": _VECTOR,
    "axes": Map(str, _MATRIX),
}
_RESULTS = {
    "Fit": {
        "estimate": _ESTIMATE,
        "notes": _WARNINGS,
        "from_rows": Absent(
            dict.fromkeys(("total_entropy", "n_counted", "n_trimmed", "fewest_rows"), _NUMBER)
            | {"proportion_draws": Absent([NumericArray()]), "shares_at_entry": Absent([_NUMBER])}
        ),
        "profile": Absent(_MATRIX),
        "covariances": Absent(Map({"observed", "expected", "sandwich"}, _COVARIANCE)),
    },
    "Bootstrap": {
        "kind": {"pairs", "parametric"},
        "n_failed": range(10_000_001),
        "n_switched": int,
        "estimate": _ESTIMATE,
        "draws": _PARAMS,
    },
    "Posterior": {
        "arrays": Map(str, np.ndarray),
        "facts": {
            "n_modes": range(1, 1000),
            "shape": [int],
            "method": str,
            "seed": int,
            "no_evidence": Absent(str),
            "evidence_doubts": Absent(_WARNINGS),
            "others": Absent([{"name": str, "dims": [str]}]),
            "offset": Absent((_NOTHING, str)),
            "notes": _WARNINGS,
            "priors": Absent({"names": [str], "written": (_NOTHING, {"0.2"}, Map(str, str, 0))}),
            "shown_modes": [range(1000)],
            "fitted_mode": Absent(range(1000)),
            "fitted_order": Absent([range(1000)]),
        },
    },
}
"""By the kind of result."""

FROM_ROWS = {
    "total_entropy": "_total_entropy",
    "n_counted": "_n_counted",
    "n_trimmed": "_n_trimmed",
    "fewest_rows": "_fewest_rows",
    "proportion_draws": "_proportion_draws",
    "shares_at_entry": "_shares_at_entry",
}
"""What a `Fit` keeps when it is saved without its rows, and the property that caches each."""
MODE_GROUPS = {
    "statistics": "statistics",
    "diagnostics": "diagnostics",
    "label_free": "label_free",
    "log_prior": "log_prior",
}
"""A posterior's arrays are named `mode0.draws.coef` and so on. These groups are attributes of a
mode, `draws` is on the user's scale, `chains` holds `positions` and `lengths`, and `whole` holds
`spare`, `mass` and `arrangement`."""
OF_PRIORS = ["median", "sd", "lower", "upper"]
"""The columns of a posterior's array `priors`."""


def _option(cls: Any, *keys: str) -> Fields:
    return Fields(cls, dict.fromkeys(keys, object))


OPTIONS = {
    "Binomial": _option(families.Binomial),
    "Categorical": _option(families.Categorical),
    "Censored": _option(families.Censored, "family", "lower", "upper", "event", "until", "entry"),
    "Cured": _option(families.Cured),
    "Gamma": _option(families.Gamma, "link"),
    "Hurdle": _option(families.Hurdle, "family"),
    "Kernel": _option(families.Kernel, "blocks", "bandwidth"),
    "LocationScale": _option(families.LocationScale, "blocks", "bandwidth"),
    "Multinomial": _option(families.Multinomial),
    "MultivariateNormal": _option(families.MultivariateNormal, "covariance", "missing"),
    "Noise": _option(families.Noise, "lower", "upper"),
    "Normal": _option(families.Normal),
    "PointMass": _option(families.PointMass, "value"),
    "Poisson": _option(families.Poisson),
    "StudentT": _option(families.StudentT, "nu"),
    "SymmetricLocation": _option(families.SymmetricLocation, "bandwidth"),
    "ZeroInflated": _option(families.ZeroInflated, "family"),
    "IntegratedBeta": _option(mixing.IntegratedBeta, "a", "b", "lower"),
    "IntegratedDirichlet": _option(mixing.IntegratedDirichlet, "alpha"),
    "Local": _option(mixing.Local, "column", "bandwidth", "kernel", "power"),
    "Markov": _option(mixing.Markov, "formula", "sequence", "time", "initial"),
    "NegativeBinomial": _option(type(BY_NAME["negative_binomial"])),
    "LogNormal": _option(type(BY_NAME["lognormal"])),
    "Weibull": _option(type(BY_NAME["weibull"])),
    "Exponential": _option(type(BY_NAME["exponential"])),
    "LogLogistic": _option(type(BY_NAME["loglogistic"])),
    "Beta": _option(type(BY_NAME["beta"])),
    "Ordinal": _option(type(BY_NAME["ordinal"])),
    "Nominal": _option(type(BY_NAME["nominal"])),
    "Choice": _option(families.Choice, "among"),
    "MixedItems": _option(MixedItems, "normal", "categorical"),
    "NormalWithRandomEffects": _option(NormalWithRandomEffects),
    "WithRandomEffects": _option(WithRandomEffects, "family"),
    "WiderOutliers": _option(WiderOutliers),
    "Constant": _option(Constant),
    "Logistic": _option(Logistic, "formula"),
}
"""What the user wrote as `family=` or `mixing=`. `FamilyList`, `JointFamilies` and `FromPyMC` have
records of their own."""

_PHRASES: dict[str, Code] = {
    "is a point mass": "point_mass",
    "not identifiable": "not_identifiable",
    "No row has both columns": "not_identifiable",
    "has a wild value": "wild_value",
    "The data do not support": "unsupported_k",
    "look redundant": "redundant_components",
    "did not converge": "not_converged",
    "has only one value within": "constant_column",
    "exactly collinear": "collinear_columns",
    "at the Poisson limit": "parameter_at_limit",
    "holds only one group": "lone_group",
    "random_cov of component": "singular_random_cov",
    "next to no rows": "unseen_level",
    "no finite best value": "no_finite_estimate",
    "SEM drew too few": "sem_rejections",
    "information matrix is singular": "singular_information",
    "at the edge of their range": "on_boundary",
    "clusters are few": "few_clusters",
    "The log evidence": "uncertain_evidence",
    "diverged": "divergences",
    "R-hat reaches": "high_r_hat",
    "effective draws": "few_effective_draws",
    "masses of the modes": "uncertain_masses",
    "is improper": "improper_prior",
    "modes were sampled": "unsampled_modes",
    "The labels switch": "label_switching",
    "sit in different modes": "chains_in_different_modes",
    "no chain visited": "missed_mode",
}
"""The codes of the warnings that format 1 holds as plain text."""


def warnings_record(diagnoses: Iterable[Diagnosis]) -> list[list[str]]:
    return [[each.code, each.message, each.remedy] for each in diagnoses]


def warnings_from(record: Iterable[Any]) -> tuple[Diagnosis, ...]:
    def recognised(text: str) -> Diagnosis:
        return Diagnosis(
            next((c for phrase, c in _PHRASES.items() if phrase in text), "other"), text
        )

    return tuple(recognised(each) if isinstance(each, str) else Diagnosis(*each) for each in record)


def check(record: Any) -> None:
    schema.check(record, {"model": _MODEL, "kind": set(_RESULTS)}, "record")
    schema.check(record, {"result": _RESULTS[record["kind"]]}, "record")
