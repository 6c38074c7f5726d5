"""Hyperventilation and photic stimulation, which a clinical EEG includes and which are not rest."""

import re

import mne

_PROCEDURES = {
    "hyperventilation": re.compile(r"hyperventil|\b(post)?hvt?\b|overbreath"),
    "photic": re.compile(r"photic|photo ?stim|\bips\b|strobe"),
}
_END = re.compile(r"\b(end(ed|s)?|stop(ped|s)?|off|finish(ed)?|post(hvt?)?|after)\b")
_NOT_DONE = re.compile(r"\b(no|not|without|omitted|refused|deferred|contraindicated|pre|before)\b")
# In seconds:
_USUAL = 180.0  # of either procedure
_LONGEST = 600.0
_TRAIN = 10.0  # of flashes at one rate


def procedure_of(description: str) -> str | None:
    """The procedure that an annotation marks, or None."""
    words = _words(description)
    if _NOT_DONE.search(words):
        return None
    return next((name for name, regex in _PROCEDURES.items() if regex.search(words)), None)


def activation_times(raw: mne.io.BaseRaw) -> list[tuple[float, float]]:
    """The start and stop of each procedure, in seconds from the first sample. They can overlap."""
    marks = [
        (procedure, mark["onset"] - raw.first_time, mark["duration"], _words(mark["description"]))
        for mark in raw.annotations
        if (procedure := procedure_of(mark["description"]))
    ]
    times = []
    for procedure, onset, seconds, words in marks:
        if seconds >= 1:  # some formats give a mere moment the length of a sample
            times.append((onset, onset + seconds))
        elif not _END.search(words):
            ends = [
                later
                for other, later, _, text in marks
                if other == procedure and _END.search(text) and 0 < later - onset <= _LONGEST
            ]
            usual = _TRAIN if re.search(r"\bhz\b", words) else _USUAL
            times.append((onset, min(ends, default=onset + usual)))
    return times


def _words(description: str) -> str:
    """The words alone, in lower case: "PhoticStart_10Hz" becomes "photic start hz"."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", description)
    return " ".join(re.findall("[a-z]+", parted.lower())).replace("hyper vent", "hypervent")
