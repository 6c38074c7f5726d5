"""The EEG recipe, judged against the same recording without its artefacts."""

from itertools import pairwise
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.signal import welch

import baselines
import eeg_cleaning
import manifoldreg as mr
from helpers import assert_close, concerned, eeg_raw, findings_of, kinds
from manifoldreg.cleaning.band_edges import FREQUENCIES
from manifoldreg.cleaning.recipe import process_subject
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.cleaning.signal import Signal
from manifoldreg.cleaning.spectra import spectrum
from manifoldreg.recordings.discovery import Recording
from manifoldreg.simulation.eeg import TEN_TWENTY, add_artefacts, simulate_eeg

EVERY_PLACE = mne.channels.make_standard_montage("colin27_1005").ch_names[:335]
CAPS = {
    4: ["TP9", "AF7", "AF8", "TP10"],
    14: ["AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4"],
    19: TEN_TWENTY,
    256: EVERY_PLACE[3:259],
}


def clean(raw, **settings):
    recordings = [Recording(Path("a"), signal=raw)]
    arrays, record = process_subject(recordings, Preprocessing(**settings), "eeg", raw.ch_names)
    return arrays["covariances"], record["runs"][0]


def power(covariances):
    return np.einsum("bcc->b", covariances)


@pytest.mark.parametrize("size", CAPS)
def test_a_noisy_channel_is_found_on_any_cap_and_no_other_is(size):
    raw = simulate_eeg(seconds=30, sfreq=128, ch_names=CAPS[size])
    assert clean(raw)[1]["interpolated"] == []
    raw[1, :] = raw.get_data()[1] + np.random.default_rng(0).normal(0, 1e-4, raw.n_times)
    found, run = clean(raw)
    assert run["interpolated"] == [raw.ch_names[1]]
    raw.info["bads"] = [raw.ch_names[1]]
    assert_close(found, clean(raw)[0], 1e-9)


@pytest.mark.parametrize("level", [0.0, 3.2e-3])
def test_a_channel_is_interpolated_if_it_sticks_for_long_and_kept_if_briefly(level):
    raw = simulate_eeg()
    raw["C3", 2000:2500] = level
    _, run = clean(raw)
    assert run["interpolated"] == [] and 50 < run["kept"] * run["segment_seconds"] <= 56
    raw["C3", 2000:] = level
    assert clean(raw)[1]["interpolated"] == ["C3"]


def test_a_bipolar_montage_is_cleaned_but_cannot_be_interpolated():
    raw = simulate_eeg()
    names = [f"{first}-{second}" for first, second in pairwise(TEN_TWENTY)]
    bipolar = mne.io.RawArray(-np.diff(raw.get_data(), axis=0), mne.create_info(names, 200, "eeg"))
    found, run = clean(add_artefacts(bipolar, noisy=0))
    assert not run["average_reference"]
    np.testing.assert_allclose(
        power(found), power(mr.band_covariances(bipolar, bands_below(100))), 0.2
    )
    with pytest.raises(mr.InputError, match=r"F.*are bad.*derivation cannot be interpolated"):
        bipolar[2, :] = np.random.default_rng(0).normal(0, 2e-4, raw.n_times)
        clean(bipolar)
    placed = mne.set_bipolar_reference(raw, TEN_TWENTY[:-1], TEN_TWENTY[1:])  # with positions
    placed.info["bads"] = [placed.ch_names[2]]
    with pytest.raises(mr.InputError, match="derivation cannot be interpolated"):
        clean(placed)


def bands_below(nyquist):
    return {name: edges for name, edges in Preprocessing().bands.items() if edges[1] < nyquist}


@pytest.mark.parametrize("seed", range(3))
def test_pops_and_movements_go_but_drift_and_alpha_bursts_cost_nothing(seed):
    raw = simulate_eeg(seconds=121, seed=seed)
    truth, run = clean(raw, cleaning="none")
    assert run["kept"] * run["segment_seconds"] == pytest.approx(121)
    spoilt = add_artefacts(raw, noisy=0, seed=seed)
    np.testing.assert_allclose(power(clean(spoilt)[0]), power(truth), 0.15)
    assert power(clean(spoilt, cleaning="none")[0])[0] > 2 * power(truth)[0]

    field = np.random.default_rng(seed).standard_normal((19, 1))
    envelope = np.sin(2 * np.pi * raw.times / 20).clip(0) ** 8
    extra = 4e-5 * envelope * np.sin(2 * np.pi * 10.5 * raw.times) + 1e-3 * (raw.times / 121) ** 2
    _, run = clean(mne.io.RawArray(raw.get_data() + field * extra, raw.info))
    assert run["kept"] >= clean(raw)[1]["kept"] - 1


@pytest.mark.parametrize("line, how", [(50, "found"), (60, "found"), (60, "stated"), (55, "set")])
def test_line_noise_and_its_harmonics_are_removed(line, how):
    raw = simulate_eeg(sfreq=256)
    hum = sum(np.sin(2 * np.pi * line * k * raw.times) for k in (1, 2))
    pickup = np.random.default_rng(0).normal(0, 1e-5, (19, 1))
    noisy = mne.io.RawArray(raw.get_data() + pickup * hum, raw.info)
    noisy.info["line_freq"] = line if how == "stated" else None
    found, run = clean(noisy, line_freq=line if how == "set" else None)
    truth, quiet = clean(raw)
    assert run["notch"] == line and quiet["notch"] is None
    np.testing.assert_allclose(power(found), power(truth), 0.15)
    assert power(clean(noisy, cleaning="none")[0])[-1] > 10 * power(truth)[-1]


def test_none_is_plain_mne_and_paper_is_plain_autoreject():
    raw = add_artefacts(simulate_eeg(seconds=150))
    expected = baselines.band_covariances(raw.copy().set_eeg_reference(), [], 30, bands_below(100))
    assert baselines.relative_error(clean(raw, cleaning="none")[0], expected) < 0.01
    _, run = clean(raw, cleaning="paper")
    assert run["segment_seconds"] == 30 and run["interpolated"] == [] and run["notch"] is None
    assert run["dropped"] == baselines.rejected_segments(raw.copy().set_eeg_reference())


def test_explicit_settings_keep_their_meaning():
    raw = add_artefacts(simulate_eeg(seconds=100))
    _, run = clean(raw, segment_seconds=5, reject=False, find_bads=False)
    assert (run["segments"], run["kept"], run["interpolated"]) == (20, 20, [])
    assert clean(raw, cleaning="none", reject=True)[1]["dropped"]
    with pytest.raises(mr.InputError, match="no notch"):
        clean(raw, cleaning="paper", line_freq=50)


def write_cohort(folder, name, low_passed=(), count=12, **settings):
    (folder / name).mkdir()
    for number in range(count):
        raw = simulate_eeg(seconds=31, sfreq=128, seed=number + 100 * len(name))
        raw = raw.filter(None, 30) if number in low_passed else raw
        raw.save(folder / name / f"s{number:02d}_raw.fif")
    table = pd.DataFrame({"group": ["a", "b"] * (count // 2)}, [f"s{n:02d}" for n in range(count)])
    settings |= {"pattern": "{subject}_raw.fif", "participants": table}
    return mr.build_cohort(folder / name, folder / f"{name} cohort", **settings)


@pytest.mark.slow
def test_a_filter_is_not_taken_for_a_diagnosis(build, tmp_path):
    mixed = write_cohort(tmp_path, "mixed", range(0, 12, 2))
    assert list(mixed.bands) == ["low", "delta", "theta", "alpha", "beta_low"]
    assert findings_of(mixed, "acquisition_differs")[0].facts["recordings"] == {
        "30 Hz": 6,
        "none": 6,
    }
    quick = {"cv": 3, "monte_carlo_splits": 0, "permutations": 0, "rank_curve": False}
    report = mr.run_benchmark(mixed, "group", methods=["identity+logdiag"], n_jobs=1, **quick)
    assert report.design.confounders["site"] == ["low-pass filter"]
    assert report.baseline == "site" and "clearly better" not in report.summary().answer

    wide = write_cohort(tmp_path, "wide")
    narrow = write_cohort(tmp_path, "low-passed", range(4), 4)
    assert list(narrow.bands)[-1] == "beta_high" and list(wide.bands)[-1] == "gamma_low"
    assert list(mr.merge_cohorts({"a": wide, "b": narrow}).bands) == list(mixed.bands)
    model = mr.fit_model(wide, "group", method="identity+logdiag", cv=3, n_jobs=1)
    model.save(tmp_path / "model.npz")
    model = mr.load_model(tmp_path / "model.npz")
    assert "acquisition_changed" not in kinds(mr.run_prediction(model, wide))
    with pytest.raises(mr.InputError, match=r"needs the bands gamma_low, which .* filters"):
        model.predict(narrow)
    paper = write_cohort(tmp_path, "old", [0], 2, cleaning="paper")
    assert list(paper.bands) == list(wide.bands)
    with pytest.raises(mr.InputError, match="needs the bands gamma_low"):
        model.predict(paper)
    with pytest.raises(mr.InputError, match=r"cleaning paper, but .* had auto"):
        model.predict(paper.keep(np.array([False, True]), "low-passed"))


@pytest.mark.slow
def test_real_recordings_are_restored_and_recognised(data):
    raws = eeg_cleaning.clean_recordings(data)
    truth = np.array([eeg_cleaning.ours(raw, cleaning="none") for raw in raws])
    cleaned = np.array([eeg_cleaning.ours(raw) for raw in raws])
    assert eeg_cleaning.share_of_strangers(truth, cleaned) <= 0.25
    spoilt = [add_artefacts(raw, 1, seed) for seed, raw in enumerate(raws)]
    auto, paper = (
        np.array([eeg_cleaning.ours(raw, cleaning=cleaning) for raw in spoilt])
        for cleaning in ("auto", "paper")
    )
    distance = eeg_cleaning.share_of_strangers
    assert distance(truth, auto) < min(0.3, distance(truth, paper) / 3)
    pairs = np.array([list(map(eeg_cleaning.ours, pair)) for pair in eeg_cleaning.halves(data)])
    assert eeg_cleaning.identified(pairs[:, 0], pairs[:, 1]) >= 0.8


def with_hum(raw, volts=2e-5):
    pickup = np.random.default_rng(3).normal(0, volts, (len(raw.ch_names), 1))
    hum = np.sin(2 * np.pi * 49.97 * raw.times) + np.sin(4 * np.pi * 49.97 * raw.times) / 4
    return mne.io.RawArray(raw.get_data() + pickup * hum, raw.info)


def in_epochs(raw, seconds):
    return mne.make_fixed_length_epochs(raw, seconds, preload=True) if seconds else raw


@pytest.mark.parametrize("seconds", [None, 1, 2])
def test_hum_is_removed_up_to_the_edges_of_rejected_stretches_and_of_epochs(seconds):
    raw = add_artefacts(simulate_eeg(sfreq=250), noisy=0)
    raw.info["line_freq"] = 50
    raw.annotations.append(20, 3, "BAD_movement")
    cohort = mr.build_cohort(
        {"quiet": in_epochs(raw, seconds), "hum": in_epochs(with_hum(raw), seconds)}, n_jobs=1
    )
    assert (cohort.quality()["kept"] < cohort.quality()["segments"]).all()
    np.testing.assert_allclose(*map(power, cohort.covariances), 0.1)
    after = [cohort.provenance.records[name].spectra["after"] for name in cohort.subjects]
    away = np.abs(FREQUENCIES[: len(after[0])] % 50 - 25) < 23
    assert np.abs(np.subtract(*after))[away].max() < 1.5  # dB


def test_the_spectrum_after_cleaning_shows_the_notch_that_was_set_and_the_one_that_was_needed():
    cohort = mr.build_cohort({"a": with_hum(simulate_eeg(seconds=20))}, line_freq=60, n_jobs=1)
    after = pd.Series(cohort.provenance.records["a"].spectra["after"], FREQUENCIES[:199])
    assert after[50] < after[45] - 20 and after[60] < after[65] - 20


@pytest.mark.parametrize("seconds", [2, 4, 12, 30])
def test_epochs_have_the_power_of_the_continuous_recording_or_the_user_is_told(seconds):
    raw = add_artefacts(simulate_eeg(seconds=120, sfreq=100), noisy=0)
    cohort = mr.build_cohort({"cut": in_epochs(raw, seconds), "whole": raw}, n_jobs=1)
    ratios = np.divide(*map(power, cohort.covariances))
    is_told = "short_epochs" in kinds(cohort)
    assert is_told == (seconds < 10)
    np.testing.assert_allclose(ratios[1:] if is_told else ratios, 1, 0.25)
    assert f"epoch length ({seconds} s in 1, continuous in 1)" in cohort.summary()


@pytest.mark.parametrize("cleaning", ["auto", "paper", "none"])
def test_nothing_under_a_bad_annotation_reaches_the_covariances(cleaning):
    raw = with_hum(simulate_eeg(seconds=100, sfreq=128))
    raw.annotations.append(33, 3, "BAD_movement")
    expected, _ = clean(raw, cleaning=cleaning)
    raw[:, 33 * 128 : 36 * 128] = np.random.default_rng(0).normal(2e-3, 1e-3, (19, 3 * 128))
    assert_close(clean(raw, cleaning=cleaning)[0], expected, 1e-12)


def test_the_average_after_ica_is_warned_of_only_where_it_leaves_a_sliver():
    raw, rng = eeg_raw(seconds=20, names=TEN_TWENTY), np.random.default_rng(0)
    removed = rng.standard_normal((19, 2))
    removed += 0.01 - removed.mean(axis=0)  # nearly, but not quite, apart from the common signal
    ica = np.eye(19) - removed @ np.linalg.pinv(removed)
    common = raw.get_data() + rng.normal(0, 5e-6, raw.n_times)
    averaged_first = common - common.mean(axis=0)
    centred = removed - removed.mean(axis=0)
    signals = {
        "ica": ica @ common,
        "no ica": common,
        "reference first": averaged_first - centred @ np.linalg.pinv(centred) @ averaged_first,
        "zero reference": common - common[TEN_TWENTY.index("Cz")],
    }
    raws = {name: mne.io.RawArray(data, raw.info) for name, data in signals.items()}
    settings = {"bands": {"alpha": (8, 15)}, "cleaning": "none", "n_jobs": 1}
    assert concerned(mr.build_cohort(raws, **settings), "average_after_ica") == ["ica"]
    assert (
        "nearly empty" not in mr.build_cohort(raws, average_reference=False, **settings).summary()
    )


@pytest.mark.parametrize("kind, words", [("csd", "current source density"), ("seeg", "type seeg")])
def test_signals_that_are_not_scalp_potentials_are_refused_by_name(kind, words):
    raw = mne.io.RawArray(
        simulate_eeg(seconds=5).get_data(), mne.create_info(TEN_TWENTY, 200, kind)
    )
    with pytest.raises(mr.InputError, match=f"{words}.*make_cohort"):
        mr.build_cohort({"a": raw}, channels=TEN_TWENTY)


def test_a_flat_second_does_not_hide_the_rank_that_ica_left():
    raw, removed = simulate_eeg(sfreq=128), np.random.default_rng(0).standard_normal((19, 4))
    data = raw.get_data() - removed @ np.linalg.pinv(removed) @ raw.get_data()
    stored = 1e-7 * (np.round(data / 1e-7) + 0.4)  # zero is not on a file's grid
    stored[:, :128] = stored[0, 0]
    found, _ = clean(mne.io.RawArray(stored, raw.info), average_reference=False)
    assert np.linalg.matrix_rank(found[3], rtol=1e-9) == 15


@pytest.mark.parametrize(("sfreq", "length"), [(128, 768), (100.5, 200), (250, 333)])
def test_the_spectrum_is_welchs(rng, sfreq, length):
    data = rng.standard_normal((3, 4 * length)).cumsum(axis=1)
    epochs = list(pairwise(range(0, 4 * length + 1, length)))
    size = 2 * round(sfreq)
    hertz, densities = welch(
        data.reshape(3, 4, length), sfreq, nperseg=min(length, size), nfft=size
    )
    expected = np.interp(FREQUENCIES[sfreq / 2 > FREQUENCIES], hertz, densities.mean(axis=(0, 1)))
    found = spectrum(Signal(data, sfreq, [], []), epochs)
    np.testing.assert_allclose(found, expected, rtol=1e-5)  # it is computed in single precision
