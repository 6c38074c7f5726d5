"""Open a recording with all that its format and its sidecars say of channels and time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import mne
import numpy as np

from manifoldreg.errors import InputError
from manifoldreg.findings import note
from manifoldreg.recordings import bids, formats, marks, quantities, sidecars
from manifoldreg.recordings.channels import ELECTRIC, channel_key, names_of_type, set_types
from manifoldreg.recordings.filters import stated_filters
from manifoldreg.recordings.formats.epoched import end_to_end
from manifoldreg.recordings.formats.file import File, Passband
from manifoldreg.recordings.positions import Positions
from manifoldreg.recordings.scalp import auxiliary_types, spare_copies
from manifoldreg.recordings.units import convert_to_volts


@dataclass
class OpenRecording(File):
    """An opened file, with what its BIDS sidecars add."""

    table: dict[str, sidecars.Channel] = field(default_factory=dict)  # channels.tsv
    electrodes: Positions = field(default_factory=dict)  # from electrodes.tsv
    electrodes_face_forward: bool = False  # whether their axes are known to be MNE's
    reference: str | None = None  # as the JSON sidecar words it
    json_filters: list[Passband] = field(default_factory=list)  # of the whole recording
    other_filters: str | None = None  # those of the JSON sidecar that give no passband
    json_coils: list[float] = field(default_factory=list)  # the head-position coils, in Hz

    def recorded_seconds(self) -> float:
        """The length before any was lost. A difference of under a second is no loss."""
        is_cut_short = self.stated_seconds >= self.raw.duration + 1
        return self.stated_seconds if is_cut_short else self.raw.duration

    def rate(self, names: Sequence[str]) -> float:
        """The lowest rate at which any of these channels was sampled."""
        rates = [self.rates[name] for name in names if name in self.rates]
        return min([self.raw.info["sfreq"], *rates])

    def passband(self, names: Sequence[str]) -> Passband:
        """The narrowest filters that the file or its sidecars state for any of these channels."""
        whole = self.raw.info["highpass"], self.raw.info["lowpass"]
        stated = [self.filters.get(name, whole) for name in names] + self.json_filters
        stated += [self.table[name].passband for name in names if name in self.table]
        nyquist = 0.499 * self.rate(names)  # which stands for no low-pass
        lows = [round(low, 3) for low, _ in stated if low]
        highs = [round(high, 3) for _, high in stated if high and high < nyquist]
        return max(lows, default=None), min(highs, default=None)

    def coil_frequencies(self) -> list[float]:
        """Those of the head-position coils, in Hz, as the file or else its sidecar states them."""
        coils = [coil for each in self.raw.info["hpi_meas"] for coil in each.get("hpi_coils", [])]
        stated = [float(coil.get("coil_freq", 0)) for coil in coils] or self.json_coils
        return sorted({hertz for hertz in stated if hertz > 3})

    def coil_switches(self) -> list[int]:
        """The samples at which Neuromag's trigger channel shows a coil going on or off."""
        system = self.raw.info["hpi_subsystem"] or {}
        if system.get("event_channel") not in self.raw.ch_names:
            return []
        bits = np.bitwise_or.reduce([int(coil["event_bits"][0]) for coil in system["hpi_coils"]])
        (codes,) = self.raw.get_data([system["event_channel"]]).astype(int)
        return (np.flatnonzero(np.diff(codes & bits)) + 1).tolist()


def read_header(path: Path, chosen: Sequence[str] = ()) -> mne.io.BaseRaw:
    """The recording with its channels typed, for a quick look. `chosen` overrides the types."""
    file = formats.read_file(path)
    files = bids.sidecars(path)
    return _with_channels(file, files, _new_names(file, files), chosen).raw


def read_recording(
    path: Path, chosen: Sequence[str] = (), expected: Sequence[str] = ()
) -> OpenRecording:
    """Open it for cleaning.

    The channels that the user has `chosen` are EEG whatever the file says, and those `expected`
    from the rest of the cohort are EEG whatever their names suggest.
    """
    file = formats.read_file(path)
    files = bids.sidecars(path)
    new_names = _new_names(file, files)
    opened = _with_channels(file, files, new_names, chosen, expected)
    _read_marks_and_json(opened, path, files)

    # Which channels are in the way is known only now, so the file is opened again without them.
    if faster := _faster_than_eeg(opened, path):
        labels = {new: old for old, new in new_names.items()}
        file = formats.read_file(path, exclude=[labels.get(name, name) for name in faster])
        opened = _with_channels(file, files, new_names, chosen, expected)
        _read_marks_and_json(opened, path, files)
        opened.findings.append(note("faster_channels", channels=faster))
    opened.rates |= {name: row.rate for name, row in opened.table.items() if row.rate}
    convert_to_volts(opened, opened.table)
    if opened.recorded_seconds() > opened.raw.duration:
        held = opened.raw.duration
        stated = opened.stated_seconds
        opened.findings.append(note("cut_short", file=path.name, held=held, stated=stated))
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
    _type_channels(opened, chosen, expected)
    formats.mark_time(opened, Path())  # no path, since a subject's name says nothing of a format
    return opened


def _new_names(file: File, files: bids.Sidecars) -> dict[str, str]:
    if "channels.tsv" not in files:
        return {}
    return sidecars.renamed_channels(files["channels.tsv"][-1], file.raw.ch_names)


def _with_channels(
    file: File,
    files: bids.Sidecars,
    new_names: dict[str, str],
    chosen: Sequence[str],
    expected: Sequence[str] = (),
) -> OpenRecording:
    """The file's recording, with its channels renamed, looked up in channels.tsv, and typed."""
    opened = OpenRecording(**vars(file))
    if new_names:
        opened.rename({name: new_names[name] for name in opened.raw.ch_names})
        opened.findings.append(note("channels_renamed"))
    if "channels.tsv" in files:
        path = files["channels.tsv"][-1]
        opened.table, strangers = sidecars.read_channels(path, opened.raw.ch_names)
        if strangers:
            opened.findings.append(note("sidecar_strangers", file=path.name, channels=strangers))
    _type_channels(opened, chosen, expected)
    return opened


def _type_channels(opened: OpenRecording, chosen: Sequence[str], expected: Sequence[str]) -> None:
    """Set each channel's type and status, from the file, channels.tsv, its name and the user."""
    raw = opened.raw
    in_file = dict(zip(raw.ch_names, raw.get_channel_types()))
    stated = {}
    bads = set(raw.info["bads"])
    for name, row in opened.table.items():
        if row.type and in_file[name] in ELECTRIC:  # the file knows its MEG and triggers best
            stated[name] = row.type
        # A sidecar is written after the recording, so its status has the last word.
        if row.status == "bad":
            bads.add(name)
        elif row.status == "good":
            bads.discard(name)
    raw.info["bads"] = sorted(bads)

    types = in_file | stated
    # A converter that calls every channel EEG has not looked at them.
    sorted_by_someone = bool(set(stated.values()) - {"eeg", "stim"})
    guessed = auxiliary_types(_eeg(types), sorted_by_someone)
    chosen_keys = set(map(channel_key, chosen))
    expected_keys = set(map(channel_key, expected))
    for name in types:
        if channel_key(name) in chosen_keys and in_file[name] in ELECTRIC:
            types[name] = "eeg"
        elif name in guessed and channel_key(name) not in expected_keys:
            types[name] = guessed[name]
    for name in spare_copies(_eeg(types), chosen):
        types[name] = "misc"
    set_types(raw, {name: kind for name, kind in types.items() if kind != in_file[name]})

    called_eeg = _eeg(in_file) + _eeg(stated)
    if others := [name for name in types if name in called_eeg and types[name] != "eeg"]:
        opened.findings.append(note("not_scalp_eeg", channels=others))


def _eeg(types: dict[str, str]) -> list[str]:
    return [name for name in types if types[name] == "eeg"]


def _read_marks_and_json(opened: OpenRecording, path: Path, files: bids.Sidecars) -> None:
    """Mark the pauses and bad stretches, and take over what the JSON sidecar states."""
    raw = opened.raw
    metadata = bids.metadata(files)
    reference = str(metadata.get("EEGReference"))
    if reference.lower() not in ("", "n/a", "unknown", "none"):
        opened.reference = reference
    opened.json_filters, opened.other_filters = stated_filters(metadata)
    if "electrodes.tsv" in files:
        system = str(metadata.get("EEGCoordinateSystem"))
        opened.electrodes = sidecars.read_electrodes(files["electrodes.tsv"][-1], system)
        opened.electrodes_face_forward = system in sidecars.TO_HEAD_AXES
    line_freq = quantities.hertz(metadata.get("PowerLineFrequency"))
    if line_freq and line_freq >= 10:
        raw.info["line_freq"] = line_freq
    coils = np.ravel(metadata.get("HeadCoilFrequency", []))  # BIDS allows one number or several
    opened.json_coils = list(filter(None, map(quantities.hertz, coils)))

    kind = metadata.get("RecordingType")
    # Where the file itself holds epochs, they have their length, and events.tsv may count time
    # in the recording from which they were cut.
    if not opened.epoch_samples:
        if "events.tsv" in files:
            sidecars.mark_events(raw, files["events.tsv"][-1])
        seconds = quantities.seconds(metadata.get("EpochLength"))
        if kind == "epoched" and seconds:
            opened.epoch_samples = round(seconds * raw.info["sfreq"]) or None
        # A sidecar's duration is often nominal, so only a large loss is believed.
        stated = quantities.seconds(metadata.get("RecordingDuration")) or 0.0
        if kind in (None, "continuous") and stated > 2 * raw.duration:
            opened.stated_seconds = max(opened.stated_seconds, stated)
    formats.mark_time(opened, path)
    if kind in ("epoched", "discontinuous") and not _has_pauses(raw):
        opened.findings.append(note("no_pause_marked", called=kind))


def _has_pauses(raw: mne.io.BaseRaw) -> bool:
    pauses = (marks.PAUSE.lower(), "bad_acq_skip")
    return any(text.lower() in pauses for text in raw.annotations.description)


def _faster_than_eeg(opened: OpenRecording, path: Path) -> list[str]:
    """For these channels' sake MNE would resample an EDF file's EEG, straight across its pauses."""
    if path.suffix.lower() not in (".edf", ".bdf") or not _has_pauses(opened.raw):
        return []
    eeg_rate = max((opened.rates[name] for name in names_of_type(opened.raw, "eeg")), default=0)
    return [name for name, rate in opened.rates.items() if rate > eeg_rate > 0]


def read_log_bads(log: Path, ch_names: list[str]) -> list[str] | None:
    """The static bad channels in a MaxFilter log, or None if it has no such line."""
    lines = re.findall(r"Static bad channels \(\d+\):?(.*)", log.read_text("latin-1"))
    if not lines:
        return None
    names = {name.replace(" ", ""): name for name in ch_names}  # older files have "MEG 0111"
    # The line is repeated for each buffer, and gives numbers such as 111.
    numbers = re.findall(r"\d+", " ".join(lines))
    wanted = sorted({f"MEG{int(number):04d}" for number in numbers})
    if unknown := [name for name in wanted if name not in names]:
        raise InputError(
            f"{log.name} lists {', '.join(unknown)}, which the recording lacks. Check that the "
            "log belongs to it."
        )
    return [names[name] for name in wanted]
