"""MNE objects and arrays give what their files give, and a model takes one new recording."""

import mne
import numpy as np
import pandas as pd
import pytest

import manifoldreg as mr
from helpers import ageing_cohort, assert_close, work_done
from manifoldreg.simulation import add_artefacts, simulate_eeg

BANDS = {"theta": [4, 8], "alpha": [8, 15]}


def recording(number):
    raw = simulate_eeg(2 + number, seconds=20, sfreq=128, seed=number)
    return add_artefacts(raw, seed=number)


def test_objects_paths_and_a_folder_agree_and_the_objects_are_unchanged(build, tmp_path):
    raw, epochs = recording(0), mne.make_fixed_length_epochs(recording(1), 4)
    raw.annotations.append(3, 2, "BAD_movement")
    raw.save(tmp_path / "raw/a_raw.fif", fmt="double")
    epochs.copy().save(tmp_path / "raw/b_epo.fif", fmt="double")
    before = raw.copy()
    objects = mr.build_cohort({"a": raw, "b": epochs}, bands=BANDS)
    mixed = mr.build_cohort({"a": tmp_path / "raw/a_raw.fif", "b": [epochs]}, bands=BANDS)
    files = mr.build_cohort(tmp_path / "raw", pattern="{subject}_*.fif", bands=BANDS)
    assert isinstance(objects, mr.Cohort) and len(objects) == 2
    for other in (mixed, files):
        assert_close(objects.covariances, other.covariances, 1e-6)
    assert np.array_equal(raw.get_data(), before.get_data()) and raw.info["bads"] == []
    assert raw.annotations == before.annotations and not epochs.preload


def test_a_stored_cohort_notices_that_an_object_has_changed(build, tmp_path):
    raws = {"a": recording(0), "b": recording(1), "c": recording(2)}
    mr.build_cohort(raws, tmp_path / "out", bands=BANDS)
    raws["a"].info["bads"] = ["Cz"]
    raws["b"].apply_function(lambda samples: 2 * samples)
    again = mr.build_cohort(raws, tmp_path / "out", bands=BANDS)
    assert work_done(again) == (2, 1, 0)
    assert_close(again.covariances, mr.build_cohort(raws, bands=BANDS).covariances, 0)


@pytest.mark.parametrize(
    ("recordings", "message"),
    [
        ({}, "is empty"),
        ([1], "Pass a folder, or a dict"),
        ({"a": np.eye(3)}, "use make_cohort"),
        ({"a": "absent.edf"}, "no file .*absent.edf"),
        ({"1": __file__, "sub-1": __file__}, "one subject"),
    ],
)
def test_bad_recordings_are_named(recordings, message):
    with pytest.raises(mr.InputError, match=message):
        mr.build_cohort(recordings)


def test_a_saved_model_preprocesses_a_new_recording_as_its_cohort(build, tmp_path):
    raws, settings = {f"s{n}": recording(n) for n in range(12)}, {"bands": BANDS, "line_freq": 50}
    table = pd.DataFrame({"age": np.arange(12) + 2}, index=list(raws))
    mr.fit_model(mr.build_cohort(raws, participants=table, **settings), cv=3).save(tmp_path / "m")
    model, new = mr.load_model(tmp_path / "m"), recording(20)
    lacking = new.copy().drop_channels("Cz")
    expected = model.predict(mr.build_cohort({"a": new, "b": new, "c": lacking}, **settings))
    new.export(tmp_path / "new.edf")
    assert_close(model.predict(new)["y_pred"], expected["y_pred"][:1], 1e-9)
    assert_close(model.predict({"c": lacking})["y_pred"], expected["y_pred"][2:], 1e-9)
    report = mr.run_prediction(model, str(tmp_path / "new.edf"))
    assert_close(report.predictions["y_pred"], expected["y_pred"][:1], 1e-3)
    assert "90% prediction interval" in report.summary().answer
    with pytest.raises(mr.InputError, match="does not know how its training recordings"):
        mr.fit_model(ageing_cohort(20), cv=2).predict(new)


def test_arrays_are_matched_to_the_table_by_name():
    cohort = ageing_cohort(10)
    names = {"subjects": cohort.subjects, "ch_names": cohort.ch_names, "bands": cohort.bands}
    made = mr.make_cohort(cohort.covariances, cohort.participants[::-1], **names)
    assert_close(made.participants["age"], cohort.participants["age"], 1e-14)
    assert made.bands == cohort.bands and made.ch_names == cohort.ch_names
    with pytest.raises(mr.InputError, match="must hold 6 different names"):
        mr.make_cohort(cohort.covariances, ch_names=["Cz"])
    with pytest.raises(mr.InputError, match="differ in size"):
        mr.make_cohort([np.eye(3), np.eye(4)])


def test_band_covariances_names_the_bad_channels_that_it_drops():
    raw = recording(0)
    raw.info["bads"] = ["Cz"]
    with pytest.warns(UserWarning, match="channels Cz are left out.*build_cohort"):
        assert mr.band_covariances(raw, BANDS).shape == (2, 18, 18)


def test_a_subject_of_nan_does_not_hide_that_merged_sites_differ_in_unit():
    volts = ageing_cohort(5).covariances
    microvolts = 1e12 * ageing_cohort(5, seed=1).covariances
    microvolts[0] = np.nan
    sites = {"paris": mr.make_cohort(volts), "oslo": mr.make_cohort(microvolts)}
    with pytest.raises(mr.InputError, match=r"oslo has .* power of paris, so their units differ"):
        mr.merge_cohorts(sites)
