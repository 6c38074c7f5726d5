"""Turn columns of the participants table into numbers for a linear model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from manifoldreg.errors import InputError, listing
from manifoldreg.geometry.matrices import Matrix


@dataclass(frozen=True)
class Covariate:
    """A scaled number, or text with a column for each level but the first. All are centred.

    Covariates carry no penalty, so this coding changes no prediction, and learns nothing.
    """

    name: str
    levels: list[str] | None
    means: list[float]  # of its columns
    scale: float = 1.0

    @classmethod
    def of(cls, values: pd.Series) -> "Covariate":
        name = str(values.name)
        if values.nunique() < 2:
            raise InputError(f"The covariate {name!r} is the same for everyone. Leave it out.")
        if pd.api.types.is_numeric_dtype(values):
            return cls(name, None, [float(values.mean())], float(values.std()))
        if values.nunique() > len(values) / 3:
            raise InputError(
                f"The covariate {name!r} has {values.nunique()} different texts for {len(values)} "
                "people. Merge some, or leave it out."
            )
        shares = values.astype(str).value_counts(normalize=True).sort_index()
        return cls(name, list(shares.index), shares.tolist()[1:])

    def encode(self, values: pd.Series) -> Matrix:
        if self.levels is None:
            return (values.to_numpy(float)[:, None] - self.means) / self.scale
        if len(unknown := values[~values.isin(self.levels)]):
            raise InputError(
                f"{self.name} is {unknown.iloc[0]!r} for {listing(unknown.index)}, but the model "
                f"knows only {listing(self.levels)}. Spell it alike, or write n/a."
            )
        return (values.to_numpy()[:, None] == np.array(self.levels[1:], object)) - np.array(
            self.means
        )
