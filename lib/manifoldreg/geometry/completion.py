"""Fill in the directions that preprocessing removed from a covariance, as missing data.

This is not in the paper, which lowers everyone to the smallest rank instead (section 3.2).
"""

from collections.abc import Sequence

import numpy as np

from manifoldreg.geometry.matrices import Matrix, Stack, traces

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
    size = len(reference)
    floored = reference + _FLOOR * np.trace(reference) * np.eye(size)
    precision = np.linalg.inv(floored)
    log_det_reference = np.linalg.slogdet(floored).logabsdet
    completed = np.array(covariances, float)
    # The formula is rewritten in terms of the missing directions N, which are far fewer.
    for C, N in zip(completed, missing):
        n_missing = N.shape[1]
        if n_missing == 0:
            continue
        rows = N.T @ precision
        residual = np.linalg.inv(rows @ N)  # of the missing signal, given the observed one
        regression = -residual @ rows  # predicts the missing signal from the observed one

        # A known power in the missing directions gives C a determinant, and is divided out again.
        power = np.trace(C) / size
        log_det_c = np.linalg.slogdet(C + power * N @ N.T).logabsdet - n_missing * np.log(power)
        log_det_G = log_det_reference - np.linalg.slogdet(residual).logabsdet
        scale = np.exp((log_det_c - log_det_G) / (size - n_missing))

        across = regression @ C  # the covariance of the missing signal with the observed one
        within = across @ regression.T + scale * residual  # and with itself
        added = N @ (across + within @ N.T / 2)
        C += added + added.T
    return completed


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
    for _ in range(
        _REFINEMENTS
    ):  # the first mean has too little power where directions are missing
        reference = complete(normalised, missing, reference).mean(axis=0)
    return reference
