"""What a user would write with the standard libraries. The tests compare against these too."""

import mne
import numpy as np
from autoreject import AutoReject, get_rejection_threshold
from joblib import Parallel, delayed
from pyprep import NoisyChannels
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from manifoldreg.cleaning.band_edges import PAPER_BANDS, Bands
from manifoldreg.geometry.matrices import Array
from manifoldreg.geometry.wasserstein import align
from manifoldreg.models.ridge import PENALTIES
from manifoldreg.recordings.channels import tidy_name


def geometric_features(band: Array, train: Array, rank: int) -> Array:
    filters = np.linalg.eigh(band[train].mean(axis=0))[1][:, ::-1][:, :rank]
    projected = filters.T @ band @ filters
    return TangentSpace().fit(projected[train]).transform(projected)


def wasserstein_features(band: Array, train: Array, rank: int) -> Array:
    def factor(matrix: Array) -> Array:
        values, vectors = np.linalg.eigh(matrix)
        return vectors[:, -rank:] * np.sqrt(values[-rank:])

    reference, features = factor(band[train].mean(axis=0)), []
    for matrix in band:
        own = factor(matrix)
        left, _, right = np.linalg.svd(reference.T @ own)
        features.append((own @ right.T @ left.T - reference).ravel())
    return np.array(features)


def extrapolated_mean(factors: Array, start: Array, *, tolerance: float) -> tuple[Array, Array]:
    """The Wasserstein mean by exact passes alone, with Anderson's extrapolation."""
    centre, lowest_cost, averages, steps = start, np.inf, [], []
    while True:
        aligned = align(factors, centre)
        average = aligned.mean(axis=0)
        if np.linalg.norm(average - centre) <= tolerance * np.linalg.norm(centre):
            rotation = np.linalg.svd(centre, full_matrices=False)[2].T
            return centre @ rotation, aligned @ rotation
        cost = np.vdot(centre, centre - 2 * average)
        if len(steps) > 1 and cost > lowest_cost + 1e-13 * abs(lowest_cost):
            centre, averages, steps = averages[-1].reshape(centre.shape), [], []
            continue
        lowest_cost, averages = cost, [*averages[-6:], average.ravel()]
        steps = [*steps[-6:], (average - centre).ravel()]
        weights = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-10)[0]
        centre = average - (weights @ np.diff(averages, axis=0)).reshape(centre.shape)


def cross_validate(
    X: Array, y: Array, splits: list, embedding: str, rank: int, n_jobs: int = 1
) -> Array:
    """The test predictions of each split, one after another."""
    embed = {"geometric": geometric_features, "wasserstein": wasserstein_features}[embedding]

    def fold(X: Array, train: Array, test: Array) -> Array:
        features = np.hstack([embed(X[:, band], train, rank) for band in range(X.shape[1])])
        model = make_pipeline(StandardScaler(), RidgeCV(PENALTIES["wide"]))
        return model.fit(features[train], y[train]).predict(features[test])

    return np.concatenate(Parallel(n_jobs)(delayed(fold)(X, *split) for split in splits))


def band_covariances(
    raw: mne.io.BaseRaw, dropped: list[int], seconds: float = 30.0, bands: Bands = PAPER_BANDS
) -> Array:
    covariances = []
    for low, high in bands.values():
        filtered = raw.copy().filter(low, high)
        epochs = mne.make_fixed_length_epochs(filtered, seconds, preload=True)
        epochs.drop(np.isin(epochs.selection, dropped))
        # Without "error", MNE warns that the epochs have no baseline; they are band-passed.
        covariances.append(mne.compute_covariance(epochs, rank="full", verbose="error").data)
    return np.array(covariances)


def rejected_segments(raw: mne.io.BaseRaw, seconds: float = 30.0) -> list[int]:
    epochs = mne.make_fixed_length_epochs(raw, seconds, preload=True)
    reject = get_rejection_threshold(epochs, random_state=0, cv=min(5, len(epochs)), verbose=False)
    return [number for number, causes in enumerate(epochs.drop_bad(reject).drop_log) if causes]


def recipe(
    path: str, bads: list[str], calibration: str, cross_talk: str, seconds: float = 30.0
) -> tuple[Array, list[int]]:
    """The paper's appendix. After SSS only the magnetometers are kept, as only they are used."""
    raw = mne.io.read_raw_fif(path, allow_maxshield="yes").fix_mag_coil_types()
    raw.info["bads"] = bads
    raw = mne.preprocessing.maxwell_filter(
        raw, calibration=calibration, cross_talk=cross_talk, st_duration=10.0, st_overlap=False
    ).pick(["mag", "eog", "ecg"])

    filtered = raw.copy().filter(
        1, 35, picks="mag", filter_length="10s", l_trans_bandwidth=0.5, h_trans_bandwidth=0.5,
        phase="zero-double", fir_design="firwin2",
    )  # fmt: skip
    blinks = mne.preprocessing.find_eog_events(raw)
    heartbeats = mne.preprocessing.find_ecg_events(raw)[0]
    for events, end in ((blinks, 0.2), (heartbeats, 0.4)):
        epochs = mne.Epochs(filtered, events, None, -0.2, end, None, picks="mag", preload=True)
        epochs.drop_bad(get_rejection_threshold(epochs, random_state=0, verbose=False))
        raw.add_proj(mne.compute_proj_evoked(epochs.average(), n_mag=1, n_grad=0, n_eeg=0))
    del filtered, epochs
    raw.pick("mag").apply_proj()

    dropped = rejected_segments(raw, seconds)
    return band_covariances(raw, dropped, seconds), dropped


def pyprep_and_autoreject(raw: mne.io.BaseRaw, bands: Bands = PAPER_BANDS) -> Array:
    """The field's EEG recipe: PyPREP's noisy channels, then local autoreject on 2 s epochs."""
    raw = raw.copy().load_data().rename_channels(tidy_name)
    raw.set_montage("colin27_1005", match_case=False, match_alias=True)
    noisy = NoisyChannels(raw, random_state=0)
    noisy.find_all_bads()
    raw.info["bads"] = list(map(str, noisy.get_bads()))
    raw.interpolate_bads(origin=(0, 0, 0.04)).set_eeg_reference()
    epochs = mne.make_fixed_length_epochs(raw.copy().filter(1, None), 2.0, preload=True)
    local = AutoReject(cv=min(10, len(epochs)), random_state=0, verbose=False).fit(epochs)
    log, covariances = local.get_reject_log(epochs), []
    for low, high in bands.values():
        band = mne.make_fixed_length_epochs(raw.copy().filter(low, high), 2.0, preload=True)
        data = local.transform(band, reject_log=log).set_eeg_reference().get_data()
        covariances.append((data @ data.mT).mean(axis=0) / data.shape[-1])
    return np.array(covariances)


def relative_error(ours: Array, theirs: Array) -> float:
    """The largest Frobenius error among the bands."""
    norms = np.linalg.norm([ours - theirs, theirs], axis=(-2, -1))
    return float(np.max(norms[0] / norms[1]))
