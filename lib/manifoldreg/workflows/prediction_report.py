"""What a model said of a cohort, and how to say it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import listing
from manifoldreg.evaluation import metrics
from manifoldreg.evaluation.predictor import TRAINED_ON, NewSite, Predictor
from manifoldreg.summary import Summary, people, unit_of
from manifoldreg.workflows.settings import PredictionSettings

OTHER_VISIT = "another visit of theirs was trained on"
_SHIFTED = 0.35  # of the spread between people
_SMALL_REFERENCE = 30


@dataclass(repr=False)
class PredictionReport:
    """What `run_prediction` returns.

    Attributes
    ----------
    predictions : DataFrame
        The contents of predictions.csv.
    gaps : DataFrame or None
        With `compare`, the contents of gaps.csv.
    shift : float
        How far the cohort's mean lies from the training mean, against the spread between people.
    """

    predictor: Predictor
    cohort: Cohort
    settings: PredictionSettings
    target: str
    predictions: pd.DataFrame
    shift: float
    site: NewSite | None
    groups: pd.Series | None = None
    gaps: pd.DataFrame | None = None

    @property
    def judged(self) -> pd.DataFrame:
        """The rows that have a true value, and whose prediction never saw their person."""
        table = self.predictions[~self.predictions["flag"].str.contains(OTHER_VISIT)]
        if "y_true" not in table:
            return table[:0]
        if self.predictor.classes is not None:
            return table[table["y_true"].isin(self.predictor.classes)]
        return table.dropna(subset="y_true")

    def summary(self) -> Summary:
        """The answer in a few sentences, and any warnings."""
        start = f"{self.target} was predicted for {people(len(set(self.cohort.persons)))}"
        if 0 < len(self.judged) < len(self.predictions):
            start += f", and judged in {len(self.judged)}"
        if not len(self.judged):
            sentences = [f"{start}. The table has no true values, so there is no accuracy."]
        elif self.predictor.classes is None:
            sentences = [f"{start}, {self._error()}", *self._differences()]
        else:
            sentences = [f"{start}, {self._auc()}"]
        return Summary(" ".join(sentences), [*self._warnings(), *self.cohort.summary().warnings])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _error(self) -> str:
        rows, training, unit = self.judged, self.predictor.training, unit_of(self.target)
        mean = self.predictor.training_mean if self.site is None else self.site.mean
        chance = (rows["y_true"] - mean).abs().mean()
        covered = rows["y_true"].between(rows["low"], rows["high"]).mean()
        return (
            f"with a mean absolute error of {rows['gap'].abs().mean():.3g}{unit}, against "
            f"{chance:.3g}{unit} by chance and {np.mean(training.errors):.3g} in the model's own "
            f"held-out folds. Its {self.settings.coverage:.0%} intervals hold the true value for "
            f"{covered:.0%}."
        )

    def _auc(self) -> str:
        rows, classes = self.judged, self.predictor.classes
        assert classes is not None
        if rows["y_true"].nunique() < 2:
            share = (rows["y_pred"] == rows["y_true"]).mean()
            return f"of whom {share:.0%} got their true class. With one class there is no AUC."
        codes = pd.Index(classes).get_indexer(rows["y_true"])
        auc = metrics.auc(codes, rows[[f"p_{name}" for name in classes]].to_numpy())
        recalls = (rows["y_pred"] == rows["y_true"]).groupby(rows["y_true"]).mean()
        return (
            f"with an AUC of {auc:.2f}, against 0.50 by chance, and a balanced accuracy of "
            f"{recalls.mean():.0%}, against {1 / len(classes):.0%}."
        )

    def _differences(self) -> list[str]:
        if self.gaps is None:
            return []
        sentences, reference, unit = [], self.gaps.index[0], unit_of(self.target)
        for name, row in self.gaps[1:].iterrows():
            size, low, high = row[["equivalent", "equivalent_low", "equivalent_high"]]
            verb = "looks"
            if np.isnan(size):
                (size, low, high), verb = row[["difference", "low", "high"]], "is predicted"
            sure = "" if low * high > 0 else ", which could be chance"
            sentences.append(
                f"At the same {self.target}, the group {name} {verb} {size:+.3g}{unit} "
                f"against {reference} (95% interval {low:.3g} to {high:.3g}){sure}."
            )
        return sentences

    def _warnings(self) -> list[str]:
        table, warnings = self.predictions, []
        if self.gaps is not None and self.gaps["equivalent"][1:].isna().any():
            warnings.append(
                f"Predictions do not clearly follow {self.target} here, so a difference between "
                f"groups cannot be read as a difference in {self.target}."
            )
        if self.predictor.memory is None:
            warnings.append(
                "This model was stored by a release that cannot recognise its training people. If "
                "any are in this cohort, their errors and gaps are false: fit the model again."
            )
        if count := table["trained_on"].sum():
            warnings.append(
                f"The model was trained on {count} of these recordings. They are marked, and have "
                "their predictions from the folds that left them out."
            )
        warnings += self._on_the_site()
        flags = table["flag"].str.split("; ").explode()
        for flag in flags[~flags.isin(["", TRAINED_ON])].unique():
            subjects = table.loc[flags.index[flags == flag], "subject"]
            warnings.append(f"Flagged {len(subjects)} ({listing(subjects, 6)}): {flag}")
        classes = self.predictor.classes
        if classes is not None and (others := set(table.get("y_true", [])) - {*classes, np.nan}):
            warnings.append(f"The model does not know the classes {listing(sorted(others))}.")
        return warnings

    def _on_the_site(self) -> list[str]:
        if self.site is None:
            if not self.shift > _SHIFTED:
                return []
            return [
                "This cohort looks shifted from the training one, as by another site or a disease, "
                "so intervals are not guaranteed here. Only for a new site, see recentre."
            ]
        who = self.settings.recentre_on or "the whole cohort"
        warnings = [
            f"Recentred: {who} ({len(self.site.rows)}) is moved to the training mean, with a mean "
            f"prediction of {self.site.mean:.3g}. Intervals are not guaranteed at a new site."
        ]
        if len(self.site.rows) < _SMALL_REFERENCE:
            warnings.append("That is few people for a mean, so every prediction shares its error.")
        return warnings
