"""Tell from the covariances which rows are one subject, or overlap in time."""

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components
from sklearn.metrics import euclidean_distances
from sklearn.neighbors import NearestNeighbors

from manifoldreg.geometry.matrices import Array, Indices, Matrix

_NEIGHBOURS = 30
_FEWEST_GROUPS = 10  # larger clusters are sites or diagnoses, and not subjects
_JUMP = 0.8  # the distance of a subject's furthest row, over that of the nearest stranger
_BY_CHANCE = 1e-3  # how often a cohort of strangers may get a link
_GOES_ON = 0.75  # of the groups' last rows are nearer to the next row than to a distant one
_ADJACENT = 0.3  # of the rows are nearest to an adjacent one, once epochs overlap by a quarter


def resembling(tangents: Matrix, target: Array | None) -> Indices:
    """A number for each row. Rows that are too alike for strangers share theirs."""
    size = len(tangents)
    if size < _FEWEST_GROUPS:
        return np.arange(size)
    pairs = _before_a_jump(tangents)
    if target is not None:
        pairs += _near_with_equal_target(tangents, target)
    rows, columns = np.reshape(pairs, (-1, 2)).T
    links = sparse.coo_array((np.ones(len(pairs)), (rows, columns)), (size, size))
    return connected_components(links, directed=False)[1]


def _before_a_jump(tangents: Matrix) -> list[tuple[int, int]]:
    """Pairs of rows that each lie before the largest jump in the other's sorted distances.

    Among strangers in d dimensions, the k-th distance is under r times the next one with a
    probability of r^(k d). The usual steps between the distances give d.
    """
    size = len(tangents)
    count = min(_NEIGHBOURS + 1, size - 1)
    distances, neighbours = NearestNeighbors(n_neighbors=count).fit(tangents).kneighbors()
    steps = np.diff(np.log(distances.clip(1e-12)), axis=1)
    surprises = steps * np.arange(1, count)
    dimension = np.log(2) / max(np.median(surprises), 1e-12)
    last = steps[:, : size // _FEWEST_GROUPS].argmax(axis=1)
    rows = np.arange(size)
    log_p = -dimension * surprises[rows, last]
    near = {
        (row, other): log_p[row]
        for row in rows[steps[rows, last] > -np.log(_JUMP)]
        for other in neighbours[row, : last[row] + 1]
    }
    mutual = {pair: max(near[pair], near[pair[::-1]]) for pair in near if pair[::-1] in near}
    certain = [pair for pair in mutual if mutual[pair] < np.log(_BY_CHANCE / size)]
    likely = [pair for pair in mutual if mutual[pair] < np.log(0.05 / (size // _FEWEST_GROUPS))]
    # Once the cohort is known to have repeats, any jump will do. Each pair is listed twice.
    has_repeats = len(certain) > 2 or len({row for row, _ in likely}) > max(4, size / 4)
    return list(mutual) if has_repeats else certain


def _near_with_equal_target(tangents: Matrix, target: Array) -> list[tuple[int, int]]:
    """Pairs with one target that are nearer than the rows with the next targets are.

    Among strangers that is so for half of the rows, and then no pair is returned.
    """
    values = pd.Series(target)
    if values.nunique() < _FEWEST_GROUPS:
        return []
    pairs = []
    outcomes = []
    for value, tied in values.groupby(values).indices.items():
        if len(tied) == 1:
            continue
        # As many rows as each has ties, so that both have the same chance to be the nearest.
        others = (values - value).abs().drop(tied).nsmallest(len(tied) - 1).index
        to_others = euclidean_distances(tangents[tied], tangents[others]).min(axis=1)
        is_nearer = euclidean_distances(tangents[tied]) < to_others[:, None]
        np.fill_diagonal(is_nearer, False)
        outcomes.extend(is_nearer.any(axis=1))
        pairs.extend(tied[np.argwhere(is_nearer & is_nearer.T)].tolist())
    # The two rows of a pair have nearly the same outcome, so they count as one.
    p = stats.binom.sf(np.sum(outcomes) / 2 - 1, len(outcomes) // 2, 0.55)
    return pairs if p < _BY_CHANCE else []


def overlap_in_time(tangents: Matrix, groups: Indices) -> int:
    """How many rows to each side share signal with a row, as sliding windows do; else zero.

    One subject's recordings often stand side by side too, but their likeness ends with their
    `groups`, whereas that of sliding windows goes on.
    """
    size = len(tangents)
    if size < 2 * _FEWEST_GROUPS:
        return 0
    _, nearest = NearestNeighbors(n_neighbors=1).fit(tangents).kneighbors()
    adjacent = np.sum(np.abs(nearest[:, 0] - np.arange(size)) == 1)
    # Two rows are often each other's nearest, so they count as one.
    p = stats.binom.sf(adjacent / 2 - 1, size // 2, 2 / size)
    if adjacent < _ADJACENT * size or p > _BY_CHANCE / 10:
        return 0

    def distances(lag: int) -> Array:
        return np.linalg.norm(tangents[lag:] - tangents[:-lag], axis=1)

    far = distances(size // 10)
    is_nearer = distances(1)[: len(far)] < far
    at_ends = is_nearer[np.diff(groups)[: len(far)] != 0]
    if at_ends.sum() < _GOES_ON * len(at_ends):
        return 0

    # Rows grow apart for as long as they overlap.
    lag = 1
    while lag < size // 20 and np.median(distances(lag + 1)) > 1.01 * np.median(distances(lag)):
        lag += 1
    return lag
