"""Where a cohort's data came from, and what was noticed on the way."""

from dataclasses import dataclass, field
from typing import Any

from manifoldreg.cleaning.run import Run
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.findings import Finding


@dataclass(frozen=True)
class Sensors:
    """The sensor type and the channels that every subject of a cohort is brought to."""

    sensor: str
    ch_names: list[str]
    simulated: bool
    needs_maxwell: bool
    grade: int | None = None  # of CTF's compensation
    cap: str | None = None  # if its electrodes are numbered, as EGI's and BioSemi's are
    # MEG sensors by `channel_key`, as MNE's 12 numbers for a position and axes in the helmet.
    places: dict[str, list[float]] | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Build:
    """How `build_cohort` made a cohort: all that it takes to treat a new recording alike."""

    recipe: Preprocessing
    layout: Sensors
    channels: list[str] | None  # the user's own choice
    sessions: str  # "pool" or "separate"
    pooled_as_asked: bool = field(default=False, compare=False)  # and not by default
    # These select recordings from a folder:
    pattern: str | None = None
    task: str | None = None
    acquisition: str | None = None
    session: str | None = None


@dataclass(frozen=True)
class SubjectRecord:
    """How one row's recordings were cleaned."""

    recipe: Preprocessing  # with the sensor type and every other automatic choice made
    reader: int  # the `READER` of the release that did it
    runs: list[Run]
    bands: list[str]  # those that the sampling rate carries
    spectra: dict[str, list[float]] | None  # in dB, "before" and "after" cleaning
    findings: list[Finding]  # without the subject's name, which merging changes
    has_spectra: bool = False  # of each channel, beside the covariances


Records = dict[str, SubjectRecord]


@dataclass(frozen=True)
class Provenance:
    """All that a cohort knows besides its data."""

    label: str = "Measured"  # how captions describe the data
    findings: list[Finding] = field(default_factory=list)
    records: Records = field(default_factory=dict)  # of each row in order; arrays have none
    build: Build | None = None  # None for arrays, and for sites that were built differently
    source_settings: dict[str, Any] = field(default_factory=dict)  # of `add_source_power`

    @property
    def reader(self) -> int | None:
        """The newest `READER` that cleaned any of the recordings; None for arrays."""
        return max((record.reader for record in self.records.values()), default=None)

    def of_recordings(self) -> list[Finding]:
        """What the cleaning found, with each row's name."""
        return [
            finding.about(subject)
            for subject, record in self.records.items()
            for finding in record.findings
        ]
