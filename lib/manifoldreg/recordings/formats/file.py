"""What the reader of any format returns."""

from dataclasses import dataclass, field

import mne

from manifoldreg.findings import Finding

Passband = tuple[float | None, float | None]  # high-pass and low-pass in Hz; None if not stated


@dataclass
class File:
    """A recording as its format's reader opened it, with the header fields that MNE drops."""

    raw: mne.io.BaseRaw
    findings: list[Finding] = field(default_factory=list)
    # By channel name, and only where the format says:
    rates: dict[str, float] = field(default_factory=dict)  # before MNE brought all to the highest
    units: dict[str, str] = field(default_factory=dict)  # as written
    applied: dict[str, float] = field(default_factory=dict)  # what MNE took one unit for, in volts
    filters: dict[str, Passband] = field(default_factory=dict)
    epoch_samples: int | None = None  # where `raw` is epochs laid end to end
    stated_seconds: float = 0.0  # the length that was recorded, where a header says

    def rename(self, names: dict[str, str]) -> None:
        """Rename channels, in the recording and in all that is known of them."""
        self.raw.rename_channels(names)
        for field_name in ("rates", "units", "applied", "filters"):
            by_name = getattr(self, field_name)
            setattr(self, field_name, {names.get(name, name): by_name[name] for name in by_name})
