"""How each row was recorded and preprocessed. A difference in either can pass for an effect."""

import pandas as pd

from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.cohort.folder import Records, Settings

Edges = dict[str, tuple[float, float] | None]  # of each band in Hz, or None if they are unknown
# The facts that are stored for each run, and what a report calls them.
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
# The settings that are compared between merged cohorts, and with those of a model.
_COMPARED = ["cleaning", "find_bads", "maxwell", "tsss_seconds", "ssp", "segment_seconds", "reject"]
_OF_SSS = [
    "fix_coils", "maxwell", "fast_maxwell", "calibration", "cross_talk", "origin", "int_order",
    "ext_order", "tsss_seconds", "tsss_correlation",
]  # fmt: skip


def edges_from_json(stored: dict) -> Edges:
    """JSON has no tuples, so it gives each band's edges back as a list."""
    return {name: edges and tuple(edges) for name, edges in stored.items()}


def all_runs(records: Records) -> list[dict]:
    """What was stored about each recording of each subject."""
    return [run for record in records.values() for run in record["runs"]]


def applied_settings(settings: Settings, sensor: str, records: Records) -> Settings:
    """Those of a cohort's settings that had an effect, with every automatic choice made."""
    recipe = Preprocessing.of(settings).for_sensor(sensor)
    had_sss = any(run.get("maxwell") in ("fast", "mne") for run in all_runs(records))
    applies = dict.fromkeys(_OF_SSS, had_sss) | {
        "find_bads": had_sss or recipe.is_eeg_recipe,
        "average_reference": sensor == "eeg",
        "line_freq": recipe.is_eeg_recipe or recipe.line_freq,
        "seed": recipe.ssp or (recipe.reject and recipe.cleaning == "paper"),
        "band_order": False,
    }
    chosen = settings | vars(recipe) | {"sensor": sensor, "bands": settings["bands"]}
    return {name: value for name, value in chosen.items() if applies.get(name, True)}


def acquisition_table(records: Records) -> pd.DataFrame:
    """A row for each record, and a column of text for each fact; NaN where it is unknown."""
    rows = []
    for record in records.values():
        facts = {}
        for key, name in RECORDED.items():
            # One subject's runs can differ. An earlier release did not store every fact.
            texts = {_in_words(key, run[key]) for run in record["runs"] if key in run} - {""}
            if texts:
                facts[name] = " and ".join(sorted(texts))
        settings = record["settings"]
        applied = {key: str(settings[key]).lower() for key in _COMPARED if key in settings}
        rows.append(facts | applied)
    return pd.DataFrame(rows, list(records)).rename_axis("subject")


def _in_words(key: str, value: str | float | None) -> str:
    """One fact of a recording; empty if it is unknown."""
    if value is None:
        return _IF_ABSENT.get(key, "")
    if key == "epoch_seconds":
        return f"{value:.2g} s"
    return value if isinstance(value, str) else f"{value:.6g} Hz"


def outside_filters(bands: Edges, records: Records) -> list[str]:
    """The bands that some recording's stated filters remove.

    A band that a filter only cuts into is kept if all recordings share that filter.
    """
    highpasses = {run.get("highpass") or 0.0 for run in all_runs(records)}
    lowpasses = {run.get("lowpass") or float("inf") for run in all_runs(records)}
    # Every recording has the frequencies between these two.
    lowest = max(highpasses)
    highest = min(lowpasses)
    outside = []
    for name, edges in bands.items():
        if edges is None:
            continue
        low, high = edges
        is_removed = high <= lowest or low >= highest
        differs_below = len(highpasses) > 1 and low < lowest
        differs_above = len(lowpasses) > 1 and high > highest
        if is_removed or differs_below or differs_above:
            outside.append(name)
    return outside
