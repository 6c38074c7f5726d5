"""What a model said of a cohort."""

from dataclasses import dataclass, field

import pandas as pd

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.study.design import Design
from manifoldreg.study.model import Model
from manifoldreg.study.recentring import NewSite
from manifoldreg.study.settings import PredictionSettings
from manifoldreg.summary import Illustrated

# Texts of the column flag.
TRAINED_ON = "trained on, so predicted from the other folds"
OTHER_VISIT = "another visit of theirs was trained on"
SAME_NAME = "has the identifier of a training subject"


@dataclass(repr=False)
class PredictionReport(Illustrated):
    """What `run_prediction` returns.

    Attributes
    ----------
    predictions : DataFrame
        The contents of predictions.csv.
    gaps : DataFrame or None
        With `compare`, the contents of gaps.csv.
    shift : float
        How far the cohort's mean lies from the training mean, against the spread between subjects.
    """

    report_name = "prediction"

    model: Model
    cohort: Cohort
    design: Design
    settings: PredictionSettings
    predictions: pd.DataFrame
    shift: float
    site: NewSite | None
    gaps: pd.DataFrame | None = None
    # The label of each row that went into `gaps`. Without a comparison, it is empty.
    groups: pd.Series = field(default_factory=pd.Series)
    notes: list[str] = field(default_factory=list)

    @property
    def target(self) -> str:
        return self.design.columns.target

    @property
    def judged(self) -> pd.DataFrame:
        """The rows that have a true value, and whose prediction never saw their subject."""
        table = self.predictions[~self.predictions["flag"].str.contains(OTHER_VISIT)]
        if "y_true" not in table:
            return table[:0]
        if self.model.classes is not None:
            return table[table["y_true"].isin(self.model.classes)]
        return table.dropna(subset="y_true")
