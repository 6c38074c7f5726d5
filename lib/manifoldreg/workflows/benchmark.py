"""Compare methods on a cohort, and fit the model that is kept."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from manifoldreg import storage
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.cohort.loading import load_cohort
from manifoldreg.errors import check_choice, check_count, check_jobs
from manifoldreg.evaluation.compare import Comparison, tabulate
from manifoldreg.evaluation.fold import Job
from manifoldreg.evaluation.methods import LOG_POWER, RECOMMENDED, Variant
from manifoldreg.evaluation.model_file import save_model
from manifoldreg.evaluation.permutations import p_value
from manifoldreg.evaluation.predictor import Predictor
from manifoldreg.evaluation.splits import make_splits, random_splits, site_splits
from manifoldreg.evaluation.task import Task, make_task
from manifoldreg.models.features import LowRankWarning
from manifoldreg.models.pipeline import make_classifier, make_regressor
from manifoldreg.models.ridge import make_ridge
from manifoldreg.parameters import parsed
from manifoldreg.workflows import plan
from manifoldreg.workflows.benchmark_report import BenchmarkReport
from manifoldreg.workflows.model import Model
from manifoldreg.workflows.results import Results, Writer, digest, open_results
from manifoldreg.workflows.running import start
from manifoldreg.workflows.settings import BenchmarkSettings
from manifoldreg.workflows.study import Study, encode, prepare

_FILES = ["scores.csv", "predictions.csv", "model.npz", "monte_carlo.csv", "ranks.csv", "sites.csv"]


@parsed
def run_benchmark(
    cohort: str | Path | Cohort | Mapping[str, str | Path | Cohort],
    target: str = "age",
    *,
    results: str | Path | None = None,
    participants: str | Path | pd.DataFrame | None = None,
    id_column: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    train_on: str | None = None,
    groups: str | None = None,
    covariates: list[str] | None = None,
    site: str | None = None,
    methods: list[str] | None = None,
    model_method: str | None = None,
    rank: int | list[int] | None = None,
    reference: str | None = None,
    penalties: str = "wide",
    cv: int = 10,
    monte_carlo_splits: int | None = None,
    permutations: int | None = None,
    rank_curve: bool = True,
    seed: int = 0,
    n_jobs: int = 2,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> BenchmarkReport:
    """Cross-validate the methods on a cohort, say how sure the result is, and fit a model.

    Parameters
    ----------
    cohort : Cohort, or what `load_cohort` takes
    target : str
        The table's column to predict: numbers, or text for classes.
    results : path or None
        A folder for the CSV files and the model. A run that is stopped goes on from there.
    participants, train_on, groups, ...
        The parameters of the `benchmark` notebook.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    BenchmarkReport
    """
    check_jobs(n_jobs)
    check_count("cv", cv, least=2)
    monte_carlo_splits = 20 if monte_carlo_splits is None else monte_carlo_splits
    check_count("monte_carlo_splits", monte_carlo_splits, least=2 if monte_carlo_splits else 0)
    if permutations is not None:
        check_count("permutations", permutations, least=0)
    if reference is not None:
        check_choice("reference", reference, ["wasserstein", "arithmetic"])
    people = load_cohort(cohort, participants, id_column=id_column, encoding=encoding, sheet=sheet)
    methods, saved = plan.choose_methods(methods, model_method, people.source_power is not None)
    study = prepare(
        people,
        target,
        groups=groups,
        train_on=train_on,
        covariates=covariates,
        site=site,
        needs_source="source" in methods,
    )
    people = study.cohort
    task = make_task(
        people.covariances,
        study.y,
        groups=study.groups,
        subjects=people.subjects,
        bands=list(people.bands),
        source_power=people.source_power if "source" in methods else None,
        covariates=encode(study.covariates, people.participants),
        regressor=make_ridge(penalties),
        reference=reference or plan.default_reference(people.covariances.shape),
        seed=seed,
        n_jobs=n_jobs,
    )
    variants = task.variants(methods, rank)
    if saved is None:
        permutations = 0
    elif permutations is None:
        permutations = plan.default_permutations(task, variants[methods.index(saved)])
    settings = BenchmarkSettings(
        target=str(study.y.name),
        train_on=train_on,
        groups=groups,
        covariates=[covariate.name for covariate in study.covariates],
        site=site,
        methods=methods,
        model_method=saved,
        rank=rank,
        reference=task.reference,
        penalties=penalties,
        cv=cv,
        monte_carlo_splits=monte_carlo_splits,
        permutations=permutations,
        rank_curve=rank_curve,
        seed=seed,
    )
    inputs = (task.X.array, task.y, task.labels, task.groups, task.source, task.covariates)
    key = "" if results is None else digest(*inputs, study.sites, settings)
    with (
        open_results(results, _FILES, "benchmark", key, overwrite) as folder,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", LowRankWarning)  # the summary flags the same people, once
        report = _run(study, task, settings, folder, n_jobs, scheduler, progress)
        folder.write(_writers(report))
    uses_mean = any(method.endswith("wasserstein") for method in methods)
    if reference is None and task.reference == "arithmetic" and uses_mean:
        report.notes.append(
            "To save time, Wasserstein features are taken at the arithmetic mean, as in the code "
            "of the paper's authors. For the true mean, set reference to wasserstein."
        )
    return report


def _run(
    study: Study,
    task: Task,
    settings: BenchmarkSettings,
    folder: Results,
    n_jobs: int,
    scheduler: str | None,
    progress: bool,
) -> BenchmarkReport:
    baselines = ["chance", "covariates"] if study.covariates else ["chance"]
    names = list(dict.fromkeys([*settings.methods, *baselines]))
    variants = list(task.variants(names, settings.rank))
    saved = next((v for v in variants if v.method == settings.model_method), None)
    splits = make_splits(task, settings.cv)
    curve = plan.rank_curve(task, settings.methods, splits) if settings.rank_curve else None
    jobs, curve_places = plan.fold_jobs(task, splits, variants, saved, settings.permutations, curve)
    by_site = {} if study.sites is None else site_splits(task, study.sites)
    jobs += [Job(*split, variants) for split in by_site.values()]
    repeats, rivals = [], []
    if settings.monte_carlo_splits:
        repeats = random_splits(task, settings.monte_carlo_splits, settings.cv)
        rivals = list(
            task.variants(list(dict.fromkeys([LOG_POWER, *settings.methods])), settings.rank)
        )

    with start(task, folder, len(jobs) + len(repeats), progress, n_jobs, scheduler) as run:
        run.bar.set_description_str("Cross-validating")
        outcomes = run(jobs)
        folds = tabulate(task, variants, splits, outcomes)
        model = None if saved is None else _fit_on_everyone(study, task, saved, folds)
        if model is not None:
            run.bar.set_description_str("Fitted the model; random splits" if repeats else "Fitted")
        repeated = run([Job(*split, rivals) for split in repeats])

    report = BenchmarkReport(study, settings, folds, model)
    if repeats:
        report.monte_carlo = tabulate(task, rivals, repeats, repeated)
    if curve is not None:
        own = [outcomes[place] for place in curve_places]
        report.ranks = pd.concat(
            tabulate(task, at_rank, curve.splits, own).scores.assign(rank=rank)
            for rank, at_rank in curve.variants.items()
        )
    if by_site:
        scores = tabulate(task, variants, [*by_site.values()], outcomes[-len(by_site) :]).scores
        report.sites = scores.assign(site=np.array([*by_site])[scores["split"]]).drop(
            columns="split"
        )
    if saved is not None and settings.permutations:
        gains = np.array([outcome[saved].gains for outcome in outcomes[: len(splits)]])
        if len(gains := gains[~np.isnan(gains[:, 0])]):
            means = np.nanmean(gains, axis=0)
            report.p_value = p_value(means[0], means[1:])
    return report


def _fit_on_everyone(study: Study, task: Task, saved: Variant, folds: Comparison) -> Model:
    chosen = folds.fits.loc[folds.fits["method"] == saved.method, "rank"]
    rank = int(chosen.mode()[0]) if saved.ranks != (None,) and chosen.notna().all() else None
    projection, embedding = saved.method.split("+")
    make = make_regressor if task.classes is None else make_classifier
    pipeline = make(embedding, projection, rank, reference=task.reference)
    pipeline[-1].alphas = task.regressor.alphas
    with threadpool_limits(1):
        predictor = Predictor.fit(
            pipeline,
            study.cohort,
            study.y,
            folds.predictions[folds.predictions["method"] == saved.method],
            checked=task.X,
            groups=task.groups,
            covariates=task.covariates,
        )
    return Model(replace(predictor, covariates=study.covariates))


def _writers(report: BenchmarkReport) -> dict[str, Writer]:
    tables = {
        "scores.csv": report.scores,
        "predictions.csv": report.predictions,
        "monte_carlo.csv": None if report.monte_carlo is None else report.monte_carlo.scores,
        "ranks.csv": report.ranks,
        "sites.csv": report.sites,
    }
    writers: dict[str, Writer] = {
        name: partial(storage.write_csv, table)
        for name, table in tables.items()
        if table is not None
    }
    if report.model is not None:
        writers["model.npz"] = partial(save_model, report.model.predictor)
    return writers


@parsed
def fit_model(
    cohort: str | Path | Cohort | Mapping[str, str | Path | Cohort],
    target: str = "age",
    *,
    method: str = RECOMMENDED,
    train_on: str | None = None,
    groups: str | None = None,
    covariates: list[str] | None = None,
    rank: int | list[int] | None = None,
    reference: str | None = None,
    penalties: str = "wide",
    cv: int = 10,
    seed: int = 0,
    n_jobs: int = 2,
) -> Model:
    """Fit one method on a cohort. It is cross-validated too, which gives its intervals.

    Parameters
    ----------
    cohort, target
        As in `run_benchmark`.
    method : str
        "projection+embedding", with the names that `make_regressor` takes.
    train_on, groups, covariates, ...
        The parameters of the `benchmark` notebook.

    Returns
    -------
    Model
    """
    report = run_benchmark(
        cohort,
        target,
        methods=[method],
        model_method=method,
        train_on=train_on,
        groups=groups,
        covariates=covariates,
        rank=rank,
        reference=reference,
        penalties=penalties,
        cv=cv,
        monte_carlo_splits=0,
        permutations=0,
        rank_curve=False,
        seed=seed,
        n_jobs=n_jobs,
        progress=False,
    )
    assert report.model is not None
    return replace(report.model, notes=report.summary().warnings)
