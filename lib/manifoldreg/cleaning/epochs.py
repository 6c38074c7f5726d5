"""Cut a recording into epochs, and choose those that are kept."""

from dataclasses import replace
from itertools import compress

import numpy as np

from manifoldreg.cleaning import eeg
from manifoldreg.cleaning.run import Run
from manifoldreg.cleaning.segments import FEWEST_TO_LEARN_FROM, below_threshold, segment_starts
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.cleaning.signal import Signal, Span, even_epochs
from manifoldreg.errors import InputError
from manifoldreg.findings import note, warning
from manifoldreg.recordings.reading import OpenRecording


def good_epochs(
    signal: Signal, blinks: list[Span], opened: OpenRecording, recipe: Preprocessing, run: Run
) -> list[Span]:
    """The epochs that are neither marked as bad nor rejected."""
    length = _epoch_samples(signal, opened, recipe, run)
    if length:
        starts = segment_starts(signal, length)
        epochs = [(start, start + length) for start in starts.tolist()]
        kept = list(compress(epochs, signal.usable(starts, length)))
        if marked := len(epochs) - len(kept):
            run.findings.append(note("marked_epochs", number=marked))
    else:
        epochs = even_epochs(signal, eeg.EPOCH_SECONDS)
        kept = epochs  # they avoid whatever is marked as bad
    if not kept:
        remedy = "Lower segment_seconds." if length else "Exclude this subject."
        raise InputError(f"No epoch is free of pauses and bad annotations. {remedy}")

    if recipe.reject:
        if len(kept) < FEWEST_TO_LEARN_FROM:
            run.findings.append(note("few_epochs"))
        elif recipe.cleaning == "paper":
            assert length  # the paper's recipe always has segment_seconds
            starts = np.array(kept)[:, 0]
            quiet, run.threshold = below_threshold(signal.data, starts, length, recipe.seed)
            kept = list(compress(kept, np.isin(starts, quiet)))
        else:
            # Frequent blinks would widen the spread by which other artefacts are judged.
            between_blinks = replace(signal, bad=signal.bad + blinks)
            kept = list(compress(kept, ~eeg.find_bad_epochs(between_blinks, kept)))
    if not kept:
        raise InputError(
            "Every epoch has an artefact. Exclude the subject, or set reject to false."
        )
    run.segments = len(epochs)
    run.kept = len(kept)
    run.segment_seconds = signal.seconds(kept) / run.kept
    good = set(kept)
    run.dropped = [number for number, epoch in enumerate(epochs) if epoch not in good]
    return kept


def _epoch_samples(
    signal: Signal, opened: OpenRecording, recipe: Preprocessing, run: Run
) -> int | None:
    """The length of the epochs to judge; None where they are to fill each stretch evenly."""
    length = max(1, round((recipe.segment_seconds or 30) * signal.sfreq))
    stretches = [stop - start for start, stop in signal.continuous()]
    own_length = opened.epoch_samples
    # Some formats show their epochs only as evenly spaced pauses.
    is_evenly_paused = len(stretches) > 2 and len(set(stretches)) == 1
    if not own_length and is_evenly_paused and stretches[0] < length:
        own_length = stretches[0]
    if not own_length:
        if len(stretches) > 1:
            run.findings.append(note("stretches", number=len(stretches)))
        return length if recipe.segment_seconds else None

    seconds = own_length / signal.sfreq
    run.epoch_seconds = seconds
    run.findings.append(note("own_epochs", seconds=seconds))
    too_slow = [name for name, (low, _) in recipe.bands.items() if 0 < low * seconds < 1]
    if too_slow:
        run.findings.append(warning("short_epochs", seconds=seconds, bands=too_slow))
    if recipe.is_eeg_recipe and not recipe.segment_seconds:
        # A long epoch dilutes an artefact, so it is judged in parts, as continuous recordings are.
        return own_length // max(1, round(seconds / eeg.EPOCH_SECONDS))
    return own_length
