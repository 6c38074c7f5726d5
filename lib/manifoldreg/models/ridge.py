"""The last step of a model: ridge regression, on a number or on classes."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import optimize, special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from manifoldreg.errors import check_choice
from manifoldreg.geometry.matrices import Array, Indices, Matrix
from manifoldreg.models.layout import layout_of
from manifoldreg.models.solver import KernelSolver, RidgeFit, RidgeSolver, TrainingSet
from manifoldreg.models.targets import check_classes, indicators

# With tens of thousands of features the best penalty can lie far above the paper's largest.
PENALTIES = {"wide": np.logspace(-7, 8, 151), "paper": np.logspace(-5, 3, 100)}
_WIDE_FOR_KERNELS = np.logspace(-9, 3, 49)  # which have a mean diagonal of one


class _Ridge(BaseEstimator):
    """The two ridge estimators take the same arguments about their rows.

    `groups` are left out together when the penalty is chosen, and `covariates` (rows, columns)
    carry no penalty. A `cache` keeps the decomposition of the features: pass the same dict to fit
    another target to the same features, groups and covariates.
    """

    # With scikit-learn's metadata routing, these arrive without being asked for.
    __metadata_request__fit: ClassVar = {"sample_weight": True, "groups": True, "covariates": True}
    __metadata_request__predict: ClassVar = {"covariates": True}

    alphas: Array
    fit_: RidgeFit

    def _solver(self, X: Any, cache: dict | None, **rows: Any) -> RidgeSolver | KernelSolver:
        """The decomposition of X, which a `cache` keeps for further targets."""
        cache = {} if cache is None else cache
        if "solver" in cache:
            return cache["solver"]
        penalties = np.asarray(self.alphas, float)
        if layout := layout_of(X):
            if np.array_equal(penalties, PENALTIES["wide"]):
                penalties = _WIDE_FOR_KERNELS
            cache["solver"] = KernelSolver(TrainingSet(X, **rows), penalties, layout)
        else:
            cache["solver"] = RidgeSolver(TrainingSet(X, **rows), penalties)
        return cache["solver"]

    @property
    def alpha_(self) -> float:
        return self.fit_.penalty

    @property
    def shares_(self) -> Array | None:
        """Each nested rank's share of the weight; for multikernel, then power's and Gaussian's."""
        return self.fit_.shares


class RidgeGCV(RegressorMixin, _Ridge):
    """scikit-learn's `RidgeCV(alphas)`, without its pass over the features for each penalty.

    The penalty `alpha_` has the least squared error on the rows, or groups, that are left out.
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
        cache: dict | None = None,
    ) -> Self:
        rows = {"groups": groups, "sample_weight": sample_weight, "covariates": covariates}
        self.fit_ = self._solver(X, cache, **rows).solve(np.asarray(y, dtype=float).reshape(-1, 1))
        return self

    @property
    def coef_(self) -> Array:
        return self.fit_.weights[:, 0]

    @property
    def intercept_(self) -> float:
        return float(self.fit_.offsets[0, 0])

    def predict(self, X: Matrix, covariates: Matrix | None = None) -> Array:
        return self.fit_.predict(np.asarray(X), covariates)[:, 0]


def make_ridge(penalties: str = "wide") -> RidgeGCV:
    """Ridge with one of the `PENALTIES`."""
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


class CalibratedRidge(ClassifierMixin, _Ridge):
    """`RidgeGCV` on the classes' indicators, with calibrated probabilities.

    `predict` gives the most probable class or, if `balanced`, the one that would be most probable
    if all were equally common.
    """

    __metadata_request__predict_proba: ClassVar = {"covariates": True}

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
        cache: dict | None = None,
        classes: np.ndarray | None = None,
    ) -> Self:
        """`classes`, sorted, are those of the whole cohort: a small fold may lack some."""
        self.classes_ = check_classes(y, len(X)) if classes is None else classes
        codes = np.searchsorted(self.classes_, np.ravel(y))
        rows = {"groups": groups, "sample_weight": sample_weight, "covariates": covariates}
        solver = self._solver(X, cache, **rows)
        self.fit_ = solver.solve(indicators(codes, len(self.classes_)))
        weights = solver.rows.roots[:, 0] ** 2
        self.calibration_ = Calibration.fit(self.fit_.left_out, codes[solver.rows.used], weights)
        counts = np.bincount(codes, sample_weight, len(self.classes_))
        self.priors_ = counts / counts.sum()
        return self

    def predict_proba(self, X: Matrix, covariates: Matrix | None = None) -> Matrix:
        return self.calibration_(self.fit_.predict(np.asarray(X), covariates))

    def predict(self, X: Matrix, covariates: Matrix | None = None) -> np.ndarray:
        evidence = self.predict_proba(X, covariates) / (self.priors_ if self.balanced else 1)
        return self.classes_[evidence.argmax(axis=1)]
