"""The whole recipe for one subject: files in, covariances and a record of each step out."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import mne
import numpy as np

from manifoldreg.cleaning import blinks, spectra, ssp
from manifoldreg.cleaning.bands import carried, signal_covariances
from manifoldreg.cleaning.epochs import good_epochs
from manifoldreg.cleaning.helmet import Places
from manifoldreg.cleaning.loading import load_signal
from manifoldreg.cleaning.octaves import in_quarter_octaves
from manifoldreg.cleaning.reference import average_nearly_empties_a_direction
from manifoldreg.cleaning.run import Run
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.cleaning.signal import Signal, Span
from manifoldreg.errors import InputError, listing, one_line
from manifoldreg.findings import note, warning
from manifoldreg.geometry.matrices import Array, numerical_rank
from manifoldreg.recordings.channels import (
    are_bipolar,
    channel_key,
    names_of_type,
    reference_suffix,
)
from manifoldreg.recordings.discovery import Recording
from manifoldreg.recordings.positions import cap_name, check_same_cap
from manifoldreg.recordings.reading import OpenRecording, open_object, read_recording
from manifoldreg.storage import Arrays


def process_subject(
    recordings: list[Recording],
    recipe: Preprocessing,
    sensor: str,
    ch_names: list[str],
    chosen: Sequence[str] = (),
    grade: int | None = None,
    cap: str | None = None,
    places: Places | None = None,
) -> tuple[Arrays, dict[str, Any]]:
    """Clean each run alone, and pool the covariances by the time that each run kept.

    `chosen` is the user's own list of channels, `grade` the cohort's CTF compensation, `cap` its
    numbered cap, and `places` those of its MEG sensors. It returns the covariances (bands,
    channels, channels), the spectra (frequencies, channels), and the record that goes with them.
    """
    applied = recipe.for_sensor(sensor)
    runs = []
    covariances = []  # of each run, by band
    findings = []
    failures = []
    for recording in recordings:
        try:
            with mne.use_log_level("error"):
                if recording.signal is None:
                    opened = read_recording(recording.path, chosen, ch_names)
                else:
                    opened = open_object(recording.signal, recording.path, chosen, ch_names)
                run = _start_run(opened, recording, sensor, ch_names, grade, cap)
                covariances.append(
                    _clean(opened, recording, applied, sensor, ch_names, places, run)
                )
        except Exception as error:  # whatever is wrong with one run, the others may be usable
            failures.append(error)
            findings.append(
                warning("lost_recording", file=recording.path.name, cause=one_line(error))
            )
        else:
            runs.append(run)
            findings += run.findings
    if not runs:
        raise failures[0]
    if len(runs) > 1:
        files = [run.file for run in runs]
        folder = os.path.commonpath(files)
        names = [os.path.relpath(file, folder) for file in files]
        findings.append(note("runs_pooled", number=len(runs), files=names))

    # The run with the lowest sampling rate has the fewest bands, and the others have those too.
    fewest = min(covariances, key=len)
    bands = list(fewest)
    stacks = [[by_band[band] for band in bands] for by_band in covariances]
    seconds = [run.kept * run.segment_seconds - run.blink_seconds for run in runs]
    pooled = np.average(stacks, axis=0, weights=seconds)
    logs = [asdict(run) for run in runs]
    for log in logs:  # these two are stored once, for all runs together
        del log["spectra"], log["findings"]
    record = {
        "bands": bands,
        "rank": int(numerical_rank(pooled).min()),
        "runs": logs,
        "spectra": {
            stage: _mean_decibels([run.spectra[stage] for run in runs], seconds)
            for stage in ("before", "after")
        },
        "findings": list(map(asdict, findings)),
    }
    of_channels = _pooled([run.spectra["channels"] for run in runs], seconds)
    return {"covariances": pooled, "spectra": of_channels}, record


def _pooled(densities: list[Array], seconds: list[float]) -> Array:
    """The mean of the runs' spectra, up to the lowest of their Nyquist frequencies."""
    length = min(map(len, densities))
    return np.average([density[:length] for density in densities], axis=0, weights=seconds)


def _mean_decibels(densities: list[Array], seconds: list[float]) -> list[float]:
    mean = _pooled(densities, seconds)
    decibels = 10 * np.log10(mean.clip(1e-300))
    return decibels.round(1).tolist()


def _start_run(
    opened: OpenRecording,
    recording: Recording,
    sensor: str,
    ch_names: list[str],
    grade: int | None,
    cap: str | None,
) -> Run:
    """A `Run` that so far says only how the channels in use were recorded."""
    raw = opened.raw
    recorded = names_of_type(raw, sensor)
    keys = set(map(channel_key, ch_names))
    used = [name for name in recorded if channel_key(name) in keys]
    own_cap = cap_name(recorded)
    check_same_cap(own_cap, cap, "The recording", "Build a cohort for each cap.")
    run = Run(
        file=str(recording.path),
        seconds=opened.recorded_seconds(),
        sfreq=opened.rate(used),
        grade=grade,
        other_filters=opened.other_filters,
        cap=own_cap or f"{len(recorded)} channels",
        findings=list(opened.findings),
        mne_version=mne.__version__,
    )
    run.highpass, run.lowpass = opened.passband(used)
    if sensor == "eeg":
        suffixes = set(map(reference_suffix, used)) - {""}
        run.reference = opened.reference or listing(sorted(suffixes)).upper() or None
    # MNE brings all channels of a file to the rate of the fastest.
    if run.sfreq < 0.999 * raw.info["sfreq"]:
        run.findings.append(note("slower_channels", sfreq=run.sfreq))
    return run


def _clean(
    opened: OpenRecording,
    recording: Recording,
    recipe: Preprocessing,
    sensor: str,
    ch_names: list[str],
    places: Places | None,
    run: Run,
) -> dict[str, Array]:
    """One recording's covariance in each band that its sampling rate carries."""
    recipe = replace(recipe, bands=carried(recipe.bands, run.sfreq))
    if recording.calibration:
        recipe = replace(recipe, calibration=str(recording.calibration))
    if recording.cross_talk:
        recipe = replace(recipe, cross_talk=str(recording.cross_talk))
    signal = load_signal(opened, recording.log, recipe, sensor, ch_names, run, places)
    if recipe.cleaning != "none":
        _remove_coils(signal, opened, recipe, run)

    # The average comes after the bad channels are rebuilt, or it would spread their noise.
    if sensor == "eeg" and recipe.average_reference:
        _subtract_average(signal, ch_names, run)
    if recipe.ssp:
        artefacts, absent = ssp.find_artefacts(signal, opened.raw, recipe.seed)
        run.findings += absent
        run.ssp_events = {kind: artefact.events for kind, artefact in artefacts.items()}
        if artefacts:
            signal.apply(ssp.projector(artefacts))

    cuts = _blinks(signal, opened, recipe, ch_names, run) if recipe.is_eeg_recipe else []
    epochs = good_epochs(signal, cuts, opened, recipe, run)
    kept = signal.without(epochs, cuts)
    if not kept:
        raise InputError("Blinks fill every epoch. Exclude the subject, or set reject to false.")
    run.blink_seconds = signal.seconds(epochs) - signal.seconds(kept)

    # The filters see only `shown`. The paper's recipe filters across the epochs that it rejects.
    hides_rejected = recipe.reject and recipe.cleaning != "paper"
    shown = signal.without(epochs, []) if hides_rejected else signal.usable_spans()
    # Before the straight lines, which would switch the hum off and on.
    for line in _choose_notches(opened, recipe, run):
        spectra.remove_tones(signal, shown, spectra.harmonics(line, signal.sfreq))
    signal.bridge(signal.without(shown, cuts))

    densities, hertz = spectra.channel_spectra(signal, kept)
    run.spectra["after"] = spectra.channel_mean(densities, hertz)
    run.spectra["channels"], _ = in_quarter_octaves(densities, hertz)
    return dict(zip(recipe.bands, signal_covariances(signal, recipe.bands, kept)))


def _subtract_average(signal: Signal, ch_names: list[str], run: Run) -> None:
    """Change `signal` to the average reference, in place."""
    if are_bipolar(ch_names):
        run.findings.append(note("bipolar"))
        return
    if average_nearly_empties_a_direction(signal):
        run.findings.append(warning("average_after_ica"))
    signal.data -= signal.data.mean(axis=0)
    run.average_reference = True


def _blinks(
    signal: Signal, opened: OpenRecording, recipe: Preprocessing, ch_names: list[str], run: Run
) -> list[Span]:
    """Count the blinks, and return the spans that are to be cut out."""
    peaks = blinks.find_blinks(signal, opened, ch_names, run.interpolated)
    if peaks is None:
        run.findings.append(warning("blinks_not_sought"))
        return []
    run.blink_rate = 60 * len(peaks) / signal.seconds(signal.usable_spans())
    return blinks.blink_spans(peaks, signal.sfreq) if recipe.reject else []


def _remove_coils(signal: Signal, opened: OpenRecording, recipe: Preprocessing, run: Run) -> None:
    """Remove the tones of the head-position coils that reach into a band, in place."""
    # A band-pass filter fades out over a quarter of its upper edge, and at least 2 Hz.
    reach = 1.25 * max(high for _, high in recipe.bands.values()) + 2
    stated = [coil for coil in opened.coil_frequencies() if coil < reach]
    # A header lists the coils even if they were on only before the recording.
    run.coils = spectra.sounding(signal, stated)
    if not run.coils:
        return
    # A notch cannot follow a tone that begins abruptly, so it starts anew where the coils do.
    switches = [(sample, sample) for sample in opened.coil_switches()]
    spans = signal.without(signal.usable_spans(), switches)
    for coil in run.coils:
        spectra.remove_tones(signal, spans, np.array([coil]))
    run.findings.append(note("coils_removed", frequencies=[f"{coil:g}" for coil in run.coils]))


def _choose_notches(opened: OpenRecording, recipe: Preprocessing, run: Run) -> list[float]:
    """The line frequencies that are to be removed. They are noted in `run`."""
    found = spectra.find_line_frequencies(run.spectra["before"])
    stated = recipe.line_freq or opened.raw.info["line_freq"]
    others = [line for line in found if not stated or abs(line - stated) > 1]
    # A file can state the wrong one of 50 and 60 Hz, and then the signal is believed.
    is_refuted = not recipe.line_freq and stated in (50, 60) and others and stated not in found
    lines = [stated, *others] if stated and not is_refuted else others
    run.line_freq = lines[0] if lines else None
    if not (lines and (recipe.is_eeg_recipe or recipe.line_freq)):
        return []
    run.notch, *run.other_notches = lines
    if stated and others:
        run.findings.append(note("other_line_noise", peak=others[0], stated=stated))
    return lines
