"""Embed all rows with what some of them teach: the rank, the filters, the means and the scaling."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from manifoldreg.evaluation.methods import uses_rank
from manifoldreg.geometry.matrices import Indices, Matrix
from manifoldreg.models.blocks import Blocks, BlockScaling, extended, joined
from manifoldreg.models.covariances import Covariances
from manifoldreg.models.features import BandFeatures
from manifoldreg.models.kernels import Kernels
from manifoldreg.models.layout import layout_of, names_of, with_names
from manifoldreg.models.projections import Unsupervised
from manifoldreg.models.scaling import Standardise


def origin(method: str, rank: int | None) -> tuple[str, int | None]:
    """The method and rank whose features hold those of this method at this rank."""
    if method == "supervised+geometric" and rank is None:
        # All the filters together span the whole space, whatever the target is (equation 7).
        return "unsupervised+geometric", None
    if method.endswith("logdiag") or not uses_rank(method):  # fewer filters are the first ones
        return method, None
    return method.replace("multiscale", "multikernel"), rank


class _Unchecked(BandFeatures):
    """The ranks that the user gave were checked on the whole cohort.

    The rank curve keeps the rare subjects of a lower rank, as the default rank does.
    """

    def check_data(self, X: Covariances) -> None:
        pass


@dataclass
class Embedder:
    """Each method's features and kernels of all rows, learned from the `reference` rows alone.

    It keeps those of the latest method. A row's features do not depend on other rows outside the
    reference, so all folds that do not test the reference can share them.
    """

    X: Covariances
    reference: Indices
    n_train: int  # the size of the training sets that the kernels are for
    options: dict[str, Any]  # of `BandFeatures`
    log_source_power: Matrix | None
    blocks: Blocks  # which the multikernel model takes too
    is_for_kernels: bool  # False for a regressor of the user's own
    y: Any = None  # of the reference rows, which only supervised filters need
    _latest: str = field(default="", init=False)
    _unscaled: dict[int | None, Matrix] = field(default_factory=dict, init=False)
    _kernels: dict[tuple[str, int | None], Kernels] = field(default_factory=dict, init=False)

    def rank_of(self, method: str, rank: int | None) -> int | None:
        """The rank that is used, or None where it has no effect."""
        if not uses_rank(method):
            return None
        highest = self.X.take(self.reference).supported_rank()
        return min(rank or highest, highest)

    def needs_target(self, method: str, rank: int | None) -> bool:
        return self._origin(method, rank)[0].startswith("supervised")

    def features(self, method: str, rank: int | None) -> Matrix:
        """(rows, features), scaled."""
        source, own_rank = self._origin(method, rank)
        self._forget_all_but(source)
        if method == "source" and self.log_source_power is not None:
            vectors = self.log_source_power
        elif "+" not in method:  # it has only covariates
            vectors = np.empty((len(self.X), 0))
        elif self.is_for_kernels and not method.endswith("logdiag"):
            vectors = self._vectors(source, own_rank)  # large, and their kernels are kept instead
        else:
            if own_rank not in self._unscaled:
                self._unscaled[own_rank] = self._vectors(source, own_rank)
            vectors = self._unscaled[own_rank]
        if method.endswith("logdiag"):
            by_band = vectors.reshape(len(vectors), len(self.X.bands), -1)
            vectors = by_band[..., : self.rank_of(method, rank)].reshape(len(vectors), -1)
        return Standardise().fit(vectors[self.reference]).transform(vectors)

    def kernels(self, method: str, rank: int | None) -> Kernels:
        source, _ = self._origin(method, rank)
        self._forget_all_but(source)
        used = self.rank_of(method, rank)
        if (source, used) not in self._kernels:
            features = self.features(method, rank)
            blocks = self.blocks if source.endswith("multikernel") else {}
            scalings = {name: BlockScaling.fit(own[self.reference]) for name, own in blocks.items()}
            layout = extended(layout_of(features), scalings)
            features = joined(np.asarray(features), blocks, scalings)
            kernels = Kernels.of(features, layout, self.reference, self.n_train)
            self._kernels[source, used] = kernels
            if layout:
                self._kernels["multiscale", used] = kernels.first(len(layout.ranks))
        return self._kernels["multiscale" if method.endswith("multiscale") else source, used]

    @cached_property
    def reduced(self) -> Covariances:
        """All rows in the reference's principal components, among which filters are sought."""
        reference = self.X.take(self.reference)
        rank = reference.supported_rank()
        array = np.empty((*self.X.array.shape[:2], rank, rank))
        for band in range(array.shape[1]):
            pca = Unsupervised(rank).fit(reference.band(band))
            array[:, band] = pca.transform(self.X.array[:, band])
        return replace(self.X, array=array, all_ranks=self.X.all_ranks.clip(max=rank))

    def _origin(self, method: str, rank: int | None) -> tuple[str, int | None]:
        if self.rank_of(method, rank) == self.rank_of(method, None):
            rank = None
        if method.endswith("multiscale") and not self.is_for_kernels:
            return method, rank
        return origin(method, rank)

    def _forget_all_but(self, method: str) -> None:
        """Features can take a gigabyte, so those of other methods go first."""
        if "+" in method and method != self._latest:
            self._latest = method
            self._unscaled.clear()
            self._kernels.clear()

    def _vectors(self, method: str, rank: int | None) -> Matrix:
        projection, embedding = method.split("+")
        step = _Unchecked(embedding, projection, rank, **self.options)
        own = step.fit_transform(self.X.take(self.reference), self.y)
        vectors = np.empty((len(self.X), own.shape[1]))
        vectors[self.reference] = own
        others = np.setdiff1d(np.arange(len(self.X)), self.reference)
        if len(others):
            vectors[others] = step.transform(self.X.take(others))
        return with_names(vectors, names_of(own))
