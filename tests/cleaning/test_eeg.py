import mne
import numpy as np
import pytest

import baselines
import manifoldreg as mr
from helpers import (
    ONLY_FILTERED,
    TEN_TWENTY,
    assert_close,
    eeg_raw,
    kinds,
)
from manifoldreg.cleaning.recipe import process_subject
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.recordings.discovery import Recording

BANDS = {"theta": (4, 8), "beta": (15, 26)}


@pytest.fixture
def process(tmp_path):
    def process(*raws, name="a_raw.fif", names=TEN_TWENTY, **settings):
        paths = [tmp_path / f"{'x' * number}{name}" for number in range(len(raws))]
        for raw, path in zip(raws, paths):
            if path.suffix == ".fif":
                raw.save(path, fmt="double", overwrite=True)
            else:
                raw.export(path, verbose="error")
        recipe = Preprocessing(**ONLY_FILTERED | {"bands": BANDS} | settings)
        arrays, record = process_subject([Recording(path) for path in paths], recipe, "eeg", names)
        return arrays["covariances"], record

    return process


def test_the_recipe_matches_plain_mne_and_autoreject(process):
    raw = eeg_raw(seconds=61)
    raw[3, 2000:2100] = 1e-3
    raw.annotations.append(41, 1, "BAD_movement")
    ours, record = process(raw, reject=True)
    dropped = baselines.rejected_segments(raw.set_eeg_reference(), 5)
    assert record["runs"][0]["dropped"] == dropped and {3, 8} <= set(dropped)
    assert baselines.relative_error(ours, baselines.band_covariances(raw, dropped, 5, BANDS)) < 0.01


@pytest.mark.parametrize("extension", ["edf", "bdf", "vhdr", "set", "fif"])
def test_a_clinics_file_gives_the_same_as_a_clean_one(process, extension):
    clean = eeg_raw()
    others = eeg_raw(9, names=["EKG1", "EOG L", "EEG A1-REF", "Photic", "Status2"])
    messy = clean.copy().reorder_channels(TEN_TWENTY[::-1]).add_channels([others])
    messy.rename_channels({n: f"EEG {n.upper()}-REF".replace("T7", "T3") for n in TEN_TWENTY})
    ours, record = process(messy, name=f"é b_raw.{extension}")
    assert_close(ours, process(clean)[0], 1e-3)
    assert record["rank"] == 13 and "EKG1" in record["findings"][0]["facts"]["channels"]


@pytest.mark.parametrize("fault", ["marked", "flat", "nan", "missing", "sidecar"])
def test_a_lost_channel_is_interpolated_as_mne_does(process, tmp_path, fault):
    raw, expected = eeg_raw(), eeg_raw().set_montage("colin27_1005")
    expected.info["bads"] = ["C3"]
    expected.interpolate_bads(origin=(0, 0, 0.04))
    if fault == "marked":
        raw.info["bads"] = ["C3"]
    elif fault == "missing":
        raw.drop_channels("C3")
    elif fault == "sidecar":
        (tmp_path / "sub-1_channels.tsv").write_text("name\ttype\tstatus\nC3\tEEG\tbad\n")
    else:
        raw["C3", :] = {"flat": 3e-4, "nan": np.nan}[fault]
    ours, record = process(raw, name="sub-1_eeg.fif")
    assert_close(ours, process(expected)[0], 1e-6)
    assert [each["facts"] for each in record["findings"]] == [{"channels": ["C3"]}]


@pytest.mark.parametrize("filler", [0.0, 0.01, np.nan])
def test_padding_changes_nothing(process, filler):
    raw = eeg_raw()
    padded = np.pad(raw.get_data(), [(0, 0), (300, 1500)], constant_values=filler)
    ours, record = process(mne.io.RawArray(padded, raw.info))
    assert_close(ours, process(raw)[0], 1e-9)
    assert "flat_stretches" in kinds(record)


def test_a_nan_stretch_in_one_channel_is_cut_out(process):
    raw = eeg_raw()
    expected, _ = process(raw.copy().crop(0, 10, include_tmax=False), raw.copy().crop(15))
    raw[2, 1280:1920] = np.nan
    assert_close(process(raw)[0], expected, 1e-9)


def test_runs_are_pooled_by_time_and_an_unusable_one_is_named(process):
    long, short = eeg_raw(0, 30), eeg_raw(1, 10, 200)
    pooled, record = process(long, short, eeg_raw(2, 3))
    assert_close(pooled, 0.75 * process(long)[0] + 0.25 * process(short)[0], 1e-12)
    assert record["findings"][0]["facts"]["file"] == "xxa_raw.fif"


def test_meg_in_the_same_file_is_not_mixed_in(process):
    meg = mne.io.RawArray(np.ones((2, 40 * 128)), mne.create_info(["MEG1", "MEG2"], 128, "mag"))
    both = meg.add_channels([eeg_raw()], force_update_info=True)
    assert_close(process(both)[0], process(eeg_raw())[0], 1e-12)


def test_what_cannot_be_mended_is_refused(process):
    with pytest.raises(mr.InputError, match=r"lasts 3\.0 s.*Lower segment_seconds"):
        process(eeg_raw(seconds=3))
    with pytest.raises(mr.InputError, match="more than a quarter"):
        process(eeg_raw(names=TEN_TWENTY[:8]))
    numbered = [f"A{number}" for number in range(1, 9)]
    assert process(eeg_raw(names=numbered), names=numbered)[1]["findings"] == []
    with pytest.raises(mr.InputError, match="without positions"):
        process(eeg_raw(names=numbered[1:]), names=numbered)
    with pytest.raises(mr.InputError, match="name the same place"):
        process(eeg_raw(names=[*TEN_TWENTY, "T3"]))
    with pytest.raises(mr.InputError, match="flat or NaN throughout"):
        process(eeg_raw().apply_function(lambda x: 0 * x))


def test_an_origin_in_millimetres_is_refused():
    with pytest.raises(mr.InputError, match="metres"):
        Preprocessing(origin=[0, 0, 40])


def test_a_stuck_channel_does_not_hide_a_reference_of_zeros(process):
    raw = eeg_raw()
    data = raw.get_data()
    data -= data[TEN_TWENTY.index("Cz")]
    data[0] = 2.0**-13  # a power of two, so that its standard deviation is exactly zero
    _, record = process(mne.io.RawArray(data, raw.info))
    assert "reference_channel" in kinds(record)
    assert record["runs"][0]["interpolated"] == [TEN_TWENTY[0]]
