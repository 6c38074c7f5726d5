"""Let each training set decide how much of the covariates to use.

Covariates carry no penalty, so every column that explains nothing adds its noise to the
predictions. A term enters only if an F test shows that it explains some of the target.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from manifoldreg.geometry.matrices import Indices, Matrix
from manifoldreg.models.spectrum import residuals

# The p-value that each kind of term needs, before it is divided by the number of covariates.
_LINE = 0.1  # labels too
_CURVE = 0.02
_STEP = 0.001  # as it is the best of many thresholds
_FEWEST_BESIDE_A_STEP = 5
_MOST_THRESHOLDS = 200


@dataclass(frozen=True)
class Term:
    """Some columns of the coded covariates, or whether one of them is above a `step`."""

    columns: list[int]
    step: float | None = None


@dataclass(frozen=True)
class Covariates:
    """Each covariate's columns: a number's powers, or an indicator for each label."""

    blocks: list[Matrix]
    are_numbers: list[bool]
    are_optional: bool = True  # if not, all columns are used

    def __add__(self, other: "Covariates") -> "Covariates":
        return Covariates(self.blocks + other.blocks, self.are_numbers + other.are_numbers)

    @property
    def coded(self) -> Matrix:
        return np.hstack(self.blocks)

    def take(self, rows: Indices) -> "Covariates":
        blocks = [block[rows] for block in self.blocks]
        return Covariates(blocks, self.are_numbers, self.are_optional)

    def values(self, terms: list[Term]) -> Matrix:
        """(rows, columns) of these terms."""
        coded = self.coded
        columns = [coded[:, :0]]
        for term in terms:
            own = coded[:, term.columns]
            columns.append(own if term.step is None else 1.0 * (own > term.step))
        return np.hstack(columns)


def fit_with_covariates(
    fit: Callable[[Matrix | None], Any],
    covariates: Covariates | None,
    train: Indices,
    targets: Matrix,
    units: Indices,
) -> tuple[Any, list[Term]]:
    """The result of `fit` with the terms that the `train` rows' `targets` support, and the terms.

    `fit` takes the terms' values for all rows. Its result has the training rows' `left_out`
    predictions. `units` number the independent subjects or groups of all rows.
    """
    if covariates is None:
        return fit(None), []
    if not covariates.are_optional:
        return fit(covariates.coded), [Term(list(range(covariates.coded.shape[1])))]
    own = covariates.take(train)
    n_units = len(set(units[train]))
    terms = _with_earned([], own, targets, n_units)
    result = fit(covariates.values(terms))
    # A covariate such as sex may say nothing of the target, and yet explain the model's errors.
    more = _with_earned(terms, own, targets - result.left_out, n_units)
    return (result, terms) if more == terms else (fit(covariates.values(more)), more)


def _with_earned(
    terms: list[Term], covariates: Covariates, targets: Matrix, n_units: int
) -> list[Term]:
    """The `terms`, and then the most significant further one, for as long as there is any."""
    while True:
        regressors = np.column_stack([np.ones(len(targets)), covariates.values(terms)])
        free = linalg.orth(regressors, rcond=1e-9)
        left = residuals(free, targets)
        if np.vdot(left, left) <= 1e-20 * np.vdot(targets, targets):
            return terms
        best = None
        least = 1 / len(covariates.blocks)
        for term, level in _candidates(covariates, free, left):
            p = _p_value(covariates.values([term]), free, left, n_units)
            if p / level < least:
                best = term
                least = p / level
        if best is None:
            return terms
        terms = [*terms, best]


def _candidates(covariates: Covariates, free: Matrix, left: Matrix) -> Iterator[tuple[Term, float]]:
    """Each possible term with the p-value that it needs."""
    start = 0
    for block, is_number in zip(covariates.blocks, covariates.are_numbers):
        columns = list(range(start, start + block.shape[1]))
        start += len(columns)
        if not is_number:
            yield Term(columns), _LINE
            continue
        for degree in range(1, len(columns) + 1):
            yield Term(columns[:degree]), _LINE if degree == 1 else _CURVE
        inner = np.sort(block[:, 0])[_FEWEST_BESIDE_A_STEP - 1 : 1 - _FEWEST_BESIDE_A_STEP]
        distinct = np.unique(inner)
        thresholds = (distinct[1:] + distinct[:-1]) / 2
        thresholds = thresholds[:: 1 + len(thresholds) // _MOST_THRESHOLDS]
        if len(thresholds) > 1:
            steps = residuals(free, 1.0 * (block[:, :1] > thresholds))
            gains = np.sum((left.T @ steps) ** 2, axis=0) / np.sum(steps**2, axis=0).clip(1e-9)
            yield Term(columns[:1], float(thresholds[gains.argmax()])), _STEP


def _p_value(values: Matrix, free: Matrix, left: Matrix, n_units: int) -> float:
    """The F test of whether `values` explain any of what the columns of `free` have `left`."""
    axes, sizes, _ = np.linalg.svd(residuals(free, values), full_matrices=False)
    axes = axes[:, sizes > 1e-9 * np.linalg.norm(values)]
    added = axes.shape[1]
    spare = n_units - free.shape[1] - added
    if added == 0 or spare < 2:
        return 1.0
    unexplained = 1 - np.sum((axes.T @ left) ** 2) / np.vdot(left, left)
    n_targets = max(1, left.shape[1] - 1)  # the indicators of three classes sum to one
    return special.betainc(n_targets * spare / 2, n_targets * added / 2, max(unexplained, 0))
