"""Each recording's calibration and cross-talk files."""

import hashlib
from pathlib import Path

from manifoldreg.errors import InputError, listing
from manifoldreg.recordings import companions


def file_digest(path: Path | None) -> str | None:
    """The content, as the manifest names it. A file that is not fetched has only its link."""
    if path is None:
        return None
    content = path.read_bytes() if path.exists() else bytes(path.readlink())
    return "sha256:" + hashlib.sha256(content).hexdigest()[:16]


class SiteFiles:
    """The files of one kind: the one that the user gave, or else those that were found."""

    def __init__(self, parameter: str, given: str | Path | None, found: list[Path]) -> None:
        self.parameter = parameter
        self.found = found if given is None else []
        self.common = None  # the file that serves everybody, if there is one
        if given not in (None, "off"):
            self.common = Path(given).expanduser().absolute()
            if not self.common.is_file():
                raise InputError(f"{parameter} is {given}, which is not a file. Check the path.")
        elif len(set(map(file_digest, self.found))) == 1:  # they are all copies of one file
            self.common = found[0]

    def of(self, recording: Path) -> Path | None:
        """The file for this recording. Different files that fit it equally are an error."""
        candidates = companions.site_files(recording, self.found)
        # A link whose content is not fetched counts only if there is nothing better.
        fetched = [path for path in candidates if path.exists()] or candidates[:1]
        if len(set(map(file_digest, fetched))) > 1:
            raise InputError(
                f"Different {self.parameter} files fit {recording.name}: {listing(fetched, 3)}. "
                f"Set {self.parameter}, or put each in the folder of the subjects that it is for."
            )
        return fetched[0] if fetched else self.common
