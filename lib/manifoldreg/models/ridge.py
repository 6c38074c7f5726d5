"""The last step of a model: ridge regression, on a number or on classes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import optimize, special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from manifoldreg.errors import check_choice
from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.models.checks import Indices, check_classes, indicators
from manifoldreg.models.solvers import LinearFit, Solver, make_solver

# With tens of thousands of features the best penalty can lie far above the paper's largest.
PENALTIES = {"wide": np.logspace(-7, 8, 151), "paper": np.logspace(-5, 3, 100)}


class RidgeGCV(RegressorMixin, BaseEstimator):
    """scikit-learn's `RidgeCV(alphas)`, without its pass over the features for each penalty.

    The penalty `alpha_` has the least squared error on rows, or `groups`, that are left out.
    `n_bands` marks multiscale features, whose ranks are weighted first; `shares_` then holds
    each rank's part. `covariates` carry no penalty.
    """

    def __init__(self, alphas: Array) -> None:
        self.alphas = alphas

    def fit(
        self,
        X: Matrix,
        y: Array,
        sample_weight: Array | None = None,
        groups: Any = None,
        covariates: Matrix | None = None,
        n_bands: int | None = None,
    ) -> Self:
        rows = {"groups": groups, "sample_weight": sample_weight, "covariates": covariates}
        solver = make_solver(np.asarray(X), self.alphas, n_bands, **rows)
        return self.adopt(solver.solve(np.asarray(y, dtype=float).reshape(-1, 1)))

    def adopt(self, fit: LinearFit) -> Self:
        self.coef_, self.intercept_ = fit.weights[:, 0], float(fit.offsets[0, 0])
        self.fit_, self.alpha_, self.shares_ = fit, fit.penalty, fit.shares
        return self

    def predict(self, X: Matrix, covariates: Matrix | None = None) -> Array:
        return self.fit_.predict(np.asarray(X), covariates)[:, 0]


def make_ridge(penalties: str = "wide") -> RidgeGCV:
    check_choice("penalties", penalties, PENALTIES)
    return RidgeGCV(PENALTIES[penalties])


@dataclass(frozen=True)
class Calibration:
    """Probabilities from scores, as softmax(slope * score + offset)."""

    slope: float
    offsets: Array

    @classmethod
    def fit(cls, scores: Matrix, codes: Indices, weights: Array) -> "Calibration":
        """The slope stays positive: where nothing is learned, left-out scores run backwards."""
        scores, classes = _per_class(scores), np.arange(max(2, scores.shape[1]))
        members = codes[:, None] == classes
        # Platt's softened labels keep the slope finite when the classes separate perfectly.
        doubt = (1 / (members.sum(axis=0) + 2))[codes, None]
        labels = np.where(members, 1 - doubt, doubt / (len(classes) - 1))
        weights = weights[:, None] / weights.sum()

        def cost(parameters: Array) -> tuple[float, Array]:
            logs = special.log_softmax(parameters[0] * scores + parameters[1:], axis=1)
            excess = weights * (np.exp(logs) - labels)
            return -np.sum(weights * labels * logs), np.r_[np.vdot(excess, scores), excess.sum(0)]

        bounds = [(1e-2, None)] + [(None, None)] * len(classes)
        best = optimize.minimize(cost, np.r_[2.0, 0 * classes], jac=True, bounds=bounds).x
        return cls(float(best[0]), best[1:])

    def __call__(self, scores: Matrix) -> Matrix:
        return special.softmax(self.slope * _per_class(scores) + self.offsets, axis=1)


def _per_class(scores: Matrix) -> Matrix:
    return np.hstack([1 - scores, scores]) if scores.shape[1] == 1 else scores


def fit_classes(solver: Solver, codes: Indices, n_classes: int) -> tuple[LinearFit, Calibration]:
    """Regress on 0 and 1, and calibrate on the predictions for rows that were left out."""
    fit = solver.solve(indicators(codes, n_classes))
    return fit, Calibration.fit(fit.left_out, codes[solver.used], solver.roots[:, 0] ** 2)


class CalibratedRidge(ClassifierMixin, BaseEstimator):
    """`RidgeGCV` on the classes' indicators, with calibrated probabilities.

    `predict` gives the most probable class or, if `balanced`, the one that would be most probable
    if all were equally common.
    """

    def __init__(self, alphas: Array, balanced: bool = False) -> None:
        self.alphas = alphas
        self.balanced = balanced

    def fit(
        self,
        X: Matrix,
        y: Any,
        sample_weight: Array | None = None,
        groups: Any = None,
        covariates: Matrix | None = None,
        n_bands: int | None = None,
    ) -> Self:
        self.classes_, codes = check_classes(y, len(X))
        rows = {"groups": groups, "sample_weight": sample_weight, "covariates": covariates}
        solver = make_solver(np.asarray(X), self.alphas, n_bands, **rows)
        self.fit_, self.calibration_ = fit_classes(solver, codes, len(self.classes_))
        counts = np.bincount(codes, sample_weight)
        self.priors_ = counts / counts.sum()
        return self

    def predict_proba(self, X: Matrix, covariates: Matrix | None = None) -> Matrix:
        return self.calibration_(self.fit_.predict(np.asarray(X), covariates))

    def predict(self, X: Matrix) -> np.ndarray:
        evidence = self.predict_proba(X) / (self.priors_ if self.balanced else 1)
        return self.classes_[evidence.argmax(axis=1)]
