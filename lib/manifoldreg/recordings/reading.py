"""Open a recording with all that its format and its sidecars say of channels and time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import mne

from manifoldreg.errors import InputError
from manifoldreg.recordings import bids, formats, marks, sidecars
from manifoldreg.recordings.channels import ELECTRIC, channel_key, set_types
from manifoldreg.recordings.filters import stated_filters
from manifoldreg.recordings.formats.epoched import end_to_end
from manifoldreg.recordings.formats.file import File, Passband
from manifoldreg.recordings.positions import Positions
from manifoldreg.recordings.scalp import auxiliary_types, spare_copies
from manifoldreg.recordings.units import convert_to_volts


@dataclass
class OpenRecording(File):
    """An opened file, with what its BIDS sidecars add."""

    electrodes: Positions = field(default_factory=dict)  # from electrodes.tsv
    electrodes_face_forward: bool = False  # whether their axes are known to be MNE's
    reference: str | None = None  # as the JSON sidecar words it
    sidecar_filters: dict[str, Passband] = field(default_factory=dict)  # from channels.tsv
    json_filters: list[Passband] = field(default_factory=list)  # of the whole recording
    other_filters: str | None = None  # those of the JSON sidecar that give no passband

    def rate(self, names: Sequence[str]) -> float:
        """The lowest rate at which any of these channels was sampled."""
        return min([self.raw.info["sfreq"], *(self.rates[n] for n in names if n in self.rates)])

    def passband(self, names: Sequence[str]) -> Passband:
        """The narrowest filters that the file or its sidecars state for any of these channels."""
        whole = self.raw.info["highpass"], self.raw.info["lowpass"]
        stated = [self.filters.get(name, whole) for name in names] + self.json_filters
        stated += [self.sidecar_filters[name] for name in names if name in self.sidecar_filters]
        nyquist = 0.499 * self.rate(names)  # which stands for no low-pass
        lows = [round(low, 3) for low, _ in stated if low]
        highs = [round(high, 3) for _, high in stated if high and high < nyquist]
        return max(lows, default=None), min(highs, default=None)


def open_recording(path: Path) -> tuple[mne.io.BaseRaw, list[str]]:
    """The recording, with its channels typed and its pauses marked, and notes on it."""
    opened = read_recording(path)
    return opened.raw, opened.notes


def read_header(path: Path, chosen: Sequence[str] = ()) -> mne.io.BaseRaw:
    """The recording with its channels typed, for a quick look. `chosen` overrides the types."""
    file = formats.read_file(path)
    files = bids.sidecars(path)
    _type_channels(file, _channels_table(file, files, _new_names(file, files)), chosen, ())
    return file.raw


def read_recording(
    path: Path, chosen: Sequence[str] = (), expected: Sequence[str] = ()
) -> OpenRecording:
    """Open it for cleaning.

    The channels that the user has `chosen` are EEG whatever the file says, and those `expected`
    from the rest of the cohort are EEG whatever their names suggest.
    """
    file, files = formats.read_file(path), bids.sidecars(path)
    names = _new_names(file, files)

    def prepared(file: File) -> tuple[OpenRecording, dict[str, sidecars.Channel]]:
        opened = OpenRecording(**vars(file))
        table = _channels_table(opened, files, names)
        _type_channels(opened, table, chosen, expected)
        _read_marks_and_json(opened, path, files)
        return opened, table

    opened, table = prepared(file)
    if faster := _faster_than_eeg(opened, path):
        labels = {new: old for old, new in names.items()}
        opened, table = prepared(formats.read_file(path, [labels.get(n, n) for n in faster]))
        opened.notes.append(f"not read, as faster than the EEG: {', '.join(faster)}")
    opened.rates |= {name: row.rate for name, row in table.items() if row.rate}
    opened.sidecar_filters = {name: row.passband for name, row in table.items()}
    convert_to_volts(opened, {name: row.unit for name, row in table.items() if row.unit})
    return opened


def open_object(
    signal: mne.io.BaseRaw | mne.BaseEpochs,
    name: Path,
    chosen: Sequence[str] = (),
    expected: Sequence[str] = (),
) -> OpenRecording:
    """Like `read_recording`, for an MNE object. The object itself is left unchanged."""
    copy = signal.copy()
    file = end_to_end(copy, name) if isinstance(copy, mne.BaseEpochs) else File(copy)
    opened = OpenRecording(**vars(file))
    _type_channels(opened, {}, chosen, expected)
    formats.mark_time(opened, Path())
    return opened


def _new_names(file: File, files: dict[str, list[Path]]) -> dict[str, str]:
    if "channels.tsv" not in files:
        return {}
    return sidecars.renamed_channels(files["channels.tsv"][-1], file.raw.ch_names)


def _channels_table(
    file: File, files: dict[str, list[Path]], new_names: dict[str, str]
) -> dict[str, sidecars.Channel]:
    """What channels.tsv says of each channel, once the channels have their `new_names`."""
    if "channels.tsv" not in files:
        return {}
    if new_names:
        file.rename({name: new_names[name] for name in file.raw.ch_names})
        file.notes.append("channels renamed in the order of channels.tsv")
    return sidecars.read_channels(files["channels.tsv"][-1], file.raw.ch_names, file.notes)


def _type_channels(
    file: File, table: dict[str, sidecars.Channel], chosen: Sequence[str], expected: Sequence[str]
) -> None:
    """Set each channel's type and status, from the file, channels.tsv, its name and the user."""
    raw = file.raw
    given = dict(zip(raw.ch_names, raw.get_channel_types()))
    stated = {n: row.type for n, row in table.items() if row.type and given[n] in ELECTRIC}
    types = given | stated
    # A converter that calls every channel EEG has not looked at them.
    sorted_by_someone = bool(set(stated.values()) - {"eeg", "stim"})
    guessed = auxiliary_types([n for n in types if types[n] == "eeg"], sorted_by_someone)
    expected_keys, chosen_keys = set(map(channel_key, expected)), set(map(channel_key, chosen))
    types |= {n: kind for n, kind in guessed.items() if channel_key(n) not in expected_keys}
    types |= {n: "eeg" for n in types if channel_key(n) in chosen_keys and given[n] in ELECTRIC}
    types |= dict.fromkeys(spare_copies([n for n in types if types[n] == "eeg"], chosen), "misc")

    set_types(raw, {name: kind for name, kind in types.items() if kind != given[name]})
    called_eeg = [name for name in types if "eeg" in (given[name], stated.get(name))]
    if others := [name for name in called_eeg if types[name] != "eeg"]:
        file.notes.append(f"not scalp EEG: {', '.join(others)}")
    # A sidecar is written after the recording, so its status has the last word.
    status = {name: row.bad for name, row in table.items() if row.bad is not None}
    raw.info["bads"] = sorted(n for n in types if status.get(n, n in raw.info["bads"]))


def _read_marks_and_json(opened: OpenRecording, path: Path, files: dict[str, list[Path]]) -> None:
    """Mark the pauses and bad stretches, and take over what the JSON sidecar states."""
    raw, metadata = opened.raw, bids.metadata(files)
    if str(metadata.get("EEGReference", "")).lower() not in ("", "n/a", "unknown", "none"):
        opened.reference = str(metadata["EEGReference"])
    opened.json_filters, opened.other_filters = stated_filters(metadata)
    if "electrodes.tsv" in files:
        system = str(metadata.get("EEGCoordinateSystem"))
        opened.electrodes = sidecars.read_electrodes(files["electrodes.tsv"][-1], system)
        opened.electrodes_face_forward = system in sidecars.TO_HEAD_AXES
    if isinstance(line := metadata.get("PowerLineFrequency"), int | float) and line > 0:
        raw.info["line_freq"] = line
    if "events.tsv" in files and not opened.epoch_samples:
        sidecars.mark_events(raw, files["events.tsv"][-1])
    kind, seconds = metadata.get("RecordingType"), metadata.get("EpochLength")
    if kind == "epoched" and isinstance(seconds, int | float) and not opened.epoch_samples:
        opened.epoch_samples = round(seconds * raw.info["sfreq"]) or None
    formats.mark_time(opened, path)
    if kind in ("epoched", "discontinuous") and not _has_pauses(raw):
        opened.notes.append(f"its sidecar calls it {kind}, but no pause is marked")


def _has_pauses(raw: mne.io.BaseRaw) -> bool:
    words = {text.lower() for text in raw.annotations.description}
    return bool(words & {marks.PAUSE.lower(), "bad_acq_skip"})


def _faster_than_eeg(opened: OpenRecording, path: Path) -> list[str]:
    """For these channels' sake MNE would resample an EDF file's EEG, straight across its pauses."""
    if path.suffix.lower() not in (".edf", ".bdf") or not _has_pauses(opened.raw):
        return []
    kinds = dict(zip(opened.raw.ch_names, opened.raw.get_channel_types()))
    eeg = max((rate for name, rate in opened.rates.items() if kinds.get(name) == "eeg"), default=0)
    return [name for name, rate in opened.rates.items() if rate > eeg > 0]


def read_log_bads(log: Path, ch_names: list[str]) -> list[str] | None:
    """The static bad channels in a MaxFilter log, or None if it has no such line."""
    lines = re.findall(r"Static bad channels \(\d+\):?(.*)", log.read_text("latin-1"))
    if not lines:
        return None
    names = {name.replace(" ", ""): name for name in ch_names}
    wanted = sorted({f"MEG{int(n):04d}" for line in lines for n in re.findall(r"\d+", line)})
    if unknown := [name for name in wanted if name not in names]:
        raise InputError(
            f"{log.name} lists {', '.join(unknown)}, which the recording lacks. Check that the "
            "log belongs to it."
        )
    return [names[name] for name in wanted]
