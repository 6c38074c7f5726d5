"""A fitted model, as users hold it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from manifoldreg import storage
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.cohort.loading import load_cohort
from manifoldreg.errors import InputError
from manifoldreg.evaluation import model_file
from manifoldreg.evaluation.predictor import Predictor
from manifoldreg.parameters import parsed
from manifoldreg.summary import Summary, people, unit_of
from manifoldreg.workflows.patterns import Patterns, find_patterns
from manifoldreg.workflows.prediction import predict
from manifoldreg.workflows.prediction_report import PredictionReport
from manifoldreg.workflows.results import digest, open_results
from manifoldreg.workflows.settings import PredictionSettings


@dataclass(frozen=True, repr=False)
class Model:
    """What `fit_model` and `load_model` return."""

    predictor: Predictor
    notes: list[str] = field(default_factory=list)  # on its training cohort; they are not saved

    @property
    def method(self) -> str:
        return self.predictor.method

    def predict(
        self,
        cohort: str | Path | Cohort,
        coverage: float = 0.9,
        *,
        target: str | None = None,
        recentre: bool = False,
        site_mean: float | None = None,
        recentre_on: str | None = None,
    ) -> pd.DataFrame:
        """The table of predictions.csv. Its ``attrs["notes"]`` holds any warnings.

        The arguments are those of `run_prediction`.
        """
        report = run_prediction(
            self,
            cohort,
            coverage=coverage,
            target=target,
            recentre=recentre,
            site_mean=site_mean,
            recentre_on=recentre_on,
        )
        report.predictions.attrs["notes"] = report.summary().warnings
        return report.predictions

    @parsed
    def patterns(
        self,
        cohort: str | Path | Cohort,
        *,
        rank: int | None = None,
        groups: str | None = None,
        positions: str | Path | None = None,
        permutations: int = 99,
        n_jobs: int = 2,
    ) -> Patterns:
        """Each band's topography that goes with the predictions, and whether it holds up.

        Parameters
        ----------
        cohort : Cohort or path
            It needs the model's target.
        rank : int or None
            How many leading dimensions to look in. None takes half of the lowest rank.
        groups : str or None
            A column of groups, which the check on held-out people keeps whole.
        positions : path or None
            A recording with the sensors' places, for drawing maps of a layout that is not standard.
        permutations : int
            Shuffles of the target in that check.
        n_jobs : int
        """
        places = None if positions is None else Path(positions).expanduser()
        if places is not None and not places.exists():
            raise InputError(f"positions is {positions}, which does not exist. Check the path.")
        people = load_cohort(cohort)
        found = find_patterns(self.predictor, people, rank, groups, permutations, n_jobs)
        return replace(found, positions=places)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a .npz file of arrays and JSON. Another file there is kept, unless `overwrite`."""
        path = Path(path).expanduser()
        if path.exists() and not overwrite and not self._is_stored_in(path):
            raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
        path.parent.mkdir(parents=True, exist_ok=True)
        model_file.save_model(self.predictor, path)

    def _is_stored_in(self, path: Path) -> bool:
        try:
            return _digest(model_file.load_model(path)) == _digest(self.predictor)
        except InputError:
            return False

    def __repr__(self) -> str:
        training, classes = self.predictor.training, self.predictor.classes
        text = f"Model of {training.target} by {self.method}, from {people(self.predictor.size)}"
        if classes is not None:
            text += f"; its classes are {', '.join(classes)}"
        else:
            text += f"; held-out error {np.mean(training.errors):.3g}{unit_of(training.target)}"
        return "\n".join([text, *self.notes])

    def _repr_html_(self) -> str:
        answer, *notes = repr(self).splitlines()
        return Summary(answer, notes)._repr_html_()


def _digest(predictor: Predictor) -> str:
    arrays, metadata = model_file.to_record(predictor)
    return digest(*arrays.values(), metadata["training"]["target"], metadata["training"]["errors"])


def load_model(path: str | Path) -> Model:
    """Open a model that `Model.save` or the benchmark wrote, in this release or an earlier one.

    The file holds arrays and JSON, so opening it runs no code.
    """
    return Model(model_file.load_model(path))


@parsed
def run_prediction(
    model: str | Path | Model | None,
    cohort: str | Path | Cohort | Mapping[str, str | Path | Cohort],
    *,
    results: str | Path | None = None,
    target: str | None = None,
    coverage: float = 0.9,
    compare: str | None = None,
    recentre: bool = False,
    site_mean: float | None = None,
    recentre_on: str | None = None,
    overwrite: bool = False,
) -> PredictionReport:
    """Predict a cohort, judge the predictions, and compare the gaps of its groups.

    Parameters
    ----------
    model : Model or path
    cohort : Cohort, or what `load_cohort` takes
    results : path or None
        A folder for predictions.csv, and for gaps.csv with `compare`.
    target, coverage, compare, ...
        The parameters of the `predict` notebook.

    Returns
    -------
    PredictionReport
    """
    if not isinstance(model, str | Path | Model):
        raise InputError(
            "A cohort was given, but no model. Set model to a model.npz from benchmark."
        )
    predictor = (model if isinstance(model, Model) else load_model(model)).predictor
    settings = PredictionSettings(target, coverage, compare, recentre, site_mean, recentre_on)
    report = predict(predictor, load_cohort(cohort), settings)
    tables = {"predictions.csv": report.predictions}
    if report.gaps is not None:
        tables["gaps.csv"] = report.gaps.reset_index()
    key = "" if results is None else digest(*(table.to_csv() for table in tables.values()))
    with open_results(
        results, ["predictions.csv", "gaps.csv"], "predict", key, overwrite
    ) as folder:
        folder.write({name: partial(storage.write_csv, table) for name, table in tables.items()})
    return report
