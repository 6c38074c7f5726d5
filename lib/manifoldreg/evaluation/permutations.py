"""Is a score better than shuffled targets would give?"""

from collections import defaultdict

import numpy as np

from manifoldreg.evaluation.splits import Split
from manifoldreg.evaluation.task import Task
from manifoldreg.geometry.matrices import Array
from manifoldreg.models.checks import Indices


def shuffles(task: Task, folds: list[Split], count: int) -> Indices:
    """(count, rows): for each row, the row whose target it gets.

    Classes are shuffled within each fold, since the folds were drawn to balance them.
    """
    rng, size = np.random.default_rng([task.seed, 1]), len(task.y)
    blocks = [np.arange(size)] if task.classes is None else [test for _, test in folds]
    orders = np.tile(np.arange(size), (count, 1))
    for rows in blocks:
        if task.groups is None:
            orders[:, rows] = rng.permuted(orders[:, rows], axis=1)
            continue
        for groups in _exchangeable(task.y, rows, task.groups):
            for order in orders:
                for own, donor in zip(groups, rng.permutation(len(groups))):
                    order[own] = np.resize(rng.permutation(groups[donor]), len(own))
    return orders


def _exchangeable(y: np.ndarray, rows: Indices, labels: Indices) -> list[list[Indices]]:
    """Whole groups swap targets: any two if each has one value, and else those of equal size."""
    groups = [rows[labels[rows] == label] for label in np.unique(labels[rows])]
    if all(np.ptp(y[group]) == 0 for group in groups):
        return [groups]
    by_size = defaultdict(list)
    for group in groups:
        by_size[len(group)].append(group)
    return list(by_size.values())


def p_value(observed: float, shuffled: Array) -> float:
    """The share of all runs, the true one included, whose loss is at least as low."""
    ties = 1e-9 * np.abs(shuffled).max()
    return float(1 + np.sum(~(shuffled > observed + ties))) / (1 + len(shuffled))
