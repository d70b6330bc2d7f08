"""One netCDF file for a record. Its root holds `params`, for any program that reads netCDF."""

import io
import json
import math
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from pymixreg._arrays import Array
from pymixreg._messages import UnsupportedError
from pymixreg._signals import reraise_if_from_signal
from pymixreg._storage import format as stored
from pymixreg._storage import migrations, plain, schema
from pymixreg._storage.format import Record

FilePath: TypeAlias = str | os.PathLike[str]
_GROUP = "pymixreg"
_HDF5 = b"\x89HDF\r\n\x1a\n"


def write(path: FilePath, params: xr.Dataset, record: Record) -> None:
    """Write beside the file, and take its name only when all is on the disk."""
    import h5netcdf

    target, arrays = Path(os.path.realpath(_path(path))), dict[str, Array]()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no directory {str(target.parent)!r} to save in.")
    if target.exists() and not target.is_file():
        raise ValueError(f"path must name a file, and {str(path)!r} is not one.")
    try:
        text = json.dumps(plain.pack(record, arrays))
    except plain.NotPlainError as error:
        raise TypeError(
            f"Only numbers, text and dates can be saved, but {error}. Convert the index, the "
            "groups or the levels that hold it to text, and fit again."
        ) from None
    variables = {
        name: ([f"{name}_{axis}" for axis in range(each.ndim)], each)
        for name, each in arrays.items()
    }
    attrs = {"format": stored.VERSION, "written_by": version("pymixreg"), "record": text}
    group = xr.Dataset(variables, attrs=attrs | {"checksum": _checksum(text, arrays)})
    # HDF5 cannot recover from a write that fails, and ends the process. So it writes to memory.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as netcdf:
        _storable(params).dump_to_store(xr.backends.H5NetCDFStore(netcdf, mode="w"))
        group.dump_to_store(xr.backends.H5NetCDFStore(netcdf, _GROUP, mode="w"))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _storable(params: xr.Dataset) -> xr.Dataset:
    """Text in netCDF ends at a NUL character. The record holds the true labels."""
    texts = {dim: each.to_numpy() for dim, each in params.coords.items() if each.dtype.kind in "UO"}
    return params.assign_coords(
        {
            dim: [each.replace("\0", r"\0") for each in labels]
            for dim, labels in texts.items()
            if any("\0" in each for each in labels)
        }
    )


def read(path: FilePath) -> Record:
    name = repr(str(path))
    foreign = f"{name} is not a result that pymixreg's save() wrote."
    with _path(path).open("rb") as file:
        if not _HDF5.startswith(file.read(len(_HDF5))):
            raise ValueError(foreign)
    damaged = ValueError(f"{name} is truncated or damaged. Copy it again, or save it anew.")
    try:
        found = _contents(_path(path))
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        reraise_if_from_signal(error)
        raise damaged from error
    if found is None:
        raise ValueError(f"{foreign} If it holds params or idata, open it with xarray or ArviZ.")
    number, text, checksum, arrays = found
    if number > stored.VERSION:
        raise ValueError(
            f"{name} has format {number}, from a later release of pymixreg. This one reads formats "
            f"up to {stored.VERSION}. Upgrade pymixreg."
        )
    if checksum != _checksum(text, arrays):
        raise damaged
    with refusing_malformed(path):
        record: Record = plain.unpack(json.loads(text), arrays, len(text))
        stored.check(record)
        migrations.migrate(record, number)
    return record


@contextmanager
def refusing_malformed(path: FilePath) -> Iterator[None]:
    """Anyone can mend a checksum, so a description may fail in any way while it is put together."""
    try:
        yield
    except Exception as error:
        reraise_if_from_signal(error)
        explained = type(error) is ValueError or isinstance(error, UnsupportedError)
        if explained or isinstance(error, MemoryError | Warning):
            raise
        detail = error if isinstance(error, schema.MalformedError) else repr(error)
        raise ValueError(
            f"{str(path)!r} is damaged: its description is not one that save() writes ({detail})."
        ) from error


def _contents(path: Path) -> tuple[int, str, str, dict[str, Array]] | None:
    """The format, the description, its checksum and its arrays; or None if they are not there.

    HDF5 lets a file point into other files, name plugins, and declare arrays of any size. `write`
    does none of that, so each is refused before anything is read.
    """
    import h5py

    def member(group: Any, name: str) -> Any:
        is_own = isinstance(group.get(name, getlink=True), h5py.HardLink)
        schema.require(is_own, "a link")
        return group[name]

    with h5py.File(path, "r") as root:
        if _GROUP not in list(root) or "format" not in (group := member(root, _GROUP)).attrs:
            return None
        datasets = {n: member(group, n) for n in group if re.fullmatch(r"array\d+", n)}
        for each in datasets.values():
            schema.require(isinstance(each, h5py.Dataset) and each.dtype.kind in "biuf", "a type")
            filters = each.id.get_create_plist().get_nfilters()
            schema.require(not (each.external or each.is_virtual or filters), "a layout")
        size = sum(
            math.prod(max(n, 1) for n in d.shape) * d.dtype.itemsize for d in datasets.values()
        )
        schema.require(size <= path.stat().st_size, "a size")
        arrays = {
            name: np.asarray(each[()], bool if "dtype" in each.attrs else None)
            for name, each in datasets.items()
        }
        text, checksum = (group.attrs.get(each, "") for each in ("record", "checksum"))
        text, checksum = (t.decode() if isinstance(t, bytes) else t for t in (text, checksum))
        schema.require(isinstance(text, str) and isinstance(checksum, str), "the description")
        return int(np.ravel(group.attrs["format"])[0]), text, checksum, arrays


def _path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser().absolute()


def _checksum(text: str, arrays: Mapping[str, Array]) -> str:
    total = zlib.crc32(text.encode(errors="replace"))
    for _, each in sorted(arrays.items()):
        total = zlib.crc32(np.ascontiguousarray(each, each.dtype.newbyteorder("<")).data, total)
    return f"{total:08x}"
