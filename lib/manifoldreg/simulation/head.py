"""The template's cortex in a spherical conductor, under the real Neuromag helmet."""

from functools import cache

import mne
import numpy as np
from scipy.spatial.transform import Rotation

from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.source.anatomy import template_anatomy, template_trans

CENTRE = np.array([0.0, 0.01, 0.04])  # of the conductor, in head coordinates (m)
_HELMET_CENTRE = np.array([0.0, 0.012, 0.05])


def neuromag_info() -> mne.Info:
    """The 306 sensors, named as in Cam-CAN."""
    info = mne.channels.read_meg_canonical_info("neuromag", verbose="error")
    info.rename_channels({name: name.replace(" ", "") for name in info.ch_names})
    return info


@cache
def magnetometer_info() -> mne.Info:
    info = neuromag_info()
    return mne.pick_info(info, mne.pick_types(info, meg="mag"))


@cache
def cortex() -> tuple[Array, Array]:
    """Positions and normals of the 8,196 dipoles, in head coordinates."""
    to_head, anatomy = np.linalg.inv(template_trans()["trans"]), template_anatomy()
    rotation = to_head[:3, :3].T
    return anatomy.dipoles("rr") @ rotation + to_head[:3, 3], anatomy.dipoles("nn") @ rotation


def random_move(rng: np.random.Generator, millimetres: float, degrees: float) -> Matrix:
    """A rigid move about the head's centre, with these standard deviations along each axis."""
    move = np.eye(4)
    move[:3, :3] = Rotation.from_rotvec(rng.normal(0, degrees, 3), degrees=True).as_matrix()
    move[:3, 3] = CENTRE - move[:3, :3] @ CENTRE + rng.normal(0, millimetres / 1000, 3)
    return move


def random_position(rng: np.random.Generator) -> Matrix:
    """A device-to-head transform: 3 mm and 3 degrees along each axis from the usual one."""
    usual = np.eye(4)
    usual[:3, 3] = _HELMET_CENTRE
    return random_move(rng, 3, 3) @ usual


def magnetometer_gain(device_to_head: Matrix, positions: Array, moments: Array) -> Matrix:
    """Sarvas's formula for the (102, dipoles) field, taking each magnetometer as a point.

    It is many times faster than MNE's coil integration, which matters for hundreds of heads.
    """
    locations = np.array([channel["loc"] for channel in magnetometer_info()["chs"]])
    rotation = device_to_head[:3, :3].T
    sensors = locations[:, :3] @ rotation + device_to_head[:3, 3] - CENTRE
    normals, dipoles = locations[:, 9:] @ rotation, positions - CENTRE
    twists = np.cross(moments, dipoles)
    blocks = (slice(start, start + 128) for start in range(0, len(dipoles), 128))  # for the cache
    return np.hstack([_sarvas(sensors, normals, dipoles[b], twists[b]) for b in blocks])


def _sarvas(sensors: Array, normals: Array, dipoles: Array, twist: Array) -> Matrix:
    """The field of dipoles in a spherical conductor, by Sarvas's formula: (sensors, dipoles)."""
    radius = np.linalg.norm(sensors, axis=1, keepdims=True)
    along = radius**2 - sensors @ dipoles.T  # (sensor - dipole) . sensor
    gap = np.sqrt(2 * along - radius**2 + np.sum(dipoles**2, axis=1))
    potential = gap * (radius * gap + along)
    shared = gap + 2 * radius + along / gap
    slope = (gap**2 / radius + gap + shared) * np.sum(sensors * normals, axis=1, keepdims=True)
    slope -= shared * (normals @ dipoles.T)
    return 1e-7 * (normals @ twist.T - (sensors @ twist.T) * slope / potential) / potential


def simulate_forward(seed: int = 0) -> tuple[mne.Info, mne.Forward]:
    """Compute the forward model of the template's cortex, in a sphere under 102 magnetometers.

    Parameters
    ----------
    seed : int
        Another seed gives another position of the head.

    Returns
    -------
    (mne.Info, mne.Forward)

    Examples
    --------
    >>> from manifoldreg.simulation import simulate_forward
    >>> info, forward = simulate_forward()
    >>> print(forward["nsource"])
    8196
    """
    helmet = magnetometer_info().copy()
    position = random_position(np.random.default_rng(seed))
    helmet["dev_head_t"] = mne.transforms.Transform("meg", "head", position)
    with mne.use_log_level("error"):
        sphere = mne.make_sphere_model(CENTRE, head_radius=None)
        sources = template_anatomy().sources
        return helmet, mne.make_forward_solution(helmet, template_trans(), sources, sphere)
