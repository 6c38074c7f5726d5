import mne
import numpy as np
import pytest

import baselines
import manifoldreg as mr
from helpers import assert_close, filter_mirrored, kinds
from manifoldreg.cleaning import maxwell
from manifoldreg.cleaning.recipe import process_subject
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.recordings.discovery import Recording, find_recordings
from manifoldreg.recordings.reading import read_log_bads, read_recording
from manifoldreg.simulation.camcan import write_camcan
from manifoldreg.simulation.head import magnetometer_info
from manifoldreg.simulation.neuromag import simulate_recording
from manifoldreg.simulation.site import write_site_files

EMPTY_ROOM, SLOW, FILTERED = (
    "test_move_anon_erm_raw.fif",
    "141027_cropped_90Hz_raw.fif",
    "sample_audvis_trunc_regIn_raw_sss.fif",
)


@pytest.fixture(autouse=True)
def quiet_mne():
    with mne.use_log_level("error"):
        yield


def process(path, log=None, sensor="mag", **settings):
    info = read_recording(path).raw.info
    names = [info.ch_names[i] for i in mne.pick_types(info, meg=sensor, exclude=[])]
    arrays, record = process_subject(
        [Recording(path, log)], Preprocessing(**settings), sensor, names
    )
    return arrays["covariances"], record | record["runs"][0]


def site_files(data):
    folder = data / "neuromag"
    return {
        "calibration": str(folder / "sss_cal_3053.dat"),
        "cross_talk": str(folder / "ct_sparse.fif"),
    }


def assert_tsss_matches_mne(raw, recipe, route="fast"):
    options = maxwell.maxwell_options(raw.info, recipe)
    theirs = mne.preprocessing.maxwell_filter(
        raw,
        st_duration=recipe.tsss_seconds,
        st_correlation=recipe.tsss_correlation,
        st_overlap=False,
        **options,
    )
    spatial_only = mne.preprocessing.maxwell_filter(raw, **options)
    for kind in ("mag", "grad"):
        ours, used = maxwell.apply_maxwell(raw, raw.copy().pick(kind).ch_names, options, recipe)
        assert used == route
        assert_close(ours, theirs.get_data(kind), 1e-6)
        assert np.linalg.norm(ours - spatial_only.get_data(kind)) > 1e-3 * np.linalg.norm(ours)


@pytest.mark.parametrize(("layout", "seed"), [("release004", 1), ("release005", 2)])
@pytest.mark.slow
def test_both_camcan_layouts_match_plain_mne_and_autoreject(tmp_path, layout, seed):
    table = write_camcan(tmp_path / "raw", 1, layout=layout, seconds=64, sfreq=250, seed=seed)
    found = find_recordings(tmp_path / "raw")
    cohort = mr.build_cohort(found.root, participants=table, segment_seconds=10)

    ((recording,),) = found.recordings.values()
    bads = [f"MEG{int(number):04d}" for number in recording.log.read_text().split(":")[1].split()]
    expected, dropped = baselines.recipe(
        recording.path, bads, found.calibrations[0], found.cross_talks[0], 10
    )
    assert baselines.relative_error(cohort.covariances[0], expected) < 0.01
    (run,) = cohort.provenance.records[cohort.subjects[0]].runs
    assert dropped and run.dropped == dropped
    assert (run.bads, run.bads_from, run.maxwell) == (bads, "log", "fast")
    assert (
        18 <= cohort.with_target("age")[1].iloc[0] <= 88 and cohort.provenance.label == "Simulated"
    )


@pytest.fixture(scope="module")
def person():
    return simulate_recording(seconds=23, sfreq=250, seed=3)


@pytest.mark.slow
def test_tsss_matches_mne_on_a_simulated_person(person, tmp_path):
    raw, (calibration, cross_talk) = person.raw.copy(), write_site_files(tmp_path)
    raw.info["bads"] = person.bads
    assert_tsss_matches_mne(
        raw, Preprocessing(calibration=str(calibration), cross_talk=str(cross_talk))
    )
    raw.annotations.append(raw.first_time + 11, 1, "BAD_ACQ_SKIP")
    assert_tsss_matches_mne(raw, Preprocessing(), route="mne")


@pytest.mark.parametrize(("name", "seconds"), [(EMPTY_ROOM, 1.0), (SLOW, 5.0)])
@pytest.mark.slow
def test_tsss_matches_mne_on_real_files(data, name, seconds):
    raw = read_recording(data / "neuromag" / name).raw
    raw.info["bads"] = ["MEG0111", "MEG1432", "MEG2343"]
    recipe = Preprocessing(
        origin=[0, 0, 0], tsss_seconds=seconds, tsss_correlation=0.9, **site_files(data)
    )
    assert_tsss_matches_mne(raw, recipe)


def by_mne(raw, bands):
    """The covariance of epochs of 0.5 s, in the one band."""
    if raw.duration > 2:
        return baselines.band_covariances(raw, [], 0.5, bands)
    rate = raw.info["sfreq"]
    signal = filter_mirrored(raw.get_data(), rate, *bands["wide"])[:, : 2 * round(rate / 2)]
    return [signal @ signal.T / signal.shape[1]]


@pytest.mark.parametrize(("name", "seconds"), [(EMPTY_ROOM, 1.0), (SLOW, 10.0)])
@pytest.mark.slow
def test_real_unfiltered_files(data, name, seconds):
    path, bands = data / "neuromag" / name, {"wide": (8, 35)}
    with pytest.raises(mr.InputError, match=r"no head position.*Set origin"):
        process(path)
    settings = {"origin": [0, 0, 0], "bands": bands, **site_files(data)}
    with pytest.raises(mr.InputError, match="Lower tsss_seconds"):
        process(path, tsss_seconds=20, find_bads=False, **settings)
    ours, record = process(
        path, tsss_seconds=seconds, segment_seconds=0.5, reject=False, **settings
    )

    raw = mne.io.read_raw_fif(path, allow_maxshield="yes").fix_mag_coil_types()
    raw.info["bads"] = record["bads"]
    raw = mne.preprocessing.maxwell_filter(
        raw, (0, 0, 0), coord_frame="meg", st_duration=seconds, st_overlap=False, **site_files(data)
    )
    assert baselines.relative_error(ours, by_mne(raw.pick("mag"), bands)) < 0.01
    assert record["bads_from"] == "automatic" and kinds(record) & {
        "no_ssp_channel",
        "too_short_for_ssp",
    }


def test_real_maxshield_and_already_filtered_files(data):
    with pytest.raises(mr.InputError, match="MaxShield"):
        process(data / "neuromag" / EMPTY_ROOM, maxwell=False)
    path, bands = data / "neuromag" / FILTERED, {"wide": (4, 75)}
    with pytest.raises(mr.InputError, match="shorter than one epoch"):
        process(path)
    ours, record = process(path, segment_seconds=0.5, bands=bands)
    raw = mne.io.read_raw_fif(path, preload=True).pick("mag")
    assert (record["maxwell"], record["rank"]) == ("already", 65)
    assert baselines.relative_error(ours, by_mne(raw, bands)) < 0.01


@pytest.mark.slow
def test_split_files_and_missing_pieces(person, tmp_path):
    raw, log = person.raw.copy(), person.write_log(tmp_path / "log")
    raw.save(tmp_path / "whole_raw.fif")
    raw.save(tmp_path / "split_raw.fif", split_size="5MB")
    whole, record = process(tmp_path / "whole_raw.fif", log, segment_seconds=5)
    assert (process(tmp_path / "split_raw.fif", log, segment_seconds=5)[0] == whole).all()
    assert list(find_recordings(tmp_path, "{subject}.fif").recordings) == ["split_raw", "whole_raw"]
    (tmp_path / "split_raw-1.fif").unlink()
    with pytest.raises(mr.InputError, match="cannot be read"):
        process(tmp_path / "split_raw.fif")

    landmarks = {key: raw.get_montage().get_positions()[key] for key in ("nasion", "lpa", "rpa")}
    raw.pick("meg").set_montage(mne.channels.make_dig_montage(**landmarks, coord_frame="head"))
    raw.save(tmp_path / "bare_raw.fif")
    with pytest.raises(mr.InputError, match=r"no digitised head shape.*0\.04"):
        process(tmp_path / "bare_raw.fif", log)
    _, bare = process(
        tmp_path / "bare_raw.fif", log, "grad", origin=record["origin"], segment_seconds=5
    )
    assert bare["rank"] == record["rank"] + 2 and len(bare["findings"]) == 2


@pytest.mark.slow
def test_a_nan_stretch_is_left_out_of_maxwell_filtering(person, tmp_path):
    raw = person.raw.copy()
    raw[:, 2600:2800] = np.nan
    raw.save(tmp_path / "gap_raw.fif")
    covariances, record = process(
        tmp_path / "gap_raw.fif", person.write_log(tmp_path / "log"), segment_seconds=5
    )
    assert np.isfinite(covariances).all() and record["segments"] == 4 and record["rank"] < 80


def assert_search_matches_mne(raw, recipe, least):
    options = maxwell.maxwell_options(raw.info, recipe)
    noisy, flat = mne.preprocessing.find_bad_channels_maxwell(
        raw, duration=min(5, raw.times[-1]), **options
    )
    expected = sorted({*raw.info["bads"], *noisy, *flat})
    assert maxwell.mark_bad_channels(raw, None, options) == "automatic"
    assert raw.info["bads"] == expected and len(noisy + flat) >= least


@pytest.mark.slow
def test_the_bad_channel_search_matches_mne_on_simulated_faults(tmp_path, rng):
    raw = simulate_recording(None, seconds=17, sfreq=200, seed=4).raw
    raw.info["bads"] = ["MEG0122"]
    raw[7, 2200:] = raw[7, 2200:][0] + 3e-10 * rng.standard_normal(1200)  # in too few chunks
    raw[9, 1100:1150] = 0
    raw.annotations.append(raw.first_time + 5.2, 0.1, "BAD_ACQ_SKIP")
    calibration, cross_talk = map(str, write_site_files(tmp_path))
    recipe = Preprocessing(origin=[0, 0, 0], calibration=calibration, cross_talk=cross_talk)
    assert_search_matches_mne(raw, recipe, least=3)


@pytest.mark.parametrize("name", [EMPTY_ROOM, SLOW])
def test_the_bad_channel_search_matches_mne_on_real_files(data, name):
    raw = read_recording(data / "neuromag" / name).raw.load_data()
    raw.info["bads"] = []
    raw.apply_function(lambda samples: 30 * samples, picks="MEG1332")
    assert_search_matches_mne(raw, Preprocessing(origin=[0, 0, 0], **site_files(data)), least=1)


def test_maxfilter_logs(tmp_path):
    log, names = tmp_path / "log", ["MEG 0111", "MEG1432", "MEG2343"]
    log.write_text("Bad channels: 113\nStatic bad channels (3): 111 1432 2343\r\nDone 5\n")
    assert read_log_bads(log, names) == names
    with pytest.raises(mr.InputError, match="MEG1432"):
        read_log_bads(log, magnetometer_info().ch_names)
    log.write_text("Static bad channels (0):\n")
    assert read_log_bads(log, names) == []
    log.write_text("Something else\n")
    assert read_log_bads(log, names) is None
