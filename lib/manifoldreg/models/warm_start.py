"""Where a large fold's search for its geometric mean begins.

The mean is unique, so the start changes only how soon the search ends. It is the mean of all rows,
not of the previous fold, so that results do not depend on the order in which folds run.
"""

from functools import partial

import numpy as np
from scipy.linalg import polar

from manifoldreg.errors import RankError
from manifoldreg.geometry import geometric
from manifoldreg.geometry.matrices import Matrix, congruence, remaining_ranks
from manifoldreg.models.checks import Covariances
from manifoldreg.models.embeddings import is_large


def nearby_mean(X: Covariances, band: int, filters: Matrix, rank: int) -> Matrix | None:
    """Roughly the mean of W^T C W, where W is the leading `rank` of the principal `filters`."""
    if len(X) == len(X.array) or not is_large(len(X), filters.shape[1]):
        return None
    found = X.remember(("mean", rank), band, partial(_mean_of_all_rows, X, rank=rank))
    if found is None:
        return None
    axes, mean = found
    turn, _ = polar(axes.T @ filters[:, :rank])
    return turn.T @ mean @ turn


def _mean_of_all_rows(X: Covariances, band: int, rank: int) -> tuple[Matrix, Matrix] | None:
    stack = X.array[:, band]
    axes = np.linalg.eigh(stack.mean(axis=0))[1][:, ::-1][:, :rank]
    projected = congruence(stack, axes)
    full = remaining_ranks(projected, X.all_ranks[:, band]) == rank
    try:
        return (axes, geometric.mean(projected[full], tolerance=1e-2)) if full.any() else None
    except RankError:  # the fold's own search will say whose fault it is, if it is in the fold
        return None
