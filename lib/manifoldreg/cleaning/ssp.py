"""Signal-space projection: find the field of blinks and heartbeats, and project it out."""

import warnings
from dataclasses import dataclass

import mne
import numpy as np
from numpy.typing import NDArray

from manifoldreg.cleaning.segments import below_threshold, windows
from manifoldreg.cleaning.signal import Signal
from manifoldreg.geometry.matrices import Array, Matrix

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
    vector: Array  # (channels,), of unit length
    average: Array  # (channels, samples), around the events
    events: int


def find_artefacts(
    signal: Signal, raw: mne.io.BaseRaw, seed: int
) -> tuple[dict[str, Artefact], list[str]]:
    """The leading direction of the average blink and heartbeat, and notes on any not found."""
    if raw.duration < _SHORTEST_SECONDS:
        return {}, [f"no EOG projector or ECG projector: under {_SHORTEST_SECONDS} s of signal"]
    with warnings.catch_warnings():
        # MNE's long filters outlast a short stretch, but the events are still found in it.
        warnings.filterwarnings("ignore", "filter_length .* is longer than the signal")
        events, notes = _find_events(raw)
    artefacts, filtered = {}, _filtered(signal) if events else np.empty(0)
    for kind, samples in events.items():
        before, after = (round(time * signal.sfreq) for time in WINDOWS[kind])
        starts, length = samples + before, after - before + 1
        starts = starts[signal.usable(starts, length)]
        if len(starts) < _FEWEST_EVENTS:
            notes.append(f"no {kind.upper()} projector: only {len(starts)} events")
            continue
        starts, _ = below_threshold(filtered, starts, length, seed)
        average = np.array([block.mean(axis=0) for block in windows(filtered, starts, length)])
        vector = np.linalg.svd(average, full_matrices=False)[0][:, 0]
        artefacts[kind] = Artefact(vector, average, len(starts))
    return artefacts, notes


def projector(artefacts: dict[str, Artefact]) -> Matrix:
    """I - U U^T, where U spans the artefacts' directions."""
    vectors = np.transpose([artefact.vector for artefact in artefacts.values()])
    return np.eye(len(vectors)) - vectors @ np.linalg.pinv(vectors, rcond=1e-2)


def _find_events(raw: mne.io.BaseRaw) -> tuple[dict[str, NDArray[np.intp]], list[str]]:
    """The samples of the blinks and heartbeats, and a note on each kind that has no channel."""
    picks = mne.pick_types(raw.info, eog=True, ecg=True)
    live: set[str] = set()
    if len(picks):
        monitors = raw.copy().pick(picks).load_data()
        monitors[:, :] = np.nan_to_num(monitors.get_data())
        flat = [n for n, row in zip(monitors.ch_names, monitors.get_data()) if not np.ptp(row)]
        if len(flat) < len(picks):
            live = set(monitors.drop_channels(flat).get_channel_types())
    events = {}
    if "eog" in live:
        events["eog"] = mne.preprocessing.find_eog_events(monitors)[:, 0] - raw.first_samp
    if "ecg" in live:
        beats = mne.preprocessing.find_ecg_events(monitors)[0].reshape(-1, 3)
        events["ecg"] = beats[:, 0].astype(int) - raw.first_samp
    missing = [kind.upper() for kind in WINDOWS if kind not in live]
    return events, [f"no {kind} projector: no working {kind} channel" for kind in missing]


def _filtered(signal: Signal) -> NDArray[np.float32]:
    """1 to 35 Hz, in single precision: it only has to point out two directions."""
    filtered, high = np.zeros(signal.data.shape, np.float32), min(35.0, signal.sfreq / 2 - 1)
    for start, stop in signal.continuous():
        rows = 1 + _FILTERED_AT_ONCE // (stop - start)
        for row in range(0, len(filtered), rows):
            block = np.s_[row : row + rows, start:stop]
            filtered[block] = mne.filter.filter_data(
                signal.data[block], signal.sfreq, 1.0, high, **_FILTER
            )
    return filtered
