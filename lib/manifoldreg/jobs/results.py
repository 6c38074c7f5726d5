"""A results folder, in which a run keeps its finished work for the same call to find."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import manifoldreg
from manifoldreg import storage
from manifoldreg.jobs.store import Store
from manifoldreg.storage import Record

PROGRESS = ".progress"


def digest(*parts: Any) -> str:
    """A stamp for these inputs in this release."""
    total = hashlib.sha256(manifoldreg.__version__.encode())
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype.kind in "fiub":
            total.update(np.ascontiguousarray(part).data)
        else:
            total.update(repr(part.tolist() if isinstance(part, np.ndarray) else part).encode())
    return total.hexdigest()[:24]


@contextmanager
def open_results(
    folder: str | Path | None, files: list[str], stamp: str, overwrite: bool
) -> Iterator[Store | None]:
    """Lock the results folder, if there is one, and yield the store for the run's progress.

    `files` are all that this kind of run may write. If some exist, the run is refused, unless
    they are those of a run with the same `stamp`. Such a run may have finished, or been stopped.
    """
    if folder is None:
        yield None
        return
    progress = Store(Path(folder).expanduser() / PROGRESS)
    is_own = progress.finished("writing", stamp) is not None
    path = storage.results_folder(folder, files, overwrite or is_own)
    with storage.locked(progress.folder, seconds=10):  # a killed run's kernel takes a moment to go
        for leftover in path.glob(f".*{storage.PARTIAL}"):
            leftover.unlink()
        yield progress


def write_results(
    progress: Store, stamp: str, report: str, contents: dict[str, pd.DataFrame | Record | None]
) -> None:
    """Write the files beside `progress` that a run with this `stamp` has not written already.

    A file whose content is None is not written. Results of other runs are removed, and their
    `report`, such as "benchmark", goes first, so that it never outlives its results.
    """
    folder = progress.folder.parent
    if not progress.finished("writing", stamp):
        if any((folder / name).exists() for name in contents):
            _remove_reports(folder, report)
        for name in contents:
            (folder / name).unlink(missing_ok=True)
        for path in progress.folder.glob("*.npz"):
            if not path.name.startswith(stamp):
                path.unlink()
        progress.write("writing", stamp, ({}, {}))
    for name, content in contents.items():
        if content is None or (folder / name).exists():
            continue
        if isinstance(content, pd.DataFrame):
            storage.write_csv(content, folder / name)
        else:
            storage.write_record(folder / name, *content)


def _remove_reports(folder: Path, report: str) -> None:
    """Delete the files of this `report`, and mark any other report in the folder as outdated."""
    for path in list(folder.iterdir()):
        if re.fullmatch(rf"{report}(-\d+|-failed(-\d+)?)?\.(html|ipynb|\w+\.svg)", path.name):
            path.unlink()
        elif match := re.fullmatch(r"(benchmark|predict)(\.(html|ipynb|\w+\.svg))", path.name):
            path.replace(folder / f"{match[1]}-outdated{match[2]}")  # of its predictions.csv
