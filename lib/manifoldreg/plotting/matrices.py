"""Pictures of covariance matrices, for the lessons."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from manifoldreg.geometry.matrices import RANK_TOLERANCE, Array, Matrix, sqrtm

_FLOOR = 1e-13  # rounding error can be zero or negative, which a logarithmic axis cannot show


def plot_ellipse(axes: Axes, matrix: Matrix, **style: Any) -> None:
    """Draw a 2×2 covariance as the curve one standard deviation from zero.

    Parameters
    ----------
    axes : Axes
        The axes to draw in.
    matrix : (2, 2)
        The covariance.
    **style : dict
        Keyword arguments for matplotlib.

    Examples
    --------
    >>> (axes,) = mr.plotting.panels(1)
    >>> mr.plotting.plot_ellipse(axes, np.diag([4, 1]), color="black")
    """
    angles = np.linspace(0, 2 * np.pi, 100)
    curve = sqrtm(np.asarray(matrix, float)) @ [np.cos(angles), np.sin(angles)]
    axes.plot(*curve, **style)
    axes.set_aspect("equal")


def plot_spectra(axes: Axes, spectra: dict[str, Array], relative: bool = True) -> None:
    """Draw eigenvalues on a logarithmic axis, with rounding error on a floor.

    Parameters
    ----------
    axes : Axes
        The axes to draw in.
    spectra : dict
        The eigenvalues of each curve, by its label.
    relative : bool
        Whether to divide each curve by its own largest value, or all by the overall largest.

    Examples
    --------
    >>> (axes,) = mr.plotting.panels(1)
    >>> mr.plotting.plot_spectra(axes, {"rank 2": np.array([4.0, 1.0, 0.0])})
    """
    for (label, values), marker in zip(spectra.items(), cycle("os^Dv")):
        largest = np.max(values) if relative else max(map(np.max, spectra.values()))
        shares = np.sort(values)[::-1] / largest
        axes.semilogy(
            np.arange(len(values)) + 1,
            shares.clip(_FLOOR),
            label=label,
            marker=marker,
            markersize=5 if len(values) < 30 else 2,
            fillstyle="none",
        )
    axes.axhspan(_FLOOR / 10, RANK_TOLERANCE, color="#eeeeee", zorder=0)
    axes.text(0.02, 0.04, "counts as zero", transform=axes.transAxes, color="#555555")
    axes.set(xlabel="Eigenvalue number", ylabel="Eigenvalue / largest", ylim=(_FLOOR / 10, 5))
    axes.locator_params(axis="x", integer=True)
    axes.legend(loc="best")
