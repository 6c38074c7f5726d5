"""What sets a subject apart from the rest of their cohort."""

import numpy as np
from scipy.stats import median_abs_deviation

from manifoldreg.findings import Finding, warning
from manifoldreg.geometry.matrices import (
    Array,
    Indices,
    Matrix,
    Stack,
    compose,
    congruence,
    median_of_rows,
    principal_axes,
    stored_ranks,
    upper,
)
from manifoldreg.ranks import unusually_low

OTHER_UNIT = 1e3  # in power; the nearest unit, a factor of 1,000 in amplitude, gives 1e6
FAR = 3  # times the median distance from the cohort
_ODD_POWER = 100  # times above or below the cohort's median
_ODD_AMPLITUDE = 5  # the same, in one band
_OUTLYING = 4  # robust standard deviations
_LEAST_KEPT = 0.5
_MOST_COMPONENTS = 16
# The amplitude of a cohort's strongest band. A unit that is wrong by 1,000 falls outside.
_POSSIBLE = {"eeg": (1e-7, 1e-3, "V"), "mag": (2e-15, 5e-11, "T"), "grad": (5e-14, 1e-9, "T/m")}


def rough_tangents(covariances: Stack) -> Matrix:
    """(rows, features): tangent vectors that are quick to compute, for comparing rows.

    Only the leading principal components count, as preprocessing may have removed the others.
    """
    ranks = stored_ranks(covariances[:: 1 + len(covariances) // 20]).min(axis=1)  # of a sample
    half_the_rank = int(np.median(ranks) + 1) // 2
    n_components = min(_MOST_COMPONENTS, half_the_rank)
    tangents = []
    for band in covariances.swapaxes(0, 1):
        # Each row is divided by its power, so that one in the wrong unit does not set the axes.
        powers = np.einsum("spp->s", band).clip(1e-300)
        values, axes = principal_axes(np.tensordot(1 / powers, band, 1))
        filters = (axes / np.sqrt(values))[:, :n_components]
        whitened = congruence(band, filters) / np.median(powers)
        # Unlike `logm`, this accepts a row of too low a rank, which then lies far away.
        values, vectors = np.linalg.eigh(whitened)
        tangents.append(upper(compose(np.log(values.clip(1e-15)), vectors)))
    return np.hstack(tangents)


def distances_from_cohort(tangents: Matrix) -> Array:
    """Each row's distance from the median tangent vector, over the median of these distances."""
    squares = np.sum((tangents - median_of_rows(tangents)) ** 2, axis=1)
    typical = np.median(squares)
    if typical > 1e-6:
        return np.sqrt(squares / typical)
    return np.full(len(squares), np.nan)  # most rows are the same, so there is no scale


def find_flags(
    subjects: list[str],
    power: Array,
    bands: list[str],
    ranks: Indices,
    distances: Array,
    kept: Array,
) -> list[Finding]:
    """The reasons to look at a subject's recording.

    `power` is (rows, bands), and `kept` the share of each recording that was used.
    """
    totals = power.sum(axis=1)
    totals = totals / np.median(totals)
    logs = np.log(power.clip(1e-300)) / 2  # of the amplitudes
    logs -= np.median(logs, axis=0)
    # An odd amplitude is both far from the median, and far beyond the cohort's own spread.
    spreads = median_abs_deviation(logs, scale="normal")
    limits = np.maximum(_OUTLYING * spreads, np.log(_ODD_AMPLITUDE))
    flags = []
    for row, is_low in enumerate(unusually_low(ranks)):
        who = [subjects[row]]
        if is_low:
            flags.append(warning("low_rank", who, rank=int(ranks[row]), median=np.median(ranks)))
        # Each of these three would also cause the later ones, so only the first is named.
        band = np.argmax(np.abs(logs[row]) / limits)
        if not 1 / _ODD_POWER < totals[row] < _ODD_POWER:
            flags.append(warning("odd_power", who, ratio=totals[row]))
        elif abs(logs[row, band]) > limits[band]:
            ratio = np.exp(logs[row, band])
            flags.append(warning("odd_amplitude", who, band=bands[band], ratio=ratio))
        elif distances[row] > FAR and len(power) >= 10:  # fewer have no typical distance
            flags.append(warning("far_from_cohort", who, ratio=distances[row]))
        if kept[row] < _LEAST_KEPT:
            flags.append(warning("little_kept", who, share=kept[row]))
    return flags


def unknown_losses(of_recordings: list[Finding]) -> list[Finding]:
    """A flag for each file that breaks off. Its share of the recording cannot be told."""
    broken = [finding for finding in of_recordings if finding.kind == "breaks_off"]
    return [warning("unknown_loss", each.subjects, file=each.facts["file"]) for each in broken]


def impossible_amplitude(subjects: list[str], power: Array, sensor: str | None) -> list[Finding]:
    """A flag for everyone, if the cohort's `power` per channel (rows, bands) is not a brain's."""
    amplitude = np.sqrt(np.median(power.max(axis=1)))
    # Arrays can be in any unit.
    lowest, highest, unit = _POSSIBLE.get(sensor or "", (0, np.inf, ""))
    if lowest <= amplitude <= highest:
        return []
    return [warning("impossible_amplitude", subjects, amplitude=amplitude, unit=unit)]
