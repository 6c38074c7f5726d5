"""How the layout of multiscale features reaches the later steps of a pipeline.

It travels in the features' names, such as band0_rank16_2_5. A DataFrame carries them as its
columns, and so does `NamedFeatures`, the array that is returned otherwise.
"""

import re
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np

Layout = dict[str, list[slice]]  # for each nested rank, its columns in each band


class NamedFeatures(np.ndarray):
    """An array (n_subjects, n_features) whose names survive a selection of rows, and pickling."""

    columns: np.ndarray | None = None

    def __array_finalize__(self, source: Any) -> None:
        if self.shape[1:] == np.shape(source)[1:]:
            self.columns = getattr(source, "columns", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else super().__array_wrap__(array, context)

    def __reduce__(self) -> Any:
        return with_names, (np.asarray(self), self.columns)


def with_names(features: np.ndarray, names: Any) -> np.ndarray:
    """The features, carrying their `names` unless those are None."""
    if names is None:
        return features
    named = features.view(NamedFeatures)
    named.columns = np.asarray(names, dtype=object)
    return named


def names_of(features: Any) -> Any:
    return getattr(features, "columns", None)


def layout_of(features: Any) -> Layout | None:
    """The layout that the features' names spell out, or None if they are not multiscale."""
    if (names := names_of(features)) is None:
        return None
    return _parsed(tuple(names))


@lru_cache(maxsize=16)  # every step of every fold asks again, with tens of thousands of names
def _parsed(names: tuple[Any, ...]) -> Layout | None:
    layout: Layout = {}
    start = 0
    for block, columns in groupby(names, key=lambda name: str(name).rsplit("_", 2)[0]):
        if (rank := re.search(r"_(rank\d+)$", block)) is None:
            return None
        stop = start + len(list(columns))
        layout.setdefault(rank[1], []).append(slice(start, stop))
        start = stop
    return layout
