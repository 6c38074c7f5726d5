"""Bring what an earlier release stored to today's format. No other module knows an earlier one.

Each function leaves today's format as it is. CHANGELOG.md says which release wrote which version.
"""

import re
from dataclasses import asdict
from itertools import pairwise
from typing import Any

import numpy as np

from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.findings import Finding, note, warning
from manifoldreg.storage import Arrays, Record
from manifoldreg.words import counted

Json = dict[str, Any]
_STATED = [
    "highpass", "lowpass", "other_filters", "line_freq", "reference", "cap", "epoch_seconds",
]  # fmt: skip


def manifest(stored: Json) -> Json:
    """A cohort's manifest.json. Version 1 had sentences in place of findings."""
    if stored["version"] > 1:
        return stored
    lacking: Json = {
        "dataset": None,
        "reasons": {},
        "sessions": {},
        "table_found": False,
        "pooled_as_asked": False,
        "participants": None,
    }
    stored = lacking | stored
    # The first two releases had only the paper's recipe.
    settings = {"cleaning": "paper", "line_freq": None} | stored["settings"]
    return stored | {
        "settings": settings | {"sessions": settings.get("sessions") or "pool"},
        "participants": stored["participants"] and _table(stored["participants"]),
        "sessions": {subject: _table(table) for subject, table in stored["sessions"].items()},
        "findings": _sentences(stored.get("notes", [])),
    }


def _table(stored: Json) -> Json:
    return {"categories": [], "findings": _sentences(stored.get("notes", [])), "units": {}} | stored


def _sentences(texts: list[str]) -> list[Json]:
    return [asdict(warning("stored_note", text=text)) for text in texts]


def subject(stored: Json, settings: Json) -> Json:
    """The JSON in one subject's file. `settings` are their cohort's."""
    if "findings" in stored:
        return stored
    lost = stored.get("lost", {})
    findings = [warning("lost_recording", file=file, cause=cause) for file, cause in lost.items()]
    for text in stored["notes"]:
        if text.partition(" left out: ")[0] not in lost:
            findings.append(note("stored_recording_note", text=text))
    runs = []
    for run in stored["runs"]:
        findings += [
            warning("stored_recording_warning", text=text) for text in run.get("warnings", [])
        ]
        unknown = [fact for fact in _STATED if fact not in run]
        runs.append({"segment_seconds": settings["segment_seconds"], "unknown": unknown} | run)
    lacking = {"reader": 1, "content": None, "spectra": None}
    return lacking | stored | {"runs": runs, "findings": list(map(asdict, findings))}


def saved_cohort(stored: Json) -> Json:
    """The JSON in saved_cohort.npz. In version 1, the provenance lay among the data."""
    if stored["version"] > 1:
        return stored
    cohort = stored["cohort"]
    records = {}
    for name in filter(cohort["records"].get, cohort["subjects"]):
        record = cohort["records"][name]
        # Only the settings that had an effect were kept.
        recipe = asdict(Preprocessing()) | record["settings"]
        records[name] = subject(record, recipe) | {"recipe": recipe}
    findings = []
    for text in cohort["notes"]:
        kind = note if text in stored["routine"] else warning
        findings.append(kind("stored_note", text=text))
    settings = cohort["settings"]
    build = settings | {"recipe": settings, "sessions": settings.get("sessions") or "pool"}
    provenance = {
        "label": cohort["label"],
        "findings": findings,
        "records": records,
        "build": build | {"layout": cohort["layout"]} if cohort["layout"] else None,
        "source_settings": {
            key: settings[key] for key in ("regions", "lambda2") if key in settings
        },
    }
    for name in ("participants", "missing_rows"):
        if table := cohort.get(name):
            columns = dict(zip(table["columns"], zip(*table["data"])))
            cohort[name] = _table({"subjects": table["index"], "columns": columns})
    lacking = dict.fromkeys(["sensor", "same_subjects", "missing_rows"])
    missing = {name: asdict(_absence(cause)) for name, cause in cohort["missing"].items()}
    return lacking | cohort | {"missing": missing, "provenance": provenance}


def _absence(cause: str) -> Finding:
    if cause == "excluded":
        return note("excluded")
    if cause.startswith("excluded: "):
        return note("excluded_because", reason=cause.removeprefix("excluded: "))
    if cause.endswith(".") or ": " in cause:  # the error of a recording
        return warning("failed", cause=cause)
    return warning("left_out", reason=cause)


def model(arrays: Arrays, stored: Json) -> Record:
    """The contents of a model's file. What an earlier model never knew stays absent, or None."""
    version = stored["version"]
    if version > 4:
        return arrays, stored
    training = stored["training"]
    errors = training["errors"]
    has_recordings = bool(training["sensor"])
    training = {
        **dict.fromkeys(["groups", "site", "unit", "positive", "preprocessing"]),
        # Before version 3, a model knew its number of rows, but not of subjects.
        "sample": counted(len(arrays.get("held_out", errors)), "recording"),
        "acquisition": {"cleaning": ["paper"]} if has_recordings else {},
        # Before version 4, every model was linear in centred features.
        "error": float(np.mean(errors)) if errors else None,
        "scaled_errors": errors,
        "mean_target": float(np.ravel(arrays["intercept"])[0]),
        # Each of the first three releases had a reader and a version of its own number.
        "reader": version if has_recordings else None,
        **training,
    }
    acquisition = training["acquisition"]
    highpasses = _hertz(acquisition.get("high-pass filter", []))
    lowpasses = _hertz(acquisition.get("low-pass filter", []))
    training["passband"] = max(highpasses, default=None), min(lowpasses, default=None)
    training["target_range"] = None
    training["frequencies"] = []
    training["intervals"] = _intervals(training["scaled_errors"], stored.get("target_scale", {}))
    if build := training["preprocessing"]:
        sessions = build.get("sessions") or "pool"
        training["preprocessing"] = build | {"recipe": build["settings"], "sessions": sessions}

    # Version 1 has a vector of weights, and one intercept.
    weights = arrays["weights"].reshape(len(arrays["weights"]), -1)
    offsets = np.atleast_2d(arrays["intercept"])
    row = 1
    for covariate in stored.get("covariates", []):
        # Version 2 has no column for the first label, which is a column of weight zero.
        if len(covariate["levels"] or []) > len(covariate["means"]):
            covariate["means"].insert(0, 1 - sum(covariate["means"]))
            offsets = np.insert(offsets, row, 0, axis=0)
        row += len(covariate["means"])
    # Every column of the covariates was used.
    spans = pairwise(np.cumsum([0, *(len(each["means"]) for each in stored.get("covariates", []))]))
    training["terms"] = [{"columns": list(range(*span))} for span in spans]
    training["terms_alone"] = training["terms"]
    is_projected = stored["projection"] != "identity"
    lacking: Json = {
        "covariates": [],
        "blocks": [],
        "penalty": np.nan,
        "given_rank": stored["rank"] if is_projected else None,
    }
    arrays = arrays | {"weights": weights, "intercept": offsets}
    return arrays, lacking | stored | {"training": training}


def _hertz(texts: list[str]) -> list[float]:
    """The frequencies in texts like "0.5 Hz and 1 Hz"."""
    return [float(number) for number in re.findall(r"(\S+) Hz", " ".join(texts))]


def _intervals(errors: list[float], scale: Json) -> Json | None:
    """Before version 5, an interval had one width on the target's scale."""
    if not errors:
        return None
    widths = np.sort(errors)[:, None]
    coverages = np.arange(1, len(errors) + 1) / (len(errors) + 1)
    ends = {"lows": (-widths).tolist(), "highs": widths.tolist()}
    return ends | {"knots": [0.0], "coverages": coverages.tolist(), "scale": scale}
