"""How each row was recorded and preprocessed. A difference in either can pass for an effect."""

from typing import Any

import pandas as pd

from manifoldreg.cleaning.run import Run
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.cohort.provenance import Records
from manifoldreg.findings import Finding, warning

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


def all_runs(records: Records) -> list[Run]:
    return [run for record in records.values() for run in record.runs]


def applied_settings(recipe: Preprocessing, runs: list[Run]) -> dict[str, Any]:
    """Those settings of a record's `recipe` that had an effect on these `runs`."""
    had_sss = any(run.maxwell in ("fast", "mne") for run in runs)
    applies = dict.fromkeys(_OF_SSS, had_sss) | {
        "find_bads": had_sss or recipe.is_eeg_recipe,
        "average_reference": recipe.sensor == "eeg",
        "line_freq": recipe.is_eeg_recipe or recipe.line_freq,
        "seed": recipe.ssp or (recipe.reject and recipe.cleaning == "paper"),
    }
    return {name: value for name, value in vars(recipe).items() if applies.get(name, True)}


def acquisition_table(records: Records) -> pd.DataFrame:
    """A row for each record, and a column of text for each fact; NaN where it is unknown."""
    rows = []
    for record in records.values():
        facts = {}
        for key, name in RECORDED.items():
            # One subject's runs can differ.
            stated = [getattr(run, key) for run in record.runs if key not in run.unknown]
            texts = {_in_words(key, value) for value in stated} - {""}
            if texts:
                facts[name] = " and ".join(sorted(texts))
        settings = applied_settings(record.recipe, record.runs)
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


def passband(runs: list[Run]) -> tuple[float | None, float | None]:
    """The frequencies that all the runs' stated filters let through, with None for no filter."""
    highpass = max((run.highpass for run in runs if run.highpass), default=None)
    lowpass = min((run.lowpass for run in runs if run.lowpass), default=None)
    return highpass, lowpass


def outside_filters(bands: Edges, records: Records) -> list[str]:
    """The bands that some recording's stated filters remove.

    A band that a filter only cuts into is kept if all recordings share that filter.
    """
    highpasses = {run.highpass or 0.0 for run in all_runs(records)}
    lowpasses = {run.lowpass or float("inf") for run in all_runs(records)}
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


def differences(records: Records) -> list[Finding]:
    """A warning for each way in which the subjects were not all recorded alike."""
    findings = []
    for fact, values in acquisition_table(records).items():
        counts = values.value_counts()  # the commonest first
        if len(counts) > 1:
            unusual = values.index[values.isin(counts.index[1:])]
            recordings = counts.head(4).to_dict()
            findings.append(
                warning("acquisition_differs", unusual, fact=fact, recordings=recordings)
            )
    return findings


def time_table(records: Records) -> pd.DataFrame:
    """For each record: the seconds and epochs that it had and kept, and its blinks a minute."""
    rows = [vars(run) | {"subject": name} for name in records for run in records[name].runs]
    counted = ["seconds", "segments", "kept"]
    needed = [*counted, "segment_seconds", "blink_seconds", "blink_rate"]
    runs = pd.DataFrame(rows, columns=["subject", *needed]).set_index("subject")
    runs["seconds_kept"] = runs["kept"] * runs["segment_seconds"] - runs["blink_seconds"]
    # Longer runs count for more, and those in which no blinks were looked for not at all.
    rates = runs["blink_rate"].astype(float)
    runs["blinks"] = rates * runs["seconds"]
    runs["searched"] = runs["seconds"].where(rates.notna())
    totals = runs.groupby("subject", sort=False).sum(min_count=1)
    return totals[[*counted, "seconds_kept"]].assign(
        blinks_per_minute=totals["blinks"] / totals["searched"]
    )
