"""Values drawn on the sensors and on the cortex, with matplotlib alone."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array
from manifoldreg.plotting.style import literal, new_figure
from manifoldreg.recordings.channels import channel_key, is_standard, standard_montage, tidy_name
from manifoldreg.recordings.positions import numbered_cap
from manifoldreg.simulation.head import neuromag_info
from manifoldreg.source.anatomy import HEMISPHERES, template_surface, unit
from manifoldreg.source.regions import template_sphere


def sensor_layout(ch_names: list[str], recorded: mne.Info | None = None) -> mne.Info:
    """Find the channels' positions, for `plot_topographies`.

    Parameters
    ----------
    ch_names : list of str
        Channels of the 10-05 system, of a numbered cap, or of a Neuromag system.
    recorded : mne.Info or None
        A recording whose positions are used in place of the standard ones.

    Returns
    -------
    mne.Info

    Examples
    --------
    >>> mr.plotting.sensor_layout(["Cz", "Pz"]).ch_names
    ['Cz', 'Pz']
    """
    if recorded is None and all(map(is_standard, ch_names)):
        info = mne.create_info([tidy_name(name) for name in ch_names], 1.0, "eeg")
        return info.set_montage(standard_montage())
    cap = numbered_cap(ch_names) if recorded is None else None
    if cap and all(channel_key(name) in cap[1] for name in ch_names):
        places = {name: cap[1][channel_key(name)] for name in ch_names}
        montage = mne.channels.make_dig_montage(places, coord_frame="head")
        return mne.create_info(ch_names, 1.0, "eeg").set_montage(montage, verbose="error")
    helmet = neuromag_info() if recorded is None else recorded
    keys = [channel_key(name) for name in helmet.ch_names]
    if unknown := [name for name in ch_names if channel_key(name) not in keys]:
        raise InputError(
            f"The position of {unknown[0]!r} is unknown, so no topography can be drawn. Set "
            "positions to a recording that has the cohort's channels with their positions."
        )
    return mne.pick_info(helmet, [keys.index(channel_key(name)) for name in ch_names])


def plot_topographies(maps: Mapping[str, Array], info: mne.Info, columns: int = 5) -> Figure:
    """Draw patterns on the head. Each is scaled to ±1, with its stronger pole positive.

    Parameters
    ----------
    maps : dict
        A value for each channel, by the title of the map.
    info : mne.Info
        The channels' positions.
    columns : int
        The number of maps in a row.

    Returns
    -------
    Figure

    Examples
    --------
    >>> info = mr.plotting.sensor_layout(["Fz", "C3", "C4", "Pz"])
    >>> figure = mr.plotting.plot_topographies({"front": np.array([3.0, 1, 1, 0])}, info)
    """
    columns = min(columns, len(maps))
    rows = -(-len(maps) // columns)
    figure = new_figure((1.35 * columns + 1, 1.75 * rows + 0.2))
    grid = figure.subplots(rows, columns, squeeze=False, gridspec_kw={"hspace": 0.1})
    for axes in grid.flat:
        axes.set_axis_off()
    for axes, (title, values) in zip(grid.flat, maps.items()):
        # The sum of cubes, unlike the single extreme, gives similar maps the same sign.
        scaled = values / np.abs(values).max()
        scaled = np.copysign(1, np.sum(scaled**3)) * scaled
        image, _ = mne.viz.plot_topomap(
            scaled, info, axes=axes, vlim=(-1, 1), cmap="RdBu_r", contours=0, show=False
        )
        axes.set_title(literal(title), fontsize=10)
    figure.colorbar(image, ax=grid, label="Relative amplitude", ticks=[-1, 0, 1], shrink=0.8)
    return figure


def plot_cortex(maps: Mapping[str, Array], regions: dict[str, list[float]], label: str) -> Figure:
    """Draw maps on the template's inflated cortex, in four views.

    Parameters
    ----------
    maps : dict
        A value for each region, by the title of the map.
    regions : dict
        The regions' centres, as in ``cohort.regions``. A vertex takes the nearest one's value.
    label : str
        The label of the colour bar.

    Returns
    -------
    Figure

    Examples
    --------
    >>> regions = mr.simulate_cohort(1).regions
    >>> figure = mr.plotting.plot_cortex({"number": np.arange(448)}, regions, "Region")
    """
    values = np.array(list(maps.values()))
    signed, top = values.min() < 0, np.abs(values).max()
    colours = plt.cm.ScalarMappable(Normalize(-top * signed, top), "RdBu_r" if signed else "YlOrRd")
    figure = new_figure((7.2, 0.6 + 1.15 * len(maps)))
    grid = figure.subplots(len(maps), 4, squeeze=False)
    centres = np.array(list(regions.values()))
    for side, (hemisphere, name) in enumerate(HEMISPHERES.items()):
        in_hemisphere = np.flatnonzero([region.endswith(hemisphere) for region in regions])
        _, closest = KDTree(centres[in_hemisphere]).query(template_sphere(hemisphere))
        nearest = in_hemisphere[closest]
        for view, facing in enumerate((-1, 1)):
            column = grid[:, 2 * side + view]
            column[0].set_title(f"{name} {'lateral' if view == side else 'medial'}", fontsize=10)
            for axes, row in zip(column, values):
                _draw_hemisphere(axes, hemisphere, facing, colours.to_rgba(row[nearest]))
    for axes, title in zip(grid[:, 0], maps):
        axes.text(
            -0.05,
            0.5,
            literal(title),
            transform=axes.transAxes,
            ha="right",
            va="center",
            fontsize=10,
        )
    figure.colorbar(colours, ax=grid, label=label, location="bottom", shrink=0.6, aspect=35)
    return figure


def _draw_hemisphere(axes: Axes, hemisphere: str, facing: int, colours: Any) -> None:
    """The inflated surface seen from the left (-1) or the right (+1), far triangles first."""
    points, triangles = template_surface("infl", hemisphere)
    corners = points[triangles] * [facing, facing, 1]
    light = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))[:, 0]
    order = np.argsort(corners[:, :, 0].mean(axis=1))
    order = order[light[order] > 0]
    shaded = colours[triangles[order, 0], :3] * (0.55 + 0.4 * light[order, None])
    axes.add_collection(
        PolyCollection(corners[order, :, 1:], facecolors=shaded, antialiased=False, rasterized=True)
    )
    axes.autoscale()
    axes.set_aspect("equal")
    axes.set_axis_off()
