import json
import os

import numpy as np
import pytest

import manifoldreg as mr
from helpers import TEN_TWENTY, concerned, eeg_raw, work_done, write_eeg_folder
from manifoldreg import limits
from manifoldreg.jobs import store


@pytest.fixture
def build(build, tmp_path):
    def build_four(**settings):
        paper = {"cleaning": "paper", "segment_seconds": 5}
        cohort = build("{subject}_raw.fif", **paper | settings)
        return cohort, work_done(cohort)

    write_eeg_folder(tmp_path / "raw", 4)
    return build_four


def test_a_rerun_does_only_what_is_missing_or_stale(build, tmp_path):
    first, work = build()
    assert work == (4, 0, 0) and first.subjects == ["000", "001", "002", "003"]
    assert first.ch_names == TEN_TWENTY and first.covariances.shape == (4, 7, 14, 14)
    assert build()[1] == (0, 4, 0)

    (tmp_path / "out" / "000.npz").write_bytes(b"PK cut short")
    with pytest.raises(mr.InputError, match=r"000\.npz is truncated"):
        mr.load_cohort(tmp_path / "out")
    eeg_raw(99).save(tmp_path / "raw" / "001_raw.fif", overwrite=True)
    (tmp_path / "raw" / "002_raw.fif").unlink()
    second, work = build()
    assert work == (2, 2, 0)
    assert [(a == b).all() for a, b in zip(first.covariances, second.covariances)] == [
        True,
        False,
        True,
        True,
    ]


def test_changed_settings_never_mix(build, tmp_path):
    build()
    with pytest.raises(mr.InputError, match=r"segment_seconds was 5\.0, now 10\.0"):
        build(segment_seconds=10)
    (tmp_path / "raw" / "000_raw.fif").write_text("no longer readable")
    cohort, _ = build(segment_seconds=10, overwrite=True)
    assert (
        list(cohort.quality()["segments"]) == [4, 4, 4]
        and "cannot be read" in cohort.missing["000"]
    )


def test_the_same_setting_typed_another_way_is_no_change(build):
    build(segment_seconds=5)
    assert build(segment_seconds=5.0)[1] == (0, 4, 0)


def test_everyone_who_is_absent_or_odd_is_named(build, tmp_path):
    raw = tmp_path / "raw"
    (raw / "broken_raw.fif").write_text("not FIF")
    eeg_raw(5).apply_function(lambda x: 1e6 * x).save(raw / "loud_raw.fif")
    eeg_raw(6, sfreq=64).save(raw / "slow_raw.fif")
    low = eeg_raw(7)
    low[:, :] = np.random.default_rng(0).standard_normal((14, 3)) @ low.get_data()[:3]
    low.save(raw / "low_raw.fif")
    table = tmp_path / "table.csv"
    table.write_text(
        "id,age\nsub-000,30\n001,n/a\n002,50\nghost,60\nbroken,70\nloud,1\nlow,2\nslow,3\n"
    )
    cohort, _ = build(table=table)
    aged, _ = cohort.with_target("AGE")
    assert "broken_raw.fif cannot be read" in aged.missing["broken"]
    for kind, subjects in {
        "failed": ["broken"],
        "no_recording": ["ghost"],
        "no_value": ["001", "003"],
        "not_in_table": ["003"],
        "odd_power": ["loud"],
        "low_rank": ["low"],
        "above_nyquist_of_some": ["slow"],
    }.items():
        assert concerned(aged, kind) == subjects
    assert "Missing 2 (001, 003): no age" in aged.summary().warnings
    restored, work = build(exclude=["slow"])
    assert len(restored.bands) == len(cohort.bands) + 2 and work[0] == 0
    assert restored.participants.loc["000", "age"] == 30


def test_identifiers_cannot_leave_the_folder(tmp_path):
    paths = [
        store.Store(tmp_path).path(name) for name in ["..", "../x", "/etc/x", "a\\b", "é" * 300, ""]
    ]
    assert all(path.resolve().parent == tmp_path and len(path.name) < 255 for path in paths)
    assert len(set(paths)) == len(paths)


def test_foreign_files_are_not_overwritten(build, tmp_path):
    (tmp_path / "out").mkdir()
    np.savez(tmp_path / "out" / "001.npz", mine=np.ones(3))
    with pytest.raises(mr.InputError, match="would be overwritten"):
        build()
    (tmp_path / "out" / "manifest.json").write_text('{"name": "another tool"}')
    with pytest.raises(mr.InputError, match="not a manifoldreg cohort"):
        build()


def test_damaged_and_newer_manifests(build, tmp_path):
    build()
    path = tmp_path / "out" / "manifest.json"
    manifest = json.loads(path.read_text())
    for text, message in [
        (json.dumps(manifest | {"version": 3}), "Upgrade"),
        (json.dumps(manifest | {"layout": {}}), "do not fit"),
        (json.dumps(manifest)[:99], "damaged"),
    ]:
        path.write_text(text)
        with pytest.raises(mr.InputError, match=message):
            mr.load_cohort(path.parent)
    path.unlink()
    assert build()[1] == (0, 4, 0)


def test_a_full_disk_keeps_finished_subjects(build, tmp_path, monkeypatch):
    def fsync(_):
        if len(list((tmp_path / "out").glob("*.npz"))) == 2:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(mr.InputError, match="disk is full"):
            build()
    assert not list((tmp_path / "out").glob("*.partial"))
    assert list(mr.load_cohort(tmp_path / "out").missing) == ["002", "003"]
    assert build()[1] == (2, 2, 0)


def test_ready_made_arrays(tmp_path):
    X, table = np.arange(1.0, 4)[:, None, None] * np.eye(2), tmp_path / "table.csv"
    table.write_text("id,age\nc,3\na,1\nb,2\n")
    np.save(tmp_path / "X.npy", X)
    np.savez(tmp_path / "X.npz", X=X, subjects=["sub-a", "sub-b", "sub-c"])
    assert mr.load_cohort(tmp_path / "X.npy", table).subjects == ["c", "a", "b"]
    assert list(mr.load_cohort(tmp_path / "X.npz", table).participants["age"]) == [1, 2, 3]
    np.save(tmp_path / "X.npy", X[:2])
    with pytest.raises(mr.InputError, match="has 2 subjects, but the table has 3"):
        mr.load_cohort(tmp_path / "X.npy", table)


@pytest.mark.parametrize(
    ("subjects", "message"), [(limits.ARRAY_BYTES, "above the limit"), (10**6, "truncated")]
)
def test_a_header_that_claims_too_much_is_refused_unread(tmp_path, subjects, message):
    with (tmp_path / "X.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (subjects, 9, 9)}
        )
    with pytest.raises(mr.InputError, match=message):
        mr.load_cohort(tmp_path / "X.npy")
