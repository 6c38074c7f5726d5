import pytest

from manifoldreg import InputError
from manifoldreg.recordings.channels import channel_key
from manifoldreg.recordings.discovery import find_recordings


@pytest.fixture
def find(tmp_path):
    def find(names, *arguments, **options):
        for name in names:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).touch()
        return find_recordings(tmp_path, *arguments, **options)

    return find


def names(found):
    return {subject: [r.path.name for r in runs] for subject, runs in found.recordings.items()}


def test_bids_prefers_raw_rest_and_counts_a_split_file_once(find):
    found = find(
        [
            "sub-01/ses-a/meg/sub-01_ses-a_task-rest_split-01_meg.fif",
            "sub-01/ses-a/meg/sub-01_ses-a_task-rest_split-02_meg.fif",
            "sub-01/ses-a/meg/._sub-01_ses-a_task-rest_meg.fif",
            "sub-01/ses-b/meg/sub-01_ses-b_task-rest_meg.fif",
            "sub-01/meg/sub-01_acq-crosstalk_meg.fif",
            "sub-02/meg/sub-02_task-faces_meg.fif",
            "sub-emptyroom/meg/sub-emptyroom_task-noise_meg.fif",
            "derivatives/clean/sub-01/meg/sub-01_task-rest_meg.fif",
        ]
    )
    assert names(found) == {
        "sub-01": ["sub-01_ses-a_task-rest_split-01_meg.fif", "sub-01_ses-b_task-rest_meg.fif"]
    }
    assert (
        len(set(found.companions(found.recordings["sub-01"][0]))) == 2
        and len(found.cross_talks) == 1
    )
    assert found.findings[-1].subjects == ["sub-02"]
    assert names(find([], session="b")) == {"sub-01": ["sub-01_ses-b_task-rest_meg.fif"]}


def test_a_camcan_log_is_found_with_or_without_the_session(find):
    log = "BIDSsep/derivatives_rest/aa/x/sub-CC1/mf2pt2_sub-CC1_ses-rest_task-rest_meg"
    found = find(["BIDSsep/rest/sub-CC1/meg/sub-CC1_task-rest_meg.fif", f"{log}.log", f"{log}.fif"])
    (recording,) = found.recordings["sub-CC1"]
    assert recording.path.name == "sub-CC1_task-rest_meg.fif" and recording.log.suffix == ".log"


def test_patterns(find):
    files = ["étude 1/007 [a].EDF", "étude 1/x.y [a].edf", "étude 1/007 [b].edf", "notes.txt"]
    assert list(find(files, "**/{subject} [a].edf").recordings) == ["007", "x.y"]
    assert len(find([], "*/{subject} [?].edf").recordings["007"]) == 2


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        (["a.edf"], {}, r'set pattern to "\{subject\}.edf"'),
        (["a.edf"], {"pattern": "{subject}.bdf"}, "Nothing in"),
        (["a.edf"], {"pattern": "*.edf"}, "must hold"),
        (["sub-1_task-a_eeg.edf", "sub-1_task-b_eeg.edf"], {}, "several tasks: a, b"),
        (["sub-1_task-a_eeg.edf"], {"task": "b"}, "no task-b"),
        (["sub-1_eeg.edf", "sub-1_eeg.set"], {}, "several versions"),
        (
            ["derivatives/a/sub-1/sub-1_eeg.edf", "derivatives/b/sub-1/sub-1_eeg.edf"],
            {},
            "several versions",
        ),
    ],
)
def test_unclear_folders_name_the_remedy(find, files, options, message):
    with pytest.raises(InputError, match=message):
        find(files, **options)


def test_spellings_of_a_channel():
    for spelling in ("T3", "t7", "EEG T3-REF", "EEG T7-LE", "T7..", "T3-A1", "EEG_T7", "T3 - Avg"):
        assert channel_key(spelling) == "t7"
    assert channel_key("MEG 0111") == channel_key("MEG0111")
    assert channel_key("Fp1-F7") != channel_key("Fp1-F3")


CAMCAN = {
    "raw 005": "release005/BIDSsep/rest/sub-CC1/ses-rest/meg/sub-CC1_ses-rest_task-rest_meg.fif",
    "raw 004": "release004/aamod_meg_get_fif_00001/CC1/rest/rest_raw.fif",
    "BIDS 004": "release004/BIDS_20190411/meg_rest_raw/sub-CC1/ses-rest/meg/"
    "sub-CC1_ses-rest_task-rest.fif",
    "filtered 005": "release005/BIDSsep/derivatives_rest/aa/AA_movecomp/aamod_meg_maxfilt_00002/"
    "sub-CC1/mf2pt2_sub-CC1_ses-rest_task-rest_meg.fif",
    "filtered 004": "release004/BIDS_20190411/meg_rest_mf/sub-CC1/ses-rest/meg/"
    "sub-CC1_ses-rest_task-rest_proc-sss.fif",
    "moved": "release005/BIDSsep/derivatives_rest/aa/AA_movecomp_transdef/aamod_meg_maxfilt_00003/"
    "sub-CC1/mf2pt2_sub-CC1_ses-rest_task-rest_megtransdef.fif",
}


def test_camcan_gives_its_least_processed_version_and_says_which(find, tmp_path):
    for number, name in enumerate(reversed(CAMCAN.values())):
        found = find([name])
        ((recording,),) = found.recordings.values()
        assert recording.path == tmp_path / name
        assert not number or name.split("/")[1] in str(found.findings[0].facts["versions"])


def test_a_log_must_match_every_entity(find):
    stems = [f"sub-1_ses-{s}_task-rest_acq-{a}_meg" for s in "ab" for a in "xy"]
    found = find(
        [f"{stem}.fif" for stem in stems] + [f"logs/{stem}.log" for stem in stems[1:]],
        acquisition="all",
    )
    assert [r.log and r.log.stem for r in found.recordings["sub-1"]] == [None, *stems[1:]]


def test_formats_are_known_by_the_files_around_them(find):
    bti = "sub-4/meg/sub-4_task-a_meg"
    found = find(
        [f"sub-1_task-a_eeg.{end}" for end in ("vhdr", "vmrk", "eeg")]
        + ["sub-2_task-a_eeg.EEG", "sub-3_task-a_eeg.dat", "sub-3_task-a_eeg.dap"]
        + [f"sub-4/meg/sub-4_task-a_{end}" for end in ("markers.sqd", "headshape.txt")]
    )
    assert [runs[0].path.suffix for runs in found.recordings.values()] == [".vhdr", ".EEG", ".dat"]
    assert names(find([f"{bti}/c,rfDC", f"{bti}/config"])) == {"sub-4": ["c,rfDC"]}


def test_the_suggested_pattern_works(find):
    with pytest.raises(InputError) as caught:
        find(["anna/day/rest.edf", "ben/day/rest.edf"])
    assert list(find([], str(caught.value).split('"')[1]).recordings) == ["anna", "ben"]
