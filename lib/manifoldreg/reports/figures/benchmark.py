"""The figures and tables of a benchmark."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from manifoldreg.plotting.classes import plot_classes, plot_roc
from manifoldreg.plotting.output import Block, Picture, Table, Text
from manifoldreg.plotting.scores import plot_curves, plot_errors, plot_predictions
from manifoldreg.plotting.style import literal, method_label, method_style, new_figure, panels
from manifoldreg.reports.figures.cohort import problems
from manifoldreg.study.benchmark_report import BenchmarkReport
from manifoldreg.study.methods import LOG_POWER
from manifoldreg.study.uncertainty import paired_differences, score_intervals, scores_by_third
from manifoldreg.summary import with_unit

_HEADERS = {
    "mae": "MAE",
    "auc": "AUC",
    "low": "95% CI from",
    "high": "to",
    "gap": "mean gap",
    "r2": "R²",
    "rmse": "RMSE",
    "balanced_accuracy": "balanced accuracy",
    "penalty": "log₁₀ penalty",
    "wins": "share of splits won",
}


def main(report: BenchmarkReport) -> Iterator[Block]:
    """The predictions, or their ROC curve, beside the comparison of methods."""
    design, same = report.design, report.same_models()
    scores = report.overall.scores[~report.overall.scores["method"].isin(list(same))]
    height = max(3.2, 1 + 0.3 * scores["method"].nunique())
    left, right = new_figure((7.4, height)).subplots(1, 2, width_ratios=[6, 5])
    if design.classes is None:
        _plot_predictions(left, report)
        shown = "Predicted against true values"
    else:
        plot_roc(
            left, report.held_out, [design.positive] if design.positive else list(design.classes)
        )
        left.set(title=method_label(report.method))
        shown = "The ROC curve of the held-out predictions"
    plot_errors(right, scores, _unit(report))
    better = "Higher" if report.overall.metric == "auc" else "Lower"
    twins = "".join(
        f" {method_label(a)} is the same as {method_label(b)}." for a, b in same.items()
    )
    yield Picture(
        "scores",
        left,
        f"{report.cohort.label}. Left: {shown}, in the first shuffle of the folds. Right: Small "
        f"dots are the scores of the test folds, and large markers are their means. {better} is "
        f"better.{twins}",
    )


def _plot_predictions(axes: Axes, report: BenchmarkReport) -> None:
    columns = report.design.columns
    label = literal(with_unit(columns.target.replace("_", " "), columns.unit))
    plot_predictions(axes, report.held_out, report.method, label)


def details(report: BenchmarkReport) -> Iterator[Block]:
    yield from problems(report.cohort)
    yield Text("The predictions", "h2")
    yield from held_out(report)
    yield from _thirds(report)
    yield from _kernels(report)
    yield Text("All methods", "h2")
    yield from _all_methods(report)
    if report.sites is not None:
        yield Text("Each site, left out of training", "h2")
        table = report.sites.pivot(index="method", columns="site", values=report.overall.metric)
        yield Table(table, f"{report.cohort.label}. {_metric(report)}, trained on the other sites.")
    if report.monte_carlo is not None:
        yield Text("Against log power", "h2")
        yield from ranking(report)
    if report.ranks is not None:
        yield Text("The effect of the rank", "h2")
        yield from rank_curve(report)


def held_out(report: BenchmarkReport) -> Iterator[Block]:
    """The cross-validated predictions: against the true values, or as an ROC curve."""
    design = report.design
    start = (
        f"{report.cohort.label}. The cross-validated predictions of {report.method}, in the first "
        "shuffle of the folds."
    )
    if design.classes is not None:
        figure = plot_classes(report.held_out, list(design.classes), design.positive)
        caption = (
            "The ROC curve pools the folds, so its area can lie a little below the AUC, which is "
            "a mean over folds. The confusion matrix counts recordings."
        )
        yield Picture("predictions", figure, f"{start} {caption}")
        return
    (axes,) = panels(1, (4.2, 3.6))
    _plot_predictions(axes, report)
    yield Picture(
        "predictions",
        axes,
        f"{start} Points on the diagonal are perfect predictions. Regression to the mean makes "
        "the cloud flatter than the diagonal.",
    )


def _thirds(report: BenchmarkReport) -> Iterator[Block]:
    if report.model is None or report.design.classes is not None:
        return
    target = with_unit(report.design.columns.target, report.design.columns.unit)
    table = scores_by_third(report.held_out, report.model.scale)
    table["coverage"] = table["coverage"].map("{:.0%}".format, na_action="ignore")
    yield Table(
        table.rename(columns=_HEADERS).rename_axis(target),
        f"{report.cohort.label}. The errors of {report.method} in each third of the target's "
        "range, in the first shuffle of the folds. The gap is the prediction minus the true value. "
        "The coverage is the share of "
        "recordings whose 90% prediction interval holds their true value. The intervals promise "
        "90% only over all recordings together.",
    )


def _kernels(report: BenchmarkReport) -> Iterator[Block]:
    if report.model is None or (weights := report.model.kernel_weights()).empty:
        return
    scale = ""
    if report.design.classes is None:
        scale = f" The target was fitted on a {report.model.scale.name} scale."
    yield Text("The saved model", "h2")
    yield Table(
        weights.map("{:.0%}".format).to_frame("weight").T,
        f"{report.cohort.label}. Each kernel's share of the weight in {report.method}. Kernels "
        f"overlap in what they hold, so a share is no measure of importance.{scale}",
    )


def _all_methods(report: BenchmarkReport) -> Iterator[Block]:
    means, fits = report.overall.means(), report.overall.fits.groupby("method")
    table = means.iloc[:, :1].join([score_intervals(report.overall), means.iloc[:, 1:]])
    table["rank"], table["penalty"] = fits["rank"].median(), np.log10(fits["penalty"].median())
    given = (
        " Every method but chance is given the covariates." if report.settings.covariates else ""
    )
    table.insert(0, "in figures", table.index.map(method_label))
    yield Table(
        table.drop(list(report.same_models())).rename(columns=_HEADERS),
        f"{report.cohort.label}. Cross-validated scores, with the confidence interval (CI) of the "
        "first. The rank and the ridge penalty are medians over the folds. A method's name gives "
        "its spatial filters and then its features. Chance predicts from the training targets "
        f"alone.{given}",
    )


def ranking(report: BenchmarkReport) -> Iterator[Block]:
    """Each method's difference from log power over all splits."""
    table = paired_differences(report.overall, LOG_POWER)
    table = table.drop(list(report.same_models()), errors="ignore")
    table = table.sort_values("difference", ascending=report.overall.metric == "mae")
    # Chance lies so far off that it would squeeze the others together.
    drawn = table.drop("chance", errors="ignore") if len(table) > 1 else table
    (axes,) = panels(1, (6.4, 1.2 + 0.3 * len(drawn)))
    for method, row in drawn[::-1].iterrows():
        margin = row["high"] - row["difference"]
        axes.errorbar(
            row["difference"], method_label(str(method)), xerr=margin, **method_style(str(method))
        )
    axes.axvline(0, color="black", linewidth=1)
    axes.margins(y=0.15)
    score = _HEADERS[report.overall.metric]
    axes.set(xlabel=with_unit(f"{score} minus that of log power", _unit(report)))
    count = report.overall.scores["split"].nunique()
    label = report.cohort.label
    yield Picture(
        "differences",
        axes,
        f"{label}. Each method against log power in {count} splits. The bars are 95% "
        "confidence intervals, corrected for the overlap of the splits. A difference whose bar "
        "crosses zero is not significant.",
    )
    yield Table(table.rename(columns=_HEADERS), f"{label}. The same comparison, in numbers.")


def rank_curve(report: BenchmarkReport) -> Iterator[Block]:
    assert report.ranks is not None
    (axes,) = panels(1, (6.4, 4.2))
    is_chance, metric = report.ranks["method"] == "chance", report.overall.metric
    plot_curves(axes, report.ranks[~is_chance], "rank", metric, bands=False)
    axes.set(xlabel="Rank (number of spatial filters)", ylabel=_metric(report), xscale="log")
    axes.set_xticks(ranks := report.ranks["rank"].unique(), ranks)
    axes.minorticks_off()
    axes.figure.legend(loc="outside lower center", ncols=2)
    yield Picture(
        "ranks",
        axes,
        f"{report.cohort.label}. Mean scores over the first {report.ranks['split'].nunique()} "
        f"folds, in which chance gives {report.ranks.loc[is_chance, metric].mean():.3g}. Subjects "
        "who are flagged for their rank are left out. The best point is optimistic: to choose a "
        "rank by nested cross-validation, pass a list as rank.",
    )


def _unit(report: BenchmarkReport) -> str:
    return literal(report.design.columns.unit or "")


def _metric(report: BenchmarkReport) -> str:
    is_auc = report.overall.metric == "auc"
    return "AUC" if is_auc else with_unit("Mean absolute error", _unit(report))
