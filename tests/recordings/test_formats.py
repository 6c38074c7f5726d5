from copy import deepcopy
from dataclasses import replace
from functools import cache, partial

import mne
import numpy as np
import pytest
from scipy.io import loadmat, savemat

import baselines
import manifoldreg as mr
import writers
from helpers import (
    ONLY_FILTERED,
    eeg_raw,
    filter_mirrored,
    findings_of,
    kinds,
)
from manifoldreg.recordings import formats
from manifoldreg.recordings.reading import read_recording
from writers import NIHON_KOHDEN, Session

BANDS = {"low": (0.1, 1.5), "delta": (1.5, 4), "alpha": (8, 15)}
RATE, PAUSES, BAD = 128, [25, 45, 70], (50, 60)
CAP, NET = NIHON_KOHDEN[:19], [f"E{number}" for number in range(1, 33)] + ["VREF"]


def visit(names, reference, others=(), bad=BAD):
    """Each electrode's offset moves in each pause, and the bad stretch is loud."""
    rng, volts = np.random.default_rng(1), eeg_raw(0, 95, RATE, names).get_data()
    for second in PAUSES:
        volts[:, second * RATE :] += rng.normal(0, 1e-4, (len(names), 1))
    if bad:
        volts[:, (bad[0] + 3) * RATE : (bad[1] - 3) * RATE] *= 3
    volts -= volts[names.index(reference)]
    extra = rng.normal(0, 1e-4, (len(others), volts.shape[1]))
    extra[-1:] = 0
    return Session(np.vstack([volts, extra]), [*names, *others], RATE, PAUSES, bad)


def by_mne(session, count, band_pass=filter_mirrored):
    """Filter each stretch alone, and average over all that is not bad."""
    stretches = [1e-6 * (s[:count] - s[:count].mean(axis=0)) for s in session.stretches()]
    covariances = []
    for low, high in BANDS.values():
        filtered = np.hstack([band_pass(s, RATE, low, high) for s in stretches])
        if session.bad:
            filtered = np.delete(filtered, np.arange(*np.multiply(session.bad, RATE)), axis=1)
        covariances.append(filtered @ filtered.T / filtered.shape[1])
    return np.array(covariances)


def bridged(session):
    """With a straight line through the bad stretch."""
    session = deepcopy(session)
    if session.bad:
        start, stop = np.multiply(session.bad, RATE)
        volts, tenth = session.volts, round(RATE / 10)
        ends = (
            volts[:, start - tenth : start].mean(axis=1),
            volts[:, stop : stop + tenth].mean(axis=1),
        )
        volts[:, start:stop] = np.linspace(*ends, stop - start, axis=1)
    return session


CLINIC = visit(CAP, "CZ", ["EKG1", "A1", "X1", "X2", "Photic"])
CASES = {
    "fif": ("a_raw.fif", writers.fif, CLINIC),
    "EDF+D": ("a.edf", writers.edf, CLINIC),
    "EDF+D with a faster ECG": (
        "a.edf", partial(writers.edf, rates=[RATE] * 19 + [4 * RATE] + [RATE] * 4), CLINIC,
    ),
    "BDF+D": ("a.bdf", writers.edf, CLINIC),
    "BrainVision": ("a.vhdr", writers.brainvision, CLINIC),
    "EEGLAB": ("a.set", writers.eeglab, CLINIC),
    "CTF": ("a.ds", writers.ctf, CLINIC),
    "CTF with a class of bad trials": ("a.ds", partial(writers.ctf, bad_as_class=True), CLINIC),
    "Nihon Kohden": ("a.EEG", writers.nihon_kohden, visit(CAP, "CZ", NIHON_KOHDEN[19:], None)),
    "MFF": ("a.mff", writers.mff, visit(NET, "VREF")),
    "EGI raw": ("a.raw", writers.egi_raw, visit(NET, "VREF", bad=None)),
    "EGI raw of whole numbers": (
        "a.raw", partial(writers.egi_raw, whole_numbers=True), visit(NET, "VREF", bad=None),
    ),
    **{
        f"Neuroscan, {8 * width} bits, {'counted' if counted else 'uncounted'}": (
            "a.cnt", partial(writers.neuroscan, width=width, counted=counted), CLINIC,
        )
        for width in (2, 4)
        for counted in (True, False)
    },
}  # fmt: skip


@cache
def bridged_by_mne(session, count):
    return by_mne(bridged(session), count)


@pytest.mark.parametrize("case", CASES)
def test_one_signal_gives_the_same_covariances_in_every_format(build, tmp_path, case):
    name, write, session = CASES[case]
    write(tmp_path / "raw" / name, session)
    cohort = build("{subject}.*", bands=BANDS, **ONLY_FILTERED)
    count = len(NET if "VREF" in session.names else CAP)
    assert len(cohort.subjects) == 1 and len(cohort.ch_names) == count
    assert baselines.relative_error(cohort.covariances[0], bridged_by_mne(session, count)) < 0.01
    notes = cohort.quality()["notes"].iloc[0]
    assert "taken as the reference" in notes and "4 continuous stretches" in notes

    writers.fif(tmp_path / "twin_raw.fif", session)
    expected = mr.build_cohort({"a": tmp_path / "twin_raw.fif"}, bands=BANDS)
    cleaned = build("{subject}.*", out="cleaned", bands=BANDS)
    assert baselines.relative_error(cleaned.covariances[0], expected.covariances[0]) < 0.01


def test_band_covariances_obeys_the_marks_that_mne_only_reads(tmp_path):
    writers.eeglab(tmp_path / "a.set", session := visit(CAP, "CZ"))
    raw = mne.io.read_raw_eeglab(tmp_path / "a.set", preload=True, verbose="error")
    found = mr.band_covariances(raw.set_eeg_reference(), BANDS)
    assert (
        baselines.relative_error(
            found, by_mne(session, 19, partial(mne.filter.filter_data, verbose="error"))
        )
        < 0.01
    )


def test_ctf_trials_without_a_clock_are_apart_only_if_triggered(tmp_path):
    for pre_trigger, pauses in [(0, 0), (10, 18)]:
        path = tmp_path / f"{pre_trigger}.ds"
        writers.ctf(path, CLINIC, clock=False, pre_trigger=pre_trigger)
        opened = read_recording(path)
        raw = opened.raw
        assert list(raw.annotations.description).count("EDGE boundary") == pauses
        assert ("trials_joined" in kinds(opened.findings)) == (not pauses)


@pytest.mark.parametrize("segment_seconds", [3, 30])
@pytest.mark.parametrize("name", ["a-epo.fif", "a.fif", "a.set", "a.cdt", "labelled.cdt"])
def test_each_epoch_is_a_stretch(build, tmp_path, rng, name, segment_seconds):
    path, bands = tmp_path / "raw" / name, {"delta": (1.5, 4), "alpha": (8, 15)}
    clean = eeg_raw(0, 40, RATE, CAP).get_data().reshape(19, 10, -1).transpose(1, 0, 2)
    volts = clean + rng.normal(0, 1e-3, (10, 19, 1))
    epochs = mne.EpochsArray(volts, mne.create_info(CAP, RATE, "eeg"))
    if name.endswith(".cdt"):
        writers.curry(path, Session(np.hstack(volts), CAP), trials=10, labelled=name != "a.cdt")
    elif name == "a.set":
        epochs.export(path, verbose="error")
        marked = {"reject": {"rejmanual": np.arange(10.0) == 9, "rejjp": []}}
        savemat(path, {k: v for k, v in loadmat(path).items() if k[0] != "_"} | marked)
        clean = clean[:9]
    else:
        epochs.save(path, fmt="double", verbose="error")
    cohort = build("{subject}.*", bands=bands, segment_seconds=segment_seconds)
    clean = clean - clean.mean(axis=1, keepdims=True)
    filtered = [np.hstack(mne.filter.filter_data(clean, RATE, *edges)) for edges in bands.values()]
    expected = np.array([signal @ signal.T / signal.shape[1] for signal in filtered])
    assert baselines.relative_error(cohort.covariances[0], expected) < 0.01
    assert cohort.quality()["kept"].iloc[0] == len(clean)


def test_an_offset_in_epochs_shorter_than_the_filter_adds_no_power(build, tmp_path, rng):
    clean = 1e-5 * rng.standard_normal((10, 19, 2 * RATE))
    for name, volts in {"clean": clean, "offset": clean + rng.normal(0, 1e-2, (19, 1))}.items():
        epochs = mne.EpochsArray(volts, mne.create_info(CAP, RATE, "eeg"))
        epochs.save(tmp_path / "raw" / f"{name}-epo.fif", fmt="double")
    cohort = build("{subject}-epo.fif", bands=BANDS)
    assert baselines.relative_error(*cohort.covariances) < 1e-6
    assert findings_of(cohort, "short_epochs")[0].facts["bands"] == ["low"]


def test_a_band_needs_the_rate_of_the_channels_in_use(build, tmp_path):
    session = replace(CLINIC, pauses=[], bad=None)
    writers.edf(tmp_path / "raw" / "a.edf", session, [RATE] * 19 + [4 * RATE] + [RATE] * 4)
    cohort = build("{subject}.edf", bands={"alpha": (8, 15), "gamma": (76, 120)})
    assert list(cohort.bands) == ["alpha"] and "128 Hz" in cohort.quality()["notes"].iloc[0]


@pytest.mark.parametrize(
    ("unit", "sidecar", "factor"),
    [("uv", None, 1), ("nV", None, 1e-3), ("", "µV", 1), ("uV", "V", 1), ("V", "microvolts", 1)],
)
def test_units_that_mne_does_not_know(tmp_path, unit, sidecar, factor):
    writers.edf(tmp_path / "sub-1_eeg.edf", CLINIC, unit=unit)
    if sidecar:
        rows = "".join(f"{name}\tEEG\t{sidecar}\n" for name in CAP)
        (tmp_path / "sub-1_channels.tsv").write_text("name\ttype\tunits\n" + rows)
    raw = read_recording(tmp_path / "sub-1_eeg.edf").raw
    np.testing.assert_allclose(raw.get_data("eeg").std(), factor * CLINIC.volts[:19].std(), 1e-3)


def test_a_whole_cohort_in_the_wrong_unit_is_flagged(build, tmp_path):
    for name in "ab":
        writers.edf(tmp_path / "raw" / f"{name}.edf", CLINIC, unit="mV")
    assert "Flagged a, b: the cohort's amplitude" in build("{subject}.edf", bands=BANDS).summary()


def test_an_intact_file_is_not_called_damaged(build, tmp_path, monkeypatch):
    def crash(*_, **__):
        raise SystemExit("ANT's reader was given a Neuroscan file")

    writers.neuroscan(tmp_path / "raw" / "neuroscan.cnt", CLINIC)
    with monkeypatch.context() as patch:
        patch.setattr(mne.io, "read_raw_ant", crash)
        read_recording(tmp_path / "raw" / "neuroscan.cnt")
    (tmp_path / "raw" / "ant.cnt").write_bytes(b"RIFF\0\0\0\0CNT ")
    (tmp_path / "raw" / "segmented.raw").write_bytes(b"\0\0\0\5" + bytes(40))
    missing = build("{subject}.*", bands=BANDS).missing
    assert "pip install antio" in missing["ant"] and "as MFF" in missing["segmented"]
    (tmp_path / "a.trc").touch()
    with pytest.raises(mr.InputError, match="not of a format that MNE reads"):
        read_recording(tmp_path / "a.trc")


def test_bti_is_opened_with_its_own_companions(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(mne.io, "read_raw_bti", lambda *paths: calls.append(paths) or eeg_raw())
    formats.read_file(tmp_path / "c,rfDC")
    assert calls == [(tmp_path / "c,rfDC", tmp_path / "config", None)]
