"""The permutation test: is a score better than permuted targets would give?"""

from collections import defaultdict

import numpy as np
import pandas as pd

from manifoldreg.geometry.matrices import Array, Indices
from manifoldreg.study.design import Design
from manifoldreg.study.splits import Split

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
    sites = np.zeros(size, int) if design.sites is None else pd.factorize(design.sites)[0]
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
            for order in orders:
                for group, donor in zip(alike, rng.permutation(len(alike))):
                    for at_site, donated in zip(group, alike[donor]):
                        # Sizes differ only where a group has one value, which is then repeated.
                        order[at_site] = np.resize(rng.permutation(donated), len(at_site))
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
