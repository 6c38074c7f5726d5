"""Does something other than the brain, such as the site or a filter, predict the target?"""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import stats

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Indices
from manifoldreg.tables.columns import label_column, numeric_column
from manifoldreg.tables.identifiers import folded


def demographics(table: pd.DataFrame) -> pd.DataFrame:
    """The table's age, as numbers, and its sex or gender, as labels, where it has them."""
    columns = {}
    for name, read in [("age", numeric_column), ("sex", label_column), ("gender", label_column)]:
        with suppress(InputError):
            column = read(table, name)
            columns[column.name] = column  # as the table spells it
    return pd.DataFrame(columns, table.index)


def association(y: np.ndarray, values: np.ndarray, units: Indices) -> float:
    """The p-value of a link between `y` and `values`, each of which holds numbers or labels.

    The rows of one of the `units` count once. It is NaN where there is nothing to compare.
    """
    rows = pd.DataFrame({"y": y, "x": values, "unit": units}).dropna()
    numbers = [name for name in ("x", "y") if pd.api.types.is_numeric_dtype(rows[name])]
    labels = [name for name in ("x", "y") if name not in numbers]
    # A unit that has several labels, such as a subject at two sites, counts once under each.
    rows = rows.groupby(["unit", *labels], as_index=False)[numbers].mean()
    if len(rows) < 4 or rows[["x", "y"]].nunique().min() < 2:
        return np.nan
    if not labels:
        return stats.spearmanr(rows["x"], rows["y"]).pvalue
    if not numbers:
        return stats.chi2_contingency(pd.crosstab(rows["x"], rows["y"])).pvalue
    samples = rows.groupby(labels[0])[numbers[0]].agg(list)
    return stats.kruskal(*samples).pvalue


def unbalanced(table: pd.DataFrame, units: Indices, groups: pd.Series) -> dict[str, float]:
    """The columns of age and sex in which the `groups` differ, each with its p-value.

    `groups` holds labels, and is indexed by the numbers of their rows.
    """
    rows = groups.index
    found = {}
    for name, column in demographics(table).iloc[rows].items():
        p = association(groups.to_numpy(), column.to_numpy(), units[rows])
        # If the groups are the sexes, they differ in sex as a matter of course.
        if p < 0.05 and folded(name) != folded(groups.name):
            found[name] = p
    return found
