"""Whether a posterior has a component that is small or spare, which decides its sampler."""

import numpy as np

from pymixreg._em.redundancy import Redundancy
from pymixreg._sampling.peaks import Gaussian
from pymixreg._sampling.target import Target

_FEW_UNITS = 20
"""A component with fewer ranges from a narrow spike to the whole of its prior."""
_UNITS_TO_JUDGE = 2000


def has_spare_component(target: Target, peak: Gaussian) -> bool:
    """Whether a model with fewer of the components that are described alike is plainly better."""
    spec, rows = target.spec, target.rows
    is_described_alike = np.bincount(spec.exchangeable_sets).max() > 1
    redundancy = Redundancy(spec, rows, rows.thinned(_UNITS_TO_JUDGE))
    return bool(is_described_alike and redundancy.count_spare(peak.centre))


def has_small_component(target: Target, peak: Gaussian) -> bool:
    rows = target.rows
    shares = target.spec.complete(rows, target.spec.layout.unpack(peak.centre))["proportions"]
    return bool(
        shares[target.spec.components.traits.has_parameters].min() * rows.frequencies.sum()
        < _FEW_UNITS
    )
