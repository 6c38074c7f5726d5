"""One look for every figure in the book."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From Okabe and Ito's and Tol's colour-blind-safe palettes. A method has its embedding's colour,
# unless it has its own because the default benchmark shows it beside another of that embedding.
COLOURS = {
    "chance": "#777777",
    "covariates": "#999933",
    "site": "#44AA99",
    "demographics": "#DDCC77",
    "euclidean": "#CC79A7",
    "logdiag": "#009E73",
    "geometric": "#D55E00",
    "multiscale": "#882255",
    "multikernel": "#EE3377",
    "wasserstein": "#56B4E9",
    "source": "#332288",
    "unsupervised+logdiag": "#E69F00",
    "supervised+logdiag": "#0072B2",
    "supervised+geometric": "#AA4499",
    "completed+geometric": "#000000",
}
MARKERS = {"identity": "o", "unsupervised": "s", "supervised": "^", "completed": "D"}
_WORDS = {
    "chance": "Chance",
    "covariates": "Covariates alone",
    "site": "Site alone",
    "demographics": "Age or sex alone",
    "source": "Source power",
    "euclidean": "Euclidean",
    "logdiag": "Log power",
    "wasserstein": "Wasserstein",
    "geometric": "Geometric",
    "multiscale": "Multiscale",
    "multikernel": "Multikernel",
}
# In the label of these methods, the projection goes without saying.
_USUAL = {
    "identity+euclidean",
    "identity+logdiag",
    "identity+wasserstein",
    "unsupervised+geometric",
    "unsupervised+multiscale",
    "unsupervised+multikernel",
}
_PROJECTIONS = {
    "identity": "no projection",
    "unsupervised": "PCA",
    "supervised": "SPoC",
    "completed": "completed",
}
NEUTRAL = ["#000000", "#E69F00", "#0072B2", "#999999", "#44AA99"]  # for what is not a method
Drawing: TypeAlias = Figure | Axes | Sequence[Axes]


def use_style() -> None:
    """Apply the book's style to matplotlib."""
    plt.rcParams.update(
        {
            "figure.figsize": (6.4, 3.6),
            "figure.constrained_layout.use": True,
            "font.size": 11,
            "axes.titlesize": 11,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.prop_cycle": plt.cycler(color=NEUTRAL),
            "legend.frameon": False,
            "legend.fontsize": 10,
        }
    )


def method_style(method: str) -> dict[str, str]:
    """Give a method's colour and marker, which are the same throughout the book.

    Parameters
    ----------
    method : str
        A name such as "unsupervised+geometric", an embedding, "chance" or "source".

    Returns
    -------
    dict
        Keyword arguments for matplotlib.

    Examples
    --------
    >>> mr.plotting.method_style("chance")
    {'color': '#777777', 'marker': 'o'}
    """
    projection, _, embedding = method.rpartition("+")
    return {
        "color": COLOURS.get(method, COLOURS[embedding]),
        "marker": MARKERS.get(projection, "o"),
    }


def method_label(method: str) -> str:
    """A method in words, like "Log power" or "Geometric (SPoC)". Other text stays as it is."""
    projection, _, embedding = method.rpartition("+")
    if embedding not in _WORDS:
        return method
    if not projection or method in _USUAL:
        return _WORDS[embedding]
    return f"{_WORDS[embedding]} ({_PROJECTIONS[projection]})"


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


class _Figure(Figure):
    def savefig(self, *arguments: Any, **options: Any) -> None:
        # Journals ask for TrueType fonts, and matplotlib's default is Type 3.
        with plt.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)


def new_figure(width: float, height: float) -> Figure:
    """An empty figure in the book's style, with its size in inches. pyplot does not track it."""
    use_style()
    return _Figure((width, height), layout="constrained")


def new_axes(width: float, height: float) -> Axes:
    """The only axes of a `new_figure`."""
    return new_figure(width, height).add_subplot()


def panels(count: int = 1, size: tuple[float, float] = (3.6, 3.2)) -> list[Axes]:
    """Make axes in figures of their own, which `show` sets side by side, or stacks on a phone.

    Parameters
    ----------
    count : int
        The number of panels.
    size : (width, height)
        The size of each panel, in inches.

    Returns
    -------
    list of Axes

    Examples
    --------
    >>> left, right = mr.plotting.panels(2)
    """
    return [new_axes(*size) for _ in range(count)]
