"""The whole recipe for one subject: files in, covariances and a record of each step out."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from manifoldreg.cleaning import blinks, spectra, ssp
from manifoldreg.cleaning.bands import carried, signal_covariances
from manifoldreg.cleaning.epochs import good_epochs
from manifoldreg.cleaning.loading import Run, load_signal
from manifoldreg.cleaning.reference import average_nearly_empties_a_direction
from manifoldreg.cleaning.settings import Recipe
from manifoldreg.cleaning.signal import Signal, Span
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
    seconds = [run.kept * run.segment_seconds - run.blink_seconds for run in runs]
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
    run.other_filters = opened.other_filters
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
        _subtract_average(signal, opened, ch_names, run)
    if recipe.ssp:
        artefacts, absent = ssp.find_artefacts(signal, opened.raw, recipe.seed)
        opened.notes += absent
        run.ssp_events = {kind: artefact.events for kind, artefact in artefacts.items()}
        if artefacts:
            signal.apply(ssp.projector(artefacts))

    cuts = _blinks(signal, opened, recipe, ch_names, run)
    epochs = good_epochs(signal, cuts, opened, recipe, run)
    kept = signal.without(epochs, cuts)
    if not kept:
        raise InputError("Blinks fill every epoch. Exclude the subject, or set reject to false.")
    run.blink_seconds = signal.seconds(epochs) - signal.seconds(kept)

    # The filters see only `shown`. The paper's recipe filters across the epochs that it rejects.
    hides_rejected = recipe.reject and recipe.cleaning != "paper"
    shown = signal.without(epochs, []) if hides_rejected else signal.usable_spans()
    _choose_notch(opened, recipe, run)
    if run.notch:  # before the straight lines, which would switch the hum off and on
        spectra.remove_line_noise(signal, shown, run.notch)
    signal.bridge(signal.without(shown, cuts))

    # The lines in place of blinks have no power, so they must not count as time.
    share_with_signal = signal.seconds(kept) / signal.seconds(epochs)
    run.spectra["after"] = spectra.spectrum(signal, epochs) / share_with_signal
    return dict(zip(recipe.bands, signal_covariances(signal, recipe.bands, kept)))


def _subtract_average(signal: Signal, opened: OpenRecording, ch_names: list[str], run: Run) -> None:
    if are_bipolar(ch_names):
        opened.notes.append("bipolar, so no average reference")
        return
    if average_nearly_empties_a_direction(signal):
        run.warnings.append(
            "The average reference came after components had been removed, as by ICA, and left a "
            "nearly empty direction, which harms the paper's geometric method. Re-reference before "
            "ICA, or set average_reference to false."
        )
    signal.data -= signal.data.mean(axis=0)
    run.average_reference = True


def _blinks(
    signal: Signal, opened: OpenRecording, recipe: Recipe, ch_names: list[str], run: Run
) -> list[Span]:
    """Count the blinks, and return the spans that are to be cut out."""
    if recipe.cleaning != "auto":
        return []
    peaks = blinks.find_blinks(signal, opened, ch_names, run.interpolated)
    if peaks is None:
        run.warnings.append(
            "Blinks could not be looked for, as there is no EOG channel and no working electrode "
            "that is known to lie near the eyes. If the eyes were open, give the recording a "
            "montage, or remove the blinks yourself."
        )
        return []
    run.blink_rate = 60 * len(peaks) / signal.seconds(signal.usable_spans())
    return blinks.blink_spans(peaks, signal) if recipe.reject else []


def _choose_notch(opened: OpenRecording, recipe: Recipe, run: Run) -> None:
    """Note the line frequency in `run`, and whether it is to be removed."""
    peak = spectra.find_line_frequency(run.spectra["before"])
    run.line_freq = recipe.line_freq or opened.raw.info["line_freq"] or peak
    if recipe.cleaning == "auto" or recipe.line_freq:
        run.notch = run.line_freq
    if run.notch and peak and abs(peak - run.notch) > 1:
        opened.notes.append(f"line noise at {peak:g} Hz, not {run.notch:g} Hz: set line_freq")
        run.warnings.append(
            f"There is line noise at {peak:g} Hz, but the notch is at {run.notch:g} Hz. Set "
            "line_freq, or remove the noise yourself."
        )
