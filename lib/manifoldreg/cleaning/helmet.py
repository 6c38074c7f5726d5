"""The sensors of an MEG helmet: those that were switched off, and where the head lies in it."""

from contextlib import suppress
from itertools import compress

import mne
import numpy as np
from scipy.spatial.transform import Rotation

from manifoldreg.recordings.channels import channel_key, channels_by_key
from manifoldreg.recordings.positions import is_placed

Places = dict[str, list[float]]  # by channel key, MNE's `loc`: a position in metres, and three axes
_SAME_HELMET = 0.005  # metres by which a typical sensor's places may differ
_TYPICAL_CENTRE = (0.0, 0.0, 0.04)  # in head coordinates, in metres
_HELMET_RADII = (0.05, 0.2)  # metres
_PROBES = 5  # pieces of a second, in which a sensor is looked at


def aligned(places: Places, own: Places) -> Places:
    """The `places`, moved into the frame of the `own` ones; none if that is another helmet."""
    shared = [key for key in places if key in own]
    if len(shared) < 3:
        return {}
    source = np.array([places[key][:3] for key in shared])
    target = np.array([own[key][:3] for key in shared])
    rotation, _ = Rotation.align_vectors(target - target.mean(axis=0), source - source.mean(axis=0))
    shift = target.mean(axis=0) - rotation.apply(source.mean(axis=0))
    misfits = np.linalg.norm(rotation.apply(source) + shift - target, axis=1)
    if np.median(misfits) > _SAME_HELMET:
        return {}
    moved = {}
    for key, place in places.items():
        vectors = rotation.apply(np.reshape(place, (4, 3)))
        vectors[0] += shift
        moved[key] = vectors.ravel().tolist()
    return moved


def add_absent_sensors(
    raw: mne.io.BaseRaw, sensor: str, ch_names: list[str], places: Places | None
) -> list[str]:
    """Give `raw` those of `ch_names` that it lacks, as bad sensors at the cohort's `places`.

    SSS or interpolation then rebuilds them like any other. It returns their names.
    """
    recorded = channels_by_key(raw, sensor)
    channels = {key: raw.info["chs"][raw.ch_names.index(name)] for key, name in recorded.items()}
    own = {key: each["loc"].tolist() for key, each in channels.items() if is_placed(each)}
    if not places or places.keys() <= own.keys():
        return []
    places = aligned(places, own)
    for key in (channels.keys() - own.keys()) & places.keys():  # it is there, but has no place
        channels[key]["loc"][:] = places[key]
    absent = [name for name in ch_names if channel_key(name) in places.keys() - channels.keys()]
    if not absent:
        return []
    info = mne.create_info(absent, raw.info["sfreq"], sensor)
    neighbour = channels[next(iter(own))]
    for channel in info["chs"]:
        channel["loc"][:] = places[channel_key(channel["ch_name"])]
        channel["coil_type"] = neighbour["coil_type"]
    silence = mne.io.RawArray(np.zeros((len(absent), raw.n_times)), info, raw.first_samp)
    raw.load_data().add_channels([silence], force_update_info=True)
    raw.info["bads"] = sorted({*raw.info["bads"], *absent})
    return absent


def mark_silent_sensors(raw: mne.io.BaseRaw) -> None:
    """Mark as bad the sensors that stand still or are NaN, before SSS or a projector mixes them."""
    picks = mne.pick_types(raw.info, meg=True, ref_meg=False)
    if not len(picks):
        return
    length = min(round(raw.info["sfreq"]), raw.n_times)
    starts = np.linspace(0, raw.n_times - length, _PROBES, dtype=int)
    moves = [np.ptp(raw.get_data(picks, start, start + length), axis=1) > 0 for start in starts]
    is_silent = ~np.any(moves, axis=0)
    if is_silent.mean() < 0.5:  # or else the pieces fell into gaps
        silent = compress((raw.ch_names[pick] for pick in picks), is_silent)
        raw.info["bads"] = sorted({*raw.info["bads"], *silent})


def head_centre(info: mne.Info) -> tuple[float, ...]:
    """In head coordinates, in metres: fitted to the head shape as by MNE, or else to the helmet."""
    if info["dev_head_t"] is not None:
        with suppress(RuntimeError, ValueError):  # there is no head shape
            return tuple(mne.bem.fit_sphere_to_headshape(info, units="m")[1])
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    sensors = [info["chs"][pick] for pick in picks]
    points = np.array([channel["loc"][:3] for channel in sensors if is_placed(channel)])
    if info["dev_head_t"] is not None:
        points = mne.transforms.apply_trans(info["dev_head_t"], points)
    # On a sphere around c, |x|² = 2 c·x + a constant.
    design = np.c_[2 * points, np.ones(len(points))]
    solution, _, rank, _ = np.linalg.lstsq(design, np.sum(points**2, axis=1))
    centre = solution[:3]
    radius = np.linalg.norm(points - centre, axis=1).mean()
    is_helmet = rank == 4 and _HELMET_RADII[0] < radius < _HELMET_RADII[1]
    return tuple(centre) if is_helmet else _TYPICAL_CENTRE
