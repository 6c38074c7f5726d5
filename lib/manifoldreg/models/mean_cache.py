"""Share the geometric mean between methods that are fitted on the same training subjects."""

import numpy as np

from manifoldreg.geometry.matrices import Array, Matrix, batches, congruence, from_upper, upper


class MeanCache:
    """The latest geometric mean and tangent vectors of one band, with the filters behind them.

    Two sets of orthonormal filters that span one subspace differ by a rotation. So do their means
    and tangent vectors, and to rotate those is much quicker than to compute them.
    """

    def __init__(self) -> None:
        self.filters: Matrix = np.empty((0, 0))

    def put(self, filters: Matrix, mean: Matrix, vectors: Array) -> None:
        """Of a multiscale mean and its vectors, only the highest rank is kept."""
        rank = filters.shape[1]
        self.filters, self.mean = filters, mean[:rank, :rank]
        self.vectors = vectors[:, : rank * (rank + 1) // 2]

    def get(self, filters: Matrix) -> tuple[Matrix, Array] | None:
        """The mean and the vectors for these filters, or None if they span another subspace."""
        if filters.shape != self.filters.shape:
            return None
        rotation = self.filters.T @ filters
        if np.abs(self.filters @ rotation - filters).max() > 1e-10:
            return None
        vectors = np.empty(self.vectors.shape)
        for batch in batches(self.vectors):
            vectors[batch] = upper(congruence(from_upper(self.vectors[batch]), rotation))
        return congruence(self.mean, rotation), vectors
