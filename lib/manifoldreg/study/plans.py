"""Which methods a benchmark fits on which splits, and the defaults that depend on its size."""

from itertools import chain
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

_LARGE = 2e7  # the `_work` beyond which one fit is no longer quick


def benchmark_plans(
    validation: CrossValidation, settings: BenchmarkSettings, folds: list[Split]
) -> dict[str, Plan]:
    """The plans "shuffles" and "sites", and for the rank curve one that is named by each rank."""
    design = validation.design
    baselines = ["chance", design.baseline]
    if settings.monte_carlo_splits:  # the report sets each method against log power
        baselines.append(LOG_POWER)
    methods = list(dict.fromkeys([*settings.methods, *baselines]))
    ranks = validation.check_ranks(methods, settings.rank)
    further = further_shuffles(design, settings.monte_carlo_splits, len(folds), settings.seed)
    shuffles = [folds, *further]
    plans = {
        "shuffles": Plan(
            list(chain(*shuffles)),
            methods,
            ranks,
            tested=settings.model_method if settings.permutations else None,
            shuffles=[number for number, shuffle in enumerate(shuffles) for _ in shuffle],
            permutations=_dealt_permutations(design, shuffles, settings),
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
    n_whole = 1 + settings.monte_carlo_splits // settings.cv
    dealt_to = np.arange(settings.permutations) % n_whole
    counts = np.bincount(dealt_to, minlength=len(shuffles))
    return [
        draw_permutations(design, folds, count, settings.seed, number)
        for number, (folds, count) in enumerate(zip(shuffles, counts))
    ]


def _rank_curve(X: Covariances, methods: list[str], folds: list[Split]) -> dict[str, Plan]:
    """Five ranks on the first five folds, without subjects whose rank is far below the rest."""
    typical = ~unusually_low(X.ranks.min(axis=1))
    kept = [(train[typical[train]], test[typical[test]]) for train, test in folds]
    splits = [(train, test) for train, test in kept if len(test)]
    highest = X.supported_rank()
    ranks = np.geomspace(max(1, highest / 16), highest, 5).tolist()
    # Ranks that round to the same number share a name, and so a plan.
    return {
        str(rank): Plan(splits[:5], methods, (rank,), curve_rank=rank) for rank in map(round, ranks)
    }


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
    # With the true target, 39 permutations make 40 runs, so a p-value can reach 0.025.
    if method.startswith("supervised") or np.size(rank) > 1:
        return 0 if _work(X) > _LARGE or len(X) > 200 else 39
    return 99 if len(X) <= 300 else 39


def _work(X: Covariances) -> int:
    """Rows × bands × channels cubed, with which the time of one fit grows."""
    return X.array.size * X.array.shape[-1]
