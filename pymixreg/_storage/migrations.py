"""Making a record of an earlier format say in full what its model was.

A saved result keeps the model that it was fitted with. Where a default that the record left
implicit has since changed, the old one is written in here.
"""

from pymixreg._data.request import MIXING, formula_part
from pymixreg._storage.format import Record


def migrate(record: Record, version: int) -> None:
    if version < 3:
        _share_the_zeros_of_a_chain(record["model"])


def _share_the_zeros_of_a_chain(model: Record) -> None:
    """Up to format 2, the states of a chain without predictors had one share of extra zeros."""
    request = model["encoder"]["request"]
    is_plain_chain = request.get("initial") is not None and MIXING not in request["designs"]
    has_formula = formula_part("zero") in request["designs"]
    if is_plain_chain and not has_formula and _has_extra_zeros(model["family"]):
        request["shared"] = (*request["shared"], "zero")


def _has_extra_zeros(family: Record) -> bool:
    if family["class"] == "FamilyList":
        return any(map(_has_extra_zeros, family["members"]))
    inner = family.get("families", {}).values()
    return family["class"] in ("Hurdle", "ZeroInflated") or any(map(_has_extra_zeros, inner))
