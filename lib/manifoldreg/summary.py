"""A result in words, which reads well printed, in Jupyter, and at the top of a report."""

from collections.abc import Sequence
from html import escape
from typing import Any, Self


class Summary(str):
    """The `answer`, then any `warnings`, one a line."""

    answer: str
    warnings: list[str]

    def __new__(cls, answer: str, warnings: Sequence[str] = ()) -> Self:
        self = super().__new__(cls, "\n".join([answer, *dict.fromkeys(warnings)]))
        self.answer, self.warnings = answer, list(dict.fromkeys(warnings))
        return self

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(warning)}</li>" for warning in self.warnings)
        warnings = f'<ul class="warnings">{items}</ul>' if items else ""
        return (
            '<div class="answer tex2jax_ignore mathjax_ignore">'
            f"<p>{escape(self.answer)}</p>{warnings}</div>"
        )


def people(count: int) -> str:
    return "1 person" if count == 1 else f"{count:,} people"


def unit_of(target: str) -> str:
    """The unit of a target, with a space in front, where it is known."""
    return " years" if target.casefold() == "age" else ""
