"""Plots of predicted classes."""

import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.metrics import roc_curve

from manifoldreg.plotting.style import COLOURS, NEUTRAL, literal, new_figure


def plot_roc(axes: Axes, predictions: pd.DataFrame, classes: list[str]) -> None:
    """Each of `classes` against the rest. Every point is reached by some threshold."""
    for number, name in enumerate(classes):
        is_member = predictions["y_true"] == name
        if is_member.nunique() == 2:
            false_rate, true_rate, _ = roc_curve(is_member, predictions[f"p_{name}"])
            style = {"color": NEUTRAL[number % 5], "linestyle": "-" if number < 5 else "--"}
            axes.plot(false_rate, true_rate, label=literal(name), **style)
    axes.plot([0, 1], [0, 1], color=COLOURS["chance"], linestyle=":", label="chance")
    axes.set(
        xlabel="False positive rate (1 − specificity)", ylabel="True positive rate (sensitivity)"
    )
    axes.legend(loc="lower right")


def plot_confusion(axes: Axes, predictions: pd.DataFrame, classes: list[str]) -> None:
    counts = pd.crosstab(predictions["y_true"], predictions["y_pred"])
    counts = counts.reindex(index=classes, columns=classes, fill_value=0)
    counts = counts.rename(index=literal, columns=literal)
    shares = counts.div(counts.sum(axis="columns").clip(1), axis="index")
    sns.heatmap(shares, annot=counts, fmt="d", cmap="Blues", vmin=0, vmax=1, cbar=False, ax=axes)
    axes.tick_params("y", rotation=0)
    axes.set(xlabel="Predicted class", ylabel="True class")


def plot_classes(predictions: pd.DataFrame, classes: list[str], positive: str | None) -> Figure:
    """The ROC curves beside the confusion matrix."""
    left, right = new_figure((7.2, 3.5)).subplots(1, 2)
    plot_roc(left, predictions, [positive] if positive else classes)
    plot_confusion(right, predictions, classes)
    return left.figure
