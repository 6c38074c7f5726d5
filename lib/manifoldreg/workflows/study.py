"""Choose a study's people, and read its columns from their table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import InputError, listing
from manifoldreg.evaluation.covariates import Covariate
from manifoldreg.geometry.matrices import Matrix
from manifoldreg.models.checks import Indices
from manifoldreg.recordings.participants import find_column, typed_column
from manifoldreg.recordings.visits import folded


@dataclass(frozen=True)
class Study:
    cohort: Cohort  # only the people who have all that is needed
    y: pd.Series
    groups: Indices | None
    covariates: list[Covariate]
    sites: np.ndarray | None


def prepare(
    cohort: Cohort,
    target: str,
    *,
    groups: str | None = None,
    train_on: str | None = None,
    covariates: list[str] | None = None,
    site: str | None = None,
    needs_source: bool = False,
) -> Study:
    cohort = replace(cohort, last_run=[])
    if train_on is not None:
        chosen = matching(cohort.participants, "train_on", train_on)
        note = f"Only the {chosen.sum()} of {len(chosen)} with {train_on} are used."
        cohort = replace(
            cohort.keep(chosen, ""), missing=cohort.missing, notes=[note, *cohort.notes]
        )
    if needs_source and cohort.source_power is not None:  # all methods get the same people
        has_power = np.asarray(np.isfinite(cohort.source_power).all(axis=(1, 2)))
        cohort = cohort.keep(has_power, "no source power (or list methods without source)")
    columns = [*(covariates or []), *([site] if site else [])]
    if folded(target) in map(folded, columns):
        raise InputError(f"{target} is the target, so it cannot be a covariate or the site too.")
    for name in columns:
        column = find_column(cohort.participants, name)
        cohort = cohort.keep(column.notna().to_numpy(), f"no {column.name}")
    cohort, y = cohort.with_target(target)
    table = cohort.participants
    return Study(
        cohort,
        y,
        group_codes(cohort, groups),
        [Covariate.of(typed_column(table, name)) for name in dict.fromkeys(covariates or [])],
        None if site is None else _sites(table, site),
    )


def matching(table: pd.DataFrame, parameter: str, condition: str) -> NDArray[np.bool_]:
    """The rows that meet a condition like Group=C, Group=A,F or Group!=A."""
    name, equals, listed = condition.replace("==", "=").partition("=")
    if not equals or not listed.strip() or name.endswith(("<", ">")):
        raise InputError(f"{parameter} is {condition!r}. Write a column and a value, like Group=C.")
    labels = as_labels(find_column(table, name.removesuffix("!")))
    present = set(map(folded, labels.dropna()))
    wanted = [listed] if folded(listed) in present else listed.split(",")
    if absent := [value.strip() for value in wanted if folded(value) not in present]:
        raise InputError(
            f"{parameter} asks for {labels.name}={listing(absent)}, which nobody has. Choose "
            f"from: {listing(labels.dropna().unique())}."
        )
    equal = labels.map(folded).isin(list(map(folded, wanted))).to_numpy()
    return labels.notna().to_numpy() & (~equal if name.endswith("!") else equal)


def as_labels(column: pd.Series) -> pd.Series:
    """Text, also where a table codes its groups as 0 and 1."""
    if pd.api.types.is_float_dtype(column):
        return column.map("{:.12g}".format, na_action="ignore")
    return column.map(str, na_action="ignore")


def group_codes(cohort: Cohort, column: str | None) -> Indices | None:
    """Rows that must stay together: a person's visits, and the rows of one group."""
    persons = pd.factorize(pd.Series(cohort.persons))[0]
    if column is None:
        return None if persons.max() + 1 == len(persons) else persons
    values = find_column(cohort.participants, column)
    if values.isna().any():
        raise InputError(
            f"{listing(values.index[values.isna()])} has no {values.name}. Give everyone a group."
        )
    groups = len(persons) + pd.factorize(values)[0]
    links = coo_array((np.ones(len(persons)), (persons, groups)), shape=(2 * len(persons),) * 2)
    return pd.factorize(connected_components(links, directed=False)[1][persons])[0]


def encode(covariates: list[Covariate], table: pd.DataFrame) -> Matrix | None:
    columns = []
    for covariate in covariates:
        values = typed_column(table, covariate.name)
        if covariate.levels is not None:
            spelling = {folded(level): level for level in covariate.levels}
            labels = as_labels(values)
            values = labels.map(folded).map(spelling).fillna(labels)
        elif not pd.api.types.is_numeric_dtype(values):
            raise InputError(f"{covariate.name} is text here, but the model needs numbers.")
        columns.append(covariate.encode(values))
    return np.hstack(columns) if columns else None


def _sites(table: pd.DataFrame, name: str) -> np.ndarray:
    sites = as_labels(find_column(table, name))
    if sites.nunique() < 2:
        raise InputError(f"{name} is {sites.iloc[0]} for everyone. Leave site out.")
    return sites.to_numpy()
