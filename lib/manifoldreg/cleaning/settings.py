"""The settings of the recipe."""

from dataclasses import asdict, dataclass, field, fields
from math import inf
from pathlib import Path
from typing import Any

from manifoldreg.cleaning.band_edges import PAPER_BANDS, Bands, check_bands
from manifoldreg.errors import InputError, check_choice, check_count
from manifoldreg.recordings.channels import SENSORS


@dataclass(frozen=True)
class Preprocessing:
    """The settings of `build_cohort` that decide how a recording becomes covariances.

    The stamps of stored subjects cover the names, order and values of these fields.
    """

    cleaning: str = "auto"
    line_freq: float | None = None
    sensor: str = "auto"
    bands: Bands = field(default_factory=PAPER_BANDS.copy)
    average_reference: bool = True
    fix_coils: bool = True
    find_bads: bool = True
    maxwell: bool = True
    fast_maxwell: bool = True
    calibration: str | Path | None = None
    cross_talk: str | Path | None = None
    origin: list[float] | None = None
    int_order: int = 8
    ext_order: int = 3
    tsss_seconds: float | None = 10.0
    tsss_correlation: float = 0.98
    ssp: bool | None = None
    segment_seconds: float | None = None
    reject: bool | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "bands", check_bands(self.bands))  # the class is frozen
        check_choice("sensor", self.sensor, ["auto", *SENSORS])
        check_count("int_order", self.int_order)
        check_count("ext_order", self.ext_order, least=0)
        check_count("seed", self.seed, least=0)
        for name in ("segment_seconds", "tsss_seconds"):
            value = getattr(self, name)
            if value is not None and not 0 < value < inf:
                raise InputError(f"{name} is {value}. Give a positive number of seconds.")
        check_choice("cleaning", self.cleaning, ["auto", "paper", "none"])
        if self.line_freq is not None and not 10 <= self.line_freq <= 400:
            raise InputError(f"line_freq is {self.line_freq}. Give it in Hz, such as 50 or 60.")
        if not 0 < self.tsss_correlation <= 1:
            raise InputError(f"tsss_correlation is {self.tsss_correlation}. Give one in (0, 1].")
        origin = self.origin
        if origin is not None and (len(origin) != 3 or max(map(abs, origin)) > 0.2):
            raise InputError(f"origin is {origin}. Give x, y, z in metres, like [0, 0, 0.04].")

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "Preprocessing":
        """From the settings that a manifest or a model stores."""
        return cls(**{setting.name: settings[setting.name] for setting in fields(cls)})

    @property
    def is_eeg_recipe(self) -> bool:
        """After `for_sensor`, "auto" is left only where it stands for the EEG recipe."""
        return self.cleaning == "auto"

    def for_sensor(self, sensor: str) -> "Preprocessing":
        """The settings for this sensor type, with every automatic choice made."""
        is_meg = sensor != "eeg"
        chosen = asdict(self)
        if is_meg and self.cleaning == "auto":
            chosen["cleaning"] = "paper"
        if chosen["cleaning"] == "paper":
            if self.line_freq:
                raise InputError(
                    "line_freq is set, but the paper's recipe has no notch. Leave it out."
                )
            chosen["segment_seconds"] = self.segment_seconds or 30.0
        cleans = self.cleaning != "none"
        if not cleans:
            chosen.update(maxwell=False, find_bads=False)
        if self.ssp is None:
            chosen["ssp"] = cleans and is_meg
        if self.reject is None:
            chosen["reject"] = cleans
        return Preprocessing(**chosen)
