"""A result in words, which reads well printed, in Jupyter, and at the top of a report."""

import math
from collections.abc import Collection, Iterable
from html import escape
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Self

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Note(str):
    """A line of a summary that needs no action. Reports fold these away."""


class Summary(str):
    """The `answer`, a small `table` of its numbers, and then any `warnings`, one a line."""

    answer: str
    table: dict[str, str]
    warnings: list[str]

    def __new__(
        cls, answer: str, warnings: Iterable[str] = (), table: dict[str, str] | None = None
    ) -> Self:
        table = table or {}
        # Each line appears once, and the notes come last.
        warnings = sorted(dict.fromkeys(warnings), key=lambda line: isinstance(line, Note))
        rows = [f"  {label}: {value}" for label, value in table.items()]
        self = super().__new__(cls, "\n".join([answer, *rows, *warnings]))
        self.answer = answer
        self.table = table
        self.warnings = warnings
        return self

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))  # IPython would show a string in quotes, on one line

    def _repr_html_(self) -> str:
        html = f"<p>{escape(self.answer)}</p>"
        if self.table:
            rows = "".join(
                f"<tr><th>{escape(label)}</th><td>{escape(value)}</td></tr>"
                for label, value in self.table.items()
            )
            html += f"<table>{rows}</table>"
        if urgent := [line for line in self.warnings if not isinstance(line, Note)]:
            html += f'<ul class="warnings">{_items(urgent)}</ul>'
        if notes := [line for line in self.warnings if isinstance(line, Note)]:
            title = counted(len(notes), "note")
            html += f"<details><summary>{title}</summary><ul>{_items(notes)}</ul></details>"
        # MathJax would take the text between two dollar signs for a formula.
        return f'<div class="answer tex2jax_ignore mathjax_ignore">{html}</div>'


def _items(lines: Iterable[str]) -> str:
    return "".join(f"<li>{escape(line)}</li>" for line in lines)


class Reported:
    """A result that `manifoldreg.reports` can put into words and figures."""

    report_name: ClassVar[str]

    def summary(self) -> Summary:
        """Give the result in a sentence, followed by its numbers and any warnings.

        Returns
        -------
        str
            Its attributes ``answer``, ``table`` and ``warnings`` hold the three parts.

        Examples
        --------
        >>> print(mr.simulate_cohort(3).summary())
        Cohort of 3 subjects, 9 bands, 102 channels: none missing, and none flagged.
        """
        return self._report("text").summary(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _report(self, part: str) -> ModuleType:
        # Reports import the results, so a result finds its own by name, and only when asked.
        return import_module(f"manifoldreg.reports.{part}.{self.report_name}")


class Illustrated(Reported):
    """A result whose report also has figures and tables."""

    def figures(self) -> "dict[str, Figure]":
        """Draw every figure of the report.

        Returns
        -------
        dict of name to matplotlib Figure
            The main figure comes first. Each can be edited, and saved with its ``savefig``.

        Examples
        --------
        >>> figures = mr.simulate_cohort(3).figures()
        >>> figures["amplitudes"].savefig("amplitudes.pdf")
        """
        return import_module("manifoldreg.reports.display").figures(self)

    def save_html(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the whole report as one HTML file, which needs no network.

        Parameters
        ----------
        path : path
            The file to write.
        overwrite : bool
            Whether to replace a file that is not one of our reports, or that was edited since.

        Examples
        --------
        >>> mr.simulate_cohort(3).save_html("cohort.html")
        """
        display = import_module("manifoldreg.reports.display")
        display.save_html(self, Path(path).expanduser(), overwrite)


def counted(count: int, noun: str) -> str:
    """Like "1 subject" or "1,200 subjects"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def count_subjects(subjects: Collection[object]) -> str:
    """From each row's subject: "40 subjects", or "120 recordings of 40 subjects"."""
    count = len(set(subjects))
    text = counted(count, "subject")
    if count == len(subjects):
        return text
    return f"{len(subjects):,} recordings of {text}"


def p_text(p: float) -> str:
    """Like "p = 0.025" or "p < 0.001"."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def quantity(value: Any, unit: str | None = None, sign: str = "") -> str:
    """Three significant digits, and the unit if it is known. A `sign` of "+" is always shown."""
    return f"{value:{sign}.{decimals(value)}f} {unit or ''}".strip()


def decimals(value: float, digits: int = 3) -> int:
    """How many decimals give the value this many significant digits, with no exponent."""
    if value == 0 or not math.isfinite(value):
        return 0
    exponent = math.floor(math.log10(abs(value)))
    return max(0, digits - 1 - exponent)


def with_unit(label: str, unit: str | None) -> str:
    """Like "age (years)", or plain "MMSE"."""
    return f"{label} ({unit})" if unit else label


def in_prose(names: Iterable[object]) -> str:
    """Like "a, b and c"."""
    *others, last = map(str, names)
    return f"{', '.join(others)} and {last}" if others else last
