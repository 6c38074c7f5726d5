"""Simulated raw EEG of infants. It is a toy for trying the library, and no model of development."""

from collections.abc import Sequence

import mne
import numpy as np

TEN_TWENTY = [
    "Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz", "C4", "T8", "P7", "P3", "Pz",
    "P4", "P8", "O1", "O2",
]  # fmt: skip
_SOURCES = 60
_CENTRE = np.array([0, -0.017, 0.01])  # of the montage's head, in metres


def simulate_eeg(
    months: float = 6.0,
    *,
    seconds: float = 60.0,
    sfreq: float = 200.0,
    ch_names: Sequence[str] = TEN_TWENTY,
    seed: int = 0,
) -> mne.io.RawArray:
    """Simulate one subject's EEG, free of artefacts.

    Dipoles under the scalp have a falling spectrum. Those at the back of the head also have a
    rhythm, which grows faster and stronger with age.

    Parameters
    ----------
    months : float
        The subject's age.
    seconds, sfreq : float
        The recording's length, and its sampling rate in Hz.
    ch_names : list of str
        Electrodes of the 10-05 system.
    seed : int
        Another seed gives another subject.

    Returns
    -------
    mne.io.Raw

    Examples
    --------
    >>> from manifoldreg.simulation import simulate_eeg
    >>> simulate_eeg(months=4, seconds=10).get_data().shape
    (19, 2000)
    """
    rng = np.random.default_rng([seed, 7])
    samples = round(seconds * sfreq)
    montage = mne.channels.make_standard_montage("colin27_1005")
    info = mne.create_info(list(ch_names), sfreq, "eeg").set_montage(montage)
    info["description"] = "Simulated"

    # All subjects have the same radial dipoles in the upper half of the head, give or take 3 mm.
    directions = np.random.default_rng(0).standard_normal((_SOURCES, 3))
    directions[:, 2] = np.abs(directions[:, 2])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    places = _CENTRE + 0.05 * directions + rng.normal(0, 0.003, directions.shape)
    electrodes = montage.get_positions()["ch_pos"]
    offsets = np.array([electrodes[name] - places for name in ch_names])
    # (channels, dipoles): the potentials in an unbounded conductor, up to a factor.
    distances = np.linalg.norm(offsets, axis=2)
    lead_field = np.sum(offsets * directions, axis=2) / distances**3

    # Each dipole's amplitude spectrum.
    hertz = np.fft.rfftfreq(samples, 1 / sfreq)
    apparent_age = rng.normal(months, 1)
    from_peak = hertz - 3.5 - 0.3 * apparent_age
    rhythm = (0.2 + 0.04 * apparent_age) * np.exp(-(from_peak**2))
    is_posterior = directions[:, 1] < -0.5
    spectra = hertz.clip(0.5) ** -0.9 + np.outer(is_posterior, rhythm)
    spectra *= rng.lognormal(0, 0.2, (_SOURCES, 1))

    noise = np.fft.rfft(rng.standard_normal((_SOURCES, samples)))
    scalp = lead_field @ np.fft.irfft(noise * spectra, samples)
    scalp *= 20e-6 * rng.lognormal(0, 0.2) / scalp.std()
    scalp += rng.normal(0, 5e-7, scalp.shape)  # the amplifier's noise
    return mne.io.RawArray(scalp, info, verbose="error")


def add_artefacts(raw: mne.io.BaseRaw, noisy: int = 1, seed: int = 0) -> mne.io.RawArray:
    """Copy an EEG recording, and add noisy channels, electrode pops and movements.

    Parameters
    ----------
    raw : mne.io.Raw
        The recording, with EEG channels only.
    noisy : int
        How many channels get 30 to 150 µV of white noise. There is also a pop of 200 to 800 µV
        for every 25 s, and a movement of 100 to 300 µV for every 40 s.
    seed : int
        The random seed.

    Returns
    -------
    mne.io.Raw

    Examples
    --------
    >>> from manifoldreg.simulation import add_artefacts, simulate_eeg
    >>> print(add_artefacts(simulate_eeg(), noisy=2).duration)
    60.0
    """
    rng = np.random.default_rng(seed)
    data = raw.get_data()
    channels, samples = data.shape
    sfreq = raw.info["sfreq"]
    length = round(2 * sfreq)  # of a pop or a movement
    for row in rng.permutation(channels)[:noisy]:
        data[row] += rng.uniform(30e-6, 150e-6) * rng.standard_normal(samples)

    # A pop is a jump in one channel, which dies away.
    decay = np.exp(-np.arange(length) / sfreq / 0.3)
    for start in rng.integers(samples - length, size=round(raw.duration / 25)):
        jump = rng.choice([-1, 1]) * rng.uniform(200e-6, 800e-6)
        data[rng.integers(channels), start : start + length] += jump * decay

    # A movement is three random walks, which fade in and out and reach all channels.
    for start in rng.integers(samples - length, size=round(raw.duration / 40)):
        walks = rng.standard_normal((3, length)).cumsum(axis=1) * np.hanning(length)
        movement = rng.standard_normal((channels, 3)) @ walks
        movement *= rng.uniform(100e-6, 300e-6) / movement.std()
        data[:, start : start + length] += movement
    return mne.io.RawArray(data, raw.info, verbose="error").set_annotations(raw.annotations)
