"""How each row was recorded and preprocessed. A difference in either can pass for an effect."""

from typing import Any

import pandas as pd

from manifoldreg.cleaning.settings import Preprocessing

Record = dict[str, Any]
Edges = dict[str, tuple[float, float] | None]
RECORDED = {
    "sfreq": "sampling rate",
    "highpass": "high-pass filter",
    "lowpass": "low-pass filter",
    "other_filters": "other filters",
    "line_freq": "line frequency",
    "reference": "reference",
    "cap": "cap",
    "epoch_seconds": "epoch length",
}
# What it means if a recording states nothing. Any other fact is then unknown.
_IF_ABSENT = {
    "highpass": "none",
    "lowpass": "none",
    "other_filters": "none",
    "epoch_seconds": "continuous",
}
_COMPARED = ["cleaning", "find_bads", "maxwell", "tsss_seconds", "ssp", "segment_seconds", "reject"]
_OF_SSS = [
    "fix_coils", "maxwell", "fast_maxwell", "calibration", "cross_talk", "origin", "int_order",
    "ext_order", "tsss_seconds", "tsss_correlation",
]  # fmt: skip


def applied_settings(settings: dict[str, Any], sensor: str, records: dict[str, Record]) -> Record:
    """Those of a cohort's settings that had an effect, with every automatic choice made."""
    recipe = Preprocessing.of(settings).for_sensor(sensor)
    runs = [run for record in records.values() for run in record["runs"]]
    had_sss = any(run.get("maxwell") in ("fast", "mne") for run in runs)
    applies = dict.fromkeys(_OF_SSS, had_sss) | {
        "find_bads": had_sss or recipe.cleaning == "auto",
        "average_reference": sensor == "eeg",
        "line_freq": recipe.cleaning == "auto" or recipe.line_freq,
        "seed": recipe.ssp or (recipe.reject and recipe.cleaning == "paper"),
        "band_order": False,
    }
    chosen = settings | vars(recipe) | {"sensor": sensor, "bands": settings["bands"]}
    return {name: value for name, value in chosen.items() if applies.get(name, True)}


def acquisition_table(records: dict[str, Record]) -> pd.DataFrame:
    """A row for each record, and a column of text for each fact; NaN where it is unknown."""
    rows = {}
    for subject, record in records.items():
        facts = {
            name: " and ".join(sorted({_in_words(key, run) for run in record["runs"]} - {""}))
            for key, name in RECORDED.items()
        }
        settings = record["settings"]
        facts |= {key: str(settings[key]).lower() for key in _COMPARED if key in settings}
        rows[subject] = {name: text for name, text in facts.items() if text}
    return pd.DataFrame.from_dict(rows, "index").reindex(list(records)).rename_axis("subject")


def _in_words(key: str, run: Record) -> str:
    """Empty if unknown, as it is where an earlier release did not store the fact."""
    if key not in run:
        return ""
    if run[key] is None:
        return _IF_ABSENT.get(key, "")
    if key == "epoch_seconds":
        return f"{run[key]:.2g} s"
    return run[key] if isinstance(run[key], str) else f"{run[key]:.6g} Hz"


def outside_filters(bands: Edges, records: dict[str, Record]) -> list[str]:
    """The bands that some recording's stated filters remove.

    A band that a filter only cuts into is kept if all recordings share that filter.
    """
    runs = [run for record in records.values() for run in record["runs"]]
    lows = {run.get("highpass") or 0.0 for run in runs}
    highs = {run.get("lowpass") or float("inf") for run in runs}
    outside = []
    for name, (low, high) in ((name, edges) for name, edges in bands.items() if edges):
        is_removed = high <= max(lows) or low >= min(highs)
        is_cut_unequally = (len(lows) > 1 and low < max(lows)) or (
            len(highs) > 1 and high > min(highs)
        )
        if is_removed or is_cut_unequally:
            outside.append(name)
    return outside
