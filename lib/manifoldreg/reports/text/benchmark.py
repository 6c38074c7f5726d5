"""A benchmark in words."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd

from manifoldreg.errors import listing
from manifoldreg.models.scaling import OUTLYING, SHRUNK_TO
from manifoldreg.reports.text.benchmark_methods import describe_splits
from manifoldreg.reports.text.benchmark_methods import methods as methods  # `display` looks here
from manifoldreg.reports.text.sample import (
    is_among,
    reliability,
    score_text,
    scores_table,
    target_in_prose,
    unbalanced,
)
from manifoldreg.study.benchmark_report import BenchmarkReport
from manifoldreg.study.confounds import association
from manifoldreg.study.design import tells_patients
from manifoldreg.study.methods import COMPLETED
from manifoldreg.study.permutations import FEWEST_PERMUTATIONS
from manifoldreg.study.uncertainty import paired_differences, score_intervals
from manifoldreg.summary import Note, Summary, counted, p_text

_MANY_RANKS = 1 / 3  # of the subjects, who lack the commonest rank


def summary(report: BenchmarkReport) -> Summary:
    method = report.method
    means = report.overall.means()
    scores = means[report.overall.metric]  # by method, the best first
    measure = "Mean absolute error" if report.design.classes is None else "AUC"
    low, high = score_intervals(report.overall).loc[method]
    table = {
        measure: _with_interval(report, scores[method], low, high),
        "By chance": _score(report, scores["chance"]),
    }
    if report.settings.covariates:
        table["Covariates alone"] = _score(report, scores["covariates"])
    if method != "chance":  # which has nothing to be set against
        table |= _evidence(report, means.loc[method], scores)
    table["Cross-validation"] = describe_splits(report.settings)
    warnings = chain(
        _confounds(report), _advice(report), report.cohort.summary().warnings, report.notes
    )
    return Summary(_answer(report, scores[method]), warnings, table)


def _score(report: BenchmarkReport, value: float) -> str:
    return score_text(report.design, value, report.design.columns.unit)


def _with_interval(report: BenchmarkReport, value: float, low: float, high: float) -> str:
    interval = f"95% CI {score_text(report.design, low)} to {score_text(report.design, high)}"
    if low == high:
        interval = "the same in every fold, which gives no confidence interval"
    return f"{_score(report, value)} ({interval})"


def _answer(report: BenchmarkReport, score: float) -> str:
    design = report.design
    covariates = report.settings.covariates
    given = f", given {listing(covariates)} too," if covariates else ""
    if design.classes is None:
        measure = "with a mean absolute error"
    else:
        measure = f"({listing(design.classes)}) with an AUC"
    verdict = "" if report.method == "chance" else f", {_verdict(report)}"
    return (
        f"In {design.describe()}, {report.method}{given} predicts "
        f"{target_in_prose(design.columns)} {measure} of {_score(report, score)}{verdict}."
    )


def _improvement(report: BenchmarkReport, method: str, baseline: str) -> tuple[float, float, float]:
    """How much better `method` is, and the ends of the corrected 95% confidence interval."""
    row = paired_differences(report.overall, baseline).loc[method]
    if report.overall.metric == "mae":  # less is better
        return -row.difference, -row.high, -row.low
    return row.difference, row.low, row.high


def _verdict(report: BenchmarkReport) -> str:
    """Whether the method beats chance or, where there are covariates, those alone."""
    size, low, _ = _improvement(report, report.method, report.baseline)
    # The answer is "clearly" only if the confidence interval and the permutation test agree.
    interval_agrees = low > 0
    test_agrees = interval_agrees  # unless there is a test that could have said yes
    if report.p_value is not None and report.settings.permutations >= FEWEST_PERMUTATIONS:
        test_agrees = report.p_value < 0.05 and size > 0
    is_chance = report.baseline == "chance"
    if interval_agrees and test_agrees:
        if is_chance:
            return "which is clearly better than chance"
        return "so the signal clearly adds to them"
    # The test permutes within sites, so a model that only recognises the site fails it.
    if interval_agrees and report.design.sites is not None:
        baseline = "chance" if is_chance else "the covariates alone"
        return f"which beats {baseline}, but not within sites, so it may only recognise the site"
    if interval_agrees or test_agrees:
        if is_chance:
            return "which is probably, but not clearly, better than chance"
        return "so the signal may add a little to them"
    if is_chance:
        return "which is not significantly better than chance"
    return "so the signal adds nothing measurable to them"


def _evidence(report: BenchmarkReport, own: pd.Series, scores: pd.Series) -> dict[str, str]:
    """The table's further rows, from the method's `own` scores and each method's main one."""
    design = report.design
    method = report.method
    table = {"Improvement": _with_interval(report, *_improvement(report, method, report.baseline))}
    if report.p_value is not None:
        within = "" if design.sites is None else " within sites"
        count = counted(report.settings.permutations, "permutation")
        table["Permutation test"] = f"{p_text(report.p_value)} ({count}{within})"
    if design.classes is not None:
        chance = 1 / len(design.classes)
        table["Balanced accuracy"] = f"{own.balanced_accuracy:.0%}, against {chance:.0%} by chance"
    table |= scores_table(own, design)

    # The method was named before any score was seen, so another may have done better.
    best = scores.drop(["chance", "covariates"], errors="ignore").index[0]
    if scores[best] != scores[method] and not np.isnan(scores[best]):
        _, low, _ = _improvement(report, best, method)
        verdict = "significantly better" if low > 0 else "better, but not significantly"
        table["Best method"] = f"{best} does {verdict} ({_score(report, scores[best])})"
    if report.sites is not None:
        table["At a site left out of training"] = _across_sites(report, report.sites)
    if report.model is not None and design.classes is None:
        # A splitter that repeats predicts each row several times.
        rows = report.held_out.groupby("subject")[["y_true", "y_pred"]].mean()
        rows = rows.loc[design.names].reset_index()
        gaps = rows["y_pred"] - rows["y_true"] - report.model.expected_gap(rows["y_true"])
        table |= reliability(gaps, report.cohort, design)
    return table


def _across_sites(report: BenchmarkReport, scores: pd.DataFrame) -> str:
    means = scores.groupby("method")[report.overall.metric].mean()
    own = means[report.method]
    if np.isnan(own):
        return "no score, as no site has both classes"
    by = "by chance" if report.baseline == "chance" else "for the covariates alone"
    return f"{_score(report, own)}, against {_score(report, means[report.baseline])} {by}"


def _confounds(report: BenchmarkReport) -> Iterator[str]:
    """Warn if the site, the acquisition, the data kept, blinks, age or sex go with the target."""
    cohort = report.cohort
    design = report.design
    candidates = cohort.acquisition().to_dict("list")
    # Rounded, so that shares which are all but equal do not seem to follow the target.
    candidates["share of data kept"] = cohort.share_kept().round(2)
    candidates["blink rate"] = cohort.blink_rates()
    if design.sites is not None:
        candidates["site"] = design.sites
    for name, values in candidates.items():
        p = association(design.target, values, design.units)
        if p < 0.01:  # stricter than usual, as there are many candidates
            advice = "Add it to the table, and list it in covariates."
            if name == "site":
                advice = "Go by the scores at left-out sites, which a full benchmark gives."
            yield (
                f"The {name} alone predicts {design.columns.target} ({p_text(p)}), so a model can "
                f"score without measuring the brain. {advice}"
            )
    if design.classes is not None:
        classes = pd.Series(design.target, name=design.columns.target)
        for name, evidence in unbalanced(cohort, design, classes).items():
            if not is_among(name, report.settings.covariates):
                yield f"The classes differ in {name} ({evidence}). List it in covariates."


def _advice(report: BenchmarkReport) -> Iterator[str]:
    """Notes on outliers, on settings that may suit this study better, and on unscored sites."""
    design = report.design
    settings = report.settings
    if report.model is not None and report.model.outliers:
        yield Note(
            f"{report.method} treated {listing(report.model.outliers)} as outlying, at over "
            f"{OUTLYING} times the typical distance from the training median. The features of an "
            f"outlier are shrunk to {SHRUNK_TO} times that distance, and the outlier is still "
            "trained on and scored. The paper's methods have no such protection."
        )
    if design.classes is None and len(set(design.target)) == 2:  # probably classes, coded 0 and 1
        yield (
            f"{design.columns.target} has only two values, and was analysed as a number. To "
            f"classify instead, set positive to {design.target.max():g}."
        )
    if 0 < settings.permutations < FEWEST_PERMUTATIONS:
        yield (
            f"With {counted(settings.permutations, 'permutation')}, the p-value cannot fall "
            "below 0.05, so the verdict ignores it. Set permutations to 99."
        )
    if design.positive and not design.columns.positive and not tells_patients(design.classes):
        yield (
            f"{design.positive} was taken for the positive class, as the labels do not tell. If "
            "that is wrong, sensitivity and specificity are swapped: set positive."
        )
    ranks = report.cohort.ranks
    commonest = np.bincount(ranks).argmax()
    if np.mean(ranks != commonest) > _MANY_RANKS and COMPLETED not in settings.methods:
        yield Note(
            f"Many subjects' ranks differ ({ranks.min()} to {ranks.max()}), as they do after "
            f"ICA or SSP. The method {COMPLETED} is made for this, and may do better."
        )
    if design.sites is not None and design.columns.groups:
        sites_of_group = pd.Series(design.sites).groupby(design.known_units).nunique()
        if spanning := (sites_of_group > 1).sum():
            yield (
                f"In the column {design.columns.groups}, {counted(spanning, 'label')} occurred at "
                "several sites. Each was taken for one group, and is left out of training with any "
                "of its sites. If every site numbers its own groups, give them different labels."
            )
    if design.sites is not None and not settings.quick:  # a quick run leaves no site out
        scored = [] if report.sites is None else report.sites["site"]
        if unscored := sorted(set(design.sites) - set(scored)):
            yield f"Without {listing(unscored)}, too little is left to train on."
