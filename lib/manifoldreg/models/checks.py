"""Check covariances and targets once, and remember what the check found."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from threading import Lock
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.typing import ArrayLike, NDArray

from manifoldreg import limits
from manifoldreg.errors import InputError, listing
from manifoldreg.geometry import wasserstein
from manifoldreg.geometry.matrices import Array, Stack, stored_ranks
from manifoldreg.ranks import unusually_low

Indices = NDArray[np.intp]
T = TypeVar("T")
_SLACK = 1e-6  # asymmetry or negative power, relative, that single precision can explain


@dataclass(frozen=True)
class Covariances:
    """Rows of a checked array. Folds share the array, its ranks and what is remembered of it."""

    array: Stack  # (subjects, bands, channels, channels)
    all_ranks: Indices  # (subjects, bands)
    subjects: list[str]
    bands: list[str]
    rows: Indices
    _memory: dict[Hashable, Any] = field(default_factory=dict)
    _locks: dict[Hashable, Lock] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_memory": {}, "_locks": {}}

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: Indices) -> "Covariances":
        return replace(self, rows=self.rows[rows])

    @property
    def ranks(self) -> Indices:
        return self.all_ranks[self.rows]

    def subject(self, row: int) -> str:
        return self.subjects[self.rows[row]]

    def lowest_rank(self) -> str:
        """Who has it, in words."""
        row, band = (int(i) for i in np.unravel_index(self.ranks.argmin(), self.ranks.shape))
        return f"{self.subject(row)} has rank {self.ranks[row, band]} in {self.bands[band]}"

    def supported_rank(self) -> int:
        """The lowest rank, ignoring rare subjects far below the rest."""
        ranks = self.ranks.min(axis=1)
        return int(ranks[~unusually_low(ranks)].min())

    def band(self, band: int, out: Stack | None = None) -> Stack:
        matrices = self.array.reshape(-1, *self.array.shape[2:])
        return matrices.take(self.rows * len(self.bands) + band, axis=0, out=out, mode="clip")

    def remember(self, key: Hashable, band: int, compute: Callable[[int], T]) -> T:
        """Compute something of each whole band once. Folds that ask together share the work."""
        for other in range(len(self.bands)):
            if not self._locks.setdefault((key, other), Lock()).locked():
                self._compute_once(key, other, compute)
        self._compute_once(key, band, compute)
        return self._memory[key, band]

    def _compute_once(self, key: Hashable, band: int, compute: Callable[[int], Any]) -> None:
        with self._locks[key, band]:
            if (key, band) not in self._memory:
                self._memory[key, band] = compute(band)

    def factors(self, band: int, rank: int) -> Stack:
        highest = int(self.all_ranks.max())
        if rank > highest:
            return wasserstein.factor(self.band(band), rank)
        whole = self.remember(
            "factors", band, lambda b: wasserstein.factor(self.array[:, b], highest)
        )
        return whole[self.rows, :, :rank]


def check_covariances(
    X: Any,
    subjects: Sequence[object] | None = None,
    bands: Sequence[str] | None = None,
    n_jobs: int = 1,
) -> Covariances:
    """Refuse anything but finite, symmetric, positive semi-definite, non-zero matrices."""
    if isinstance(X, Covariances):
        return X
    array = _as_stack(X)
    names = _names(subjects, len(array), "subjects", "{}", "subject {}")
    band_names = _names(bands, array.shape[1], "bands", "the {} band", "band {}")
    ranks = Parallel(n_jobs, backend="threading")(
        delayed(_checked_ranks)(array[:, band], names, name) for band, name in enumerate(band_names)
    )
    return Covariances(array, np.transpose(ranks), names, band_names, np.arange(len(array)))


def _as_stack(X: ArrayLike) -> Stack:
    expected = "(n_subjects, n_bands, n_channels, n_channels), or 3-D for one band"
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise InputError(f"The matrices in X differ in size. Pass {expected}.") from error
    if array.dtype.kind not in "fiu":
        raise InputError(f"X holds {array.dtype} values. Pass real numbers, shaped {expected}.")
    if array.ndim not in (3, 4) or array.shape[-1] != array.shape[-2] or array.size == 0:
        raise InputError(f"X has shape {array.shape}. Pass {expected}.")
    limits.check_limit("X", array.shape[-1], limits.CHANNELS, "channels", "Use fewer channels.")
    limits.check_limit("X", array.size * 8, limits.ARRAY_BYTES, "bytes", "Use fewer bands.")
    return np.ascontiguousarray(array[:, None] if array.ndim == 3 else array, dtype=np.float64)


def _names(given: Any, count: int, parameter: str, named: str, numbered: str) -> list[str]:
    if given is None:
        return [numbered.format(number) for number in range(count)]
    if len(given) != count:
        raise InputError(f"X has {count} {parameter}, but {len(given)} are named. Name each once.")
    return [named.format(name) for name in given]


def _checked_ranks(stack: Stack, subjects: list[str], band: str) -> Indices:
    places = [f"The covariance of {subject} in {band}" for subject in subjects]
    for where, matrix in zip(places, stack):
        size = np.abs(matrix).max()
        if not np.isfinite(size):
            kind = "NaN" if np.isnan(size) else "infinite"
            raise InputError(f"{where} has {kind} values. Recompute it, or leave the subject out.")
        if size == 0:
            raise InputError(f"{where} is all zero. Check the recording, or leave the subject out.")
        if np.abs(matrix - matrix.T).max() > _SLACK * size:
            raise InputError(
                f"{where} is not symmetric. Pass X X^T / T, with channels on the last two axes."
            )
    spectra = np.linalg.eigvalsh(stack)  # in one call, as only that lets other threads run
    for where, values in zip(places, spectra):
        if values[0] < -_SLACK * values[-1]:
            raise InputError(
                f"{where} is indefinite: its eigenvalues run from {values[0]:.2g} to "
                f"{values[-1]:.2g}. Pass X X^T / T, stored without rounding."
            )
    return np.array([stored_ranks(matrix, values) for matrix, values in zip(stack, spectra)])


def check_target(y: Any, X: Covariances) -> Array:
    """Refuse anything but one finite number a subject, not all the same."""
    try:
        target = np.asarray(y, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The target is not numeric ({error}). Pass numbers.") from error
    if target.shape not in ((len(X),), (len(X), 1)):
        raise InputError(
            f"The target has shape {target.shape}, but X has {len(X)} subjects. "
            "Pass one number a subject."
        )
    target = target.ravel()
    if not np.isfinite(target).all():
        missing = listing(X.subject(int(row)) for row in np.flatnonzero(~np.isfinite(target)))
        raise InputError(f"The target is NaN or infinite for {missing}. Leave them out.")
    if np.ptp(target) == 0:
        raise InputError(
            f"The target is constant ({target[0]:g} for all {len(X)} subjects), so there is "
            "nothing to predict. Choose a target that varies."
        )
    return target


def are_classes(y: Any) -> bool:
    """Whether the target is text. Mostly numbers with a stray word is a faulty number."""
    values = pd.Series(np.asarray(y, dtype=object).ravel()).dropna()
    is_text = pd.api.types.infer_dtype(values) == "string"
    return (
        is_text
        and pd.to_numeric(values.str.replace(",", "."), errors="coerce").count() < len(values) / 2
    )


def check_classes(y: Any, count: int) -> tuple[np.ndarray, Indices]:
    """The sorted classes, and each subject's place among them."""
    labels = np.asarray(y)
    if labels.shape not in ((count,), (count, 1)):
        raise InputError(f"The target has shape {labels.shape}. Pass a class for each of {count}.")
    if (absent := pd.isna(labels.ravel())).any():
        raise InputError(f"Subject {listing(np.flatnonzero(absent))} has no class. Leave them out.")
    classes, codes = np.unique(labels.ravel(), return_inverse=True)
    if len(classes) < 2:
        raise InputError(f"Everyone is {classes[0]}. Choose a target with two classes or more.")
    if (alone := np.bincount(codes) < 2).any():
        raise InputError(
            f"Only one subject is {listing(classes[alone])}. Leave that class out, or merge it "
            "with another; for a number, use make_regressor."
        )
    return classes, codes


def indicators(codes: Indices, n_classes: int) -> Array:
    """A column of 0 and 1 for each class; of two classes, only for the second."""
    return np.eye(n_classes)[codes, int(n_classes == 2) :]
