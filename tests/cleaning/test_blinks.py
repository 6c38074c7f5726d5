"""Blinks are counted and cut out on any cap, and the brain's own waves are not."""

import json

import mne
import numpy as np
import pandas as pd
import pytest

import eeg_cleaning
import manifoldreg as mr
from helpers import concerned, methods_text
from manifoldreg.simulation.eeg import TEN_TWENTY, simulate_eeg

BANDS = {"delta": (1.5, 4), "theta": (4, 8), "alpha": (8, 15)}
RATE = 100
CAPS = {
    "10-20": TEN_TWENTY,
    "headset": eeg_cleaning.HEADSET,
    "six": ["Fp1", "Fp2", "C3", "C4", "O1", "O2"],
    "headband": ["TP9", "AF7", "AF8", "TP10"],
}


def places(raw):
    return np.array([channel["loc"][:3] for channel in raw.info["chs"]])


def eye_field(raw):
    """The potential falls with the cube of the distance from each eye."""
    eyes = np.array([[-0.033, 0.1, -0.01], [0.033, 0.1, -0.01]])
    field = np.sum(np.linalg.norm(places(raw)[:, None] - eyes, axis=2) ** -3.0, axis=1)
    return field / field.max()


def blink_train(raw, per_minute, seed=0):
    train, rng = np.zeros(raw.n_times), np.random.default_rng(seed)
    seconds = rng.permutation(round(raw.duration) - 1)[: round(per_minute * raw.duration / 60)]
    for start in RATE * seconds + 40:
        train[start : start + 35] = 3e-4 * rng.uniform(0.8, 1.2) * np.hanning(35)
    return train


def plus(raw, field, wave):
    return mne.io.RawArray(raw.get_data() + np.outer(field, wave), raw.info)


def blinking(names=TEN_TWENTY, per_minute=20, seed=0, seconds=60):
    raw = simulate_eeg(seconds=seconds, sfreq=RATE, ch_names=names, seed=seed)
    raw.apply_function(lambda volts: volts / 2)  # as in an adult
    return raw, plus(raw, eye_field(raw), blink_train(raw, per_minute, seed))


def built(**raws):
    return mr.build_cohort(raws, bands=BANDS, n_jobs=1)


def power_ratio(cohort, name, truth):
    power = pd.DataFrame(np.einsum("sbcc->sb", cohort.covariances), cohort.subjects)
    return (power.loc[name] / power.loc[truth]).to_numpy()


def rate_of(raw):
    return built(a=raw).quality()["blinks_per_minute"].item()


def numbered(raw):
    return raw.copy().rename_channels({name: f"ch{n + 1}" for n, name in enumerate(raw.ch_names)})


@pytest.mark.parametrize("per_minute", [5, 30])
@pytest.mark.parametrize("cap", CAPS)
def test_blinks_are_counted_and_cut_out_and_their_channels_are_kept(cap, per_minute):
    still, blinks = blinking(CAPS[cap], per_minute)
    cohort = built(still=still, blinks=blinks)
    quality = cohort.quality()
    assert quality.loc["blinks", "blinks_per_minute"] == pytest.approx(per_minute, abs=1)
    assert quality.loc["still", "blinks_per_minute"] <= 1
    assert quality.loc["blinks", "seconds_kept"] == pytest.approx(60 - 0.6 * per_minute, abs=4)
    assert "interpolated" not in quality.loc["blinks", "notes"]
    np.testing.assert_allclose(power_ratio(cohort, "blinks", "still"), 1, 0.25)


def test_blinks_are_found_under_any_reference_in_derivations_and_in_epochs():
    _, raw = blinking()
    chains = ["Fp1 F7 T7 P7 O1", "Fp1 F3 C3 P3 O1", "Fp2 F8 T8 P8 O2", "Fp2 F4 C4 P4 O2"]
    anodes = [name for chain in chains for name in chain.split()[:-1]]
    cathodes = [name for chain in chains for name in chain.split()[1:]]
    bipolar = mne.set_bipolar_reference(raw, anodes, cathodes).drop_channels(["Fz", "Cz", "Pz"])
    assert rate_of(bipolar) == rate_of(mne.make_fixed_length_epochs(raw, 2)) == 20
    at_the_eye = plus(raw, -np.ones(19), raw.get_data("Fp1")[0]).drop_channels("Fp1")
    cohort = mr.build_cohort({"a": at_the_eye}, bands=BANDS, average_reference=False, n_jobs=1)
    assert cohort.times["blinks_per_minute"].to_numpy() == 20


def test_numbered_electrodes_need_positions_and_the_summary_says_so():
    raw = numbered(blinking()[1])
    assert rate_of(raw) == 20
    cohort = built(placed=raw, unplaced=raw.copy().set_montage(None))
    np.testing.assert_array_equal(cohort.times["blinks_per_minute"].to_numpy(), [20, np.nan])
    assert concerned(cohort, "blinks_not_sought") == ["unplaced"]


@pytest.mark.parametrize("system, rate", [("CapTrak", 20), ("CTF", 20), ("Other", np.nan)])
def test_electrodes_tsv_places_the_eyes_if_its_axes_are_known(tmp_path, system, rate):
    raw = numbered(blinking()[1])
    right, nose, up = 1000 * places(raw).T
    x, y = (nose, -right) if system == "CTF" else (right, nose)
    folder = tmp_path / "sub-1" / "eeg"
    folder.mkdir(parents=True)
    table = pd.DataFrame({"name": raw.ch_names, "x": x, "y": y, "z": up})
    table.to_csv(folder / "sub-1_electrodes.tsv", sep="\t", index=False)
    (folder / "sub-1_coordsystem.json").write_text(json.dumps({"EEGCoordinateSystem": system}))
    raw.set_montage(None).save(folder / "sub-1_task-rest_eeg.fif")
    cohort = mr.build_cohort(tmp_path, bands=BANDS, n_jobs=1)
    np.testing.assert_array_equal(cohort.times["blinks_per_minute"].to_numpy(), [rate])


@pytest.mark.parametrize(
    "montage, kept", [("biosemi128", 128), ("GSN-HydroCel-128", 128), ("GSN-HydroCel-128", 124)]
)
def test_a_numbered_net_is_placed_by_its_names_even_without_its_outer_ring(montage, kept):
    net = mne.channels.make_standard_montage(montage)
    info = mne.create_info(net.ch_names[:kept], RATE, "eeg").set_montage(net)
    raw = mne.io.RawArray(np.random.default_rng(0).normal(0, 1e-5, (kept, 30 * RATE)), info)
    raw = plus(raw, eye_field(raw), blink_train(raw, 20)).set_montage(None)
    raw.info["bads"] = [raw.ch_names[54]]
    quality = built(a=raw).quality()
    assert quality["blinks_per_minute"].item() == 20
    assert f": {raw.ch_names[54]}" in quality["notes"].item()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("names", [TEN_TWENTY, TEN_TWENTY[2:]])
def test_an_eog_channel_of_either_polarity_shows_blinks_and_none_counts_twice(names, sign):
    still, raw = blinking(names)
    rng = np.random.default_rng(0)
    glances = 2e-4 * np.repeat(rng.choice([-1, 0, 1], 60), RATE)
    traces = np.array([glances, sign * blink_train(raw, 20)]) + rng.normal(
        0, 5e-6, (2, raw.n_times)
    )
    eog = mne.io.RawArray(traces, mne.create_info(["HEOG", "VEOG"], RATE, "eog"))
    raw = plus(still, eye_field(still) / 4, blink_train(raw, 20))
    assert rate_of(raw.add_channels([eog], force_update_info=True)) == 20


@pytest.mark.parametrize("seed", range(3))
def test_frontal_slow_waves_and_alpha_bursts_survive(seed):
    raw, _ = blinking(seed=seed, seconds=120)
    # The brain lies deeper than the eyes, so its waves spread further over the scalp.
    frontal = np.exp(-np.sum((places(raw) - [0, 0.11, 0.04]) ** 2, axis=1) / 0.015)
    occipital = np.exp(-np.sum((places(raw) - [0, -0.08, 0.05]) ** 2, axis=1) / 0.005)
    most_of_the_time = np.sin(2 * np.pi * raw.times / 10) > -0.3
    bursts = np.sin(2 * np.pi * raw.times / 12).clip(0) ** 8
    raws = {
        "slow": plus(raw, frontal, 1.5e-4 * most_of_the_time * np.sin(2 * np.pi * 2 * raw.times)),
        "alpha": plus(raw, occipital, 1e-4 * bursts * np.sin(2 * np.pi * 10.5 * raw.times)),
    }
    cleaned = built(**raws)
    untouched = mr.build_cohort(raws, bands=BANDS, cleaning="none", n_jobs=1)
    assert cleaned.times["blinks_per_minute"].to_numpy().max() <= 1
    power = [np.einsum("sbcc->sb", cohort.covariances) for cohort in (cleaned, untouched)]
    np.testing.assert_allclose(*power, 0.05)


def test_reject_false_counts_blinks_but_keeps_them():
    cohort = mr.build_cohort({"a": blinking()[1]}, bands=BANDS, reject=False, n_jobs=1)
    assert cohort.times["blinks_per_minute"].to_numpy() == 20 and cohort.share_kept() == 1
    assert "Blinks" not in methods_text(cohort)


def test_the_benchmark_warns_when_the_blink_rate_predicts_the_target():
    rates = np.arange(12) * 3
    raws = {f"s{n:02d}": blinking(CAPS["six"], rate, n, 20)[1] for n, rate in enumerate(rates)}
    table = pd.DataFrame({"age": 20 + rates, "other": np.arange(12) % 2 * 2.0}, list(raws))
    cohort = mr.build_cohort(raws, participants=table, bands=BANDS, n_jobs=1)
    assert "0.6 s around each was cut out" in methods_text(cohort)
    quick = {"methods": ["chance"], "quick": True, "cv": 3, "n_jobs": 1, "progress": False}
    assert "The blink rate goes with age" in mr.run_benchmark(cohort, **quick).summary()
    assert "blink rate" not in mr.run_benchmark(cohort, "other", **quick).summary()


@pytest.mark.slow
@pytest.mark.parametrize("channels", [None, eeg_cleaning.HEADSET])
def test_real_blinks_are_kept_out(data, channels):
    left = eeg_cleaning.after_blinks(eeg_cleaning.blinking(data), channels)
    assert left["delta"] <= 0.3 and left["time"] >= 0.6
