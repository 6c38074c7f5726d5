"""What a model said of a cohort."""

from dataclasses import dataclass, field

import pandas as pd

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.findings import Finding
from manifoldreg.reported import Illustrated
from manifoldreg.study.design import CohortDesign
from manifoldreg.study.model import Model
from manifoldreg.study.prediction_findings import prediction_findings
from manifoldreg.study.recentring import NewSite
from manifoldreg.study.settings import PredictionSettings

_SHIFTED = 0.35  # of the spread between subjects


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
    design: CohortDesign
    settings: PredictionSettings
    predictions: pd.DataFrame
    flags: list[Finding]  # which the column flag puts into words
    shift: float
    site: NewSite | None
    gaps: pd.DataFrame | None = None
    # The label of each row that went into `gaps`. Without a comparison, it is empty.
    groups: pd.Series = field(default_factory=pd.Series)
    of_groups: list[Finding] = field(default_factory=list)  # which the headline puts into words
    of_the_run: list[Finding] = field(default_factory=list)  # what `run_prediction` itself noticed

    @property
    def findings(self) -> list[Finding]:
        # Whoever predicts from recordings never sees the quality table, which has their notes.
        of_cohort = self.cohort.findings + self.cohort.provenance.of_recordings()
        return [
            *prediction_findings(self),
            *self.flags,
            *self.of_groups,
            *of_cohort,
            *self.of_the_run,
        ]

    def is_flagged(self, kind: str) -> pd.Series:
        subjects = [name for flag in self.flags if flag.kind == kind for name in flag.subjects]
        return self.predictions["subject"].isin(subjects)

    @property
    def target(self) -> str:
        return self.design.columns.target

    @property
    def is_known(self) -> pd.Series:
        """Mark the rows whose subject, or relative, the model may have learned from other rows."""
        return (
            self.is_flagged("other_visit")
            | self.is_flagged("same_name")
            | self.is_flagged("relative")
        )

    @property
    def is_shifted(self) -> bool:
        """Whether the cohort lies away from the training one. Recentring removes that."""
        return self.site is None and self.shift > _SHIFTED

    @property
    def scored(self) -> pd.DataFrame:
        """The `judged` rows. In a comparison, only the reference group should be accurate."""
        if self.gaps is None:
            return self.judged
        return self.judged.loc[self.groups.index[self.groups == self.gaps.index[0]]]

    @property
    def judged(self) -> pd.DataFrame:
        """The rows that have a true value, and whose prediction never saw their subject."""
        table = self.predictions[~self.is_known]
        if "y_true" not in table:
            return table[:0]
        if self.model.classes is not None:
            return table[table["y_true"].isin(self.model.classes)]
        return table.dropna(subset="y_true")
