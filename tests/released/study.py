"""The synthetic recordings from which each release stored its cohort and models."""

import mne
import numpy as np

NAMES = ["Fp1", "Fp2", "C3", "C4", "O1", "O2"]
SETTINGS = {"bands": "{theta: [4, 8], alpha: [8, 15]}", "segment_seconds": 5}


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
