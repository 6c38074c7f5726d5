import mne
import numpy as np
import pytest

import baselines
import manifoldreg as mr
from helpers import assert_close, eeg_raw
from manifoldreg.cleaning.band_edges import PAPER_BANDS
from manifoldreg.cleaning.bands import carried, signal_covariances
from manifoldreg.cleaning.segments import global_threshold
from manifoldreg.cleaning.signal import Signal


def hard_raw(rng, seconds, sfreq):
    """Offsets, drift and mains, each far stronger than the rest."""
    raw = eeg_raw(0, seconds, sfreq, ["C3", "C4", "Cz", "Pz"])
    white = raw.get_data()
    mains = 3e-3 * np.sin(2 * np.pi * 50 * raw.times)
    raw[:, :] = white + np.cumsum(white, axis=1) + rng.standard_normal((4, 1)) * (0.1 + mains)
    return raw


def filtered_by_mne(raw, bands):
    filtered = (raw.copy().filter(*edges, verbose="error") for edges in bands.values())
    signals = [band.get_data(reject_by_annotation="omit") for band in filtered]
    return np.array([signal @ signal.T / signal.shape[1] for signal in signals])


@pytest.mark.parametrize(("seconds", "sfreq"), [(1, 300), (12, 1000), (60, 250), (420, 1000)])
def test_every_band_matches_mne(rng, seconds, sfreq):
    raw = hard_raw(rng, seconds, sfreq)
    before = raw.get_data()
    assert (
        baselines.relative_error(mr.band_covariances(raw), filtered_by_mne(raw, PAPER_BANDS)) < 0.01
    )
    assert (raw.get_data() == before).all()


def test_annotations_and_seams_are_treated_as_mne_does(rng):
    raw = mne.concatenate_raws([hard_raw(rng, 50, 500), hard_raw(rng, 45, 500)])
    raw.annotations.append([10, 70], [5, 2], ["BAD_blink", "BAD_ACQ_SKIP"])
    raw.crop(3)
    assert (
        baselines.relative_error(mr.band_covariances(raw), filtered_by_mne(raw, PAPER_BANDS)) < 0.01
    )


@pytest.mark.parametrize("sample", [30_002, 30_050, 45_000, 59_990])
def test_a_huge_jump_in_a_dropped_segment(rng, sample):
    raw = hard_raw(rng, 121, 1000)
    raw[0, sample:] = raw.get_data(0, sample) + 1
    spans = [(0, 30_000), (60_000, 90_000), (90_000, 120_000)]
    ours = signal_covariances(Signal.from_raw(raw, raw.get_data()), PAPER_BANDS, spans)
    assert baselines.relative_error(ours, baselines.band_covariances(raw, [1])) < 0.01


def test_real_eeg_matches_mne(data):
    raw = mne.io.read_raw(next(data.glob("ds004504/derivatives/sub-001/eeg/*.set")), preload=True)
    with pytest.warns(UserWarning, match="gamma_low, gamma_mid, gamma_high"):
        ours = mr.band_covariances(raw)
    assert baselines.relative_error(ours, filtered_by_mne(raw, carried(PAPER_BANDS, 95))) < 0.01


def test_one_sensor_type_and_no_bad_channels():
    raw = eeg_raw()
    raw.set_channel_types({"Fp1": "mag", "Fp2": "mag"}, on_unit_change="ignore")
    raw.info["bads"] = ["Cz"]
    assert mr.band_covariances(raw, [(8, 12)]).shape == (1, 2, 2)
    with pytest.warns(UserWarning, match="bad channels Cz are left out"):
        assert mr.band_covariances(raw, {"slow": (0, 4)}, sensor="eeg").shape == (1, 11, 11)
    for bands, message in [([(12, 8)], "low and a higher edge"), ([(70, 80)], "carries none")]:
        with pytest.raises(mr.InputError, match=message):
            mr.band_covariances(raw, bands)


@pytest.mark.parametrize("count", [3, 5, 17, 60])
@pytest.mark.parametrize(("kind", "unit"), [("eeg", 1e-5), ("mag", 1e-13)])
def test_the_threshold_is_autorejects(rng, count, kind, unit):
    epochs = unit * rng.standard_normal((count, 4, 100)) * rng.lognormal(0, 0.6, (count, 1, 1))
    theirs = baselines.get_rejection_threshold(
        mne.EpochsArray(epochs, mne.create_info(4, 100, kind)),
        random_state=0,
        cv=min(5, count),
        verbose=False,
    )
    assert_close(
        global_threshold(np.hstack(epochs), 100 * np.arange(count), 100, 0), theirs[kind], 1e-12
    )


def test_epochs_match_mne():
    epochs = mne.make_fixed_length_epochs(eeg_raw(), 5, preload=True)
    epochs.info["bads"] = ["Cz"]
    with pytest.warns(UserWarning, match="bad channels Cz are left out"):
        ours = mr.band_covariances(epochs, [(4, 8), (8, 15)])
    assert ours.shape == (8, 2, 13, 13)
    signals = epochs.filter(8, 15, verbose="error").get_data("eeg")
    assert_close(ours[:, 1], signals @ signals.mT / signals.shape[-1], 1e-10)
