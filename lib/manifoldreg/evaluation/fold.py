"""Fit methods on one training set and predict its test set, computing nothing twice."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from sklearn.base import clone

from manifoldreg.evaluation import metrics
from manifoldreg.evaluation.methods import Variant
from manifoldreg.evaluation.splits import inner_folds
from manifoldreg.evaluation.task import Task
from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.models.checks import Indices, indicators
from manifoldreg.models.ridge import RidgeGCV, fit_classes
from manifoldreg.models.scaling import Standardise
from manifoldreg.models.solvers import Solver, make_solver

Key = tuple[str, int | None]  # a method, and the rank that it uses
Pair = tuple[Matrix, Matrix]  # features of the training rows, and of the test rows


@dataclass(frozen=True)
class Outcome:
    predicted: Array  # (test rows,), or (test rows, classes) probabilities
    rank: float = np.nan
    penalty: float = np.nan
    # The loss less the baseline's: for the true target, and then for each shuffle.
    gains: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Job:
    train: Indices
    test: Indices
    variants: Sequence[Variant]
    permuted: Variant | None = None
    shuffles: Indices = field(default_factory=lambda: np.empty((0, 0), int))


def run_job(task: Task, job: Job) -> dict[Variant, Outcome]:
    fold, outcomes = Fold(task, job.train, job.test), {}
    # Multiscale goes first, since its top rank is the geometric method's features.
    for variant in sorted(job.variants, key=lambda v: not v.method.endswith("multiscale")):
        outcome = fold.run(variant)
        if variant == job.permuted:
            tasks = [task, *map(task.shuffled, job.shuffles)]
            gains = np.array([fold.gain(variant, other) for other in tasks])
            outcome = Outcome(outcome.predicted, outcome.rank, outcome.penalty, gains)
        outcomes[variant] = outcome
        fold.forget()
    return outcomes


class Fold:
    """Its methods take a `task` only to run the same rows with shuffled targets."""

    def __init__(self, task: Task, train: Indices, test: Indices) -> None:
        self.task, self.train, self.test = task, train, test
        self.X_train, self.X_test = task.X.take(train), task.X.take(test)
        self.outcomes: dict[Key, Outcome] = {}
        self.top_ranks: dict[Key, Pair] = {}
        self.scaled: dict[Key, Pair] = {}
        self.solvers: dict[Key, Solver] = {}

    @cached_property
    def inner(self) -> list["Fold"]:
        return [Fold(self.task, *split) for split in inner_folds(self.task, self.train)]

    def forget(self) -> None:
        """Free what only shuffled targets would use again."""
        for fold in [self, *vars(self).get("inner", [])]:
            fold.scaled.clear()
            fold.solvers.clear()

    def run(self, variant: Variant, task: Task | None = None) -> Outcome:
        task = task or self.task
        if variant.method == "chance":
            return Outcome(self._chance(task))
        key = self._key(variant.method, self._best_rank(variant, task))
        if task is not self.task:
            return self._fit(key, task)
        if key not in self.outcomes:
            self.outcomes[key] = self._fit(key, task)
        return self.outcomes[key]

    def gain(self, variant: Variant, task: Task) -> float:
        baseline = Variant("chance" if task.covariates is None else "covariates")
        return self.loss(variant, task) - self.loss(baseline, task)

    def loss(self, variant: Variant, task: Task) -> float:
        return metrics.loss(task.y[self.test], self.run(variant, task).predicted)

    def _chance(self, task: Task) -> Array:
        y = task.y[self.train]
        if task.classes is None:
            return np.full(len(self.test), y.mean())
        return np.tile(np.bincount(y, minlength=len(task.classes)) / len(y), (len(self.test), 1))

    def _uses_rank(self, method: str) -> bool:
        return "+" in method and self.task.features(method, None).uses_rank

    def _best_rank(self, variant: Variant, task: Task) -> int | None:
        if len(variant.ranks) == 1 or not self._uses_rank(variant.method):
            return variant.ranks[0]

        def error(rank: int | None) -> float:
            single = Variant(variant.method, (rank,))
            return np.nansum([len(fold.test) * fold.loss(single, task) for fold in self.inner])

        return min(variant.ranks, key=error)

    def _key(self, method: str, rank: int | None) -> Key:
        """Equal models get equal keys."""
        if not self._uses_rank(method):
            return method, None
        top = self.X_train.supported_rank()
        if rank in (None, top) and method in ("supervised+geometric", "supervised+multiscale"):
            method = f"un{method}"  # the supervised subspace is then the whole space
        # None accepts people of a lower rank, and so can stand in for the same rank by number.
        return method, None if rank == top else rank

    def _fit(self, key: Key, task: Task) -> Outcome:
        method, rank = key
        follows_target = method.startswith("supervised")
        if key not in self.scaled or follows_target:
            train, test = self._features(key, task)
            scale = Standardise().fit(train, n_bands=self._nested_bands(method))
            self.scaled[key] = scale.transform(train), scale.transform(test)
        train, test = self.scaled[key]
        used = (rank or self.X_train.supported_rank()) if self._uses_rank(method) else np.nan
        y = task.y[self.train]
        if not isinstance(task.regressor, RidgeGCV):
            model = clone(task.regressor).fit(train, y)
            return Outcome(model.predict(test), used, getattr(model, "alpha_", np.nan))

        known, asked = (None, None)
        if task.covariates is not None:
            known, asked = task.covariates[self.train], task.covariates[self.test]
        if key not in self.solvers or follows_target or known is not None:
            groups = None if task.groups is None else task.groups[self.train]
            self.solvers[key] = make_solver(
                train,
                task.regressor.alphas,
                self._nested_bands(method),
                groups=groups,
                covariates=known,
            )
        if task.classes is None:
            fit = self.solvers[key].solve(y[:, None])
            predicted = fit.predict(test, asked)[:, 0]
        else:
            fit, calibration = fit_classes(self.solvers[key], y, len(task.classes))
            predicted = calibration(fit.predict(test, asked))
        return Outcome(predicted, used, fit.penalty if train.size else np.nan)

    def _nested_bands(self, method: str) -> int | None:
        return len(self.task.X.bands) if method.endswith("multiscale") else None

    def _features(self, key: Key, task: Task) -> Pair:
        method, rank = key
        if method == "covariates":
            return np.empty((len(self.train), 0)), np.empty((len(self.test), 0))
        if method == "source":
            assert task.source is not None
            return task.source[self.train], task.source[self.test]
        if key in self.top_ranks:
            return self.top_ranks.pop(key)
        features, y = task.features(method, rank), task.y[self.train]
        if task.classes is not None:
            present, codes = np.unique(y, return_inverse=True)
            y = indicators(codes, len(present))
        train = np.asarray(
            features.fit_transform(self.X_train, y if features.uses_target else None)
        )
        test = np.asarray(features.transform(self.X_test))
        if method == "unsupervised+multiscale":
            bands, width = len(task.X.bands), features.rank_ * (features.rank_ + 1) // 2
            first, second = (
                part.reshape(len(part), bands, -1)[:, :, :width].reshape(len(part), -1)
                for part in (train, test)
            )
            self.top_ranks["unsupervised+geometric", rank] = first, second
        return train, test
