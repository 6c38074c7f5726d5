"""Fit the estimators on one training set, and predict its test set."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from manifoldreg.errors import InputError, check_count
from manifoldreg.geometry.matrices import Array, Indices, Matrix
from manifoldreg.models.covariances import Covariances
from manifoldreg.models.features import BandFeatures
from manifoldreg.models.pipeline import make_classifier, make_regressor
from manifoldreg.models.ridge import RidgeGCV, Solver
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
        model = make_classifier(
            embedding, projection, rank, reference=self.reference, balanced=True
        )
        return model.set_params(classifier__alphas=self.regressor.alphas)

    def check_ranks(self, methods: list[str], rank: Any) -> Ranks:
        """The parameter `rank` as a tuple. A fault shows now, not in the fold that holds it."""
        ranks = tuple(rank) if np.ndim(rank) else (rank,)
        if not ranks:
            raise InputError("rank is an empty list. List some ranks, or leave rank out.")
        for method, candidate in product(methods, ranks):
            if "+" in method:
                self.pipeline(method, candidate)["features"].check_data(self.X)
        return ranks


@dataclass
class _Features:
    """One method's scaled features in one split, and its solver once that is made."""

    train: Matrix
    test: Matrix
    solver: Solver | None = None


class Fold:
    """One split. It keeps the latest method's features, so that further targets cost little."""

    def __init__(self, validation: CrossValidation, train: Indices, test: Indices) -> None:
        self.validation = validation
        self.train = train
        self.test = test
        self.X_train = validation.X.take(train)
        self.cache: dict[tuple[str, int | None], _Features] = {}

    def predict(self, method: str, ranks: Ranks, design: Design) -> Prediction:
        """The test rows' predictions or probabilities, and the rank and penalty that were used.

        `design` is the study's, or a permutation of it.
        """
        y = design.target[self.train]
        classes = design.classes
        if method == "chance":
            mean = y.mean() if classes is None else (y[:, None] == classes).mean(axis=0)
            return np.array([mean] * len(self.test)), {"rank": np.nan, "penalty": np.nan}

        rank = self._best_rank(method, ranks, design)
        is_highest = rank == self.X_train.supported_rank()
        # Left unset, the rank is the highest too, and test subjects of a lower one are accepted.
        features = self._features(method, None if is_highest else rank, y)
        estimator = self.validation.pipeline(method, rank)[-1]
        # Covariates are permuted with the target, so their solver cannot be used again.
        is_stale = features.solver is None or design.covariates is not None
        if is_stale and isinstance(self.validation.regressor, RidgeGCV):
            features.solver = estimator.make_solver(
                features.train, **design.fit_options(self.train)
            )
        covariates = None if design.covariates is None else design.covariates[self.test]
        if features.solver is None:  # a regressor of the user's own
            predicted = estimator.fit(features.train, y).predict(features.test)
        elif classes is None:
            predicted = estimator.fit_with(features.solver, y).predict(features.test, covariates)
        else:
            estimator.fit_with(features.solver, y, classes)
            predicted = estimator.predict_proba(features.test, covariates)
        penalty = getattr(estimator, "alpha_", np.nan) if features.train.size else np.nan
        return predicted, {"rank": rank or np.nan, "penalty": penalty}

    def loss(self, method: str, ranks: Ranks, design: Design) -> float:
        predicted, _ = self.predict(method, ranks, design)
        return metrics.loss(design.codes[self.test], predicted)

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
            return np.nansum(losses)  # a fold with one class has no AUC

        best = min(ranks, key=inner_loss) if len(ranks) > 1 else ranks[0]
        return int(best or self.X_train.supported_rank())

    def _features(self, method: str, rank: int | None, y: Any) -> _Features:
        """The method's features, from what is at hand where that is possible."""
        if method == "supervised+geometric" and rank is None:
            # All the filters together span the whole space, whatever the target is (equation 7).
            return self._features("unsupervised+geometric", rank, y)
        if method.startswith("supervised"):  # they depend on the target, so they are not kept
            return self._compute(method, rank, y)
        if (method, rank) not in self.cache:
            self.cache[method, rank] = self._compute(method, rank)
        return self.cache[method, rank]

    def _compute(self, method: str, rank: int | None, y: Any = None) -> _Features:
        # Features can take a gigabyte, so those of other methods go first.
        self.cache = {key: kept for key, kept in self.cache.items() if key[0] == method}
        steps = self.validation.pipeline(method, rank)[:-1]
        if "+" in method:
            train = steps["features"].fit_transform(self.X_train, y)
            test = steps["features"].transform(self.validation.X.take(self.test))
        else:
            values = self.validation.log_source_power
            if method == "covariates" or values is None:
                values = np.empty((len(self.validation.X), 0))
            train = values[self.train]
            test = values[self.test]
        return _Features(steps["scale"].fit_transform(train), steps["scale"].transform(test))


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
            f"The source power of {X.subject(positive.argmin())} is not all positive. Pass "
            "power, not its log."
        )
    return np.log(flat)
