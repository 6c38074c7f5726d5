"""The permutation test: is a score better than permuted targets would give?"""

from collections import defaultdict

import numpy as np
import pandas as pd

from manifoldreg.evaluation.design import Design
from manifoldreg.evaluation.splits import Split
from manifoldreg.geometry.matrices import Array, Indices

FEWEST_PERMUTATIONS = 20  # with fewer, a p-value cannot fall below 0.05
Group = list[Indices]  # its rows at each of its sites


def draw_permutations(
    design: Design, folds: list[Split], count: int, seed: int, shuffle: int = 0
) -> Indices:
    """(count, rows): for each row, the row whose target it gets. Each `shuffle` has its own.

    Classes are permuted within each fold, since the folds were drawn to balance them. Targets
    stay within their site, so that a signal which only tells the sites apart is not significant.
    """
    rng = np.random.default_rng([seed, 1, shuffle])
    size = len(design)
    if design.overlap:  # a shift in time keeps the likeness of neighbouring targets
        return (np.arange(size) + rng.integers(size, size=(count, 1))) % size
    sites = np.zeros(size, int) if design.strata is None else design.strata
    # A group may span sites. It then swaps only with groups that span the same ones.
    sites_of_unit = pd.Series(sites).groupby(design.units).agg(frozenset)
    spans = pd.factorize(sites_of_unit.loc[design.units])[0]
    within = [np.arange(size)] if design.classes is None else [test for _, test in folds]
    blocks = []
    for rows in within:
        blocks += [rows[spans[rows] == span] for span in pd.unique(spans[rows])]

    orders = np.tile(np.arange(size), (count, 1))
    for rows in blocks:
        if design.groups is None:
            orders[:, rows] = rng.permuted(orders[:, rows], axis=1)
            continue
        groups = _groups_by_site(rows, design.groups, sites)
        for alike in _exchangeable(groups, design.codes):
            donors = rng.permuted(np.tile(np.arange(len(alike)), (count, 1)), axis=1)
            for at_site in zip(*alike):  # each group's rows at one of the sites
                # Sizes differ only where a group has one value, which is then repeated.
                widest = max(map(len, at_site))
                members = np.array([np.resize(own, widest) for own in at_site])
                donated = rng.permuted(members[donors], axis=2)
                orders[:, members] = donated
    return orders


def _groups_by_site(rows: Indices, labels: Indices, sites: Indices) -> list[Group]:
    """The groups among `rows`, each divided by site."""
    groups = []
    for label in np.unique(labels[rows]):
        members = rows[labels[rows] == label]
        groups.append([members[sites[members] == site] for site in np.unique(sites[members])])
    return groups


def _exchangeable(groups: list[Group], y: np.ndarray) -> list[list[Group]]:
    """Whole groups swap targets: any two if each has one value, and else those of equal size."""
    if all(np.ptp(y[at_site]) == 0 for group in groups for at_site in group):
        return [groups]
    by_size = defaultdict(list)
    for group in groups:
        by_size[tuple(map(len, group))].append(group)
    return list(by_size.values())


def p_value(observed: float, permuted: Array) -> float:
    """The share of all runs, the true one included, whose loss is at least as low."""
    ties = 1e-9 * np.abs(permuted).max()
    is_worse = permuted > observed + ties  # a NaN is not, which errs on the side of caution
    return float(1 + np.sum(~is_worse)) / (1 + len(permuted))


def p_of_shuffles(by_split: list[Array], shuffles: list[int]) -> float | None:
    """Set the true target's loss over all splits against each permutation's, in its own shuffle.

    Each split has the loss of the true target, and then of its shuffle's permutations. One shuffle
    varies more than the mean of all, so the test errs on the side of caution. It costs no more
    than with one shuffle, and each permutation keeps the classes balanced in its folds.
    """
    losses = pd.DataFrame(list(map(pd.Series, by_split)), shuffles)
    losses = losses.dropna(subset=0)  # a fold with one class has no AUC
    permuted = losses.drop(columns=0).groupby(level=0).mean().to_numpy()
    permuted = permuted[~np.isnan(permuted)]
    return p_value(losses[0].mean(), permuted) if len(permuted) else None
