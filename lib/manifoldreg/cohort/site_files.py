"""Each recording's calibration and cross-talk files."""

import hashlib
from functools import cached_property
from pathlib import Path

from manifoldreg.errors import InputError, listing
from manifoldreg.recordings import companions


class SiteFiles:
    """The files of one kind: the one that the user gave, or else those that were found."""

    def __init__(self, parameter: str, given: str | Path | None, discovered: list[Path]) -> None:
        self.parameter, self.is_automatic = parameter, given is None and bool(discovered)
        self.discovered = discovered if given is None else []
        self.given = None if given in (None, "off") else Path(given).expanduser().absolute()
        if self.given and not self.given.is_file():
            raise InputError(f"{parameter} is {given}, which is not a file. Check the path.")
        self._digests: dict[Path, str] = {}

    def digest(self, path: Path | None) -> str | None:
        """The content, as the manifest names it. A file that is not fetched has only its link."""
        if path is None:
            return None
        if path not in self._digests:
            content = path.read_bytes() if path.exists() else bytes(path.readlink())
            self._digests[path] = "sha256:" + hashlib.sha256(content).hexdigest()[:16]
        return self._digests[path]

    @cached_property
    def common(self) -> Path | None:
        """The one that serves everybody, if there is such a one."""
        if self.given or len(set(map(self.digest, self.discovered))) != 1:
            return self.given
        return self.discovered[0]

    def of(self, recording: Path) -> Path | None:
        """The file for this recording. Different files that fit it equally are an error."""
        candidates = companions.site_files(recording, self.discovered)
        fetched = [path for path in candidates if path.exists()] or candidates[:1]
        if len(set(map(self.digest, fetched))) > 1:
            raise InputError(
                f"Different {self.parameter} files fit {recording.name}: {listing(fetched, 3)}. "
                f"Set {self.parameter}, or put each in the folder of the subjects that it is for."
            )
        return fetched[0] if fetched else self.common
