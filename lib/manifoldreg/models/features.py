"""Project and embed every band, at a rank that the cohort supports."""

import warnings
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from manifoldreg.errors import InputError, RankError, check_choice, check_count, listing
from manifoldreg.geometry.matrices import Array, Stack
from manifoldreg.models.covariances import Covariances, check_covariances
from manifoldreg.models.embeddings import ALL_EMBEDDINGS, Wasserstein
from manifoldreg.models.layout import Layout, with_names
from manifoldreg.models.mean_cache import MeanCache
from manifoldreg.models.multikernel import relative_power
from manifoldreg.models.projections import ALL_PROJECTIONS, Supervised
from manifoldreg.models.targets import are_classes, check_target, indicators
from manifoldreg.models.warm_start import warm_start
from manifoldreg.ranks import unusually_low


class LowRankWarning(UserWarning):
    """Some subjects have too low a rank to decide the cohort's."""


class BandFeatures(TransformerMixin, BaseEstimator):
    """Turn (n_subjects, n_bands, P, P) into (n_subjects, n_features), band after band.

    The parameters are those of `make_regressor`. With `classify`, supervised filters take the
    target for classes even if it is numeric.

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
        classify: bool = False,
    ) -> None:
        self.embedding = embedding
        self.projection = projection
        self.rank = rank
        self.reference = reference
        self.classify = classify

    @property
    def is_projected(self) -> bool:
        return self.projection != "identity"

    @property
    def uses_rank(self) -> bool:
        return self.is_projected or ALL_EMBEDDINGS[self.embedding].uses_rank

    @property
    def is_multiscale(self) -> bool:
        return self.embedding in ("multiscale", "multikernel")

    @property
    def n_powers(self) -> int:
        """How many relative powers follow the bands' vectors."""
        n_bands, n_channels, _ = self.shape_
        return n_bands * n_channels if self.embedding == "multikernel" else 0

    def check_parameters(self) -> None:
        check_choice("embedding", self.embedding, ALL_EMBEDDINGS)
        check_choice("projection", self.projection, ALL_PROJECTIONS)
        check_choice("reference", self.reference, ["wasserstein", "arithmetic"])
        if self.rank is not None:
            check_count("rank", self.rank)

    def check_data(self, X: Covariances) -> None:
        """Raise if some subject cannot be embedded with these parameters."""
        if self.rank is not None and self.rank > (lowest := X.ranks.min()):
            raise RankError(
                f"{X.describe_lowest_rank()}, but rank={self.rank} was asked for. The lowest "
                f"rank in this cohort is {lowest}: pass rank={lowest}, or leave rank out."
            )
        if not self.is_projected:
            ALL_EMBEDDINGS[self.embedding].check_unprojected(X)

    def fit(self, X: Any, y: Any = None) -> Self:
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Any, y: Any = None, cache: dict | None = None) -> Array:
        """Models that are fitted on the same `X` can share work through one `cache`."""
        self.check_parameters()
        X = check_covariances(X)
        y = None if y is None else _as_numbers(y, X, self.classify)
        self.check_data(X)
        self._warn_of_low_ranks(X)
        self.make_steps(X.array.shape[1:], self.rank or X.supported_rank(), X.supported_rank())
        return self._join(X, partial(self._fit_band, X, y, cache))

    def transform(self, X: Any) -> Array:
        check_is_fitted(self)
        X = check_covariances(X)
        if X.array.shape[1:] != self.shape_:
            raise InputError(
                f"X has {X.array.shape[1]} bands of {X.array.shape[2]} channels, but the model was "
                f"fitted on {self.shape_[0]} of {self.shape_[1]}. Pass the same bands and channels."
            )
        self.check_data(X)
        return self._join(X, partial(self._transform_band, X))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Names like band0_2_5, after an entry's row and column. Pass the bands' own names."""
        check_is_fitted(self)
        bands = [f"band{number}" for number in range(self.shape_[0])]
        if input_features is not None and len(bands := list(input_features)) != self.shape_[0]:
            raise InputError(f"input_features must name the {self.shape_[0]} bands.")
        names = self.embeddings_[0].feature_names(self.projections_[0].filters_.shape[1])
        names = [f"{band}_{name}" for band in bands for name in names]
        if self.n_powers:
            names += [f"{band}_power_{row}" for band in bands for row in range(self.shape_[1])]
        return np.array(names, dtype=object)

    def move_references(self, X: Covariances) -> None:
        """Take tangent vectors at the mean of `X` from now on, where that undoes a mixing."""
        for band, embedding in enumerate(self.embeddings_):
            if embedding.is_invariant:
                embedding.fit_transform(self.project(X, band), **self._hints(X, band))

    def project(
        self, X: Covariances, band: int, y: Array | None = None, fit: bool = False
    ) -> Stack:
        """One band's matrices after the spatial filters, (n_subjects, R, R)."""
        options = {"missing": X.missing()} if self.projection == "completed" else {}
        if fit:
            return self.projections_[band].fit_transform(X.band(band), y, **options)
        return self.projections_[band].transform(X.band(band), **options)

    def _hints(self, X: Covariances, band: int) -> dict[str, Any]:
        """What the band's embedding needs to know beyond the matrices, such as their ranks."""
        hints = self.embeddings_[band].hints(X, band, self.is_projected)
        if self.projection == "completed" and "ranks" in hints:
            hints["ranks"] = hints["ranks"] + [basis.shape[1] for basis in X.missing()]
        return hints

    def make_steps(self, shape: tuple[int, ...], rank: int, within: int | None = None) -> None:
        """Set up an unfitted projection and embedding for each band of a (bands, P, P) input."""
        self.shape_, self.rank_ = shape, rank
        embedding = ALL_EMBEDDINGS[self.embedding]()
        if self.embedding == "wasserstein":
            embedding = Wasserstein(rank, self.reference)
        projection = ALL_PROJECTIONS[self.projection](rank)
        if self.projection == "supervised":
            projection = Supervised(rank, within, subspace_only=embedding.is_invariant)
        elif self.is_multiscale and self.is_projected:
            projection.set_params(within=within)
        self.projections_: list[Any] = [copy(projection) for _ in range(shape[0])]
        self.embeddings_: list[Any] = [copy(embedding) for _ in range(shape[0])]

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

    def _fit_band(self, X: Covariances, y: Array | None, cache: dict | None, band: int) -> Array:
        """Fit one band's filters and embedding, and return its features: (subjects, features)."""
        projected, hints = self.project(X, band, y, fit=True), self._hints(X, band)
        embedding, filters = self.embeddings_[band], self.projections_[band].filters_
        if cache is None or not embedding.is_invariant:
            return embedding.fit_transform(projected, **hints)
        if self.projection == "unsupervised":
            hints["start"] = partial(warm_start, X, band, self.projections_[band])
        means = cache.setdefault((band, self.projection == "completed"), MeanCache())
        vectors = embedding.fit_transform(projected, cached=means.get(filters), **hints)
        means.put(filters, embedding.reference_, vectors)
        return vectors

    def _transform_band(self, X: Covariances, band: int) -> Array:
        return self.embeddings_[band].transform(self.project(X, band), **self._hints(X, band))

    def _join(self, X: Covariances, vectors_of: Callable[[int], Array]) -> Array:
        """Each band's vectors, end to end. One band at a time is held beside the result."""
        n_bands, n_channels, _ = self.shape_
        features = np.empty(0)
        for band in range(n_bands):
            vectors = vectors_of(band)
            width = vectors.shape[1]
            if band == 0:
                features = np.empty((len(X), n_bands * width + self.n_powers))
            features[:, band * width : (band + 1) * width] = vectors
            if self.n_powers:
                start = n_bands * width + band * n_channels
                features[:, start : start + n_channels] = relative_power(X.band(band))
        if not self.is_multiscale:
            return features
        layout = Layout.of(n_bands, self.projections_[0].filters_.shape[1], self.n_powers)
        return with_names(features, self.get_feature_names_out(), layout)


def _as_numbers(y: Any, X: Covariances, classify: bool) -> Array:
    """The target as supervised filters need it: classes become their indicators."""
    values = np.asarray(y)
    if values.ndim == 2 and values.shape[1] > 1:  # indicators already
        return values.astype(float)
    if classify or are_classes(values):
        codes, classes = pd.factorize(values.ravel(), sort=True)
        return indicators(codes, len(classes)).squeeze()
    return check_target(y, X)
