"""Which methods are fitted on which splits, and which of those fits share their work."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from manifoldreg.evaluation.cross_validation import CrossValidation, Fold, Ranks
from manifoldreg.evaluation.design import Design
from manifoldreg.evaluation.embedding import origin
from manifoldreg.evaluation.splits import Split, other_half
from manifoldreg.geometry.matrices import Array, Indices
from manifoldreg.models.covariances import Covariances

QUICK = 2e7  # the `work` up to which one fit is quick
_FEWEST_ROWS = 100
_FEWEST_FOLDS = 4


def work(X: Covariances) -> int:
    """Rows × bands × channels cubed, with which the time of one fit grows."""
    return X.array.size * X.array.shape[-1]


def uses_halves(X: Covariances, design: Design, n_folds: int) -> bool:
    """Whether our own folds learn what never sees the target from the other half of the rows."""
    is_large = len(X) >= _FEWEST_ROWS and work(X) > QUICK
    return is_large and n_folds >= _FEWEST_FOLDS and not design.overlap


@dataclass(frozen=True)
class Plan:
    """What one comparison fits: these methods, on each of these splits."""

    splits: list[Split]
    methods: list[str]
    ranks: Ranks
    halved: list[Split] | None = None  # the folds whose two halves are the reference rows, if any
    tested: str | None = None  # the method that gets a permutation test
    shuffles: list[int] = field(default_factory=list)  # for each split, its shuffle of the folds
    permutations: list[Indices] = field(default_factory=list)  # for each shuffle, (count, rows)


@dataclass(frozen=True)
class Fit:
    """One method on one split of a plan."""

    name: str  # under which its results are stored
    split: Split
    method: str
    ranks: Ranks
    orders: Indices | None  # its permutations


@dataclass(frozen=True)
class Batch:
    """Fits that share their embedding. Without `reference` rows, they are all of one split."""

    fits: list[Fit]
    reference: Indices | None

    def run(self, validation: CrossValidation) -> tuple[dict[str, Array], dict[str, Any]]:
        """Each fit's predictions and permutations, and then its rank and penalty."""
        embedder = None
        if self.reference is not None:
            embedder = validation.embedder(self.reference, len(self.fits[0].split[0]))
        arrays = {}
        used = {}
        for _, (first, *others) in groupby(self.fits, lambda fit: _key(fit.split)):
            fold = Fold(validation, *first.split, embedder)
            for fit in [first, *others]:
                prediction = fold.predict(fit.method, fit.ranks, validation.design)
                arrays[fit.name], used[fit.name] = prediction
                if fit.orders is not None:
                    losses = fold.excess_losses(fit.method, fit.ranks, fit.orders)
                    arrays[f"{fit.name} permuted"] = losses
        return arrays, used


def fit_name(plan: str, number: int, method: str) -> str:
    return f"{plan} {number} {method}"


def batches_of(plans: dict[str, Plan]) -> list[Batch]:
    """All fits of the plans. The baselines are quick, and come last to fill an idle core."""
    fits = defaultdict(list)
    references = {}
    for name, plan in plans.items():
        for number, split in enumerate(plan.splits):
            reference = other_half(plan.halved, split[1]) if plan.halved else None
            for method in plan.methods:
                source, rank = origin(method, plan.ranks[0])
                # In halves, a batch is one embedding of one half. Otherwise it is one split.
                key = _key(split) if reference is None else (source, rank, reference[0])
                orders = plan.permutations[plan.shuffles[number]] if method == plan.tested else None
                fit = Fit(fit_name(name, number, method), split, method, plan.ranks, orders)
                fits[key].append((number, source, fit))
                references[key] = reference
    batches = []
    for key, own in fits.items():
        own.sort(key=lambda entry: entry[:2])
        batches.append(Batch([fit for _, _, fit in own], references[key]))
    return sorted(batches, key=_baselines_last)


def _baselines_last(batch: Batch) -> tuple[bool, bool]:
    first = batch.fits[0]
    return "+" not in first.method, first.method == "identity+logdiag"


def _key(split: Split) -> tuple[Any, ...]:
    return tuple(rows.tobytes() for rows in split)
