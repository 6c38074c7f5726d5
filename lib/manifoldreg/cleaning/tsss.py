"""Temporal SSS as `maxwell_filter(st_overlap=False)` gives it, from each window's Gram matrix."""

from typing import Any

import mne
import numpy as np
from mne.preprocessing import compute_maxwell_basis, maxwell_filter

from manifoldreg.cleaning.signal import BREAKS, annotated, chunks
from manifoldreg.geometry.matrices import Array, Matrix

MaxwellOptions = dict[str, Any]  # the arguments that all of MNE's Maxwell functions take
_WORST_CONDITION = 1e11  # of a Gram matrix scaled to a unit diagonal


class NotApplicableError(Exception):
    """This recording needs MNE's own routine."""


def temporal_sss(
    raw: mne.io.BaseRaw,
    picks: list[str],
    options: MaxwellOptions,
    seconds: float,
    correlation: float,
) -> Array:
    """The cleaned samples of `picks`, reading one window of `raw` at a time."""
    # MNE treats pauses and CTF's compensation in ways that are not repeated here.
    if annotated(raw, BREAKS) or raw.info["comps"]:
        raise NotApplicableError
    info = mne.pick_info(raw.info, mne.pick_types(raw.info, meg=True, exclude=[]))
    good = [name for name in info.ch_names if name not in info["bads"]]
    coordinates, inside, rebuild = _operators(info, good, picks, options)
    length = round(seconds * info["sfreq"])
    cleaned = np.empty((len(picks), raw.n_times))
    for start, stop in chunks(0, raw.n_times, length):
        window = coordinates @ raw.get_data(good, start, stop)
        shared = _shared_waveforms(window, inside, correlation)
        moments = window[:inside]
        artefacts = (moments @ shared.T) @ shared
        cleaned[:, start:stop] = rebuild @ (moments - artefacts)
    return cleaned


def _operators(
    info: mne.Info, good: list[str], picks: list[str], options: MaxwellOptions
) -> tuple[Matrix, int, Matrix]:
    """The matrices that go into the coordinates of SSS and back.

    The first takes the good channels to the internal moments, followed by the residual. Then comes
    the count of internal moments, and the matrix that takes those to the `picks`.
    """
    # SSS without its temporal step is a matrix, which filtering the identity reveals.
    impulses = mne.io.RawArray(np.eye(len(info.ch_names)), info)
    filtered = maxwell_filter(impulses, st_overlap=False, **options)
    columns = [info.ch_names.index(name) for name in good]
    spatial = filtered.get_data(picks)[:, columns]

    decoupler = cross_talk_decoupler(filtered.info, good)
    basis, inverse, inside = sss_basis(info, options)
    # The residual is what neither the internal nor the external basis can explain.
    scale = channel_scales(info)[columns]
    scaled = scale[:, None] * basis[columns]
    directions = np.linalg.svd(scaled / np.linalg.norm(scaled, axis=0)).U
    residual = directions[:, basis.shape[1] :].T * scale
    rebuild = spatial @ np.linalg.solve(decoupler, basis[columns, :inside])
    return np.vstack([inverse[:inside], residual]) @ decoupler, inside, rebuild


def channel_scales(info: mne.Info) -> Array:
    """MNE's factors, which make magnetometers comparable with gradiometers."""
    return np.array([100.0 if kind == "mag" else 1.0 for kind in info.get_channel_types()])


def sss_basis(info: mne.Info, options: MaxwellOptions) -> tuple[Matrix, Matrix, int]:
    """Moments to channels, good channels to moments, and the count of internal moments."""
    basis_options = {key: value for key, value in options.items() if key != "cross_talk"}
    basis, inverse, _, inside = compute_maxwell_basis(info, **basis_options)
    return basis, inverse, inside


def cross_talk_decoupler(filtered: mne.Info, channels: list[str]) -> Matrix:
    """The correction that Maxwell filtering applied to these channels."""
    stored = filtered["proc_history"][0]["max_info"]["sss_ctc"]
    if not stored:
        return np.eye(len(channels))
    # Files differ in whether they write MEG 0111 or MEG0111.
    names = [name.replace(" ", "") for name in stored["ch_names"]]
    order = [names.index(name.replace(" ", "")) for name in channels]
    return stored["decoupler"].T.toarray()[np.ix_(order, order)]


def _shared_waveforms(window: Array, inside: int, correlation: float) -> Array:
    """Orthonormal residual waveforms that correlate with the internal signal above the limit."""
    gram = window @ window.T
    internal = _whitener(gram[:inside, :inside])
    residual = _whitener(gram[inside:, inside:])
    # The singular values of this matrix are the canonical correlations of the two sets.
    cosines = internal @ gram[:inside, inside:] @ residual.T
    _, correlations, mixtures = np.linalg.svd(cosines, full_matrices=False)
    return mixtures[correlations >= correlation] @ residual @ window[inside:]


def _whitener(gram: Matrix) -> Matrix:
    """The matrix that makes signals orthonormal, from their Gram matrix."""
    norms = np.sqrt(np.diag(gram))
    if not (np.isfinite(norms) & (norms > 0)).all():
        raise NotApplicableError
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    if values[0] * _WORST_CONDITION < values[-1]:  # squaring the signal has lost too many digits
        raise NotApplicableError
    return (vectors / np.sqrt(values)).T / norms
