"""Two ways for a cross-validation to find the geometric mean sooner. Neither changes the mean.

1. Two methods whose orthonormal filters span one subspace have means and tangent vectors that
   differ by a rotation (equation 7). To rotate those is much quicker than to compute them.
2. A large fold's search starts from the mean of all rows. The mean is unique, so the test rows can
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
from manifoldreg.models.embeddings import is_large
from manifoldreg.models.projections import Completed, Unsupervised

_FEWEST_ROWS = 256  # with fewer, a fold's mean is too far from that of all rows to save a pass
_ROUGH = 0.1  # about as far as a fold's mean lies from that of all rows anyway
_LEAST_COSINE = 0.9  # between the fold's subspace and that of all rows


@dataclass(frozen=True)
class Found:
    """A geometric mean and its tangent vectors, with the filters behind them."""

    filters: Matrix  # (P, R)
    mean: Matrix  # (R, R)
    vectors: Array  # (subjects, R (R + 1) / 2)

    def rotated_to(self, filters: Matrix) -> "Found | None":
        """The same for other filters, or None if they span another subspace."""
        if filters.shape != self.filters.shape:
            return None
        rotation = self.filters.T @ filters
        if np.abs(self.filters @ rotation - filters).max() > 1e-10:
            return None
        vectors = np.empty_like(self.vectors)
        for batch in batches(vectors):
            vectors[batch] = upper(congruence(from_upper(self.vectors[batch]), rotation))
        return Found(filters, congruence(self.mean, rotation), vectors)


class Shortcuts:
    """Finds the geometric means of one training set `X`, for all methods that are fitted on it."""

    def __init__(self, X: Covariances) -> None:
        self.X = X
        self.latest: dict[tuple[int, bool], Found] = {}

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
        if is_highest:
            self.latest[key] = Found(filters, mean, vectors)
        return mean, vectors


def warm_start(X: Covariances, band: int, projection: Any, rank: int) -> Matrix | None:
    """Roughly the mean of the fold `X` in the `rank` leading filters, if that saves time."""
    is_large_fold = _FEWEST_ROWS <= len(X) < len(X.array) and is_large(len(X), rank)
    if not is_large_fold or not isinstance(projection, Unsupervised):
        return None
    unfitted = clone(projection).set_params(rank=rank)
    of_all_rows = X.remember(repr(unfitted), band, partial(_mean_of_all_rows, X, unfitted))
    if of_all_rows is None:
        return None
    filters, mean = of_all_rows
    # The rotation that best takes the filters of all rows to the fold's (orthogonal Procrustes).
    left, cosines, right = np.linalg.svd(filters.T @ projection.filters_[:, :rank])
    return congruence(mean, left @ right) if cosines.min() > _LEAST_COSINE else None


def _mean_of_all_rows(
    X: Covariances, projection: Unsupervised, band: int
) -> tuple[Matrix, Matrix] | None:
    """The filters (P, R) of all rows, and the rough geometric mean (R, R) after them."""
    try:
        projected = projection.fit_transform(X.array[:, band])
        is_full = remaining_ranks(projected, X.all_ranks[:, band]) == projection.rank
        if not is_full.any():
            return None
        return projection.filters_, geometric.mean(projected[is_full], tolerance=_ROUGH)
    except RankError:  # if the fault lies in the fold, the fold's own search names it
        return None
