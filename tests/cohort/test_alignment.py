"""Every subject gets their own row of a table, however it is passed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import manifoldreg as mr
from helpers import ageing_cohort, write_eeg_folder

IDS = [f"sub-{number:02d}" for number in range(1, 21)]
FRAME = pd.DataFrame(
    {"participant_id": IDS, "age": np.arange(20, 40) + 1 / 3, "group": ["patient", None] * 10}
)


@pytest.fixture
def named(tmp_path):
    np.savez(tmp_path / "X.npz", covariances=ageing_cohort(20).covariances, subjects=IDS)
    return tmp_path / "X.npz"


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.sample(frac=1, random_state=0),
        FRAME.set_axis(range(500, 520)),
        FRAME.set_index("participant_id")[::-1],
        FRAME.set_index("participant_id").rename_axis(None),
        FRAME.rename(columns={"participant_id": "Code"}),
        FRAME.convert_dtypes(),
        pd.concat([FRAME, FRAME[:2]], ignore_index=True),
    ],
)
def test_a_dataframe_reads_like_its_file(named, tmp_path, frame):
    FRAME.to_csv(tmp_path / "table.csv", index=False)
    found, expected = (mr.load_cohort(named, table) for table in (frame, tmp_path / "table.csv"))
    pd.testing.assert_frame_equal(found.participants, expected.participants, check_exact=True)
    assert found.participants["age"].tolist() == FRAME["age"].tolist()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME[["age"]], "row numbers, but no identifiers"),
        (FRAME[["age"]][FRAME["age"] > 25], "row numbers, but no identifiers"),
        (pd.concat([FRAME, FRAME[:1].assign(age=3)]), "different values for sub-01"),
        (FRAME.set_index("participant_id").rename(index={"sub-02": "sub-01"}), "different values"),
    ],
)
def test_a_dataframe_that_cannot_be_matched_is_refused(named, frame, message):
    with pytest.raises(mr.InputError, match=message):
        mr.load_cohort(named, frame)


def test_a_dataframe_is_stored_with_a_cohort(build, tmp_path):
    write_eeg_folder(tmp_path / "raw", 2)
    frame = pd.DataFrame({"id": ["001", "000"], "age": [31, 30], "day": pd.Timestamp("2020")})
    options = {"pattern": "{subject}_raw.fif", "segment_seconds": 5, "participants": frame}
    mr.build_cohort(tmp_path / "raw", tmp_path / "out", **options)
    assert mr.load_cohort(tmp_path / "out").participants["age"].to_dict() == {"000": 30, "001": 31}


def test_an_array_without_names_follows_the_order_of_a_dataframe(tmp_path):
    np.save(path := tmp_path / "X.npy", ageing_cohort(20).covariances)
    assert mr.load_cohort(path, FRAME).subjects == IDS
    trials = pd.DataFrame({"subject": list("abcd") * 5, "age": [1, 2, 3, 4] * 5})
    scores = pd.DataFrame({"score": range(20, 0, -1), "age": 5})
    for frame in (trials, scores):
        assert mr.load_cohort(path, frame).participants.to_dict("list") == frame.to_dict("list")


def test_masks_and_tables_with_names_are_matched_by_them():
    cohort = ageing_cohort(10)
    ages = cohort.participants["age"]
    older = cohort.keep(ages.sort_values() > 50, "young")
    assert older.subjects == list(ages.index[ages > 50]) == list(older.participants.index)
    assert (older.covariances == cohort.covariances[ages > 50]).all()
    assert replace(cohort, participants=cohort.participants[::-1]).participants["age"].equals(ages)
    for mask, message in [(ages[1:] > 50, "but not s0"), (np.arange(10), "True or False")]:
        with pytest.raises(mr.InputError, match=message):
            cohort.keep(mask, "young")


def test_compare_methods_matches_targets_and_groups_by_name():
    cohort = ageing_cohort(12, family=np.arange(12) // 3)
    table, options = cohort.participants, {"subjects": cohort.subjects, "cv": 4}
    found, expected = (
        mr.compare_methods(cohort.covariances, t["age"], ["chance"], groups=t["family"], **options)
        for t in (table.sort_values("age"), table)
    )
    pd.testing.assert_frame_equal(found.predictions, expected.predictions)
