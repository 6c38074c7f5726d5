"""Where the search for a large fold's geometric mean begins.

The mean is unique, so the start decides only how soon the search ends. The test rows can move the
result by no more than the search's tolerance. Every fold starts from the mean of all rows, and not
from another fold's, so that the results do not depend on the order in which the folds run.
"""

from functools import partial

import numpy as np

from manifoldreg.errors import RankError
from manifoldreg.geometry import geometric
from manifoldreg.geometry.matrices import Matrix, congruence, remaining_ranks
from manifoldreg.models.covariances import Covariances
from manifoldreg.models.embeddings import is_large
from manifoldreg.models.projections import Unsupervised

_FEWEST_ROWS = 256  # with fewer, a fold's mean is too far from that of all rows to save a pass
_ROUGH = 0.1  # about as far as a fold's mean lies from that of all rows anyway
_LEAST_COSINE = 0.9  # between the fold's subspace and that of all rows


def warm_start(X: Covariances, band: int, projection: Unsupervised, rank: int) -> Matrix | None:
    """Roughly the mean of the fold `X` in the `rank` leading filters, if that saves time."""
    is_fold = len(X) < len(X.array)
    if not (is_fold and len(X) >= _FEWEST_ROWS and is_large(len(X), rank)):
        return None
    compute = partial(_mean_of_all_rows, X, rank, projection.within)
    if (of_all_rows := X.remember(("mean", rank, projection.within), band, compute)) is None:
        return None
    filters, mean = of_all_rows
    # The rotation that best takes the filters of all rows to the fold's (orthogonal Procrustes).
    left, cosines, right = np.linalg.svd(filters.T @ projection.filters_[:, :rank])
    return congruence(mean, left @ right) if cosines.min() > _LEAST_COSINE else None


def _mean_of_all_rows(
    X: Covariances, rank: int, within: int | None, band: int
) -> tuple[Matrix, Matrix] | None:
    """The filters (P, R) of all rows, and the rough geometric mean (R, R) after them."""
    projection = Unsupervised(rank, within)
    try:
        projected = projection.fit_transform(X.array[:, band])
        is_full = remaining_ranks(projected, X.all_ranks[:, band]) == rank
        if not is_full.any():
            return None
        return projection.filters_, geometric.mean(projected[is_full], tolerance=_ROUGH)
    except RankError:  # if the fault lies in the fold, the fold's own search names it
        return None
