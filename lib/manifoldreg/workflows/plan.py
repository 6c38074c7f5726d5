"""Which models a benchmark fits on which splits, and the defaults that depend on its size."""

from dataclasses import dataclass

import numpy as np

from manifoldreg.errors import check_choice
from manifoldreg.evaluation.fold import Job
from manifoldreg.evaluation.methods import (
    DEFAULT_METHODS,
    LOG_POWER,
    METHODS,
    RECOMMENDED,
    Variant,
    check_methods,
)
from manifoldreg.evaluation.permutations import shuffles
from manifoldreg.evaluation.splits import Split
from manifoldreg.evaluation.task import Task
from manifoldreg.ranks import unusually_low

_LARGE = 2e7  # rows x bands x channels cubed, beyond which one fit is no longer quick


def choose_methods(
    methods: list[str] | None, model_method: str | None, has_source: bool
) -> tuple[list[str], str | None]:
    """The methods to compare, and the one to save. It is named before any score is seen."""
    if methods is None:
        if model_method:
            check_choice("model_method", model_method, [name for name in METHODS if "+" in name])
        methods = [*DEFAULT_METHODS, RECOMMENDED, model_method or RECOMMENDED]
        methods += ["source"] if has_source else []
    methods = check_methods(methods, has_source)
    learned = [method for method in methods if "+" in method]
    if model_method:
        check_choice("model_method", model_method, learned)
    preferred = [name for name in (RECOMMENDED, "unsupervised+geometric") if name in learned]
    return methods, model_method or next(iter(preferred + learned), None)


def _size(shape: tuple[int, ...]) -> float:
    rows, bands, channels, _ = shape
    return rows * bands * channels**3


def default_reference(shape: tuple[int, ...]) -> str:
    """The true Wasserstein mean, unless it would take minutes."""
    return "arithmetic" if _size(shape) > 5 * _LARGE else "wasserstein"


def default_permutations(task: Task, saved: Variant) -> int:
    """As many as cost little. Supervised filters and a choice of rank are redone for each."""
    if saved.method.startswith("supervised") or len(saved.ranks) > 1:
        return 0 if _size(task.X.array.shape) > _LARGE or len(task.y) > 200 else 39
    if len(task.y) > 2000:
        return 0
    return 99 if len(task.y) <= 300 else 39


@dataclass(frozen=True)
class Curve:
    """The error against the rank, on the benchmark's own folds."""

    variants: dict[int, list[Variant]]
    splits: list[Split]  # without the people whose rank is far below the rest


def rank_curve(task: Task, methods: list[str], splits: list[Split]) -> Curve | None:
    projected = [method for method in methods if method.startswith(("unsup", "sup"))]
    if not projected:
        return None
    typical, top = ~unusually_low(task.X.ranks.min(axis=1)), task.X.supported_rank()
    ranks = np.unique(np.geomspace(max(1, top / 16), top, 5).round().astype(int)).tolist()
    kept = [(train[typical[train]], test[typical[test]]) for train, test in splits]
    return Curve(
        {r: [Variant(m, (r,)) for m in ["chance", LOG_POWER, *projected]] for r in ranks},
        [(train, test) for train, test in kept if len(test)][:5],
    )


def fold_jobs(
    task: Task,
    splits: list[Split],
    variants: list[Variant],
    saved: Variant | None,
    permutations: int,
    curve: Curve | None,
) -> tuple[list[Job], list[int]]:
    """The folds' jobs, and the places of the curve's. One job does both where the rows agree."""
    orders = shuffles(task, splits, permutations)
    jobs = [Job(*split, variants, saved if permutations else None, orders) for split in splits]
    places = []
    for train, test in curve.splits if curve else []:
        extra = [variant for own in (curve.variants if curve else {}).values() for variant in own]
        same = [
            n
            for n, job in enumerate(jobs)
            if np.array_equal(job.test, test) and len(job.train) == len(train)
        ]
        if same:
            job = jobs[same[0]]
            both = list(dict.fromkeys([*job.variants, *extra]))
            jobs[same[0]] = Job(train, test, both, job.permuted, job.shuffles)
        else:
            jobs.append(Job(train, test, extra))
        places.append(same[0] if same else len(jobs) - 1)
    return jobs, places
