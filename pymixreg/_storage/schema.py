"""Forms, to which a record is held before it is used, since a file may come from anywhere.

A *form* is a type, a set of the allowed values, a list `[form]` for any number of one form, a
tuple of alternatives, or a dict of forms by key. Keys that a form does not name are ignored.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


class MalformedError(ValueError):
    """A description that `save` cannot have written."""


def require(condition: object, what: str) -> None:
    if not condition:
        raise MalformedError(what)


@dataclass(frozen=True)
class Map:
    """A dict with any keys of one form, and values of another."""

    keys: Any
    values: Any
    most: float = np.inf


@dataclass(frozen=True)
class Absent:
    """The form of a key that a record may lack."""

    form: Any


@dataclass(frozen=True)
class NumericArray:
    """An array of numbers, with so many dimensions if that is given."""

    ndim: int | None = None


class Distinct:
    """An index in which no value repeats, as the levels of a factor are."""


@dataclass(frozen=True)
class Fields:
    """The form of a record whose keys hold the attributes of a class."""

    cls: Any
    forms: dict[str, Any]
    attributes: dict[str, str] = field(default_factory=dict)
    """The attribute for each key, where its name has changed since the key was first stored."""

    def record_of(self, instance: Any) -> dict[str, Any]:
        return {key: getattr(instance, self.attributes.get(key, key)) for key in self.forms}

    def build(self, record: dict[str, Any], **others: Any) -> Any:
        stored = {self.attributes.get(key, key): record[key] for key in self.forms if key in record}
        return self.cls(**stored | others)


def check(value: Any, form: Any, where: str) -> None:
    if isinstance(form, Fields):
        check(value, form.forms, where)
    elif isinstance(form, dict):
        require(type(value) is dict, where)
        for key, inner in form.items():
            if key in value or not isinstance(inner, Absent):
                require(key in value, f"{where}.{key}")
                check(
                    value[key], inner.form if isinstance(inner, Absent) else inner, f"{where}.{key}"
                )
    elif isinstance(form, Map):
        require(type(value) is dict and len(value) <= form.most, where)
        check(list(value), [form.keys], where)
        check(list(value.values()), [form.values], where)
    elif isinstance(form, list):
        require(type(value) in (list, tuple), where)
        for each in value:
            check(each, form[0], where)
    elif isinstance(form, tuple):
        require(any(_fits(value, each) for each in form), where)
    elif isinstance(form, NumericArray):
        is_array = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        require(is_array and form.ndim in (None, value.ndim), where)
    elif form is Distinct:
        require(isinstance(value, pd.Index) and value.is_unique, where)
    elif isinstance(form, set | range):
        require(type(value) is (int if isinstance(form, range) else str) and value in form, where)
    else:
        require(isinstance(value, form), where)


def _fits(value: Any, form: Any) -> bool:
    try:
        check(value, form, "")
    except MalformedError:
        return False
    return True
