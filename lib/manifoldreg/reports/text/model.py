"""A model in words."""

from manifoldreg.study.model import Model
from manifoldreg.summary import Summary, quantity


def summary(model: Model) -> Summary:
    target = model.columns.target
    text = f"Model of {target} by {model.method}, from {model.sample}"
    if covariates := [covariate.name for covariate in model.columns.covariates]:
        text += f", with the covariates {', '.join(covariates)}"
    if model.classes is not None:
        return Summary(f"{text}; its classes are {', '.join(model.classes)}", model.notes)
    error = quantity(model.error, model.columns.unit)
    if model.scale.name != "linear":
        text += f", on a {model.scale.name} scale"
    return Summary(f"{text}; its cross-validated mean absolute error is {error}", model.notes)
