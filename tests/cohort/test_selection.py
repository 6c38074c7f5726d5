"""What selects the recordings is a setting of the cohort."""

import numpy as np
import pytest

import manifoldreg as mr
from helpers import eeg_raw

# For each setting: the part of a file's name, and the value that selects it.
KINDS = {
    "task": ("task-{}", "{}"),
    "acquisition": ("task-rest_acq-{}", "{}"),
    "session": ("ses-{}_task-rest", "{}"),
    "pattern": ("task-{}", "{{subject}}_task-{}_eeg.fif"),
}


@pytest.fixture
def write(build, tmp_path):
    def write(part, **subjects):
        for label, numbers in subjects.items():
            for number in numbers:
                raw = eeg_raw([number, len(label)], seconds=10)
                raw.save(tmp_path / "raw" / f"sub-{number}_{part.format(label)}_eeg.fif")

    return write


@pytest.fixture
def run(tmp_path):
    def run(out="out", root="raw", **settings):
        return mr.build_cohort(
            tmp_path / root, tmp_path / out, bands={"a": [8, 15]}, segment_seconds=5, **settings
        )

    return run


@pytest.mark.parametrize("setting", KINDS)
def test_another_selection_never_overwrites_or_mixes(write, run, tmp_path, setting):
    part, value = KINDS[setting]
    write(part, closed=[1, 2, 3], open=[1, 2])
    closed = run(**{setting: value.format("closed")})
    assert getattr(closed.provenance.build, setting) == value.format("closed")
    with pytest.raises(
        mr.InputError, match=r"another task.*sub-1 was read from .*closed.*overwrite"
    ):
        run(**{setting: value.format("open")})
    assert np.array_equal(mr.load_cohort(tmp_path / "out").covariances, closed.covariances)
    replaced, fresh = (
        run(out, overwrite=True, **{setting: value.format("open")}) for out in ("out", "new")
    )
    assert replaced.subjects == ["sub-1", "sub-2"]
    assert np.array_equal(replaced.covariances, fresh.covariances)


def test_another_task_from_a_moved_folder_keeps_nobody_of_the_old_one(write, run, tmp_path):
    write("task-{}", closed=[1, 2, 3], open=[1, 2])
    run(task="closed")
    (tmp_path / "raw").rename(tmp_path / "moved")
    assert run(root="moved", task="open", overwrite=True).subjects == ["sub-1", "sub-2"]


def test_a_selection_that_only_adds_goes_on(write, run):
    write("ses-{}_task-rest", a=[1, 2], bb=[1, 2])
    run(session="a", sessions="separate")
    assert len(run(session="bb", sessions="separate").subjects) == 4
    assert "0 computed" in run(task="rest", sessions="separate").summary()


def test_acquisitions_need_a_choice(write, run, tmp_path):
    write("task-rest_acq-{}", closed=[1, 2], open=[1, 2, 3])
    with pytest.raises(
        mr.InputError, match=r"several acquisitions: closed, open\. Set acquisition"
    ):
        run()
    assert "differ in their" not in run(acquisition="open").summary()
    run("pooled", acquisition="all")
    assert "acquisition (closed in 2, open in 3)" in mr.load_cohort(tmp_path / "pooled").summary()


def test_subjects_with_different_acquisitions_or_tasks_are_named_in_the_summary(write, run):
    write("task-rest_acq-{}", closed=[1, 2], open=[3])
    assert "differ in their acquisition (closed in 2, open in 1)" in run().summary()
    write("task-{}", sleep=[4])
    assert "differ in their task (rest in 3, sleep in 1)" in run(task="sleep").summary()


def test_another_selection_is_seen_in_the_last_of_many_runs(write, run, tmp_path):
    write("ses-a_task-rest_run-{}", **{f"{number:02d}": [1] for number in range(1, 14)})
    run(session="a")
    moved = (tmp_path / "raw").rename(tmp_path / "moved")
    last = max(moved.iterdir())
    last.rename(last.with_name(last.name.replace("ses-a", "ses-b")))
    with pytest.raises(mr.InputError, match=r"another task.*sub-1 was read from"):
        run(root="moved")
