"""Spatial filters for one band: (n_subjects, P, P) to (n_subjects, R, R)."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from manifoldreg.errors import InputError, RankError
from manifoldreg.geometry.completion import complete, completion_reference
from manifoldreg.geometry.matrices import (
    Array,
    Matrix,
    Stack,
    congruence,
    principal_axes,
    sqrtm,
    trace_normalised_sum,
)


class _Projection(TransformerMixin, BaseEstimator):
    filters_: Matrix

    def __init__(self, rank: int | None = None) -> None:
        self.rank = rank

    def transform(self, X: Stack) -> Stack:
        return congruence(X, self.filters_)


class Identity(_Projection):
    """Keep the sensors as they are. `rank` is accepted so that projections are interchangeable."""

    def fit(self, X: Stack, y: Array | None = None) -> Self:
        self.filters_ = self.patterns_ = np.eye(X.shape[-1])
        return self

    def transform(self, X: Stack) -> Stack:
        return X


class Unsupervised(_Projection):
    """Project on the `rank` leading eigenvectors of the average covariance (PCA).

    With `within`, the axes are sought among that many leading eigenvectors, and each covariance
    is first divided by its trace. One loud recording then cannot decide which axes come first.

    Attributes
    ----------
    filters_, patterns_ : (P, R)
    """

    def __init__(self, rank: int | None = None, within: int | None = None) -> None:
        self.rank = rank
        self.within = within

    def fit(self, X: Stack, y: Array | None = None) -> Self:
        if self.within is None:
            _, axes = _range_of(X.mean(axis=0), self.rank)
        else:
            basis = np.linalg.eigh(X.mean(axis=0))[1][:, -self.within :]
            axes = basis @ _range_of(congruence(trace_normalised_sum(X), basis), self.rank)[1]
        self.filters_ = self.patterns_ = np.ascontiguousarray(axes[:, : self.rank])
        return self


class Completed(Unsupervised):
    """Fill in each subject's `missing` directions, and then project as `Unsupervised` does.

    Attributes
    ----------
    filters_, patterns_ : (P, R)
    reference_ : (P, P)
    """

    def fit_transform(self, X: Stack, y: Array | None = None, *, missing: Any) -> Stack:
        self.reference_ = completion_reference(X, missing)
        completed = complete(X, missing, self.reference_)
        return congruence(completed, self.fit(completed).filters_)

    def transform(self, X: Stack, *, missing: Any) -> Stack:  # type: ignore[override]
        return congruence(complete(X, missing, self.reference_), self.filters_)


class Supervised(_Projection):
    """Project on the `rank` filters whose power covaries most with the target, in either sign.

    They are sought among the `within` leading eigenvectors of the average covariance; None is
    its whole range. Where subspaces differ between subjects, that range has directions in which
    most have almost no power, and those covary strongly with anything by accident.

    `subspace_only` replaces the filters by the principal axes of the subspace that they span.
    That changes no geometric distance, but keeps weak, noisy directions in features of their own,
    where standardisation cannot spread them over all the others.

    Attributes
    ----------
    filters_, patterns_ : (P, R)
    eigenvalues_ : (R,)
        The covariance of the standardised target with each power, before `subspace_only`.
    """

    def __init__(
        self, rank: int | None = None, within: int | None = None, subspace_only: bool = False
    ) -> None:
        self.rank = rank
        self.within = within
        self.subspace_only = subspace_only

    def fit(self, X: Stack, y: Array) -> Self:
        """`y` is a number for each subject, or a column of indicators for each class."""
        if y is None or np.ptp(y) == 0:
            raise InputError("Supervised filters need a target that varies. Pass one to fit.")
        average = X.mean(axis=0)
        weighted = np.tensordot(((y - np.mean(y, axis=0)) / np.std(y, axis=0)).T, X, 1) / len(X)
        powers, axes = _range_of(average, self.rank)
        whitener = (axes / np.sqrt(powers))[:, : self.within]
        contrast: Matrix = whitener.T @ weighted @ whitener
        if contrast.ndim == 3:  # power may follow any of the classes
            contrast = sqrtm((contrast @ contrast).sum(axis=0))
        values, vectors = np.linalg.eigh(contrast)
        strongest = np.argsort(-np.abs(values))[: self.rank]
        self.eigenvalues_ = values[strongest]
        self.filters_ = whitener @ vectors[:, strongest]
        if self.subspace_only:
            basis, _ = np.linalg.qr(self.filters_)
            self.filters_ = basis @ np.linalg.eigh(basis.T @ average @ basis)[1][:, ::-1]
        fields = average @ self.filters_
        self.patterns_ = fields / np.sum(self.filters_ * fields, axis=0)
        return self


def _range_of(average: Matrix, rank: int | None) -> tuple[Array, Matrix]:
    """The principal axes of the average covariance, of which there must be at least `rank`."""
    powers, axes = principal_axes(average)
    if rank is not None and rank > len(powers):
        raise RankError(
            f"The average covariance has rank {len(powers)}, but {rank} filters are needed. "
            f"Check that all subjects share one unit, or pass rank={len(powers)}."
        )
    return powers, axes


PROJECTIONS: dict[str, type[_Projection]] = {
    "identity": Identity,
    "unsupervised": Unsupervised,
    "supervised": Supervised,
}
# The paper's three, and ours.
ALL_PROJECTIONS = PROJECTIONS | {"completed": Completed}
