"""One decomposition of the training features, from which ridge follows for any penalty."""

from dataclasses import dataclass

import numpy as np

from manifoldreg.geometry.matrices import Array, Indices, Matrix, compose

_SMALL = 50_000  # entries; beyond them the SVD is slow, though it keeps more digits
_MOST_ENTRIES = 2e7  # of the groups' small matrices, over all penalties


@dataclass(frozen=True)
class Spectrum:
    """The eigenpairs of X X^T, once the directions that carry no penalty are taken out."""

    free: Matrix  # orthonormal; spans the intercept and any covariates
    values: Array
    vectors: Matrix
    axes: Matrix | None = None  # (values, features), if it was found from the features

    @classmethod
    def of_gram(cls, gram: Matrix, free: Matrix) -> "Spectrum":
        """From X X^T (rows, rows)."""
        gram = without(free, gram)
        gram -= (np.trace(gram) or 1) * free @ free.T  # which moves those to the bottom
        values, vectors = np.linalg.eigh(gram)
        n_free = free.shape[1]
        return cls(free, values[n_free:].clip(0), vectors[:, n_free:])

    @classmethod
    def of_tall(cls, X: Matrix, free: Matrix) -> "Spectrum":
        """For fewer features than rows. X can be large, and is overwritten."""
        X -= free @ (free.T @ X)
        if X.size <= _SMALL:
            left, singular, right = np.linalg.svd(X, full_matrices=False)
            kept = singular > 1e-14 * singular.max(initial=0)
            return cls(free, singular[kept] ** 2, left[:, kept], right[kept])
        values, axes = np.linalg.eigh(X.T @ X)
        kept = values > 1e-12 * values[-1]
        return cls(free, values[kept], X @ (axes[:, kept] / np.sqrt(values[kept])), axes[:, kept].T)

    def coefficients(self, targets: Matrix, penalty: float | Array) -> Matrix:
        """The ridge solution: on the features if there are `axes`, and else on the rows."""
        shrunk = self.vectors.T @ targets / (self.values[:, None] + penalty)
        if self.axes is None:
            return self.vectors @ shrunk
        return self.axes.T @ (np.sqrt(self.values[:, None]) * shrunk)

    @property
    def is_complete(self) -> bool:
        """Whether with no penalty any target would be fitted exactly."""
        return self.free.shape[1] + len(self.values) == len(self.free)


def residuals(free: Matrix, columns: Matrix) -> Matrix:
    """What the orthonormal columns of `free` leave unexplained of these `columns`."""
    return columns - free @ (free.T @ columns)


def without(free: Matrix, gram: Matrix) -> Matrix:
    """P K P, where P projects out the orthonormal columns of `free`."""
    across = gram @ free
    across -= free @ (free.T @ across) / 2  # or the part within `free` would be taken out twice
    within = np.hstack([across, free]) @ np.hstack([free, across]).T
    return np.subtract(gram, within, out=within)


class LeaveOut:
    """The errors of ridge on each row, or whole group, when it is left out of the fit.

    With H the matrix that maps targets to fitted values, a group's errors are its ordinary
    residuals times the inverse of its own block of I - H. So nothing is refitted. For
    single rows, this is the formula behind generalised cross-validation (Golub et al., 1979).
    """

    def __init__(self, spectrum: Spectrum, penalties: Array, groups: Indices | None) -> None:
        if groups is None or len(set(groups)) == 1:
            groups = np.arange(len(spectrum.free))
        sizes = np.bincount(groups)
        self.spectrum = spectrum
        # With large groups, only some of the penalties fit in memory.
        entries = len(penalties) * np.sum(sizes**2)
        self.penalties = penalties[:: min(10, 1 + int(entries / _MOST_ENTRIES))]
        # The share of the target that each penalty leaves unfitted along each of the vectors.
        self.damping = self.penalties[:, None] / (spectrum.values + self.penalties[:, None])
        # Groups of one size are handled together, as (groups, size) arrays of rows.
        by_group = np.argsort(groups, kind="stable")
        own_size = sizes[groups[by_group]]
        self.batches = [by_group[own_size == size].reshape(-1, size) for size in set(own_size)]
        self.inverses = [self._inverse_blocks(rows) for rows in self.batches]

    def _inverse_blocks(self, rows: Indices) -> Array:
        """For each penalty and each group of `rows`, the inverse of its block of I - hat matrix."""
        vectors = self.spectrum.vectors[rows]
        free = self.spectrum.free[rows]
        size = rows.shape[1]
        blocks = np.empty((len(self.damping), len(rows), size, size))
        for member in range(size):  # one product gives this row of every block, for all penalties
            products = vectors * vectors[:, [member]]
            blocks[:, :, member] = np.tensordot(self.damping, products, (1, 2))
        if not self.spectrum.is_complete:  # what no vector reaches stays unfitted
            blocks += np.eye(size) - free @ free.mT - vectors @ vectors.mT
        # A covariate that only this group has cannot be learned without it, so it is forgiven.
        leverages, axes = np.linalg.eigh(free @ free.mT)
        blocks += compose(np.where(leverages > 1 - 1e-9, 1.0, 0.0), axes)
        return 1 / blocks if size == 1 else np.linalg.inv(blocks)

    def errors(self, targets: Matrix) -> Array:
        """(penalties, rows, k), for `targets` (rows, k)."""
        vectors = self.spectrum.vectors
        loadings = vectors.T @ targets
        errors = np.tensordot(self.damping[:, None] * loadings.T, vectors, (2, 1)).swapaxes(1, 2)
        if not self.spectrum.is_complete:
            errors += residuals(self.spectrum.free, targets) - vectors @ loadings
        for rows, inverses in zip(self.batches, self.inverses):
            errors[:, rows] = np.einsum("pgij,pgjk->pgik", inverses, errors[:, rows])
        return errors

    def best(self, targets: Matrix) -> tuple[float, Matrix]:
        """The penalty with the least squared error on `targets` (rows, k), and those errors."""
        errors = self.errors(targets)
        best = np.argmin(np.sum(errors**2, axis=(1, 2)))
        return float(self.penalties[best]), errors[best]
