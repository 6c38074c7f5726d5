"""The figures and tables of a model's predictions."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes

from manifoldreg.plotting.classes import plot_classes
from manifoldreg.plotting.output import Block, Picture, Table, Text
from manifoldreg.plotting.style import NEUTRAL, literal, method_style, new_figure, panels
from manifoldreg.reports.figures.cohort import problems
from manifoldreg.study.prediction import FAR_IN_FEATURES
from manifoldreg.study.prediction_report import TRAINED_ON, PredictionReport
from manifoldreg.study.uncertainty import prediction_interval
from manifoldreg.summary import with_unit

_HEADERS = {
    "y_true": "true",
    "y_pred": "predicted",
    "low": "from",
    "high": "to",
    "gap_corrected": "corrected gap",
    "people": "subjects",
    "equivalent": "equivalent gap",
    "equivalent_low": "from",
    "equivalent_high": "to",
}
_GAP = "The gap is the prediction minus the true value, corrected for regression to the mean."


def main(report: PredictionReport) -> Iterator[Block]:
    yield from _predictions(report) if report.gaps is None else _gaps_by_group(report)


def _gaps_by_group(report: PredictionReport) -> Iterator[Block]:
    assert report.gaps is not None and report.groups is not None
    order = list(map(literal, report.gaps.index))
    rows = report.judged.assign(
        group=report.groups.map(literal), unit=pd.Series(report.design.units)
    )
    units = rows.groupby(["group", "unit"], as_index=False)["gap_corrected"].mean()
    (axes,) = panels(1, (min(7.2, 3 + 0.9 * len(order)), 3.8))
    colours = {group: NEUTRAL[number % 5] for number, group in enumerate(order)}
    common = {"data": units, "x": "group", "y": "gap_corrected", "order": order, "ax": axes}
    sns.violinplot(
        **common, hue="group", palette=colours, cut=0, inner=None, alpha=0.2, linewidth=0
    )
    sns.stripplot(**common, hue="group", palette=colours, jitter=False, alpha=0.4, size=4)
    sns.boxplot(**common, color="black", fill=False, width=0.25, showfliers=False, linewidth=1)
    axes.axhline(0, color="grey", linewidth=1, zorder=0)
    axes.set(xlabel=literal(report.settings.compare), ylabel=_label(report, "Corrected gap in"))
    yield Picture(
        "gaps",
        axes,
        f"{report.cohort.label}. Each dot is one {report.design.unit_name}, and the boxes mark the "
        f"median and the quartiles. {_GAP}",
    )


def _predictions(report: PredictionReport) -> Iterator[Block]:
    rows, label, design = report.judged, report.cohort.label, report.design
    if not len(rows):
        (axes,) = panels(1, (5, 3.2))
        values = report.predictions["y_pred"]
        values = values if design.classes is None else values.map(literal)
        sns.histplot(x=values, color=method_style(report.model.method)["color"], ax=axes)
        axes.set(xlabel=_label(report, "Predicted"), ylabel="Number of recordings")
        yield Picture("predictions", axes, f"{label}. The distribution of the predictions.")
        return
    if design.classes is not None:
        figure = plot_classes(rows, list(design.classes), design.positive)
        yield Picture("predictions", figure, f"{label}. The ROC curve and the confusion matrix.")
        return
    left, right = new_figure((7.2, 3.5)).subplots(1, 2)
    _scatter(left, report, "y_pred")
    ends = np.array([rows["y_true"].min(), rows["y_true"].max()])
    # The predictions whose interval holds a true value are that value's own interval.
    true = np.linspace(ends[0], ends[1], 100)
    errors, scale = np.array(report.model.scaled_errors), report.model.scale
    low, high = prediction_interval(true, errors, scale, report.settings.coverage)
    left.fill_between(true, low, high, color="#eeeeee", zorder=0)
    left.plot(ends, ends, color="black", linewidth=1)
    left.set(xlabel=_label(report, "True"), ylabel=_label(report, "Predicted"))
    _scatter(right, report, "gap_corrected")
    right.axhline(0, color="black", linewidth=1)
    right.set(xlabel=_label(report, "True"), ylabel=_label(report, "Corrected gap in"))
    if report.gaps is not None:
        left.figure.legend(*left.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    yield Picture(
        "predictions",
        left,
        f"{label}. A point in the grey band has its true value inside its "
        f"{report.settings.coverage:.0%} prediction interval. {_GAP}",
    )


def _label(report: PredictionReport, start: str) -> str:
    return literal(with_unit(f"{start} {report.target}", report.design.columns.unit))


def _scatter(axes: Axes, report: PredictionReport, column: str) -> None:
    rows = report.judged
    if report.gaps is None or report.groups is None:
        style = method_style(report.model.method)
        axes.scatter(rows["y_true"], rows[column], s=12, alpha=0.7, linewidth=0, **style)
        return
    for number, group in enumerate(report.gaps.index):
        members = rows.loc[report.groups.index[report.groups == group]]
        style = {"color": NEUTRAL[number % 5], "marker": "o^sDvP"[number % 6]}
        axes.scatter(
            members["y_true"], members[column], s=14, alpha=0.7, label=literal(group), **style
        )


def details(report: PredictionReport) -> Iterator[Block]:
    table, label = report.predictions, report.cohort.label
    if report.gaps is not None:
        equivalent = ""
        if report.gaps["equivalent"].notna().any():
            equivalent = ", and the equivalent gap corrects for the shrinkage"
        yield Text("The groups", "h2")
        yield Table(
            report.gaps.rename(columns=_HEADERS),
            f"{label}. The first columns are group means. The difference is how much higher a "
            f"group is predicted than {report.gaps.index[0]} at the same {report.target}. "
            f"Regression to the mean shrinks that difference{equivalent}. Each estimate is "
            "followed by its 95% confidence interval.",
        )
        yield Text("The predictions", "h2")
        yield from _predictions(report)
    flags = table.set_index("subject")["flag"].str.replace(TRAINED_ON, "").str.strip("; ")
    yield from problems(report.cohort, flags.to_dict())
    usual = table["flag"].isin(["", TRAINED_ON])
    table = pd.concat([table[~usual], table[usual]], ignore_index=True)
    interval = " From and to are the ends of the prediction interval." if "low" in table else ""
    yield Text("Each subject", "h2")
    yield Table(
        table.drop(columns=["outlier", "trained_on"]).rename(columns=_HEADERS),
        f"{label}. Flagged subjects come first.{interval} A distance above {FAR_IN_FEATURES} "
        "means that the features are unlike those of the training cohort, so the prediction is "
        "unreliable.",
    )
