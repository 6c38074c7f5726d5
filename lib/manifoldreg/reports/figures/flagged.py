"""Each flagged subject beside the cohort's median: a faulty electrode, or a slow brain?"""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from manifoldreg.cleaning.band_edges import FREQUENCIES
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array
from manifoldreg.plotting.output import Block, Heading, Picture, Text
from manifoldreg.plotting.style import literal, new_figure
from manifoldreg.reports.wording import phrases

UNITS = {"mag": "fT", "grad": "fT/cm", "eeg": "µV", None: "own unit"}
SCALES = {"mag": 1e15, "grad": 1e13, "eeg": 1e6, None: 1}  # from MNE's units to those
_MOST_DRAWN = 12
_COLOUR = "#D55E00"


def has_spectra(cohort: Cohort) -> bool:
    """Arrays have none, and neither have cohorts of the first two releases."""
    records = cohort.provenance.records.values()
    return bool(records) and all(record.spectra for record in records)


def spectra(cohort: Cohort, stage: str) -> list[Array]:
    """Each subject's spectrum "before" or "after" cleaning, in dB re the unit in `UNITS`.

    A spectrum is at the first of the `FREQUENCIES`, as far as its sampling rate allows.
    """
    offset = 20 * np.log10(SCALES[cohort.sensor])
    records = cohort.provenance.records.values()
    return [np.add(record.spectra[stage], offset) for record in records if record.spectra]


def flagged_rows(cohort: Cohort) -> list[int]:
    """The rows that have a flag, the furthest from the cohort first."""
    order = np.argsort(-cohort.distances)
    return order[cohort.is_flagged[order]].tolist()


def flagged_subjects(cohort: Cohort) -> Iterator[Block]:
    flagged = flagged_rows(cohort)
    if not flagged:
        return
    yield Heading("Each flagged subject")
    advice = (
        "A faulty electrode makes one spot on the head stand out. A slow brain raises the low "
        "frequencies over a wide area, and a wrong unit shifts everything alike."
    )
    if len(flagged) > _MOST_DRAWN:
        advice += f" The {_MOST_DRAWN} subjects furthest from the cohort are shown."
    yield Text(advice)

    # (subjects, bands, channels)
    power = SCALES[cohort.sensor] ** 2 * np.einsum("sbcc->sbc", cohort.covariances)
    floor = 1e-9 * power.max(axis=2, keepdims=True)  # a flat channel has no logarithm
    decibels = 10 * np.log10(power.clip(floor))
    median = np.median(decibels, axis=0)
    flags = phrases(cohort.flags, cohort.subjects)
    for row in flagged[:_MOST_DRAWN]:
        # The largest deviation, and not the mean, so that one faulty electrode chooses the band.
        deviations = np.abs(decibels[row] - median)
        band = deviations.max(axis=1).argmax()
        spectrum, *heads = new_figure(7.4, 2.5).subplots(1, 3, width_ratios=[3, 2, 2])
        _plot_spectrum(spectrum, cohort, row, power)
        _plot_channels(heads, cohort, [decibels[row, band], median[band]])
        yield Picture(
            f"flagged_{row}",
            spectrum,
            f"{cohort.subjects[row]}: {flags[row]}. The power of each channel is shown in "
            f"the {list(cohort.bands)[band]} band, where a channel differs most from the cohort.",
        )


def _plot_spectrum(axes: Axes, cohort: Cohort, row: int, power: Array) -> None:
    """The spectrum after cleaning or, where there is none, the power in each band."""
    unit = UNITS[cohort.sensor]
    if has_spectra(cohort):
        cleaned = spectra(cohort, "after")
        shared = min(map(len, cleaned))  # the median needs frequencies that everyone has
        curves = [spectrum[:shared] for spectrum in cleaned]
        x = FREQUENCIES[:shared]
        marker = ""
        axes.set(xlabel="Frequency (Hz)", ylabel=f"dB re 1 ({unit})²/Hz", xscale="log")
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        marker = "."
        curves = 10 * np.log10(power.mean(axis=2))
        x = np.arange(len(cohort.bands), dtype=float)
        axes.set_xticks(x, map(literal, cohort.bands), rotation=45, ha="right", fontsize=9)
        axes.set(ylabel=f"dB re 1 ({unit})²")
    axes.plot(x, curves[row], color=_COLOUR, marker=marker, label="subject")
    axes.plot(x, np.median(curves, axis=0), color="grey", marker=marker, label="median")
    axes.legend(fontsize=9)


def _plot_channels(pair: list[Axes], cohort: Cohort, maps: list[Array]) -> None:
    """Two topographies on one scale, or dots where the channels' positions are unknown."""
    from mne.viz import plot_topomap  # slow to import, and needed only if someone is flagged

    from manifoldreg.plotting.head import sensor_layout

    limits = np.min(maps), np.max(maps)
    for axes, title in zip(pair, ["Subject", "Cohort's median"]):
        axes.set_title(title, fontsize=10)
    try:
        layout = sensor_layout(cohort.ch_names)
        for axes, values in zip(pair, maps):
            image, _ = plot_topomap(
                values, layout, axes=axes, vlim=limits, cmap="viridis", contours=0, show=False
            )
        axes.figure.colorbar(image, ax=pair, label="Power (dB)", shrink=0.8)
    except (InputError, ValueError):  # the positions are unknown, or MNE cannot draw them
        for axes, values in zip(pair, maps):
            axes.plot(np.arange(len(values)) + 1, values, ".", color="grey")
            axes.set(xlabel="Channel", ylabel="Power (dB)", ylim=np.add(limits, [-1, 1]))
