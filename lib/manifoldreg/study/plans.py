"""Which methods a benchmark fits on which splits, and the defaults that depend on its size."""

from typing import Any

import numpy as np

from manifoldreg.geometry.matrices import Indices
from manifoldreg.models.covariances import Covariances
from manifoldreg.ranks import unusually_low
from manifoldreg.study.comparison import Plan
from manifoldreg.study.cross_validation import CrossValidation
from manifoldreg.study.design import Design
from manifoldreg.study.methods import LOG_POWER
from manifoldreg.study.permutations import draw_permutations
from manifoldreg.study.settings import BenchmarkSettings
from manifoldreg.study.splits import Split, further_shuffles, site_splits

_LARGE = 2e7  # rows x bands x channels cubed, beyond which one fit is no longer quick


def benchmark_plans(
    validation: CrossValidation, settings: BenchmarkSettings, folds: list[Split]
) -> dict[str, Plan]:
    """The plans "shuffles" and "sites", and one for each point of the rank curve."""
    design = validation.design
    baselines = ["chance"] if design.covariates is None else ["chance", "covariates"]
    if settings.monte_carlo_splits:  # the report sets each method against log power
        baselines.append(LOG_POWER)
    methods = list(dict.fromkeys([*settings.methods, *baselines]))
    ranks = validation.check_ranks(methods, settings.rank)
    shuffles = [folds]
    shuffles += further_shuffles(design, settings.monte_carlo_splits, len(folds), settings.seed)
    plans = {
        "shuffles": Plan(
            [split for shuffle in shuffles for split in shuffle],
            methods,
            ranks,
            settings.model_method if settings.permutations else None,
            [number for number, shuffle in enumerate(shuffles) for _ in shuffle],
            _dealt_permutations(design, shuffles, settings),
        )
    }
    if not settings.quick and (by_site := site_splits(design)):
        plans["sites"] = Plan(list(by_site.values()), methods, ranks)
    projected = [method for method in methods if "+" in method and "identity" not in method]
    if settings.rank_curve and projected:
        plans |= _rank_curve(validation.X, ["chance", LOG_POWER, *projected], folds)
    return plans


def _dealt_permutations(
    design: Design, shuffles: list[list[Split]], settings: BenchmarkSettings
) -> list[Indices]:
    """Each shuffle's share of the permutations. One that was cut short gets none."""
    whole = 1 + settings.monte_carlo_splits // len(shuffles[0])
    counts = np.bincount(np.arange(settings.permutations) % whole, minlength=len(shuffles))
    return [
        draw_permutations(design, folds, count, settings.seed, number)
        for number, (folds, count) in enumerate(zip(shuffles, counts))
    ]


def _rank_curve(X: Covariances, methods: list[str], folds: list[Split]) -> dict[str, Plan]:
    """Five ranks on the first five folds, without subjects whose rank is far below the rest."""
    typical, highest = ~unusually_low(X.ranks.min(axis=1)), X.supported_rank()
    ranks = np.unique(np.geomspace(max(1, highest / 16), highest, 5).round().astype(int)).tolist()
    kept = [(train[typical[train]], test[typical[test]]) for train, test in folds]
    splits = [(train, test) for train, test in kept if len(test)][:5]
    return {str(rank): Plan(splits, methods, (rank,)) for rank in ranks}


def default_further_splits(X: Covariances, n_folds: int) -> int:
    """Small cohorts are cheap and unstable, so they get more shuffles."""
    is_small = len(X) <= 300 and _work(X) <= _LARGE and n_folds <= 10
    return 4 * n_folds if is_small else 20


def default_reference(X: Covariances) -> str:
    """The true Wasserstein mean, unless it would take minutes."""
    return "arithmetic" if _work(X) > 5 * _LARGE else "wasserstein"


def default_permutations(X: Covariances, method: str | None, rank: Any) -> int:
    """As many as cost little. Supervised filters and a choice of rank are redone for each."""
    if method is None or len(X) > 2000:
        return 0
    if method.startswith("supervised") or np.size(rank) > 1:
        return 0 if _work(X) > _LARGE or len(X) > 200 else 39
    return 99 if len(X) <= 300 else 39


def _work(X: Covariances) -> int:
    return X.array.size * X.array.shape[-1]
