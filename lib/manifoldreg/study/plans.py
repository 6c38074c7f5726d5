"""A benchmark's plans, and the defaults that depend on its size."""

from itertools import chain

import numpy as np

from manifoldreg.evaluation.cross_validation import CrossValidation, Ranks, is_quick_to_permute
from manifoldreg.evaluation.design import Design
from manifoldreg.evaluation.methods import LOG_POWER
from manifoldreg.evaluation.permutations import draw_permutations
from manifoldreg.evaluation.plan import QUICK, Plan, work
from manifoldreg.evaluation.splits import Split, further_shuffles, site_splits
from manifoldreg.geometry.matrices import Indices
from manifoldreg.models.covariances import Covariances
from manifoldreg.study.settings import BenchmarkSettings


def benchmark_plans(
    validation: CrossValidation, settings: BenchmarkSettings, folds: list[Split]
) -> dict[str, Plan]:
    """The plans "shuffles" and "sites", and for the rank curve one that is named by each rank."""
    design = validation.design
    baselines = ["chance", *design.baselines]
    if settings.monte_carlo_splits or settings.rank_curve:  # both set each method against it
        baselines.append(LOG_POWER)
    methods = list(dict.fromkeys([*settings.methods, *baselines]))
    ranks = validation.check_ranks(methods, settings.rank)
    further = further_shuffles(
        design, folds, settings.monte_carlo_splits, settings.seed, settings.in_halves
    )
    shuffles = [folds, *further]
    splits = list(chain(*shuffles))
    halved = folds if settings.in_halves else None
    plans = {
        "shuffles": Plan(
            splits,
            methods,
            ranks,
            halved,
            tested=settings.model_method if settings.permutations else None,
            shuffles=[number for number, shuffle in enumerate(shuffles) for _ in shuffle],
            permutations=_dealt_permutations(design, shuffles, settings),
        )
    }
    if not settings.quick and (by_site := site_splits(design)):
        # A site that was never seen predicts nothing.
        elsewhere = [method for method in methods if method != "site"]
        plans["sites"] = Plan(list(by_site.values()), elsewhere, ranks)
    if on_curve := settings.on_rank_curve:
        for rank in curve_ranks(validation.X, settings):
            if rank != table_rank(validation.X, settings):
                plans[str(rank)] = Plan(splits, on_curve, (rank,), halved)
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


def curve_methods(methods: list[str], left_out: list[str]) -> list[str]:
    """The methods of the rank curve: those with spatial filters."""
    projected = [method for method in methods if "+" in method and "identity" not in method]
    return [method for method in projected if method not in left_out]


def table_rank(X: Covariances, settings: BenchmarkSettings) -> int | None:
    """The rank of the benchmark's own scores, unless each training set chooses one."""
    ranks = np.ravel(settings.rank)
    return int(ranks[0] or X.supported_rank()) if len(ranks) == 1 else None


def curve_ranks(X: Covariances, settings: BenchmarkSettings) -> list[int]:
    """Five ranks, the last of which is that of the benchmark's own scores, the highest first."""
    highest = table_rank(X, settings) or X.supported_rank()
    ranks = np.geomspace(highest, max(1, highest / 16), 5).tolist()
    return list(dict.fromkeys(map(round, ranks)))


def default_further_splits(X: Covariances, n_folds: int) -> int:
    """Small cohorts are cheap and unstable, so they get more shuffles."""
    is_small = len(X) <= 300 and work(X) <= QUICK and n_folds <= 10
    return 4 * n_folds if is_small else 20


def default_mean(X: Covariances) -> str:
    """The true Wasserstein mean, unless it would take minutes."""
    return "arithmetic" if work(X) > 5 * QUICK else "wasserstein"


def default_permutations(validation: CrossValidation, method: str | None, ranks: Ranks) -> int:
    """As many as cost little. Supervised filters, covariates and ranks are chosen anew for each."""
    X = validation.X
    if method and is_quick_to_permute(method, ranks, validation.design):
        return 999
    if method is None or len(X) > 2000:
        return 0
    # With the true target, 39 permutations make 40 runs, so a p-value can reach 0.025.
    if method.startswith("supervised") or len(ranks) > 1:
        return 0 if work(X) > QUICK or len(X) > 200 else 39
    return 99 if len(X) <= 300 else 39
