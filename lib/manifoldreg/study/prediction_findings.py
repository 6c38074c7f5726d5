"""What a reader of a model's predictions should know."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from manifoldreg.cohort.acquisition import acquisition_table
from manifoldreg.findings import Finding, warning
from manifoldreg.study.confounds import association, unbalanced
from manifoldreg.tables.identifiers import folded, is_among

if TYPE_CHECKING:
    from manifoldreg.study.prediction_report import PredictionReport

_SHIFTED = 0.35  # of the spread between subjects
_SMALL_REFERENCE = 30


def prediction_findings(report: "PredictionReport") -> list[Finding]:
    return [*_of_groups(report), *_of_training(report), *_of_site(report), *_of_acquisition(report)]


def _of_groups(report: "PredictionReport") -> Iterator[Finding]:
    if report.gaps is None:
        return
    groups = report.groups
    design = report.design
    compare = str(report.settings.compare)
    adjust = report.settings.adjust
    if report.gaps["equivalent"][1:].isna().any():
        yield warning("no_slope", target=report.target)
    differences = unbalanced(report.cohort.participants, design.units, groups.rename(compare))
    for name, p in differences.items():
        if folded(name) == folded(report.target):  # every comparison is already adjusted for it
            yield warning("groups_differ_in_target", column=name, p=p)
        elif not is_among(name, adjust):
            yield warning("groups_differ", column=name, p=p)
    site = design.columns.site
    if design.sites is not None and not is_among(site, [compare, *adjust]):
        p = association(groups.to_numpy(), design.sites[groups.index], design.units[groups.index])
        if p < 0.05:
            yield warning("groups_differ", column=site, p=p)
    left_out = report.judged["subject"].drop(groups.index)
    if len(left_out):
        yield warning("not_compared", left_out, columns=[compare, *adjust])


def _of_training(report: "PredictionReport") -> Iterator[Finding]:
    """What the model does not know, and which rows are related to its training subjects."""
    model = report.model
    if model.training_rows is None:
        yield warning("model_recognises_nobody")
    elif model.training_rows.sketches is None:
        yield warning("model_recognises_copies")
    if model.columns.covariates and model.covariates_alone is None:
        yield warning("model_lacks_baseline")
    if model.classes is not None and "y_true" in report.predictions:
        unknown = set(report.predictions["y_true"].dropna()) - set(model.classes)
        if unknown:
            yield warning("unknown_classes", classes=sorted(unknown))
    if model.columns.groups and not report.settings.groups:
        yield warning("groups_absent", column=model.columns.groups)
    trained_on = report.predictions["trained_on"].to_numpy()
    units = report.design.known_units
    # Such as the sibling of a training subject.
    is_related = np.isin(units, units[trained_on]) & ~trained_on
    relatives = report.judged["subject"][is_related[report.judged.index]]
    if len(relatives):
        yield warning("relatives", relatives, column=report.settings.groups)


def _of_acquisition(report: "PredictionReport") -> Iterator[Finding]:
    """Where the cohort was recorded or preprocessed otherwise than the training cohort."""
    model = report.model
    provenance = report.cohort.provenance
    for fact, values in acquisition_table(provenance.records).items():
        trained = model.acquisition.get(fact, [])
        here = sorted(set(values.dropna()) - set(trained))
        if trained and here:  # a fact that the model does not know cannot have changed
            yield warning("acquisition_changed", fact=fact, here=here, trained=trained)
    if model.reader and provenance.reader and provenance.reader != model.reader:
        yield warning("other_reader")


def _of_site(report: "PredictionReport") -> Iterator[Finding]:
    design = report.design
    site = report.site
    if site is None:
        # Recentring removes the shift, so it is worth a warning only without.
        if report.shift > _SHIFTED:
            yield warning("shifted")
        return
    yield warning("recentred", design.names[site.rows], mean=site.mean)
    if len(set(design.subjects[site.rows])) < _SMALL_REFERENCE:
        yield warning("few_to_recentre")
    if design.sites is not None and len(set(design.sites[site.rows])) > 1:
        yield warning("sites_moved_together", column=design.columns.site)
