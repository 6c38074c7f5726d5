"""How alike each two rows are, by each kernel of a model. The target plays no part in this."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from manifoldreg.geometry.matrices import Array, Indices, Matrix, Stack
from manifoldreg.models.layout import Layout
from manifoldreg.models.multikernel import MOST_EXACT, GaussianKernel
from manifoldreg.models.multiscale import shuffled

LANDMARKS = 500  # rows that stand for all in a large cohort's Gaussian kernel


def uses_grams(n_train: int, n_features: int, is_plain: bool) -> bool:
    """Whether to work on matrices of rows by rows, and not on the features themselves."""
    if is_plain:
        return n_features >= n_train - 1  # as tangent vectors nearly always are
    return n_train <= MOST_EXACT or n_features + LANDMARKS >= n_train


@dataclass(frozen=True)
class Kernels:
    """The linear kernels, and then the Gaussian ones, among a set of rows.

    Each part is a Gram matrix (rows, rows), or else features (rows, columns) whose product with
    themselves is that matrix. Any training set among the rows is a slice of the parts.
    """

    parts: list[Matrix]
    are_grams: bool
    is_plain: bool  # whether it is the one kernel of plain ridge
    blocks: list[list[slice]]  # the columns of the features in each linear kernel
    gaussians: list[GaussianKernel] = field(default_factory=list)
    whiteners: list[Matrix] = field(default_factory=list)  # from each one's landmarks to its part

    @classmethod
    def of(
        cls,
        X: Matrix,
        layout: Layout | None,
        reference: Indices,
        n_train: int,
        weights: Array | None = None,
    ) -> Self:
        """The kernels of scaled features. Only the `reference` rows shape the Gaussian ones."""
        blocks = layout.blocks if layout else [[slice(None)]]
        are_grams = uses_grams(n_train, X.shape[1], is_plain=layout is None)
        parts: list[Any] = []
        for block in blocks:
            bands = [X[:, columns] for columns in block]
            parts.append(sum(band @ band.T for band in bands) if are_grams else np.hstack(bands))
        kernels = cls(parts, are_grams, layout is None, blocks)
        weights = np.ones(len(X)) if weights is None else weights
        sample = reference[shuffled(kernels.norms[reference])[:MOST_EXACT]]
        for columns, most in layout.curved if layout else []:
            gaussian = GaussianKernel.fit(X[sample, columns], columns.start, weights[sample], most)
            landmarks = slice(None) if are_grams else sample[:LANDMARKS]
            gaussian = replace(gaussian, landmarks=gaussian.components(X)[landmarks])
            part = gaussian(X)
            if not are_grams:  # Nyström's approximation
                values, vectors = np.linalg.eigh(part[landmarks])
                kept = values > 1e-9 * values[-1]
                kernels.whiteners.append(vectors[:, kept] / np.sqrt(values[kept]))
                part = part @ kernels.whiteners[-1]
            kernels.parts.append(part)
            kernels.gaussians.append(gaussian)
        return kernels

    def first(self, count: int) -> Self:
        """Only this many of the linear kernels."""
        return type(self)(self.parts[:count], self.are_grams, self.is_plain, self.blocks[:count])

    @property
    def norms(self) -> Array:
        """The first kernel's diagonal."""
        first = self.parts[0]
        return first.diagonal() if self.are_grams else np.vecdot(first, first)

    def among(self, rows: Indices) -> Stack:
        """(kernels, rows, rows)."""
        grams = np.empty((len(self.parts), len(rows), len(rows)))
        for gram, part in zip(grams, self.parts):
            own = part[rows]
            gram[:] = own.take(rows, axis=1) if self.are_grams else own @ own.T
        return grams

    def combined(self, shares: Array, train: Indices) -> Matrix:
        """The regressors of all rows: their weighted kernel with the `train` rows, or features."""
        if not self.are_grams:
            return np.hstack([np.sqrt(share) * part for share, part in zip(shares, self.parts)])
        total = shares[0] * self.parts[0]
        for share, part in zip(shares[1:], self.parts[1:]):
            total += share * part
        return total.take(train, axis=1)

    def weights(
        self, X: Matrix, shares: Array, coefficients: Matrix
    ) -> tuple[Matrix, list[Matrix]]:
        """The `coefficients` of `combined`, as weights on X and on each Gaussian's landmarks.

        All rows must have been trained on. The linear kernels then need none of them.
        """
        if self.are_grams:
            of_parts = [share * coefficients for share in shares]
        else:
            ends = np.cumsum([part.shape[1] for part in self.parts])
            of_parts = np.split(coefficients, ends[:-1])
            of_parts = [np.sqrt(share) * part for share, part in zip(shares, of_parts)]
        weights = np.zeros((X.shape[1], coefficients.shape[1]))
        for block, own in zip(self.blocks, of_parts):
            columns = np.concatenate([np.arange(X.shape[1])[band] for band in block])
            weights[columns] = (X.T @ own)[columns] if self.are_grams else own
        on_landmarks = of_parts[len(self.blocks) :]
        if not self.are_grams:
            on_landmarks = list(map(np.matmul, self.whiteners, on_landmarks))
        return weights, on_landmarks
