"""Which files are recordings, and which reader opens each."""

import io
import re
import warnings
from collections.abc import Container, Sequence
from contextlib import redirect_stdout
from pathlib import Path

import mne
import numpy as np

from manifoldreg import limits
from manifoldreg.errors import InputError, one_line
from manifoldreg.findings import note
from manifoldreg.recordings import marks
from manifoldreg.recordings.bids import is_bti
from manifoldreg.recordings.channels import is_standard, set_types
from manifoldreg.recordings.formats import cnt, ctf, edf, egi, epoched
from manifoldreg.recordings.formats.file import File
from manifoldreg.recordings.parts import named_parts

EXTENSIONS = r"fif|fif\.gz|edf|bdf|gdf|vhdr|ahdr|set|cnt|mff|raw|ds|sqd|con|cdt|nedf|lay|mefd"
FOLDERS = (".ds", ".mff", ".mefd")
_PACKAGES = ("antio", "pymef", "h5py", "neo")  # that some of MNE's readers need
_BREAKS_OFF = "Invalid tag"  # MNE's warning for a FIF file that was cut short


def is_recording(path: Path, present: Container[Path]) -> bool:
    """Whether this is the file to open. `present` holds the files around it."""
    extension = path.suffix.lower()
    if extension == ".eeg":  # Nihon Kohden's, unless it belongs to BrainVision
        return not any(path.with_suffix(end) in present for end in (".vhdr", ".VHDR", ".ahdr"))
    if extension == ".dat":  # Curry 7
        return path.with_suffix(".dap") in present
    if path.name.endswith("_meg.bin"):  # optically pumped magnetometers, in the FIL format
        return True
    return is_bti(path) or bool(re.search(rf"\.({EXTENSIONS})$", path.name, re.IGNORECASE))


def read_file(path: Path, exclude: Sequence[str] = ()) -> File:
    """Open it, leaving the signal on the disk where the format allows. `exclude` is for EDF."""
    if path.is_file():
        size = path.stat().st_size
        limits.check_limit(path.name, size, limits.ARRAY_BYTES, "bytes", "Cut it into runs.")
    try:
        with (
            warnings.catch_warnings(record=True, action="always") as caught,
            mne.use_log_level("warning"),
            redirect_stdout(io.StringIO()),  # where MNE repeats its warnings
        ):
            file = _open(path, exclude)
    except InputError:
        raise
    except Exception as error:  # each of MNE's readers fails in its own way
        raise InputError(_explanation(path, error)) from error
    if any(_BREAKS_OFF in str(warning.message) for warning in caught):
        file.findings.append(note("breaks_off", file=path.name))
    limits.check_signal(path.name, len(file.raw.ch_names), int(file.raw.n_times))
    return file


def mark_time(file: File, path: Path) -> None:
    """Annotate the pauses and bad stretches in MNE's words. For CTF this reads the signal."""
    match path.suffix.lower():
        case ".ds":
            ctf.mark_trials(file, path)
        case ".mff":
            egi.mark_epochs(file, path)
        case ".bdf":
            edf.mark_biosemi_pauses(file.raw)
    if length := file.epoch_samples:  # one epoch does not continue the one before it
        marks.add_pauses(file.raw, np.arange(length, file.raw.n_times, length))
    marks.translate(file.raw)


def _open(path: Path, exclude: Sequence[str]) -> File:
    """Open the file with the reader for its format."""
    extension = Path(path.name.lower().removesuffix(".gz")).suffix
    if is_bti(path):
        return _read_bti(path)
    if extension in (".edf", ".bdf"):
        return edf.read_edf(path, exclude)
    readers = {
        ".fif": epoched.read_fif,
        ".vhdr": _read_brainvision,
        ".set": epoched.read_eeglab,
        ".gdf": edf.read_gdf,
        ".cnt": cnt.read_cnt,
        ".raw": egi.read_simple_binary,
        ".eeg": _read_nihon_kohden,
        ".cdt": _read_curry,
        ".dat": _read_curry,
    }
    if extension in readers:
        return readers[extension](path)
    return File(mne.io.read_raw(path))


def _read_bti(path: Path) -> File:
    config = path.with_name("config")
    head_shape = path.with_name("hs_file")
    return File(mne.io.read_raw_bti(path, config, head_shape if head_shape.exists() else None))


def _read_brainvision(path: Path) -> File:
    """MNE takes the length from the size of the data, but the header and the markers know more."""
    raw = mne.io.read_raw_brainvision(path)
    markers = [part for part in named_parts(path) if part.suffix.lower() == ".vmrk"]
    text = "\n".join(file.read_text("latin-1") for file in [path, *markers])
    samples = re.findall(r"^(?:DataPoints=|Mk\d+=[^,\n]*,[^,\n]*,)(\d+)", text, re.MULTILINE)
    return File(raw, stated_seconds=max(map(int, samples), default=0) / raw.info["sfreq"])


def _read_nihon_kohden(path: Path) -> File:
    if path.with_suffix(".vhdr").exists():  # BrainVision's data have the same extension
        return _read_brainvision(path.with_suffix(".vhdr"))
    raw = mne.io.read_raw_nihon(path, encoding="latin1")
    # MNE takes any name with a Z in it for an auxiliary channel, FZ, CZ and PZ included.
    set_types(raw, {name: "eeg" for name in raw.ch_names if is_standard(name)})
    return File(raw)


def _read_curry(path: Path) -> File:
    headers = [Path(f"{path}.dpa"), Path(f"{path}.dpo"), path.with_suffix(".dap")]
    header = next(filter(Path.exists, headers), None)
    if header is None:  # BCI2000 has .dat files too
        return File(mne.io.read_raw(path))
    signal = mne.io.read_raw_curry(path)
    if isinstance(signal, mne.BaseEpochs):  # as it is where the header labels its trials
        return epoched.end_to_end(signal, path)
    file = File(signal)
    # MNE lays other trials end to end, and does not say so.
    trials = re.search(r"(?:NumTrials|NUM_TRIALS)\s*=\s*(\d+)", header.read_text("latin-1"))
    if trials and int(trials[1]) > 1:
        file.epoch_samples = int(file.raw.n_times) // int(trials[1])
    return file


def _explanation(path: Path, error: Exception) -> str:
    """A reader's `error` as a message with the file, the cause and the remedy."""
    cause = one_line(error)
    for package in _PACKAGES:
        if isinstance(error, ImportError | RuntimeError) and re.search(rf"\b{package}\b", cause):
            return f"{path.name} needs a reader that is not installed. Run: pip install {package}"
    if "Unsupported file type" in cause:
        return f"{path.name} is not of a format that MNE reads. Export it as EDF or BrainVision."
    if isinstance(error, OSError):
        remedy = "Check that it and its companion files are there, under their original names."
    else:
        remedy = "If the program that wrote it still opens it, export it as EDF or BrainVision."
    return f"{path.name} cannot be read ({cause}). {remedy}"
