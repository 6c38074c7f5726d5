"""What a model's predictions go with, and whether that holds in people who were left out."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import InputError, check_count, check_jobs, listing
from manifoldreg.evaluation.fold import Fold
from manifoldreg.evaluation.methods import Variant
from manifoldreg.evaluation.permutations import p_value, shuffles
from manifoldreg.evaluation.predictor import Predictor
from manifoldreg.evaluation.splits import Split, make_splits
from manifoldreg.evaluation.task import Task, make_task
from manifoldreg.evaluation.training import matched
from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.models.checks import Indices
from manifoldreg.models.features import LowRankWarning
from manifoldreg.models.patterns import Sources, haufe_pattern
from manifoldreg.models.ridge import make_ridge
from manifoldreg.models.scaling import Standardise
from manifoldreg.ranks import unusually_low
from manifoldreg.recordings.channels import channel_key
from manifoldreg.summary import Summary, people
from manifoldreg.workflows.study import prepare

_FEWEST_TO_CHECK = 20
_FOLDS = 3


@dataclass(frozen=True, repr=False)
class Patterns:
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
        in people who were left out, and its p-value, corrected for the number of bands.
    """

    cohort: Cohort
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
    def confirmed(self) -> list[str]:
        """The bands whose pattern holds in people who were left out."""
        return [] if self.held_out is None else list(self.held_out.index[self.held_out["p"] < 0.05])

    def summary(self) -> Summary:
        """The answer in a sentence or two, and any warnings."""
        start = f"In {people(len(set(self.cohort.persons)))}, the patterns of {self.method}"
        if self.held_out is None:
            answer = f"{start} for {self.target} were not checked on people who were left out."
        elif self.confirmed:
            found = listing(f"{b} (r = {self.held_out.loc[b, 'r']:.2f})" for b in self.confirmed)
            answer = (
                f"{start} follow {self.target} better than chance in {len(self.confirmed)} of "
                f"{len(self.maps)} bands: {found}. That is in people who were left out, with "
                f"p < 0.05 in {self.permutations} shuffles. The other maps may be accidents."
            )
        else:
            answer = (
                f"{start} follow {self.target} no better than chance in any of {len(self.maps)} "
                f"bands, in people who were left out (lowest p = {self.held_out['p'].min():.2g} in "
                f"{self.permutations} shuffles). The maps may all be accidents."
            )
        return Summary(answer, self.cohort.summary().warnings)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def find_patterns(
    predictor: Predictor,
    cohort: Cohort,
    rank: int | None,
    groups: str | None,
    permutations: int,
    n_jobs: int,
) -> Patterns:
    check_count("permutations", permutations, least=0)
    check_jobs(n_jobs)
    training, classes = predictor.training, predictor.classes
    if classes is not None and len(classes) > 2:
        raise InputError(
            "Patterns need a number or two classes. Fit a model on two, with train_on."
        )
    cohort = cohort.keep(~unusually_low(cohort.ranks), "a rank far below the cohort's")
    study = prepare(cohort, training.target, groups=groups)
    cohort, y, target = study.cohort, study.y, training.target
    if classes is not None:
        cohort = cohort.keep(y.isin(classes).to_numpy(), "a class that the model does not know")
        study, target = prepare(cohort, target, groups=groups), f"{target} = {classes[1]}"
        y = (study.y == classes[1]).astype(float)
    bands, ch_names = list(training.bands), training.ch_names
    task = make_task(
        matched(training, cohort, channel_key),
        y,
        groups=study.groups,
        subjects=cohort.subjects,
        bands=bands,
        reference=predictor.model["features"].reference,
        n_jobs=n_jobs,
    )
    own_rank = predictor.model["features"].rank_
    rank = max(1, min(own_rank, task.X.supported_rank() // 2)) if rank is None else rank
    task.variants(["unsupervised+geometric"], rank)
    variant = Variant(predictor.method, (min(own_rank, task.X.supported_rank()),))

    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", LowRankWarning)
        sources = Sources(task.X, rank)
        output = predictor.model[:-1].transform(task.X) @ predictor.model[-1].fit_.weights[:, 0]
        first, supervised = sources.geometric(output), sources.supervised(task.y)
        held_out = None
        if len(y) >= _FEWEST_TO_CHECK and permutations:
            held_out = _check(task, variant, rank, permutations, n_jobs).set_axis(bands)
    return Patterns(
        cohort,
        target,
        predictor.method,
        rank,
        permutations,
        pd.DataFrame(first.patterns, bands, ch_names),
        pd.Series(first.slopes * output.std(), bands),
        pd.DataFrame(supervised.patterns, bands, ch_names),
        pd.Series(np.sign(supervised.slopes), bands),
        _cortex(cohort, task),
        held_out,
    )


def _check(task: Task, variant: Variant, rank: int, permutations: int, n_jobs: int) -> pd.DataFrame:
    """Find the patterns again without some people, for the true target and for shuffled ones."""
    splits = make_splits(task, _FOLDS)
    orders = np.vstack([np.arange(len(task.y)), shuffles(task, splits, permutations)])
    by_fold = Parallel(n_jobs, backend="threading")(
        delayed(_correlations)(task, variant, rank, split, orders) for split in splits
    )
    columns = {}
    for suffix, r in zip(["", "_supervised"], np.mean(by_fold, axis=0)):
        best_by_chance = r[1:].max(axis=1)  # over the bands, which corrects for their number
        columns[f"r{suffix}"] = r[0]
        columns[f"p{suffix}"] = [p_value(-value, -best_by_chance) for value in r[0]]
    return pd.DataFrame(columns)


def _correlations(task: Task, variant: Variant, rank: int, split: Split, orders: Indices) -> Array:
    """(kinds of pattern, orders, bands), positive in the direction that training found."""
    train, test = split
    fold, sources = Fold(task, train, train), Sources(task.X.take(train), rank)
    held_out, rows = sources.project(task.X.take(test)), []
    for order in orders:
        shuffled = replace(task, y=task.y[order])
        output, y = fold.run(variant, shuffled).predicted, shuffled.y
        rows.append(
            [
                np.sign(found.slopes) * _correlate(found.log_powers(held_out), y[test])
                for found in (sources.geometric(output), sources.supervised(y[train]))
            ]
        )
    return np.swapaxes(rows, 0, 1)


def _correlate(columns: Matrix, y: Array) -> Array:
    columns, y = columns - columns.mean(axis=0), y - y.mean()
    return y @ columns / np.maximum(np.linalg.norm(columns, axis=0) * np.linalg.norm(y), 1e-300)


def _cortex(cohort: Cohort, task: Task) -> pd.DataFrame | None:
    """The pattern of the source model, which is fitted for the purpose."""
    if cohort.source_power is None:
        return None
    known = np.isfinite(cohort.source_power).all(axis=(1, 2))
    if known.sum() < 3 or not np.ptp(task.y[known]):
        return None
    logs = np.log(cohort.source_power[known]).reshape(known.sum(), -1)
    scaled, groups = (
        Standardise().fit_transform(logs),
        None if task.groups is None else task.groups[known],
    )
    output = make_ridge().fit(scaled, task.y[known], groups=groups).predict(scaled)
    slopes = haufe_pattern(logs, output).reshape(len(cohort.bands), -1) * output.std()
    return pd.DataFrame(slopes, list(cohort.bands), list(cohort.regions))
