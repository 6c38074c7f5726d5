"""Compare the brain-age gap between groups."""

import numpy as np
import pandas as pd
from scipy import stats

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array, Indices, Matrix
from manifoldreg.study.covariates import Covariate
from manifoldreg.study.design import names_controls

_FEWEST = 3
_FEWEST_RETESTED = 5
_LEVEL = 0.95
_WIDE_RANGE = 5  # the largest true value over the smallest


def with_gaps(predictions: pd.DataFrame, true: Array, expected: Array) -> pd.DataFrame:
    """Add y_true, the gap, and the gap less what is `expected` at the true value."""
    gap = predictions["y_pred"] - true
    return predictions.assign(y_true=true, gap=gap, gap_corrected=gap - expected)


def reference_group(table: pd.DataFrame) -> str:
    """The group whose rows are mostly `is_reference`; else the controls; else the largest."""

    def merit(name: str) -> tuple[int, bool, int]:
        rows = table[table["group"] == name]
        return round(rows["is_reference"].mean()), names_controls(name), rows["unit"].nunique()

    return max(table["group"].unique(), key=merit, default="")


def compare_gaps(table: pd.DataFrame, reference: str, adjust: Matrix) -> pd.DataFrame:
    """A row for each group of `table`, which has unit, group, y_true, y_pred, gap_corrected.

    `adjust` holds the coded columns to adjust for, with a row for each row of `table`.
    """
    # The rows of one subject or family are not independent evidence.
    values = table[["y_true", "y_pred", "gap_corrected"]].join(pd.DataFrame(adjust, table.index))
    units = values.groupby([table["group"], table["unit"]]).mean()
    sizes = units.groupby("group").size()
    if len(sizes) < 2 or sizes.min() < _FEWEST:
        counts = ", ".join(f"{name}: {size}" for name, size in sizes.items()) or "nobody"
        raise InputError(
            f"compare needs two groups or more, each of at least {_FEWEST} subjects with a true "
            f"value ({counts}). Write n/a for those in a smaller group."
        )
    others = [name for name in sizes.index if name != reference]
    rows = {name: _against_reference(units.loc[[reference, name]], name) for name in others}
    means = units.groupby("group")[["y_true", "gap_corrected"]].mean()
    means.insert(0, "people", sizes)
    return means.loc[[reference, *others]].join(pd.DataFrame(rows).T)


def curve_degree(reference_size: int) -> int:
    """The degree of the polynomial in the true value, which a larger reference can support."""
    return 1 + (reference_size >= 20) + (reference_size >= 200)


def needs_logarithm(true: pd.Series, reference_size: int) -> bool:
    """Whether the curve also gets a term in the logarithm of the true value.

    Over a lifespan, a polynomial misses the fast change in the young, and takes it for a gap.
    """
    return reference_size >= 20 and 0 < _WIDE_RANGE * true.min() < true.max()


def _against_reference(pair: pd.DataFrame, name: str) -> dict[str, float]:
    """Compare the group `name` with the reference, which is the other group in `pair`.

    `difference` is how much higher the group is predicted at the same true value. Predictions
    lean towards the mean, so it understates a real difference. `equivalent` undoes that: it
    divides by the reference's slope at the group's true values. It is NaN if that may be zero.
    """
    in_group, true, y = pair.index.isin([name], "group"), pair["y_true"], pair["y_pred"].to_numpy()
    shared = np.column_stack([np.ones(len(pair)), pair.iloc[:, 3:]])
    derivative = np.zeros(shared.shape[1])
    if true.nunique() > 1:
        ageing = Covariate.of(true, curve_degree(np.sum(~in_group)))
        step, group_targets = 1e-6 * ageing.scale, true[in_group].to_numpy()
        rise = ageing.curve(group_targets + step) - ageing.curve(group_targets - step)
        change = rise.mean(axis=0) / (2 * step)
        shared = np.hstack([shared, ageing.curve(true.to_numpy())])
        if needs_logarithm(true, np.sum(~in_group)):
            change = np.r_[change, np.mean(1 / group_targets)]
            shared = np.column_stack([shared, np.log(true)])
        derivative = np.r_[derivative, change * (true[~in_group].nunique() > 1)]
    design = np.column_stack([shared, in_group])
    rank = np.linalg.matrix_rank(design, rtol=1e-9)
    if rank == np.linalg.matrix_rank(shared, rtol=1e-9) or rank == len(pair):
        raise InputError(
            f"The group {name} cannot be compared: its true values or the columns in adjust "
            "already tell it from the reference group. Adjust for fewer columns."
        )
    # Both estimates are weighted sums of the predictions.
    inverse, weights = np.linalg.pinv(design, rtol=1e-9), np.zeros((2, len(pair)))
    weights[0] = inverse[-1]
    weights[1, ~in_group] = derivative @ np.linalg.pinv(shared[~in_group], rtol=1e-9)
    difference, slope = weights @ y
    # The HC3 covariance, since patients often vary more than controls.
    leverages = np.einsum("ij,ji->i", design, inverse)
    errors = weights * (y - design @ (inverse @ y)) / (1 - leverages).clip(1e-6)
    spread = stats.t.ppf((1 + _LEVEL) / 2, len(pair) - rank) ** 2 * errors @ errors.T
    margin, (ratio, low, high) = np.sqrt(spread[0, 0]), _fieller(difference, slope, spread)
    row = {"difference": difference, "low": difference - margin, "high": difference + margin}
    return row | {"equivalent": ratio, "equivalent_low": low, "equivalent_high": high}


def _fieller(top: float, bottom: float, spread: np.ndarray) -> tuple[float, float, float]:
    """top / bottom, and the ratios r for which top - r bottom could be zero."""
    a, b, c = bottom**2 - spread[1, 1], top * bottom - spread[0, 1], top**2 - spread[0, 0]
    if bottom <= 0 or a <= 0:
        return np.nan, np.nan, np.nan
    root = np.sqrt(max(0.0, b**2 - a * c))
    return top / bottom, (b - root) / a, (b + root) / a


def retest_reliability(gaps: Array, subjects: Indices) -> tuple[float, int] | None:
    """ICC(1,1) of the gap among subjects with several recordings, and their number."""
    by_subject = pd.Series(gaps).groupby(subjects)
    retested = [repeats for _, repeats in by_subject if len(repeats) > 1]
    if len(retested) < _FEWEST_RETESTED:
        return None
    sizes, ratio = np.array(list(map(len, retested))), stats.f_oneway(*retested).statistic
    visits = (sizes.sum() - sizes @ sizes / sizes.sum()) / (len(sizes) - 1)
    return float(1 - visits / (ratio + visits - 1)), len(sizes)
