"""Fit ridge regression to one set of kernels, for as many targets as are asked.

The weights minimise |y - X w|^2 + penalty |w|^2. With more features than rows they are found as
w = X^T a, where the dual weights `a` solve (X X^T + penalty I) a = y.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array, Indices, Matrix
from manifoldreg.models.kernels import Kernels
from manifoldreg.models.multikernel import BETTER_BY, TargetScale, curved_scales
from manifoldreg.models.multiscale import Evidence
from manifoldreg.models.spectrum import LeaveOut, Spectrum, residuals

_FEW_PENALTIES = np.logspace(-4, 2, 7)  # times the kernel's mean diagonal


class TrainingSet:
    """The rows to fit, their weights and groups, and what carries no penalty.

    `groups`, `covariates` and `weights` are given for all rows of the kernels.
    """

    def __init__(
        self,
        rows: Indices,
        groups: Any = None,
        covariates: Matrix | None = None,
        weights: Array | None = None,
    ) -> None:
        self.rows = rows
        self.weights = np.ones(len(rows)) if weights is None else weights[rows]
        self.roots = np.sqrt(self.weights[:, None])
        self.groups = None if groups is None else pd.factorize(np.asarray(groups)[rows])[0]
        self.covariates = covariates
        own = np.empty((len(rows), 0)) if covariates is None else covariates[rows]
        # Once centred, a label that no training row has gets no weight, whatever it is called.
        self.covariate_centre = own.mean(axis=0)
        centred = own - self.covariate_centre
        self.unpenalised = self.roots * np.column_stack([np.ones(len(rows)), centred])
        self.free = linalg.orth(self.unpenalised, rcond=1e-9)  # an orthonormal basis of them
        if self.free.shape[1] >= len(rows):
            raise InputError(
                f"The covariates have as many columns or values as there are rows ({len(rows)}). "
                "Use fewer."
            )

    def unexplained(self, targets: Matrix) -> Matrix:
        """What the intercept and the covariates leave of the training `targets`, weighted."""
        return residuals(self.free, self.roots * targets)

    def offsets(self, remainder: Matrix) -> Matrix:
        """The intercept and the covariates' weights, for what the signal leaves of the targets."""
        offsets = np.linalg.lstsq(self.unpenalised, self.roots * remainder, rcond=1e-9)[0]
        offsets[0] -= self.covariate_centre @ offsets[1:]  # as new rows come uncentred
        return offsets


@dataclass(frozen=True)
class Solution:
    """A ridge fit, and what was chosen for it."""

    coefficients: Matrix  # of `Kernels.combined`
    offsets: Matrix  # (1 + covariates, targets); the first row is the intercept
    shares: Array  # of each kernel
    penalty: float
    scale: TargetScale
    left_out: Matrix  # each training row's prediction without it or its group
    predicted: Matrix  # for all rows of the kernels


class Solver:
    """Ridge on a weighted sum of kernels. Plain ridge has only one.

    The kernels get their shares from the marginal likelihood. The penalty is then the one that
    best predicts the rows, or groups, that are left out: the likelihood's own is often too large.
    With a Gaussian kernel, the target's scale is chosen too.
    """

    def __init__(self, kernels: Kernels, training: TrainingSet, penalties: Array) -> None:
        self.kernels = kernels
        self.training = training
        self.penalties = penalties
        self.equal_shares = np.full(len(kernels.parts), 1 / len(kernels.parts))

    def solve(self, targets: Matrix) -> Solution:
        """Fit the training rows' `targets` (rows, k) with one set of shares, and one penalty."""
        training = self.training
        if len(self.kernels.parts) == 1:
            shares = self.equal_shares
            regressors, leave_out = self._at_equal_shares
        else:
            shares = self._evidence.best_shares(training.unexplained(targets))
            regressors, leave_out = self._decomposed(shares)
        scale, penalty, left_out = self._best_scale(targets, leave_out)
        scaled = scale.forward(targets)
        coefficients = self._coefficients(leave_out.spectrum, scaled, penalty)
        signal = regressors @ coefficients
        offsets = training.offsets(scaled - signal[training.rows])
        predicted = signal + offsets[0]
        if training.covariates is not None:
            predicted += training.covariates @ offsets[1:]
        predicted = scale.inverse(predicted)
        return Solution(coefficients, offsets, shares, penalty, scale, left_out, predicted)

    def predict_each(self, targets: Array, rows: Indices) -> Array:
        """Predict `rows` from each of many `targets` (training rows, targets, k).

        The kernels have equal shares, so that one decomposition serves all targets. Each target
        gets its own penalty, from a few. There must be no covariates.
        """
        training = self.training
        regressors, leave_out = self._at_equal_shares
        spectrum = leave_out.spectrum
        diagonal = spectrum.values.sum() / len(targets) or 1.0
        few = LeaveOut(spectrum, diagonal * _FEW_PENALTIES, training.groups)
        flat = targets.reshape(len(targets), -1)
        squares = np.sum(few.errors(training.unexplained(flat)) ** 2, axis=1)
        best = squares.reshape(-1, *targets.shape[1:]).sum(axis=2).argmin(axis=0)
        penalties = few.penalties[best].repeat(targets.shape[2])
        centred = regressors[rows] - regressors[training.rows].mean(axis=0)
        predicted = centred @ self._coefficients(spectrum, flat, penalties) + flat.mean(axis=0)
        return predicted.reshape(len(rows), *targets.shape[1:])

    @cached_property
    def _evidence(self) -> Evidence:
        training = self.training

        def grams_of(batch: Indices) -> Array:
            grams = self.kernels.among(training.rows[batch])
            grams *= training.roots[batch] * training.roots[batch].T
            return grams

        return Evidence(grams_of, training.free, training.groups, self.kernels.norms[training.rows])

    @cached_property
    def _at_equal_shares(self) -> tuple[Matrix, LeaveOut]:
        return self._decomposed(self.equal_shares)

    def _decomposed(self, shares: Array) -> tuple[Matrix, LeaveOut]:
        """The regressors of all rows, and what tells the training rows' errors from them."""
        training = self.training
        regressors = self.kernels.combined(shares, training.rows)
        weighted = regressors[training.rows]
        weighted *= training.roots
        if self.kernels.are_grams:
            spectrum = Spectrum.of_gram(weighted * training.roots.T, training.free)
        else:
            spectrum = Spectrum.of_tall(weighted, training.free)
        del weighted  # which can take a gigabyte
        return regressors, LeaveOut(spectrum, self.penalties, training.groups)

    def _coefficients(self, spectrum: Spectrum, targets: Matrix, penalty: float | Array) -> Matrix:
        coefficients = spectrum.coefficients(self.training.unexplained(targets), penalty)
        return self.training.roots * coefficients if self.kernels.are_grams else coefficients

    def _best_scale(
        self, targets: Matrix, leave_out: LeaveOut
    ) -> tuple[TargetScale, float, Matrix]:
        """The scale with the least left-out error, with its penalty and left-out predictions."""
        training = self.training
        curved = curved_scales(targets) if self.kernels.gaussians else []
        trials = []
        losses = []
        for scale in [TargetScale(), *curved]:
            scaled = scale.forward(targets)
            penalty, errors = leave_out.best(training.unexplained(scaled))
            left_out = scale.inverse(scaled - errors / training.roots)
            trials.append((scale, penalty, left_out))
            losses.append(np.sum(training.weights @ np.abs(left_out - targets)))
        losses[0] *= 1 - BETTER_BY  # the linear scale stays, unless another is clearly better
        return trials[np.argmin(losses)]
