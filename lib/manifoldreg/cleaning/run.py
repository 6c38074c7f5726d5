"""The log of one recording's cleaning."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from manifoldreg.findings import Finding


@dataclass
class Run:
    """What was done to one recording. It is stored with the subject's covariances.

    It is the log of the cleaning: a step that takes a `run` writes there what it did.
    """

    file: str
    seconds: float  # that were recorded; a file that was cut short holds fewer
    sfreq: float
    grade: int | None = None  # of CTF's compensation
    mne_version: str | None = None
    # As the file or its sidecars state them:
    highpass: float | None = None
    lowpass: float | None = None
    reference: str | None = None
    other_filters: str | None = None
    cap: str | None = None
    epoch_seconds: float | None = None  # None for a continuous recording
    line_freq: float | None = None  # unless the spectrum shows another
    notch: float | None = None
    other_notches: list[float] = field(default_factory=list)  # where there are two kinds of hum
    coils: list[float] = field(default_factory=list)  # the head-position coils' removed tones
    coils_fixed: bool = False
    maxwell: str = "off"  # or "already", or the routine that was used: "fast" or "mne"
    calibration: str | Path | None = None
    cross_talk: str | Path | None = None
    origin: list[float] | None = None
    bads: list[str] | None = None  # those that SSS rebuilt
    bads_from: str | None = None
    interpolated: list[str] = field(default_factory=list)
    average_reference: bool = False
    ssp_events: dict[str, int] = field(default_factory=dict)
    segment_seconds: float = 0.0
    segments: int = 0
    kept: int = 0
    dropped: list[int] = field(default_factory=list)
    threshold: float | None = None
    blink_rate: float | None = None  # a minute; None if blinks were not looked for
    blink_seconds: float = 0.0  # cut out of the kept epochs
    unknown: list[str] = field(default_factory=list)  # the fields that an earlier release lacked
    # These two are stored once, for all of a subject's runs:
    findings: list[Finding] = field(default_factory=list)
    spectra: dict[str, Any] = field(default_factory=dict)  # "before", "after" and "channels"
