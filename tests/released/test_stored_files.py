"""What each release stored must open in this one. The folders here are named by commit."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import manifoldreg as mr
from helpers import assert_close
from released.study import NAMES, SETTINGS, write_bids_study, write_study, write_visits

FIRST = Path(__file__).parent / "5657efd"
SECOND = Path(__file__).parent / "b04aad5"
THIRD = Path(__file__).parent / "331af97"
FOURTH = Path(__file__).parent / "9956522"


def test_cohorts_open_whole():
    cohort = mr.load_cohort(FIRST / "cohort")
    stored = [np.load(FIRST / "cohort" / f"s{n:02d}.npz")["covariances"] for n in range(12)]
    assert (cohort.covariances == stored).all() and cohort.ch_names == NAMES
    assert list(cohort.participants["age"]) == list(range(20, 80, 5))
    assert cohort.average_reference and not cohort.notes and (cohort.quality()["kept"] > 0).all()
    power = np.load(FIRST / "meg_cohort" / "source" / "sub-CC900001.npz")["power"]
    assert (mr.load_cohort(FIRST / "meg_cohort").source_power == power).all()


@pytest.fixture
def rebuild(build, tmp_path):
    shutil.copytree(FIRST / "cohort", tmp_path / "out")
    write_study(tmp_path / "raw")
    return lambda: build("{subject}_raw.fif", cleaning="paper", **SETTINGS)


def test_the_same_command_reads_everyone_again_and_finds_the_same(rebuild, build):
    assert_close(rebuild().covariances, mr.load_cohort(FIRST / "cohort").covariances, 1e-9)
    assert "12 read again" in build.notes
    assert "earlier release" not in rebuild().summary() and "0 computed" in build.notes


def test_people_who_cannot_be_read_again_are_kept_and_named(rebuild, tmp_path):
    (tmp_path / "raw" / "s03_raw.fif").unlink()
    (tmp_path / "raw" / "s04_raw.fif").unlink()
    (tmp_path / "raw" / "s04_raw.fif").symlink_to(".git/annex/objects/dropped")
    for _ in range(2):
        cohort = rebuild()
        assert len(cohort.subjects) == 12 and "2 were read by an earlier release" in cohort.notes[0]
        assert "s03, s04" in cohort.notes[0]


def test_people_stored_with_other_channels_are_not_mixed_in(rebuild, tmp_path):
    path = tmp_path / "out" / "manifest.json"
    manifest = json.loads(path.read_text())
    manifest["layout"]["ch_names"][-1] = "Snore"
    path.write_text(json.dumps(manifest))
    (tmp_path / "raw" / "s03_raw.fif").unlink()
    cohort = rebuild()
    assert cohort.ch_names == NAMES and "other channels" in cohort.missing["s03"]
    assert (tmp_path / "out" / "s03.npz").exists()


@pytest.mark.parametrize("embedding", ["geometric", "wasserstein", "logdiag", "euclidean"])
def test_models_predict_the_same(tmp_path, embedding):
    expected = pd.read_csv(FIRST / "models" / f"{embedding}.csv", keep_default_na=False)
    model = mr.load_model(FIRST / "models" / f"{embedding}.npz")
    model.save(tmp_path / "again.npz")
    for each in (model, mr.load_model(tmp_path / "again.npz")):
        table = each.predict(FIRST / "cohort")
        pd.testing.assert_frame_equal(table[expected.columns], expected, rtol=1e-7, atol=1e-7)
        assert "cannot recognise its training subjects" in table.attrs["notes"][0]


def test_the_second_releases_cohort_opens_whole_and_goes_on_pooling(build, tmp_path):
    cohort = mr.load_cohort(SECOND / "cohort")
    stored = [np.load(SECOND / "cohort" / f"{name}.npz")["covariances"] for name in cohort.subjects]
    assert len(stored) == 16 and (cohort.covariances == stored).all()
    assert cohort.participants["age"].tolist() == list(np.repeat(range(20, 70, 7), 2))
    shutil.copytree(SECOND / "cohort", tmp_path / "out")
    write_bids_study(tmp_path / "raw")
    for _ in range(2):
        again = mr.build_cohort(tmp_path / "raw", tmp_path / "out", sessions="separate", **SETTINGS)
        assert_close(again.covariances, cohort.covariances, 1e-5)
        assert "differ in their acquisition (a in 16, b in 16)" in again.summary()


@pytest.mark.parametrize("name", ["multiscale", "classes", "covariates", "geometric"])
def test_the_second_releases_models_predict_the_same(tmp_path, name):
    expected = pd.read_csv(SECOND / "models" / f"{name}.csv", keep_default_na=False)
    model = mr.load_model(SECOND / "models" / f"{name}.npz")
    model.save(tmp_path / "again.npz")
    for each in (model, mr.load_model(tmp_path / "again.npz")):
        table = each.predict(SECOND / "cohort", 0.8)
        pd.testing.assert_frame_equal(table, expected, rtol=1e-7, atol=1e-7)
        assert "from 11 recordings" in repr(each)
        assert "recognises only the very recordings" in table.attrs["notes"][0]


def test_the_third_releases_cohort_opens_whole_and_can_be_built_again(build, tmp_path):
    cohort = mr.load_cohort(THIRD / "cohort")
    stored = [np.load(THIRD / "cohort" / f"{name}.npz")["covariances"] for name in cohort.subjects]
    assert len(stored) == 28 and (cohort.covariances == stored).all()
    assert cohort.participants["age"].tolist() == list(range(20, 76, 2))
    shutil.copytree(THIRD / "cohort", tmp_path / "out")
    write_visits(tmp_path / "raw")
    again = mr.build_cohort(
        tmp_path / "raw", tmp_path / "out", sessions="separate", bands=SETTINGS["bands"]
    )
    assert_close(again.covariances, cohort.covariances, 1e-5)
    pd.testing.assert_frame_equal(again.participants, cohort.participants)


@pytest.mark.parametrize(
    "name", ["multiscale", "classes", "covariates", "completed", "supervised", "wasserstein"]
)
def test_the_third_releases_models_predict_the_same(tmp_path, name):
    expected = pd.read_csv(THIRD / "models" / f"{name}.csv", keep_default_na=False)
    model = mr.load_model(THIRD / "models" / f"{name}.npz")
    model.save(tmp_path / "again.npz")
    for each in (model, mr.load_model(tmp_path / "again.npz")):
        tables = [each.predict(THIRD / cohort) for cohort in ("cohort", "new_cohort")]
        table = pd.concat(tables, ignore_index=True)
        pd.testing.assert_frame_equal(table, expected, rtol=1e-7, atol=1e-7)


def test_the_third_releases_model_takes_a_raw_recording(build, tmp_path):
    write_visits(tmp_path / "raw", count=3, seed=3)
    expected = pd.read_csv(THIRD / "models" / "multiscale.csv", index_col="subject")
    (recording,) = tmp_path.glob("raw/sub-301/ses-2/eeg/*.fif")
    table = mr.load_model(THIRD / "models" / "multiscale.npz").predict(recording)
    assert_close(table["y_pred"].item(), expected.loc["sub-301_ses-2", "y_pred"], 1e-5)
    assert "cleaned by a newer release" in " ".join(table.attrs["notes"])
    stored = mr.load_model(THIRD / "models" / "multiscale.npz").predict(THIRD / "new_cohort")
    assert "cleaned by" not in " ".join(stored.attrs["notes"])


def test_the_fourth_releases_cohort_opens_whole():
    cohort = mr.load_cohort(FOURTH / "cohort")
    stored = [np.load(FOURTH / "cohort" / f"{name}.npz")["covariances"] for name in cohort.subjects]
    assert len(stored) == 28 and (cohort.covariances == stored).all()
    assert cohort.participants["age"].tolist() == list(range(20, 76, 2))


@pytest.mark.parametrize("name", ["saved_cohort", "saved_merged", "saved_source", "saved_arrays"])
def test_the_fourth_releases_saved_cohorts_open_whole(name):
    cohort = mr.load_cohort(FOURTH / name)
    file = np.load(FOURTH / name / "saved_cohort.npz")
    stored = json.loads(str(file["metadata"]))["cohort"]
    assert (cohort.covariances == file["covariances"]).all()
    assert np.array_equal(cohort.source_power, file.get("source_power"))
    for attribute in ("subjects", "ch_names", "sensor", "missing", "units"):
        assert getattr(cohort, attribute) == stored.get(attribute)
    table = pd.DataFrame(**stored["participants"]).rename_axis("subject")
    pd.testing.assert_frame_equal(cohort.participants, table)


@pytest.mark.parametrize("name", ["multikernel", "classes", "covariates", "geometric"])
def test_the_fourth_releases_models_predict_the_same(tmp_path, name):
    expected = pd.read_csv(FOURTH / "models" / f"{name}.csv", keep_default_na=False)
    model = mr.load_model(FOURTH / "models" / f"{name}.npz")
    model.save(tmp_path / "again.npz")
    for each in (model, mr.load_model(tmp_path / "again.npz")):
        tables = [each.predict(FOURTH / cohort) for cohort in ("cohort", "new_cohort")]
        table = pd.concat(tables, ignore_index=True)
        pd.testing.assert_frame_equal(table, expected, rtol=1e-7, atol=1e-7)
