"""One raw 306-channel recording, with every artefact that the recipe is meant to remove."""

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from scipy import fft

from manifoldreg.cleaning.bands import PAPER_BANDS
from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.simulation import head, site
from manifoldreg.simulation.lifespan import draw_dipole_power
from manifoldreg.source.anatomy import FSAVERAGE, template_trans

_DIPOLES = 200
_NOISE = {"mag": 3e-15, "grad": 3e-13}  # per square root of Hz
_MONITORS = {"EOG061": "eog", "EOG062": "eog", "ECG063": "ecg"}


@dataclass(frozen=True)
class Simulated:
    """A simulated Neuromag recording, with the true parts that it is the sum of."""

    raw: mne.io.RawArray
    parts: dict[str, tuple[Matrix, Array]]  # fields (306, K) and waveforms (K, samples)
    bads: list[str]
    burst_time: float

    def write_log(self, path: Path) -> Path:
        """List the bad channels as a MaxFilter log does."""
        numbers = " ".join(str(int(name[3:])) for name in self.bads)
        path.write_text(f"Static bad channels ({len(self.bads)}): {numbers}\n")
        return path

    def part(self, name: str) -> Array:
        """What one part adds to the 102 magnetometers."""
        fields, waveforms = self.parts[name]
        return fields[mne.pick_types(self.raw.info, meg="mag", exclude=[])] @ waveforms


def simulate_recording(
    age: float | None = 50.0, *, seconds: float = 180.0, sfreq: float = 300.0, seed: int = 0
) -> Simulated:
    """Simulate a raw Neuromag recording at rest, with artefacts and three bad channels.

    Parameters
    ----------
    age : float or None
        The age in years. None gives an empty-room recording.
    seconds, sfreq : float
        The recording's length, and its sampling rate in Hz.
    seed : int
        The random seed.

    Returns
    -------
    Simulated
        With the attributes raw, bads, burst_time (s) and parts, which holds the fields and the
        waveforms of the brain and of each artefact. Its method ``part(name)`` gives what one of
        them adds to the magnetometers.

    Examples
    --------
    >>> from manifoldreg.simulation import simulate_recording
    >>> len(simulate_recording(seconds=2).bads)
    3
    """
    rng, times = np.random.default_rng(seed), np.arange(round(seconds * sfreq)) / sfreq
    info = _measurement_info(sfreq, rng, with_head=age is not None)
    types = np.array(info.get_channel_types()[:306])
    noise = np.array([_NOISE[kind] for kind in types]) * np.sqrt(sfreq / 2)
    burst_time = rng.uniform(0.2, 0.8) * seconds
    monitors = rng.normal(0, 5e-6, (len(_MONITORS), len(times)))

    slow = np.sin(2 * np.pi * rng.uniform(0.1, 0.5, (2, 1)) * times + rng.uniform(0, 6, (2, 1)))
    distant = [_magnet(info, rng.normal(0, 1, 3) + np.array([4, 0, 0]), rng) for _ in range(3)]
    waveforms = np.vstack([slow, 0.2 * np.sin(2 * np.pi * 50 * times)])
    parts = {"interference": (_scaled(np.transpose(distant), types, 20e-12), waveforms)}
    if age is not None:
        parts |= _body(info, age, times, burst_time, rng)
        monitors += np.array([[3e-4], [1e-4], [0]]) * parts["blinks"][1]
        monitors[2] += 1e-3 * parts["heartbeats"][1][0]

    data = np.empty((306 + len(_MONITORS), len(times)))
    data[306:] = monitors
    fields, waveforms = (
        np.concatenate(pieces, axis) for pieces, axis in zip(zip(*parts.values()), (1, 0))
    )
    distortion = site.distortion()
    for start in range(0, len(times), 20_000):
        block = fields @ waveforms[:, start : start + 20_000]
        block += noise[:, None] * rng.standard_normal(block.shape)
        data[:306, start : start + 20_000] = distortion @ block

    *noisy, flat, jumping = (
        *rng.choice(np.flatnonzero(types == "mag"), 1),
        *rng.choice(np.flatnonzero(types == "grad"), 3, replace=False),
    )
    data[noisy] += 200 * noise[noisy, None] * rng.standard_normal((2, len(times)))
    data[flat] = 0
    data[jumping, rng.integers(len(times)) :] += 5e-10
    raw = mne.io.RawArray(data, info, first_samp=round(12 * sfreq), verbose="error")
    return Simulated(raw, parts, sorted(info.ch_names[i] for i in (*noisy, flat)), burst_time)


def _measurement_info(sfreq: float, rng: np.random.Generator, with_head: bool) -> mne.Info:
    helmet = head.neuromag_info()
    types = [*helmet.get_channel_types(), *_MONITORS.values()]
    info = mne.create_info([*helmet.ch_names, *_MONITORS], sfreq, types)
    for channel, real, kind in zip(info["chs"], helmet["chs"], types):
        channel.update(
            loc=real["loc"], coil_type=real["coil_type"], coord_frame=real["coord_frame"]
        )
        if kind == "mag":  # the outdated type that acquisition software writes
            channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_VV_MAG_T1
    info["line_freq"], info["description"], info["dev_head_t"] = 50.0, "Simulated", None
    if with_head:
        info["dev_head_t"] = mne.transforms.Transform("meg", "head", head.random_position(rng))
        to_head = mne.transforms.invert_transform(template_trans())
        (scalp,) = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-head.fif", verbose="error")
        points = mne.transforms.apply_trans(to_head, scalp["rr"])
        fiducials, _ = mne.io.read_fiducials(FSAVERAGE / "fsaverage-fiducials.fif")
        lpa, nasion, rpa = (mne.transforms.apply_trans(to_head, f["r"]) for f in fiducials)
        shape = rng.choice(points[points[:, 2] > 0], 80, replace=False)
        info.set_montage(
            mne.channels.make_dig_montage(None, nasion, lpa, rpa, shape, coord_frame="head")
        )
    return info


def _body(
    info: mne.Info, age: float, times: Array, burst_time: float, rng: np.random.Generator
) -> dict[str, tuple[Matrix, Array]]:
    """The fields and waveforms of the brain, of the body's artefacts and of a nearby magnet."""
    types, (positions, normals) = np.array(info.get_channel_types()[:306]), head.cortex()
    chosen = rng.choice(len(positions), _DIPOLES, replace=False)
    power = draw_dipole_power(age, rng)[:, chosen] * len(positions) / _DIPOLES
    # Behind the eyes, in the neck, and under the left temple.
    places = np.array([[0.0, 0.07, 0.0], [0.0, -0.01, -0.02], [-0.04, 0.03, 0.02]])
    moments = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
    fields = _currents(
        info, np.vstack([places, positions[chosen]]), np.vstack([moments, normals[chosen]])
    )

    sensor = info["chs"][rng.integers(306)]["loc"]
    nearby = _magnet(info, sensor[:3] - 0.015 * sensor[9:], rng)[:, None]
    drift = np.sin(2 * np.pi * 0.3 * times) + 0.5 * np.sin(2 * np.pi * 7 * times)
    burst = np.exp(-(((times - burst_time) / 0.3) ** 2)) * np.sin(2 * np.pi * 22 * times)
    return {
        "brain": (fields[:, 3:], _rhythms(power, len(times), info["sfreq"], rng)),
        "blinks": (_scaled(fields[:, :1], types, 3e-12), _pulses(times, 4.0, 0.07, rng)),
        "heartbeats": (_scaled(fields[:, 1:2], types, 1.5e-12), _pulses(times, 0.9, 0.012, rng)),
        "burst": (_scaled(fields[:, 2:3], types, 60e-12), burst[None]),
        "nearby": (_scaled(nearby, types, 30e-12), drift[None]),
    }


def _scaled(fields: Matrix, types: Array, peak: float) -> Matrix:
    return fields * peak / np.abs(fields[types == "mag"]).max(axis=0)


def _currents(info: mne.Info, positions: Array, moments: Array) -> Matrix:
    """The (306, K) fields of current dipoles in the spherical conductor, by MNE."""
    sphere = mne.make_sphere_model(head.CENTRE, head_radius=None, verbose="error")
    sources = mne.setup_volume_source_space(pos={"rr": positions, "nn": moments}, verbose="error")
    actual = info.copy()
    with mne.use_log_level("error"):
        mne.channels.fix_mag_coil_types(actual)
    forward = mne.make_forward_solution(actual, None, sources, sphere, eeg=False, verbose="error")
    return np.einsum("cdk,dk->cd", forward["sol"]["data"].reshape(306, -1, 3), moments)


def _magnet(info: mne.Info, position: Array, rng: np.random.Generator) -> Array:
    """The field of a magnetic dipole at `position` (device coordinates), up to a factor."""
    locations = np.array([channel["loc"] for channel in info["chs"][:306]])
    moment, baseline = rng.standard_normal(3), 0.0168

    def field(shift: float) -> Array:
        offset = locations[:, :3] + shift * locations[:, 3:6] - position
        reach = np.linalg.norm(offset, axis=1, keepdims=True)
        vector = 3 * offset * (offset @ moment)[:, None] / reach**5 - moment / reach**3
        return np.sum(vector * locations[:, 9:], axis=1)

    is_mag = np.array(info.get_channel_types()[:306]) == "mag"
    return np.where(is_mag, field(0), (field(baseline / 2) - field(-baseline / 2)) / baseline)


def _rhythms(power: Array, length: int, sfreq: float, rng: np.random.Generator) -> Array:
    """Gaussian noise for each dipole: 1/f within each band, with that band's power."""
    frequencies, waveforms = fft.rfftfreq(length, 1 / sfreq), np.empty((power.shape[1], length))
    densities = np.zeros((len(power), len(frequencies)))
    for density, (low, high) in zip(densities, PAPER_BANDS.values()):
        inside = (frequencies >= low) & (frequencies < high)
        density[inside] = 1 / frequencies[inside] / np.log(high / low)
    for waveform, band_powers in zip(waveforms, power.T):
        draw = rng.standard_normal(2 * len(frequencies)).view(complex)
        waveform[:] = fft.irfft(
            draw * np.sqrt(band_powers @ densities * sfreq * length / 4), length
        )
    return waveforms


def _pulses(times: Array, interval: float, width: float, rng: np.random.Generator) -> Array:
    moments = np.cumsum(interval * rng.uniform(0.75, 1.25, int(2 * times[-1] / interval) + 2))
    nearest = moments[np.searchsorted((moments[1:] + moments[:-1]) / 2, times)]
    return np.exp(-(((times - nearest) / width) ** 2) / 2)[None]
