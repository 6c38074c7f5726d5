"""Fill in the directions that preprocessing removed from a covariance, as missing data.

This is not in the paper, which lowers everyone to the smallest rank instead (section 3.2).
"""

from collections.abc import Sequence

import numpy as np

from manifoldreg.geometry.matrices import Matrix, Stack, batches, traces

_FLOOR = 1e-10  # of the reference's trace; it lets directions that everyone lacks be inverted
_REFINEMENTS = 2


def complete(covariances: Stack, missing: Sequence[Matrix], reference: Matrix) -> Stack:
    """Give each covariance its Gaussian conditional expectation in the missing directions.

    With U an orthonormal basis of a covariance's range, c = U' C U, G = U' M U and K = M U G^-1,
    the result is K c K' + s (M - K U' M), where s = (det c / det G)^(1 / rank).

    Parameters
    ----------
    covariances : (n_subjects, P, P)
        The rank-deficient matrices.
    missing : list of (P, P - rank)
        For each subject, an orthonormal basis of the directions that have no power.
    reference : (P, P)
        The matrix M, which says how the missing directions usually go with the others.

    Returns
    -------
    (n_subjects, P, P)

    Examples
    --------
    >>> from manifoldreg.geometry.completion import complete
    >>> observed, missing = np.diag([4.0, 0.0]), np.array([[0.0], [1.0]])
    >>> complete(observed[None], [missing], np.array([[1, 0.5], [0.5, 1]])).round(6)
    array([[[4., 2.],
            [2., 4.]]])
    """
    floored = reference + _FLOOR * np.trace(reference) * np.eye(len(reference))
    precision = np.linalg.inv(floored)
    log_det = np.linalg.slogdet(floored).logabsdet
    completed = np.array(covariances, float)
    counts = np.array([directions.shape[1] for directions in missing])
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for batch in batches(completed[: len(alike)]):
            rows = alike[batch]
            directions = np.array([missing[row] for row in rows])
            completed[rows] += _filling(completed[rows], directions, precision, log_det)
    return completed


def _filling(C: Stack, N: Stack, precision: Matrix, log_det_reference: float) -> Stack:
    """What `complete` adds to each C, in terms of its missing directions N, which are far fewer."""
    _, size, n_missing = N.shape
    rows = N.mT @ precision
    residual = np.linalg.inv(rows @ N)  # of the missing signal, given the observed one
    regression = -residual @ rows  # predicts the missing signal from the observed one
    # A known power in the missing directions gives C a determinant, and is divided out again.
    power = traces(C) / size
    full = C + power[:, None, None] * N @ N.mT
    log_det_c = np.linalg.slogdet(full).logabsdet - n_missing * np.log(power)
    log_det_G = log_det_reference - np.linalg.slogdet(residual).logabsdet
    scale = np.exp((log_det_c - log_det_G) / (size - n_missing))
    across = regression @ C  # the covariance of the missing signal with the observed one
    within = across @ regression.mT + scale[:, None, None] * residual  # and with itself
    added = N @ (across + within @ N.mT / 2)
    return added + added.mT


def completion_reference(covariances: Stack, missing: Sequence[Matrix]) -> Matrix:
    """Learn the reference for `complete`: the mean of the completed, trace-normalised matrices.

    Parameters
    ----------
    covariances, missing
        As in `complete`.

    Returns
    -------
    (P, P)

    Examples
    --------
    >>> from manifoldreg.geometry.completion import completion_reference
    >>> completion_reference(np.array([np.eye(2), 9 * np.eye(2)]), np.empty((2, 2, 0)))
    array([[0.5, 0. ],
           [0. , 0.5]])
    """
    normalised = covariances / traces(covariances)[:, None, None]
    reference = normalised.mean(axis=0)
    # The first mean has too little power where directions are missing.
    for _ in range(_REFINEMENTS):
        reference = complete(normalised, missing, reference).mean(axis=0)
    return reference
