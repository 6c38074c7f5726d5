"""After ordinary edits, a run in a used folder equals a fresh run, or is refused with a cause."""

import json
import os
import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

import manifoldreg as mr
from helpers import (
    TEN_TWENTY,
    ageing_cohort,
    eeg_raw,
    with_columns,
    work_done,
)
from manifoldreg import storage

ARCHIVE_TIME = (1_600_000_000, 1_600_000_000)  # every file has it, as after unpacking an archive
NAMES = TEN_TWENTY[:8]
subjects = st.sampled_from(["sub-1", "sub-2"])
visits = st.tuples(subjects, st.sampled_from(["ses-1", "ses-2"]))
digits = st.integers(1, 9)


def one_setting(choices):
    pairs = [(name, value) for name, values in choices.items() for value in values]
    return st.sampled_from(pairs)


def recording(number):
    return eeg_raw(number, seconds=12, sfreq=64, names=NAMES)


class InScratch(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.root = Path(mkdtemp())

    def teardown(self):
        shutil.rmtree(self.root)

    close = teardown


class StoredCohort(InScratch):
    def __init__(self):
        super().__init__()
        self.settings = {"bands": {"alpha": [8, 15]}}
        self.stored_settings = None

    @rule(
        setting=one_setting(
            {
                "cleaning": ["auto", "none", "paper"],
                "bands": [{"alpha": [8, 15]}, {"alpha": [8, 12]}],
                "average_reference": [True, False],
                "segment_seconds": [None, 3.0],
                "channels": [None, NAMES[:6]],
                "exclude": [None, ["sub-2"]],
            }
        )
    )
    def change_a_setting(self, setting):
        self.settings.update([setting])
        if self.settings.get("cleaning") == "paper":  # its own epochs outlast these recordings
            self.settings["segment_seconds"] = 3.0

    def build(self, folder=None, **options):
        return mr.build_cohort(self.recordings, folder, **self.settings, **options)

    @invariant()
    def equals_a_fresh_cohort(self):
        folder = self.root / "cohort"
        try:
            fresh = self.build()
        except mr.InputError:
            with pytest.raises(mr.InputError):
                self.build(folder, overwrite=True)
            return
        try:
            stored = self.build(folder)
        except mr.InputError as error:
            assert "other settings" in str(error) and self.settings != self.stored_settings
            stored = self.build(folder, overwrite=True)
        self.stored_settings = dict(self.settings)
        assert np.array_equal(stored.covariances, fresh.covariances)
        for name in ("subjects", "ch_names", "bands", "sensor", "missing", "findings"):
            assert getattr(stored, name) == getattr(fresh, name)
        assert stored.provenance.records == fresh.provenance.records
        pd.testing.assert_frame_equal(stored.participants, fresh.participants)
        assert work_done(self.build(folder))[0] == 0


class FromFiles(StoredCohort):
    def __init__(self):
        super().__init__()
        self.recordings = self.root / "raw"
        for subject in ("sub-1", "sub-2"):
            for session in ("ses-1", "ses-2"):
                self.record_again((subject, session), int(subject[-1] + session[-1]))
            self.correct_the_sessions(subject, 1)
        self.correct_the_table(1)

    def path(self, visit, ending="eeg.fif"):
        subject, session = visit
        return self.recordings / subject / session / f"{subject}_{session}_task-rest_{ending}"

    def write(self, path, text):
        path.write_text(text)
        os.utime(path, ARCHIVE_TIME)

    @rule(visit=visits, number=digits)
    def record_again(self, visit, number):
        self.path(visit).parent.mkdir(parents=True, exist_ok=True)
        recording(number).save(self.path(visit), overwrite=True)
        os.utime(self.path(visit), ARCHIVE_TIME)

    @rule(first=visits, second=visits)
    def swap(self, first, second):
        if first != second:
            spare = self.path(first).rename(self.root / "spare")
            self.path(second).rename(self.path(first))
            spare.rename(self.path(second))

    @rule(visit=visits)
    def damage(self, visit):
        self.write(self.path(visit), "cut short")

    @rule(visit=visits, channel=st.sampled_from(["C3", "C4"]))
    def mark_a_bad_channel(self, visit, channel):
        self.write(self.path(visit, "channels.tsv"), f"name\tstatus\n{channel}\tbad\n")

    @rule(channel=st.sampled_from(["F3", "F4"]))
    def retype_a_channel_for_everyone(self, channel):
        self.write(self.recordings / "task-rest_channels.tsv", f"name\ttype\n{channel}\tEOG\n")

    @rule(visit=visits, onset=digits)
    def mark_a_movement(self, visit, onset):
        events = f"onset\tduration\ttrial_type\n{onset}\t1\tBAD_movement\n"
        self.write(self.path(visit, "events.tsv"), events)

    @rule(reference=st.sampled_from(["Cz", "Pz"]))
    def state_the_reference(self, reference):
        self.write(self.recordings / "task-rest_eeg.json", json.dumps({"EEGReference": reference}))

    @rule(subject=subjects, digit=digits)
    def correct_the_sessions(self, subject, digit):
        path = self.recordings / subject / f"{subject}_sessions.tsv"
        self.write(path, f"session_id\tage\nses-1\t4{digit}\nses-2\t60\n")

    @rule(digit=digits)
    def correct_the_table(self, digit):
        table = f"participant_id\tscore\nsub-1\t{digit}\nsub-2\t5\n"
        self.write(self.recordings / "participants.tsv", table)

    @rule()
    def delete_the_table(self):
        (self.recordings / "participants.tsv").unlink(missing_ok=True)


OBJECT_EDITS = {
    "bad channel": lambda raw: raw.info["bads"].append(raw.ch_names[2]),
    "gain": lambda raw: raw.apply_function(lambda data: 2 * data),
    "annotation": lambda raw: raw.annotations.append(4, 1, "BAD_movement"),
    "projector": lambda raw: raw.set_eeg_reference(projection=True, verbose="error"),
    "description": lambda raw: raw.info.update(description="Simulated"),
    "dropped channel": lambda raw: raw.drop_channels(["P4"], on_missing="ignore"),
    "line frequency": lambda raw: raw.info.update(line_freq=25),
    "positions": lambda raw: raw.set_montage(mne.channels.make_standard_montage("easycap-M1")),
}


class FromObjects(StoredCohort):
    def __init__(self):
        super().__init__()
        self.recordings = {"sub-1": recording(1), "sub-2": recording(2)}

    @rule(edit=st.sampled_from(list(OBJECT_EDITS)), who=st.sets(subjects, min_size=1))
    def edit(self, edit, who):
        for subject in who:
            OBJECT_EDITS[edit](self.recordings[subject])

    @rule()
    def swap(self):
        self.recordings = dict(zip(self.recordings, reversed(self.recordings.values())))


COHORT_FACTS = {
    "sensor": ["eeg", None],
    "average_reference": [False, True],
    "units": [{}, {"age": "years"}],
    "ch_names": [TEN_TWENTY[:6], TEN_TWENTY[6:12]],
}


class StoredResults(InScratch):
    def __init__(self):
        super().__init__()
        self.cohort = ageing_cohort(18, group=["C", "P"] * 9, sex=["F", "F", "M"] * 6)
        self.benchmark = {"cv": 2, "model_method": "identity+logdiag"}
        self.prediction = {"compare": "group"}

    @rule(column=st.sampled_from(["age", "group", "sex"]), shift=digits)
    def correct_the_table(self, column, shift):
        values = np.roll(self.cohort.participants[column].to_numpy(), shift)
        self.cohort = with_columns(self.cohort, **{column: values})

    @rule(row=digits)
    def compute_a_subject_again(self, row):
        covariances = self.cohort.covariances.copy()
        covariances[row] *= 1.5
        self.cohort = replace(self.cohort, covariances=covariances)

    @rule(field=one_setting(COHORT_FACTS))
    def describe_the_cohort_otherwise(self, field):
        self.cohort = replace(self.cohort, **dict([field]))

    @rule(
        setting=one_setting(
            {"seed": [0, 1], "covariates": [None, ["sex"]], "monte_carlo_splits": [0, 2]}
        )
    )
    def change_the_benchmark(self, setting):
        self.benchmark.update([setting])

    @rule(setting=one_setting({"adjust": [None, ["sex"]], "compare": ["group", None]}))
    def change_the_prediction(self, setting):
        self.prediction = {"compare": "group"} | dict([setting])

    def check(self, name, run):
        """Compare the files of a run in the used folder with those of a run in a new one."""
        used = self.root / name
        fresh = Path(mkdtemp(dir=self.root))
        run(results=fresh)
        try:
            report = run(results=used)
        except mr.InputError as error:
            assert "already holds" in str(error)
            report = run(results=used, overwrite=True)
        contents = [
            {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
            for folder in (used, fresh)
        ]
        assert contents[0] == contents[1]
        assert storage.csv_bytes(report.predictions) == contents[1]["predictions.csv"]
        return report

    @invariant()
    def equals_fresh_results(self):
        options = {"quick": True, "n_jobs": 1, "progress": False} | self.benchmark
        model = self.check(
            "benchmark", lambda **where: mr.run_benchmark(self.cohort, **options, **where)
        ).model
        self.check(
            "predict",
            lambda **where: mr.run_prediction(model, self.cohort, **self.prediction, **where),
        )


@pytest.mark.slow
@pytest.mark.parametrize("machine", [FromFiles, FromObjects, StoredResults])
def test_a_rerun_equals_a_fresh_run(machine):
    options = settings(
        max_examples=8,
        stateful_step_count=12,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(1)(machine), settings=options)


def test_each_edit_of_an_object_is_noticed():
    """A few random sequences can miss an edit, so here each comes once."""
    with closing(FromObjects()) as machine:
        machine.equals_a_fresh_cohort()
        for edit in OBJECT_EDITS:
            machine.edit(edit, {"sub-1", "sub-2"})
            machine.equals_a_fresh_cohort()


def test_each_fact_of_a_cohort_reaches_the_stored_model():
    with closing(StoredResults()) as machine:
        machine.equals_fresh_results()
        for name, (_, other) in COHORT_FACTS.items():
            machine.describe_the_cohort_otherwise((name, other))
            machine.equals_fresh_results()
