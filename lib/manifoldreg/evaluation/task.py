"""The checked data and options that every split of a comparison shares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from manifoldreg.errors import InputError, check_count
from manifoldreg.evaluation.methods import Variant
from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.models.checks import (
    Covariances,
    Indices,
    are_classes,
    check_classes,
    check_covariances,
    check_target,
)
from manifoldreg.models.features import BandFeatures
from manifoldreg.models.ridge import RidgeGCV, make_ridge


@dataclass(frozen=True)
class Task:
    X: Covariances
    y: np.ndarray  # numbers, or each subject's place in `classes`
    classes: np.ndarray | None
    labels: np.ndarray  # what the results call each row
    groups: Indices | None
    source: Matrix | None  # log power
    covariates: Matrix | None
    regressor: Any
    reference: str
    seed: int

    def features(self, method: str, rank: int | None) -> BandFeatures:
        projection, embedding = method.split("+")
        return BandFeatures(embedding, projection, rank, self.reference)

    def variants(self, methods: Sequence[str], rank: Any) -> tuple[Variant, ...]:
        """Fail now, not in whichever fold holds the subject at fault."""
        ranks = tuple(rank) if isinstance(rank, Sequence | np.ndarray) else (rank,)
        if not ranks:
            raise InputError("rank is an empty list. List some ranks, or leave rank out.")
        for method in (method for method in methods if "+" in method):
            for candidate in ranks:
                features = self.features(method, candidate)
                features.check_parameters()
                features.check_data(self.X)
        return tuple(Variant(method, ranks) for method in methods)

    def shuffled(self, order: Indices) -> "Task":
        """Each row gets the target, and the covariates, of row `order`."""
        covariates = None if self.covariates is None else self.covariates[order]
        return replace(self, y=self.y[order], covariates=covariates)


def make_task(
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    subjects: Sequence[object] | None = None,
    bands: Sequence[str] | None = None,
    source_power: Array | None = None,
    covariates: Matrix | None = None,
    regressor: Any = None,
    reference: str = "wasserstein",
    seed: int = 0,
    n_jobs: int = 1,
) -> Task:
    check_count("seed", seed, least=0)
    with threadpool_limits(1):
        checked = check_covariances(X, subjects, bands, n_jobs)
    target: np.ndarray
    if are_classes(y):
        classes, target = check_classes(y, len(checked))
    else:
        classes, target = None, check_target(y, checked)
    regressor = make_ridge() if regressor is None else regressor
    if classes is not None and not isinstance(regressor, RidgeGCV):
        raise InputError("The target is not numeric, so regressor does not apply. Leave it out.")
    return Task(
        checked,
        target,
        classes,
        np.arange(len(checked)) if subjects is None else np.asarray(subjects),
        _check_groups(groups, checked),
        _log_source_power(source_power, checked),
        covariates,
        regressor,
        reference,
        seed,
    )


def _check_groups(groups: Any, X: Covariances) -> Indices | None:
    if groups is None:
        return None
    if np.shape(groups) != (len(X),):
        raise InputError(f"groups has shape {np.shape(groups)}. Pass one label for each subject.")
    codes, _ = pd.factorize(pd.Series(groups))
    if (codes < 0).any():
        raise InputError(f"{X.subject(int(codes.argmin()))} has no group. Give every subject one.")
    return codes


def _log_source_power(power: Array | None, X: Covariances) -> Array | None:
    if power is None:
        return None
    if len(power) != len(X):
        raise InputError(f"source_power has {len(power)} rows. Pass one for each subject.")
    flat = np.reshape(power, (len(X), -1))
    positive = (np.isfinite(flat) & (flat > 0)).all(axis=1)
    if not positive.all():
        raise InputError(
            f"The source power of {X.subject(int(positive.argmin()))} is not all positive. Pass "
            "power, not its log."
        )
    return np.log(flat)
