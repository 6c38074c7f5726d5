"""A cohort in words."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import compress

import numpy as np

from manifoldreg.cohort.acquisition import all_runs
from manifoldreg.cohort.cohort import EXCLUDED, Cohort
from manifoldreg.errors import listing
from manifoldreg.summary import Note, Summary, count_subjects, counted, in_prose

_SENSORS = {"mag": "magnetometers", "grad": "gradiometers", "eeg": "EEG channels", None: "channels"}


def summary(cohort: Cohort) -> Summary:
    """Who is here, who is not and why, and who is flagged."""
    flags = {}
    if np.isfinite(cohort.covariances).all():  # otherwise the models name the subject
        flags = {subject: flag for subject, flag in zip(cohort.subjects, cohort.flags) if flag}
    answer = (
        f"{cohort!r}: {len(cohort.missing) or 'none'} missing, and {len(flags) or 'none'} flagged."
    )
    if lost := cohort.lost_recordings():
        answer += f" {counted(len(lost), 'recording')} of these subjects could not be used."
    if cohort.source_power is not None:
        count = np.isfinite(cohort.source_power).all(axis=(1, 2)).sum()
        answer += f" There is source power in {cohort.source_power.shape[-1]} regions for {count}."
    return Summary(answer, _warnings(cohort, flags))


def subjects_by_text(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """From pairs of a subject and a text about them, so that each text is said only once."""
    subjects = defaultdict(list)
    for subject, text in pairs:
        subjects[text].append(subject)
    return subjects


def _warnings(cohort: Cohort, flags: dict[str, str]) -> Iterator[str]:
    for flag, subjects in subjects_by_text(flags.items()).items():
        yield f"Flagged {listing(subjects)}: {flag}"
    for cause, subjects in subjects_by_text(cohort.missing.items()).items():
        line = f"Missing {len(subjects)} ({listing(subjects)}): {cause}"
        yield Note(line) if cause.startswith(EXCLUDED) else line  # the user knows of those
    yield from cohort.lost_recordings()
    yield from cohort.cleaning_warnings()
    yield from _differences(cohort)
    repeated = np.flatnonzero(np.bincount(cohort.copies) > 1)
    sets = [" = ".join(compress(cohort.subjects, cohort.copies == first)) for first in repeated]
    if sets:
        yield (
            f"Some rows hold the same recording ({listing(sets, 6)}). Each set counts as one "
            "subject, and stays in one fold. Check the files, and exclude the copies."
        )
    if count := cohort.namesakes.nunique():
        yield (
            f"The merged cohorts share {counted(count, 'identifier')}. It was assumed that these "
            "may be the same subjects, so each identifier stays in one fold and counts once in "
            "confidence intervals. Counts and scores at left-out sites take them for different "
            "subjects. When you merge, set same_subjects to true if they are the same subjects, or "
            "else to false."
        )
    yield from cohort.notes
    if cohort.last_run:
        *events, work_done = cohort.last_run  # the last line only counts the work
        yield from events
        yield Note(work_done)


def _differences(cohort: Cohort) -> Iterator[str]:
    """A warning if the subjects were not all recorded in the same way."""
    differences = []
    unusual: list[str] = []
    for name, values in cohort.acquisition().items():
        counts = values.value_counts()  # the commonest first
        if len(counts) > 1:
            parts = [f"{value} in {count}" for value, count in counts.items()]
            differences.append(f"{name} ({listing(parts, 4)})")
            is_unusual = values.isin(counts.index[1:])
            unusual.extend(values.index[is_unusual])
    if differences:
        subjects = listing(dict.fromkeys(unusual), 6)  # each only once
        yield (
            f"The recordings differ in their {'; '.join(differences)}. Check that this does not go "
            f"with the target. The less common values occur in {subjects}."
        )


def describe_covariances(cohort: Cohort) -> str:
    """Like "covariances of 19 EEG channels in 2 bands (4–8 Hz, 8–15 Hz)"."""
    bands = [
        "{:g}–{:g} Hz".format(*edges) if edges else name  # arrays may come without edges
        for name, edges in cohort.bands.items()
    ]
    channels = f"{len(cohort.ch_names)} {_SENSORS[cohort.sensor]}"
    return f"covariances of {channels} in {counted(len(bands), 'band')} ({in_prose(bands)})"


def methods(cohort: Cohort) -> Iterator[str]:
    yield from describe_preprocessing(cohort)
    sample = count_subjects(cohort.subject_numbers)
    yield f"For each of {sample} we computed {describe_covariances(cohort)}."
    if cohort.source_power is not None:
        yield (
            "Source power was estimated by minimum norm, with dipoles normal to the cortex, and "
            f"averaged in {len(cohort.regions)} regions."
        )


def describe_preprocessing(cohort: Cohort) -> Iterator[str]:
    """Nothing for ready-made covariances, or for sites that were preprocessed differently."""
    if not cohort.settings:
        return
    runs = all_runs(cohort.own_records())
    settings = cohort.records[cohort.subjects[0]]["settings"]  # they are the same for everyone
    yield _describe_acquisition(cohort)
    if lost := cohort.lost_recordings():
        yield (
            f"We left out {counted(len(lost), 'recording')} that could not be used, and kept the "
            "same subjects' other recordings."
        )

    # The steps on the continuous signal.
    if settings.get("maxwell"):
        seconds = settings["tsss_seconds"]
        window = f", with its temporal extension in windows of {seconds:g} s" if seconds else ""
        yield f"Recordings were cleaned by signal-space separation{window}."
    if settings["cleaning"] == "auto" and settings["find_bads"]:
        yield (
            "A channel was marked as bad if it was flat, or far stronger than the median channel "
            "at 1–7 or 15–40 Hz, in over 30% of the recording."
        )
    if counts := [len(run["interpolated"]) for run in runs if run["interpolated"]]:
        how = "by spherical splines" if cohort.sensor == "eeg" else "by a minimum-norm field map"
        yield (
            f"Bad or missing channels were interpolated {how} in "
            f"{counted(len(counts), 'recording')} (at most {max(counts)} in each)."
        )
    if cohort.average_reference:
        yield "EEG was re-referenced to the average."
    # The runs say what was done, which can be less than the settings asked for.
    if kinds := {kind.upper() for run in runs for kind in run["ssp_events"]}:
        yield f"One direction of each {' and '.join(sorted(kinds))} artefact was projected out."
    if notches := {run["notch"] for run in runs if run.get("notch")}:
        lines = " or ".join(f"{notch:g}" for notch in sorted(notches))
        yield f"A notch filter removed line noise at {lines} Hz and its harmonics."

    # What was cut out.
    rates = cohort.blink_rates()
    if settings["reject"] and np.isfinite(rates).any():
        yield (
            "Blinks were detected as peaks below 7 Hz above the eyes or in the EOG (median "
            f"{np.nanmedian(rates):.1f} a minute), and 0.6 s around each was cut out."
        )
    if not settings["reject"]:
        rule = ""
    elif settings["cleaning"] == "paper":
        rule = " or exceeded autoreject's global threshold"
    else:
        rule = (
            ", or if a channel's log power at 1–7 or 15–40 Hz lay over 4 robust standard "
            "deviations above its median"
        )
    lengths = {f"{run['segment_seconds']:.2g}" for run in runs}
    if settings["segment_seconds"] is None and len(lengths) > 1:
        length = "about 2"  # the default length is fitted to each recording
    else:
        length = listing(sorted(lengths, key=float), 4)
    recorded, kept = cohort.durations()[["seconds", "seconds_kept"]].sum()
    yield (
        f"Epochs of {length} s were rejected if they were marked as bad{rule}. Of {recorded:,.0f} "
        f"s recorded, {kept:,.0f} s ({kept / recorded:.0%}) were used. Each band was extracted "
        "with a zero-phase FIR filter (Hamming window, with MNE-Python's default length and "
        "transition bands), and its covariance was computed without shrinkage."
    )


def _describe_acquisition(cohort: Cohort) -> str:
    """The sampling rate, filters and reference, as the files state them."""
    table = cohort.acquisition()

    def stated(fact: str) -> str:
        """Like "0.5 Hz or 1 Hz in some". It is empty if no recording states the fact."""
        values = set(table[fact].dropna()) if fact in table else set()
        text = " or ".join(sorted(values - {"none"}))
        return f"{text} in some" if text and "none" in values else text

    modality = "EEG" if cohort.sensor == "eeg" else "MEG"
    sentence = f"The {modality} recordings were sampled at {stated('sampling rate')}"
    kinds = ["high-pass filter", "low-pass filter"]
    if filters := [f"a {kind} at {stated(kind)}" for kind in kinds if stated(kind)]:
        sentence += f", with {in_prose(filters)}"
    if reference := stated("reference"):
        sentence += f" (original reference: {reference})"
    return f"{sentence}."
