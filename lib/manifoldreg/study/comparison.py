"""Cross-validate several methods on the same splits."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from manifoldreg.cohort.subjects import find_copies
from manifoldreg.errors import InputError, check_jobs, listing
from manifoldreg.geometry.matrices import Array, Indices
from manifoldreg.jobs.store import Job, Store, run_jobs
from manifoldreg.models.covariances import check_covariances
from manifoldreg.models.ridge import make_ridge
from manifoldreg.storage import Record
from manifoldreg.study import metrics
from manifoldreg.study.cross_validation import CrossValidation, Fold, Ranks, log_source_power
from manifoldreg.study.design import Design, array_design
from manifoldreg.study.methods import check_methods
from manifoldreg.study.permutations import p_value
from manifoldreg.study.splits import Split, make_splits
from manifoldreg.tables.matching import in_order_of

_EXCESS_LOSS = "loss less the baseline's"  # of the true target, and then of each permutation


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare_methods` returns.

    Attributes
    ----------
    scores : DataFrame
        Columns method, split, mae, r2. For classes the last two are auc and balanced_accuracy.
    predictions : DataFrame
        Columns method, split, subject, y_true, y_pred, and p_CLASS for each class.
    fits : DataFrame
        Columns method, split, n_train, n_test, and the rank and ridge penalty that were used.
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    fits: pd.DataFrame
    p_value: float | None = None  # of the permutation test, where one was run
    positive: str | None = None  # of two classes

    @property
    def metric(self) -> str:
        return "mae" if "mae" in self.scores else "auc"

    def means(self) -> pd.DataFrame:
        """Give each method's scores, the best method first.

        Returns
        -------
        DataFrame
            The columns mae, auc and balanced_accuracy are means over the splits. The columns r2,
            r, rmse, sensitivity and specificity come from all held-out predictions together.

        Examples
        --------
        >>> from manifoldreg.simulation import simulate_covariances
        >>> data = simulate_covariances(60)
        >>> result = mr.compare_methods(data.covariances, data.target, ["identity+logdiag"])
        >>> list(result.means().columns)
        ['mae', 'r2', 'r', 'rmse']
        """
        by_split = self.scores.drop(columns=["split", "r2"], errors="ignore")
        pooled = {
            method: metrics.pooled_scores(rows, self.positive)
            for method, rows in self.predictions.groupby("method")
        }
        # Chance varies between folds only because each fold's own targets are left out of it.
        pooled.get("chance", {}).pop("r", None)
        means = by_split.groupby("method", sort=False).mean().join(pd.DataFrame(pooled).T)
        return means.sort_values(self.metric, ascending=self.metric == "mae", kind="stable")

    def of_splits(self, numbers: range) -> "Comparison":
        """Only these splits, numbered from zero."""
        tables = {}
        for name in ("scores", "predictions", "fits"):
            table = getattr(self, name)
            table = table[table["split"].isin(numbers)].reset_index(drop=True)
            tables[name] = table.assign(split=table["split"] - numbers.start)
        return replace(self, **tables)

    def __repr__(self) -> str:
        return f"Scores over {self.scores['split'].nunique()} splits\n{self.means()}"

    def _repr_html_(self) -> str:
        return self.means().to_html(float_format="{:.3g}".format)


def compare_methods(
    X: Any,
    y: Any,
    methods: Sequence[str] | None = None,
    cv: Any = 10,
    rank: int | Sequence[int] | None = None,
    groups: Any = None,
    n_jobs: int = 1,
    *,
    subjects: Sequence[object] | None = None,
    bands: Sequence[str] | None = None,
    source_power: Array | None = None,
    regressor: Any = None,
    reference: str = "wasserstein",
    seed: int = 0,
) -> Comparison:
    """Cross-validate methods on the same splits, learning everything on the training subjects.

    Parameters
    ----------
    X : (n_subjects, n_bands, n_channels, n_channels), or 3-D for one band
        The covariances.
    y : (n_subjects,)
        Numbers, or text for classes.
    methods : list of str or None
        "chance" (the training mean), "source", or "projection+embedding" with the names that
        `make_regressor` takes. None compares the paper's methods.
    cv : int, scikit-learn splitter, or list of (train, test) indices
        A number gives that many shuffled folds, stratified for classes.
    rank : int, list of int, or None
        As in `make_regressor`. From a list, each training set picks its own by 5-fold validation.
    groups : (n_subjects,) or None
        Subjects of one group are never split between training and test, nor in choosing the
        penalty or the rank.
    n_jobs : int
        Cores to use; -1 for all.
    subjects : list of str or None
        Names for results and errors. None takes the index of `y`, or row numbers. If `y` or
        `groups` is a Series whose index holds these names, it is matched by them.
    bands : list of str or None
        Names for errors.
    source_power : (n_subjects, n_bands, n_regions) or None
        What the method "source" regresses on, after a logarithm.
    regressor, reference
        As in `make_regressor`.
    seed : int
        Shuffles the folds when `cv` is a number.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from manifoldreg.simulation import simulate_covariances
    >>> data = simulate_covariances(60)
    >>> result = mr.compare_methods(data.covariances, data.target, ["chance", "identity+geometric"])
    >>> result.means()["mae"].idxmin()
    'identity+geometric'
    """
    methods = check_methods(methods, source_power is not None)
    check_jobs(n_jobs)
    # Lengths that differ are left for the checks below, which name the fault.
    is_named = isinstance(y, pd.Series) and not isinstance(y.index, pd.RangeIndex)
    if subjects is None and is_named and len(y) == len(X):
        subjects = list(y.index)
    if subjects is not None and len(subjects) == len(X):
        y = in_order_of(subjects, y, "y")
        groups = None if groups is None else in_order_of(subjects, groups, "groups")
    X = check_covariances(X, subjects, bands, n_jobs)
    design = array_design(X, y, groups, subjects)
    copies = design.units[find_copies(X.array)] != design.units  # outside their own group
    if copies.any():
        warnings.warn(
            f"The covariances of {listing(design.names[copies])} repeat those of an earlier row, "
            "so they may be tested on after training. Leave them out, or put both in one group.",
            stacklevel=2,
        )
    regressor = make_ridge() if regressor is None else regressor
    source = log_source_power(source_power, X)
    validation = CrossValidation(X, design, regressor, reference, seed, source)
    plan = Plan(make_splits(design, cv, seed), methods, validation.check_ranks(methods, rank))
    return run_plans(validation, {"folds": plan}, n_jobs)["folds"]


@dataclass(frozen=True)
class Plan:
    """What one comparison fits: these methods, on each of these splits."""

    splits: list[Split]
    methods: list[str]
    ranks: Ranks
    tested: str | None = None  # the method that gets a permutation test
    shuffles: list[int] = field(default_factory=list)  # for each split, its shuffle of the folds
    permutations: list[Indices] = field(default_factory=list)  # for each shuffle, (count, rows)
    curve_rank: int | None = None  # if the plan is one point of the rank curve


def run_plans(
    validation: CrossValidation,
    plans: dict[str, Plan],
    n_jobs: int,
    scheduler: str | None = None,
    *,
    store: Store | None = None,
    stamp: str = "",
    progress: bool = False,
) -> dict[str, Comparison]:
    """Run each split of each plan as one job. `store` keeps finished ones under the `stamp`."""
    jobs = {
        f"{stamp} {name} {number}": Job(stamp, partial(run_split, plan=plan, number=number))
        for name, plan in plans.items()
        for number in range(len(plan.splits))
    }
    unit = "split" if progress else None
    results = dict(run_jobs(jobs, store, n_jobs, scheduler, shared=validation, unit=unit))
    records = []
    for name in jobs:
        record = results.get(name)
        if store is not None and name not in results:  # an earlier run finished it
            record = store.read(name, stamp)
        if not isinstance(record, tuple):  # but the reason why it failed
            raise InputError(f"A split could not be finished. {record}")
        records.append(record)
    comparisons = {}
    for name, plan in plans.items():
        comparisons[name] = _tabulate(validation.design, plan, records[: len(plan.splits)])
        del records[: len(plan.splits)]
    return comparisons


def run_split(validation: CrossValidation, plan: Plan, number: int) -> Record:
    """Each method's predictions as arrays, and its rank and penalty as metadata."""
    fold = Fold(validation, *plan.splits[number])
    design = validation.design
    arrays = {}
    fits = {}
    for method in plan.methods:
        arrays[method], fits[method] = fold.predict(method, plan.ranks, design)
        if method != plan.tested:
            continue
        # Permuted at once, while the fold still holds this method's features.
        orders = plan.permutations[plan.shuffles[number]]
        permuted = [design.permuted(order) for order in orders]
        losses = [metrics.loss(design.codes[fold.test], arrays[method])]
        losses += [fold.loss(method, plan.ranks, each) for each in permuted]
        of_baseline = [fold.loss(design.baseline, plan.ranks, each) for each in [design, *permuted]]
        arrays[_EXCESS_LOSS] = np.subtract(losses, of_baseline)
    return arrays, fits


def _tabulate(design: Design, plan: Plan, records: list[Record]) -> Comparison:
    """Collect the splits' results into scores, predictions and the permutation p-value."""
    scores = []
    predictions = []
    fits = []
    codes = design.codes
    for method in plan.methods:
        for number, (arrays, used) in enumerate(records):
            train, test = plan.splits[number]
            predicted = arrays[method]
            key = {"method": method, "split": number}
            columns = {"subject": design.names[test], "y_true": design.target[test]}
            if design.classes is None:
                scores.append(key | metrics.regression_scores(codes[test], predicted))
                columns["y_pred"] = predicted
            else:
                priors = np.bincount(codes[train], minlength=len(design.classes)) / len(train)
                scores.append(key | metrics.classification_scores(codes[test], predicted, priors))
                columns |= metrics.class_columns(design.classes, predicted, priors)
            predictions.append(pd.DataFrame(key | columns))
            fits.append(key | {"n_train": len(train), "n_test": len(test)} | used[method])

    p = _permutation_p(plan, records) if plan.tested else None
    table = pd.concat(predictions, ignore_index=True)
    return Comparison(pd.DataFrame(scores), table, pd.DataFrame(fits), p, design.positive)


def _permutation_p(plan: Plan, records: list[Record]) -> float | None:
    """Set the true target's loss over all splits against each permutation's, in its own shuffle.

    One shuffle varies more than the mean of all, so the test errs on the side of caution. It costs
    no more than with one shuffle, and each permutation keeps the classes balanced in its folds.
    """
    by_split = [pd.Series(arrays[_EXCESS_LOSS]) for arrays, _ in records]
    losses = pd.DataFrame(by_split, plan.shuffles)  # the true target comes first
    losses = losses.dropna(subset=0)  # a fold with one class has no AUC
    permuted = losses.drop(columns=0).groupby(level=0).mean().to_numpy()
    permuted = permuted[~np.isnan(permuted)]
    return p_value(losses[0].mean(), permuted) if len(permuted) else None
