"""BIDS file names, and the sidecars that apply to a recording by the inheritance principle.

MNE-BIDS finds one sidecar and no more, so it does not merge JSON from several levels, and it
refuses names that are nearly right. Hence this search of our own.
"""

import json
import os
import re
from pathlib import Path
from typing import Any

from manifoldreg.errors import InputError
from manifoldreg.tables.sheets import decoded

_KINDS = (
    "channels.tsv",
    "events.tsv",
    "electrodes.tsv",
    "coordsystem.json",
    "eeg.json",
    "meg.json",
)
_BTI = re.compile(r"(\w+,)*(\w+_)?h?[ce],rf.*")  # BTi's data have names like c,rfDC

Sidecars = dict[str, list[Path]]  # by kind, such as "channels.tsv"; the closest comes last


def entities(name: str) -> dict[str, str]:
    """sub-01_run-02_eeg.edf gives {"sub": "01", "run": "2"}."""
    stem = re.sub(r"(\.[a-zA-Z]\w*)+$", "", name)
    labels = dict(re.findall(r"(?:^|_)([a-z]+)-([^_]+)", stem))
    if labels.get("run", "").isdigit():  # a sidecar may say run-1 where its recording says run-01
        labels["run"] = str(int(labels["run"]))
    return labels


def is_bti(path: Path) -> bool:
    return bool(_BTI.fullmatch(path.name))


def named_part(path: Path) -> Path:
    """The file or folder that carries the entities: for BTi it is the folder."""
    return path.parent if is_bti(path) else path


def session_of(path: Path) -> str | None:
    """The label of the recording's session, if its name has one."""
    return entities(named_part(path).name).get("ses")


def dataset_root(path: Path) -> Path:
    """The folder above the subject's, or the recording's own if the tree has no such level."""
    path = named_part(path)
    subject = f"sub-{entities(path.name).get('sub')}"
    return next((folder.parent for folder in path.parents if folder.name == subject), path.parent)


def sidecars(path: Path) -> Sidecars:
    """The sidecars that apply to this recording, from the dataset's root down to its own folder."""
    root = dataset_root(path.absolute())
    path = named_part(path.absolute())
    of_recording = entities(path.name)
    stem = re.sub(r"(_split-\d+)?_[me]eg(\..+)?$", "", path.name)
    other_modality = "meg.json" if "_eeg." in path.name else "eeg.json"
    by_kind: Sidecars = {}
    for folder in reversed(path.parents):
        if not folder.is_relative_to(root):
            continue
        names = [name for name in os.listdir(folder) if name.endswith(_KINDS)]  # noqa: PTH208
        # The standard allows one applicable file a level. Of several, the most specific wins.
        for name in sorted(names, key=lambda name: (name.count("_"), name)):
            prefix, _, kind = name.rpartition("_")
            # A sidecar that is named just like its recording applies outside BIDS too.
            applies = prefix == stem or _is_inherited(prefix, of_recording)
            if applies and kind in _KINDS and kind != other_modality:
                by_kind.setdefault(kind, []).append(folder / name)
    return by_kind


def _is_inherited(prefix: str, of_recording: dict[str, str]) -> bool:
    """Whether a sidecar with this `prefix` applies to the recording, by BIDS inheritance."""
    if "sub" not in of_recording:
        return False
    if prefix.startswith("sub-") and not prefix.startswith(f"sub-{of_recording['sub']}"):
        return False  # quickly, for a folder that holds everyone
    of_sidecar = entities(prefix)
    if prefix and len(of_sidecar) != len(prefix.split("_")):
        return False  # a stray copy, such as old_channels.tsv
    of_sidecar.pop("space", None)  # of the electrodes, not of the recording
    return of_sidecar.items() <= of_recording.items()


def metadata(files: Sidecars) -> dict[str, Any]:
    """The JSON sidecars among `files`, merged so that the closest has the last word."""
    paths = files.get("meg.json", []) + files.get("eeg.json", [])
    if "electrodes.tsv" in files:  # otherwise the coordinate system is of no use
        paths = files.get("coordsystem.json", []) + paths
    merged: dict[str, Any] = {}
    for path in paths:
        text, _ = decoded(path.read_bytes(), path)
        try:
            # Some files are empty, and some have line breaks inside their texts.
            merged |= json.loads(text.strip() or "{}", strict=False)
        except (ValueError, TypeError) as error:
            raise InputError(f"{path.name} is not valid JSON ({error}). Mend it.") from error
    return merged
