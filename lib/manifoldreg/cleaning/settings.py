"""The settings of the recipe."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar

from manifoldreg.cleaning.band_edges import PAPER_BANDS, Bands, check_bands
from manifoldreg.errors import InputError, check_choice, check_count
from manifoldreg.parameters import parse_fields
from manifoldreg.recordings.channels import SENSORS


@dataclass(frozen=True)
class Recipe:
    """The paper's recipe. The `covariances` chapter explains each setting.

    Chapters of the first release fill in each of its fields, so new ones go to `Preprocessing`.
    """

    cleaning: ClassVar[str] = "paper"
    line_freq: ClassVar[float | None] = None

    sensor: str = "auto"
    bands: Bands = field(default_factory=lambda: dict(PAPER_BANDS))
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
    segment_seconds: float | None = 30.0
    reject: bool | None = True
    seed: int = 0

    def __post_init__(self) -> None:
        parse_fields(self, bands="dict[str, list[float]] | None")
        object.__setattr__(self, "bands", check_bands(self.bands))
        check_choice("sensor", self.sensor, ["auto", *SENSORS])
        check_count("int_order", self.int_order)
        check_count("ext_order", self.ext_order, least=0)
        check_count("seed", self.seed, least=0)
        for name in ("segment_seconds", "tsss_seconds"):
            if (value := getattr(self, name)) is not None and not 0 < value < float("inf"):
                raise InputError(f"{name} is {value}. Give a positive number of seconds.")
        check_choice("cleaning", self.cleaning, ["auto", "paper", "none"])
        if self.line_freq is not None and not 10 <= self.line_freq <= 400:
            raise InputError(f"line_freq is {self.line_freq}. Give it in Hz, such as 50 or 60.")
        if not 0 < self.tsss_correlation <= 1:
            raise InputError(f"tsss_correlation is {self.tsss_correlation}. Give one in (0, 1].")
        if self.origin is not None and (len(self.origin) != 3 or max(map(abs, self.origin)) > 0.2):
            raise InputError(f"origin is {self.origin}. Give x, y, z in metres, like [0, 0, 0.04].")

    def for_sensor(self, sensor: str) -> "Preprocessing":
        """The settings that apply to this sensor type, with every automatic choice made.

        Its `cleaning` is "auto" only for the EEG recipe.
        """
        cleaning = "paper" if self.cleaning == "auto" and sensor != "eeg" else self.cleaning
        cleans, is_paper = cleaning != "none", cleaning == "paper"
        if self.line_freq and is_paper:
            raise InputError("line_freq is set, but the paper's recipe has no notch. Leave it out.")
        chosen: dict[str, Any] = {
            "cleaning": cleaning,
            "line_freq": self.line_freq,
            "maxwell": self.maxwell and cleans,
            "find_bads": self.find_bads and cleans,
            "ssp": (cleans and sensor != "eeg") if self.ssp is None else self.ssp,
            "segment_seconds": self.segment_seconds or (30.0 if is_paper else None),
            "reject": cleans if self.reject is None else self.reject,
        }
        return Preprocessing(**vars(self) | chosen)


@dataclass(frozen=True)
class Preprocessing(Recipe):
    """All settings of `build_cohort` that decide how a recording becomes covariances."""

    segment_seconds: float | None = None
    reject: bool | None = None
    cleaning: str = "auto"  # type: ignore[misc]
    line_freq: float | None = None  # type: ignore[misc]

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "Preprocessing":
        """From the arguments of `build_cohort`, or from a manifest's settings."""
        return cls(**{setting.name: settings[setting.name] for setting in fields(cls)})
