"""Each flagged subject beside the cohort's median: a faulty electrode, or a slow brain?"""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from manifoldreg.cleaning.band_edges import FREQUENCIES
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array
from manifoldreg.plotting.output import Block, Picture, Text
from manifoldreg.plotting.style import literal, new_figure

UNITS = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm"), "eeg": (1e6, "µV"), None: (1, "own unit")}
_MOST_DRAWN = 12
_COLOUR = "#D55E00"


def has_spectra(cohort: Cohort) -> bool:
    """Arrays have none, and neither have cohorts of the first two releases."""
    return all("spectra" in cohort.records.get(subject, {}) for subject in cohort.subjects)


def flagged_rows(cohort: Cohort) -> list[int]:
    """The rows that have a flag, the furthest from the cohort first."""
    return [row for row in np.argsort(-cohort.distances) if cohort.flags[row]]


def flagged_subjects(cohort: Cohort) -> Iterator[Block]:
    flagged = flagged_rows(cohort)
    if not flagged:
        return
    yield Text("Each flagged subject", "h2")
    which = ""
    if len(flagged) > _MOST_DRAWN:
        which = f" The {_MOST_DRAWN} subjects furthest from the cohort are shown."
    yield Text(
        "A faulty electrode makes one spot on the head stand out. A slow brain raises the low "
        f"frequencies over a wide area, and a wrong unit shifts everything alike.{which}"
    )
    scale, _ = UNITS[cohort.sensor]
    power = scale**2 * np.einsum("sbcc->sbc", cohort.covariances)
    decibels = 10 * np.log10(np.maximum(power, 1e-9 * power.max(axis=2, keepdims=True)))
    median = np.median(decibels, axis=0)
    for row in flagged[:_MOST_DRAWN]:
        band = np.abs(decibels[row] - median).max(axis=1).argmax()
        figure = new_figure((7.4, 2.5))
        spectrum, *heads = figure.subplots(1, 3, width_ratios=[3, 2, 2])
        _plot_spectrum(spectrum, cohort, row, power)
        _plot_channels(figure, heads, cohort, [decibels[row, band], median[band]])
        subject, band_name = cohort.subjects[row], list(cohort.bands)[band]
        yield Picture(
            f"flagged_{row}",
            figure,
            f"{cohort.label}. {subject}: {cohort.flags[row]}. The power of each channel is shown "
            f"in the {band_name} band, where a channel differs most from the cohort.",
        )


def _plot_spectrum(axes: Axes, cohort: Cohort, row: int, power: Array) -> None:
    """The spectrum after cleaning or, where there is none, the power in each band."""
    scale, unit = UNITS[cohort.sensor]
    if has_spectra(cohort):
        spectra = [cohort.records[name]["spectra"]["after"] for name in cohort.subjects]
        shared = min(map(len, spectra))
        curves = np.array([each[:shared] for each in spectra]) + 20 * np.log10(scale)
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


def _plot_channels(figure: Figure, pair: list[Axes], cohort: Cohort, maps: list[Array]) -> None:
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
        figure.colorbar(image, ax=pair, label="Power (dB)", shrink=0.8)
    except (InputError, ValueError):
        for axes, values in zip(pair, maps):
            axes.plot(np.arange(len(values)) + 1, values, ".", color="grey")
            axes.set(xlabel="Channel", ylabel="Power (dB)", ylim=np.add(limits, [-1, 1]))
