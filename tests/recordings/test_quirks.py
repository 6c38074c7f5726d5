"""Files that say something in an unusual way give the same covariances as those that are plain."""

import edfio
import mne
import numpy as np
import pytest

import manifoldreg as mr
import writers
from helpers import TEN_TWENTY, assert_close, eeg_raw
from manifoldreg.recordings.reading import read_recording
from manifoldreg.simulation.eeg import simulate_eeg
from writers import Session

ALPHA = {"alpha": (8, 15)}
VOLTS = eeg_raw().get_data()


def pauses(raw):
    return raw.annotations.onset[raw.annotations.description == "EDGE boundary"].tolist()


def write_edf(path, volts=VOLTS, names=TEN_TWENTY, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    signals = [
        edfio.EdfSignal(1e6 * row, 128, label=name, physical_dimension="uV", **options)
        for name, row in zip(names, volts)
    ]
    edfio.Edf(signals).write(path)
    return path


def test_biosemi_marks_a_pause_in_its_status_channel(tmp_path):
    status = np.full(VOLTS.shape[1], 1 << 20)
    for second in (0, 17):
        status[128 * second : 128 * (second + 1)] |= 1 << 16
    signals = [
        edfio.BdfSignal(1e6 * row, 128, label=name, physical_dimension="uV")
        for name, row in zip(TEN_TWENTY, VOLTS)
    ]
    whole = (-(2**23), 2**23 - 1)
    signals.append(edfio.BdfSignal(status.astype(float), 128, label="Status", physical_range=whole))
    edfio.Bdf(signals).write(tmp_path / "a.bdf")
    assert pauses(read_recording(tmp_path / "a.bdf").raw) == [17]


@pytest.mark.parametrize("word", ["boundary", "discontinuity", "Discontinuity"])
def test_a_join_in_events_tsv_is_a_pause(tmp_path, word):
    path = write_edf(tmp_path / "sub-01/eeg/sub-01_task-rest_eeg.edf")
    events = f"onset\tduration\ttrial_type\n12\t0\t{word}\n20\tn/a\teyes open\n"
    path.with_name("sub-01_task-rest_events.tsv").write_text(events)
    assert pauses(read_recording(path).raw) == [12]


def test_a_unit_that_is_padded_with_zero_bytes(tmp_path):
    path = write_edf(tmp_path / "a.edf")
    path.write_bytes(path.read_bytes().replace(b"uV      ", b"uV" + bytes(6)))
    assert_close(read_recording(path).raw.get_data(), VOLTS, 1e-3)


def test_channels_tsv_names_the_numbered_channels_of_a_file(tmp_path):
    numbered = [f"EEG {number}" for number in range(14)]
    path = write_edf(tmp_path / "sub-01/eeg/sub-01_task-rest_eeg.edf", names=numbered)
    rows = [f"{name}\tEEG\t{'bad' if name == 'C3' else 'good'}" for name in TEN_TWENTY[:13]]
    table = "\n".join(["name\ttype\tstatus", *rows, "Heart\tECG\tgood"])
    path.with_name("sub-01_task-rest_channels.tsv").write_text(table)
    raw = read_recording(path).raw.pick("eeg")
    assert (raw.ch_names, raw.info["bads"]) == (TEN_TWENTY[:13], ["C3"])
    assert_close(raw.get_data(), VOLTS[:13], 1e-3)


def test_long_neuroscan_names_are_no_bad_flags(tmp_path):
    names = ["FFC1h", "FFC2h", "FCC3h", "CCP4h", *TEN_TWENTY[4:]]
    writers.neuroscan(tmp_path / "a.cnt", Session(VOLTS, names))
    assert read_recording(tmp_path / "a.cnt").raw.info["bads"] == []


def test_an_electrode_that_is_stored_twice_is_used_once(build, tmp_path):
    write_edf(tmp_path / "raw/once.edf")
    write_edf(tmp_path / "raw/twice.edf", np.vstack([VOLTS, VOLTS[12]]), [*TEN_TWENTY, "Cz"])
    cohort = build("{subject}.edf", bands=ALPHA)
    assert cohort.ch_names == TEN_TWENTY
    assert_close(*cohort.covariances, 1e-12)


def test_optically_pumped_magnetometers_in_the_fil_format(build, tmp_path, rng):
    (folder := tmp_path / "raw/sub-01/meg").mkdir(parents=True)
    rows = "".join(f"G2-{number}-Y\tMEGMAG\tfT\tgood\n" for number in range(8))
    (folder / "sub-01_task-rest_channels.tsv").write_text("name\ttype\tunits\tstatus\n" + rows)
    sidecar = '{"SamplingFrequency": 300, "PowerLineFrequency": 50}'
    (folder / "sub-01_task-rest_meg.json").write_text(sidecar)
    femtotesla = 500 * rng.standard_normal((300 * 35, 8))
    femtotesla.astype(">f4").tofile(folder / "sub-01_task-rest_meg.bin")
    filtered = mne.filter.filter_data(1e-15 * femtotesla.T, 300, 8, 15)
    cohort = build(bands=ALPHA, ssp=False, segment_seconds=5, reject=False)
    assert_close(cohort.covariances[0, 0], np.cov(filtered), 0.01)


def test_two_egi_nets_are_not_matched_by_name(build, tmp_path):
    for name, size in {"a": 128, "b": 128, "c": 256}.items():
        names = [f"E{number + 1}" for number in range(size)]
        eeg_raw(ord(name), 6, names=names).save(tmp_path / f"raw/{name}_{size}_raw.fif")
    small = build("{subject}_*_raw.fif", bands=ALPHA)
    assert small.subjects == ["a", "b"] and "other positions" in small.missing["c"]
    large = build("{subject}_256_raw.fif", out="large", bands=ALPHA)
    with pytest.raises(mr.InputError, match="other positions"):
        mr.merge_cohorts({"small": small, "large": large})


@pytest.mark.parametrize("removed", [0, 4])
def test_rounding_to_16_bits_does_not_hide_what_ica_removed(build, tmp_path, rng, removed):
    raw = simulate_eeg(sfreq=128)
    directions = rng.standard_normal((19, removed))
    volts = raw.get_data() - directions @ np.linalg.pinv(directions) @ raw.get_data()
    write_edf(tmp_path / "raw/a.edf", volts, raw.ch_names, physical_range=(-3276.8, 3276.7))
    cohort = build("{subject}.edf", bands=ALPHA, average_reference=False)
    assert cohort.ranks.tolist() == [19 - removed]
    assert cohort.provenance.records["a"].runs[0].mne_version == mne.__version__


@pytest.mark.parametrize(
    "name, reader, write",
    [
        ("a.raw", "read_raw_egi", lambda *given: writers.egi_raw(*given, whole_numbers=True)),
        ("a.edf", "read_raw_edf", lambda *given: writers.edf(*given, unit="microV")),
    ],
)
def test_a_unit_is_not_corrected_twice_once_mne_gets_it_right(
    tmp_path, monkeypatch, name, reader, write
):
    write(tmp_path / name, Session(VOLTS, TEN_TWENTY))
    assert_close(read_recording(tmp_path / name).raw.get_data("eeg"), VOLTS, 0.01)
    original = getattr(mne.io, reader)

    def repaired(*arguments, **options):
        raw = original(*arguments, **options)
        if name == "a.edf":
            raw._raw_extras[0]["units"][:] = 1e-6
        else:
            raw._cals[:14] *= 1e-6
            for channel in raw.info["chs"][:14]:
                channel["cal"] *= 1e-6
        assert_close(raw.get_data("eeg"), VOLTS, 0.01)
        return raw

    monkeypatch.setattr(mne.io, reader, repaired)
    assert_close(read_recording(tmp_path / name).raw.get_data("eeg"), VOLTS, 0.01)


def test_a_change_in_mnes_private_attribute_is_explained(tmp_path, monkeypatch):
    eeg_raw(seconds=2).export(tmp_path / "a.edf")
    read = mne.io.read_raw_edf

    def read_as_a_later_mne_might(*arguments, **options):
        raw = read(*arguments, **options)
        del raw._raw_extras[0]["units"]
        return raw

    monkeypatch.setattr(mne.io, "read_raw_edf", read_as_a_later_mne_might)
    with pytest.raises(mr.InputError, match=r"MNE .* no longer keeps the 'units'.*Upgrade"):
        read_recording(tmp_path / "a.edf")
