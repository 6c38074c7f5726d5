"""Headers say which files make a recording, and how long it was."""

import json

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import manifoldreg as mr
import writers
from helpers import TEN_TWENTY, assert_close, concerned, eeg_raw, recording_notes, work_done

QUICK = {"bands": {"alpha": (8, 15)}, "cleaning": "none"}


def session(seed=0, seconds=20, **marks):
    return writers.Session(eeg_raw(seed, seconds).get_data(), TEN_TWENTY, **marks)


def seconds(cohort):
    return cohort.times["seconds"].to_dict()


def save_split(path, **options):
    """200 s in several files."""
    eeg_raw(seconds=200).save(path, split_size="1.6MB", verbose="error", **options)
    assert len(list(path.parent.iterdir())) > 2


def test_numbered_files_that_continue_nothing_are_recordings(build, tmp_path):
    for seed, name in enumerate(["F12", "F12-1", "F12-2"]):
        writers.fif(tmp_path / "raw" / f"{name}.fif", session(seed))
    assert seconds(build("{subject}.fif", **QUICK)) == {"F12": 20, "F12-1": 20, "F12-2": 20}
    writers.fif(tmp_path / "raw" / "new.fif", session(9))
    (tmp_path / "raw" / "new.fif").replace(tmp_path / "raw" / "F12-1.fif")
    assert work_done(build("{subject}.fif", **QUICK)) == (1, 2, 0)


@pytest.mark.parametrize("extension", ["fif", "edf"])
def test_bids_splits_that_are_not_linked_are_pooled(build, tmp_path, extension):
    for split in (1, 2):
        path = tmp_path / "raw" / f"sub-1_task-rest_split-0{split}_eeg.{extension}"
        getattr(writers, extension)(path, session(split))
    assert seconds(build(**QUICK)) == {"sub-1": 40}


def test_the_parts_of_a_split_file_count_once_whatever_their_names(build, tmp_path):
    folder = tmp_path / "raw"
    save_split(folder / "rec.fif")
    (folder / "rec.fif").rename(folder / "P1.fif")
    assert seconds(build("{subject}.fif", **QUICK)) == {"P1": 200}
    (folder / "rec-1.fif").touch()
    assert work_done(build("{subject}.fif", **QUICK)) == (1, 0, 0)
    listed = sorted(folder.iterdir())
    assert seconds(mr.build_cohort({"a": listed + listed}, **QUICK)) == {"a": 200}
    with pytest.raises(mr.InputError, match="part of another"):
        mr.build_cohort({path.stem: path for path in listed}, **QUICK)


def write_with_data_file(folder, extension, seed):
    if extension == "vhdr":
        for old in folder.glob("rec.*"):
            old.unlink()
        writers.brainvision(folder / "rec.vhdr", session(seed))
        return
    writers.eeglab(folder / "rec.set", session(seed))
    fields = {key: value for key, value in loadmat(folder / "rec.set").items() if key[0] != "_"}
    fields["data"].T.astype("<f4").tofile(folder / "rec.fdt")
    savemat(folder / "rec.set", fields | {"data": "rec.fdt"})


@pytest.mark.parametrize("extension", ["vhdr", "set"])
def test_the_data_file_of_a_renamed_header_is_watched(build, tmp_path, extension):
    folder = tmp_path / "raw"
    header = folder / f"rec.{extension}"
    write_with_data_file(folder, extension, 1)
    header.rename(header.with_stem("P01"))
    assert build("{subject}.*", **QUICK).missing == {}
    write_with_data_file(folder, extension, 2)
    both = mr.build_cohort({"a": [header, header.with_stem("P01")]}, **QUICK)
    assert seconds(both) == {"a": 20}
    header.unlink()
    assert_close(build("{subject}.*", **QUICK).covariances, both.covariances, 1e-9)


@pytest.mark.parametrize("kind", ["edf", "bdf", "markers", "sidecar"])
def test_what_a_file_has_lost_counts_as_not_kept(tmp_path, kind):
    path = tmp_path / f"a_eeg.{kind if kind.endswith('df') else 'vhdr'}"
    if kind.endswith("df"):
        writers.edf(path, session(seconds=80))
    else:
        writers.brainvision(path, session(seconds=80, pauses=[79] if kind == "markers" else []))
    if kind == "sidecar":
        path.with_suffix(".json").write_text(json.dumps({"RecordingDuration": 80}))
    assert not mr.build_cohort({"a": path}, **QUICK).flags
    samples = path if kind.endswith("df") else path.with_suffix(".eeg")
    samples.write_bytes(samples.read_bytes()[: samples.stat().st_size // 8])
    cohort = mr.build_cohort({"a": path}, **QUICK)
    assert concerned(cohort, "little_kept") == ["a"]
    np.testing.assert_allclose(cohort.share_kept(), 1 / 8, atol=0.02)
    assert recording_notes(cohort, "cut_short")["a"]["stated"] == pytest.approx(80, abs=1)


def test_a_fif_file_that_breaks_off_is_flagged(tmp_path):
    path = tmp_path / "a_raw.fif"
    eeg_raw(seconds=20).save(path)
    content = path.read_bytes()
    buffer_bytes = 16 + 128 * len(TEN_TWENTY) * 4
    first_buffer = content.index((300).to_bytes(4) + (4).to_bytes(4))  # its tag and its type
    path.write_bytes(content[: first_buffer + 15 * buffer_bytes])
    assert concerned(mr.build_cohort({"a": path}, **QUICK), "unknown_loss") == ["a"]
