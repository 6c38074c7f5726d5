"""Bad and absent MEG sensors are rebuilt as well as MNE rebuilds them."""

import mne
import numpy as np
import pytest

import manifoldreg as mr
from helpers import assert_close, filter_mirrored, recording_notes, work_done

CENTRE = np.array([0, -0.02, -0.04])  # far from that of a typical head
QUICK = {"bands": {"alpha": (8, 15)}, "segment_seconds": 1, "reject": False}


@pytest.fixture(autouse=True)
def quiet_mne():
    with mne.use_log_level("error"):
        yield


@pytest.fixture(scope="module")
def dipoles():
    """The field of dipoles in a sphere, at Neuromag's magnetometers."""
    rng = np.random.default_rng(0)
    helmet = mne.channels.read_meg_canonical_info("neuromag")
    helmet = mne.pick_info(helmet, mne.pick_types(helmet, meg="mag"))
    info = mne.create_info(helmet.ch_names, 100.0, "mag")
    for channel, real in zip(info["chs"], helmet["chs"]):
        channel.update(loc=real["loc"], coil_type=real["coil_type"])
    upward = rng.normal(size=(100, 3))
    upward[:, 2] = np.abs(upward[:, 2])
    upward /= np.linalg.norm(upward, axis=1, keepdims=True)
    ears = {"nasion": [0, 0.07, 0], "lpa": [-0.07, 0, 0], "rpa": [0.07, 0, 0]}
    shape = mne.channels.make_dig_montage(hsp=CENTRE + 0.09 * upward, coord_frame="head", **ears)
    info.set_montage(shape)
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(*CENTRE))
    sources = mne.setup_volume_source_space(pos={"rr": CENTRE + 0.06 * upward, "nn": upward})
    sphere = mne.make_sphere_model(CENTRE, head_radius=None)
    gain = mne.make_forward_solution(info, None, sources, sphere, eeg=False)["sol"]["data"]
    return mne.io.RawArray(gain @ rng.normal(0, 2e-9, (gain.shape[1], 500)), info)


@pytest.mark.parametrize("fault", ["marked", "no head shape", "absent", "absent, other frame"])
def test_rebuilt_sensors_have_their_true_power(dipoles, fault):
    picks = [10, 22, 50, 90]
    names = [dipoles.ch_names[pick] for pick in picks]
    raw = dipoles.copy()
    raw.info["bads"] = names
    if fault == "no head shape":
        with raw.info._unlock():
            raw.info["dig"] = None
    if fault.startswith("absent"):
        raw.drop_channels(names)
    if fault.endswith("other frame"):
        move = mne.transforms.translation(0.03, 0, 0.05) @ mne.transforms.rotation(z=1)
        for channel in raw.info["chs"]:
            vectors = channel["loc"].reshape(4, 3) @ move[:3, :3].T
            vectors[0] += move[:3, 3]
            channel["loc"] = vectors.ravel()
        raw.info["dev_head_t"]["trans"] = raw.info["dev_head_t"]["trans"] @ np.linalg.inv(move)
    cohort = mr.build_cohort({"a": dipoles, "b": dipoles, "c": raw}, **QUICK)
    powers = cohort.covariances[:, 0, picks, picks]
    np.testing.assert_allclose(powers[2], powers[0], rtol=0.1)
    tidy = [cohort.ch_names[pick] for pick in picks]
    assert recording_notes(cohort, "interpolated") == {"c": {"channels": tidy}}


def test_a_sensor_is_not_placed_from_another_helmet(dipoles):
    raw = dipoles.copy().drop_channels(dipoles.ch_names[3])
    for channel in raw.info["chs"]:
        channel["loc"][:3] *= 0.8
    cohort = mr.build_cohort({"a": dipoles, "b": dipoles, "c": raw}, **QUICK)
    assert list(cohort.missing) == ["c"] and "montage" not in cohort.missing["c"]


def test_new_subjects_with_other_places_or_fewer_sensors_make_nobody_stale(dipoles, tmp_path):
    mr.build_cohort({"c": dipoles}, tmp_path, **QUICK)
    moved = dipoles.copy()
    moved.info["chs"][0]["loc"][:3] += 0.001
    raws = {"a": dipoles.copy().drop_channels(dipoles.ch_names[3]), "b": moved, "c": dipoles}
    assert work_done(mr.build_cohort(raws, tmp_path, **QUICK)) == (2, 1, 0)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["marked", "zeros", "absent"])
@pytest.mark.parametrize(
    "file",
    ["141027_cropped_90Hz_raw", "sample_audvis_trunc_regIn_raw_sss", "test_move_anon_erm_raw"],
)
def test_a_real_file_without_a_sensor_comes_out_as_in_mne(data, file, fault):
    whole = mne.io.read_raw_fif(data / "neuromag" / f"{file}.fif", "yes", preload=True)
    name = whole.copy().pick("mag").ch_names[20]
    raw = whole.copy()
    theirs = whole.copy()
    theirs.info["bads"] = [name]
    if fault == "marked":
        raw.info["bads"] = [name]
    elif fault == "zeros":
        raw[[name], :] = 0
    else:
        raw.drop_channels(name)
    mne.channels.fix_mag_coil_types(theirs.info)
    if file.endswith("sss"):
        theirs.interpolate_bads()
    else:
        theirs = mne.preprocessing.maxwell_filter(theirs, origin=(0, 0, 0), coord_frame="meg")
    settings = {"origin": [0, 0, 0], "tsss_seconds": None, "find_bads": False, "ssp": False}
    settings |= QUICK | {"segment_seconds": whole.duration}
    cohort = mr.build_cohort({"a": whole, "b": whole, "c": raw}, **settings)
    if whole.duration < 2:
        alpha = filter_mirrored(theirs.get_data("mag"), whole.info["sfreq"], 8, 15)
    else:
        alpha = theirs.filter(8, 15).get_data("mag")
    assert_close(cohort.covariances[2, 0], alpha @ alpha.T / alpha.shape[1], 0.01)
