"""Without its manifest, a cohort is recovered from its subjects' files."""

import numpy as np
import pytest

import manifoldreg as mr
from helpers import concerned, kinds, work_done, write_eeg_folder
from manifoldreg import storage

ALPHA = {"pattern": "{subject}_raw.fif", "bands": {"alpha": (8, 15)}}


@pytest.fixture
def in_batches(build, tmp_path):
    """A cohort of three, of whom the first no longer has a recording."""
    write_eeg_folder(tmp_path / "raw", seconds=6)
    cohort = build(**ALPHA)
    (tmp_path / "raw" / "000_raw.fif").unlink()
    return cohort


def test_the_advice_for_a_damaged_manifest_loses_nobody(build, tmp_path, in_batches):
    manifest = tmp_path / "out" / "manifest.json"
    manifest.write_bytes(manifest.read_bytes()[:300])
    with pytest.raises(mr.InputError, match="Delete it"):
        build(**ALPHA)
    manifest.unlink()
    np.savez(tmp_path / "out" / "mine.npz", x=1)
    loaded = mr.load_cohort(tmp_path / "out")
    assert "manifest_recovered" in kinds(loaded)
    again = build(**ALPHA)
    assert work_done(again) == (0, 3, 0)
    assert not kinds(again) & {"manifest_recovered", "not_recovered"}
    for cohort in (loaded, again):
        np.testing.assert_array_equal(cohort.covariances, in_batches.covariances)


def test_recovery_never_mixes_settings(build, tmp_path, in_batches):
    manifest = tmp_path / "out" / "manifest.json"
    manifest.unlink()
    with pytest.raises(mr.InputError, match="other settings"):
        build(**ALPHA, reject=False)
    build(**ALPHA, reject=False, overwrite=True)
    manifest.unlink()
    again = build(**ALPHA, reject=False)
    assert again.subjects == ["001", "002"] and concerned(again, "not_recovered") == ["000"]


def test_a_file_that_does_not_say_how_it_was_made_is_named_and_kept(build, tmp_path, in_batches):
    path = tmp_path / "out" / "000.npz"
    arrays, record = storage.read_record(path, "")
    del record["cohort"]
    path.write_bytes(storage.record_bytes(arrays, record))
    (tmp_path / "out" / "manifest.json").unlink()
    assert concerned(build(**ALPHA), "not_recovered") == ["000"] and path.exists()
