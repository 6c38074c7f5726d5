"""The EEG reference: where a file stores it as zeros, and what the average does after ICA."""

import re

import numpy as np

from manifoldreg.cleaning.signal import Mask, Signal
from manifoldreg.geometry.matrices import RANK_TOLERANCE, Array, average_referenced
from manifoldreg.recordings.channels import channel_key
from manifoldreg.recordings.scalp import EARS, VERTEX

# EGI's reference is the electrode after the last, and comes out as E33, E65, E129 or E257.
_VERTEX = {"cz", "e33", "e65", "e129", "e257", *VERTEX}
_USUAL_SITES = _VERTEX | EARS | {"fcz", "cpz", "fz", "pz", "afz", "fpz", "nz", "tp9", "tp10"}
_NEARLY_EMPTY = 0.1  # of the weakest direction's power before the average was subtracted


def zero_reference(data: Array, names: list[str], present: Mask, stated: str | None) -> int | None:
    """The row of the reference, if it is all zeros or, where `stated` names it, absent."""
    keys = [channel_key(name) for name in names]
    step = 1 + data.shape[1] // 20_000  # that many samples are enough
    samples = np.nan_to_num(data[:, ::step])
    spread = samples.std(axis=1)
    typical = np.median(spread)
    # In a file of whole numbers, zero can come back as a small constant.
    is_constant = spread <= 1e-6 * typical
    if is_constant.all():  # a flat recording has no reference, and is refused later
        return None
    zero = is_constant & (np.abs(samples[:, 0]) <= 0.1 * typical)
    rows = np.flatnonzero(zero).tolist()

    words = {channel_key(word) for word in re.findall(r"\w+", stated or "")}
    if "vertex" in words or words & _VERTEX:
        words |= {"cz", *VERTEX}
    sites = words & {*keys, *_USUAL_SITES}
    if "cz" in sites:
        sites |= {f"e{len(names)}"} & _VERTEX  # the last channel of an EGI net
    elif len(sites) > 1 or "between" in words:  # linked, or placed between two electrodes
        return None

    # A channel can also be zero because it is dead, so there must be a second sign.
    named = [row for row in rows if keys[row] in sites | VERTEX]
    if len(named) == 1 and (present[named[0]] or _share_a_signal(samples[~is_constant])):
        return named[0]
    # If no site is stated, only one that is commonly used will do.
    usual = [row for row in rows if present[row] and keys[row] in _USUAL_SITES]
    if not sites and len(usual) == 1 and _share_a_signal(samples[~is_constant]):
        return usual[0]
    return None


def _share_a_signal(samples: Array) -> bool:
    """Under one electrode's reference, every channel holds that electrode's signal.

    No channel of `samples` may be constant, as each is divided by its standard deviation.
    """
    centred = samples.T - samples.mean(axis=1)
    average = np.mean(centred / samples.std(axis=1), axis=1)
    # The average of n independent channels would have a variance of 1 / n.
    return bool(average.var() > 2 / len(samples))


def average_nearly_empties_a_direction(signal: Signal) -> bool:
    """Whether subtracting the average would leave a sliver of one direction.

    What all channels share is normally one whole direction of the data, and goes entirely. After
    ICA, it can lie just outside the data's subspace, and then a little of it stays.
    """
    samples = signal.data[:, signal.usable_samples()[:20_000]]
    changes = np.diff(samples, axis=1)  # which have no offsets or drifts
    scatter = changes @ changes.T
    before = np.linalg.eigvalsh(scatter)
    after = np.linalg.eigvalsh(average_referenced(scatter))
    empty = RANK_TOLERANCE * before[-1]
    weakest = np.argmax(before > empty)
    return bool(empty < after[weakest] < _NEARLY_EMPTY * before[weakest])
