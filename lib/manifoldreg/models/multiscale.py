"""Nested ranks, and how much each of them counts.

The target is modelled as Gaussian, with a covariance that is a weighted sum of each rank's Gram
matrix and of noise. The weights are those that make the training targets most likely.
"""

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


class Evidence:
    """The marginal likelihood of the weights, as a sum over batches of rows."""

    def __init__(self, grams: Stack, free: Matrix, groups: Indices | None) -> None:
        self.size = len(grams) + 1
        self.batches = []
        for rows in _batches(len(free), groups):
            basis = linalg.orth(free[rows], rcond=1e-9)
            if len(rows) > basis.shape[1]:
                kernels = [*(gram[np.ix_(rows, rows)] for gram in grams), np.eye(len(rows))]
                self.batches.append((rows, basis, np.array([without(basis, k) for k in kernels])))

    def best_shares(self, targets: Matrix) -> Array:
        """Each kernel's share of the weights, by Newton steps. The noise's weight comes last."""
        if not targets.any() or not self.batches:
            return np.full(self.size - 1, 1 / (self.size - 1))
        targets = targets / np.sqrt(np.mean(targets**2))
        logs = np.log([0.5 / (self.size - 1)] * (self.size - 1) + [0.5])
        cost, gradient, curvature = self.cost(logs, targets)
        for _ in range(60):
            step = -np.linalg.solve(curvature, gradient)
            if -gradient @ step < 1e-2:
                break
            step *= min(1, 3 / np.abs(step).max())
            for _ in range(8):
                moved = logs + step
                moved[-1] = max(moved[-1], moved.max() + np.log(_LEAST_NOISE))
                if (trial := self.cost(moved, targets))[0] < cost:
                    break
                step /= 2
            else:
                break
            logs, (cost, gradient, curvature) = moved, trial
        return special.softmax(logs[:-1])

    def cost(self, logs: Array, targets: Matrix) -> tuple[float, Array, Matrix]:
        """Minus the log posterior, its gradient in the log weights, and roughly its Hessian."""
        prior = (np.eye(self.size) - 1 / self.size) / PRIOR_SD**2
        cost, gradient, curvature = (
            logs @ prior @ logs / 2,
            prior @ logs,
            prior + 1e-6 * np.eye(self.size),
        )
        weights, columns = np.exp(logs), targets.shape[1]
        for rows, free, kernels in self.batches:
            y = targets[rows] - free @ (free.T @ targets[rows])
            covariance = np.tensordot(weights, kernels, 1) + free @ free.T
            factor, failed = linalg.lapack.dpotrf(covariance.T, overwrite_a=True)
            if failed:
                return np.inf, gradient, curvature
            half_log_determinant = np.log(np.diag(factor)).sum()
            dual = linalg.cho_solve((factor, False), y, check_finite=False)
            pulls = weights[:, None, None] * (kernels @ dual)
            side_by_side = linalg.cho_solve((factor, False), np.hstack(pulls), check_finite=False)
            pushes = side_by_side.reshape(len(rows), self.size, columns)
            triangle = linalg.lapack.dpotri(factor, overwrite_c=True)[0].T  # of the inverse
            diagonals = np.einsum("kii,i->k", kernels, np.diag(triangle))
            traces = 2 * np.tensordot(kernels, triangle, 2) - diagonals
            cost += columns * half_log_determinant + np.vdot(y, dual) / 2
            gradient = gradient + (columns * weights * traces - np.tensordot(pulls, dual, 2)) / 2
            curvature = curvature + np.einsum("jrt,rkt->jk", pulls, pushes) / 2
        return float(cost), gradient, curvature


def _batches(size: int, groups: Indices | None) -> list[Indices]:
    """Rows to be judged together. No batch has two of one group, who would vouch for each other."""
    order = np.random.default_rng(0).permutation(size)
    turns = np.zeros(size, int)
    if groups is not None and len(set(groups)) > 1:
        for group in set(groups):
            members = order[groups[order] == group]
            turns[members] = np.arange(len(members))
    batches = []
    for turn in range(turns.max() + 1):
        rows = order[turns[order] == turn]
        batches += np.array_split(rows, -(-len(rows) // _LARGEST_BATCH))
    return [np.sort(rows) for rows in batches[:_MOST_BATCHES]]
