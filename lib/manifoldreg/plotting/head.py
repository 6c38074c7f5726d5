"""Values drawn on the sensors and on the cortex, with matplotlib alone."""

import math
from collections.abc import Mapping

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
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
    if recorded is None:
        if all(map(is_standard, ch_names)):
            info = mne.create_info(list(map(tidy_name, ch_names)), 1.0, "eeg")
            return info.set_montage(standard_montage())
        _, positions = numbered_cap(ch_names) or (None, {})
        if all(channel_key(name) in positions for name in ch_names):
            places = {name: positions[channel_key(name)] for name in ch_names}
            montage = mne.channels.make_dig_montage(places, coord_frame="head")
            return mne.create_info(ch_names, 1.0, "eeg").set_montage(montage, verbose="error")
        recorded = neuromag_info()  # the only other layout that we know
    keys = list(map(channel_key, recorded.ch_names))
    for name in ch_names:
        if channel_key(name) not in keys:
            raise InputError(
                f"The position of {name!r} is unknown, so no topography can be drawn. Set "
                "positions to a recording that has the cohort's channels with their positions."
            )
    return mne.pick_info(recorded, [keys.index(channel_key(name)) for name in ch_names])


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
    rows = math.ceil(len(maps) / columns)
    figure = new_figure(1.35 * columns + 1, 1.75 * rows + 0.2)
    grid = figure.subplots(rows, columns, squeeze=False, gridspec_kw={"hspace": 0.1})
    for axes in grid.flat:  # the last row may have spare ones
        axes.set_axis_off()
    for axes, (title, values) in zip(grid.flat, maps.items()):
        scaled = values / np.abs(values).max()
        # The sum of cubes, unlike the single extreme, gives similar maps the same sign.
        if np.sum(scaled**3) < 0:
            scaled = -scaled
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
    top = np.abs(values).max()
    if values.min() < 0:
        colours = ScalarMappable(Normalize(-top, top), "RdBu_r")
    else:
        colours = ScalarMappable(Normalize(0, top), "YlOrRd")
    figure = new_figure(7.2, 0.6 + 1.15 * len(maps))
    grid = figure.subplots(len(maps), 4, squeeze=False)
    centres = np.array(list(regions.values()))
    for side, (hemisphere, name) in enumerate(HEMISPHERES.items()):
        in_hemisphere = np.flatnonzero([region.endswith(hemisphere) for region in regions])
        _, closest = KDTree(centres[in_hemisphere]).query(template_sphere(hemisphere))
        region_of_vertex = in_hemisphere[closest]
        for view, facing in enumerate((-1, 1)):
            column = grid[:, 2 * side + view]
            # The left hemisphere shows its lateral surface to the left, and so on.
            surface = "lateral" if view == side else "medial"
            column[0].set_title(f"{name} {surface}", fontsize=10)
            for axes, row in zip(column, values):
                _draw_hemisphere(axes, hemisphere, facing, colours.to_rgba(row[region_of_vertex]))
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


def _draw_hemisphere(axes: Axes, hemisphere: str, facing: int, colours: Array) -> None:
    """The inflated surface seen from the left (-1) or the right (+1). `colours`: (vertices, 4)."""
    points, triangles = template_surface("infl", hemisphere)
    # (triangles, 3 corners, xyz), turned so that x points at the viewer.
    corners = points[triangles] * [facing, facing, 1]
    first, second, third = corners.swapaxes(0, 1)
    normals = unit(np.cross(second - first, third - first))
    light = normals[:, 0]
    # Near triangles are painted over far ones, and those that face away are left out.
    order = np.argsort(corners[:, :, 0].mean(axis=1))
    order = order[light[order] > 0]
    brightness = 0.55 + 0.4 * light[order, None]
    shaded = colours[triangles[order, 0], :3] * brightness
    axes.add_collection(
        PolyCollection(corners[order, :, 1:], facecolors=shaded, antialiased=False, rasterized=True)
    )
    axes.autoscale()
    axes.set_aspect("equal")
    axes.set_axis_off()
