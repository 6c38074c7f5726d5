"""Put features on a common scale before they are penalised.

The paper's text does not mention this step. The protocol that reproduces its simulations has it.
"""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin

from manifoldreg.geometry.matrices import Array, Matrix, batches, median_of_rows
from manifoldreg.models.layout import Layout, layout_of, names_of, with_names

# Both are multiples of the training subjects' median distance from their median.
OUTLYING = 4
SHRUNK_TO = 2
CLIPPED_AT = 4  # standard deviations of a relative power, or of a further feature


class Standardise(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Centre and scale each feature, silencing those that vary only by rounding error.

    scikit-learn's scaler would raise such a feature to unit variance, and predictions would then
    change with the unit of the data.

    Multiscale features, known by their layout, are scaled in blocks. Those of one rank and band
    share one scale, which keeps their geometry, and makes each rank's variance sum to one. Before
    that, outliers are shrunk towards the median, so that one recording cannot spoil the fit.
    Relative powers are standardised one by one and clipped, and their variance sums to one too.
    """

    __metadata_request__fit: ClassVar = {"sample_weight": False}  # as without metadata routing
    median_: Array | None = None  # models of the formats 1 and 2 have none, and shrink nobody

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        if names_of(X) is not None:
            self.feature_names_in_ = np.asarray(names_of(X), dtype=object)
        layout = layout_of(X)
        self.median_ = None
        if layout:
            self.median_ = median_of_rows(np.asarray(X))
            self.typical_ = np.median(self._squares(X, layout), axis=0)
        X = self._shrunk(X)
        weights = np.ones(len(X)) if sample_weight is None else np.asarray(sample_weight, float)
        weights = weights / weights.sum()
        self.n_features_in_ = X.shape[1]
        self.mean_ = weights @ X
        variance = np.zeros(X.shape[1])
        for batch in batches(X):  # as a copy of X would be large
            variance += weights[batch] @ (X[batch] - self.mean_) ** 2
        if layout:
            for bands in layout.ranks:
                for band in bands:
                    variance[band] = len(bands) * variance[band].sum()
            if layout.power:
                variance[layout.power] *= len(variance[layout.power])
        spread = np.sqrt(variance)
        rounding = 1e-12 * np.maximum(spread.max(initial=0), np.abs(self.mean_))
        self.scale_ = np.where(spread > rounding, spread, np.inf)  # which turns a feature into zero
        return self

    def transform(self, X: Any) -> Array:
        centred = self._shrunk(X) - self.mean_
        centred /= self.scale_
        layout = layout_of(X)
        if layout and layout.power:
            powers = centred[:, layout.power]
            limit = CLIPPED_AT / np.sqrt(powers.shape[1])  # their variances sum to one
            powers.clip(-limit, limit, out=powers)
        return with_names(centred, names_of(X))

    def distances(self, X: Any) -> Array:
        """Each row's distance from the training median, as a multiple of the typical one.

        Every nested rank counts equally. Without multiscale features, all distances are zero.
        """
        layout = layout_of(X)
        if self.median_ is None or layout is None or not self.typical_.all():
            return np.zeros(len(X))
        return np.sqrt(np.mean(self._squares(X, layout) / self.typical_, axis=1))

    def _squares(self, X: Any, layout: Layout) -> Matrix:
        """(rows, nested ranks): the squared distances from the median, summed over the bands."""
        X = np.asarray(X)
        median = np.asarray(self.median_)
        squares = np.zeros((len(X), len(layout.ranks)))
        for number, bands in enumerate(layout.ranks):
            for band in bands:
                squares[:, number] += np.sum((X[:, band] - median[band]) ** 2, axis=1)
        return squares

    def _shrunk(self, X: Any) -> Matrix:
        """X with each outlier moved straight towards the median."""
        distances = self.distances(X)
        far = distances > OUTLYING
        if not far.any():
            return np.asarray(X)
        X = np.array(X, float)
        offsets = X[far] - self.median_
        X[far] = self.median_ + offsets * SHRUNK_TO / distances[far, None]
        return X
