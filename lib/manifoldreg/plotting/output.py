"""Figures, tables and text, which look alike in Jupyter, in reports and in the book."""

import io
import os
import warnings
from base64 import b64encode
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from IPython import get_ipython
from IPython.display import display
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from manifoldreg.plotting.style import Drawing

# The command names a folder here, in which every figure that is shown is also saved as SVG.
FIGURE_FOLDER = "MANIFOLDREG_FIGURE_FOLDER"
NO_MATH = "tex2jax_ignore mathjax_ignore"
_PIXELS_AN_INCH = 92


@dataclass(frozen=True)
class Picture:
    """One or more figures with a caption, as a part of a report."""

    name: str
    drawing: Drawing
    caption: str

    @property
    def figures(self) -> list[Figure]:
        parts = [self.drawing] if isinstance(self.drawing, Figure | Axes) else self.drawing
        return list(dict.fromkeys(part.figure for part in parts))

    def images(self, dpi: int = 140) -> str:
        """An <img> for each figure, with the picture embedded in it."""
        tags = []
        for figure in self.figures:
            _save(figure, image := io.BytesIO(), format="png", dpi=dpi)
            tags.append(
                f'<img src="data:image/png;base64,{b64encode(image.getvalue()).decode()}" '
                f'alt="{escape(self.caption)}" '
                f'style="max-width:100%;width:{_PIXELS_AN_INCH * figure.get_figwidth():.0f}px">'
            )
        return "".join(tags)

    def html(self) -> str:
        return (
            f'<figure class="chapter-figure {NO_MATH}"><div class="panels">{self.images()}</div>'
            f"<figcaption>{escape(self.caption)}</figcaption></figure>"
        )

    def __str__(self) -> str:
        return f"[Figure] {self.caption}"


@dataclass(frozen=True)
class Table:
    """A table with a caption, as a part of a report."""

    table: pd.DataFrame
    caption: str
    digits: int = 3

    def cells(self) -> pd.DataFrame:
        """The table as text, without its empty columns."""
        cells = self.table.apply(_column_text, digits=self.digits)
        return cells.loc[:, (cells != "").any()]

    def html(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            has_index = not isinstance(self.table.index, pd.RangeIndex)
            body = self.cells().to_html(border=0, index=has_index)
        return (
            f'<figure class="chapter-table {NO_MATH}"><div>{body}</div>'
            f"<figcaption>{escape(self.caption)}</figcaption></figure>"
        )

    def __str__(self) -> str:
        return f"{self.cells().to_string()}\n{self.caption}"


@dataclass(frozen=True)
class Text:
    """A paragraph, a heading or a line of code, as a part of a report."""

    text: str
    tag: str = "p"  # or h2 for a heading, or pre for code

    def html(self) -> str:
        return f'<{self.tag} class="{NO_MATH}">{escape(self.text)}</{self.tag}>'

    def __str__(self) -> str:
        return self.text


Block: TypeAlias = Picture | Table | Text


def _column_text(column: pd.Series, digits: int) -> pd.Series:
    """All numbers of a column get the decimals that give its largest `digits` digits.

    One huge value does not round the others away.
    """
    if not pd.api.types.is_float_dtype(column):
        return column.astype(object).map(str, na_action="ignore").fillna("")
    values = column[np.isfinite(column)]
    largest, pattern = values.abs().max(), "{:.0f}"
    if 0 < largest < 1e-4 or largest > 1e7:
        pattern = f"{{:.{digits}g}}"
    elif (values % 1).any():
        size = min(largest, 10 * values.abs()[values.abs() > largest / 1e6].median())
        pattern = f"{{:z.{max(0, digits - 1 - int(np.floor(np.log10(size))))}f}}"
    return column.astype(object).map(pattern.format, na_action="ignore").fillna("")


def _save(figure: Figure, target: Any, **options: Any) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a label in another script
        # An opaque white ground keeps the figure legible in dark themes.
        figure.savefig(target, facecolor="white", **options)
    plt.close(figure)


def show_blocks(blocks: Iterable[Block]) -> None:
    """Display them in Jupyter. A script gets their text, since it cannot show a picture."""
    for block in blocks:
        if get_ipython() is None:
            hint = " To see it, call figures() or save_html() on the result."
            print(f"{block}{hint if isinstance(block, Picture) and block.name else ''}")
            continue
        display({"text/html": block.html(), "text/plain": str(block)}, raw=True)
        if isinstance(block, Picture) and (folder := os.environ.get(FIGURE_FOLDER)):
            for figure in block.figures:
                name = block.name or f"figure{len(list(Path(folder).iterdir())) + 1}"
                _save(figure, Path(folder, f"{name}.svg"), dpi=200)


def show(drawing: Drawing, caption: str) -> None:
    """Display a figure with a caption.

    Parameters
    ----------
    drawing : Figure, Axes, or list of Axes
        For a list, such as `panels` gives, the figures stand side by side.
    caption : str
        Plain text.

    Examples
    --------
    >>> (axes,) = mr.plotting.panels(1)
    >>> mr.plotting.show(axes, "Empty axes.")
    [Figure] Empty axes.
    """
    show_blocks([Picture("", drawing, caption)])


def show_table(table: pd.DataFrame, caption: str, *, digits: int = 3) -> None:
    """Display a whole table with a caption.

    Parameters
    ----------
    table : DataFrame
        Columns that are empty are left out.
    caption : str
        Plain text.
    digits : int
        The significant digits of each column's largest number, which gets more if it is huge.

    Examples
    --------
    >>> mr.plotting.show_table(pd.DataFrame({"gap": [2.0, 1e-15]}), "Two gaps.")
        gap
    0  2.00
    1  0.00
    Two gaps.
    """
    show_blocks([Table(table, caption, digits)])
