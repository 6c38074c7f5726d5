"""A results folder, in which a stopped run keeps what it had finished."""

import hashlib
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import manifoldreg
from manifoldreg import storage
from manifoldreg.errors import InputError, listing

PROGRESS = ".progress"
# Set by the command, which still has the report to write, and clears the progress after that.
REPORT_PENDING = "MANIFOLDREG_REPORT_PENDING"
Writer = Callable[[Path], None]


def digest(*parts: Any) -> str:
    """Names these inputs, and this release."""
    total = hashlib.sha256(manifoldreg.__version__.encode())
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype.kind in "fiub":
            total.update(np.ascontiguousarray(part).data)
        else:
            total.update(repr(part.tolist() if isinstance(part, np.ndarray) else part).encode())
    return total.hexdigest()[:24]


@dataclass(frozen=True)
class Results:
    """With no folder, nothing is kept."""

    folder: Path | None
    files: list[str]  # all that this kind of run may write
    report: str
    key: str  # the digest of the run's inputs

    def load(self, name: str) -> storage.Arrays | None:
        if self.folder is None:
            return None
        try:
            return storage.read_record(self._path(f"{name}.npz"), "")[0]
        except InputError:
            return None

    def keep(self, name: str, arrays: storage.Arrays) -> None:
        if self.folder is not None:
            storage.write_record(self._path(f"{name}.npz"), arrays, {})

    def write(self, writers: dict[str, Writer]) -> None:
        """Replace the earlier results. Their report goes first, so that it never outlives them."""
        if self.folder is None:
            return
        self.keep("writing", {})
        replaces = any((self.folder / name).exists() for name in self.files)
        for path in list(self.folder.iterdir()):
            if re.fullmatch(rf"{self.report}(-\d+|-failed(-\d+)?)?\.(html|ipynb)", path.name):
                if replaces:
                    path.unlink()
            elif replaces and re.fullmatch(r"(benchmark|predict)\.(html|ipynb)", path.name):
                path.replace(path.with_stem(f"{path.stem}-outdated"))  # of its predictions.csv
        for name in self.files:
            (self.folder / name).unlink(missing_ok=True)
        for name, write in writers.items():
            write(self.folder / name)

    def _path(self, name: str) -> Path:
        assert self.folder is not None
        return self.folder / PROGRESS / f"{self.key}-{name}"


@contextmanager
def open_results(
    folder: str | Path | None, files: list[str], report: str, key: str, overwrite: bool
) -> Iterator[Results]:
    """Refuse to replace earlier results, unless they are this very run's, left unfinished."""
    if folder is None:
        yield Results(None, files, report, key)
        return
    path = Path(folder).expanduser()
    if path.is_file():
        raise InputError(f"{path} is a file, but a folder is needed. Choose another.")
    results, progress = Results(path, files, report, key), path / PROGRESS
    existing = [name for name in files if (path / name).exists()]
    if existing and not overwrite and results.load("writing") is None:
        raise InputError(
            f"{path} already holds {listing(existing)}. Choose another results folder, or set "
            "overwrite to true."
        )
    with storage.locked(progress, seconds=10):  # a killed run's kernel takes a moment to go
        for leftover in path.glob(f".*{storage.PARTIAL}"):
            leftover.unlink()
        yield results
    if not os.environ.get(REPORT_PENDING):
        shutil.rmtree(progress, ignore_errors=True)
