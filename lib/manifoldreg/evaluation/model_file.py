"""Store a predictor as arrays and JSON, without pickle."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from manifoldreg import limits, storage
from manifoldreg.errors import InputError
from manifoldreg.evaluation.covariates import Covariate
from manifoldreg.evaluation.predictor import Predictor
from manifoldreg.evaluation.training import Memory, Training
from manifoldreg.models.pipeline import make_classifier, make_regressor
from manifoldreg.models.ridge import Calibration
from manifoldreg.models.solvers import LinearFit

# Version 2 adds multiscale features, classes and covariates. A model without them is still 1.
VERSION = 2
_REMEDY = "Pass the model.npz that benchmark wrote."


def to_record(predictor: Predictor) -> tuple[storage.Arrays, dict[str, Any]]:
    features, scale, last = (step for _, step in predictor.model.steps)
    arrays = {
        "filters": np.array([projection.filters_ for projection in features.projections_]),
        "references": np.array([embedding.reference_ for embedding in features.embeddings_]),
        "mean": scale.mean_,
        "scale": scale.scale_,
    }
    if predictor.memory is not None:
        arrays |= vars(predictor.memory)
    metadata = {
        "format": "manifoldreg model",
        "version": 1,
        "embedding": features.embedding,
        "projection": features.projection,
        "reference": features.reference,
        "rank": int(features.rank_),
        "training": asdict(predictor.training),
    }
    if not (features.is_nested or predictor.covariates or predictor.classes is not None):
        return arrays | {"weights": last.coef_, "intercept": np.array(last.intercept_)}, metadata

    arrays |= {"weights": last.fit_.weights, "intercept": last.fit_.offsets}
    if last.fit_.shares is not None:
        arrays["shares"] = last.fit_.shares
    if predictor.spreads is not None:
        arrays["spreads"] = predictor.spreads
    metadata |= {"version": VERSION, "covariates": [asdict(c) for c in predictor.covariates]}
    if predictor.classes is not None:
        metadata["classes"] = predictor.classes.tolist()
        calibration = np.r_[last.calibration_.slope, last.calibration_.offsets]
        arrays |= {"calibration": calibration, "priors": last.priors_}
    return arrays, metadata


def save_model(predictor: Predictor, path: Path) -> None:
    storage.write_record(path, *to_record(predictor))


def load_model(path: str | Path) -> Predictor:
    path = Path(path).expanduser()
    arrays, metadata = storage.read_record(path, _REMEDY)
    storage.check_format(metadata, "model", VERSION, path)
    try:
        training = Training(**metadata["training"])
        covariates = [Covariate(**stored) for stored in metadata.get("covariates", [])]
        bands, size, _ = arrays["filters"].shape
        limits.check_limit(str(path), size, limits.CHANNELS, "channels", _REMEDY)
        if (bands, size) != (len(training.bands), len(training.ch_names)):
            raise ValueError("its filters do not match its bands and channels")
        model = _pipeline(arrays, metadata)
        trial = np.broadcast_to(np.eye(size), (1, bands, size, size))
        if not np.isfinite(model[-1].fit_.predict(model[:-1].transform(trial))).all():
            raise ValueError("it predicts NaN")
        if arrays.get("spreads", arrays["mean"]).shape != arrays["mean"].shape:
            raise ValueError("its spreads do not match its features")
        memory = None
        if "fingerprints" in arrays:
            memory = Memory(*(arrays[field.name] for field in fields(Memory)))
            if len(memory.held_out) != len(memory.fingerprints):
                raise ValueError("its training rows do not match")
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{path} is damaged ({error!r}). {_REMEDY}") from error
    return Predictor(model, training, memory, covariates, arrays.get("spreads"))


def _pipeline(arrays: storage.Arrays, metadata: dict[str, Any]) -> Pipeline:
    make = make_classifier if "classes" in metadata else make_regressor
    # The rank stays unset, so that a person of lower rank is flagged and not refused.
    model = make(metadata["embedding"], metadata["projection"], reference=metadata["reference"])
    features, scale, last = (step for _, step in model.steps)
    bands, size, _ = arrays["filters"].shape
    features.make_steps((bands, size, size), metadata["rank"])
    for band in range(bands):
        features.projections_[band].filters_ = arrays["filters"][band]
        features.embeddings_[band].reference_ = arrays["references"][band]
    scale.mean_, scale.scale_ = arrays["mean"], arrays["scale"]
    scale.n_features_in_ = len(scale.mean_)
    weights = arrays["weights"].reshape(len(arrays["weights"]), -1)
    offsets = np.atleast_2d(arrays["intercept"])
    fit = LinearFit(weights, offsets, np.nan, np.empty((0, 0)), arrays.get("shares"))
    if "classes" in metadata:
        last.fit_, last.classes_ = fit, np.array(metadata["classes"], dtype=object)
        last.calibration_ = Calibration(arrays["calibration"][0], arrays["calibration"][1:])
        last.priors_ = arrays["priors"]
    else:
        last.adopt(fit)
    return model
