"""Apply a model to a cohort: predictions with intervals and flags, and gaps from the truth."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.cohort.loading import is_cohort, load_cohort
from manifoldreg.errors import InputError, listing
from manifoldreg.geometry.matrices import Array, Indices, Matrix
from manifoldreg.jobs.results import open_results, write_results
from manifoldreg.models.covariances import Covariances, check_covariances
from manifoldreg.models.scaling import OUTLYING
from manifoldreg.parameters import parsed
from manifoldreg.stamps import stamp_of
from manifoldreg.study import metrics
from manifoldreg.study.covariates import code_covariates
from manifoldreg.study.design import Design, default_site, make_design, with_values
from manifoldreg.study.gaps import compare_gaps, reference_group, with_gaps
from manifoldreg.study.model import Model, root_mean_square, total_power
from manifoldreg.study.model_file import load_model
from manifoldreg.study.prediction_report import OTHER_VISIT, SAME_NAME, TRAINED_ON, PredictionReport
from manifoldreg.study.recentring import NewSite, new_site, recentred, with_site_mean
from manifoldreg.study.recognition import Recognition
from manifoldreg.study.settings import PredictionSettings
from manifoldreg.study.uncertainty import prediction_interval
from manifoldreg.tables.columns import find_column, has_column, label_column, numeric_column
from manifoldreg.tables.identifiers import folded

_OTHER_UNIT = 1e3  # in power; the nearest unit, a factor of 1,000 in amplitude, gives 1e6
_FAR_IN_POWER = 10
FAR_IN_FEATURES = 1.25


@parsed
def run_prediction(
    model: str | Path | Model | None,
    cohort: str | Path | Cohort | Mapping[str, Any] | Any,
    *,
    results: str | Path | None = None,
    participants: str | Path | pd.DataFrame | None = None,
    sheet: str | None = None,
    target: str | None = None,
    coverage: float = 0.9,
    compare: str | None = None,
    adjust: list[str] | None = None,
    groups: str | None = None,
    recentre: bool = False,
    site_mean: float | None = None,
    recentre_on: str | None = None,
    overwrite: bool = False,
) -> PredictionReport:
    """Predict a cohort, score the predictions, and compare the gaps of its groups.

    Parameters
    ----------
    model : path, Model or None
        The ``model.npz`` that the benchmark wrote. From Python, it can also be a ``Model``.
    cohort : path, Cohort, dict or Raw, Epochs
        A stored cohort, an array file, a cohort for each site, or one recording. From Python, it
        can also be a ``Cohort``, a Raw, an Epochs, or a list or dict of recordings. Recordings are
        preprocessed as the training cohort was; whatever you did yourself before training, you must
        do again.
    results : path or None
        The folder for ``predictions.csv`` and, with ``compare``, for ``gaps.csv``.
    participants : path, DataFrame or None
        The participants table, as a CSV, TSV or xlsx file. ``None`` takes the cohort's own table.
    sheet : str or None
        The workbook's sheet. ``None`` takes the visible sheet that lists subjects.
    target : str or None
        The table's column of true values. ``None`` takes the model's target, if the table has it.
    coverage : float
        The share of subjects whose prediction interval should hold their true value.
    compare : str or None
        A column of groups, such as diagnoses, whose gaps are compared with the controls'.
    adjust : list of str or None
        Columns, such as sex and site, for which the comparison of groups is adjusted.
    groups : str or None
        A column of families or subjects, whose rows count once. ``None`` takes the model's column.
    recentre : bool
        Whether to move a new site's mean onto the training mean. It needs ``site_mean`` or
        ``recentre_on``.
    site_mean : float or None
        The true mean of the target in this cohort, for recentring.
    recentre_on : str or None
        The rows to recentre on, whose targets are known. For example: ``Group=C``.
    overwrite : bool
        Whether to replace the results of another run in the results folder.

    Returns
    -------
    PredictionReport

    Examples
    --------
    >>> model = mr.fit_model(mr.simulate_cohort(20), "age", method="identity+logdiag")
    >>> controls, patients = mr.simulate_cohort(8, seed=1), mr.simulate_cohort(8, seed=2, gap=5)
    >>> study = mr.merge_cohorts({"controls": controls, "patients": patients})
    >>> list(mr.run_prediction(model, study, compare="site").gaps.index)
    ['controls', 'patients']
    """
    if not isinstance(model, str | Path | Model):
        raise InputError(
            "A cohort was given, but no model. Set model to a model.npz from benchmark."
        )
    model = model if isinstance(model, Model) else load_model(model)
    if adjust and compare is None:
        raise InputError("adjust applies to a comparison of groups. Set compare, or leave it out.")
    cohort = load_cohort(_preprocessed(model, cohort), participants, sheet=sheet)
    cohort, design = _prediction_design(model, cohort, target, groups)
    site = None
    if recentre or site_mean is not None or recentre_on is not None:
        site = new_site(cohort.participants, design, site_mean, recentre_on)
    with threadpool_limits(1):
        predictions, shift = _predict(model, cohort, design, coverage, site)
    if design.classes is not None and has_column(cohort.participants, design.columns.target):
        predictions["y_true"] = design.target
    elif has_column(cohort.participants, design.columns.target):
        predictions = with_gaps(predictions, design.target, model.expected_gap(design.target))
        if site is not None:  # predictions now lean towards this site's mean
            predictions["gap_corrected"] += model.expected_gap(site.mean)

    settings = PredictionSettings(
        target=target,
        coverage=coverage,
        compare=compare,
        adjust=adjust or [],
        groups=design.columns.groups,
        recentre=recentre,
        site_mean=site_mean,
        recentre_on=recentre_on,
    )
    report = PredictionReport(model, cohort, design, settings, predictions, shift, site)
    if compare is not None:
        _compare(report, compare, adjust or [])
    gaps = None if report.gaps is None else report.gaps.reset_index()
    tables = {"predictions.csv": predictions, "gaps.csv": gaps}
    stamp = "" if results is None else stamp_of(tables)
    with open_results(results, list(tables), stamp, overwrite) as store:
        if store is not None:
            report.notes += write_results(store, stamp, "predict", tables)
    return report


def _preprocessed(model: Model, given: Any) -> Any:
    """Recordings become a cohort, as the training recordings did. Anything else stays as it is."""
    if is_cohort(given):
        return given
    # These import MNE, which a cohort does not need.
    from manifoldreg.cohort.build import preprocess_like
    from manifoldreg.recordings.listed import is_recording

    is_listed = isinstance(given, Mapping) and any(map(is_recording, given.values()))
    is_sequence = isinstance(given, list | tuple) and any(map(is_recording, given))
    if not (is_listed or is_sequence or is_recording(given)):
        return given
    if model.preprocessing is None:
        raise InputError(
            "This model does not know how its training recordings were preprocessed: it is from "
            "an earlier release, from ready-made covariances, or from sites with different "
            "settings. Pass it a cohort that is built with the same settings, or fit it again. "
            f"It needs the bands {listing(model.bands)} and the channels "
            f'{listing(model.ch_names, 6)}; earlier releases used cleaning="paper".'
        )
    return preprocess_like(model.preprocessing, given)


def _prediction_design(
    model: Model, cohort: Cohort, target: str | None, groups: str | None
) -> tuple[Cohort, Design]:
    """The rows that have the model's covariates. Their target is NaN where it is unknown."""
    covariates = [covariate.name for covariate in model.columns.covariates]
    if absent := [name for name in covariates if not has_column(cohort.participants, name)]:
        raise InputError(
            f"The model needs the covariates {listing(absent)}, which the cohort's table lacks. "
            "Set participants to a table that has them."
        )
    cohort = with_values(cohort, covariates)
    table, name = cohort.participants, target or model.columns.target
    trained, unit = model.columns.unit, cohort.units.get(folded(name))
    if trained and unit and trained != unit:
        raise InputError(
            f"The model predicts {trained}, but the column {name} is in {unit}. Convert the column."
        )
    true = pd.Series(np.nan, table.index)
    if (target or has_column(table, name)) and model.classes is not None:
        true = label_column(table, name, model.classes)
    elif target or has_column(table, name):
        true = numeric_column(table, name)
        if true.notna().any():  # for its notes on stray values
            cohort = replace(cohort, notes=cohort.with_target(name)[0].notes)
    columns = replace(
        model.columns,
        target=name,
        groups=groups or model.groups_in(cohort),
        site=model.site_in(cohort) or default_site(cohort, name),
        unit=trained or unit,
    )
    return cohort, replace(make_design(cohort, columns, true.to_numpy()), classes=model.classes)


def _predict(
    model: Model, cohort: Cohort, design: Design, coverage: float, site: NewSite | None
) -> tuple[pd.DataFrame, float]:
    """The table of predictions.csv without its gaps, and the cohort's `_shift`."""
    X = check_covariances(model.inputs(cohort), cohort.subjects, list(model.bands))
    vectors, scale = model.pipeline["features"].transform(X), model.pipeline["scale"]
    features = np.asarray(scale.transform(vectors))
    spreads = 1 if model.spreads is None else model.spreads
    recognised = Recognition(np.full(len(X), -1), *np.zeros((2, len(X)), bool))
    if model.training_rows is not None:
        recognised = model.training_rows.recognise(X.array, features / spreads, design)
    trained_on = recognised.training_row >= 0
    if site is None:
        _check_unit(model, X)
    elif trained_on.any():
        raise InputError(
            f"{trained_on.sum()} of this cohort were in the model's training cohort, so it is no "
            "new site. Leave recentre out, or predict each site alone."
        )
    else:
        X, vectors = recentred(model, X, site.rows)
        features = np.asarray(scale.transform(vectors))

    power, (lowest, _, highest) = total_power(X.array), model.power
    unshrunk = (np.asarray(vectors) - scale.mean_) / scale.scale_
    distance = root_mean_square(unshrunk / spreads) / model.distance
    is_shrunk = scale.distances(vectors) > OUTLYING
    unlike = distance > FAR_IN_FEATURES
    scaled = (power < lowest / _FAR_IN_POWER) | (power > highest * _FAR_IN_POWER)
    flags = pd.DataFrame(
        {
            "unlike the training cohort": unlike,
            "power outside the training range": scaled,
            "an outlier, so its features were shrunk towards the median": is_shrunk,
            "rank below the model's": X.ranks.min(axis=1) < model.pipeline["features"].rank_,
            TRAINED_ON: trained_on,
            OTHER_VISIT: recognised.same_subject,
            SAME_NAME: recognised.same_name,
        }
    )
    outputs = _outputs(model, features, design, recognised.training_row, coverage, site)
    table = pd.DataFrame({"subject": cohort.subjects} | outputs).assign(
        distance=distance,
        outlier=unlike | scaled | is_shrunk,
        flag=["; ".join(flags.columns[row]) for row in flags.to_numpy()],
        trained_on=trained_on,
    )
    return table, _shift(features[~trained_on], design.units[~trained_on])


def _outputs(
    model: Model,
    features: Matrix,
    design: Design,
    training_row: Indices,
    coverage: float,
    site: NewSite | None,
) -> dict[str, Array]:
    """The columns y_pred, and low and high or the probabilities. Training rows are held out."""
    estimator = model.pipeline[-1]
    if model.classes is None:
        output = estimator.predict(features, design.covariates)[:, None]
    else:
        output = estimator.predict_proba(features, design.covariates)
    if site is not None:
        output = with_site_mean(output, site, model.scale)
    if model.training_rows is not None:
        output[training_row >= 0] = model.training_rows.held_out[training_row[training_row >= 0]]
    if model.classes is not None:
        return metrics.class_columns(model.classes, output, estimator.priors_)
    predicted = output[:, 0]
    low, high = prediction_interval(predicted, np.array(model.scaled_errors), model.scale, coverage)
    return {"y_pred": predicted, "low": low, "high": high}


def _check_unit(model: Model, X: Covariances) -> None:
    ratio = np.median(total_power(X.array)) / model.power[1]
    if not 1 / _OTHER_UNIT < ratio < _OTHER_UNIT:
        raise InputError(
            f"The cohort's power is {ratio:.2g} times that of the model's training cohort, so "
            "their units differ. Convert the cohort to the model's unit."
        )


def _shift(features: Matrix, units: Indices) -> float:
    """How far the mean of scaled features lies from the training mean, against their spread.

    Sampling alone is taken off, so that it is near zero for subjects like those in training.
    """
    if (count := len(set(units))) < 5:
        return np.nan
    mean, spread = features.mean(axis=0), features.var(axis=0, ddof=1).sum()
    return float(np.sqrt(max(0, mean @ mean / spread - 1 / count))) if spread else np.nan


def _compare(report: PredictionReport, column: str, adjust: list[str]) -> None:
    """Add the comparison of the gaps between the groups in `column`."""
    if "gap" not in report.predictions:
        raise InputError(
            f"compare needs gaps, so a model of a number and a column {report.target}. Add the "
            "column, or leave compare out."
        )
    labels = label_column(report.cohort.participants, column).to_numpy()
    resembles = report.predictions["flag"].str.contains(OTHER_VISIT)
    if lost := set(labels[resembles]) - set(labels[report.judged.index]) - {np.nan}:
        report.notes.append(
            f"The comparison lacks the group {listing(sorted(lost))}, whose recordings all "
            "resemble training subjects. To compare it, fit the model on this very cohort."
        )
    is_reference = report.predictions["trained_on"].to_numpy().copy()
    if report.site is not None and report.settings.recentre_on:
        is_reference[report.site.rows] = True
    rows = report.predictions.assign(
        group=labels, unit=report.design.units, is_reference=is_reference
    )
    table = report.cohort.participants
    is_complete = np.all([find_column(table, name).notna() for name in [column, *adjust]], axis=0)
    rows = rows.loc[report.judged.index.intersection(rows.index[is_complete])]
    table = table.iloc[rows.index]
    codings = code_covariates(table, adjust, report.model.columns.site)
    adjusted_for = np.hstack(
        [np.empty((len(rows), 0)), *(coding.encode(table) for coding in codings)]
    )
    report.groups = rows["group"]
    try:
        report.gaps = compare_gaps(rows, reference_group(rows), adjusted_for)
    except InputError as error:
        raise InputError(" ".join([*report.notes, str(error)])) from None
