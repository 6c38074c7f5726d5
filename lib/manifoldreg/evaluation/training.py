"""What a model remembers of its training cohort, and how a new cohort is matched to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.spatial import KDTree

from manifoldreg.errors import InputError, listing
from manifoldreg.geometry.matrices import Array, Matrix, Stack, congruence
from manifoldreg.models.checks import Indices

_PROBES = 8
_SAME_RECORDING = 2e-4  # different people lie a hundred times further apart


class People(Protocol):
    """What is needed of a cohort."""

    @property
    def covariances(self) -> Stack: ...
    @property
    def subjects(self) -> list[str]: ...
    @property
    def ch_names(self) -> list[str]: ...
    @property
    def bands(self) -> dict[str, Any]: ...
    @property
    def sensor(self) -> str | None: ...
    @property
    def average_reference(self) -> bool: ...


@dataclass(frozen=True)
class Training:
    """What a model remembers of its training cohort. It names nobody."""

    target: str
    ch_names: list[str]
    bands: dict[str, Any]
    sensor: str | None
    average_reference: bool
    power: list[float]  # the lowest, median and highest total power
    distance: float  # 99th percentile of the root mean square of the standardised features
    errors: list[float]  # absolute and out of fold, sorted
    gap_line: list[float]  # slope and intercept of the out-of-fold gap against the target


@dataclass(frozen=True)
class Memory:
    """What recognises a training recording, and what moves a new site to the training one."""

    fingerprints: Matrix  # (rows, probes), sorted, so that their order tells nothing
    held_out: Matrix  # each row's out-of-fold prediction, or probabilities
    log_powers: Matrix  # (bands, channels), averaged over people

    @classmethod
    def of(cls, X: Stack, held_out: Matrix) -> "Memory":
        prints = fingerprints(X)
        order = np.argsort(prints[:, 0])
        return cls(prints[order], held_out[order], mean_log_powers(X))

    def recognise(self, X: Stack) -> Indices:
        """Each recording's row here, or -1."""
        distances, rows = KDTree(self.fingerprints).query(fingerprints(X), p=np.inf)
        return np.where(distances < _SAME_RECORDING, rows, -1)


def fingerprints(X: Stack) -> Matrix:
    """Log power along a few fixed directions. Unlike a hash, it survives rounding."""
    _, bands, channels, _ = X.shape
    numbers = np.arange(1, 1 + bands * channels * _PROBES).reshape(bands, channels, _PROBES)
    probes = np.sin(numbers.astype(float) ** 2)  # irregular, and the same in every release
    return np.log(np.sum(probes * (X @ probes), axis=2).clip(1e-300)).mean(axis=1)


def mean_log_powers(X: Stack) -> Array:
    powers = np.diagonal(X, axis1=2, axis2=3)
    return np.log(powers + 1e-12 * powers.max(axis=2, keepdims=True)).mean(axis=0)


def matched(own: Training, cohort: People, channel_key: Callable[[str], str]) -> Stack:
    """The cohort's covariances in the model's bands, channels and reference."""
    if own.sensor and cohort.sensor and own.sensor != cohort.sensor:
        raise InputError(
            f"The model was trained on {own.sensor} sensors, but the cohort has "
            f"{cohort.sensor}. Build the cohort with sensor set to {own.sensor}."
        )
    if own.sensor and cohort.average_reference and not own.average_reference:
        raise InputError(
            "The cohort has an average reference, but the model was trained without. Build "
            "the cohort with average_reference set to false."
        )
    bands = _positions(list(own.bands), list(cohort.bands), "bands", str)
    for name, edges in own.bands.items():
        if edges and cohort.bands[name] and tuple(edges) != tuple(cohort.bands[name]):
            raise InputError(
                f"The {name} band is {list(edges)} Hz in the model, but "
                f"{list(cohort.bands[name])} "
                "in the cohort. Build the cohort with the model's bands."
            )
    channels = _positions(own.ch_names, cohort.ch_names, "channels", channel_key)
    has_more = cohort.covariances.shape[1:3] != (len(bands), len(channels))
    if own.ch_names[0] == "channel 0" and has_more:
        raise InputError(
            "The model's bands or channels have no names, and the cohort has more of them. "
            "Save both arrays with ch_names and bands."
        )
    chosen = cohort.covariances[np.ix_(range(len(cohort.subjects)), bands, channels, channels)]
    same_reference = cohort.average_reference and len(channels) == len(cohort.ch_names)
    if own.average_reference and not same_reference:
        return congruence(chosen, np.eye(len(channels)) - 1 / len(channels))
    return chosen


def _positions(
    needed: list[str], given: list[str], what: str, key: Callable[[str], str]
) -> list[int]:
    keys = [key(name) for name in given]
    if absent := [name for name in needed if key(name) not in keys]:
        raise InputError(
            f"The cohort lacks the model's {what} {listing(absent)}; it has {listing(given, 6)}. "
            f"Build both cohorts with the same {what}."
        )
    return [keys.index(key(name)) for name in needed]
