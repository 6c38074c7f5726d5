"""A result in words, which reads well printed, in Jupyter, and at the top of a report."""

from collections.abc import Iterable
from html import escape
from typing import Any, Self

from manifoldreg.findings import Finding
from manifoldreg.reports.wording import sentences
from manifoldreg.words import counted


class Summary(str):
    """The `answer`, a small `table` of its numbers, and then any `warnings`, one a line."""

    answer: str
    table: dict[str, str]
    findings: list[Finding]
    warnings: list[str]

    def __new__(
        cls, answer: str, findings: Iterable[Finding] = (), table: dict[str, str] | None = None
    ) -> Self:
        table = table or {}
        findings = list(findings)
        warnings = sentences(findings)
        rows = [f"  {label}: {value}" for label, value in table.items()]
        self = super().__new__(cls, "\n".join([answer, *rows, *warnings]))
        self.answer = answer
        self.table = table
        self.findings = findings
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
        if urgent := sentences(each for each in self.findings if each.needs_action):
            html += f'<ul class="warnings">{_items(urgent)}</ul>'
        if notes := sentences(each for each in self.findings if not each.needs_action):
            title = counted(len(notes), "note")
            html += f"<details><summary>{title}</summary><ul>{_items(notes)}</ul></details>"
        # MathJax would take the text between two dollar signs for a formula.
        return f'<div class="answer tex2jax_ignore mathjax_ignore">{html}</div>'


def _items(lines: Iterable[str]) -> str:
    return "".join(f"<li>{escape(line)}</li>" for line in lines)
