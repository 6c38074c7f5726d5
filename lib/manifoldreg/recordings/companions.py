"""The files that go with a recording: its parts, site files, empty room and table."""

import os
import re
import warnings
from bisect import bisect
from pathlib import Path

from manifoldreg.errors import InputError
from manifoldreg.recordings import bids
from manifoldreg.recordings.layouts import Entry
from manifoldreg.recordings.parts import named_parts

CALIBRATION = re.compile(r"(.*[-_])?sss_cal.*\.dat|.*_acq-calibration_meg\.dat")
CROSS_TALK = re.compile(r"(.*[-_])?ct_sparse.*\.fif|.*_acq-crosstalk_meg\.fif")
# The extensions of files that a reader looks for under the name of the one that it is given.
_PARTS = r"fdt|eeg|dat|vmrk|amrk|21e|pnt|log|dap|rs3|cef|ceo|evt|cdt\.\w+"
_TABLES = ("participants.tsv", "standard_data.csv", "participant_data.csv")  # BIDS, Cam-CAN


def parts(path: Path, files: list[Path]) -> list[Path]:
    """The files that are read together with `path`, among the sorted `files`."""
    if path.is_dir():
        return sorted(file for file in path.iterdir() if not file.name.startswith("."))
    if bids.is_bti(path):
        beside = [path.with_name("config"), path.with_name("hs_file")]
        return [path, *filter(os.path.lexists, beside)]
    stem = path.stem
    related = re.compile(rf"\.({_PARTS})", re.IGNORECASE)
    # A folder may hold thousands of files, so only those that begin with the stem are looked at.
    first = bisect(files, path.with_name(f"{stem}."))
    last = bisect(files, path.with_name(f"{stem}~"))
    near = [file for file in files[first:last] if file.parent == path.parent and file != path]
    namesakes = [file for file in near if related.fullmatch(file.name[len(stem) :])]
    return [path, *sorted({*namesakes, *named_parts(path)})]


def parts_and_sidecars(path: Path, files: list[Path]) -> list[Path]:
    """The recording's `parts`, and the sidecars that are read with them."""
    read = parts(path, files)
    for kind, sidecars in bids.sidecars(path).items():
        # JSON is merged over all levels, but of tables only the closest is read.
        read += sidecars if kind.endswith(".json") else sidecars[-1:]
    return read


def is_dropped(path: Path) -> bool:
    """Whether only a link or a pointer is here, as git-annex and DataLad leave."""
    if not path.exists():  # a link to nothing
        return True
    # A pointer is a short text file.
    is_short = path.is_file() and 0 < path.stat().st_size < 1024
    if not is_short or not os.access(path, os.R_OK):
        return False
    return path.read_bytes().startswith((b"/annex/objects/", b"version https://git-lfs"))


def site_files(path: Path, files: list[Path]) -> list[Path]:
    """Of these calibration or cross-talk `files`, those that may be this recording's."""
    entities = bids.entities(path.name)
    shared = []
    personal = []
    for file in files:
        owner = bids.entities(file.name)
        if "sub" not in owner:
            shared.append(file)
        elif owner["sub"] == entities.get("sub") and owner.get("ses") in (
            None,
            entities.get("ses"),
        ):
            personal.append(file)
    # A study may have several sites, each with its own files in its own folder.
    closeness = {file: len(os.path.commonpath([file, path])) for file in personal or shared}
    return [file for file in closeness if closeness[file] == max(closeness.values())]


def empty_room(recording: Entry, rooms: list[Entry]) -> Path | None:
    """The one that the sidecar names, or the subject's own, or the site's closest in date."""
    try:
        named = bids.metadata(bids.sidecars(recording.path)).get("AssociatedEmptyRoom")
    except InputError:  # reading the recording reports it
        named = None
    if named and isinstance(named, list):  # BIDS allows one path or several
        named = named[0]
    root = bids.dataset_root(recording.path)
    if isinstance(named, str) and named not in ("", "n/a"):
        return root / named.removeprefix("bids::").lstrip("/")

    rooms = sorted(rooms, key=lambda room: room.steps)  # the least processed first
    for room in rooms:
        if room.subject == recording.subject and room.session in (None, recording.session):
            return room.path
    of_site = [
        room.path
        for room in rooms
        if room.subject == "sub-emptyroom" and room.path.is_relative_to(root)
    ]
    if len(of_site) < 2:  # no date is needed to choose
        return of_site[0] if of_site else None
    from mne_bids import get_bids_path_from_fname  # slow to import, and rarely needed

    try:
        with warnings.catch_warnings(action="ignore"):
            bids_path = get_bids_path_from_fname(recording.path, check=False, verbose="error")
            closest = bids_path.find_empty_room(verbose="error")
    except Exception:  # it has no date, or cannot be read; source_power says who has no room
        return None
    return closest and closest.fpath


def participants_table(root: Path, recording: Path) -> Path | None:
    """The dataset's own table: in `root`, above its derivatives, or near a recording."""
    folders = [root]
    folders += [folder.parent for folder in (root, *root.parents) if folder.name == "derivatives"]
    folders += [folder for folder in reversed(recording.parents) if root in folder.parents]
    folders.append(bids.dataset_root(recording))  # which lies above `root` for a single file
    tables = (folder / name for folder in folders for name in _TABLES)
    return next(filter(Path.is_file, tables), None)
