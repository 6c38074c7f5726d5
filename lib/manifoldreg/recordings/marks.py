"""Each format's words for a pause or a bad stretch, put into MNE's."""

import re

import mne
import numpy as np

from manifoldreg.recordings.activation import procedure_of

PAUSE = "EDGE boundary"
# EEGLAB's boundary (-99 where event types are numbers), BrainVision's New Segment and
# DC Correction, EGI's epoc, ANT's impedance check, and the discontinuity of some BIDS datasets.
_PAUSE = re.compile(
    r"boundary|-99(\.0)?|new segment(/.*)?|dc correction(/.*)?|epoc|impedance|discontinuity"
)
_GAP = ("bad_acq_skip", "bad_disconnection")  # where nothing was recorded


def in_mne_words(description: str) -> str | None:
    """PAUSE, BAD_ACQ_SKIP, another text that MNE treats as a mark, or None for a mere event."""
    # Written to BrainVision, an annotation becomes a Comment.
    text = description.strip().lower().removeprefix("comment/")
    if _PAUSE.fullmatch(text):
        return PAUSE
    if text.startswith(_GAP):
        return "BAD_ACQ_SKIP"
    if text.startswith(("bad", "edge")):
        return description.strip()[-len(text) :]  # the same words, in their own case
    return None


def kept_as(description: str) -> str | None:
    """The annotation that the cleaning needs for this text, or None for a mere event."""
    return in_mne_words(description) or (description if procedure_of(description) else None)


def add_mark(raw: mne.io.BaseRaw, start: float, seconds: float, description: str) -> None:
    """Annotate from `start`, counted from the first sample. Mere events are ignored."""
    word = kept_as(description)
    if word is None:
        return
    if word == PAUSE:
        seconds = 0.0  # EEGLAB's duration is that of what was cut out
    raw.annotations.append(raw.first_time + start, seconds, word)


def add_pauses(raw: mne.io.BaseRaw, first_samples: np.ndarray) -> None:
    """Mark a pause before each of these samples."""
    onsets = raw.first_time + first_samples / raw.info["sfreq"]
    raw.annotations.append(onsets, 0.0, PAUSE)


def translate(raw: mne.io.BaseRaw) -> None:
    """Add a mark that MNE's own routines obey for each one that they would overlook."""
    for mark in raw.annotations.copy():
        word = in_mne_words(mark["description"])
        if word and word.lower() != mark["description"].lower():
            add_mark(raw, mark["onset"] - raw.first_time, mark["duration"], word)
