"""From an opened recording to the cohort's channels: whole, in order, and comparable."""

from itertools import compress
from pathlib import Path

import mne
import numpy as np

from manifoldreg.cleaning import eeg, helmet, maxwell
from manifoldreg.cleaning.idle import find_idle
from manifoldreg.cleaning.reference import zero_reference
from manifoldreg.cleaning.repair import find_faults, interpolation, remove_rounding_noise
from manifoldreg.cleaning.run import Run
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.cleaning.signal import Mask, Signal, even_epochs, runs
from manifoldreg.cleaning.spectra import spectrum
from manifoldreg.errors import InputError
from manifoldreg.findings import note, warning
from manifoldreg.geometry.matrices import Array
from manifoldreg.recordings.activation import activation_times
from manifoldreg.recordings.channels import (
    are_bipolar,
    channel_key,
    channels_by_key,
    choose_sensor,
    reference_suffix,
)
from manifoldreg.recordings.reading import OpenRecording
from manifoldreg.recordings.scalp import EARS


def load_signal(
    opened: OpenRecording,
    log: Path | None,
    recipe: Preprocessing,
    sensor: str,
    ch_names: list[str],
    run: Run,
    places: helmet.Places | None = None,
) -> Signal:
    """The channels `ch_names` in that order: Maxwell-filtered if need be, with none bad.

    `places` are those of the cohort's MEG sensors, for any that this recording lacks.
    """
    raw = opened.raw
    is_eeg = sensor == "eeg"
    if not is_eeg:
        _compensate(raw, run)
        if absent := helmet.add_absent_sensors(raw, sensor, ch_names, places):
            run.findings.append(note("absent_sensors", channels=absent))
        helmet.mark_silent_sensors(raw)

    # The recording may spell the cohort's channels in its own way, and may lack some.
    recorded = channels_by_key(raw, choose_sensor(raw, sensor))
    names = [recorded.get(channel_key(name), name) for name in ch_names]
    present = np.isin(names, list(recorded.values()))
    picks = list(compress(names, present))
    if not picks:
        raise InputError("The recording has none of the cohort's channels. Exclude this subject.")
    if extra := set(recorded.values()).difference(picks):
        run.findings.append(note("extra_channels", number=len(extra)))

    data = None
    if not is_eeg:
        data = _maxwell_step(opened, log, recipe, picks, run)
    marked_bad = []  # none after Maxwell filtering, which rebuilds them
    if data is None:
        data = _apply_projectors(raw).get_data(picks)
        marked_bad = raw.info["bads"]
    if not present.all():
        # Each absent channel gets a row of zeros, after the present ones that come before it.
        data = np.insert(data, np.cumsum(present)[~present], 0, axis=0)

    is_reference = np.zeros(len(names), bool)
    if is_eeg:
        row = zero_reference(data, names, present, opened.reference)
        if row is not None and names[row] not in marked_bad:
            is_reference[row] = True
            run.findings.append(note("reference_channel", channel=ch_names[row]))
        ears = EARS.intersection(map(reference_suffix, picks))
        if len(ears) > 1:
            references = sorted(ear.upper() for ear in ears)
            run.findings.append(warning("mixed_references", references=references))

    # The reference has no signal of its own, so no search looks at it.
    skipped = ~present | np.isin(names, marked_bad) | is_reference
    signal = Signal.from_raw(raw, data)
    unusable, gaps = find_faults(data, signal.sfreq, skipped)
    # Zeros keep NaN out of the later steps.
    signal.data[unusable] = 0
    if gaps:
        signal.data[:, signal.mask(gaps)] = 0
        signal.breaks += gaps
        run.findings.append(note("flat_stretches", seconds=signal.seconds(gaps)))
    if recipe.reject:  # before any step that learns what is usual in this recording
        _leave_out_activation(signal, raw, run)
        _leave_out_idle(signal, ~unusable, is_eeg, run)

    is_bipolar = are_bipolar(ch_names)
    epochs = even_epochs(signal, eeg.EPOCH_SECONDS)
    run.spectra["before"] = spectrum(signal, epochs, average_reference=is_eeg and not is_bipolar)
    if recipe.is_eeg_recipe and recipe.find_bads:
        noisy, flat_epochs = eeg.find_bad_channels(signal, epochs, ~unusable, is_bipolar)
        unusable |= noisy
        signal.bad += flat_epochs
    # This comes before the interpolation, whose values are not rounded as the file's are.
    if is_eeg and (removed := remove_rounding_noise(signal, ~unusable)):
        run.findings.append(note("rounding_directions", number=int(removed)))

    lost = unusable & ~is_reference
    if lost.any():
        # After our own SSS, the file's other sensors hold noise that the signal has lost.
        others = [] if is_eeg or run.maxwell in ("fast", "mne") else _other_sensors(raw, names)
        operator, source = interpolation(opened, names, lost, sensor, others)
        signal.apply(operator[:, : len(names)])
        if others:
            signal.data[lost] += operator[lost, len(names) :] @ np.nan_to_num(raw.get_data(others))
        run.interpolated = list(compress(ch_names, lost))
        if source:
            run.findings.append(
                note("interpolated_from", positions=source, channels=run.interpolated)
            )
        else:
            run.findings.append(note("interpolated", channels=run.interpolated))
    return signal


def _other_sensors(raw: mne.io.BaseRaw, names: list[str]) -> list[str]:
    """The good MEG sensors that are not among `names`, such as those of the other type."""
    picks = mne.pick_types(raw.info, meg=True, ref_meg=False, exclude=[*raw.info["bads"], *names])
    return [raw.ch_names[pick] for pick in picks]


def _leave_out_activation(signal: Signal, raw: mne.io.BaseRaw, run: Run) -> None:
    """Mark hyperventilation and photic stimulation as bad."""
    samples = np.round(np.multiply(activation_times(raw), signal.sfreq)).astype(int)
    spans = runs(signal.mask(samples.clip(0).tolist()))
    if not spans:
        return
    signal.bad += spans
    if not signal.usable_spans():
        raise InputError(
            "The whole recording is annotated as hyperventilation or photic stimulation, which "
            "are not rest. To use it, set reject to false."
        )
    run.findings.append(note("activation", seconds=signal.seconds(spans)))


def _leave_out_idle(signal: Signal, channels: Mask, is_eeg: bool, run: Run) -> None:
    """Make pauses of the stretches without a brain's signal, as of flat ones."""
    if spans := find_idle(signal, channels, is_eeg):
        signal.breaks += spans
        run.findings.append(note("idle_stretches", seconds=signal.seconds(spans)))


def _apply_projectors(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Apply the file's own projectors in place, but not a reference, which is the recipe's."""
    references = [
        number
        for number, projector in enumerate(raw.info["projs"])
        if not projector["active"] and "reference" in projector["desc"].lower()
    ]
    return raw.del_proj(references).apply_proj()


def _compensate(raw: mne.io.BaseRaw, run: Run) -> None:
    """Bring CTF's noise compensation to the cohort's grade, in place."""
    stored = raw.compensation_grade
    grade = run.grade
    if grade is None or stored in (None, grade):
        return
    try:
        raw.apply_gradient_compensation(grade)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"The recording has compensation grade {stored} and the cohort {grade}, and it "
            "cannot be converted. Use the original file, with its reference channels."
        ) from error
    run.findings.append(note("compensation_changed", stored=stored, grade=grade))


def _maxwell_step(
    opened: OpenRecording, log: Path | None, recipe: Preprocessing, picks: list[str], run: Run
) -> Array | None:
    """The Maxwell-filtered `picks`, or None if no filter applies."""
    raw = opened.raw
    is_neuromag = maxwell.is_neuromag(raw.info)
    if is_neuromag and recipe.fix_coils:
        mne.channels.fix_mag_coil_types(raw.info)
        run.coils_fixed = True
    if maxwell.is_filtered(raw.info):
        run.maxwell = "already"
        run.findings.append(note("already_maxwell"))
        return None
    if not (is_neuromag and recipe.maxwell):
        if raw.info.get("maxshield"):
            raise InputError(
                "The recording was made with MaxShield, and is distorted until it is "
                "Maxwell-filtered. Set maxwell to true, and keep all MEG channels in the file."
            )
        return None
    window = (recipe.tsss_seconds or 0) * raw.info["sfreq"]
    if opened.epoch_samples and opened.epoch_samples < window:
        raise InputError("Its epochs are shorter than the tSSS window. Set tsss_seconds to none.")

    options = maxwell.maxwell_options(raw.info, recipe)
    run.bads_from = maxwell.mark_bad_channels(raw, log, options) if recipe.find_bads else "file"
    run.bads = list(raw.info["bads"])
    run.origin = options["origin"]
    run.calibration = recipe.calibration
    run.cross_talk = recipe.cross_talk
    data, run.maxwell = maxwell.apply_maxwell(raw, picks, options, recipe)
    return data
