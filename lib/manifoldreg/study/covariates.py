"""Turn columns of the participants table into numbers for a linear model."""

from bisect import bisect
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manifoldreg.errors import InputError, listing
from manifoldreg.evaluation.covariates import Covariates
from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.study.confounds import names_site
from manifoldreg.tables.columns import label_column, numeric_column, typed_column
from manifoldreg.tables.identifiers import folded

_FEWEST_ROWS = [0, 30, 80]  # for a curve of degree 1, 2 and 3


@dataclass(frozen=True)
class Covariate:
    """A polynomial in a number, or a column for each label. All columns are centred.

    Covariates carry no penalty, so the centring and scaling change no prediction, and learn
    nothing. `evaluation.covariates` decides which of the columns are used.
    """

    name: str
    levels: list[str] | None  # the labels; None for a number
    means: list[float]  # of its columns
    scale: float = 1.0  # a number's standard deviation
    limits: list[float] | None = None  # in standard deviations; beyond them the curve is a line

    @classmethod
    def of(cls, values: pd.Series, degree: int | None = None) -> "Covariate":
        """The coding of a column. By default, a larger cohort gets a curve of a higher `degree`."""
        name = str(values.name)
        distinct = values.nunique()
        if distinct < 2:
            raise InputError(f"The covariate {name!r} is the same for everyone. Leave it out.")
        if pd.api.types.is_numeric_dtype(values):
            degree = degree or bisect(_FEWEST_ROWS, len(values))
            z = (values - values.mean()) / values.std()
            # Two distinct values support only a line, and three a quadratic.
            powers = range(2, min(degree + 1, distinct))
            means = [np.mean(z**power) for power in powers]
            limits = [z.min(), z.max()]
            return cls(name, None, [values.mean(), *means], values.std(), limits)
        if distinct > len(values) / 3:
            raise InputError(
                f"The covariate {name!r} has {distinct} different labels in {len(values)} "
                "rows. Merge some, or leave it out."
            )
        shares = values.value_counts(normalize=True).sort_index()
        return cls(name, list(shares.index), shares.tolist())

    def curve(self, values: Array) -> Matrix:
        """(rows, degree): the powers of a numeric covariate."""
        z = (values - self.means[0]) / self.scale
        inside = z.clip(self.limits[0], self.limits[1]) if self.limits else z
        powers = [inside**power - mean for power, mean in enumerate(self.means[1:], start=2)]
        return np.column_stack([z, *powers])

    def encode(self, table: pd.DataFrame) -> Matrix:
        """(rows, columns) for this covariate, from any table that has it."""
        if self.levels is None:
            return self.curve(numeric_column(table, self.name).to_numpy())
        labels = label_column(table, self.name, self.levels)
        unknown = labels[~labels.isin(self.levels)]
        if len(unknown):
            raise InputError(
                f"{self.name} is {unknown.iloc[0]!r} for {listing(unknown.index)}, but the model "
                f"knows only {listing(self.levels)}. Spell it alike, or write n/a."
            )
        indicators = labels.to_numpy()[:, None] == self.levels
        return indicators - self.means


def code_covariates(table: pd.DataFrame, names: list[str], site: str | None) -> list[Covariate]:
    """The coding of each column. A site is a category, even if it is written 1, 2, 3."""
    covariates = []
    for name in names:
        read = label_column if folded(name) == folded(site) or names_site(name) else typed_column
        covariates.append(Covariate.of(read(table, name)))
    return covariates


def encode_covariates(table: pd.DataFrame, covariates: list[Covariate]) -> Covariates | None:
    """The columns of all the covariates, or None if there are none."""
    blocks = [covariate.encode(table) for covariate in covariates]
    return Covariates(blocks, [each.levels is None for each in covariates]) if blocks else None


def encode_filled(table: pd.DataFrame) -> Covariates:
    """The columns of a whole table. A missing label is one more, and a missing number the mean."""
    blocks = []
    are_numbers = [pd.api.types.is_numeric_dtype(column) for _, column in table.items()]
    for (_, column), is_number in zip(table.items(), are_numbers):
        if is_number:
            filled = column.fillna(column.mean())
            blocks.append(Covariate.of(filled).curve(filled.to_numpy()))
        else:
            blocks.append(pd.get_dummies(column.fillna("n/a"), dtype=float).to_numpy())
    return Covariates(blocks, are_numbers)
