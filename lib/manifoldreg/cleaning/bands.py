"""Band covariances: what MNE's band-pass filters give, from one FFT for all bands."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise

import mne
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from manifoldreg.cleaning.band_edges import PAPER_BANDS as PAPER_BANDS  # its documented path
from manifoldreg.cleaning.band_edges import Bands, check_bands
from manifoldreg.cleaning.signal import Signal, Span, complement, runs
from manifoldreg.errors import InputError, listing
from manifoldreg.geometry.matrices import Array, Matrix, Stack
from manifoldreg.recordings.channels import choose_sensor

_PIECE = 2**17  # samples transformed at once, which bounds the memory
_FEWEST_SAMPLES = 8_000  # of a piece at its reduced rate, so that its two ends weigh little
_IGNORED_POWER = 1e-5  # share of a band's filtered power that the reduced rate may leave out


def band_covariances(
    raw: mne.io.BaseRaw | mne.BaseEpochs,
    bands: Mapping[str, Sequence[float]] | Sequence[Sequence[float]] | None = None,
    *,
    sensor: str = "auto",
) -> Stack:
    """The covariance X X^T / T of a recording in each frequency band.

    It matches `raw.filter(low, high)` followed by a covariance, leaving out bad channels and
    stretches annotated as bad. Filters do not cross the pauses that any format marks. As in
    MNE, a filter carries what is annotated as bad into the seconds around it, which `build_cohort`
    prevents. Nothing else is cleaned, and `raw` is not changed.

    Parameters
    ----------
    raw : mne.io.Raw or mne.Epochs
        Epochs are filtered one by one, as by `epochs.filter`.
    bands : dict of name to (low, high) in Hz, list of (low, high), or None
        None is the paper's nine. Bands that the sampling rate cannot carry are left out, with
        a warning.
    sensor : "auto", "mag", "grad" or "eeg"
        The one channel type to use; "auto" takes the first of these that is present.

    Returns
    -------
    (n_bands, n_channels, n_channels), with n_epochs in front for epochs

    Examples
    --------
    >>> from manifoldreg.simulation import simulate_eeg
    >>> mr.band_covariances(simulate_eeg(seconds=10), {"alpha": (8, 15)}).shape
    (1, 19, 19)
    """
    if not isinstance(raw, mne.io.BaseRaw | mne.BaseEpochs):
        raise InputError(f"raw is of type {type(raw).__name__}. Pass an MNE Raw or Epochs.")
    wanted = check_bands(bands)
    kept = carried(wanted, raw.info["sfreq"])
    if left_out := [name for name in wanted if name not in kept]:
        warnings.warn(
            f"Dropped, because they lie above the Nyquist frequency "
            f"({raw.info['sfreq'] / 2:g} Hz): {listing(left_out)}.",
            stacklevel=2,
        )
    kind = choose_sensor(raw, sensor)
    types = zip(raw.ch_names, raw.get_channel_types())
    picks = [name for name, type_ in types if type_ == kind and name not in raw.info["bads"]]
    if not picks:
        raise InputError(f"Every {kind} channel is marked as bad. Clear raw.info['bads'].")
    if bads := [n for n in raw.info["bads"] if raw.get_channel_types([n]) == [kind]]:
        warnings.warn(
            f"The bad channels {listing(bads)} are left out, so these covariances do not line up "
            "with those of other subjects. build_cohort interpolates bad channels instead.",
            stacklevel=2,
        )
    if isinstance(raw, mne.BaseEpochs):
        return _of_epochs(raw.get_data(picks, verbose="error"), raw.info["sfreq"], kept)
    signal = Signal.from_raw(raw, raw.get_data(picks))
    return signal_covariances(signal, kept, signal.usable_spans(), like_mne=True)


def _of_epochs(data: Array, sfreq: float, bands: Bands) -> Stack:
    """The covariances of each epoch: (epochs, bands, channels, channels)."""
    if not len(data) or not np.isfinite(data).all():
        raise InputError("There are no epochs, or some have NaN or infinite samples. Drop those.")
    stacks = []
    for low, high in bands.values():
        signal = mne.filter.filter_data(data, sfreq, low or None, high, pad="edge", verbose="error")
        stacks.append(signal @ signal.mT / signal.shape[-1])
    return np.stack(stacks, axis=1)


def carried(bands: Bands, sfreq: float) -> Bands:
    """The bands below the Nyquist frequency."""
    kept = {name: edges for name, edges in bands.items() if edges[1] < sfreq / 2}
    if not kept:
        raise InputError(
            f"{sfreq:g} Hz carries none of the bands. Give bands below {sfreq / 2:g} Hz."
        )
    return kept


def signal_covariances(
    signal: Signal, bands: Bands, spans: list[Span], *, like_mne: bool = False
) -> Stack:
    """Filter each continuous stretch as a whole, and average over the samples in `spans`.

    With `like_mne`, even a stretch that is shorter than the filter is padded as MNE pads it.
    """
    if not spans:
        raise InputError("The whole recording is annotated as bad. Check its annotations.")
    margin = max(len(_kernel(signal.sfreq, *edges)) // 2 for edges in bands.values())
    if len(bands) > 1 and max(stop - start for start, stop in signal.continuous()) < margin:
        # Short stretches are mostly padding, so let each band have only what it needs.
        singles = [{name: edges} for name, edges in bands.items()]
        return np.vstack([signal_covariances(signal, b, spans, like_mne=like_mne) for b in singles])
    total = np.zeros((len(bands), len(signal.data), len(signal.data)))
    used = signal.mask(spans)
    for piece, stretch in _pieces(used, signal.continuous(), margin):
        padded = _padded(signal.data, piece, stretch, margin, like_mne)
        size = 2 * fft.next_fast_len(padded.shape[1] // 2 + 1, real=True)
        spectra = fft.rfft(padded, size)
        power = np.einsum("cf,cf->f", *[spectra.view(float)] * 2).reshape(-1, 2).sum(axis=1)
        if not np.isfinite(power).all():
            raise InputError("The signal has NaN or infinite samples. Annotate them BAD_ACQ_SKIP.")
        inside = used[piece[0] : piece[1]]
        inside = np.pad(inside, (margin, size - margin - len(inside)))
        for band, edges in enumerate(bands.values()):
            response = _response(signal.sfreq, *edges, size)
            total[band] += _scatter(spectra, power, response, inside)
    return total / used.sum()


@lru_cache(maxsize=64)
def _kernel(sfreq: float, low: float, high: float) -> Array:
    return mne.filter.create_filter(None, sfreq, low or None, high, verbose="error")


@lru_cache(maxsize=32)
def _response(sfreq: float, low: float, high: float, size: int) -> Array:
    kernel = _kernel(sfreq, low, high)
    centred = np.roll(np.pad(kernel, (0, size - len(kernel))), -(len(kernel) // 2))
    return fft.rfft(centred).real.copy()


def _pieces(
    used: NDArray[np.bool_], stretches: list[Span], margin: int
) -> Iterator[tuple[Span, Span]]:
    """Pieces that cover the used samples, each with its continuous stretch.

    A piece runs on across gaps shorter than `margin`, which would be read as padding anyway.
    """
    longest = max(_PIECE, 6 * margin)
    for first, last in stretches:
        gaps = runs(~used[first:last])
        long = [(a, b) for a, b in gaps if b - a > margin or a == 0 or b == last - first]
        for start, stop in complement(long, last - first):
            edges = first + np.linspace(start, stop, 2 + (stop - start - 1) // longest).astype(int)
            yield from ((piece, (first, last)) for piece in pairwise(edges.tolist()))


def _padded(data: Array, piece: Span, stretch: Span, margin: int, like_mne: bool) -> Array:
    """The piece with `margin` samples on each side, mirrored where its stretch ends."""
    start = max(piece[0] - margin, stretch[0])
    stop = min(piece[1] + margin, stretch[1])
    data = data[:, start:stop]
    lacking = np.array([start - (piece[0] - margin), piece[1] + margin - stop])
    if not lacking.any():
        return data
    if not like_mne and stretch[1] - stretch[0] <= 2 * margin:
        # MNE's mirror also turns the signal upside down. That adds slow power at each end, which a
        # stretch that is shorter than the filter cannot dilute.
        return np.pad(data, [(0, 0), tuple(lacking)], "reflect")
    mirrored = np.minimum(lacking, stop - start - 1)
    padded = np.pad(data, [(0, 0), tuple(mirrored)], "reflect", reflect_type="odd")
    return np.pad(padded, [(0, 0), tuple(lacking - mirrored)])


def _scatter(
    spectra: NDArray[np.complex128],
    power: Array,
    response: Array,
    inside: NDArray[np.bool_],
    reduce: bool = True,
) -> Matrix:
    """The sum of x x^T over `inside`, from the filtered signal at the lowest rate that holds it."""
    size, count = len(inside), inside.sum()
    if not count:
        return np.zeros((len(spectra), len(spectra)))
    filtered = np.cumsum(power * response**2)
    bins = 1 + max(
        np.flatnonzero(np.abs(response) > 0.01)[-1],
        np.searchsorted(filtered, (1 - _IGNORED_POWER) * filtered[-1]),
    )
    samples = fft.next_fast_len(max(2 * bins + 2, _FEWEST_SAMPLES * size // count), True)
    if samples >= size or not reduce:
        samples, bins = size, len(response)
    step = size / samples
    # Reduced sample k stands for the full-rate samples within half a step of k * step.
    borders = (np.arange(samples + 1) - 0.5) * step + 0.5
    weights = np.diff(np.interp(borders, np.arange(size + 1), np.r_[0, np.cumsum(inside)])) / step
    signal = fft.irfft(spectra[:, :bins] * response[:bins], samples, overwrite_x=True)
    ends = np.sum(signal[:, np.convolve(np.abs(np.diff(weights)), [1, 1]) > 1e-6] ** 2)
    signal = signal[:, weights > 0] * np.sqrt(weights[weights > 0])
    scatter = signal @ signal.T
    if step > 1 and ends > 0.01 * len(runs(inside)) * np.trace(
        scatter
    ):  # an artefact sits right on an end
        return _scatter(spectra, power, response, inside, reduce=False)
    return scatter / step
