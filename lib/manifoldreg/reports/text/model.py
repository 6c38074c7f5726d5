"""A model in words."""

from manifoldreg.reports.summary import Summary
from manifoldreg.study.model import Model
from manifoldreg.words import quantity


def summary(model: Model) -> Summary:
    text = f"Model of {model.columns.target} by {model.method}, from {model.sample}"
    if model.frequencies:
        text += ", with spectra"
    if covariates := model.columns.covariate_names:
        text += f", with the covariates {', '.join(covariates)}"
    if model.classes is not None:
        text += f"; its classes are {', '.join(model.classes)}"
    else:
        if model.scale.name != "linear":
            text += f", on a {model.scale.name} scale"
        error = quantity(model.error, model.columns.unit)
        text += f"; its cross-validated mean absolute error is {error}"
    return Summary(text, model.findings)
