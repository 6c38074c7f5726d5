"""How sure a comparison of methods, or one prediction, is."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import stats

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array, Indices
from manifoldreg.models.multikernel import TargetScale
from manifoldreg.study.comparison import Comparison
from manifoldreg.study.methods import full_name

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
    errors = result.scores.pivot(index="split", columns="method", values=result.metric)
    others = [method for method in result.scores["method"].unique() if method != baseline]
    differences = errors[others].sub(errors[baseline], axis=0)
    mean, margin = differences.mean(), _margin(result, differences, level)
    wins = differences < 0 if result.metric == "mae" else differences > 0
    columns = {"wins": wins.sum() / differences.count(), "difference": mean}
    return pd.DataFrame(columns | {"low": mean - margin, "high": mean + margin})


def score_intervals(result: Comparison, level: float = 0.95) -> pd.DataFrame:
    """The confidence interval of each method's MAE, or AUC: the columns low and high."""
    scores = result.scores.pivot(index="split", columns="method", values=result.metric)
    mean, margin = scores.mean(), _margin(result, scores, level)
    ends = pd.DataFrame({"low": mean - margin, "high": mean + margin})
    return ends.clip(0, 1 if result.metric == "auc" else None)


def _margin(result: Comparison, by_split: pd.DataFrame, level: float) -> pd.Series:
    """Half the width of the confidence interval of each column's mean.

    Splits share training subjects, so their scores are correlated. Nadeau and Bengio's variance
    allows for that: it is (1 / splits + n_test / n_train) times the variance over the splits.
    """
    overlap = (result.fits["n_test"] / result.fits["n_train"]).mean()
    error = np.sqrt((1 / by_split.count() + overlap) * by_split.var())
    return error * stats.t.ppf((1 + level) / 2, by_split.count() - 1)


def bootstrap_interval(score: Callable[[Indices], float], units: Indices) -> Array:
    """The 95% confidence interval of a `score` of some rows, from resampling whole units."""
    members, rng = list(pd.Series(units).groupby(units).indices.values()), np.random.default_rng(0)
    draws = rng.integers(len(members), size=(500, len(members)))
    scores = [score(np.concatenate([members[unit] for unit in draw])) for draw in draws]
    return np.nanquantile(scores, [0.025, 0.975])


def conformal_half_width(errors: Array, coverage: float) -> float:
    """The absolute error that a new subject's stays within, with probability `coverage`."""
    if not 0 < coverage < 1:
        raise InputError(f"coverage is {coverage}. Give a share between 0 and 1, such as 0.9.")
    position = math.ceil(round((len(errors) + 1) * coverage, 9))
    if position > len(errors):
        most = math.floor(100 * len(errors) / (len(errors) + 1)) / 100
        raise InputError(
            f"A model trained on {len(errors)} recordings cannot promise a coverage of {coverage}. "
            f"Set coverage to at most {most}."
        )
    return float(np.sort(errors)[position - 1])


def prediction_interval(
    predicted: Array, scaled_errors: Array, scale: TargetScale, coverage: float
) -> tuple[Array, Array]:
    """The ends of a conformal interval, which has one width on the target's `scale`."""
    half_width = conformal_half_width(scaled_errors, coverage)
    centre = scale.forward(predicted)
    return scale.inverse(centre - half_width), scale.inverse(centre + half_width)


def scores_by_third(held_out: pd.DataFrame, scale: TargetScale) -> pd.DataFrame:
    """The error, the mean gap and the coverage in each third of the target's range.

    Each fold's 90% intervals come from the other folds' errors. Where those are too few, the
    coverage is NaN.
    """
    gaps = held_out["y_pred"] - held_out["y_true"]
    scaled = held_out[["y_true", "y_pred"]].apply(scale.forward, raw=True)
    errors = (scaled["y_pred"] - scaled["y_true"]).abs()
    covered = pd.Series(np.nan, held_out.index)
    for _, in_fold in errors.groupby(held_out["split"]):
        with suppress(InputError):
            half_width = conformal_half_width(errors.drop(in_fold.index).to_numpy(), 0.9)
            covered[in_fold.index] = (in_fold <= half_width).astype(float)
    edges = np.linspace(held_out["y_true"].min(), held_out["y_true"].max(), 4)
    labels = np.array([f"{low:.3g} to {high:.3g}" for low, high in pairwise(edges)])
    thirds = np.digitize(held_out["y_true"], edges[1:-1])
    rows = pd.DataFrame({"mae": gaps.abs(), "gap": gaps, "coverage": covered}).groupby(thirds)
    table = rows.mean()
    table.insert(0, "recordings", rows.size())
    return table.set_axis(labels[table.index])
