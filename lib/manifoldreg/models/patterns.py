"""What a fitted linear model responds to, as patterns rather than weights.

The paper's Figure 5 shows those of the supervised filters. These are the whole model's.
"""

import numpy as np

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array, Stack, from_upper, sqrtm, upper
from manifoldreg.models.features import BandFeatures


def haufe_pattern(features: Array, predictions: Array) -> Array:
    """How much each feature changes for one unit of the prediction (Haufe et al., 2014)."""
    centred = predictions - predictions.mean()
    if not centred.any():
        raise InputError("The model predicts a constant, so it has no pattern. Try another target.")
    return centred @ (features - features.mean(axis=0)) / (centred @ centred)


def tangent_sources(
    features: BandFeatures, vectors: Array, predictions: Array
) -> tuple[Stack, Stack, Array]:
    """The sources whose log power follows `predictions`, in each band the closest first.

    `vectors` come from the fitted geometric `features`. Returns the sources' patterns and filters,
    both (bands, P, R), and their slopes (bands, R).
    """
    patterns = []
    filters = []
    slopes = []
    bands = np.split(np.asarray(vectors), len(features.embeddings_), axis=1)
    for band, projection, embedding in zip(bands, features.projections_, features.embeddings_):
        # The pattern is whitened, so its eigenvectors diagonalise it and the reference at once.
        values, axes = np.linalg.eigh(from_upper(haufe_pattern(band, predictions)))
        # Each source's log power is the product of a tangent vector with the source's own.
        sources = upper(np.einsum("ps,qs->spq", axes, axes))
        log_powers = band @ sources.T
        # By slope alone, whatever varies most between subjects would come first by accident.
        order = np.argsort(-np.abs(values) / log_powers.std(axis=0))
        root = sqrtm(embedding.reference_)  # which undoes the whitening
        patterns.append(projection.patterns_ @ root @ axes[:, order])
        filters.append(projection.filters_ @ np.linalg.solve(root, axes[:, order]))
        slopes.append(values[order])
    return np.array(patterns), np.array(filters), np.array(slopes)
