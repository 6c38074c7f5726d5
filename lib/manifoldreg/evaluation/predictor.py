"""A fitted model with what it needs to judge new people: intervals, flags and the gap."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from manifoldreg.errors import InputError
from manifoldreg.evaluation import metrics
from manifoldreg.evaluation.covariates import Covariate
from manifoldreg.evaluation.training import Memory, People, Training, matched, mean_log_powers
from manifoldreg.evaluation.uncertainty import conformal_half_width
from manifoldreg.geometry.matrices import Array, Matrix, Stack, congruence
from manifoldreg.models.checks import Covariances, Indices, check_covariances
from manifoldreg.models.scaling import Standardise

_OTHER_UNIT = 1e3  # in power; the nearest unit, a factor of 1,000 in amplitude, gives 1e6
_FAR_IN_POWER = 10
_FAR_IN_FEATURES = 1.25
TRAINED_ON = "trained on, so predicted from the other folds"


@dataclass(frozen=True)
class NewSite:
    """The rows that stand for a new site's typical people, and their mean target."""

    rows: Indices
    mean: float


@dataclass(frozen=True)
class Predictor:
    model: Pipeline
    training: Training
    memory: Memory | None = None  # the first release's models have none
    covariates: list[Covariate] = field(default_factory=list)
    # Multiscale features are not standardised, and overall power would hide a faulty sensor.
    spreads: Array | None = None

    @classmethod
    def fit(
        cls,
        model: Pipeline,
        cohort: People,
        y: pd.Series,
        held_out: pd.DataFrame,
        *,
        checked: Covariances | None = None,
        groups: Any = None,
        covariates: Matrix | None = None,
    ) -> "Predictor":
        """Fit `model` on everyone. `held_out` is its predictions from `compare_methods`."""
        X = checked or check_covariances(cohort.covariances, cohort.subjects, list(cohort.bands))
        features = model[:-1].fit_transform(X, y)
        options = {"groups": groups, "covariates": covariates}
        options["n_bands"] = len(X.bands) if model["features"].is_nested else None
        given = {name: value for name, value in options.items() if value is not None}
        model[-1].fit(features, y.to_numpy(), **given)

        if hasattr(model[-1], "classes_"):
            columns, gaps, line = [f"p_{name}" for name in model[-1].classes_], np.empty(0), []
        else:
            columns, gaps = ["y_pred"], (held_out["y_pred"] - held_out["y_true"]).to_numpy()
            line = np.polyfit(held_out["y_true"], gaps, 1).tolist()
        spreads = None
        if model["features"].is_nested:
            spreads = Standardise().fit(features).scale_
        training = Training(
            str(y.name),
            list(cohort.ch_names),
            dict(cohort.bands),
            cohort.sensor,
            cohort.average_reference,
            np.quantile(_total_power(X.array), [0, 0.5, 1]).tolist(),
            float(np.quantile(_distance(features, spreads), 0.99)),
            np.sort(np.abs(gaps)).tolist(),
            line,
        )
        own = _in_cohort_order(held_out, columns, cohort.subjects)
        memory = None if own is None else Memory.of(X.array, own)
        return cls(model, training, memory, spreads=spreads)

    @property
    def classes(self) -> np.ndarray | None:
        return getattr(self.model[-1], "classes_", None)

    @property
    def method(self) -> str:
        return f"{self.model['features'].projection}+{self.model['features'].embedding}"

    @property
    def size(self) -> int:
        """How many rows it was trained on."""
        return len(self.training.errors if self.memory is None else self.memory.held_out)

    @property
    def training_mean(self) -> float:
        """The mean target. Least squares makes it the mean prediction, so the intercept."""
        return float(self.model[-1].fit_.offsets[0, 0])

    def predict(
        self,
        cohort: People,
        coverage: float = 0.9,
        channel_key: Callable[[str], str] = str,
        covariates: Matrix | None = None,
        site: NewSite | None = None,
    ) -> pd.DataFrame:
        """The columns of predictions.csv, but for the gaps. `attrs["shift"]` is `cohort_shift`.

        Channels whose names have the same `channel_key` are taken to be the same.
        """
        if self.covariates and covariates is None:
            raise InputError("The model needs covariates. Use manifoldreg.load_model to open it.")
        stack = matched(self.training, cohort, channel_key)
        X = check_covariances(stack, cohort.subjects, list(self.training.bands))
        known = np.full(len(X), -1) if self.memory is None else self.memory.recognise(X.array)
        if site is None:
            self._check_unit(X)
            features = self.model[:-1].transform(X)
        else:
            X, features = self._recentred(X, site.rows)
        columns = self._outputs(features, covariates, known, coverage, site)

        power, (lowest, _, highest) = _total_power(X.array), self.training.power
        distance = _distance(features, self.spreads) / self.training.distance
        unlike = distance > _FAR_IN_FEATURES
        scaled = (power < lowest / _FAR_IN_POWER) | (power > highest * _FAR_IN_POWER)
        flags = {
            "unlike the training cohort": unlike,
            "power outside the training range": scaled,
            "rank below the model's": X.ranks.min(axis=1) < self.model["features"].rank_,
            TRAINED_ON: known >= 0,
        }
        table = pd.DataFrame({"subject": cohort.subjects} | columns)
        table["distance"], table["outlier"] = distance, unlike | scaled
        table["flag"] = ["; ".join(k for k, v in flags.items() if v[i]) for i in range(len(X))]
        table["trained_on"] = known >= 0
        table.attrs["shift"] = cohort_shift(features[known < 0])
        return table

    def with_gaps(self, predictions: pd.DataFrame, true: Array) -> pd.DataFrame:
        """Add y_true, the gap, and the gap less what the training folds expect at that value."""
        gap = predictions["y_pred"] - true
        expected = np.polyval(self.training.gap_line, true)
        return predictions.assign(y_true=true, gap=gap, gap_corrected=gap - expected)

    def _outputs(
        self,
        features: Matrix,
        covariates: Matrix | None,
        known: Indices,
        coverage: float,
        site: NewSite | None,
    ) -> dict[str, Array]:
        last, extra = self.model[-1], () if covariates is None else (covariates,)
        if self.classes is None:
            output = last.predict(features, *extra)[:, None]
        else:
            output = last.predict_proba(features, *extra)
        if site is not None:
            output += site.mean - output[site.rows].mean()
        if self.memory is not None:
            output[known >= 0] = self.memory.held_out[known[known >= 0]]
        if self.classes is not None:
            return metrics.class_columns(self.classes, output, last.priors_)
        predicted = output[:, 0]
        half_width = conformal_half_width(np.array(self.training.errors), coverage)
        return {"y_pred": predicted, "low": predicted - half_width, "high": predicted + half_width}

    def _check_unit(self, X: Covariances) -> None:
        ratio = np.median(_total_power(X.array)) / self.training.power[1]
        if not 1 / _OTHER_UNIT < ratio < _OTHER_UNIT:
            raise InputError(
                f"The cohort's power is {ratio:.2g} times that of the model's training cohort, so "
                "their units differ. Convert the cohort to the model's unit."
            )

    def _recentred(self, X: Covariances, rows: Indices) -> tuple[Covariances, Matrix]:
        """Move the mean of `rows` to the training mean: first the gains, then what is left."""
        stack: Stack
        if self.memory is None:
            ratio = np.median(_total_power(X.array[rows])) / self.training.power[1]
            stack = X.array / ratio
        else:
            gains = np.exp((self.memory.log_powers - mean_log_powers(X.array[rows])) / 2)
            stack = X.array * gains[:, :, None] * gains[:, None, :]
        if self.training.average_reference:
            stack = congruence(stack, np.eye(stack.shape[-1]) - 1 / stack.shape[-1])
        X = Covariances(stack, X.all_ranks, X.subjects, X.bands, X.rows)
        steps = deepcopy(self.model[:-1])
        steps["features"].move_references(X.take(rows))
        features = steps.transform(X)
        return X, features - features[rows].mean(axis=0)


def cohort_shift(features: Matrix) -> float:
    """How far the mean of scaled features lies from the training mean, against their spread.

    Sampling alone is taken off, so that it is near zero for people like those in training.
    """
    if len(features) < 5:
        return np.nan
    mean, spread = features.mean(axis=0), features.var(axis=0, ddof=1).sum()
    return float(np.sqrt(max(0, mean @ mean / spread - 1 / len(features)))) if spread else np.nan


def _in_cohort_order(held_out: pd.DataFrame, columns: list[str], subjects: list[str]) -> Any:
    """Each subject's out-of-fold output, or None if some have none."""
    if "subject" not in held_out:
        return None
    means = held_out.groupby("subject")[columns].mean()
    by_number = pd.api.types.is_integer_dtype(means.index)
    own = means.reindex(range(len(subjects)) if by_number else subjects)
    return None if own.isna().any(axis=None) else own.to_numpy()


def _total_power(covariances: Stack) -> Array:
    return np.einsum("sbcc->s", covariances)


def _distance(features: Array, spreads: Array | None) -> Array:
    standardised = features if spreads is None else features / spreads
    return np.linalg.norm(standardised, axis=1) / np.sqrt(features.shape[1])
