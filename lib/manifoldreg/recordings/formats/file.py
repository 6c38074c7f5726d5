"""What the reader of any format returns."""

from dataclasses import dataclass, field

import mne


@dataclass
class File:
    raw: mne.io.BaseRaw
    notes: list[str] = field(default_factory=list)
    # By channel name, and only where the format says:
    rates: dict[str, float] = field(default_factory=dict)  # before MNE brought all to the highest
    units: dict[str, str] = field(default_factory=dict)  # as written
    epoch_samples: int | None = None  # where `raw` is epochs laid end to end
