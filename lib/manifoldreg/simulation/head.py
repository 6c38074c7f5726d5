"""The template's cortex in a spherical conductor, under the real Neuromag helmet."""

from functools import cache

import mne
import numpy as np
from mne.transforms import apply_trans, invert_transform
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from manifoldreg.geometry.matrices import Array, Matrix, batches
from manifoldreg.source.anatomy import template_anatomy, template_trans

CENTRE = np.array([0.0, 0.01, 0.04])  # of the conductor, in head coordinates (m)


def neuromag_info() -> mne.Info:
    """The 306 sensors, named as in Cam-CAN."""
    info = mne.channels.read_meg_canonical_info("neuromag", verbose="error")
    info.rename_channels(lambda name: name.replace(" ", ""))
    return info


@cache
def is_magnetometer() -> np.ndarray:
    """A mask of the 102 magnetometers among the 306 sensors."""
    return np.array(neuromag_info().get_channel_types()) == "mag"


@cache
def coils() -> Array:
    """(306, 4, 3): each sensor's position, its two axes and its normal, in device coordinates."""
    return np.reshape([channel["loc"] for channel in neuromag_info()["chs"]], (-1, 4, 3))


@cache
def magnetometer_info() -> mne.Info:
    return mne.pick_info(neuromag_info(), np.flatnonzero(is_magnetometer()))


@cache
def cortex() -> tuple[Array, Array]:
    """Positions and normals of the 8,196 dipoles, in head coordinates."""
    to_head = invert_transform(template_trans())
    positions = apply_trans(to_head, template_anatomy().dipoles("rr"))
    normals = apply_trans(to_head, template_anatomy().dipoles("nn"), move=False)
    return positions, normals


def random_move(rng: np.random.Generator, millimetres: float, degrees: float) -> Matrix:
    """A rigid move about the head's centre, with these standard deviations along each axis."""
    rotation = Rotation.from_rotvec(rng.normal(0, degrees, 3), degrees=True).as_matrix()
    shift = rng.normal(0, millimetres / 1000, 3)
    return from_matvec(rotation, CENTRE - rotation @ CENTRE + shift)


def random_position(rng: np.random.Generator) -> Matrix:
    """A device-to-head transform: 3 mm and 3 degrees along each axis from the usual one."""
    usual = from_matvec(np.eye(3), [0.0, 0.012, 0.05])  # the helmet's centre, in the head (m)
    return random_move(rng, 3, 3) @ usual


def magnetometer_gain(device_to_head: Matrix, positions: Array, moments: Array) -> Matrix:
    """Sarvas's formula for the (102, dipoles) field, taking each magnetometer as a point.

    It is many times faster than MNE's coil integration, which matters for hundreds of heads.
    """
    magnetometers = coils()[is_magnetometer()]
    sensors = apply_trans(device_to_head, magnetometers[:, 0]) - CENTRE
    normals = apply_trans(device_to_head, magnetometers[:, 3], move=False)
    return _sarvas(sensors, normals, positions - CENTRE, moments)


def _sarvas(sensors: Array, normals: Array, dipoles: Array, moments: Array) -> Matrix:
    """The field of dipoles in a spherical conductor, along the `normals`: (sensors, dipoles).

    For a sensor at r and a moment Q at r0, both from the centre, Sarvas (1987) has
    B = mu0 / (4 pi F^2) (F Q x r0 - (Q x r0 . r) grad F).
    """
    places = np.ascontiguousarray(dipoles.T)
    squares = np.sum(places**2, axis=0)
    twists = np.ascontiguousarray(1e-7 * np.cross(moments, dipoles).T)  # mu0 / (4 pi) Q x r0
    radii = np.linalg.norm(sensors, axis=1, keepdims=True)
    outwards = np.sum(sensors * normals, axis=1, keepdims=True)
    fields = np.empty((len(sensors), len(dipoles)))
    for rows in batches(fields):
        radius = radii[rows]
        overlap = sensors[rows] @ places
        along = radius**2 - overlap  # (r - r0) . r
        distance = np.sqrt(along - overlap + squares)  # |r - r0|
        f = distance * (radius * distance + along)
        # grad F is a multiple of r less a multiple of r0. Only its part along the normal is needed.
        of_dipole = distance + 2 * radius + along / distance
        of_sensor = distance**2 / radius + distance + of_dipole
        slope = of_sensor * outwards[rows] - of_dipole * (normals[rows] @ places)
        fields[rows] = (normals[rows] @ twists * f - sensors[rows] @ twists * slope) / f**2
    return fields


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
