"""A model's predictions in words."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import listing
from manifoldreg.geometry.matrices import Matrix
from manifoldreg.reports.text.cohort import subjects_by_text
from manifoldreg.reports.text.prediction_methods import methods as methods  # `display` looks here
from manifoldreg.reports.text.sample import (
    is_among,
    reliability,
    score_text,
    scores_table,
    target_in_prose,
    unbalanced,
)
from manifoldreg.study import metrics
from manifoldreg.study.confounds import association
from manifoldreg.study.model import Model
from manifoldreg.study.prediction_report import OTHER_VISIT, SAME_NAME, TRAINED_ON, PredictionReport
from manifoldreg.study.uncertainty import FEWEST_TO_RESAMPLE, bootstrap_interval
from manifoldreg.summary import Note, Summary, count_subjects, counted, p_text, quantity
from manifoldreg.tables.identifiers import folded

_SHIFTED = 0.35  # of the spread between subjects
_SMALL_REFERENCE = 30
_ADVICE = {
    OTHER_VISIT: ", or this recording with other preprocessing. These predictions would flatter "
    "the model, so they are not scored.",
    SAME_NAME: ". Their recordings do not resemble the training ones, so they are scored. If they "
    "are later sessions of training subjects, leave them out.",
}


def summary(report: PredictionReport) -> Summary:
    predictions = report.predictions
    judged = report.judged
    design = report.design
    answer = f"The model predicted {target_in_prose(design.columns)} for {design.describe()}"
    if covariates := design.columns.covariate_names:
        answer += f" from the signal and the covariates ({listing(covariates)})"
    if 0 < len(judged) < len(predictions):
        answer += f", and was scored in {count_subjects(design.subjects[judged.index])}"
    table = {}
    if len(predictions) == 1:  # a single recording wants its prediction, and not a score
        answer += f": {_one_prediction(report)}."
    elif judged.empty and predictions["flag"].str.contains(OTHER_VISIT).any():
        answer += ". They resemble training subjects, so there is no accuracy."
    elif judged.empty:
        answer += ". The table has no true values, so there is no accuracy."
    elif design.classes is None:
        error = _score(report, judged[["y_pred"]].to_numpy())
        answer += f", with a mean absolute error of {error}."
        table = _regression_table(report)
    else:
        is_right = judged["y_pred"] == judged["y_true"]
        # Their mean is the balanced accuracy, which a common class cannot inflate.
        recalls = is_right.groupby(judged["y_true"]).mean()
        if len(recalls) == 1:
            answer += (
                f", of whom {is_right.mean():.0%} got their true class. With one class there is no "
                "AUC."
            )
        else:
            probabilities = judged[[f"p_{name}" for name in design.classes]]
            answer += (
                f", with an AUC of {_score(report, probabilities.to_numpy())}, against 0.50 by "
                f"chance, and a balanced accuracy of {recalls.mean():.0%}, against "
                f"{1 / len(design.classes):.0%}."
            )
            table = _further_scores(report)
    if report.gaps is not None:  # the user asked about the groups, so they come first
        table = {"Accuracy": answer} | table
        answer = " ".join(_differences(report, report.gaps))
    return Summary(answer, _warnings(report), table)


def _one_prediction(report: PredictionReport) -> str:
    row = report.predictions.iloc[0]
    if report.design.classes is not None:
        probability = row[f"p_{row.y_pred}"]
        return f"{row.y_pred}, with a probability of {probability:.0%}"
    value = quantity(row.y_pred, report.design.columns.unit)
    interval = f"{quantity(row.low)} to {quantity(row.high)}"
    return f"{value} ({report.settings.coverage:.0%} prediction interval {interval})"


def _score(report: PredictionReport, outputs: Matrix) -> str:
    """The MAE or AUC of the judged rows, with its confidence interval.

    `outputs` has one column of predictions, or a column of probabilities for each class.
    """
    design = report.design
    true = report.judged["y_true"]
    units = design.units[true.index]
    if design.classes is None:
        metric: Callable = metrics.loss
        codes = true.to_numpy()
        outputs = outputs[:, 0]
    else:
        metric = metrics.auc
        codes = pd.Index(design.classes).get_indexer(true)
    text = score_text(design, metric(codes, outputs))
    if design.columns.unit:
        text += f" {design.columns.unit}"
    # Whole subjects or families are resampled, since their rows are not independent.
    if len(set(units)) < FEWEST_TO_RESAMPLE:
        return text
    low, high = bootstrap_interval(lambda rows: metric(codes[rows], outputs[rows]), units)
    interval = f"{score_text(design, low)} to {score_text(design, high)}"
    return f"{text} (95% confidence interval {interval})"


def _regression_table(report: PredictionReport) -> dict[str, str]:
    judged = report.judged
    unit = report.design.columns.unit
    # After recentring, the fair baseline knows the new site's mean too.
    mean = report.model.mean_target if report.site is None else report.site.mean
    error_of_mean = (judged["y_true"] - mean).abs().mean()
    covered = judged["y_true"].between(judged["low"], judged["high"]).mean()
    intervals = f"{report.settings.coverage:.0%} prediction intervals"
    return {
        "Always predicting the mean": quantity(error_of_mean, unit),
        "In the model's own cross-validation": quantity(report.model.error, unit),
        **_further_scores(report),
        intervals: f"hold the true value for {covered:.0%} of the recordings",
        **reliability(judged["gap_corrected"], report.cohort, report.design),
    }


def _further_scores(report: PredictionReport) -> dict[str, str]:
    """The score of the covariates alone, and the scores over all predictions."""
    design = report.design
    table = scores_table(metrics.pooled_scores(report.judged, design.positive), design)
    weights = report.model.covariates_alone  # the intercept comes first
    if weights is None or design.covariates is None:
        return table
    outputs = weights[0] + design.covariates[report.judged.index] @ weights[1:]
    if design.positive is not None:  # the one column is that of the second class
        outputs = np.hstack([1 - outputs, outputs])
    alone = f"{_score(report, outputs)}; only an improvement on that is due to the signal"
    return {"Covariates alone": alone} | table


def _differences(report: PredictionReport, gaps: pd.DataFrame) -> Iterator[str]:
    """A sentence on each group's gap against the reference group, which is the first."""
    same = listing([report.target, *report.settings.adjust])
    for name, row in gaps[1:].iterrows():
        if np.isnan(row.equivalent):  # the reference group's slope may be zero
            measure = "a gap"
            size, low, high = row[["difference", "low", "high"]]
        else:
            measure = "an equivalent gap"
            size, low, high = row[["equivalent", "equivalent_low", "equivalent_high"]]
        verdict = "" if low > 0 or high < 0 else ", which is not significant"
        signed = quantity(size, report.design.columns.unit, "+")
        interval = f"{quantity(low)} to {quantity(high)}"
        yield (
            f"At the same {same}, the group {name} has {measure} of {signed} against the group "
            f"{gaps.index[0]} (95% confidence interval {interval}){verdict}."
        )


def _warnings(report: PredictionReport) -> Iterator[str]:
    cohort = report.cohort
    yield from _group_warnings(report)
    yield from _training_warnings(report)
    yield from _site_warnings(report)
    yield from _acquisition_warnings(report.model, cohort)
    predictions = report.predictions.set_index("subject")
    flags = predictions["flag"].str.split("; ").explode()
    for flag, subjects in subjects_by_text(flags.items()).items():
        if flag not in ("", TRAINED_ON):  # which is no fault, and has a note of its own
            advice = _ADVICE.get(flag, "")
            yield f"Flagged {len(subjects)} ({listing(subjects, 6)}): {flag}{advice}"
    if report.model.classes is not None and "y_true" in predictions:
        unknown = set(predictions["y_true"].dropna()) - set(report.model.classes)
        if unknown:
            yield f"The model does not know the classes {listing(sorted(unknown))}."
    yield from cohort.summary().warnings
    # Whoever predicts from recordings never sees the quality table, which has these notes.
    records = cohort.own_records()
    notes = [(name, note) for name in records for note in records[name]["notes"]]
    for note, subjects in subjects_by_text(notes).items():
        yield Note(f"In {listing(subjects, 6)}: {note}.")
    yield from report.notes


def _group_warnings(report: PredictionReport) -> Iterator[str]:
    if report.gaps is None:
        return
    groups = report.groups
    design = report.design
    target = report.target
    compare = str(report.settings.compare)
    adjust = report.settings.adjust
    if report.gaps["equivalent"][1:].isna().any():
        yield (
            f"Predictions do not clearly follow {target} in the reference group, so a difference "
            f"between groups cannot be read as a difference in {target}."
        )
    differences = unbalanced(report.cohort, design, groups.rename(compare))
    for name, evidence in differences.items():
        if folded(name) == folded(target):  # every comparison is already adjusted for it
            yield (
                f"The groups differ in {name} ({evidence}). The comparison allows for that with a "
                "smooth curve, which is unreliable where the groups do not overlap."
            )
        elif not is_among(name, adjust):
            yield f"The groups differ in {name} ({evidence}). List it in adjust."
    site = design.columns.site
    if design.sites is not None and not is_among(site, [compare, *adjust]):
        p = association(groups.to_numpy(), design.sites[groups.index], design.units[groups.index])
        if p < 0.05:
            yield f"The groups differ in {site} ({p_text(p)}). List it in adjust."
    if left_out := len(report.judged) - len(groups):
        columns = " or ".join([compare, *adjust])
        yield f"The comparison leaves out {counted(left_out, 'row')} with no {columns}."


def _training_warnings(report: PredictionReport) -> Iterator[str]:
    """What an older model lacks, and which rows overlap with the training cohort."""
    model = report.model
    if model.training_rows is None:
        yield (
            "This model was stored by a release that cannot recognise its training subjects. If "
            "any are in this cohort, their errors and gaps are false: fit the model again."
        )
    elif model.training_rows.sketches is None:
        yield (
            "This model was stored by a release that recognises only the very recordings that it "
            "was trained on. If this cohort has other sessions of its training subjects, or was "
            "preprocessed again, fit the model again."
        )
    if model.columns.covariates and model.covariates_alone is None:
        yield (
            "This model was stored by a release that did not keep a model of the covariates alone. "
            "To see what the signal adds to them, fit the model again."
        )
    if model.columns.groups and not report.settings.groups:
        yield (
            f"The model was trained with groups in the column {model.columns.groups}, which this "
            "cohort lacks. If some of its rows belong together, set groups."
        )
    trained_on = report.predictions["trained_on"].to_numpy()
    units = report.design.known_units
    # Such as the sibling of a training subject.
    is_related = np.isin(units, units[trained_on]) & ~trained_on
    if count := is_related[report.judged.index].sum():
        yield (
            f"The model was trained on the same {report.settings.groups} as "
            f"{counted(count, 'row')} here, which may flatter the predictions."
        )
    if trained_on.any():
        yield Note(
            f"The model was trained on {trained_on.sum()} of these recordings. They are marked, "
            "and have their predictions from the folds that left them out."
        )


def _acquisition_warnings(model: Model, cohort: Cohort) -> Iterator[str]:
    """Where the cohort was recorded or preprocessed otherwise than the training cohort."""
    changes = []
    for name, values in cohort.acquisition().items():
        trained = model.acquisition.get(name, [])
        new = sorted(set(values.dropna()) - set(trained))
        if trained and new:  # a fact that the model does not know cannot have changed
            changes.append(f"{name}: {listing(new)} here, {listing(trained)} in training")
    if changes:
        yield (
            "This cohort was recorded or preprocessed otherwise than the model's training cohort "
            f"({'; '.join(changes)}), which can bias every prediction. Use the same settings."
        )
    if model.reader and cohort.reader and cohort.reader != model.reader:
        age = "a newer" if cohort.reader > model.reader else "an older"
        yield (
            f"These recordings were cleaned by {age} release than the model's training cohort, "
            "which can bias every prediction. Build both cohorts with this release, and fit the "
            "model again."
        )
    if outside := [band for band in model.bands if band not in cohort.bands]:
        yield f"The model uses bands outside this cohort's filters: {listing(outside)}."


def _site_warnings(report: PredictionReport) -> Iterator[str]:
    design = report.design
    site = report.site
    if site is None:
        # Recentring removes the shift, so it is worth a warning only without.
        if report.shift > _SHIFTED:
            yield (
                "This cohort looks shifted from the training one, as by another site or a disease, "
                "so the prediction intervals are not guaranteed. For a new site, see recentre."
            )
        return
    who = report.settings.recentre_on or "the whole cohort"
    yield (
        f"Recentred: {who} ({len(site.rows)}) is moved to the training mean, with a mean "
        f"prediction of {site.mean:.3g}. Intervals are not guaranteed at a new site."
    )
    if len(set(design.subjects[site.rows])) < _SMALL_REFERENCE:
        yield "That is few subjects for a mean, so every prediction shares its error."
    if design.sites is not None and len(set(design.sites[site.rows])) > 1:
        yield (
            f"These rows differ in their {design.columns.site}, but were moved together. "
            "To remove the differences between sites, predict each site alone."
        )
