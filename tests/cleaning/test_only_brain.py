"""What is no resting brain stays out of a covariance, whatever the recording's conventions."""

import json

import mne
import numpy as np
import pytest

import manifoldreg as mr
import writers
from helpers import assert_close, methods_text, recording_notes
from manifoldreg.recordings.activation import activation_times
from manifoldreg.simulation.eeg import add_artefacts, simulate_eeg

BANDS = {"delta": (1.5, 4), "alpha": (8, 15), "gamma": (35, 50)}
CHAIN = ["Fp1-F7", "Fp1-F3", "Fp2-F8", "Fp2-F4", "F7-T7", "F3-C3", "F8-T8", "F4-C4", "C3-P3"]


def build(raws, **settings):
    return mr.build_cohort(raws, **{"bands": BANDS} | settings)


def with_data(raw, data):
    return mne.io.RawArray(data, raw.info)


def blinking(seed):
    """A recording with artefacts, and a blink every 4 s, which an EOG channel shows too."""
    raw = add_artefacts(simulate_eeg(seconds=40, sfreq=128, seed=seed), seed=seed)
    blinks = 2e-4 * np.exp(-(((raw.times % 4 - 2) / 0.08) ** 2))
    field = [{"Fp": 1, "F3": 0.2, "F4": 0.2}.get(name[:2], 0) for name in raw.ch_names]
    eog = blinks + np.random.default_rng(seed).normal(0, 1e-5, raw.n_times)
    data = np.vstack([raw.get_data() + np.outer(field, blinks), eog])
    return mne.io.RawArray(
        data, mne.create_info([*raw.ch_names, "EOG"], 128, ["eeg"] * 19 + ["eog"])
    )


def bipolar():
    raw = simulate_eeg(seconds=40, sfreq=128)
    ends = np.array([pair.split("-") for pair in CHAIN])
    data = np.array([raw.get_data([first])[0] - raw.get_data([last])[0] for first, last in ends])
    data[[0, 2]] += 2e-4 * np.exp(-(((raw.times % 4 - 2) / 0.08) ** 2))
    return mne.io.RawArray(data, mne.create_info(CHAIN, 128, "eeg"))


def assert_conventions_do_not_matter(raw, seed, **settings):
    usual = build({"a": raw}, **settings)
    order = np.random.default_rng(seed).permutation(raw.ch_names).tolist()
    for other in (with_data(raw, -raw.get_data()), raw.copy().reorder_channels(order)):
        found = build({"a": other}, **settings)
        rows = [found.ch_names.index(name) for name in usual.ch_names]
        assert_close(found.covariances[..., rows, :][..., rows], usual.covariances, 1e-6)
    return usual


@pytest.mark.parametrize("seed, dropped", [(0, []), (1, ["EOG"]), (2, ["Fp1", "Fp2"])])
def test_neither_the_sign_nor_the_order_of_channels_matters(seed, dropped):
    cohort = assert_conventions_do_not_matter(blinking(seed).drop_channels(dropped), seed)
    assert cohort.times["blinks_per_minute"].item() > 10


def test_conventions_do_not_matter_in_a_bipolar_montage_or_the_papers_recipe():
    assert_conventions_do_not_matter(bipolar(), 0)
    assert_conventions_do_not_matter(blinking(3), 3, cleaning="paper", segment_seconds=5, ssp=True)


def test_conventions_do_not_matter_for_real_blinks(data):
    path = sorted(data.glob("eegmmidb/**/*.edf"))[2]
    raw = mne.io.read_raw_edf(path, verbose="error").crop(0, 60).set_annotations(None)
    cohort = assert_conventions_do_not_matter(raw.load_data(), 0)
    assert cohort.times["blinks_per_minute"].item() > 8


@pytest.mark.parametrize("seconds", [10, 80])
@pytest.mark.parametrize("kind", ["noise", "hum", "square", "sine", "one channel on all"])
def test_amplifier_noise_and_calibration_are_left_out(rng, kind, seconds):
    raw = simulate_eeg(seconds=40)
    times = np.arange(200 * seconds) / 200
    waves = {
        "noise": 0 * times,
        "hum": 1e-4 * np.sin(2 * np.pi * 50 * times),
        "square": 5e-5 * np.sign(np.sin(2 * np.pi * times)),
        "sine": 5e-5 * np.sin(2 * np.pi * 10 * times),
        "one channel on all": np.resize(raw.get_data()[0], len(times)),
    }
    idle = rng.normal(1, 0.1, (19, 1)) * waves[kind] + rng.normal(0, 5e-7, (19, len(times)))
    raw.info["line_freq"] = 50
    cohort = build({"a": raw, "b": with_data(raw, np.c_[idle, raw.get_data()])})
    assert_close(*cohort.covariances, 0.02)
    assert recording_notes(cohort, "idle_stretches") == {"b": {"seconds": seconds}}


@pytest.mark.parametrize("gain", [0.25, 30])
def test_quiet_eeg_stays_even_beside_a_long_artefact(gain):
    raw = simulate_eeg(seconds=60)
    gains = np.where(raw.times < (20 if gain < 1 else 40), gain, 1)
    assert not recording_notes(
        build({"a": with_data(raw, gains * raw.get_data())}), "idle_stretches"
    )


@pytest.mark.parametrize(
    "marks, expected",
    [
        ([(5, 20, "Hyperventilation")], [(5, 25)]),
        ([(5, 0, "HV_start"), (30, 0, "Comment/HV End")], [(5, 30)]),
        ([(5, 0, "HVT"), (50, 0, "Post HV 10 sec")], [(5, 50)]),
        ([(5, 0, "PhoticOn"), (9, 0, "HV stop"), (20, 0, "PhoticOff")], [(5, 20)]),
        ([(5, 0, "IPS 10Hz"), (25, 0, "Photic 14 Hz")], [(5, 15), (25, 35)]),
        ([(5, 0, "HV")], [(5, 185)]),
        ([(5, 0, "no HV"), (6, 9, "licks lips"), (7, 0, "Photic not done")], []),
    ],
)
def test_activation_is_read_from_the_words_of_a_clinic(marks, expected):
    raw = mne.io.RawArray(np.zeros((1, 600)), mne.create_info(1, 10))
    assert activation_times(raw.set_annotations(mne.Annotations(*zip(*marks)))) == expected


@pytest.mark.parametrize("where", ["annotations", "events.tsv", "EDF+D"])
def test_activation_is_left_out_like_a_bad_stretch(tmp_path, where):
    raw = simulate_eeg(seconds=60, sfreq=128)
    raw[:, 128 * 30 : 128 * 50] = 1.5 * raw.get_data(start=128 * 30, stop=128 * 50)
    paths = {name: tmp_path / f"{name}_eeg.{'edf' if where == 'EDF+D' else 'fif'}" for name in "ab"}
    for path, text in zip(paths.values(), ["BAD_fermé", "HV 3 min."]):
        if where == "EDF+D":
            writers.edf(path, writers.Session(raw.get_data(), raw.ch_names, 128, [10], (30, 50)))
            content = path.read_bytes()
            path.write_bytes(content.replace(b"BAD_ferm\xe9", text.encode("latin-1")))
        elif where == "events.tsv":
            raw.save(path)
            events = path.with_name(path.name.replace("eeg.fif", "events.tsv"))
            events.write_text(f"onset\tduration\ttrial_type\n30\t20\t{text}\n", "utf-8")
        else:
            raw.copy().set_annotations(mne.Annotations(30, 20, text)).save(path)
    cohort = build(paths)
    assert_close(*cohort.covariances, 1e-9)
    assert recording_notes(cohort, "activation") == {"b": {"seconds": 20}}
    assert build(paths, reject=False).times["seconds_kept"].tolist() == [40, 60]


@pytest.mark.parametrize(
    "stated, tones, notches",
    [(50, [60], [60]), (60, [50], [50]), (50, [50, 60], [50, 60]), (50, [120], [60])],
)
def test_line_noise_is_removed_whatever_the_header_says(rng, stated, tones, notches):
    raw = simulate_eeg(seconds=20, sfreq=300)
    hum = sum(np.sin(2 * np.pi * tone * raw.times) for tone in tones)
    noisy = with_data(raw, raw.get_data() + rng.normal(0, 2e-5, (19, 1)) * hum)
    noisy.info["line_freq"] = stated
    for line in notches:  # MNE's notch of the same width takes the same share of the brain
        raw.notch_filter(np.arange(line, 149, line), notch_widths=1, trans_bandwidth=2)
    power = mr.build_cohort({"a": raw}).band_power()
    cohort = mr.build_cohort({"b": noisy})
    np.testing.assert_allclose(cohort.band_power(), power, rtol=0.05)
    (run,) = cohort.provenance.records["b"].runs
    assert [run.notch, *run.other_notches] == notches
    assert recording_notes(cohort, "other_line_noise")["b"]["stated"] == stated


@pytest.mark.parametrize("how", ["header", "switched on late", "sidecar"])
def test_head_position_coils_are_removed_where_they_are_on(tmp_path, rng, how):
    names = [f"MEG{number:03d}1" for number in range(11, 21)]
    info = mne.create_info([*names, "STI201"], 600.0, ["mag"] * 10 + ["stim"])
    coils = [83.0, 143.0, 203.0]
    if how == "sidecar":
        (tmp_path / "on_meg.json").write_text(json.dumps({"HeadCoilFrequency": coils}))
    else:
        with info._unlock():
            stated = [{"number": n + 1, "coil_freq": hertz} for n, hertz in enumerate(coils)]
            info["hpi_meas"] = [{"hpi_coils": stated}]
            bits = [{"event_bits": np.array([256 << n, 0, 256 << n, 256 << n])} for n in range(3)]
            info["hpi_subsystem"] = {"ncoil": 3, "event_channel": "STI201", "hpi_coils": bits}
    times = np.arange(30 * 600) / 600
    is_on = times >= (12.3 if how == "switched on late" else 0)
    brain = np.vstack([rng.normal(0, 1e-13, (10, len(times))), 0 * times])
    tones = rng.normal(0, 1e-12, (10, 3)) @ np.sin(2 * np.pi * np.outer(coils, times))
    on = mne.io.RawArray(brain + np.vstack([tones, 1792 + 0 * times]) * is_on, info)
    if how == "sidecar":
        on.save(tmp_path / "on_meg.fif")
        on = tmp_path / "on_meg.fif"
    cohort = mr.build_cohort({"off": mne.io.RawArray(brain, info), "on": on})
    np.testing.assert_allclose(*cohort.band_power(), rtol=0.07)  # the notch is 2 Hz of 44
    assert recording_notes(cohort, "coils_removed") == {"on": {"frequencies": ["83", "143"]}}
    assert "83 and 143 Hz" in methods_text(cohort)
