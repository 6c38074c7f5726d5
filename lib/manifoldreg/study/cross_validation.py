"""Fit the estimators on one training set, and predict its test set."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from manifoldreg.errors import InputError, check_count
from manifoldreg.geometry.matrices import Array, Indices, Matrix
from manifoldreg.models.covariances import Covariances
from manifoldreg.models.features import BandFeatures
from manifoldreg.models.layout import without_power
from manifoldreg.models.pipeline import make_classifier, make_regressor
from manifoldreg.models.ridge import RidgeGCV
from manifoldreg.models.targets import check_target
from manifoldreg.study import metrics
from manifoldreg.study.design import Design
from manifoldreg.study.splits import inner_folds

Ranks = tuple[int | None, ...]  # from several, each training set chooses
Prediction = tuple[Array, dict[str, float]]


@dataclass(frozen=True)
class CrossValidation:
    """What all splits share: the data, their design, and how a method becomes a pipeline."""

    X: Covariances
    design: Design
    regressor: Any
    reference: str
    seed: int = 0
    log_source_power: Matrix | None = None
    # A cache of the true target's predictions: the rank curve repeats some fits of the folds.
    predictions: dict[Hashable, Prediction] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_count("seed", self.seed, least=0)
        if self.design.classes is None:
            check_target(self.design.target, self.X)
        elif not isinstance(self.regressor, RidgeGCV):
            raise InputError(
                "The target is not numeric, so regressor does not apply. Leave it out."
            )

    def pipeline(self, method: str, rank: int | None) -> Pipeline:
        """The unfitted model. The methods "source" and "covariates" have no step for features."""
        if "+" not in method:
            return self.pipeline("identity+logdiag", None)[1:]
        projection, embedding = method.split("+")
        if self.design.classes is None:
            regressor = clone(self.regressor)
            return make_regressor(embedding, projection, rank, regressor, reference=self.reference)
        model = make_classifier(embedding, projection, rank, reference=self.reference)
        return model.set_params(classifier__alphas=self.regressor.alphas)

    def check_ranks(self, methods: list[str], rank: Any) -> Ranks:
        """The parameter `rank` as a tuple. A fault shows now, not in the fold that holds it."""
        ranks = tuple(rank) if np.ndim(rank) else (rank,)
        if not ranks:
            raise InputError("rank is an empty list. List some ranks, or leave rank out.")
        for method in (method for method in methods if "+" in method):
            for candidate in ranks:
                self.pipeline(method, candidate)["features"].check_data(self.X)
        return ranks


class Fold:
    """One split, with the work that its fits share.

    `cache` holds the latest method's features, for further targets. `means` holds the latest
    geometric means, for further methods.
    """

    def __init__(self, validation: CrossValidation, train: Indices, test: Indices) -> None:
        self.validation, self.train, self.test = validation, train, test
        self.X_train, self.X_test = validation.X.take(train), validation.X.take(test)
        self.cache: dict[tuple[str, int | None], tuple[Matrix, Matrix, dict]] = {}
        self.means: dict = {}

    def predict(self, method: str, ranks: Ranks, design: Design) -> Prediction:
        """The test rows' predictions or probabilities, and the rank and penalty that were used.

        `design` is the study's, or a permutation of it.
        """
        y, classes = design.target[self.train], design.classes
        if method == "chance":
            mean = y.mean() if classes is None else (y[:, None] == classes).mean(axis=0)
            return np.array([mean] * len(self.test)), {"rank": np.nan, "penalty": np.nan}

        rank = self._best_rank(method, ranks, design)
        if design is not self.validation.design:
            return self._fit_and_predict(method, rank, design)
        key = method, rank, self.train.tobytes(), self.test.tobytes()
        if key not in self.validation.predictions:
            self.validation.predictions[key] = self._fit_and_predict(method, rank, design)
        return self.validation.predictions[key]

    def _fit_and_predict(self, method: str, rank: int | None, design: Design) -> Prediction:
        y, classes = design.target[self.train], design.classes
        estimator = self.validation.pipeline(method, rank)[-1]
        train, test, decomposition = self._features(method, rank, y)
        options = {}
        if isinstance(self.validation.regressor, RidgeGCV):  # and not one of the user's own
            options = design.fit_options(self.train)
            options["cache"] = decomposition if design.covariates is None else None
        covariates = () if design.covariates is None else (design.covariates[self.test],)
        if classes is None:
            predicted = estimator.fit(train, y, **options).predict(test, *covariates)
        else:
            estimator.fit(train, y, classes=classes, **options)
            predicted = estimator.predict_proba(test, *covariates)
        return predicted, {
            "rank": rank or np.nan,
            "penalty": getattr(estimator, "alpha_", np.nan) if train.size else np.nan,
        }

    def loss(self, method: str, ranks: Ranks, design: Design) -> float:
        return metrics.loss(design.codes[self.test], self.predict(method, ranks, design)[0])

    @cached_property
    def _inner(self) -> list["Fold"]:
        splits = inner_folds(self.validation.design, self.train, self.validation.seed)
        return [Fold(self.validation, *split) for split in splits]

    def _best_rank(self, method: str, ranks: Ranks, design: Design) -> int | None:
        """The rank with the least loss in folds of the training set; None if it has no effect."""
        projection, _, embedding = method.partition("+")
        if not embedding or not BandFeatures(embedding, projection).uses_rank:
            return None

        def inner_loss(rank: int | None) -> float:
            losses = [len(fold.test) * fold.loss(method, (rank,), design) for fold in self._inner]
            return np.nansum(losses)

        best = min(ranks, key=inner_loss) if len(ranks) > 1 else ranks[0]
        return int(best or self.X_train.supported_rank())

    def _features(self, method: str, rank: int | None, y: Any) -> tuple[Matrix, Matrix, dict]:
        """The scaled features of the training and test rows, and a cache for the last step."""
        if rank == self.X_train.supported_rank():
            rank = None  # which also accepts subjects of a lower rank
        source = _computed_as(method, rank)
        self.cache = {key: entry for key, entry in self.cache.items() if key[0] == source}
        if source.startswith("supervised") or (source, rank) not in self.cache:
            train, test = self._inputs(source)
            steps = self.validation.pipeline(source, rank)[:-1]
            if "+" in source:
                target = y if source.startswith("supervised") else None
                train = steps["features"].fit_transform(train, target, cache=self.means)
            train = steps["scale"].fit_transform(train)
            self.cache[source, rank] = train, steps.transform(test), {}
        train, test, decompositions = self.cache[source, rank]
        if method.endswith("multiscale"):
            train, test = without_power(train), without_power(test)
        return train, test, decompositions.setdefault(method, {})

    def _inputs(self, method: str) -> tuple[Any, Any]:
        """The training and test rows of what the method reads: covariances, or source power."""
        if "+" in method:
            return self.X_train, self.X_test
        values = self.validation.log_source_power
        if method == "covariates" or values is None:
            values = np.empty((len(self.validation.X), 0))
        return values[self.train], values[self.test]


def _computed_as(method: str, rank: int | None) -> str:
    """The method whose features hold this one's, so that the two can share them."""
    if method == "supervised+geometric" and rank is None:
        return "unsupervised+geometric"  # the supervised subspace is the whole space
    return method.replace("multiscale", "multikernel")


def log_source_power(power: Array | None, X: Covariances) -> Array | None:
    """The features of the method "source": (rows, bands × regions)."""
    if power is None:
        return None
    if len(power) != len(X):
        raise InputError(f"source_power has {len(power)} rows. Pass one for each subject.")
    flat = np.reshape(power, (len(X), -1))
    positive = (np.isfinite(flat) & (flat > 0)).all(axis=1)
    if not positive.all():
        raise InputError(
            f"The source power of {X.subject(int(positive.argmin()))} is not all positive. Pass "
            "power, not its log."
        )
    return np.log(flat)
