"""The figures and tables of a benchmark."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from manifoldreg.evaluation.methods import LOG_POWER
from manifoldreg.plotting.classes import plot_classes, plot_roc
from manifoldreg.plotting.output import Block, Heading, Picture, Table
from manifoldreg.plotting.scores import plot_curves, plot_errors, plot_predictions
from manifoldreg.plotting.style import literal, method_label, method_style, new_axes, new_figure
from manifoldreg.reports.figures.cohort import problems
from manifoldreg.study.benchmark_report import BenchmarkReport
from manifoldreg.study.model import Model
from manifoldreg.study.uncertainty import paired_differences, score_intervals, scores_by_third
from manifoldreg.words import with_unit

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
    design = report.design
    same_models = report.same_models()
    # Two methods that are one model get one row.
    scores = report.overall.scores
    scores = scores[~scores["method"].isin(same_models.keys())]
    height = max(3.2, 1 + 0.3 * scores["method"].nunique())
    left, right = new_figure(7.4, height).subplots(1, 2, width_ratios=[6, 5])
    if design.classes is None:
        _plot_predictions(left, report)
        shown = "Predicted against true values"
        better = "Lower"
    else:
        plot_roc(left, report.held_out, design.classes, design.positive)
        left.set(title=method_label(report.method))
        shown = "The ROC curve of the held-out predictions"
        better = "Higher"
    plot_errors(right, scores, _unit(report))
    caption = (
        f"Left: {shown}, in the first shuffle of the folds. Right: Small dots are the scores of "
        f"the test folds, and large markers are their means. {better} is better."
    )
    for left_out, drawn in same_models.items():
        caption += f" {method_label(left_out)} is the same as {method_label(drawn)}."
    yield Picture("scores", left, caption)


def _plot_predictions(axes: Axes, report: BenchmarkReport) -> None:
    columns = report.design.columns
    label = literal(with_unit(columns.target.replace("_", " "), columns.unit))
    plot_predictions(axes, report.held_out, report.method, label)


def details(report: BenchmarkReport) -> Iterator[Block]:
    yield from problems(report.cohort)
    yield Heading("The predictions")
    yield _held_out(report)
    if report.model is not None:
        if report.design.classes is None:
            yield _thirds(report, report.model)
        yield from _kernels(report, report.model)
    yield Heading("All methods")
    yield _all_methods(report)
    if report.sites is not None:
        yield Heading("Each site, left out of training")
        table = report.sites.pivot(index="method", columns="site", values=report.overall.metric)
        yield Table(table, f"{_metric(report)}, trained on the other sites.")
    if report.monte_carlo is not None:  # one shuffle is too few to rank the methods
        yield Heading("Against log power")
        yield from _ranking(report)
    if report.ranks is not None:
        yield Heading("The effect of the rank")
        yield _rank_curve(report, report.ranks)


def _held_out(report: BenchmarkReport) -> Picture:
    """The cross-validated predictions: against the true values, or as an ROC curve."""
    design = report.design
    if design.classes is None:
        figure = new_figure(4.2, 3.6)
        _plot_predictions(figure.add_subplot(), report)
        explanation = (
            "Points on the diagonal are perfect predictions. Regression to the mean makes the "
            "cloud flatter than the diagonal."
        )
    else:
        figure = plot_classes(report.held_out, design.classes, design.positive)
        explanation = (
            "The ROC curve pools the folds, so its area can lie a little below the AUC, which is "
            "a mean over folds. The confusion matrix counts recordings."
        )
    return Picture(
        "predictions",
        figure,
        f"The cross-validated predictions of {report.method}, in the first shuffle of the folds. "
        f"{explanation}",
    )


def _thirds(report: BenchmarkReport, model: Model) -> Table:
    target = with_unit(model.columns.target, model.columns.unit)
    table = scores_by_third(report.held_out)
    table["coverage"] = table["coverage"].map("{:.0%}".format, na_action="ignore")
    return Table(
        table.rename(columns=_HEADERS).rename_axis(target),
        f"The errors of {report.method} in each third of the target's range, in the first shuffle "
        "of the folds. The gap is the prediction minus the true value. The coverage is the share "
        "of recordings whose 90% prediction interval holds their true value.",
    )


def _kernels(report: BenchmarkReport, model: Model) -> Iterator[Block]:
    weights = model.kernel_weights()
    if weights.empty:  # the paper's methods have no kernels
        return
    caption = (
        f"Each kernel's share of the weight in {report.method}. Kernels overlap in what they hold, "
        "so a share is no measure of importance."
    )
    if model.classes is None:
        caption += f" The target was fitted on a {model.scale.name} scale."
    yield Heading("The saved model")
    yield Table(weights.map("{:.0%}".format).to_frame("weight").T, caption)


def _all_methods(report: BenchmarkReport) -> Table:
    means = report.overall.means()
    # The interval is that of the first score, so it stands next to it.
    first = means.pop(report.overall.metric)
    table = first.to_frame().join([score_intervals(report.overall), means])
    table.insert(0, "in figures", table.index.map(method_label))
    fits = report.overall.fits.groupby("method")
    table["rank"] = fits["rank"].median()
    # Penalties span many orders of magnitude.
    table["penalty"] = np.log10(fits["penalty"].median())
    caption = (
        "Cross-validated scores, with the confidence interval (CI) of the first. The rank and the "
        "ridge penalty are medians over the folds. A method's name gives its spatial filters and "
        "then its features. Chance predicts from the training targets alone."
    )
    if report.settings.covariates:
        caption += " Every method but chance is given the covariates."
    return Table(table.drop(list(report.same_models())).rename(columns=_HEADERS), caption)


def _ranking(report: BenchmarkReport) -> Iterator[Block]:
    """Each method's difference from log power over all splits."""
    overall = report.overall
    table = paired_differences(overall, LOG_POWER)
    table = table.drop(list(report.same_models()), errors="ignore")
    table = table.sort_values("difference", ascending=overall.metric == "mae")
    # Chance lies so far off that it would squeeze the others together.
    drawn = table.drop("chance", errors="ignore") if len(table) > 1 else table
    axes = new_axes(6.4, 1.2 + 0.3 * len(drawn))
    for row in drawn[::-1].itertuples():  # from the bottom up, so that the best is on top
        method = row.Index
        margin = row.high - row.difference
        axes.errorbar(row.difference, method_label(method), xerr=margin, **method_style(method))
    axes.axvline(0, color="black", linewidth=1)
    axes.margins(y=0.15)
    score = _HEADERS[overall.metric]
    axes.set(xlabel=with_unit(f"{score} minus that of log power", _unit(report)))
    count = overall.scores["split"].nunique()
    yield Picture(
        "differences",
        axes,
        f"Each method against log power in {count} splits. The bars are 95% confidence intervals, "
        "corrected for the overlap of the splits. A difference whose bar crosses zero is not "
        "significant.",
    )
    yield Table(table.rename(columns=_HEADERS), "The same comparison, in numbers.")


def _rank_curve(report: BenchmarkReport, scores: pd.DataFrame) -> Picture:
    """Each method's mean score at each rank."""
    metric = report.overall.metric
    is_chance = scores["method"] == "chance"
    axes = new_axes(6.4, 4.2)
    plot_curves(axes, scores[~is_chance], "rank", metric, bands=False)
    axes.set(xlabel="Rank (number of spatial filters)", ylabel=_metric(report), xscale="log")
    ranks = scores["rank"].unique()
    axes.set_xticks(ranks, labels=ranks)
    axes.minorticks_off()
    axes.figure.legend(loc="outside lower center", ncols=2)
    return Picture(
        "ranks",
        axes,
        f"Mean scores over the same {scores['split'].nunique()} splits as in the table, in which "
        f"chance gives {scores[is_chance][metric].mean():.3g}. The best point is optimistic: to "
        "choose a rank by nested cross-validation, pass a list as rank.",
    )


def _unit(report: BenchmarkReport) -> str:
    return literal(report.design.columns.unit or "")


def _metric(report: BenchmarkReport) -> str:
    if report.overall.metric == "auc":
        return "AUC"
    return with_unit("Mean absolute error", _unit(report))
