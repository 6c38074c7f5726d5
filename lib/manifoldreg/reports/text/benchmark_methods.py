"""The Methods paragraph of a benchmark."""

import numpy as np
import pandas as pd

from manifoldreg.errors import listing
from manifoldreg.models.multikernel import COMPONENTS
from manifoldreg.models.multiscale import nested_ranks
from manifoldreg.models.scaling import OUTLYING, SHRUNK_TO
from manifoldreg.reports.text.cohort import describe_covariances, describe_preprocessing
from manifoldreg.reports.text.sample import describe_sample, target_in_prose
from manifoldreg.study.benchmark_report import BenchmarkReport
from manifoldreg.study.covariates import Covariate
from manifoldreg.study.model import Model
from manifoldreg.summary import counted, in_prose

_PROJECTIONS = {
    "identity": "kept in sensor space",
    "unsupervised": "projected on the leading principal components of their average",
    "completed": "completed by their Gaussian conditional expectation in the directions that "
    "preprocessing had removed, projected on the leading principal components of their average",
    "supervised": "projected on supervised spatial filters (SPoC)",
}
_EMBEDDINGS = {
    "euclidean": "vectorised",
    "logdiag": "reduced to the logarithm of their diagonal",
    "geometric": "mapped to the tangent space at their geometric mean",
    "wasserstein": "mapped to the Wasserstein tangent space at their {} mean",
    "multiscale": "mapped to the tangent space at their geometric mean, at several nested ranks",
}
_EMBEDDINGS["multikernel"] = _EMBEDDINGS["multiscale"]
_RIVALS = {"source": "log source power", "identity+logdiag": "each channel's log power"}
_FEATURES = {
    "euclidean": "the covariances' entries",
    "logdiag": "log power",
    "geometric": "geometric tangent vectors",
    "wasserstein": "Wasserstein tangent vectors",
    "multiscale": "geometric tangent vectors at nested ranks",
    "multikernel": "a weighted sum of kernels",
}
_AFTER = {
    "identity": "",
    "unsupervised": " after PCA",
    "supervised": " after SPoC",
    "completed": " after completion",
}


def methods(report: BenchmarkReport) -> list[str]:
    settings, design = report.settings, report.design
    classes = None if design.classes is None else pd.Series(design.target)
    aim = f"We predicted {target_in_prose(design.columns)}"
    if design.classes is not None:
        aim = f"We classified the subjects as {' or '.join(design.classes)}"
    sentences = describe_sample(report.cohort, design, classes)
    if settings.train_on and design.classes is None:
        sentences.append(f"Only subjects with {settings.train_on} were analysed.")
    sentences += describe_preprocessing(report.cohort)
    sentences.append(f"{aim} from {describe_covariances(report.cohort)}.")
    if report.model is not None:
        sentences += _model(report, report.model)
    elif "source" in settings.methods:
        sentences.append("A ridge regression was fitted to the standardised log source power.")
    if covariates := design.columns.covariates:
        sentences.append(
            f"The covariates, {listing(map(describe_covariate, covariates))}, entered without a "
            "penalty, and the model was compared with the covariates alone."
        )
    return sentences + _baselines(report) + _validation(report)


def describe_covariate(covariate: Covariate) -> str:
    """Like "sex (categorical)" or "age (cubic)"."""
    if covariate.levels:
        return f"{covariate.name} (categorical)"
    return f"{covariate.name} ({['linear', 'quadratic', 'cubic'][len(covariate.means) - 1]})"


def _model(report: BenchmarkReport, model: Model) -> list[str]:
    settings, features = report.settings, model.pipeline["features"]
    mean = "Wasserstein" if settings.reference == "wasserstein" else "arithmetic"
    sentences = [
        f"In each band, the covariances were {_PROJECTIONS[features.projection]}, "
        f"and {_EMBEDDINGS[features.embedding].format(mean)}."
    ]
    if features.is_multiscale and features.projection != "supervised":
        sentences.append(
            "The average covariance gave the subspace that the subjects share, and the average of "
            "the trace-normalised covariances gave the principal components within that subspace."
        )
    if features.uses_rank and np.size(settings.rank) > 1:
        sentences.append(
            f"Each training set chose its rank from {listing(settings.rank)} by nested "
            f"cross-validation, and the final model has the commonest choice, {features.rank_}."
        )
    elif features.uses_rank and settings.rank is not None:
        sentences.append(f"The rank was fixed at {features.rank_}.")
    elif features.uses_rank:
        sentences.append(
            "The rank was the smallest among the training subjects, ignoring rare subjects far "
            f"below the rest; it was {features.rank_} in the final model."
        )
    if features.is_multiscale:
        sentences += [
            f"The nested ranks were {in_prose(nested_ranks(features.rank_))}, and were weighted "
            "by their marginal likelihood.",
            f"Tangent vectors that lay over {OUTLYING} times the median distance from the training "
            f"median were shrunk to {SHRUNK_TO} times that distance "
            f"({len(model.outliers) or 'none'} in the final model).",
        ]
    else:
        sentences.append("The features were standardised.")
    if features.embedding == "multikernel":
        sentences += _kernels(model)
    on = "" if model.classes is None else " on the class indicators"
    sentences.append(
        f"The penalty of a ridge regression{on} was chosen by leaving out each "
        f"{report.design.unit_name} of the training set."
    )
    return sentences


def _kernels(model: Model) -> list[str]:
    weights = in_prose([f"{share:.0%} ({name})" for name, share in model.kernel_weights().items()])
    sentences = [
        "Two more kernels were weighted with the ranks: a linear kernel on each channel's log "
        "power relative to the band's mean, and a Gaussian kernel on at most "
        f"{COMPONENTS} principal components of the tangent vectors. In the final model, the "
        f"weights were {weights}."
    ]
    if model.classes is None:
        sentences.append(
            "For a positive target, each training set chose a linear, square-root or logarithmic "
            f"scale by its left-out error; the final model used a {model.scale.name} scale."
        )
    return sentences


def describe_splits(report: BenchmarkReport) -> str:
    """Like "10 folds, in 5 shuffles"."""
    settings = report.settings
    if settings.splitter:
        return f"{settings.cv} splits, from {settings.splitter}"
    if not settings.monte_carlo_splits:
        return f"{settings.cv} folds, in one shuffle"
    shuffles, rest = divmod(settings.cv + settings.monte_carlo_splits, settings.cv)
    further = f" and {counted(rest, 'further split')}" if rest else ""
    return f"{settings.cv} folds, in {counted(shuffles, 'shuffle')}{further}"


def _baselines(report: BenchmarkReport) -> list[str]:
    guess = "mean target" if report.design.classes is None else "class frequencies"
    sentences = [f"The chance level came from predicting the training set's {guess}."]
    compared = report.overall.scores["method"].unique()
    others = [name for name in compared if name not in ("chance", "covariates", report.method)]
    if others:
        features = in_prose([f"to {_RIVALS.get(name) or _in_words(name)}" for name in others])
        sentences.append(f"On the same splits, we also fitted ridge regressions {features}.")
    return sentences


def _in_words(method: str) -> str:
    projection, embedding = method.split("+")
    return f"{_FEATURES[embedding]}{_AFTER[projection]}"


def _validation(report: BenchmarkReport) -> list[str]:
    settings, design = report.settings, report.design
    stratified = "" if design.classes is None or settings.splitter else "stratified "
    whole = "" if design.groups is None else f" that kept each {design.unit_name} in one fold"
    sentences = [
        f"Models were evaluated by {stratified}cross-validation{whole} "
        f"({describe_splits(report)}). Every fitted step used the training folds alone.",
        f"The {'mean absolute error' if design.classes is None else 'AUC'} is a mean over all test "
        "folds, and its confidence interval is corrected for their overlap (Nadeau and Bengio, "
        "2003).",
    ]
    if design.classes is None:
        sentences.append("R², r and the RMSE come from all held-out predictions together.")
    else:
        sentences.append("The predicted class was the likeliest one under equal class priors.")
    if report.p_value is not None:
        moved = " together with the covariates" if settings.covariates else ""
        within = "" if design.sites is None else f", within each {settings.site}"
        sentences.append(
            f"The p-value comes from {settings.permutations} permutations of the target"
            f"{moved}{within}."
        )
        if settings.monte_carlo_splits >= settings.cv:
            sentences.append("Each permutation was evaluated in one of the shuffles.")
    if report.sites is not None:
        sentences.append(f"Each {settings.site} was also left out of training in turn.")
    return sentences
