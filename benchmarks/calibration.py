"""Check the reports' statistics on simulated studies: `python benchmarks/calibration.py [RUNS]`.

Each design is run with no effect, which gives the rate of false positives, and with a planted
effect, which gives the coverage of the 95% confidence interval. book/statistics.md has the table.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.metrics import roc_auc_score

import manifoldreg as mr
from manifoldreg.evaluation.methods import RECOMMENDED
from manifoldreg.geometry.matrices import Array
from manifoldreg.study.covariates import encode_covariates
from manifoldreg.study.uncertainty import score_intervals

Generator = np.random.Generator
# Whether an effect is reported, and whether its interval has the truth; NaN if it is withheld.
Outcome = tuple[bool, float]
PLANTED_YEARS = 5.0


def cohort(rng: Generator, drive: Array, noise: float = 0.3, **columns: object) -> mr.Cohort:
    """Three channels. The log power of the first follows `drive`."""
    logs = rng.normal(0, noise, (len(drive), 3))
    logs[:, 0] += drive
    signals = np.exp(logs / 2)[..., None] * rng.standard_normal((len(drive), 3, 200))
    names = [f"id{number}" for number in rng.choice(10**9, len(drive), replace=False)]
    return mr.make_cohort(signals @ signals.mT / 200, pd.DataFrame(columns, index=names))


def plain(rng: Generator, effect: float, size: int = 60) -> mr.Cohort:
    y = rng.standard_normal(size)
    return cohort(rng, effect * y, 0.5, y=y)


def classes(rng: Generator, effect: float, size: int = 80) -> mr.Cohort:
    is_patient = np.arange(size) % 8 < 3
    return cohort(rng, effect * is_patient, 0.5, y=is_patient.astype(int))


def visits(rng: Generator, effect: float, size: int = 90, column: str = "family") -> mr.Cohort:
    subject = np.arange(size) // 3
    y, trait = rng.standard_normal((2, size))[:, subject]
    return cohort(rng, effect * y + trait / 2, 0.1, y=y, **{column: subject})


def in_halves(rng: Generator, effect: float, size: int = 120) -> mr.Cohort:
    """With this many channels, the folds share two embeddings."""
    mixing = np.random.default_rng(0).standard_normal((56, 3))
    small = plain(rng, effect, size)
    return mr.make_cohort(mixing @ small.covariances @ mixing.T, small.participants)


def curved_confounder(rng: Generator, effect: float, size: int = 100) -> mr.Cohort:
    age, own = rng.uniform(20, 80, size), rng.standard_normal(size)
    bend = ((age - 45) / 20) ** 2
    return cohort(rng, bend + effect * own, age=age, y=bend + own / 2)


def step_confounder(rng: Generator, effect: float, size: int = 100) -> mr.Cohort:
    age, own = rng.uniform(20, 80, size), rng.standard_normal(size)
    return cohort(rng, 2.0 * (age > 50) + effect * own, age=age, y=2.0 * (age > 50) + own / 2)


def sites(rng: Generator, effect: float, size: int = 90, column: str = "site") -> mr.Cohort:
    site, own = np.arange(size) % 3, rng.standard_normal(size)
    return cohort(rng, site + effect * own, y=site + own, **{column: site})


def benchmark(draw: Callable, rng: Generator, effect: float, **options: object) -> Outcome:
    """The permutation test, and the interval of the score against the model's on new subjects."""
    report = mr.run_benchmark(
        draw(rng, effect),
        "y",
        methods=[RECOMMENDED],
        rank_curve=False,
        permutations=0 if effect else 19 if "covariates" in options else None,
        n_jobs=1,
        progress=False,
        **options,
    )
    if not effect:
        return report.p_value <= 0.05, False
    new, pipeline = draw(rng, effect, 1500), report.model.pipeline
    y, features = new.participants["y"], pipeline[:-1].transform(new.covariances)
    covariates = encode_covariates(new.participants, report.model.columns.covariates)
    known = covariates and covariates.values(report.model.terms)
    if report.model.classes is None:
        true = np.abs(pipeline[-1].predict(features, known) - y).mean()
    else:
        true = roc_auc_score(y, pipeline[-1].predict_proba(features)[:, 1])
    low, high = score_intervals(report.overall).loc[RECOMMENDED]
    return False, low <= true <= high


def straight(age: Array) -> Array:
    return (age - 50) / 20


def curved(age: Array) -> Array:
    return np.log(age / 47) / 0.45


def growing(age: Array) -> Array:
    """Children change far faster than adults."""
    return np.log(age / 35) / 0.4


def mostly_young(rng: Generator, low: float, high: float, size: int) -> Array:
    """With such ages, the model takes a square-root or logarithmic scale."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def groups(
    rng: Generator,
    effect: float,
    ageing: Callable = straight,
    ages: tuple[int, int] = (20, 80),
    control_ages: tuple[int, int] = (20, 80),
    spread: Callable = Generator.uniform,
    men: tuple[float, float] = (0.5, 0.5),
    third_group: bool = False,
) -> Outcome:
    """The equivalent gap of 100 patients against 150 controls. Men look 8 years older."""
    age = spread(rng, *control_ages, 150)
    model = mr.fit_model(cohort(rng, ageing(age), age=age), cv=2, n_jobs=1)
    group = np.repeat(["C", "P", "F"], [150, 100, 100 * third_group])
    is_control, years = group == "C", PLANTED_YEARS * bool(effect)
    of_controls = spread(rng, *control_ages, len(group))
    age = np.where(is_control, of_controls, spread(rng, *ages, len(group)))
    is_man = rng.random(len(group)) < np.where(is_control, *men)
    looks = np.where(group == "F", 75, age + years * (group == "P"))
    study = cohort(rng, ageing(looks) + 0.4 * is_man, age=age, group=group, sex=is_man.astype(str))
    # A simulated subject is new, however much three channels may resemble a training subject's.
    model = replace(model, training_rows=None)
    row = mr.run_prediction(model, study, compare="group").gaps.loc["P"]
    covers = row["equivalent_low"] <= years <= row["equivalent_high"]
    return row["low"] * row["high"] > 0, np.nan if np.isnan(row["equivalent"]) else covers


PROTECTED = {
    "a number, 60 subjects": partial(benchmark, plain),
    "two classes coded 0/1, 80 subjects": partial(benchmark, classes, positive="1"),
    "120 subjects, cross-validated in halves": partial(benchmark, in_halves),
    "30 subjects with three visits, and a column `family`": partial(benchmark, visits),
    "a confounder in `covariates` that acts as a step": partial(
        benchmark, step_confounder, covariates=["age"]
    ),
    "a U-shaped confounder in `covariates`": partial(
        benchmark, curved_confounder, covariates=["age"]
    ),
    "three sites that differ in signal and target": partial(benchmark, sites),
    "gap: groups of the same ages": groups,
    "gap: curved ageing, patients of 65 to 80": partial(groups, ageing=curved, ages=(65, 80)),
    "gap: a lifespan from 5 to 90, on a curved scale": partial(
        groups, ageing=growing, ages=(5, 85), control_ages=(5, 90), spread=mostly_young
    ),
    "gap: the same, patients of 8 to 25": partial(
        groups, ageing=growing, ages=(8, 25), control_ages=(5, 90), spread=mostly_young
    ),
    "gap: 30% and 70% men": partial(groups, men=(0.3, 0.7)),
    "gap: patients of 8 to 25, and few controls that young": partial(
        groups, ageing=growing, ages=(8, 25), control_ages=(5, 90)
    ),
    "gap: curved ageing, patients older than all controls": partial(
        groups, ageing=curved, ages=(85, 100)
    ),
    "gap: a third group whose signal does not age": partial(groups, third_group=True),
}
UNPROTECTED = {
    "three visits that neither names, table nor three channels reveal": partial(
        benchmark, partial(visits, column="hidden")
    ),
    "sites that the table does not name": partial(benchmark, partial(sites, column="hidden")),
}


def rates(name: str, runs: int, n_jobs: int = 2, **options: object) -> tuple[float, float, float]:
    """The share of false positives, the coverage, and the share of intervals that are withheld."""
    design = (PROTECTED | UNPROTECTED)[name]
    own_seed = crc32(name.encode())  # so that the designs' rates are independent
    null, planted = (
        Parallel(n_jobs)(
            delayed(design)(np.random.default_rng([run, bool(effect), own_seed]), effect, **options)
            for run in range(runs)
        )
        for effect in (0.0, 0.6)
    )
    covers = pd.Series([covers for _, covers in planted], dtype=float)
    return np.mean([found for found, _ in null]), covers.mean(), covers.isna().mean()


def main(runs: int = 100, n_jobs: int = 2) -> None:
    for designs in (PROTECTED, UNPROTECTED):
        print("\n| design | false positives | coverage | withheld |\n|---|---|---|---|")
        for name in designs:
            cells = [f"{rate:.0%}" for rate in rates(name, runs, n_jobs)]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
