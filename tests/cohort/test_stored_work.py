import shutil

import numpy as np
import pandas as pd
import pytest

import manifoldreg as mr
from helpers import (
    concerned,
    eeg_raw,
    findings_of,
    kinds,
    methods_text,
    work_done,
    write_eeg_folder,
)
from manifoldreg import limits, storage
from manifoldreg.cohort.acquisition import all_runs
from manifoldreg.simulation.camcan import LAYOUTS, write_camcan

PATTERN = "{subject}_raw.fif"
ALPHA = {"bands": {"alpha": [8, 15]}}


@pytest.mark.parametrize("store", [".git/annex/objects", "../elsewhere", "pointer"])
def test_a_cohort_can_be_fetched_in_batches(build, tmp_path, store):
    root = tmp_path / "raw"
    (root / store).mkdir(parents=True)
    links = [root / f"sub-{number}_eeg.fif" for number in range(4)]
    contents = links if store == "pointer" else [root / store / f"{n}_raw.fif" for n in range(4)]

    def fetch(*numbers):
        for number, (link, content) in enumerate(zip(links, contents)):
            if store != "pointer" and not link.is_symlink():
                link.symlink_to(content)
            if number in numbers:
                eeg_raw(number).save(content, overwrite=True)
            elif store == "pointer":
                content.write_text("/annex/objects/MD5E-s1--0.fif\n")
            else:
                content.unlink(missing_ok=True)
        return build()

    first = fetch(0, 1)
    assert "not fetched" in first.missing["sub-2"]
    second = fetch(2, 3)
    assert len(second.subjects) == 4 and (second.covariances[:2] == first.covariances).all()
    if "annex" in store:  # whose links name the content
        assert work_done(fetch(0, 1, 2, 3)) == (0, 4, 0)
        (root / "sub-0_channels.tsv").write_text("name\tstatus\nC3\tbad\n")
        assert list(fetch().missing) == ["sub-0"]


def test_another_folders_person_is_not_taken_for_ours(build, tmp_path):
    write_eeg_folder(tmp_path / "raw", 2)
    first = build(PATTERN)
    shutil.copytree(tmp_path / "raw", tmp_path / "copy", copy_function=shutil.copyfile)
    shutil.rmtree(tmp_path / "raw")
    assert "replaced" not in kinds(build(PATTERN, root="copy"))

    (tmp_path / "other").mkdir()
    eeg_raw(9).save(tmp_path / "other" / "001_raw.fif")
    shutil.copystat(tmp_path / "copy" / "001_raw.fif", tmp_path / "other" / "001_raw.fif")
    shutil.rmtree(tmp_path / "copy")
    with pytest.raises(mr.InputError, match="already has a 001"):
        build(PATTERN, root="other")
    assert (mr.load_cohort(tmp_path / "out").covariances == first.covariances).all()
    second = build(PATTERN, root="other", overwrite=True)
    assert (
        concerned(second, "replaced") == ["001"]
        and (second.covariances[1] != first.covariances[1]).all()
    )


def test_one_kind_of_file_is_never_taken_for_another(build, tmp_path):
    write_eeg_folder(tmp_path / "raw", 1)
    build(PATTERN)
    with pytest.raises(mr.InputError, match="one subject of a cohort, not a cohort"):
        mr.load_cohort(tmp_path / "out" / "000.npz")
    model = tmp_path / "out" / "model.npz"
    model.write_bytes(storage.record_bytes({}, {"format": "manifoldreg model"}))
    with pytest.raises(mr.InputError, match="a model, not a cohort"):
        mr.load_cohort(model)
    eeg_raw().save(tmp_path / "raw" / "model_raw.fif")
    with pytest.raises(mr.InputError, match="would be overwritten"):
        build(PATTERN)


def test_too_many_channels_are_refused_from_the_header(tmp_path):
    shape = (1, limits.CHANNELS + 1, limits.CHANNELS + 1)
    with (tmp_path / "X.npy").open("wb") as file:  # with no data, which would be another error
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": shape}
        )
    with pytest.raises(mr.InputError, match="channels, above the limit"):
        mr.load_cohort(tmp_path / "X.npy")


QUICK = {"bands": {"alpha": (8, 15)}, "segment_seconds": 2, "tsss_seconds": None, "ssp": False}


@pytest.mark.parametrize("layout", sorted(set(LAYOUTS) - {"release004", "release005"}))
def test_the_other_camcan_layouts(build, tmp_path, layout):
    write_camcan(tmp_path / "raw", 1, layout=layout, seconds=4, sfreq=100)
    cohort = build(**QUICK)
    (run,) = cohort.provenance.records["sub-CC900001"].runs
    assert 18 <= cohort.with_target("age")[1].iloc[0] <= 88 and 60 < cohort.ranks[0] <= 80
    if LAYOUTS[layout].filtered:
        assert run.maxwell == "already"
    else:
        assert run.bads_from == "log" and run.calibration and run.cross_talk


def test_each_person_gets_their_own_site_files(build, tmp_path):
    write_camcan(tmp_path / "source", 1, seconds=4, sfreq=100)
    (recording,), (calibration,) = (
        tmp_path.glob(f"source/**/{name}") for name in ("sub-*_meg.fif", "sss_cal.dat")
    )

    def add(subject, session, text):
        folder = tmp_path / "raw" / f"sub-{subject}" / f"ses-{session}" / "meg"
        folder.mkdir(parents=True)
        shutil.copy(recording, folder / f"sub-{subject}_ses-{session}_task-rest_meg.fif")
        path = folder / f"sub-{subject}_ses-{session}_acq-calibration_meg.dat"
        path.write_text(text)
        return str(path)

    text, settings = calibration.read_text(), QUICK | {"find_bads": False}
    paths = [add(1, "a", text)]
    build(**settings)
    paths += [add(2, "a", text), add(2, "b", text.replace(" 1.00", " 1.02"))]
    cohort = build(**settings)
    assert [run.calibration for run in all_runs(cohort.provenance.records)] == paths
    assert work_done(cohort) == (1, 1, 0) and "no_site_file" in kinds(cohort)
    assert not np.allclose(*cohort.covariances, rtol=1e-3, atol=0)


def write_two_visits(root):
    """A subject at 40 and 60 years, and a third visit at 80 whose file is damaged."""
    for session in (1, 2, 3):
        path = root / "sub-01" / f"ses-{session}" / f"sub-01_ses-{session}_task-rest_eeg.fif"
        path.parent.mkdir(parents=True)
        eeg_raw(session, seconds=12).save(path)
    path.write_bytes(b"cut short")


@pytest.mark.parametrize("source", ["sessions.tsv", "build_cohort", "load_cohort"])
def test_the_age_of_a_damaged_session_is_not_averaged_in(tmp_path, source):
    write_two_visits(tmp_path / "raw")
    table = pd.DataFrame({"id": "sub-01", "session_id": ["ses-1", "ses-2", "ses-3"]})
    table["age"] = [40, 60, 80]
    if source == "sessions.tsv":
        path = tmp_path / "raw" / "sub-01" / "sub-01_sessions.tsv"
        table.drop(columns="id").to_csv(path, sep="\t", index=False)
    given = table if source == "build_cohort" else None
    folders = tmp_path / "raw", tmp_path / "out"
    sessions = "auto" if source == "load_cohort" else "pool"
    cohort = mr.build_cohort(*folders, participants=given, sessions=sessions, **ALPHA)
    if source == "load_cohort":
        cohort = mr.load_cohort(tmp_path / "out", table)
    assert cohort.participants["age"].item() == 50 and not cohort.missing
    assert "1 recording of these subjects could not be used" in cohort.summary()
    assert findings_of(cohort, "lost_recording")[0].facts["file"].startswith("sub-01_ses-3")
    assert ("visits_differ" in kinds(cohort)) == (sessions == "auto")
    assert "We left out 1 recording" in methods_text(cohort)


@pytest.mark.parametrize("stored", ["none", "paper"])
def test_the_default_cleaning_is_never_replaced_by_the_stored_one(tmp_path, stored):
    raws, settings = {"a": eeg_raw()}, ALPHA | {"segment_seconds": 4}
    mr.build_cohort(raws, tmp_path, cleaning=stored, **settings)
    with pytest.raises(mr.InputError, match=f"cleaning was {stored}, now auto"):
        mr.build_cohort(raws, tmp_path, **settings)


def test_the_stored_settings_are_those_that_were_applied(tmp_path):
    raws = {"a": eeg_raw()}
    mr.build_cohort(raws, tmp_path, **ALPHA)
    cohort = mr.build_cohort(raws, tmp_path, cleaning="none", reject=True, overwrite=True, **ALPHA)
    assert cohort.provenance.records["a"].recipe.reject


def test_swapped_files_of_one_size_and_time_are_read_again(build, tmp_path):
    first, second = sorted(write_eeg_folder(tmp_path / "raw", 2).iterdir())
    shutil.copystat(first, second)
    before = build(PATTERN)
    spare = first.rename(tmp_path / "spare")
    second.rename(first)
    spare.rename(second)
    assert (build(PATTERN).covariances == before.covariances[::-1]).all()
