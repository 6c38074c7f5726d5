"""Temporal SSS as `maxwell_filter(st_overlap=False)` gives it, from each window's Gram matrix."""

from itertools import pairwise
from typing import Any

import mne
import numpy as np
from mne.preprocessing import compute_maxwell_basis, maxwell_filter

from manifoldreg.cleaning.signal import BREAKS, annotated
from manifoldreg.geometry.matrices import Array, Matrix

MAG_SCALE = 100.0  # MNE's, which makes magnetometers comparable with gradiometers
_WORST_CONDITION = 1e11  # of a Gram matrix scaled to a unit diagonal


class NotApplicableError(Exception):
    """This recording needs MNE's own routine."""


def temporal_sss(
    raw: mne.io.BaseRaw,
    picks: list[str],
    options: dict[str, Any],
    seconds: float,
    correlation: float,
) -> Array:
    """The cleaned samples of `picks`, reading one window of `raw` at a time."""
    if annotated(raw, BREAKS) or raw.info["comps"]:
        raise NotApplicableError
    info = mne.pick_info(raw.info, mne.pick_types(raw.info, meg=True, exclude=[]))
    good = [name for name in info.ch_names if name not in info["bads"]]
    coordinates, inside, rebuild = _operators(info, good, picks, options)
    length, rows = round(seconds * info["sfreq"]), [raw.ch_names.index(name) for name in good]
    edges = [*range(0, raw.n_times - length + 1, length), raw.n_times]  # the last takes the rest
    cleaned = np.empty((len(picks), raw.n_times))
    for start, stop in pairwise(edges):
        window = coordinates @ raw.get_data(rows, start, stop)
        shared = _shared_waveforms(window, inside, correlation)
        moments = window[:inside]
        cleaned[:, start:stop] = rebuild @ (moments - (moments @ shared.T) @ shared)
    return cleaned


def _operators(
    info: mne.Info, good: list[str], picks: list[str], options: dict[str, Any]
) -> tuple[Matrix, int, Matrix]:
    """Good channels to [internal moments, residual], the count of moments, and moments to picks."""
    # SSS without its temporal step is a matrix, which filtering the identity reveals.
    impulses = mne.io.RawArray(np.eye(len(info.ch_names)), info)
    filtered = maxwell_filter(impulses, st_overlap=False, **options)
    columns = [info.ch_names.index(name) for name in good]
    spatial = filtered.get_data(picks)[:, columns]

    decoupler = cross_talk_decoupler(filtered.info, good)
    basis, inverse, inside = sss_basis(info, options)
    scale = np.where(np.array(info.get_channel_types(good)) == "mag", MAG_SCALE, 1.0)
    scaled = scale[:, None] * basis[columns]
    directions = np.linalg.svd(scaled / np.linalg.norm(scaled, axis=0))[0]
    residual = directions[:, basis.shape[1] :].T * scale
    rebuild = spatial @ np.linalg.solve(decoupler, basis[columns, :inside])
    return np.vstack([inverse[:inside], residual]) @ decoupler, inside, rebuild


def sss_basis(info: mne.Info, options: dict[str, Any]) -> tuple[Matrix, Matrix, int]:
    """Moments to channels, good channels to moments, and the count of internal moments."""
    basis_options = {key: value for key, value in options.items() if key != "cross_talk"}
    basis, inverse, _, inside = compute_maxwell_basis(info, **basis_options)
    return basis, inverse, inside


def cross_talk_decoupler(filtered: mne.Info, channels: list[str]) -> Matrix:
    """The correction that Maxwell filtering applied to these channels."""
    stored = filtered["proc_history"][0]["max_info"]["sss_ctc"]
    if not stored:
        return np.eye(len(channels))
    names = [name.replace(" ", "") for name in stored["ch_names"]]
    order = [names.index(name.replace(" ", "")) for name in channels]
    return stored["decoupler"].T.toarray()[np.ix_(order, order)]


def _shared_waveforms(window: Array, inside: int, correlation: float) -> Array:
    """Orthonormal residual waveforms that correlate with the internal signal above the limit."""
    gram = window @ window.T
    internal, residual = _whitener(gram[:inside, :inside]), _whitener(gram[inside:, inside:])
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
