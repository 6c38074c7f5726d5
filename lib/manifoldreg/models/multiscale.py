"""Nested ranks, and how much each of them counts.

The target is modelled as Gaussian, with a covariance that is a weighted sum of each rank's Gram
matrix and of noise. The weights are those that make the training targets most likely. This is
the marginal likelihood of a Gaussian process, and is not in the paper.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import linalg, special

from manifoldreg.geometry.matrices import Array, Indices, Matrix, Stack
from manifoldreg.models.spectrum import without

PRIOR_SD = 2.0  # of the log weights around their mean
_LARGEST_BATCH = 600  # rows whose likelihood is taken jointly; it costs their cube
_MOST_BATCHES = 16
_LEAST_NOISE = 1e-11  # relative to the strongest weight; below it the solves lose their digits


def nested_ranks(rank: int) -> list[int]:
    """R, R/2, R/4 and R/8, as far as they differ."""
    return list(dict.fromkeys(max(1, rank // divisor) for divisor in (1, 2, 4, 8)))


@dataclass(frozen=True)
class _Cost:
    """Minus the log posterior, its gradient in the log weights, and roughly its Hessian."""

    value: float
    gradient: Array
    curvature: Matrix


class Evidence:
    """The marginal likelihood of the weights, as a sum over batches of rows.

    `grams` (kernels, rows, rows) are the kernels, and `free` spans what carries no penalty.
    """

    def __init__(self, grams: Stack, free: Matrix, groups: Indices | None) -> None:
        self.n_kernels = len(grams)
        self.batches = []
        for rows in _batches(len(free), groups):
            basis = linalg.orth(free[rows], rcond=1e-9)
            if len(rows) > basis.shape[1]:  # or the intercept and the covariates explain all
                kernels = [gram[np.ix_(rows, rows)] for gram in grams]
                kernels.append(np.eye(len(rows)))  # the noise
                kernels = [without(basis, kernel) for kernel in kernels]
                self.batches.append((rows, basis, np.array(kernels)))

    def best_shares(self, targets: Matrix) -> Array:
        """Each kernel's share of the weights, for `targets` (rows, k), by Newton steps."""
        equal = np.full(self.n_kernels, 1 / self.n_kernels)
        if not targets.any() or not self.batches:
            return equal
        targets = targets / np.sqrt(np.mean(targets**2))
        # The noise's weight comes last. It starts with half of the variance.
        logs = np.log(np.append(equal, 1) / 2)
        cost = self._cost(logs, targets)
        for _ in range(60):
            step = -np.linalg.solve(cost.curvature, cost.gradient)
            if -cost.gradient @ step < 1e-2:  # no gain that is worth a step
                break
            step *= min(1, 3 / np.abs(step).max())  # the curvature holds only nearby
            for _ in range(8):
                moved = logs + step
                moved[-1] = max(moved[-1], moved.max() + np.log(_LEAST_NOISE))
                trial = self._cost(moved, targets)
                if trial.value < cost.value:
                    break
                step /= 2
            else:  # not even a short step helps
                break
            logs = moved
            cost = trial
        return special.softmax(logs[:-1])

    def _cost(self, logs: Array, targets: Matrix) -> _Cost:
        """With K the targets' covariance, a batch costs (log det K + y^T K^-1 y) / 2 a target."""
        size = len(logs)
        prior = (np.eye(size) - 1 / size) / PRIOR_SD**2
        value = float(logs @ prior @ logs) / 2
        gradient = prior @ logs
        curvature = prior + 1e-6 * np.eye(size)  # the prior alone leaves the common scale free
        weights = np.exp(logs)
        n_targets = targets.shape[1]
        for rows, free, kernels in self.batches:
            y = targets[rows] - free @ (free.T @ targets[rows])
            # The kernels are zero along `free`. Ones there make K invertible, and cost nothing.
            covariance = np.tensordot(weights, kernels, 1) + free @ free.T
            factor, failed = linalg.lapack.dpotrf(covariance.T, overwrite_a=True)  # Cholesky
            if failed:
                return _Cost(np.inf, gradient, curvature)
            dual = linalg.cho_solve((factor, False), y, check_finite=False)  # K^-1 y
            value += n_targets * np.log(np.diag(factor)).sum() + np.vdot(y, dual) / 2

            # The curvature is estimated from each kernel's part of the fit, which needs no inverse.
            parts = weights[:, None, None] * (kernels @ dual)
            solved = linalg.cho_solve((factor, False), np.hstack(parts), check_finite=False)
            solved = solved.reshape(len(rows), size, n_targets)
            curvature += np.einsum("jrt,rkt->jk", parts, solved) / 2

            # The gradient needs each trace(K^-1 kernel). LAPACK gives one triangle of K^-1.
            triangle = linalg.lapack.dpotri(factor, overwrite_c=True)[0].T
            diagonals = np.einsum("kii,i->k", kernels, np.diag(triangle))
            traces = 2 * np.tensordot(kernels, triangle, 2) - diagonals
            gradient += (n_targets * weights * traces - np.tensordot(parts, dual, 2)) / 2
        return _Cost(value, gradient, curvature)


def _batches(size: int, groups: Indices | None) -> list[Indices]:
    """Rows to be judged together. No batch has two of one group, who would vouch for each other."""
    order = np.random.default_rng(0).permutation(size)
    turns = np.zeros(size, int)  # 0 for the first member of each group, 1 for the second, and so on
    if groups is not None and len(set(groups)) > 1:
        for group in set(groups):
            members = order[groups[order] == group]
            turns[members] = np.arange(len(members))
    batches = []
    for turn in range(turns.max() + 1):
        rows = order[turns[order] == turn]
        batches += np.array_split(rows, ceil(len(rows) / _LARGEST_BATCH))
    return [np.sort(rows) for rows in batches[:_MOST_BATCHES]]
