"""The figures and tables of a cohort."""

import json
from collections.abc import Iterator
from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes

from manifoldreg.cleaning.band_edges import FREQUENCIES
from manifoldreg.cohort.acquisition import RECORDED
from manifoldreg.cohort.cohort import EXCLUDED, Cohort
from manifoldreg.cohort.quality import FAR
from manifoldreg.geometry.matrices import RANK_TOLERANCE
from manifoldreg.plotting.output import Block, Picture, Table, Text
from manifoldreg.plotting.style import literal, new_figure, panels
from manifoldreg.reports.figures.flagged import UNITS, flagged_rows, flagged_subjects, has_spectra
from manifoldreg.summary import count_subjects, counted

_FLAGGED = ["#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#000000"]
_NAMED = "Up to six flagged subjects are named."
_MOST_DRAWN = 40  # subjects, and channels, in the map of bad channels
_HEADERS = {
    "seconds": "seconds recorded",
    "seconds_kept": "seconds kept",
    "segments": "epochs",
    "kept": "epochs kept",
    "blinks_per_minute": "blinks a minute",
}


def main(cohort: Cohort) -> Iterator[Block]:
    if has_spectra(cohort):
        yield from _spectra(cohort)
    else:
        yield from _amplitudes(cohort)


def _draw_subjects(axes: Axes, cohort: Cohort, lines: list[tuple[Any, Any]]) -> None:
    """A grey line for each subject, but a coloured and named one for the first few flagged."""
    flagged = flagged_rows(cohort)
    for x, y in lines:
        axes.plot(x, y, color="grey", linewidth=0.7, alpha=max(0.15, len(lines) ** -0.5))
    for row, colour, style in zip(flagged, _FLAGGED, cycle(["-", "--"])):
        axes.plot(*lines[row], style, color=colour, label=literal(cohort.subjects[row]))


def _name_flagged(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.figure.legend(
            *axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, fontsize=9
        )


def _spectra(cohort: Cohort) -> Iterator[Block]:
    scale, unit = UNITS[cohort.sensor]
    pair = new_figure((6.8, 3.9)).subplots(1, 2, sharex=True, sharey=True)
    for axes, stage in zip(pair, ("before", "after")):
        spectra = [np.array(cohort.records[name]["spectra"][stage]) for name in cohort.subjects]
        lines = [
            (FREQUENCIES[: len(decibels)], decibels + 20 * np.log10(scale)) for decibels in spectra
        ]
        _draw_subjects(axes, cohort, lines)
        axes.set(xlabel="Frequency (Hz)", title=f"{stage.capitalize()} cleaning")
    typical = np.median([np.median(y) for _, y in lines])
    pair[0].set_ylim(bottom=max(pair[0].get_ylim()[0], typical - 30))  # a notch has no floor
    pair[0].set(ylabel=f"Power (dB re 1 {unit}²/Hz)".replace("fT/cm", "(fT/cm)"))
    _name_flagged(pair[0])
    yield Picture(
        "spectra",
        pair[0],
        f"{cohort.label}. Each subject's power spectrum, averaged over the channels. {_NAMED}",
    )


def _amplitudes(cohort: Cohort) -> Iterator[Block]:
    scale, unit = UNITS[cohort.sensor]
    left, right = new_figure((6.8, 3.9)).subplots(1, 2)
    power = np.einsum("sbcc->sb", cohort.covariances) / len(cohort.ch_names)
    _draw_subjects(left, cohort, [(np.arange(len(row)), scale * np.sqrt(row)) for row in power])
    if len(cohort.bands) == 1:
        plt.setp(left.lines, marker=".")
    left.set_xticks(range(len(cohort.bands)), map(literal, cohort.bands), rotation=45, ha="right")
    left.set(xlabel="Band", ylabel=f"Amplitude ({unit})", yscale="log")
    spectra = np.linalg.eigvalsh(cohort.covariances.sum(axis=1))[:, ::-1]
    relative = (spectra / spectra[:, :1]).clip(1e-16)
    _draw_subjects(right, cohort, [(np.arange(len(row)) + 1, row) for row in relative])
    right.axhline(RANK_TOLERANCE, color="grey", linestyle=":")
    right.xaxis.get_major_locator().set_params(integer=True)
    right.set(xlabel="Eigenvalue number", ylabel="Eigenvalue / largest", yscale="log")
    _name_flagged(left)
    yield Picture(
        "amplitudes",
        left,
        f"{cohort.label}. Each subject's amplitude in each band, and eigenvalues. The rank is the "
        f"number of eigenvalues above the dotted line. {_NAMED}",
    )


def _distances(cohort: Cohort) -> Iterator[Block]:
    (axes,) = panels(1, (6.4, 3.4))
    x = 100 * cohort.share_kept() if cohort.records else np.arange(len(cohort.subjects)) + 1
    is_flagged = np.array(cohort.flags) != ""
    axes.scatter(x, cohort.distances, 16, np.where(is_flagged, _FLAGGED[0], "grey"))
    for row in flagged_rows(cohort)[: len(_FLAGGED)]:
        place = x[row], cohort.distances[row]
        axes.annotate(
            literal(cohort.subjects[row]),
            place,
            (-5, 2),
            textcoords="offset points",
            ha="right",
            fontsize=9,
        )
    axes.axhline(FAR, color="grey", linestyle=":")
    axes.set(xlabel="Share of the recording kept (%)" if cohort.records else "Subject number")
    axes.set(ylabel="Distance from the cohort\n(median subject = 1)", ylim=(0, None))
    if cohort.records:
        axes.set_xlim(0, 102)
    yield Picture(
        "distances",
        axes,
        f"{cohort.label}. Each subject's distance from the cohort's median in the tangent space. "
        "Subjects above the dotted line are flagged, and flagged subjects are coloured.",
    )


def _bad_channels(cohort: Cohort) -> Iterator[Block]:
    """Subjects by channels, for those that have a bad one."""
    bads = {
        subject: {
            name
            for run in cohort.records[subject]["runs"]
            for name in run["interpolated"] + (run["bads"] or [])
        }
        for subject in (cohort.subjects if cohort.records else [])
    }
    table = pd.DataFrame(
        {literal(s): dict.fromkeys(names, 1) for s, names in bads.items() if names}
    ).T
    if table.empty:
        return
    count = len(table)
    if len(cohort.ch_names) <= _MOST_DRAWN:
        table = table.reindex(columns=list(dict.fromkeys([*cohort.ch_names, *table.columns])))
    rows = table.count(axis="columns").nlargest(_MOST_DRAWN).index
    columns = table.count().nlargest(_MOST_DRAWN).index
    table = table.loc[rows, table.columns.isin(columns)].fillna(0).rename(columns=literal)
    (axes,) = panels(1, (max(5, 2.4 + 0.2 * table.shape[1]), 1.2 + 0.2 * len(table)))
    colours = ["#EEEEEE", _FLAGGED[0]]
    sns.heatmap(
        table,
        vmin=0,
        vmax=1,
        cmap=colours,
        cbar=False,
        linewidths=1,
        xticklabels=1,
        yticklabels=1,
        ax=axes,
    )
    axes.tick_params(labelsize=9, length=0)
    axes.tick_params("x", rotation=90)
    axes.tick_params("y", rotation=0)
    axes.set(xlabel="Channel", ylabel="Subject")
    shown = f" The {len(table)} with the most are shown." if len(table) < count else ""
    yield Text("Bad channels", "h2")
    yield Picture(
        "bad_channels",
        axes,
        f"{cohort.label}. The coloured channels were bad or missing, and were interpolated. Of "
        f"{count_subjects(cohort.who_is_who[0])}, {counted(count, 'recording')} had any.{shown}",
    )


def problems(cohort: Cohort, more_flags: dict[str, str] | None = None) -> Iterator[Block]:
    """Everyone who is flagged or missing. A prediction has `more_flags`, by subject."""
    rows = {}
    for subject, flag in zip(cohort.subjects, cohort.flags):
        if flags := list(filter(None, [flag, (more_flags or {}).get(subject)])):
            rows[subject] = "flagged", "; ".join(flags)
    rows |= {subject: ("missing", cause) for subject, cause in cohort.missing.items()}
    if rows:
        yield Text("Flagged and missing subjects", "h2")
        table = pd.DataFrame.from_dict(rows, "index", columns=["status", "cause"])
        yield Table(table, f"{cohort.label}. Flagged subjects are still used.")


def details(cohort: Cohort) -> Iterator[Block]:
    yield from problems(cohort)
    quality = cohort.quality()
    if cohort.settings and (flagged := list(quality.index[quality["flag"] != ""])):
        excluded = [name for name, cause in cohort.missing.items() if cause.startswith(EXCLUDED)]
        yield Text("Look at the flagged recordings first. To leave them all out, add this setting:")
        yield Text(f"exclude={json.dumps(excluded + flagged, ensure_ascii=False)}", "pre")
        yield Text(f'-p exclude "{",".join(excluded + flagged)}"', "pre")
    yield from flagged_subjects(cohort)
    if "distance" in quality:
        yield Text("Distance from the cohort", "h2")
        yield from _distances(cohort)
    yield from _bad_channels(cohort)
    if has_spectra(cohort):
        yield Text("Amplitude and rank", "h2")
        yield from _amplitudes(cohort)
    if cohort.records:
        yield Text("Acquisition", "h2")
        table = cohort.acquisition().filter(RECORDED.values()).fillna("not stated")
        yield Table(
            table.value_counts().rename("recordings").reset_index(),
            f"{cohort.label}. How the subjects were recorded, as their files state it. A line "
            "frequency that is not stated is taken from the spectrum.",
        )
    marked = quality.filter(["flag", "notes"]) != ""
    order = marked.sort_values(list(marked.columns), ascending=False, kind="stable").index
    table = quality.loc[order].drop(columns=marked.columns[~marked.any()])
    yield Text("Each subject", "h2")
    yield Table(
        table.rename(columns=_HEADERS),
        f"{cohort.label}. The rank is the lowest over the bands, and the distance is relative to "
        "the median subject's. Subjects with flags or notes come first.",
    )


def source_power(cohort: Cohort) -> Iterator[Block]:
    """Draw the median source amplitude on the cortex."""
    from manifoldreg.plotting.head import plot_cortex  # nilearn is slow to import

    assert cohort.source_power is not None
    band = "alpha" if "alpha" in cohort.bands else next(iter(cohort.bands))
    typical = np.nanmedian(cohort.source_power[:, list(cohort.bands).index(band)], axis=0)
    maps = {band: 1e12 * np.sqrt(typical)}
    yield Picture(
        "source_power",
        plot_cortex(maps, cohort.regions, "Estimated amplitude (pA·m)"),
        f"{cohort.label}. The median over subjects, on the inflated template. A minimum-norm "
        "estimate is always strongest near the sensors.",
    )
