"""Find dead channels and gaps, and rebuild the channels that a subject lacks."""

from collections.abc import Iterator
from itertools import compress

import mne
import numpy as np

from manifoldreg.cleaning.helmet import head_centre
from manifoldreg.cleaning.signal import Mask, Signal, Span, in_blocks, runs
from manifoldreg.errors import InputError, listing
from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.recordings.channels import are_bipolar, channel_key, tidy_name
from manifoldreg.recordings.positions import Positions, is_placed, montage_positions, numbered_cap
from manifoldreg.recordings.reading import OpenRecording

_MOST_REBUILT = 0.25  # the share of the channels
_CENTRE = (0.0, 0.0, 0.04)  # of a typical head, in metres
_HEAD_WIDTH = 0.18  # metres
_SHORTEST_FLAT_SECONDS = 0.2
_ENOUGH_SAMPLES = 20_000  # to judge a channel by


def find_faults(data: Array, sfreq: float, known_bad: Mask) -> tuple[Mask, list[Span]]:
    """The channels that are dead or `known_bad`, and the stretches that are flat or NaN."""
    # Channels are taken one by one, so that the recording is never copied whole.
    rows = np.flatnonzero(~known_bad)
    still = np.ones(data.shape[1] - 1, bool)  # no channel moves from one sample to the next
    for row in rows:
        now = data[row, :-1]
        then = data[row, 1:]
        still &= (now == then) | (np.isnan(now) & np.isnan(then))
    gap = np.zeros(data.shape[1], bool)
    for start, stop in runs(still):
        if stop - start >= max(5, _SHORTEST_FLAT_SECONDS * sfreq):
            gap[start : stop + 1] = True
    if gap.all():
        raise InputError("The recording is flat or NaN throughout. Check the file.")

    activity = np.zeros(len(data))
    for row in rows:
        values = data[row, ~gap]
        finite = np.isfinite(values)
        if finite.mean() > 0.5:
            thinned = values[finite][:: 1 + len(values) // _ENOUGH_SAMPLES]
            steps = np.sort(np.abs(np.diff(thinned)))
            activity[row] = steps[3 * len(steps) // 4]  # the upper quartile; np.quantile is slow
    dead = known_bad | (activity <= 1e-3 * np.median(activity))
    # A NaN in any working channel makes that moment a gap for all.
    for row in np.flatnonzero(~dead):
        gap |= ~np.isfinite(data[row])
    return dead, runs(gap)


def remove_rounding_noise(signal: Signal, channels: Mask) -> int:
    """Project out the directions that hold nothing but rounding, in place, and count them.

    A file of whole numbers fills the directions that ICA has emptied with noise, which hides the
    rank. That noise has a known size: a twelfth of the squared step between stored values.
    """
    n_channels = channels.sum()
    block = max(1, int(signal.sfreq // 64))  # averaging over it leaves the brain, but less noise
    # The zeros that stand for flat stretches are not among the file's values.
    usable = signal.usable_samples()
    n_blocks = min(len(usable) // block, _ENOUGH_SAMPLES)
    if n_channels < 2 or n_blocks < 20 * n_channels:
        return 0
    samples = signal.data[np.ix_(channels, usable[: n_blocks * block])]
    # Each channel's step is the least difference between two of its values.
    differences = np.diff(np.sort(samples[:, :_ENOUGH_SAMPLES]))
    steps = differences.min(axis=1, where=differences > 0, initial=np.inf)
    means = in_blocks(samples, block).mean(axis=2)
    variances, axes = np.linalg.eigh(np.cov(means / steps[:, None]))
    # Floating-point samples have no such steps, and then the least variances cannot be resolved.
    if not (variances[-1] < 1e12 and np.isfinite(steps).all()):
        return 0
    empty = axes[:, variances < 2 / (12 * block)]  # up to twice what rounding alone gives
    n_empty = empty.shape[1]
    if n_empty in (0, n_channels):
        return 0
    # The directions are in units of steps, so the projection goes there and back.
    onto_empty = steps[:, None] * (empty @ empty.T) / steps
    operator = np.eye(len(channels))
    operator[np.ix_(channels, channels)] -= onto_empty
    signal.apply(operator)
    return n_empty


def interpolation(
    opened: OpenRecording, names: list[str], lost: Mask, sensor: str, others: list[str]
) -> tuple[Matrix, str]:
    """The matrix that rebuilds the `lost` channels among `names` by MNE, and its source.

    It has a row for each of the `names`. Its columns are those, and then the `others`: the
    recording's further MEG sensors, which measure the same field.
    """
    bads = list(compress(names, lost))
    problem = f"The channels {listing(map(tidy_name, bads))} are bad, flat or missing"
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
    for source, places, origin in _placements(opened, names + others, sensor):
        has_position = np.isin(names + others, places["ch_names"])
        of_names = has_position[: len(names)]
        if of_names[lost].all() and of_names.mean() >= 1 - _MOST_REBUILT:
            places["bads"] = bads
            # Interpolation is linear, so applying it to the identity gives its matrix.
            impulses = mne.io.RawArray(np.eye(has_position.sum()), places)
            responses = impulses.interpolate_bads(origin=origin).get_data()
            operator = np.eye(len(has_position))
            operator[np.ix_(has_position, has_position)] = responses
            return operator[: len(names)], source
    if sensor != "eeg":
        raise InputError(
            f"{problem}, and neither this recording nor others with the same helmet say where "
            f"they lie. {remedy}"
        )
    raise InputError(
        f"{problem}, and without positions they cannot be rebuilt. Give the recording a montage "
        f"or an electrodes.tsv. If you cannot: {remedy}"
    )


def _placements(
    opened: OpenRecording, names: list[str], sensor: str
) -> Iterator[tuple[str, mne.Info, str | tuple[float, ...]]]:
    """Each source of positions, best first: its name if unusual, its channels, and their centre."""
    info = opened.raw.info
    cap = None
    if sensor == "eeg":
        if len(opened.electrodes) > 3:  # the fewest to which a sphere can be fitted
            # Only directions from the centre matter, so any unit and axes will do.
            width = np.ptp(list(opened.electrodes.values()), axis=0).max()
            measured = _on_head(names, opened.electrodes, scale=_HEAD_WIDTH / width)
            yield "electrodes.tsv", measured, "auto"
        cap = numbered_cap(names + info.ch_names)
        if not cap:  # on a numbered cap, a name such as C3 is not the 10-05 system's
            yield "", _on_head(names, montage_positions("colin27_1005")), _CENTRE
    rows = [info.ch_names.index(name) for name in names if name in info.ch_names]
    placed = [row for row in rows if is_placed(info["chs"][row])]
    if placed:
        in_file = mne.pick_info(info, placed)
        if in_file["dev_head_t"] is None:  # as in an empty room
            in_file["dev_head_t"] = mne.transforms.Transform("meg", "head")
        yield "", in_file, _CENTRE if sensor == "eeg" else head_centre(info)
    if cap:
        montage, positions = cap
        yield montage, _on_head(names, positions), "auto"


def _on_head(names: list[str], positions: Positions, scale: float = 1) -> mne.Info:
    """Those of the channels that have `positions`, which times `scale` are in metres."""
    places = {
        name: scale * positions[channel_key(name)]
        for name in names
        if channel_key(name) in positions
    }
    info = mne.create_info(list(places), 1.0, "eeg")
    if places:
        info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    return info
