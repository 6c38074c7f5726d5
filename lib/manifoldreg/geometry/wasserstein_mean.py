"""The search for the Wasserstein mean, which is equation 3 under the distance of equation 8.

The plain search aligns every factor to the current mean, averages them, and repeats. That never
raises the cost, but takes dozens of rounds: each can flip one subject's weakest direction, which
moves the mean and flips another's. So the rounds between two exact passes are estimated here, and
undone if the cost has risen. None of this is needed to follow the paper.
"""

import warnings

import numpy as np

from manifoldreg.geometry.matrices import Matrix, Stack

_MOST_PASSES = 500
_MOST_ROUNDS = 30  # estimated ones, between two passes
_OVERSHOOT = 1.6  # a round always falls short; below 2 they still converge
_REACH = 3  # with no flip, all further rounds add up to about this many steps


def mean_of_factors(factors: Stack, start: Matrix, *, tolerance: float) -> tuple[Matrix, Stack]:
    """The mean's factor (P, R), and the `factors` (N, P, R) aligned to it."""
    # Parts of the search are in single precision, in which MEG's units would underflow.
    unit = float(np.linalg.norm(start))
    factors = factors / unit
    centre = start / unit
    lowest_cost = np.inf
    fallback = None  # where one exact round would have led from the last good centre
    for passes in range(1, _MOST_PASSES + 1):
        alignment = _Alignment(factors, centre)
        step = alignment.average - centre
        error = np.linalg.norm(step) / np.linalg.norm(centre)
        if passes == _MOST_PASSES:
            warnings.warn(f"The Wasserstein mean stopped at a step of {error:.1e}.", stacklevel=2)
            break
        cost = np.vdot(centre, centre - 2 * alignment.average)  # up to a constant
        if fallback is not None and cost > lowest_cost + 1e-13 * abs(lowest_cost):
            centre = fallback
            fallback = None
            continue
        move = alignment.settle(step, error / 20)
        was_undone = passes > 1 and fallback is None  # the last move failed, and would fail again
        # Even a tiny step can flip somebody, and so set off a long move.
        is_short = np.linalg.norm(move) <= _REACH * tolerance
        if error <= tolerance and (was_undone or is_short):
            break
        centre = centre + move
        lowest_cost = cost
        fallback = alignment.average
    # Any rotation of a factor gives the same matrix. This one has the form of `factor`'s.
    rotation = unit * np.linalg.svd(centre, full_matrices=False).Vh.T
    return centre @ rotation, alignment.aligned @ rotation


class _Alignment:
    """Factors aligned to a centre, and what their average would be for a centre nearby."""

    def __init__(self, factors: Stack, centre: Matrix) -> None:
        left, values, right = np.linalg.svd(factors.mT @ centre)
        turned = factors @ left
        self.aligned = turned @ right
        self.average = self.aligned.mean(axis=0)
        # Single precision will do, as these only ever multiply a step.
        self.columns = turned.mT.reshape(-1, len(centre)).astype(np.float32, order="C")  # (N R, P)
        self.values = values.astype(np.float32)
        self.right = right.astype(np.float32)
        self.inverse = right.mT.astype(np.float32, order="C")

    def settle(self, first: Matrix, enough: float) -> Matrix:
        """The step that further rounds would add up to, until one adds less than `enough`."""
        step = first
        for _ in range(_MOST_ROUNDS):
            gain = first + self._response(step) - step
            if np.linalg.norm(gain) <= enough:
                return step + gain
            step = step + _OVERSHOOT * gain
        return step

    def _response(self, step: Matrix) -> Matrix:
        """How the average moves with the centre: each factor turns a little, and may flip."""
        diagonal = np.arange(step.shape[1])
        # How each subject's product with the centre changes, in the basis of its singular vectors.
        change = self.columns @ step.astype(np.float32)
        change = change.reshape(self.right.shape) @ self.inverse
        # A direction flips where its singular value would fall below zero.
        moved = self.values + change[:, diagonal, diagonal]
        signs = np.where(moved < 0, np.float32(-1), np.float32(1))
        change *= signs[:, None]
        # Each pair of directions turns in its plane, by the angle that restores their symmetry.
        sizes = np.abs(moved)
        sums = sizes[:, None] + sizes[..., None]
        sines = change - change.mT
        sines /= np.sqrt(sums**2 + sines**2 + 1e-30)
        sines *= signs[:, None]
        sines[:, diagonal, diagonal] = signs - 1
        turns = (sines @ self.right).reshape(len(self.columns), -1)
        return self.columns.T @ turns / len(self.aligned)
