"""Work out which rows of a cohort belong to one subject."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from manifoldreg.geometry.matrices import Matrix, Stack
from manifoldreg.tables.identifiers import subject_key, subject_of, without_site

Codes = NDArray[np.intp]  # a number for each row, counted from 0; equal numbers belong together
SAME_RECORDING = 2e-4  # between fingerprints; different subjects lie a hundred times further apart
_PROBES = 8


def find_subjects(names: list[str], copies: Codes, same_subjects: bool | None) -> Codes:
    """The number of each row's subject.

    One subject's rows are their sessions, any `copies` of their recordings, and with
    `same_subjects` their rows in several merged cohorts.
    """
    identifiers = map(without_site, names) if same_subjects else names
    by_name = [subject_key(subject_of(name)) for name in identifiers]
    return linked(by_name, copies)


def find_namesakes(names: list[str]) -> pd.Series:
    """Each row's identifier if another of the merged cohorts has it too, and else NaN."""
    subjects = pd.Series(names).map(subject_of)
    identifiers = subjects.map(without_site).map(subject_key)
    cohorts = subjects.map(subject_key).groupby(identifiers).transform("nunique")
    return identifiers.where(cohorts > 1)


def linked(*labellings: ArrayLike) -> Codes:
    """Join the rows that share a label in any of the labellings. A missing label joins nothing."""
    # Rows with one label all take the lowest of their numbers. That can join rows which another
    # labelling had kept apart, so it is repeated until nothing changes.
    numbers = pd.Series(range(np.size(labellings[0])))
    while True:
        before = numbers
        for labels in labellings:
            numbers = numbers.groupby(np.asarray(labels)).transform("min").fillna(numbers)
        if (numbers == before).all():
            return pd.factorize(numbers)[0]


def fingerprints(X: Stack) -> Matrix:
    """(rows, 8) log powers along fixed directions. Unlike a hash, they survive rounding."""
    _, bands, channels, _ = X.shape
    numbers = np.arange(1, 1 + bands * channels * _PROBES).reshape(bands, channels, _PROBES)
    probes = np.sin(numbers.astype(float) ** 2)  # irregular, and the same in every release
    powers = np.sum(probes * (X @ probes), axis=2)  # (rows, bands, probes)
    return np.log(powers.clip(1e-300)).mean(axis=1)


def find_copies(X: Stack) -> Codes:
    """Label each row of X (rows, bands, channels, channels) by the first with its covariances."""
    first = np.arange(len(X))
    with np.errstate(invalid="ignore"):  # the models name the rows that are not finite
        prints = fingerprints(X)
    finite = np.flatnonzero(np.isfinite(prints).all(axis=1))
    pairs = KDTree(prints[finite]).query_pairs(SAME_RECORDING, p=np.inf, output_type="ndarray")
    earlier, later = finite[pairs].T
    np.minimum.at(first, later, earlier)
    return first
