"""Sentences about the subjects of a study, which several reports share."""

from collections import Counter

import numpy as np
import pandas as pd

from manifoldreg.cohort.cohort import EXCLUDED, Cohort
from manifoldreg.cohort.subjects import find_copies
from manifoldreg.errors import listing
from manifoldreg.geometry.matrices import Indices
from manifoldreg.study.confounds import association, demographics
from manifoldreg.study.design import Columns, Design
from manifoldreg.study.gaps import retest_reliability
from manifoldreg.summary import count_subjects, counted, p_text, quantity
from manifoldreg.tables.identifiers import folded


def describe_sample(cohort: Cohort, design: Design, groups: pd.Series | None) -> list[str]:
    """The subjects, age and sex of each group, and who was left out.

    `groups` holds labels, and is indexed by the numbers of their rows.
    """
    table, sentences = demographics(cohort.participants), []
    for name, labels in [(None, None)] if groups is None else groups.groupby(groups):
        rows = np.arange(len(design)) if labels is None else labels.index.to_numpy()
        facts = [
            _describe_column(column.iloc[rows], design.subjects[rows], cohort)
            for _, column in table.items()
            if column.iloc[rows].notna().any()
        ]
        who = "The sample" if name is None else f"Group {name}"
        details = f" ({'; '.join(facts)})" if facts else ""
        sentences.append(f"{who} comprised {count_subjects(design.subjects[rows])}{details}.")
    if cohort.namesakes.notna().any():
        sentences.append("Subjects with the same identifier at different sites formed one group.")
    causes = Counter(map(_reason, cohort.missing.values()))
    if not causes:
        return [*sentences, "No subject was excluded."]
    counts = "; ".join(f"{cause}, n = {count}" for cause, count in causes.items())
    noun = "subject" if design.subjects.max() + 1 == len(design) else "recording"
    return [*sentences, f"We excluded {counted(causes.total(), f'further {noun}')} ({counts})."]


def _reason(cause: str) -> str:
    """A cause of `Cohort.missing`, as a paper would give it."""
    if cause.startswith(EXCLUDED):
        return cause.removeprefix(EXCLUDED).removeprefix(": ") or "no reason stated"
    # A cause that is a whole sentence is the error of one recording.
    return "unusable recording" if cause.endswith(".") or ": " in cause else cause


def _describe_column(column: pd.Series, subjects: Indices, cohort: Cohort) -> str:
    name = str(column.name).lower()
    if not pd.api.types.is_numeric_dtype(column):
        counts = column.groupby(subjects).first().fillna("not stated").value_counts()
        return f"{name}: {listing(f'{count} {label}' for label, count in counts.items())}"
    mean = quantity(column.mean(), cohort.units.get(folded(column.name)))
    spread = f", SD {quantity(column.std())}" if column.count() > 1 else ""
    return f"mean {name} {mean}{spread}, range {column.min():.3g} to {column.max():.3g}"


def unbalanced(cohort: Cohort, design: Design, groups: pd.Series) -> dict[str, str]:
    """The columns of age and sex in which the `groups` differ, each with its p-value in words."""
    table, units = demographics(cohort.participants).iloc[groups.index], design.units[groups.index]
    tests = {
        str(name): association(groups.to_numpy(), column.to_numpy(), units)
        for name, column in table.items()
        if folded(name) != folded(groups.name)
    }
    return {name: p_text(p) for name, p in tests.items() if p < 0.05}


def reliability(corrected_gaps: pd.Series, cohort: Cohort, design: Design) -> dict[str, str]:
    """A row of the summary's table, if enough subjects have repeated visits.

    The gaps are indexed by the numbers of their rows. A copy of a recording is no visit.
    """
    rows = corrected_gaps.index
    is_original = ~pd.Series(find_copies(cohort.covariances)[rows]).duplicated().to_numpy()
    gaps = corrected_gaps.to_numpy()[is_original]
    if (retest := retest_reliability(gaps, design.subjects[rows][is_original])) is None:
        return {}
    icc, count = retest
    return {"Retest reliability of the gap": f"ICC(1,1) = {icc:.2f} in {count} subjects"}


def scores_table(scores: pd.Series | dict[str, float], design: Design) -> dict[str, str]:
    """The rows of the summary's table for `metrics.pooled_scores`."""
    if design.positive is not None:
        both = f"{scores['sensitivity']:.0%} and {scores['specificity']:.0%}"
        return {
            "Sensitivity and specificity": f"{both}, with {design.positive} as the positive class"
        }
    if design.classes is not None or np.isnan(scores["r2"]):
        return {}
    r = scores.get("r", np.nan)
    correlation = "" if np.isnan(r) else f", r = {r:.2f}"
    rmse = quantity(scores["rmse"], design.columns.unit)
    return {"Over all predictions": f"R² = {scores['r2']:z.2f}{correlation}, RMSE = {rmse}"}


def target_in_prose(columns: Columns) -> str:
    """The target as a sentence names it. A column that is named by a unit does not say of what."""
    name = columns.target.replace("_", " ")
    if name.lower() in ("days", "weeks", "months", "years"):
        return f"the target (in {name.lower()})"
    return "age" if name.lower() == "age" else name
