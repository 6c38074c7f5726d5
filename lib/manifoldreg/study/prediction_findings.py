"""What a reader of a model's predictions should know."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from manifoldreg.findings import Finding, note, warning
from manifoldreg.study.benchmark_findings import links_made
from manifoldreg.study.compatibility import acquisition_changes

if TYPE_CHECKING:
    from manifoldreg.study.prediction_report import PredictionReport

_SMALL_REFERENCE = 30


def prediction_findings(report: "PredictionReport") -> list[Finding]:
    return [
        *links_made(report.design),
        *_of_training(report),
        *_of_site(report),
        *_of_acquisition(report),
    ]


def _of_training(report: "PredictionReport") -> Iterator[Finding]:
    """What the model does not know."""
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
        yield note("groups_absent", column=model.columns.groups)


def _of_acquisition(report: "PredictionReport") -> Iterator[Finding]:
    """Where the cohort was recorded or preprocessed otherwise than the training cohort."""
    model = report.model
    provenance = report.cohort.provenance
    for fact, (here, trained) in acquisition_changes(model, report.cohort).items():
        yield note("acquisition_changed", fact=fact, here=here, trained=trained)
    if model.reader and provenance.reader and provenance.reader != model.reader:
        yield warning("other_reader")


def _of_site(report: "PredictionReport") -> Iterator[Finding]:
    design = report.design
    site = report.site
    if site is None:
        if report.is_shifted:
            yield warning("shifted")
        return
    yield note("recentred", design.names[site.rows], mean=site.mean)
    if len(set(design.subjects[site.rows])) < _SMALL_REFERENCE:
        yield warning("few_to_recentre")
