"""The one record of which files we wrote. No other file is ever deleted."""

import re
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from manifoldreg import storage
from manifoldreg.jobs.store import Store
from manifoldreg.stamps import stamp_of

PROGRESS = ".progress"
_FORMAT = "written file 1"  # the stamp of every record, so that those of another format are ignored


@dataclass(frozen=True)
class WrittenFiles:
    """Writes files, and records a checksum of each. A file that the user then edits is theirs."""

    folder: Path

    @property
    def _records(self) -> Store:
        return Store(self.folder / PROGRESS / "written")

    def locked(self) -> AbstractContextManager:
        """Make the folder, and keep other runs from choosing the same names meanwhile."""
        storage.make_folder(self.folder)
        return storage.locked(self._records.folder, seconds=60)

    def write(self, name: str, content: bytes, run: str = "") -> None:
        """`run` is the stamp of the inputs that gave this content."""
        # The old file goes first, and the new one comes last. So wherever a run stops, no file
        # has the record of another, or is without one.
        (self.folder / name).unlink(missing_ok=True)
        self._records.write(name, _FORMAT, ({}, {"run": run, "checksum": stamp_of(content)}))
        storage.write_bytes(self.folder / name, content)

    def run_of(self, name: str) -> str | None:
        """The `run` that wrote the file, even if it has been edited since; None if none did."""
        return self._record(name).get("run")

    def is_ours(self, name: str) -> bool:
        """Whether the file is still as a run wrote it."""
        record = self._record(name)
        return bool(record) and record["checksum"] == stamp_of((self.folder / name).read_bytes())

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

    def write_report(self, stem: str, files: Mapping[str, bytes]) -> str:
        """Write the `files` of one report, given by their endings, and return their stem.

        Our earlier report of that name gets a number. If the name is the user's, this one does.
        """
        numbered = self.free_stem(stem)
        for name in filter(self.is_ours, self.reports(re.escape(stem))):
            self.write(numbered + name.removeprefix(stem), (self.folder / name).read_bytes())
            self.remove(name)
        stem = self.free_stem(stem)
        for ending, content in files.items():
            self.write(f"{stem}.{ending}", content)
        return stem

    def reports(self, stem_pattern: str) -> list[str]:
        """The notebooks, pages and figures whose stem matches a regular expression, ours or not."""
        pattern = rf"{stem_pattern}\.(html|ipynb|\w+\.svg)"
        return [path.name for path in self.folder.iterdir() if re.fullmatch(pattern, path.name)]

    def free_stem(self, stem: str) -> str:
        """The first of NAME, NAME-2 and so on that no notebook, page or figure has."""
        name = stem
        numbers = count(2)
        while self.reports(re.escape(name)):
            name = f"{stem}-{next(numbers)}"
        return name
