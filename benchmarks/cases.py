"""The work that is timed. Each function loads its input, then returns the part to time."""

import json
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import mne
import numpy as np
import pandas as pd
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

import baselines
import manifoldreg as mr
from manifoldreg.cleaning import maxwell
from manifoldreg.cleaning.band_edges import PAPER_BANDS
from manifoldreg.cleaning.bands import signal_covariances
from manifoldreg.cleaning.recipe import process_subject
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.cleaning.signal import Signal
from manifoldreg.evaluation.methods import DEFAULT_METHODS, MULTISCALE, RECOMMENDED
from manifoldreg.geometry import wasserstein
from manifoldreg.geometry.matrices import Array
from manifoldreg.models import embeddings
from manifoldreg.models.ridge import make_ridge
from manifoldreg.models.scaling import Standardise
from manifoldreg.recordings.discovery import Recording
from manifoldreg.simulation.eeg import add_artefacts, simulate_eeg
from manifoldreg.simulation.head import magnetometer_info
from manifoldreg.simulation.neuromag import simulate_recording
from manifoldreg.simulation.site import write_site_files

Timed = Callable[[], Any]
DROPPED = [0, 5, 6, 11]


@dataclass(frozen=True)
class Unconverged:
    """Predictions where a search stopped, and where exact passes take it from there."""

    stopped: Array
    limit: Array


def write_own_subspaces(folder: Path, subjects: int = 595, channels: int = 102) -> None:
    """Each person keeps 65 to 73 dimensions of every 102, tilted their own way. EEG keeps all."""
    rng, lowest = (
        np.random.default_rng(0),
        round(channels * 65 / 102) if channels > 64 else channels,
    )
    ages, X = rng.uniform(18, 88, subjects), np.empty((subjects, 9, channels, channels))
    axes = np.linalg.qr(rng.standard_normal((channels, channels)))[0]
    mixings = np.eye(channels) + rng.normal(0, 0.3 / np.sqrt(channels), (9, channels, channels))
    mixings = 1e-13 * (axes * np.logspace(0, -2, channels)) @ mixings
    slopes = rng.normal(0, 0.1, (9, channels))
    for subject, age in enumerate(ages):
        rank = min(channels, lowest + rng.integers(9))
        tilt = rng.normal(0, 0.1 / np.sqrt(channels), (channels, rank))
        basis = np.linalg.qr(axes[:, :rank] + tilt)[0]
        amplitudes = np.exp((slopes * (age - 53) / 20 + rng.normal(0, 0.7, slopes.shape)) / 2)
        draws = rng.standard_normal((9, channels, 3 * channels))
        samples = basis @ (basis.T @ (mixings * amplitudes[:, None])) @ draws
        X[subject] = samples @ samples.mT / (3 * channels)
    np.savez(folder / "cohort.npz", X=X, y=ages, rank=lowest)


def write_lifespan(folder: Path, subjects: int = 595) -> None:
    cohort = mr.simulate_cohort(subjects)
    np.savez(folder / "cohort.npz", X=cohort.covariances, y=cohort.participants.age, rank=65)
    np.save(folder / "cohort.npy", cohort.covariances)
    cohort.participants.to_csv(folder / "people.csv")


def write_recording(folder: Path, repeats: int) -> None:
    """520 s at 1000 Hz, played `repeats` times."""
    person = simulate_recording(seconds=520, sfreq=1000)
    write_site_files(folder)
    person.write_log(folder / "rest.log")
    (folder / "bads.json").write_text(json.dumps(person.bads))
    person.raw.save(folder / "once_raw.fif")
    raw = mne.concatenate_raws(
        [mne.io.read_raw_fif(folder / "once_raw.fif") for _ in range(repeats)]
    )
    raw.set_annotations(None).save(folder / "rest_raw.fif")


def write_eeg(folder: Path) -> None:
    """64 channels and 5 minutes at 500 Hz, with artefacts."""
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    raw = simulate_eeg(seconds=300, sfreq=500, ch_names=names)
    add_artefacts(raw, noisy=3).save(folder / "eeg_raw.fif")


def _load(folder: Path) -> tuple[Array, Array, int, list]:
    stored = np.load(folder / "cohort.npz")
    splits = list(KFold(10, shuffle=True, random_state=0).split(stored["y"]))
    return stored["X"], stored["y"], int(stored["rank"]), splits


def command(folder: Path, side: str, more: str = "") -> Timed:
    """The default benchmark, against one `eigh` of each training matrix in each of its splits."""
    if side == "ours":
        line = f"run benchmark {more} -p cohort cohort.npy -p participants people.csv -p results"
        arguments = [sys.executable, "-m", "manifoldreg", *line.split(), mkdtemp(dir=folder)]
        return lambda: subprocess.run(arguments, cwd=folder, check=True, capture_output=True).stdout
    X, _, rank, splits = _load(folder)
    filters = np.linalg.eigh(X.mean(axis=0))[1][..., -rank:]
    projected = filters.mT @ X[splits[0][0]] @ filters

    def floor() -> None:
        with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda _: np.linalg.eigh(projected)[0], range(30)))

    return floor


def methods(folder: Path, side: str) -> Timed:
    """Ten folds of each method, against pipelines that share nothing and converge fully."""
    X, y, _, splits = _load(folder)
    names, options = [*DEFAULT_METHODS[1:], MULTISCALE, RECOMMENDED], {"reference": "arithmetic"}

    def plain(name: str, train: Array, test: Array) -> Array:
        model = mr.make_regressor(*name.split("+")[::-1], **options)
        return model.fit(X[train], y[train]).predict(X[test])

    def twins() -> Array:
        embeddings._LARGE, embeddings._ROUGH = np.inf, 0
        with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
            jobs = [pool.submit(plain, name, *split) for name in names for split in splits]
        return np.concatenate([job.result() for job in jobs])

    if side == "baseline":
        return twins
    compare = partial(mr.compare_methods, X, y, names, 10, n_jobs=2, **options)
    return lambda: compare().predictions.y_pred.to_numpy()


def geometric(folder: Path, side: str) -> Timed:
    X, y, rank, splits = _load(folder)
    if side == "baseline":
        return lambda: baselines.cross_validate(X, y, splits, "geometric", rank, n_jobs=2)
    compare = partial(mr.compare_methods, X, y, ["unsupervised+geometric"], 10, rank, n_jobs=2)
    return lambda: compare().predictions.y_pred.to_numpy()


def quick(folder: Path, side: str) -> Timed:
    """The quick benchmark of all subjects, against that of a tenth of them."""
    X, y, _, _ = _load(folder)
    size = len(X) if side == "ours" else len(X) // 10
    cohort = mr.make_cohort(X[:size], pd.DataFrame({"age": y[:size]}))
    del X

    def run() -> None:
        mr.run_benchmark(cohort, quick=True, progress=False).summary()

    return run


def wasserstein_mean(folder: Path, side: str) -> Timed:
    """The nine means of one training fold. What judges them afterwards is not timed."""
    X, y, rank, ((train, test), *_) = _load(folder)
    factors = [wasserstein.factor(X[:, band], rank).copy() for band in range(9)]
    starts = wasserstein.factor(X[train].mean(axis=0), rank)
    search = baselines.extrapolated_mean if side == "baseline" else wasserstein.mean_of_factors

    def predict(centres: list[Array]) -> Array:
        tangents = [wasserstein.align(own, centre) for own, centre in zip(factors, centres)]
        features = np.hstack(tangents).reshape(len(X), -1)
        model = make_pipeline(Standardise(), make_ridge())
        return model.fit(features[train], y[train]).predict(features[test])

    def means(search: Callable, starts: Any, tolerance: float) -> list[Array]:
        def mean(own: Array, start: Array) -> Array:
            return search(own[train], start, tolerance=tolerance)[0]

        with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
            return list(pool.map(mean, factors, starts))

    def judge(centres: list[Array]) -> Unconverged:
        limits = means(baselines.extrapolated_mean, centres, 1e-8)
        return Unconverged(predict(centres), predict(limits))

    return lambda: partial(judge, means(search, starts, 1e-5))


def multiscale(folder: Path, side: str) -> Timed:
    X, y, _, _ = _load(folder)

    def fit() -> None:
        mr.make_regressor("multiscale").fit(X, y)

    return fit


def bad_channels(folder: Path, side: str) -> Timed:
    raw = mne.io.read_raw_fif(folder / "rest_raw.fif").fix_mag_coil_types()
    site = {"calibration": str(folder / "sss_cal.dat"), "cross_talk": str(folder / "ct_sparse.fif")}
    options = maxwell.maxwell_options(raw.info, Preprocessing(**site))

    def search() -> set[str]:
        if side == "baseline":
            with threadpool_limits(1):  # threads slow its many small SVDs down
                noisy, flat = mne.preprocessing.find_bad_channels_maxwell(raw, **options)
            return {*noisy, *flat}
        maxwell.mark_bad_channels(raw, None, options)
        return set(raw.info["bads"])

    return search


def bands(folder: Path, side: str) -> Timed:
    raw = mne.io.read_raw_fif(folder / "rest_raw.fif").pick("mag")
    if side == "baseline":
        raw.load_data()
        return lambda: baselines.band_covariances(raw, DROPPED)
    signal = Signal.from_raw(raw, raw.get_data())
    kept = [
        (30_000 * i, 30_000 * (i + 1)) for i in range(raw.n_times // 30_000) if i not in DROPPED
    ]
    return lambda: signal_covariances(signal, PAPER_BANDS, kept)


def recipe(folder: Path, side: str) -> Timed:
    path, site = (
        folder / "rest_raw.fif",
        (str(folder / "sss_cal.dat"), str(folder / "ct_sparse.fif")),
    )
    if side == "baseline":
        bads = json.loads((folder / "bads.json").read_text())
        return lambda: baselines.recipe(str(path), bads, *site)

    def ours() -> tuple[Any, list[int]]:
        settings = Preprocessing(calibration=site[0], cross_talk=site[1])
        files = [Recording(path, folder / "rest.log")]
        arrays, record = process_subject(files, settings, "mag", magnetometer_info().ch_names)
        return arrays["covariances"], record["runs"][0]["dropped"]

    return ours


def eeg_recipe(folder: Path, side: str) -> Timed:
    path = folder / "eeg_raw.fif"
    raw = mne.io.read_raw_fif(path)
    if side == "baseline":
        return lambda: baselines.pyprep_and_autoreject(raw)
    process = partial(process_subject, [Recording(path)], Preprocessing(), "eeg", raw.ch_names)
    return lambda: process()[0]["covariances"]
