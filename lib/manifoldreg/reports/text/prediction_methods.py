"""The Methods paragraph of a model's predictions."""

from manifoldreg.errors import listing
from manifoldreg.reports.text.benchmark_methods import describe_covariate
from manifoldreg.reports.text.cohort import describe_preprocessing
from manifoldreg.reports.text.sample import describe_sample, target_in_prose
from manifoldreg.study.gaps import curve_degree, needs_logarithm
from manifoldreg.study.prediction_report import PredictionReport
from manifoldreg.study.uncertainty import FEWEST_TO_RESAMPLE


def methods(report: PredictionReport) -> list[str]:
    model, settings, groups = report.model, report.settings, report.groups
    if model.classes is not None and len(report.judged):
        groups = report.judged["y_true"]
    sentences = [
        *describe_sample(report.cohort, report.design, groups),
        *describe_preprocessing(report.cohort),
        f"We applied a model of {target_in_prose(model.columns)} ({model.method}), which had been "
        f"trained on {model.sample}.",
    ]
    if covariates := model.columns.covariates:
        sentences.append(f"The model also used {listing(map(describe_covariate, covariates))}.")
    if report.predictions["trained_on"].any():
        sentences.append("Recordings of the training set got their out-of-fold predictions.")
    if report.site is not None:
        sentences.append(
            f"The mean covariances of {settings.recentre_on or 'the cohort'} were moved to the "
            f"training mean, and their mean prediction was set to {report.site.mean:.3g}."
        )
    if model.classes is None:
        sentences.append(
            f"Conformal {settings.coverage:.0%} prediction intervals came from the training set's "
            f"cross-validated errors, on a {model.scale.name} scale."
        )
    if "gap" in report.predictions:
        curve = "line" if model.scale.name == "linear" else "quadratic on that scale"
        sentences.append(
            "The gap is the prediction minus the true value. It was corrected by subtracting a "
            f"{curve}, which was fitted to the training set's cross-validated gaps."
        )
    if len(set(report.design.units[report.judged.index])) >= FEWEST_TO_RESAMPLE:
        sentences.append(
            "The confidence interval of the score is a percentile bootstrap over "
            f"{report.design.unit_name}s, with 500 resamples."
        )
    if report.gaps is not None and report.groups is not None:
        shape = ["linear", "quadratic", "cubic"][curve_degree(report.gaps["people"].iloc[0]) - 1]
        true = report.predictions["y_true"][report.groups.index]
        if needs_logarithm(true, report.gaps["people"].iloc[0]):
            shape += ", with a logarithmic term where its range required one"
        terms = listing([f"{report.target} ({shape})", *settings.adjust])
        sentences.append(
            f"Each group was compared with group {report.gaps.index[0]} "
            f"by regressing the prediction on the group and on {terms}, with HC3 standard errors. "
            "The equivalent gap is the group difference divided by the reference group's slope, "
            "and has Fieller's confidence interval."
        )
        if report.design.groups is not None:
            sentences.append(f"The rows of each {report.design.unit_name} were averaged first.")
    return sentences
