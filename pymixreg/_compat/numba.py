"""What we use of numba beyond its documented interface. Of llvmlite we use only what is public."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from numba.core import cgutils, event
from numba.core.caching import FunctionCache
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import (
    AttributeTemplate,
    ConcreteTemplate,
    infer_getattr,
    infer_global,
)

__all__ = [
    "AttributeTemplate",
    "ConcreteTemplate",
    "cgutils",
    "event",
    "infer_getattr",
    "infer_global",
    "lower_getattr_generic",
    "lower_setattr_generic",
]

WITHOUT_REFERENCE_COUNTS: dict[str, Any] = {"_nrt": False}
WITH_REFERENCE_COUNTS: dict[str, Any] = {"_nrt": True}
ONLY_FOR_COMPILED_CALLERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_DIGEST_BYTES = sha256().digest_size


@contextmanager
def checked_cache(function: Any) -> Iterator[None]:
    """Remove a function's damaged files from the cache, and afterwards seal those that are new.

    numba trusts its files, so damaged machine code would end the process. A seal is a digest at
    the end of a file, where numba's pickles never read. If another process is still writing a
    file, it is removed too, which costs only a compilation.
    """
    folder = Path(FunctionCache(function).cache_path)
    pattern = f"*.{function.__qualname__}-*.nb[ic]"
    for path in _unsealed(folder, pattern):
        path.unlink(missing_ok=True)
    yield
    for path in _unsealed(folder, pattern):
        with suppress(FileNotFoundError), path.open("rb+") as file:
            file.write(sha256(file.read()).digest())


def _unsealed(folder: Path, pattern: str) -> Iterator[Path]:
    for path in folder.glob(pattern):
        with suppress(FileNotFoundError):
            content = path.read_bytes()
            if sha256(content[:-_DIGEST_BYTES]).digest() != content[-_DIGEST_BYTES:]:
                yield path


def array_value(array: Any) -> Any:
    """The LLVM value of an array whose fields have been filled in."""
    return array._getvalue()
