"""The settings of each kind of run, with every default filled in. Reports list them."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class BenchmarkSettings:
    """The arguments of `run_benchmark` that decide its results."""

    target: str
    train_on: str | None
    groups: str | None
    covariates: list[str]
    site: str | None
    positive: str | None
    quick: bool
    methods: list[str]
    model_method: str | None
    spectra: bool  # whether any were used
    rank: Any  # a number, several to choose from, or None
    reference: str
    penalties: str
    cv: int  # the number of folds
    splitter: str | None  # in words, if the user gave the folds
    in_halves: bool  # whether the folds share two embeddings
    monte_carlo_splits: int
    permutations: int
    rank_curve: bool
    on_rank_curve: list[str]  # its methods
    seed: int


@dataclass(frozen=True)
class PredictionSettings:
    """The arguments of `run_prediction` that decide its results."""

    target: str | None
    coverage: float
    compare: str | None
    adjust: list[str]
    groups: str | None
    recentre: bool
    site_mean: float | None
    recentre_on: str | None
