"""A benchmark in words."""

import numpy as np
import pandas as pd

from manifoldreg.errors import listing
from manifoldreg.models.scaling import OUTLYING, SHRUNK_TO
from manifoldreg.reports.text.benchmark_methods import describe_splits, methods
from manifoldreg.reports.text.sample import reliability, scores_table, target_in_prose, unbalanced
from manifoldreg.study.benchmark_report import BenchmarkReport
from manifoldreg.study.confounds import association
from manifoldreg.study.design import tells_patients
from manifoldreg.study.methods import COMPLETED
from manifoldreg.study.permutations import FEWEST_PERMUTATIONS
from manifoldreg.study.uncertainty import paired_differences, score_intervals
from manifoldreg.summary import Note, Summary, counted, p_text, quantity
from manifoldreg.tables.identifiers import folded

__all__ = ["methods", "summary"]

_MANY_RANKS = 1 / 3  # of the subjects, who lack the commonest rank


def summary(report: BenchmarkReport) -> Summary:
    means = report.overall.means()
    table = _scores(report, means)
    if report.method != "chance":
        table |= _evidence(report, means)
        table |= scores_table(means.loc[report.method], report.design)
        table |= _best_rival(report, means[report.overall.metric])
        table |= _across_sites(report)
        table |= _reliability(report)
    table["Cross-validation"] = describe_splits(report)
    warnings = [
        *_confounds(report),
        *_outliers(report),
        *_advice(report),
        *report.cohort.summary().warnings,
        *report.notes,
    ]
    return Summary(_answer(report, means), warnings, table)


def _score(report: BenchmarkReport, value: float, has_unit: bool = True) -> str:
    """An AUC, or an error with its unit."""
    if report.overall.metric == "auc":
        return f"{value:.2f}"
    return quantity(value, report.design.columns.unit if has_unit else None)


def _interval(report: BenchmarkReport, low: float, high: float) -> str:
    if low == high:
        return "the same in every fold, which gives no confidence interval"
    return f"95% CI {_score(report, low, False)} to {_score(report, high, False)}"


def _answer(report: BenchmarkReport, means: pd.DataFrame) -> str:
    settings, metric = report.settings, report.overall.metric
    score = _score(report, means.loc[report.method, metric])
    measure = "a mean absolute error" if metric == "mae" else "an AUC"
    given = f", given {listing(settings.covariates)} too," if settings.covariates else ""
    classes = "" if report.design.classes is None else f" ({listing(report.design.classes)})"
    target = target_in_prose(report.design.columns)
    verdict = "" if report.method == "chance" else f", {_verdict(report)}"
    return (
        f"In {report.design.describe()}, {report.method}{given} predicts "
        f"{target}{classes} with {measure} of {score}{verdict}."
    )


def _scores(report: BenchmarkReport, means: pd.DataFrame) -> dict[str, str]:
    """The method's score and those of the baselines."""
    metric = report.overall.metric
    interval = _interval(report, *score_intervals(report.overall).loc[report.method])
    measure = "Mean absolute error" if metric == "mae" else "AUC"
    table = {measure: f"{_score(report, means.loc[report.method, metric])} ({interval})"}
    table["By chance"] = _score(report, means.loc["chance", metric])
    if report.baseline == "covariates":
        table["Covariates alone"] = _score(report, means.loc["covariates", metric])
    return table


def _improvement(report: BenchmarkReport, method: str, baseline: str) -> tuple[float, float, float]:
    """How much better `method` is, and the corrected 95% confidence interval."""
    row = paired_differences(report.overall, baseline).loc[method]
    sign = -1 if report.overall.metric == "mae" else 1
    low, high = sorted([sign * row["low"], sign * row["high"]])
    return sign * row["difference"], low, high


def _verdict(report: BenchmarkReport) -> str:
    """Whether the method beats chance or, where there are covariates, those alone."""
    size, low, _ = _improvement(report, report.method, report.baseline)
    interval_agrees = test_agrees = low > 0
    if report.p_value is not None and report.settings.permutations >= FEWEST_PERMUTATIONS:
        test_agrees = report.p_value < 0.05 and size > 0
    is_chance = report.baseline == "chance"
    if report.design.sites is not None and interval_agrees and not test_agrees:
        baseline = "chance" if is_chance else "the covariates alone"
        return f"which beats {baseline}, but not within sites, so it may only recognise the site"
    if interval_agrees and test_agrees:
        if is_chance:
            return "which is clearly better than chance"
        return "so the signal clearly adds to them"
    if interval_agrees or test_agrees:
        if is_chance:
            return "which is probably, but not clearly, better than chance"
        return "so the signal may add a little to them"
    if is_chance:
        return "which is not significantly better than chance"
    return "so the signal adds nothing measurable to them"


def _evidence(report: BenchmarkReport, means: pd.DataFrame) -> dict[str, str]:
    size, low, high = _improvement(report, report.method, report.baseline)
    table = {"Improvement": f"{_score(report, size)} ({_interval(report, low, high)})"}
    if report.p_value is not None:
        within = "" if report.design.sites is None else " within sites"
        count = counted(report.settings.permutations, "permutation")
        table["Permutation test"] = f"{p_text(report.p_value)} ({count}{within})"
    if (classes := report.design.classes) is not None:
        accuracy = means.loc[report.method, "balanced_accuracy"]
        table["Balanced accuracy"] = f"{accuracy:.0%}, against {1 / len(classes):.0%} by chance"
    return table


def _best_rival(report: BenchmarkReport, means: pd.Series) -> dict[str, str]:
    """The best method, if it scores better than the reported one."""
    means = means.drop(["chance", "covariates"], errors="ignore")
    best = means.index[0]
    if means[best] == means[report.method] or np.isnan(means[best]):
        return {}
    is_sure = _improvement(report, best, report.method)[1] > 0
    verdict = "significantly better" if is_sure else "better, but not significantly"
    return {"Best method": f"{best} does {verdict} ({_score(report, means[best])})"}


def _across_sites(report: BenchmarkReport) -> dict[str, str]:
    if report.sites is None:
        return {}
    label = "At a site left out of training"
    means = report.sites.groupby("method")[report.overall.metric].mean()
    if np.isnan(means[report.method]):
        return {label: "no score, as no site has both classes"}
    score, other = (_score(report, means[name]) for name in (report.method, report.baseline))
    by = "by chance" if report.baseline == "chance" else "for the covariates alone"
    return {label: f"{score}, against {other} {by}"}


def _reliability(report: BenchmarkReport) -> dict[str, str]:
    if report.model is None or report.design.classes is not None:
        return {}
    rows = report.held_out.groupby("subject")[["y_true", "y_pred"]].mean()
    rows = rows.loc[report.design.names]
    gaps = rows["y_pred"] - rows["y_true"] - report.model.expected_gap(rows["y_true"])
    return reliability(gaps.reset_index(drop=True), report.cohort, report.design)


def _confounds(report: BenchmarkReport) -> list[str]:
    """Warn if the site, the acquisition, the data kept, blinks, age or sex go with the target."""
    cohort, design, warnings = report.cohort, report.design, []
    candidates = {name: column.to_numpy() for name, column in cohort.acquisition().items()}
    candidates["share of data kept"] = cohort.share_kept().round(2)
    candidates["blink rate"] = cohort.blink_rates()
    candidates["site"] = design.sites
    for name, values in candidates.items():
        if values is not None and (p := association(design.target, values, design.units)) < 0.01:
            advice = "Add it to the table, and list it in covariates."
            if name == "site":
                advice = "Go by the scores at left-out sites, which a full benchmark gives."
            warnings.append(
                f"The {name} alone predicts {report.settings.target} ({p_text(p)}), so a model can "
                f"score without measuring the brain. {advice}"
            )
    if design.classes is not None:
        classes = pd.Series(design.target, name=design.columns.target)
        for name, evidence in unbalanced(cohort, design, classes).items():
            if folded(name) not in map(folded, report.settings.covariates):
                warnings.append(
                    f"The classes differ in {name} ({evidence}). List it in covariates."
                )
    return warnings


def _outliers(report: BenchmarkReport) -> list[str]:
    if report.model is None or not report.model.outliers:
        return []
    text = (
        f"{report.method} treated {listing(report.model.outliers)} as outlying, at over {OUTLYING} "
        f"times the typical distance from the training median. The features of an outlier are "
        f"shrunk to {SHRUNK_TO} times that distance, and the outlier is still trained on and "
        "scored. The paper's methods have no such protection."
    )
    return [Note(text)]


def _advice(report: BenchmarkReport) -> list[str]:
    """Notes on settings that may suit this study better, and on sites that have no score."""
    design, ranks, notes = report.design, report.cohort.ranks, []
    if design.classes is None and len(values := np.unique(design.target)) == 2:
        notes.append(
            f"{design.columns.target} has only two values, and was analysed as a number. To "
            f"classify instead, set positive to {values[1]:g}."
        )
    if 0 < report.settings.permutations < FEWEST_PERMUTATIONS:
        notes.append(
            f"With {counted(report.settings.permutations, 'permutation')}, the p-value cannot fall "
            f"below 0.05, so the verdict ignores it. Set permutations to 99."
        )
    if design.positive and not design.columns.positive and not tells_patients(design.classes):
        notes.append(
            f"{design.positive} was taken for the positive class, as the labels do not tell. If "
            "that is wrong, sensitivity and specificity are swapped: set positive."
        )
    differing = np.mean(ranks != np.bincount(ranks).argmax())
    if differing > _MANY_RANKS and COMPLETED not in report.settings.methods:
        notes.append(
            Note(
                f"Many subjects' ranks differ ({ranks.min()} to {ranks.max()}), as they do after "
                f"ICA or SSP. The method {COMPLETED} is made for this, and may do better."
            )
        )
    if design.sites is not None and design.columns.groups:
        sites_of_group = pd.Series(design.sites).groupby(design.known_units).nunique()
        if spanning := (sites_of_group > 1).sum():
            notes.append(
                f"In the column {design.columns.groups}, {counted(spanning, 'label')} occurred at "
                "several sites. Each was taken for one group, and is left out of training with any "
                "of its sites. If every site numbers its own groups, give them different labels."
            )
    if design.sites is not None and not report.settings.quick:
        scored = [] if report.sites is None else report.sites["site"]
        if unscored := sorted(set(design.sites) - set(scored)):
            notes.append(f"Without {listing(unscored)}, too little is left to train on.")
    return notes
