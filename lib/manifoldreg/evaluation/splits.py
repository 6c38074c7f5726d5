"""Divide a cohort into training and test rows, keeping groups whole and classes in proportion."""

import warnings
from itertools import count, islice
from numbers import Integral
from typing import Any

import numpy as np
from sklearn import model_selection

from manifoldreg.errors import InputError, check_count
from manifoldreg.evaluation.task import Task
from manifoldreg.models.checks import Indices

Split = tuple[Indices, Indices]  # the training rows, and the test rows
_INNER_FOLDS = 5


def make_splits(task: Task, cv: Any) -> list[Split]:
    """`cv` is a number of folds, a scikit-learn splitter, or the splits themselves."""
    rows = np.arange(len(task.y))
    if isinstance(cv, Integral | float | str | None):
        check_count("cv", cv, least=2)
        _check_enough(task, int(cv or 0))
        return _checked(task, folds(task, rows, int(cv or 0), task.seed))
    if isinstance(cv, model_selection.KFold | model_selection.GroupKFold):
        _check_enough(task, cv.n_splits)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The groups parameter is ignored")  # checked below
        pairs = cv.split(rows, task.y, task.groups) if hasattr(cv, "split") else cv
        return _checked(task, [(rows[train], rows[test]) for train, test in pairs])


def folds(task: Task, rows: Indices, n_folds: int, seed: int) -> list[Split]:
    groups = None if task.groups is None else task.groups[rows]
    if task.classes is None:
        kind = model_selection.KFold if groups is None else model_selection.GroupKFold
    elif groups is None:
        kind = model_selection.StratifiedKFold
    else:
        kind = model_selection.StratifiedGroupKFold
    pairs = kind(n_folds, shuffle=True, random_state=seed).split(rows, task.y[rows], groups)
    return [(rows[train], rows[test]) for train, test in pairs if len(test)]


def inner_folds(task: Task, train: Indices) -> list[Split]:
    """Folds within a training set, for choosing the rank."""
    available = min(_units(task, train).values())
    if available < 2:
        raise InputError("A training set is too small to choose among ranks. Give a single rank.")
    return folds(task, train, min(_INNER_FOLDS, available), task.seed)


def random_splits(task: Task, n_splits: int, n_folds: int) -> list[Split]:
    """The paper's splits, which test on a tenth. For classes, folds shuffled again and again."""
    if task.classes is None:
        grouped = task.groups is not None
        kind = model_selection.GroupShuffleSplit if grouped else model_selection.ShuffleSplit
        return make_splits(task, kind(n_splits, test_size=0.1, random_state=task.seed))
    rows = np.arange(len(task.y))
    repeats = (folds(task, rows, n_folds, seed) for seed in count(task.seed + 1))
    return list(islice((split for repeat in repeats for split in repeat), n_splits))


def site_splits(task: Task, sites: np.ndarray) -> dict[str, Split]:
    """Test on each site in turn. Its people's groups are left out of training with it."""
    labels = np.arange(len(sites)) if task.groups is None else task.groups
    splits = {}
    for site in dict.fromkeys(sites):
        test = np.flatnonzero(sites == site)
        train = np.flatnonzero(~np.isin(labels, labels[test]))
        if len(train) > 2 and np.ptp(task.y[train]):
            splits[str(site)] = train, test
    return splits


def _units(task: Task, rows: Indices) -> dict[str | None, int]:
    """How many subjects or groups there are to deal out: in all, and in each class."""
    labels = rows if task.groups is None else task.groups[rows]
    counts: dict[str | None, int] = {None: len(set(labels))}
    for code, name in enumerate([] if task.classes is None else task.classes):
        counts[str(name)] = len(set(labels[task.y[rows] == code]))
    return counts


def _check_enough(task: Task, n_folds: int) -> None:
    unit, counts = (
        "subjects" if task.groups is None else "groups",
        _units(task, np.arange(len(task.y))),
    )
    name = min(counts, key=lambda name: counts[name])
    if name is None and counts[name] < n_folds:
        raise InputError(
            f"There are {counts[name]} {unit}, fewer than the {n_folds} folds. "
            f"Ask for at most {counts[name]} folds, or add {unit}."
        )
    if name is not None and counts[name] < max(3, n_folds):
        lower = f"Set cv to {counts[name]}, or leave" if counts[name] > 2 else "Leave"
        raise InputError(
            f"The class {name!r} has {counts[name]} {unit}, too few for {n_folds} folds. "
            f"{lower} that class out by writing n/a, or merge it with another."
        )


def _checked(task: Task, splits: list[Split]) -> list[Split]:
    labels = np.arange(len(task.y)) if task.groups is None else task.groups
    for number, (train, test) in enumerate(splits):
        if len(train) < 2 or len(test) == 0:
            raise InputError(
                f"Split {number} trains on {len(train)} subjects and tests on {len(test)}. "
                "At least 2 and 1 are needed: add subjects, or change cv."
            )
        if len(leaked := test[np.isin(labels[test], labels[train])]):
            raise InputError(
                f"Split {number} has {task.X.subject(leaked[0])}, or their group, in both training "
                "and test. Pass a number as cv, or a splitter that respects groups."
            )
    return splits
