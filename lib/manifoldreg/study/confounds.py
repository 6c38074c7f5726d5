"""Does something other than the brain, such as the site or a filter, predict the target?"""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from manifoldreg.cohort.acquisition import acquisition_table
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Indices
from manifoldreg.recordings.bids import entities
from manifoldreg.tables.columns import label_column, numeric_column
from manifoldreg.tables.headers import bare
from manifoldreg.tables.identifiers import folded

_SITE = re.compile(
    r"(study|scan|recording|acquisition|acq|data|test|testing|meg|eeg)?"
    r"(site|centre|center|scanner|hospital|clinic|lab|laboratory|institution|device|amplifier|"
    r"machine|dataset)(id|no|nr|num|number|code|name|label|model|type)?"
)


def names_site(column: str) -> bool:
    """Whether this is a usual name for where, or on what, subjects were recorded."""
    return bool(_SITE.fullmatch(bare(column)))


def site_columns(cohort: Cohort, target: str) -> list[str]:
    """The columns that sort the subjects into sites, as their names show. Plain site is first."""
    table = cohort.participants
    columns = []
    for column in table:
        # `merge_cohorts` writes the names of conditions into the column site too.
        is_condition = cohort.same_subjects and folded(column) == "site"
        if not names_site(column) or folded(column) == folded(target) or is_condition:
            continue
        # Nobody asked for this column, so it counts only if a site has three rows on average.
        if 1 < label_column(table, column).nunique() <= len(table) / 3:
            columns.append(column)
    return sorted(columns, key=lambda column: not bare(column).startswith("site"))


def acquisition(cohort: Cohort) -> pd.DataFrame:
    """Each row's labels for the ways in which the recordings, or their preprocessing, differ."""
    records = cohort.provenance.records
    table = acquisition_table(records).reindex(cohort.subjects)
    if not cohort.same_subjects:  # or the tasks are the conditions that are studied
        files = {name: Path(record.runs[0].file).name for name, record in records.items()}
        table["task"] = pd.Series(
            {name: entities(file).get("task") for name, file in files.items()}
        )
    return table.loc[:, table.nunique() > 1]


def demographics(cohort: Cohort) -> pd.DataFrame:
    """The table's age, as numbers, and its sex or gender, as labels, where it has them."""
    columns = {}
    for name, read in [("age", numeric_column), ("sex", label_column), ("gender", label_column)]:
        with suppress(InputError):
            column = read(cohort.without_codes(name).participants, name)
            columns[column.name] = column  # as the table spells it
    return pd.DataFrame(columns, cohort.participants.index)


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


def associated(table: pd.DataFrame, y: np.ndarray, units: Indices, level: float) -> list[str]:
    """The columns whose link with `y` has a p-value below `level`."""
    return [name for name in table if association(y, table[name].to_numpy(), units) < level]
