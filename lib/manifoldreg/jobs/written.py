"""Which files of a folder our runs wrote. No other file is ever deleted or renamed."""

import re
from dataclasses import dataclass
from pathlib import Path

from manifoldreg import storage
from manifoldreg.jobs.store import Store
from manifoldreg.stamps import stamp_of

PROGRESS = ".progress"
_FORMAT = "written file 1"  # the stamp of every record, so that those of another format are ignored
_REPORT_ENDING = r"\.(html|ipynb|\w+\.svg)"


@dataclass(frozen=True)
class WrittenFiles:
    """Writes files, and records a checksum of each. A file that the user then edits is theirs."""

    folder: Path

    @property
    def _records(self) -> Store:
        return Store(self.folder / PROGRESS / "written")

    def write(self, name: str, content: bytes, run: str = "") -> None:
        """`run` is the stamp of the inputs that gave this content."""
        # The record comes first, so that a stopped run leaves no file without one.
        storage.make_folder(self._records.folder)
        self._records.write(name, _FORMAT, ({}, {"run": run, "checksum": stamp_of(content)}))
        storage.write_bytes(self.folder / name, content)

    def run_of(self, name: str) -> str | None:
        """The `run` that wrote the file, even if it has been edited since; None if none did."""
        return self._record(name).get("run")

    def is_ours(self, name: str) -> bool:
        """Whether the file is still as a run wrote it."""
        record = self._record(name)
        if not record:
            return False
        return record["checksum"] == stamp_of((self.folder / name).read_bytes())

    def _record(self, name: str) -> dict[str, str]:
        """What was recorded when the file was written; empty once the file is gone."""
        if not (self.folder / name).is_file():
            return {}
        record = self._records.finished(name, _FORMAT)
        return record[1] if record else {}

    def remove(self, name: str) -> None:
        """Delete the file if it is ours, and forget it in any case."""
        if self.is_ours(name):
            (self.folder / name).unlink()
        self._records.path(name).unlink(missing_ok=True)

    def remove_reports(self, stem: str) -> None:
        """Delete our reports of this name, with the numbered ones and those of failed runs."""
        for name in report_files(self.folder, rf"{re.escape(stem)}(-failed|-outdated)?(-\d+)?"):
            self.remove(name)

    def rename_report(self, stem: str, new_stem: str) -> None:
        """Move our files of a report to a `free_stem` that starts with `new_stem`."""
        new_stem = free_stem(self.folder, new_stem)
        for name in report_files(self.folder, re.escape(stem)):
            if self.is_ours(name):
                self.write(new_stem + name.removeprefix(stem), (self.folder / name).read_bytes())
                self.remove(name)


def report_files(folder: Path, stem_pattern: str) -> list[str]:
    """The notebooks, pages and figures whose stem matches a regular expression, ours or not."""
    pattern = stem_pattern + _REPORT_ENDING
    return [path.name for path in folder.iterdir() if re.fullmatch(pattern, path.name)]


def free_stem(folder: Path, stem: str) -> str:
    """The first of NAME, NAME-2 and so on that no notebook, page or figure has."""
    name = stem
    number = 1
    while report_files(folder, re.escape(name)):
        number += 1
        name = f"{stem}-{number}"
    return name
