"""Fit ridge regression to one set of features, for as many targets as are asked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.models.layout import layout_of
from manifoldreg.models.multiscale import Evidence
from manifoldreg.models.spectrum import LeaveOut, Spectrum

_AROUND_THE_SIGNAL = np.logspace(-9, 3, 49)  # penalties for a Gram matrix with a unit diagonal


@dataclass(frozen=True)
class LinearFit:
    """A fitted ridge model, with the penalty that was chosen for it."""

    weights: Matrix  # (features, targets)
    offsets: Matrix  # (1 + covariates, targets); the first row is the intercept
    penalty: float
    left_out: Matrix  # each training row's prediction without it or its group
    shares: Array | None = None  # of each nested rank

    def predict(self, X: Matrix, covariates: Matrix | None = None) -> Matrix:
        predicted = X @ self.weights + self.offsets[0]
        return predicted if covariates is None else predicted + covariates @ self.offsets[1:]


class RidgeSolver:
    """Ridge, with the penalty that best predicts the rows, or groups, that are left out.

    The intercept and the covariates carry no penalty. Rows of weight zero are dropped.

    With multiscale features, each nested rank first gets its weight from the marginal likelihood.
    The penalty is then chosen as always: the likelihood's own is often too large.
    """

    def __init__(
        self,
        X: Any,
        penalties: Array,
        groups: Any = None,
        covariates: Matrix | None = None,
        sample_weight: Array | None = None,
    ) -> None:
        X, self.layout = np.asarray(X), layout_of(X)
        weights = np.ones(len(X)) if sample_weight is None else np.asarray(sample_weight, float)
        if weights.shape != (len(X),) or not (weights >= 0).all() or np.count_nonzero(weights) < 2:
            raise InputError("sample_weight needs one number for each subject, none negative.")
        if groups is not None and np.shape(groups) != (len(X),):
            raise InputError(f"groups has shape {np.shape(groups)}. Pass one for each subject.")
        self.used = weights > 0
        self.roots = np.sqrt(weights[self.used, None])
        self.groups = None if groups is None else pd.factorize(np.asarray(groups)[self.used])[0]
        self.centre = X.mean(axis=0)
        if sample_weight is not None:
            X = self.roots * (X[self.used] - self.centre)
        elif X.size and np.abs(self.centre).max() > 1e-12 * np.abs(X[0]).max():
            X = X - self.centre  # scaled features are centred already, and a copy would be large
        self.X = X
        unpenalised = (
            np.empty((len(X), 0)) if covariates is None else np.asarray(covariates)[self.used]
        )
        # Once centred, a label that no training row has gets no weight, whatever it is called.
        self.covariate_centre = unpenalised.mean(axis=0)
        self.unpenalised = self.roots * np.column_stack(
            [np.ones(len(X)), unpenalised - self.covariate_centre]
        )
        self.free = linalg.orth(self.unpenalised, rcond=1e-9)
        if self.free.shape[1] >= len(X):
            raise InputError(
                f"The covariates have as many columns or values as there are rows ({len(X)}). "
                "Use fewer."
            )

        self.axes: Matrix | None = None
        if self.layout:
            self.grams = np.array(
                [sum(X[:, band] @ X[:, band].T for band in bands) for bands in self.layout.values()]
            )
            self.grams /= np.mean(self.roots**2)
            self.evidence = Evidence(self.grams, self.free, self.groups)
            return
        if X.shape[1] >= len(X) - self.free.shape[1]:
            spectrum = Spectrum.of_gram(X @ X.T, self.free)
        else:
            spectrum, self.axes = Spectrum.of_tall(X, self.free)
        self.leave_out = LeaveOut(spectrum, np.asarray(penalties, float), self.groups)

    def solve(self, targets: Matrix) -> LinearFit:
        """Fit `targets` (rows, k) with one penalty."""
        targets = self.roots * targets[self.used]
        centred = targets - self.free @ (self.free.T @ targets)
        shares, emphasis = None, np.ones((self.X.shape[1], 1))
        if self.layout:
            shares = self.evidence.best_shares(centred)
            spectrum = Spectrum.of_gram(np.tensordot(shares, self.grams, 1), self.free)
            self.leave_out = LeaveOut(spectrum, _AROUND_THE_SIGNAL, self.groups)
            for share, bands in zip(shares, self.layout.values()):
                emphasis[np.r_[*bands]] = share / np.mean(self.roots**2)

        penalty, errors = self.leave_out.best(centred)
        values, vectors = self.leave_out.spectrum.values[:, None], self.leave_out.spectrum.vectors
        shrunk = vectors.T @ centred / (values + penalty)
        if self.axes is None:
            weights = emphasis * (self.X.T @ (vectors @ shrunk))
        else:
            weights = self.axes.T @ (np.sqrt(values) * shrunk)
        offsets = np.linalg.lstsq(self.unpenalised, targets - self.X @ weights, rcond=1e-9)[0]
        offsets[0] -= self.centre @ weights + self.covariate_centre @ offsets[1:]
        return LinearFit(weights, offsets, penalty, (targets - errors) / self.roots, shares)
