"""Sentences about the subjects of a study, which several reports share."""

from collections import Counter

import numpy as np
import pandas as pd

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import listing
from manifoldreg.geometry.matrices import Array, Indices
from manifoldreg.study.confounds import association, demographics
from manifoldreg.study.design import Design
from manifoldreg.study.gaps import retest_reliability
from manifoldreg.summary import count_subjects, p_text, quantity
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
        who = "The sample" if name is None else f"The group {name}"
        details = f" ({'; '.join(facts)})" if facts else ""
        sentences.append(f"{who} had {count_subjects(design.subjects[rows])}{details}.")
    if cohort.namesakes.notna().any():
        sentences.append("Subjects with the same identifier at different sites formed one group.")
    # A cause that is a whole sentence is the error of one recording.
    causes = Counter(
        "a recording that could not be used" if cause.endswith(".") or ": " in cause else cause
        for cause in cohort.missing.values()
    )
    if causes:
        counts = "; ".join(f"{cause}: {count}" for cause, count in causes.items())
        return [*sentences, f"The number of exclusions was {causes.total()} ({counts})."]
    return [*sentences, "No subject was excluded."]


def _describe_column(column: pd.Series, subjects: Indices, cohort: Cohort) -> str:
    if not pd.api.types.is_numeric_dtype(column):
        counts = column.groupby(subjects).first().fillna("not stated").value_counts()
        return f"{column.name}: {listing(f'{count} {label}' for label, count in counts.items())}"
    mean = quantity(column.mean(), cohort.units.get(folded(column.name)))
    spread = f", SD {quantity(column.std())}" if column.count() > 1 else ""
    return f"mean {column.name} {mean}{spread}, range {column.min():.3g} to {column.max():.3g}"


def unbalanced(cohort: Cohort, design: Design, groups: pd.Series) -> dict[str, str]:
    """The columns of age and sex in which the `groups` differ, each with its p-value in words."""
    table, units = demographics(cohort.participants).iloc[groups.index], design.units[groups.index]
    tests = {
        str(name): association(groups.to_numpy(), column.to_numpy(), units)
        for name, column in table.items()
        if folded(name) != folded(groups.name)
    }
    return {name: p_text(p) for name, p in tests.items() if p < 0.05}


def reliability(corrected_gaps: Array, subjects: Indices) -> list[str]:
    """One sentence, if enough subjects have repeated visits."""
    if (retest := retest_reliability(corrected_gaps, subjects)) is None:
        return []
    icc, count = retest
    return [
        f"The test-retest reliability of the corrected gap is ICC(1,1) = {icc:.2f}, in "
        f"{count} subjects with repeated recordings."
    ]


def describe_scores(scores: pd.Series | dict[str, float], design: Design, true: Array) -> str:
    """The sentence on `metrics.pooled_scores`; empty for more than two classes."""
    if design.positive is not None:
        return (
            f"With {design.positive} as the positive class, the sensitivity is "
            f"{scores['sensitivity']:.0%} and the specificity is {scores['specificity']:.0%}."
        )
    if design.classes is not None or np.isnan(scores["r2"]):
        return ""
    unit, r = design.columns.unit, scores.get("r", np.nan)
    return (
        f"Over all predictions, R² = {scores['r2']:.2f}{'' if np.isnan(r) else f', r = {r:.2f}'} "
        f"and the RMSE is {quantity(scores['rmse'], unit)}; {design.columns.target} ranges from "
        f"{quantity(true.min())} to {quantity(true.max(), unit)}."
    )
