"""A results folder, in which a run keeps its finished work for the same call to find."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from manifoldreg import storage
from manifoldreg.errors import listing
from manifoldreg.jobs.store import Store
from manifoldreg.jobs.written import PROGRESS, WrittenFiles
from manifoldreg.storage import Record

_REPORTS = ("benchmark", "predict")  # both describe a predictions.csv


@contextmanager
def open_results(
    folder: str | Path | None, files: list[str], stamp: str, overwrite: bool
) -> Iterator[Store | None]:
    """Lock the results folder, if there is one, and yield the store for the run's progress.

    `files` are all that this kind of run may write. If some exist, the run is refused, unless
    a run with the same `stamp` wrote them. Such a run may have finished, or been stopped.
    """
    if folder is None:
        yield None
        return
    path = Path(folder).expanduser()
    written = WrittenFiles(path)
    runs = {name: written.run_of(name) for name in files}
    # Once this run has written here, a file that no run wrote is one that it has no use for.
    accepted = {stamp, None} if stamp in runs.values() else {stamp}
    of_others = [name for name in files if runs[name] not in accepted]
    storage.results_folder(path, of_others, overwrite)
    with storage.locked(path / PROGRESS, seconds=10):  # a killed run's kernel takes a moment to go
        storage.remove_partial_files(path)
        yield Store(path / PROGRESS)


def write_results(
    progress: Store, stamp: str, report: str, contents: dict[str, pd.DataFrame | Record | None]
) -> list[str]:
    """Write the files beside `progress`, and return notes on older files that had to stay.

    A file whose content is None is not written. `report` is the kind of run, such as "benchmark".
    """
    written = WrittenFiles(progress.folder.parent)
    existing = [name for name in contents if (written.folder / name).exists()]
    outdated = [name for name in existing if written.run_of(name) != stamp]
    edited = [name for name in existing if name not in outdated and not written.is_ours(name)]
    left = [name for name in outdated if contents[name] is None]

    # A user's file that is not in the way is no reason to remove the earlier reports.
    if any(name not in left or written.run_of(name) for name in outdated):
        # The reports go first, so that none outlives its results.
        written.remove_reports(report)
        for kind in _REPORTS:
            written.rename_report(kind, f"{kind}-outdated")
        for name in outdated:
            written.remove(name)
        left.append(f"{report}.html")  # it is still there only if no run recorded it

    for name, content in contents.items():
        if content is None or written.run_of(name) == stamp:
            continue
        if isinstance(content, pd.DataFrame):
            written.write(name, storage.csv_bytes(content), stamp)
        else:
            written.write(name, storage.record_bytes(*content), stamp)
    _remove_unused_progress(progress, written)

    left = [name for name in left if (written.folder / name).exists()]
    notes = []
    if edited:
        notes.append(
            f"The results folder holds an edited {listing(edited)}, which was left as it is. To "
            "get the original back, delete it and run again."
        )
    if left:
        notes.append(
            f"The results folder also holds {listing(left)}, which this run did not write. If that "
            "is from an earlier run, it is out of date: delete it."
        )
    return notes


def _remove_unused_progress(progress: Store, written: WrittenFiles) -> None:
    """Delete the finished jobs of the runs that have no file in the folder any more."""
    runs = [written.run_of(path.name) for path in written.folder.iterdir()]
    stamps = tuple(filter(None, runs))
    for path in progress.folder.glob("*.npz"):
        if not path.name.startswith(stamps):  # a job's name begins with the stamp of its run
            path.unlink()
