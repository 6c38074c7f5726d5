"""Plots of predicted classes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from sklearn.metrics import roc_curve

from manifoldreg.plotting.style import COLOURS, NEUTRAL, literal


def plot_roc(axes: Axes, predictions: pd.DataFrame, classes: list[str]) -> None:
    """Each class against the rest, averaged over the splits: pooling them would bias it."""
    grid = np.linspace(0, 1, 101)
    splits = (
        [rows for _, rows in predictions.groupby("split")]
        if "split" in predictions
        else [predictions]
    )
    for number, name in enumerate(classes[1:] if len(classes) == 2 else classes):
        curves = [
            np.interp(grid, *roc_curve(rows["y_true"] == name, rows[f"p_{name}"])[:2])
            for rows in splits
            if (rows["y_true"] == name).nunique() == 2
        ]
        if curves:
            style = {"color": NEUTRAL[number % 5], "linestyle": "-" if number < 5 else "--"}
            axes.plot(
                np.r_[0, grid], np.r_[0, np.mean(curves, axis=0)], label=literal(name), **style
            )
    axes.plot([0, 1], [0, 1], color=COLOURS["chance"], linestyle=":", label="chance")
    axes.set(xlabel="Share of others taken for the class", ylabel="Share of the class found")
    axes.legend(loc="lower right")


def plot_confusion(axes: Axes, predictions: pd.DataFrame, classes: list[str]) -> None:
    counts = pd.crosstab(predictions["y_true"], predictions["y_pred"])
    counts = counts.reindex(index=classes, columns=classes, fill_value=0).to_numpy()
    shares = counts / counts.sum(axis=1, keepdims=True).clip(1)
    axes.imshow(shares, cmap="Blues", vmin=-0.15, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if shares[row, column] > 0.55 else "black"
        axes.text(column, row, str(count), ha="center", va="center", color=colour)
    names = list(map(literal, classes))
    axes.set_xticks(range(len(names)), names, rotation=30, ha="right")
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="Predicted class", ylabel="True class")
