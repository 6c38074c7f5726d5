"""A model's predictions in words."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from manifoldreg.errors import listing
from manifoldreg.geometry.matrices import Indices, Matrix
from manifoldreg.reports.text.prediction_methods import methods
from manifoldreg.reports.text.sample import (
    reliability,
    scores_table,
    target_in_prose,
    unbalanced,
)
from manifoldreg.study import metrics
from manifoldreg.study.confounds import association
from manifoldreg.study.prediction_report import OTHER_VISIT, SAME_NAME, TRAINED_ON, PredictionReport
from manifoldreg.study.uncertainty import FEWEST_TO_RESAMPLE, bootstrap_interval
from manifoldreg.summary import Note, Summary, count_subjects, counted, p_text, quantity
from manifoldreg.tables.identifiers import folded

__all__ = ["methods", "summary"]

_SHIFTED = 0.35  # of the spread between subjects
_SMALL_REFERENCE = 30
_ADVICE = {
    OTHER_VISIT: ", or this recording with other preprocessing. These predictions would flatter "
    "the model, so they are not scored.",
    SAME_NAME: ". Their recordings do not resemble the training ones, so they are scored. If they "
    "are later sessions of training subjects, leave them out.",
}


def summary(report: PredictionReport) -> Summary:
    table, rows, design = report.predictions, report.judged, report.design
    start = f"The model predicted {target_in_prose(design.columns)} for {design.describe()}"
    if covariates := [covariate.name for covariate in design.columns.covariates]:
        start += f" from the signal and the covariates ({listing(covariates)})"
    if 0 < len(rows) < len(table):
        start += f", and was scored in {count_subjects(design.subjects[rows.index])}"
    numbers = {}
    if len(table) == 1:
        answer = f"{start}: {_one_prediction(report)}."
    elif rows.empty and table["flag"].str.contains(OTHER_VISIT).any():
        answer = f"{start}. They resemble training subjects, so there is no accuracy."
    elif rows.empty:
        answer = f"{start}. The table has no true values, so there is no accuracy."
    elif design.classes is None:
        answer = f"{start}, {_error(report)}"
        numbers = _baselines(report) | _details(report)
    else:
        answer = f"{start}, {_auc(report)}"
        numbers = _details(report)
    if differences := _differences(report):  # these are what was asked
        numbers = {"Accuracy": answer} | numbers
        answer = " ".join(differences)
    warnings = [*_group_warnings(report), *_warnings(report), *report.cohort.summary().warnings]
    return Summary(answer, warnings + _cleaning_notes(report) + report.notes, numbers)


def _cleaning_notes(report: PredictionReport) -> list[str]:
    """What the quality table would say, since whoever predicts recordings never sees it."""
    subjects_by_note = defaultdict(list)
    for subject in report.cohort.subjects if report.cohort.records else []:
        for note in report.cohort.records[subject]["notes"]:
            subjects_by_note[note].append(subject)
    return [Note(f"In {listing(who, 6)}: {note}.") for note, who in subjects_by_note.items()]


def _one_prediction(report: PredictionReport) -> str:
    row = report.predictions.iloc[0]
    if report.design.classes is not None:
        return f"{row['y_pred']}, with a probability of {row['p_' + row['y_pred']]:.0%}"
    return (
        f"{quantity(row['y_pred'], report.design.columns.unit)} ({report.settings.coverage:.0%} "
        f"prediction interval {quantity(row['low'])} to {quantity(row['high'])})"
    )


def _score(report: PredictionReport, outputs: Matrix) -> str:
    """The MAE or AUC of `outputs` for the judged rows, with its confidence interval."""
    rows, design = report.judged, report.design
    true, units = rows["y_true"].to_numpy(), design.units[rows.index]
    codes = true if design.classes is None else pd.Index(design.classes).get_indexer(true)

    def score(chosen: Indices) -> float:
        if design.classes is None:
            return metrics.loss(codes[chosen], outputs[chosen, 0])
        return metrics.auc(codes[chosen], outputs[chosen])

    words: Any = quantity if design.classes is None else "{:.2f}".format
    text = f"{words(score(np.arange(len(rows))))} {design.columns.unit or ''}".strip()
    if len(set(units)) < FEWEST_TO_RESAMPLE:
        return text
    low, high = bootstrap_interval(score, units)
    return f"{text} (95% confidence interval {words(low)} to {words(high)})"


def _error(report: PredictionReport) -> str:
    score = _score(report, report.judged[["y_pred"]].to_numpy())
    return f"with a mean absolute error of {score}."


def _baselines(report: PredictionReport) -> dict[str, str]:
    unit = report.design.columns.unit
    mean = report.model.mean_target if report.site is None else report.site.mean
    return {
        "Always predicting the mean": quantity((report.judged["y_true"] - mean).abs().mean(), unit),
        "In the model's own cross-validation": quantity(report.model.error, unit),
    }


def _auc(report: PredictionReport) -> str:
    rows, classes = report.judged, report.model.classes
    assert classes is not None
    if rows["y_true"].nunique() < 2:
        share = (rows["y_pred"] == rows["y_true"]).mean()
        return f"of whom {share:.0%} got their true class. With one class there is no AUC."
    auc = _score(report, rows[[f"p_{name}" for name in classes]].to_numpy())
    recalls = (rows["y_pred"] == rows["y_true"]).groupby(rows["y_true"]).mean()
    return (
        f"with an AUC of {auc}, against 0.50 by chance, and a balanced accuracy of "
        f"{recalls.mean():.0%}, against {1 / len(classes):.0%}."
    )


def _details(report: PredictionReport) -> dict[str, str]:
    """The covariates alone, the pooled scores, and for a number its intervals and reliability."""
    rows, design, table = report.judged, report.design, {}
    if design.classes is not None and rows["y_true"].nunique() < 2:
        return {}
    if (weights := report.model.covariates_alone) is not None and design.covariates is not None:
        outputs = weights[0] + design.covariates[rows.index] @ weights[1:]
        if design.positive is not None:  # the one column is that of the second class
            outputs = np.hstack([1 - outputs, outputs])
        alone = _score(report, outputs)
        table["Covariates alone"] = f"{alone}; only an improvement on that is due to the signal"
    table |= scores_table(metrics.pooled_scores(rows, design.positive), design)
    if design.classes is None:
        covered = rows["y_true"].between(rows["low"], rows["high"]).mean()
        label = f"{report.settings.coverage:.0%} prediction intervals"
        table[label] = f"hold the true value for {covered:.0%} of the recordings"
        table |= reliability(rows["gap_corrected"], report.cohort, design)
    return table


def _differences(report: PredictionReport) -> list[str]:
    """A sentence on each group's gap against the reference group."""
    if report.gaps is None:
        return []
    sentences, reference, unit = [], report.gaps.index[0], report.design.columns.unit
    same = listing([report.target, *report.settings.adjust])
    for name, row in report.gaps[1:].iterrows():
        size, low, high = row[["equivalent", "equivalent_low", "equivalent_high"]]
        measure = "an equivalent gap"
        if np.isnan(size):
            (size, low, high), measure = row[["difference", "low", "high"]], "a gap"
        verdict = "" if low * high > 0 else ", which is not significant"
        sentences.append(
            f"At the same {same}, the group {name} has {measure} of {quantity(size, unit, '+')} "
            f"against the group {reference} (95% confidence interval {quantity(low)} to "
            f"{quantity(high)}){verdict}."
        )
    return sentences


def _group_warnings(report: PredictionReport) -> list[str]:
    if report.gaps is None or report.groups is None:
        return []
    warnings, target = [], report.target
    if report.gaps["equivalent"][1:].isna().any():
        warnings.append(
            f"Predictions do not clearly follow {target} in the reference group, so a difference "
            f"between groups cannot be read as a difference in {target}."
        )
    labels = report.groups.rename(report.settings.compare)
    for name, p in unbalanced(report.cohort, report.design, labels).items():
        if folded(name) == folded(target):
            warnings.append(
                f"The groups differ in {name} ({p}). The comparison allows for that with a smooth "
                "curve, which is unreliable where the groups do not overlap."
            )
        elif folded(name) not in map(folded, report.settings.adjust):
            warnings.append(f"The groups differ in {name} ({p}). List it in adjust.")
    design = report.design
    named = map(folded, [labels.name, *report.settings.adjust])
    if design.sites is not None and folded(design.columns.site) not in named:
        rows = labels.index
        p_site = association(labels.to_numpy(), design.sites[rows], design.units[rows])
        if p_site < 0.05:
            warnings.append(
                f"The groups differ in {design.columns.site} ({p_text(p_site)}). List it in adjust."
            )
    if left_out := len(report.judged) - len(report.groups):
        columns = " or ".join([str(report.settings.compare), *report.settings.adjust])
        warnings.append(f"The comparison leaves out {counted(left_out, 'row')} with no {columns}.")
    return warnings


def _warnings(report: PredictionReport) -> list[str]:
    table, warnings = report.predictions, []
    if report.model.training_rows is None:
        warnings.append(
            "This model was stored by a release that cannot recognise its training subjects. If "
            "any are in this cohort, their errors and gaps are false: fit the model again."
        )
    elif report.model.training_rows.sketches is None:
        warnings.append(
            "This model was stored by a release that recognises only the very recordings that it "
            "was trained on. If this cohort has other sessions of its training subjects, or was "
            "preprocessed again, fit the model again."
        )
    if report.model.columns.covariates and report.model.covariates_alone is None:
        warnings.append(
            "This model was stored by a release that did not keep a model of the covariates alone. "
            "To see what the signal adds to them, fit the model again."
        )
    if (column := report.model.columns.groups) and not report.settings.groups:
        warnings.append(
            f"The model was trained with groups in the column {column}, which this cohort lacks. "
            "If some of its rows belong together, set groups."
        )
    trained, units = table["trained_on"].to_numpy(), report.design.known_units
    related = np.isin(units, units[trained]) & ~trained & table.index.isin(report.judged.index)
    if related.any():
        warnings.append(
            f"The model was trained on the same {report.settings.groups} as "
            f"{counted(related.sum(), 'row')} here, which may flatter the predictions."
        )
    if count := table["trained_on"].sum():
        note = (
            f"The model was trained on {count} of these recordings. They are marked, and have "
            "their predictions from the folds that left them out."
        )
        warnings.append(Note(note))
    warnings += _site_warnings(report) + _acquisition_warnings(report)
    flags = table["flag"].str.split("; ").explode()
    for flag in flags[~flags.isin(["", TRAINED_ON])].unique():
        subjects = table.loc[flags.index[flags == flag], "subject"]
        warnings.append(
            f"Flagged {len(subjects)} ({listing(subjects, 6)}): {flag}{_ADVICE.get(flag, '')}"
        )
    classes = report.model.classes
    if classes is not None and (others := set(table.get("y_true", [])) - {*classes, np.nan}):
        warnings.append(f"The model does not know the classes {listing(sorted(others))}.")
    return warnings


def _acquisition_warnings(report: PredictionReport) -> list[str]:
    """Where the cohort was recorded or preprocessed otherwise than the training cohort."""
    model, cohort, changes, warnings = report.model, report.cohort, [], []
    for name, values in cohort.acquisition().items():
        trained = model.acquisition.get(str(name))
        if trained and (new := sorted(set(values.dropna()) - set(trained))):
            changes.append(f"{name}: {listing(new)} here, {listing(trained)} in training")
    if changes:
        warnings.append(
            "This cohort was recorded or preprocessed otherwise than the model's training cohort "
            f"({'; '.join(changes)}), which can bias every prediction. Use the same settings."
        )
    if model.reader and cohort.reader and cohort.reader != model.reader:
        age = "a newer" if cohort.reader > model.reader else "an older"
        warnings.append(
            f"These recordings were cleaned by {age} release than the model's training cohort, "
            "which can bias every prediction. Build both cohorts with this release, and fit the "
            "model again."
        )
    if outside := [band for band in model.bands if band not in cohort.bands]:
        warnings.append(f"The model uses bands outside this cohort's filters: {listing(outside)}.")
    return warnings


def _site_warnings(report: PredictionReport) -> list[str]:
    if report.site is None:
        if not report.shift > _SHIFTED:
            return []
        return [
            "This cohort looks shifted from the training one, as by another site or a disease, "
            "so the prediction intervals are not guaranteed. For a new site, see recentre."
        ]
    who = report.settings.recentre_on or "the whole cohort"
    warnings = [
        f"Recentred: {who} ({len(report.site.rows)}) is moved to the training mean, with a mean "
        f"prediction of {report.site.mean:.3g}. Intervals are not guaranteed at a new site."
    ]
    if len(set(report.design.subjects[report.site.rows])) < _SMALL_REFERENCE:
        warnings.append("That is few subjects for a mean, so every prediction shares its error.")
    if report.design.sites is not None and len(set(report.design.sites[report.site.rows])) > 1:
        warnings.append(
            f"These rows differ in their {report.design.columns.site}, but were moved together. "
            "To remove the differences between sites, predict each site alone."
        )
    return warnings
