"""Three ways for a cross-validation to get its features sooner. None changes them.

1. Most methods seek their filters among the same principal components. The covariances are
   projected on those once, and later filters are applied to these smaller matrices.
2. Two methods whose orthonormal filters span one subspace have means and tangent vectors that
   differ by a rotation (equation 7). To rotate those is much quicker than to compute them.
3. A large fold's search starts from the mean of all rows. The mean is unique, so the test rows can
   move the result by no more than the search's tolerance. No fold starts from another fold's mean,
   so the results do not depend on the order in which the folds run.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from manifoldreg.errors import RankError
from manifoldreg.geometry import geometric
from manifoldreg.geometry.geometric_mean import ROUGH
from manifoldreg.geometry.matrices import (
    Array,
    Matrix,
    Stack,
    batches,
    congruence,
    from_upper,
    remaining_ranks,
    upper,
)
from manifoldreg.models.covariances import Covariances
from manifoldreg.models.embeddings import MANY_SUBJECTS, is_large
from manifoldreg.models.projections import Completed, Unsupervised

_MOST_BYTES = 3e7  # of one band's projected covariances, if they are to be kept


def _combination(orthonormal: Matrix, filters: Matrix) -> Matrix | None:
    """The weights that combine the `orthonormal` filters into `filters`, if any do."""
    weights = orthonormal.T @ filters
    errors = np.abs(orthonormal @ weights - filters) / np.linalg.norm(filters, axis=0)
    return weights if errors.max() <= 1e-10 else None


@dataclass(frozen=True)
class Found:
    """A geometric mean and its tangent vectors, with the filters behind them."""

    filters: Matrix  # (P, R)
    mean: Matrix  # (R, R)
    vectors: Array  # (subjects, R (R + 1) / 2)

    def rotated_to(self, filters: Matrix) -> "Found | None":
        """The same for other filters, or None if they span another subspace."""
        rotation = _combination(self.filters, filters)
        if rotation is None or filters.shape != self.filters.shape:
            return None
        vectors = np.empty_like(self.vectors)
        for batch in batches(vectors):
            vectors[batch] = upper(congruence(from_upper(self.vectors[batch]), rotation))
        return Found(filters, congruence(self.mean, rotation), vectors)


class Shortcuts:
    """For one training set `X`. If it `is_shared` by several methods, it keeps work for them."""

    def __init__(self, X: Covariances, is_shared: bool = False) -> None:
        self.X = X
        self.is_shared = is_shared
        self.latest: dict[tuple[int, bool], Found] = {}
        self.projected: dict[int, tuple[Matrix, Stack]] = {}  # a band's filters, and their result

    def project(self, band: int, filters: Matrix, covariances: Stack) -> Stack:
        """This band's `covariances` after the `filters`."""
        if band in self.projected:
            earlier, matrices = self.projected[band]
            if np.array_equal(earlier, filters):
                return matrices
            weights = _combination(earlier, filters)
            if weights is not None:
                return congruence(matrices, weights)
        matrices = congruence(covariances, filters)
        if self.is_shared and matrices.nbytes <= _MOST_BYTES:
            self.projected.setdefault(band, (filters, matrices))
        return matrices

    def mean_and_vectors(
        self, band: int, projection: Any, matrices: Stack, *, tolerance: float
    ) -> tuple[Matrix, Array]:
        """`geometric.mean_and_vectors` of the `matrices` that this band's `projection` gave."""
        filters = projection.filters_
        rank = matrices.shape[-1]
        key = band, isinstance(projection, Completed)  # which changes the matrices themselves
        is_highest = rank == filters.shape[1]  # multiscale's lower ranks are not worth keeping
        if is_highest and key in self.latest:
            found = self.latest[key].rotated_to(filters)
            if found is not None:
                return found.mean, found.vectors
        start = warm_start(self.X, band, projection, rank)
        mean, vectors = geometric.mean_and_vectors(matrices, tolerance=tolerance, start=start)
        if self.is_shared and is_highest:
            self.latest[key] = Found(filters, mean, vectors)
        return mean, vectors


def warm_start(X: Covariances, band: int, projection: Any, rank: int) -> Matrix | None:
    """Roughly the mean of the fold `X` in the `rank` leading filters, if that saves time."""
    # A smaller fold is quick anyway, so its search uses its own rows alone.
    is_large_fold = len(X) >= MANY_SUBJECTS and is_large(len(X), rank)
    if not is_large_fold or not isinstance(projection, Unsupervised):
        return None
    unfitted = clone(projection).set_params(rank=rank)
    of_all_rows = X.remember(repr(unfitted), band, partial(_mean_of_all_rows, X, unfitted))
    if of_all_rows is None:
        return None
    filters, mean = of_all_rows
    # The rotation that best takes the filters of all rows to the fold's (orthogonal Procrustes).
    left, _, right = np.linalg.svd(filters.T @ projection.filters_[:, :rank])
    return congruence(mean, left @ right)


def _mean_of_all_rows(
    X: Covariances, projection: Unsupervised, band: int
) -> tuple[Matrix, Matrix] | None:
    """The filters (P, R) of all rows, and the rough geometric mean (R, R) after them."""
    try:
        projected = projection.fit_transform(X.array[:, band])
        is_full = remaining_ranks(projected, X.all_ranks[:, band]) == projection.rank
        if not is_full.any():
            return None
        return projection.filters_, geometric.mean(projected[is_full], tolerance=ROUGH)
    except RankError:  # if the fault lies in the fold, the fold's own search names it
        return None
