"""Plots of errors and predictions."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from manifoldreg.plotting.style import method_style, panels, show

_LINES = {"unsupervised+logdiag": ":"}  # it shares its colour with plain log power


def plot_errors(axes: Axes, scores: pd.DataFrame, unit: str) -> None:
    """Each split's score as a small dot and their mean as a large one; the best method on top."""
    metric = "mae" if "mae" in scores else "auc"
    order = scores.groupby("method")[metric].mean().sort_values(ascending=metric == "auc")
    for row, (method, mean) in enumerate(order.items()):
        own, style = scores.loc[scores["method"] == method, metric], method_style(str(method))
        axes.scatter(own, row + np.linspace(-0.2, 0.2, len(own)), s=12, alpha=0.5, **style)
        axes.scatter(mean, row, s=80, edgecolor="black", zorder=3, **style)
    axes.set_yticks(range(len(order)), order.index)
    if metric == "mae":
        axes.set(xlabel=f"Mean absolute error ({unit})", xlim=(0, None))
    else:
        axes.set(xlabel="Area under the ROC curve (AUC)", xlim=(None, 1.02))


def plot_curves(
    axes: Axes, table: pd.DataFrame, x: str, y: str = "mae", bands: bool = True
) -> None:
    """For each method, the mean of `y` against `x`; `bands` span the lowest to the highest.

    Markers are hollow and differ in size, so that curves which coincide can all be seen.
    """
    for number, (method, rows) in enumerate(table.groupby("method", sort=False)):
        summary, style = rows.groupby(x)[y].agg(["mean", "min", "max"]), method_style(str(method))
        axes.plot(
            summary["mean"],
            label=method,
            linestyle=_LINES.get(str(method), "--" if str(method).startswith("sup") else "-"),
            markersize=(4, 6, 8, 11)[number % 4],
            markerfacecolor="none",
            **style,
        )
        if bands:
            shade = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
            axes.fill_between(summary.index, summary["min"], summary["max"], **shade)


def show_curves(grid: list[Axes], caption: str) -> None:
    """Show `panels` of the same curves, with their legend as one more."""
    handles, labels = grid[0].get_legend_handles_labels()
    (key,) = panels(1, (2.7, 0.4 + 0.3 * len(labels)))
    key.legend(handles, labels, loc="center left", handlelength=3)
    key.set_axis_off()
    show([*grid, key], caption)


def plot_predictions(axes: Axes, predictions: pd.DataFrame, method: str, label: str) -> None:
    axes.scatter(
        predictions["y_true"], predictions["y_pred"], s=14, alpha=0.7, **method_style(method)
    )
    ends = [predictions["y_true"].min(), predictions["y_true"].max()]
    axes.plot(ends, ends, color="black", linewidth=1)
    axes.set(xlabel=f"True {label}", ylabel=f"Predicted {label}", title=method)
