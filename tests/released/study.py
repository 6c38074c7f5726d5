"""The synthetic recordings from which each release stored its cohort and models."""

import mne
import numpy as np

NAMES = ["Fp1", "Fp2", "C3", "C4", "O1", "O2"]
SETTINGS = {"bands": {"theta": [4, 8], "alpha": [8, 15]}, "segment_seconds": 5}


def write_study(folder, count=12):
    folder.mkdir(parents=True, exist_ok=True)
    rng, rows = np.random.default_rng(0), ["participant_id,age"]
    mixing = np.eye(6) + 0.3 * rng.standard_normal((6, 6))
    for number in range(count):
        age, sources = 20 + 5 * number, rng.standard_normal((6, 20 * 64))
        sources[0] *= np.exp(age / 60)
        raw = mne.io.RawArray(1e-5 * mixing @ sources, mne.create_info(NAMES, 64, "eeg"))
        raw.save(folder / f"s{number:02d}_raw.fif")
        rows.append(f"s{number:02d},{age}")
    (folder / "people.csv").write_text("\n".join(rows) + "\n")


def write_bids_study(folder, count=8):
    """Two sessions of each subject, each with two acquisitions, as b04aad5 stored them."""
    rng, rows = np.random.default_rng(1), ["participant_id\tage\tsex\tgroup"]
    mixing = np.eye(6) + 0.3 * rng.standard_normal((6, 6))
    for number in range(count):
        age = 20 + 7 * number
        for session, acquisition in [(1, "a"), (1, "b"), (2, "a"), (2, "b")]:
            sources = rng.standard_normal((6, 10 * 64))
            sources[0] *= np.exp(age / 60)
            raw = mne.io.RawArray(1e-5 * mixing @ sources, mne.create_info(NAMES, 64, "eeg"))
            eeg = folder / f"sub-{number}" / f"ses-{session}" / "eeg"
            eeg.mkdir(parents=True, exist_ok=True)
            raw.save(eeg / f"sub-{number}_ses-{session}_task-rest_acq-{acquisition}_eeg.fif")
        rows.append(f"sub-{number}\t{age}\t{'FM'[number % 2]}\t{'young' if age < 45 else 'old'}")
    (folder / "participants.tsv").write_text("\n".join(rows) + "\n")


def write_visits(folder, count=14, seed=2):
    """Raw EEG of two visits each, with sessions.tsv files, as 331af97 stored it."""
    rng, rows = np.random.default_rng(seed), ["participant_id\tsex\tgroup\tcentre"]
    mixing = np.eye(6) + 0.3 * np.random.default_rng(2).standard_normal((6, 6))
    for number in range(count):
        subject, ages = f"sub-{seed}{number:02d}", {1: 20 + 4 * number, 2: 22 + 4 * number}
        for session, age in ages.items():
            sources = rng.standard_normal((6, 12 * 64))
            sources[0] *= np.exp(age / 60)
            raw = mne.io.RawArray(1e-5 * mixing @ sources, mne.create_info(NAMES, 64, "eeg"))
            eeg = folder / subject / f"ses-{session}" / "eeg"
            eeg.mkdir(parents=True)
            raw.save(eeg / f"{subject}_ses-{session}_task-rest_eeg.fif")
        visits = "".join(f"ses-{session}\t{age}\n" for session, age in ages.items())
        (folder / subject / f"{subject}_sessions.tsv").write_text(f"session_id\tage\n{visits}")
        group = "young" if number < count / 2 else "old"
        rows.append(f"{subject}\t{'FM'[number % 2]}\t{group}\t{number % 3 + 1}")
    (folder / "participants.tsv").write_text("\n".join(rows) + "\n")


UNTIDY = {
    "bands": {"theta": [4, 8], "alpha": [8, 15], "beta": [20, 30], "gamma": [40, 60]},
    "exclude": {"sub-02": "fell asleep"},
}


def write_untidy(folder):
    """A study that gives a cohort each kind of note and missing subject, as 9956522 stored it."""
    rng, rows = np.random.default_rng(4), ["participant_id\tage\tgroup"]
    for number in range(8):
        subject = f"sub-{number:02d}"
        eeg = folder / subject / "eeg"
        eeg.mkdir(parents=True)
        for task, run in [("rest", 1), ("rest", 2), ("oddball", 1)]:
            signal = 1e-5 * rng.standard_normal((4, 12 * 64))
            raw = mne.io.RawArray(signal, mne.create_info(NAMES[2:], 64, "eeg"))
            raw.filter(None, 16, verbose="error")
            raw.save(eeg / f"{subject}_task-{task}_run-{run}_eeg.fif")
        rows.append(f"{subject}\t{'89+' if number == 7 else 20 + 5 * number}\t{'AB'[number % 2]}")
    for name in ["sub-03_task-rest_run-1", "sub-04_task-rest_run-1", "sub-04_task-rest_run-2"]:
        (folder / name[:6] / "eeg" / f"{name}_eeg.fif").write_bytes(b"damaged")
    rows[7] = "sub-08\t70\tA"  # so that one subject has no row, and one row no recording
    (folder / "participants.tsv").write_text("\n".join(rows) + "\n")
    (folder / "participants.json").write_text('{"age": {"Units": "years"}}')
