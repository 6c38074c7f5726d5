"""What a model's predictions go with, and whether that holds in subjects who were left out."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.cohort.loading import load_cohort
from manifoldreg.errors import InputError, check_count, check_jobs
from manifoldreg.geometry.matrices import Array, Indices, Matrix, Stack
from manifoldreg.jobs.workers import run_all
from manifoldreg.models.covariances import Covariances, check_covariances
from manifoldreg.models.features import BandFeatures, LowRankWarning
from manifoldreg.models.patterns import haufe_pattern, tangent_sources
from manifoldreg.models.projections import Supervised
from manifoldreg.models.ridge import make_ridge
from manifoldreg.models.scaling import OUTLYING, Standardise
from manifoldreg.ranks import unusually_low
from manifoldreg.study.cross_validation import CrossValidation, Fold
from manifoldreg.study.design import Design, selected, training_design, with_values
from manifoldreg.study.model import Model
from manifoldreg.study.permutations import draw_permutations, p_value
from manifoldreg.study.settings import PatternSettings
from manifoldreg.study.splits import Split, make_splits
from manifoldreg.summary import Illustrated
from manifoldreg.tables.columns import label_column

_FEWEST_TO_CHECK = 20
_FOLDS = 3


@dataclass(frozen=True, repr=False)
class Patterns(Illustrated):
    """What `Model.patterns` returns.

    Attributes
    ----------
    maps : DataFrame
        Each band's first pattern: a row for each band, and a column for each channel.
    slopes : Series
        The change of that pattern's log power for one SD of the prediction.
    supervised : DataFrame
        As `maps`, from the paper's supervised filters.
    cortex : DataFrame or None
        With source power, each region's change of log power for one SD of its prediction.
    held_out : DataFrame or None
        For each band and both kinds of pattern: r, the correlation of log power with the target
        in subjects who were left out, and its p-value, corrected for the number of bands. The
        column stability is the mean absolute cosine between the maps of different training folds.
    """

    report_name = "patterns"

    cohort: Cohort
    design: Design
    target: str
    method: str
    rank: int
    permutations: int
    maps: pd.DataFrame
    slopes: pd.Series
    supervised: pd.DataFrame
    supervised_signs: pd.Series
    cortex: pd.DataFrame | None
    held_out: pd.DataFrame | None
    positions: Path | None = None

    @property
    def settings(self) -> PatternSettings:
        return PatternSettings(self.rank, self.design.columns.groups, self.permutations)

    @property
    def confirmed(self) -> list[str]:
        """The bands whose pattern holds in subjects who were left out."""
        return [] if self.held_out is None else list(self.held_out.index[self.held_out["p"] < 0.05])


def find_patterns(
    model: Model,
    cohort: str | Path | Cohort,
    train_on: str | None,
    rank: int | None,
    groups: str | None,
    positions: str | Path | None,
    permutations: int,
    n_jobs: int,
) -> Patterns:
    """The work of `Model.patterns`."""
    check_count("permutations", permutations, least=0)
    check_jobs(n_jobs)
    positions = None if positions is None else Path(positions).expanduser()
    if positions is not None and not positions.exists():
        raise InputError(f"positions is {positions}, which does not exist. Check the path.")
    cohort, design = _patterns_design(model, load_cohort(cohort), train_on, groups)
    bands, features = list(model.bands), model.pipeline["features"]
    X = check_covariances(model.inputs(cohort), cohort.subjects, bands, n_jobs)
    validation = CrossValidation(X, design, make_ridge(), features.reference)
    model_rank = min(features.rank_, X.supported_rank())
    rank = max(1, min(model_rank, X.supported_rank() // 2)) if rank is None else rank

    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", LowRankWarning)
        scaled = np.asarray(model.pipeline[:-1].transform(X))
        predictions = model.pipeline[-1].fit_.predict(scaled)[:, 0]
        if model.classes is not None and model.positive == model.classes[0]:
            predictions = -predictions  # the weights are those of the second class
        patterns, _, slopes = _FirstSources(X, rank).find(
            _residual(predictions, design, slice(None)),
            _residual(design.target, design, slice(None)),
        )
        held_out = None
        if len(design) >= _FEWEST_TO_CHECK and permutations:
            splits = make_splits(design, _FOLDS, seed=0)
            orders = draw_permutations(design, splits, permutations, seed=0)
            correlate = partial(_correlations, model.method, model_rank, rank, orders)
            work = {str(number): partial(correlate, split) for number, split in enumerate(splits)}
            by_fold = dict(run_all(work, n_jobs, shared=validation))
            correlations, maps = zip(*(by_fold[name] for name in work))
            held_out = _tested(np.mean(correlations, axis=0), np.array(maps)).set_axis(bands)
    return Patterns(
        cohort,
        design,
        design.columns.target,
        model.method,
        rank,
        permutations,
        pd.DataFrame(patterns[0], bands, model.ch_names),
        pd.Series(slopes[0] * predictions.std(), bands),
        pd.DataFrame(patterns[1], bands, model.ch_names),
        pd.Series(np.sign(slopes[1]), bands),
        _cortex(cohort, design),
        held_out,
        positions,
    )


def _patterns_design(
    model: Model, cohort: Cohort, train_on: str | None, groups: str | None
) -> tuple[Cohort, Design]:
    """The rows to look at. Two classes become a target of 0 and 1."""
    target, classes = model.columns.target, model.classes
    if classes is not None and len(classes) > 2:
        raise InputError(
            "Patterns need a number or two classes. Fit a model on two, with train_on."
        )
    cohort = selected(cohort, train_on)
    cohort = cohort.keep(~unusually_low(cohort.ranks), "a rank far below the cohort's")
    cohort = cohort.keep(~(cohort.distances > OUTLYING), "an outlier, which would distort the maps")
    if classes is not None:
        cohort = with_values(cohort, [target])
        is_known = label_column(cohort.participants, target, classes).isin(classes).to_numpy()
        cohort = cohort.keep(is_known, "a class that the model does not know")
    cohort, training = training_design(
        cohort,
        target,
        groups=groups or model.groups_in(cohort),
        covariates=[covariate.name for covariate in model.columns.covariates],
        site=model.site_in(cohort),
        positive=model.positive,
    )
    if classes is None:
        return cohort, training
    y = (label_column(cohort.participants, target, classes) == model.positive).to_numpy(float)
    columns = replace(training.columns, target=f"{target} = {model.positive}")
    return cohort, replace(training, columns=columns, target=y, classes=None)


class _FirstSources:
    """Finds each band's first source in the `rank` leading dimensions, for any target.

    The covariances are completed first. Otherwise the strongest "source" is often a direction
    that preprocessing removed from some subjects.
    """

    def __init__(self, X: Covariances, rank: int) -> None:
        self.features = BandFeatures("geometric", "completed", rank)
        self.vectors = self.features.fit_transform(X)
        self.axes = np.array([pca.filters_ for pca in self.features.projections_])
        self.projected = self.project(X)

    def project(self, X: Covariances) -> Stack:
        """(bands, rows, rank, rank)."""
        return np.array([self.features.project(X, band) for band in range(len(self.axes))])

    def find(self, predictions: Array, y: Array) -> tuple[Stack, Stack, Matrix]:
        """Patterns (2, bands, channels), filters (2, bands, rank), and slopes (2, bands).

        The first of each pair follows the model's predictions, and the second is the paper's
        supervised filter for `y`.
        """
        patterns, filters, slopes = tangent_sources(self.features, self.vectors, predictions)
        fits = [Supervised(1).fit(stack, y) for stack in self.projected]
        return (
            np.array([patterns[..., :1], self.axes @ [fit.patterns_ for fit in fits]])[..., 0],
            np.array([self.axes.mT @ filters[..., :1], [fit.filters_ for fit in fits]])[..., 0],
            np.array([slopes[:, 0], [fit.eigenvalues_[0] for fit in fits]]),
        )


def _residual(values: Array, design: Design, rows: Any) -> Array:
    """What the mean and the covariates of these rows do not explain of their `values`."""
    regressors = np.ones((len(values), 1))
    if design.covariates is not None:
        regressors = np.hstack([regressors, design.covariates[rows]])
    return values - np.tensordot(regressors @ np.linalg.pinv(regressors), values, 1)


def _correlations(
    method: str,
    model_rank: int,
    rank: int,
    orders: Indices,
    split: Split,
    validation: CrossValidation,
) -> tuple[Array, Stack]:
    """Find the sources on the training rows, and correlate their power with the test targets.

    Returns the correlations (the true target and each permutation, 2, bands), signed as training
    found, and the patterns for the true target.
    """
    (train, test), design = split, validation.design
    fold, sources = Fold(validation, train, train), _FirstSources(validation.X.take(train), rank)
    held_out, rows, maps = sources.project(validation.X.take(test)), [], []
    for each in [design, *map(design.permuted, orders)]:
        predictions, _ = fold.predict(method, (model_rank,), each)
        patterns, filters, slopes = sources.find(
            _residual(predictions, each, train), _residual(each.target[train], each, train)
        )
        logs = np.log(np.einsum("kbp,bspq,kbq->skb", filters, held_out, filters))
        logs, y = _residual(logs, each, test), _residual(each.target[test], each, test)
        sizes = np.maximum(np.linalg.norm(logs, axis=0) * np.linalg.norm(y), 1e-300)
        rows.append(np.sign(slopes) * np.tensordot(y, logs, 1) / sizes)
        maps.append(patterns)
    return np.array(rows), maps[0]


def _tested(correlations: Array, maps: Stack) -> pd.DataFrame:
    """The table `Patterns.held_out`, from the folds' mean `_correlations` and their patterns."""
    columns, maps = {}, maps / np.linalg.norm(maps, axis=-1, keepdims=True)
    cosines = np.mean([np.abs(np.sum(a * b, axis=-1)) for a, b in combinations(maps, 2)], axis=0)
    for suffix, r, cosine in zip(["", "_supervised"], correlations.swapaxes(0, 1), cosines):
        best_by_chance = r[1:].max(axis=1)  # over the bands, which corrects for their number
        columns[f"r{suffix}"] = r[0]
        columns[f"p{suffix}"] = [p_value(-value, -best_by_chance) for value in r[0]]
        columns[f"stability{suffix}"] = cosine
    return pd.DataFrame(columns)


def _cortex(cohort: Cohort, design: Design) -> pd.DataFrame | None:
    """The pattern of the source model, which is fitted for the purpose."""
    if cohort.source_power is None:
        return None
    rows = np.isfinite(cohort.source_power).all(axis=(1, 2))
    if rows.sum() < 3 or not np.ptp(design.target[rows]):
        return None
    logs = np.log(cohort.source_power[rows]).reshape(rows.sum(), -1)
    scaled = Standardise().fit_transform(logs)
    ridge = make_ridge().fit(scaled, design.target[rows], **design.fit_options(rows))
    output = ridge.predict(scaled)
    slopes = haufe_pattern(logs, output).reshape(len(cohort.bands), -1) * output.std()
    return pd.DataFrame(slopes, list(cohort.bands), list(cohort.regions))
