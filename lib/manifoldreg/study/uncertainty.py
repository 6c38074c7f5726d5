"""How sure a comparison of methods, or one prediction, is."""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import stats

from manifoldreg.errors import InputError
from manifoldreg.evaluation.intervals import Intervals
from manifoldreg.evaluation.methods import full_name
from manifoldreg.geometry.matrices import Array, Indices
from manifoldreg.study.comparison import Comparison

FEWEST_TO_RESAMPLE = 10


def paired_differences(result: Comparison, baseline: str, level: float = 0.95) -> pd.DataFrame:
    """Compare each method with a baseline on the same splits.

    Parameters
    ----------
    result : Comparison
        What `compare_methods` returned.
    baseline : str
        The method to compare with.
    level : float
        The level of the confidence intervals, which allow for the overlap of the splits.

    Returns
    -------
    DataFrame
        For each method: wins, the share of splits in which it was better; difference, its MAE or
        AUC minus the baseline's; and low and high, the confidence interval of that difference.

    Examples
    --------
    >>> from manifoldreg.simulation import simulate_covariances
    >>> from manifoldreg.study.uncertainty import paired_differences
    >>> data = simulate_covariances()
    >>> result = mr.compare_methods(data.covariances, data.target, ["chance", "identity+logdiag"])
    >>> print(paired_differences(result, "chance")["wins"].item())
    1.0
    """
    baseline = full_name(baseline)
    scores = _by_split(result)
    differences = scores.sub(scores[baseline], axis=0).drop(columns=baseline)
    wins = differences < 0 if result.metric == "mae" else differences > 0
    table = pd.DataFrame(
        {"wins": wins.sum() / differences.count(), "difference": differences.mean()}
    )
    return table.join(_intervals(result, differences, level))


def score_intervals(result: Comparison) -> pd.DataFrame:
    """The 95% confidence interval of each method's MAE, or AUC: the columns low and high."""
    highest = 1 if result.metric == "auc" else None
    return _intervals(result, _by_split(result), 0.95).clip(0, highest)


def _by_split(result: Comparison) -> pd.DataFrame:
    """The MAE or AUC, with a row for each split and a column for each method."""
    table = result.scores.pivot(index="split", columns="method", values=result.metric)
    return table[result.scores["method"].unique()]  # which pivot has sorted by name


def _intervals(result: Comparison, by_split: pd.DataFrame, level: float) -> pd.DataFrame:
    """The confidence interval of each column's mean: the columns low and high.

    Splits share training subjects, so their scores are correlated. Nadeau and Bengio's variance
    allows for that: it is (1 / splits + n_test / n_train) times the variance over the splits.
    """
    overlap = (result.fits["n_test"] / result.fits["n_train"]).mean()
    error = np.sqrt((1 / by_split.count() + overlap) * by_split.var())
    margin = error * stats.t.ppf((1 + level) / 2, by_split.count() - 1)
    return pd.DataFrame({"low": by_split.mean() - margin, "high": by_split.mean() + margin})


def bootstrap_interval(score: Callable[[Indices], float], units: Indices) -> Array:
    """The 95% confidence interval of a `score` of some rows, from resampling whole units."""
    distinct, unit_of_row = np.unique(units, return_inverse=True)
    rng = np.random.default_rng(0)
    scores = []
    for draw in rng.integers(len(distinct), size=(500, len(distinct))):
        times_drawn = np.bincount(draw, minlength=len(distinct))
        rows = np.repeat(np.arange(len(units)), times_drawn[unit_of_row])
        scores.append(score(rows))
    return np.nanquantile(scores, [0.025, 0.975])  # a draw of only one class has no AUC


def scores_by_third(held_out: pd.DataFrame) -> pd.DataFrame:
    """The error, the mean gap and the coverage in each third of the target's range.

    Each fold's 90% intervals come from the other folds' errors. Where those are too few, the
    coverage is NaN.
    """
    true = held_out["y_true"]
    covered = pd.Series(np.nan, held_out.index)
    for _, fold in held_out.groupby("split"):
        others = held_out.drop(fold.index)
        intervals = Intervals.of(others["y_true"].to_numpy(), others["y_pred"].to_numpy())
        with suppress(InputError):
            is_inside = fold["y_true"].between(*intervals.around(fold["y_pred"], 0.9))
            covered[fold.index] = is_inside.astype(float)

    gaps = held_out["y_pred"] - true
    edges = np.linspace(true.min(), true.max(), 4)
    labels = [f"{low:.3g} to {high:.3g}" for low, high in pairwise(edges)]
    rows = pd.DataFrame({"mae": gaps.abs(), "gap": gaps, "coverage": covered})
    thirds = rows.groupby(np.digitize(true, edges[1:-1]))
    table = thirds.mean()
    table.insert(0, "recordings", thirds.size())
    return table.rename(dict(enumerate(labels)))  # a third with nobody in it has no row
