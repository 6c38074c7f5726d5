"""Recognise a model's training subjects in a new cohort, without storing their names."""

import hashlib
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree
from sklearn.metrics import euclidean_distances

from manifoldreg.cohort.subjects import SAME_RECORDING, fingerprints
from manifoldreg.geometry.matrices import Indices, Matrix, Stack
from manifoldreg.study.design import CohortDesign
from manifoldreg.tables.identifiers import subject_key, subject_of, without_site

Mask = NDArray[np.bool_]
_SKETCH_SIZE = 256  # features at most
_SKETCH_STEP = 0.125  # standard deviations
_FEWEST_PROBES = 3
_MOST_JUDGED = 1000  # training rows, from which the dimension is estimated
_BY_CHANCE = 1e-5  # how often a stranger may pass for a training subject
_PLAIN_NUMBER = re.compile(r"\D*\d{1,4}")  # sub-01 and P007 are in every study


@dataclass(frozen=True)
class Recognition:
    """What is known of each row of a new cohort."""

    training_row: Indices  # the row that holds the same recording, or -1
    same_subject: Mask  # resembles a training subject, but has other covariances
    same_name: Mask  # only its identifier suggests a training subject


@dataclass(frozen=True)
class TrainingRows:
    """What a model keeps of each training row, in an order that tells nothing.

    Models of the formats 1 and 2 have only the first two arrays.
    """

    fingerprints: Matrix  # which recognise the very same covariances
    held_out: Matrix  # the prediction, or probabilities, from the fold that left the row out
    sketches: Matrix | None = None  # some standardised features, which recognise similar ones
    subjects: Indices | None = None
    name_digests: Indices | None = None  # a sorted set, so no digest is tied to a row

    @classmethod
    def of(
        cls, X: Stack, features: Matrix, design: CohortDesign, held_out: Matrix
    ) -> "TrainingRows":
        """`features` are standardised. Too little is kept of each row to restore it."""
        _, bands, channels, _ = X.shape
        entries = bands * channels * (channels + 1) // 2
        prints = fingerprints(X)[:, : max(_FEWEST_PROBES, entries // 6)]
        sketches = _sketch(features, min(_SKETCH_SIZE, max(1, features.shape[1] // 3)))
        sketches = np.round(sketches / _SKETCH_STEP) * _SKETCH_STEP
        order = np.argsort(prints[:, 0])  # so that no row can be matched to a participants table
        names = _keys(design.names)
        digests = np.unique(_digests([*names, *map(subject_of, names)], prints[order]))
        subjects, _ = pd.factorize(design.subjects[order])  # numbered anew, for the same reason
        return cls(prints[order], held_out[order], sketches[order], subjects, digests)

    def recognise(self, X: Stack, features: Matrix, design: CohortDesign) -> Recognition:
        """Look for the training subjects among new rows, whose `features` are standardised."""
        prints = fingerprints(X)[:, : self.fingerprints.shape[1]]
        distances, nearest = KDTree(self.fingerprints).query(prints, p=np.inf)
        is_identical = distances < SAME_RECORDING
        seen = is_identical
        suspect = np.zeros(len(X), bool)
        if self.name_digests is not None and self.sketches is not None:
            seen = seen | self._resembles(_sketch(features, self.sketches.shape[1]))
            names = _keys(design.names)
            subjects = list(map(subject_of, names))
            has_name = np.isin(_digests(subjects, self.fingerprints), self.name_digests)
            has_session = np.isin(_digests(names, self.fingerprints), self.name_digests)

            # Where most namesakes at a site are recognised, that site is the training study.
            sites = np.zeros(len(X)) if design.sites is None else design.sites
            namesakes_seen = pd.Series(seen, dtype=float).where(has_name)
            share = namesakes_seen.groupby(sites).transform("mean").to_numpy()
            seen |= has_name & (share > 0.5)
            # A name like sub-01 is common to many studies, so it needs more to be suspect: a
            # session that was not trained on, or a recognised namesake at the same site.
            is_distinctive = np.array([not _PLAIN_NUMBER.fullmatch(name) for name in subjects])
            suspect = has_name & (is_distinctive | ~has_session | (share > 0))
        # One recognised recording gives away all those of its subject.
        seen = np.isin(design.subjects, design.subjects[seen])
        training_row = np.where(is_identical, nearest, -1)
        return Recognition(
            training_row, same_subject=seen & ~is_identical, same_name=suspect & ~seen
        )

    def _resembles(self, sketches: Matrix) -> Mask:
        """Whether each sketch is too near to a training row's for a stranger's.

        A stranger is about as far from the nearest training subject as from the second nearest.
        In d dimensions, the ratio of those distances is below r with a probability of r^d, and
        the training subjects themselves give d.
        """
        assert self.subjects is not None
        sample = np.arange(0, len(self.subjects), 1 + len(self.subjects) // _MOST_JUDGED)
        among_training = euclidean_distances(np.asarray(self.sketches)[sample], self.sketches)
        # Without their own rows, each training subject is a stranger to the rest.
        among_training[self.subjects[sample, None] == self.subjects] = np.inf
        ratios = _nearest_over_next(among_training, self.subjects)
        one_over_d = -np.log(ratios.clip(1e-9, 1)).mean()
        ratios = _nearest_over_next(euclidean_distances(sketches, self.sketches), self.subjects)
        # With under three subjects, nobody can be told from a stranger.
        return (self.subjects.max() > 1) & (ratios < min(0.5, _BY_CHANCE**one_over_d))


def _nearest_over_next(distances: Matrix, subjects: Indices) -> Matrix:
    """Each row's distance from the nearest column, over that from the next subject's."""
    nearest = distances.argmin(axis=1)
    of_nearest_subject = subjects[nearest, None] == subjects
    second = np.where(of_nearest_subject, np.inf, distances).min(axis=1)
    # With under three subjects there is no second, and rounded sketches can coincide.
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(distances.min(axis=1) / second, nan=1.0)


def _sketch(features: Matrix, size: int) -> Matrix:
    """Evenly spaced features, which keep the distances between rows about as they are."""
    return features[:, np.linspace(0, features.shape[1] - 1, size).astype(int)]


def _keys(names: np.ndarray) -> list[str]:
    """The identifiers without the site that `merge_cohorts` puts in front."""
    return [subject_key(without_site(name)) for name in names]


def _digests(names: list[str], salt: Matrix) -> Indices:
    """32 bits for each name. With the salt, they differ from one model to the next."""
    start = hashlib.sha256(salt.astype("<f8").tobytes()).digest()
    digests = [hashlib.sha256(start + name.encode()).digest() for name in names]
    return np.array([int.from_bytes(digest[:4], "big") for digest in digests])
