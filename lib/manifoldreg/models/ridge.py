"""The last step of a model: ridge regression, on a number (section 2.1) or on classes."""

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

Solver = RidgeSolver | KernelSolver
# With tens of thousands of features the best penalty can lie far above the paper's largest.
PENALTIES = {"wide": np.logspace(-7, 8, 151), "paper": np.logspace(-5, 3, 100)}
_WIDE_FOR_KERNELS = np.logspace(-9, 3, 49)  # which have a mean diagonal of one


class _Ridge(BaseEstimator):
    """The two ridge estimators take the same arguments about their rows.

    `groups` are left out together when the penalty is chosen, and `covariates` (rows, columns)
    carry no penalty. `fit` is `make_solver` and then `fit_with`. The solver does most of the work
    and never sees the target, so a permutation test makes it once.
    """

    # With scikit-learn's metadata routing, these arrive without being asked for.
    __metadata_request__fit: ClassVar = {"sample_weight": True, "groups": True, "covariates": True}
    __metadata_request__predict: ClassVar = {"covariates": True}

    alphas: Array
    fit_: RidgeFit

    def fit(
        self,
        X: Matrix,
        y: Any,
        sample_weight: Array | None = None,
        groups: Any = None,
        covariates: Matrix | None = None,
    ) -> Self:
        return self.fit_with(self.make_solver(X, sample_weight, groups, covariates), y)

    def make_solver(
        self,
        X: Matrix,
        sample_weight: Array | None = None,
        groups: Any = None,
        covariates: Matrix | None = None,
    ) -> Solver:
        rows = TrainingSet(X, groups, covariates, sample_weight)
        penalties = np.asarray(self.alphas, float)
        layout = layout_of(X)
        if layout is None:
            return RidgeSolver(rows, penalties)
        if np.array_equal(penalties, PENALTIES["wide"]):
            penalties = _WIDE_FOR_KERNELS
        return KernelSolver(rows, penalties, layout)

    def fit_with(self, solver: Solver, y: Any) -> Self:
        raise NotImplementedError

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
    The paper calls this generalised cross-validation (section 4.2; Golub et al., 1979).
    """

    def __init__(self, alphas: Array) -> None:
        self.alphas = alphas

    def fit_with(self, solver: Solver, y: Array) -> Self:
        self.fit_ = solver.solve(np.asarray(y, dtype=float).reshape(-1, 1))
        return self

    @property
    def coef_(self) -> Array:
        return self._linear_fit().weights[:, 0]

    @property
    def intercept_(self) -> float:
        return float(self._linear_fit().offsets[0, 0])

    def _linear_fit(self) -> RidgeFit:
        if self.fit_.gaussian is not None:
            raise AttributeError("The multikernel model is not linear, so it has no coefficients.")
        return self.fit_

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
        scores = _per_class(scores)
        n_classes = scores.shape[1]
        members = codes[:, None] == np.arange(n_classes)
        # Platt's softened labels keep the slope finite when the classes separate perfectly.
        doubt = 1 / (members.sum(axis=0)[codes, None] + 2)
        labels = np.where(members, 1 - doubt, doubt / (n_classes - 1))
        weights = weights[:, None] / weights.sum()

        def cost(parameters: Array) -> tuple[float, Array]:
            """The cross-entropy and its gradient. The slope comes first, and then the offsets."""
            logs = special.log_softmax(parameters[0] * scores + parameters[1:], axis=1)
            excess = weights * (np.exp(logs) - labels)
            gradient = np.append(np.vdot(excess, scores), excess.sum(axis=0))
            return -np.sum(weights * labels * logs), gradient

        start = np.append(2.0, np.zeros(n_classes))
        bounds = [(1e-2, None)] + [(None, None)] * n_classes
        best = optimize.minimize(cost, start, jac=True, bounds=bounds).x
        return cls(float(best[0]), best[1:])

    def __call__(self, scores: Matrix) -> Matrix:
        return special.softmax(self.slope * _per_class(scores) + self.offsets, axis=1)


def _per_class(scores: Matrix) -> Matrix:
    """Two classes share one indicator, so the first one's score is its complement."""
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

    def fit_with(self, solver: Solver, y: Any, classes: np.ndarray | None = None) -> Self:
        """`classes`, sorted, are those of the whole cohort: a small fold may lack some."""
        rows = solver.rows
        self.classes_ = check_classes(y, len(rows.used)) if classes is None else classes
        codes = np.searchsorted(self.classes_, np.ravel(y))
        self.fit_ = solver.solve(indicators(codes, len(self.classes_)))
        # Left-out scores are as uncertain as new subjects' will be, and fitted ones are not.
        self.calibration_ = Calibration.fit(self.fit_.left_out, codes[rows.used], rows.weights)
        counts = np.bincount(codes[rows.used], rows.weights, len(self.classes_))
        self.priors_ = counts / counts.sum()
        return self

    def predict_proba(self, X: Matrix, covariates: Matrix | None = None) -> Matrix:
        return self.calibration_(self.fit_.predict(np.asarray(X), covariates))

    def predict(self, X: Matrix, covariates: Matrix | None = None) -> np.ndarray:
        priors = self.priors_ if self.balanced else np.ones(len(self.classes_))
        return self.classes_[decide(self.predict_proba(X, covariates), priors)]


def decide(probabilities: Matrix, priors: Array) -> Indices:
    """The likeliest class if all were equally common, so that a rare one is found too."""
    # A class that the training set lacked is never chosen, and rounding errors break no tie.
    evidence = probabilities / np.where(priors > 0, priors, np.inf)
    return evidence.round(12).argmax(axis=1)
