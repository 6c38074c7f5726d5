"""Small inputs and a relative comparison, shared by the tests."""

import subprocess
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from io import StringIO

import mne
import numpy as np
import pandas as pd

from manifoldreg import plotting
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.cohort.provenance import Provenance

TEN_TWENTY = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2", "T7", "T8", "Cz", "Pz"]
# With these settings, a cohort's covariances are what MNE's filters alone give.
ONLY_FILTERED = {"cleaning": "paper", "segment_seconds": 5, "reject": False}


def assert_close(found, expected, tolerance):
    """Relative to the whole array, so that it means the same in every unit."""
    assert np.shape(found) == np.shape(expected)
    assert np.linalg.norm(np.asarray(found) - np.asarray(expected)) <= tolerance * np.linalg.norm(
        expected
    )


def filter_mirrored(signal, sfreq, low, high):
    """MNE's filter on a stretch that is shorter than it, and is continued by its mirror image."""
    margin = round(20 * sfreq)
    mirrored = np.pad(signal, [(0, 0), (margin, margin)], "reflect")
    return mne.filter.filter_data(mirrored, sfreq, low, high, verbose="error")[:, margin:-margin]


def random_covariances(rng, count, size, rank=None, spread=0.5):
    """Matrices of the given rank, scattered around a common one."""
    rank = rank or size
    centre = np.linalg.qr(rng.standard_normal((size, size)))[0][:, :rank] * np.linspace(2, 1, rank)
    factors = centre + spread * rng.standard_normal((count, size, rank)) / np.sqrt(size)
    return factors @ factors.mT


def mixed_rank_cohort(rng, ranks, bands=2, size=8):
    """Each subject loses their own directions; the target follows the strongest source."""
    powers = rng.lognormal(0, 0.7, (len(ranks), bands, size)) * np.geomspace(30, 1, size)
    mixing = np.linalg.qr(rng.standard_normal((size, size)))[0]
    X = (mixing * powers[:, :, None, :]) @ mixing.T
    for subject, rank in enumerate(ranks):
        kept = np.linalg.qr(mixing[:, :rank] + 0.05 * rng.standard_normal((size, rank)))[0]
        X[subject] = kept @ kept.T @ X[subject] @ kept @ kept.T
    return X, 50 + 10 * np.log(powers[:, 0, 0] / 30)


def eeg_raw(seed=0, seconds=40, sfreq=128, names=TEN_TWENTY):
    rng = np.random.default_rng(seed)
    mixing = np.eye(len(names)) + 0.3 * rng.standard_normal((len(names), len(names)))
    data = 1e-5 * mixing @ rng.standard_normal((len(names), int(seconds * sfreq)))
    return mne.io.RawArray(data, mne.create_info(list(names), sfreq, "eeg"))


def write_eeg_folder(folder, count=3, **options):
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        eeg_raw(number, **options).save(folder / f"{number:03d}_raw.fif")
    return folder


def ageing_cohort(count, seed=0, ages=(20, 80), gap=0.0, name="s", **columns):
    """Two of six sources follow the brain's age, which is the person's plus about `gap`."""
    mixing = np.eye(6) + 0.3 * np.random.default_rng(99).standard_normal((6, 6))
    rng = np.random.default_rng(seed)
    age = rng.uniform(*ages, count)
    logs = rng.normal(0, 0.3, (count, 2, 6))
    logs[:, :, :2] += (age + rng.normal(gap, 4, count) - 50)[:, None, None] * [0.025, -0.02]
    signals = (mixing * np.exp(logs / 2)[:, :, None]) @ rng.standard_normal((count, 2, 6, 200))
    subjects = [f"{name}{number}" for number in range(count)]
    table = pd.DataFrame({"age": age} | columns, index=subjects)
    bands = {"alpha": (8.0, 15.0), "beta": (15.0, 26.0)}
    covariances = 1e-11 * signals @ signals.mT / 200
    return Cohort(
        covariances,
        subjects,
        TEN_TWENTY[:6],
        bands,
        table,
        "eeg",
        provenance=Provenance("Simulated"),
    )


def own_heads(count, seed=0, session=0, names=None, samples=1000, **columns):
    """Each subject has their own mixing, as in real EEG. Another `session` draws other samples."""
    rng = np.random.default_rng(seed)
    age, logs = rng.uniform(20, 80, count), rng.normal(0, 0.4, (count, 2, 1, 12))
    logs[:, 0, 0, :3] += (age[:, None] - 50) / 30
    mixing = (np.eye(12) + 0.15 * rng.standard_normal((count, 2, 12, 12))) * np.exp(logs / 2)
    sources = np.random.default_rng([seed, session]).standard_normal((count, 2, 12, 1000))
    signals = mixing @ sources[..., :samples]
    names = names or [f"sub-{number:02d}" for number in range(count)]
    table = pd.DataFrame({"age": age} | columns, index=names)
    covariances = 1e-11 * signals @ signals.mT / samples
    return Cohort(covariances, names, TEN_TWENTY[:12], {"a": None, "b": None}, table, "eeg")


def with_columns(cohort, **columns):
    return replace(cohort, participants=cohort.participants.assign(**columns))


def methods_text(result):
    with redirect_stdout(StringIO()) as printed:
        plotting.show_methods(result)
    return printed.getvalue().partition("Methods, for a paper")[2]


def command(*arguments, cwd, module="manifoldreg", env=None):
    return subprocess.run(
        [sys.executable, "-m", module, *map(str, arguments)],
        cwd=cwd,
        env=env,
        capture_output=True,
        text=True,
    )


def findings_of(result, kind):
    """The findings of this kind in a result's summary."""
    return [finding for finding in result.summary().findings if finding.kind == kind]


def kinds(result):
    """The kinds of finding in a result's summary, in a list, or in a subject's stored record."""
    if isinstance(result, dict):
        return {finding["kind"] for finding in result["findings"]}
    findings = result if isinstance(result, list) else result.summary().findings
    return {finding.kind for finding in findings}


def concerned(result, kind):
    """The subjects whom findings of this kind concern."""
    return [subject for finding in findings_of(result, kind) for subject in finding.subjects]


def work_done(cohort):
    """How many subjects the call computed, found up to date, and failed on."""
    (finding,) = findings_of(cohort, "work_done")
    return tuple(finding.facts.values())


def recording_notes(cohort, kind):
    """The facts of this kind of finding, for each subject whose recordings have one."""
    findings = cohort.provenance.of_recordings()
    return {each.subjects[0]: each.facts for each in findings if each.kind == kind}
