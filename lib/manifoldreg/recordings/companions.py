"""The files that go with a recording: its parts, site files, empty room and table."""

import os
import re
import warnings
from bisect import bisect
from pathlib import Path

from manifoldreg.errors import InputError
from manifoldreg.recordings import bids
from manifoldreg.recordings.layouts import Entry

CALIBRATION = re.compile(r"(.*[-_])?sss_cal.*\.dat|.*_acq-calibration_meg\.dat")
CROSS_TALK = re.compile(r"(.*[-_])?ct_sparse.*\.fif|.*_acq-crosstalk_meg\.fif")
_PARTS = r"fif|fif\.gz|fdt|eeg|dat|vmrk|amrk|21e|pnt|log|dap|rs3|cef|ceo|evt|cdt\.\w+"
_TABLES = ("participants.tsv", "standard_data.csv", "participant_data.csv")


def parts(path: Path, files: list[Path]) -> list[Path]:
    """The files that are read together with `path`, among the sorted `files`."""
    if path.is_dir():
        return sorted(file for file in path.iterdir() if not file.name.startswith("."))
    if bids.is_bti(path):
        return [path, *filter(os.path.lexists, map(path.with_name, ("config", "hs_file")))]
    stem = re.sub(r"(_split-\d+)?(_meg|_eeg)?\.[^.]+(\.gz)?$", "", path.name)
    # Only FIF continues in NAME-1; for other formats that is another recording.
    later = r"(-\d+)?" if ".fif" in path.name else ""
    related = re.compile(rf"(_split-\d+)?(_meg|_eeg)?{later}\.({_PARTS})", re.IGNORECASE)
    first, last = (bisect(files, path.with_name(stem + end)) for end in "-~")
    near = [file for file in files[first:last] if file.parent == path.parent and file != path]
    return [path, *(file for file in near if related.fullmatch(file.name[len(stem) :]))]


def parts_and_sidecars(path: Path, files: list[Path]) -> list[Path]:
    """The recording's `parts`, and the sidecars that are read with them."""
    read = parts(path, files)
    for kind, sidecars in bids.sidecars(path).items():
        read += sidecars if kind.endswith(".json") else sidecars[-1:]
    return read


def is_dropped(path: Path) -> bool:
    """Whether only a link or a pointer is here, as git-annex and DataLad leave."""
    if not path.exists():
        return True
    if not path.is_file() or not 0 < path.stat().st_size < 1024 or not os.access(path, os.R_OK):
        return False
    return path.read_bytes().startswith((b"/annex/objects/", b"version https://git-lfs"))


def site_files(path: Path, files: list[Path]) -> list[Path]:
    """Of these calibration or cross-talk `files`, those that may be this recording's."""
    entities = bids.entities(path.name)
    owners = {file: bids.entities(file.name) for file in files}
    personal = [
        file
        for file, owner in owners.items()
        if "sub" in owner
        and owner["sub"] == entities.get("sub")
        and owner.get("ses") in (None, entities.get("ses"))
    ]
    shared = [file for file, owner in owners.items() if "sub" not in owner]
    closeness = {file: len(os.path.commonpath([file, path])) for file in personal or shared}
    return [file for file in closeness if closeness[file] == max(closeness.values())]


def empty_room(recording: Entry, rooms: list[Entry]) -> Path | None:
    """The one that the sidecar names, or the subject's own, or the site's closest in date."""
    try:
        named = bids.metadata(bids.sidecars(recording.path)).get("AssociatedEmptyRoom")
    except InputError:  # reading the recording reports it
        named = None
    named = named[0] if isinstance(named, list) and named else named
    root = bids.dataset_root(recording.path)
    if isinstance(named, str) and named not in ("", "n/a"):
        return root / named.removeprefix("bids::").lstrip("/")

    rooms = sorted(rooms, key=lambda room: room.steps)
    for room in rooms:
        same_session = room.entities.get("ses") in (None, recording.entities.get("ses"))
        if room.subject == recording.subject and same_session:
            return room.path
    site = [r.path for r in rooms if r.subject == "sub-emptyroom" and r.path.is_relative_to(root)]
    if len(site) < 2:
        return site[0] if site else None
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
    folders = [root, *(f.parent for f in (root, *root.parents) if f.name == "derivatives")]
    folders += [folder for folder in reversed(recording.parents) if root in folder.parents]
    folders.append(bids.dataset_root(recording))  # which lies above `root` for a single file
    return next((f / name for f in folders for name in _TABLES if (f / name).is_file()), None)
