"""Which row of some further data is which row of the fit.

An index alone cannot tell, since `reset_index` gives old labels to other rows. So the columns that
the further data have in common with the fit are used to confirm a matching, or to find one.
"""

from collections.abc import Hashable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data import text
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._messages import listing

_MOSTLY = 0.9
"""A column with this share of its values among the fit's is still the fit's column."""
_TELLING_ROWS = 8
"""With so many rows off its commonest value, a column is not in a simple order by chance."""
_ROUNDING = 1e-6
"""Numbers that differ by less, relative to their size, may have passed through single precision."""


def positions_of_rows(
    table: Table, count: int, index: pd.Index | None, argument: str, noun: str = "rows"
) -> Array:
    """Where the fit's rows are among values for each row of its data, as given or as used."""
    if count not in (len(table.kept), len(table.index)):
        raise ValueError(
            f"{argument} has {count} {noun}, but the data have {len(table.kept)} rows."
        )
    in_order = np.flatnonzero(table.kept) if count == len(table.kept) else np.arange(count)
    if index is None or index[in_order].equals(table.index):
        return in_order
    if (by_index := _by_index(table, index)) is None or (by_index < 0).any():
        return in_order
    if not _only_counts(index):
        return by_index
    warn(
        [
            Diagnosis(
                "uncertain_matching",
                f"{argument} has the labels of the data's rows in another order, and was matched "
                "to them by position.",
                "To match by label, reindex it as the data are.",
            )
        ]
    )
    return in_order


def places_in(table: Table, frame: pd.DataFrame) -> tuple[Array, list[Diagnosis]]:
    """Each row's position in a frame, or -1 if the frame lacks it; and any warning about that."""
    common, by_index = _in_common(table, frame), _by_index(table, frame.index)
    for places in _candidates(table, frame, by_index, common) if common else ():
        if (places >= 0).any() and not _differing(common, places):
            return places, []
    if by_index is None:
        raise ValueError(
            "Rows are matched by the index, which has repeated labels. Give data with the rows "
            "of the fit in their order, or fit with a unique index."
        )
    if not common:
        return by_index, [] if _is_convincing(table, frame.index, by_index) else [_UNCONFIRMED]
    differing = _differing(common, by_index)
    changed = [name for name in differing if _has_other_values(*common[name])]
    if changed == differing and all(_is_recoded(*common[name], by_index) for name in changed):
        return by_index, []
    if len(differing) == len(common) and not changed:
        raise ValueError(
            f"The rows of data cannot be matched to those of the fit: {listing(differing)} differ "
            "from the fit's, by the index and by position. Give the rows with the index that they "
            "had in the fit. If you changed those columns on purpose, leave them out of data."
        )
    return by_index, [
        Diagnosis(
            "uncertain_matching",
            f"The rows of data were matched to the fit's by the index, but {listing(differing)} "
            "then differ from the fit's. Unless you changed them, the rows are paired wrongly.",
        )
    ]


_UNCONFIRMED = Diagnosis(
    "uncertain_matching",
    "The rows of data were matched to the fit's by the index, but it is not the index that "
    "the fit's data had, and may number other rows.",
    "To have the matching checked, include a column that the model uses.",
)
_Common = dict[Hashable, tuple[Array, Array]]
"""By column, the values of the fit's rows and those of the frame's, as numbers."""


def _by_index(table: Table, index: pd.Index) -> Array | None:
    if index.equals(table.index):
        return np.arange(len(index))
    if len(index) == len(table.kept) and index[table.kept].equals(table.index):
        return np.flatnonzero(table.kept)
    return index.get_indexer(table.index) if index.is_unique and table.index.is_unique else None


def _only_counts(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _is_convincing(table: Table, index: pd.Index, places: Array) -> bool:
    """Whether the labels can hardly have been given to other rows since the fit."""
    if (places < 0).any():
        return False
    if not _only_counts(index):
        return True
    in_order = len(index) == len(table.kept) and (places == np.flatnonzero(table.kept)).all()
    # Labels with gaps come from a larger frame, and this one can be it.
    return bool(in_order or table.index.max() >= len(table.kept))


def _in_common(table: Table, frame: pd.DataFrame) -> _Common:
    """The model's columns that the frame has too, where a named index counts as a column."""
    common: _Common = {}
    for key in table.frame.columns:
        reading = table.encoder.readings[key]
        if list(frame.columns).count(reading.name) == 1:
            given = frame[reading.name]
        elif reading.name is not None and reading.name in frame.index.names:
            given = pd.Series(frame.index.get_level_values(reading.name))
        else:
            continue
        # A column that can no longer be read as it was tells nothing.
        with suppress(TypeError, ValueError):
            ours, theirs = table.frame[key], reading.convert(given)[0]
            if reading.is_factor or reading.kind == "label":
                both = pd.concat([ours.astype(object), theirs.astype(object)])
                # Numbers keep their order, by which a recoded column is recognised.
                numbers = pd.to_numeric(both, errors="coerce")
                is_numeric = numbers.notna().equals(both.notna())
                codes = (
                    pd.factorize(numbers, sort=True)[0] if is_numeric else text.factorize(both)[0]
                )
                ours, theirs = np.split(np.where(codes < 0, np.nan, codes), [len(ours)])
            if np.unique(ours).size > 1:
                common[reading.name] = np.asarray(ours), np.asarray(theirs)
    return common


def _candidates(
    table: Table, frame: pd.DataFrame, by_index: Array | None, common: _Common
) -> Iterator[Array]:
    """Ways to match the rows, from the most to the least direct."""
    if by_index is not None and (by_index >= 0).all():
        yield by_index
    if len(frame) == len(table.index):
        yield np.arange(len(frame))
    if len(frame) == len(table.kept):
        yield np.flatnonzero(table.kept)
    ours, theirs = (pd.MultiIndex.from_arrays(each) for each in zip(*common.values(), strict=True))
    if theirs.is_unique:
        places = theirs.get_indexer(ours)
        # A few values may agree by chance, as those of a column that has been rescaled.
        if len(np.unique(places[places >= 0])) > min(len(theirs), ours.nunique()) / 2:
            yield places
    if by_index is not None:
        yield by_index


def _differing(common: _Common, places: Array) -> list[Hashable]:
    """The columns that disagree in some matched row. A missing value agrees with any."""
    found = places >= 0

    def differs(ours: Array, theirs: Array) -> bool:
        gaps = np.abs(ours[found] - theirs[places[found]])
        rounding = np.minimum(_ROUNDING * np.abs(ours[found]), 1e-3 * np.nanstd(ours))
        return bool((gaps > rounding).any())

    return [name for name, pair in common.items() if differs(*pair)]


def _has_other_values(ours: Array, theirs: Array) -> bool:
    """Whether a column of the frame has been changed, and not just put in another order."""
    known, given = (each[~np.isnan(each)].astype(np.float32) for each in (ours, theirs))
    return bool(np.isin(given, known).sum() < _MOSTLY * min(len(known), len(given)))


def _is_recoded(ours: Array, theirs: Array, places: Array) -> bool:
    """Whether the fit's column is a simple function of the frame's, as a log or a cut at ±5 is."""
    pairs = np.c_[theirs[places], ours][places >= 0]
    pairs = pairs[~np.isnan(pairs).any(axis=1)]
    changes = np.sign(np.diff(pairs[np.lexsort(pairs.T[::-1]), 1]))
    n_turns = np.count_nonzero(np.diff(changes[changes != 0]))
    commonest = np.unique(pairs[:, 1], return_counts=True)[1].max(initial=0)
    is_function = len(np.unique(pairs, axis=0)) == len(np.unique(pairs[:, 0]))
    return bool(is_function and n_turns <= 1 and len(pairs) - commonest >= _TELLING_ROWS)
