"""Judge the EEG recipe on real data, beside other recipes: `python benchmarks/eeg_cleaning.py`.

It needs the folder that MANIFOLDREG_DATA names. book/eeg.md explains the measures.
"""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import mne
import numpy as np
from joblib import Parallel, delayed
from pyriemann.artifact_detection import Potato
from scipy.stats import gmean

import baselines
from manifoldreg import InputError, build_cohort
from manifoldreg.cleaning import eeg
from manifoldreg.cleaning.band_edges import PAPER_BANDS
from manifoldreg.cleaning.recipe import process_subject
from manifoldreg.cleaning.segments import below_threshold
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.cleaning.signal import Signal, Span
from manifoldreg.geometry import geometric
from manifoldreg.geometry.matrices import Array, congruence, principal_axes
from manifoldreg.recordings.discovery import Recording
from manifoldreg.recordings.reading import read_recording
from manifoldreg.simulation.eeg import add_artefacts

Raw = mne.io.BaseRaw
BANDS = {name: edges for name, edges in PAPER_BANDS.items() if edges[1] <= 35}
HEADSET = ["AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4"]
RANK = 10  # every recipe leaves more, so that all are compared in the same way


def ours(raw: Raw, **settings: object) -> Array:
    recipe = Preprocessing(bands=BANDS, **settings)
    recordings = [Recording(Path("memory"), signal=raw)]
    return process_subject(recordings, recipe, "eeg", raw.ch_names)[0]["covariances"]


def _filtered(signal: Signal, epochs: list[Span]) -> tuple[Array, Array, int]:
    data = mne.filter.filter_data(signal.data, signal.sfreq, 1, 35, method="iir", verbose="error")
    return data, np.array(epochs)[:, 0], int(np.diff(epochs).min())


def global_threshold(signal: Signal, epochs: list[Span]) -> Array:
    """autoreject's global threshold, on the filtered signal."""
    data, starts, length = _filtered(signal, epochs)
    return ~np.isin(starts, below_threshold(data, starts, length, 0)[0])


def potato(signal: Signal, epochs: list[Span]) -> Array:
    """pyRiemann's Potato with its defaults, on the leading principal components."""
    data, starts, length = _filtered(signal, epochs)
    data = principal_axes(np.cov(data))[1][:, :RANK].T @ data
    covariances = np.array([np.cov(data[:, start : start + length]) for start in starts])
    return Potato().fit(covariances).predict(covariances) == 0


def with_rejection(rule: Callable, raw: Raw) -> Array:
    """Our recipe, with another rule for rejecting epochs."""
    with patch.object(eeg, "find_bad_epochs", rule):
        return ours(raw)


RECIPES = {
    "none": partial(ours, cleaning="none"),
    "paper": partial(ours, cleaning="paper"),
    "auto": ours,
    "auto, with autoreject's global threshold": partial(with_rejection, global_threshold),
    "auto, with Potato": partial(with_rejection, potato),
    "PyPREP and local autoreject": partial(baselines.pyprep_and_autoreject, bands=BANDS),
}


def distances(first: Array, second: Array) -> Array:
    """From each row of `first` to each of `second`, over all bands, in the leading components."""
    squares = 0
    for own, other in zip(first.swapaxes(0, 1), second.swapaxes(0, 1)):
        typical = np.mean(own / np.einsum("spp->s", own)[:, None, None], axis=0)
        axes = principal_axes(typical)[1][:, :RANK]
        squares += geometric.distance(congruence(own, axes)[:, None], congruence(other, axes)) ** 2
    return np.sqrt(squares)


def share_of_strangers(first: Array, second: Array) -> float:
    """The median distance of a row from itself, over that between two different rows."""
    between = distances(first, first)[np.triu_indices(len(first), 1)]
    return float(np.median(np.diag(distances(first, second))) / np.median(between))


def identified(first: Array, second: Array) -> float:
    """The share of rows of `first` that are nearest to their own row of `second`."""
    return float(np.mean(distances(first, second).argmin(axis=1) == np.arange(len(first))))


def clean_recordings(data: Path) -> list[Raw]:
    return [read(path) for path in sorted(data.glob("ds004504/derivatives/*/eeg/*.set"))]


def halves(data: Path) -> list[tuple[Raw, Raw]]:
    """The first and second 90 s of each infant's first session that is long enough."""
    pairs = {}
    for path in sorted(data.glob("ds004577/sub-*/ses-*/eeg/*.edf")):
        if (raw := read(path)).duration >= 180:
            pair = raw.copy().crop(0, 90), raw.copy().crop(90, 180, include_tmax=False)
            pairs.setdefault(path.parts[-4], pair)
    return list(pairs.values())


def blinking(data: Path) -> dict[str, Raw]:
    """The recordings of eegmmidb, whose subjects had their eyes open."""
    raws = {path.stem: read(path) for path in sorted(data.glob("eegmmidb/**/S???R04.edf"))}
    for raw in raws.values():
        mne.datasets.eegbci.standardize(raw)
    return raws


def after_blinks(raws: dict[str, Raw], channels: list[str] | None) -> dict[str, float]:
    """The shares of the delta power above the eyes and of the time that are left."""
    build = partial(build_cohort, raws, channels=channels, bands={"delta": (1.5, 4)}, n_jobs=1)
    cleaned, untouched = build(), build(cleaning="none")
    assert not cleaned.missing
    eyes = np.flatnonzero(np.isin(cleaned.ch_names, ["AF3", "AF4"] if channels else ["Fp1", "Fp2"]))
    after, before = (
        each.covariances[:, 0, eyes, eyes].sum(axis=1) for each in (cleaned, untouched)
    )
    return {"delta": gmean(after / before), "time": gmean(cleaned.share_kept())}


def read(path: Path) -> Raw:
    with mne.use_log_level("error"):
        return read_recording(path).raw.pick("eeg").load_data()


def attempt(recipe: Callable, raw: Raw) -> Array | None:
    with mne.use_log_level("error"), suppress(InputError):
        return recipe(raw)


def clean_all(recipe: Callable, raws: list[Raw]) -> list[Array | None]:
    return Parallel(2)(delayed(attempt)(recipe, raw) for raw in raws)


def paired(first: list, second: list) -> tuple[Array, Array]:
    """The rows that neither list lacks."""
    pairs = [pair for pair in zip(first, second) if all(own is not None for own in pair)]
    return tuple(np.array(pairs).swapaxes(0, 1))


def only_interpolated(raw: Raw, spoilt: Raw) -> Array:
    """The best that any search could do: no artefact, and the noisy channels marked as bad."""
    marked, is_noisy = raw.copy(), (raw.get_data() != spoilt.get_data()).all(axis=1)
    marked.info["bads"] = np.array(raw.ch_names)[is_noisy].tolist()
    return ours(marked, cleaning="none")


def main(names: list[str]) -> None:
    mne.set_log_level("error")
    data = Path(os.environ["MANIFOLDREG_DATA"])
    clean, infants = clean_recordings(data), halves(data)
    spoilt = [[add_artefacts(raw, n, seed) for seed, raw in enumerate(clean)] for n in (1, 2)]
    truth = clean_all(RECIPES["none"], clean)
    print("| recipe | 1 noisy | 2 noisy | clean | identified | distance between halves |")
    print("|---" * 6 + "|")
    for name in names or RECIPES:
        cells = [""] * 3  # PyPREP and autoreject would take an hour
        if "PyPREP" not in name:
            results = [clean_all(RECIPES[name], raws) for raws in (*spoilt, clean)]
            cells = [f"{share_of_strangers(*paired(truth, own)):.2f}" for own in results]
        both = paired(*(clean_all(RECIPES[name], raws) for raws in zip(*infants)))
        cells += [f"{identified(*both):.0%} of {len(both[0])}", f"{share_of_strangers(*both):.2f}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    floors = [paired(truth, list(map(only_interpolated, clean, raws))) for raws in spoilt]
    print("| interpolation alone |", *(f"{share_of_strangers(*own):.2f} |" for own in floors))
    print("\n| cap | delta left | time kept |\n|---|---|---|")
    for cap, channels in {"64 channels": None, "14-channel headset": HEADSET}.items():
        left = after_blinks(blinking(data), channels)
        print(f"| {cap} | {left['delta']:.2f} | {left['time']:.0%} |")


if __name__ == "__main__":
    main(sys.argv[1:])
