"""Project and embed every band, at a rank that the cohort supports."""

import warnings
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from manifoldreg.errors import InputError, RankError, check_choice, check_count, listing
from manifoldreg.geometry.matrices import Array
from manifoldreg.models.checks import (
    Covariances,
    are_classes,
    check_classes,
    check_covariances,
    check_target,
    indicators,
)
from manifoldreg.models.embeddings import ALL_EMBEDDINGS
from manifoldreg.models.projections import PROJECTIONS
from manifoldreg.models.warm_start import nearby_mean
from manifoldreg.ranks import unusually_low


class LowRankWarning(UserWarning):
    """Some subjects have too low a rank to decide the cohort's."""


class BandFeatures(TransformerMixin, BaseEstimator):
    """Turn (n_subjects, n_bands, P, P) into (n_subjects, n_features), band after band.

    The parameters are those of `make_regressor`.

    Attributes
    ----------
    rank_ : int
        The rank that was used.
    projections_, embeddings_ : list
        The fitted estimators, one for each band.
    """

    def __init__(
        self,
        embedding: str = "geometric",
        projection: str = "unsupervised",
        rank: int | None = None,
        reference: str = "wasserstein",
    ) -> None:
        self.embedding = embedding
        self.projection = projection
        self.rank = rank
        self.reference = reference

    @property
    def is_projected(self) -> bool:
        return self.projection != "identity"

    @property
    def uses_rank(self) -> bool:
        return self.is_projected or ALL_EMBEDDINGS[self.embedding].uses_rank

    @property
    def uses_target(self) -> bool:
        return PROJECTIONS[self.projection].uses_target

    @property
    def is_nested(self) -> bool:
        self.check_parameters()
        return ALL_EMBEDDINGS[self.embedding].is_nested

    def check_parameters(self) -> None:
        check_choice("embedding", self.embedding, ALL_EMBEDDINGS)
        check_choice("projection", self.projection, PROJECTIONS)
        check_choice("reference", self.reference, ["wasserstein", "arithmetic"])
        if self.rank is not None:
            check_count("rank", self.rank)

    def check_data(self, X: Covariances) -> None:
        """Raise if some subject cannot be embedded with these parameters."""
        if self.rank is not None and self.rank > (lowest := X.ranks.min()):
            raise RankError(
                f"{X.lowest_rank()}, but rank={self.rank} was asked for. The lowest rank in this "
                f"cohort is {lowest}: pass rank={lowest}, or leave rank out."
            )
        if not self.is_projected:
            ALL_EMBEDDINGS[self.embedding].check_unprojected(X)

    def fit(self, X: Any, y: Any = None) -> Self:
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        self.check_parameters()
        X = check_covariances(X)
        y = None if y is None else _as_numbers(y, X)
        self.check_data(X)
        self._warn_of_low_ranks(X)
        self.make_steps(X.array.shape[1:], self.rank or X.supported_rank(), X.supported_rank())
        return self._embed(X, y, fit=True)

    def transform(self, X: Any) -> Array:
        check_is_fitted(self)
        X = check_covariances(X)
        if X.array.shape[1:] != self.shape_:
            raise InputError(
                f"X has {X.array.shape[1]} bands of {X.array.shape[2]} channels, but the model was "
                f"fitted on {self.shape_[0]} of {self.shape_[1]}. Pass the same bands and channels."
            )
        self.check_data(X)
        return self._embed(X, None, fit=False)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Names like band0_2_5, after an entry's row and column. Pass the bands' own names."""
        check_is_fitted(self)
        bands = [f"band{number}" for number in range(self.shape_[0])]
        if input_features is not None and len(bands := list(input_features)) != self.shape_[0]:
            raise InputError(f"input_features must name the {self.shape_[0]} bands.")
        names = self.embeddings_[0].feature_names(self.projections_[0].filters_.shape[1])
        return np.array([f"{band}_{name}" for band in bands for name in names], dtype=object)

    def move_references(self, X: Covariances) -> None:
        """Take tangent vectors at the mean of `X` from now on, where that undoes a mixing."""
        for band, (projection, embedding) in enumerate(zip(self.projections_, self.embeddings_)):
            if embedding.is_invariant:
                known = embedding.hints(X, band, self.is_projected)
                embedding.fit_transform(projection.transform(X.band(band)), **known)

    def make_steps(self, shape: tuple[int, ...], rank: int, within: int | None = None) -> None:
        """Set up one unfitted projection and embedding for each band."""
        self.shape_, self.rank_ = shape, rank
        projection, embedding = PROJECTIONS[self.projection], ALL_EMBEDDINGS[self.embedding]
        self.projections_: list[Any] = [
            projection.make(rank, within, embedding.is_invariant) for _ in range(shape[0])
        ]
        self.embeddings_: list[Any] = [
            embedding.make(rank, self.reference) for _ in range(shape[0])
        ]

    def _warn_of_low_ranks(self, X: Covariances) -> None:
        ranks = X.ranks.min(axis=1)
        low = unusually_low(ranks)
        if low.any() and self.uses_rank and self.rank is None:
            who = listing(f"{X.subject(int(i))} (rank {ranks[i]})" for i in np.flatnonzero(low))
            warnings.warn(
                f"Far below the cohort's rank: {who}. They are kept, but the rank stays at "
                f"{X.supported_rank()}. Check their recordings, or leave them out.",
                LowRankWarning,
                stacklevel=2,
            )

    def _embed(self, X: Covariances, y: Array | None, *, fit: bool) -> Array:
        features, stack = np.empty(0), None
        for band, (projection, embedding) in enumerate(zip(self.projections_, self.embeddings_)):
            known = embedding.hints(X, band, self.is_projected)
            stack = X.band(band, out=stack)  # fresh memory for each band would be slower
            if fit:
                projected = projection.fit_transform(stack, y)
                if embedding.is_invariant and projection.is_principal:
                    known["start"] = partial(nearby_mean, X, band, projection.filters_)
                vectors = embedding.fit_transform(projected, **known)
            else:
                vectors = embedding.transform(projection.transform(stack), **known)
            if band == 0:
                features = np.empty((len(X), len(self.embeddings_), vectors.shape[1]))
            features[:, band] = vectors
        return features.reshape(len(X), -1)


def _as_numbers(y: Any, X: Covariances) -> Array:
    """Classes become their indicators."""
    values = np.asarray(y)
    if values.ndim == 2 and values.shape[1] > 1:  # indicators already
        return values.astype(float)
    if are_classes(values):
        classes, codes = check_classes(values, len(X))
        return indicators(codes, len(classes)).squeeze()
    return check_target(y, X)
