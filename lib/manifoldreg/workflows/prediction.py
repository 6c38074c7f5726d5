"""Apply a model to a cohort: at home or at a new site, with gaps where the truth is known."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import InputError, listing
from manifoldreg.evaluation.gaps import compare_gaps
from manifoldreg.evaluation.predictor import NewSite, Predictor
from manifoldreg.recordings.channels import channel_key
from manifoldreg.recordings.participants import (
    find_column,
    has_column,
    numeric_column,
    typed_column,
)
from manifoldreg.recordings.visits import folded
from manifoldreg.workflows.prediction_report import OTHER_VISIT, PredictionReport
from manifoldreg.workflows.settings import PredictionSettings
from manifoldreg.workflows.study import as_labels, encode, matching

_FEWEST_FOR_A_MEAN = 10
_CONTROLS = r"c|hc|nc|cn|ctl|ctrl|controls?|healthy.*|0"


def predict(predictor: Predictor, cohort: Cohort, settings: PredictionSettings) -> PredictionReport:
    cohort = _with_covariates(predictor, cohort)
    table, name = cohort.participants, settings.target or predictor.training.target
    true = None
    if settings.target or has_column(table, name):
        true = _true_values(predictor, table, name)
        if true.notna().any():  # for its notes on stray values
            cohort.notes.extend(
                n for n in cohort.with_target(name)[0].notes if n not in cohort.notes
            )
    site = _new_site(predictor, table, true, settings)
    with threadpool_limits(1):
        predictions = predictor.predict(
            cohort, settings.coverage, channel_key, encode(predictor.covariates, table), site
        )
    shift = predictions.attrs.pop("shift")
    trained = predictions["trained_on"].to_numpy()
    if site is not None and trained.any():
        raise InputError(
            f"{trained.sum()} of this cohort were in the model's training cohort, so it is no new "
            "site. Leave recentre out, or predict each site alone."
        )
    persons = np.array(cohort.persons)
    relatives = np.isin(persons, persons[trained]) & ~trained
    flags = predictions.loc[relatives, "flag"]
    predictions.loc[relatives, "flag"] = (flags + "; " + OTHER_VISIT).str.removeprefix("; ")

    if true is not None and predictor.classes is not None:
        predictions["y_true"] = true.to_numpy()
    elif true is not None:
        predictions = predictor.with_gaps(predictions, true.to_numpy())
        if site is not None:  # predictions now lean towards this site's mean
            predictions["gap_corrected"] += np.polyval(predictor.training.gap_line, site.mean)
    report = PredictionReport(predictor, cohort, settings, name, predictions, shift, site)
    if settings.compare is not None:
        _compare(report, settings.compare, relatives)
    return report


def _with_covariates(predictor: Predictor, cohort: Cohort) -> Cohort:
    names = [covariate.name for covariate in predictor.covariates]
    if absent := [name for name in names if not has_column(cohort.participants, name)]:
        raise InputError(
            f"The model needs the covariates {listing(absent)}, which the cohort's table lacks. "
            "Set participants to a table that has them."
        )
    for name in names:
        cohort = cohort.keep(
            find_column(cohort.participants, name).notna().to_numpy(), f"no {name}"
        )
    return replace(cohort, notes=list(cohort.notes), last_run=[])


def _true_values(predictor: Predictor, table: pd.DataFrame, name: str) -> pd.Series:
    if predictor.classes is None:
        return numeric_column(table, name)
    labels = as_labels(typed_column(table, name))
    spelling = {folded(known): known for known in predictor.classes}
    return labels.map(folded).map(spelling).fillna(labels)


def _new_site(
    predictor: Predictor, table: pd.DataFrame, true: pd.Series | None, settings: PredictionSettings
) -> NewSite | None:
    mean, condition, target = settings.site_mean, settings.recentre_on, predictor.training.target
    if not settings.recentre and mean is None and condition is None:
        return None
    if predictor.classes is not None:
        raise InputError("recentre is for a model of a number, not of classes. Leave it out.")
    if (mean is None) == (condition is None):
        raise InputError(
            f"Recentring also erases a true difference in mean {target}. Give exactly one of "
            f"site_mean, this cohort's mean {target}, and recentre_on, a group whose {target} is "
            "known, like Group=C."
        )
    rows = np.arange(len(table))
    if condition is not None:
        if true is None:
            raise InputError(f"recentre_on needs the column {target}. Add it, or set site_mean.")
        rows = rows[matching(table, "recentre_on", condition) & true.notna().to_numpy()]
        mean = float(true.iloc[rows].mean())
    if len(rows) < _FEWEST_FOR_A_MEAN:
        raise InputError(
            f"A site's mean cannot be told from {len(rows)} people. Recentre on at least "
            f"{_FEWEST_FOR_A_MEAN}, or leave recentre out."
        )
    if mean is None or not np.isfinite(mean):
        raise InputError(f"site_mean is {mean}. Give this cohort's mean {target}.")
    return NewSite(rows, mean)


def _compare(report: PredictionReport, column: str, relatives: np.ndarray) -> None:
    predictions, cohort = report.predictions, report.cohort
    if "gap" not in predictions:
        raise InputError(
            f"compare needs gaps, so a model of a number and a column {report.target}. Add the "
            "column, or leave compare out."
        )
    report.groups = as_labels(find_column(cohort.participants, column)).reset_index(drop=True)
    rows = predictions.assign(group=report.groups, person=cohort.persons)
    is_reference = rows["trained_on"].to_numpy().copy()
    if report.site is not None and report.settings.recentre_on:
        is_reference[report.site.rows] = True
    rows = rows.assign(is_reference=is_reference)[~relatives].dropna(subset=["group", "y_true"])
    # The group that the model knows; else one that is named like controls; else the largest.
    reference = max(
        sorted(rows["group"].unique()),
        key=lambda name: (
            round(rows.loc[rows["group"] == name, "is_reference"].mean()),
            bool(re.fullmatch(_CONTROLS, folded(name))),
            (rows["group"] == name).sum(),
        ),
        default="",
    )
    report.gaps = compare_gaps(rows, reference)
