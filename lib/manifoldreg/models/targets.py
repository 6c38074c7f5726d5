"""Check a target: a number, or a class, for each subject."""

from typing import Any

import numpy as np
import pandas as pd

from manifoldreg.errors import InputError, listing
from manifoldreg.geometry.matrices import Array, Indices
from manifoldreg.models.covariances import Covariances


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
        missing = listing(X.subject(row) for row in np.flatnonzero(~np.isfinite(target)))
        raise InputError(f"The target is NaN or infinite for {missing}. Leave them out.")
    if np.ptp(target) == 0:
        raise InputError(
            f"The target is constant ({target[0]:g} in all {len(X)} rows), so there is "
            "nothing to predict. Choose a target that varies."
        )
    return target


def are_classes(y: Any) -> bool:
    """Whether the target is text. Mostly numbers with a stray word is a faulty number."""
    values = pd.Series(np.asarray(y, dtype=object).ravel()).dropna()
    if pd.api.types.infer_dtype(values) != "string":
        return False
    numbers = pd.to_numeric(values.str.replace(",", "."), errors="coerce")
    return numbers.count() < len(values) / 2


def check_classes(y: Any, count: int) -> np.ndarray:
    """The sorted classes. Each of the `count` subjects needs one, and each class two subjects."""
    labels = np.asarray(y)
    if labels.shape not in ((count,), (count, 1)):
        raise InputError(f"The target has shape {labels.shape}. Pass a class for each of {count}.")
    absent = pd.isna(labels.ravel())
    if absent.any():
        raise InputError(f"Subject {listing(np.flatnonzero(absent))} has no class. Leave them out.")
    classes, counts = np.unique(labels.ravel(), return_counts=True)
    if len(classes) < 2:
        raise InputError(f"Everyone is {classes[0]}. Choose a target with two classes or more.")
    alone = counts < 2
    if alone.any():
        raise InputError(
            f"Only one subject is {listing(classes[alone])}. Leave that class out, or merge it "
            "with another; for a number, use make_regressor."
        )
    return classes


def indicators(codes: Indices, n_classes: int) -> Array:
    """A column of 0 and 1 for each class; of two classes, only for the second."""
    columns = np.eye(n_classes)[codes]
    return columns[:, 1:] if n_classes == 2 else columns
