"""A cohort in words."""

import numpy as np
import pandas as pd

from manifoldreg.cohort.cohort import EXCLUDED, Cohort
from manifoldreg.errors import listing
from manifoldreg.summary import Note, Summary, count_subjects, counted, in_prose

_SENSORS = {"mag": "magnetometers", "grad": "gradiometers", "eeg": "EEG channels", None: "channels"}


def summary(cohort: Cohort) -> Summary:
    """Who is here, who is not and why, and who is flagged."""
    flags = pd.Series()
    if np.isfinite(cohort.covariances).all():  # otherwise the models name the subject
        flags = pd.Series(cohort.flags, cohort.subjects).replace("", None).dropna()
    missing = pd.Series(cohort.missing)
    warnings = [
        f"Flagged {listing(rows.index)}: {flag}" for flag, rows in flags.groupby(flags, sort=False)
    ]
    for cause, rows in missing.groupby(missing, sort=False):
        line = f"Missing {len(rows)} ({listing(rows.index)}): {cause}"
        warnings.append(Note(line) if str(cause).startswith(EXCLUDED) else line)
    answer = f"{cohort!r}: {len(missing) or 'none'} missing, and {len(flags) or 'none'} flagged."
    if lost := cohort.lost_recordings():
        answer += f" {counted(len(lost), 'recording')} of these subjects could not be used."
        warnings += lost
    if cohort.source_power is not None:
        count = np.isfinite(cohort.source_power).all(axis=(1, 2)).sum()
        answer += f" There is source power in {cohort.source_power.shape[-1]} regions for {count}."
    warnings += cohort.cleaning_warnings()
    warnings += _differences(cohort) + cohort.who_is_who[1] + _namesakes(cohort)
    # The last line of a run only counts its work.
    last_run = [*cohort.last_run[:-1], *map(Note, cohort.last_run[-1:])]
    return Summary(answer, warnings + cohort.notes + last_run)


def _namesakes(cohort: Cohort) -> list[str]:
    """Say what was assumed of identifiers that several of the merged cohorts have."""
    if not (count := cohort.namesakes.nunique()):
        return []
    return [
        f"The merged cohorts share {counted(count, 'identifier')}. It was assumed that these may "
        "be the same subjects, so each identifier stays in one fold and counts once in confidence "
        "intervals. Counts and scores at left-out sites take them for different subjects. When "
        "you merge, set same_subjects to true if they are the same subjects, or else to false."
    ]


def _differences(cohort: Cohort) -> list[str]:
    """A warning if the subjects were not all recorded in the same way."""
    differences, odd = [], []
    for name, values in cohort.acquisition().items():
        counts = values.value_counts()
        if len(counts) > 1:
            parts = (f"{value} in {count}" for value, count in counts.items())
            differences.append(f"{name} ({listing(parts, 4)})")
            odd += list(values.index[values.isin(counts.index[1:])])
    if not differences:
        return []
    return [
        f"The recordings differ in their {'; '.join(differences)}. Check that this does not "
        f"go with the target. The less common values occur in {listing(dict.fromkeys(odd), 6)}."
    ]


def describe_covariances(cohort: Cohort) -> str:
    """Like "covariances of 19 EEG channels in 2 bands (4–8 Hz, 8–15 Hz)"."""
    bands = [name if not e else f"{e[0]:g}–{e[1]:g} Hz" for name, e in cohort.bands.items()]
    channels = f"{len(cohort.ch_names)} {_SENSORS[cohort.sensor]}"
    return f"covariances of {channels} in {counted(len(bands), 'band')} ({in_prose(bands)})"


def methods(cohort: Cohort) -> list[str]:
    sentences = describe_preprocessing(cohort)
    sample = count_subjects(cohort.who_is_who[0])
    sentences.append(f"For each of {sample} we computed {describe_covariances(cohort)}.")
    if cohort.source_power is not None:
        sentences.append(
            "Source power was estimated by minimum norm, with dipoles normal to the cortex, and "
            f"averaged in {len(cohort.regions)} regions."
        )
    return sentences


def describe_preprocessing(cohort: Cohort) -> list[str]:
    """Nothing for ready-made covariances, or for sites that were preprocessed differently."""
    if not cohort.settings:
        return []
    runs = [run for subject in cohort.subjects for run in cohort.records[subject]["runs"]]
    settings, sentences = cohort.records[cohort.subjects[0]]["settings"], []
    sentences += _describe_acquisition(cohort)
    if lost := cohort.lost_recordings():
        sentences.append(
            f"We left out {counted(len(lost), 'recording')} that could not be used, and kept the "
            "same subjects' other recordings."
        )
    if settings.get("maxwell"):
        temporal = settings["tsss_seconds"]
        window = f", with its temporal extension in windows of {temporal:g} s" if temporal else ""
        sentences.append(f"Recordings were cleaned by signal-space separation{window}.")
    if settings["cleaning"] == "auto" and settings["find_bads"]:
        sentences.append(
            "A channel was marked as bad if it was flat, or far stronger than the median channel "
            "at 1–7 or 15–40 Hz, in over 30% of the recording."
        )
    if counts := [len(run["interpolated"]) for run in runs if run["interpolated"]]:
        how = "by spherical splines" if cohort.sensor == "eeg" else "by a minimum-norm field map"
        sentences.append(
            f"Bad or missing channels were interpolated {how} in "
            f"{counted(len(counts), 'recording')} (at most {max(counts)} in each)."
        )
    if cohort.average_reference:
        sentences.append("EEG was re-referenced to the average.")
    if kinds := sorted({kind.upper() for run in runs for kind in run["ssp_events"]}):
        sentences.append(f"One direction of each {' and '.join(kinds)} artefact was projected out.")
    if notches := sorted({run["notch"] for run in runs if run.get("notch")}):
        lines = " or ".join(f"{notch:g}" for notch in notches)
        sentences.append(f"A notch filter removed line noise at {lines} Hz and its harmonics.")
    rates = cohort.blink_rates()
    if settings["reject"] and np.isfinite(rates).any():
        sentences.append(
            "Blinks were detected as peaks below 7 Hz above the eyes or in the EOG (median "
            f"{np.nanmedian(rates):.1f} a minute), and 0.6 s around each was cut out."
        )
    rule = ""
    if settings["reject"] and settings["cleaning"] == "paper":
        rule = " or exceeded autoreject's global threshold"
    elif settings["reject"]:
        rule = (
            ", or if a channel's log power at 1–7 or 15–40 Hz lay over 4 robust standard "
            "deviations above its median"
        )
    lengths = listing(sorted({f"{run['segment_seconds']:.2g}" for run in runs}, key=float), 4)
    lengths = "about 2" if settings["segment_seconds"] is None and "," in lengths else lengths
    total = cohort.durations().sum()
    sentences.append(
        f"Epochs of {lengths} s were rejected if they were marked as bad{rule}. Of "
        f"{total['seconds']:,.0f} s recorded, {total['seconds_kept']:,.0f} s "
        f"({total['seconds_kept'] / total['seconds']:.0%}) were used."
    )
    sentences.append(
        "Each band was extracted with a zero-phase FIR filter (Hamming window, with MNE-Python's "
        "default length and transition bands), and its covariance was computed without shrinkage."
    )
    return sentences


def _describe_acquisition(cohort: Cohort) -> list[str]:
    """The sampling rate, filters and reference, as the files state them."""
    table = cohort.acquisition()

    def stated(fact: str) -> str:
        values = set(table[fact].dropna()) if fact in table else set()
        in_some = " in some" if "none" in values and len(values) > 1 else ""
        return " or ".join(sorted(values - {"none"})) + in_some

    modality = "EEG" if cohort.sensor == "eeg" else "MEG"
    sentence = f"The {modality} recordings were sampled at {stated('sampling rate')}"
    kinds = ["high-pass filter", "low-pass filter"]
    if filters := [f"a {kind} at {stated(kind)}" for kind in kinds if stated(kind)]:
        sentence += f", with {in_prose(filters)}"
    if reference := stated("reference"):
        sentence += f" (original reference: {reference})"
    return [f"{sentence}."]
