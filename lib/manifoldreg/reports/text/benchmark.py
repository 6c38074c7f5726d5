"""A benchmark in words."""

import numpy as np
import pandas as pd

from manifoldreg.errors import listing
from manifoldreg.models.scaling import OUTLYING, SHRUNK_TO
from manifoldreg.reports.text.benchmark_methods import methods
from manifoldreg.reports.text.sample import describe_scores, reliability, unbalanced
from manifoldreg.study.benchmark_report import BenchmarkReport
from manifoldreg.study.confounds import association
from manifoldreg.study.methods import COMPLETED
from manifoldreg.study.uncertainty import paired_differences, score_intervals
from manifoldreg.summary import Summary, counted, p_text, quantity
from manifoldreg.tables.identifiers import folded

__all__ = ["methods", "summary"]


def summary(report: BenchmarkReport) -> Summary:
    sentences = [_accuracy(report)]
    if report.method != "chance":
        pooled = report.overall.means().loc[report.method]
        sentences += [
            _against_baseline(report),
            describe_scores(pooled, report.design, report.design.target),
            *_best_rival(report),
            *_across_sites(report),
            *_reliability(report),
        ]
    warnings = [
        *_confounds(report),
        *_outliers(report),
        *_advice(report),
        *report.cohort.summary().warnings,
        *report.notes,
    ]
    return Summary(" ".join(filter(None, sentences)), warnings)


def _score(report: BenchmarkReport, value: float, has_unit: bool = True) -> str:
    """An AUC, or an error with its unit."""
    if report.overall.metric == "auc":
        return f"{value:.2f}"
    return quantity(value, report.design.columns.unit if has_unit else None)


def _interval(report: BenchmarkReport, low: float, high: float) -> str:
    if low == high:
        return "the same in every fold, which gives no confidence interval"
    return f"95% confidence interval {_score(report, low, False)} to {_score(report, high, False)}"


def _accuracy(report: BenchmarkReport) -> str:
    means, metric, settings = report.overall.means(), report.overall.metric, report.settings
    score, chance = (_score(report, means.loc[name, metric]) for name in (report.method, "chance"))
    score += f" ({_interval(report, *score_intervals(report.overall).loc[report.method])})"
    given = f", given {listing(settings.covariates)} too," if settings.covariates else ""
    start = f"In {report.design.describe()}, {report.method}{given} predicts {settings.target}"
    if (classes := report.design.classes) is None:
        return f"{start} with a mean absolute error of {score}, against {chance} by chance."
    return (
        f"{start} ({listing(classes)}) with an AUC of {score}, against {chance} by chance, and "
        f"a balanced accuracy of {means.loc[report.method, 'balanced_accuracy']:.0%}, against "
        f"{1 / len(classes):.0%}."
    )


def _improvement(report: BenchmarkReport, method: str, baseline: str) -> tuple[float, float, float]:
    """How much better `method` is, and the corrected 95% confidence interval."""
    row = paired_differences(report.overall, baseline).loc[method]
    sign = -1 if report.overall.metric == "mae" else 1
    low, high = sorted([sign * row["low"], sign * row["high"]])
    return sign * row["difference"], low, high


def _against_baseline(report: BenchmarkReport) -> str:
    """Whether the method beats chance or, where there are covariates, those alone."""
    size, low, high = _improvement(report, report.method, report.baseline)
    evidence = f"an improvement of {_score(report, size)}, {_interval(report, low, high)}"
    signs, has_sites = [low > 0], report.design.sites is not None
    if report.p_value is not None:
        signs.append(report.p_value < 0.05 and size > 0)
        evidence += (
            f"; permutation {p_text(report.p_value)}, {report.settings.permutations} "
            f"permutations{' within sites' if has_sites else ''}"
        )
    if has_sites and signs == [True, False]:
        return (
            f"That beats {'chance' if report.baseline == 'chance' else 'the covariates alone'}, "
            f"but not within sites, so the model may only recognise the site ({evidence})."
        )
    if report.baseline == "chance":
        verdicts = ["is not significantly", "is probably, but not clearly,", "is clearly"]
        return f"That {verdicts[any(signs) + all(signs)]} better than chance ({evidence})."
    verdicts = ["adds nothing measurable", "may add a little", "clearly adds"]
    alone = _score(report, report.overall.means().loc[report.baseline, report.overall.metric])
    return (
        f"The covariates alone give {alone}, so the signal {verdicts[any(signs) + all(signs)]} "
        f"to them ({evidence})."
    )


def _best_rival(report: BenchmarkReport) -> list[str]:
    """A sentence on the best method, if it scores better than the reported one."""
    means = report.overall.means()[report.overall.metric]
    means = means.drop(["chance", "covariates"], errors="ignore")
    best = means.index[0]
    if means[best] == means[report.method] or np.isnan(means[best]):
        return []
    is_sure = _improvement(report, best, report.method)[1] > 0
    verdict = "significantly better" if is_sure else "better, but not significantly"
    return [f"The method {best} does {verdict} ({_score(report, means[best])})."]


def _across_sites(report: BenchmarkReport) -> list[str]:
    if report.sites is None:
        return []
    means = report.sites.groupby("method")[report.overall.metric].mean()
    if np.isnan(means[report.method]):
        return ["No site has both classes, so no site can be scored alone."]
    score, other = (_score(report, means[name]) for name in (report.method, report.baseline))
    by = "by chance" if report.baseline == "chance" else "for the covariates alone"
    return [f"At a site left out of training, {report.method} gives {score}, against {other} {by}."]


def _reliability(report: BenchmarkReport) -> list[str]:
    if report.model is None or report.design.classes is not None:
        return []
    rows = report.held_out.set_index("subject").loc[report.design.names]
    gaps = rows["y_pred"] - rows["y_true"] - report.model.expected_gap(rows["y_true"])
    return reliability(gaps.to_numpy(), report.design.subjects)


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
    return [
        f"{report.method} treated {listing(report.model.outliers)} as outlying, at over {OUTLYING} "
        f"times the typical distance from the training median. The features of an outlier are "
        f"shrunk to {SHRUNK_TO} times that distance, and the outlier is still trained on and "
        "scored. The paper's methods have no such protection."
    ]


def _advice(report: BenchmarkReport) -> list[str]:
    """Notes on settings that may suit this study better, and on sites that have no score."""
    design, ranks, notes = report.design, report.cohort.ranks, []
    if design.classes is None and len(values := np.unique(design.target)) == 2:
        notes.append(
            f"{design.columns.target} has only two values, and was analysed as a number. To "
            f"classify instead, set positive to {values[1]:g}."
        )
    if np.ptp(ranks) and COMPLETED not in report.settings.methods:
        notes.append(
            f"The subjects' ranks differ ({ranks.min()} to {ranks.max()}), as they do after ICA, "
            f"SSP or interpolation. The method {COMPLETED} is made for this, so try it too."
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
