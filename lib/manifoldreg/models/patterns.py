"""What a fitted linear model responds to, as patterns rather than weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array, Matrix, Stack, congruence, from_upper, sqrtm
from manifoldreg.models.checks import Covariances
from manifoldreg.models.features import BandFeatures
from manifoldreg.models.projections import Supervised


def haufe_pattern(features: Array, predictions: Array) -> Array:
    """How much each feature changes for one unit of the prediction."""
    centred = predictions - predictions.mean()
    if not centred.any():
        raise InputError("The model predicts a constant, so it has no pattern. Try another target.")
    return centred @ (features - features.mean(axis=0)) / (centred @ centred)


def geometric_patterns(model: Pipeline, X: Any) -> tuple[Stack, Array]:
    """Sensor patterns (bands, P, R) of a fitted geometric model, best predictors first.

    With them come their slopes (bands, R): the change in log power for one unit of the prediction.
    """
    features = model["features"]
    if features.embedding != "geometric":
        raise InputError(f"The model's embedding is {features.embedding}. Pass a geometric one.")
    vectors = features.transform(X)
    predictions, patterns, slopes = model[1:].predict(vectors), [], []
    bands = np.split(vectors, len(features.embeddings_), axis=1)
    for band, projection, embedding in zip(bands, features.projections_, features.embeddings_):
        values, axes = _ordered_axes(from_upper(band), predictions)
        patterns.append(projection.patterns_ @ sqrtm(embedding.reference_) @ axes)
        slopes.append(values)
    return np.array(patterns), np.array(slopes)


def _ordered_axes(tangents: Stack, predictions: Array) -> tuple[Array, Matrix]:
    """The eigenpairs of the tangents' pattern, by how closely they follow the prediction."""
    pattern = haufe_pattern(tangents.reshape(len(tangents), -1), predictions)
    # The pattern is whitened, so its eigenvectors diagonalise it and the reference at once.
    values, axes = np.linalg.eigh(pattern.reshape(tangents.shape[1:]))
    # By slope alone, whatever varies most between people would come first by accident.
    log_powers = np.einsum("spk,pk->sk", tangents @ axes, axes)
    order = np.argsort(-np.abs(values) / log_powers.std(axis=0))
    return values[order], axes[:, order]


@dataclass(frozen=True)
class FirstSources:
    """The first source of each band."""

    patterns: Matrix  # (bands, channels)
    filters: Matrix  # (bands, rank), which read it out of projected covariances
    slopes: Array  # (bands,)

    def log_powers(self, projected: Stack) -> Matrix:
        return np.log(np.einsum("bp,bspq,bq->sb", self.filters, projected, self.filters))


class Sources:
    """Finds sources in a cohort's `rank` leading dimensions, for any number of targets."""

    def __init__(self, X: Covariances, rank: int) -> None:
        self.features = BandFeatures("geometric", "unsupervised", rank)
        vectors = np.asarray(self.features.fit_transform(X)).reshape(len(X), len(X.bands), -1)
        self.tangents = from_upper(vectors.swapaxes(0, 1))
        self.bases = np.array([projection.filters_ for projection in self.features.projections_])
        self.roots = sqrtm(
            np.array([embedding.reference_ for embedding in self.features.embeddings_])
        )
        self.projected = self.project(X)

    def project(self, X: Covariances) -> Stack:
        """(bands, subjects, rank, rank)."""
        return np.array([congruence(X.band(band), basis) for band, basis in enumerate(self.bases)])

    def geometric(self, predictions: Array) -> FirstSources:
        found = [_ordered_axes(tangents, predictions) for tangents in self.tangents]
        axes = np.array([vectors[:, :1] for _, vectors in found])
        return FirstSources(
            (self.bases @ self.roots @ axes)[..., 0],
            np.linalg.solve(self.roots, axes)[..., 0],
            np.array([values[0] for values, _ in found]),
        )

    def supervised(self, y: Array) -> FirstSources:
        found = [Supervised(1).fit(stack, y) for stack in self.projected]
        return FirstSources(
            (self.bases @ np.array([own.patterns_ for own in found]))[..., 0],
            np.array([own.filters_[:, 0] for own in found]),
            np.array([own.eigenvalues_[0] for own in found]),
        )
