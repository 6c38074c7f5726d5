"""Which files make one recording. The file that is opened says so, and names only stand in."""

import os
import re
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path

from mne._fiff.open import _get_next_fname, fiff_open
from pymatreader import read_mat

# BrainVision's and Persyst's headers are text.
_TEXT_HEADERS = (".vhdr", ".ahdr", ".lay")
_POINTER = re.compile(rb"^(?:Data|Marker)?File *=(.+)$", re.IGNORECASE | re.MULTILINE)
_HEADER_BYTES = 2**16


def named_parts(path: Path) -> list[Path]:
    """The other files that this one sends its reader to, as far as they are there."""
    if _is_fif(path):
        return _later_parts(path)
    names = []
    with suppress(Exception):  # a file that cannot be read names none, and its reader will say why
        names = _names_in_header(path)
    # A header may hold a whole path, from the machine that wrote it.
    beside = [path.parent / re.split(r"[/\\]", name)[-1] for name in names]
    return [file for file in beside if os.path.lexists(file) and not file.is_dir()]


def whole_recordings(paths: list[Path]) -> list[Path]:
    """Those of the `paths` that are not read as a part of another, each once."""
    paths = list(dict.fromkeys(paths))
    # A file alone in its folder need not be opened.
    headers = [path for path in paths if path.suffix != ".log"]
    neighbours = Counter(path.parent for path in headers)
    parts = {part for path in headers if neighbours[path.parent] > 1 for part in named_parts(path)}
    return [path for path in paths if path not in parts]


def distinct_runs(paths: list[Path]) -> list[Path]:
    """One subject's `paths`, without a second header for the same samples."""
    if len(paths) == 1:
        return paths
    by_samples: dict[Path, Path] = {}
    for path in paths:
        samples = [part for part in named_parts(path) if not part.suffix.lower().endswith("mrk")]
        by_samples.setdefault(samples[0] if samples else path, path)
    return list(by_samples.values())


def _is_fif(path: Path) -> bool:
    return path.name.lower().endswith((".fif", ".fif.gz"))


def _names_in_header(path: Path) -> list[str]:
    extension = path.suffix.lower()
    if extension in _TEXT_HEADERS:
        with path.open("rb") as file:
            names = [name.strip() for name in _POINTER.findall(file.read(_HEADER_BYTES))]
        return [os.fsdecode(name) for name in names] + [name.decode("latin-1") for name in names]
    # An EEGLAB file that holds its own samples is slow to read, and has no .fdt beside it.
    if extension == ".set" and any(path.parent.glob("*.fdt")):
        content = read_mat(path, variable_names=["data", "EEG"])
        data = content.get("EEG", content)["data"]  # older versions nest all fields in EEG
        return [data] if isinstance(data, str) else []
    return []


def _later_parts(first: Path) -> list[Path]:
    """The files in which a FIF file continues."""
    parts = [first]
    while True:
        try:
            following = _stated_next(parts[-1])
        except Exception:  # the chain is broken, but its remaining parts are still no recordings
            following = _usual_name(first, len(parts))
        if following is None or following in parts or not os.path.lexists(following):
            return parts[1:]
        parts.append(following)


def _stated_next(path: Path) -> Path | None:
    """The next part, which must exist. MNE's public readers would parse the whole header."""
    with warnings.catch_warnings(action="ignore"):
        file, tree, _ = fiff_open(path, verbose="error")
        with file:
            following = _get_next_fname(file, path, tree)
    if following:
        following.lstat()
    return following


def _usual_name(first: Path, number: int) -> Path:
    """What BIDS, or else MNE, calls the part that comes `number` files after the `first`."""
    if split := re.search(r"_split-(0*1)(?!\d)", first.name):
        label = str(number + 1).zfill(len(split[1]))
        return first.with_name(first.name.replace(split[0], f"_split-{label}"))
    return first.with_name(f"{first.stem}-{number}{first.suffix}")
