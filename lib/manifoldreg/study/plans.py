"""Which methods a benchmark fits on which splits, and the defaults that depend on its size."""

from typing import Any

import numpy as np

from manifoldreg.models.covariances import Covariances
from manifoldreg.ranks import unusually_low
from manifoldreg.study.comparison import Plan
from manifoldreg.study.cross_validation import CrossValidation
from manifoldreg.study.methods import LOG_POWER
from manifoldreg.study.permutations import draw_permutations
from manifoldreg.study.settings import BenchmarkSettings
from manifoldreg.study.splits import Split, make_splits, random_splits, site_splits

_LARGE = 2e7  # rows x bands x channels cubed, beyond which one fit is no longer quick


def benchmark_plans(validation: CrossValidation, settings: BenchmarkSettings) -> dict[str, Plan]:
    """The plans "folds", "sites" and "random", and one for each point of the rank curve."""
    design, seed = validation.design, settings.seed
    baselines = ["chance"] if design.covariates is None else ["chance", "covariates"]
    methods = list(dict.fromkeys([*settings.methods, *baselines]))
    ranks = validation.check_ranks(methods, settings.rank)
    folds = make_splits(design, settings.cv, seed)
    permutations = draw_permutations(design, folds, settings.permutations, seed)
    plans = {"folds": Plan(folds, methods, ranks, settings.model_method, permutations)}
    if not settings.quick and (by_site := site_splits(design)):
        plans["sites"] = Plan(list(by_site.values()), methods, ranks)
    if settings.monte_carlo_splits:
        splits = random_splits(design, settings.monte_carlo_splits, settings.cv, seed)
        rivals = list(dict.fromkeys([LOG_POWER, *settings.methods]))
        plans["random"] = Plan(splits, rivals, validation.check_ranks(rivals, settings.rank))
    projected = [method for method in methods if "+" in method and "identity" not in method]
    if settings.rank_curve and projected:
        plans |= _rank_curve(validation.X, ["chance", LOG_POWER, *projected], folds)
    return plans


def _rank_curve(X: Covariances, methods: list[str], folds: list[Split]) -> dict[str, Plan]:
    """Five ranks on the first five folds, without subjects whose rank is far below the rest."""
    typical, highest = ~unusually_low(X.ranks.min(axis=1)), X.supported_rank()
    ranks = np.unique(np.geomspace(max(1, highest / 16), highest, 5).round().astype(int)).tolist()
    kept = [(train[typical[train]], test[typical[test]]) for train, test in folds]
    splits = [(train, test) for train, test in kept if len(test)][:5]
    return {str(rank): Plan(splits, methods, (rank,)) for rank in ranks}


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
