"""Signal-space projection: find the field of blinks and heartbeats, and project it out."""

import warnings
from dataclasses import dataclass

import mne
import numpy as np

from manifoldreg.cleaning.segments import below_threshold, windows
from manifoldreg.cleaning.signal import Signal
from manifoldreg.findings import Finding, note
from manifoldreg.geometry.matrices import Array, Indices, Matrix

# The windows (s) and the filter of MNE's compute_proj_eog and compute_proj_ecg.
WINDOWS = {"eog": (-0.2, 0.2), "ecg": (-0.2, 0.4)}
_FILTER = {
    "filter_length": "10s", "l_trans_bandwidth": 0.5, "h_trans_bandwidth": 0.5,
    "phase": "zero-double", "fir_design": "firwin2",
}  # fmt: skip
_FILTERED_AT_ONCE = 2**23  # samples over all channels, which bounds the filter's own copies
_FEWEST_EVENTS = 5
_SHORTEST_SECONDS = 10  # MNE's heartbeat detector fails on a few seconds


@dataclass(frozen=True)
class Artefact:
    """The strongest direction of the average blink or heartbeat."""

    vector: Array  # (channels,), of unit length
    events: int  # how many were averaged


def find_artefacts(
    signal: Signal, raw: mne.io.BaseRaw, seed: int
) -> tuple[dict[str, Artefact], list[Finding]]:
    """The leading direction of the average blink and heartbeat, and notes on any not found."""
    if raw.duration < _SHORTEST_SECONDS:
        return {}, [note("too_short_for_ssp", seconds=_SHORTEST_SECONDS)]
    with warnings.catch_warnings():
        # MNE's long filters outlast a short stretch, but the events are still found in it.
        warnings.filterwarnings("ignore", "filter_length .* is longer than the signal")
        events = _find_events(raw)
    missing = [kind.upper() for kind in WINDOWS if kind not in events]
    notes = [note("no_ssp_channel", artefact=kind) for kind in missing]
    if not events:
        return {}, notes

    filtered = _filtered(signal)
    artefacts = {}
    for kind, samples in events.items():
        first, last = (round(time * signal.sfreq) for time in WINDOWS[kind])
        length = last - first + 1
        starts = samples - raw.first_samp + first
        starts = starts[signal.usable(starts, length)]
        if len(starts) < _FEWEST_EVENTS:
            notes.append(note("few_ssp_events", artefact=kind.upper(), events=len(starts)))
            continue
        # One large artefact of another kind would take over the average.
        starts, _ = below_threshold(filtered, starts, length, seed)
        average = [block.mean(axis=0) for block in windows(filtered, starts, length)]
        directions = np.linalg.svd(average, full_matrices=False).U
        artefacts[kind] = Artefact(directions[:, 0], len(starts))
    return artefacts, notes


def projector(artefacts: dict[str, Artefact]) -> Matrix:
    """I - U U^T, where U spans the artefacts' directions."""
    vectors = np.transpose([artefact.vector for artefact in artefacts.values()])
    # As in MNE, two directions that nearly coincide count as one.
    return np.eye(len(vectors)) - vectors @ np.linalg.pinv(vectors, rcond=1e-2)


def _find_events(raw: mne.io.BaseRaw) -> dict[str, Indices]:
    """The blinks ("eog") and heartbeats ("ecg") that a working channel shows, as MNE's samples."""
    picks = mne.pick_types(raw.info, eog=True, ecg=True)
    if not len(picks):
        return {}
    monitors = raw.copy().pick(picks).load_data()
    monitors[:, :] = np.nan_to_num(monitors.get_data())
    working = np.flatnonzero(np.ptp(monitors.get_data(), axis=1))
    if not len(working):
        return {}
    # Of several ECG channels MNE takes the first, which must not depend on the file's order.
    monitors.pick(sorted(monitors.ch_names[row] for row in working))
    events = {}
    if "eog" in monitors:
        events["eog"] = mne.preprocessing.find_eog_events(monitors)[:, 0]
    if "ecg" in monitors:
        # Without beats, MNE returns an array of another shape and type.
        beats = mne.preprocessing.find_ecg_events(monitors)[0].reshape(-1, 3)
        events["ecg"] = beats[:, 0].astype(int)
    return events


def _filtered(signal: Signal) -> Array:
    """1 to 35 Hz, in single precision: it only has to point out two directions."""
    filtered = np.zeros(signal.data.shape, np.float32)
    high = min(35.0, signal.sfreq / 2 - 1)
    for start, stop in signal.continuous():
        rows = 1 + _FILTERED_AT_ONCE // (stop - start)
        for row in range(0, len(filtered), rows):
            block = np.s_[row : row + rows, start:stop]
            filtered[block] = mne.filter.filter_data(
                signal.data[block], signal.sfreq, 1.0, high, **_FILTER
            )
    return filtered
