"""Find blinks: brief peaks above the eyes that are far smaller a little further back.

Blinks are looked for apart from other artefacts. They come so often that they would widen the
spread by which epochs are judged, and pass.
"""

from collections.abc import Iterator

import mne
import numpy as np
from scipy import signal as filters
from scipy.stats import skew

from manifoldreg.cleaning.signal import Signal, Span, butterworth
from manifoldreg.geometry.matrices import Array, Indices
from manifoldreg.recordings.channels import are_bipolar, channel_key, is_pair
from manifoldreg.recordings.positions import Positions, is_placed, montage_positions, numbered_cap
from manifoldreg.recordings.reading import OpenRecording

# Directions from the point between the ears: to the right, to the nose, and up.
_ABOVE_EYES = np.array([[-0.27, 0.94, 0.21], [0.27, 0.94, 0.21]])  # near Fp1 and Fp2
_BEHIND_EYES = np.array([[-0.40, 0.68, 0.61], [0.40, 0.68, 0.61]])  # near F3 and F4
_CLOSE = np.cos(np.radians(12))  # an electrode beyond it, such as AF3, is further off
_NEAR = np.cos(np.radians(26))  # which takes in AF3 and AF7, but not F3 or F7
_LOW_PASS = 7.0  # Hz
_WIDEST = 0.8  # seconds, from the foot of a peak to its other foot
_HEIGHT = 10  # times that of the median peak
_HEIGHT_FURTHER_OFF = 7  # blinks are smaller there
_STEEPNESS = 2  # times the height further back
_CUT_SECONDS = 0.6  # around each blink


def find_blinks(
    signal: Signal, opened: OpenRecording, ch_names: list[str], interpolated: list[str]
) -> Indices | None:
    """The sample at which each blink peaks; None if no channel is placed to record blinks."""
    recorded = sorted(set(ch_names) - set(interpolated))  # so that their order breaks no tie
    directions = _directions(opened, recorded)
    near = {name: each for name, each in directions.items() if _closeness(each) > _NEAR}
    others = {name: each for name, each in directions.items() if name not in near}
    # Whatever the reference was, a blink stands out at the eyes against the average.
    reference = 0 if are_bipolar(ch_names) else signal.data.mean(axis=0)

    def slow_waves(names: list[str]) -> Array:
        rows = np.isin(ch_names, names)
        return _low_passed(signal.data[rows].mean(axis=0) - reference, signal)

    further_back: Array = np.zeros(signal.n_times)
    if others:
        further_back = slow_waves(_nearest(others, _BEHIND_EYES))
    # The EOG's sign says nothing of the EEG's, so a wave further back counts in either direction.
    either_way = [further_back, -further_back]
    found = [_peaks(trace, either_way, _HEIGHT, signal)[0] for trace in _eog_traces(opened, signal)]
    if near:
        is_close = max(map(_closeness, near.values())) > _CLOSE
        height = _HEIGHT if is_close else _HEIGHT_FURTHER_OFF
        eyes = slow_waves(_nearest(near, _ABOVE_EYES))
        found.append(_one_way_peaks(eyes, further_back, height, signal))
    if not found:
        return None
    peaks = np.sort(np.concatenate(found))
    # Two traces show one blink at slightly different times.
    is_new = np.diff(peaks, prepend=-np.inf) > 0.1 * signal.sfreq
    return peaks[is_new]


def blink_spans(peaks: Indices, sfreq: float) -> list[Span]:
    """The samples to cut out. The first and the last span can reach beyond the recording."""
    half = round(_CUT_SECONDS / 2 * sfreq)
    return [(peak - half, peak + half) for peak in peaks.tolist()]


def _one_way_peaks(eyes: Array, further_back: Array, height: float, signal: Signal) -> Indices:
    """The `_peaks` upwards or downwards, whichever prevail. Amplifiers differ in their sign."""
    searches = [_peaks(sign * eyes, [sign * further_back], height, signal) for sign in (1, -1)]
    # With the root, neither one huge pop nor the small swings after blinks outweigh the blinks.
    weights = [np.sqrt(heights).sum() for _, heights in searches]
    peaks, _ = searches[np.argmax(weights)]
    return peaks


def _peaks(
    eyes: Array, further_back: list[Array], height: float, signal: Signal
) -> tuple[Indices, Array]:
    """The peaks that are `height` times as high as the median one, and fall off steeply.

    With them come their heights.
    """
    peaks, _ = filters.find_peaks(eyes, plateau_size=(1, 2))  # a longer plateau is no blink
    is_usable = signal.mask(signal.usable_spans())
    peaks = peaks[is_usable[peaks]]
    if not len(peaks):
        return peaks, np.zeros(0)
    heights, left, right = filters.peak_prominences(eyes, peaks, _WIDEST * signal.sfreq)
    is_blink = heights > height * np.median(heights)
    # The brain's frontal slow waves can be as high as blinks, but they spread further.
    for trace in further_back:
        heights_further_back = trace[peaks] - np.maximum(trace[left], trace[right])
        is_blink &= heights > _STEEPNESS * heights_further_back
    return peaks[is_blink], heights[is_blink]


def _low_passed(trace: Array, signal: Signal) -> Array:
    """One channel's slow waves. They stay level through pauses and whatever cannot be used."""
    changes = np.zeros(len(trace))
    for start, stop in signal.usable_spans():
        changes[start + 1 : stop] = np.diff(trace[start:stop])
    # Without its jumps the trace can be filtered whole, which shows blinks that a seam divides.
    joined = np.nancumsum(changes)
    design = butterworth(_LOW_PASS, "lowpass", signal.sfreq)
    return filters.sosfiltfilt(design, joined, padtype=None)


def _eog_traces(opened: OpenRecording, signal: Signal) -> list[Array]:
    """The EOG channel that shows blinks best, turned so that they are positive; or none."""
    raw = opened.raw
    traces = []
    for pick in mne.pick_types(raw.info, eog=True):
        (recorded,) = raw.get_data([pick])
        if np.nanstd(recorded) > 0:
            trace = _low_passed(recorded, signal)
            traces += [trace, -trace]
    lag = round(_WIDEST / 4 * signal.sfreq)

    def one_sidedness(trace: Array) -> float:
        """Blinks all go one way, whereas drifts and glances to the sides go both ways."""
        sides = (trace[: -2 * lag] + trace[2 * lag :]) / 2
        return np.nan_to_num(skew(trace[lag:-lag] - sides))

    return sorted(traces, key=one_sidedness)[-1:]


def _directions(opened: OpenRecording, names: list[str]) -> Positions:
    """Each channel's unit vector, from the first source of positions that reaches the eyes."""
    keys = {name: _first_electrode(name) for name in names}
    sources = []
    for positions in _positions(opened, names):
        directions = {
            name: positions[key] / np.linalg.norm(positions[key])
            for name, key in keys.items()
            if key in positions
        }
        if any(_closeness(direction) > _NEAR for direction in directions.values()):
            return directions
        sources.append(directions)
    # An EOG channel may still show blinks, and it needs the channels further back.
    return max(sources, key=len)


def _first_electrode(name: str) -> str:
    """The channel's key. A derivation such as Fp1-F3 shows what happens at its first electrode."""
    key = channel_key(name)
    return key.split("-")[0] if is_pair(name) else key


def _closeness(direction: Array) -> float:
    """The cosine of the angle to the point above the nearer eye."""
    return (_ABOVE_EYES @ direction).max()


def _nearest(directions: Positions, targets: Array) -> list[str]:
    """For each target, the name of the closest direction."""
    return [max(directions, key=lambda name: directions[name] @ target) for target in targets]


def _positions(opened: OpenRecording, names: list[str]) -> Iterator[Positions]:
    """Each source of positions on the head, best first.

    The order is not that of interpolation. Measured positions matter less here than knowing where
    the front is, and standard names tell that best.
    """
    cap = numbered_cap(names + opened.raw.ch_names)
    if not cap:  # on a numbered cap, a name such as C3 is not the 10-05 system's
        yield montage_positions("colin27_1005")
    if opened.electrodes_face_forward:
        yield opened.electrodes
    placed = filter(is_placed, opened.raw.info["chs"])
    yield {channel_key(channel["ch_name"]): channel["loc"][:3] for channel in placed}
    if cap:
        _, of_cap = cap
        yield of_cap
