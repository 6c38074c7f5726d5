"""The settings of a run, as its report lists them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BenchmarkSettings:
    target: str
    train_on: str | None
    groups: str | None
    covariates: list[str]
    site: str | None
    methods: list[str]
    model_method: str | None
    rank: int | list[int] | None
    reference: str
    penalties: str
    cv: int
    monte_carlo_splits: int
    permutations: int
    rank_curve: bool
    seed: int


@dataclass(frozen=True)
class PredictionSettings:
    target: str | None
    coverage: float
    compare: str | None
    recentre: bool
    site_mean: float | None
    recentre_on: str | None
