"""The whole recipe for one subject: files in, covariances and a record of each step out."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import mne
import numpy as np

from manifoldreg.cleaning import eeg, spectra, ssp
from manifoldreg.cleaning.bands import carried, filter_reach, signal_covariances
from manifoldreg.cleaning.loading import Run, load_signal
from manifoldreg.cleaning.segments import FEWEST_TO_LEARN_FROM, below_threshold, segment_starts
from manifoldreg.cleaning.settings import Recipe
from manifoldreg.cleaning.signal import Signal, Span, even_epochs
from manifoldreg.errors import InputError, listing, one_line
from manifoldreg.geometry.matrices import Array, numerical_rank
from manifoldreg.recordings.channels import are_bipolar, channel_key, reference_suffix
from manifoldreg.recordings.discovery import Recording
from manifoldreg.recordings.positions import cap_name, check_same_cap
from manifoldreg.recordings.reading import OpenRecording, open_object, read_recording
from manifoldreg.storage import Arrays


def process_subject(
    recordings: list[Recording],
    recipe: Recipe,
    sensor: str,
    ch_names: list[str],
    chosen: Sequence[str] = (),
    grade: int | None = None,
    cap: str | None = None,
) -> tuple[Arrays, dict[str, Any]]:
    """Clean each run alone, and pool the covariances by the time that each run kept.

    `chosen` is the user's own list of channels, `grade` the cohort's CTF compensation, and `cap`
    its numbered cap.
    """
    recipe = recipe.for_sensor(sensor)
    stacks, runs, notes, failures = [], [], [], []
    lost = {}
    for recording in recordings:
        try:
            with mne.use_log_level("error"):
                if recording.signal is None:
                    opened = read_recording(recording.path, chosen, ch_names)
                else:
                    opened = open_object(recording.signal, recording.path, chosen, ch_names)
                run = Run(str(recording.path), opened.raw.duration, opened.raw.info["sfreq"], grade)
                _note_acquisition(opened, sensor, ch_names, cap, run)
                bands = carried(recipe.bands, run.sfreq)
                stack = _clean(
                    opened, recording, replace(recipe, bands=bands), sensor, ch_names, run
                )
        except Exception as error:  # whatever is wrong with one run, the others may be usable
            failures.append(error)
            cause = one_line(error)
            lost[recording.path.name] = cause
            notes.append(f"{recording.path.name} left out: {cause}")
            continue
        stacks.append(stack)
        notes += opened.notes
        runs.append(run)
    if not runs:
        raise failures[0]
    if len(runs) > 1:
        notes.append(f"{len(runs)} recordings pooled: {_distinct_names([r.file for r in runs])}")
    shared = [band for band in recipe.bands if all(band in stack for stack in stacks)]
    seconds = [run.kept * run.segment_seconds for run in runs]
    pooled = np.average([[stack[band] for band in shared] for stack in stacks], 0, seconds)
    length = min(len(run.spectra["after"]) for run in runs)
    decibels = {
        stage: 10
        * np.log10(
            np.average([run.spectra[stage][:length] for run in runs], 0, seconds).clip(1e-300)
        )
        for stage in ("before", "after")
    }
    return {"covariances": pooled}, {
        "bands": shared,
        "rank": int(numerical_rank(pooled).min()),
        "runs": [
            {key: value for key, value in vars(run).items() if key != "spectra"} for run in runs
        ],
        "spectra": {stage: values.round(1).tolist() for stage, values in decibels.items()},
        "lost": lost,
        "notes": list(dict.fromkeys(notes)),
    }


def _distinct_names(files: list[str]) -> str:
    """Each file's path below the folder that they share."""
    return listing(os.path.relpath(file, os.path.commonpath(files)) for file in files)


def _note_acquisition(
    opened: OpenRecording, sensor: str, ch_names: list[str], cap: str | None, run: Run
) -> None:
    """Note in `run` how the channels in use were recorded."""
    raw, keys = opened.raw, set(map(channel_key, ch_names))
    recorded = [name for name, kind in zip(raw.ch_names, raw.get_channel_types()) if kind == sensor]
    used = [name for name in recorded if channel_key(name) in keys]
    check_same_cap(cap_name(recorded), cap, "The recording", "Build a cohort for each cap.")
    run.cap = cap_name(recorded) or f"{len(recorded)} channels"
    run.highpass, run.lowpass = opened.passband(used)
    suffixes = listing(sorted(set(map(reference_suffix, used)) - {""})).upper()
    run.reference = (opened.reference or suffixes or None) if sensor == "eeg" else None
    if (rate := opened.rate(used)) < 0.999 * run.sfreq:
        opened.notes.append(f"channels in use were sampled at {rate:g} Hz")
    run.sfreq = rate


def _clean(
    opened: OpenRecording,
    recording: Recording,
    recipe: Recipe,
    sensor: str,
    ch_names: list[str],
    run: Run,
) -> dict[str, Array]:
    """One recording's covariance in each band. What was done is noted in `run`."""
    if recording.calibration:
        recipe = replace(recipe, calibration=str(recording.calibration))
    if recording.cross_talk:
        recipe = replace(recipe, cross_talk=str(recording.cross_talk))
    signal = load_signal(opened, recording.log, recipe, sensor, ch_names, run)

    if sensor == "eeg" and recipe.average_reference:
        run.average_reference = not are_bipolar(ch_names)
        if run.average_reference:
            signal.data -= signal.data.mean(axis=0)
        else:
            opened.notes.append("bipolar, so no average reference")

    if recipe.ssp:
        artefacts, absent = ssp.find_artefacts(signal, opened.raw, recipe.seed)
        opened.notes += absent
        run.ssp_events = {kind: artefact.events for kind, artefact in artefacts.items()}
        if artefacts:
            signal.apply(ssp.projector(artefacts))

    stated, peak = opened.raw.info["line_freq"], spectra.find_line_frequency(run.spectra["before"])
    run.line_freq = recipe.line_freq or stated or peak
    if recipe.cleaning == "auto" or recipe.line_freq:
        run.notch = run.line_freq
    if run.notch and peak and abs(peak - run.notch) > 1:
        opened.notes.append(f"line noise at {peak:g} Hz, not {run.notch:g} Hz: set line_freq")

    kept = _good_epochs(signal, opened, recipe, run)
    after = spectra.spectrum(signal, kept)
    run.spectra["after"] = spectra.after_notch(after, signal.sfreq, run.notch)
    if recipe.cleaning == "auto":
        eeg.bridge(signal, kept)
    # A filter that outlasts a stretch runs on into zeros, and an offset would be a step.
    for start, stop in signal.continuous():
        if stop - start <= filter_reach(signal.sfreq, recipe.bands, run.notch):
            signal.data[:, start:stop] -= signal.data[:, start:stop].mean(axis=1, keepdims=True)
    return dict(zip(recipe.bands, signal_covariances(signal, recipe.bands, kept, run.notch)))


def _good_epochs(signal: Signal, opened: OpenRecording, recipe: Recipe, run: Run) -> list[Span]:
    """Cut the signal into epochs, and leave out those that are marked as bad or are rejected."""
    if length := _epoch_samples(signal, opened, recipe):
        starts = segment_starts(signal, length)
        epochs = [(start, start + length) for start in starts.tolist()]
        kept = list(compress(epochs, signal.usable(starts, length)))
        if len(kept) < len(epochs):
            opened.notes.append(f"{len(epochs) - len(kept)} of the epochs marked as bad")
    else:
        kept = epochs = even_epochs(signal, eeg.EPOCH_SECONDS)
    if not kept:
        remedy = "Lower segment_seconds." if length else "Exclude this subject."
        raise InputError(f"No epoch is free of pauses and bad annotations. {remedy}")

    if recipe.reject and len(kept) < FEWEST_TO_LEARN_FROM:
        opened.notes.append("too few epochs to learn a threshold")
    elif recipe.reject and recipe.cleaning == "paper":
        assert length is not None
        starts, run.threshold = below_threshold(
            signal.data, np.array(kept)[:, 0], length, recipe.seed
        )
        kept = [(start, start + length) for start in starts.tolist()]
    elif recipe.reject:
        kept = list(compress(kept, ~eeg.find_bad_epochs(signal, kept)))
    if not kept:
        raise InputError(
            "Every epoch has an artefact. Exclude the subject, or set reject to false."
        )
    run.segments, run.kept = len(epochs), len(kept)
    run.segment_seconds = float(np.diff(kept).mean() / signal.sfreq)
    good = set(kept)
    run.dropped = [number for number, epoch in enumerate(epochs) if epoch not in good]
    return kept


def _epoch_samples(signal: Signal, opened: OpenRecording, recipe: Recipe) -> int | None:
    """The length of the file's own epochs, or else of `segment_seconds`, if that is set.

    Some formats show their epochs only as evenly spaced pauses.
    """
    length = max(1, round((recipe.segment_seconds or 30) * signal.sfreq))
    stretches = [stop - start for start, stop in signal.continuous()]
    evenly_cut = len(stretches) > 2 and len(set(stretches)) == 1 and stretches[0] < length
    if epoch := opened.epoch_samples or (stretches[0] if evenly_cut else None):
        seconds = epoch / signal.sfreq
        opened.notes.append(f"its own epochs of {seconds:.3g} s are used")
        if slow := [name for name, (low, _) in recipe.bands.items() if 0 < low * seconds < 1]:
            opened.notes.append(f"an epoch is shorter than a cycle of: {listing(slow)}")
        return epoch
    if len(stretches) > 1:
        opened.notes.append(f"{len(stretches)} continuous stretches, filtered apart")
    return length if recipe.segment_seconds else None
