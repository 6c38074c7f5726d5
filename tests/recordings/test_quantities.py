"""A value is read with its unit, and one that cannot be read is not guessed."""

import json
from math import pi

import pytest

from helpers import eeg_raw
from manifoldreg.recordings.filters import stated_filters
from manifoldreg.recordings.formats.edf import _cutoff
from manifoldreg.recordings.reading import read_recording

TEN_SECONDS = 1 / (20 * pi)  # the cutoff of that time constant


@pytest.mark.parametrize(
    "name, parameters, expected",
    [
        ("Bandpass", {"Low cutoff (s)": 10, "High cutoff (Hz)": 250}, (TEN_SECONDS, 250)),
        ("Bandpass", {"Low cutoff": "DC", "High cutoff": "1 kHz"}, (0, 1000)),
        ("Bandpass", {"Time constant (s)": 10, "High cutoff": 70}, (TEN_SECONDS, 70)),
        ("Bandpass", "0.5-40 Hz", (0.5, 40)),
        ("Bandpass", "0.5 Hz to 1 kHz", (0.5, 1000)),
        ("Bandpass", {"cutoff": "[0.001 0.1] (kHz)"}, (1, 100)),
        ("BandPass", {"Cutoffs (Hz)": [1, "45"]}, (1, 45)),
        ("Amplifier", {"LowCutoff": "10 s", "HighCutoff": 250}, (TEN_SECONDS, 250)),
        ("Anti-aliasing filter", {"Cutoff (kHz)": 1}, (None, 1000)),
        ("LowPassFilter", {"cutoff": "40 (Hz)"}, (None, 40)),
        ("LowPassFilter", {"cutoff": "'40 [Hz]'"}, (None, 40)),
        ("Lowpass", {"cutoff_khz": "0,04"}, (None, 40)),
        ("Lowpass", {"CutoffkHz": 1}, (None, 1000)),
        ("Lowpass", {"cutoff": {"value": 1, "units": "kHz"}}, (None, 1000)),
        ("Lowpass (FIR)", {"cutoff (-6 dB)": 40, "cutoff slope (dB/oct)": 12}, (None, 40)),
        ("Lowpass", "40 Hz (-3 dB)", (None, 40)),
        ("Low cutoff (s)", 10, (TEN_SECONDS, None)),
        ("Highpass", {"cutoff": "100 mHz"}, (0.1, None)),
        ("Highpass", {"cutoff": "1e-2 Hz"}, (0.01, None)),
        ("Highpass", {"cutoff": 0.5, "time constant (s)": 0.3}, (0.5, None)),
        ("Highpass", {"TimeConstant": "10000 ms"}, (TEN_SECONDS, None)),
    ],
)
def test_a_cutoff_is_read_with_its_unit(name, parameters, expected):
    (passband,), others = stated_filters({"HardwareFilters": {name: parameters}})
    assert passband == pytest.approx(expected) and others is None


@pytest.mark.parametrize(
    "name, parameters",
    [
        ("Lowpass", {"cutoff (rad/s)": 250}),
        ("Lowpass", {"cutoff (x Nyquist)": 0.8}),
        ("Lowpass", {"cutoff": 0.8, "unit": "normalised"}),
        ("Lowpass", {"cutoff (s)": 250}),
        ("Lowpass", "1,000 Hz"),
        ("Highpass", "about 1"),
        ("Bandpass", {"low": "1 cpm", "high": 40}),
        ("Band-stop", {"Low cutoff": 48, "High cutoff": 52}),
    ],
)
def test_a_cutoff_that_cannot_be_read_is_kept_as_text(name, parameters):
    passbands, others = stated_filters({"SoftwareFilters": {name: parameters}})
    assert passbands == [] and others.startswith(name)


def test_other_sidecar_values_are_read_with_their_units(tmp_path):
    path = tmp_path / "a_eeg.fif"
    eeg_raw(seconds=6).save(path)
    stated = {"PowerLineFrequency": "60 Hz", "RecordingType": "epoched", "EpochLength": "2000 ms"}
    path.with_suffix(".json").write_text(json.dumps(stated))
    (tmp_path / "a_channels.tsv").write_text(
        "name\tlow_cutoff\thigh_cutoff\tsampling_frequency\nCz\t10 s\t0.03 kHz\t100 Hz\n"
    )
    opened = read_recording(path)
    assert (opened.raw.info["line_freq"], opened.epoch_samples) == (60, 256)
    assert (opened.passband(["Cz"]), opened.rate(["Cz"])) == ((0.016, 30), 100)


def test_the_filters_of_an_edf_header_keep_their_units():
    assert [_cutoff(kind, "HP:0.3s LP:1 kHz N:50") for kind in ("HP", "LP")] == ["0.3s", "1 kHz"]
