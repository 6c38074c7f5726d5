import json
import warnings
from datetime import UTC, datetime

import mne
import mne_bids
import numpy as np
import pytest

import baselines
import manifoldreg as mr
import writers
from helpers import (
    ONLY_FILTERED,
    TEN_TWENTY,
    assert_close,
    eeg_raw,
    kinds,
    work_done,
)
from manifoldreg.cohort.acquisition import acquisition_table
from manifoldreg.recordings.discovery import find_recordings
from manifoldreg.recordings.reading import read_recording
from manifoldreg.simulation.head import magnetometer_info

BANDS = {"theta": (4, 8), "beta": (15, 26)}


def write(root, name, content):
    (root / name).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        (root / name).write_text(content)
    else:
        content.save(root / name, fmt="double")
    return root / name


def statuses(*bad):
    rows = (f"{name}\tEEG\t{'bad' if name in bad else 'good'}\n" for name in TEN_TWENTY)
    return "name\ttype\tstatus\n" + "".join(rows)


@pytest.mark.parametrize("kind", ["BrainVision", "EDF", "EEGLAB"])
def test_a_tree_from_mne_bids_gives_what_it_and_plain_mne_give(build, tmp_path, kind):
    montage = mne.channels.make_standard_montage("easycap-M10")
    montage.rename_channels({name: f"P{name}x" for name in montage.ch_names})
    raw = eeg_raw(names=[*montage.ch_names, "belt", "eye"])
    raw.set_channel_types({"belt": "resp", "eye": "eog"}).set_montage(montage)
    raw.info["bads"] = ["P7x"]
    raw.set_annotations(mne.Annotations([11, 22], [2, 0], ["BAD_cough", "eyes open"]))
    path = mne_bids.BIDSPath("01", "a", "rest", root=tmp_path / "raw", datatype="eeg")
    with warnings.catch_warnings(action="ignore"):
        mne_bids.write_raw_bids(raw, path, allow_preload=True, format=kind, verbose="error")
        theirs = mne_bids.read_raw_bids(path, verbose="error").load_data()
    theirs = theirs.pick("eeg").interpolate_bads().set_eeg_reference()
    cohort = build(bands=BANDS, **ONLY_FILTERED)
    assert cohort.ch_names == theirs.ch_names and "age" in cohort.participants
    expected = baselines.band_covariances(theirs, [], 5, BANDS)
    assert baselines.relative_error(cohort.covariances[0], expected) < 1e-3
    assert (
        "interpolated at the positions of electrodes.tsv: P7x" in cohort.quality()["notes"].iloc[0]
    )


@pytest.mark.parametrize(
    ("sidecars", "bads"),
    [
        ({"task-rest_channels.tsv": "C3"}, ["C3"]),
        ({"channels.tsv": "C3"}, ["C3"]),
        ({"sub-1/sub-1_channels.tsv": "C3"}, ["C3"]),
        ({"sub-1/ses-a/sub-1_ses-a_task-rest_channels.tsv": "C3"}, ["C3"]),
        ({"sub-1/ses-a/eeg/sub-1_ses-a_task-rest_run-1_channels.tsv": "C3"}, ["C3"]),
        ({"task-rest_channels.tsv": "C3", "sub-1/sub-1_channels.tsv": "C4"}, ["C4"]),
        ({"task-faces_channels.tsv": "C3", "sub-10_channels.tsv": "C3"}, []),
        ({"sub-1/ses-a/eeg/sub-1_ses-a_task-rest_run-2_channels.tsv": "C3"}, []),
        ({"sub-1/ses-a/eeg/sub-1_ses-a_task-rest_acq-x_channels.tsv": "C3"}, []),
        ({"../channels.tsv": "C3", "old_channels.tsv": "C3"}, []),
    ],
)
def test_the_inheritance_principle(tmp_path, sidecars, bads):
    root = tmp_path / "tree"
    path = write(root, "sub-1/ses-a/eeg/sub-1_ses-a_task-rest_run-01_eeg.fif", eeg_raw(seconds=1))
    for name, bad in sidecars.items():
        write(root, name, statuses(bad))
    assert read_recording(path).raw.info["bads"] == bads


def test_events_add_to_the_files_own_marks(tmp_path):
    """read_raw_bids would replace the file's marks, and so lose the pause."""
    session = writers.Session(eeg_raw().get_data(), TEN_TWENTY, pauses=[10])
    writers.brainvision(tmp_path / "sub-1_task-rest_eeg.vhdr", session)
    events = "onset\tduration\ttrial_type\n20\t3\tBAD_drowsy\n30\t99\tboundary\n35\tn/a\tgo\n"
    write(tmp_path, "sub-1_task-rest_events.tsv", events)
    marks = read_recording(tmp_path / "sub-1_task-rest_eeg.vhdr").raw.annotations
    found = {(mark["onset"], mark["duration"], mark["description"]) for mark in marks}
    assert found >= {(10, 0, "EDGE boundary"), (20, 3, "BAD_drowsy"), (30, 0, "EDGE boundary")}


def test_json_is_merged_over_levels(build, tmp_path):
    raw = eeg_raw()
    under_o1 = raw.copy().set_eeg_reference(["O1"])
    root = tmp_path / "raw"
    for subject, signal in {
        "1": raw,
        "2": under_o1,
        "3": under_o1.copy().drop_channels("O1"),
    }.items():
        write(root, f"sub-{subject}/eeg/sub-{subject}_task-rest_eeg.fif", signal)
        write(root, f"sub-{subject}/eeg/sub-{subject}_task-rest_eeg.json", '{"TaskName": "rest"}')
    write(root, "task-rest_eeg.json", '{"EEGReference": "electrode O1"}')
    covariances = build(bands=BANDS).covariances
    assert_close(covariances, covariances[[0, 0, 0]], 1e-9)


def test_a_sidecars_rate_and_types_are_obeyed(build, tmp_path):
    write(tmp_path / "raw", "sub-1_eeg.fif", eeg_raw(names=["C3", "C4", "O1", "T1", "Fp1"]))
    rows = "".join(f"{name}\tEEG\t40\n" for name in ["C3", "C4", "O1", "T1"]) + "Fp1\tVEOG\t128\n"
    write(tmp_path / "raw", "sub-1_channels.tsv", "name\ttype\tsampling_frequency\n" + rows)
    cohort = build(bands=BANDS)
    assert (cohort.ch_names, list(cohort.bands)) == (["C3", "C4", "O1", "T1"], ["theta"])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("sub-1/sub-1_channels.tsv", statuses("C3")),
        ("sub-1/eeg/sub-1_task-rest_events.tsv", "onset\tduration\ttrial_type\n1\t1\tBAD_x\n"),
        ("sub-1/eeg/sub-1_electrodes.tsv", "name\tx\ty\tz\n"),
        ("sub-1/eeg/sub-1_task-rest_eeg.json", "{}"),
    ],
)
def test_a_changed_sidecar_makes_only_its_person_stale(build, tmp_path, name, content):
    for subject in "12":
        write(tmp_path / "raw", f"sub-{subject}/eeg/sub-{subject}_task-rest_eeg.fif", eeg_raw())
    build(bands=BANDS)
    write(tmp_path / "raw", name, content)
    assert work_done(build(bands=BANDS)) == (1, 1, 0)


def test_the_datasets_table_is_found_but_never_replaces_the_users(build, tmp_path):
    root = tmp_path / "raw"
    write(root, "derivatives/clean/sub-1/eeg/sub-1_task-rest_eeg.fif", eeg_raw())
    write(root, "participants.tsv", "participant_id\tage\nsub-1\t30\n")
    assert build(root="raw/derivatives/clean").participants["age"].tolist() == [30]
    write(root, "participants.tsv", "participant_id\tage\nsub-1\t31\nsub-1\t32\n")
    cohort = build()
    assert "age" not in cohort.participants and "table_not_used" in kinds(cohort)
    write(root, "participants.tsv", "participant_id\tage\nsub-1\t31\n")
    assert build().participants["age"].tolist() == [31]
    build(table=mr.read_participants(write(tmp_path, "mine.csv", "id,age\n1,50\n")))
    cohort = build()
    assert cohort.participants["age"].tolist() == [50] and "earlier_table" in kinds(cohort)


def test_empty_rooms(tmp_path):
    def put(subject, day, task="rest", session=None):
        raw = mne.io.RawArray(np.zeros((102, 10)), magnetometer_info())
        raw.set_meas_date(datetime(2020, 1, day, tzinfo=UTC))
        path = mne_bids.BIDSPath(subject, session, task, root=tmp_path, datatype="meg")
        with warnings.catch_warnings(action="ignore"):
            return mne_bids.write_raw_bids(
                raw, path, allow_preload=True, format="FIF", verbose="error"
            ).fpath

    early, late = (put("emptyroom", day, "noise", f"202001{day}") for day in (10, 20))
    named, _, _ = put("named", 11), put("own", 11), put("dated", 18)
    association = {"AssociatedEmptyRoom": f"bids::{late.relative_to(tmp_path)}"}
    named.with_suffix(".json").write_text(json.dumps(association))
    own, _ = put("own", 11, "noise"), put("sooner", 12)
    rooms = find_recordings(tmp_path).empty_rooms
    assert rooms == {"named": late, "own": own, "dated": late, "sooner": early}


@pytest.mark.parametrize(
    "filters, expected",
    [
        ({"LowpassFilter": {"CutoffFrequency": 30}}, ["none", "30 Hz", "none"]),
        ({"Highpass RC filter": {"Half amplitude cutoff (Hz)": 0.0159, "Roll-off": "6dB/Octave"}},
         ["0.016 Hz", "none", "none"]),
        ({"Anti-aliasing filter": {"half-amplitude cutoff (Hz)": 500}}, ["none", "none", "none"]),
        ({"high-pass": "0.5 Hz", "low-pass": {"order": 4, "cutoff": "40"}},
         ["0.5 Hz", "40 Hz", "none"]),
        ({"Bandpass": {"LowCutoff": 1, "HighCutoff": 45}}, ["1 Hz", "45 Hz", "none"]),
        ({"Highpass": "n/a", "Notch": {"Frequency": 50}},
         ["none", "none", 'Notch {"Frequency": 50}']),
        ({"Highpass": {"TimeConstant": 10}}, ["none", "none", 'Highpass {"TimeConstant": 10}']),
        ("n/a", ["none", "none", "none"]),
    ],
)  # fmt: skip
@pytest.mark.parametrize("key", ["SoftwareFilters", "HardwareFilters"])
def test_the_json_sidecars_filters_are_read_and_never_guessed(tmp_path, key, filters, expected):
    path = tmp_path / "sub-1" / "eeg" / "sub-1_task-rest_eeg.fif"
    path.parent.mkdir(parents=True)
    eeg_raw(seconds=6).save(path)
    path.with_suffix(".json").write_text(json.dumps({key: filters}))
    stated = acquisition_table(
        mr.build_cohort(tmp_path, bands={"alpha": (8, 15)}).provenance.records
    )
    assert stated.filter(like="filter").iloc[0].tolist() == expected
