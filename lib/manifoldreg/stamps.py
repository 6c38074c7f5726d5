"""The one way to tell whether the inputs of stored work are still the same.

A stamp is a checksum of a whole value. Pass whole dataclasses, so that a new field is covered
without anyone having to remember it.
"""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

_PIECES = 10
_PIECE_BYTES = 4096


def stamp_of(value: Any) -> str:
    """A checksum of all that `value` holds. A type that is not known here raises a TypeError."""
    checksum = hashlib.sha256()
    for part in _parts(value):
        if isinstance(part, str):
            part = part.encode(errors="backslashreplace")  # a file's name need not be Unicode
        content = memoryview(part)
        checksum.update(f"{content.nbytes}:".encode())  # so that "a", "bc" is not "ab", "c"
        checksum.update(content)
    return checksum.hexdigest()[:24]


def _parts(value: Any) -> Iterator[Any]:
    """Text and bytes that spell out the value, with its kind in front."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool):
        yield str(value)
    elif isinstance(value, int):
        yield f"integer {int(value)}"
    elif isinstance(value, float):
        yield f"float {float(value)}"
    elif isinstance(value, str | bytes):
        yield from ("text", value)
    elif isinstance(value, date):
        yield f"date {value.isoformat()}"
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        yield f"array {value.dtype.str} {value.shape}"
        yield np.ascontiguousarray(value).data
    elif isinstance(value, np.ndarray | pd.Index):
        yield from _parts(value.tolist())
    elif sparse.issparse(value):
        yield from _parts(value.toarray())
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield from ("table", value.to_csv())  # unlike its repr, this has every cell and digit
    elif isinstance(value, np.random.Generator):
        yield from _parts(value.bit_generator.state)
    elif is_dataclass(value):
        yield from _parts({field.name: getattr(value, field.name) for field in fields(value)})
    elif isinstance(value, Mapping):
        yield "mapping"
        yield from _parts(list(value.items()))  # in their order, which matters for bands
    elif isinstance(value, Sequence):
        yield f"sequence {len(value)}"
        for item in value:
            yield from _parts(item)
    else:
        raise TypeError(f"A {type(value).__name__} has no stamp. Pass its contents instead.")


def file_facts(path: Path) -> list[Any]:
    """What stands for a file or folder in a stamp. To read every recording would take hours."""
    if key := annex_key(path):
        return [path.name, key]
    if not os.access(path, os.R_OK):
        return [path.name, "absent or unreadable"]
    if path.is_dir():
        return [path.name, [file_facts(child) for child in sorted(path.iterdir())]]
    status = path.stat()
    # Equally long files from one archive share their size and time, so the pieces tell them apart.
    return [path.name, status.st_size, status.st_mtime_ns, file_pieces(path)]


def file_pieces(path: Path) -> bytes:
    """Evenly spaced pieces of the file. They cover the whole of a small one, such as a sidecar."""
    size = path.stat().st_size
    pieces = []
    with path.open("rb") as file:
        for number in range(_PIECES):
            file.seek(size * number // _PIECES)
            pieces.append(file.read(_PIECE_BYTES))
    return b"".join(pieces)


def annex_key(file: Path) -> str | None:
    """git-annex's name for the content, which its link keeps whether that is fetched or not."""
    if file.is_symlink() and "annex/objects/" in file.readlink().as_posix():
        return file.readlink().name
    return None
