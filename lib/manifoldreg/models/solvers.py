"""Fit linear models to one set of features, for as many targets as are asked."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.models import multiscale
from manifoldreg.models.spectrum import LeaveOut, Spectrum

_AROUND_THE_SIGNAL = np.logspace(-9, 3, 49)  # penalties for a Gram matrix with a unit diagonal


@dataclass(frozen=True)
class LinearFit:
    weights: Matrix  # (features, targets)
    offsets: Matrix  # (1 + covariates, targets); the first row is the intercept
    penalty: float
    left_out: Matrix  # each training row's prediction without it or its group
    shares: Array | None = None  # of each nested rank

    def predict(self, X: Matrix, covariates: Matrix | None = None) -> Matrix:
        predicted = X @ self.weights + self.offsets[0]
        return predicted if covariates is None else predicted + covariates @ self.offsets[1:]


class _Solver:
    """The intercept and the covariates carry no penalty. Rows of weight zero are dropped."""

    def __init__(
        self,
        X: Matrix,
        groups: Array | None = None,
        covariates: Matrix | None = None,
        sample_weight: Array | None = None,
    ) -> None:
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
        columns = (
            [np.ones(len(weights))] if covariates is None else [np.ones(len(weights)), covariates]
        )
        self.design = self.roots * np.column_stack(columns)[self.used]
        self.free = linalg.orth(self.design, rcond=1e-9)
        if self.free.shape[1] >= len(self.X):
            raise InputError(
                f"The covariates have as many columns or values as there are people ({len(X)}). "
                "Use fewer."
            )

    def solve(self, targets: Matrix) -> LinearFit:
        """Fit `targets` (rows, k) with one penalty."""
        raise NotImplementedError

    def _fit(
        self,
        targets: Matrix,
        weights: Matrix,
        penalty: float,
        errors: Matrix,
        shares: Array | None = None,
    ) -> LinearFit:
        offsets = np.linalg.lstsq(self.design, targets - self.X @ weights, rcond=1e-9)[0]
        offsets[0] -= self.centre @ weights
        return LinearFit(weights, offsets, penalty, (targets - errors) / self.roots, shares)


class RidgeSolver(_Solver):
    """Ridge, with the penalty that best predicts rows or groups that are left out."""

    def __init__(self, X: Matrix, penalties: Array, **rows: Any) -> None:
        super().__init__(X, **rows)
        self.axes: Matrix | None = None
        if X.shape[1] >= len(self.X) - self.free.shape[1]:
            self.spectrum = Spectrum.of_gram(self.X @ self.X.T, self.free)
        else:
            self.spectrum, self.axes = Spectrum.of_tall(self.X, self.free)
        self.leave_out = LeaveOut(self.spectrum, np.asarray(penalties, float), self.groups)

    def solve(self, targets: Matrix) -> LinearFit:
        targets, values = self.roots * targets[self.used], self.spectrum.values[:, None]
        centred = targets - self.free @ (self.free.T @ targets)
        penalty, errors = self.leave_out.best(centred)
        shrunk = self.spectrum.vectors.T @ centred / (values + penalty)
        if self.axes is None:
            weights = self.X.T @ (self.spectrum.vectors @ shrunk)
        else:
            weights = self.axes.T @ (np.sqrt(values) * shrunk)
        return self._fit(targets, weights, penalty, errors)


class MultiscaleSolver(_Solver):
    """Ridge with a weight for each nested rank, from the marginal likelihood.

    The penalty is then chosen as in plain ridge: the likelihood's own is often too large.
    """

    def __init__(self, X: Matrix, n_bands: int, **rows: Any) -> None:
        super().__init__(X, **rows)
        self.columns = multiscale.rank_columns(X.shape[1], n_bands)
        self.grams = np.zeros((len(self.columns), len(self.X), len(self.X)))
        for gram, bands in zip(self.grams, self.columns):
            for band in bands:
                gram += self.X[:, band] @ self.X[:, band].T
            gram /= np.mean(self.roots**2)

    @cached_property
    def evidence(self) -> multiscale.Evidence:
        return multiscale.Evidence(self.grams, self.free, self.groups)

    def solve(self, targets: Matrix) -> LinearFit:
        targets = self.roots * targets[self.used]
        centred = targets - self.free @ (self.free.T @ targets)
        shares = self.evidence.best_shares(centred)
        spectrum = Spectrum.of_gram(np.tensordot(shares, self.grams, 1), self.free)
        penalty, errors = LeaveOut(spectrum, _AROUND_THE_SIGNAL, self.groups).best(centred)
        shrunk = spectrum.vectors.T @ centred / (spectrum.values[:, None] + penalty)
        weights = self.X.T @ (spectrum.vectors @ shrunk) / np.mean(self.roots**2)
        for share, bands in zip(shares, self.columns):
            for band in bands:
                weights[band] *= share
        return self._fit(targets, weights, penalty, errors, shares)


Solver = RidgeSolver | MultiscaleSolver


def make_solver(X: Matrix, penalties: Array, n_bands: int | None, **rows: Any) -> Solver:
    """`n_bands` is given for multiscale features alone."""
    if n_bands is None:
        return RidgeSolver(X, penalties, **rows)
    return MultiscaleSolver(X, n_bands, **rows)
