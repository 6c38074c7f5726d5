"""The power of the quick permutation test, beside that of fitting each permutation in full.

Run it as `python benchmarks/permutation_power.py [RUNS]`. book/statistics.md has the table.
"""

import sys
from functools import cache
from unittest.mock import patch

import numpy as np

import calibration
import manifoldreg as mr
from manifoldreg.evaluation import cross_validation

cuban = cache(mr.datasets.cuban)


def noisy_age(rng: np.random.Generator) -> mr.Cohort:
    """40 subjects of the Cuban cohort. The target is their age with 35 years of noise."""
    rows = rng.choice(len(cuban()), 40, replace=False)
    table = cuban().participants.iloc[rows]
    table = table.assign(y=table["age"] + rng.normal(0, 35, 40))
    return mr.make_cohort(cuban().covariances[rows], table)


DESIGNS = {
    "simulated: a number, 60 subjects": (lambda rng: calibration.plain(rng, 0.25), {}),
    "simulated: two classes, 80 subjects": (
        lambda rng: calibration.classes(rng, 0.45),
        {"positive": "1"},
    ),
    "Cuban cohort: 40 subjects, age with noise": (noisy_age, {}),
}


def is_significant(cohort: mr.Cohort, permutations: int, options: dict) -> bool:
    settings = {"methods": ["multikernel"], "quick": True, "cv": 5, "n_jobs": 1, "progress": False}
    report = mr.run_benchmark(cohort, "y", permutations=permutations, **settings, **options)
    return report.p_value < 0.05


def main(runs: int = 100) -> None:
    print("| design | quick, 999 permutations | in full, 99 permutations |\n|---|---|---|")
    for name, (draw, options) in DESIGNS.items():
        cohorts = [draw(np.random.default_rng(run)) for run in range(runs)]
        quick = np.mean([is_significant(cohort, 999, options) for cohort in cohorts])
        with patch.object(cross_validation, "is_quick_to_permute", return_value=False):
            in_full = np.mean([is_significant(cohort, 99, options) for cohort in cohorts])
        print(f"| {name} | {quick:.0%} | {in_full:.0%} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
