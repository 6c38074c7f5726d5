"""Find dead channels and gaps, and rebuild the channels that a subject lacks."""

from collections.abc import Iterator

import mne
import numpy as np
from numpy.typing import NDArray

from manifoldreg.cleaning.signal import Signal, Span, runs
from manifoldreg.errors import InputError, listing
from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.recordings.channels import are_bipolar, channel_key, tidy_name
from manifoldreg.recordings.positions import Positions, montage_positions, numbered_cap
from manifoldreg.recordings.reading import OpenRecording

_MOST_REBUILT = 0.25
_CENTRE, _HEAD_WIDTH = (0.0, 0.0, 0.04), 0.18  # in metres
_SHORTEST_FLAT_SECONDS = 0.2


def find_faults(
    data: Array, sfreq: float, known_bad: NDArray[np.bool_]
) -> tuple[NDArray[np.bool_], list[Span]]:
    """Mark dead channels, and list stretches that are flat or NaN. Both are zeroed in `data`."""
    still = np.ones(data.shape[1] - 1, bool)  # no channel moves from one sample to the next
    for row in np.flatnonzero(~known_bad):
        now, then = data[row, :-1], data[row, 1:]
        still &= (now == then) | (np.isnan(now) & np.isnan(then))
    gap = np.zeros(data.shape[1], bool)
    for start, stop in runs(still):
        gap[start : stop + 1] = stop - start >= max(5, _SHORTEST_FLAT_SECONDS * sfreq)
    if gap.all():
        raise InputError("The recording is flat or NaN throughout. Check the file.")

    activity, live = np.zeros(len(data)), ~gap
    for row in np.flatnonzero(~known_bad):
        values = data[row, live]
        finite = np.isfinite(values)
        if finite.mean() > 0.5:
            activity[row] = np.quantile(
                np.abs(np.diff(values[finite][:: 1 + len(values) // 20_000])), 0.75
            )
    dead = known_bad | (activity <= 1e-3 * np.median(activity))
    for row in np.flatnonzero(~dead):
        gap |= ~np.isfinite(data[row])
    data[dead] = 0
    for start, stop in (gaps := runs(gap)):
        data[:, start:stop] = 0
    return dead, gaps


def remove_rounding_noise(signal: Signal, channels: NDArray[np.bool_]) -> int:
    """Project out the directions that hold nothing but rounding, in place, and count them.

    A file of whole numbers fills the directions that ICA has emptied with noise, which hides the
    rank. That noise has a known size: a twelfth of the squared step between stored values.
    """
    block = max(1, int(signal.sfreq // 64))  # averaging over it leaves the brain, but less noise
    # The zeros that stand for flat stretches are not among the file's values.
    usable = signal.usable_samples()
    count = min(len(usable) // block, 20_000)
    samples = signal.data[np.ix_(channels, usable[: count * block])]
    if channels.sum() < 2 or count < 20 * channels.sum():
        return 0
    gaps = np.diff(np.sort(samples[:, :20_000], axis=1), axis=1)
    steps = np.where(gaps > 0, gaps, np.inf).min(axis=1)
    means = samples.reshape(len(samples), count, block).mean(axis=2) / steps[:, None]
    variances, axes = np.linalg.eigh(np.cov(means))
    # Floating-point samples have no such steps, and then this eigenvalue cannot be resolved.
    empty = axes[:, variances < 2 / (12 * block)] if variances[-1] < 1e12 else axes[:, :0]
    if not 0 < empty.shape[1] < len(steps) or not np.isfinite(steps).all():
        return 0
    operator = np.eye(len(channels))
    operator[np.ix_(channels, channels)] -= steps[:, None] * (empty @ empty.T) / steps
    signal.apply(operator)
    return empty.shape[1]


def interpolation(
    opened: OpenRecording, names: list[str], lost: NDArray[np.bool_], sensor: str
) -> tuple[Matrix, str]:
    """The matrix that rebuilds the `lost` channels among `names` by MNE, and a note on it."""
    bads = [tidy_name(name) for name, is_lost in zip(names, lost) if is_lost]
    problem = f"The channels {listing(bads)} are bad, flat or missing"
    remedy = (
        "List the channels that everyone has in channels, set find_bads to false to keep noisy "
        "ones, or exclude this subject."
    )
    if lost.mean() > _MOST_REBUILT:
        raise InputError(f"{problem}: more than a quarter of all. {remedy}")
    if are_bipolar(names):
        raise InputError(
            f"{problem}, and a bipolar derivation cannot be interpolated. Interpolate the "
            "electrode before you make the montage, leave these channels out of channels, or "
            "exclude this subject."
        )
    for source, places, origin in _placements(opened, names, sensor):
        has_position = np.isin(names, places["ch_names"])
        if has_position[lost].all() and has_position.mean() >= 1 - _MOST_REBUILT:
            places["bads"] = [name for name, is_lost in zip(names, lost) if is_lost]
            impulses = mne.io.RawArray(np.eye(has_position.sum()), places)
            operator = np.eye(len(names))
            responses = impulses.interpolate_bads(origin=origin).get_data()
            operator[np.ix_(has_position, has_position)] = responses
            return operator, source
    raise InputError(
        f"{problem}, and without positions they cannot be rebuilt. Give the recording a montage "
        f"or an electrodes.tsv. If you cannot: {remedy}"
    )


def _placements(
    opened: OpenRecording, names: list[str], sensor: str
) -> Iterator[tuple[str, mne.Info, str | tuple[float, ...]]]:
    """Each source of positions, best first: its words for a note, its channels, their centre."""
    info = opened.raw.info
    if sensor == "eeg" and len(opened.electrodes) > 3:
        yield " from electrodes.tsv", _on_head(names, opened.electrodes), "auto"
    cap = numbered_cap([*names, *info["ch_names"]]) if sensor == "eeg" else None
    if sensor == "eeg" and not cap:
        yield "", _on_head(names, montage_positions("colin27_1005"), rescale=False), _CENTRE
    rows = [info["ch_names"].index(name) for name in names if name in info["ch_names"]]
    placed = [row for row in rows if np.nan_to_num(info["chs"][row]["loc"][:3]).any()]
    if placed:
        placed_info = mne.pick_info(info, placed)
        if placed_info["dev_head_t"] is None:
            placed_info["dev_head_t"] = mne.transforms.Transform("meg", "head")
        yield "", placed_info, _CENTRE
    if cap:
        yield f" as on a {cap[0]} cap", _on_head(names, cap[1], rescale=False), "auto"


def _on_head(names: list[str], positions: Positions, rescale: bool = True) -> mne.Info:
    """Interpolation needs only directions from the centre, so any unit and axes will do."""
    places = {
        name: positions[channel_key(name)] for name in names if channel_key(name) in positions
    }
    scale = _HEAD_WIDTH / np.ptp(list(positions.values()), axis=0).max() if rescale else 1
    montage = mne.channels.make_dig_montage(
        {name: scale * place for name, place in places.items()}, coord_frame="head"
    )
    info = mne.create_info(list(places), 1.0, "eeg")
    return info.set_montage(montage) if places else info
