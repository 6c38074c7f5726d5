"""A paragraph on what was done, to paste into a paper."""

import manifoldreg
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import listing
from manifoldreg.workflows.benchmark_report import BenchmarkReport
from manifoldreg.workflows.patterns import Patterns
from manifoldreg.workflows.prediction_report import PredictionReport

_SENSORS = {"mag": "magnetometers", "grad": "gradiometers", "eeg": "EEG channels", None: "channels"}
_PROJECTIONS = {
    "identity": "kept in sensor space",
    "unsupervised": "projected on the {} leading principal components of their average",
    "supervised": "projected on {} supervised spatial filters",
}
_EMBEDDINGS = {
    "euclidean": "flattened",
    "logdiag": "reduced to the logarithm of their diagonal",
    "geometric": "mapped to the tangent space at their geometric mean",
    "wasserstein": "mapped to the Wasserstein tangent space at their {} mean",
    "multiscale": "mapped to the tangent space at their geometric mean, at that rank and at a "
    "half, a quarter and an eighth of it",
}


def _software() -> str:
    return f"The analysis used manifoldreg {manifoldreg.__version__}, after Sabbagh et al. (2019)."


def _covariances(cohort: Cohort) -> str:
    bands = [name if not e else f"{e[0]:g}–{e[1]:g} Hz" for name, e in cohort.bands.items()]
    channels = f"{len(cohort.ch_names)} {_SENSORS[cohort.sensor]}"
    return f"covariances of {channels} in {len(bands)} bands ({listing(bands, 40)})"


def of_cohort(cohort: Cohort) -> str:
    runs = [run for record in cohort.records.values() for run in record["runs"]]
    settings, sentences = cohort.settings, []
    if any(run["maxwell"] in ("fast", "mne") for run in runs):
        temporal = settings["tsss_seconds"]
        window = f", with its temporal extension in windows of {temporal:g} s" if temporal else ""
        sentences.append(f"Recordings were cleaned by signal-space separation{window}.")
    if repaired := sum(bool(run["interpolated"]) for run in runs):
        sentences.append(f"Bad or missing channels were interpolated in {repaired} recordings.")
    if cohort.average_reference:
        sentences.append("EEG was re-referenced to the average.")
    if kinds := sorted({kind.upper() for run in runs for kind in run["ssp_events"]}):
        sentences.append(f"One direction of each {' and '.join(kinds)} artefact was projected out.")
    if runs and settings:
        lengths = sorted({run.get("segment_seconds", settings["segment_seconds"]) for run in runs})
        share = sum(run["kept"] for run in runs) / sum(run["segments"] for run in runs)
        threshold = " or above autoreject's global threshold" if settings["reject"] else ""
        sentences.append(
            f"Signals were cut into segments of {listing(f'{s:.3g}' for s in lengths)} s, and "
            f"those marked as bad{threshold} were dropped, which kept {share:.0%}."
        )
    sentences.append(
        f"For each of {len(cohort.subjects)} subjects we computed {_covariances(cohort)}."
    )
    if cohort.source_power is not None:
        sentences.append(
            "Source power was estimated by minimum norm, with dipoles normal to the cortex, and "
            f"averaged in {len(cohort.regions)} regions."
        )
    return " ".join([*sentences, _software()])


def of_benchmark(report: BenchmarkReport) -> str:
    settings, has_classes = report.settings, report.folds.metric == "auc"
    subset = f" with {settings.train_on}" if settings.train_on else ""
    sentences = [
        f"We predicted {settings.target} in {len(report.cohort.subjects)} subjects{subset} from "
        f"{_covariances(report.cohort)}."
    ]
    unit = "subject" if report.study.groups is None else "group"
    if report.model is not None:
        features = report.model.predictor.model["features"]
        mean = "Wasserstein" if settings.reference == "wasserstein" else "arithmetic"
        sentences.append(
            f"In each band they were {_PROJECTIONS[features.projection].format(features.rank_)}, "
            f"and {_EMBEDDINGS[features.embedding].format(mean)}."
        )
        scaling = "Features were standardised."
        if features.is_nested:
            scaling = (
                "The ranks were weighted by marginal likelihood, which is manifoldreg's own step."
            )
        on = " on the classes' indicators" if has_classes else ""
        sentences.append(
            f"{scaling} The penalty of a ridge regression{on} was chosen by "
            f"leaving out each {unit} of the training set."
        )
    if settings.covariates:
        sentences.append(f"{listing(settings.covariates)} entered without a penalty.")
    stratified = "stratified " if has_classes else ""
    whole = (
        ""
        if report.study.groups is None
        else f" that kept each {settings.groups or 'person'} whole"
    )
    sentences.append(
        f"Scores are means over {settings.cv} {stratified}folds{whole}, with everything learned on "
        "the training folds, and intervals corrected for their overlap (Nadeau and Bengio, 2003)."
    )
    if has_classes:
        sentences.append("For balanced accuracy, classes were treated as equally common.")
    if report.p_value is not None:
        sentences.append(f"The p-value is from {settings.permutations} shuffles of the target.")
    if report.sites is not None:
        sentences.append(f"Each {settings.site} was also left out of training in turn.")
    return " ".join([*sentences, _software()])


def of_prediction(report: PredictionReport) -> str:
    predictor, settings = report.predictor, report.settings
    sentences = [
        f"A model of {predictor.training.target} ({predictor.method}), trained on {predictor.size} "
        f"subjects, was applied to {len(report.cohort.subjects)}."
    ]
    if report.predictions["trained_on"].any():
        sentences.append("Subjects of its training set got their out-of-fold predictions.")
    if report.site is not None:
        sentences.append(
            f"The mean covariances of {settings.recentre_on or 'the cohort'} were moved to the "
            f"training mean, and their mean prediction was set to {report.site.mean:.3g}."
        )
    if predictor.classes is None:
        sentences.append(
            f"Conformal {settings.coverage:.0%} intervals come from the training set's held-out "
            "errors. The gap is the prediction less the true value, and its correction subtracts a "
            "line that was fitted to the held-out gaps."
        )
    if report.gaps is not None:
        sentences.append(
            f"Groups were compared by regressing the prediction on {settings.compare} and the true "
            "value, with HC3 errors. Dividing the difference by that slope gives its equivalent in "
            f"{report.target}, with Fieller's interval."
        )
    return " ".join([*sentences, _software()])


def of_patterns(found: Patterns) -> str:
    sentences = [
        f"A model of {found.target} ({found.method}) was fitted to {_covariances(found.cohort)}.",
        f"In each band's {found.rank} leading dimensions, tangent vectors were regressed on its "
        "predictions (Haufe et al., 2014), and the result was diagonalised together with the "
        "geometric mean (Kobler et al., 2021).",
    ]
    if found.held_out is not None:
        sentences.append(
            "Each band's first pattern was found again in three training folds, and its log power "
            f"correlated with the target in the test folds. P-values are from {found.permutations} "
            "shuffles of the target, against the best band of each."
        )
    return " ".join([*sentences, _software()])
