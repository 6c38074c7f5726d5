"""Fit ridge regression to one set of features, for as many targets as are asked.

The weights minimise |y - X w|^2 + penalty |w|^2. With more features than rows they are found as
w = X^T a, where the dual weights `a` solve (X X^T + penalty I) a = y.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.models.layout import Layout
from manifoldreg.models.multikernel import BETTER_BY, GaussianKernel, TargetScale, curved_scales
from manifoldreg.models.multiscale import Evidence
from manifoldreg.models.spectrum import LeaveOut, Spectrum, residuals


@dataclass(frozen=True)
class RidgeFit:
    """A fitted ridge model, with the penalty that was chosen for it."""

    weights: Matrix  # (features, targets)
    offsets: Matrix  # (1 + covariates, targets); the first row is the intercept
    penalty: float
    left_out: Matrix  # each training row's prediction without it or its group
    shares: Array | None = None  # of each kernel
    # Only the multikernel model sets these:
    gaussian: GaussianKernel | None = None
    gaussian_weights: Matrix | None = None  # (training rows, targets)
    scale: TargetScale = field(default_factory=TargetScale)

    def predict(self, X: Matrix, covariates: Matrix | None = None) -> Matrix:
        given = 0 if covariates is None else np.shape(covariates)[1]
        if given != self.n_covariates:
            raise InputError(
                f"The model was fitted with {self.n_covariates} columns of covariates, but got "
                f"{given}. Pass the same columns to predict, as covariates."
            )
        predicted = X @ self.weights + self.offsets[0]
        if self.gaussian is not None and self.gaussian_weights is not None:
            predicted += self.gaussian(X) @ self.gaussian_weights
        if covariates is not None:
            predicted += covariates @ self.offsets[1:]
        return self.scale.inverse(predicted)

    def predict_from_signal(self, X: Matrix) -> Matrix:
        """With every covariate at zero, which for centred ones is their mean."""
        return self.predict(X, np.zeros((len(X), self.n_covariates)))

    @property
    def n_covariates(self) -> int:
        return len(self.offsets) - 1


class TrainingSet:
    """Features that are centred, and multiplied by the roots of their rows' weights.

    The intercept and the covariates carry no penalty. Rows of weight zero are dropped.
    """

    def __init__(
        self,
        X: Any,
        groups: Any = None,
        covariates: Matrix | None = None,
        sample_weight: Array | None = None,
    ) -> None:
        X = np.asarray(X)
        weights = np.ones(len(X)) if sample_weight is None else np.asarray(sample_weight, float)
        is_usable = (weights >= 0).all() and np.count_nonzero(weights) >= 2
        if weights.shape != (len(X),) or not is_usable:
            raise InputError("sample_weight needs one number for each subject, none negative.")
        if groups is not None and np.shape(groups) != (len(X),):
            raise InputError(f"groups has shape {np.shape(groups)}. Pass one for each subject.")
        self.used = weights > 0
        self.weights = weights[self.used]
        self.roots = np.sqrt(self.weights[:, None])
        self.groups = None
        if groups is not None:
            self.groups, _ = pd.factorize(np.asarray(groups)[self.used])

        self.centre = X.mean(axis=0)
        if sample_weight is not None:
            self.centre = weights @ X / weights.sum()
            X = self.roots * (X[self.used] - self.centre)
        elif X.size and np.abs(self.centre).max() > 1e-12 * np.abs(X[0]).max():
            X = X - self.centre  # scaled features are centred already, and a copy would be large
        self.X = X

        if covariates is None:
            covariates = np.empty((len(weights), 0))
        covariates = np.asarray(covariates)[self.used]
        # Once centred, a label that no training row has gets no weight, whatever it is called.
        self.covariate_centre = covariates.mean(axis=0)
        centred = covariates - self.covariate_centre
        self.unpenalised = self.roots * np.column_stack([np.ones(len(X)), centred])
        self.free = linalg.orth(self.unpenalised, rcond=1e-9)  # an orthonormal basis of them
        if self.free.shape[1] >= len(X):
            raise InputError(
                f"The covariates have as many columns or values as there are rows ({len(X)}). "
                "Use fewer."
            )

    def unexplained(self, targets: Matrix) -> Matrix:
        """What the intercept and the covariates leave of the used rows' `targets`, weighted."""
        return residuals(self.free, self.roots * targets)

    def offsets(self, targets: Matrix, fitted: Matrix, weights: Matrix) -> Matrix:
        """The intercept and the covariates' weights, given what the features have `fitted`."""
        offsets = np.linalg.lstsq(self.unpenalised, self.roots * targets - fitted, rcond=1e-9)[0]
        # New rows come uncentred, so the intercept takes up both centres.
        offsets[0] -= self.centre @ weights + self.covariate_centre @ offsets[1:]
        return offsets


class RidgeSolver:
    """Ridge, with the penalty that best predicts the rows, or groups, that are left out."""

    def __init__(self, rows: TrainingSet, penalties: Array) -> None:
        self.rows = rows
        self.axes: Matrix | None = None
        n_rows, n_features = rows.X.shape
        if n_features >= n_rows - rows.free.shape[1]:  # as tangent vectors nearly always are
            spectrum = Spectrum.of_gram(rows.X @ rows.X.T, rows.free)
        else:
            spectrum, self.axes = Spectrum.of_tall(rows.X, rows.free)
        self.leave_out = LeaveOut(spectrum, penalties, rows.groups)

    def solve(self, targets: Matrix) -> RidgeFit:
        """Fit `targets` (rows, k) with one penalty."""
        rows = self.rows
        spectrum = self.leave_out.spectrum
        targets = targets[rows.used]
        unexplained = rows.unexplained(targets)
        penalty, errors = self.leave_out.best(unexplained)
        shrunk = spectrum.shrunk(unexplained, penalty)
        if self.axes is None:
            weights = rows.X.T @ (spectrum.vectors @ shrunk)
        else:
            weights = self.axes.T @ (np.sqrt(spectrum.values[:, None]) * shrunk)
        offsets = rows.offsets(targets, rows.X @ weights, weights)
        return RidgeFit(weights, offsets, penalty, targets - errors / rows.roots)


class KernelSolver:
    """Ridge on a weighted sum of kernels: the multiscale model, or the multikernel model.

    Each block of the `layout` has a linear kernel. If relative power is among the blocks, there is
    a Gaussian kernel too, and the target's scale is chosen. The kernels get their shares from the
    marginal likelihood. The penalty is then chosen as always: the likelihood's own is often too
    large.
    """

    def __init__(self, rows: TrainingSet, penalties: Array, layout: Layout) -> None:
        self.rows = rows
        self.penalties = penalties
        self.blocks = layout.blocks
        self.mean_weight = rows.weights.mean()
        grams = []
        for block in self.blocks:
            bands = [rows.X[:, columns] for columns in block]
            grams.append(sum(band @ band.T for band in bands))
        self.gaussian = None
        if layout.power is not None:
            tangents = slice(layout.power.start)
            of_tangents = np.sum(grams[: len(layout.ranks)], axis=0)
            self.gaussian = GaussianKernel.fit(
                rows.X[:, tangents], rows.centre[tangents], of_tangents, rows.roots
            )
            grams.append(self.gaussian.gram(rows.roots))
        self.grams = np.array(grams) / self.mean_weight
        self.evidence = Evidence(self.grams, rows.free, rows.groups)

    def solve(self, targets: Matrix) -> RidgeFit:
        """Fit `targets` (rows, k) with one set of shares, and one penalty."""
        rows = self.rows
        targets = targets[rows.used]
        shares = self.evidence.best_shares(rows.unexplained(targets))
        kernel = np.tensordot(shares, self.grams, 1)
        spectrum = Spectrum.of_gram(kernel, rows.free)
        leave_out = LeaveOut(spectrum, self.penalties, rows.groups)
        scale, penalty, left_out = self._best_scale(targets, leave_out)

        scaled = scale.forward(targets)
        dual = spectrum.vectors @ spectrum.shrunk(rows.unexplained(scaled), penalty)
        # The linear kernels become weights on the features, so no training row need be kept.
        weights = rows.X.T @ dual / self.mean_weight
        for share, block in zip(shares, self.blocks):
            for columns in block:
                weights[columns] *= share
        gaussian_weights = None
        if self.gaussian is not None:  # its kernel comes last
            gaussian_weights = shares[-1] * rows.roots * dual / self.mean_weight
        offsets = rows.offsets(scaled, kernel @ dual, weights)
        return RidgeFit(
            weights, offsets, penalty, left_out, shares, self.gaussian, gaussian_weights, scale
        )

    def _best_scale(
        self, targets: Matrix, leave_out: LeaveOut
    ) -> tuple[TargetScale, float, Matrix]:
        """The scale with the least left-out error, with its penalty and left-out predictions."""
        curved = [] if self.gaussian is None else curved_scales(targets)
        trials = []
        losses = []
        for scale in [TargetScale(), *curved]:
            scaled = scale.forward(targets)
            penalty, errors = leave_out.best(self.rows.unexplained(scaled))
            left_out = scale.inverse(scaled - errors / self.rows.roots)
            trials.append((scale, penalty, left_out))
            losses.append(np.sum(self.rows.weights @ np.abs(left_out - targets)))
        losses[0] *= 1 - BETTER_BY  # the linear scale stays, unless another is clearly better
        return trials[np.argmin(losses)]
